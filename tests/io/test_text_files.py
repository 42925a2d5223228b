import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from skpharmaco.io.formats import compression, csv_text
from tests.series import as_dates, base_series, first_effect

CLEAN = """\
person_id,date,drug,days_supply,dose
007,2020-01-31,hémine,28,2.5
12,1969-12-31,NA,14,1250.5
12,2020-02-29,1E5,7,10
"""
EXPECTED = pd.DataFrame(
    {
        "person_id": ["007", "12", "12"],
        "date": pd.to_datetime(["2020-01-31", "1969-12-31", "2020-02-29"]).as_unit("s"),
        "drug": ["hémine", "NA", "1E5"],
        "days_supply": [28, 14, 7],
        "dose": [2.5, 1250.5, 10],
    }
)


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def in_header(text, change):
    header, body = text.split("\n", 1)
    return f"{change(header)}\n{body}"


def as_r_writes(text, separator):
    header, *rows = (line.split(",") for line in text.splitlines())
    lines = [[f'"{name}"' for name in header]]
    for number, (person, day, drug, *numbers) in enumerate(rows, start=1):
        lines.append([f'"{number}"', f'"{person}"', day, f'"{drug}"', *numbers])
    return "".join(separator.join(line) + "\n" for line in lines)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("folder/table.csv", text)
    return buffer.getvalue()


WAYS_TO_SAVE = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows Western": lambda text: text.encode("cp1252"),
    "accents apart": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text.rstrip(),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "bars": lambda text: text.replace(",", "|"),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "quotes": lambda text: each_line(text, lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces before quotes": lambda text: each_line(
        text, lambda line: '"' + line.replace(",", '", "') + '"'
    ),
    "padded values": lambda text: text.replace(",", "\xa0, "),
    "capitals": lambda text: in_header(text, str.upper),
    "words": lambda text: in_header(text, lambda line: line.replace("_", " ").title() + " "),
    "a name that wraps": lambda text: text.replace("days_supply", '"Days\nsupply"'),
    "camel case": lambda text: text.replace("person_id", "PersonID"),
    "title": lambda text: 'Extract; by person_id, "2020\n\nSorted by,person_id\n' + text,
    "empty rows": lambda text: text.replace("\n", "\n\n") + ",,,,\n",
    "rows of spaces": lambda text: text.replace("\n", "\n  \n"),
    "separator at each end": lambda text: each_line(text, lambda line: line + ","),
    "separator after the header": lambda text: in_header(text, lambda line: line + ","),
    "separator after the values": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "row numbers": lambda text: "".join(
        f"{k or ''},{line}\n" for k, line in enumerate(text.splitlines())
    ),
    "R's write.table": lambda text: as_r_writes(text, " "),
    "R's write.table with tabs": lambda text: as_r_writes(text, "\t"),
    "R's write.table with commas": lambda text: as_r_writes(text, ","),
    "Zstandard": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "LZ4": lambda text: pa.compress(text.encode(), "lz4", asbytes=True),
    "count of rows": lambda text: text + "\n(3 rows affected)\n",
    "guarded zeros": lambda text: text.replace("007", '="007"'),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, table="prescriptions", **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sp.read_records(path, table, **options)

    return write_and_read


@pytest.fixture
def column(read):
    """Read values as one column of a prescriptions table."""

    def read_column(name, *values, separator=";", **options):
        rows = [{"person_id": 1, "date": 1, "drug": "A"} | {name: value} for value in values]
        return read(pd.DataFrame(rows).to_csv(index=False, sep=separator), **options)[name]

    return read_column


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_any_way_to_save_gives_the_clean_records(read, way):
    assert_frame_equal(read(WAYS_TO_SAVE[way](CLEAN)), EXPECTED)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_it_does_not_matter_where_blocks_end(read, monkeypatch, way):
    header, body = CLEAN.split("\n", 1)
    content = WAYS_TO_SAVE[way](f"{header}\n{body * 30}")
    whole = read(content)
    monkeypatch.setattr(compression, "BLOCK_BYTES", 332)
    monkeypatch.setattr(csv_text, "HEAD_BYTES", 400)
    assert len(whole) == 90
    assert_frame_equal(read(content), whole)


