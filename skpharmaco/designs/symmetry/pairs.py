"""Who has both a first use and a first event, close enough together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skpharmaco.arguments import flag, one_of
from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.sets import CodeSet, by_table, chosen_codes, pooled_set, refuse_overlap
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import (
    StudyDrug,
    dual_users,
    study_drugs,
    study_event,
    warn_of_unmet_conditions,
)
from skpharmaco.tables.durations import whole_days
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

SAME_DAY = ("exclude", "drug_first", "event_first")
_NEVER = MAX_DAY + 1


@dataclass(frozen=True)
class Lags:
    """Which lags, in days from the first use to the event, count for each order."""

    window: int
    blackout: int
    same_day: str

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> "Lags":
        window = whole_days(arguments["window"], "window", minimum=1)
        blackout = whole_days(arguments["blackout"] or 0, "blackout", minimum=0)
        if blackout >= window:
            raise DesignError(
                f"blackout ({blackout} days) covers the whole window ({window} days). Make "
                "blackout shorter than window."
            )
        same_day = one_of(arguments["same_day"], "same_day", SAME_DAY)
        if same_day != "exclude" and blackout:
            raise DesignError(
                f"same_day={same_day!r} keeps pairs that a blackout leaves out. Use only one."
            )
        return cls(window, blackout, same_day)

    @property
    def drug_first(self) -> tuple[int, int]:
        return (0 if self.same_day == "drug_first" else self.blackout + 1), self.window

    @property
    def event_first(self) -> tuple[int, int]:
        return -self.window, (0 if self.same_day == "event_first" else -self.blackout - 1)


@dataclass(frozen=True, repr=False)
class Onsets:
    """Each person's first `day` on record, and the observation `period` in which it counts.

    That is -1 for a day outside observation or in a run-in, and for persons who are left out.
    """

    day: Ints
    period: Ints

    @property
    def counts(self) -> Mask:
        return self.period >= 0


@dataclass(frozen=True, repr=False)
class Sequences:
    """The `events` (n_persons,), the `starts` (n_persons, n_drugs), and which are `paired`.

    The `eligible` persons are all but the dual users, if those are left out.
    """

    events: Onsets
    starts: Onsets
    paired: Mask
    eligible: Mask

    @property
    def first_drug(self) -> Mask:
        """Mark the starts that come before those of all the other drugs."""
        earliest = self.starts.day == self.starts.day.min(axis=1, keepdims=True)
        return earliest & (earliest.sum(axis=1, keepdims=True) == 1)


@dataclass(frozen=True)
class PairRules:
    """`event` holds the codes of a drug if that is a marker."""

    drugs: list[StudyDrug]
    event: CodeSet
    run_in: int
    lags: Lags
    exclude_dual_users: bool

    @classmethod
    def read(cls, arguments: Mapping[str, Any], cohort: CohortArrays) -> "PairRules":
        """`arguments` are the transformer's."""
        drug, comparator = arguments["drug"], arguments["comparator"]
        if arguments["marker"] is None:
            event = study_event(cohort, arguments["event"])
            drugs = study_drugs(cohort, drug, comparator, event=arguments["event"])
        elif arguments["event"] is not None:
            raise DesignError("marker stands in for the event, so pass marker or event, not both.")
        else:
            known = cohort.known_codes("prescriptions")
            event = replace(pooled_set(arguments["marker"], "marker", known), table="prescriptions")
            warn_of_unmet_conditions(cohort, event)
            others = chosen_codes(known, ~event.matches(known))
            drug = others[0] if drug is None and len(others) == 1 else drug
            drugs = study_drugs(cohort, drug, comparator)
            refuse_overlap(by_table([*(x.codes for x in drugs), event])["prescriptions"], known)
        return cls(
            drugs=drugs,
            event=event,
            run_in=whole_days(arguments["run_in"] or 0, "run_in", minimum=0),
            lags=Lags.read(arguments),
            exclude_dual_users=flag(arguments["exclude_dual_users"], "exclude_dual_users"),
        )

    def sequences(self, cohort: CohortArrays, attrition: Attrition) -> Sequences:
        records = cohort.records_of(self.event)
        what = "use of the marker" if self.event.table == "prescriptions" else "event"
        where = f"after {self.run_in} days of run-in" if self.run_in else "inside observation"
        attrition.start(len(records))
        events = self._onsets(cohort, records)
        attrition.step(f"first {what} on record", events=int(np.sum(events.day < _NEVER)))
        attrition.keep_persons(f"first {what} {where}", events.counts, int(events.counts.sum()))

        each = [self._onsets(cohort, cohort.records_of(d.codes)) for d in self.drugs]
        starts = Onsets(
            np.column_stack([one.day for one in each]),
            np.column_stack([one.period for one in each]),
        )
        paired = events.counts[:, None] & (starts.day < _NEVER)
        _record(attrition, "used a study drug", paired, paired)
        rules = self._rules(events, starts, where)
        dual = np.zeros(len(cohort), dtype=bool)
        if self.exclude_dual_users:
            dual = dual_users(cohort, self.drugs)
            rules = {"did not use both drug and comparator": ~dual[:, None]} | rules
            events.period[dual] = starts.period[dual] = -1
        for rule, holds in rules.items():
            _record(attrition, rule, paired, paired & holds)
            paired = paired & holds
        return Sequences(events, starts, paired, ~dual)

    def settled_periods(self, cohort: CohortArrays) -> Intervals:
        """Return the observation periods without their run-in. `Onsets.period` points here."""
        return cohort.periods.clipped(cohort.periods.first + self.run_in, MAX_DAY)

    def _onsets(self, cohort: CohortArrays, records: Records) -> Onsets:
        first = records.where(run_starts(records.person))
        day, period = np.full(len(cohort), _NEVER), np.full(len(cohort), -1)
        settled = self.settled_periods(cohort)
        day[first.person], period[first.person] = first.day, settled.locate(first.person, first.day)
        return Onsets(day, period)

    def _rules(self, events: Onsets, starts: Onsets, where: str) -> dict[str, Mask]:
        lags, apart = self.lags, np.abs(events.day[:, None] - starts.day)
        rules = {
            f"first use {where} (not a prevalent user)": starts.counts,
            "both in one observation period": starts.period == events.period[:, None],
        }
        if lags.same_day == "exclude":
            rules["not on the same day"] = apart > 0
        if lags.blackout:
            rules[f"more than {lags.blackout} days apart (blackout)"] = apart > lags.blackout
        return rules | {f"at most {lags.window} days apart": apart <= lags.window}


def _record(attrition: Attrition, rule: str, before: Mask, after: Mask) -> None:
    stays = after.sum(axis=1) > 0
    attrition.keep_persons(rule, stays, int(stays.sum()))
    n_hidden = int(np.sum((before & ~after)[stays]))
    attrition.note("pairs lost to that rule by persons who stay for another drug", n_hidden)
