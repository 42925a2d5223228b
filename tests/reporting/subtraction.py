"""What a reader can work out from a report with one subtraction. It shares no code with it."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd


def visible(cells):
    return [int(cell) for cell in cells if not isinstance(cell, str) and pd.notna(cell)]


def flow_counts(flow, column):
    """The steps that are shown, and for persons those that `excluded` gives from a neighbour."""
    found = visible(flow[column])
    if column == "persons":
        for before, after, excluded in zip(
            flow["persons"], flow["persons"][1:], flow["excluded"][1:], strict=False
        ):
            if not isinstance(excluded, str) and excluded > 0:
                found += [n - excluded for n in visible([before])]
                found += [n + excluded for n in visible([after])]
    return found


def counts_shown(tables, bars):
    for name, columns in {
        "flow": ["persons", "events", "excluded", "events_excluded", "set_aside"],
        "characteristics": ["persons"],
        "events": tables["events"].columns.difference(["window", "person_years"]),
        "codes": ["records", "persons"],
        "estimates": [key for key in tables["estimates"] if re.search("^n_|events$", key)],
        "repairs": ["number"],
    }.items():
        for column in columns:
            yield from ((f"{name}.{column}", n) for n in visible(tables[name][column]))
    for caption, heights in bars:
        yield from ((caption, n) for n in visible(heights))


def differences(tables, bars):
    flow, people, events = tables["flow"], tables["characteristics"], tables["events"]
    persons, n_events = flow_counts(flow, "persons"), flow_counts(flow, "events")
    for a, b in combinations(persons + n_events, 2):
        yield "two counts of the flow", a - b

    is_total = people["characteristic"] == "persons"
    totals = visible(people["persons"][is_total])
    for n, step in product([*totals, sum(totals)], persons + n_events):
        yield "the persons analysed, from a step", step - n
    sums = {}
    for (name, group), own in people[~is_total].groupby(["characteristic", "group"]):
        if shown := sum(visible(own["persons"])):
            sums.setdefault(group, []).append(shown)
            own_total = visible(people["persons"][is_total & (people["group"] == group)])
            for total in own_total + persons:
                yield f"the rest of {name}", total - shown
    for same_group in sums.values():
        complete = [n for n in same_group if n == max(same_group) and n in totals + persons]
        for a, b in product(complete, same_group):
            yield "one characteristic's sum from another's", a - b

    if "events" in events:
        for total in n_events:
            if shown := sum(visible(events["events"])):
                yield "the rest of the events", total - shown
    if "controls" in events and (shown := sum(visible(events["controls"]))):
        for total in visible(people["persons"][is_total & (people["group"] == "controls")]):
            yield "the rest of the controls", total - shown
    for n, total in product(visible(events.get("persons", [])), persons + totals):
        yield "the persons without time in a window", total - n

    codes = tables["codes"]
    in_cohort = flow_counts(flow.loc[: (flow["step"] == "in the cohort").idxmax()], "persons")
    for records, users in zip(codes["records"], codes["persons"], strict=True):
        for a, b in product(visible([records]), visible([users])):
            yield "a code's repeats", a - b
        for total, n in product(in_cohort, visible([users])):
            yield "the persons without a code", total - n
    if shown := sum(visible(codes["records"][codes["role"] == "event"])):
        for total in n_events:
            yield "the rest of the event's codes", total - shown

    for caption, heights in bars:
        if not (shown := sum(visible(heights))):
            continue
        if caption.startswith(("Time from", "Pairs", "The waiting")):
            yield from ((f"the rest of: {caption}", total - shown) for total in persons)
        if caption.startswith("Cases exposed") and heights[:-1].any():
            for total in visible(events["control_periods"][:-1]):
                yield "the rest of the control periods", total - shown


def from_shares(tables):
    """A percentage times its total, for a cell that is masked."""
    people = tables["characteristics"]
    for _, row in people[people["persons"].map(lambda cell: isinstance(cell, str))].iterrows():
        if not isinstance(row["percent"], str) and pd.notna(row["percent"]):
            yield "a masked count's percentage", 1


def leaks(tables, bars, min_count):
    """`bars` has the caption and the heights of each series; a masked height is NaN."""
    bars = [(caption, np.asarray(heights)) for caption, heights in bars]
    found = [*counts_shown(tables, bars), *differences(tables, bars), *from_shares(tables)]
    return [(how, n) for how, n in found if 0 < abs(n) < min_count]
