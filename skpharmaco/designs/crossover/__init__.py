"""The case-crossover and case-time-control designs."""

from skpharmaco.designs.crossover import advice  # noqa: F401
from skpharmaco.designs.crossover.estimator import CaseCrossover, CaseTimeControl
from skpharmaco.designs.crossover.transformer import (
    CaseCrossoverTransformer,
    CaseTimeControlTransformer,
)

__all__ = [
    "CaseCrossover",
    "CaseCrossoverTransformer",
    "CaseTimeControl",
    "CaseTimeControlTransformer",
]
