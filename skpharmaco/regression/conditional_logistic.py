"""`ConditionalLogisticRegression`, on a numeric frame or on a design matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from skpharmaco.api_types import Table
from skpharmaco.base.concave import FitOptions
from skpharmaco.base.conditional import ConditionalEstimator, ConditionalFit, ConditionalModel
from skpharmaco.base.summary import Estimates
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.likelihoods.conditional_logistic import ConditionalLogistic
from skpharmaco.inference.likelihoods.terms import Terms
from skpharmaco.matrix.columns import (
    EXPOSURE,
    OtherDesign,
    complete_column,
    count_column,
    design_schema,
    number_column,
)
from skpharmaco.matrix.strata import Strata
from skpharmaco.messages import Count, Message, warn
from skpharmaco.tables.frames import as_pandas

LATENT_EXPOSURE = OtherDesign(
    ("waiting_time",),
    "waiting times",
    "Fit it with LatentExposureCaseControl, or choose an exposure other than 'latent'.",
)
TIME_CONTROLS = OtherDesign(
    ("case", "period"), "time controls", "Fit it with CaseTimeControl.", varying=True
)

conditional_logistic_schema = design_schema(
    "design",
    {
        "person_id": complete_column(required=False),
        "stratum": complete_column(),
        "outcome": count_column(highest=1),
        "offset": number_column(required=False),
    },
    refuses=[LATENT_EXPOSURE, TIME_CONTROLS],
)


class MatchedSets(ConditionalModel):
    """The exact conditional logistic likelihood."""

    def likelihood(self, strata: Strata, terms: Terms) -> ConditionalLogistic:
        return ConditionalLogistic(terms, strata.bounds, strata.outcome, strata.offset)

    def counted(self, strata: Strata) -> Mapping[str, NDArray[Any]]:
        return {"n_cases": strata.outcome, "n_controls": strata.outcome == 0}

    def clusters(self, strata: Strata) -> pd.Series:
        by_person = "person_id" in strata.design.columns and not strata.changes("person_id").any()
        return strata.first_values("person_id" if by_person else "stratum")


class ConditionalLogisticRegression(ConditionalEstimator):
    """Odds ratios from matched sets or strata, by the exact conditional likelihood.

    A stratum may hold any number of cases and controls, and fitting time is linear in its rows.
    Whatever is constant within a stratum cancels, so there is no intercept. Strata are assumed
    independent. `score` is the gain in log-likelihood over no effect.

    Parameters
    ----------
    interval : {"wald", "robust", "profile"}, default="wald"
        "robust" is a sandwich over strata, or over persons if each stratum has one
        ``person_id``. Few cases get mid-p limits, unless it is "profile".
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        Log odds ratios, effects first, and their covariance. A coefficient is infinite under
        separation, and NaN if it is not estimable.
    term_names_, effect_names_ : list of str
        The labels of all terms, and of the effects among them.
    loglik_ : float
    converged_ : bool
    n_iter_ : int
    n_strata_, n_informative_strata_ : int
        All strata, and those with a case and a control in which some term varies.

    See Also
    --------
    CaseControl : The same regression, as the last step of a case-control pipeline.
    CaseCrossover : Odds ratios from the periods of one person.

    References
    ----------
    Breslow and Day (1980), Statistical Methods in Cancer Research, volume 1.

    Examples
    --------
    In three pairs only the case smokes, and in one pair only the control.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> X = pd.DataFrame({"smoker": [1, 0, 1, 0, 1, 0, 0, 1]})
    >>> model = sp.ConditionalLogisticRegression()
    >>> model = model.fit(X, [1, 0] * 4, groups=[1, 1, 2, 2, 3, 3, 4, 4])
    >>> model.summary()[["estimate", "lower", "upper"]].round(2)
            estimate  lower  upper
    term
    smoker       3.0   0.32  78.99
    """

    _schema = conditional_logistic_schema

    def fit(
        self,
        X: Table | np.ndarray,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit on covariates with `y` and `groups`, or on a design matrix alone.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_terms)
            With `groups`, numeric columns that are all effects; of collinear ones, the first
            is kept. Without, a design matrix with ``stratum``, ``outcome``, ``exposure__*``
            and perhaps ``offset`` and ``adjust__*``.
        y : array of shape (n_rows,), optional
            1 for a case and 0 for a control. A design matrix holds its own.
        groups : array of shape (n_rows,), optional
            Each row's stratum.
        offset : array of shape (n_rows,), optional
            A known part of each row's log odds.
        """
        self._is_fitted = False
        self._fit_result(_as_design(X, y, groups, offset), keep_first_collinear=groups is not None)
        return self

    def score(
        self,
        X: Table | np.ndarray,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the gain in log-likelihood over no effect. The arguments are those of `fit`."""
        return super().score(_as_design(X, y, groups, offset))

    def influence(
        self,
        X: Table | np.ndarray,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Return each stratum's, or person's, influence on each effect's ``coef``.

        The arguments are those of `fit`.
        """
        return super().influence(_as_design(X, y, groups, offset))

    def _fit_result(self, X: Table, keep_first_collinear: bool = False) -> Estimates:
        self._keep_first_collinear = keep_first_collinear
        return super()._fit_result(X)

    def _fit(self, design: pd.DataFrame) -> ConditionalFit:
        if {"offset", "first_day", "last_day"} <= set(design.columns) and design["offset"].any():
            _warn_of_recurrent_events(design)
        return super()._fit(design)

    def _options(self) -> FitOptions:
        return replace(super()._options(), keep_first_collinear=self._keep_first_collinear)

    def _model(self) -> MatchedSets:
        return MatchedSets()


def _warn_of_recurrent_events(series: pd.DataFrame) -> None:
    """With one event in each stratum, the two likelihoods are the same."""
    n_events = series["outcome"].groupby(series["stratum"], observed=True).sum()
    if n_strata := int((n_events > 1).sum()):
        message = Message(
            "ConditionalLogisticRegression was given a case series, whose rows are stretches of "
            "days. It allows one event in a row, however long, so the offset no longer gives a "
            "row's share of the events, and the {n} strata with several events bias the estimate. "
            "Fit SCCSTransformer's matrix with SCCS.",
            n=Count(n_strata),
        )
        warn(DesignWarning, message)


def _as_design(X: Any, y: Any, groups: Any, offset: Any) -> Any:
    """Lay covariates out as a design matrix, or pass one through."""
    is_table = hasattr(X, "columns")
    frame = as_pandas(X, "X") if is_table else None
    if groups is None:
        if frame is None or offset is not None or (y is not None and "outcome" not in frame):
            raise DesignError(
                "groups is missing. Call fit(X, y, groups=...) with each row's stratum, or pass "
                "only a design matrix with the columns stratum, outcome and exposure__*."
            )
        return frame
    if frame is None:
        if np.ndim(X) != 2:
            raise DesignError(f"X must have rows and columns; it has the shape {np.shape(X)}.")
        frame = pd.DataFrame(X).add_prefix("x")
    if y is None or {"stratum", "outcome"} <= set(frame.columns):
        raise DesignError(
            "With groups, X must hold only the covariates, and y must mark the cases. A design "
            "matrix needs neither y nor groups."
        )
    given = {"stratum": ("groups", groups), "outcome": ("y", y), "offset": ("offset", offset)}
    structure = {
        key: _by_row(values, name, frame.index if isinstance(X, pd.DataFrame) else None, len(frame))
        for key, (name, values) in given.items()
        if values is not None
    }
    return frame.add_prefix(EXPOSURE).assign(**structure)


def _by_row(values: Any, name: str, index: pd.Index | None, n_rows: int) -> Any:
    if np.shape(values) != (n_rows,):
        raise DesignError(
            f"{name} must have one value for each of the {n_rows:,} rows of X; it has the "
            f"shape {np.shape(values)}."
        )
    labelled = isinstance(values, pd.Series) and index is not None
    if labelled and not values.index.equals(index) and values.index.isin(index).all():
        raise DesignError(
            f"{name} has the row labels of X in another order. Align the two, or pass "
            f"{name}.to_numpy() to match rows by position."
        )
    return pd.Series(values).array
