import io
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, NoCasesWarning, SeparationWarning
from tests.series import base_series, sccs_study

EVENT_DAYS = [45] * 12 + [70] * 18


def series_cohort(event_days=EVENT_DAYS):
    return sp.make_cohort(**base_series(event_days))


def study_after(step):
    return make_pipeline(FunctionTransformer(step), sccs_study("wald"))


def resamples_of(cohort, n_resamples=3):
    seen = []
    study = study_after(lambda frame: seen.append(frame) or frame)
    sp.bootstrap(study, cohort, n_resamples=n_resamples, random_state=0)
    return seen[1:]


@pytest.mark.slow
def test_the_limits_are_those_of_the_exact_bootstrap_distribution():
    # Of 30 events, k ~ Binomial(30, 0.4) fall in the 10 days at risk: the ratio is 9k / (30 - k).
    # P(k <= 9) = 0.18 and P(k <= 10) = 0.29, so the lower quartile is 10; the upper one is 14.
    effect = sp.bootstrap(
        sccs_study("wald"), series_cohort(), n_resamples=199, alpha=0.5, random_state=0
    ).iloc[0]
    assert effect[["estimate", "lower", "upper"]].tolist() == pytest.approx([6, 4.5, 7.875])
    k = np.arange(1, 30)
    exact_sd = np.sqrt(np.cov(np.log(k / (30 - k)), aweights=stats.binom.pmf(k, 30, 0.4), ddof=0))
    assert effect["se"] == pytest.approx(exact_sd, rel=0.15)
    assert effect[["n_events", "n_resamples", "n_failed", "note"]].tolist() == [12, 199, 0, ""]
    assert effect["p_value"] == 2 / 200


class Thinning(FunctionTransformer):
    def __init__(self, random_state=None):
        super().__init__()
        self.random_state = random_state

    def transform(self, X):
        return X.sample(frac=0.9, random_state=self.random_state)


@pytest.mark.slow
def test_the_result_depends_on_the_seed_and_not_on_workers_row_order_or_form():
    def run(records, random_state=0, **arguments):
        return sp.bootstrap(
            sccs_study("wald"), records, n_resamples=9, random_state=random_state, **arguments
        )

    cohort = series_cohort()
    expected, stacked = run(cohort), sp.stack_records(**base_series(EVENT_DAYS))
    for result in (run(cohort, n_jobs=2), run(cohort.iloc[::-1]), run(stacked)):
        pd.testing.assert_frame_equal(result, expected)
    assert run(cohort, random_state=1)["se"].item() != expected["se"].item()
    pd.testing.assert_frame_equal(cohort, series_cohort())


@pytest.mark.slow
def test_steps_that_draw_are_seeded_too():
    study = make_pipeline(Thinning(), *sccs_study("wald"))
    first, second = (
        sp.bootstrap(study, series_cohort(), n_resamples=5, random_state=0) for _ in range(2)
    )
    pd.testing.assert_frame_equal(first, second)
    assert study[0].random_state is None


def test_a_person_drawn_twice_gets_two_ids():
    cohort = series_cohort().assign(original=np.arange(30))
    for sample in resamples_of(cohort):
        assert sample["person_id"].nunique() == len(sample) == 30 > sample["original"].nunique()
        assert sample.attrs == cohort.attrs


def test_matched_sets_are_drawn_whole_and_get_fresh_ids():
    sets = np.repeat(list("abcdefghijkl"), [2, 3] * 6)
    cohort = series_cohort([45, 70] * 15).assign(match_id=sets, original=sets, row=np.arange(30))
    whole = {tuple(rows) for _, rows in cohort.groupby("match_id")["row"]}
    for sample in resamples_of(cohort):
        assert sample["match_id"].nunique() == 12 > sample["original"].nunique()
        assert {tuple(rows) for _, rows in sample.groupby("match_id")["row"]} <= whole
        assert sample["person_id"].is_unique


@pytest.mark.slow
def test_infinite_estimates_stay_in_the_percentiles():
    # With 1 exposed event of 3, a resample has none with probability 8 / 27.
    cohort = series_cohort([45, 70, 70])
    effect = sp.bootstrap(sccs_study("wald"), cohort, n_resamples=39, random_state=0).iloc[0]
    assert effect[["lower", "se", "n_failed"]].tolist() == [0, np.inf, 0]
    assert 5 < effect["n_infinite"] < 22


