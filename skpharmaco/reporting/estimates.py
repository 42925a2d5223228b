"""The estimates of a study and its variants, with their events, E-values and attributable cases."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.matrix.columns import effect_columns, interactions, numeric_values, term_label
from skpharmaco.reporting.analysis import Analysis, Variant
from skpharmaco.reporting.codes import NamedCodes
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.tables.disclosure import MASKED, Gate, masked
from skpharmaco.timeline.keys import run_starts

RATIOS = ["estimate", "lower", "upper"]
WITHHELD_NOTE = "withheld: too few persons"

_LABELS = ["analysis", "term", "subgroup", "note"]
_NUMBERS = [*RATIOS, "coef", "se", "p_value"]
FRACTIONS = ["attributable_fraction", "fraction_lower", "fraction_upper"]
CASES = ["attributable_cases", "cases_lower", "cases_upper"]
RATES = ["cases_per_100000", "per_100000_lower", "per_100000_upper"]

_Z = special.ndtri(0.975)


def e_value(ratio: Floats) -> Floats:
    """The least risk ratio that a confounder needs with both drug and event to explain `ratio`.

    VanderWeele and Ding (2017), Annals of Internal Medicine 167, 268.
    """
    with np.errstate(divide="ignore", over="ignore"):
        above_one = np.maximum(ratio, 1 / ratio)
        return above_one + np.sqrt(above_one * (above_one - 1))


def are_results(terms: Sequence[str], side_windows: Sequence[str]) -> list[bool]:
    """Mark the terms that are neither a side window, such as a washout, nor a product."""
    endings = tuple(f" {label}" for label in side_windows)
    mains = {term.partition(" vs ")[0] for term in terms}
    return [
        not term.endswith(endings) and not any(term.startswith(f"{main} x ") for main in mains)
        for term in terms
    ]


class EstimateCounts:
    """The events of every analysis, registered.

    Its tables have numbers throughout, and two columns for the report's own use: ``is_result``,
    and ``is_withheld``. `published` gives them their final form.
    """

    def __init__(self, analysis: Analysis, named: list[NamedCodes], masking: Masking) -> None:
        self._analysis, self._named, self._masking = analysis, named, masking
        self._exposed: list[Cell | None] = []
        self._events: list[Cell | None] = []
        self._all = [*analysis.candidates.items(), *analysis.variants.items()]
        for _, variant in self._all:
            self._exposed += variant.exposed
            self._events += [variant.events] * len(variant.exposed)
            cells = [masking.add(each) for each in (*variant.exposed, variant.events) if each]
            if variant.events and cells[:-1] and variant is not analysis.main:
                masking.add_sum(cells[-1], cells[:-1])
            masking.offer(cells, Priority.OTHER_ANALYSES)

    def estimates(self) -> pd.DataFrame:
        analysis, masking = self._analysis, self._masking
        parts = [self._rows(name, own) for name, own in self._all]
        table = pd.concat(parts, ignore_index=True)
        if any(self._events):
            table["exposed_events"] = masking.column(self._exposed)
            table["events"] = masking.column(self._events)
        if analysis.model.is_attributable:
            rows = table["is_result"] & (table["analysis"] == analysis.main_label)
            for row in table.index[rows & table["estimate"].notna()]:
                if (cell := self._exposed[row]) is not None:
                    found = attribution(table["term"][row], cell, analysis, self._named, masking)
                    for key, value in found.items():
                        table[key] = table[key].astype(object) if value == MASKED else table[key]
                        table.loc[row, key] = value
        return table

    def subgroups(self) -> pd.DataFrame | None:
        if (summary := self._analysis.subgroups) is None:
            return None
        main = self._analysis.main
        persons = [self._analysis.support.of_subgroup(*key) for key in summary.index]
        return self._with_measures(_gated(summary, persons, self._masking.gate), main)

    def compared(self) -> pd.DataFrame:
        """Return the effects that an `ActiveComparator` compares. Their counts are in "events"."""
        summary = pd.concat([fit.summary() for fit in self._analysis.compared])
        persons = self._analysis.support.of_summary(summary)
        return _gated(summary[[*_NUMBERS, "note"]], persons, self._masking.gate)

    def _rows(self, name: str, variant: Variant) -> pd.DataFrame:
        gate = self._masking.gate
        rows = self._with_measures(_gated(variant.summary, variant.persons, gate), variant)
        rows.insert(0, "analysis", name)
        if self._analysis.model.is_attributable:
            rows[[*CASES, *RATES]] = np.nan
        return rows.assign(adjusted_for=", ".join(variant.adjusted_for))

    def _with_measures(self, table: pd.DataFrame, variant: Variant) -> pd.DataFrame:
        model = self._analysis.model
        table["is_result"] = are_results(table["term"].tolist(), variant.side_windows)
        ratios = table[RATIOS].where(table["is_result"], axis=0).to_numpy(dtype=float)
        estimate, lower, upper = ratios.T
        if model.is_effect:
            nearest = np.minimum(np.maximum(lower, 1), upper)
            table = table.assign(e_value=e_value(estimate), e_value_limit=e_value(nearest))
        if model.is_attributable:
            with np.errstate(divide="ignore"):
                table[FRACTIONS] = 1 - 1 / ratios
        return table


def _gated(summary: pd.DataFrame, persons: Sequence[float], gate: Gate) -> pd.DataFrame:
    """Under `min_count`, drop a summary's other columns: their numbers of persons are unknown."""
    table = summary.reset_index()
    is_withheld = gate.is_few(persons) & table["estimate"].notna()
    if gate.is_on:
        table = table[[key for key in table.columns if key in _LABELS + _NUMBERS]].copy()
        table.loc[is_withheld, table.columns.intersection(_NUMBERS)] = np.nan
    notes = [gate.text(note, n) for note, n in zip(table["note"], persons, strict=True)]
    return table.assign(note=np.where(is_withheld, WITHHELD_NOTE, notes), is_withheld=is_withheld)


