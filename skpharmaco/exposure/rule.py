"""`Exposure`: the one value that says what is exposed, and when."""

from dataclasses import dataclass

from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts


@dataclass(frozen=True)
class Exposure:
    """The records with these `codes`, or a person's `first_only`, put their `windows` at risk."""

    codes: CodeSet
    windows: RiskWindows
    first_only: bool = False

    def records(self, cohort: CohortArrays) -> Records:
        own = cohort.records_of(self.codes)
        return own.where(run_starts(own.person)) if self.first_only else own

    def days(self, cohort: CohortArrays) -> Intervals:
        """Return the days at risk, observed or not, sorted and disjoint."""
        return self.windows.days(self.records(cohort))
