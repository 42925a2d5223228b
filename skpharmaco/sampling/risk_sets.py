"""Who can be in a matched set, the draw, and the rows of those who are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_number, warn_of_no_effect
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.codes.conditions import WhereCounts
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import Codes, pooled_set, read_sets
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.sampling.draws import Caliper, draw_controls
from skpharmaco.sampling.future_users import FutureUse
from skpharmaco.tables.durations import Duration, duration_days, whole_days
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.times import month_of, read_times, write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_ADDED_COLUMNS = ("index_date", "case", "match_id")


@dataclass(frozen=True, repr=False)
class MatchedSets:
    """The members of all sets, by set and with the case first. `rows` are the cohort's."""

    rows: Ints
    is_case: Mask
    index_day: Ints
    match_id: Ints


@dataclass(frozen=True, repr=False)
class Candidates:
    """All that the draw reads, without any record. A person is a position, in the order of ids.

    `at_risk` has the days on which a person can be a control, and `onset` each person's first
    event. Sets share the days since `origin`, and the values in `match_on`. `where_counts` and
    `future_use` are for the warnings.
    """

    at_risk: Intervals
    cases: Ints
    onset: Ints
    origin: Ints
    match_on: list[pd.Series]
    calipers: list[Caliper]
    where_counts: Sequence[WhereCounts] = ()
    future_use: FutureUse = field(default_factory=FutureUse)

    def draw(self, rng: np.random.Generator, n_controls: int, lost: Ledger) -> MatchedSets:
        """Draw the sets, and count the short ones in `lost`."""
        elapsed = self.onset - self.origin
        at_risk = self.at_risk.shifted(-self.origin[self.at_risk.person])
        case, control = draw_controls(
            rng, at_risk, self._groups(), self.calipers, self.cases, elapsed, n_controls
        )
        sizes = np.bincount(case, minlength=len(elapsed))[self.cases]
        lost.count("cases without an eligible control (sample_controls)", int(np.sum(sizes == 0)))
        lost.count(
            f"sets kept with fewer than {n_controls} controls (sample_controls)",
            int(np.sum((sizes > 0) & (sizes < n_controls))),
        )
        # A set goes by its case's row, and within it 0 stands for the case.
        width = len(elapsed) + 1
        members = np.r_[self.cases[sizes > 0] * width, case * width + control + 1]
        case, member = np.divmod(np.sort(members), width)
        rows, is_case = np.where(member == 0, case, member - 1), member == 0
        return MatchedSets(rows, is_case, self.origin[rows] + elapsed[case], np.cumsum(is_case))

    def _groups(self) -> Ints:
        """Number the combinations of the matching columns."""
        group = np.zeros(len(self.onset), dtype=np.int64)
        for column in self.match_on:
            level, levels = pd.factorize(column, use_na_sentinel=False)
            group = group * len(levels) + level
            if group.max(initial=0) > len(group):
                group = pd.factorize(group)[0]
        return group


