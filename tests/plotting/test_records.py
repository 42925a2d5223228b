"""The plots of records and design matrices."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco import plotting
from tests.series import add_rows, as_dates, base_series


def lanes(ax):
    """Return the first and last days of the bars, by the label of their lane."""
    labels = [each.get_text() for each in ax.get_yticklabels()]
    found = {}
    for bars in ax.collections:
        for box in (path.get_extents() for path in bars.get_paths()):
            found.setdefault(labels[round(box.y0)], []).append((box.x0 + 0.5, box.x1 - 0.5))
    return found


def test_density_is_per_day_observed():
    # Prescriptions come 4 and 9 days before the first two events, and 40 days after the third.
    tables = base_series((45, 50, 1))
    ax = plotting.plot_prescription_density(sp.make_cohort(**tables), window=45, bin_width=10)
    rate, edges, _ = ax.patches[0].get_data()
    assert edges.tolist() == list(range(-50, 51, 10))
    # The third person is not observed before their event.
    np.testing.assert_allclose(rate / 365.25, [0, 0, 0, 0, 2 / 20, 0, 0, 0, 0, 1 / 30])


def test_symmetry_bins_mirror_each_other():
    lag = np.array([-25, -10, -1, 0, 1, 10, 11, 25])
    design = pd.DataFrame(
        {"person_id": range(8), "lag": lag, "outcome": lag >= 0, "exposure__A": 1}
    )
    ax = plotting.plot_sequence_symmetry(design, bin_width=10)
    heights, edges, _ = ax.patches[0].get_data()
    assert edges.tolist() == [-25, -20, -10, 0, 10, 20, 25]
    assert heights.tolist() == [2, 0, 2, 3, 1, 2]  # One pair in 5 days is two in 10.
    assert ax.get_legend().get_texts()[0].get_text() == "A: 5 drug first, 3 event first"


def test_a_sliver_of_a_last_bin_joins_its_neighbour():
    design = pd.DataFrame({"person_id": [1], "lag": 365, "outcome": 1, "exposure__A": 1})
    heights, edges, _ = plotting.plot_sequence_symmetry(design, bin_width=28).patches[0].get_data()
    assert (edges[-2:].tolist(), heights.max()) == ([336, 365], pytest.approx(28 / 29))


@pytest.mark.slow
@pytest.mark.parametrize("convert", [lambda x: x, lambda x: as_dates(x, "1970-01-01")])
@pytest.mark.parametrize(
    ("transformer", "windows"),
    [
        (
            sp.SCCSTransformer(window=[(-5, -1), (0, 9)]),
            {"A days -5 to -1": [(36, 40)], "A days 0 to 9": [(41, 50)]},
        ),
        (
            sp.CaseCrossoverTransformer(window=10, n_control_windows=2, washout=5),
            {
                "Control periods": [(11, 30)],
                "Case period": [(36, 45)],
                "Periods exposed to A": [(36, 45)],
            },
        ),
        (sp.TrendInTrendTransformer(period=20), {}),
        (sp.SequenceSymmetryTransformer(window=30), {"Window around the first use": [(11, 71)]}),
    ],
)
def test_the_timeline_has_the_designs_windows(transformer, windows, convert):
    ax = plotting.plot_timeline(transformer, sp.make_cohort(**convert(base_series())), 1)
    assert lanes(ax) == {"Observed": [(1, 100)], **windows}
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [41, 45]
    assert not transformer.__sklearn_is_fitted__()


def test_the_timeline_of_matched_persons_and_of_those_left_out():
    tables = base_series((45,))
    tables = add_rows(tables, "persons", person_id=[2], observation_start=1, observation_end=100)
    cohort = sp.make_cohort(**tables)
    study = make_pipeline(sp.CaseControlTransformer(window=10), sp.CaseControl())
    ax = plotting.plot_timeline(study, sp.sample_controls(cohort, n_controls=1), 2)
    assert lanes(ax)["Window before the index date"] == [(36, 45)]
    assert (
        "not in the analysis" in plotting.plot_timeline(sp.SCCSTransformer(), cohort, 2).get_title()
    )
    for absent in (3, "1"):
        with pytest.raises(sp.DesignError, match="has no person"):
            plotting.plot_timeline(sp.SCCSTransformer(), cohort, absent)


def test_the_timeline_omits_the_window_of_a_set_from_which_the_person_was_left_out():
    tables = base_series((45,))
    tables["persons"] = pd.DataFrame(
        {"person_id": 1, "index_date": [5, 45], "case": [0, 1], "match_id": [1, 2]}
    )
    cohort = sp.make_cohort(**tables, study_period=(1, 100))
    ax = plotting.plot_timeline(sp.CaseControlTransformer(window=10), cohort, 1)
    assert lanes(ax)["Window before the index date"] == [(36, 45)]


def test_attrition_has_a_bar_for_each_rule():
    tables = add_rows(base_series(), "events", person_id=[1, 2], date=[60, 70], event="bleed")
    table = sp.SCCSTransformer(first_event_only=True).attrition(sp.make_cohort(**tables))
    ax = plotting.plot_attrition(table, count="events")
    left, removed = ([bar.get_width() for bar in bars] for bars in ax.containers)
    assert (left, removed) == ([7, 7, 5, 5, 5], [0, 0, 2, 0, 0])


def test_the_ends_are_split_by_censoring():
    tables = base_series()
    tables["persons"]["censored"] = [False, False, False, False, True]
    early, planned = plotting.plot_end_of_observation(sp.make_cohort(**tables)).patches
    counts, edges, _ = early.get_data()
    assert edges[:-1][counts > 0].tolist() == [0]
    total, edges, _ = planned.get_data()
    np.testing.assert_array_equal(total, np.histogram([55, 50, 99, 49, 0], edges)[0])


def test_a_right_mixture_follows_the_data():
    rng, n = np.random.default_rng(0), 2_000
    day = rng.integers(1, 1_000, n)
    end = day + np.ceil(rng.exponential(np.where(rng.random(n) < 0.4, 20, 1_500)))
    tables = base_series(day)
    tables["persons"] = tables["persons"].assign(
        observation_end=np.minimum(end, 2_000),
        censored=end < 2_000,
        birth_date=-rng.integers(20_000, 30_000, n),
        sex=rng.choice(["F", "M"], n),
    )
    tables["prescriptions"]["date"] = np.minimum(rng.integers(1, 2_000, n), end)
    cohort = sp.make_cohort(**tables)
    model = sp.EventDependentSCCS(model="EWI", regress=True, covariates="sex")
    study = make_pipeline(sp.SCCSTransformer(age_bands=[], covariates="sex"), model).fit(cohort)

    survival, hazards, residuals = plotting.plot_mixture_fit(study, cohort)
    observed, fitted = (line.get_xydata() for line in survival.lines)
    assert np.interp(1, *observed.T) == pytest.approx(0.6 * np.exp(-365 / 1_500), abs=0.03)
    assert np.abs(np.interp(fitted[10:, 0], *observed.T) - fitted[10:, 1]).max() < 0.03
    hazard, log_share = hazards.lines[0].get_data()
    assert np.abs(hazard + log_share)[hazard < 1].max() < 0.05
    assert [len(line.get_xdata()) for line in residuals.lines] == [sum(end < 2e3), sum(end >= 2e3)]

    design = study[0].transform(cohort)
    share, _, _ = plotting.plot_mixture_parameters(model, design)
    women = model.residuals(design).query("sex == 'F'").sort_values("event_age")
    assert share.lines[0].get_xydata()[-1].tolist() == women[["event_age", "pi"]].iloc[-1].tolist()
    assert share.get_legend().get_texts()[0].get_text() == "sex = F"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.NoCasesWarning")
@pytest.mark.parametrize(
    "draw",
    [
        plotting.plot_prescription_density,
        plotting.plot_end_of_observation,
        lambda X: plotting.plot_sequence_symmetry(
            sp.SequenceSymmetryTransformer().fit_transform(X)
        ),
    ],
)
def test_a_plot_without_cases_says_so(draw):
    ax = draw(sp.make_cohort(**base_series()).iloc[:0])
    ax.figure.canvas.draw()
    assert ax.texts[0].get_text() in ("No cases", "No pairs")