def test_values_row_numbers_and_encodings_carry_over_from_block_to_block(read, monkeypatch):
    monkeypatch.setattr(compression, "BLOCK_BYTES", 37)
    monkeypatch.setattr(csv_text, "HEAD_BYTES", 40)
    text = "person_id,date,drug\n" + '1,5,"é\n2,6,€\n"\n\n3,7,5" tape\n' * 20
    assert read(text)["drug"].tolist() == ["é\n2,6,€", '5" tape'] * 20
    with pytest.raises(sp.RecordError, match=r"date .*\(row 62;"):
        read(text + "4,soon,A\n")
    with pytest.raises(sp.RecordError, match="not utf_8 text throughout"):
        read(text.encode() + "4,8,aé b\n".encode("cp1252"))


def test_r_escapes_quotes_and_leaves_a_missing_code_unquoted(read):
    text = '"person_id" "date" "drug"\n"1" 7 5 "5\\" tape"\n"2" 8 5 NA\n"3" 9 5 "NA"\n'
    assert read(text)["drug"].fillna("none").tolist() == ['5" tape', "none", "NA"]


def test_unquoted_decimal_commas_in_every_row_are_not_row_names(read):
    with pytest.raises(sp.RecordError, match="Row 2 has 3 fields"):
        read("person_id,weight\n1,70,5\n2,81,2\n", "persons")


@pytest.mark.parametrize("rows", ["4711,2020-01-31,N05AH03", "ANNA,x,N05\nBERTA,y,N05"])
def test_a_file_without_a_header_is_not_quoted(read, rows):
    with pytest.raises(sp.RecordError, match="no header") as raised:
        read(rows)
    assert not any(value in str(raised.value) for value in ("4711", "2020", "N05", "ANNA"))


@pytest.mark.parametrize(
    "value", ["2012-02", "2012", "02/2012", "FEB2012", "201202", "20120200", "2012-02-UN"]
)
def test_a_partial_date_is_named_as_one(column, value):
    with pytest.raises(sp.RecordError, match=r"date is a partial date in 1 row \(row 3.*set_aside"):
        column("date", "2020-01-31", value)


def test_a_far_date_is_a_date(column):
    assert column("date", "20200131", "30010406").dt.year.tolist() == [2020, 3001]


@pytest.mark.parametrize(
    "other", ["2020-07-09T22:00:00Z", "2020-07-10 00:00:00+00:00", "2020-02-10 23:00:00 UTC"]
)
def test_local_midnights_in_utc_are_reported(column, other):
    with pytest.warns(RecordWarning, match="date .*local midnights"):
        column("date", "2020-02-09T23:00:00Z", other)
    column("date", "2020-02-09T23:00:00Z", "2020-02-09T14:00:00Z")
    column("date", "2020-02-09T23:00:00+01:00")


def test_diagnoses_that_were_not_mapped_keep_their_digits(read):
    text = "person_id,date,d1,d2,icd_other,cost\n1,5,A,410.10,410.10,1.10\n2,5,B,250.0,410.1,1.1\n"
    events = read(text, "events", columns={"event": "D1"})
    assert events["d2"].tolist() == ["410.10", "250.0"]
    assert events["icd_other"].tolist() == ["410.10", "410.1"]
    assert events["cost"].tolist() == [1.1, 1.1]


def test_three_files_saved_in_three_ways_give_the_estimate_by_hand(read):
    tables = as_dates(base_series(), "1969-12-03")
    ways = {
        "persons": ("%d.%m.%Y", "semicolons"),
        "prescriptions": ("%d%b%Y", "UTF-16 with tabs"),
        "events": ("%m/%d/%Y", "title"),
    }
    for name, (spelling, way) in ways.items():
        text = tables[name].to_csv(index=False, date_format=spelling)
        tables[name] = read(WAYS_TO_SAVE[way](text), name)
    assert first_effect(tables)["estimate"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("text", "what"),
    [
        (CLEAN + "Total,,,49,1263\n", "Row 5 .* totals"),
        (CLEAN.replace("\n", "\n,,,days,mg\n", 1), "Row 2 .* units"),
    ],
)
def test_a_row_of_units_or_totals_is_left_out_aloud(read, text, what):
    with pytest.warns(RecordWarning, match=what):
        assert_frame_equal(read(text), EXPECTED)


