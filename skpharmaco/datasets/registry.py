"""A simulated prescription registry in which the true effect is known."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.arguments import whole_number
from skpharmaco.array_types import Floats, Ints
from skpharmaco.cohort.making import make_cohort
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, whole_days
from skpharmaco.tables.times import write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import day_of, pack, person_of, sorted_union

_DRUG, _COMPARATOR = "N05AH03", "N06AB04"
_EVENT, _CONTROL_EVENT = "stroke", "fracture"
_FIRST_DAY, _LAST_DAY = 14_610, 18_261  # 2010-01-01 and 2019-12-31
_COURSES_A_YEAR = {_DRUG: 0.25, _COMPARATOR: 0.2}
_REFILL_PROBABILITY = 0.65
_LEAD_IN = 1_461  # Courses start four years early, so that some are under way on the first day.
_LOG_RATE_A_YEAR_OF_AGE = 0.05


@dataclass(frozen=True, repr=False)
class Registry:
    """Three long tables, and the `truth` behind them.

    Attributes
    ----------
    persons, prescriptions, events : DataFrame
    truth : dict
        ``drug`` multiplies the rate of ``event`` by ``relative_incidence`` for ``window`` days.
        ``comparator`` causes nothing, and nothing causes ``control_event``.

    See Also
    --------
    make_registry : Simulates the tables, and returns this.

    Examples
    --------
    >>> from skpharmaco.datasets import make_registry
    >>> registry = make_registry(100)
    >>> registry.truth["drug"], len(registry.cohort())
    ('N05AH03', 100)
    """

    persons: pd.DataFrame
    prescriptions: pd.DataFrame
    events: pd.DataFrame
    truth: dict[str, Any]

    def cohort(self) -> pd.DataFrame:
        """Return `make_cohort` of the three tables."""
        return make_cohort(self.persons, self.prescriptions, self.events)

    def __repr__(self) -> str:
        sizes = (len(self.persons), len(self.prescriptions), len(self.events))
        return "Registry({:,} persons, {:,} prescriptions, {:,} events)".format(*sizes)


class _People(NamedTuple):
    observed: Intervals
    birth: Ints
    frailty: Floats


def make_registry(
    n_persons: int = 20_000,
    *,
    relative_incidence: float = 3.0,
    window: Duration = 14,
    event_rate: float = 0.015,
    exposure_trend: float = 1.0,
    random_state: RandomState = 0,
) -> Registry:
    """Simulate ten years, 2010 to 2019, of adults' prescriptions and events.

    Persons enter late and leave early at random. Each of two drugs comes in courses of repeat
    prescriptions, of 14 or 28 days' supply. Events are a Poisson process whose rate rises 5% a
    year of age. A hidden frailty raises both the use of the drugs and the rate of the events,
    so comparing users with non-users overstates the effect.

    Parameters
    ----------
    n_persons : int, default=20_000
    relative_incidence : float, default=3.0
        What the drug "N05AH03" multiplies the rate of "stroke" by. "N06AB04" has no effect,
        and "fracture" is a negative control.
    window : duration, default=14
        The effect lasts from the day of each prescription for this many days.
    event_rate : float, default=0.015
        Events of each kind a year, for an unexposed person of 65 and of average frailty.
    exposure_trend : float, default=1.0
        What the rate of new courses of "N05AH03" is multiplied by each year.
    random_state : int, Generator, RandomState or None, default=0

    Returns
    -------
    Registry

    See Also
    --------
    make_extract : Raw files, with a study question for each design.

    Examples
    --------
    >>> from skpharmaco.datasets import make_registry
    >>> registry = make_registry(1_000, relative_incidence=2.0)
    >>> list(registry.prescriptions.columns)
    ['person_id', 'date', 'drug', 'days_supply', 'quantity', 'dose']
    >>> registry.truth["relative_incidence"], registry.truth["window"]
    (2.0, 14)
    """
    n_persons, days = whole_number(n_persons, "n_persons"), whole_days(window, "window", minimum=1)
    if not all(0 < value < np.inf for value in (relative_incidence, event_rate, exposure_trend)):
        raise DesignError("relative_incidence, event_rate and exposure_trend must be above zero.")
    rng = as_generator(random_state)
    people = _draw_people(rng, n_persons)
    drug = _draw_prescriptions(rng, people, _DRUG, exposure_trend)
    comparator = _draw_prescriptions(rng, people, _COMPARATOR, 1.0)
    start = drug["date"].to_numpy()
    at_risk = Intervals(drug["person_id"].to_numpy(), start, start + days - 1).merged()
    events = [
        _draw_events(rng, people, event_rate, at_risk, ratio).assign(event=code)
        for code, ratio in ((_EVENT, relative_incidence), (_CONTROL_EVENT, 1.0))
    ]
    persons = pd.DataFrame(
        {
            "person_id": people.observed.person + 1,
            "observation_start": write_times(people.observed.first, True),
            "observation_end": write_times(people.observed.last, True),
            "birth_date": write_times(people.birth, True),
            "censored": people.observed.last < _LAST_DAY,
            "sex": rng.choice(["F", "M"], n_persons),
        }
    )
    truth = {
        "drug": _DRUG,
        "event": _EVENT,
        "relative_incidence": relative_incidence,
        "window": days,
        "comparator": _COMPARATOR,
        "control_event": _CONTROL_EVENT,
    }
    history = max(365, days)  # Every prescription whose effect reaches observation is on record.
    prescriptions = _recorded([drug, comparator], people, history)
    return Registry(persons, prescriptions, _recorded(events, people, 0), truth)


def _draw_people(rng: np.random.Generator, n: int) -> _People:
    first = np.where(rng.random(n) < 0.7, _FIRST_DAY, rng.integers(_FIRST_DAY, _LAST_DAY - 730, n))
    last = np.minimum(first + 365 + rng.exponential(25 * DAYS_A_YEAR, n).astype(int), _LAST_DAY)
    birth = _FIRST_DAY - (rng.uniform(35, 80, n) * DAYS_A_YEAR).astype(int)
    return _People(Intervals(np.arange(n), first, last), birth, rng.gamma(2.0, 0.5, n))


def _draw_prescriptions(
    rng: np.random.Generator, people: _People, drug: str, trend: float
) -> pd.DataFrame:
    days = np.arange(_FIRST_DAY - _LEAD_IN, _LAST_DAY + 1)
    weight = trend ** ((days - days.mean()) / DAYS_A_YEAR)
    n_courses = rng.poisson(people.frailty * _COURSES_A_YEAR[drug] * len(days) / DAYS_A_YEAR)
    person = np.repeat(people.observed.person, n_courses)
    start = rng.choice(days, len(person), p=weight / weight.sum())
    supply, dose = rng.choice([14, 28], len(person), p=[0.3, 0.7]), rng.choice([5, 10], len(person))

    n_fills = rng.geometric(1 - _REFILL_PROBABILITY, len(person))
    course = np.repeat(np.arange(len(person)), n_fills)
    gap = np.ceil(supply[course] * rng.lognormal(0.1, 0.3, len(course))).astype(int)
    elapsed = np.cumsum(gap) - gap
    date = start[course] + elapsed - elapsed[np.cumsum(n_fills) - n_fills][course]
    columns = {"person_id": person[course], "date": date, "drug": drug}
    amounts = {"days_supply": supply[course], "quantity": 2 * supply[course], "dose": dose[course]}
    return pd.DataFrame(columns | amounts).drop_duplicates(["person_id", "date"])


def _draw_events(
    rng: np.random.Generator, people: _People, rate: float, at_risk: Intervals, ratio: float
) -> pd.DataFrame:
    """Draw at each person's highest rate, and thin to the rate of the day."""
    observed, highest = people.observed, max(ratio, 1.0)
    slope = _LOG_RATE_A_YEAR_OF_AGE / DAYS_A_YEAR
    peak = rate * people.frailty * np.exp(slope * (observed.last - people.birth - 65 * DAYS_A_YEAR))
    n_drawn = rng.poisson(highest * peak * observed.days / DAYS_A_YEAR)
    person = np.repeat(observed.person, n_drawn)
    day = rng.integers(observed.first[person], observed.last[person] + 1)
    effect = np.where(at_risk.locate(person, day) >= 0, ratio, 1.0)
    kept = rng.random(len(day)) < np.exp(slope * (day - observed.last[person])) * effect / highest
    keys = sorted_union(pack(person[kept], day[kept]))
    return pd.DataFrame({"person_id": person_of(keys), "date": day_of(keys)})


def _recorded(parts: list[pd.DataFrame], people: _People, history: int) -> pd.DataFrame:
    """Keep the records up to the end of observation, and from `history` days before its start."""
    table = pd.concat(parts, ignore_index=True)
    person, day = table["person_id"].to_numpy(), table["date"].to_numpy()
    table = table.assign(person_id=person + 1, date=write_times(day, True))
    first, last = people.observed.first[person], people.observed.last[person]
    seen = (day >= first - history) & (day <= last)
    return table[seen].sort_values(["person_id", "date"], kind="stable", ignore_index=True)
