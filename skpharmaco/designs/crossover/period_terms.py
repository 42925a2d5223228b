"""Classify exposure and confounders in each person's case and control periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.codes.marked_codes import CodeTerm
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.crossover.periods import Periods
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import ADJUST
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import StudyDrug
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import expand_ranges, run_starts
from skpharmaco.timeline.steps import tabulate
from skpharmaco.timeline.windows import indicator


@dataclass(frozen=True, repr=False)
class Histories:
    """`runs` of period numbers, and each term's value in them. Period 0 is a run of its own."""

    runs: Intervals
    terms: dict[str, Ints]

    @classmethod
    def of(cls, observed: Intervals, present: dict[str, Intervals]) -> "Histories":
        steps = {key: indicator(each) for key, each in present.items()}
        case_periods = indicator(observed.clipped(0, 0))
        runs, terms = tabulate(observed, {"outcome": case_periods, **steps})
        return cls(runs, {key: terms[key] for key in present})

    def permutation_weights(self, population: "Histories") -> Floats:
        """Return each run's weight, for one period, in the likelihood of Vines and Farrington.

        Count the persons of `population` whose periods are this person's in some order, and
        whose case period is like this run. The person's periods that are alike share the count.
        """
        if len(population.runs) == 0:
            return np.zeros(len(self.runs))
        counts = pd.Series(population.fingerprints()[population.runs.first == 0]).value_counts()
        own = self.fingerprints()
        alike = pd.Series(self.runs.days).groupby([self.runs.person, own]).transform("sum")
        return counts.reindex(own, fill_value=0).to_numpy() / alike.to_numpy()

    def fingerprints(self) -> Ints:
        """Hash each run's terms together with its person's periods, regardless of their order."""
        state = pd.util.hash_pandas_object(pd.DataFrame(self.terms), index=False).to_numpy()
        state = pd.util.hash_array(state)  # Mixed again, as the sum below must not cancel.
        opens = run_starts(self.runs.person)
        whole = np.add.reduceat(state * self.runs.days.astype(np.uint64), np.flatnonzero(opens))
        return pd.util.hash_array(whole)[np.cumsum(opens) - 1] + state


@dataclass(frozen=True)
class PeriodRules:
    """The periods and terms of a case-crossover or case-time-control study."""

    periods: Periods
    drugs: list[StudyDrug]
    confounders: list[CodeTerm]
    excludes_dual_users: bool

    def dual_users(
        self, cohort: CohortArrays, observed: Intervals, present: dict[str, Intervals]
    ) -> Mask:
        """Mark those exposed to both a drug and the comparator in the periods analysed.

        Use at other times must not count: a switch after the event would select on the outcome.
        """
        *drugs, comparator = (
            cohort.has_any(observed.overlap(present[drug.column]).person) for drug in self.drugs
        )
        return np.logical_or.reduce(drugs) & comparator

    def apply(
        self, cohort: CohortArrays, chosen: Mask, is_case: Mask, day: Ints, attrition: Attrition
    ) -> Histories:
        """Apply the rules to the `chosen` rows, and return the periods of those that are left."""

        def keep(rule: str, passes: Mask) -> None:
            kept[~passes] = False
            attrition.keep_persons(rule, kept, int(np.count_nonzero(kept & is_case)))

        kept = chosen.copy()
        observation = cohort.periods.where(kept[cohort.periods.person])
        on_index_day = observation.clipped(day[observation.person], day[observation.person])
        keep("observed on the index day", cohort.has_any(on_index_day.person))
        observed = self.periods.observed(observation, day)
        keep("case period wholly observed", cohort.has_any(observed.person[observed.first == 0]))
        keep("a control period wholly observed", cohort.has_any(observed.person[observed.last > 0]))
        present = self.present(cohort, kept, day)
        if self.excludes_dual_users:
            dual = self.dual_users(cohort, observed, present)
            keep("did not use both the drug and the comparator", ~dual)
        observed = observed.where(kept[observed.person])
        n_rows = int(observed.days.sum())
        check_size("rows", n_rows, f"n_control_windows={len(self.periods.back) - 1:,}")
        n_wanted = int(np.count_nonzero(kept)) * len(self.periods.back)
        attrition.note("control periods not wholly observed", n_wanted - n_rows)
        return Histories.of(observed, present)

    def present(self, cohort: CohortArrays, rows: Mask, day: Ints) -> dict[str, Intervals]:
        """Return, by column, the periods in which each term is 1."""
        prescriptions = cohort.prescriptions.where(rows[cohort.prescriptions.person])
        present = {}
        for drug in self.drugs:
            is_drug = drug.codes.table == "prescriptions"
            own = prescriptions.matching(drug.codes) if is_drug else cohort.records_of(drug.codes)
            present[drug.column] = self.periods.exposed(own.where(rows[own.person]), day)
        for term in self.confounders:  # It is 1 in a period with one of its drugs or events.
            events = cohort.events.where(rows[cohort.events.person])
            used = self.periods.exposed(prescriptions.matching(term.drugs), day)
            seen = self.periods.with_record(events.matching(term.events), day)
            person, first = np.r_[used.person, seen.person], np.r_[used.first, seen.first]
            either = Intervals(person, first, np.r_[used.last, seen.last])
            present[ADJUST + term.name] = either.merged()
        return present

    def matrix(
        self, cohort: CohortArrays, histories: Histories, day: Ints, by_run: dict[str, Any]
    ) -> pd.DataFrame:
        runs = histories.runs
        run, period = expand_ranges(runs.first, runs.days)
        person = runs.person[run]
        last_day = (day[person] - self.periods.back[period]).astype(np.int32)
        columns = {
            "person_id": cohort.person_ids(person),
            "stratum": person,
            "outcome": (period == 0).view(np.int8),
            "period": period.astype(np.int32),
            "first_day": last_day - np.int32(self.periods.window - 1),
            "last_day": last_day,
            **{key: values.take(run) for key, values in by_run.items()},
            **{key: values[run] for key, values in histories.terms.items()},
        }
        return pd.DataFrame(columns, copy=False)
