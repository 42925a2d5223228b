"""The estimates of a study and its variants, with their events, E-values and attributable cases."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.reporting.analysis import Analysis, Variant
from skpharmaco.reporting.attribution import CASES, FRACTIONS, RATES, attribution
from skpharmaco.reporting.codes import NamedCodes
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.tables.disclosure import MASKED, Gate, masked

RATIOS = ["estimate", "lower", "upper"]
WITHHELD_NOTE = "withheld: too few persons"

_LABELS = ["analysis", "term", "subgroup", "note"]
_NUMBERS = [*RATIOS, "coef", "se", "p_value"]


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
