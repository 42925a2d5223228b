import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import skpharmaco as sp
from skpharmaco.base.gathering import Reads
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignWarning, RecordWarning
from skpharmaco.exposure.supply import Supply, dispensed
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.selection.rules import study_drugs, study_event, study_terms
from tests.partitioned.both_ways import both_cohorts
from tests.series import base_series, sccs_study


def coded(events="E", **columns):
    tables = base_series()
    tables["prescriptions"]["drug"] = "A"
    tables["events"] = tables["events"].assign(event=events, **columns)
    return tables


def ratio(tables, **arguments):
    return np.exp(sccs_study(**arguments).fit(sp.make_cohort(**tables))[-1].coef_[0])


@pytest.mark.parametrize(
    ("codes", "matched", "unmatched"),
    [
        (sp.CodeList([("I60", "I64")]), ["I60", "I60.1", "I64", "I649"], ["I6", "I59.9", "I65"]),
        (sp.CodeList([(140, 239)]), [140, "1400", 23999], [20, "240", "V140"]),
        (sp.CodeList([("I60.0", "I64.9")]), ["I60", "I61", "I64"], ["I6", "I59", "I65"]),
        (sp.CodeList([("I600", "I649")]), ["I60", "I61", "I64"], ["I6", "I59", "I65"]),
        (sp.CodeList([("430.0", "438.9")], normalize=True), [430, 436, 4341], [43, 44, 439]),
        (sp.CodeList([("I60.2", "I62.4")]), ["I61", "I60.2"], ["I60", "I60.1", "I62", "I62.5"]),
        (sp.CodeList("I6*", exclude=[("I62.0", "I62.9")]), ["I61"], ["I62", "I62.1"]),
        (sp.CodeList("I2*", exclude=["I20*", ("I25", "I26")]), ["I21"], ["I20.0", "I26.9"]),
        (sp.CodeList(["i21.9"], normalize=True), ["I219", " I21.9 "], ["I21", "0I219"]),
        (sp.CodeList([("i60.0", "I60.2")], normalize=True), ["I601", "I60.29"], ["I603"]),
        (sp.CodeList(pd.Series(["G30..", "a.*"])), ["G30..", "a.b"], ["g30..", "ab"]),
        (sp.CodeList(np.array([2**53 + 1])), [2**53 + 1], [2**53]),
    ],
)
def test_what_a_list_matches(codes, matched, unmatched):
    assert codes.matches(matched).all()
    assert not codes.matches(unmatched).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"codes": []}, "at least one"),
        ({"codes": ["A", np.nan]}, "Drop empty"),
        ({"codes": [""]}, "Drop empty"),
        ({"codes": [("I64", "I60")]}, "is empty"),
        ({"codes": [(8, 12)]}, "same number of digits"),
        ({"codes": "A", "where": "position == 1"}, "where must map"),
        ({"codes": "A", "where": {"position": len}}, "where must map"),
        ({"codes": "A", "normalize": "yes"}, "True or False"),
    ],
)
def test_a_malformed_list_is_refused(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.CodeList(**arguments)


def test_a_bare_pair_is_not_taken_for_a_range_in_silence():
    with pytest.warns(DesignWarning, match="read as two codes"):
        assert not sp.CodeList(("I60", "I64")).matches(["I61"]).any()


def test_a_list_survives_cloning_and_pickling():
    codes = sp.CodeList([("A", "C"), 7], exclude="B", where={"position": [1, 2]}, name="<b>")
    assert clone(sp.SCCSTransformer(codes)).drug == pickle.loads(pickle.dumps(codes)) == codes
    assert codes != sp.CodeList([("A", "C"), 7], exclude="B", where={"position": 1}, name="<b>")
    assert repr(codes) == (
        "CodeList([('A', 'C'), '7'], exclude=['B'], where={'position': [1, 2]}, name='<b>')"
    )
    assert len(repr(sp.CodeList(range(10_000)))) < 80


def test_absent_codes_are_normal_in_a_code_list_and_told_in_a_plain_one():
    assert ratio(coded(), event=sp.CodeList(["E", "X"])) == pytest.approx(6)
    for arguments in ({"event": ["E", "X"]}, {"drug": {"pool": ["A", "X"]}}):
        with pytest.warns(DesignWarning, match="no record has the code 'X'"):
            assert ratio(coded(), **arguments) == pytest.approx(6)
    with pytest.raises(sp.DesignError, match="no record has a code of 'mi'"):
        ratio(coded(), event=sp.CodeList(["X", "Y"], name="mi"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("named", "usual", "other", "remedy"),
    [
        ("I21.9", "I21.9", "I219", "normalize=True"),
        ("I21.*", "I21.9", "I219", "normalize=True"),
        ("I21*", "I21.9", "i21.9", "normalize=True"),
        ("I219", "I219", "I219 ", "normalize=True"),
        ("0389", "0389", "389", "list them too"),
        ("0002-3227", "0002-3227", "00023227", "list them too"),
        ("562251", "562251", "562251.0", "list them too"),
    ],
)
def test_another_spelling_is_told_and_its_remedy_gives_the_truth(named, usual, other, remedy):
    tables = coded([usual, usual, other, usual, other])
    for event in (named, sp.CodeList(named)):
        with pytest.warns(DesignWarning, match=f"also have '{other}'.*{remedy}"):
            assert ratio(tables, event=event) == pytest.approx(18)
    mended = sp.CodeList(named, normalize=True) if "norm" in remedy else [named, other]
    assert ratio(tables, event=mended) == pytest.approx(6)
    assert ratio(tables, event=sp.CodeList(named, exclude=other)) == pytest.approx(18)


def test_different_codes_are_not_called_spellings():
    known = ["04010", "4010", "410.1", "410.10", "I21.9", "I22"]
    for code in ("04*", "410.1", "I21*"):
        assert not CodeSet(code, (code,)).near_misses(known)["other spelling"].any()


def test_several_names_for_one_event_are_told():
    with pytest.warns(DesignWarning, match="'PE', 'DVT', but they are pooled"):
        assert ratio(coded(list("PPDPD")), event={"PE": "P", "DVT": "D"}) == pytest.approx(6)


@pytest.mark.parametrize(
    ("column", "wanted"),
    [
        ([1, 1, 2, 1, 3], 1),
        ([1.0, 1.0, np.nan, 1.0, 2.0], "1"),
        (pd.Categorical(list("abcac")), ["a", "b"]),
        ([True, True, False, True, False], "TRUE"),
        ([2.5, 2.5, 25, 2.5, -2.5], "2.50"),
        (["2.5 mg", "2.5 mg", "25 mg", "2.5 mg", "-2.5 mg"], "2.5 mg"),
        ([None, None, "x", None, "x"], None),
    ],
)
def test_where_keeps_records_by_another_column(column, wanted):
    event = sp.CodeList("E", where={"kind": wanted})
    assert ratio(coded(kind=column), event=event) == pytest.approx(18)


def test_where_names_a_missing_column_or_value():
    cohort = CohortArrays(sp.make_cohort(**coded(kind="inpatient")))
    with pytest.raises(sp.DesignError, match="where names 'type'"):
        study_event(cohort, sp.CodeList("E", where={"type": 1}))
    with pytest.warns(DesignWarning, match="kind is 'inpatient'"):
        study_event(cohort, sp.CodeList("E", where={"kind": "Inpatient"}))


def cohort_of(**prescriptions):
    events = pd.DataFrame({"person_id": 1, "date": [5, 6], "event": ["J18", "B"]})
    given = pd.DataFrame({"person_id": 1, **prescriptions})
    return CohortArrays(sp.make_cohort(None, given, events, study_period=(1, 100)))


def test_lists_may_share_a_code_only_if_where_parts_them():
    cohort = cohort_of(date=[1, 2, 3], drug="A", dose=[5, 5, 10])
    low, high, both = (sp.CodeList("A", where={"dose": dose}) for dose in (5, 10, [5, 10]))
    sets = [each.codes for each in study_drugs(cohort, [low, high])]
    assert [cohort.prescriptions.matching(each).day.tolist() for each in sets] == [[1, 2], [3]]
    first = Reads({"drug": [low, high]}, records="first").to_learn(cohort)[1][0]
    assert first.day.tolist() == [1, 3]
    for other in (both, "A"):
        with pytest.raises(sp.DesignError, match="more than one"):
            study_drugs(cohort, [low, other])


@pytest.mark.parametrize(
    "event", ["drug:B", ["drug:B*"], "drug:" + sp.CodeList([("B", "C")]), sp.CodeList("drug:B")]
)
def test_a_marker_outcome_is_found_among_the_prescriptions(event):
    cohort = cohort_of(date=[1, 2], drug=["A", "B"])
    assert cohort.records_of(study_event(cohort, event)).day.tolist() == [2]
    assert [each.codes.name for each in study_drugs(cohort, None, event=event)] == ["A"]
    with pytest.raises(sp.DesignError, match="more than one"):
        study_drugs(cohort, "B", event=event)


def test_an_outcome_is_of_one_kind():
    with pytest.raises(sp.DesignError, match="pools drugs and events"):
        study_event(cohort_of(date=[1], drug="A"), ["drug:A", "J18"])


def test_terms_are_sought_in_both_tables():
    cohort = cohort_of(date=[1, 2], drug=["A", "B"])
    terms = study_terms(cohort, {"x": ["A", "J1*"], "y": "event:" + sp.CodeList("B")}, "terms")
    days = [[cohort.records_of(own).day.tolist() for own in (t.drugs, t.events)] for t in terms]
    assert days == [[[1], [5]], [[], [6]]]
    with pytest.raises(sp.DesignError, match="both a drug and an event"):
        study_terms(cohort, "B", "terms")
    with pytest.raises(sp.DesignError, match="more than one"):
        study_terms(cohort, "drug:B", "terms", event=study_event(cohort, "drug:B"))


def test_stockpiling_puts_off_early_refills():
    records = cohort_of(date=[1, 5, 60], drug="A", days_supply=10).prescriptions
    assert dispensed(records).last.tolist() == [10, 14, 69]
    assert Supply(stockpiling=True).days(records).last.tolist() == [10, 20, 69]


@pytest.mark.parametrize("supplies", [[30, 30, 7000], [7000] * 3, [30, 30, 800], [180, 180, 999]])
def test_an_implausible_supply_is_told_when_it_is_read(supplies):
    records = cohort_of(date=[1, 5, 60], drug="A", days_supply=supplies).prescriptions
    with pytest.warns(RecordWarning, match="implausibly long"):
        dispensed(records)


def test_implants_and_long_episodes_are_plausible():
    courses = cohort_of(date=[1, 40, 80], drug="A", end_date=[30, 70, 3000]).prescriptions
    assert dispensed(courses).last[-1] == 3000
    implants = cohort_of(date=[1, 5], drug="A", days_supply=1826).prescriptions
    episodes = cohort_of(date=[1], drug="A", end_date=7000, n_prescriptions=200).prescriptions
    assert (dispensed(implants).last[0], dispensed(episodes).last[0]) == (1826, 7000)


def test_a_range_with_dotted_ends_counts_undivided_codes():
    tables = coded(["I63.9", "I63.9", "I64", "I63.9", "I61"])
    assert ratio(tables, event=sp.CodeList([("I60.0", "I64.9")])) == pytest.approx(6)


@pytest.mark.parametrize(
    ("ends", "inside", "short"), [(("I21.0", "I21.4"), "I21.1", "I21"), ((4300, 4389), 4341, 431)]
)
def test_a_short_code_that_a_range_may_hold_is_told(ends, inside, short):
    tables = coded([inside, inside, short, inside, short])
    with pytest.warns(DesignWarning, match=f"also have '?{short}'?, which are shorter"):
        ratio(tables, event=sp.CodeList([ends]))
    assert ratio(tables, event=sp.CodeList([ends, short])) == pytest.approx(6)
    assert ratio(tables, event=sp.CodeList([ends], exclude=short)) == pytest.approx(18)


@pytest.mark.parametrize(
    ("written", "inside", "ends"),
    [
        ("430-438", "436", ("430", "438")),
        ("I60-64", "I61", ("I60", "I64")),
        ("I60.x \u2013 I64.x", "I60.1", ("I60", "I64")),
    ],
)
def test_a_range_written_as_a_code_is_told(written, inside, ends):
    tables = coded(["G45", "G45", inside, "G45", inside])
    with pytest.warns(DesignWarning, match=re.escape(f"in a CodeList as {ends}")):
        ratio(tables, event=sp.CodeList(["G45", written]))
    assert ratio(tables, event=sp.CodeList(["G45", ends])) == pytest.approx(6)


def test_real_codes_with_hyphens_are_not_taken_for_ranges():
    tables = coded(["0093-1234", "0093-1234", "0100-0001", "0093-1234", "2346"])
    codes = sp.CodeList(["0093-1234", "0002-3227", "2345-7"])
    assert ratio(tables, event=codes) == pytest.approx(18)


@pytest.fixture(scope="module")
def wards():
    """On pandas and on Dask. One person's records are "main", and one's "Main"."""
    tables = coded(end_date=100)
    for name in ("prescriptions", "events"):
        tables[name]["kind"] = ["main", "Main", "other", "other", "side"]
    tables["prescriptions"]["days_supply"] = 10
    return both_cohorts(**tables)


USES_OF_WHERE = {
    "add_first": lambda c, drug, _: c.pharmaco.add_first("t", drug=drug),
    "add_history": lambda c, _, event: c.pharmaco.add_history(
        "t", event=event, anchor="observation_end"
    ),
    "outside": lambda c, _, event: c.pharmaco.restrict(outside=event),
    "during": lambda c, drug, _: c.pharmaco.restrict(during=drug),
    "episodes": lambda c, drug, _: c.pharmaco.episodes(drug=drug),
    "cases": lambda c, _, event: sp.sample_controls(c, event=event, n_controls=1, random_state=0),
    "users_of": lambda c, drug, _: sp.sample_controls(c, users_of=drug, random_state=0),
    "a design": lambda c, _, event: sp.SCCSTransformer("A", event).fit(c),
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES_OF_WHERE)
@pytest.mark.parametrize(
    ("value", "told"), [("mian", "None of the 5 records"), ("main", "kind is 'Main'"), ("side", "")]
)
def test_every_use_of_where_is_checked_on_the_whole_cohort(wards, use, value, told):
    lists = [sp.CodeList(code, where={"kind": value}) for code in "AE"]
    for cohort in wards:
        with captured_warnings() as captured:
            USES_OF_WHERE[use](cohort, *lists)
        assert [told in text for _, text in captured if "where=" in text] == [True] * bool(told)


def test_where_is_checked_in_a_marker_and_in_case_control_terms():
    cohort = sp.datasets.make_registry(200, event_rate=0.06).cohort()
    unmet = sp.CodeList("N06A*", where={"days_supply": -1})
    matched = sp.sample_controls(cohort, event="stroke", random_state=0)
    for transformer, data in (
        (sp.SequenceSymmetryTransformer("N05A*", marker=unmet), cohort),
        (sp.CaseControlTransformer("N05A*", confounders=unmet), matched),
    ):
        with captured_warnings() as captured:
            transformer.fit(data)
        assert any("meets its where" in text for _, text in captured)


def test_episodes_keep_to_where():
    frame = cohort_of(date=[1, 11, 21], drug="A", dose=[5, 10, 20], days_supply=10).frame
    doses = {f"{dose} mg": sp.CodeList("A", where={"dose": dose}) for dose in (5, 10)}
    episodes = frame.pharmaco.episodes(drug=doses)[["drug", "date", "end_date"]]
    assert episodes.to_numpy().tolist() == [["5 mg", 1, 10], ["10 mg", 11, 20]]


def test_a_list_is_narrowed_by_making_another_of_it():
    published = sp.CodeList("I6*", exclude="I62*", normalize=True, name="stroke")
    assert sp.CodeList(published, exclude="I65*", where={"position": 1}) == sp.CodeList(
        "I6*", exclude=["I62*", "I65*"], where={"position": 1}, normalize=True, name="stroke"
    )
    assert not published.where
