"""Notice timestamps that are local midnights written in UTC, before their time of day is lost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.parsing.cells import Column, Sheet
from skpharmaco.io.parsing.dates import has_clock
from skpharmaco.io.parsing.roles import Roles
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import arrow_to_series
from skpharmaco.tables.midnights import ClockTimes

_LATE_EVENING = {22 * 3_600, 23 * 3_600}


def local_midnights(sheets: Sequence[Sheet], roles: Roles) -> Iterator[str]:
    """Word a warning for each such column. A file is judged alone: its exporter may differ."""
    for name in roles.times:
        columns = [(s.source, c) for s in sheets for c in s.columns if c.name == name]
        suspects = [source for source, column in columns if _clock(column).look_like_midnights]
        if suspects:
            yield (
                f"{shorten(suspects, 3)}: the times of day in {name} look like local midnights "
                "stored in UTC, such as 22:00 and 23:00, so the dates are a day early. Export the "
                "column in the time zone of the records, or as dates."
            )


def _clock(column: Column) -> ClockTimes:
    column = column.decoded()
    if pa.types.is_timestamp(column.values.type):
        clock = ClockTimes.of(arrow_to_series(column.values))
    elif column.is_text and has_clock(column):
        text = pc.replace_substring_regex(column.stated(), r"(?i) ?(utc|gmt)$", "Z")
        clock = ClockTimes.of(arrow_to_series(column.by_row(text)))
    else:
        return ClockTimes()
    # Spark stores UTC without saying so.
    return replace(clock, in_utc=True) if clock.seconds <= _LATE_EVENING else clock
