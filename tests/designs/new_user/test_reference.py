"""R's survival, WeightIt, MatchIt and cobalt on public data, and the Book of OHDSI's exercise."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.reference import reference_dir

# Rotterdam's arms overlap poorly, and the fits say so.
pytestmark = pytest.mark.filterwarnings("ignore:NewUserCohort. the arms")

TIES, WEIGHTS = ("efron", "breslow"), ("ate", "att", "overlap")
VARIANCES = {"robust": "se_robust", "auto": "se_score_aware"}


def load(name):
    folder = reference_dir() / "cohort"
    case = json.loads((folder / "cases" / f"{name}.json").read_text())
    table = pd.read_csv(folder / "data" / case["data"] / "design.csv")
    names = {"treated": "exposure__drug", "event": "outcome"}
    names |= {key: key for key in ("person_id", "days", "competing")}
    return table.rename(columns=lambda key: names.get(key, f"adjust__{key}")), case["expected"]


def close(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6)


def assert_fit(table, expected, se, **arguments):
    for ties in TIES:
        fit = sp.NewUserCohort(ties=ties, **arguments).fit(table)
        found = fit.summary().iloc[0]
        assert [found["coef"], found["se"]] == close([expected[ties]["coef"], expected[ties][se]])
    return fit


def assert_counts(fit, counts):
    found = fit.summary().iloc[0]
    for arm, prefix in (("treated", "n_"), ("comparator", "n_comparator_")):
        assert {key: found[prefix + key] for key in counts[arm]} == counts[arm]


@pytest.mark.parametrize("name", ["rotterdam_crude", "mgus2_crude", "gibleed"])
def test_the_crude_ratio(name):
    table, case = load(name)
    expected = case.get("crude", case)
    assert_counts(assert_fit(table, expected, "se", method="crude"), case["counts"])
    assert_fit(table, expected, "se_robust", method="crude", interval="robust")
    for ties in TIES:
        fit, own = (
            sp.NewUserCohort("crude", ties=ties, interval="profile").fit(table),
            expected[ties],
        )
        limits = np.log(fit.summary()[["lower", "upper"]].to_numpy()[0])
        assert limits == close([own["profile_lower"], own["profile_upper"]])
        assert [fit.loglik_, fit.loglik_ - fit.score(table)] == close(
            [own["loglik"], own["loglik_null"]]
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rotterdam_weighted", "gibleed"])
@pytest.mark.parametrize("method", WEIGHTS)
def test_weighted_ratios(name, method):
    table, expected = load(name)
    for interval, se in VARIANCES.items():
        fit = assert_fit(table, expected[method], se, method=method, interval=interval)
    assert fit.effective_sizes_.tolist() == close(list(expected[method]["effective_size"].values()))
    assert fit.propensity(table)["weight"].max() == close(expected[method]["max_weight"])


@pytest.mark.parametrize(
    ("name", "trim"), [("crump", 0.1), ("sturmer", "sturmer"), ("equipoise", "equipoise")]
)
def test_trimming(name, trim):
    table, expected = load("rotterdam_trimmed")
    fit = assert_fit(table, expected[name], "se_robust", method="ate", trim=trim, interval="robust")
    assert_counts(fit, expected[name]["counts"])
    assert fit.c_statistic_ == close(expected["auc"])


def test_equipoise():
    table, expected = load("rotterdam_trimmed")
    found = sp.diagnose(sp.NewUserCohort(), table).set_index("check").loc["equipoise"]
    assert (found["value"], found["verdict"]) == (close(expected["share_in_equipoise"]), "fail")


@pytest.mark.parametrize(("name", "n_strata"), [("five_of_all", 5), ("ten_of_all", 10)])
def test_strata(name, n_strata):
    table, expected = load("rotterdam_strata")
    assert_fit(table, expected[name], "se", method="stratify", n_strata=n_strata)


def test_matching():
    table, expected = load("rotterdam_matched")
    expected = expected["closest"]
    assert_fit(table, expected["marginal"], "se", method="match", interval="wald")
    fit = assert_fit(table, expected["marginal"], "se_pair_clustered", method="match")
    assert_counts(fit, expected["counts"])
    assert fit.balance()["after"].to_dict() == close(expected["smd"])


@pytest.mark.parametrize("method", WEIGHTS)
def test_balance(method):
    table, expected = load("rotterdam_balance")
    found = sp.NewUserCohort(method).fit(table).balance()
    assert found["before"].to_dict() == close(expected["before"])
    assert found["after"].to_dict() == close(expected[method])


@pytest.mark.parametrize(
    ("name", "part", "days"),
    [
        ("rotterdam_kaplan_meier", None, 1826),
        ("mgus2_aalen_johansen", "kaplan_meier", 3600),
        ("mgus2_aalen_johansen", "aalen_johansen", 3600),
    ],
)
def test_risks(name, part, days):
    table, expected = load(name)
    table = table if part == "aalen_johansen" else table.drop(columns="competing")
    for method, rows in expected.get(part, expected).items():
        for interval, se in VARIANCES.items():
            found = sp.NewUserCohort(method, interval=interval).fit(table).risks(days)
            estimates = [row.get("risk") or np.exp(row["coef"]) for row in rows.values()]
            assert found["estimate"].tolist() == close(estimates)
            assert found["se"].tolist() == close([r.get(se, r["se_robust"]) for r in rows.values()])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_gibleed_from_omop():
    cohort = sp.read_omop(
        reference_dir() / "omop" / "gibleed",
        drugs={"celecoxib": 1118084, "diclofenac": 1124300},
        events={"bleed": 192671},
    )
    starters = sp.NewUserTransformer(
        "celecoxib",
        "bleed",
        comparator="diclofenac",
        washout=180,
        window=(0, None),
        common_period=False,
    )
    study = make_pipeline(starters, sp.NewUserCohort("crude", ties="breslow")).fit(cohort)
    assert_counts(study[-1], load("gibleed")[1]["counts"])
    assert study[-1].summary()["estimate"].item() == pytest.approx(1.34612, abs=1e-5)
