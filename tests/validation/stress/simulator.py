"""A registry in which each complication of real records can be switched on.

Every person moves forward in time, from one occurrence to the next: the start of a course, a
refill, an admission, an event. All take their next step together. Nothing can depend on the future.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import skpharmaco as sp

RATIO, PACK = 3.0, 28  # The drug triples the rate of the event for 28 days from each dispensing.
YEAR, DAYS = 365.25, 1461
FIRST_DAY = np.datetime64("2018-01-01")  # A Monday.
GAP_SPREAD = 0.15  # Of the log of the days between refills.
# The mean ratio from one refill to the next: a late one leaves some days unexposed.
_GAPS = stats.lognorm(GAP_SPREAD, scale=PACK)
TREATED_RATIO = 1 + (RATIO - 1) * _GAPS.expect(lambda gap: min(gap, PACK)) / _GAPS.mean()

SWITCHES = {
    "refills": "Courses average six packs, refilled after 28 ± 4 days. A third as many start.",
    "late": "Refills come after 31 ± 5 days, and each pack is made to last until then.",
    "entry": "Half of the persons enter late, and 12% leave each year.",
    "death": "3% a year die at 70, doubling every 8 years of age, and more among the frail.",
    "fatal": "A quarter of events lead to death, after 14 days on average.",
    "stop": "After 30% of events, neither drug is ever dispensed again.",
    "deter": "After an event, a new course is 40% less likely to start.",
    "prompt": "15% of events in untreated persons start a course within 30 days.",
    "switch": "5% of dispensings change the drug, as do half of the events during a course.",
    "same day": "3% of events are treated on that day.",
    "repeats": "Each event is coded twice more on average, 14 days later on average.",
    "weekdays": "Nothing is dispensed at weekends, when events are half as common.",
    "season": "Courses start 50% more often in midwinter, and events are 25% more common.",
    "age": "The event's rate doubles every 6 years of age, not every 20, and use every 15.",
    "rise": "Use of the drug doubles every year.",
    "launch": "The drug is sold in the middle two years only, and is three times as popular.",
    "frailty": "A hidden trait (log SD 0.7) multiplies the event's rate, and its root the use.",
    "hospital": (
        "Stays of 10 days on average follow each event, and other causes 0.4 times a year. In "
        "those others the event's rate is fivefold. What the hospital dispenses is not on record."
    ),
    "common": "The drugs are used twice as often, and the event is four times as common.",
    "rare": "The drugs are used a tenth as often.",
}
_START, _REFILL, _ADMISSION, _EVENT = range(4)


@dataclass(frozen=True)
class Registry:
    """`first_year_ratio` is the true mean rate ratio in the year after a first recorded use.

    `luck` is the share by which the events exceed their true expectation, which is 0 on average,
    and its variance: on the days of the "drug", of the "comparator", and on the "other" days.
    """

    persons: pd.DataFrame
    prescriptions: pd.DataFrame
    events: pd.DataFrame
    first_year_ratio: float
    luck: dict

    def cohort(self, after_death="cut"):
        return sp.make_cohort(
            self.persons, self.prescriptions, self.events, after_death=after_death
        )


def ratio_on_treatment(grace_period, is_late):
    """Return the true mean ratio from the start of a course until a refill is that overdue."""
    gaps = stats.lognorm(GAP_SPREAD, scale=PACK + 3 * is_late)
    gap = np.round(gaps.ppf(np.linspace(0.0005, 0.9995, 1_000)))
    followed = np.minimum(gap, PACK + grace_period)
    exposed = followed if is_late else np.minimum(gap, PACK)
    share = (5 * exposed.mean() + PACK) / (5 * followed.mean() + PACK + grace_period)
    return 1 + (RATIO - 1) * share


def simulate(switches, n_persons, seed):
    """Return four years of records of "drug", an inert "comparator", and "event"."""
    if unknown := set(switches) - set(SWITCHES):
        raise ValueError(f"Unknown switches: {sorted(unknown)}")
    return _Simulation(set(switches), n_persons, np.random.default_rng(seed)).run()


class _Simulation:
    """Dispensings happen at the start of a day, and events at noon."""

    def __init__(self, on, n, rng):
        self.on, self.rng, self.everybody = on, rng, np.arange(n)
        self.age = rng.uniform(50, 85, n)
        self.indication = rng.random(n) < 0.5
        self.region = rng.random(n) < 0.5
        self.takes_drug = rng.random(n) < np.where(self.region, 0.9, 0.1)  # Or the comparator.
        frailty = rng.lognormal(-0.245, 0.7, n) if "frailty" in on else np.ones(n)
        self._observe(n, frailty)

        self.doubling = 6 if "age" in on else 20
        risk = 2 ** (self.age / self.doubling)
        self.event_rate = 0.02 / YEAR * frailty * risk / risk.mean() / 2 ** (2 / self.doubling)
        self.start_rate = np.where(self.indication, 2.0, 0.1) / YEAR * np.sqrt(frailty)
        self.start_rate /= (3 if "refills" in on else 1) * (10 if "rare" in on else 1)
        if "common" in on:
            self.start_rate, self.event_rate = 2 * self.start_rate, 4 * self.event_rate
        if "age" in on:
            self.start_rate *= 2 ** ((self.age - 70) / 15)
        # Candidates arrive at the highest rate, and are kept in proportion to the rate of the day.
        days = np.arange(-366, DAYS)
        self.most_use, self.most_risk = self._use(days, True).max(), self._risk(days).max()
        self.most_use = max(self.most_use, self._use(days, False).max())
        self.most_risk *= RATIO * (5 if "hospital" in on else 1)

        self.in_hospital_until, self.ill_until = np.full((2, n), -np.inf)
        self.covered_until = np.full((2, n), -np.inf)  # By the comparator, and by the drug.
        self.covered, self.weighted_events = [], np.zeros((3, 2))
        self.first_use = np.full(n, np.inf)
        self.stopped, self.had_event = np.zeros((2, n), dtype=bool)
        self.dispensed, self.occurred, self.first_year = [], [], np.zeros(2)
        self.due = np.full((4, n), np.inf)
        self._await_course(self.everybody, self.entry - 366)  # Some are on treatment at entry.
        self._await_event(self.everybody, self.entry)
        if "hospital" in on:
            self.due[_ADMISSION] = self.entry + rng.exponential(YEAR / 0.4, n)

    def _observe(self, n, frailty):
        rng = self.rng
        self.entry, self.exit, self.death = np.zeros(n), np.full(n, DAYS - 1.0), np.full(n, np.inf)
        if "entry" in self.on:
            self.entry = rng.integers(0, DAYS - 90, n) * (rng.random(n) < 0.5) * 1.0
            self.exit = np.minimum(self.exit, self.entry + np.ceil(rng.exponential(YEAR / 0.12, n)))
        if "death" in self.on:
            slope = np.log(2) / 8
            rate = 0.03 * frailty * np.exp(slope * (self.age + self.entry / YEAR - 70))
            years = np.log1p(slope * rng.exponential(size=n) / rate) / slope
            self.death = self.entry + np.floor(YEAR * years)

    def _use(self, day, takes_drug):
        factor = np.ones(len(day))
        if "season" in self.on:
            factor *= 1 + 0.5 * np.cos(2 * np.pi * (day - 15) / YEAR)
        if "age" in self.on:
            factor *= 2 ** (day / YEAR / 15)
        if "rise" in self.on:
            factor *= np.where(takes_drug, 2 ** (day / YEAR - 2.5), 1)
        if "launch" in self.on:
            factor *= np.where(takes_drug, 3 * self._is_sold(day), 1)
        return factor

    def _is_sold(self, day):
        return ((day >= 365) & (day < 1096)) | ("launch" not in self.on)

    def _risk(self, day):
        factor = 2 ** (day / YEAR / self.doubling)
        if "season" in self.on:
            factor *= 1 + 0.25 * np.cos(2 * np.pi * (day - 15) / YEAR)
        if "weekdays" in self.on:
            factor *= np.where(day % 7 < 5, 7 / 6, 7 / 12)
        return factor

    def _chance(self, who, probability):
        return self.rng.random(len(who)) < probability

    def _open_day(self, day):
        """Saturday's visit is made on Friday, and Sunday's on Monday."""
        return day + np.array([0, 0, 0, 0, 0, -1, 1])[day.astype(int) % 7] * ("weekdays" in self.on)

    def _await_course(self, who, day):
        wait = self.rng.exponential(1 / (self.start_rate[who] * self.most_use))
        self.due[_START, who] = self._open_day(day + np.ceil(np.minimum(wait, 10 * DAYS)))

    def _await_event(self, who, day):
        wait = self.rng.exponential(1 / (self.event_rate[who] * self.most_risk))
        self.due[_EVENT, who] = day + np.floor(wait) + 0.5

    def run(self):
        who, steps = self.everybody, (self._start, self._dispense, self._admit, self._event)
        while len(who):
            due = self.due[:, who]
            kind, day = due.argmin(axis=0), np.floor(due.min(axis=0))
            goes_on = day <= np.minimum(self.exit[who], self.death[who])
            who, kind, day = who[goes_on], kind[goes_on], day[goes_on]
            for k, step in enumerate(steps):
                if len(rows := np.flatnonzero(kind == k)):
                    step(who[rows], day[rows])
        return self._tables()

    def _start(self, who, day):
        deterred = np.where(self.had_event[who] & ("deter" in self.on), 0.6, 1)
        starts = self._chance(who, deterred * self._use(day, self.takes_drug[who]) / self.most_use)
        self._await_course(who[~starts], day[~starts])
        self._dispense(who[starts], day[starts])

    def _dispense(self, who, day):
        self.due[_START, who] = self.due[_REFILL, who] = np.inf
        if "switch" in self.on:
            self.takes_drug[who] ^= self._chance(who, 0.05)
        given = ~self.stopped[who] & (self._is_sold(day) | ~self.takes_drug[who])
        who, day = who[given], day[given]
        is_drug = self.takes_drug[who]
        seen = (day >= self.entry[who]) & (day > self.in_hospital_until[who])
        self.dispensed.append((who[seen], day[seen], is_drug[seen]))
        users = who[seen & is_drug]
        self.first_use[users] = np.minimum(self.first_use[users], day[seen & is_drug])

        refills = self._chance(who, 5 / 6 * ("refills" in self.on))
        usual = PACK + 3 * ("late" in self.on)
        gap = np.round(self.rng.lognormal(np.log(usual), GAP_SPREAD, refills.sum()))
        self.due[_REFILL, who[refills]] = self._open_day(day[refills] + gap)
        self._await_course(who[~refills], day[~refills] + PACK)

        last, kind = day + PACK - 1, is_drug.astype(int)
        if "late" in self.on:
            last[refills] = np.maximum(last[refills], self.due[_REFILL, who[refills]] - 1)
        self.covered.append((who, np.maximum(day, self.covered_until[kind, who] + 1), last, kind))
        self.covered_until[kind, who] = last

    def _admit(self, who, day):
        self.ill_until[who] = self._stay(who, day)
        self.due[_ADMISSION, who] = (
            self.ill_until[who] + 1 + self.rng.exponential(YEAR / 0.4, len(who))
        )

    def _stay(self, who, day):
        last = day + self.rng.geometric(1 / 10, len(who))
        self.in_hospital_until[who] = np.maximum(self.in_hospital_until[who], last)
        return last

    def _event(self, who, day):
        self._await_event(who, day + 1)
        illness = np.where(day <= self.ill_until[who], 5, 1)
        baseline, covered = self._risk(day) * illness, day <= self.covered_until[:, who]
        ratio = np.where(covered[1], RATIO, 1)
        lag = day - self.first_use[who]
        weight = baseline * ((lag >= 1) & (lag <= 365) & ~self.had_event[who])
        self.first_year += weight @ ratio, weight.sum()
        happens = self._chance(who, baseline * ratio / self.most_risk)
        counted = happens / (illness * ratio)
        self.weighted_events += np.r_[covered, ~covered[1:]] @ np.c_[counted, counted**2]
        self.occurred.append((who[happens], day[happens]))
        self.had_event[who[happens]] = True
        self._consequences(who[happens], day[happens])

    def _consequences(self, who, day):
        on, rng = self.on, self.rng
        in_course = np.isfinite(self.due[_REFILL, who])
        if "fatal" in on:
            death = np.where(self._chance(who, 0.25), day + rng.exponential(14, len(who)), np.inf)
            self.death[who] = np.minimum(self.death[who], np.floor(death))
        if "same day" in on:
            treated = self._chance(who, 0.03)
            self._dispense(who[treated], day[treated])
        if "hospital" in on:
            self._stay(who, day)
        if "stop" in on:
            self.stopped[who] |= self._chance(who, 0.3)
        if "switch" in on:
            self.takes_drug[who] ^= in_course & self._chance(who, 0.5)
        if "prompt" in on:
            starts = np.isinf(self.due[_REFILL, who]) & self._chance(who, 0.15)
            visit = self._open_day(day[starts] + rng.integers(1, 31, starts.sum()))
            self.due[_REFILL, who[starts]] = np.maximum(visit, day[starts] + 1)

    def _luck(self):
        """Each event was weighted by the inverse of its rate ratio, so the baseline predicts it."""
        cumulative = np.r_[0, np.cumsum(self._risk(np.arange(DAYS)))]
        end = np.minimum(self.exit, self.death)

        def expected(who, first, last):
            days = np.clip([first, last + 1], self.entry[who], end[who] + 1).astype(int)
            return self.event_rate[who] * np.maximum(np.diff(cumulative[days], axis=0)[0], 0)

        who, first, last, kind = map(np.concatenate, zip(*self.covered, strict=True))
        means = np.bincount(kind, expected(who, first, last), 2)
        means = np.r_[means, expected(self.everybody, self.entry, end).sum() - means[1]]
        totals, squares = self.weighted_events.T
        pairs = zip(totals / means - 1, squares / means**2, strict=True)
        return dict(zip(("comparator", "drug", "other"), pairs, strict=True))

    def _tables(self):
        who, day = map(np.concatenate, zip(*self.occurred, strict=True))
        if "repeats" in self.on:
            again = np.repeat(np.arange(len(who)), self.rng.poisson(2, len(who)))
            later = day[again] + self.rng.geometric(1 / 14, len(again))
            seen = later <= np.minimum(self.exit, self.death)[who[again]]
            who, day = np.r_[who, who[again][seen]], np.r_[day, later[seen]]
        user, filled, is_drug = map(np.concatenate, zip(*self.dispensed, strict=True))
        persons = {
            "person_id": self.everybody,
            "observation_start": _dates(self.entry),
            "observation_end": _dates(self.exit),
            "birth_date": _dates(-self.age * YEAR),
            "death_date": _dates(np.where(self.death <= self.exit, self.death, np.nan)),
            "censored": self.exit < DAYS - 1,
            "indication": self.indication,
            "region": self.region,
        }
        prescriptions = _records(user, filled, "drug", is_drug, ["comparator", "drug"])
        return Registry(
            pd.DataFrame(persons),
            prescriptions.assign(days_supply=PACK),
            _records(who, day, "event", np.zeros(len(who)), ["event"]),
            self.first_year[0] / self.first_year[1],
            self._luck(),
        )


def _dates(days):
    return (FIRST_DAY + np.floor(days).astype("timedelta64[D]")).astype("datetime64[s]")


def _records(who, day, column, code, names):
    """One record a person and day, in order."""
    rows = np.unique(who * DAYS + day.astype(int), return_index=True)[1]
    codes = pd.Categorical.from_codes(code[rows].astype(np.int8), names)
    return pd.DataFrame({"person_id": who[rows], "date": _dates(day[rows]), column: codes})
