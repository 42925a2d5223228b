"""The one summary table, and the result of a fit that it is made from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.intervals.few_events import (
    FEW_EVENTS_VARIANCE,
    MidP,
    separated_alpha,
    separated_p_value,
)
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.messages import Label, Message, Private, shorten

Influence = tuple[Floats, pd.Index]  # (n_persons, n_effects), and whose the rows are.


@dataclass(frozen=True, repr=False)
class Estimates:
    """What a fit of p terms reports, on the log scale. The first `n_effects` are the effects.

    `coef` is infinite under separation and NaN where not estimable; `reasons` may say why, by
    term. `profile` gives the interval of an infinite effect, and of every term if `profile_all`.
    `influence` computes that of the training data. Those two hold the data; nothing else does.
    `null_loglik` is `loglik` without any term, by which nested fits know that they share their
    data. It is None for a working or penalised likelihood, which gives no likelihood-ratio test.
    `few_events` holds the mid-p tests of finite effects, by position. They, and that of an infinite
    effect, replace the usual interval unless the user asked for it `as_named`.
    """

    names: list[str]
    n_effects: int
    coef: Floats
    covariance: Floats
    loglik: float
    converged: bool
    n_iter: int
    counts: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    reasons: Mapping[str, str] = field(default_factory=dict)
    profile: Profile | None = None
    profile_all: bool = False
    has_cases: bool = True
    null_loglik: float | None = None
    # These terms have no variance. `profile` is then of the penalised objective; `loglik` is not.
    penalized: Mask | None = None
    influence: Callable[[], Influence] | None = None
    # Beside a sandwich, which can be far too small on a handful of events.
    model_variance: Floats | None = None
    # By effect, where it is known, or is not that of a working likelihood. NaN is found by refits.
    skew: Floats | None = None
    few_events: Mapping[int, MidP] = field(default_factory=dict)
    as_named: bool = False
    attrs: Mapping[str, str] = field(default_factory=dict)  # For the tables made from it.

    def with_few_events(self) -> Self:
        """Find the effects of a 0/1 exposure that rest on few events, and their mid-p tests."""
        effects = slice(self.n_effects)
        profile, variance = self.profile, self.reported_variance[effects]
        # A model with bounds, or without counts, has no likelihood of the binomial's shape.
        if profile is None or not self.counts or np.isfinite(profile.lower).any():
            return self
        if self.model_variance is not None:
            variance = np.maximum(variance, self.model_variance[effects])
        has_few = np.isfinite(self.coef[effects]) & (variance > FEW_EVENTS_VARIANCE)
        skew = np.full(self.n_effects, np.nan) if self.skew is None else self.skew
        tests = {
            term: MidP.of(profile.curve(term), self.coef[term], variance[term], skew[term])
            for term in np.flatnonzero(has_few).tolist()
            if profile.scale[term] == 1
        }
        return replace(self, few_events={term: test for term, test in tests.items() if test})

    def without_data(self) -> Self:
        return replace(self, profile=None, influence=None)

    def for_summary(self) -> Self:
        """Keep the profile only if `summarize`, or a contrast of few events, will need it."""
        needs_profile = (
            self.profile_all
            or np.isinf(self.coef[: self.n_effects]).any()
            or (self.few_events and self.n_effects > 1)
        )
        return replace(self, influence=None) if needs_profile else self.without_data()

    @property
    def reported_variance(self) -> Floats:
        """NaN where a term is not estimable or the fit did not converge; inf under separation."""
        usable = np.isfinite(self.coef) & self.converged
        return np.select([usable, np.isinf(self.coef)], [np.diag(self.covariance), np.inf], np.nan)

    @property
    def reported_covariance(self) -> Floats:
        """NaN wherever a term is not finite or the fit did not converge; inf for its variance."""
        usable = np.isfinite(self.coef) & self.converged
        covariance = np.where(np.outer(usable, usable), self.covariance, np.nan)
        np.fill_diagonal(covariance, self.reported_variance)
        return covariance


def collinearity_reasons(
    collinear: Mapping[int, list[int]], names: Sequence[str], if_constant: str
) -> dict[str, str]:
    """Say, by name, why terms are not estimable; `if_constant` is for a constant term."""
    reasons: dict[str, str] = {}
    for term, others in collinear.items():
        for other in others:
            reasons[names[other]] = Message("is collinear with {term!r}", term=Private(names[term]))
        listed = shorten([names[other] for other in others], 3)
        reasons[names[term]] = (
            Message("is collinear with {terms}", terms=Private(listed))
            if others
            else Message("{why}", why=Label(if_constant))
        )
    return reasons


def summarize(estimates: Estimates, alpha: float, n_rows: int) -> pd.DataFrame:
    """Return the table of the first `n_rows` terms."""
    coef = estimates.coef[:n_rows]
    se = np.sqrt(estimates.reported_variance[:n_rows])
    lower, upper, p_value = wald_limits(coef, se, alpha)
    for term in np.flatnonzero(~np.isnan(coef) & estimates.converged).tolist():
        if found := _likelihood_test(estimates, term, se[term], alpha):
            lower[term], upper[term], p_value[term] = found
    penalized = np.zeros(n_rows, bool) if estimates.penalized is None else estimates.penalized
    applies = {
        Message("no cases"): np.full(n_rows, not estimates.has_cases),
        Message("not estimable"): np.isnan(coef),
        Message("did not converge: interval not available"): np.full(
            n_rows, not estimates.converged
        ),
        Message("separation"): np.isinf(coef),
        Message("penalised"): penalized[:n_rows],
        Message("interval not available"): np.isnan(lower) | np.isnan(upper),
        Message(""): np.ones(n_rows, bool),
    }
    notes = np.array(list(applies), dtype=object)[np.argmax(list(applies.values()), axis=0)]
    counts = {name: values[:n_rows] for name, values in estimates.counts.items()}
    table = summary_table(estimates.names[:n_rows], coef, se, lower, upper, p_value, counts, notes)
    table.attrs = dict(estimates.attrs)
    return table


def _likelihood_test(
    estimates: Estimates, term: int, se: float, alpha: float
) -> tuple[float, float, float] | None:
    """Return the limits and the p-value of a term for which Wald's are not valid."""
    coef, profile, by_mid_p = estimates.coef[term], estimates.profile, not estimates.as_named
    if by_mid_p and (test := estimates.few_events.get(term)):
        return *test.limits(alpha), test.p_value
    is_separated = np.isinf(coef) and term < estimates.n_effects
    if profile is None or not (is_separated or estimates.profile_all):
        return None
    if is_separated and (by_mid_p or not estimates.profile_all):
        limits = profile.limits(term, coef, se, separated_alpha(alpha))
        return *limits, separated_p_value(profile.deviance(term, 0.0))
    return *profile.limits(term, coef, se, alpha), profile.p_value(term)


