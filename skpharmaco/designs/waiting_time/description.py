"""The waiting time distribution in words, as a diagram and in counts, for a report."""

from collections.abc import Iterator

import numpy as np

from skpharmaco.arguments import Arguments
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import Bars, Binned, Breakdown, Chart, bin_width
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words, seed_in_words
from skpharmaco.matrix.columns import numeric_values
from skpharmaco.tables.durations import whole_days

_LOCATIONS = {"lognormal": "median", "weibull": "scale", "gamma": "mean", "exponential": "mean"}


def describe_waiting_times(
    arguments: Arguments, fitted: tuple[int, bool] | None
) -> DesignDescription:
    """`fitted` is the window's length and whether it is read in reverse, once they are known."""
    start, end = arguments["start"], arguments["end"]
    if fitted is None:
        length = whole_days(arguments["window"] or 365, "window")
        is_known = arguments["window"] is not None or start is None or end is None
        days = None if is_known else f"{start} to {end}"
        ends_on_index_date = arguments["window"] is not None and start is None and end is None
        reverse = ends_on_index_date if arguments["reverse"] is None else bool(arguments["reverse"])
    else:
        (length, reverse), days = fitted, None
    first, which = (1 - length, "last") if reverse else (0, "first")
    edge = f"the {'end' if reverse else 'start'} of the window"
    span = Span(f"Window for the {which} dispensing", first, first + length - 1, "risk", days)
    text = DesignDescription(
        arguments,
        design=f"{'reverse ' * reverse}waiting time distribution",
        diagram=Diagram(edge, [span]),
        has_event=False,
        events=_dispensings,
    )
    text.say(
        f"We took each person's {which} dispensing in a window of {days_in_words(length)}, if they "
        f"were observed throughout, and the time between it and {edge}.",
        *("window", "reverse"),
    )
    text.say_if_set("n_index_dates", "Each person had {} windows, at random index dates.")
    if arguments["n_index_dates"] is not None:
        text.sentences += seed_in_words(arguments["random_state"])
    text.stated.add("random_state")
    text.say_if_set("covariates", "We recorded {} for each person.")
    period = "The window" if arguments["n_index_dates"] is None else "The period of those dates"
    for name, verb in (("start", "began"), ("end", "ended")):
        if arguments[name] is not None:
            text.say(f"{period} {verb} on {arguments[name]}.", name)
    if start is None and end is None:
        text.from_data = _default_window
    return text


def _default_window(study: Study) -> Iterator[str]:
    if study.transformer.end_ is None:
        yield "The window ended on each person's index date."
    else:
        yield "The window ended at the median end of observation."


def describe_gaps(text: ModelDescription) -> ModelDescription:
    """Add what the models of waiting times share."""
    family = text.arguments["distribution"]
    text.say(f"The gaps between dispensings had the {family} distribution.", "distribution")
    text.say_interval(_automatic_interval if text.arguments["interval"] == "auto" else None)
    text.charts = _fit_to_waiting_times
    return text


def _automatic_interval(study: Study) -> str:
    return "wald" if study.design["person_id"].is_unique else "robust"


def describe_waiting_time_model(arguments: Arguments) -> ModelDescription:
    text = ModelDescription(arguments, measure="estimate", is_effect=False)
    text.say(
        "A mixture of prevalent users, who refill, and of those who start or stop was fitted by "
        "maximum likelihood (Støvring, Pottegård and Hallas 2016)."
    )
    describe_gaps(text).say(
        "The prevalence odds are those of being a prevalent user, and the location is the gaps' "
        f"{_LOCATIONS[arguments['distribution']]} in days."
    )
    return text


def _dispensings(study: Study) -> Breakdown:
    design = study.design
    everybody = np.ones(len(design), dtype=bool)
    days, ids = numeric_values(design["window"]), design["person_id"]
    return Breakdown({"the window": everybody}, {"waiting_times": everybody}, days, ids)


def _fit_to_waiting_times(study: Study) -> Iterator[Chart]:
    users = study.design[study.design["waiting_time"].notna()]
    if len(users) == 0:
        return
    fitted = study.estimator.density(study.design)["fitted"].to_numpy()
    width = bin_width(len(users), len(fitted), (7, 14, 28, 56, 91))
    edges = np.arange(0, len(fitted) + 1, min(width, len(fitted)))
    yield Bars(
        "The waiting times, and the number that the fitted distribution expects.",
        "Waiting time (days)",
        f"Waiting times per {edges[1]} days",
        edges,
        {"Observed": Binned(numeric_values(users["waiting_time"]), users["person_id"])},
        len(users) * np.diff(np.r_[0, np.cumsum(fitted)][edges]),
    )
