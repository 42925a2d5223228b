"""The case-crossover and case-time-control designs."""

from skpharmaco.designs.crossover import advice  # noqa: F401
from skpharmaco.designs.crossover.case_crossover import CaseCrossover
from skpharmaco.designs.crossover.time_control import CaseTimeControl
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