def test_a_last_row_with_only_a_remark_in_an_unnamed_column_is_kept(read):
    table = read("person_id,date,drug,,\n1,5,A,,\n2,6,B,,\n,,,checked,\n")
    assert table["column_4"].iloc[-1] == "checked"
    assert table["person_id"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%Y %H:%M",
        "%d%b%Y",
        "%d%b%Y:%H:%M:%S",
        "%d-%b-%Y",
        "%d %B %Y",
        "%A, %B %d, %Y",
        "%Y%m%d",
        "%Y%m%d.0",
        "%Y%m%d%H%M%S",
        "%d%m%Y",
        "%Y/%m/%d",
        "%Y-%m-%dT%H:%M:%S.%f-08:00",
        "%Y-%m-%d %H:%M:%S UTC",
        "%m/%d/%Y %I:%M:%S %p",
        "%Y年%m月%d日",
    ],
)
def test_spellings_of_dates(column, spelling):
    days = pd.to_datetime(["2020-01-31", "1969-12-31", "2020-02-29", "2020-03-04"])
    spelled = [day.strftime(spelling).upper() for day in days + pd.Timedelta("23:30:00")]
    assert column("date", *spelled).tolist() == days.tolist()


def test_one_late_row_settles_day_and_month_for_the_whole_column(column):
    assert column("date", *["1/2/2020"] * 5_000, "13/2/2020")[0] == pd.Timestamp("2020-02-01")


def test_ambiguous_dates_ask_for_dayfirst(column):
    with pytest.raises(sp.RecordError, match=r"table.csv: date .* \(row 3; .*dayfirst=True"):
        column("date", "01/01/2020", "01/02/2020")
    assert column("date", "01/02/2020", dayfirst=True)[0] == pd.Timestamp("2020-02-01")
    assert column("date", "01/02/2020", dayfirst=False)[0] == pd.Timestamp("2020-01-02")
    assert column("date", "2020-01-02", dayfirst=True)[0] == pd.Timestamp("2020-01-02")
    assert column("date", "03/03/2020")[0] == pd.Timestamp("2020-03-03")


def test_other_columns_settle_day_and_month_only_if_they_agree(read):
    text = "person_id,observation_start,observation_end,birth_date\n1,01/02/2020,31/12/2020,{}\n"
    assert read(text.format(""), "persons")["observation_start"][0] == pd.Timestamp("2020-02-01")
    with pytest.raises(sp.RecordError, match=r"observation_start .* dayfirst"):
        read(text.format("12/31/1950"), "persons")


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["31/01/2020", "30/01/2020", "01/31/2020"], {}, "row 4"),
        (["31/01/2020", "2020-02-01", "30/01/2020"], {}, "row 3"),
        (["01/31/2020"], {"dayfirst": True}, "agrees with dayfirst"),
        (["2020-01-31", "2021-02-29"], {}, "'2021-02-29'"),
        (["2020-01-31", "2020-02-01", "43862"], {}, "serials"),
        (["20200131", "20201331"], {}, "'20201331'"),
        (["999", "1.000"], {}, "'1.000'"),
        (["43861.5"], {}, "serials"),
        (["31/01/20"], {}, "two digits"),
        (["31JAN20"], {}, "two digits"),
        (["200131", "991231"], {}, "YYMMDD"),
        (["201901", "201912"], {}, "looks like"),
        (["2020-01"], {}, "partial date"),
    ],
)
def test_dates_that_would_be_misread_are_refused(column, values, options, message):
    with pytest.raises(sp.RecordError, match=message):
        column("date", *values, **options)


def test_day_numbers_stay_numbers_and_missing_dates_stay_missing(column):
    assert column("date", "-3", "0", "41.0", "737456").tolist() == [-3, 0, 41, 737456]
    assert column("end_date", "2020-01-31", "", "NA", ".").isna().tolist() == [0, 1, 1, 1]


def test_serials_in_one_file_are_named_by_make_cohort(read):
    events = read("person_id,date,event\n1,43861,bleed\n", "events")
    with pytest.raises(sp.RecordError, match=r"(?i)serial|spreadsheet"):
        sp.make_cohort(as_dates(base_series(), "2020-01-01")["persons"], events=events)


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("person_id", ["9007199254740992", "9007199254740993"], [2**53, 2**53 + 1]),
        ("person_id", ["18446744073709551615", "1"], [2**64 - 1, 1]),
        ("person_id", ["18446744073709551616", "1"], ["18446744073709551616", "1"]),
        ("person_id", ["007", "7"], ["007", "7"]),
        ("person_id", ["7.0", "9007199254740993.0"], [7, 2**53 + 1]),
        ("person_id", ["7.0", "7.00"], ["7.0", "7.00"]),
        ("person_id", ["99999", "1e+05", "1.001000E+03"], [99_999, 100_000, 1_001]),
        ("person_id", ["999", "1.000"], ["999", "1.000"]),
        ("person_id", ["NA", "NB"], ["NA", "NB"]),
        ("drug", ["1E5", "2E5"], ["1E5", "2E5"]),
        ("drug", ["NA", "1", "null", "TRUE"], ["NA", "1", "null", "TRUE"]),
        ("drug", ["250.0", "250.00", "410.10"], ["250.0", "250.00", "410.10"]),
        ("drug", ["00071015523"], ["00071015523"]),
    ],
)
def test_ids_and_codes_keep_their_exact_values(column, name, values, expected):
    assert column(name, *values).tolist() == expected


