"""The first stage: strata of the cumulative probability of exposure."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.limits import check_size
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.tables.problems import row_problem
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.keys import blocks

# Matrix products can give equal rows probabilities that differ in the last bits.
_TIE = 1e-10


@dataclass(frozen=True, repr=False)
class Predictors:
    """The covariates as standardised terms, with the `mean` and `sd` that they had in `fit`."""

    covariates: list[Covariate]
    mean: Floats
    sd: Floats

    @classmethod
    def learn(cls, cohort: CohortArrays, names: list[str]) -> "Predictors":
        covariates = [Covariate.learn(_column(cohort, key)) for key in names]
        n_terms = sum(len(each.labels) for each in covariates)
        check_size("rows", len(cohort) * n_terms / 10, "The covariates, at ten values a row,")
        moments = [(term.mean(), term.std()) for term in _terms(cohort, covariates) if len(term)]
        mean, sd = np.reshape(moments, (-1, 2)).T
        return cls(covariates, mean, np.where(sd > _TIE * np.abs(mean), sd, 1.0))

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
        if isinstance(model, type) or not hasattr(model, "get_params") or not is_classifier(model):
            raise DesignError(
                "exposure_model must be a scikit-learn classifier, such as LogisticRegression(); "
                f"got {model!r}."
            )
        predictors = Predictors.learn(cohort, names)
        if exposed.all() or not exposed.any():
            return cls(predictors, None, np.zeros(0), np.nan)
        if len(predictors.mean) == 0:
            return cls(predictors, None, np.zeros(0), 0.5)
        terms = predictors.reader(cohort)(slice(None))
        model = clone(model).fit(terms, exposed.astype(np.int8))
        probability = np.empty(len(cohort))
        for block in blocks(len(cohort)):
            probability[block] = _probability(model, terms.iloc[block])
        ordered = np.sort(probability)
        c_statistic = _concordance(ordered, np.sort(probability[exposed]))
        return cls(predictors, model, _cut_points(ordered, n_strata), c_statistic)

    def assign(self, cohort: CohortArrays) -> Ints:
        """Return the stratum of each row of the cohort."""
        stratum = np.zeros(len(cohort), dtype=np.int64)
        if self.model is not None:
            terms = self.predictors.reader(cohort)
            for block in blocks(len(cohort)):
                stratum[block] = np.searchsorted(self.cuts, _probability(self.model, terms(block)))
        return stratum


def _column(cohort: CohortArrays, key: str) -> pd.Series:
    values = cohort.column(key, "covariates")
    if values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime"):
        return pd.Series(read_times(values).days, name=key)
    if values.dtype.kind == "m":
        return values.dt.total_seconds()
    if values.dtype.kind == "f" and (infinite := np.isinf(values.to_numpy(dtype=float))).any():
        rows = values.to_frame().set_axis(pd.Index(cohort.frame["person_id"]))
        remedy = "Correct it, or leave these persons out."
        raise RecordError(row_problem(f"persons.{key}", "is infinite", rows, infinite, remedy))
    return values


def _terms(cohort: CohortArrays, covariates: list[Covariate]) -> Iterator[Floats]:
    for each in covariates:
        yield from each.terms(_column(cohort, each.name)).values()


def _probability(model: Any, terms: pd.DataFrame) -> Floats:
    """Only the order matters, so a classifier's decision function will do."""
    if hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(terms)[:, 1], dtype=float)
    return np.array(getattr(model, "decision_function", model.predict)(terms), dtype=float)


def _cut_points(ordered: Floats, n_strata: int) -> Floats:
    """Cut half way between distinct values, as near to each quantile as the ties allow."""
    breaks = np.flatnonzero(np.diff(ordered) > _TIE * np.abs(ordered[1:])) + 1
    if len(breaks) == 0:
        return np.zeros(0)
    wanted = np.arange(1, n_strata) * len(ordered) / n_strata
    after = np.searchsorted(breaks, np.ceil(wanted).astype(np.int64))
    below, above = breaks.take(after - 1, mode="clip"), breaks.take(after, mode="clip")
    chosen = np.unique(np.where(wanted - below < above - wanted, below, above))
    return (ordered[chosen - 1] + ordered[chosen]) / 2


def _concordance(everybody: Floats, exposed: Floats) -> float:
    """Return the c-statistic, by Mann and Whitney's ranks, from two sorted arrays."""
    margin = _TIE * np.abs(exposed)
    below = np.searchsorted(everybody, exposed - margin)
    ranks = (below + np.searchsorted(everybody, exposed + margin, side="right")) / 2
    return float((ranks.mean() - len(exposed) / 2) / (len(everybody) - len(exposed)))
