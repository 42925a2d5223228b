"""Count incident records and prevalent persons, one partition at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.codes.conditions import WhereCounts
from skpharmaco.codes.marked_codes import exposure_set, names_a_drug, outcome_set
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.supply import Supply, has_supply, is_supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.rates.entry import counts_at_entry
from skpharmaco.rates.strata import Cells, Strata
from skpharmaco.selection.rules import warn_if_sampled
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts


@dataclass(frozen=True)
class Subject:
    """What is counted, and how long each record lasts. Without `windows`, it never ends."""

    drug: Codes
    event: Codes
    windows: RiskWindows | None

    @classmethod
    def read(
        cls, drug: Codes, event: Codes, window: Any, supply: Supply, event_window: int | None
    ) -> Subject:
        """Unless `window` says otherwise, a drug lasts its supply, and an event `event_window`."""
        if drug is not None and event is not None:
            raise DesignError(
                "Count either a drug or an event. For the events during treatment, first keep "
                "those days, with cohort.pharmaco.restrict(during=...)."
            )
        is_drug = names_a_drug(drug, event)
        if isinstance(window, str) and window == "auto":
            window = "supply" if is_drug else event_window
        if is_supply(window) and not is_drug:
            raise DesignError("An event has no supply. Give window in days, or leave it out.")
        return cls(drug, event, None if window is None else RiskWindows.read_length(window, supply))

    @property
    def on_supply(self) -> bool:
        return self.windows is not None and self.windows.on_supply

    def codes(self, cohort: CohortArrays) -> CodeSet:
        if self.drug is None:
            return outcome_set(self.event, cohort.known_codes)
        return exposure_set(self.drug, "drug", cohort.known_codes)

    def lasting(self, records: Records) -> tuple[Intervals, int]:
        """Return each record's days, and how many of the records lack the supply that they need."""
        if self.windows is None:
            return Intervals(records.person, records.day, np.full(len(records), MAX_DAY)), 0
        return self.windows.lasting(records)


class Counted(NamedTuple):
    """A partition's `table`, and what the warnings about the whole cohort are made from."""

    table: pd.DataFrame
    conditions: list[WhereCounts]
    n_without_supply: int
    at_entry: Floats | None = None
    n_persons: int = 0


def count_incident(
    cohort: CohortArrays, subject: Subject, strata: Strata, washout: int | None
) -> Counted:
    """A `washout` of None never ends."""
    warn_if_sampled(cohort, "A rate")
    codes = subject.codes(cohort)
    records, at_risk, n_without_supply = cohort.records_of(codes), cohort.periods, 0
    is_new: Mask = run_starts(records.person if washout is None else records.keys)
    if washout is None:
        until = np.full(len(cohort), MAX_DAY)
        until[records.person[is_new]] = records.day[is_new]
        at_risk = at_risk.clipped(-MAX_DAY, until[at_risk.person])
    elif washout:
        lasting, n_without_supply = subject.lasting(records)
        at_risk = at_risk.without(
            Intervals(records.person, records.day + 1, lasting.last + washout).merged()
        )
    new = records.where(is_new)
    new = new.where(at_risk.locate(new.person, new.day) >= 0)

    cells = Cells(cohort, strata, age_by_period=False)
    (persons, days), (cases, events) = cells.count(at_risk), cells.count_records(new)
    table = cells.table(persons > 0, events=events, days=days, cases=cases, persons=persons)
    at_entry = None if washout == 0 else counts_at_entry(cohort, records, new, at_risk)
    n_persons = int(run_starts(at_risk.person).sum())
    return Counted(table, cohort.where_counts(codes), n_without_supply, at_entry, n_persons)


def count_prevalent(cohort: CohortArrays, subject: Subject, strata: Strata) -> Counted:
    warn_if_sampled(cohort, "A prevalence")
    codes = subject.codes(cohort)
    records = cohort.records_of(codes)
    if (
        strata.dates is not None
        and subject.on_supply
        and len(records)
        and has_supply(records) is None
    ):
        raise DesignError(
            "Use on a date needs the days of supply, but the prescriptions have neither "
            "days_supply nor end_date. Add one of them, or say how long each lasts with window."
        )
    lasting, n_without_supply = subject.lasting(records)
    cells = Cells(cohort, strata, age_by_period=True)
    population = cells.count(cohort.periods)[0]
    persons = cells.count(cohort.periods.overlap(lasting.merged()))[0]
    table = cells.table(population > 0, persons=persons, population=population)
    return Counted(table, cohort.where_counts(codes), n_without_supply)
