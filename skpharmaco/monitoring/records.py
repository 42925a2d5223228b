"""The cohort as it was on a day, and whether its last weeks' records have all come in."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import Codes, CodeSet, pool, read_sets
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.parts import each_part, map_parts
from skpharmaco.exceptions import DesignWarning, RecordWarning
from skpharmaco.messages import Figure, Label, Message, shorten, warn
from skpharmaco.steps import Restrict
from skpharmaco.tables.nesting import nest
from skpharmaco.tables.times import read_times, write_times

_WEEK, _N_WEEKS = 7, 52
_MEAN_WAITS = np.r_[1e-3, np.geomspace(1, 120, 40)]
_WAITS_TO_COMPLETE = 3  # After three mean waits, 95% of the records are in.
_LEAST_DEVIANCE = 10.0
_TOLERATED_SHARE = 0.8
_ENOUGH_RECORDS = 20


def as_it_was(cohort: Any, day: int, are_dates: bool) -> Any:
    """End observation on `day`, and take away the records and the dates that come after it."""
    observed = Restrict(period=(None, write_times(np.array([day]), are_dates)[0])).transform(cohort)
    return map_parts(observed, _without_later_records, day)


def _without_later_records(cohort: CohortArrays, day: int) -> pd.DataFrame:
    frame = cohort.frame.copy()
    for whole in (cohort.prescriptions, cohort.events):
        if len(own := whole.where(whole.day <= day)) < len(whole):
            frame[own.name] = nest(own.table.take(own.rows), own.person, len(frame))
    added = [key for key, source in cohort.ledger.sources.items() if source["anchor"] is None]
    foreseen = []
    for key in (key for key in ("death_date", "index_date", *added) if key in frame.columns):
        times = read_times(frame[key])
        is_later = times.known & (times.days > day)
        if key == "index_date":
            foreseen += [key] * bool(is_later.any())
        elif is_later.any():
            frame[key] = write_times(times.days, cohort.are_dates, is_later | ~times.known)
            foreseen += [key] * (key in added)
    if foreseen:
        message = Message(
            "The cohort has dates in {columns} that lie after this look, so it was prepared with "
            "records that the look must not see. Put those steps in the study's pipeline.",
            columns=Label(shorten(list(dict.fromkeys(foreseen)))),
        )
        warn(DesignWarning, message)
    return frame


def warn_of_late_records(cohort: Any, event: Codes, table: str, until: int, delay: int) -> None:
    """Warn if the records thin out in the weeks up to `until`, for longer than the `delay`.

    All records of the outcome's table are read, and so are the outcome's own.
    """
    *records, days = np.sum(each_part(cohort, _weekly_counts, event, table, until), axis=0)
    found = [late for own in records if (late := needed_delay(own, days, delay))]
    if found:
        needed, share = max(found)
        message = Message(
            "The last weeks of the records look incomplete: the last one analysed has about "
            "{share:.0%} of the usual number. Records seem to arrive late, which can cause a "
            "false signal. Start the monitor afresh with delay={delay}.",
            share=Figure(share),
            delay=Label(needed),
        )
        warn(RecordWarning, message)


def needed_delay(records: Floats, days: Floats, delay: int) -> tuple[int, float] | None:
    """Return the delay that completes the records, and how complete they are after `delay`.

    `records` and observed `days` are by week, the latest first. Each model has a steady rate, of
    which nothing arrives for some weeks, and the rest after an exponential wait. Return None
    unless the best model is clearly better than any that `delay` allows for.
    """
    is_observed = days > 0
    last_year, days_last_year = records[-4:].sum(), days[-4:].sum()
    records, days = records[is_observed], days[is_observed]
    if len(records) < 3 or not records.any():
        return None
    as_last_year = last_year * days[:2].sum() / max(days_last_year, 1)
    if last_year >= _ENOUGH_RECORDS and records[:2].sum() > _TOLERATED_SHARE * as_last_year:
        return None  # It is a low season.
    needed, arrived = _models()
    expected = days * arrived[:, is_observed]
    expected *= records.sum() / expected.sum(axis=1, keepdims=True)
    deviance = 2 * special.xlogy(records, records / expected).sum(axis=1)
    best = deviance.argmin()
    # Seasons, trends and holidays make weeks differ by more than chance.
    excess = (deviance - deviance[best]) / max(deviance[best] / (len(records) - 2), 1)
    share = float(arrived[best, np.clip(delay // _WEEK, is_observed.argmax(), _N_WEEKS - 1)])
    if excess[needed <= delay].min() < _LEAST_DEVIANCE or share > _TOLERATED_SHARE:
        return None
    longest = needed[excess <= 1].max()  # One standard error above the best.
    return int(np.ceil(longest / _WEEK) * _WEEK), share


@cache
def _models() -> tuple[Floats, Floats]:
    """Return each model's delay, and the share of each week's records that have arrived."""
    pauses = np.arange(_N_WEEKS // 2) * _WEEK
    pause, wait = (each.reshape(-1, 1) for each in np.meshgrid(pauses, _MEAN_WAITS))
    daily = -np.expm1(-np.maximum(np.arange(_N_WEEKS * _WEEK) + 0.5 - pause, 0) / wait)
    weekly = np.maximum(daily, 1e-3).reshape(-1, _N_WEEKS, _WEEK).mean(axis=2)
    return np.floor(pause + _WAITS_TO_COMPLETE * wait).ravel(), weekly


def _weekly_counts(cohort: CohortArrays, event: Codes, table: str, until: int) -> Floats:
    """Return, by week back from `until`: the table's records, the outcome's, and observed days."""
    periods = cohort.periods.clipped(until - _N_WEEKS * _WEEK + 1, until)
    size = _N_WEEKS * _WEEK + 1
    opened, closed = (
        np.bincount(until - x, minlength=size) for x in (periods.last, periods.first - 1)
    )
    outcome, counts = CodeSet("", ("*",), table), []
    if event is not None and table == "events":
        outcome = outcome_set(event, cohort.known_codes, check=False)
    elif event is not None:
        outcome = replace(pool(read_sets(event, "marker")), table=table)
    for own in (cohort.table_of(outcome), cohort.records_of(outcome)):
        is_observed = periods.locate(own.person, own.day) >= 0
        counts.append(np.bincount(until - own.day[is_observed], minlength=size))
    daily = np.array([*counts, np.cumsum(opened - closed)])[:, :-1]
    return daily.reshape(3, _N_WEEKS, _WEEK).sum(axis=2).astype(float)
