"""Risk-set sampling of controls."""
