"""The starters' covariates: who they are on day 0, and the codes on their record before it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skpharmaco.arguments import is_listlike
from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.code_list import TABLE_MARKS
from skpharmaco.codes.marked_codes import CodeTerm
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.new_user.starters import NEVER, Starts
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import CONFOUNDER
from skpharmaco.matrix.exposure_model import predictor_column
from skpharmaco.tables.durations import DAYS_A_YEAR, whole_days


def person_covariate(cohort: CohortArrays, starts: Starts, key: str) -> Any:
    """Return a person column; or, unless one has that name, the age or the year on day 0."""
    if key == "age" and key not in cohort.frame.columns:
        birth = cohort.days("birth_date", "covariates='age'", starts.person)
        return (starts.day - birth[starts.person]) / DAYS_A_YEAR
    if key == "year" and key not in cohort.frame.columns:
        if not cohort.are_dates:
            return (starts.day // DAYS_A_YEAR).astype(np.int64)
        return starts.day.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970
    return predictor_column(cohort, key, starts.person).array.take(starts.person)


@dataclass(frozen=True)
class LookBack:
    """The days `first` to `last` from day 0, on which a record makes a covariate."""

    first: int
    last: int

    @classmethod
    def read(cls, window: Any, first_at_risk: int) -> "LookBack":
        name, days = "confounder_window", list(window) if is_listlike(window) else []
        if len(days) != 2:
            raise DesignError(f"{name} must be a pair of days, such as (-365, -1); got {window!r}.")
        first = -NEVER if days[0] is None else whole_days(days[0], name)
        last, latest = whole_days(days[1], name), min(first_at_risk - 1, 0)
        if not first <= last <= latest:
            raise DesignError(
                f"{name} must be (first, last) with first <= last <= {latest}; got {window!r}. A "
                "later record may be a result of the drug, or the event itself."
            )
        return cls(first, last)

    def within(self, starts: Starts, records: Records) -> Records:
        since = starts.days_since(records)
        return records.where((self.first <= since) & (since <= self.last))

    def flags(self, cohort: CohortArrays, starts: Starts, term: CodeTerm) -> Ints:
        found = np.zeros(len(cohort), dtype=np.int8)
        for codes in (codes for codes in (term.drugs, term.events) if codes.patterns):
            found[self.within(starts, cohort.records_of(codes)).person] = 1
        return found[starts.person]


@dataclass(frozen=True, repr=False)
class AllCodes:
    """``confounders="all"``: by table, the codes that were common enough in `fit`."""

    look_back: LookBack
    excluded: Sequence[CodeSet]
    codes: dict[str, list[str]]

    @classmethod
    def learn(
        cls,
        cohort: CohortArrays,
        starts: Starts,
        look_back: LookBack,
        excluded: Sequence[CodeSet],
        min_prevalence: float,
    ) -> "AllCodes":
        codes = {}
        for name, known, table in cls(look_back, excluded, {})._tables(cohort, starts):
            n_persons = np.diff(table.indptr)[:-1]
            is_common = n_persons >= max(min_prevalence * len(starts.person) - 1e-9, 1)
            codes[name] = sorted(known[is_common])
        return cls(look_back, excluded, codes)

    def columns(self, cohort: CohortArrays, starts: Starts) -> pd.DataFrame:
        """A code that is both a drug and an event gets the prefix "drug:" or "event:"."""
        blocks, marks = [], {table: mark for mark, table in TABLE_MARKS.items()}
        for name, known, table in self._tables(cohort, starts):
            blocks.append(table[:, known.get_indexer(self.codes[name])])
        uses = Counter(code for own in self.codes.values() for code in own)
        names = [
            CONFOUNDER + marks[name] * (uses[code] > 1) + code
            for name, own in self.codes.items()
            for code in own
        ]
        matrix = sparse.hstack(blocks, format="csc").astype(np.int8)
        return pd.DataFrame.sparse.from_spmatrix(matrix, columns=names)

    def records(self, cohort: CohortArrays, starts: Starts) -> Iterator[Records]:
        for records in (cohort.prescriptions, cohort.events):
            found = self.look_back.within(starts, records)
            if excluded := [s for s in self.excluded if s.table == records.name and s.patterns]:
                kept: Mask = np.ones(len(records), dtype=bool)
                kept[found.matching(*excluded).rows] = False
                found = found.where(kept[found.rows])
            yield found

    def _tables(
        self, cohort: CohortArrays, starts: Starts
    ) -> Iterator[tuple[str, pd.Index, sparse.csc_matrix]]:
        """Yield each table's codes, and who has which. A last, empty column is for absent codes."""
        row = np.cumsum(cohort.has_any(starts.person)) - 1
        for found in self.records(cohort, starts):
            known = pd.Index(list(map(str, found.codes)), dtype=object)
            entries = (np.ones(len(found), dtype=bool), (row[found.person], found.code))
            shape = (len(starts.person), len(known) + 1)
            yield found.name, known, sparse.csc_matrix(entries, shape=shape)
