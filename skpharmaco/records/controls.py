"""Risk-set sampling of controls."""

__all__: list[str] = []
