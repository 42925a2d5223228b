"""Tools that refit a whole pipeline, of any design."""

from skpharmaco.model_selection.bootstrap import bootstrap

__all__ = ["bootstrap"]
