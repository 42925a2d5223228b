"""The waiting time distribution."""

__all__: list[str] = []
