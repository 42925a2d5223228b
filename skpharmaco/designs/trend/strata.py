"""The first stage: strata of the cumulative probability of exposure."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.limits import check_size
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.matrix.exposure_model import (
    TIE,
    centre_and_spread,
    check_classifier,
    concordance,
    predicted,
    predictor_column,
)
from skpharmaco.timeline.keys import blocks


@dataclass(frozen=True, repr=False)
class Predictors:
    """The covariates as standardised terms, with the `mean` and `sd` that they had in `fit`."""

    covariates: list[Covariate]
    mean: Floats
    sd: Floats

    @classmethod
    def learn(cls, cohort: CohortArrays, names: list[str]) -> "Predictors":
        covariates = [Covariate.learn(predictor_column(cohort, key)) for key in names]
        n_terms = sum(len(each.labels) for each in covariates)
        check_size("rows", len(cohort) * n_terms / 10, "The covariates, at ten values a row,")
        moments = [centre_and_spread(term) for term in _terms(cohort, covariates) if len(term)]
        mean, sd = np.reshape(moments, (-1, 2)).T
        return cls(covariates, mean, sd)

    def reader(self, cohort: CohortArrays) -> Callable[[slice], pd.DataFrame]:
        """Return a function that gives the terms of some rows of the cohort."""
        columns = list(_terms(cohort, self.covariates))
        labels = [label for each in self.covariates for label in each.labels]

        def frame(rows: slice) -> pd.DataFrame:
            parts = [column[rows] for column in columns]
            terms = np.empty((len(parts[0]), len(parts)))
            for block in blocks(len(terms), 1 << 12):
                terms[block] = np.column_stack([part[block] for part in parts]) - self.mean
                terms[block] /= self.sd
            return pd.DataFrame(terms, columns=labels, copy=False)

        return frame


@dataclass(frozen=True, repr=False)
class Stratifier:
    """A fitted exposure model and its cut points. Without a `model` there is one stratum."""

    predictors: Predictors
    model: Any
    cuts: Floats
    c_statistic: float

    @classmethod
    def learn(
        cls, cohort: CohortArrays, exposed: Mask, names: list[str], model: Any, n_strata: int
    ) -> "Stratifier":
        check_classifier(model)
        predictors = Predictors.learn(cohort, names)
        if exposed.all() or not exposed.any():
            return cls(predictors, None, np.zeros(0), np.nan)
        if len(predictors.mean) == 0:
            return cls(predictors, None, np.zeros(0), 0.5)
        terms = predictors.reader(cohort)(slice(None))
        model = clone(model).fit(terms, exposed.astype(np.int8))
        probability = np.empty(len(cohort))
        for block in blocks(len(cohort)):
            probability[block] = predicted(model, terms.iloc[block])
        ordered = np.sort(probability)
        c_statistic = concordance(ordered, np.sort(probability[exposed]))
        return cls(predictors, model, _cut_points(ordered, n_strata), c_statistic)

    def assign(self, cohort: CohortArrays) -> Ints:
        """Return the stratum of each row of the cohort."""
        stratum = np.zeros(len(cohort), dtype=np.int64)
        if self.model is not None:
            terms = self.predictors.reader(cohort)
            for block in blocks(len(cohort)):
                stratum[block] = np.searchsorted(self.cuts, predicted(self.model, terms(block)))
        return stratum


def _terms(cohort: CohortArrays, covariates: list[Covariate]) -> Iterator[Floats]:
    for each in covariates:
        yield from each.terms(predictor_column(cohort, each.name)).values()


def _cut_points(ordered: Floats, n_strata: int) -> Floats:
    """Cut half way between distinct values, as near to each quantile as the ties allow."""
    breaks = np.flatnonzero(np.diff(ordered) > TIE * np.abs(ordered[1:])) + 1
    if len(breaks) == 0:
        return np.zeros(0)
    wanted = np.arange(1, n_strata) * len(ordered) / n_strata
    after = np.searchsorted(breaks, np.ceil(wanted).astype(np.int64))
    below, above = breaks.take(after - 1, mode="clip"), breaks.take(after, mode="clip")
    chosen = np.unique(np.where(wanted - below < above - wanted, below, above))
    return (ordered[chosen - 1] + ordered[chosen]) / 2
