"""The third and fifth events of the base series have another code: 6 with them, 18 without."""

import pytest

import skpharmaco as sp
from skpharmaco.codes.sets import pooled_set
from skpharmaco.exceptions import DesignWarning
from tests.codes.test_code_lists import coded, ratio


def with_other(usual, other):
    return coded([usual, usual, other, usual, other])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("listed", "other"),
    [
        ("I63", "I63.9"),
        ("I63", "I639"),
        ("I63.9", "I6390"),
        ("I639", "I63.90"),
        ("I64", "I64X"),
        ("DI63", "DI639"),
        ("410", "410.01"),
        ("410", "41001"),
        ("410.0", "41001"),
        ("41", "41.01"),
        ("N05A", "N05AH03"),
        ("N", "N05AH03"),
        ("G30..00", "G301.00"),
        ("G30..", "G30z."),
        ("0403", "0403030D0AAAAAA"),
    ],
)
def test_a_record_below_a_listed_code_is_told_and_descendants_count_it(listed, other):
    tables = with_other(listed, other)
    for event in (listed, sp.CodeList([listed, "unused"], normalize=True)):
        with pytest.warns(DesignWarning, match=f"'{other}', which lie below.*descendants=True"):
            pooled_set(event, "event", [listed, other])
    assert ratio(tables, event=sp.CodeList(listed, descendants=True)) == pytest.approx(6)
    pooled_set(sp.CodeList(listed, exclude=other), "event", [listed, other])


@pytest.mark.parametrize(
    ("listed", "known"),
    [
        (["123", "7"], [7, 12, 1234, 12345]),
        (["3175911000001100", "562251"], [562251, 5622510, 3175911000001207]),
        (["stroke", "drug1", "A"], ["stroke", "stroke unit", "heat stroke", "drug10", "AB"]),
        (["I63.0", "I63.9", "G45"], ["I63.0", "I63.6", "I64", "J18.9, K92.2"]),
        (["Eu320", "Eu33.00"], ["Eu33.00", "Eu32.00"]),
        (["dx1", "AE1"], ["dx1", "dx10", "AE12"]),
        (["I63.0", "I25.2"], ["I63.0", "I63", "I25", "I25.1"]),
        (["410.1", "E"], ["410.1", "410123456", "41.02"]),
    ],
)
def test_a_sound_list_with_unused_codes_is_quiet(listed, known):
    assert pooled_set(sp.CodeList(listed), "event", known).matches(known).sum() == 1


@pytest.mark.parametrize(
    ("entry", "other", "told"),
    [
        ("I64X", "I64", "only in spelling"),
        ("'I639'", "I639", "only in spelling"),
        ("12345-678-90", "12345067890", "only in spelling"),
        ("0002-3227-30", "2322730", "only in spelling"),
        ("12345678901", "12345-6789-01", "only in spelling"),
        ("12345678901", "12345-6789-1", "only in spelling"),
        ("1234567890", "12345067890", "only in spelling"),
        ("3175711000001100", "3175711000001102", "rounded"),
        ("3175711000001110", "3175711000001107", "rounded"),
        ("11400011000001108", "11400011000001100", "rounded"),
        ("I63.9", "DI639", "differ only in spelling"),
        ("I63*", "DI639", "differ only in spelling"),
        ("I63.x", "I63.9", "shorthand"),
        ("I63%", "I639", "shorthand"),
        ("I63.9†", "I63.9", "shorthand"),
        ("I63.8, I63.9", "I63.9", "shorthand"),
        ("I63*", "J18.9, I63.9", "several codes"),
        ("I63.9", "I639|J189", "several codes"),
        ("433.x1", "433.01", "read as one code"),
        ("I63.9", "I63", "less detailed"),
        ("I639", "I63X", "less detailed"),
        ("I63.9*", "I63", "less detailed"),
        ("I21.01", "I210", "less detailed"),
        ("434.91", "4349", "less detailed"),
        ("XaIyz", "XaIYz", "are different codes"),
        ("G30x.00", "G30X.00", "are different codes"),
    ],
)
def test_a_record_beside_a_listed_code_is_told_with_its_cause(entry, other, told):
    with pytest.warns(DesignWarning, match=told) as caught:
        pooled_set(sp.CodeList(["G45", entry]), "event", ["G45", other])
    assert len(caught) == 1
    assert "different codes" not in told or "normalize" not in str(caught[0].message)


def test_normalize_does_not_merge_read_codes_in_silence():
    codes = sp.CodeList("XaIyz", normalize=True)
    with pytest.warns(DesignWarning, match="'XaIYz' were counted.*Leave normalize off"):
        pooled_set(codes, "event", ["XaIyz", "XaIYz"])
    pooled_set(codes, "event", ["XAIYZ"])


@pytest.mark.parametrize(("excluded", "told"), [("I62", "lie below"), ("I62.x", "one code")])
def test_an_exclusion_that_misses_its_records_is_told(excluded, told):
    tables = with_other("I63.9", "I62.0")
    with pytest.warns(DesignWarning, match=told):
        assert ratio(tables, event=sp.CodeList("I6*", exclude=excluded)) == pytest.approx(6)
    mended = sp.CodeList("I6*", exclude="I62", descendants=True)
    assert ratio(tables, event=mended) == pytest.approx(18)


def test_descendants_of_ids_are_questioned():
    with pytest.warns(DesignWarning, match="do not start with their parent's"):
        pooled_set(sp.CodeList(22298006, descendants=True), "event", [22298006, 401303003])


def test_descendants_survive_marks_copies_and_conditions():
    tables = coded(["I63", "I63", "I63.9", "I63", "I63.9"], position=1)
    codes = sp.CodeList(sp.CodeList("I63", descendants=True), where={"position": 1})
    assert ratio(tables, event="event:" + codes) == pytest.approx(6)
    assert repr(codes) == "CodeList(['I63'], where={'position': 1}, descendants=True)"
    assert not codes.matches(["I6", "I64"]).any()
    assert not sp.CodeList("41.0", descendants=True).matches(["410", "4101"]).any()


def test_a_read_code_is_no_descendant_of_its_own_child():
    codes = sp.CodeList(["Eu320", "E1121"], descendants=True)
    assert codes.matches(["Eu32000", "E112100"]).all()
    assert not codes.matches(["Eu32.00", "E112.11"]).any()


def test_a_list_of_categories_alone_is_refused_with_the_remedy():
    with pytest.raises(sp.DesignError, match=r"'I63\.9', which lie below.*descendants=True"):
        pooled_set(sp.CodeList(["I63", "I64"]), "event", ["I63.9"])


def test_code_counts_show_each_near_miss_with_its_records():
    cohort = sp.make_cohort(**coded(["I63", "I63.9", "I63.9", "i63", "J18, I63"]))
    table = cohort.pharmaco.code_counts(sp.CodeList(["I63", "I64"]))
    assert table[["code", "status", "records"]].to_numpy().tolist() == [
        ["I63", "matched", 1],
        ["i63", "other spelling", 1],
        ["J18, I63", "several codes in one", 1],
        ["I63.9", "below a listed code", 2],
        ["I64", "no record", 0],
    ]


def test_a_products_further_bnf_chapter_is_counted_but_draws_no_warning():
    known = ["04070100", "02090000/04070100"]
    missed = pooled_set("04*", "drug", known).near_misses(known)
    assert missed["several codes in one"].tolist() == [False, True]
