import json

import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.codes.sets import pooled_set
from skpharmaco.exceptions import DesignWarning, RecordWarning
from tests.io.writers import WRITERS

LISTS = pd.DataFrame(
    {"List": ["sepsis", "MI", "MI", "MI"], "ICD9": ["038.9", "410.10", "4*", "NA"]}
)


@pytest.mark.parametrize("suffix", WRITERS)
def test_codes_are_kept_as_written_under_their_names(tmp_path, suffix):
    WRITERS[suffix](LISTS, tmp_path / f"a.{suffix}")
    lists = sp.read_code_lists(tmp_path / f"a.{suffix}", code="icd9", name="list", normalize=True)
    assert list(lists.items()) == [
        ("sepsis", sp.CodeList("038.9", normalize=True, name="sepsis")),
        ("MI", sp.CodeList(["410.10", "4*", "NA"], normalize=True, name="MI")),
    ]


def test_without_a_column_of_names_each_file_is_a_list(tmp_path):
    (tmp_path / "stroke.v2.csv").write_text("code\n6046311000006118123\n")
    pd.DataFrame({"code": [7.0]}).to_csv(tmp_path / "bleed.csv.gz", index=False, float_format="%g")
    lists = sp.read_code_lists(tmp_path, code="code")
    assert {name: own.codes for name, own in lists.items()} == {
        "bleed": ("7",),
        "stroke.v2": ("6046311000006118123",),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("code,list\n1.23457E+11,a\n", "lost digits"),
        ("code,list\nA,a\nB,\n", r"list is empty in 1 row \(row 3"),
        ("code,list\n", "holds no code"),
        ("medcode,list\n1,a\n", "no column 'code'; the file has 'medcode'"),
    ],
)
def test_a_list_that_would_be_wrong_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(sp.RecordError, match=message):
        sp.read_code_lists(tmp_path / "a.csv", code="code", name="list")


def test_a_row_without_a_code_is_reported(tmp_path):
    (tmp_path / "a.csv").write_text("code,list\nA,a\n,a\n")
    with pytest.warns(RecordWarning, match=r"code is empty in 1 row \(row 3"):
        assert sp.read_code_lists(tmp_path / "a.csv", code="code", name="list")["a"].codes == ("A",)


def test_a_row_is_a_range_only_where_no_real_code_looks_like_it(tmp_path):
    codes = ["0002-3227", "0002-3227-30", "2345-7", "430-438", "LP14-20", "COVID-19", "I64-I60"]
    ranges = ["I60-I64", "C00.0 \u2013 C14.8", "430.0-438.9", "N05AA01-N05AX99"]
    (tmp_path / "a.csv").write_text("\n".join(["code", *codes, *ranges]), encoding="utf-8")
    ends = [("I60", "I64"), ("C00.0", "C14.8"), ("430.0", "438.9"), ("N05AA01", "N05AX99")]
    assert sp.read_code_lists(tmp_path, code="code")["a"].codes == (*codes, *ends)


def listed(folder, **columns):
    pd.DataFrame(columns).to_csv(folder / "a.csv", index=False)
    return sp.read_code_lists(folder / "a.csv", code="code")["a"]


def test_shorthand_with_one_meaning_is_read_as_meant(tmp_path):
    meanings = {
        "'00173052300'": ["00173052300"],
        "'V1003": ["V1003"],
        "\u2018C153\u2019": ["C153"],
        "I60.x": ["I60*"],
        "I61.X": ["I61*"],
        "I62.-": ["I62*"],
        "410.xx": ["410*"],
        "411.0x": ["411.0*"],
        "41.x": ["41.*"],
        "42.%": ["42.*"],
        "I63%": ["I63*"],
        "G30..%": ["G30*"],
        "I63.9†": ["I63.9"],
        "I65.8, I65.9": ["I65.8", "I65.9"],
        "'K920'; 'K921';": ["K920", "K921"],
        "430.x-438.x": [("430", "438")],
    }
    assert list(listed(tmp_path, code=list(meanings)).codes) == [
        item for items in meanings.values() for item in items
    ]
    literal = ["G575x", "G30X.00", "T36.0X1A", "8140/3", "aspirin, caffeine", "cream 1%", "Crohn's"]
    assert list(listed(tmp_path, code=literal).codes) == literal


@pytest.mark.parametrize(
    "entry",
    [
        "433.x1",
        "I63.8/9",
        "I63.8 I63.9",
        "I6[0-4]",
        "^I63",
        "I63.?",
        "410,1",
        "I60 to I64",
        "I63.0-9",
        "I63.0-.9",
        "434.0-9",
        "I63x",
        "I63xx",
        "43x",
        "I6*9",
    ],
)
def test_other_shorthand_is_told_when_the_list_is_read(tmp_path, entry):
    with pytest.warns(RecordWarning, match="may stand for several codes"):
        assert listed(tmp_path, code=["G45", entry]).codes == ("G45", entry)


