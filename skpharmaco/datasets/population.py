"""The persons of a simulated extract, and the processes behind their drugs and events."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, person_of, run_starts, sorted_union

FIRST_DAY, LAST_DAY = 14_610, 18_261  # 2010-01-01 and 2019-12-31
FIRST_RECORD = 13_514  # 2007-01-01
LONGEST_LAPSE = 30
_FIRST_COURSE = 12_418  # 2004-01-01, so that use is steady when the records begin.
_LIFE_SCALE, _LIFE_SHAPE = 92 * DAYS_A_YEAR, 8

Effect = Callable[[Ints, Ints], Floats]


class Happenings(NamedTuple):
    person: Ints
    day: Ints


class Fills(NamedTuple):
    """Prescriptions in order of person and day, each of which `lasts` so many days."""

    person: Ints
    day: Ints
    lasts: Ints

    def covering(self, first: int = 0, last: Ints | int | None = None) -> Intervals:
        """Return these days after each prescription; by default, as long as it lasts."""
        last = self.lasts - 1 if last is None else last
        return Intervals(self.person, self.day + first, self.day + last).merged()

    def where(self, rows: Mask | Ints) -> "Fills":
        return Fills(self.person[rows], self.day[rows], self.lasts[rows])


@dataclass(frozen=True, repr=False)
class Population:
    """An enrolment that has not ended lasts to `MAX_DAY`. It takes no notice of `death`."""

    birth: Ints
    death: Ints
    is_female: Mask
    frailty: Floats
    enrolment: Intervals

    @classmethod
    def draw(cls, rng: np.random.Generator, n: int) -> "Population":
        birth = FIRST_DAY - (rng.uniform(45, 80, n) * DAYS_A_YEAR).astype(int)
        late = rng.random(n) < 0.2
        entry = FIRST_DAY + np.where(late, rng.integers(0, 2_200, n), -rng.integers(1, 1_000, n))
        start = np.maximum(entry, FIRST_DAY)
        survived = ((start - birth) / _LIFE_SCALE) ** _LIFE_SHAPE
        life = _LIFE_SCALE * (survived + rng.exponential(size=n)) ** (1 / _LIFE_SHAPE)
        leaving = start + 900 + rng.exponential(60 * DAYS_A_YEAR, n).astype(int)
        leaving[leaving >= LAST_DAY] = MAX_DAY

        gap = rng.choice([0, 1, 2], n, p=[0.85, 0.12, 0.03])
        paused = start + rng.integers(100, 450, n)
        lengths = rng.integers(1, LONGEST_LAPSE + 1, n), rng.integers(90, 400, n)
        resumed, twice = paused + 1 + np.where(gap == 1, *lengths), np.flatnonzero(gap)
        enrolment = Intervals(
            np.r_[np.arange(n), twice],
            np.r_[entry, resumed[twice]],
            np.r_[np.where(gap > 0, paused, leaving), leaving[twice]],
        )
        death = birth + np.ceil(life).astype(int)
        return cls(birth, death, rng.random(n) < 0.5, rng.gamma(4, 0.25, n), enrolment.merged())

    def __len__(self) -> int:
        return len(self.birth)

    @property
    def observed(self) -> Intervals:
        """The days on which an event reaches the records."""
        spells = self.enrolment.merged(LONGEST_LAPSE)
        return spells.clipped(FIRST_DAY, np.minimum(self.death, LAST_DAY)[spells.person])

    def dying(self, person: Ints, day: Ints) -> "Population":
        death = self.death.copy()
        death[person] = day
        return replace(self, death=death)


def draw_courses(
    rng: np.random.Generator,
    a_year: Floats,
    gaps: Callable[[int], Floats],
    *,
    mean_fills: float = 1,
    rest: int = 0,
    growth: float = 1,
) -> Fills:
    """Draw courses at each person's rate, which is multiplied by `growth` each year.

    A prescription lasts until the next. A course is dropped if it would start within `rest`
    days of the end of an earlier one.
    """
    days = np.arange(_FIRST_COURSE, LAST_DAY + 1)
    weight = growth ** ((days - (FIRST_DAY + LAST_DAY) / 2) / DAYS_A_YEAR)
    person = np.repeat(np.arange(len(a_year)), rng.poisson(a_year * weight.sum() / DAYS_A_YEAR))
    start = np.sort(pack(person, rng.choice(days, len(person), p=weight / weight.sum())))
    n_fills = rng.geometric(1 / mean_fills, len(start))
    course = np.repeat(np.arange(len(start)), n_fills)
    lasts = np.maximum(np.round(gaps(len(course))), 1).astype(np.int64)
    elapsed = np.cumsum(lasts) - lasts
    keys = start[course] + elapsed - elapsed[np.cumsum(n_fills) - n_fills][course]
    free_from = np.maximum.accumulate((keys + lasts)[np.cumsum(n_fills) - 1]) + rest
    is_clear = start >= np.r_[0, free_from][:-1]
    fills = Fills(person_of(keys), day_of(keys), lasts)
    return fills.where(is_clear[course] & (fills.day >= FIRST_RECORD) & (fills.day <= LAST_DAY))


def draw_events(
    rng: np.random.Generator,
    people: Population,
    a_year: Floats | float,
    *effects: tuple[Effect, Floats | float],
) -> Happenings:
    """Thin a Poisson process. Each effect multiplies the rate, and comes with its upper bound."""
    observed, highest = people.observed, np.ones(len(people))
    for _, bound in effects:
        highest = highest * bound
    n_drawn = rng.poisson((a_year * highest)[observed.person] * observed.days / DAYS_A_YEAR)
    period = np.repeat(np.arange(len(observed)), n_drawn)
    person = observed.person[period]
    day = rng.integers(observed.first[period], observed.last[period] + 1)
    ratio = np.prod([effect(person, day) for effect, _ in effects], axis=0)
    keys = sorted_union(pack(person, day)[rng.random(len(day)) * highest[person] < ratio])
    return Happenings(person_of(keys), day_of(keys))


def on(days: Intervals, ratio: float) -> tuple[Effect, float]:
    """Return the effect that multiplies the rate by `ratio` on these days."""
    return lambda person, day: np.where(days.locate(person, day) >= 0, ratio, 1.0), max(ratio, 1)


def ageing(people: Population, a_year: float) -> tuple[Effect, Floats]:
    """Return the effect that multiplies the rate by `a_year` for each year over 70."""

    def effect(person: Ints, day: Ints) -> Floats:
        return np.asarray(a_year ** ((day - people.birth[person]) / DAYS_A_YEAR - 70))

    return effect, effect(np.arange(len(people)), np.full(len(people), LAST_DAY))


def first_of(events: Happenings) -> Happenings:
    first = run_starts(events.person)
    return Happenings(events.person[first], events.day[first])
