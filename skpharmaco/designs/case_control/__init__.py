"""Case-control studies."""

__all__: list[str] = []
