"""The trend-in-trend design."""

from skpharmaco.designs.trend import advice  # noqa: F401
from skpharmaco.designs.trend.estimator import TrendInTrend
from skpharmaco.designs.trend.power import trend_in_trend_detectable_ratio, trend_in_trend_power
from skpharmaco.designs.trend.transformer import TrendInTrendTransformer

__all__ = [
    "TrendInTrend",
    "TrendInTrendTransformer",
    "trend_in_trend_detectable_ratio",
    "trend_in_trend_power",
]
