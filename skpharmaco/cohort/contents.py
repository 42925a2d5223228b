"""Count what a cohort holds."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints
from skpharmaco.codes.code_list import item_label, unused_items
from skpharmaco.codes.near_misses import MISSES
from skpharmaco.codes.sets import Code, Codes, CodeSet, pool, read_sets
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.partitions.frames import stack
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.nesting import CODE_COLUMNS
from skpharmaco.timeline.keys import sorted_union

_STATUSES = ("matched", *dict.fromkeys(miss.status for miss in MISSES)) * len(CODE_COLUMNS)


class Contents(NamedTuple):
    """What `describe` counts, in a form that adds up over partitions."""

    persons: int
    days: int
    records: dict[str, int]
    outside: dict[str, int]
    codes: dict[str, set[Code]]
    set_aside: dict[str, int]

    @classmethod
    def of(cls, cohort: CohortArrays) -> "Contents":
        tables: dict[str, Records] = {name: getattr(cohort, name) for name in CODE_COLUMNS}
        return cls(
            len(cohort),
            int(cohort.periods.days.sum()),
            {name: len(own) for name, own in tables.items()},
            {
                name: int(np.count_nonzero(cohort.periods.locate(own.person, own.day) < 0))
                for name, own in tables.items()
            },
            {name: set(own.codes) for name, own in tables.items()},
            cohort.ledger.set_aside,
        )

    @classmethod
    def total(cls, parts: Sequence["Contents"]) -> "Contents":
        return cls(
            sum(part.persons for part in parts),
            sum(part.days for part in parts),
            {name: sum(part.records[name] for part in parts) for name in CODE_COLUMNS},
            {name: sum(part.outside[name] for part in parts) for name in CODE_COLUMNS},
            {name: set().union(*(part.codes[name] for part in parts)) for name in CODE_COLUMNS},
            parts[0].set_aside,  # Every partition has the whole cohort's.
        )

    def as_series(self) -> pd.Series:
        counts = {"persons": self.persons, "person-years": self.days / DAYS_A_YEAR}
        for name, distinct in (("prescriptions", "drugs"), ("events", "kinds of event")):
            counts[name] = self.records[name]
            counts[f"{name} outside observation"] = self.outside[name]
            counts[distinct] = len(self.codes[name])
        counts |= {f"beforehand: {reason}": n for reason, n in self.set_aside.items()}
        return pd.Series(counts, dtype=object, name="count")


def code_counts(cohort: CohortArrays) -> pd.DataFrame:
    parts = [_counts_by_code(cohort, getattr(cohort, name)) for name in CODE_COLUMNS]
    return pd.concat(parts, ignore_index=True)


def total_code_counts(partitions: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Add up the partitions' counts by code. Prescriptions come before events."""
    total = stack(partitions).groupby(["table", "code"], as_index=False).sum()
    order = ["table", "records", "code"]
    return total.sort_values(order, ascending=[False, False, True], ignore_index=True)


def listed_counts(cohort: CohortArrays, codes: Codes) -> list[list[pd.DataFrame]]:
    """For each named list, count what it matches and narrowly misses in each table."""
    return [list(_counts_of_list(cohort, each)) for each in _named_lists(codes)]


def listed_table(codes: Codes, counts: Sequence[Sequence[pd.DataFrame]]) -> pd.DataFrame:
    """Lay out the `listed_counts`, and add the items that match nothing."""
    parts = []
    for each, own in zip(_named_lists(codes), counts, strict=True):
        found = list(zip(_STATUSES, own, strict=True))
        matched = [code for status, rows in found if status == "matched" for code in rows["code"]]
        found.append(("no record", _items_without_record(each, matched)))
        parts += [rows.assign(list=each.name, status=status) for status, rows in found]
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


def _named_lists(codes: Codes) -> list[CodeSet]:
    sets = read_sets(codes, "codes")
    return sets if isinstance(codes, Mapping) or any(each.lists for each in sets) else [pool(sets)]


def _counts_of_list(cohort: CohortArrays, codes: CodeSet) -> Iterator[pd.DataFrame]:
    for name in CODE_COLUMNS:
        records: Records = getattr(cohort, name)
        yield _counts_by_code(cohort, records.matching(codes))
        known = cohort.known_codes(name)
        for marked in codes.near_misses(known).values():
            near = set(compress(known, marked))
            is_near = np.array([code in near for code in records.codes], dtype=bool)
            yield _counts_by_code(cohort, records.where(is_near[records.code]))


def _items_without_record(codes: CodeSet, matched: list[Code]) -> pd.DataFrame:
    items = [each for each in codes.absent(matched) if isinstance(each, str)]
    items += [item_label(item) for each in codes.lists for item in unused_items(each, matched)]
    idle = pd.Series(list(dict.fromkeys(items)), dtype=str)
    columns = {"table": idle.where(idle.isna()), "code": idle}
    return pd.DataFrame(columns).assign(records=0, in_observation=0, persons=0)


def _counts_by_code(cohort: CohortArrays, records: Records) -> pd.DataFrame:
    observed = cohort.periods.locate(records.person, records.day) >= 0
    n_codes = len(records.codes)
    counts = pd.DataFrame(
        {
            "table": pd.Series([records.name] * n_codes, dtype=str),
            "code": pd.Series(list(map(str, records.codes)), dtype=str),
            "records": np.bincount(records.code, minlength=n_codes),
            "in_observation": np.bincount(records.code[observed], minlength=n_codes),
            "persons": _persons_by_code(records),
        }
    )
    return counts[counts["records"] > 0].sort_values(["records", "code"], ascending=[False, True])


def _persons_by_code(records: Records) -> Ints:
    n_codes = len(records.codes)
    pairs = sorted_union(records.person.astype(np.int64) * n_codes + records.code)
    return np.bincount(pairs % max(n_codes, 1), minlength=n_codes)
