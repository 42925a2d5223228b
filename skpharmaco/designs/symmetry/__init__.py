"""Sequence symmetry analysis."""

from skpharmaco.designs.symmetry import advice  # noqa: F401
from skpharmaco.designs.symmetry.estimator import SequenceSymmetry
from skpharmaco.designs.symmetry.transformer import SequenceSymmetryTransformer

__all__ = ["SequenceSymmetry", "SequenceSymmetryTransformer"]
