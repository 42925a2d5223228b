"""Slips that a user is likely to make, and that must not end in a silently wrong number."""

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, IdentifiabilityWarning
from tests.model_selection.studies import cohort_for, registry_cohort, study_of
from tests.series import base_series

QUESTION = ("N05A*", "stroke")
TRANSFORMERS = {
    "sccs": sp.SCCSTransformer(*QUESTION, first_event_only=True),
    "crossover": sp.CaseCrossoverTransformer(*QUESTION),
    "time control": sp.CaseTimeControlTransformer(*QUESTION),
    "case-control": sp.CaseControlTransformer(*QUESTION),
    "unconditional": sp.CaseControlTransformer(*QUESTION, exposure="latent"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "suitable"),
    [
        (sp.SCCS(), ["sccs"]),
        (sp.CaseCrossover(), ["crossover"]),
        (sp.CaseTimeControl(), ["time control"]),
        (sp.SequenceSymmetry(), []),
        (sp.CaseControl(), ["case-control"]),
        (sp.CaseControl(conditional=False), ["case-control"]),
        (sp.ConditionalLogisticRegression(), ["sccs", "crossover", "case-control"]),
    ],
    ids=str,
)
def test_an_estimator_refuses_another_designs_matrix(estimator, suitable):
    for name, transformer in TRANSFORMERS.items():
        design = transformer.fit_transform(cohort_for(name))
        if name in suitable:
            assert estimator.fit(design).converged_
        else:
            with pytest.raises(sp.DesignError):
                estimator.fit(design)


def test_a_confidence_level_in_place_of_alpha_is_pointed_out():
    fitted = study_of("sccs").fit(registry_cohort())[-1]
    with pytest.warns(DesignWarning, match=r"level of 5%. For 95%, pass alpha=0.05\."):
        fitted.summary(0.95)


def test_a_band_width_that_was_meant_in_years_is_pointed_out():
    with pytest.warns(DesignWarning, match="For years write '10y'"):
        sp.SCCSTransformer(*QUESTION, age_bands=10).fit(registry_cohort())
    assert len(sp.SCCSTransformer(*QUESTION, age_bands="10d").fit(registry_cohort()).age_bands_)


@pytest.mark.parametrize("window", [[0, 28], [-14, -1], [1, 28]])
def test_a_window_written_as_a_list_is_told_to_be_a_tuple(window):
    with pytest.raises(sp.DesignError, match="as a tuple"):
        sp.SCCSTransformer(*QUESTION, window=window).fit(registry_cohort())


def test_a_grid_without_the_steps_name_is_told_it():
    with pytest.raises(sp.DesignError, match="as in 'design__window'"):
        sp.WindowScan(study_of("sccs"), {"window": [7, 14]}).fit(registry_cohort())


def test_errors_in_the_tables_give_the_remedy_that_fits():
    tables = base_series()
    with pytest.raises(sp.RecordError, match="read_records"):
        sp.make_cohort("persons.csv")
    with pytest.raises(sp.RecordError, match=r"columns=\{"):
        sp.make_cohort(tables["persons"].rename(columns={"person_id": "pnr"}))
    with pytest.raises(sp.RecordError, match="'still observed', pass study_period"):
        sp.make_cohort(tables["persons"].assign(observation_end=np.nan))


@pytest.mark.parametrize("interval", ["wald", "robust"])
def test_waiting_times_that_end_abruptly_give_the_gaps_no_interval(interval):
    """Like the end of a uniform distribution, the location then has no normal estimate."""
    time = np.r_[np.tile(np.arange(30), 3), np.arange(365)] + 0.5
    design = pd.DataFrame({"person_id": range(len(time)), "waiting_time": time, "window": 365})
    with pytest.warns(IdentifiabilityWarning, match="are near the usual gap"):
        summary = sp.WaitingTimeDistribution(interval=interval).fit(design).summary()
    assert summary.loc["location", "estimate"] == pytest.approx(30, abs=1)
    assert summary["lower"].notna().tolist() == [True, False, False]
