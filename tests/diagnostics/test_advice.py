"""Each trap is traced to its cause, and the advice gives the truth. Without it, all is quiet."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from skpharmaco.steps import AddFirst, AddHistory, Keep, SampleControls
from tests.validation.stress.simulator import RATIO, simulate

DAYS, N = 1_000, 8_000
USERS = (AddFirst("start", drug="A"), Keep("start", "users"))


def records(person, day, **columns):
    table = pd.DataFrame({"person_id": person, "date": day, **columns})
    return table[table["date"].between(0, DAYS - 1)]


def single_starts(*, deterred=0.0, aspirin=0.0, dies=0.0, rarer=1, lasts=np.inf):
    """An inert drug is started once or never. An event may deter that, start aspirin, or kill."""
    rng, n = np.random.default_rng(0), N * rarer
    event, start = rng.integers(0, 2 * DAYS * rarer, n), rng.integers(0, 3 * DAYS // 2, n)
    person, starts = np.arange(n), (start <= event) | (rng.random(n) >= deterred)
    starts |= start > event + lasts
    end = np.minimum(np.where(rng.random(n) < dies, event + 10, DAYS), DAYS - 1)
    starts &= start <= end
    treated = rng.random(n) < aspirin
    fills = [records(person[starts], start[starts], drug="A")]
    fills += [records(person[treated], event[treated] + 5, drug="aspirin")] * bool(aspirin)
    persons = pd.DataFrame({"person_id": person, "observation_start": 0, "observation_end": end})
    fills = pd.concat(fills, ignore_index=True).assign(days_supply=100)
    return sp.make_cohort(persons, fills, records(person, event, event="stroke"))


def series(*steps, estimator=None, **arguments):
    transformer = sp.SCCSTransformer("A", "stroke", **{"window": 100} | arguments)
    return make_pipeline(*steps, transformer, estimator or sp.SCCS())


def failures(study, cohort):
    return sp.diagnose(study, cohort).query("verdict == 'fail'")


def effect(study, cohort):
    with warnings.catch_warnings(action="ignore"):
        return study.fit(cohort)[-1].summary().iloc[0]


def assert_advice_is_right(study, cohort, cause, words, truth=1):
    failed = failures(study, cohort)
    assert set(failed["cause"]) == {cause}
    assert failed["remedy"].str.contains(words, regex=False).all()
    advised = next(iter(sp.advise(study, cohort).values()))
    found = effect(advised, cohort)
    assert abs(found["coef"] - np.log(truth)) < 3 * found["se"] < 0.5
    assert failures(advised, cohort).empty


@pytest.mark.slow
def test_on_sound_records_the_first_advice_is_the_study_itself():
    study, cohort = series(*USERS), single_starts()
    advice = sp.advise(study, cohort)
    assert next(iter(advice.items())) == ("case series", study)
    assert "case-time-control" in advice
    for other in advice.values():
        assert [type(step) for step in other[:2]] == [AddFirst, Keep]


def test_a_check_with_nothing_to_compare_is_not_evaluated():
    report = sp.diagnose(series(), single_starts()).set_index("check")
    idle = ["end of treatment", "later treatment", "repeated codes", "stopped courses"]
    assert set(report.loc[idle, "verdict"]) == {"not evaluated"}
    assert "fail" not in set(report["verdict"])


@pytest.mark.slow
def test_deterred_starts_among_users_are_left_out_of_follow_up():
    study, cohort = series(*USERS), single_starts(deterred=0.4)
    assert_advice_is_right(study, cohort, "events deter later treatment", "Restrict(since='start')")


@pytest.mark.slow
def test_a_risk_interval_is_checked_on_all_observed_days():
    cohort = single_starts(deterred=0.5)
    before = series(control_window=(-200, -101))
    assert_advice_is_right(before, cohort, "events deter later treatment", "[(101, 200)]")
    assert failures(series(control_window=(101, 200)), cohort).empty


def vaccinated(amplitude, ratio):
    """Most persons have a dose in October, and events may peak in January."""
    rng, first = np.random.default_rng(0), np.datetime64("2020-01-01")
    dose = np.where(rng.random(N) < 0.7, rng.integers(274, 305, N), -99)
    day = rng.integers(0, 730, N)
    rate = np.where((day >= dose) & (day < dose + 28), ratio, 1)
    rate = rate * (1 + amplitude * np.cos(2 * np.pi * day / 365.25))
    fills = records(np.arange(N), dose, drug="A")
    events = records(np.arange(N), day, event="stroke")[rng.random(N) < rate / rate.max()]
    fills, events = (each.assign(date=first + each["date"].to_numpy()) for each in (fills, events))
    return sp.make_cohort(None, fills, events, study_period=("2020-01-01", "2021-12-30"))


@pytest.mark.slow
def test_a_season_is_seen_outside_a_risk_interval_and_an_effect_is_not_taken_for_one():
    study = series(window=28, control_window=(43, 70))
    failed = failures(study, vaccinated(0.4, 1))
    assert set(failed["cause"]) == {"risk changes with time"}
    assert "season='spline'" in failed["remedy"].iloc[0]
    assert failures(study, vaccinated(0, 4)).empty


@pytest.mark.slow
def test_event_dependent_exposure_needs_the_unexposed_cases():
    cohort, model = single_starts(deterred=1, rarer=6), sp.EventDependentExposureSCCS()
    series(estimator=model).fit(cohort)
    series(*USERS, estimator=model).fit(single_starts())
    study = series(*USERS, estimator=model)
    with pytest.warns(DesignWarning, match="needs the cases who were never exposed"):
        study.fit(cohort)
    assert_advice_is_right(study, cohort, "persons were chosen by their later use", "since='start'")


@pytest.mark.slow
def test_no_advice_is_a_study_that_the_steps_have_made_invalid():
    cohort = single_starts(deterred=1)
    advice = sp.advise(series(*USERS), cohort)
    assert len(advice) > 1
    for study in advice.values():
        found = effect(study, cohort)
        assert abs(found["coef"]) < 3 * found["se"]


@pytest.mark.slow
def test_an_exclusion_by_a_sequel_of_the_event_is_found_in_the_records():
    cohort = single_starts(aspirin=0.6)
    history = AddHistory("aspirin", drug="aspirin", anchor="start", window=(-DAYS, -1))
    warnings.filterwarnings("ignore", ".* not observed on every day of the window")
    series(*USERS, history).fit(cohort)
    study = series(*USERS, history, Keep("aspirin", "no aspirin", negate=True))
    with pytest.warns(DesignWarning, match="chosen by 'aspirin', which follows from the event"):
        study.fit(cohort)
    assert_advice_is_right(study, cohort, "persons were chosen by the event", "since='start'")


@pytest.mark.slow
def test_drugs_that_the_event_starts_are_no_confounders():
    cohort = single_starts(aspirin=0.6)
    with pytest.warns(DesignWarning, match="leaves out 'aspirin'"):
        design = series(confounders="all")[0].fit_transform(cohort)
    assert not design.columns.str.contains("aspirin").any()
    with pytest.warns(DesignWarning, match="start or stop 'aspirin'"):
        series(confounders="aspirin")[0].fit(cohort)
    advised = sp.advise(series(confounders="aspirin"), cohort)["case series"]
    assert advised[0].confounders is None


def test_a_drug_that_the_event_stops_is_left_out_and_one_that_causes_it_is_not():
    rng, person = np.random.default_rng(0), np.arange(500)
    event = rng.integers(300, 800, 500)
    fills = [records(person, event - 30 * k, drug="stopped") for k in range(1, 10)]
    fills += [records(person, event - rng.integers(0, 28, 500), drug="harmful")]
    fills += [records(person, rng.integers(0, DAYS, 500), drug="A")]
    tables = pd.concat(fills, ignore_index=True), records(person, event, event="stroke")
    cohort = sp.make_cohort(None, *tables, study_period=(0, DAYS - 1))
    with pytest.warns(DesignWarning, match="leaves out 'stopped', which"):
        design = series(confounders="all")[0].fit_transform(cohort)
    assert "confounder__harmful" in design.columns


@pytest.mark.slow
def test_another_design_adjusts_for_the_same_confounders_or_says_that_it_cannot():
    """B causes the event and is often given with A, which does nothing."""
    person = np.arange(1_500)
    # Evenly spread days, so that no check fails by chance.
    a, b, event = (DAYS * qmc.Halton(3, scramble=False).random(len(person))).astype(int).T
    a = np.where(person % 11 < 5, b, a)
    event = np.where(person % 13 < 2, b + person % 28, event)
    fills = pd.concat([records(person, a, drug="A"), records(person, b, drug="B")])
    tables = fills.reset_index(drop=True), records(person, event, event="stroke")
    cohort = sp.make_cohort(None, *tables, study_period=(0, DAYS - 1))
    crossover = sp.CaseCrossoverTransformer("A", "stroke", confounders="B"), sp.CaseCrossover()
    for study in (make_pipeline(*crossover), series(window=28, confounders="B")):
        advice = sp.advise(study, cohort)
        assert {"case series", "case-crossover"} <= set(advice)
        assert all(each[-2].confounders == "B" for each in advice.values())
    _, *others = sp.advise(series(window=28, confounders="all"), cohort)
    assert {name.partition(", ")[2] for name in others} == {"without the confounders"}


@pytest.mark.slow
def test_controls_among_future_users_need_an_entry():
    cohort, sampling = single_starts(dies=0.5), SampleControls(random_state=0)
    design = sp.CaseControlTransformer("A", window=100), sp.CaseControl()
    study = make_pipeline(*USERS, sampling, *design)
    with pytest.warns(DesignWarning, match="Pass entry='start'"):
        study[:3].fit_transform(cohort)
    assert_advice_is_right(study, cohort, "persons were chosen by their later use", "entry='start'")


@pytest.mark.slow
def test_observation_from_the_first_record_to_the_last_is_not_blamed_on_death():
    rng = np.random.default_rng(0)
    fills, events, visits = (
        records(rng.integers(0, N, n), rng.integers(0, DAYS, n)).drop_duplicates()
        for n in (2 * N, N // 2, 2 * N)
    )
    seen = pd.concat([fills, events, visits]).groupby("person_id")["date"]
    persons = seen.agg(observation_start="min", observation_end="max").reset_index()
    cohort = sp.make_cohort(persons, fills.assign(drug="A"), events.assign(event="stroke"))
    study, cause = series(window=(1, 30)), "observation is inferred from the records"
    with pytest.warns(DesignWarning, match="inferred from the records"):
        study.fit(cohort)
    assert_advice_is_right(study, cohort, cause, "('observation_start', 1)")


def refilled(gap):
    """Twenty persons have five packs of 28 days, `gap` days apart, and an event."""
    person, day = np.repeat(np.arange(20), 5), np.tile(100 + gap * np.arange(5), 20)
    events = records(np.arange(20), 47 * np.arange(1, 21), event="stroke")
    fills = records(person, day, drug="A", days_supply=28)
    return sp.make_cohort(None, fills, events, study_period=(0, DAYS - 1))


@pytest.mark.parametrize(
    "make_episodes",
    [
        lambda cohort, **grace: series(anchor="episode", **grace)[0].fit(cohort),
        lambda cohort, **grace: cohort.pharmaco.episodes(**grace),
        lambda cohort, **grace: cohort.pharmaco.restrict(during="A", **grace),
    ],
    ids=["series", "episodes", "restrict"],
)
def test_late_refills_suggest_a_grace_period_wherever_episodes_are_made(make_episodes):
    with pytest.warns(DesignWarning, match=r"80 of 100 episodes start within 14 .*period=14\."):
        make_episodes(refilled(28 + 10))
    make_episodes(refilled(28 + 10), grace_period=14)
    make_episodes(refilled(28 + 150))


def stressed(*switches, n_persons=20_000):
    cohort = simulate(switches, n_persons, seed=0).cohort()
    return make_pipeline(sp.SCCSTransformer("drug", "event"), sp.SCCS()), cohort


@pytest.mark.slow
def test_several_causes_get_one_advice_that_survives_them_all():
    study, cohort = stressed("fatal", "stop", "prompt", "rise", "refills", "common")
    failed = failures(study, cohort)
    assert {"events end observation", "events stop treatment"} <= set(failed["cause"])
    assert failed["remedy"].str.contains("CaseTimeControl()", regex=False).all()
    assert not failed["remedy"].str.contains("EventDependent|CaseCrossover").any()
    ((name, advised),) = sp.advise(study, cohort).items()
    found = effect(advised, cohort)
    assert name == "case-time-control"
    assert abs(found["coef"] - np.log(RATIO)) < 3 * found["se"] < 0.5


@pytest.mark.slow
def test_if_no_study_survives_a_warning_says_why():
    study, cohort = stressed("refills", "hospital")
    with pytest.warns(DesignWarning, match="No study .* supplies in hospital are missing"):
        assert sp.advise(study, cohort) == {}
    assert failures(study, cohort)["remedy"].str.contains("restrict(outside", regex=False).any()


def test_advice_needs_the_transformer():
    with pytest.raises(sp.DesignError, match="advise needs a pipeline"):
        sp.advise(sp.SCCS(), single_starts())


def test_controls_among_users_who_were_chosen_by_hand_need_an_entry():
    cohort = single_starts(dies=0.5).iloc[:600]
    users = cohort[cohort["person_id"].isin(cohort.pharmaco.tables()["prescriptions"]["person_id"])]
    transformer, sampling = sp.CaseControlTransformer("A"), SampleControls(random_state=0)
    transformer.fit(sampling.fit_transform(cohort))
    with pytest.warns(DesignWarning, match="Every case and control uses the drug.*entry="):
        transformer.fit(sampling.fit_transform(users))


@pytest.mark.slow
def test_a_control_window_just_before_the_dose_is_checked_on_its_own_days():
    study = series(window=7, control_window=(-7, -1))
    failed = failures(study, single_starts(deterred=0.8, lasts=7, rarer=6))
    assert "A control days -7 to -1" in set(failed["term"])
    assert set(failed["cause"]) == {"events delay treatment"}
