"""The likelihood of a case series: conditional Poisson, or semiparametric."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpharmaco.base.conditional import ConditionalModel, StratifiedLikelihood
from skpharmaco.designs.sccs.likelihoods.rowwise_poisson import RowwisePoisson
from skpharmaco.designs.sccs.time_effects.semiparametric import EventAges, is_semiparametric
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import Terms, UnpooledTerms
from skpharmaco.matrix.strata import Strata

_LARGEST_OFFSET = 25  # A user's own offset need not be days, and must not overflow the count.


class CaseSeries(ConditionalModel):
    def likelihood(self, strata: Strata, terms: Terms) -> StratifiedLikelihood:
        if is_semiparametric(strata.design):
            return EventAges(strata, terms)
        if isinstance(terms, UnpooledTerms):
            return RowwisePoisson(terms, strata.bounds, strata.outcome, strata.offset)
        return ConditionalPoisson(terms, strata.bounds, strata.outcome, strata.offset)

    def counted(self, strata: Strata) -> Mapping[str, NDArray[Any]]:
        return events_and_days(strata)

    def clusters(self, strata: Strata) -> pd.Series:
        strata.require_constant("person_id", "Each stratum must belong to one person.")
        return super().clusters(strata)


def events_and_days(strata: Strata) -> Mapping[str, NDArray[Any]]:
    days = np.minimum(strata.offset, _LARGEST_OFFSET)
    return {"n_events": strata.outcome, "n_days": np.exp(days, out=days)}
