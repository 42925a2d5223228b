"""A cohort as a Dask DataFrame, each of whose partitions holds whole persons."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from skpharmaco.cohort.plausibility import DataQuality
from skpharmaco.exceptions import RecordError
from skpharmaco.partitions.frames import (
    categorical_types,
    defer,
    gather,
    has_cluster,
    stack,
    with_common_categories,
)
from skpharmaco.partitions.steps import MappedStep, map_step
from skpharmaco.tables.columns import ColumnNames, column_sources
from skpharmaco.tables.frames import as_pandas, is_dask, series_to_arrow
from skpharmaco.tables.labels import common_spelling
from skpharmaco.tables.ledger import Ledger, ledger_identity
from skpharmaco.tables.nesting import CODE_COLUMNS
from skpharmaco.tables.validation import rename_columns

_HASH = "__person_hash"

Build = Callable[[dict[str, pd.DataFrame], Ledger, DataQuality], pd.DataFrame]
_Report = tuple[pd.DataFrame, list[str], DataQuality]


def partitioned_cohort(
    given: Mapping[str, Any],
    columns: ColumnNames | None,
    build: Build,
    ledger: Ledger,
    quality: DataQuality,
) -> Any:
    """Bring each person's rows together, and `build` a cohort from every partition."""
    import dask.dataframe as dd

    tables = {
        name: table if is_dask(table) else dd.from_pandas(as_pandas(table, name), 1, sort=False)
        for name, table in given.items()
        if table is not None
    }
    bare = {name: pd.DataFrame(columns=table.columns) for name, table in tables.items()}
    headers = rename_columns(bare, columns)
    if any("person_id" not in h.columns or not h.columns.is_unique for h in headers.values()):
        build(bare, Ledger(), DataQuality())  # Raises, in the words used for pandas.
    mapped = {name: column_sources(name, columns).get("person_id") for name in tables}
    id_columns = {n: key if key in bare[n].columns else "person_id" for n, key in mapped.items()}
    id_types = {name: tables[name].dtypes[key] for name, key in id_columns.items()}
    kinds = [getattr(kind, "categories", kind) for kind in id_types.values()]
    if len(set(map(types.is_numeric_dtype, kinds))) > 1:
        raise RecordError(
            f"person_id has the types {id_types}. For Dask, make it numbers in all tables, or "
            "text in all."
        )
    n_partitions = max(table.npartitions for table in tables.values())
    shuffled = [_by_person(tables[name], key, n_partitions) for name, key in id_columns.items()]
    pieces = [dict(zip(tables, own, strict=True)) for own in zip(*shuffled, strict=True)]
    built = MappedStep.run(_build, pieces, build)
    parts, filled, own_quality = map(list, zip(*built.summaries, strict=True))
    empty = _common_header(parts, filled)
    ledger.add_partitions([Ledger.of(header) for header in parts])
    for each in own_quality:
        quality.add(each)
    # The counts are the whole cohort's, whether one partition is read or all of them.
    return replace(built, header=ledger.attach(empty)).frame(retype=_retyped)


def ledger_carriers(table: Any) -> list[Any]:
    """Return a frame with each ledger that a table's partitions carry in their ``attrs``.

    The partitions that were cut from one pandas table all have its attrs, which count once.
    """
    if not is_dask(table) or not table.columns.is_unique:
        return [table]
    one_column = table[list(table.columns[:1])]  # So that files are not read in full.
    distinct = dict.fromkeys(gather(ledger_identity, one_column.to_delayed()))
    carriers = [pd.DataFrame() for _ in distinct]
    for carrier, attrs in zip(carriers, distinct, strict=True):
        carrier.attrs = dict(attrs)
    return carriers


def regroup_by_person(cohort: Any) -> Any:
    """Bring together the rows of each person in a cohort that repeats persons."""
    join = partial(stack, keep_index=True)
    return map_step(join, pieces_by_key(cohort, "person_id", cohort.npartitions))


def pieces_by_key(frame: Any, key: str, n_groups: int) -> list[Any]:
    """Return delayed lists of frames. Rows with the same value of `key` are in the same list."""
    import dask

    split = dask.delayed(_split, nout=n_groups)
    pieces = zip(*(split(part, key, n_groups) for part in frame.to_delayed()), strict=True)
    return [dask.delayed(list(own)) for own in pieces]


def _split(partition: pd.DataFrame, key: str, n_pieces: int) -> list[pd.DataFrame]:
    owner = _hash_ids(partition[key]).to_numpy() % np.uint64(n_pieces)
    return [partition.take(np.flatnonzero(owner == k)) for k in range(n_pieces)]


