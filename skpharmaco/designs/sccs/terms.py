"""What a fitted `SCCSTransformer` has learnt of its terms."""

from typing import Any, NamedTuple

from skpharmaco.designs.sccs.intervals.exposures import DrugExposure
from skpharmaco.designs.sccs.intervals.follow_up import CaseRules
from skpharmaco.designs.sccs.intervals.other_records import OtherTerm
from skpharmaco.designs.sccs.time_effects.smooth import TimeEffect
from skpharmaco.matrix.covariates import Covariate


class LearntTerms(NamedTuple):
    """With these, a fit can be checked, and its coefficients drawn as curves."""

    exposures: list[DrugExposure]
    modifiers: list[Covariate | OtherTerm]
    time_effects: dict[str, TimeEffect]
    are_dates: bool
    case_rules: CaseRules


def learnt_terms(transformer: Any) -> LearntTerms:
    """Return the terms of a fitted `SCCSTransformer`, which its checks cannot import."""
    return transformer._terms()
