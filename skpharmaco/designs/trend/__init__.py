"""The trend-in-trend design."""

__all__: list[str] = []
