import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.validation.cohort_steps import REMEDIES, SOUND, TRAPS, analyse, crossover, series, world

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")

ADVICE = [
    "keep_stays_of",
    r"90 days after it. Leave out restrict\(until=\('stroke', 90\)\)",
    r"Leave out restrict\(until='end'\)",
    "seems to stop the drug",
    r"restrict\(since='start'\)",
    r"restrict\(until=\('death_date', -3\d\d\)\)",
]


@pytest.fixture(scope="module")
def cohort():
    return world(0)


@pytest.mark.parametrize(("name", "advice"), list(zip(TRAPS, ADVICE, strict=True)))
def test_a_rule_that_follows_from_the_event_is_named_with_its_remedy(cohort, name, advice):
    with pytest.warns(DesignWarning, match=f"study is biased.*{advice}"):
        series()[0].fit_transform(TRAPS[name](cohort))


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND | REMEDIES)
def test_a_sound_rule_passes(cohort, name):
    assert not analyse((SOUND | REMEDIES)[name](cohort), series())[2]


@pytest.mark.parametrize("rule", ["since", "until"])
def test_a_cut_at_the_event_itself_is_refused_even_from_a_file(cohort, rule, tmp_path):
    cut = cohort.pharmaco.restrict(**{rule: "stroke"}).drop(columns="stroke")
    sp.save_cohort(sp.make_cohort(**cut.pharmaco.tables()), tmp_path / "cut.parquet")
    with pytest.raises(sp.DesignError, match="at the study's own event"):
        series().fit(sp.load_cohort(tmp_path / "cut.parquet"))


@pytest.mark.parametrize("date", [("stroke",), ("stroke", "soon"), ("stroke", 1.5)])
def test_a_shift_must_be_a_duration(cohort, date):
    with pytest.raises(sp.DesignError, match="until must be"):
        cohort.pharmaco.restrict(until=date)


def test_a_design_that_looks_only_back_may_stop_at_the_event(cohort):
    cut = cohort.pharmaco.restrict(until="stroke")
    assert analyse(cut, crossover()) == analyse(cohort, crossover())


def test_a_cut_at_a_marker_drug_is_refused_when_it_is_the_outcome(cohort):
    cut = cohort.pharmaco.add_first("end", drug="switch").pharmaco.restrict(until="end")
    with pytest.raises(sp.DesignError, match="at the study's own event"):
        sp.SCCSTransformer("A", "drug:switch", window=28).fit(cut)


def test_a_column_of_the_event_alone_is_no_cause_for_alarm(cohort):
    tables = cohort.pharmaco.tables()
    tables["events"] = tables["events"].query("date < 700")
    assert not analyse(sp.make_cohort(**tables), series())[2]


def test_an_admission_is_not_taken_for_the_end_of_a_supply(cohort):
    cut = cohort.pharmaco.restrict(during="steady", outside="stay")
    with pytest.warns(DesignWarning, match="study is biased") as caught:
        series()[0].fit_transform(cut)
    (message,) = {str(each.message) for each in caught if "is biased" in str(each.message)}
    assert "keep_stays_of" in message
