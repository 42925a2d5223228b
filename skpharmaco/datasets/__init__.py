"""Simulated records with a known truth."""

from skpharmaco.datasets.registry import Registry, make_registry

__all__ = ["Registry", "make_registry"]
