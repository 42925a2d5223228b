"""The windows of hundreds of drugs at once, as sparse columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skpharmaco.array_types import Ints
from skpharmaco.checks.sequelae import follow_the_event
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignWarning
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import CONFOUNDER
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import expand_ranges, run_starts, search_in_order
from skpharmaco.timeline.steps import Steps


@dataclass(frozen=True, repr=False)
class DrugDays:
    """The column ``names[term[i]]`` is 1 from the packed day ``opens[i]`` until ``closes[i]``."""

    names: list[str]
    term: Ints
    opens: Ints
    closes: Ints

    @classmethod
    def of(cls, names: list[str], records: Records, drug: Ints, windows: RiskWindows) -> "DrugDays":
        """`names` has a column for each window of each drug, and `drug` numbers the records'.

        Each pair of a person and a drug is treated as one person, so one call makes all windows.
        """
        pair = records.person.astype(np.int64) * len(names) + drug
        order = np.argsort(pair, kind="stable")
        records, starts = records.where(order), run_starts(pair[order])
        person, drug = records.person[starts], drug[order][starts]
        users = replace(
            records, person=np.cumsum(starts) - 1, person_ids=records.person_ids.take(person)
        )
        steps = windows.steps(users)
        days, window = steps.days(steps.values > 0), steps.values[steps.values > 0] - 1
        own = replace(days, person=person[days.person])
        term = drug[days.person] * len(windows.labels) + window
        return cls(names, term, own.first_keys, own.last_keys + 1)

    @property
    def cuts(self) -> Steps:
        """A step wherever a column changes. Its values only differ from their neighbours'."""
        keys = np.sort(np.concatenate([self.opens, self.closes]))
        keys = keys[run_starts(keys)]
        return Steps(keys, np.arange(len(keys), dtype=np.int32))

    def columns(self, rows: Intervals) -> pd.DataFrame:
        """Return the columns on `rows`, which are cut at the `cuts`."""
        keys = rows.first_keys
        start, stop = search_in_order(keys, self.opens), search_in_order(keys, self.closes)
        check_size("cells", 4 * (stop - start).sum(), "The drugs' windows")
        window, row = expand_ranges(start, stop - start)
        entries = (np.ones(len(row), dtype=np.int8), (row, self.term[window]))
        matrix = sparse.csc_matrix(entries, shape=(len(rows), len(self.names)))
        return pd.DataFrame.sparse.from_spmatrix(matrix, columns=self.names)


@dataclass(frozen=True, repr=False)
class AllOtherDrugs:
    """``confounders="all"``: the `codes` that the cases had in `fit`, but for the `excluded`."""

    codes: list[str]
    windows: RiskWindows
    excluded: list[CodeSet]

    @classmethod
    def learn(
        cls,
        cohort: CohortArrays,
        events: Records,
        windows: RiskWindows,
        excluded: Sequence[CodeSet],
    ) -> "AllOtherDrugs":
        """Leave out the drugs that the `events` start or stop: their terms would cause bias."""
        others = other_prescriptions(cohort, events.person, excluded)
        sequelae = follow_the_event(cohort.periods, events, others, others.code)
        if names := sorted(str(others.codes[k]) for k in sequelae):
            message = Message(
                "confounders='all' leaves out {names}, which the event seems to start or stop. "
                "Adjusting for a consequence of the event would bias the estimate.",
                names=Label(shorten(names, most=len(names))),
            )
            warn(DesignWarning, message)
        used = np.setdiff1d(np.flatnonzero(np.bincount(others.code)), sequelae).tolist()
        check_size("terms", len(used) * len(windows.labels), "confounders='all'")
        return cls(sorted({str(others.codes[k]) for k in used}), windows, list(excluded))

    def days(self, cohort: CohortArrays, cases: Ints) -> DrugDays:
        """A drug that no case had in `fit` has no term, as if its effect had been shrunk to 0."""
        others = other_prescriptions(cohort, cases, self.excluded)
        position = pd.Index(self.codes, dtype=object).get_indexer(list(map(str, others.codes)))
        others = others.where(position[others.code] >= 0)
        labels = self.windows.labels
        suffixes = [""] if len(labels) == 1 else [f" {label}" for label in labels]
        names = [CONFOUNDER + code + suffix for code in self.codes for suffix in suffixes]
        return DrugDays.of(names, others, position[others.code], self.windows)


def other_prescriptions(cohort: CohortArrays, cases: Ints, excluded: Sequence[CodeSet]) -> Records:
    """Return the prescriptions of the persons in `cases` that are in none of the `excluded`."""
    records = cohort.prescriptions
    kept = cohort.has_any(cases)[records.person]
    if excluded:
        kept[records.matching(*excluded).rows] = False
    return records.where(kept)


def joined(parts: Sequence[Records]) -> tuple[Records, Ints]:
    """Return parts of one table's records, one after another, and the part that each is from."""
    arrays: dict[str, Any] = {
        key: np.concatenate([getattr(part, key) for part in parts])
        for key in ("person", "day", "code", "rows")
    }
    part = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return replace(parts[0], **arrays, index=None), part
