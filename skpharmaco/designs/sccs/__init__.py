"""The self-controlled case series."""

from skpharmaco.designs.sccs.curves import baseline_curve, risk_curve
from skpharmaco.designs.sccs.dependent_exposure import EventDependentExposureSCCS
from skpharmaco.designs.sccs.estimator import SCCS
from skpharmaco.designs.sccs.event_dependent import EventDependentSCCS
from skpharmaco.designs.sccs.transformer import SCCSTransformer

__all__ = [
    "SCCS",
    "EventDependentExposureSCCS",
    "EventDependentSCCS",
    "SCCSTransformer",
    "baseline_curve",
    "risk_curve",
]
