"""Every tool gives for a pipeline with steps what it gives on a cohort stepped beforehand."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.base.pipelines import warn_of_unlike_candidates
from skpharmaco.exceptions import DesignWarning
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.steps import AddFirst, AddHistory, AddMatchedDate, Keep, Restrict, SampleControls

DRUG, OTHER = "N05A*", "N06A*"
SERIES = make_pipeline(
    AddFirst("start", drug=DRUG, washout=180),
    AddMatchedDate("baseline", like="start", random_state=0),  # It reads the other persons.
    Keep("baseline", "with a baseline"),
    Restrict(since="baseline"),
    sp.SCCSTransformer(DRUG, "stroke", window=14, age_bands=[], modifiers="sex"),
    sp.SCCS(),
)
NESTED = make_pipeline(
    SampleControls(event="stroke", n_controls=2, prior_observation=60, random_state=0),
    AddHistory({"fracture": "event:fracture"}, window=(-60, -1)),
    sp.CaseControlTransformer(DRUG, window=14, covariates="fracture", modifiers="sex"),
    sp.CaseControl(),
)
pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
STUDIES = {"series": SERIES, "nested": NESTED}
each_backend = pytest.mark.parametrize(
    ("cohort", "study"), [("pandas", SERIES), ("dask", NESTED)], indirect=["cohort"], ids=STUDIES
)
each_study = pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(800, event_rate=0.05)


@pytest.fixture(scope="module")
def everybody(registry):
    return registry.cohort()


@pytest.fixture(scope="module", params=["pandas", "dask"])
def cohort(request, registry, everybody):
    if request.param == "pandas":
        yield everybody
        return
    dask = pytest.importorskip("dask")
    from tests.partitioned.both_ways import both_cohorts

    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield both_cohorts(registry.persons, registry.prescriptions, registry.events, 2)[1]


def beforehand(study, cohort):
    """Return the design alone, and the cohort after the steps."""
    study = clone(study)
    return study[-2:], study[:-2].fit_transform(cohort)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-8)


def windows(study):
    return {f"{study.steps[-2][0]}__window": [7, 28]}


TOOLS = {
    "scan": lambda study, c: sp.WindowScan(study, windows(study)).fit(c).summary(),
    "screen": lambda study, c: sp.screen(study, c, events="stroke").drop(columns="warnings"),
    "bootstrap": lambda study, c: sp.bootstrap(study, c, n_resamples=3, random_state=0),
    "diagnose": sp.diagnose,
    "compare": lambda study, c: sp.compare_designs({"a": study}, c).drop(columns="warnings"),
    "profile": sp.likelihood_profile,
    "subgroups": lambda study, c: sp.subgroups(clone(study).fit(c)),
    "attrition": sp.attrition,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cohort", "name", "study"),
    [
        *(("pandas", name, "series") for name in TOOLS),
        *(("pandas", name, "nested") for name in ("screen", "bootstrap")),
        # Without a cluster, each Newton step of a case series would run the steps again.
        *(("dask", name, "nested") for name in TOOLS if name != "screen"),
        ("dask", "screen", "series"),
    ],
    indirect=["cohort"],
)
def test_a_tool_equals_itself_on_a_cohort_stepped_beforehand(cohort, name, study, everybody):
    tool, study = TOOLS[name], STUDIES[study]
    expected = tool(*beforehand(study, everybody))
    assert expected.select_dtypes("number").notna().any(axis=None)
    assert_same(tool(study, cohort), expected)


@pytest.mark.slow
@pytest.mark.parametrize("cohort", ["dask"], indirect=True)
def test_a_profile_on_dask_runs_the_steps_a_few_times_only(cohort, everybody):
    passes = []

    def counted(part):
        passes.append(1)
        return part

    watched = cohort.map_partitions(counted, meta=cohort.head(0))
    expected = sp.likelihood_profile(SERIES, everybody)
    assert_same(sp.likelihood_profile(SERIES, watched), expected)
    assert 0 < len(passes) < 15 * cohort.npartitions


@pytest.mark.parametrize("cohort", ["dask"], indirect=True)
def test_a_mask_on_dask_survives_clone(cohort, everybody):
    kept = clone(Keep(cohort["sex"] == "F", "women")).fit_transform(cohort)
    assert len(kept) == (everybody["sex"] == "F").sum()


def test_a_search_over_masks_is_questioned(everybody):
    study = make_pipeline(Keep("sex", "some"), *SERIES[-2:].named_steps.values())
    masks = [everybody["person_id"] > n for n in (100, 200)]
    with pytest.warns(DesignWarning, match="varied Keep.condition"):
        warn_of_unlike_candidates(GridSearchCV(study, {"keep__condition": masks}))


@pytest.mark.slow
@each_backend
def test_a_report_has_the_steps_and_varies_them(study, cohort, everybody, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("skpharmaco.reporting.document.draw_figures", lambda *_: defaultdict(list))
    change = {"addfirst__washout": 720} if study is SERIES else {"n_controls": 1}
    found = sp.report(study, cohort, sensitivity={"varied": change})
    expected = sp.report(*beforehand(study, everybody))
    for name in ("flow", "characteristics", "events", "diagnostics"):
        assert_same(found.tables[name], expected.tables[name])
    main = expected.tables["estimates"]
    assert_same(found.tables["estimates"].head(len(main))[main.columns], main)
    assert found.methods.startswith(expected.methods[:400])
    assert ("patients with baseline" if study is SERIES else "controls") in found.methods
    key = "addfirst__washout" if study is SERIES else "samplecontrols__n_controls"
    varied = clone(study).set_params(**{key: next(iter(change.values()))}).fit(everybody)
    shown = found.tables["estimates"].query("analysis == 'varied'")["estimate"]
    np.testing.assert_allclose(shown.astype(float), varied[-1].summary()["estimate"])


@pytest.mark.slow
@each_backend
def test_the_plots_show_the_cohort_after_the_steps(study, cohort, everybody):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    design, stepped = beforehand(study, everybody)
    person = int(clone(design[0]).fit_transform(stepped)["person_id"].iloc[0])

    def drawn(ax):
        bars = [path.vertices.tolist() for each in ax.collections for path in each.get_paths()]
        pyplot.close(ax.figure)
        return [text.get_text() for text in [*ax.texts, *ax.get_yticklabels()]], bars

    plots = sp.plotting
    assert drawn(plots.plot_flow(study, cohort)) == drawn(plots.plot_flow(design, stepped))
    assert drawn(plots.plot_design(study)) == drawn(plots.plot_design(design))
    timelines = (
        plots.plot_timeline(*each, person) for each in ((study, cohort), (design, stepped))
    )
    assert drawn(next(timelines)) == drawn(next(timelines))


def test_the_window_that_is_plotted_is_the_designs(everybody):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    grid = windows(NESTED) | {"addhistory__window": [(-60, -1)]}
    _, score = sp.plotting.plot_window_search(sp.WindowScan(NESTED, grid).fit(everybody))
    assert [label.get_text() for label in score.get_xticklabels()] == ["7", "28"]
    pyplot.close("all")


def test_a_timeline_says_that_the_steps_left_a_person_out(everybody):
    pytest.importorskip("matplotlib")
    left = set(everybody["person_id"]) - set(beforehand(NESTED, everybody)[1]["person_id"])
    with pytest.raises(sp.DesignError, match="steps left out"):
        sp.plotting.plot_timeline(NESTED, everybody, min(left))


@pytest.mark.slow
def test_every_fold_runs_the_steps_on_its_own_persons(everybody):
    study = NESTED
    folds = list(sp.PersonKFold(2).split(everybody))
    search = GridSearchCV(study, windows(study), cv=folds).fit(everybody)
    train, test = (beforehand(study, everybody.take(rows))[1] for rows in folds[0])
    design = clone(study[-2:]).set_params(**search.cv_results_["params"][0])
    assert search.cv_results_["split0_test_score"][0] == design.fit(train).score(test)
    assert (test.groupby("match_id")["case"].sum() == 1).all()
    assert search.best_estimator_[:-1].get_feature_names_out()[0] == "person_id"


@pytest.mark.slow
@pytest.mark.parametrize("cohort", ["dask"], indirect=True)
def test_the_folds_of_a_partitioned_cohort_are_those_of_pandas(cohort, everybody):
    search = GridSearchCV(
        NESTED, {"casecontrol__max_iter": [50]}, cv=sp.PersonKFold(2), refit=False
    )
    found, expected = (
        search.fit(each).cv_results_["mean_test_score"] for each in (cohort, everybody)
    )
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
@each_study
def test_a_scan_over_a_step_gives_each_candidates_own_fit(study, everybody):
    key = "addfirst__washout" if study is SERIES else "samplecontrols__prior_observation"
    scan = sp.WindowScan(study, {key: [90, 720]}, effects=0).fit(everybody)
    fits = [clone(study).set_params(**{key: days}).fit(everybody) for days in (90, 720)]
    assert scan.results_["coef"].tolist() == [fit[-1].coef_[0] for fit in fits]
    # Persons can be paired between the fits; sets that were drawn apart cannot.
    correlation = scan.correlation_.iloc[0, 1]
    assert correlation > 0.5 if study is SERIES else correlation == 0
    assert len(scan.best_estimator_[:-1].get_feature_names_out())


@pytest.fixture
def runs(monkeypatch):
    """The names of the steps, each time that one runs."""
    names = []
    for kind in (AddFirst, Keep, Restrict, SampleControls):

        def counted(step, cohort, apply=kind._apply):
            names.append(type(step).__name__)
            return apply(step, cohort)

        monkeypatch.setattr(kind, "_apply", counted)
    return names


def new_users(drug, event):
    return make_pipeline(
        Restrict(age=("50y", None)),
        AddFirst("start", drug=drug, washout=180),
        Keep("start", "new users"),
        AddHistory({"earlier": f"event:{event}"}, anchor="start"),
        Keep("earlier", "no earlier event", negate=True),
        sp.CaseCrossoverTransformer(drug, event, window=14),
        sp.CaseCrossover(),
    )


@pytest.mark.slow
def test_a_screens_steps_follow_each_pair_and_the_others_run_once(everybody, runs):
    events = ["stroke", "fracture"]
    found = sp.screen(new_users(DRUG, "stroke"), everybody, drugs=[DRUG, OTHER], events=events)
    assert (runs.count("Restrict"), runs.count("AddFirst"), len(found)) == (1, 2, 4)
    for row in found.itertuples():
        own = new_users(row.drug, row.event).fit(everybody)[-1]
        assert row.coef == pytest.approx(own.coef_[0], abs=1e-8)


def test_a_step_that_names_the_drug_and_the_comparator_keeps_the_comparator(everybody):
    def either(drug):
        series = sp.SCCSTransformer(drug, "stroke", comparator=OTHER, age_bands=[])
        steps = AddFirst("start", drug=[OTHER, drug]), Restrict(since="start")
        return make_pipeline(*steps, series, sp.SCCS())

    found = sp.screen(either("absent"), everybody, drugs={"new": [DRUG]})
    assert found["coef"].item() == either(DRUG).fit(everybody)[-1].coef_[0]


@pytest.mark.slow
def test_a_screen_samples_once_for_each_event(everybody, runs):
    study = clone(NESTED).set_params(
        addhistory="passthrough", casecontroltransformer__covariates=None
    )
    found = sp.screen(
        study, everybody, drugs=[DRUG, OTHER], events=["stroke", "fracture"], effects=0
    )
    assert runs == ["SampleControls", "SampleControls"]
    for row in found.itertuples():
        study.set_params(samplecontrols__event=row.event, casecontroltransformer__drug=row.drug)
        assert row.coef == pytest.approx(study.fit(everybody)[-1].coef_[0], abs=1e-8)
    assert sp.screen(NESTED, everybody)["event"].unique().tolist() == ["stroke"]


@pytest.mark.parametrize(
    ("in_step", "in_design", "is_told"),
    [(DRUG, None, True), ("N05AH03", DRUG, True), (DRUG, DRUG, False), (DRUG, OTHER, False)],
)
def test_a_screen_tells_of_a_step_that_seems_meant_for_each_pair(
    everybody, in_step, in_design, is_told
):
    study = make_pipeline(
        AddFirst("start", drug=in_step),
        Keep("start", "users"),
        sp.SCCSTransformer(in_design, "stroke", age_bands=[]),
        sp.SCCS(),
    )
    with captured_warnings() as captured:
        sp.screen(study, everybody, drugs=[DRUG, OTHER])
    assert any("AddFirst(drug=...) names a studied drug" in text for _, text in captured) == is_told


def test_a_screen_gives_each_pair_the_failure_and_the_warnings_of_its_steps(everybody, tmp_path):
    study = new_users(DRUG, "stroke").set_params(addhistory__window=(-9_000, -1))
    found = sp.screen(study, everybody, drugs=["absent", DRUG, OTHER], cache=tmp_path)
    assert found["note"].str.startswith("failed").tolist() == [True, False, False]
    assert found["warnings"].iloc[1:].str.contains("not observed on every day").all()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_controls_without_a_seed_stay_those_of_the_fit(everybody):
    study = clone(NESTED).set_params(samplecontrols__random_state=None).fit(everybody)
    coef = study[-1].coef_[0]
    assert clone(study[-1]).fit(study[:-1].transform(everybody)).coef_[0] == coef
    assert sp.compare_designs({"a": study}, everybody)["coef"].iloc[0] == coef
    assert sp.bootstrap(study, everybody, n_resamples=2)["coef"].iloc[0] == coef
    grid = {"casecontrol__max_iter": [50, 60]}
    assert (
        sp.WindowScan(clone(study), grid, effects=0).fit(everybody).results_["coef"].nunique() == 1
    )


def test_a_bootstrap_refuses_a_mask_that_it_would_apply_to_resamples(everybody):
    study = make_pipeline(
        sp.DaysSupplyImputer(DRUG), Keep(everybody["sex"] == "F", "women"), *SERIES[-2:]
    )
    with pytest.raises(sp.DesignError, match="its mask belongs"):
        sp.bootstrap(study, everybody)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "grid", "named"),
    [
        (SERIES, {"addfirst__washout": [90, 365]}, "AddFirst.washout"),
        (SERIES, {"restrict": ["passthrough", Restrict(since="start")]}, "Restrict"),
        (SERIES, {"sccstransformer__event": ["stroke", "fracture"]}, "SCCSTransformer.event"),
        (SERIES, {"sccstransformer__quarantine": [0, 90]}, "SCCSTransformer.quarantine"),
        (SERIES, {"sccstransformer__washout": [0, 14], "addfirst__washout": [90]}, None),
        (NESTED, {"samplecontrols__n_controls": [1, 2]}, "SampleControls.n_controls"),
        (NESTED, {"addhistory__window": [(-30, -1), (-60, -1)]}, None),
    ],
)
def test_a_search_that_changed_who_was_scored_is_told(study, grid, named):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    with captured_warnings() as captured:
        sp.plotting.plot_design(GridSearchCV(study, grid))
        sp.plotting.plot_design(sp.WindowScan(study, grid))
    pyplot.close("all")
    told = [text.partition(", and")[0] for _, text in captured]
    assert told == [f"GridSearchCV varied {named}"] * bool(named)


@pytest.mark.slow
def test_every_tool_tells_of_such_a_search(everybody, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    search = GridSearchCV(SERIES, {"addfirst__washout": [90, 365]}, cv=2).fit(everybody)
    for tool in (sp.diagnose, sp.attrition):
        with pytest.warns(DesignWarning, match="who or what was scored"):
            tool(search, everybody)
    for tool in (sp.subgroups, sp.plotting.plot_window_search):
        with pytest.warns(DesignWarning, match="who or what was scored"):
            tool(search)
    pyplot.close("all")
    monkeypatch.setattr("skpharmaco.reporting.document.draw_figures", lambda *_: defaultdict(list))
    assert any("who or what was scored" in text for text in sp.report(search, everybody).cautions)


@pytest.mark.slow
def test_a_search_without_a_seed_for_its_controls_is_told(everybody):
    study = clone(NESTED).set_params(samplecontrols__random_state=None)
    search = GridSearchCV(study, windows(study), cv=2).fit(everybody)
    with pytest.warns(DesignWarning, match="another random draw"):
        sp.subgroups(search)


def test_a_transformer_tells_that_it_was_not_given_the_steps(everybody):
    study = clone(SERIES).fit(everybody)
    with pytest.warns(DesignWarning, match=r"attrition\(study, cohort\)"):
        study[-2].attrition(everybody)
