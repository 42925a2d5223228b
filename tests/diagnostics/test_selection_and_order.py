"""Rules that choose persons by the event, and events that change the first use, in any design."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, qmc
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.advice.examination import causes_of, examine, fitted_study
from skpharmaco.checks.counting import rate_ratio
from skpharmaco.exceptions import DesignWarning
from skpharmaco.steps import AddFirst, AddHistory, Keep, Restrict, SampleControls

pytestmark = pytest.mark.filterwarnings(
    "ignore::skpharmaco.exceptions.RecordWarning", "ignore:.* not observed on every day"
)

DAYS = 1_000
USERS = (AddFirst("start", drug="A"), Keep("start", "users"))
SERIES = sp.SCCSTransformer("A", "E", window=30)
CROSSOVER = sp.CaseCrossoverTransformer("A", "E")


def symmetry(window=90, **arguments):
    return sp.SequenceSymmetryTransformer("A", "E", window=window, **arguments)


def records(person, day, **columns):
    table = pd.DataFrame({"person_id": person, "date": day, **columns})
    return table[table["date"].between(0, DAYS - 1)]


def cohort_of(n, events, *fills):
    persons = pd.DataFrame({"person_id": np.arange(n)})
    fills = pd.concat(fills, ignore_index=True)
    return sp.make_cohort(persons, fills, events, study_period=(0, DAYS - 1))


@cache
def with_aspirin(after="event", lag=10):
    """Half of the persons get aspirin, `lag` days after their event or their start of inert A."""
    person = np.arange(n := 6_000)
    event, start, other = (qmc.Halton(3, seed=0).random(n) * [2 * DAYS, DAYS, DAYS]).astype(int).T
    aspirin = {"event": event + lag, "start": start + lag, "nothing": other}[after]
    treated = np.random.default_rng(0).random(n) < 0.5
    fills = (
        records(person, start, drug="A"),
        records(person, aspirin, drug="B").loc[lambda t: treated[t.index]],
    )
    return cohort_of(n, records(person, event, event="E"), *fills)


def fit_after_excluding(window, cohort, *design, **codes):
    history = AddHistory("h", anchor="start", window=window, **codes or {"drug": "B"})
    make_pipeline(*USERS, history, Keep("h", "none", negate=True), *design).fit(cohort)


@pytest.mark.parametrize(
    "design",
    [
        [SERIES],
        [symmetry()],
        [CROSSOVER],
        [
            SampleControls(event="E", n_controls=1, entry="start", random_state=0),
            sp.CaseControlTransformer("A", "E", window=30),
        ],
    ],
)
def test_an_exclusion_by_a_sequela_after_the_start_has_no_remedy_but_to_drop_it(design):
    with pytest.warns(DesignWarning, match="chosen by 'h'.*without that rule: it reads days"):
        fit_after_excluding((0, 60), with_aspirin(), *design)


@pytest.mark.parametrize(
    ("design", "window", "lag"),
    [(SERIES, (-30, -1), 10), (symmetry(), (-90, -1), 10), (SERIES, (-365, -1), 130)],
)
def test_an_exclusion_by_a_sequela_before_the_start_is_told(design, window, lag):
    with pytest.warns(DesignWarning, match=r"chosen by 'h'.*restrict\(since='start'\)"):
        fit_after_excluding(window, with_aspirin(lag=lag), design)


@pytest.mark.parametrize(
    "design",
    [
        [CROSSOVER],
        [Restrict(since="start"), SERIES],
        [sp.SCCSTransformer("A", "E", window=30, control_window=(30, 90))],
    ],
)
def test_an_exclusion_is_harmless_on_days_that_the_design_does_not_read(design):
    fit_after_excluding((-90, -1), with_aspirin(), *design)


@pytest.mark.parametrize("after", ["nothing", "start"])
def test_an_exclusion_by_what_does_not_follow_from_the_event_is_harmless(after):
    fit_after_excluding((-365, -1), with_aspirin(after), SERIES)


def test_symmetry_is_told_of_an_exclusion_by_the_event_unless_a_blackout_covers_it():
    with pytest.warns(DesignWarning, match="in the window of 'h' hold 0 events"):
        fit_after_excluding((-30, -1), with_aspirin(), symmetry(), event="E")
    fit_after_excluding((-30, -1), with_aspirin(), symmetry(blackout=30), event="E")


def test_symmetry_is_told_of_a_cut_at_the_event():
    steps = AddFirst("onset", event="E"), Restrict(until="onset")
    with pytest.warns(DesignWarning) as caught:
        make_pipeline(*steps, symmetry()).fit(with_aspirin())
    assert any("Leave out restrict(until='onset')" in str(each.message) for each in caught)


def test_persons_with_one_record_do_not_hide_inferred_observation():
    person = np.arange(300)
    events = records(person, 500 + person, event="E")
    fills = records(person[:100], 10 * person[:100], drug="A")
    seen = pd.concat([events, fills]).groupby("person_id")["date"]
    persons = seen.agg(observation_start="min", observation_end="max").reset_index()
    with pytest.warns(DesignWarning, match="inferred from the records"):
        SERIES.fit(sp.make_cohort(persons, fills, events))


def test_a_count_of_zero_has_the_exact_limit_and_p_value():
    exact = binomtest(0, 20, 0.25).proportion_ci().high
    upper, share = 3 * exact / (1 - exact), np.full(20, 0.25)
    limits, chance = rate_ratio(np.zeros(20, dtype=bool), share)
    assert [*limits, chance] == pytest.approx([0, 0, upper, 2 * 0.75**20])
    limits, _ = rate_ratio(np.ones(20, dtype=bool), 1 - share)
    assert limits == pytest.approx([np.inf, 1 / upper, np.inf])


def first_uses(factor, days):
    """For `days` after the event, inert A is started `factor` times as fast. Nearly all start."""
    person = np.arange(n := 30_000)
    draws = qmc.Halton(2, seed=0).random(n)
    event, wait = (draws[:, 0] * 4 * DAYS).astype(int), -250 * np.log(draws[:, 1])
    during = np.clip(wait - event, 0, factor * days)
    start = wait + np.where(wait - event > during, days, during / max(factor, 1e-9)) - during
    fills = records(person, start.astype(int), drug="A")
    return cohort_of(n, records(person, event, event="E"), fills)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "days", "window", "causes"),
    [
        (1, 0, 14, set()),
        (0, 30, 60, {"events delay treatment"}),
        (0.3, 7, 14, {"events delay treatment"}),
        (0.3, 7, 365, set()),
        (0.7, DAYS, 180, {"events deter later treatment"}),
        (1.4, DAYS, 180, {"events prompt treatment"}),
    ],
)
def test_symmetry_names_what_the_event_does_to_the_first_use(factor, days, window, causes):
    study = make_pipeline(symmetry(window), sp.SequenceSymmetry())
    found = fitted_study(study, first_uses(factor, days))
    named = {cause.label for cause in causes_of(examine(*found)) if cause.in_records}
    assert named == causes
