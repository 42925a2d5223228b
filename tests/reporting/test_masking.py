import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.checks.contract import Check, Finding
from skpharmaco.reporting import figures
from skpharmaco.reporting.events import Histogram
from skpharmaco.reporting.free_text import TextFilter
from skpharmaco.reporting.masking import Count, Masking, Priority
from tests.base.toy_design import Mirror, MirrorTransformer
from tests.reporting.reading import Page, sheets_of
from tests.reporting.studies import contents_of
from tests.reporting.subtraction import leaks, visible

START = pd.Timestamp("2011-01-01")
DESIGNS = {
    "series": (sp.SCCSTransformer("A*", "E*", window=[(-20, -1), (0, 29), (30, 59)]), sp.SCCS()),
    "first events": (sp.SCCSTransformer("A*", "E*", window=60, first_event_only=True), sp.SCCS()),
    "two drugs": (
        sp.SCCSTransformer(["A*", "B"], "E*", window=60, modifiers="sex", age_bands=[]),
        sp.SCCS(),
    ),
    "comparator": (
        sp.SCCSTransformer("A*", "E*", comparator="B", window=90, age_bands=[]),
        sp.ActiveComparator(sp.SCCS()),
    ),
    "crossover": (sp.CaseCrossoverTransformer("A*", "E*", window=45), sp.CaseCrossover()),
    "time control": (sp.CaseTimeControlTransformer("A*", window=45), sp.CaseTimeControl()),
    "symmetry": (sp.SequenceSymmetryTransformer("A*", "E*", run_in=10), sp.SequenceSymmetry()),
    "case-control": (sp.CaseControlTransformer("A*", window=90), sp.CaseControl()),
    "trend": (sp.TrendInTrendTransformer("A*", "E*"), sp.TrendInTrend()),
    "waiting time": (sp.WaitingTimeTransformer("A*"), sp.WaitingTimeDistribution("exponential")),
}


def random_tables(seed, n_persons):
    """Two years of records, with rare codes and levels, and a few rows for every rule."""
    rng = np.random.default_rng(seed)
    ids = np.array([f"id{k}x" for k in range(n_persons)])

    def dates(low, high, n):
        return START + pd.to_timedelta(rng.integers(low, high, n), unit="D")

    def records(column, codes, shares, n):
        drawn = np.r_[codes, rng.choice(codes, n, p=shares)]
        n = len(drawn)
        table = {"person_id": rng.choice(ids, n), "date": dates(0, 730, n), column: drawn}
        return pd.DataFrame(table)

    persons = pd.DataFrame(
        {
            "person_id": ids,
            "observation_start": dates(0, 30, n_persons),
            "observation_end": dates(690, 730, n_persons),
            "birth_date": dates(-30_000, -10_000, n_persons),
            "sex": rng.choice(["F", "M"], n_persons),
            "region": rng.choice(
                ["north", "south", "east", None], n_persons, p=[0.6, 0.26, 0.1, 0.04]
            ),
            "frail": rng.random(n_persons) < 0.06,
            "moved": rng.random(n_persons) < 0.03,
            "nhs_number": [f"{each}nhs" for each in ids],
        }
    )
    n_events = int(n_persons * rng.uniform(0.2, 1.5))
    prescriptions = records("drug", ["A1", "A2", "B"], [0.68, 0.02, 0.3], 3 * n_persons)
    return persons, prescriptions, records("event", ["E1", "E2"], [0.93, 0.07], n_events)


def random_cohort(design, seed, n_persons):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cohort = sp.make_cohort(*random_tables(seed, n_persons))
        cohort = cohort.pharmaco.keep(lambda c: ~c["moved"], "never moved")
        if design in ("time control", "case-control"):
            cohort = sp.sample_controls(cohort, event="E*", n_controls=2, random_state=0)
    return cohort


def random_contents(design, seed, n_persons, min_count):
    cohort = random_cohort(design, seed, n_persons)
    return contents_of(make_pipeline(*DESIGNS[design]), cohort, min_count)


