"""The steps of a cohort, one person and one day at a time."""

from dataclasses import dataclass, field


@dataclass
class Person:
    """Records are (day, code, last day, dose)."""

    days: set
    prescriptions: list
    events: list
    columns: dict = field(default_factory=dict)

    def records(self, drug, event):
        drugs = [each for each in self.prescriptions if each[1] in (drug or ())]
        return drugs, [each for each in self.events if each[1] in (event or ())]


def add_first(person, name, drug, event, washout, since=None, confirm_within=None):
    drugs, events = person.records(drug, event)
    used = {day for first, _, last, _ in drugs for day in range(first, last + 1)}
    used |= {each[0] for each in events}
    free = person.days - used
    dates = [
        day
        for day, *_ in drugs + events
        if day in person.days and all(day - k in free for k in range(1, (washout or 0) + 1))
    ]
    if since is not None:
        start = shifted_date(person, since)
        dates = [day for day in dates if start is not None and day >= start]
    if confirm_within is not None:
        seen = {day for day, *_ in drugs + events} & person.days
        dates = [later for day in dates for later in seen if 0 < later - day <= confirm_within]
    person.columns[name] = min(dates, default=None)


def add_history(person, name, drug, event, anchor, window, measure):
    origin = person.columns[anchor]
    if origin is None:
        person.columns[name] = None
        return
    first, last = -999 if window[0] is None else window[0], 999 if window[1] is None else window[1]
    drugs, events = person.records(drug, event)
    found = [each for each in drugs + events if first <= each[0] - origin <= last]
    person.columns[name] = {
        "any": bool(found),
        "count": len(found),
        "days_since": min((origin - each[0] for each in found), default=None),
        "dose": sum(each[3] for each in found),
        ("last", "dose"): max(((each[0], each[3]) for each in found), default=(0, None))[1],
    }[measure]


def shifted_date(person, date):
    key, shift = date if isinstance(date, tuple) else (date, 0)
    return None if person.columns.get(key) is None else person.columns[key] + shift


def restrict(person, prior_observation, period, since, until, during, grace_period, outside, spare):
    supplies, stays = person.records(during, outside)
    spared = {each[0] for each in person.records(None, spare)[1]}
    start, stop = (shifted_date(person, each) for each in (since, until))

    def qualifies(day):
        return (
            all(day - k in person.days for k in range((prior_observation or 0) + 1))
            and (period is None or period[0] <= day <= period[1])
            and (since is None or (start is not None and day >= start))
            and (stop is None or day <= stop)
            and (during is None or any(a <= day <= b + grace_period for a, _, b, _ in supplies))
            and not any(a < day <= b for a, _, b, _ in stays if a not in spared)
        )

    person.days = set(filter(qualifies, person.days))
