"""The warnings of `fit` about poor overlap, imbalance and missing covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints
from skpharmaco.designs.new_user.comparison import RISK_ROWS, Comparison
from skpharmaco.designs.new_user.covariates import Terms
from skpharmaco.designs.new_user.propensity import Score
from skpharmaco.designs.new_user.schema import new_user_schema
from skpharmaco.designs.new_user.weights import WEIGHTED, Method
from skpharmaco.exceptions import DesignWarning
from skpharmaco.matrix.columns import ADJUST, TERM_PREFIXES
from skpharmaco.messages import Figure, Label, Message, joined, shorten, warn

# One person with this share of an arm's weight makes the sandwich too small.
LARGEST_SHARE, TIMES_THE_MEAN = 0.02, 20
_MOST_NUMERALS = 20
OVERLAP = Method("overlap", trim=None, caliper=0, n_strata=1)


def warn_of_adjustment(own: Comparison, design: pd.DataFrame, arguments: Mapping[str, Any]) -> None:
    method = arguments["method"]
    if method == "crude" or not all(arm.any() for arm in own.arms):
        return
    _warn_of_numbers_as_text(own.starters.terms, design)
    if not len(own.starters.terms):
        _warn_of_no_covariates(design, arguments)
    elif method in WEIGHTED[1:] and (heavy := [k for k in (0, 1) if has_heavy_weights(own, k)]):
        message = Message(
            "NewUserCohort: the arms overlap poorly, so with method={method!r} a few starters of "
            "the {arm} stand for many. One has {share:.0%} of that arm's weight, and the estimate "
            "and its interval are unreliable. Use method='overlap', or trim=0.1.",
            method=Label(method),
            arm=Label(RISK_ROWS[heavy[0]]),
            share=Figure(heaviest_share(own, heavy[0])),
        )
        warn(DesignWarning, message)
    elif (own.balance.excess > 0).any():
        worst = int(np.nanargmax(own.balance.excess))
        message = Message(
            "NewUserCohort: the arms still differ after adjustment, by more than chance, so the "
            "estimate may be confounded. The standardised difference of {term!r} is {gap:.2f}; see "
            "balance(). Use method='overlap' with the default exposure_model. If the covariate "
            "all but decides the drug, leave it out, or restrict the study to one level of it.",
            term=term_of(own, worst),
            gap=Figure(own.balance.after[worst], persons_behind(own, worst)),
        )
        warn(DesignWarning, message)


class Shift(NamedTuple):
    """How far a log hazard ratio lies from that with a better balance, and its standard error."""

    gap: float
    se: float

    @classmethod
    def of(cls, own: Comparison, design: pd.DataFrame, seed: int) -> "Shift":
        """Fit the default score with the user's among its covariates, so that nothing is lost.

        Both are tried with overlap weights, as other methods would add noise of their own.
        """
        terms, matrix = Terms.learn(design.assign(**{f"{ADJUST}the first score": own.logit}))
        better = Score.fit(replace(own.starters, terms=terms, matrix=matrix), None, 1, seed).logit
        (first, influence), (second, _) = (
            own.with_weight(OVERLAP.adjust(own.starters, logit, seed).weight).hazard_ratio()
            for logit in (own.logit, better)
        )
        are_finite = np.isfinite([first.coef, second.coef]).all()
        gap = first.coef[0] - second.coef[0] if are_finite else np.nan
        return cls(float(gap), float(np.sqrt(influence @ influence)))

    def exceeds(self, factor: float, n_errors: float) -> bool:
        return bool(abs(self.gap) > max(np.log(factor), n_errors * self.se))


def warn_of_shift(shift: Shift) -> None:
    if shift.exceeds(1.05, 0.5):
        message = Message(
            "NewUserCohort: the exposure_model leaves many small imbalances that add up. They "
            "multiply the estimate by about {ratio:.2f}. Use the default exposure_model. To keep "
            "what your own found, add the logit of its propensity() as an adjust__ column.",
            ratio=Figure(np.exp(shift.gap)),
        )
        warn(DesignWarning, message)


def _cells(own: Comparison, k: int) -> Ints:
    """Count the starters with a flag and, in a second row, without it, by arm."""
    sizes = np.array([own.persons.treated.sum(), (~own.persons.treated).sum()])
    flagged = np.nan_to_num(sizes * own.balance.means[:, k]).round().astype(np.int64)
    return np.array([flagged, sizes - flagged])


def persons_behind(own: Comparison, k: int) -> int | None:
    """A flag's difference or odds ratio gives its cells back, so it rests on the smallest."""
    if not own.starters.terms.is_flag[k]:
        return None
    cells = _cells(own, k)
    return int(cells[cells > 0].min())


def term_of(own: Comparison, k: int) -> Message:
    """The name of a level or a code is a value from the records, which few may have."""
    persons = int(_cells(own, k)[0].sum()) if own.starters.terms.is_flag[k] else 0
    return Message("{term}", term=Label(own.balance.labels[k], persons or None))


def heaviest_share(own: Comparison, arm: int) -> float:
    weight = own.adjustment.weight[own.arms[arm]]
    return float(weight.max() / weight.sum())


def has_heavy_weights(own: Comparison, arm: int) -> bool:
    return heaviest_share(own, arm) > max(LARGEST_SHARE, TIMES_THE_MEAN / own.arms[arm].sum())


def _warn_of_numbers_as_text(terms: Terms, design: pd.DataFrame) -> None:
    """Each value is then a level, too rare for the score to use or for its imbalance to show."""
    for key, own in terms.columns.items():
        if own.levels is None or isinstance(design[key].dtype, pd.CategoricalDtype):
            continue
        if own.levels.values.astype(str).str.fullmatch(r"[-+\d\s.,:/]+").sum() > _MOST_NUMERALS:
            message = Message(
                "NewUserCohort: {name!r} holds numbers or dates as text, so each distinct value is "
                "a category of its own, and the estimate may be hardly adjusted for it. Convert "
                "it with pd.to_numeric or pd.to_datetime; or, if these are codes, with "
                "astype('category').",
                name=Label(own.name),
            )
            warn(DesignWarning, message)


def _warn_of_no_covariates(design: pd.DataFrame, arguments: Mapping[str, Any]) -> None:
    """A study without covariates may be meant so. Warn only if the user expected an adjustment."""
    others = [key for key in map(str, design.columns) if key not in new_user_schema.columns]
    unread = [key for key in others if not key.startswith(TERM_PREFIXES)]
    if unread or arguments["exposure_model"] is not None or arguments["trim"]:
        message = Message(
            "NewUserCohort: the design matrix has no covariates, so the estimate is not adjusted. "
            "Give the transformer covariates= or confounders=, or start the names of your own "
            "columns with 'adjust__'.{unread}",
            unread=Label(f" It does not read {shorten(unread)}." * bool(unread)),
        )
        warn(DesignWarning, message)


def why_not_estimable(own: Comparison) -> Message:
    treated = own.persons.treated
    if treated.all() or not treated.any():
        return Message("needs starters of both the drug and the comparator")
    if any(arm.any() for arm in own.arms):
        return Message("has no event on a day when both arms have somebody at risk")
    gaps = np.nan_to_num(np.abs(own.balance.before), posinf=1e9)
    return Message(
        "has nobody to compare, as the arms' scores do not overlap, or trim or caliper leaves "
        "nobody. The arms differ most in {terms}; leave out a covariate that decides the drug",
        terms=joined((Message("'{k}'", k=term_of(own, k)) for k in np.argsort(-gaps)[:3]), ", "),
    )
