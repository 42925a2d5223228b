"""The case-crossover and case-time-control designs in words, as a diagram and in counts."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from skpharmaco.arguments import Arguments
from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import (
    BASELINE,
    Bars,
    Binned,
    Breakdown,
    Chart,
    days_of_rows,
    effect_rows,
)
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words
from skpharmaco.designs.crossover.periods import Periods

_EXPOSURES = {
    "dispensed": "A period was exposed if a prescription was dated in it.",
    "last_day": "A period was exposed if a supply covered its last day.",
    "any_day": "A period was exposed if a supply covered any of its days.",
    "last_day_half": "The case period was exposed if a supply covered its last day, and a control "
    "period if supplies covered at least half of it.",
    "last_day_any": "The case period was exposed if a supply covered its last day, and a control "
    "period if a supply covered any of its days.",
}
_METHODS = {
    "weighted": "the weighted likelihood of Kubota et al. (2021)",
    "pairwise": "the pairwise likelihood of the case period against each control period",
    "conditional": "conditional logistic regression",
    "mantel-haenszel": "the Mantel-Haenszel method",
    "vines-farrington": "the method of Vines and Farrington (2001)",
}


def describe_periods(arguments: Arguments, has_time_controls: bool) -> DesignDescription:
    periods = Periods.read(arguments)
    anchor = "the index date" if has_time_controls else "the event"
    spans = [
        Span("Control periods", -back - periods.window + 1, -back, "reference")
        for back in periods.back.tolist()
    ]
    spans[0] = spans[0]._replace(label="Case period", kind="risk")
    if (skipped := spans[1].last + 1) < spans[0].first:
        spans.insert(1, Span("Left out", skipped, spans[0].first - 1, "left out"))
    text = DesignDescription(
        arguments,
        design="case-time-control study" if has_time_controls else "case-crossover study",
        diagram=Diagram(anchor, spans),
        code_arguments={"confounders": arguments["confounders"]},
        reads_case_column=True,
        events=_periods_by_exposure,
        analysed=_cases_and_controls,
        charts=partial(_charts, len(periods.back)),
        from_data=partial(_who_were_cases, arguments),
    )
    lag, n_controls = int(periods.back[0]), len(periods.back) - 1
    end = f"{days_in_words(lag)} before {anchor}" if lag else f"with {anchor}"
    text.say(
        f"We compared each case's exposure in the case period, the {days_in_words(periods.window)} "
        f"that ended {end}, with that in up to {n_controls} earlier control "
        f"period{'s' * (n_controls > 1)} of the same length. We used only fully observed periods.",
        *("window", "n_control_windows", "lag"),
    )
    if has_time_controls:
        text.say("We assessed the same periods in time controls, to measure the trend in use.")
    text.say_days_if_set("washout", "A washout of {} preceded the case period.")
    text.say_days_if_set("spacing", "The periods were spaced {} apart.")
    text.say(_EXPOSURES[periods.exposure], "exposure")
    text.say_supply()
    text.say_if_set("anchor", "The date of the event was taken from {}.")
    text.say_if_set("confounders", "We adjusted for {}, assessed in the same periods.")
    text.say_as_usual("exclude_dual_users")
    return text


def describe_period_model(
    arguments: Arguments, method: str, has_time_controls: bool
) -> ModelDescription:
    """`method` is the one that the fit used."""
    text = ModelDescription(arguments, measure="odds ratio")
    text.say(f"We estimated odds ratios by {_METHODS.get(method, method)}.", "method")
    if has_time_controls:
        text.say("The cases' odds ratio was divided by that of the time controls.")
    interval = arguments["interval"]
    if interval == "auto" or (interval == "wald" and method == "pairwise"):
        interval = "robust" if method in ("weighted", "pairwise") else "wald"
    text.say_interval(interval)
    return text


def _who_were_cases(arguments: Arguments, study: Study) -> Iterator[str]:
    if arguments["anchor"] is None and not any(map(study.cohort.has, ("case", "index_date"))):
        yield "The cases were the patients whose first recorded event occurred during follow-up."


def _is_case(design: pd.DataFrame) -> Mask:
    return np.asarray(design.get("case", np.ones(len(design)))) == 1


def _periods_by_exposure(study: Study) -> Breakdown:
    design = study.design
    is_case, is_last = _is_case(design), design["outcome"].to_numpy() == 1
    counts = {"events": is_case & is_last, "control_periods": is_case & ~is_last}
    if "case" in design.columns:
        counts["time_controls"] = ~is_case & is_last
        counts["periods_of_time_controls"] = ~is_case & ~is_last
    return Breakdown(effect_rows(design), counts, days_of_rows(design), design["person_id"])


def _cases_and_controls(study: Study) -> dict[str, Ints]:
    """A stratum is a row of the cohort."""
    design = study.design
    stratum, is_case = design["stratum"].to_numpy(), _is_case(design)
    groups = {"cases": np.unique(stratum[is_case])}
    if "case" in design.columns:
        groups["time controls"] = np.unique(stratum[~is_case])
    return groups


def _charts(n_periods: int, study: Study) -> Iterator[Chart]:
    design = study.design
    period, ids = design["period"].to_numpy(), design["person_id"]
    groups = {"Cases": _is_case(design)}
    if "case" in design.columns:
        groups["Time controls"] = ~_is_case(design)
    for name, exposed in effect_rows(design).items():
        for group, members in groups.items() if name != BASELINE else ():
            sides = {"Control periods": period > 0, "Case period": period == 0}
            rows = {label: exposed & members & own for label, own in sides.items()}
            yield Bars(
                f"{group} exposed to {name}, by period. A steady rise over the control periods "
                "points to a trend in use, though fewer persons are observed in the earliest.",
                "Period (0 is the case period)",
                f"{group} exposed",
                np.arange(-n_periods, 1) + 0.5,
                {label: Binned(-period[own], ids[own]) for label, own in rows.items()},
            )
