"""Chart each person's case and control periods, and what was present in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.crossover.periods import Periods
from skpharmaco.matrix.columns import ADJUST
from skpharmaco.selection.rules import StudyDrug, study_terms
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts
from skpharmaco.timeline.steps import tabulate
from skpharmaco.timeline.windows import indicator


@dataclass(frozen=True)
class Confounder:
    """A term that is 1 in a period with one of these drugs, or with one of these events."""

    drugs: CodeSet
    events: CodeSet

    @property
    def column(self) -> str:
        return ADJUST + self.drugs.name

    def present(
        self, periods: Periods, prescriptions: Records, events: Records, index_day: Ints
    ) -> Intervals:
        used = periods.exposed(prescriptions.matching(self.drugs), index_day)
        seen = periods.with_record(events.matching(self.events), index_day)
        person, first = np.r_[used.person, seen.person], np.r_[used.first, seen.first]
        return Intervals(person, first, np.r_[used.last, seen.last]).merged()


def find_confounders(
    cohort: CohortArrays, spec: Codes, drugs: Sequence[StudyDrug], event: CodeSet | None
) -> list[Confounder]:
    """Resolve the argument `confounders`. None of them may be a study drug, or the outcome."""
    terms = study_terms(cohort, spec, "confounders", drugs, event)
    return [Confounder(term.drugs, term.events) for term in terms]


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
