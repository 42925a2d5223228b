"""Move records into and out of Arrow ``large_list<struct>`` columns, one list a person."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Ints, Mask
from skpharmaco.tables.frames import one_chunk, series_to_arrow

GAPS = "observation_gaps"
NESTED_COLUMNS = (GAPS, "prescriptions", "events")
CODE_COLUMNS = {"prescriptions": "drug", "events": "event"}


def nest(records: pa.Table, person: Ints, n_persons: int) -> pd.arrays.ArrowExtensionArray:
    """Nest records that are sorted by `person`, a row position, and then by date."""
    offsets = np.zeros(n_persons + 1, dtype=np.int64)
    np.cumsum(np.bincount(person, minlength=n_persons), out=offsets[1:])
    fields = list(map(one_chunk, records.columns))
    structs = pa.StructArray.from_arrays(fields, names=records.column_names)
    return pd.arrays.ArrowExtensionArray(pa.LargeListArray.from_arrays(offsets, structs))


def unnest(column: pd.Series) -> tuple[pa.Table, Ints]:
    """Return the records of a nested column, and each one's row position."""
    lists = series_to_arrow(column)
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    records = lists.flatten()
    # Table.from_struct_array ignores the end of a slice in older releases of Arrow.
    table = pa.Table.from_arrays(records.flatten(), names=[field.name for field in records.type])
    return table, np.repeat(np.arange(len(lists)), lengths)


def arrow_times(days: Ints, are_dates: bool, missing: Mask | None = None) -> pa.Array:
    """Nested times are date32 or int32, so a cohort's types say which kind it has."""
    values = pa.array(days.astype(np.int32), mask=missing)
    return values.view(pa.date32()) if are_dates else values


def arrow_days(times: pa.Array | pa.ChunkedArray) -> Ints:
    """Return nested times as day numbers, with 0 for a null."""
    return times.cast(pa.int32()).fill_null(0).to_numpy().astype(np.int64)
