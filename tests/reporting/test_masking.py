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
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Message, Persons, Private, warn
from skpharmaco.reporting import characteristics, figures
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.contents import gather
from skpharmaco.reporting.estimates import CASES, excess_cases
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.tables.disclosure import Gate
from tests.base.toy_design import Mirror, MirrorTransformer
from tests.reporting.reading import Page, sheets_of
from tests.reporting.studies import contents_of
from tests.reporting.subtraction import counts_shown, leaks, visible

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
    **{
        f"new users, {method}": (
            sp.NewUserTransformer(
                "A*", "E*", comparator="B", window=365, washout=0, covariates=["age", "frail"]
            ),
            sp.NewUserCohort(method=method),
        )
        for method in ("ate", "match")
    },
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
            "dob": rng.choice(["1950-07-01", "1951-07-01"], n_persons),
            "viral_load": np.where(np.arange(n_persons) == 0, 7312.5, np.nan),
            "diabetes": (kind := rng.choice(4, n_persons, p=[0.6, 0.15, 0.22, 0.03])) > 0,
            "type1": kind == 1,
            "type2": kind == 2,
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
            cohort = sp.sample_controls(
                cohort, event="E*", n_controls=2, match_on="frail", random_state=0
            )
    return cohort


def random_contents(design, seed, n_persons, min_count, round_to=None):
    cohort = random_cohort(design, seed, n_persons)
    return contents_of(make_pipeline(*DESIGNS[design]), cohort, min_count, round_to=round_to)


def bars_of(contents):
    return [(h.bars.caption, own) for h in contents.histograms for own in h.heights.values()]


@pytest.mark.slow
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

    assert_no_records(contents)


def assert_no_records(contents):
    everything = " ".join([contents.result, contents.methods, *contents.cautions])
    everything += " ".join(table.to_csv() for table in contents.tables.values())
    assert not re.search(r"id\d+x|\d{4}-\d\d-\d\d|7312\.5", everything)


