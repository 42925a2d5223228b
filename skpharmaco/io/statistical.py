"""Read Stata and SAS files."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.exceptions import RecordError
from skpharmaco.io.cells import Sheet
from skpharmaco.io.extras import optional_module
from skpharmaco.io.header import Header

_DAYS_FROM_1960_TO_1970 = 3_653
# Both programs store a time as a number, and only its display format gives the unit.
_TICKS_A_DAY = {
    r"%-?t[cC].*": 86_400_000,
    r"%-?t?d.*": 1,
    r"(DATETIME|DATEAMPM|DT|NLDATM|MDYAMPM|[EB]8601(D[TNXZ]|LX)|IS8601D[TNZ]|EURDFDT).*": 86_400,
    r"(DATE|DDMMYY|MMDDYY|YY|MMYY|MONYY|[EB]8601DA|IS8601DA|NLDATE|EURDF|WEEKDAT|WORDDAT).*": 1,
    r"(DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|NENGO|QTR|WEEK|YEAR).*": 1,
}
_COARSE_TIME = r"%-?t[wmqhyb].*"


def read_statistical(
    path: Path, kind: str, header: Header, encoding: str | None, times: Collection[str]
) -> Sheet:
    """Read a file of the `kind` "dta", "sas7bdat" or "xport"."""
    pyreadstat = optional_module("pyreadstat", "Reading a Stata or SAS file")
    try:
        read = getattr(pyreadstat, f"read_{kind}")
        frame, meta = read(str(path), disable_datetime_conversion=True, encoding=encoding)
    except Exception as error:  # Older releases export no error class.
        raise RecordError(
            f"The file cannot be read ({error}). It may be cut off, or need encoding=..."
        ) from None
    if kind == "xport" and path.stat().st_size % 80:  # It states no number of rows.
        raise RecordError("The file is cut off: it ends inside a record. Copy it again.")
    columns = []
    for name, key in zip(header.names(list(frame.columns)), frame.columns, strict=True):
        shown_as = meta.original_variable_types.get(key) or ""
        if name in times and re.fullmatch(_COARSE_TIME, shown_as):
            raise RecordError(
                f"{name} has the Stata format {shown_as}, which does not count days. "
                "Convert it to a daily date (%td)."
            )
        is_quantity = name in (*times, "days_supply", "censored", "case")
        labels = {} if is_quantity else meta.variable_value_labels.get(key, {})
        storage = meta.readstat_variable_types[key]
        columns.append((name, _values(frame[key], storage, shown_as, labels)))
    return Sheet.of(columns)


def _values(column: pd.Series, storage: str, shown_as: str, labels: dict[Any, str]) -> pa.Array:
    if storage == "string":
        return pa.array(column.astype(object), pa.large_string(), from_pandas=True)
    numbers = column.astype(float)
    for pattern, ticks in _TICKS_A_DAY.items():
        if re.fullmatch(pattern, shown_as, re.IGNORECASE):
            days = np.floor(numbers.fillna(0).to_numpy() / ticks) - _DAYS_FROM_1960_TO_1970
            days = np.clip(days, -(2**31), 2**31 - 1).astype(np.int32)
            return pa.array(days, mask=numbers.isna().to_numpy()).view(pa.date32())
    if labels and numbers.dropna().isin(list(labels)).all():
        return pa.array(numbers.map(labels).astype(object), pa.large_string(), from_pandas=True)
    # A Stata float stays one, so that ids too long for it are refused.
    kind = {"float": pa.float32(), "double": pa.float64()}.get(storage, pa.int64())
    return pa.array(numbers, from_pandas=True).cast(kind)