def test_a_missing_id_does_not_make_the_others_floats(column):
    assert column("person_id", "9007199254740993", "NA", "").dropna().tolist() == [2**53 + 1]


@pytest.mark.parametrize("value", ["1.23457E+11", "1,2E+11", "9.007199254740992e+15", "#N/A"])
@pytest.mark.parametrize("name", ["person_id", "drug"])
def test_labels_that_a_spreadsheet_spoiled_are_refused(column, name, value):
    with pytest.raises(sp.RecordError, match=f"{name} .*row 3"):
        column(name, "1", value)


def test_ids_that_are_text_in_only_one_file_still_match(read):
    persons = read("person_id\n007\nA5\n12\n", "persons")
    events = "person_id,date,event\n{},45,bleed\n"
    cohort = sp.make_cohort(persons, None, read(events.format(12), "events"), study_period=(1, 99))
    assert cohort.pharmaco.tables()["events"]["person_id"].tolist() == ["12"]
    for stripped in (events.format(7), events.format(7) + "A5,50,bleed\n"):
        with pytest.raises(sp.RecordError, match="leading zeros"):
            sp.make_cohort(persons, None, read(stripped, "events"), study_period=(1, 99))


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["1.234,5", "2"], {}, [1234.5, 2]),
        (["1,234.5", "2e-1"], {}, [1234.5, 0.2]),
        (["1\u202f234,5", "\u22122"], {}, [1234.5, -2]),
        (["1.234", "0.125"], {}, [1.234, 0.125]),
        (["1.234"], {"separator": ","}, [1.234]),
        (["1.234"], {"separator": "\t"}, [1.234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["0101", "2"], {}, ["0101", "2"]),
        (["TRUE", "false"], {}, [True, False]),
        (["F", "F"], {}, ["F", "F"]),
        (["31JAN2020"], {}, [pd.Timestamp("2020-01-31")]),
        (["01/02/2020"], {}, ["01/02/2020"]),
    ],
)
def test_other_columns_get_the_type_that_their_values_show(column, values, options, expected):
    assert column("dose", *values, **options).tolist() == expected


@pytest.mark.parametrize(("value", "separator"), [("1.234", ";"), ("1,234", ";"), ("1,234", ",")])
def test_an_ambiguous_number_asks_for_decimal(column, value, separator):
    with pytest.raises(sp.RecordError, match=r"dose .*decimal="):
        column("dose", value, "5", separator=separator)


def test_another_column_settles_the_decimal_sign(read):
    assert read("person_id;a;b\n1;1.234;2,5\n", "persons")["a"].tolist() == [1234]


def test_a_stray_word_among_numbers_is_reported(column):
    assert column("dose", "1", "n/a", "NULL").isna().tolist() == [False, True, True]
    with pytest.warns(RecordWarning, match=r"dose is not a number .*row 6; first: 'about 5'"):
        column("dose", *"1234", "about 5")


def test_flags_may_be_words(read):
    assert read("person_id,case\n1,Yes\n2,N\n", "persons")["case"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("аспирин", "cp1251"),
        ("阿司匹林", "gbk"),
        ("białko", "cp1250"),
        ("žaludeční vřed", "cp1250"),
    ],
)
def test_another_code_page_is_read_when_it_is_named(read, word, encoding):
    content = CLEAN.replace("hémine", word).encode(encoding)
    assert read(content, encoding=encoding)["drug"][0] == word


