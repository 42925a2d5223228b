import pandas as pd
import pytest

import skpharmaco as sp
from tests.model_selection.studies import cohort_for, registry_cohort, study_of

DESIGNS = ["sccs two drugs", "crossover", "time control", "symmetry", "case-control", "ratio"]


@pytest.mark.slow
def test_every_design_has_its_own_summary_under_its_name():
    pipelines = {design: study_of(design) for design in DESIGNS}
    table = sp.compare_designs(pipelines, {name: cohort_for(name) for name in DESIGNS}, alpha=0.1)
    assert table.index.unique("design").tolist() == DESIGNS
    assert table["n_events"].dtype == "Int64"
    for design, pipeline in pipelines.items():
        assert not hasattr(pipeline[-1], "coef_")
        expected = pipeline.fit(cohort_for(design))[-1].summary(0.1)
        found = table.xs(design)[expected.columns]
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_dtype=False)


def test_a_design_that_fails_has_a_row_with_the_reason():
    pipelines = {design: study_of(design) for design in ("case-control", "sccs")}
    table = sp.compare_designs(pipelines, registry_cohort())
    assert "sample_controls" in table["note"].iloc[0]
    assert table["estimate"].notna().tolist() == [False, True]


def test_a_scan_gives_its_best_candidate_with_simultaneous_limits():
    scan = sp.WindowScan(study_of("sccs"), {"design__window": [56, 14]})
    (row,) = sp.compare_designs({"scan": scan}, registry_cohort()).to_dict("records")
    expected = scan.fit(registry_cohort()).summary().iloc[1]
    assert (row["lower"], row["p_value"]) == (expected["lower"], expected["p_value"])
    assert row["note"] == "best of 2 candidates: window=14"


def test_bad_arguments_are_refused():
    with pytest.raises(sp.DesignError, match="must be a dict"):
        sp.compare_designs([study_of("sccs")], registry_cohort())
    with pytest.raises(sp.DesignError, match="'bare' needs a pipeline"):
        sp.compare_designs({"bare": sp.SCCS()}, registry_cohort())
    with pytest.raises(sp.DesignError, match="no cohort for 'sccs'"):
        sp.compare_designs({"sccs": study_of("sccs")}, {"other": registry_cohort()})
