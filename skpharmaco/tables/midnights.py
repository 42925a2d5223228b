"""Notice dates that were stored as local midnight and then shifted to UTC, a day back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from skpharmaco.messages import Label, Message

_HOUR, _DAY = 3600, 86_400
_EARLIEST = 10 * _HOUR  # Midnight in the zone that is furthest ahead of UTC.
_SAMPLE = 1000
_UTC_TEXT = r"\d[T ](\d\d):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:Z|[+-]00(?::?00)?)\s*$"
_UTC_ZONES = ("UTC", "Etc/UTC", "GMT", "+00:00", "UTC+00:00", "Z", "tzutc()")


@dataclass(frozen=True)
class ClockTimes:
    """A few of the distinct `seconds` into the day of `n_rows` timestamps; midnight is 24:00."""

    seconds: frozenset[int] = frozenset()
    n_rows: int = 0
    in_utc: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> ClockTimes:
        sample = cls._of(column.iloc[:_SAMPLE])
        is_settled = len(sample.seconds) > 2 or not (sample.in_utc or sample.seconds - {_DAY})
        return sample if is_settled or len(column) <= _SAMPLE else cls._of(column)

    @classmethod
    def _of(cls, column: pd.Series) -> ClockTimes:
        column = column.dropna()
        if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
            column = pa.chunked_array(pa.array(column)).to_pandas(date_as_object=False)
        if types.infer_dtype(column) == "datetime" and len({t.tzinfo for t in column[:9]}) == 1:
            column = pd.to_datetime(column, errors="coerce")
        if types.is_datetime64_any_dtype(column.dtype):
            zone = column.dt.tz
            if zone is not None and str(zone) not in _UTC_ZONES:
                return cls()
            stamps = column.dt.tz_localize(None).dropna().to_numpy()
            seconds, in_utc = stamps.astype("datetime64[s]").view(np.int64) % _DAY, zone is not None
        elif len(column) and isinstance(column.iloc[0], str) and ":" in column.iloc[0]:
            clock = pd.Series(column.unique()).astype(str).str.extract(_UTC_TEXT).astype(float)
            if clock[0].isna().any():
                return cls()
            seconds, in_utc = clock.fillna(0).to_numpy() @ [_HOUR, 60, 1], True
        else:
            return cls()
        distinct = frozenset(int(second) or _DAY for second in pd.unique(seconds)[:3])
        return cls(distinct, len(column), in_utc)

    def __add__(self, other: ClockTimes) -> ClockTimes:
        in_utc = self.in_utc or other.in_utc
        return ClockTimes(self.seconds | other.seconds, self.n_rows + other.n_rows, in_utc)

    @property
    def look_like_midnights(self) -> bool:
        """One time of day, or two an hour apart as with summer time, that is midnight somewhere."""
        times = sorted(self.seconds)
        if not times or times in ([_DAY], [12 * _HOUR]) or times[0] < _EARLIEST:
            return False
        step = _HOUR if times[0] > 21 * _HOUR else _HOUR // 4  # Zones near UTC are whole hours off.
        if len(times) > 2 or times[-1] - times[0] not in (0, _HOUR) or times[0] % step:
            return False
        if not self.in_utc:  # Without a zone, only the shift to summer time shows it.
            return len(times) == 2 and times[-1] < _DAY and self.n_rows >= 5
        return self.n_rows >= 3 or times[0] >= 22 * _HOUR

    def message(self, column: str) -> Message:
        times = (f"{s % _DAY // _HOUR:02}:{s % _HOUR // 60:02}" for s in sorted(self.seconds))
        return Message(
            "Every time in {column} is {times}{zone}. These look like local midnights stored in "
            "UTC, so the dates are a day early. Convert the column to the time zone of the records "
            "first, as with pd.to_datetime(column, utc=True).dt.tz_convert('Europe/Copenhagen').",
            column=Label(column),
            times=Label(" or ".join(times)),
            zone=Label(" UTC" * self.in_utc),
        )
