"""A case series in words, as a diagram and in counts, for a report."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skpharmaco.arguments import Arguments, is_all, is_listlike
from skpharmaco.array_types import Mask
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import (
    Bars,
    Binned,
    Breakdown,
    Chart,
    NamedPlot,
    bin_width,
    events_by_effect,
    first_events,
    prescriptions_around,
    with_baseline,
)
from skpharmaco.checks.contract import Study
from skpharmaco.codes.marked_codes import is_marked
from skpharmaco.codes.wording import duration_in_words, in_words
from skpharmaco.cohort.arrays import Records
from skpharmaco.designs.sccs.design_matrix import builder_of
from skpharmaco.designs.sccs.intervals.other_records import DEFAULT_DAYS, FROM_EACH_RECORD
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.windows import RiskWindows, each_windows, read_days
from skpharmaco.matrix.columns import main_effects, numeric_values, term_label
from skpharmaco.selection.rules import study_drugs, study_event
from skpharmaco.timeline.windows import OPEN_END, Window, days_label

_DAYS_AROUND_EVENT = 168
_MOST_DRUGS_DRAWN = 4
_AGE_EFFECTS = {
    "spline": "We adjusted for age with a spline.",
    "event_times": "We adjusted for age semiparametrically, with an effect at each event's age.",
}
_SEASONS = {
    True: "We adjusted for season by month.",
    "month": "We adjusted for season by month.",
    "quarter": "We adjusted for season by quarter.",
    "spline": "We adjusted for season with a cyclic spline.",
}
_END_MODELS = {
    "EWA": "a Weibull distribution of the age at the end",
    "EWI": "a Weibull distribution of the time to the end",
    "EGA": "a gamma distribution of the age at the end",
    "EGI": "a gamma distribution of the time to the end",
}
_EARLY_PARTS = {"exponential": "an exponential", "weibull": "a Weibull", "gamma": "a gamma"}
_OVERLAPS = {
    "risk": "Where a risk period overlapped the pre-exposure period of a later prescription, the "
    "risk period took precedence.",
    "latest": "Where periods overlapped, those of the latest prescription took precedence.",
}


def describe_series(arguments: Arguments) -> DesignDescription:
    windows = each_windows(arguments, "window")
    on_supply = any(each.on_supply for each in windows.values())
    anchor = "the start of a treatment episode" if on_supply else "a prescription"
    spans = [span for name, own in windows.items() for span in _spans(own, name)]
    text = DesignDescription(
        arguments,
        design="self-controlled case series",
        prescriptions=_prescriptions,
        diagram=Diagram(anchor, spans + _reference_spans(arguments, spans)),
        side_windows=[label for own in windows.values() for label in own.side_labels],
        code_arguments=_code_arguments(arguments),
        events=_events_by_curve if arguments["window_shape"] == "spline" else events_by_effect,
        charts=partial(_charts, arguments),
    )
    text.say(
        "We analysed only patients who had the event during follow-up, each serving as their own "
        "control."
    )
    for name, own in windows.items():
        _say_windows(text, own, f" of {name}" if name else "")
    _say_exposure(text, any(own.before and not own.on_supply for own in windows.values()))
    _say_cases(text)
    _say_adjustment(text, on_supply)
    return text


def _days(windows: Iterable[Window]) -> str:
    return in_words([days_label(window) for window in windows])


def _say_windows(text: DesignDescription, windows: RiskWindows, whose: str) -> None:
    start = "the start of each treatment episode" if windows.on_supply else "each prescription"
    at_risk = _days(windows.at_risk)
    if windows.whole_supply:
        sentence = f"The risk period comprised all days covered by a supply{whose}."
    else:
        stops = ", as long as its supply lasted" * windows.on_supply
        sentence = (
            f"The risk period{'s were' if len(windows.at_risk) > 1 else ' was'} "
            + f"{at_risk}, counted from {start}{whose} (day 0){stops}."
        )
    text.say(sentence, "window", "anchor", "washout")
    if windows.before:
        since = f" from {start}" * windows.whole_supply
        text.say(
            f"We modelled {_days(windows.before)}{since} separately, as a pre-exposure period."
        )
    if windows.washouts:
        after = _days(windows.washouts)
        text.say(f"We modelled {after} after the risk period separately, as a washout.", "washout")


def _say_exposure(text: DesignDescription, windows_compete: bool) -> None:
    arguments = text.arguments
    control, excluded = (read_days(arguments[k], k) for k in ("control_window", "exclude_window"))
    if control:
        days = _days(control)
        text.say(f"The reference period was {days}; all other time was excluded.", "control_window")
    if excluded:
        text.say(f"We excluded {_days(excluded)} from the reference period.", "exclude_window")
    if not control:
        text.say("All other follow-up time formed the reference period.")
    if windows_compete:
        text.say_choice("overlap", _OVERLAPS)
    text.say_supply()
    text.say_choice(
        "window_shape", {"spline": "We modelled the risk within the risk period with a spline."}
    )
    text.say_if_set("by", "We estimated a separate effect for each value of {}.")
    text.say_if_set(
        "by_order",
        "We estimated {} effects by the order of a patient's exposures, the last of them covering "
        "all later ones.",
    )
    text.say_as_usual("modifiers")


def _say_cases(text: DesignDescription) -> None:
    counted = {
        True: "We included only each patient's first event.",
        False: "We included recurrent events.",
    }
    text.say_choice("first_event_only", counted)
    text.say_as_usual("quarantine")
    text.say_days_if_set(
        "segment_length",
        "We divided follow-up into segments of {}, and made comparisons only within segments.",
    )
    text.say_if_set("segment_start", "The segments were counted from {}.")
    text.say_if_set("covariates", "We recorded {} for each patient.")
    text.say_as_usual("exclude_dual_users")


def _say_adjustment(text: DesignDescription, on_supply: bool) -> None:
    ages, calendar = text.arguments["age_bands"], text.arguments["calendar_bands"]
    text.say_choice("age_bands", _AGE_EFFECTS)
    if isinstance(ages, str) and ages == "auto":
        text.from_data = _chosen_age_bands
    elif is_listlike(ages) and len(ages) == 0:
        text.say("We did not adjust for age.", "age_bands")
    elif "age_bands" not in text.stated:
        text.say(f"We adjusted for age in bands {_bands(ages, duration_in_words)}.", "age_bands")
    text.say_if_set("stratify_age_by", "The age effects were estimated separately by {}.")
    text.say_choice("season", _SEASONS)
    text.say_choice("calendar_bands", {"spline": "We adjusted for calendar time with a spline."})
    if calendar is not None and "calendar_bands" not in text.stated:
        text.say(f"We adjusted for calendar time in bands {_bands(calendar)}.", "calendar_bands")
    if is_all(text.arguments["confounders"]):
        text.say("We adjusted for every other drug, as time-varying covariates.", "confounders")
    else:
        text.say_if_set("confounders", "We adjusted for {} as time-varying covariates.")
    if text.arguments["confounders"] is not None or text.code_arguments["modifiers"]:
        _say_other_records(text, on_supply)
    smooth = (
        text.arguments[key] for key in ("window_shape", "age_bands", "season", "calendar_bands")
    )
    if any(isinstance(each, str) and each == "spline" for each in smooth):
        text.say(f"Splines had up to {text.arguments['n_knots']} knots.", "n_knots")


def _say_other_records(text: DesignDescription, on_supply: bool) -> None:
    """State how long a record of a confounder, or of a modifier, lasts."""
    if text.arguments["confounder_window"] is None:
        supplies = ", or for a drug as long as its supply" * on_supply
        text.say(
            f"Each record of a time-varying covariate counted for {DEFAULT_DAYS} days{supplies}."
        )
        return
    for name, own in each_windows(
        {**text.arguments, **FROM_EACH_RECORD}, "confounder_window"
    ).items():
        days = _days((*own.before, *own.at_risk))
        lasted = "as long as its supply" if own.whole_supply else f"on {days} from its date"
        record = f"Each record of {name or 'a time-varying covariate'}"
        text.say(f"{record} counted {lasted}.", "confounder_window")


def _chosen_age_bands(study: Study) -> Iterator[str]:
    if n_cuts := len(study.transformer.age_bands_):
        yield f"We adjusted for age in {n_cuts + 1} bands, at quantiles of the age at the event."
    else:
        yield "We did not adjust for age."


def _bands(spec: Any, word: Callable[[Any], str] = str) -> str:
    if is_listlike(spec):
        return f"that started at {in_words([word(each) for each in spec])}"
    return f"of {duration_in_words(spec)}"


def _code_arguments(arguments: Arguments) -> dict[str, Any]:
    modifiers, confounders = arguments["modifiers"], arguments["confounders"]
    if modifiers is not None and not isinstance(modifiers, Mapping):
        listed = modifiers if is_listlike(modifiers) and not is_marked(modifiers) else [modifiers]
        modifiers = [each for each in listed if is_marked(each)]
    return {"confounders": None if is_all(confounders) else confounders, "modifiers": modifiers}


def _spans(windows: RiskWindows, name: str) -> Iterator[Span]:
    """An episode has no fixed length, so it is drawn with a typical one."""
    whose = f"{name}: " if name else ""
    end = max((first if last == OPEN_END else last for first, last in windows.at_risk), default=-1)
    if any(last == OPEN_END for _, last in windows.at_risk):
        end += max(end, 60)
    for first, last in windows.before:
        yield Span(f"{whose}Pre-exposure", first, last, "apart")
    for first, last in windows.at_risk:
        days = f"day {first} to the end of supply" if last == OPEN_END else None
        yield Span(f"{whose}At risk", first, min(last, end), "risk", days)
    for first, last in windows.washouts:
        days = f"{days_label((first, last))} after the last day at risk"
        yield Span(f"{whose}Washout", end + first, end + last, "apart", days)


def _reference_spans(arguments: Arguments, windows: list[Span]) -> list[Span]:
    control, excluded = (read_days(arguments[k], k) for k in ("control_window", "exclude_window"))
    spans = [Span("Left out", first, last, "left out") for first, last in excluded]
    if control:
        return spans + [Span("Baseline", first, last, "reference") for first, last in control]
    taken = sorted((span.first, span.last) for span in windows + spans)
    start, end = min(taken[0][0], 0), max(last for _, last in taken)
    margin = max((end - start) // 3, 3)
    free = start - margin
    for first, last in [*taken, (end + margin + 1, end + margin + 1)]:
        if first > free:
            spans.append(Span("Baseline", free, first - 1, "reference", "all other observed days"))
        free = max(free, last + 1)
    return spans


def _events_by_curve(study: Study) -> Breakdown:
    """The columns of a spline's knots are one window."""
    design = study.design
    windows: dict[str, Mask] = {}
    for key in main_effects(design):
        label, values = term_label(key), numeric_values(design[key])
        if values.dtype.kind == "f":
            label = f"{label.rpartition(' day ')[0]} at risk"
        windows[label] = windows.get(label, False) | (values != 0)
    return replace(events_by_effect(study), windows=with_baseline(windows, len(design)))