def test_names_that_differ_only_in_spelling_are_told(tmp_path):
    (tmp_path / "a.csv").write_text("code,list\nI63,stroke\nI64,Stroke\n")
    with pytest.warns(RecordWarning, match="'stroke', 'Stroke' differ only in spelling"):
        assert len(sp.read_code_lists(tmp_path / "a.csv", code="code", name="list")) == 2


def test_columns_of_exclusions_and_descendants_are_obeyed(tmp_path):
    codes = listed(tmp_path, code=["I63", "I63.6"], Exclude=["", "x"], Descendants=["YES", "no"])
    assert (codes.codes, codes.exclude) == (("I63*",), ("I63.6",))
    with pytest.warns(RecordWarning, match="exclude is neither true nor false"):
        listed(tmp_path, code=["I63"], Exclude=["maybe"])


def test_numbers_with_descendants_are_icd_9_unless_they_are_long(tmp_path):
    assert listed(tmp_path, code=[434, 436], descendants=["yes", "no"]).codes == ("434*", "436")
    assert listed(tmp_path, code=[192671], descendants=["yes"]).codes == ("192671",)


def test_a_list_of_exclusions_alone_holds_its_codes(tmp_path):
    with pytest.warns(RecordWarning, match="Every row of the list 'a' is marked as excluded"):
        assert listed(tmp_path, code=["C50"], exclude=[1]).codes == ("C50",)
    assert sp.read_code_lists(tmp_path, code="exclude")["a"].codes == ("1",)


def expression(*items):
    keys = ("isExcluded", "includeDescendants")
    return {
        "items": [
            {"concept": {"CONCEPT_ID": concept}, **dict(zip(keys, flags, strict=True))}
            for concept, *flags in items
        ]
    }


def test_a_concept_set_is_the_same_as_json_in_a_cohort_definition_and_as_csv(tmp_path):
    one = expression((20, False, True), (30, False, False), (22, True, False))
    (tmp_path / "a.json").write_text(json.dumps(one))
    (tmp_path / "b").write_text(json.dumps({"ConceptSets": [{"name": "a", "expression": one}]}))
    (tmp_path / "a.csv").write_text(
        "Concept ID,Exclude,Descendants\n20,false,true\n30.0,false,false\n22,true,false\n"
    )
    first, *others = (sp.read_code_lists(path)["a"] for path in tmp_path.iterdir())
    assert others == [first] * 2
    assert (first.codes, first.exclude) == (("20", "30"), ("22",))
    with pytest.warns(DesignWarning, match="only read_omop can look up"):
        assert pooled_set(first, "event", [20, 201]).matches([20, 201]).tolist() == [True, False]


@pytest.mark.parametrize("text", ['{"items": [', '{"codes": [1]}', '{"items": []}'])
def test_other_json_is_refused_by_name(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(sp.RecordError, match=r"a\.json: .*concept set"):
        sp.read_code_lists(tmp_path / "a.json")


def test_each_set_of_an_export_from_atlas_keeps_its_own_exclusions(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Concept Set ID,Name,Concept ID,Standard Concept,Exclude,Descendants,Mapped\n"
        "0,bleed,20,S,false,true,false\n0,bleed,22,S,true,false,false\n1,ulcer,22,S,false,false,false"
    )
    sets = sp.read_code_lists(tmp_path)
    assert {name: (own.codes, own.exclude) for name, own in sets.items()} == {
        "bleed": (("20",), ("22",)),
        "ulcer": (("22",), ()),
    }
    assert sp.read_code_lists(tmp_path, code="Concept ID", name="Name") == sets
    with pytest.warns(RecordWarning, match="several concept sets, which were pooled"):
        sp.read_code_lists(tmp_path, code="Concept ID")


def test_cohort_definitions_share_a_name_only_for_the_same_set(tmp_path):
    def define(file, *items):
        sets = {"ConceptSets": [{"name": "Sjögren", "expression": expression(*items)}]}
        (tmp_path / file).write_text(json.dumps(sets, ensure_ascii=False), encoding="cp1252")

    define("a.json", (20, False, True))
    define("b.json", (20, False, True))
    assert sp.read_code_lists(tmp_path)["Sjögren"].codes == ("20",)
    define("b.json", (20, False, True), (22, True, True))
    with pytest.raises(sp.RecordError, match=r"b\.json: Two different concept sets"):
        sp.read_code_lists(tmp_path)


def test_concepts_that_are_not_standard_are_told(tmp_path):
    concepts = expression((1, False, False), (2, False, False), (3, False, False), (4, False, True))
    for item, kind in zip(concepts["items"], "SNCC", strict=True):
        item["concept"]["STANDARD_CONCEPT"] = kind
    (tmp_path / "a.json").write_text(json.dumps(concepts))
    with pytest.warns(RecordWarning, match="concepts '2', '3', which are not standard"):
        sp.read_code_lists(tmp_path)
