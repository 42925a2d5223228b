"""The dataframe namespace."""

__all__: list[str] = []
