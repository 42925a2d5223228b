"""Table 1: who was analysed. It has no minimum or maximum, as each is one person's."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from skpharmaco.array_types import Floats, Ints
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.tables.disclosure import masked
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.times import read_times

ALL, OTHER, MISSING = "persons", "other", "missing"
QUARTILES = {"median": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}
DIFFERENCE = "standardised_difference"

_KEYS = ["characteristic", "level", "group"]
_STATISTICS = ["mean", "sd", *QUARTILES]
# Even without min_count: a value that fewer persons share may be a name or an id.
_FEWEST_PERSONS = 5
_MOST_LEVELS, _MOST_IN_A_MEAN = 12, 5
_STRUCTURAL = {"case", "observation_start", "observation_end", *NESTED_COLUMNS}
_DATE = re.compile(r"\d+[-/. ]\w+[-/. ,]+\d+|\d{1,2}[A-Za-z]{3}\d\d|\d{6}|[A-Za-z]{3} \d+, \d{4}")


class _Group(NamedTuple):
    """The cohort's `rows` in one column of the table, with their `person` and any `weight`."""

    rows: Ints
    person: Ints
    weight: Floats | None
    total: Cell


class Characteristics:
    """A row for each group and each level or number, with the counts registered."""

    def __init__(self, analysis: Analysis, masking: Masking) -> None:
        self._masking, self._fewest = masking, max(masking.gate.min_count, _FEWEST_PERSONS)
        person, weights = analysis.person_of_row, analysis.weights
        self._groups = {
            name: _Group(own, person[own], weights.get(name), masking.count(len(own), person[own]))
            for name, own in analysis.analysed.items()
        }
        plain = [group for group in self._groups.values() if group.weight is None]
        rows = analysis.analysed_rows
        masking.offer([group.total for group in plain], Priority.EVENTS)
        masking.add_sum(masking.count(len(rows), person[rows]), [group.total for group in plain])
        self._rows = [
            _row(ALL, "", name, cell=group.total, size=_size(group, slice(None)))
            for name, group in self._groups.items()
        ]
        self._matched_on: list[str] = []
        frame = analysis.cohort.frame
        named = rows if masking.gate.is_on else np.arange(len(frame))
        own = analysis.design.variables(analysis.study)
        for name, values in (own or dict(_variables(analysis.cohort))).items():
            if _is_quantity(values, masking.gate.is_on) and not self._gives_counts(values):
                self._add(name, values.isna().to_numpy() * 1, ["", MISSING], rows, values)
            elif (found := _levels(values, named, person, self._fewest)) is not None:
                self._add(name, *found, rows)
                if "match_id" in frame.columns and _is_constant_within(found[0], frame["match_id"]):
                    self._matched_on.append(name)

    def _gives_counts(self, values: pd.Series) -> bool:
        """In a group with a few recurring values, as of a dose, the mean and SD count each."""
        if not self._masking.gate.is_on:
            return False
        known = (values.take(group.rows).dropna().astype(float) for group in self._groups.values())
        return any(
            1 < own.nunique() <= min(_MOST_IN_A_MEAN, len(own) / 2) and (own == own.round(4)).all()
            for own in known
        )

    def _add(
        self, name: str, level: Ints, labels: list[str], rows: Ints, numbers: Any = None
    ) -> None:
        occurring = np.unique(level[rows]).tolist()
        for heading, group in self._groups.items():
            parts = []
            found: dict[str, Any]
            for k in occurring:
                has = level[group.rows] == k
                parts.append(self._masking.count(int(has.sum()), group.person[has]))
                if numbers is not None and k == 0:
                    found = _statistics(numbers.take(group.rows), group, self._fewest)
                else:
                    found = {"cell": parts[-1], "size": _size(group, has)}
                self._rows.append(_row(name, labels[k], heading, **found))
            self._masking.add_sum(group.total, parts)
            self._masking.offer(sorted(parts, key=lambda c: -c.value), Priority.CHARACTERISTICS)

    def table(self) -> pd.DataFrame:
        """Percentages and differences are worked out from the counts as they are shown."""
        gate = self._masking.gate
        table = pd.DataFrame(self._rows, columns=[*_KEYS, "cell", "size", *_STATISTICS, "exact"])
        cells = [each if isinstance(each, Cell) else None for each in table["cell"]]
        is_hidden = pd.Series(np.isnan(self._masking.shown(cells))) & table["cell"].notna()
        # Of what was matched on, the controls' count is a multiple of the cases'.
        in_any_group = is_hidden.groupby([table["characteristic"], table["level"]]).transform("any")
        is_hidden |= in_any_group & table["characteristic"].isin(self._matched_on)
        size = table["size"].astype(float)
        persons = pd.Series(gate.counts(size.fillna(0), gate.min_count)).mask(is_hidden)
        persons = persons.where(size.notna())
        counted = persons if gate.is_on else size
        is_total = table.index < len(self._groups)
        total = table["group"].map(counted[is_total].set_axis(list(self._groups)))
        share = (counted / total.clip(lower=1)).mask(is_total)
        mean = share.fillna(table["exact"].astype(float))
        variance = (share * (1 - share)).fillna(table["sd"].astype(float) ** 2)
        shown = table[_KEYS].assign(
            persons=masked(persons, size.round().astype("Int64")),
            percent=masked((100 * share).round(1), size.mask(is_total)),
            **table[_STATISTICS].astype(float),
        )
        if len(self._groups) < 2:
            return shown
        return shown.assign(**{DIFFERENCE: _differences(table, mean, variance)})


