"""Active comparators."""

__all__: list[str] = []
