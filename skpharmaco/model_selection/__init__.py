"""Resampling and searches that work on any design."""

__all__: list[str] = []
