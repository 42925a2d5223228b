"""Ids and codes: 64-bit integers or text, never changed by a trip through floats."""

import uuid
from collections.abc import Mapping
from decimal import Decimal
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from skpharmaco.array_types import Mask


def reconcile_ids(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """If any table's ``person_id`` is text, write the others' integers as text, in place.

    Return a problem for each table whose ids match another's but for their leading zeros.
    The ids must be complete, and plain integers or text.
    """
    if all(table["person_id"].dtype.kind in "iu" for table in tables.values()):
        return []
    distinct = {}
    for name, table in tables.items():
        ids = pa.chunked_array(pa.array(table["person_id"])).cast(pa.large_string())
        if table["person_id"].dtype.kind in "iu":
            table["person_id"] = ids.to_pandas().array
        distinct[name] = pc.unique(ids)
    pairs = [
        pair for pair in combinations(tables, 2) if "persons" in pair or "persons" not in tables
    ]
    return [problem for pair in pairs for problem in _near_misses(distinct, *pair)]


def respelled_ids(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return a problem for each table with both 7 and 007. For use without a table of persons."""
    problems = []
    for name, table in tables.items():
        if table["person_id"].dtype.kind in "iu":
            continue
        ids = pc.unique(pa.chunked_array(pa.array(table["person_id"])).cast(pa.large_string()))
        padded, plain = padded_twins(ids)
        if len(padded):
            problems.append(
                f"{len(padded):,} of the ids in {name}.person_id match another there except for "
                f"leading zeros or a final .0 (first: {padded[0].as_py()!r} and "
                f"{plain[0].as_py()!r}). A spreadsheet may have changed one of its files. Spell "
                "the ids the same way or, if they are different persons, pass a persons table."
            )
    return problems


def padded_twins(distinct: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the text ids that are a shorter one with zeros added, and that one for each."""
    if not pc.any(pc.match_substring_regex(distinct, r"^0|\.0$")).as_py():
        return distinct[:0], distinct[:0]
    ids = distinct.filter(pc.match_substring_regex(distinct, r"^\d+(\.0)?$"))
    ids = ids.take(pc.sort_indices(pc.binary_length(ids)))
    bare = _bare_digits(ids)
    shortest = ids.take(pc.index_in(bare, bare))
    differs = pc.not_equal(ids, shortest)
    return ids.filter(differs), shortest.filter(differs)


def common_spelling(ids: pa.Array) -> pa.Array:
    """Write alike the text ids that `reconcile_ids` and `respelled_ids` compare."""
    return pc.coalesce(_bare_digits(ids), ids)


def _near_misses(distinct: Mapping[str, pa.Array], one: str, other: str) -> list[str]:
    known, ids = distinct[one], distinct[other]
    unknown = ids.filter(pc.invert(pc.is_in(ids, known)))
    if len(unknown) == 0:
        return []
    twin = pc.index_in(_bare_digits(unknown), _bare_digits(known), skip_nulls=True)
    if twin.null_count == len(twin):
        return []
    missed, meant = unknown.filter(twin.is_valid()), known.take(twin.drop_null())
    return [
        f"{len(missed):,} of the ids in {other}.person_id match one in {one}.person_id except for "
        f"leading zeros or punctuation (first: {missed[0].as_py()!r} and {meant[0].as_py()!r}). A "
        "spreadsheet may have changed them. Spell the ids the same way in all tables."
    ]


def _bare_digits(ids: pa.Array) -> pa.Array:
    numeric = pc.if_else(pc.match_substring_regex(ids, r"^\d[\d ,.'-]*$"), ids, None)
    return pc.utf8_ltrim(pc.replace_substring_regex(numeric, r"\.0$|\D", ""), "0")


def missing_labels(column: pd.Series) -> Mask:
    """Mark the nulls, and empty text."""
    missing = column.isna().to_numpy()
    if types.is_numeric_dtype(column.dtype) or "uuid" in str(column.dtype):
        return missing
    return missing | (column == "").to_numpy(dtype=bool, na_value=False)


def inexact_labels(column: pd.Series) -> Mask:
    """Mark the values that are neither text nor an exact integer, or not of the column's kind."""
    present = column.notna().to_numpy()
    column = exact_labels(column[present] if not present.all() else column)
    inexact = np.zeros(len(present), dtype=bool)
    kind = types.infer_dtype(column)
    if kind in ("floating", "mixed-integer-float"):
        exact_below = 2.0**24 if getattr(column.dtype, "itemsize", 8) == 4 else 2.0**53
        numbers = column.to_numpy(dtype=float)
        inexact[present] = (numbers != np.floor(numbers)) | (np.abs(numbers) >= exact_below)
    elif kind not in ("integer", "string", "empty"):
        inexact[present] = ~column.astype(object).map(type).isin([str])
    return inexact


def plain_labels(column: pd.Series) -> pd.Series:
    """Return complete, exact labels as int64, as uint64 if they need it, or as text."""
    column = exact_labels(column)
    if len(column) == 0 or types.infer_dtype(column) == "string":
        return column
    return column.astype(np.uint64 if int(column.max()) >= 2**63 else np.int64)


def exact_labels(column: pd.Series) -> pd.Series:
    """Return complete labels, with whole decimals as integers; UUIDs and huge integers as text."""
    column = _decoded(column)
    if len(column) == 0:
        return column
    first = column.iloc[0]
    if not (isinstance(first, Decimal | uuid.UUID) or (column.dtype == object and _whole(first))):
        return column
    position, distinct = pd.factorize(column.astype(object))
    if all(isinstance(value, uuid.UUID) for value in distinct):
        values = np.array(list(map(str, distinct)), dtype=object)
    elif all(map(_whole, distinct)):
        numbers = list(map(int, distinct))
        lowest, highest = min(numbers), max(numbers)
        fits = lowest >= -(2**63) and highest < (2**63 if lowest < 0 else 2**64)
        values = np.array(numbers if fits else list(map(str, numbers)), dtype=object)
    else:
        return column
    return pd.Series(values[position], column.index, name=column.name)


def _whole(value: object) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite() and value.adjusted() < 100 and value == value.to_integral_value()
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _decoded(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(column.dtype.categories.dtype)
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        return column.astype(pd.ArrowDtype(column.dtype.pyarrow_dtype.value_type))
    return column