@pytest.mark.slow
@settings(max_examples=max(settings().max_examples // 50, 1))
@pytest.mark.parametrize("design", DESIGNS)
@given(seed=st.integers(0, 10**6), n_persons=st.integers(12, 400))
def test_with_round_to_every_count_is_a_rounded_one(design, seed, n_persons):
    contents = random_contents(design, seed, n_persons, 8, 5)
    assert_rounded(contents.tables, bars_of(contents))
    assert_no_records(contents)


def assert_rounded(tables, bars):
    assert [(where, n) for where, n in counts_shown(tables, bars) if n % 5 or n == 5] == []
    notes = [*tables["warnings"]["message"], *tables["diagnostics"]["note"].dropna()]
    counted = r"(?<![-\d.])(?<!day )(\d[\d,]*) (?:of \d|event|case|person|pair|time|first|wait)"
    assert [n for n in re.findall(counted, " ".join(notes)) if int(n.replace(",", "")) % 5] == []

    people = tables["characteristics"].replace("masked", np.nan)
    totals = people[people["characteristic"] == "persons"].set_index("group")["persons"]
    shares = people.dropna(subset="percent")
    worked_out = 100 * shares["persons"] / np.maximum(totals[shares["group"]].to_numpy(float), 1)
    assert shares["percent"].tolist() == pytest.approx(worked_out.tolist(), abs=0.051)
    if "attributable_cases" in tables["estimates"]:
        rows = tables["estimates"].replace("masked", np.nan).dropna(subset="attributable_cases")
        worked_out = rows["exposed_events"] * rows["attributable_fraction"]
        assert rows["attributable_cases"].tolist() == pytest.approx(worked_out.tolist())


@pytest.mark.slow
def test_the_rounding_property_fails_on_exact_counts():
    contents = random_contents("series", 1, 80, 8)
    with pytest.raises(AssertionError):
        assert_rounded(contents.tables, bars_of(contents))


WEAKENINGS = {
    "no gate": (Gate, "is_few", lambda self, persons: np.zeros(np.shape(persons), dtype=bool)),
    "only the small counts": (Masking, "_gives_away", lambda *_: False),
    "no differences": (Cell, "nearly_equals", lambda *_: False),
    "no sums": (Masking, "add_sum", lambda *_: None),
}


@pytest.mark.slow
@pytest.mark.parametrize("weakening", WEAKENINGS)
def test_the_property_fails_if_the_masking_is_weakened(weakening, monkeypatch):
    monkeypatch.setattr(*WEAKENINGS[weakening])
    sizes = [("crossover", 80), ("series", 15)]
    cohorts = (random_contents(name, seed, n, 5) for seed in range(10) for name, n in sizes)
    with pytest.raises(AssertionError):
        [assert_nothing_leaks(contents, 5) for contents in cohorts]


@pytest.fixture
def bars(monkeypatch):
    """The bars are read off the figures as they are saved."""
    bars, save = [], figures.drawn

    def read_bars(draw, caption, kind):
        def drawn():
            ax = np.ravel(draw())[0].figure.axes[0]
            upright = [own for own in ax.containers if own.orientation == "vertical"]
            bars.extend((caption, own.datavalues) for own in upright if not own[0].get_hatch())
            return ax

        return save(drawn, caption, kind)

    monkeypatch.setattr(figures, "drawn", read_bars)
    return bars


@pytest.mark.slow
@pytest.mark.parametrize("design", ["series", "case-control"])
def test_the_saved_files_hold_only_rounded_counts(design, tmp_path, bars):
    study, cohort = make_pipeline(*DESIGNS[design]), random_cohort(design, 2, 300)
    done = sp.report(study, cohort, min_count=8, round_to=5, sensitivity={"a": {"window": 45}})
    assert len(bars) == 2
    assert_rounded(sheets_of(done, tmp_path), bars)
    page = Page(done.html)
    cells = re.findall(r"\|([\d,]+)(?: of ([\d,]+)| \([\d.]+%\))?(?=\|)", "|".join(page.text))
    chart = re.findall(r"([\d,]+) (?:person|event|case)", " ".join(page.figure_text[1]))
    numbers = [int(n.replace(",", "")) for n in [*np.ravel(cells), *chart] if n]
    assert len(numbers) > 30
    assert [n for n in numbers if n % 5] == []


@pytest.mark.slow
def test_the_saved_files_show_only_what_the_masked_tables_do(tmp_path, bars):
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
    """Its warnings and its checks are new to the report, and tell all that they can."""

    def _fit(self, design):
        warnings.warn("Whitaker of Copenhagen is exposed.", DesignWarning, stacklevel=1)
        warn(DesignWarning, Message("{n} cases, such as {id}.", n=Persons(3), id=Private("id7x")))
        return super()._fit(design)

    def _checks(self):
        def run(study):
            yield Finding(False, 3, note="Whitaker is late")
            yield Finding(False, 0.25, note=Message("{n} cases are late", n=Persons(3)))
            yield Finding(False, 0.25, note=Message("{n} cases are late", n=Persons(31)))

        return [Check("new", run, "none", "Look.")]


@pytest.mark.parametrize(
    ("gate", "few", "many", "values"),
    [((None, None), 3, 31, [3, 0.25, 0.25]), ((8, 5), "[…]", 30, ["masked", "masked", 0.25])],
)
def test_checks_and_warnings_that_the_report_has_never_seen(gate, few, many, values):
    study = make_pipeline(MirrorTransformer("A*", "E*", days=90), Talkative())
    contents = contents_of(study, random_cohort("series", 1, 80), gate[0], round_to=gate[1])
    checks, warned = contents.tables["diagnostics"][:3], contents.tables["warnings"]["message"]
    assert warned[1] == f"{few} cases, such as […]."
    assert checks["note"][1:].tolist() == [f"{n} cases are late" for n in (few, many)]
    assert checks["value"].tolist() == values
    assert "Whitaker" not in str([contents.cautions, *warned, *checks["note"]])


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
    masking, first = Masking(Gate(5)), np.cumsum([0, *parts])
    whole = masking.count(total, np.arange(total))
    counts = [
        masking.count(n, start + np.arange(n)) for start, n in zip(first, parts, strict=False)
    ]
    steps = [masking.count(n) for n in others]
    masking.add_sum(whole, counts)
    masking.offer([*steps, whole, *counts], Priority.FLOW)
    masking.decide()
    return visible(masking.shown([*steps, whole, *counts]))


@pytest.mark.parametrize(
    ("total", "parts", "others", "shown"),
    [
        (100, [51, 49], [], [100, 51, 49]),  # Their difference counts nobody.
        (100, [60, 40, 0], [], [100, 60, 40, 0]),
        (100, [60, 38, 2], [], [100, 60]),
        (100, [93, 4, 3], [], [100, 93]),
        (100, [97, 2, 1], [], [100]),
        (98, [60, 38], [100], [100, 60]),  # The parts would add up to the masked total.
        (100, [60, 34, *[1] * 6], [], [100, 60]),  # Six masked counts that add up to 6.
        (4, [4], [100], [100]),
    ],
)
def test_just_enough_is_masked(total, parts, others, shown):
    assert shown_of(total, parts, others) == shown


@pytest.mark.parametrize(
    ("parts", "shown"),
    [
        ([98, 98, 1], [195, 100]),  # 100 and 100 would be at least 196.
        ([8, 8, 1], [15, 10]),
        ([98, 1, 1, 1, 1], [100]),
        ([102, 102, 102, 7], [315, 100, 100]),
        ([99, 98, 1], [200, 100, 100]),
        ([98, 1], [100, 100]),
    ],
)
def test_a_rounded_total_and_its_parts_fix_no_masked_count(parts, shown):
    masking = Masking(Gate(8, 5))
    total, *cells = (masking.count(n) for n in (sum(parts), *parts))
    assert visible(masking.shown_in_long_list(cells, adds_up=True)) == shown[1:]
    masking.add_sum(total, cells)
    masking.decide()
    assert visible(masking.shown([total, *cells])) == shown


def test_many_records_of_a_few_persons_are_masked():
    masking = Masking(Gate(5))
    counts = [masking.count(40, np.array([1, 2])), masking.count(20, np.arange(10, 15))]
    masking.offer(counts, Priority.FIGURES)
    masking.decide()
    assert visible(masking.shown(counts)) == [20]


def vaccinated(n_vaccinated=40, event="E", **columns):
    """Forty cases, of whom the first twelve have their event in the 42 days after the dose."""
    ids = np.arange(40)
    persons = pd.DataFrame({"person_id": ids, **columns})
    doses = pd.DataFrame({"person_id": ids, "date": 100 + 5 * ids, "drug": "V"})[:n_vaccinated]
    day = np.where(ids < 12, 105 + 5 * ids, 400 + 7 * ids)
    events = pd.DataFrame({"person_id": ids, "date": day, "event": event})
    rule = "cut" if "death_date" in columns else "keep"
    return sp.make_cohort(persons, doses, events, study_period=(1, 730), after_death=rule)


def series_tables(cohort, **arguments):
    study = make_pipeline(sp.SCCSTransformer("V", "E*", window=42, **arguments), sp.SCCS())
    return contents_of(study, cohort, min_count=5).tables


@pytest.mark.slow
@pytest.mark.parametrize(("n_vaccinated", "years"), [(38, ["masked"] * 2), (30, [3.4, 76.5])])
def test_the_years_in_a_fixed_window_go_with_its_persons(n_vaccinated, years):
    assert series_tables(vaccinated(n_vaccinated))["events"]["person_years"].tolist() == years


@pytest.mark.slow
@pytest.mark.parametrize("n_women", [2, 6])
def test_attributable_cases_go_with_the_events_of_a_subgroup(n_women):
    sex = ["F"] * n_women + ["M"] * 20 + ["F"] * (20 - n_women)
    main = series_tables(vaccinated(sex=sex), modifiers="sex")["estimates"].iloc[0]
    shown = main[["attributable_cases", "attributable_fraction"]]
    assert (shown == "masked").tolist() == [n_women < 5] * 2


@pytest.mark.slow
def test_an_estimate_of_few_persons_is_withheld_and_the_others_are_shown():
    tables = series_tables(vaccinated(sex=["M"] * 2 + ["F"] * 28 + ["M"] * 10), modifiers="sex")
    assert (tables["estimates"]["estimate"] == "masked").tolist() == [False, True]
    assert (tables["subgroups"]["upper"] == "masked").tolist() == [False, True]


def test_a_band_of_few_cases_is_blank_in_the_age_curve():
    """The events are at the ages of 105 to 160 days, and 484 to 673. Three are from 655 on."""
    study = make_pipeline(sp.SCCSTransformer("V", "E", age_bands=[500, 655]), sp.SCCS())
    analysis = Analysis.fit(study, vaccinated(birth_date=0), None)
    shown = analysis.fitted_pipeline(without=gather(analysis, Gate(5)).withheld_terms)
    assert sp.baseline_curve(shown)["estimate"].isna().tolist() == [False, False, True]


@pytest.mark.slow
def test_rare_codes_that_add_up_to_their_number_take_another_with_them():
    codes = series_tables(vaccinated(event=[*(f"E{k}" for k in range(6)), *["E9"] * 34]))["codes"]
    assert visible(codes.query("role == 'event'")["records"]) == []


@pytest.mark.slow
def test_a_number_with_few_values_is_counted_and_has_no_mean():
    table = series_tables(vaccinated(falls=[2, 0, 0, 0] + [1, 0, 0, 0] * 9))["characteristics"]
    falls = table.query("characteristic == 'falls'")
    assert (falls["persons"].tolist(), falls["mean"].count()) == ([30, "masked", "masked"], 0)


def test_a_dose_with_few_values_is_counted_and_has_no_mean():
    table = series_tables(vaccinated(dose=[2.5] * 28 + [5.0] * 12))["characteristics"]
    dose = table.query("characteristic == 'dose'")
    assert (dose["level"].tolist(), dose["mean"].count()) == (["2.5", "5"], 0)


@pytest.mark.parametrize(("heaviest", "is_shown"), [(2, True), (500, False)])
def test_a_weighted_mean_is_withheld_if_it_is_nearly_one_persons_value(heaviest, is_shown):
    rows = np.arange(20)
    group = characteristics._Group(rows, rows, np.r_[heaviest, np.ones(19)], Cell(20, None))
    assert ("mean" in characteristics._statistics(pd.Series(rows * 1.5), group, 8)) == is_shown


def test_the_limits_of_attributable_cases_do_not_give_the_exact_count():
    """Twelve events show as 10. The variance of their expected number is se² less 1 / 10."""
    study = make_pipeline(sp.SCCSTransformer("V", "E*", window=42), sp.SCCS())
    row = contents_of(study, vaccinated(), 8, round_to=5).tables["estimates"].iloc[0]
    from_the_table = excess_cases(10, 10 / row["estimate"], row["se"] ** 2 - 1 / 10)
    assert row[CASES].tolist() == pytest.approx(from_the_table)


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_a_check_neither_names_nor_counts_a_level_of_few_starters():
    persons, doses, events = random_tables(0, 200)
    firsts = doses.sort_values("date").drop_duplicates("person_id")
    few = firsts.query("drug == 'B' and date > '2011-03-01'")["person_id"][:3]
    persons["town"] = np.where(persons["person_id"].isin(few), "Copenhagen", "Aarhus")
    starters = sp.NewUserTransformer(
        "A*", "E*", comparator="B", window=365, washout=0, event_washout=0, covariates="town",
        common_period=False,
    )  # fmt: skip
    study = make_pipeline(starters, sp.NewUserCohort(method="crude"))
    cohort = sp.make_cohort(persons, firsts, events)
    assert "town Copenhagen" in contents_of(study, cohort).tables["diagnostics"]["term"].tolist()
    tables = contents_of(study, cohort, 8, round_to=5).tables
    assert "Copenhagen" not in " ".join(table.to_csv() for table in tables.values())
    assert tables["diagnostics"].query("term == '[…]'")["value"].tolist() == ["masked"] * 2


def test_a_crude_comparison_is_not_said_to_be_adjusted():
    study = make_pipeline(*DESIGNS["new users, ate"])
    crude = {"crude": {"method": "crude"}}
    table = contents_of(study, random_cohort("", 0, 200), sensitivity=crude).tables["estimates"]
    assert table["adjusted_for"].tolist() == ["age, frail", ""]


def test_the_flow_ends_with_those_who_were_matched():
    tables = random_contents("new users, match", 0, 200, None).tables
    flow, last = tables["flow"], ["persons", "events"]
    assert flow[last].iloc[-1].tolist() == tables["events"][last].sum().tolist()
    assert flow["excluded"].iloc[-1] > 0


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_the_controls_are_masked_with_the_cases_that_they_were_matched_to():
    persons, *records = random_tables(0, 400)
    cases = persons["person_id"].isin(records[1]["person_id"])
    persons["care_home"] = (cases.cumsum() <= 3) | (~cases & (persons.index < 150))
    matched = sp.sample_controls(
        sp.make_cohort(persons, *(each.drop_duplicates() for each in records)),
        event="E*", match_on="care_home", random_state=0,
    )  # fmt: skip
    table = contents_of(make_pipeline(*DESIGNS["case-control"]), matched, 5).tables[
        "characteristics"
    ]
    assert visible(table.query("characteristic == 'care_home'")["persons"]) == []


def test_a_check_is_withheld_with_the_count_that_its_interval_gives():
    study = make_pipeline(
        sp.SequenceSymmetryTransformer("N05A*", "stroke", window=90), sp.SequenceSymmetry()
    )
    tables = contents_of(study, sp.datasets.make_registry(700, random_state=1).cohort(), 5).tables
    assert tables["events"]["events"][0] == "masked"
    assert (
        visible(tables["diagnostics"].set_index("check").loc["rare outcome", ["value", "upper"]])
        == []
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_an_ordinary_study_keeps_its_exposed_events_and_its_detectable_ratio(seed):
    cohort = sp.datasets.make_registry(1_500, random_state=seed, exposure_trend=1.3).cohort()
    study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=14), sp.SCCS())
    tables = contents_of(study, cohort, 5).tables
    assert (
        tables["events"]["events"][0] == study.fit(cohort)[-1].summary()["n_events"].iloc[0] >= 10
    )
    assert tables["diagnostics"].set_index("check")["value"]["minimum detectable ratio"] > 1


@pytest.mark.slow
def test_days_after_death_do_not_date_a_death():
    flow = series_tables(vaccinated(death_date=pd.array([655] + [None] * 39)))["flow"]
    assert flow["set_aside"][flow["step"].str.contains("days after death")].item() == "masked"


def test_a_drug_may_be_called_baseline():
    matched = vaccinated(index_date=200, case=[0, 1] * 20)
    study = make_pipeline(sp.CaseControlTransformer({"baseline": "V"}), sp.CaseControl())
    windows = contents_of(study, matched).tables["events"]["window"]
    assert windows.tolist() == ["baseline (the drug)", "baseline"]
