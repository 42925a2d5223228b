"""The checks of `diagnose`: are the arms alike, and does one hazard ratio describe them?"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Mask
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import (
    Check,
    Finding,
    NotEvaluated,
    Study,
    gap_within,
    ratio_within,
    wald_limits,
)
from skpharmaco.designs.new_user.checks.fit import (
    Shift,
    has_heavy_weights,
    heaviest_share,
    persons_behind,
    term_of,
)
from skpharmaco.designs.new_user.comparison import RISK_ROWS, Comparison
from skpharmaco.designs.new_user.covariates import LARGEST_IMBALANCE
from skpharmaco.designs.new_user.weights import in_equipoise
from skpharmaco.messages import Figure, Label, Message, Persons

_Z = float(special.ndtri(0.975))
_MOST_ROWS = 5
_LEAST_EQUIPOISE, _LEAST_SIZE = 0.5, 0.25
_DECISIVE_ODDS, _LEAST_PREVALENCE = 20, 0.05
_FACTOR, _LARGEST_SHIFT = 1.25, 1.03
_FEWEST_ENDS = 5


def cohort_checks(own: Comparison, shift: Shift | None) -> list[Check]:
    rebalancing = Check(
        "residual confounding",
        partial(_rebalanced, shift),
        f"a better balance moves the estimate by under {_LARGEST_SHIFT - 1:.0%}, or under a "
        "quarter of its standard error",
        "Many small imbalances add up. Use the default exposure_model, with method='overlap'. To "
        "keep what your own model found, add the logit of its propensity() as an adjust__ column.",
        Cause.ARMS_DIFFER,
    )
    return [
        Check(
            "covariate balance",
            partial(_balance, own),
            f"no standardised difference exceeds {LARGEST_IMBALANCE} by more than chance",
            "Use method='overlap' with the default exposure_model.",
            Cause.ARMS_DIFFER,
        ),
        *[rebalancing] * (shift is not None),
        Check(
            "equipoise",
            partial(_equipoise, own),
            f"at least {_LEAST_EQUIPOISE:.0%} have a preference score from 0.3 to 0.7",
            "With trim='equipoise' the estimate is for those who could have had either drug.",
            Cause.ARMS_DIFFER,
        ),
        Check(
            "effective sample size",
            partial(_effective_size, own),
            f"at least {_LEAST_SIZE:.0%} of the smaller arm, and no person's weight stands out",
            "The estimate rests on few persons. Use method='overlap'.",
            Cause.ARMS_DIFFER,
        ),
        Check(
            "covariate that decides the drug",
            partial(_deciding, own),
            f"no covariate's odds ratio for the drug is clearly above {_DECISIVE_ODDS}",
            "",
            Cause.DECIDING_COVARIATE,
        ),
        Check(
            "censoring by arm",
            partial(_censoring, own),
            f"the interval of the hazard ratio of censoring overlaps {1 / _FACTOR} to {_FACTOR}",
            "",
            Cause.UNEQUAL_CENSORING,
        ),
        Check(
            "proportional hazards",
            partial(_proportional, own),
            f"the early and late ratios differ by a factor under {_FACTOR}, or not significantly",
            "",
            Cause.CHANGING_RATIO,
        ),
    ]


def _require_arms(own: Comparison) -> None:
    if not all(arm.any() for arm in own.arms):
        raise NotEvaluated(Message("one of the arms has nobody to compare"))


def _require_covariates(own: Comparison) -> None:
    if own.persons.treated.all() or not own.persons.treated.any():
        _require_arms(own)
    if not len(own.starters.terms):
        raise NotEvaluated(Message("there are no covariates, so the estimate is not adjusted"))


def _worst(excess: Floats, size: Floats) -> list[int]:
    """Return the terms that fail worst, or else the one of the greatest `size`."""
    failing = np.argsort(-excess)[: min(np.sum(excess > 0), _MOST_ROWS)]
    return failing.tolist() or [int(np.argmax(size))]


def _balance(own: Comparison, _: Study) -> Iterator[Finding]:
    _require_covariates(own)
    _require_arms(own)
    found = own.balance
    n_failing, margin = int(np.sum(found.excess > 0)), found.margin
    is_exact = np.abs(found.after).max() < 1e-4  # Then show what the weights had most to do for.
    for k in _worst(found.excess, np.abs(found.before if is_exact else found.after)):
        note = Message(
            "{before:.2f} before adjustment; {n_failing} of {n_terms} covariates fail",
            before=Figure(found.before[k], persons_behind(own, k)),
            n_failing=Label(n_failing),
            n_terms=Label(len(margin)),
        )
        gap = found.after[k]
        yield Finding(
            not n_failing, gap, term_of(own, k), gap - margin[k], gap + margin[k], note=note
        )


def _rebalanced(shift: Shift | None, _: Study) -> Iterator[Finding]:
    if shift is None or np.isnan(shift.gap):
        raise NotEvaluated(Message("one of the two estimates is not finite"))
    note = Message("the estimate over that of the default score with this one among its covariates")
    yield Finding(not shift.exceeds(_LARGEST_SHIFT, 0.25), np.exp(shift.gap), note=note)


def _equipoise(own: Comparison, study: Study) -> Iterator[Finding]:
    _require_covariates(own)
    if study.estimator.method == "crude" and not study.estimator.trim:
        raise NotEvaluated(Message("method='crude' fits no score"))
    found = in_equipoise(own.persons.treated, own.logit)
    if study.estimator.trim:
        _require_arms(own)
        found = found[own.adjustment.weight > 0]
    share = found.mean()
    margin = _Z * np.sqrt(share * (1 - share) / len(found))
    note = Message("the score's c-statistic is {c:.2f}", c=Figure(study.estimator.c_statistic_))
    lower, upper = max(share - margin, 0), min(share + margin, 1)
    yield Finding(upper >= _LEAST_EQUIPOISE, share, "", lower, upper, note=note)


def _effective_size(own: Comparison, _: Study) -> Iterator[Finding]:
    _require_arms(own)
    started = int(own.persons.treated.sum()), int((~own.persons.treated).sum())
    for k, size in enumerate(own.effective_sizes):
        note = Message(
            "of {n} starters; the largest weight is {share:.1%} of the arm's",
            n=Persons(started[k]),
            share=Figure(heaviest_share(own, k)),
        )
        passes = size >= _LEAST_SIZE * min(started) and not has_heavy_weights(own, k)
        yield Finding(passes, size, RISK_ROWS[k], note=note)


def _deciding(own: Comparison, _: Study) -> Iterator[Finding]:
    """A number's odds ratio is the one that a logistic shift of the same size would give."""
    _require_covariates(own)
    found, is_flag, treated = own.balance, own.starters.terms.is_flag, own.persons.treated
    sizes = np.array([[treated.sum()], [(~treated).sum()]])
    share = np.where(is_flag, found.means, 0.5)
    cells = sizes * np.array([share, 1 - share]) + 0.5
    of_flag = np.subtract(*np.log(cells[0] / cells[1]))
    log_odds = np.abs(np.where(is_flag, of_flag, found.before * np.pi / np.sqrt(3)))
    margin = _Z * np.sqrt(np.sum(1 / cells, axis=(0, 1)))
    matters = ~is_flag | (np.abs(share[0] - share[1]) >= _LEAST_PREVALENCE)
    excess = np.where(matters, log_odds - margin - np.log(_DECISIVE_ODDS), -1)
    for k in _worst(excess, np.where(matters, log_odds, np.abs(found.before))):
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp(log_odds[k] + np.array([0, -1, 1]) * margin[k])
        gap = Figure(found.before[k], persons_behind(own, k))
        note = Message("its standardised difference is {gap:.2f}", gap=gap)
        yield Finding(not excess[k] > 0, ratio, term_of(own, k), lower, upper, note=note)