def _row(name: str, level: str, group: str, **values: Any) -> dict[str, Any]:
    return {"characteristic": name, "level": level, "group": group, **values}


def _size(group: _Group, chosen: Any) -> float:
    return len(group.rows[chosen]) if group.weight is None else float(group.weight[chosen].sum())


def _differences(table: pd.DataFrame, mean: pd.Series, variance: pd.Series) -> pd.Series:
    """Compare the groups in pairs, and give each difference in the row of the first."""
    position = pd.factorize(table["group"])[0]
    pair = [table["characteristic"], table["level"], position // 2]
    other_mean, other_variance = (each.groupby(pair).shift(-1) for each in (mean, variance))
    spread = np.sqrt((variance + other_variance) / 2)
    return ((mean - other_mean) / spread.where(spread > 0)).round(2) + 0.0


def _variables(cohort: CohortArrays) -> Iterator[tuple[str, pd.Series]]:
    """Yield age and time, and then each person column that is neither a date nor an id."""
    frame = cohort.frame.reset_index(drop=True)
    has_index = cohort.has("index_date")
    moment = "the index date" if has_index else "the start of observation"
    day = _days(frame["index_date" if has_index else "observation_start"])
    if cohort.has("birth_date"):
        yield f"age at {moment}, years", (day - _days(frame["birth_date"])) / DAYS_A_YEAR
    if cohort.are_dates:
        yield f"calendar year of {moment}", 1970 + day / DAYS_A_YEAR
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


def _is_quantity(values: pd.Series, is_masked: bool) -> bool:
    """A flag's mean is a count, and the mean and SD of a few whole numbers give several."""
    if values.dtype.kind not in "iuf":
        return False
    is_whole = bool((values.dropna().to_numpy(dtype=float) % 1 == 0).all())
    return not is_whole or values.nunique() > (_MOST_LEVELS if is_masked else 2)


def _is_constant_within(level: Ints, sets: pd.Series) -> bool:
    return bool(
        pd.DataFrame({"level": level, "set": sets.array}).drop_duplicates()["set"].is_unique
    )


def _levels(
    values: pd.Series, rows: Ints, person: Ints, fewest: int
) -> tuple[Ints, list[str]] | None:
    """Return each row's level, and their labels: the common values, the others, the missing.

    A value is named if enough persons among `rows` have it. None is for a column of names or
    dates: its values look like dates, or the common ones leave most persons out.
    """
    code, distinct = pd.factorize(values, sort=True)
    pairs = pd.DataFrame({"code": code[rows], "person": person[rows]}).drop_duplicates()
    n_persons = np.bincount(pairs["code"][pairs["code"] >= 0], minlength=len(distinct))
    common = np.argsort(-n_persons, kind="stable")[:_MOST_LEVELS]
    common = np.sort(common[n_persons[common] >= fewest])
    labels = [_label(distinct[k]) for k in common]
    if 2 * n_persons[common].sum() < max(n_persons.sum(), 1) or any(map(_DATE.search, labels)):
        return None
    if len(distinct) == 2 and {*map(_label, distinct)} in ({"yes", "no"}, {"0", "1"}):
        common, labels = np.arange(2), [*map(_label, distinct)]  # The other value is no secret.
    place = np.r_[np.full(len(distinct), len(common)), len(common) + 1]
    place[common] = np.arange(len(common))
    return place[code], [*labels, OTHER, MISSING]


def _label(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _statistics(values: pd.Series, group: _Group, fewest: int) -> dict[str, float]:
    """If all but a few persons share one value, the mean discloses the others' values."""
    known = values.notna().to_numpy()
    x, person = values[known].to_numpy(dtype=float), group.person[known]
    if (n_persons := len(pd.unique(person))) < fewest:
        return {}
    if 0 < len(pd.unique(person[x != pd.Series(x).value_counts().idxmax()])) < fewest:
        return {}
    weight = np.ones(len(x)) if group.weight is None else group.weight[known]
    if weight.sum() ** 2 < fewest * (weight @ weight) * (1 - 1e-9):  # A few outweigh the rest.
        return {}
    mean, spread = np.average(x, weights=weight), np.sqrt(np.cov(x, aweights=weight))
    # A quartile is somebody's value, so it has no digit finer than a tenth of the spread.
    coarse = 1 - int(np.floor(np.log10(spread))) if np.ptp(x) and np.isfinite(spread) else 1
    digits = max(coarse, 1)
    found = {"exact": mean, "mean": round(mean, digits), "sd": round(float(spread), digits)}
    order = np.argsort(x)
    below = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    for name, share in QUARTILES.items():
        if n_persons * min(share, 1 - share) >= fewest:
            found[name] = round(float(np.interp(share, below, x[order])), coarse)
    return found
