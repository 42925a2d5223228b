"""The propensity score: each starter's log odds of getting the drug and not the comparator."""

import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from numbers import Integral
from pickle import PicklingError
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.base.pipelines import with_seeds
from skpharmaco.designs.new_user.covariates import Terms
from skpharmaco.designs.new_user.logistic import (
    LogisticScore,
    Matrix,
    lasso_logistic,
    plain_logistic,
)
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.likelihoods.terms import as_dense
from skpharmaco.limits import check_size
from skpharmaco.matrix.exposure_model import check_classifier, predicted
from skpharmaco.runtime.reuse import reused

SUREST = float(special.logit(1 - 1e-6))  # Log odds beyond this say that the drug was certain.
_PERSONS_A_TERM, _MOST_PLAIN_TERMS = 10, 1_000
_CROSS_FITS, _LASSO_FOLDS, _BLOCKS = 5, 3, 250


@dataclass(frozen=True, repr=False)
class Starters:
    """All that a score depends on. `matrix` has an intercept, and then the `terms`."""

    ids: pd.Series
    treated: Mask
    terms: Terms
    matrix: Matrix

    def digest(self) -> bytes:
        """Return a hash of these persons, arms and covariates."""
        matrix = self.matrix
        cells = [matrix.T] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices]
        ids = pd.util.hash_pandas_object(self.ids, index=False).to_numpy()
        found = hashlib.sha256(repr([list(self.terms.columns), self.terms.labels]).encode())
        for part in (ids, self.treated, *cells, getattr(matrix, "indptr", 0)):
            found.update(np.ascontiguousarray(part).data)
        return found.digest()

    def folds(self, n_folds: int, seed: int) -> Ints:
        """Assign blocks of neighbouring ids to folds by arm, whatever the order of the rows.

        A bootstrap gives the copies of one person neighbouring ids, so they stay together.
        """
        by_id, rng = self.by_id(), np.random.default_rng(seed)
        fold = np.zeros(len(by_id), dtype=np.int64)
        for arm in (True, False):
            own = by_id[self.treated[by_id] == arm]
            n_blocks = min(_BLOCKS, len(own))
            fold[own] = rng.permutation(n_blocks)[np.arange(len(own)) * n_blocks // len(own)]
        return fold % n_folds

    def rows_in(self, others: "Starters") -> Ints | None:
        """If these are the `others` in some order, return the row that each has among those."""
        if len(self.ids) != len(others.ids):
            return None
        rows = pd.Index(others.ids).get_indexer(self.ids)
        are_same = (rows >= 0).all() and not abs(others.matrix[rows] - self.matrix).sum() > 1e-9
        return rows if are_same else None

    def by_id(self) -> Ints:
        return np.argsort(pd.factorize(self.ids, sort=True)[0])


@dataclass(frozen=True, repr=False)
class _Classifier:
    """A user's fitted model. If it gives no probabilities, a `line` turns its output into them."""

    model: Any
    line: Floats | None = None

    def logit(self, terms: Terms, matrix: Matrix) -> Floats:
        output = predicted(self.model, _model_input(self.model, terms, matrix))
        return special.logit(output) if self.line is None else self.line[0] + self.line[1] * output


@dataclass(frozen=True, repr=False)
class Score:
    """A fitted score of the `kind` "none", "plain", "lasso" or "classifier", with a fit a fold.

    `logit` is that of the persons in `fit`, each from the fit that held them out, if any did.
    """

    kind: str
    fits: Sequence[LogisticScore | _Classifier]
    logit: Floats

    @classmethod
    def constant(cls, starters: Starters) -> "Score":
        """Give everybody the share that started the drug."""
        share = (starters.treated.sum() + 1e-9) / (len(starters.treated) + 2e-9)
        coef = special.logit(share) * np.eye(1, 1 + len(starters.terms))[0]
        return cls("none", [LogisticScore(coef)], _bounded(np.full(len(starters.treated), coef[0])))

    @classmethod
    def fit(cls, starters: Starters, model: Any, n_folds: int, seed: int) -> "Score":
        """The candidates of a scan, and the pairs of a screen, share the fit if they can."""
        arguments = (starters, model, n_folds, seed)
        return reused(partial(_key, *arguments), partial(cls._fit_afresh, *arguments))

    @classmethod
    def _fit_afresh(cls, starters: Starters, model: Any, n_folds: int, seed: int) -> "Score":
        treated, kind = starters.treated, _kind(starters, model)
        if min(treated.sum(), (~treated).sum()) < 2 or not len(starters.terms):
            return cls.constant(starters)
        if n_folds == 1:
            only = _fit(kind, model, starters, seed)
            return cls(kind, [only], _logit(only, starters.terms, starters.matrix))
        fold, logit, fits = starters.folds(n_folds, seed), np.zeros(len(treated)), []
        for own in (fold == k for k in np.unique(fold)):
            rest = Starters(
                starters.ids[~own], treated[~own], starters.terms, starters.matrix[~own]
            )
            fits.append(_fit(kind, model, rest, seed))
            logit[own] = _logit(fits[-1], starters.terms, starters.matrix[own])
        return cls(kind, fits, logit)

    @property
    def inverse(self) -> Floats | None:
        """The inverse information of a plain logistic regression on everybody."""
        return getattr(self.fits[0], "inverse", None) if len(self.fits) == 1 else None

    @property
    def models(self) -> list[Any]:
        return [each.model for each in self.fits if isinstance(each, _Classifier)]

    def predict(self, starters: Starters) -> Floats:
        """Return the log odds of other persons."""
        return np.mean([_logit(own, starters.terms, starters.matrix) for own in self.fits], axis=0)


def _key(starters: Starters, model: Any, *settings: int) -> Hashable:
    try:
        return starters.digest(), joblib.hash(clone(model, safe=False)), settings
    except (PicklingError, TypeError, AttributeError):  # A model that holds a lambda is not shared.
        return object()


def read_cv(cv: Any, model: Any) -> int:
    """Check both arguments, and return the folds of cross-fitting, or 1 for none."""
    if model is not None:
        check_classifier(model)
    if isinstance(cv, str) and cv == "auto":
        return 1 if model is None or _is_linear(model) else _CROSS_FITS
    if cv is None or cv is False:
        return 1
    if not isinstance(cv, Integral) or int(cv) < 2:
        raise DesignError(f"cv must be 'auto', None, or a number of folds from 2 up; got {cv!r}.")
    return int(cv)


def _is_linear(model: Any) -> bool:
    """A step before a linear model may make it as flexible as any, unless it only scales."""
    if isinstance(model, Pipeline):
        *steps, last = (step for _, step in model.steps)
        return all(type(step).__name__.endswith("Scaler") for step in steps) and _is_linear(last)
    if hasattr(model, "refit") and hasattr(model, "estimator"):
        return _is_linear(model.estimator)
    return any(kind.__module__.startswith("sklearn.linear_model") for kind in type(model).__mro__)


def _kind(starters: Starters, model: Any) -> str:
    if model is None:
        return "plain" if _are_few(len(starters.terms), starters.treated) else "lasso"
    if type(model) is not LogisticRegression or model.class_weight or not model.fit_intercept:
        return "classifier"
    is_plain = np.isinf(model.C) or model.get_params().get("penalty", "") is None
    return "plain" if is_plain else "classifier"


def _are_few(n_terms: int, treated: Mask) -> bool:
    smaller_arm = min(treated.sum(), (~treated).sum())
    return bool(n_terms <= np.clip(smaller_arm / _PERSONS_A_TERM, 5, _MOST_PLAIN_TERMS))


def _fit(kind: str, model: Any, starters: Starters, seed: int) -> LogisticScore | _Classifier:
    terms, matrix, treated = starters.terms, starters.matrix, starters.treated
    if kind == "plain":
        check_size("terms", len(terms), "The covariates of a plain logistic regression")
        return plain_logistic(matrix, treated)
    if kind == "lasso":
        # A step of two standard deviations counts as much as a flag.
        weights = np.where(terms.is_flag, 1.0, 2.0)
        if _are_few(terms.is_adjust.sum(), treated):
            weights[terms.is_adjust] = 0.0
        fold = starters.folds(_LASSO_FOLDS, seed)
        return lasso_logistic(matrix, treated, np.r_[0.0, weights], fold)
    model = with_seeds(model, repeat(seed))
    given = _model_input(model, terms, matrix)
    if hasattr(model.fit(given, treated.astype(np.int8)), "predict_proba"):
        return _Classifier(model)
    output = np.column_stack([np.ones(len(treated)), predicted(model, given)])
    return _Classifier(model, plain_logistic(output, treated).coef)


def _logit(fit: LogisticScore | _Classifier, terms: Terms, matrix: Matrix) -> Floats:
    return _bounded(fit.logit(terms, matrix) if isinstance(fit, _Classifier) else matrix @ fit.coef)


def _bounded(logit: Floats) -> Floats:
    return np.clip(logit, -SUREST, SUREST)


def _model_input(model: Any, terms: Terms, matrix: Matrix) -> Any:
    """Return a frame with named columns, unless they are sparse and the model takes them so."""
    if not isinstance(matrix, np.ndarray) and get_tags(model).input_tags.sparse:
        return matrix[:, 1:]
    check_size("cells", math.prod(matrix.shape), "An exposure_model that takes no sparse matrix")
    return pd.DataFrame(as_dense(matrix[:, 1:]), columns=terms.labels, copy=False)
