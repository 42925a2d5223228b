"""Files and databases."""

__all__: list[str] = []
