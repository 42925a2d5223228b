import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from tests.partitioned.both_ways import STUDY, assert_same, both_cohorts, both_ways

FIRST = {**STUDY, "first_event_only": True, "age_bands": []}
SERIES = sp.SCCSTransformer(**STUDY, window=14, age_bands=[]), sp.SCCS()
CROSSOVER = sp.CaseCrossoverTransformer(**STUDY, confounders="event:fracture"), sp.CaseCrossover()
IMPUTED = sp.DaysSupplyImputer("N05A*"), sp.SCCSTransformer(**FIRST, window="supply"), sp.SCCS()
GATHERED = {
    "semiparametric": (sp.SCCSTransformer(**STUDY, age_bands="event_times"), sp.SCCS()),
    "dependent end": (sp.SCCSTransformer(**FIRST), sp.EventDependentSCCS(model="exponential")),
    "dependent exposure": (sp.SCCSTransformer(**FIRST), sp.EventDependentExposureSCCS()),
    "random index dates": (
        sp.WaitingTimeTransformer(
            "N05A*", start="2014-01-01", end="2014-12-31", n_index_dates=2, random_state=0
        ),
        sp.WaitingTimeDistribution(),
    ),
}
ARGUMENTS = {
    "episodes": (
        sp.SCCSTransformer(
            **STUDY,
            window=[(0, 13), (14, None)],
            anchor="episode",
            stockpiling=True,
            by_order=2,
            age_bands=[],
            quarantine=30,
        ),
        sp.SCCS(),
    ),
    "other records": (
        sp.SCCSTransformer(
            **STUDY, modifiers="drug:N06A*", confounders="fracture", control_window=[(-200, -30)]
        ),
        sp.SCCS(),
    ),
    "marker": (sp.SCCSTransformer("N05A*", "drug:N06A*", first_event_only=True), sp.SCCS()),
    "crossover": (
        sp.CaseCrossoverTransformer(**STUDY, exposure="last_day", lag=1, stockpiling=True),
        sp.CaseCrossover(),
    ),
    "trend": (
        sp.TrendInTrendTransformer(**STUDY, covariates="sex", window=30, lag=1, quarantine=30),
        sp.TrendInTrend(interval="wald"),
    ),
}
DIAGNOSED = {
    "series": (sp.SCCSTransformer(**FIRST, by="dose", confounders="N06A*"), sp.SCCS()),
    "crossover": CROSSOVER,
    "symmetry": (sp.SequenceSymmetryTransformer(**STUDY), sp.SequenceSymmetry()),
    "trend": ARGUMENTS["trend"],
    "waiting time": GATHERED["random index dates"],
}


def summary(steps):
    return lambda cohort: clone(make_pipeline(*steps)).fit(cohort)[-1].summary(nuisance=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*GATHERED, *ARGUMENTS])
def test_a_study_equals_that_on_pandas(cohorts, name):
    steps = (GATHERED | ARGUMENTS)[name]
    expected, found = both_ways(summary(steps), cohorts)
    assert np.isfinite(expected["coef"].iloc[0])
    assert_same(expected, found)
    assert_same(*both_ways(steps[0].attrition, cohorts))


@pytest.mark.slow
@pytest.mark.parametrize("steps", DIAGNOSED.values(), ids=DIAGNOSED)
def test_diagnose_gives_the_rows_of_pandas(cohorts, steps):
    expected, found = both_ways(lambda c: sp.diagnose(make_pipeline(*steps), c), cohorts)
    assert (expected["verdict"] != "not evaluated").any()
    assert_same(expected, found)


@pytest.mark.slow
def test_supplies_are_imputed(registry):
    fills = registry.prescriptions.drop(columns="days_supply")
    cohorts = both_cohorts(registry.persons, fills, registry.events)
    assert_same(*both_ways(summary(IMPUTED), cohorts))
    study = make_pipeline(*IMPUTED).set_output(transform="pandas")
    assert_same(
        *both_ways(lambda c: sp.bootstrap(study, c, n_resamples=2, random_state=0), cohorts)
    )
    assert clone(study)[0].fit_transform(cohorts[1]).npartitions == 3


@pytest.mark.slow
@pytest.mark.parametrize("steps", [SERIES, CROSSOVER])
def test_a_bootstrap_draws_the_same_resamples(cohorts, steps):
    study = make_pipeline(*steps)
    assert_same(
        *both_ways(lambda c: sp.bootstrap(study, c, n_resamples=3, random_state=0), cohorts)
    )


def test_a_step_that_may_read_any_record_is_refused(cohorts):
    with pytest.raises(sp.DesignError, match="FunctionTransformer cannot run on a Dask"):
        sp.diagnose(make_pipeline(FunctionTransformer(), *SERIES), cohorts[1])


