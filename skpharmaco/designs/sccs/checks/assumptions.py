"""The checks of a self-controlled case series."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.causes import Cause
from skpharmaco.checks import repeated_codes, same_day
from skpharmaco.checks.contract import (
    LARGEST_DETECTABLE_RATIO,
    Check,
    Finding,
    NotEvaluated,
    Study,
    interval_meets,
)
from skpharmaco.designs.sccs.checks.records import (
    day_zeros,
    empties_the_reference,
    pools_day_zero,
)
from skpharmaco.designs.sccs.checks.refits import (
    CheckedModel,
    days_of_rows,
    events_and_days,
    exposures_of,
    find_repeats,
    fit_added_terms,
    on_all_days,
    persons_of_rows,
    rebuilt,
    with_cases,
    without_repeats,
)
from skpharmaco.designs.sccs.checks.season import SEASON_CHECK
from skpharmaco.designs.sccs.checks.stability import TOLERATED_RATIO, monthly_events, stability_test
from skpharmaco.designs.sccs.checks.timing import (
    TOLERATED_AT_LAST_REFILL,
    TOLERATED_BEFORE_USE,
    TOLERATED_FACTOR,
    TOLERATED_IN_CONTROL,
    before_first_use,
    end_of_treatment,
    later_treatment,
    pre_exposure,
    risk_beyond_the_window,
)
from skpharmaco.designs.sccs.power import sccs_detectable_ratio
from skpharmaco.matrix.columns import (
    COMPARATOR,
    EXPOSURE,
    numeric_values,
    term_columns,
    term_label,
)
from skpharmaco.messages import Count, Figure, Message, Persons, joined
from skpharmaco.selection.rules import study_event
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack, run_starts

__all__ = ["CheckedModel", "series_checks"]

_LAST_DAYS, _END_FACTOR = 30, 2
_RARE = 0.1
_LEVEL = 0.05


# What can make any days too rich or too poor in events.
_DISTORTIONS = (Cause.INFERRED_OBSERVATION, Cause.CUT_BY_EVENT, Cause.CHOSEN_BY_EVENT)
_CHANGES_OF_COURSE = (
    Cause.STOPS_TREATMENT,
    Cause.DETERS_TREATMENT,
    Cause.PROMPTS_TREATMENT,
    Cause.DELAYS_TREATMENT,
)


def series_checks(model: CheckedModel) -> list[Check]:
    whole = cache(partial(on_all_days, model))

    def reading_all_days(check: Callable[[CheckedModel, Study], Iterable[Finding]]) -> Any:
        return lambda study: check(*whole(study))

    interval = f"the interval overlaps {1 / TOLERATED_FACTOR} to {TOLERATED_FACTOR}"
    ends_or_drifts = (*_DISTORTIONS, Cause.ENDS_OBSERVATION, Cause.TREND_IN_RISK)
    return [
        Check(
            "pre-exposure",
            lambda study: pre_exposure(*whole(study), study.transformer),
            f"{interval}; for a control window, within {TOLERATED_IN_CONTROL - 1:.0%} of 1",
            "After a short delay, leave its days out with exclude_window.",
            Cause.DELAYS_TREATMENT,
            (*_DISTORTIONS, Cause.DETERS_TREATMENT, Cause.ENDS_OBSERVATION, Cause.TREND_IN_RISK),
        ),
        Check(
            "end of observation",
            reading_all_days(_end_of_observation),
            f"the interval overlaps {1 / _END_FACTOR} to {_END_FACTOR}",
            "" if model.log_weights is None else "Try another model of the end.",
            Cause.ENDS_OBSERVATION if model.log_weights is None else Cause.MODEL_MISFIT,
            _DISTORTIONS,
        ),
        Check(
            "time stability",
            reading_all_days(_time_stability),
            f"not above {TOLERATED_RATIO} at p <= {_LEVEL}",
            "Add season or calendar_bands to the transformer, or make them finer, or leave out the "
            "period in which recording changed.",
            Cause.TREND_IN_RISK,
            (*_DISTORTIONS, Cause.FUTURE_USERS, Cause.ENDS_OBSERVATION, Cause.DETERS_TREATMENT),
        ),
        Check(
            "rare outcome",
            partial(_rare_outcome, model),
            f"at most {_RARE}, or recurrences are kept",
            "The bias is about half this share. Study a shorter period.",
            Cause.COMMON_EVENT,
        ),
        Check(
            "minimum detectable ratio",
            _detectable_ratio,
            f"below {LARGEST_DETECTABLE_RATIO}",
            "There are too few events, or none or all of the time is at risk. Pool codes or "
            "windows, or find more cases: sccs_sample_size says how many.",
            Cause.TOO_FEW,
        ),
        Check(
            "risk beyond the window",
            lambda study: risk_beyond_the_window(*whole(study), study.transformer),
            interval,
            "If it lasts for the rest of the supply, use window='supply'. Otherwise add a washout, "
            "and lengthen it until this check passes.",
            Cause.LONG_EFFECT,
            (Cause.LATE_REFILLS, Cause.UNRECORDED_SUPPLIES, *_CHANGES_OF_COURSE, *ends_or_drifts),
        ),
        Check(
            "end of treatment",
            reading_all_days(end_of_treatment),
            f"lower limit at most {TOLERATED_AT_LAST_REFILL}",
            "",
            Cause.STOPS_TREATMENT,
            (Cause.UNRECORDED_SUPPLIES, *_DISTORTIONS),
        ),
        Check(
            "same-day treatment",
            reading_all_days(_same_day_treatment),
            f"not above {same_day.TOLERATED_RATIO} at p < {same_day.LEVEL}, "
            "or day 0 has its own effect",
            "Give day 0 an effect of its own.",
            Cause.SAME_DAY_TREATMENT,
        ),
        Check(
            "repeated codes",
            _repeated_codes,
            f"odds not above {repeated_codes.TOLERATED_ODDS} at p < {repeated_codes.LEVEL}",
            "Set a quarantine, or first_event_only=True.",
            Cause.REPEATED_CODES,
        ),
        Check(
            "later treatment",
            reading_all_days(later_treatment),
            f"lower limit at most {TOLERATED_FACTOR}",
            "",
            Cause.DETERS_TREATMENT,
            (*ends_or_drifts, Cause.STOPS_TREATMENT),
        ),
        Check(
            "before the first use",
            reading_all_days(before_first_use),
            f"the interval overlaps {1 / TOLERATED_BEFORE_USE:.2f} to {TOLERATED_FACTOR}",
            "",
            Cause.DETERS_TREATMENT,
            (*ends_or_drifts, Cause.STOPS_TREATMENT, Cause.LATE_REFILLS),
        ),
        SEASON_CHECK,
    ]


def _end_of_observation(model: CheckedModel, study: Study) -> Iterator[Finding]:
    periods, estimator, design = study.cohort.periods, model.template, with_cases(study)
    if model.standard is not None:
        # It needs planned ends. Exposure that the event changes would distort the last days.
        effects = term_columns(design, EXPOSURE, COMPARATOR)
        estimator, design = model.standard, design.drop(columns=effects)
    final = periods.where(run_starts(periods.person[::-1])[::-1])
    term = f"last {_LAST_DAYS} days"
    days = {term: Intervals(final.person, final.last - _LAST_DAYS + 1, final.last)}
    row = fit_added_terms(study, estimator, design, days).iloc[0]
    yield interval_meets(row, _END_FACTOR, term, events_and_days(row))


def _time_stability(model: CheckedModel, study: Study) -> Iterator[Finding]:
    design = without_repeats(study, with_cases(study))
    observed, expected = monthly_events(design, model.baseline, model.log_weights)
    if len(observed) < 2:
        raise NotEvaluated(Message("the cases are observed in one month only"))
    n_cases = design["person_id"].nunique()
    ratio, p_value = stability_test(observed, expected)
    note = Message(
        "{n:,.0f} events in {months:,} months",
        n=Count(observed.sum(), n_cases),
        months=Figure(len(observed), n_cases),
    )
    passes = p_value > _LEVEL
    if not passes:  # A strong effect of a drug that all take at once moves the months too.
        design = design.assign(offset=design["offset"] + model.baseline.log_effects(design))
        months = monthly_events(design, model.baseline, model.log_weights)
        if passes := stability_test(*months)[1] > _LEVEL:
            note = joined([note, Message("the drug's effect explains the excess")], "; ")
    yield Finding(passes, ratio, p_value=p_value, note=note)


def _rare_outcome(model: CheckedModel, study: Study) -> Iterator[Finding]:
    cohort, design = study.cohort, with_cases(study)
    events = cohort.records_of(study_event(cohort, study.transformer.event))
    observed = events.where(cohort.periods.locate(events.person, events.day) >= 0)
    ids = cohort.frame["person_id"]
    n_cases, n_persons = ids.take(observed.person).nunique(), ids.nunique()
    is_population = not cohort.has_any(events.person).all() and not cohort.has("case")
    share = n_cases / n_persons if is_population else np.nan
    note = Message(
        "{n_cases:,} of {n:,} persons have the event",
        n_cases=Persons(n_cases),
        n=Persons(n_persons),
    )
    if not (model.first_event_only or study.transformer.first_event_only):
        recurs = design["person_id"][numeric_values(design["outcome"]) > 0].duplicated().any()
        caveat = Message(
            "" if recurs else ", but there are none: an event that cannot recur must be rare"
        )
        yield Finding(
            True,
            share,
            note=Message("{note}; recurrences are kept{caveat}", note=note, caveat=caveat),
        )
    elif is_population:
        yield Finding(share <= _RARE, share, note=note)
    else:
        raise NotEvaluated(
            Message("it needs the whole population, and the cohort is cases or a sample")
        )


def _detectable_ratio(study: Study) -> Iterator[Finding]:
    design, columns = study.design, term_columns(study.design, EXPOSURE, COMPARATOR)
    if study.source is not None:
        if study.transformer.modifiers is not None or study.transformer.window_shape != "constant":
            design = rebuilt(study, modifiers=None, window_shape="constant")
        others = tuple(
            f" {label}"
            for exposure in exposures_of(study)
            for label in exposure.windows.side_labels
        )
        columns = [k for k in term_columns(design, EXPOSURE, COMPARATOR) if not k.endswith(others)]
    stratum, outcome = pd.factorize(design["stratum"])[0], numeric_values(design["outcome"])
    days = np.exp(numeric_values(design["offset"]))
    if {"first_day", "last_day"} <= set(design.columns):  # A user may have added to the offset.
        days = numeric_values(design["last_day"] - design["first_day"]) + 1.0
    for column in columns:
        at_risk = numeric_values(design[column]) != 0
        exposed = (np.bincount(stratum, at_risk) > 0)[stratum]
        n_events = int(outcome[exposed].sum())
        n_cases = design["person_id"][exposed & (outcome > 0)].nunique()
        share = days[at_risk].sum() / days[exposed].sum() if at_risk.any() else 0.0
        ratio = sccs_detectable_ratio(n_events, share)
        note = Message(
            "{n:,} events of exposed cases, at risk for {share:.1%} of their time",
            n=Count(n_events, n_cases),
            share=Figure(share, n_cases),
        )
        yield Finding(ratio < LARGEST_DETECTABLE_RATIO, ratio, term_label(column), note=note)


def _same_day_treatment(_: CheckedModel, study: Study) -> Iterator[Finding]:
    cohort, design = study.cohort, with_cases(study)
    events = design[numeric_values(design["outcome"]) > 0]
    keys = pack(persons_of_rows(events, cohort), days_of_rows(events)[0])
    for exposure in exposures_of(study):
        windows, own = exposure.windows, cohort.records_of(exposure.drug.codes)
        counts = same_day.SameDayCounts.of(keys, day_zeros(windows, own))
        too_many = empties_the_reference(windows, counts, len(keys))
        passes = not (counts.stands_out and (too_many or pools_day_zero(windows)))
        yield Finding(
            None if np.isnan(counts.ratio) else passes,
            counts.ratio,
            exposure.drug.codes.name,
            p_value=counts.p_value,
            note=counts.note,
            detail=too_many,
        )


def _repeated_codes(study: Study) -> Iterator[Finding]:
    found = find_repeats(study, with_cases(study))[0]
    if np.isnan(found.ratio):
        raise NotEvaluated(Message("no two events of one person could be repeats"))
    passes, days = not found.stands_out, found.quarantine
    yield Finding(passes, found.ratio, p_value=found.p_value, note=found.note, detail=days)
