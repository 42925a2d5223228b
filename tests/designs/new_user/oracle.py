"""The new-user cohort, worked out person by person and day by day."""

from dataclasses import dataclass, field

import pandas as pd

import skpharmaco as sp

LAST_DAY = 60
ARMS = ("A", "B")


@dataclass
class Person:
    """`fills` are (day, drug, days of supply), and `events` are (day, code)."""

    observed: list = field(default_factory=lambda: [(1, LAST_DAY)])
    fills: list = field(default_factory=list)
    events: list = field(default_factory=list)
    death: int | None = None

    def is_observed(self, day):
        return any(first <= day <= last for first, last in self.observed)

    def is_alive(self, day):
        return self.death is None or day <= self.death


def cohort_of(persons):
    """A last person, who is never a new user, makes every code known."""
    every_code = Person(
        [(0, 0)], [(-99, drug, 1) for drug in "ABCD"], [(-99, code) for code in ("bleed", "C", "x")]
    )
    persons = list(enumerate([*persons, every_code]))
    people = pd.DataFrame(
        [(k, *period, own.death) for k, own in persons for period in own.observed],
        columns=["person_id", "observation_start", "observation_end", "death_date"],
    )
    return sp.make_cohort(
        people.astype({"death_date": "Int64"}),
        pd.DataFrame(
            [(k, *fill) for k, own in persons for fill in own.fills],
            columns=["person_id", "date", "drug", "days_supply"],
        ),
        pd.DataFrame(
            [(k, *event) for k, own in persons for event in own.events],
            columns=["person_id", "date", "event"],
        ),
        after_death="keep",
    )


def day_zero(person, washout):
    """Return the day and the drugs that start on it, or None."""
    fills = [fill for fill in person.fills if fill[1] in ARMS]
    used = {day + k for day, _, supply in fills for k in range(supply)}
    for day, _, _ in sorted(fills):
        before = range(day - washout, day)
        is_observed = all(map(person.is_observed, [*before, day])) and person.is_alive(day)
        if is_observed and used.isdisjoint(before):
            return day, {drug for when, drug, _ in fills if when == day}
    return None


def treated_days(person, drug, start, grace_period, stockpiling):
    days, used_up = set(), start
    for day, _, supply in sorted(f for f in person.fills if f[1] == drug and f[0] >= start):
        first = max(day, used_up) if stockpiling else day
        used_up = first + supply
        days.update(range(first, used_up + grace_period))
    return days


def follow(person, start, drug, window, grace_period, stockpiling, event_washout):
    """Return the days at risk, the outcome, the competing death and the reason for the end."""
    on_supply = window == "supply"
    first, last = (1, None) if on_supply else window
    treated = treated_days(person, drug, start, grace_period, stockpiling)
    days = 0
    for since in range(10 * LAST_DAY):
        day, is_at_risk = start + since, since >= first
        days += is_at_risk
        bars_entry = since > 0 and (event_washout == "all" or since >= first - event_washout)
        reasons = {
            "event": (day, "bleed") in person.events and (is_at_risk or bars_entry),
            "death": day == person.death,
            "switched": on_supply
            and any(when == day and other in set(ARMS) - {drug} for when, other, _ in person.fills),
            "stopped": on_supply and day + 1 not in treated,
            "end of window": since == last,
            "end of observation": not person.is_observed(day + 1),
        }
        if reason := next((name for name, holds in reasons.items() if holds), None):
            return days, is_at_risk and reason == "event", is_at_risk and reason == "death", reason
    raise AssertionError("Follow-up never ended.")


def design_of(persons, washout, window, event_washout, common_period, confounder_window, **supply):
    """Return a dict for each starter, with the set of other codes on record."""
    starts = {k: day_zero(person, washout) for k, person in enumerate(persons)}
    starts = {k: (own[0], *own[1]) for k, own in starts.items() if own and len(own[1]) == 1}
    by_arm = [[day for day, drug in starts.values() if drug == arm] for arm in ARMS]
    if common_period and all(by_arm):
        low, high = max(map(min, by_arm)), min(map(max, by_arm))
        starts = {k: own for k, own in starts.items() if low <= own[0] <= high}
    rows, first = [], 1 if window == "supply" else window[0]
    supply = {"grace_period": 0, "stockpiling": False} | supply
    for k, (start, drug) in starts.items():
        person, earliest = persons[k], -1000 if event_washout == "all" else first - event_washout
        if any(
            (start + since, "bleed") in person.events for since in range(earliest, min(first, 1))
        ):
            continue
        ends = follow(person, start, drug, window, event_washout=event_washout, **supply)
        records = [(day, f"drug:{code}") for day, code, _ in person.fills if code not in ARMS]
        records += [(day, f"event:{code}") for day, code in person.events]
        low, high = confounder_window
        rows.append(
            {"person_id": k, "exposure__A": drug == "A"}
            | dict(zip(["days", "outcome", "competing", "end_reason"], ends, strict=True))
            | {"codes": {code for day, code in records if low <= day - start <= high}}
        )
    return rows