def _log_ratio(own: Comparison, ends: Mask, what: str) -> tuple[float, float]:
    """Return the log hazard ratio of these `ends` of follow-up, and its standard error."""
    _require_arms(own)
    fit, influence = own.with_event(ends).hazard_ratio()
    if np.isnan(fit.coef[0]) or sum(np.sum(ends & arm) for arm in own.arms) < 2 * _FEWEST_ENDS:
        raise NotEvaluated(Message("there are too few {what}", what=Label(what)))
    if np.isinf(fit.coef[0]):  # Stand in for the sandwich, which has no variance to give.
        information = own.with_event(ends).likelihood()(fit.shrunk).information[0, 0]
        return float(fit.shrunk[0]), float(information**-0.5)
    return float(fit.coef[0]), float(np.sqrt(influence @ influence))


def _censoring(own: Comparison, _: Study) -> Iterator[Finding]:
    """Those who are followed to the last day of all were not lost."""
    persons = own.persons
    lost = ~persons.event & ~persons.competing & (persons.days < persons.days.max(initial=0))
    if not lost.any():
        yield Finding(True, 1.0, note=Message("nobody is censored before the last day"))
        return
    coef, se = _log_ratio(own, lost, "censored persons")
    note = Message("the drug against the comparator, after adjustment")
    yield ratio_within(wald_limits(coef, se), _FACTOR, "", note)
    # Equal rates do not help if one arm loses its sick, and the other its healthy.
    stays = ~lost | (persons.days > np.median(persons.days[lost]))
    later = own.with_weight(own.adjustment.weight * stays).balance
    if (excess := np.where(own.balance.excess > 0, 0, later.excess)).max(initial=0) > 0:
        k = int(np.argmax(excess))
        note = Message(
            "the arms lose different persons: the value is this covariate's standardised "
            "difference among those who remain once half of the censoring has occurred"
        )
        yield Finding(False, later.after[k], term_of(own, k), note=note)


def _proportional(own: Comparison, _: Study) -> Iterator[Finding]:
    """Split at the median event. A Cox model of some days' events reads only those days."""
    persons = own.persons
    days = persons.days[persons.event & np.logical_or(*own.arms)]
    is_early = persons.days <= (np.median(days) if len(days) else 0)
    if any(np.sum(persons.event & arm) < _FEWEST_ENDS for arm in own.arms):
        raise NotEvaluated(Message("one of the arms has too few events"))
    (early, early_se), (late, late_se) = (
        _log_ratio(own, persons.event & half, "events on different days")
        for half in (is_early, ~is_early)
    )
    note = Message(
        "the ratio is {early:.2f} for the first half of the events, and {late:.2f} for the rest",
        early=Figure(np.exp(early)),
        late=Figure(np.exp(late)),
    )
    yield gap_within(late - early, np.hypot(early_se, late_se), _FACTOR, "", note)