def bars_of(contents):
    return [(h.bars.caption, own) for h in contents.histograms for own in h.heights.values()]


@settings(max_examples=max(settings().max_examples // 33, 1))
@pytest.mark.parametrize("design", DESIGNS)
@given(
    seed=st.integers(0, 10**6),
    n_persons=st.integers(12, 150),
    min_count=st.sampled_from([5, 3, 10]),
)
def test_no_small_count_is_shown_or_given_back(design, seed, n_persons, min_count):
    assert_nothing_leaks(random_contents(design, seed, n_persons, min_count), min_count)


def assert_nothing_leaks(contents, min_count):
    tables = contents.tables
    assert leaks(tables, bars_of(contents), min_count) == []

    free_text = [*tables["warnings"]["message"], *tables["diagnostics"]["note"]]
    labels = re.compile(r"(A\*|B)( days -?\d+ to -?\d+)?")
    free_text = labels.sub("", " ".join([*free_text, *tables["estimates"]["note"]]))
    assert not re.search(r"[1-9]|\] (event|case|person)\b", free_text)
    values = tables["diagnostics"]["value"][tables["diagnostics"]["lower"].isna()]
    assert visible(values) == []
    everything = " ".join([contents.result, contents.methods, *contents.cautions])
    everything += " ".join(table.to_csv() for table in tables.values())
    assert not re.search(r"id\d+x|\d{4}-\d\d-\d\d", everything)


WEAKENINGS = {
    "no masking": (Masking, "hides", lambda self, counts: counts.isna() & False),
    "only the small counts": (Masking, "_gives_away", lambda *_: False),
    "no differences": (Count, "may_contain", lambda *_: False),
    "no sums": (Masking, "add_sum", lambda *_: None),
    "unmasked histograms": (Histogram, "masked", lambda self, _: self),
    "unfiltered text": (TextFilter, "__call__", lambda self, text, **_: text),
}


@pytest.mark.parametrize("weakening", WEAKENINGS)
def test_the_property_fails_if_the_masking_is_weakened(weakening, monkeypatch):
    monkeypatch.setattr(*WEAKENINGS[weakening])
    sizes = [("crossover", 80), ("series", 15)]
    cohorts = (random_contents(name, seed, n, 5) for seed in range(10) for name, n in sizes)
    with pytest.raises(AssertionError):
        [assert_nothing_leaks(contents, 5) for contents in cohorts]


def test_the_saved_files_show_only_what_the_masked_tables_do(tmp_path, monkeypatch):
    """The bars are read off the figures as they are saved."""
    bars, save = [], figures._image

    def read_bars(figure, caption, kind):
        upright = [own for own in figure.axes[0].containers if own.orientation == "vertical"]
        bars.extend((caption, own.datavalues) for own in upright if not own[0].get_hatch())
        return save(figure, caption, kind)

    monkeypatch.setattr(figures, "_image", read_bars)
    done = sp.report(make_pipeline(*DESIGNS["series"]), random_cohort("series", 1, 80), min_count=5)
    sheets, page = sheets_of(done, tmp_path), Page(done.html)
    assert len(bars) == 2
    assert leaks(sheets, bars, 5) == []
    n_masked = sum(int((table == "masked").sum().sum()) for table in done.tables.values())
    assert sum(int((table == "masked").sum().sum()) for table in sheets.values()) == n_masked > 0
    assert "masked" in page.text
    assert not {"1", "2", "3", "4"} & {text.partition(" (")[0] for text in page.text}
    chart = {int(n) for n in re.findall(r"\d+", " ".join(page.figure_text[1]))}
    assert chart
    assert not any(
        0 < abs(a - b) < 5 for a in chart for b in [0, *visible(sheets["flow"]["persons"])]
    )
    assert not re.search(r"id\d+x|\d{4}-\d\d-\d\d", " ".join(page.text) + str(sheets))


class Talkative(Mirror):
    """Its warning and its checks are new to the report, and tell all that they can."""

    def _fit(self, design):
        message = "Only three cases are exposed: id7x on 2011-03-04, and 2 more."
        warnings.warn(message, sp.exceptions.DesignWarning, stacklevel=1)
        return super()._fit(design)

    def _checks(self):
        def run(study):
            yield Finding(False, 3, "3 cases in the last 30 days", note="1 case is late")
            yield Finding(None, note="1 exposed case has no end (id7x, on day 412)")

        return [Check("new", run, "none", "Look.")]


@pytest.mark.parametrize(
    ("min_count", "warning", "first_check"),
    [
        (
            None,
            "Only three cases are exposed: […] on […], and 2 more.",
            ["3 cases in the last 30 days", 3, "1 case is late"],
        ),
        (
            5,
            "Only […] cases are exposed: […] on […], and […] more.",
            ["[…] cases in the last 30 days", "masked", ""],
        ),
    ],
)
def test_checks_and_warnings_that_the_report_has_never_seen(min_count, warning, first_check):
    study = make_pipeline(MirrorTransformer("A*", "E*", days=90), Talkative())
    contents = contents_of(study, random_cohort("series", 1, 80), min_count)
    assert f"Warning: {warning}" in contents.cautions
    checks = contents.tables["diagnostics"]
    assert checks[["term", "value", "note"]].iloc[0].tolist() == first_check
    assert not re.search(r"\d", checks["note"].iloc[1])


def test_a_count_in_one_table_is_kept_from_a_count_that_holds_it_in_another():
    """All 30 women have code E1, and so do two men. Neither number is near a total."""
    ids = np.arange(100)
    persons = pd.DataFrame({"person_id": ids, "sex": np.where(ids < 30, "F", "M")})
    events = pd.DataFrame(
        {"person_id": ids, "date": 10 + ids, "event": np.where(ids < 32, "E1", "E2")}
    )
    doses = pd.DataFrame({"person_id": ids, "date": 50, "drug": "A"})
    cohort = sp.make_cohort(persons, doses, events, study_period=(1, 200))
    study = make_pipeline(sp.SCCSTransformer("A", "E*", window=45), sp.SCCS())
    tables = contents_of(study, cohort, 5).tables
    assert visible(tables["characteristics"]["persons"]) == [100, 30, 70]
    assert tables["codes"]["persons"].tolist() == [100, "masked", "masked"]


def shown_of(total, parts, others=()):
    masking, first = Masking(5), np.cumsum([0, *parts])
    whole = masking.count(total, np.arange(total))
    counts = [
        masking.count(n, start + np.arange(n)) for start, n in zip(first, parts, strict=False)
    ]
    steps = [masking.count(n) for n in others]
    masking.add_sum(whole, counts)
    masking.offer([*steps, whole, *counts], Priority.FLOW)
    masking.decide()
    return [n for n in (*others, total, *parts) if masking.shows(n)]


@pytest.mark.parametrize(
    ("total", "parts", "others", "shown"),
    [
        (100, [51, 49], [], [100, 51, 49]),  # Their difference counts nobody.
        (100, [60, 40, 0], [], [100, 60, 40, 0]),
        (100, [60, 38, 2], [], [100, 60]),
        (100, [93, 4, 3], [], [100, 93]),
        (100, [97, 2, 1], [], [100]),
        (98, [60, 38], [100], [100, 60]),  # The parts would add up to the masked total.
        (4, [4], [100], [100]),
    ],
)
def test_just_enough_is_masked(total, parts, others, shown):
    assert shown_of(total, parts, others) == shown


def test_many_records_of_a_few_persons_are_masked():
    masking = Masking(5)
    counts = [masking.count(40, np.array([1, 2])), masking.count(20, np.arange(10, 15))]
    masking.offer(counts, Priority.CODES)
    masking.decide()
    assert [masking.shows(40), masking.shows(20)] == [False, True]


@pytest.mark.parametrize(
    ("text", "without_min_count", "with_min_count"),
    [
        ("3 events in 1,200 days", "3 events in 1,200 days", "[…] events in […] days"),
        ("'A1 days 0 to 6' has 2", "'A1 days 0 to 6' has 2", "'A1 days 0 to 6' has […]"),
        ("1 event in 1 day", "1 event in 1 day", "[…] events in […] days"),
        ("1 exposed case has it", "1 exposed case has it", "[…] exposed cases have it"),
        ("a single case of two", "a single case of two", "[…] cases of […]"),
        ("from one period to the next", *["from one period to the next"] * 2),
        ("is 0 or infinite", *["is 0 or infinite"] * 2),
        ("3 died on day 412", "3 died on day […]", "[…] died on day […]"),
        ("ends on 2019-03-02 (day 17957)", *["ends on […] (day […])"] * 2),
        (
            "is missing in 2 rows (index 7, 9; first: 3)",
            *["is missing in […] rows (index […]; first: […])"] * 2,
        ),
        ("for 'P17', 'Zbigniew' and 'cohort'", *["for '[…]' and '[…]'"] * 2),
    ],
)
def test_free_text_keeps_only_what_is_known_to_be_safe(text, without_min_count, with_min_count):
    ids = pd.Index(["P17", "cohort"])
    found = [TextFilter(["A1 days 0 to 6", "3"], ids, keeps)(text) for keeps in (True, False)]
    assert found == [without_min_count, with_min_count]


def vaccinated(n_vaccinated=40, **columns):
    """Forty cases, of whom the first twelve have their event in the 42 days after the dose."""
    ids = np.arange(40)
    persons = pd.DataFrame({"person_id": ids, **columns})
    doses = pd.DataFrame({"person_id": ids, "date": 100 + 5 * ids, "drug": "V"})[:n_vaccinated]
    day = np.where(ids < 12, 105 + 5 * ids, 400 + 7 * ids)
    events = pd.DataFrame({"person_id": ids, "date": day, "event": "E"})
    rule = "cut" if "death_date" in columns else "keep"
    return sp.make_cohort(persons, doses, events, study_period=(1, 730), after_death=rule)


def series_tables(cohort, **arguments):
    study = make_pipeline(sp.SCCSTransformer("V", "E", window=42, **arguments), sp.SCCS())
    return contents_of(study, cohort, min_count=5).tables


@pytest.mark.parametrize(("n_vaccinated", "years"), [(38, ["masked"] * 2), (30, [3.4, 76.5])])
def test_the_years_in_a_fixed_window_go_with_its_persons(n_vaccinated, years):
    assert series_tables(vaccinated(n_vaccinated))["events"]["person_years"].tolist() == years


@pytest.mark.parametrize("n_women", [2, 6])
def test_attributable_cases_go_with_the_events_of_a_subgroup(n_women):
    sex = ["F"] * n_women + ["M"] * 20 + ["F"] * (20 - n_women)
    main = series_tables(vaccinated(sex=sex), modifiers="sex")["estimates"].iloc[0]
    shown = main[["attributable_cases", "attributable_fraction"]]
    assert (shown == "masked").tolist() == [n_women < 5] * 2


def test_days_after_death_do_not_date_a_death():
    flow = series_tables(vaccinated(death_date=pd.array([655] + [None] * 39)))["flow"]
    assert flow["set_aside"][flow["step"].str.contains("days after death")].item() == "masked"


def test_a_drug_may_be_called_baseline():
    matched = vaccinated(index_date=200, case=[0, 1] * 20)
    study = make_pipeline(sp.CaseControlTransformer({"baseline": "V"}), sp.CaseControl())
    windows = contents_of(study, matched).tables["events"]["window"]
    assert windows.tolist() == ["baseline (the drug)", "baseline"]
