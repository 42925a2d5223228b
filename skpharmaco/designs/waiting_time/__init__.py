"""The waiting time distribution."""

from skpharmaco.designs.waiting_time.estimator import WaitingTimeDistribution
from skpharmaco.designs.waiting_time.imputer import DaysSupplyImputer
from skpharmaco.designs.waiting_time.transformer import WaitingTimeTransformer

__all__ = ["DaysSupplyImputer", "WaitingTimeDistribution", "WaitingTimeTransformer"]