def published(table: pd.DataFrame) -> pd.DataFrame:
    """Write "masked" for the withheld estimates, and put the note last."""
    shown = table.drop(columns=["is_result", "is_withheld", "note"], errors="ignore")
    for key in shown.columns.intersection(_NUMBERS):
        shown[key] = masked(shown[key], shown[key].mask(table["is_withheld"], 1.0))
    for key in shown.columns.intersection([FRACTIONS[0], CASES[0]]):
        if (is_masked := table["is_withheld"] & table["is_result"]).any():
            shown[key] = shown[key].astype(object).mask(is_masked, MASKED)
    return shown.assign(note=table["note"])


def excess_cases(observed: float, expected: float, log_variance: float) -> Floats:
    """Return `observed` less `expected` events, with 95% limits.

    The limits join the score limits of a Poisson count with those of the expected number, whose
    log has this variance. The ratio's limits alone would leave out the chance in the count.
    """
    centre, reach = observed + _Z**2 / 2, _Z * np.sqrt(observed + _Z**2 / 4)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(_Z * np.sqrt(np.maximum(log_variance, 0)))
        below = np.hypot(observed - (centre - reach), expected * (factor - 1))
        above = np.hypot(centre + reach - observed, expected * (1 - 1 / factor))
    return np.asarray(observed - expected + np.array([0, -below, above]))


def attribution(
    term: str, events: Cell, analysis: Analysis, named: list[NamedCodes], masking: Masking
) -> dict[str, float | str]:
    """Return one window's columns. With modifiers they are those of all subgroups together."""
    design, fit = analysis.study.design, analysis.estimator
    columns = effect_columns(design)
    main = list(map(term_label, columns)).index(term)
    keys = [columns[k] for k in (main, *interactions(columns).get(main, ()))]
    outcome = numeric_values(design["outcome"])
    rows = (outcome > 0) & (numeric_values(design[keys[0]]) != 0)
    if not rows.any():
        return {}
    values, outcome = design.loc[rows, keys].to_numpy(dtype=float), outcome[rows]
    own = [fit.term_names_.index(term_label(key)) for key in keys]
    (observed,) = masking.shown([events])
    with np.errstate(invalid="ignore", divide="ignore"):
        # The chance that each event would have happened without the drug.
        anyway = np.exp(-np.where(values != 0, values * fit.coef_[own], 0).sum(axis=1))
        expected = outcome @ anyway
        slope = (outcome * anyway) @ values
        # The estimate's variance holds that of the observed events, which is taken out. It is that
        # of the rounded count, or the limits and the standard error would give the exact one.
        of_events = outcome @ anyway**2 * events.value / observed
        log_variance = (slope @ fit.covariance_[np.ix_(own, own)] @ slope - of_events) / expected**2
    share = expected / events.value
    found: dict[str, float | str] = {}
    if len(keys) > 1:
        found = dict(zip(FRACTIONS, (1 - share, np.nan, np.nan), strict=True))
        # With the subgroups' fractions, that of all gives their events back.
        if masking.gate.is_few([analysis.support.of_term(term_label(k)) for k in keys]).any():
            return found | {FRACTIONS[0]: MASKED, CASES[0]: MASKED}
        found[FRACTIONS[0]] = float(masking.gate.figures(1 - share, events.persons))
        share = 1 - float(found[FRACTIONS[0]])
    if np.isnan(observed):
        return found | {CASES[0]: MASKED}
    cases = excess_cases(observed, observed * share, log_variance)
    rates = 100_000 * cases / _n_prescriptions(term, analysis, named, masking)
    return found | dict(zip([*CASES, *RATES], [*cases, *rates], strict=True))


def _n_prescriptions(
    term: str, analysis: Analysis, named: list[NamedCodes], masking: Masking
) -> float:
    """Count the days with a prescription of the term; NaN unless non-cases are there."""
    cohort = analysis.cohort
    events = [codes for role, codes in named if role == "event"]
    if not events or cohort.has("case"):
        return np.nan
    if cohort.has_any(cohort.records_of(events[0]).person).all():
        return np.nan
    if (own := analysis.design.prescriptions(analysis.study, term)) is None:
        return np.nan
    own = own.where(run_starts(own.keys) & (cohort.periods.locate(own.person, own.day) >= 0))
    cell = Cell.of(len(own), analysis.person_of_row[own.person])
    return float(masking.shown_in_long_list([cell], adds_up=False)[0]) or np.nan
