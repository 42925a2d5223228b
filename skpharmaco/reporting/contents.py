"""Everything that a report says, already masked. Nothing here holds a person's records."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from skpharmaco.base.description import Diagram
from skpharmaco.base.tallies import Bars, NamedPlot
from skpharmaco.codes.wording import in_words
from skpharmaco.reporting import checks, wording
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.characteristics import Characteristics
from skpharmaco.reporting.codes import codes_table, near_misses_table, study_codes
from skpharmaco.reporting.counts import BarCounts, EventCounts, FlowCounts, Histogram
from skpharmaco.reporting.estimates import EstimateCounts, published
from skpharmaco.reporting.masking import Masking
from skpharmaco.reporting.run import run_record
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.tables.disclosure import Gate

_MOST_COVARIATES = 12


@dataclass(frozen=True, repr=False)
class Text:
    """What every report has. The `remarks` stand beside the result."""

    title: str
    result: str
    remarks: list[str]
    cautions: list[str]
    methods: str
    measure: str
    limits: str
    tables: dict[str, pd.DataFrame]


@dataclass(frozen=True, repr=False)
class Contents(Text):
    """A study's report. `plots` need the fitted study, without its `withheld_terms`."""

    is_scan: bool
    diagram: Diagram | None
    forest: pd.DataFrame
    histograms: list[Histogram]
    plots: list[NamedPlot]
    withheld_terms: list[str]


@captured_warnings()  # They would repeat those of the fit.
def gather(
    analysis: Analysis, gate: Gate, title: str | None = None, rehearsal: pd.DataFrame | None = None
) -> Contents:
    masking, named, study = Masking(gate), study_codes(analysis), analysis.study
    charts = [*analysis.model.charts(study), *analysis.design.charts(study)]
    flow, events = FlowCounts(analysis, masking), EventCounts(analysis.support, masking)
    characteristics = Characteristics(analysis, masking)
    fits = EstimateCounts(analysis, named, masking)
    bars = [BarCounts(c, analysis.support, masking) for c in charts if isinstance(c, Bars)]
    masking.decide()

    estimates, groups = fits.estimates(), fits.subgroups()
    checked, advice = checks.checks_table(analysis, masking)
    near = near_misses_table(named, analysis, masking)
    tables = {
        **flow.tables(),
        "characteristics": characteristics.table(),
        "events": events.table(),
        "estimates": published(estimates),
        **({} if groups is None else {"subgroups": published(groups)}),
        **({"compared": published(fits.compared())} if analysis.compared else {}),
        "diagnostics": checked,
        **({} if rehearsal is None else {"rehearsal": checks.rehearsal_table(rehearsal)}),
        "warnings": checks.warnings_table(analysis, gate),
        "codes": codes_table(named, analysis, masking),
        **({"near_misses": near} if len(near) else {}),
        "run": run_record(analysis, gate),
    }
    plots = [each for each in charts if isinstance(each, NamedPlot)]
    if gate.is_on:
        has_enough = analysis.support.n_cases >= gate.min_count
        plots = [p for p in plots if has_enough and not (p.of_design_matrix or p.shows_counts)]
    return Contents(
        title=wording.default_title(analysis, named) if title is None else title,
        result=wording.result_sentence(analysis, named, estimates, groups),
        remarks=[
            *_adjustment(analysis),
            checks.checks_sentence(checked),
            *checks.rehearsal_remarks(rehearsal),
        ],
        cautions=[
            *_search_caution(analysis),
            *checks.cautions(checked, tables["warnings"], advice),
        ],
        methods=wording.methods_text(analysis, named, gate),
        measure=analysis.model.measure,
        limits=_limits(gate),
        tables=tables,
        is_scan=analysis.scan is not None,
        diagram=analysis.design.diagram,
        forest=_forest_rows(analysis, estimates, groups),
        histograms=[each.histogram() for each in bars],
        plots=plots,
        withheld_terms=list(_withheld_terms(analysis, gate)),
    )


def _adjustment(analysis: Analysis) -> Iterator[str]:
    if names := analysis.main.adjusted_for:
        others = [f"{len(names) - _MOST_COVARIATES:,} others"] * (len(names) > _MOST_COVARIATES)
        yield f"The model adjusted for {in_words([*names[:_MOST_COVARIATES], *others])}."


def _search_caution(analysis: Analysis) -> Iterator[str]:
    if analysis.search is not None:
        names = in_words([key.rpartition("__")[2] for key in analysis.search.best_params_])
        allows = "does not allow" if analysis.scan is None else "allows"
        yield (
            f"A search on these same data chose the {names}, so the estimate is likely to be too "
            f"far from 1. Its interval {allows} for the search. "
            "Confirm the finding in other data."
        )


def _withheld_terms(analysis: Analysis, gate: Gate) -> Iterator[str]:
    """Every level of a category is measured against one, which has no term."""
    main, fitted = analysis.main, set(analysis.estimator.term_names_)
    yield from main.summary.index[gate.is_few(main.persons)]
    for n_cases in analysis.support.of_levels() if gate.is_on else ():
        few = {level for level, n in n_cases.items() if gate.is_few(n)}
        yield from n_cases if few - fitted else few


def _forest_rows(
    analysis: Analysis, estimates: pd.DataFrame, groups: pd.DataFrame | None
) -> pd.DataFrame:
    """Return every term of the main analysis, and the results of the others."""
    if not (analysis.model.is_effect or analysis.variants):
        return estimates.iloc[:0]
    is_main = estimates["analysis"] == analysis.main_label
    rows = estimates[is_main | estimates["is_result"]]
    if groups is None:
        return rows
    results = groups[groups["is_result"]]
    return pd.concat([rows, results.assign(analysis=results["subgroup"])], ignore_index=True)


def _limits(gate: Gate) -> str:
    no_person = "The report names no person, and gives no person's date."
    if not gate.is_on:
        return f"{no_person} Small counts are not masked."
    counts = (
        "The other counts are exact. Larger ones are masked if they would give a small one back by "
        "a subtraction that the report knows of, but a reader may know others: subtypes that add "
        "up to a disease, or a number of controls for each case. Only round_to protects against "
        "those."
    )
    if gate.rounds:
        counts = (
            f"The other counts are rounded to the nearest {gate.round_to}. Percentages, "
            "exclusions, attributable cases, rates and charts are worked out from the rounded "
            "counts, so parts may not add up to their total. Person-years are rounded to about "
            f"the time of {gate.round_to} persons."
        )
    return (
        f"{no_person} A count from 1 to {gate.min_count - 1}, or one of fewer than "
        f"{gate.min_count} persons, is masked, and so is a mean, a check or an estimate that rests "
        f"on it. {counts} Estimates come from the exact data, and with their intervals they may "
        "hint at the counts behind them. Zeros are shown, as are the names of codes and terms. "
        "Repaired records are counted without their persons. Another report on the same data may "
        "differ from this one by a few persons. Check the output by your data owner's rules "
        "before it leaves."
    )