def _by_person(table: Any, id_column: Any, n_partitions: int) -> list[Any]:
    import dask

    # A cluster's default, "p2p", buffers outside the workers' memory limits. When it starts again
    # after a worker is lost, it floods the others. The pieces of "tasks" spill to disk.
    method = dask.config.get("dataframe.shuffle.method", None) or (
        "tasks" if has_cluster() else None
    )
    hashes = table[id_column].map_partitions(_hash_ids, meta=(_HASH, "uint64"))
    shuffled = table.assign(**{_HASH: hashes}).shuffle(
        _HASH, npartitions=n_partitions, shuffle_method=method
    )
    # A shuffle on disk joins unequal categories as plain values, and numbered groups as a quantity.
    categorical = dict.fromkeys(categorical_types(table), "category")
    parts = shuffled.to_delayed()
    return defer(pd.DataFrame.astype, parts, categorical) if categorical else list(parts)


def _hash_ids(ids: pd.Series) -> pd.Series:
    """An id must hash alike in every table, whichever type holds it there."""
    position, distinct = pd.factorize(ids, use_na_sentinel=False)
    values = np.asarray(distinct)
    if types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float", "decimal"):
        values = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)
    elif values.dtype == object:  # A UUID hashes as its text.
        # 7 and 007 must meet in one partition, where they raise an error.
        text = pa.array(values.astype(str).astype(object), pa.large_string())
        values = common_spelling(text).to_numpy(zero_copy_only=False)
    hashes = pd.util.hash_array(values, categorize=False)
    return pd.Series(hashes[position], index=ids.index, name=_HASH)


def _build(tables: dict[str, pd.DataFrame], build: Build) -> tuple[pd.DataFrame, _Report]:
    """Report an empty frame, the columns whose types come from values, and the `DataQuality`."""
    own = {name: table.drop(columns=_HASH) for name, table in tables.items()}
    quality = DataQuality()
    cohort = build(own, Ledger(), quality)
    filled = [name for name in CODE_COLUMNS if len(series_to_arrow(cohort[name]).flatten())]
    others = [
        key for key in cohort.columns if key not in CODE_COLUMNS and cohort[key].notna().any()
    ]
    return cohort, (cohort.take([]), filled + others, quality)


def _common_header(headers: list[pd.DataFrame], filled: list[list[str]]) -> pd.DataFrame:
    columns = {}
    for key in headers[0].columns:
        typed = [header[key] for header, own in zip(headers, filled, strict=True) if key in own]
        typed = typed or [max(zip(filled, headers, strict=True), key=lambda f: len(f[0]))[1][key]]
        columns[key] = _common_type(typed)
        has_only_nulls = any("person_id" in own and key not in own for own in filled)
        if has_only_nulls and columns[key].dtype.kind in "iub":
            columns[key] = columns[key].convert_dtypes()
    return pd.DataFrame(columns)


def _common_type(columns: list[pd.Series]) -> pd.Series:
    kinds = list(dict.fromkeys(column.dtype for column in columns))
    if len(kinds) == 1:
        return columns[0]
    if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
        return with_common_categories([column.to_frame() for column in columns])[0].iloc[:, 0]
    if all(isinstance(kind, pd.ArrowDtype) for kind in kinds):
        schemas = [pa.schema([("values", kind.pyarrow_dtype)]) for kind in kinds]
        try:
            unified = pa.unify_schemas(schemas, promote_options="permissive")
            return pd.Series([], dtype=pd.ArrowDtype(unified[0].type))
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            pass
    elif all(kind.kind in "iu" for kind in kinds):  # Some hold nulls, or ids of 2^63 and more.
        return pd.Series([], dtype=np.uint64 if np.dtype(np.uint64) in kinds else "Int64")
    elif len({kind.kind for kind in kinds}) == 1:
        return columns[0].astype(object)
    raise RecordError(
        f"{columns[0].name} has different types in different partitions ({kinds[0]} and "
        f"{kinds[1]}). Give each column one type before make_cohort."
    )


def _retyped(cohort: pd.DataFrame, empty: pd.DataFrame) -> pd.DataFrame:
    for key in (key for key in cohort.columns if cohort[key].dtype != empty[key].dtype):
        if cohort[key].isna().all():
            cohort[key] = pd.Series(None, index=cohort.index, dtype=empty[key].dtype)
        else:
            cohort[key] = cohort[key].astype(empty[key].dtype)
    return cohort
