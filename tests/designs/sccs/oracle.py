"""The case series done the slow, obvious way: one day at a time, on plain Python objects."""

import math


def exposure_on(day, prescriptions, windows, washouts, grace_period):
    """Return (dose, label) or None. A prescription is (date, dose, days_supply)."""
    fixed = [window for window in windows if window != "supply"]
    if "supply" not in windows:
        end = max(last for _, last in fixed)
        labelled = [(window, label(window)) for window in fixed]
        labelled += [((end + a, end + b), f"washout {label((a, b))}") for a, b in washouts]
        for date, dose, _ in sorted(prescriptions, reverse=True):
            for (first, last), name in labelled:
                if first <= day - date <= last:
                    return dose, name
        return None

    def dose_on(day):
        covering = [p for p in prescriptions if p[0] <= day < p[0] + p[2] + grace_period]
        return max(covering)[1] if covering else None

    if dose_on(day) is not None:
        return dose_on(day), "supply"
    for date in sorted({p[0] for p in prescriptions if dose_on(p[0] - 1) is None}, reverse=True):
        for first, last in fixed:
            if first <= day - date <= last:
                return dose_on(date), label((first, last))
    for since in range(1, max((last for _, last in washouts), default=0) + 1):
        if dose_on(day - since) is not None:
            names = [f"washout {label(w)}" for w in washouts if w[0] <= since <= w[1]]
            return (dose_on(day - since), names[0]) if names else None
    return None


def label(window):
    return f"day {window[0]}" if window[0] == window[1] else "days {} to {}".format(*window)


def counted_events(dates, observed, arguments):
    dates = sorted(set(dates))
    quarantine = arguments["quarantine"]
    dates = [day for day in dates if not any(0 < day - other <= quarantine for other in dates)]
    return set(dates[:1] if arguments["first_event_only"] else dates) & observed


def days_of_cases(tables, arguments):
    """Map (person, day) to (first day of the stratum, event, exposures, age and calendar band)."""
    days = {}
    for person, rows in tables["persons"].groupby("person_id"):
        spans = zip(rows["observation_start"], rows["observation_end"], strict=True)
        observed = {day for first, last in spans for day in range(first, last + 1)}
        own = {name: table[table["person_id"] == person] for name, table in tables.items()}
        events = counted_events(own["events"]["date"], observed, arguments)
        length = arguments["segment_length"] or math.inf
        segment = {day: (day - min(observed)) // length for day in observed}
        by_drug = {
            drug: list(group[["date", "dose", "days_supply"]].itertuples(index=False, name=None))
            for drug, group in own["prescriptions"].groupby("drug")
        }
        for day in (day for day in observed if segment[day] in {segment[e] for e in events}):
            exposures = set()
            for drug in set(arguments["drug"]) & set(by_drug):
                found = exposure_on(
                    day,
                    by_drug[drug],
                    arguments["window"],
                    arguments["washout"],
                    arguments["grace_period"],
                )
                if found:
                    dose = f" dose {found[0]}" if arguments["by"] else ""
                    exposures.add(f"exposure__{drug}{dose} {found[1]}")
            age = day - rows["birth_date"].iloc[0]
            days[person, day] = (
                min(other for other in observed if segment[other] == segment[day]),
                day in events,
                exposures,
                sum(age >= cut for cut in arguments["age_bands"]),
                sum(day >= cut for cut in arguments["calendar_bands"]),
            )
    return days
