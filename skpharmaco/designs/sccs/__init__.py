"""The self-controlled case series."""

from skpharmaco.designs.sccs.estimator import SCCS
from skpharmaco.designs.sccs.transformer import SCCSTransformer

__all__ = ["SCCS", "SCCSTransformer"]
