"""`Restrict`: cut a cohort's observation down to the days that qualify."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal

import numpy as np

from skpharmaco.api_types import Frame
from skpharmaco.arguments import warn_of_no_effect
from skpharmaco.array_types import Ints
from skpharmaco.codes.sets import Codes
from skpharmaco.codes.wording import (
    days_in_words,
    duration_in_words,
    in_words,
    named_codes,
    range_in_words,
)
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError, RecordWarning
from skpharmaco.exposure.late_refills import warn_of_late_refills
from skpharmaco.exposure.supply import Supply, is_supply
from skpharmaco.exposure.windows import RiskWindows, Windows
from skpharmaco.steps.base import CohortStep
from skpharmaco.steps.changes import Change, Counts, DateColumn, ShiftedDate, changed, named_records
from skpharmaco.tables.ages import age_in_days
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.ledger import Cut
from skpharmaco.tables.periods import observed_in
from skpharmaco.tables.times import format_day, kind_of_time, read_day, read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts
from skpharmaco.timeline.windows import days_label

_NO_END = (
    "of the events selected by outside= have no end_date, so no days were removed for them. Fill "
    "it in if they are stays."
)


Limits = tuple[Any, Any]


class Restrict(CohortStep):
    """Cut each person's observation down to the days that qualify.

    Persons with no such day are dropped, and counted in every attrition table. The others
    keep all of their records, since earlier ones are history. A person whose observation
    is cut short is no longer ``censored``. A case series refuses, or warns of, a cut that
    follows from its own event.

    Parameters
    ----------
    period : (first, last), optional
        Dates or day numbers. Both count, and None is no limit.
    age : (youngest, oldest), optional
        ``("18y", "65y")`` is from the 18th birthday to the day of the 65th, in years of
        365.25 days. None is no limit. Needs ``birth_date``.
    prior_observation : duration, optional
        Leave out this many days at the start of every observation period.
    since, until : str or (str, duration), optional
        Date columns, whose own day counts. A pair shifts the date: ``("start", 90)`` is 90
        days after it, and ``("death_date", "-1y")`` a year before. If the date is missing,
        `since` keeps no days, and `until` keeps all.
    during : code, list or CodeList, optional
        Keep only the days that a supply of these drugs covers.
    window : "supply", duration, (first, last) or list of those, default="supply"
        Keep these days from each record of `during` instead. It may then be a diagnosis, as
        in ``"event:J18*"``.
    grace_period, stockpiling
        As in the designs.
    outside : code, list or CodeList, optional
        Leave out the stays of these events, from the day after ``date`` to ``end_date``.
        "*" is every event.
    keep_stays_of : code, list or CodeList, optional
        Do not leave out the stays that begin on the day of one of these events, whatever their
        other diagnoses. For a case series, name its event.

    See Also
    --------
    Keep : Keeps persons rather than days.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> cohort = sp.datasets.make_registry(100).cohort()
    >>> step = sp.steps.Restrict(period=("2015-01-01", None), prior_observation="1y")
    >>> step.fit_transform(cohort)["observation_start"].min()
    Timestamp('2015-01-01 00:00:00')
    """

    _code_arguments: ClassVar = {"drug": ("during",), "event": ("outside", "keep_stays_of")}

    def __init__(
        self,
        *,
        period: Limits | None = None,
        age: tuple[Duration | None, Duration | None] | None = None,
        prior_observation: Duration | None = None,
        since: DateColumn | None = None,
        until: DateColumn | None = None,
        during: Codes = None,
        window: Windows = "supply",
        grace_period: Duration = 0,
        stockpiling: bool = False,
        outside: Codes = None,
        keep_stays_of: Codes = None,
    ) -> None:
        self.period = period
        self.age = age
        self.prior_observation = prior_observation
        self.since = since
        self.until = until
        self.during = during
        self.window = window
        self.grace_period = grace_period
        self.stockpiling = stockpiling
        self.outside = outside
        self.keep_stays_of = keep_stays_of

    def _apply(self, cohort: Any) -> Frame:
        if self.during is None or not is_supply(self.window):
            Supply.read(vars(self)).warn_unread("a drug in during, and window='supply'")
        if self.during is None and not is_supply(self.window):
            warn_of_no_effect(["window"], "codes in during")
        if self.keep_stays_of is not None and self.outside is None:
            warn_of_no_effect(["keep_stays_of"], "the stays to leave out, in outside")
        return changed(cohort, _restrict, self)


def _restrict(cohort: CohortArrays, rules: Restrict) -> Change:
    counts, periods, n_left = Counts(cohort.size), cohort.periods, len(cohort)
    for reason, left in _days_left(cohort, rules, counts):
        n_before, n_left = n_left, int(np.count_nonzero(run_starts(left.person)))
        lost_days = periods.days.sum() - left.days.sum()
        counts.ledger.exclude(f"persons {reason} (restrict)", n_before - n_left, lost_days)
        periods = left
    frame, spans = observed_in(cohort.frame, periods, cohort.are_dates)
    if "censored" in frame.columns:  # An end that the study sets is not an early one.
        frame["censored"] &= spans.last == cohort.days("observation_end", "restrict")[spans.person]
    return Change(frame, counts)


def _days_left(
    cohort: CohortArrays, rules: Restrict, counts: Counts
) -> Iterator[tuple[str, Intervals]]:
    """Yield who fails each rule, and the days that meet all the rules so far."""
    days, say = cohort.periods, counts.ledger.methods.append
    yield "with no day of observation", days
    # First, so that days before the period or the youngest age count as prior observation.
    if rules.prior_observation is not None:
        prior = whole_days(rules.prior_observation, "prior_observation", minimum=0)
        days = days.clipped(days.first + prior, MAX_DAY)
        if prior:
            say(f"Follow-up began after {days_in_words(prior)} of continuous observation.")
        yield f"without {prior} days of prior observation", days
    if rules.period is not None:
        limits = _limits(rules.period, "period", lambda t: read_day(t, "period", cohort.are_dates))
        days = days.clipped(*limits)
        ends = (None if abs(t) == MAX_DAY else format_day(t, cohort.are_dates) for t in limits)
        say(f"We restricted follow-up to the period {range_in_words(*ends)}.")
        yield "not observed in the period", days
    if rules.age is not None:
        youngest, oldest = _limits(rules.age, "age", lambda age: age_in_days(age, "age"))
        birth = cohort.days("birth_date", "age", days.person)[days.person]
        days = days.clipped(birth + youngest, birth + oldest)
        ages = range_in_words(
            *(None if age is None else f"age {duration_in_words(age)}" for age in rules.age)
        )
        say(f"We followed patients {ages}.")
        yield f"not observed {ages}", days
    if rules.since is not None:
        cut = _cut(cohort, "since", rules.since, counts)
        days = days.clipped(cut.days[days.person], MAX_DAY)
        say(f"Follow-up began no earlier than {cut.words(cohort.ledger.methods)}.")
        yield f"not observed since {cut.words()}", days
    if rules.until is not None:
        cut = _cut(cohort, "until", rules.until, counts)
        days = days.clipped(-MAX_DAY, cut.days[days.person])
        say(f"Follow-up ended no later than {cut.words(cohort.ledger.methods)}.")
        yield f"not observed until {cut.words()}", days
    if rules.during is not None:
        (own,), source = named_records(cohort, rules.during, None, counts, "during")
        counts.ledger.cuts.append(Cut(rule="during", column=None, source=source))
        windows = RiskWindows.read(vars(rules))
        if windows.before:
            raise DesignError(f"window must reach the day of the record; got {rules.window!r}.")
        at_risk = windows.days(own)
        if windows.whole_supply:
            warn_of_late_refills(at_risk, windows.supply, named_codes(rules.during))
        days = days.overlap(at_risk)
        counts.ledger.methods += _during_in_words(in_words(rules.during, "or"), windows)
        yield f"not observed during a {'supply' if windows.on_supply else 'window'}", days
    if rules.outside is not None:
        days = days.without(_days_in_stays(cohort, rules.outside, rules.keep_stays_of, counts))
        spared = f", except stays that began with {named_codes(rules.keep_stays_of)}"
        say(
            f"We excluded from follow-up the days after admission in each stay recorded as "
            f"{named_codes(rules.outside)}{spared * (rules.keep_stays_of is not None)}."
        )
        yield "not observed outside the stays", days


def _during_in_words(codes: str, windows: RiskWindows) -> list[str]:
    if windows.on_supply:
        return [
            f"We restricted follow-up to the days covered by a supply of {codes}.",
            *windows.supply.sentences,
        ]
    days = in_words([days_label(window) for window in windows.at_risk])
    return [f"We restricted follow-up to {days} from each record of {codes} (day 0)."]


def _cut(
    cohort: CohortArrays, rule: Literal["since", "until"], date: DateColumn, counts: Counts
) -> ShiftedDate:
    cut = ShiftedDate.read(cohort, date, rule)
    source = cohort.ledger.sources.get(cut.column)
    counts.ledger.cuts.append(Cut(rule=rule, column=cut.column, source=source, shift=cut.shift))
    return cut


def _days_in_stays(
    cohort: CohortArrays, outside: Codes, keep_stays_of: Codes, counts: Counts
) -> Intervals:
    (stays,), source = named_records(cohort, None, outside, counts, "outside")
    counts.ledger.cuts.append(Cut(rule="outside", column=None, source=source))
    if keep_stays_of is not None:
        (spared,), _ = named_records(cohort, None, keep_stays_of, counts, "keep_stays_of")
        stays = stays.where(~np.isin(stays.keys, spared.keys))
    inside = Intervals(stays.person, stays.day + 1, _discharges(cohort, stays, counts))
    return inside.where(inside.days > 0).merged()


def _discharges(cohort: CohortArrays, stays: Records, counts: Counts) -> Ints:
    if len(stays) == 0:
        return stays.day
    if "end_date" not in stays.table.column_names:
        raise DesignError(
            "outside needs the last day of each stay, but the events have no end_date. Add it, "
            "or name yours with columns={'events': {'end_date': ...}} in make_cohort."
        )
    given, are_dates = stays.values("end_date", "outside"), cohort.are_dates
    times, remedy = read_times(given), "Correct these stays before make_cohort."
    stays.refuse(given, times.unlike(are_dates), f"is not {kind_of_time(are_dates)}", remedy)
    stays.refuse(given, times.known & (times.days < stays.day), "is before date", remedy)
    counts.warnings[RecordWarning, _NO_END] = int(np.count_nonzero(times.missing))
    return np.where(times.missing, stays.day, times.days)


def _limits(pair: Limits, name: str, read: Callable[[Any], int]) -> tuple[int, int]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise DesignError(
            f"{name} must be a pair (first, last), with None for no limit; got {pair!r}."
        )
    first = -MAX_DAY if pair[0] is None else read(pair[0])
    last = MAX_DAY if pair[1] is None else read(pair[1])
    if last < first:
        raise DesignError(f"{name} ends before it starts: {pair!r}.")
    return first, last