@dataclass(frozen=True)
class SamplingRules:
    """The arguments of `sample_controls` that say who can be in a set."""

    event: Codes
    match_on: list[str]
    caliper: dict[str, Duration]
    entry: str | None
    since_entry: bool
    prior_observation: Duration
    users_of: Codes
    used_within: Duration | None

    def __post_init__(self) -> None:
        if self.used_within is not None and self.users_of is None:
            warn_of_no_effect(["used_within"], "the drugs, in users_of")

    def candidates(self, source: CohortArrays, ledger: Ledger, lost: Ledger) -> Candidates:
        """Count in `ledger` the persons who never enter, and in `lost` the ineligible cases."""
        outcome = outcome_set(self.event, source.known_codes)
        events, where_counts = source.records_of(outcome), source.where_counts(outcome)
        events = events.where(run_starts(events.person))
        onset = np.full(len(source), MAX_DAY + 1)
        onset[events.person] = events.day
        entry, enters = self._entry(source, ledger)
        entrants = None if enters.all() else np.flatnonzero(enters)
        cases = events.person[enters[events.person]]
        for failing, days in self._conditions(source, entry):
            meets = days.locate(cases, onset[cases]) >= 0
            lost.count(f"cases {failing} (sample_controls)", int(np.sum(~meets)))
            cases = cases[meets]
        if self.users_of is not None:
            where_counts += source.prescriptions.where_counts(*read_sets(self.users_of, "users_of"))
        derived = self.derived_columns(source, entrants)
        return Candidates(
            at_risk=days.clipped(-MAX_DAY, onset[days.person] - 1),
            cases=cases,
            onset=onset,
            origin=entry * enters if self.since_entry else np.zeros_like(onset),
            match_on=[
                derived[key] if key in derived else source.column(key, "match_on", entrants)
                for key in self.match_on
            ],
            calipers=[
                _read_caliper(source, key, distance, derived.get(key), entrants)
                for key, distance in self.caliper.items()
            ],
            where_counts=where_counts,
            future_use=FutureUse.of(source, days),
        )

    def derived_columns(self, source: CohortArrays, needed: Ints | None) -> dict[str, pd.Series]:
        if "birth_year" not in (*self.match_on, *self.caliper) or "birth_year" in source.frame:
            return {}
        born = source.days("birth_date", "Matching on 'birth_year'", needed)
        return {"birth_year": pd.Series(month_of(born) // 12 + 1970 * source.are_dates)}

    def _entry(self, source: CohortArrays, ledger: Ledger) -> tuple[Ints, Mask]:
        """Return each person's first day in the cohort, and whether there is one."""
        if self.entry is None:
            return np.full(len(source), -MAX_DAY), np.ones(len(source), dtype=bool)
        if not isinstance(self.entry, str):
            raise DesignError(f"entry must be the name of a date column; got {self.entry!r}.")
        column = source.column(self.entry, "entry", np.zeros(0, dtype=np.int64))
        enters = ~read_times(column).missing
        day = source.days(self.entry, "entry", np.flatnonzero(enters))
        days_lost = int(source.periods.days[~enters[source.periods.person]].sum())
        reason = f"persons without a date in {self.entry!r} (sample_controls)"
        ledger.exclude(reason, int(np.sum(~enters)), days_lost)
        return np.where(enters, day, MAX_DAY + 1), enters

    def _conditions(self, source: CohortArrays, entry: Ints) -> list[tuple[str, Intervals]]:
        """Return what fails each condition in turn, and the days that meet all of them so far."""
        days = source.periods
        conditions = [("whose first event lies outside observation", days)]
        if prior := whole_days(self.prior_observation or 0, "prior_observation", minimum=0):
            days = days.clipped(days.first + prior, MAX_DAY)
            conditions.append((f"with under {prior} days of prior observation", days))
        if self.entry is not None:
            days = days.clipped(entry[days.person], MAX_DAY)
            conditions.append((f"whose first event is before {self.entry!r}", days))
        if self.users_of is None:
            return conditions
        drugs = pooled_set(self.users_of, "users_of", source.known_codes("prescriptions"))
        own = source.prescriptions.matching(drugs)
        last: Ints = np.full(len(own), MAX_DAY)
        if self.used_within is not None:
            last = own.day + whole_days(self.used_within, "used_within", minimum=1) - 1
        days = Intervals(own.person, own.day, last).merged().overlap(days)
        return [*conditions, (f"who had not used {drugs.name}", days)]


def _read_caliper(
    source: CohortArrays,
    key: str,
    distance: Duration,
    derived: pd.Series | None,
    needed: Ints | None,
) -> Caliper:
    column = source.column(key, "caliper", needed) if derived is None else derived
    name, is_numeric = f"caliper[{key!r}]", column.dtype.kind in "iuf"
    if not is_numeric and len(column) and not read_times(column).are_dates:
        raise DesignError(
            f"caliper needs numbers or dates, but persons.{key} holds {column.dtype}. Convert it, "
            "or use match_on."
        )
    may_be_days = not source.are_dates and key != "birth_year"
    if not is_numeric or (may_be_days and not isinstance(distance, Real)):
        days = source.days(key, "caliper", needed).astype(float)
        return Caliper(days, round(duration_days(distance, name, minimum=0)))
    if not (is_number(distance) and 0 <= distance < np.inf):
        raise DesignError(
            f"{name} must be a number from 0 up, in the units of that column; got {distance!r}."
        )
    values: Floats = column.to_numpy(dtype=float, na_value=0.0)
    if np.isinf(values).any():
        raise DesignError(f"caliper: persons.{key} has infinite values. Correct them.")
    return Caliper(values, float(distance))


def in_order_of_id(frame: pd.DataFrame) -> pd.DataFrame:
    if taken := [key for key in _ADDED_COLUMNS if key in frame.columns]:
        raise DesignError(
            f"The cohort already has the columns {shorten(taken)}, which sample_controls would "
            "overwrite. Sample from the whole, unmatched cohort, or drop these columns."
        )
    if frame["person_id"].is_monotonic_increasing:
        return frame
    # By position, as the index may be named person_id too.
    return frame.take(frame["person_id"].argsort(kind="stable").to_numpy(np.int64))


def with_records(source: CohortArrays, sets: MatchedSets, rules: SamplingRules) -> pd.DataFrame:
    matched = _take(source, sets.rows)
    for key, values in rules.derived_columns(source, sets.rows).items():
        matched[key] = values.to_numpy()[sets.rows]
    matched["index_date"] = write_times(sets.index_day, source.are_dates)
    matched["case"], matched["match_id"] = sets.is_case, sets.match_id.astype(np.int64)
    return matched


def _take(source: CohortArrays, rows: Ints) -> pd.DataFrame:
    """Gather in order, then arrange: quicker than jumping about in a large cohort."""
    used = source.has_any(rows)
    distinct, place = np.flatnonzero(used), np.cumsum(used, dtype=np.int32)[rows] - 1
    columns = {
        key: pd.Series(column.array.take(distinct).take(place), dtype=column.dtype, copy=False)
        for key, column in source.frame.items()
    }
    return pd.DataFrame(columns, copy=False)
