"""Count what a cohort holds."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints
from skpharmaco.codes.code_list import item_label, unused_items
from skpharmaco.codes.near_misses import MISSES
from skpharmaco.codes.sets import Code, Codes, CodeSet, pool, read_sets
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.parts import each_part
from skpharmaco.partitions.frames import stack
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.nesting import CODE_COLUMNS
from skpharmaco.timeline.keys import sorted_union

_STATUSES = ("matched", *dict.fromkeys(miss.status for miss in MISSES)) * len(CODE_COLUMNS)


def contents(cohort: Any) -> pd.Series:
    """Return the counts of ``describe``."""
    sizes, set_aside, *tables = zip(*each_part(cohort, _contents), strict=True)
    persons, days = map(sum, zip(*sizes, strict=True))
    counts = {"persons": persons, "person-years": days / DAYS_A_YEAR}
    for name, distinct, own in zip(CODE_COLUMNS, ("drugs", "kinds of event"), tables, strict=True):
        n_records, n_outside, codes = zip(*own, strict=True)
        counts[name] = sum(n_records)
        counts[f"{name} outside observation"] = sum(n_outside)
        counts[distinct] = len(set().union(*codes))
    # Every partition has the whole cohort's ledger.
    counts |= {f"beforehand: {reason}": n for reason, n in set_aside[0].items()}
    return pd.Series(counts, dtype=object, name="count")


def _contents(cohort: CohortArrays) -> tuple[Any, ...]:
    tables = [
        (len(own), int(np.count_nonzero(cohort.periods.locate(own.person, own.day) < 0)), own.codes)
        for own in (cohort.prescriptions, cohort.events)
    ]
    return cohort.size, cohort.ledger.set_aside, *tables


def code_counts(cohort: Any, codes: Codes) -> pd.DataFrame:
    """Count every code, or else what each named list matches, narrowly misses and lacks."""
    if codes is None:
        return _total([own for part in each_part(cohort, _counts_of_all) for own in part])
    lists, parts = _named_lists(codes), []
    by_list = zip(*each_part(cohort, _counts_of_lists, lists), strict=True)
    for each, own in zip(lists, by_list, strict=True):
        found = list(zip(_STATUSES, map(_total, zip(*own, strict=True)), strict=True))
        matched = [code for status, rows in found if status == "matched" for code in rows["code"]]
        found.append(("no record", _items_without_record(each, matched)))
        parts += [rows.assign(list=each.name, status=status) for status, rows in found]
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


def _total(counts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Add up the partitions' counts by code. Prescriptions come before events."""
    total = stack(counts).groupby(["table", "code"], as_index=False).sum()
    order = ["table", "records", "code"]
    return total.sort_values(order, ascending=[False, False, True], ignore_index=True)


def _counts_of_all(cohort: CohortArrays) -> list[pd.DataFrame]:
    return [_counts_by_code(cohort, own) for own in (cohort.prescriptions, cohort.events)]


def _counts_of_lists(cohort: CohortArrays, lists: list[CodeSet]) -> list[list[pd.DataFrame]]:
    return [list(_counts_of_list(cohort, each)) for each in lists]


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
    return counts[counts["records"] > 0]


def _persons_by_code(records: Records) -> Ints:
    n_codes = len(records.codes)
    pairs = sorted_union(records.person.astype(np.int64) * n_codes + records.code)
    return np.bincount(pairs % max(n_codes, 1), minlength=n_codes)
