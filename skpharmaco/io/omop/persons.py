"""From the model's PERSON, OBSERVATION_PERIOD and DEATH to our persons table."""

from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.plausibility import open_ends
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.nesting import arrow_days
from skpharmaco.tables.problems import refuse_rows
from skpharmaco.tables.times import first_day_of, write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY

_FEMALE, _MALE = 8532, 8507
_STRAY_DAYS, _STRAY_SHARE = 31, 0.01


def complete_rows(table: pa.Table, keys: list[str], reason: str, ledger: Ledger) -> pa.Table:
    """Drop and count the rows in which one of `keys` is null."""
    complete = np.logical_and.reduce([np.asarray(table[key].is_valid()) for key in keys])
    ledger.count(reason, (~complete).sum())
    return table.filter(pa.array(complete, pa.bool_()))


def persons_table(
    person: pa.Table,
    periods: pa.Table,
    deaths: pa.Table | None,
    record_days: Ints,
    study_end: int,
    ledger: Ledger,
) -> pd.DataFrame:
    """Return a row for each usable observation period of a known person.

    `assemble` cuts the periods at birth and death, and there completes `censored`.
    """
    person = _distinct_persons(person, ledger)
    ids = pd.Index(person["person_id"].to_numpy())
    observed = _observed(periods, ids, ledger)
    row = observed.person
    ledger.exclude("persons without an observation period", len(ids) - len(np.unique(row)))

    death = _death_days(deaths, ids, ledger)
    birth, is_born = _birth_days(person, observed, ledger)
    ledger.count("observation periods cut short at death", (observed.last > death[row]).sum())
    too_early = is_born[row] & (observed.last < birth[row])
    ledger.count("observation periods that end before birth", too_early.sum())
    data_end = _last_day_of_data(observed.clipped(-MAX_DAY, death[row]), record_days)

    gender = person["gender"].fill_null(0).to_numpy()[row]
    sex = np.select([gender == _FEMALE, gender == _MALE], [0, 1], 2)
    is_dead = death[row] < MAX_DAY
    return pd.DataFrame(
        {
            "person_id": ids[row],
            "observation_start": write_times(observed.first, True),
            "observation_end": write_times(observed.last, True),
            "birth_date": write_times(birth[row], True, ~is_born[row]),
            "sex": pd.Categorical.from_codes(sex, ["F", "M", "unknown"]).remove_unused_categories(),
            "death_date": write_times(death[row], True, ~is_dead),
            "censored": observed.last < min(data_end, study_end),
        }
    )


def _last_day_of_data(periods: Intervals, record_days: Ints) -> int:
    """Return the day on which the periods of those who never left end."""
    is_open = open_ends(periods, record_days)
    closed = pd.Series(periods.last[~is_open]).groupby(periods.person[~is_open]).max()
    day, n_ending = np.unique(closed.to_numpy(), return_counts=True)
    latest, n_latest = -MAX_DAY, 1
    if len(day):
        # A few periods may run on past the day on which the others were cut off.
        n_later = len(closed) - np.cumsum(n_ending)
        is_late = (day[-1] - day <= _STRAY_DAYS) | (n_later <= max(1, _STRAY_SHARE * len(closed)))
        n_cut_off = np.where(is_late & (n_ending > n_later), n_ending, 0)
        latest, n_latest = int(day[n_cut_off == n_cut_off.max()][-1]), n_cut_off.max()
    # Open ends may be a few strays, or the source's way to mark all who are still observed.
    return latest if is_open.sum() < n_latest else int(periods.last[is_open].min())


def _distinct_persons(person: pa.Table, ledger: Ledger) -> pa.Table:
    person = complete_rows(person, ["person_id"], "persons without an id", ledger)
    distinct = person.group_by(person.column_names, use_threads=False).aggregate([])
    ledger.count("duplicate rows in person", len(person) - len(distinct))
    ids = distinct.select(["person_id"]).to_pandas()
    problem, remedy = "is repeated with another birth or sex", "Give each person one row."
    refuse_rows("person.person_id", problem, ids, ids.duplicated().to_numpy(), remedy)
    return distinct


def _observed(periods: pa.Table, ids: pd.Index, ledger: Ledger) -> Intervals:
    periods = complete_rows(
        periods, periods.column_names, "observation periods without a person or a date", ledger
    )
    row = ids.get_indexer(periods["person_id"].to_numpy())
    given = Intervals(row, arrow_days(periods["first"]), arrow_days(periods["last"]))
    ledger.count("observation periods of unknown persons", (row < 0).sum())
    given = given.where(row >= 0)
    ledger.count("observation periods that end before they start", (given.days < 1).sum())
    return given.where(given.days >= 1)


def _death_days(deaths: pa.Table | None, ids: pd.Index, ledger: Ledger) -> Ints:
    """Return each person's day of death, or MAX_DAY. Of several, the model takes the latest."""
    if deaths is None:
        return np.full(len(ids), MAX_DAY)
    dated = deaths.select(["person_id", "date"])
    dated = complete_rows(dated, dated.column_names, "deaths without a person or a date", ledger)
    row = ids.get_indexer(dated["person_id"].to_numpy())
    ledger.count("deaths of unknown persons", (row < 0).sum())
    row, day = row[row >= 0], arrow_days(dated["date"])[row >= 0]
    latest = np.full(len(ids), -MAX_DAY)
    np.maximum.at(latest, row, day)
    ledger.count("deaths replaced by a later date of death", (day < latest[row]).sum())
    return np.where(latest > -MAX_DAY, latest, MAX_DAY)


def _birth_days(person: pa.Table, observed: Intervals, ledger: Ledger) -> tuple[Ints, Mask]:
    """A missing day is the 1st, and a missing month 15 June, or the first day observed before."""
    year, month, day = (
        pc.floor(part).fill_null(0).to_numpy().clip(0, 10_000).astype(np.int64)
        for part in _birth_parts(person)
    )
    has_year, has_month = (year >= 1000) & (year <= 9999), (month >= 1) & (month <= 12)
    january = (year - 1970) * 12
    months = january + np.where(has_month, month, 6) - 1
    birth = first_day_of(months) + day - 1
    has_day = has_month & (day >= 1) & (birth < first_day_of(months + 1))
    birth = np.where(has_day, birth, first_day_of(months) + np.where(has_month, 0, 14))

    entry = np.full(len(person), MAX_DAY)
    np.minimum.at(entry, observed.person, observed.first)
    seen_earlier = ~has_month & (first_day_of(january) <= entry) & (entry < birth)
    ledger.count("persons kept without a year of birth", (~has_year).sum())
    ledger.count("births given a month or a day", (has_year & ~has_day).sum())
    return np.where(seen_earlier, entry, birth), has_year


def _birth_parts(person: pa.Table) -> list[pa.ChunkedArray]:
    """Return year, month and day, completed from a birth_datetime that agrees with them."""
    given = [person[key] for key in ("year", "month", "day")]
    stamped = [part(person["timestamp"]).cast(pa.float64()) for part in (pc.year, pc.month, pc.day)]
    pairs = list(zip(given, stamped, strict=True))
    agrees = reduce(pc.and_, (pc.equal(ours, theirs).fill_null(True) for ours, theirs in pairs))
    return [pc.if_else(agrees, pc.coalesce(ours, theirs), ours) for ours, theirs in pairs]