def _charts(arguments: Arguments, study: Study) -> Iterator[Chart]:
    cohort, reach = study.cohort, _DAYS_AROUND_EVENT
    events = first_events(cohort, study_event(cohort, arguments["event"]))
    drugs = study_drugs(
        cohort, arguments["drug"], arguments["comparator"], event=arguments["event"]
    )
    for drug in drugs[:_MOST_DRUGS_DRAWN]:
        found = prescriptions_around(cohort, drug, events.person, events.day, (-reach, reach - 1))
        width = bin_width(len(found.x), 2 * reach, (7, 14, 28, 56))
        yield Bars(
            f"Prescriptions of {drug.codes.name} around the first event, among the cases observed "
            "on all of these days. A dip or a peak after day 0 shows that events change treatment.",
            "Days from the first event",
            f"Prescriptions per {width} days",
            np.arange(-reach, reach + 1, width),
            {"": found},
        )
    last_day = np.zeros(len(cohort), dtype=np.int64)
    last_day[cohort.periods.person] = cohort.periods.last
    left = last_day[events.person] - events.day
    width = bin_width(int(np.sum(left < 720)), 720, (30, 60, 120, 180))
    yield Bars(
        "Time from the first event to the end of observation, up to two years. A peak near 0 "
        "shows that the event ends observation.",
        "Days from the first event to the end of observation",
        f"Cases per {width} days",
        np.arange(0, 721, width),
        {"": Binned(left, cohort.person_ids(events.person))},
    )


