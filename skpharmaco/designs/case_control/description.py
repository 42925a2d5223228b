"""The case-control design in words, as a diagram and in counts, for a report."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from skpharmaco.arguments import Arguments, is_listlike
from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import (
    Bars,
    Breakdown,
    Chart,
    bin_width,
    effect_rows,
    prescriptions_around,
    with_baseline,
)
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words, in_words
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.designs.waiting_time.description import describe_gaps
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import study_drugs
from skpharmaco.tables.durations import whole_days
from skpharmaco.timeline.windows import days_label

# Returns the persons who are analysed, and marks the cases among them.
Eligible = Callable[[CohortArrays, Attrition], tuple[LookBack, Mask]]

_DAYS_DRAWN = 336
_EXPOSURES = {
    "window": "Patients were exposed if they had a dispensing on {}.",
    "supply": "Patients were exposed if a supply covered {}.",
    "probability": "Exposure was the probability that the last dispensing on {} still lasted, by "
    "a reverse waiting time distribution of the controls.",
    "latent": "We took the time since the last dispensing on {}.",
}


def describe_case_control(arguments: Arguments, eligible: Eligible) -> DesignDescription:
    exposure, lag = arguments["exposure"], whole_days(arguments.get("lag") or 0, "lag")
    text = DesignDescription(
        arguments,
        design="case-control study",
        code_arguments={key: arguments[key] for key in ("confounders", "history")},
        has_drug=exposure in _EXPOSURES,
        exposure_column=None if exposure in _EXPOSURES else exposure,
        reads_case_column=True,
        from_data=_observation_required,
        events=_persons_by_exposure,
        analysed=partial(_cases_and_controls, eligible),
    )
    text.say(
        "We compared the exposure of cases with that of controls, counting days from their index "
        "date (day 0)."
    )
    spans = []
    if text.has_drug:
        spans = _exposure_spans(arguments, lag)
        days = in_words([span.days or days_label((span.first, span.last)) for span in spans], "or")
        text.say(_EXPOSURES[exposure].format(days), "exposure", "lag", "window")
        if len(spans) > 1:
            text.say(
                "We estimated a separate effect for each window, and classified patients by their "
                "most recent use."
            )
        text.charts = partial(_charts, arguments, eligible)
    else:
        text.say(f"The exposure of interest was {exposure}.", "exposure")
        spans = [Span(f"Exposure ({exposure})", 0, 0, "risk", "as the column was made")]
    text.say_if_set(
        "bands",
        "We divided it into categories that started at {}, with lower values as the reference.",
    )
    text.say_supply()
    text.say_if_set(
        "exclude_past_users", "We excluded past users, so that never-use was the reference."
    )
    text.stated.add("look_back")
    text.say_if_set("covariates", "We adjusted for {}.")
    text.say_if_set("history", "We adjusted for any earlier record of {}.")
    text.say_as_usual("modifiers")
    if arguments["confounders"] is not None:
        n_days = text.days("confounder_window")
        recently = f"in the {days_in_words(n_days)} up to day {-lag}"
        text.say_if_set("confounders", f"We adjusted for any record of {{}} {recently}.")
        text.stated.add("confounder_window")
        spans.append(Span("Confounders", 1 - lag - n_days, -lag, "apart"))
    if n_days := text.days("look_back"):
        spans.append(Span("Observation required", 1 - n_days, 0, "required"))
    if arguments["history"] is not None:
        first = min(-30, *(span.first for span in spans)) * 4 // 3
        spans.append(Span("History", first, -max(lag, 1), "apart", "any earlier record"))
    text.diagram = Diagram("the index date", spans)
    return text


def _observation_required(study: Study) -> Iterator[str]:
    if (n_days := study.transformer.look_back_) > 1:
        yield f"We required {days_in_words(n_days)} of continuous observation up to the index date."


def describe_logistic_model(arguments: Arguments, is_conditional: bool) -> ModelDescription:
    text = ModelDescription(arguments, measure="odds ratio")
    model = "conditional logistic regression on the matched sets"
    text.say(
        f"We estimated odds ratios by {model if is_conditional else 'logistic regression'}.",
        "conditional",
    )
    text.say_interval()
    return text


def describe_latent_model(arguments: Arguments) -> ModelDescription:
    text = ModelDescription(arguments, measure="odds ratio")
    text.say(
        "Treatment on the index date was latent, and its odds ratio was estimated jointly with a "
        "reverse waiting time distribution (Støvring, Pottegård and Hallas 2020)."
    )
    text.say("The fit did not condition on matched sets.", "conditional")
    return describe_gaps(text)


def _exposure_spans(arguments: Arguments, lag: int) -> list[Span]:
    window, exposure = arguments["window"], arguments["exposure"]
    if not is_listlike(window):
        length = whole_days(window or (30 if exposure == "window" else 365), "window")
        return [Span("Exposure", -lag - (0 if exposure == "supply" else length - 1), -lag, "risk")]
    spans = []
    for first, last in window if is_listlike(window[0]) else [window]:
        near = whole_days(first, "window") + lag
        if last is None:
            far, days = near + max(near, 30), f"day {-near} or earlier"
        else:
            far, days = whole_days(last, "window") + lag, None
        spans.append(Span("Exposure", -far, -near, "risk", days))
    return spans


def _persons_by_exposure(study: Study) -> Breakdown:
    design, windows = study.design, effect_rows(study.design)
    if "waiting_time" in design.columns:
        has_dispensing = design["waiting_time"].notna().to_numpy()
        windows = with_baseline({"a dispensing in the window": has_dispensing}, len(design))
    is_case = design["outcome"].to_numpy() == 1
    return Breakdown(windows, {"events": is_case, "controls": ~is_case}, None, design["person_id"])


def _cases_and_controls(eligible: Eligible, study: Study) -> dict[str, Ints]:
    analysed, is_case = eligible(study.cohort, Attrition(study.cohort))
    rows = analysed.person
    return {"cases": rows[is_case], "controls": rows[~is_case]}


def _charts(arguments: Arguments, eligible: Eligible, study: Study) -> Iterator[Chart]:
    cohort = study.cohort
    index_day = cohort.days("index_date", "A case-control study")
    drugs = study_drugs(
        cohort, arguments["drug"], arguments["comparator"], event=arguments["event"]
    )
    for group, rows in _cases_and_controls(eligible, study).items():
        found = prescriptions_around(cohort, drugs[0], rows, index_day[rows], (1 - _DAYS_DRAWN, 0))
        width = bin_width(len(found.x), _DAYS_DRAWN, (14, 28, 56, 84))
        yield Bars(
            f"Prescriptions of {drugs[0].codes.name} up to the index date, among the {group} "
            "observed on all of these days.",
            "Days from the index date",
            f"Prescriptions per {width} days",
            np.arange(-_DAYS_DRAWN, 1, width) + 0.5,
            {"": found},
        )
