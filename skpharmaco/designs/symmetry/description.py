"""Sequence symmetry in words, as a diagram and in counts, for a report."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from skpharmaco.arguments import Arguments
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import Bars, Binned, Breakdown, Chart
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words
from skpharmaco.matrix.columns import (
    effect_columns,
    interactions,
    main_effects,
    numeric_values,
    term_label,
)
from skpharmaco.tables.durations import whole_days
from skpharmaco.timeline.keys import run_starts

_SAME_DAY = {
    "exclude": "We excluded patients who had both on the same day.",
    "drug_first": "If both fell on the same day, the drug counted as first.",
    "event_first": "If both fell on the same day, the event counted as first.",
}
_TREND = {
    True: "The crude sequence ratio was divided by the null-effect ratio, which the trends in "
    "first uses and first events alone would give.",
    False: "The sequence ratio was not adjusted for trends.",
}


def describe_pairs(arguments: Arguments) -> DesignDescription:
    window = whole_days(arguments["window"], "window", minimum=1)
    blackout, run_in = (whole_days(arguments[key] or 0, key) for key in ("blackout", "run_in"))
    same_day = arguments["same_day"]
    before = Span("Event first", -window, -blackout - (same_day != "event_first"), "reference")
    after = Span("Drug first", blackout + (same_day != "drug_first"), window, "risk")
    spans = [before, after]
    if same_day == "exclude":
        spans.append(Span("Left out", -blackout, blackout, "left out"))
    if run_in:
        days = f"{days_in_words(run_in)} before the earlier of the two"
        spans.append(Span("Run-in", -run_in, -1, "required", days))
    text = DesignDescription(
        arguments,
        design="sequence symmetry analysis",
        diagram=Diagram("the first use of the drug", spans),
        events=partial(_events_by_side, before, after),
        charts=partial(_charts, window),
    )
    text.say(
        "Among patients whose first use of the drug and first event were at most "
        f"{days_in_words(window)} apart, we compared how often each came first.",
        "window",
    )
    text.say_days_if_set(
        "run_in",
        "To identify new use and new events, we required a run-in of {} of observation before the "
        "earlier of the two.",
    )
    text.say_days_if_set("blackout", "We excluded patients in whom the two were at most {} apart.")
    if not blackout:
        text.say_choice("same_day", _SAME_DAY)
    text.stated.add("same_day")  # A blackout covers that day.
    text.say_if_set(
        "marker", "The first use of the marker drug {} served as a proxy for the event."
    )
    text.say_as_usual("modifiers", "exclude_dual_users")
    return text


def describe_symmetry_model(arguments: Arguments) -> ModelDescription:
    adjusts = bool(arguments["adjust_trend"])
    text = ModelDescription(
        arguments, measure=f"{'adjusted' if adjusts else 'crude'} sequence ratio"
    )
    text.say(_TREND[adjusts], "adjust_trend")
    text.say_interval(_jeffreys_or_profile if arguments["interval"] == "jeffreys" else None)
    return text


def _jeffreys_or_profile(study: Study) -> str:
    return "profile" if any(interactions(effect_columns(study.design)).values()) else "jeffreys"


def _events_by_side(before: Span, after: Span, study: Study) -> Breakdown:
    """Each pair is two rows: the observed days after the first use, and those before it."""
    design, cohort = study.design, study.cohort
    events = cohort.records_of(study.transformer._rules.event)
    events = events.where(run_starts(events.person))
    events = events.where(cohort.first_rows[events.person])
    own = pd.Index(cohort.person_ids(events.person)).get_indexer(design["person_id"])
    person, start = events.person[own], events.day[own] - numeric_values(design["lag"])
    days = [
        cohort.periods.covered_days(person, start + side.first, start + side.last)
        for side in (after, before)
    ]
    drug_first, is_after = design["outcome"].to_numpy() == 1, np.repeat([True, False], len(design))
    windows = {}
    for key in main_effects(design):
        name, pairs = term_label(key), np.tile(numeric_values(design[key]) != 0, 2)
        windows[f"{name}, after the first use"] = pairs & is_after
        windows[f"{name}, before the first use (baseline)"] = pairs & ~is_after
    events_by_row, ids = np.r_[drug_first, ~drug_first], pd.concat([design["person_id"]] * 2)
    return Breakdown(windows, {"events": events_by_row}, np.concatenate(days), ids)


def _charts(window: int, study: Study) -> Iterator[Chart]:
    design = study.design
    distance = np.maximum(np.abs(numeric_values(design["lag"])), 1) - 0.5
    drug_first, ids = design["outcome"].to_numpy() == 1, design["person_id"]
    for key in main_effects(design):
        own = numeric_values(design[key]) != 0
        n_bins = int(np.clip(own.sum() // 30, 1, min(window, 12)))
        before, after = own & ~drug_first, own & drug_first
        yield Bars(
            f"Pairs by the days from the first use of {term_label(key)} to the event. Without an "
            "effect or a trend, the two sides mirror each other.",
            "Days from the first use to the event",
            f"Pairs per {window / n_bins:.3g} days",
            np.linspace(-window, window, 2 * n_bins + 1),
            {
                "Event first": Binned(-distance[before], ids[before]),
                "Drug first": Binned(distance[after], ids[after]),
            },
        )
