"""A code list or a marker drug gives what the same records give under one plain code."""

import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

DRUG = sp.CodeList([("n05a", "N05B"), "absent"], where={"kept": 1}, normalize=True, name="N05AH03")
OUTCOMES = [sp.CodeList("I6*", where={"kept": 1}), "drug:" + sp.CodeList("C03*", where={"kept": 1})]
DESIGNS = [
    sp.SCCSTransformer(window=14),
    sp.CaseCrossoverTransformer(window=14),
    sp.CaseTimeControlTransformer(window=14),
    sp.CaseControlTransformer(window=14),
    sp.SequenceSymmetryTransformer(),
    sp.TrendInTrendTransformer(),
]


@pytest.fixture(scope="module")
def tables():
    registry = sp.datasets.make_registry(600, event_rate=0.05)
    strokes = registry.events.query("event == 'stroke'").drop(columns="event")

    def with_decoys(*parts):
        real = pd.concat(parts, ignore_index=True)
        decoys = real.assign(date=real["date"] - pd.Timedelta(days=9), kept=0)
        return pd.concat([real.assign(kept=1), decoys], ignore_index=True)

    prescriptions = with_decoys(registry.prescriptions, strokes.assign(drug="C03CA01"))
    coded = registry.persons, prescriptions, with_decoys(strokes.assign(event="I63"))
    return registry.cohort(), coded


def design_of(transformer, cohort, drug, event):
    if isinstance(transformer, sp.CaseTimeControlTransformer | sp.CaseControlTransformer):
        cohort = sp.sample_controls(cohort, event=event, random_state=0)
    return transformer.set_params(drug=drug, event=event).fit_transform(cohort)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("transformer", DESIGNS, ids=lambda each: type(each).__name__)
def test_every_design_takes_lists_and_markers(tables, transformer):
    plain, coded = tables
    expected = design_of(transformer, plain, "N05AH03", "stroke")
    assert len(expected)
    for event in OUTCOMES:
        found = design_of(transformer, sp.make_cohort(*coded), DRUG, event)
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("transformer", [DESIGNS[0], DESIGNS[4]], ids=["sccs", "symmetry"])
def test_dask_takes_lists_and_markers(tables, transformer):
    dd = pytest.importorskip("dask.dataframe")
    plain, coded = tables
    expected = design_of(transformer, plain, "N05AH03", "stroke")
    cohort = sp.make_cohort(*(dd.from_pandas(table, 2) for table in coded))
    found = design_of(transformer, cohort, DRUG, OUTCOMES[1]).compute()
    found = found.sort_values("person_id", kind="stable", ignore_index=True)
    pd.testing.assert_frame_equal(
        found.filter(regex="__|offset"), expected.filter(regex="__|offset")
    )


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
def test_a_screens_cache_tells_lists_of_one_name_apart(tables, tmp_path):
    plain, coded = tables
    study = make_pipeline(sp.SCCSTransformer("N05AH03", "stroke", window=14), sp.SCCS())
    expected = study.fit(plain)[-1].coef_[0]
    cohort = sp.make_cohort(*coded)
    unfiltered = sp.CodeList("N05A*", name="N05AH03")
    first, second = (
        sp.screen(study, cohort, drugs=[drug], events=OUTCOMES, cache=tmp_path)
        for drug in (DRUG, unfiltered)
    )
    assert first["drug"].tolist() == ["N05AH03"] * 2
    assert first["coef"].tolist() == pytest.approx([expected] * 2)
    assert second["coef"].tolist() != pytest.approx([expected] * 2)
    with pytest.raises(sp.DesignError, match="names different codes"):
        sp.screen(study, cohort, drugs=[DRUG, unfiltered])
