"""The flow of persons and events from the extract to the analysis, and the repairs on the way."""

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.plotting.flow import is_repair, plain_step
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.tables.disclosure import masked
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.ledger import SAMPLED


class FlowCounts:
    """The attrition, registered. Who is in a step is known only for those who were analysed."""

    def __init__(self, analysis: Analysis, masking: Masking) -> None:
        table = _with_later_steps(analysis, analysis.study.transformer.attrition(analysis.cohort))
        table = _with_those_compared(analysis, table)
        self._table, self._masking = table, masking
        analysed = analysis.person_of_row[analysis.analysed_rows]
        is_matched = analysis.cohort.has("case")
        # The rows of a sample repeat persons, and so do events.
        is_sample = (table["step"] == SAMPLED).cummax() | (SAMPLED not in set(table["step"]))
        at_least = len(np.unique(analysed)) * (is_sample & is_matched)
        self._persons = [
            masking.count(n, analysed if n == len(analysed) else None, least)
            for n, least in zip(table["persons"], at_least, strict=True)
        ]
        n_cases = analysis.support.n_cases
        self._events = [
            None if pd.isna(n) else masking.count(n, at_least=n_cases) for n in table["events"]
        ]
        pairs = zip(self._persons, self._events, strict=True)
        rows = [[each for each in pair if each is not None] for pair in pairs]
        for row in rows if is_matched else ():  # The events are the cases; the rest are controls.
            masking.add_sum(row[0], row[1:])
        masking.offer(rows[-1], Priority.ANALYSED)
        masking.offer([each for row in rows for each in row], Priority.FLOW)
        records = table["set_aside"].mask(table["set_aside"] == self._fall(table["persons"]), 0)
        self._set_aside = [masking.count_apart(n) for n in records]
        masking.offer(self._set_aside, Priority.SET_ASIDE)

    def tables(self) -> dict[str, pd.DataFrame]:
        table, masking = self._table, self._masking
        years = table["days"].astype(float) / DAYS_A_YEAR
        shown_years = masking.gate.time(years, [each.persons for each in self._persons]).round(1)
        shown_years[np.isnan(masking.shown(self._persons))] = np.nan
        # Any number of days may be one person's, and then it dates a birth or a death.
        are_days = table["step"].str.contains("days (?:before birth|after death)")
        set_aside = np.where(are_days & masking.gate.is_on, np.nan, masking.shown(self._set_aside))
        records = pd.Series([each.value for each in self._set_aside])
        flow = pd.DataFrame(
            {
                "step": table["step"],
                "persons": masking.column(self._persons),
                "events": masking.column(self._events),
                "person_years": masked(shown_years, years),
                "excluded": self._excluded("persons", self._persons),
                "events_excluded": self._excluded("events", self._events),
                "set_aside": masked(set_aside * (records > 0), records),
            }
        )
        repairs = flow[(records > 0) & table["step"].map(is_repair)].reset_index(drop=True)
        repairs = {"records": repairs["step"].map(plain_step), "number": repairs["set_aside"]}
        return {"flow": flow, "repairs": pd.DataFrame(repairs)}

    def _fall(self, counts: pd.Series) -> pd.Series:
        """A sample's rows are no persons, as a control can serve in several sets."""
        return (-counts.astype(float).diff()).clip(lower=0).where(self._table["step"] != SAMPLED, 0)

    def _excluded(self, column: str, cells: list[Cell] | list[Cell | None]) -> pd.Series:
        """Subtract the counts as they are shown, so that the chart adds up."""
        gate, exact = self._masking.gate, self._fall(self._table[column]).fillna(0).astype(int)
        shown: Floats = self._fall(pd.Series(self._masking.shown(cells))).to_numpy()
        is_hidden = gate.is_few(exact) | gate.is_few(shown)
        return masked(np.where(exact == 0, 0, np.where(is_hidden, np.nan, shown)), exact)


def _with_later_steps(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """A user's step between the transformer and the estimator may drop persons."""
    study = analysis.study
    if not study.edits or "person_id" not in study.design.columns:
        return table
    before = study.transformer.transform(study.cohort)
    if before["person_id"].nunique() == study.design["person_id"].nunique():
        return table
    n_left = len(analysis.analysed_rows)
    row = {"step": "after the pipeline's later steps", "persons": n_left, "set_aside": 0}
    return _with_row(table, row)


def _with_those_compared(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """An estimator that matches or trims leaves some of its rows out."""
    support = analysis.support
    n_left, days = len(support.person), support.breakdown.days
    if not analysis.weights or n_left == len(analysis.analysed_rows):
        return table
    row = {"step": "matched, or not trimmed", "persons": n_left, "set_aside": 0}
    events = support.events and support.events.value
    return _with_row(table, row | {"events": events, "days": None if days is None else days.sum()})


def _with_row(table: pd.DataFrame, row: dict[str, object]) -> pd.DataFrame:
    return pd.concat([table, pd.DataFrame([row])], ignore_index=True).astype(
        {"events": "Int64", "days": "Int64"}
    )
