"""Table 1: who was analysed. It has no minimum, maximum or median, as each is one person's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skpharmaco.array_types import Ints
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Count, Masking, Priority, masked
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.times import read_times

ALL, OTHER, MISSING = "persons", "other", "missing"

_COLUMNS = ["characteristic", "level", "group", "persons", "percent", "mean", "sd"]
# Even without min_count: a value that fewer persons share may be a name or an id.
_FEWEST_PERSONS = 5
_MOST_LEVELS = 12
_STRUCTURAL = {"case", "observation_start", "observation_end", *NESTED_COLUMNS}


def count_characteristics(analysis: Analysis, masking: Masking) -> pd.DataFrame:
    """Return a row for each group and each level or mean, and register the counts."""
    person, groups = analysis.person_of_row, analysis.analysed
    fewest = max(masking.min_count, _FEWEST_PERSONS)
    totals = {name: masking.count(len(own), person[own]) for name, own in groups.items()}
    masking.offer(totals.values(), Priority.EVENTS)
    everybody = person[np.concatenate(list(groups.values()))]
    masking.add_sum(masking.count(len(everybody), everybody), list(totals.values()))
    rows: list[dict[str, Any]] = [
        {"characteristic": ALL, "level": "", "group": name, "persons": total.value}
        for name, total in totals.items()
    ]
    for name, values in _variables(analysis.cohort):
        is_number = _is_quantity(values)
        if is_number:
            level, labels = values.isna().to_numpy().astype(np.int64), ["", MISSING]
        else:
            level, labels = _levels(values, person, fewest)
        if labels == [OTHER, MISSING]:
            continue
        occurs = np.unique(level[np.concatenate(list(groups.values()))])
        for group, own in groups.items():
            parts = _count_levels(level[own], person[own], occurs, totals[group], masking)
            named = {"characteristic": name, "group": group}
            for k, part in zip(occurs.tolist(), parts, strict=True):
                if is_number and k == 0:
                    rows.append({**named, "level": "", **_moments(values.take(own), fewest)})
                else:
                    share = 100 * part.value / max(len(own), 1)
                    row = {"level": labels[k], "persons": part.value, "percent": round(share, 1)}
                    rows.append(named | row)
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"persons": "Int64"})


def characteristics_table(table: pd.DataFrame, masking: Masking) -> pd.DataFrame:
    """A percentage goes with its count, and with its denominator."""
    hidden = masking.hides(table["persons"])
    groups = table["group"][hidden & table["percent"].isna()]
    has_no_share = (hidden | table["group"].isin(groups)) & table["percent"].notna()
    return table.assign(
        persons=masked(table["persons"], hidden), percent=masked(table["percent"], has_no_share)
    )


def _count_levels(
    level: Ints, person: Ints, occurs: Ints, total: Count, masking: Masking
) -> list[Count]:
    parts = [masking.count(int(np.sum(level == k)), person[level == k]) for k in occurs]
    masking.add_sum(total, parts)
    masking.offer(sorted(parts, key=lambda part: -part.value), Priority.CHARACTERISTICS)
    return parts


def _variables(cohort: CohortArrays) -> Iterator[tuple[str, pd.Series]]:
    """Yield age and time, and then each person column that is neither a date nor an id."""
    frame = cohort.frame.reset_index(drop=True)
    has_index = cohort.has("index_date")
    moment = "the index date" if has_index else "the start of observation"
    day = _days(frame["index_date" if has_index else "observation_start"])
    if cohort.has("birth_date"):
        yield f"age at {moment}, years", (day - _days(frame["birth_date"])) / DAYS_A_YEAR
    if cohort.are_dates:
        yield f"calendar time of {moment}", 1970 + day / DAYS_A_YEAR
    periods = cohort.periods
    observed = np.bincount(periods.person, periods.days, minlength=len(cohort))
    yield "observation, years", pd.Series(observed / DAYS_A_YEAR)
    first_dates = {key for key, made in cohort.ledger.sources.items() if made["window"] is None}
    for key, values in frame.items():
        is_id_or_date = str(key).lower().rpartition("_")[2] in ("id", "date")
        if not (key in _STRUCTURAL or key in first_dates or is_id_or_date) and _is_plain(values):
            yield str(key), values


def _days(column: pd.Series) -> pd.Series:
    times = read_times(column)
    return pd.Series(np.where(times.known, times.days, np.nan))


def _is_plain(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _is_plain(values.cat.categories.to_series())
    if values.dtype.kind in "biuf":
        return True
    return types.infer_dtype(values) in ("string", "boolean", "integer", "floating", "interval")


def _is_quantity(values: pd.Series) -> bool:
    """A number with two values is a flag, whose mean would be a count."""
    if values.dtype.kind not in "iuf":
        return False
    is_whole = bool((values.dropna() % 1 == 0).all())
    return not is_whole or values.nunique() > 2


def _levels(values: pd.Series, person: Ints, fewest: int) -> tuple[Ints, list[str]]:
    """Return each row's level, and their labels: the common values, the others, the missing."""
    code, distinct = pd.factorize(values, sort=True)
    once = ~pd.Series(person).duplicated().to_numpy()
    n_persons = np.bincount(code[once & (code >= 0)], minlength=len(distinct))
    common = np.argsort(-n_persons, kind="stable")[:_MOST_LEVELS]
    common = np.sort(common[n_persons[common] >= fewest])
    place = np.r_[np.full(len(distinct), len(common)), len(common) + 1]
    place[common] = np.arange(len(common))
    return place[code], [*(_label(distinct[k]) for k in common), OTHER, MISSING]


def _label(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _moments(values: pd.Series, fewest: int) -> dict[str, float]:
    """If all but a few persons share one value, the mean gives those few away."""
    known = values.dropna().astype(float)
    n_others = len(known) - known.value_counts().max()
    if len(known) < fewest or 0 < n_others < fewest:
        return {}
    spread = known.std()
    digits = 1 if not 0 < spread < 1 else 1 - int(np.floor(np.log10(spread)))
    return {"mean": round(known.mean(), digits), "sd": round(spread, digits)}
