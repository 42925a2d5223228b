"""Conditional logistic regression."""

__all__: list[str] = []
