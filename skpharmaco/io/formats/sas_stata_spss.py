"""Read Stata, SAS and SPSS files, a chunk at a time.

Dates are converted here, as pyreadstat knows too few of SAS's formats and overflows on others.
"""

import mmap
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.exceptions import RecordError
from skpharmaco.io.extras import optional_module
from skpharmaco.io.formats.chunks import CELLS_A_CHUNK, Chunk, Options
from skpharmaco.io.parsing.header import Header

_SECONDS_A_DAY = 86_400
_SEPARATED = "[BCDNPS]?"  # The letter that picks a SAS format's separator.
_LANGUAGE = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"  # noqa: E501
_WIDTH = r"\d*\.?\d*"


class TimeUnit(NamedTuple):
    ticks_a_day: int
    days_to_1970: int


def _any_of(names: str) -> str:
    return f"(?:{'|'.join(names.split())}){_WIDTH}"


# A format counts by its whole name: users name their own, such as DTHFL or YEARGRP.
_SAS_DATETIMES = _any_of(
    "DATETIME DATEAMPM DTDATE DTMONYY DTWKDATX DTYEAR DTYYQC DTWEEKV MDYAMPM "
    "[EB]8601(?:D[TNXZ]|LX) (?:IS|ND)8601D[TNZ] "
    "NLDATM(?:AP|DT|L|M|MD[LMS]?|MN|S|TZ|W|WN|WZ|YM[LMS]?|YQ[LMS]?|YR|YW|Z)? "
    f"{_LANGUAGE}DFDT"
)
_SAS_DATES = _any_of(
    f"DATE (?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ|YYQR){_SEPARATED} MONYY YYMON "
    "(?:[EB]|IS|ND)8601DA WEEKDAT[EX] WORDDAT[EX] DAY DOWNAME JULDAY JULIAN MINGUO MONNAME "
    "MONTH NENGO QTRR? WEEKDAY (?:YY)?WEEK[UVW] YEAR HDATE HEBDATE PDJUL[GI] "
    "NLDATE(?:L|M|MD[LMS]?|MN|S|W|WN|YM[LMS]?|YQ[LMS]?|YR|YW)? "
    f"{_LANGUAGE}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SPSS_DATES = _any_of("[AEJS]?DATE DATETIME YMDHMS QYR MOYR WKYR")
_UNITS = {
    "Stata": {"%-?t[cC].*": TimeUnit(1000 * _SECONDS_A_DAY, 3_653), "%-?t?d.*": TimeUnit(1, 3_653)},
    "SAS": {_SAS_DATETIMES: TimeUnit(_SECONDS_A_DAY, 3_653), _SAS_DATES: TimeUnit(1, 3_653)},
    "SPSS": {_SPSS_DATES: TimeUnit(_SECONDS_A_DAY, 141_428)},
}


def _time_unit(program: str, shown_as: str) -> TimeUnit | None:
    """Return the unit of a format of dates or timestamps, and None for any other."""
    units = _UNITS[program].items()
    return next((unit for name, unit in units if re.fullmatch(name, shown_as, re.IGNORECASE)), None)


_PROGRAMS = {"dta": "Stata", "sas7bdat": "SAS", "xport": "SAS", "sav": "SPSS"}
_QUANTITIES = ("days_supply", "quantity", "censored", "case")
# For each chunk, pyreadstat passes over all earlier rows again, so chunks must not be too many.
_MOST_CHUNKS = 200
_XPORT_MEMBER = b"HEADER RECORD*******MEMB"


def read_statistical(path: Path, kind: str, header: Header, options: Options) -> Iterator[Chunk]:
    """Read a file of the `kind` "dta", "sas7bdat", "xport" or "sav"."""
    if kind == "xport":
        _refuse_partial_xport(path)
    file = _File(path, kind, options.encoding)
    meta = file.read(metadataonly=True)[1]
    ours = header.names([file.decoded(key) for key in meta.column_names])
    names = {k: name for k, name in zip(meta.column_names, ours, strict=True) if header.wants(name)}
    n_rows = max(meta.number_rows or path.stat().st_size // (8 * len(ours)), 1)
    size = max(CELLS_A_CHUNK // len(names), n_rows // _MOST_CHUNKS) + 1
    offered = {
        key: {number: file.decoded(label) for number, label in labels.items()}
        for key, labels in meta.variable_value_labels.items()
        if key in names
        and names[key] not in (*options.times, *_QUANTITIES)
        and meta.readstat_variable_types[key] != "string"
    }
    labels = _complete_labels(file, offered, size)
    labelled = {names[key]: key in labels for key in offered}
    n_read = 0
    for frame in file.frames(list(names), size):
        columns = []
        for key, name in names.items():
            storage = meta.readstat_variable_types[key]
            shown_as = meta.original_variable_types.get(key) or ""
            if storage == "string":
                values = file.text(frame[key])
            elif key in labels:
                values = _as_text(frame[key].astype(float).map(labels[key]))
            else:
                if name in options.times:
                    _refuse_inexact_days(name, storage, shown_as)
                values = _numbers(frame[key].astype(float), _PROGRAMS[kind], storage, shown_as)
            columns.append((name, values))
        rows = n_read + 1 + np.arange(len(frame))
        n_read += len(frame)
        yield Chunk(columns, rows, min(n_read / n_rows, 1), labelled=labelled)


@dataclass(frozen=True)
class _File:
    """A file whose text Python decodes if there is an `encoding`: pyreadstat knows other names."""

    path: Path
    kind: str
    encoding: str | None

    def read(self, **arguments: object) -> tuple[pd.DataFrame, Any]:
        pyreadstat = optional_module("pyreadstat", f"Reading a {_PROGRAMS[self.kind]} file")
        read = getattr(pyreadstat, f"read_{self.kind}")
        byte_for_byte = "ISO-8859-1" if self.encoding else None
        try:
            return read(
                str(self.path),
                disable_datetime_conversion=True,
                encoding=byte_for_byte,
                **arguments,
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise RecordError(
                f"This cannot be read as a {_PROGRAMS[self.kind]} file ({error}). "
                "It may be cut off, or need encoding=..."
            ) from None

    def frames(self, keys: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        """Yield at least one frame. The stated number of rows may be absent, and is not used."""
        n_read = 0
        while True:
            frame = self.read(usecols=list(keys), row_offset=n_read, row_limit=size)[0]
            yield frame
            if len(frame) < size:
                return
            n_read += size

    def decoded(self, text: str) -> str:
        try:
            return text.encode("latin-1").decode(self.encoding) if self.encoding else text
        except UnicodeError:
            raise RecordError(f"The text is not {self.encoding}. Pass another encoding.") from None

    def text(self, column: pd.Series) -> pa.Array:
        if self.encoding is None:
            return _as_text(column)
        encoded = _as_text(column).dictionary_encode()
        distinct = [self.decoded(each) for each in encoded.dictionary.to_pylist()]
        return pa.array(distinct, pa.large_string()).take(encoded.indices)


def _refuse_partial_xport(path: Path) -> None:
    """The format states no number of rows, so pyreadstat takes whatever follows for rows."""
    size = path.stat().st_size
    if size == 0 or size % 80:
        raise RecordError("The file is cut off: it ends inside a record. Copy it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(_XPORT_MEMBER, data.find(_XPORT_MEMBER) + 1) > 0:
            raise RecordError(
                "This is an XPORT library of several data sets. Export each to a file of its own."
            )


def _complete_labels(
    file: _File, offered: Mapping[str, dict[float, str]], size: int
) -> dict[str, dict[float, str]]:
    """Keep the value labels of the columns in which every value of the whole file has one."""
    complete = dict(offered)
    for frame in file.frames(list(offered), size) if offered else ():
        complete = {
            key: labels
            for key, labels in complete.items()
            if frame[key].astype(float).dropna().isin(list(labels)).all()
        }
        if not complete:
            break
    return complete


def _refuse_inexact_days(name: str, storage: str, shown_as: str) -> None:
    if re.fullmatch(r"%-?t[wmqhyb].*", shown_as):  # Weeks to years, and business days.
        raise RecordError(
            f"{name} has the Stata format {shown_as}, which does not count days. "
            "Convert it to a daily date (%td)."
        )
    unit = _time_unit("Stata", shown_as)
    if storage == "float" and unit and unit.ticks_a_day > 1:
        raise RecordError(
            f"{name} is a timestamp stored as a Stata float, which has lost digits and can fall "
            "on the wrong day. Make it again from its source, as a double or a daily date (%td)."
        )


def _as_text(column: pd.Series) -> pa.Array:
    return pa.array(column.astype(object), pa.large_string(), from_pandas=True)


def _numbers(numbers: pd.Series, program: str, storage: str, shown_as: str) -> pa.Array:
    if unit := _time_unit(program, shown_as):
        days = np.floor(numbers.fillna(0).to_numpy() / unit.ticks_a_day) - unit.days_to_1970
        days = np.clip(days, -(2**31), 2**31 - 1).astype(np.int32)
        return pa.array(days, mask=numbers.isna().to_numpy()).view(pa.date32())
    # A Stata float stays one, so that ids and dates too long for it are refused.
    kind = {"float": pa.float32(), "double": pa.float64()}.get(storage, pa.int64())
    return pa.array(numbers, from_pandas=True).cast(kind)
