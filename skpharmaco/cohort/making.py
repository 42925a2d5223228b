"""`make_cohort`: long tables in, one row for each person out."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.api_types import Table
from skpharmaco.array_types import Ints
from skpharmaco.codes.wording import days_in_words
from skpharmaco.cohort.observation import DAYS_AFTER_DEATH, CohortOptions, StudyPeriod
from skpharmaco.cohort.partitioned import ledger_carriers, partitioned_cohort
from skpharmaco.cohort.persons import GAPS_FILLED, one_row_per_person
from skpharmaco.cohort.plausibility import DataQuality, Spans, day_counts
from skpharmaco.exceptions import RecordError
from skpharmaco.tables.bad_rows import cancel_reversals, set_aside_bad_rows, with_positive_supplies
from skpharmaco.tables.columns import ColumnNames
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.frames import is_dask, series_to_arrow
from skpharmaco.tables.labels import respelled_ids
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.tables.midnights import ClockTimes
from skpharmaco.tables.nesting import CODE_COLUMNS, arrow_times, nest
from skpharmaco.tables.problems import join_problems
from skpharmaco.tables.schemas import PERIOD_COLUMNS, TIME_COLUMNS, as_numbers
from skpharmaco.tables.times import read_day, read_times
from skpharmaco.tables.validation import check_tables, rename_columns
from skpharmaco.timeline.keys import pack, run_starts

_ASKED_FOR = (DAYS_AFTER_DEATH, GAPS_FILLED)  # Counted, but without a warning.


def make_cohort(
    persons: Table | None = None,
    prescriptions: Table | None = None,
    events: Table | None = None,
    *,
    observation: Table | None = None,
    columns: ColumnNames | None = None,
    study_period: StudyPeriod | None = None,
    max_gap: Duration = 0,
    after_death: Literal["warn", "cut", "keep"] = "warn",
    bad_rows: Literal["raise", "set_aside"] = "raise",
) -> pd.DataFrame:
    """Check the long tables, and nest them into a frame with one row for each person.

    Times are dates or whole day numbers, and both ends of every interval count. Exact
    duplicates, reversed claims, records of unknown persons and days before birth are set aside,
    and overlapping observation periods are merged; a `RecordWarning` and every attrition table
    give the counts. Records outside observation are kept. The tables that are passed in are
    never changed.

    Parameters
    ----------
    persons : pandas, Polars, Arrow or Dask table, optional
        ``person_id``, ``observation_start`` and ``observation_end``, a row for each period.
        Optionally ``birth_date`` or ``birth_year``, ``death_date``, ``censored``,
        ``index_date``, ``case``, ``match_id`` and any covariates.
    prescriptions : table, optional
        ``person_id``, ``date`` and ``drug``. Optionally ``days_supply`` or ``end_date``, and
        any other columns. A negative ``quantity`` cancels an earlier claim of that quantity.
    events : table, optional
        ``person_id``, ``date``, ``event`` and any other columns.
    observation : table, optional
        ``person_id``, ``observation_start`` and ``observation_end``, if the periods are not in
        `persons`. Other columns are ignored.
    columns : dict, optional
        skpharmaco's column names mapped to yours, as in ``{"person_id": "pnr"}``, or one such
        mapping for each table, as in ``{"events": {"date": "admitted"}}``. For ``drug`` or
        ``event``, a list of columns gives a row for each code, with its ``position``. For the start
        or end of observation, a list gives the latest start or the earliest end. A date may be
        ``{"year": ..., "month": ..., "day": ...}``.
    study_period : (first, last), optional
        Clips observation, and stands in for an empty end. Without `persons` or `observation`,
        everybody with a record is observed throughout.
    max_gap : duration, default 0
        Gaps between a person's periods of up to this many days count as observed.
    after_death : {"warn", "cut", "keep"}, default "warn"
        For observed days after ``death_date``. "cut" ends observation at death, and sets
        ``censored``. "keep" is for designs that need the planned end. "warn" keeps them, and
        says so.
    bad_rows : {"raise", "set_aside"}, default "raise"
        For rows that cannot be used, such as those without a date. Rows that are set aside are
        counted by reason.

    Returns
    -------
    DataFrame
        The persons' columns, and the nested columns ``observation_gaps``, ``prescriptions``
        and ``events``. Filter, sample or split its rows as you like. It is a Dask DataFrame,
        partitioned by person, if one of the tables is.

    Raises
    ------
    RecordError
        With all of the problems in the tables.

    See Also
    --------
    read_records : Read one of the tables from files.
    stack_records : The same records as one long frame.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> events = pd.DataFrame({"person_id": [7, 8], "date": "2020-03-01", "event": "stroke"})
    >>> cohort = sp.make_cohort(events=events, study_period=("2020-01-01", "2020-12-31"))
    >>> cohort[["person_id", "observation_start", "observation_end"]]
       person_id observation_start observation_end
    0          7        2020-01-01      2020-12-31
    1          8        2020-01-01      2020-12-31
    """
    options = CohortOptions.read(study_period, max_gap, after_death, bad_rows)
    given = {
        "persons": persons,
        "prescriptions": prescriptions,
        "events": events,
        "observation": observation,
    }
    carriers = [each for table in given.values() for each in ledger_carriers(table)]
    ledger, quality = Ledger.of_tables(carriers), DataQuality()
    reported = dict(ledger.set_aside)
    if options.max_gap:
        gap = days_in_words(options.max_gap)
        ledger.methods.append(f"We treated gaps in observation of up to {gap} as continuous.")
    if any(map(is_dask, given.values())):
        build = partial(assemble, columns=columns, options=options, is_whole=False)
        cohort = partitioned_cohort(given, columns, build, ledger, quality)
    else:
        cohort = assemble(given, ledger, quality, options, columns)
    news = Ledger()
    for reason, count in ledger.set_aside.items():
        news.count(reason, 0 if reason in _ASKED_FOR else count - reported.get(reason, 0))
    news.warn()
    quality.warn()
    return cohort


def assemble(
    given: Mapping[str, Any],
    ledger: Ledger,
    quality: DataQuality,
    options: CohortOptions,
    columns: ColumnNames | None = None,
    is_whole: bool = True,
) -> pd.DataFrame:
    """Make a cohort, or one partition. Add to `ledger` and `quality`, and give no warning."""
    tables = rename_columns(given, columns, ledger)
    _refuse_unclear_observation(tables, options)
    are_dates = _clean(tables, options, ledger, quality, is_whole)
    persons, observation = tables.get("persons"), tables.get("observation")
    if persons is None:
        if problems := respelled_ids({name: own for name, own in tables.items() if len(own)}):
            raise RecordError(join_problems(problems))
        listed = tables.values() if observation is None else [observation]
        ids = [table["person_id"] for table in listed]
        everybody = pd.concat([part for part in ids if len(part)] or ids).drop_duplicates()
        persons = everybody.to_frame().reset_index(drop=True)
    if "prescriptions" in tables:
        tables["prescriptions"] = cancel_reversals(tables["prescriptions"], ledger)

    cohort = one_row_per_person(persons, observation, are_dates, options, ledger, quality)
    ids = pd.Index(cohort["person_id"])
    distinct = ids if ids.is_unique else ids.unique()
    record_days = []
    for name, code in CODE_COLUMNS.items():
        table = tables.get(name, pd.DataFrame(columns=["person_id", "date", code]))
        person, day = distinct.get_indexer(table["person_id"]), read_times(table["date"]).days
        if (person < 0).any():
            unknown = ~table["person_id"][person < 0].isin(persons["person_id"])
            ledger.count(f"{name} of unknown persons", unknown.sum())
            ledger.count(f"{name} of persons outside the study period", (~unknown).sum())
        nested = _nest_table(table, name, person, day, len(distinct), are_dates, ledger)
        cohort[name] = nested if distinct is ids else nested.take(distinct.get_indexer(ids))
        record_days.append(day_counts(day))
    quality.add(_quality_of_spans(cohort, record_days, are_dates))
    return ledger.settle(Size.of(cohort)).attach(cohort)


def _refuse_unclear_observation(tables: Mapping[str, pd.DataFrame], options: CohortOptions) -> None:
    has_persons = "persons" in tables or "observation" in tables
    if not has_persons and (options.study_period is None or not tables):
        raise RecordError(
            "make_cohort needs to know when each person was observed. Pass persons or "
            "observation, or pass records and study_period=(first, last)."
        )
    in_persons = [key for key in PERIOD_COLUMNS if key in tables.get("persons", ())]
    if "observation" in tables and in_persons:
        raise RecordError(
            f"persons has {' and '.join(in_persons)}, but the periods are also given as "
            "observation. Drop those columns from persons, or leave observation out."
        )


def _clean(
    tables: dict[str, pd.DataFrame],
    options: CohortOptions,
    ledger: Ledger,
    quality: DataQuality,
    is_whole: bool,
) -> bool:
    """Check and convert the tables, in place, and return whether their times are dates."""
    for name, table in tables.items():
        if name == "prescriptions":
            table = with_positive_supplies(table)
        if options.sets_aside:
            table = set_aside_bad_rows(table, name, ledger, is_whole=is_whole)
        tables[name] = table
        for key, column in table.items():
            if key in TIME_COLUMNS[name]:
                quality.clocks[f"{name}.{key}"] = ClockTimes.of(column)
    lenient = ["persons", "observation"] if options.study_period is not None else []
    lenient += ["persons"] * ("observation" in tables)
    are_dates = check_tables(tables, options.study_in_dates, lenient)
    if options.study_period is not None:
        read_day(options.study_period[0], "study_period", are_dates)
    return are_dates


def _quality_of_spans(
    cohort: pd.DataFrame, record_days: list[pd.Series], are_dates: bool
) -> DataQuality:
    first, last = (read_times(cohort[key]).days for key in PERIOD_COLUMNS)
    records = record_days[0].add(record_days[1], fill_value=0).sort_index()
    quality = DataQuality(are_dates, spans=Spans(day_counts(first), day_counts(last), records))
    if "birth_date" in cohort.columns:
        birth = read_times(cohort["birth_date"])
        quality.births = day_counts(first[birth.known & (birth.days == first)])
    return quality


def _nest_table(
    table: pd.DataFrame,
    name: str,
    person: Ints,
    day: Ints,
    n_persons: int,
    are_dates: bool,
    ledger: Ledger,
) -> pd.arrays.ArrowExtensionArray:
    fields = [key for key in table.columns if key != "person_id"]
    records = pa.table({str(key): _field(table[key], name, are_dates) for key in fields})
    codes = pc.unique(records[CODE_COLUMNS[name]]).to_pylist()
    ledger.codes[name] = (
        sorted({*ledger.codes[name], *codes}, key=str) if name in ledger.codes else sorted(codes)
    )
    keys = pack(person, day)
    # Unknown persons are -1, so they sort first.
    order: Ints = np.argsort(keys, kind="stable")[np.count_nonzero(person < 0) :]
    n_known = len(order)
    order = _settle_ties(records, keys[order], order)
    ledger.count(f"duplicate rows in {name}", n_known - len(order))
    return nest(records.take(order), person[order], n_persons)


def _field(column: pd.Series, name: str, are_dates: bool) -> pa.Array:
    if column.name in TIME_COLUMNS[name]:
        times = read_times(column)
        return arrow_times(times.days, are_dates, times.missing if times.missing.any() else None)
    if name == "prescriptions" and column.name == "days_supply":
        return pa.array(as_numbers(column), from_pandas=True).cast(pa.int32())
    if column.name == CODE_COLUMNS[name] and column.dtype.kind not in "iu":
        return series_to_arrow(column if len(column) else column.astype(str)).cast(
            pa.large_string()
        )
    try:
        values = series_to_arrow(column)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError) as error:
        raise RecordError(
            f"{name}.{column.name} mixes kinds of values ({str(error)[:100]}). "
            "Convert it to numbers or to text, or leave it out."
        ) from None
    if pa.types.is_nested(values.type):
        raise RecordError(f"{name}.{column.name} holds lists or dicts. Leave it out.")
    return values


def _settle_ties(records: pa.Table, sorted_keys: Ints, order: Ints) -> Ints:
    """Order one person's records of one day by their values, and drop exact duplicates."""
    alone = run_starts(sorted_keys)
    tied = np.flatnonzero(~(alone & np.roll(alone, -1)))
    if len(tied) == 0:
        return order
    ranks = [sorted_keys[tied], *map(_value_ranks, records.take(order[tied]).columns)]
    by_value = np.lexsort(ranks[::-1])
    order[tied] = order[tied][by_value]
    is_new = np.logical_or.reduce([run_starts(rank[by_value]) for rank in ranks])
    return np.delete(order, tied[~is_new])


def _value_ranks(column: pa.ChunkedArray) -> Ints:
    values = column.combine_chunks()
    if pa.types.is_null(values.type):
        return np.zeros(len(values), dtype=np.int64)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    encoded = values.dictionary_encode(null_encoding="encode")
    return np.argsort(pc.sort_indices(encoded.dictionary).to_numpy())[encoded.indices.to_numpy()]
