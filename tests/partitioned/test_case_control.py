import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.base.gathering import gather_subset
from tests.partitioned.both_ways import (
    STUDY,
    assert_same,
    assert_same_rows,
    both_cohorts,
    both_ways,
    in_partitions,
)
from tests.series import base_series

SAMPLINGS = {
    "plain": {},
    "matched": {"match_on": ["sex", "birth_year"], "n_controls": 6, "prior_observation": "1y"},
    "calipers": {"caliper": {"birth_date": "2y", "birth_year": 1}, "users_of": "N06A*"},
    "entry": {"entry": "start", "time_scale": "entry", "caliper": {"start": "1y"}},
    "recent users": {"entry": "start", "users_of": "N05A*", "used_within": "1y"},
}
STUDIES = {
    "adjusted": (
        sp.CaseControlTransformer(
            **STUDY,
            window=[(0, 29), (30, 89)],
            covariates="age",
            confounders="N06A*",
            history="fracture",
            modifiers="sex",
            partitioned=True,
        ),
        sp.CaseControl(),
    ),
    "robust, in a search": (
        sp.CaseControlTransformer("N05A*", window=14, look_back="2y", partitioned=True),
        sp.CaseControl(interval="robust"),
    ),
    "other drugs": (
        sp.CaseControlTransformer(**STUDY, confounders="N06A*", history="fracture"),
        sp.CaseControl(),
    ),
    "unconditional": (sp.CaseControlTransformer(**STUDY), sp.CaseControl(conditional=False)),
    "supply": (sp.CaseControlTransformer("N05A*", exposure="supply", lag=1), sp.CaseControl()),
    "probability": (sp.CaseControlTransformer("N05A*", exposure="probability"), sp.CaseControl()),
    "latent": (
        sp.CaseControlTransformer("N05A*", exposure="latent"),
        sp.LatentExposureCaseControl(),
    ),
    "column": (sp.CaseControlTransformer(exposure="fills", bands=[1, 3]), sp.CaseControl()),
    "time controls": (sp.CaseTimeControlTransformer(**STUDY), sp.CaseTimeControl()),
}


def assert_same_sets(cohorts, **arguments):
    whole, partitioned = both_ways(
        lambda cohort: sp.sample_controls(cohort, random_state=3, **arguments), cohorts
    )
    assert len(whole)
    assert partitioned["person_id"].compute().sort_index().tolist() == whole["person_id"].tolist()
    assert_same_rows(whole, partitioned, order=("match_id", "person_id"))


@pytest.mark.slow
@pytest.mark.parametrize("arguments", SAMPLINGS.values(), ids=SAMPLINGS)
def test_the_same_seed_draws_the_same_sets(cohorts, arguments):
    cohorts = [cohort.pharmaco.add_first("start", drug="N06A*") for cohort in cohorts]
    assert_same_sets(cohorts, event="stroke", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("n_partitions", [1, 5])
def test_text_ids_in_one_partition_and_in_as_many_as_persons(n_partitions):
    tables = base_series(ids=list("eåCab"))
    tables["persons"] = tables["persons"].assign(site=list("xxyxx"), entry=[1, 1, None, 5, 9])
    cohorts = both_cohorts(**tables, n_partitions=n_partitions)
    assert_same_sets(cohorts, n_controls=2, match_on="site", entry="entry", caliper={"entry": 5})


@pytest.fixture(scope="module")
def matched(cohorts):
    def sampled(cohort):
        cohort = sp.sample_controls(cohort, event="stroke", n_controls=2, random_state=0)
        return cohort.pharmaco.add_history("fills", drug="N05A*", measure="count")

    whole, partitioned = both_ways(sampled, cohorts)
    return whole, partitioned.persist()


@pytest.mark.slow
@pytest.mark.parametrize("steps", STUDIES.values(), ids=STUDIES)
def test_a_matched_study_equals_that_on_pandas(matched, steps):
    def results(cohort):
        study = clone(make_pipeline(*steps)).fit(cohort)
        return study[-1].summary(nuisance=True), study[0].attrition(cohort), study.score(cohort)

    expected, found = both_ways(results, matched)
    assert expected[0]["se"].notna().any()
    assert_same(expected[0], found[0])
    assert_same(expected[1], found[1])
    assert found[2] == pytest.approx(expected[2], abs=1e-8)


@pytest.mark.slow
def test_matched_sets_are_fitted_on_the_workers_however_they_lie(matched, monkeypatch):
    transformer = sp.CaseControlTransformer(**STUDY, covariates="sex", partitioned=True)
    design = transformer.fit_transform(matched[0])
    expected = sp.CaseControl().fit(design)
    monkeypatch.setattr("skpharmaco.base.estimator.gathered", None)
    for partitioned in (transformer.transform(matched[1]), in_partitions(design, 5)):
        found = sp.CaseControl().fit(partitioned)
        assert_same(expected.summary(nuisance=True), found.summary(nuisance=True))
        assert_same(expected.influence(design), found.influence(partitioned))


def test_by_default_the_design_matrix_is_that_of_pandas(matched):
    transformer = sp.CaseControlTransformer(**STUDY, covariates="age")
    pd.testing.assert_frame_equal(*both_ways(transformer.fit_transform, matched))


def test_an_empty_design_matrix_comes_with_its_attrition(matched):
    transformer = sp.CaseControlTransformer(**STUDY, look_back="30y")
    both_ways(transformer.fit_transform, matched, warns="observed on the")


@pytest.mark.parametrize("covariates", [None, "sex"])
def test_the_driver_gathers_no_records_of_controls(covariates, matched, registry):
    reads = sp.CaseControlTransformer(**STUDY, confounders="N06A*", covariates=covariates)._reads()
    subset = gather_subset(matched[1], [reads.to_learn], {})
    n_records = subset["prescriptions"].list.len()
    assert (len(subset) == len(matched[0])) == (covariates is not None)
    is_ever_a_case = subset["person_id"].isin(
        registry.events.query("event == 'stroke'")["person_id"]
    )
    assert n_records[is_ever_a_case].sum() > 0
    # A few persons of each partition stand for its span of dates.
    assert (n_records[~is_ever_a_case] > 0).sum() <= 5 * matched[1].npartitions


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adjusted", "time controls"])
def test_a_matched_study_is_diagnosed(matched, name):
    assert_same(*both_ways(lambda c: sp.diagnose(make_pipeline(*STUDIES[name]), c), matched))