@pytest.mark.slow
def test_a_report_is_that_of_the_whole_cohort(cohorts):
    def cases(cohort):
        cohort = cohort.pharmaco.add_first("onset", event="stroke")
        return cohort.pharmaco.keep(cohort["onset"].notnull(), "had a stroke")

    pytest.importorskip("matplotlib")
    whole, partitioned = both_ways(cases, cohorts)
    study = make_pipeline(*SERIES)
    in_memory, on_dask = (sp.report(study, each).tables for each in (whole, partitioned))
    for name in ("flow", "characteristics", "events", "estimates"):
        assert_same(in_memory[name], on_dask[name])
    assert_same(in_memory["codes"].query("role != 'column'"), on_dask["codes"])
    expected, found = both_ways(study[0].attrition, (whole, partitioned.compute()))
    assert found["persons"].iloc[0] == len(cohorts[0])
    assert_same(expected, found)


@pytest.mark.slow
def test_a_likelihood_profile(cohorts):
    study = make_pipeline(*SERIES)
    assert_same(*both_ways(lambda cohort: sp.likelihood_profile(study, cohort), cohorts))


@pytest.fixture(scope="module")
def flawed(registry):
    """Strokes are treated on the day and coded again, and the first years' records are lost."""
    persons, fills, events = registry.persons, registry.prescriptions, registry.events
    strokes = events[events["event"] == "stroke"]
    same_day = strokes[["person_id", "date"]].iloc[::3].assign(drug="N05AH03", days_supply=30)
    fills = pd.concat([fills, same_day, fills.iloc[:1].assign(drug="n05ah03")])
    again = strokes.assign(date=strokes["date"] + pd.Timedelta(days=5))
    stays = strokes.assign(event="stay", end_date=strokes["date"] + pd.Timedelta(days=20))
    events = pd.concat([events, again.iloc[::2], stays]).assign(ward="A")
    return both_cohorts(persons, fills, events)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transformer",
    [
        sp.SCCSTransformer(**STUDY),
        sp.SCCSTransformer(**STUDY, window="supply"),
        sp.CaseCrossoverTransformer(**STUDY),
        sp.TrendInTrendTransformer(**STUDY, covariates="sex", window=30),
    ],
)
def test_fit_warns_of_same_day_treatment_as_on_pandas(flawed, transformer):
    both_ways(transformer.fit, flawed, warns="on the day of a prescription")


def test_fit_warns_of_the_records_as_on_pandas(flawed):
    for warns in ("Events look repeated", "only in spelling"):
        both_ways(sp.SCCSTransformer(**STUDY).fit, flawed, warns)
    both_ways(
        sp.SequenceSymmetryTransformer(**STUDY, same_day="drug_first").fit, flawed, "spelling"
    )
    nowhere = sp.CodeList(["stroke"], where={"ward": "B"})
    both_ways(sp.SCCSTransformer("N05A*", nowhere).fit, flawed, "meets its where")
    absent = sp.CodeList(["N06A*"], where={"days_supply": 1})
    both_ways(sp.CaseCrossoverTransformer(**STUDY, confounders=absent).fit, flawed, "meets its")


def test_fit_warns_of_a_cut_that_follows_from_the_event(flawed):
    cut = both_ways(lambda cohort: cohort.pharmaco.restrict(outside="stay"), flawed)
    both_ways(sp.SCCSTransformer(**FIRST).fit, cut, "removed the stays")


def test_fit_warns_of_persons_chosen_by_their_event(cohorts):
    def event_free(cohort):
        cohort = cohort.pharmaco.add_first("start", drug="N05A*")
        cohort = cohort.pharmaco.add_history("before", event="stroke", anchor="start")
        return cohort.pharmaco.keep(lambda c: ~c["before"].fillna(True), "no earlier stroke")

    both_ways(sp.SCCSTransformer(**FIRST).fit, both_ways(event_free, cohorts), "chosen by the date")


@pytest.mark.slow
def test_fit_warns_of_unseen_supplies():
    persons = pd.DataFrame({"person_id": range(90), "observation_start": 1, "observation_end": 300})
    fills = pd.DataFrame({"person_id": range(90), "date": 60, "drug": "A", "days_supply": 90})
    events = pd.DataFrame({"person_id": range(90), "date": range(31, 300, 3), "event": "bleed"})
    cohorts = both_cohorts(persons, fills, events)
    for transformer in (
        sp.SCCSTransformer(window="supply"),
        sp.CaseCrossoverTransformer(exposure="last_day"),
    ):
        both_ways(transformer.fit, cohorts, "seem to be missing")
