"""Checks of a study's assumptions."""

__all__: list[str] = []