def _curves(study: Study) -> Iterator[Chart]:
    band = "with its 95% confidence band"
    terms = [term_label(key) for key in main_effects(study.design)]
    drugs = {re.split(" (?:washout|days?) ", term)[0] for term in terms}
    # With one window a drug the curve is flat, and with many drugs it cannot be read.
    if len(drugs) <= _MOST_DRUGS_DRAWN and len(terms) > len(drugs):
        yield NamedPlot("plot_risk_curve", f"Relative incidence by day, {band}.")
    for effect, name in (("age", "age"), ("season", "season"), ("calendar", "calendar time")):
        caption, options = f"The effect of {name}, {band}.", {"effect": effect}
        # The semiparametric curve has a point at each case's age.
        of_persons = effect == "age" and "age_curve" in study.design.columns
        yield NamedPlot(
            "plot_age_effects",
            caption,
            options,
            hides_ends=effect != "season",
            shows_counts=of_persons,
        )


def _prescriptions(study: Study, term: str) -> Records | None:
    """With `by` or `by_order`, a term has only some of its drug's prescriptions."""
    exposures = builder_of(study.transformer).terms.exposures
    found = {name: e for e in exposures for name in e.subjects if term.startswith(f"{name} ")}
    if not found:
        return None
    exposure = found[subject := max(found, key=len)]
    try:
        return exposure.of_subject(study.cohort.records_of(exposure.drug.codes), subject)
    except DesignError:  # The fit read the supplies and levels of the cases alone.
        return None


