"""How often each tool rejects a true ratio of 1, by exact enumeration of a risk interval.

python -m tests.validation.few_events
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import PharmacoWarning

RISK_DAYS = {1 / 2: 30, 1 / 3: 20, 1 / 10: 6}  # Of 60 analysed days.


def cohort_of(exposed, events):
    """Everybody is vaccinated on day 100, and has one event: on day 101, or else on day 160."""
    person = np.arange(events)
    return sp.make_cohort(
        prescriptions=pd.DataFrame({"person_id": person, "date": 100, "drug": "A"}),
        events=pd.DataFrame({"person_id": person, "date": 160 - 59 * (person < exposed)}).assign(
            event="E"
        ),
        study_period=(1, 200),
    )


def study_of(share, **arguments):
    days = RISK_DAYS[share]
    windows = {"window": (1, days), "control_window": (days + 1, 60)}
    return make_pipeline(
        sp.SCCSTransformer("A", "E", **windows, age_bands=[]), sp.SCCS(**arguments)
    )


def design_of(exposed, events, share):
    design = pd.DataFrame({"person_id": 1, "stratum": 1, "outcome": [exposed, events - exposed]})
    return design.assign(exposure__A=[1, 0], offset=np.log([share, 1 - share]))


def summary(exposed, events, share):
    return sp.SCCS().fit(design_of(exposed, events, share)).summary()


def screen(exposed, events, share):
    return sp.screen(study_of(share), cohort_of(exposed, events), drugs=["A"], events=["E"])


def scan(exposed, events, share):
    grid = {"sccs__max_iter": [100]}
    return sp.WindowScan(study_of(share), grid).fit(cohort_of(exposed, events)).summary()


def comparator(exposed, events, share):
    """The comparator has so many events that its ratio is known to be 1."""
    known = design_of(round(3e7 * share), 30_000_000, share).assign(person_id=2, stratum=2)
    known = known.rename(columns={"exposure__A": "comparator__B"})
    design = pd.concat([design_of(exposed, events, share), known]).fillna(0)
    return sp.ActiveComparator(sp.SCCS()).fit(design).summary()


@cache
def _profile(exposed, events, share):
    return sp.likelihood_profile(sp.SCCS(), design_of(exposed, events, share))


def pool(exposed, events, share):
    """One site has the exposed events, and another has the rest."""
    counts = {"north": (exposed, exposed), "south": (0, events - exposed)}
    return sp.pool({site: _profile(*own, share) for site, own in counts.items() if own[1]})


TOOLS = [summary, screen, scan, comparator, pool]


def result(tool, exposed, events, share):
    with warnings.catch_warnings(action="ignore", category=PharmacoWarning):
        return tool(exposed, events, share).iloc[0]


def rejection_rate(tool, events, share):
    """The p-value falls towards both ends, so only the two critical counts need to be found."""
    rate, null = 0.0, stats.binom(events, share)
    for side, tail in ((-1, null.cdf), (1, lambda count: null.sf(count - 1))):

        def rejects(count):
            return not 0 <= count <= events or result(tool, count, events, share)["p_value"] < 0.05

        count = int(null.ppf(0.5 + 0.475 * side))
        if rejects(count):
            while rejects(count - side):
                count -= side
        else:
            while not rejects(count := count + side):
                pass
        rate += tail(count)
    return rate


if __name__ == "__main__":
    for tool in TOOLS:
        for share in RISK_DAYS:
            rates = [rejection_rate(tool, events, share) for events in range(1, 31)]
            worst = f"{max(rates):.1%} at {np.argmax(rates) + 1} events"
            print(f"{tool.__name__}, share {share:.2f}: at most {worst}", flush=True)
