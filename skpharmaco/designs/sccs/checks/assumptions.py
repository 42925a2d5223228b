"""The checks of a self-controlled case series."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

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
    day_zero_remedy,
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
    persons_of_rows,
    rebuilt,
    with_cases,
    without_repeats,
)
from skpharmaco.designs.sccs.checks.stability import TOLERATED_RATIO, monthly_events, stability_test
from skpharmaco.designs.sccs.checks.timing import (
    TOLERATED_AT_LAST_REFILL,
    TOLERATED_FACTOR,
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
from skpharmaco.messages import Count, Figure, Label, Message, Persons, joined
from skpharmaco.selection.rules import study_event
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack, run_starts

__all__ = ["CheckedModel", "series_checks"]

_LAST_DAYS, _END_FACTOR = 30, 2
_RARE = 0.1
_LEVEL = 0.05


def series_checks(model: CheckedModel) -> list[Check]:
    return [
        Check(
            "pre-exposure",
            partial(pre_exposure, model),
            f"interval meets {1 / TOLERATED_FACTOR} to {TOLERATED_FACTOR}",
            "Below 1, events delay treatment. If for some weeks, have a pre-exposure window as "
            "long in the model, such as (-30, -1); if for good, use EventDependentExposureSCCS. "
            "Above 1, events prompt treatment, and a pre-exposure window alone inflates the "
            "ratio. Use CaseCrossover or, with fixed windows and if the check 'end of treatment' "
            "passes, a pre-exposure window with overlap='latest'. If an illness brings both the "
            "drug and the event, use an ActiveComparator.",
        ),
        Check(
            "end of observation",
            partial(_end_of_observation, model),
            f"interval meets {1 / _END_FACTOR} to {_END_FACTOR}",
            "The event affects when observation ends, as by death. Use EventDependentSCCS with "
            "first_event_only=True (if you already do, try another model of the end), or "
            "EventDependentExposureSCCS with the planned ends.",
        ),
        Check(
            "time stability",
            partial(_time_stability, model),
            f"not above {TOLERATED_RATIO} at p <= {_LEVEL}",
            "The rate of events changes with calendar time. Add season or calendar_bands to the "
            "transformer, or make them finer, or leave out the period in which recording changed.",
        ),
        Check(
            "rare outcome",
            partial(_rare_outcome, model),
            f"at most {_RARE}, or recurrences are kept",
            "First events of a common outcome bias the ratio, by about half this share. Keep "
            "recurrences (first_event_only=False), or study a shorter period.",
        ),
        Check(
            "minimum detectable ratio",
            _detectable_ratio,
            f"below {LARGEST_DETECTABLE_RATIO}",
            "There are too few events, or none or all of the time is at risk. Pool codes or "
            "windows, or find more cases: sccs_sample_size says how many.",
        ),
        Check(
            "risk beyond the window",
            partial(risk_beyond_the_window, model),
            f"interval meets {1 / TOLERATED_FACTOR} to {TOLERATED_FACTOR}",
            "The effect outlasts the window, so the reference holds days at risk and the ratio is "
            "too near 1. If it lasts for the rest of the supply, use window='supply'. Otherwise "
            "add a washout, and lengthen it until this check passes.",
        ),
        Check(
            "end of treatment",
            partial(end_of_treatment, model),
            f"lower limit at most {TOLERATED_AT_LAST_REFILL}",
            "Events stop the treatment, which removes exposed days after them and inflates the "
            "ratio. Use CaseCrossover, which reads nothing after the event, or "
            "EventDependentExposureSCCS with first_event_only=True and a window that ends before "
            "the next refill is due.",
        ),
        Check(
            "same-day treatment",
            _same_day_treatment,
            f"not above {same_day.TOLERATED_RATIO} at p < {same_day.LEVEL}, or day 0 is apart",
            "Events are treated with the drug on the same day, and seem to be caused by it. Give "
            "day 0 an effect of its own, or change the design, as the note says.",
        ),
        Check(
            "repeated codes",
            _repeated_codes,
            f"odds not above {repeated_codes.TOLERATED_ODDS} at p < {repeated_codes.LEVEL}",
            "One event is coded several times, which dates events too late and makes intervals "
            "too narrow. Set the quarantine in the note, or first_event_only=True.",
        ),
        Check(
            "later treatment",
            partial(later_treatment, model),
            f"lower limit at most {TOLERATED_FACTOR}",
            "The drug is seldom given again after the event, which removes exposed days and "
            "inflates the ratio. Rule out deaths and a calendar trend first. Then use "
            "CaseCrossover, which reads nothing after the event.",
        ),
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
        yield Finding(True, note=Message("the cases are observed in one month only"))
        return
    n_cases = design["person_id"].nunique()
    ratio, p_value = stability_test(observed, expected)
    note = Message(
        "{n:,.0f} events in {months:,} months",
        n=Count(observed.sum(), n_cases),
        months=Figure(len(observed), n_cases),
    )
    yield Finding(p_value > _LEVEL, ratio, p_value=p_value, note=note)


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


def _same_day_treatment(study: Study) -> Iterator[Finding]:
    cohort, design = study.cohort, with_cases(study)
    events = design[numeric_values(design["outcome"]) > 0]
    keys = pack(persons_of_rows(events, cohort), days_of_rows(events)[0])
    for exposure in exposures_of(study):
        windows, own = exposure.windows, cohort.records_of(exposure.drug.codes)
        counts = same_day.SameDayCounts.of(keys, day_zeros(windows, own))
        too_many = empties_the_reference(windows, counts, len(keys))
        passes = not (counts.stands_out and (too_many or pools_day_zero(windows)))
        note = joined([counts.note, "" if passes else day_zero_remedy(windows, too_many)], ". ")
        name = exposure.drug.codes.name
        yield Finding(passes, counts.ratio, name, p_value=counts.p_value, note=note)


def _repeated_codes(study: Study) -> Iterator[Finding]:
    found = find_repeats(study, with_cases(study))[0]
    remedy = Message("use quarantine={days}", days=Label(found.quarantine))
    note = joined([found.note, remedy], "; ") if found.stands_out else found.note
    yield Finding(not found.stands_out, found.ratio, p_value=found.p_value, note=note)
