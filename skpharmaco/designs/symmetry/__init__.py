"""Sequence symmetry analysis."""

__all__: list[str] = []
