"""The self-controlled case series."""

from skpharmaco.designs.sccs import advice  # noqa: F401
from skpharmaco.designs.sccs.curves import baseline_curve, risk_curve
from skpharmaco.designs.sccs.dependent_end.estimator import EventDependentSCCS
from skpharmaco.designs.sccs.dependent_exposure.estimator import EventDependentExposureSCCS
from skpharmaco.designs.sccs.estimator import SCCS
from skpharmaco.designs.sccs.power import sccs_detectable_ratio, sccs_power, sccs_sample_size
from skpharmaco.designs.sccs.transformer import SCCSTransformer

__all__ = [
    "SCCS",
    "EventDependentExposureSCCS",
    "EventDependentSCCS",
    "SCCSTransformer",
    "baseline_curve",
    "risk_curve",
    "sccs_detectable_ratio",
    "sccs_power",
    "sccs_sample_size",
]