@pytest.mark.parametrize("word", ["Søren Århus", "Größe 5 µg", "coração", "niño"])
def test_western_text_is_read_without_a_warning(read, word):
    assert read(CLEAN.replace("hémine", word).encode("cp1252"))["drug"][0] == word


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("size", range(56, 68))
def test_the_first_accent_may_lie_anywhere_in_a_block(read, monkeypatch, encoding, size):
    monkeypatch.setattr(compression, "BLOCK_BYTES", size)
    text = "person_id,date,drug\n" + "1,5,A\n" * 6 + "1,5,€é\n2,5,é"
    assert read(text.encode(encoding))["drug"].tolist()[-2:] == ["€é", "é"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_overrides_encoding(read, encoding):
    assert_frame_equal(read(CLEAN.encode(encoding), encoding="cp1251"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN[:-8], "Row 4 has 3 fields.*cut off"),
        (CLEAN.replace("2.5", "2,5"), "Row 2 has 6 fields"),
        (CLEAN.replace("2.5", '"2.5'), "Row 2 has a quote"),
        (CLEAN.replace("10\n", '"1'), "Row 4 has a quote"),
        (CLEAN.replace("dose", "Drug "), "More than one column stands for 'drug'"),
        (CLEAN.replace("drug", "atc"), "no column 'drug'; the file has .*'atc'.*columns="),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), r"\.xlsx"),
        (gzip.compress(b"X\n\x00\x00\x00\x03" + bytes(50)), r"\.rds"),
        (b"SQLite format 3\x00" + bytes(50), "SQLite"),
        ('[{"person_id": 1}]', "JSON"),
        (bytes(range(256)), "table.csv"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_broken_file_gets_a_message_that_names_the_cause(read, content, message):
    with pytest.raises(sp.RecordError, match=message):
        read(content)


@pytest.mark.parametrize("has_isal", [True, False])
def test_gzip_of_several_members_is_read_whole_or_refused(read, monkeypatch, has_isal):
    if not has_isal:
        monkeypatch.setitem(compression._UNPACKERS, compression.GZIP, gzip.open)
    first, second = (gzip.compress(part.encode()) for part in (CLEAN[:50], CLEAN[50:]))
    assert_frame_equal(read(first + second + bytes(16)), EXPECTED)
    for damaged in (second[:-3], second[:10] + b"\xff" * 30, second[:-8] + bytes(8)):
        with pytest.raises(sp.RecordError, match="cannot be unpacked"):
            read(first + damaged)


def test_a_line_break_in_quotes_stays_in_its_value(read):
    assert read(CLEAN.replace("NA", '"N,\n""A"""'))["drug"].tolist()[1:] == ['N,\n"A"', "1E5"]


def test_a_header_alone_is_a_table_without_records(read):
    tables = base_series() | {"prescriptions": read(CLEAN.splitlines()[0])}
    assert sp.make_cohort(**tables).pharmaco.describe()["prescriptions"] == 0


def test_columns_takes_the_mappings_of_make_cohort(read):
    text = CLEAN.replace("person_id", "PNR").replace("date", "Eks Dato")
    columns = {"person_id": "pnr", "event": "icd", "prescriptions": {"date": "eks_dato"}}
    assert_frame_equal(read(text, columns=columns), EXPECTED)
    with pytest.raises(sp.RecordError, match="maps 'end_date' to 'stop'"):
        read(CLEAN, columns={"end_date": "stop"})


@pytest.mark.parametrize(
    "options",
    [{"table": "drugs"}, {"dayfirst": "no"}, {"decimal": ";"}, {"encoding": "?"}, {"columns": [1]}],
)
def test_bad_arguments_are_named(read, options):
    with pytest.raises(sp.DesignError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_last_date_that_is_cut_off_is_refused(read):
    text = "person_id,event,date\n1,a,2020-01-05\n2,a,2020-01-2"
    with pytest.raises(sp.RecordError, match=r"table\.csv: The file is cut off"):
        read(text, "events", bad_rows="set_aside")
    for whole in (text + "\n", text.replace("-05", "-5")):
        assert read(whole, "events")["date"][1] == pd.Timestamp("2020-01-02")


@pytest.mark.parametrize("last", ["", "\n"])
def test_as_many_rows_as_excel_holds_are_told(read, monkeypatch, last):
    monkeypatch.setattr(csv_text, "EXCEL_ROWS", 4)
    with pytest.warns(RecordWarning, match="table.csv has exactly as many rows as an Excel"):
        read(CLEAN.rstrip() + last)
    read(CLEAN + "1,2020-01-01,A,1,1" + last)


@pytest.mark.parametrize(
    ("offset", "value", "cause"), [(6, 1, "encrypted"), (8, 9, "not supported")]
)
def test_a_zip_that_python_cannot_open_is_not_called_cut_off(read, offset, value, cause):
    data = bytearray(zipped(CLEAN))
    data[offset] = data[data.find(b"PK\x01\x02") + offset + 2] = value
    with pytest.raises(sp.RecordError, match=rf"table\.csv: .*{cause}.*Unpack it first"):
        read(bytes(data))
