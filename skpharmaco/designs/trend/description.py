"""Trend-in-trend in words, as a diagram and in counts, for a report."""

from collections.abc import Iterator

import numpy as np

from skpharmaco.arguments import Arguments
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import BASELINE, Bars, Binned, Breakdown, Chart, NamedPlot
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words, in_words
from skpharmaco.exposure.supply import is_supply
from skpharmaco.tables.durations import whole_days

_PERIODS = {
    "auto": ("quarter", 91),
    "week": ("calendar week", 7),
    "month": ("calendar month", 30),
    "quarter": ("calendar quarter", 91),
    "year": ("calendar year", 365),
}
_PERIODS |= {"M": _PERIODS["month"], "Q": _PERIODS["quarter"], "Y": _PERIODS["year"]}


def describe_trends(arguments: Arguments) -> DesignDescription:
    period, window = arguments["period"], arguments["window"]
    if isinstance(period, str) and period in _PERIODS:
        name, length = _PERIODS[period]
    else:
        length = whole_days(period, "period")
        name = f"period of {days_in_words(length)}"
    text = DesignDescription(
        arguments,
        design="trend-in-trend study",
        events=_events_by_exposure,
        charts=_charts,
    )
    text.say(
        f"In each {name}, we counted the exposed and the unexposed, and their events.", "period"
    )
    text.say(f"We included only a patient's first event in each {name}.")
    lag = text.days("lag")
    if window is None:
        text.say(f"A patient was exposed throughout each {name} with a prescription.")
        risk = Span("Exposed", -length // 2, length // 2, "risk", f"the {name} in which it falls")
    elif is_supply(window):
        text.say("Patients were exposed on the days covered by a supply.", "window")
        risk = Span("Exposed", lag, lag + 29, "risk", f"the days of supply, from day {lag}")
    else:
        n_days = text.days("window")
        text.say(
            f"Patients were exposed for {days_in_words(n_days)} from each prescription.", "window"
        )
        risk = Span("Exposed", lag, lag + n_days - 1, "risk")
    text.say_days_if_set("lag", "We lagged exposure by {}.")
    text.say_supply()
    text.say_as_usual("quarantine")
    if arguments["covariates"] is None:
        text.say("All patients formed one stratum.")
    else:
        text.say(
            f"We divided patients into up to {arguments['n_strata']} strata by their probability "
            f"of ever being exposed, given {in_words(arguments['covariates'])}.",
            *("covariates", "n_strata"),
        )
    margin, others = max(risk.last - risk.first, 6), "all other observed time"
    unexposed = [(risk.first - margin, risk.first - 1), (risk.last + 1, risk.last + margin)]
    spans = [Span("Unexposed", first, last, "reference", others) for first, last in unexposed]
    text.diagram = Diagram("a prescription", [risk, *spans])
    return text


def describe_trend_model(arguments: Arguments) -> ModelDescription:
    text = ModelDescription(arguments, measure="risk ratio")
    text.say(
        "The risk ratio was estimated from how the trend in events followed the trend in exposure "
        "within strata, allowing for a log-linear trend in the baseline risk (Ji et al. 2017)."
    )
    text.say_interval()
    return text


def _events_by_exposure(study: Study) -> Breakdown:
    """Each cell of the table is two rows: its exposed, and its unexposed."""
    table, grid = study.design, study.transformer._calendar.grid(study.cohort.periods)
    length = np.diff(grid.edges)[np.searchsorted(grid.numbers, table["period"])]
    events = np.r_[table["n11"], table["n01"]]
    persons = events + np.r_[table["n10"], table["n00"]]
    days = persons * np.r_[table["follow_up1"], table["follow_up0"]] * np.tile(length, 2)
    exposed = np.repeat([True, False], len(table))
    name = str(table["drug"].iloc[0]) if len(table) else "exposed"
    counts = {"events": events, "person_periods": persons}
    return Breakdown({name: exposed, BASELINE: ~exposed}, counts, days)


def _charts(study: Study) -> Iterator[Chart]:
    table = study.design
    if len(table) == 0:
        return
    period = (table["period"] - table["period"].min()).to_numpy() + 1
    edges = np.arange(period.max() + 1) + 0.5
    for label, columns in (("Persons exposed", ["n11", "n10"]), ("Events", ["n11", "n01"])):
        counts = {"": Binned(period, weight=table[columns].sum(axis=1).to_numpy())}
        yield Bars(f"{label} in each period, over all strata.", "Period", label, edges, counts)
    caption = "The share exposed, and the rate of events, by stratum."
    yield NamedPlot("plot_trends", caption, of_design_matrix=True)