def test_a_separated_fit_gets_no_interval():
    with pytest.warns(SeparationWarning):
        result = sp.bootstrap(sccs_study(), series_cohort([45] * 4), n_resamples=3)
    assert result[["lower", "upper", "p_value"]].isna().all(axis=None)
    assert result["note"].item() == "separation; no bootstrap interval"


def test_a_cohort_without_anybody_gives_an_empty_result():
    with pytest.warns(NoCasesWarning):
        result = sp.bootstrap(sccs_study(), series_cohort().iloc[:0], n_resamples=3)
    assert result["estimate"].isna().all()
    assert result["n_failed"].item() == 3


@pytest.mark.slow
def test_resamples_that_raise_are_counted_with_their_cause():
    raised = []

    def needs_the_first(frame):
        raised.append(not frame["is_first"].any())
        if raised[-1]:
            raise ValueError("the first is missing")
        return frame

    cohort = series_cohort().assign(is_first=np.arange(30) == 0)
    with pytest.warns(DesignWarning, match="of 19 resamples failed.*the first is missing"):
        result = sp.bootstrap(study_after(needs_the_first), cohort, n_resamples=19, random_state=0)
    assert result["n_failed"].item() == sum(raised) > 0
    assert result["note"].item() == "some resamples failed"


@pytest.mark.slow
def test_a_row_that_a_resample_lacks_fails_alone():
    tables = base_series([45, *EVENT_DAYS])
    tables["prescriptions"]["dose"] = [1] + [2] * 30
    study = sccs_study("wald", by="dose")
    with pytest.warns(SeparationWarning), pytest.warns(DesignWarning, match="absent"):
        result = sp.bootstrap(study, sp.make_cohort(**tables), n_resamples=19, random_state=0)
    assert result["n_failed"].iloc[0] > result["n_failed"].iloc[1] == 0
    assert result["lower"].iloc[1] < 6 < result["upper"].iloc[1] < np.inf


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_resamples_that_do_not_converge_are_counted():
    study = sccs_study("wald").set_params(sccs__max_iter=1)
    with pytest.warns(DesignWarning, match=r"did not converge \(5\)"):
        result = sp.bootstrap(study, series_cohort(), n_resamples=5, random_state=0)
    assert result["n_failed"].item() == 5
    assert np.isnan(result["lower"].item())


def test_the_progress_bar_shows_on_a_terminal_only(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    clock = iter(range(10**6))  # The bar waits a second before it shows.
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    sp.bootstrap(sccs_study("wald"), series_cohort(), n_resamples=3)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys, "stderr", Terminal())
    sp.bootstrap(sccs_study("wald"), series_cohort(), n_resamples=3)
    assert "bootstrap" in sys.stderr.getvalue()


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        (sccs_study(), {"n_resamples": 1}, "n_resamples"),
        (sccs_study(), {"n_resamples": 10**12}, "the limit is"),
        (sccs_study(), {"alpha": 5}, "alpha"),
        (sccs_study(drug="B"), {}, "no record has the code"),
        (GridSearchCV(sccs_study(), {}), {}, "best_estimator_"),
    ],
)
def test_bad_arguments_are_refused(study, arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.bootstrap(study, series_cohort(), **arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_a_matched_comparator_study_gets_a_standard_error_near_the_analytic_one():
    cohort = sp.datasets.make_registry(2_000, event_rate=0.1).cohort()
    matched = sp.sample_controls(cohort, event="stroke", n_controls=2, random_state=0)
    study = make_pipeline(
        sp.CaseTimeControlTransformer("N05A*", comparator="N06*"),
        sp.ActiveComparator(sp.CaseTimeControl(), interval="robust"),
    )
    result = sp.bootstrap(study, matched, n_resamples=24, random_state=0)
    analytic = study.fit(matched)[-1].summary()
    assert result["estimate"].item() == pytest.approx(analytic["estimate"].item())
    # The standard deviation of 24 draws has a relative error of 15%.
    assert result["se"].item() == pytest.approx(analytic["se"].item(), rel=0.4)