def overstated(estimates: Estimates, alpha: float = 0.05) -> list[str]:
    """Name the effects that a profile interval, but not the mid-p test, calls significant."""
    if not (estimates.as_named and estimates.profile_all and estimates.converged):
        return []
    if (profile := estimates.profile) is None:
        return []
    mid_p = {term: test.p_value for term, test in estimates.few_events.items()}
    for term in np.flatnonzero(np.isinf(estimates.coef[: estimates.n_effects])).tolist():
        mid_p[term] = separated_p_value(profile.deviance(term, 0.0))
    return [estimates.names[t] for t, p in mid_p.items() if p >= alpha > profile.p_value(t)]


def wald_limits(coef: Floats, se: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
    """Return the log-scale limits and the p-value; NaN where `coef` or `se` is not finite."""
    se = np.where(np.isfinite(coef) & np.isfinite(se) & (se > 0), se, np.nan)
    half_width = -special.ndtri(alpha / 2) * se
    return coef - half_width, coef + half_width, 2 * special.ndtr(-np.abs(coef) / se)


def summary_table(
    labels: Sequence[str],
    coef: Floats,
    se: Floats,
    lower: Floats,
    upper: Floats,
    p_value: Floats,
    counts: Mapping[str, NDArray[Any]],
    notes: Sequence[str] | NDArray[Any],
) -> pd.DataFrame:
    """Lay out the columns that every summary has. The limits come on the log scale."""
    with np.errstate(over="ignore"):
        ratios = {"estimate": np.exp(coef), "lower": np.exp(lower), "upper": np.exp(upper)}
    columns = {**ratios, "coef": coef, "se": se, "p_value": p_value, **counts}
    return with_notes(pd.DataFrame(columns, index=pd.Index(labels, name="term")), notes)


def with_notes(summary: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Set the column ``note``. As pandas' own strings, messages would lose their fields."""
    return summary.assign(note=pd.Series(list(notes), summary.index, dtype=object))