def _describe_model(arguments: Arguments, sentence: str) -> ModelDescription:
    text = ModelDescription(
        arguments, measure="relative incidence", is_attributable=True, charts=_curves
    )
    text.say(sentence)
    return text


def describe_standard_model(arguments: Arguments) -> ModelDescription:
    text = _describe_model(
        arguments, "We estimated relative incidences by conditional Poisson regression."
    )
    if (penalty := arguments.get("penalty")) is None:
        text.say_interval()
        return text
    kind, strength = {"l1": "lasso", "l2": "ridge"}.get(penalty, penalty), "penalty_strength"
    sentence = f"The confounders had a {kind} penalty of strength {arguments[strength]:g}."
    text.say(sentence, "penalty", strength)
    text.say_interval("profile" if arguments["interval"] == "wald" else None)
    return text


def describe_dependent_end(arguments: Arguments, model: str | None) -> ModelDescription:
    text = _describe_model(
        arguments,
        "We estimated relative incidences by conditional Poisson regression, weighted to allow "
        "for events that end observation (Farrington et al. 2011).",
    )
    if model is not None:
        chosen = ", which had the lowest AIC" * (arguments["model"] == "auto")
        form = "an exponential distribution"
        if model in _END_MODELS:
            early = _EARLY_PARTS[arguments["early"]]
            form = f"a mixture of {early} time from the event and {_END_MODELS[model]} ({model})"
            text.stated.add("early")
        text.say(f"The model for the end of observation was {form}{chosen}.", "model")
    if isinstance(by_parameter := arguments["covariates"], Mapping):
        for parameter, columns in by_parameter.items():
            text.say(f"Its parameter {parameter} varied with {in_words(columns)}.", "covariates")
    else:
        text.say_if_set("covariates", "That model was separate by {}.")
    text.say_if_set("regress", "Its parameters depended on age.")
    text.say_interval()
    return text


def describe_dependent_exposure(arguments: Arguments) -> ModelDescription:
    text = _describe_model(
        arguments,
        "We estimated relative incidences by the pseudo-likelihood for exposures that an event "
        "may prevent (Farrington, Whitaker and Hocine 2009).",
    )
    text.say_interval()
    return text
