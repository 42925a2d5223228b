from collections import Counter

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.designs.crossover.periods import EXPOSURES
from skpharmaco.exceptions import NoCasesWarning
from tests.designs.crossover.studies import SIX_TO_TWO, tables
from tests.series import add_rows, as_dates


def chart(given, **arguments):
    transformer = sp.CaseCrossoverTransformer(**{"drug": "A", "window": 10, **arguments})
    return transformer.fit_transform(sp.make_cohort(**given))


def random_tables(rng, n=60):
    """Persons with a gap in observation, two drugs, and two kinds of event."""
    cuts = np.sort(rng.permuted(np.tile(np.arange(-20, 130, 2), (n, 1)), axis=1)[:, :4], axis=1)
    cuts[::2, 0], cuts[::2, 1], cuts[::2, 2] = -30, cuts[::2, 2] - 1, cuts[::2, 2]
    persons = {"observation_start": cuts[:, ::2].ravel(), "observation_end": cuts[:, 1::2].ravel()}

    def records(size, **columns):
        drawn = {key: rng.choice(values, size) for key, values in columns.items()}
        days = {"person_id": rng.integers(n, size=size), "date": rng.integers(-30, 130, size)}
        return pd.DataFrame(days | drawn).drop_duplicates(["person_id", "date"])

    return {
        "persons": pd.DataFrame({"person_id": np.arange(n).repeat(2), **persons}),
        "prescriptions": records(14 * n, drug=["A", "Z"], days_supply=[1, 2, 3, 5, 20]),
        "events": pd.concat([records(n, event=["Y"]), records(5 * n, event=["flu"])]),
    }


def covered_days(supplies, grace_period, stockpiling):
    covered, used_up = set(), -np.inf
    for day, n in sorted(supplies):
        used_up = (max(day, used_up) if stockpiling else day) + n
        covered |= set(range(day, used_up + grace_period))
    return covered


def day_by_day(given, window, n_control_windows, washout, lag, spacing, exposure, **supply):
    """The rows of the design matrix, from sets of days."""
    rows = []
    for person, periods in given["persons"].groupby("person_id"):
        seen = {day for _, a, b in periods.itertuples(index=False) for day in range(a, b + 1)}
        events, fills = (
            given[name][given[name]["person_id"] == person].to_numpy().tolist()
            for name in ("events", "prescriptions")
        )
        index = min((day for _, day, code in events if code == "Y"), default=None)
        own = []
        for k in range(n_control_windows + 1) if index in seen else ():
            last = index - lag - k * spacing - (washout if k else 0)
            days = set(range(last - window + 1, last + 1))
            values = []
            for drug in "AZ":
                supplies = [(day, n) for _, day, code, n in fills if code == drug]
                covered = covered_days(supplies, **supply)
                n_covered = len(days & covered)
                by_definition = {
                    "dispensed": any(day in days for day, _ in supplies),
                    "last_day": last in covered,
                    "last_day_half": n_covered >= window / 2 if k else last in covered,
                    "last_day_any": n_covered > 0 if k else last in covered,
                    "any_day": n_covered > 0,
                }
                values.append(by_definition[exposure])
            had_flu = any(day in days for _, day, code in events if code == "flu")
            if seen.issuperset(range(last - spacing + 1, last + 1)):
                own.append([person, k == 0, k, min(days), last, *values, had_flu])
        rows += own if len(own) > 1 and own[0][1] else []
    return rows


# Half of the random persons are observed from the day on which the records begin.
UNSEEN_SUPPLIES = pytest.mark.filterwarnings("ignore:Supplies of .* seem to be missing")


@pytest.mark.slow
@UNSEEN_SUPPLIES
@pytest.mark.parametrize("exposure", EXPOSURES)
@pytest.mark.parametrize("seed", range(6))
def test_equals_a_day_by_day_reading(seed, exposure):
    rng = np.random.default_rng(seed)
    given, window = random_tables(rng), seed + 1
    arguments = {
        "window": window,
        "n_control_windows": int(rng.integers(1, 12)),
        "washout": int(rng.choice([0, 4])),
        "lag": int(rng.choice([0, 1, 3])),
        "spacing": window + int(rng.choice([0, 0, 3])),
        "exposure": exposure,
        "grace_period": 0 if exposure == "dispensed" else seed % 3,
        "stockpiling": exposure != "dispensed" and seed % 2 == 1,
    }
    design = chart(given, event="Y", confounders=["Z", "flu"], **arguments)
    expected = day_by_day(given, **arguments)
    assert len(expected) > 10
    assert design.drop(columns=["stratum", "permutation_weight"]).to_numpy().tolist() == expected

    design = chart(given, event="Y", comparator="Z", exclude_dual_users=True, **arguments)
    on_a, on_z = ({row[0] for row in expected if row[column]} for column in (5, 6))
    assert set(design["person_id"]) == {row[0] for row in expected} - (on_a & on_z)


@pytest.mark.slow
@UNSEEN_SUPPLIES
@pytest.mark.parametrize("exposure", EXPOSURES)
@pytest.mark.parametrize("kind", [sp.CaseCrossoverTransformer, sp.CaseTimeControlTransformer])
def test_nothing_after_the_event_is_read(kind, exposure):
    given = random_tables(np.random.default_rng(1), n=120)
    index = given["events"].query("event == 'Y'").groupby("person_id")["date"].min()
    if kind is sp.CaseTimeControlTransformer:
        ids = given["persons"]["person_id"]
        given["persons"]["case"] = ids.isin(index.index)
        index = index.reindex(range(120), fill_value=60)
        given["persons"]["index_date"] = ids.map(index)
    cut = {
        name: table[~(table[key] > table["person_id"].map(index))]
        for (name, table), key in zip(
            given.items(), ["observation_start", "date", "date"], strict=True
        )
    }
    last = cut["persons"]["person_id"].map(index).fillna(1_000).astype(int)
    cut["persons"] = cut["persons"].assign(
        observation_end=np.minimum(cut["persons"]["observation_end"], last)
    )
    for name in ("prescriptions", "events"):
        cut[name] = cut[name][cut[name]["person_id"].isin(cut["persons"]["person_id"])]
    transformer = kind(
        "A",
        "Y",
        comparator="Z",
        window=3,
        exposure=exposure,
        confounders="flu",
        exclude_dual_users=True,
        stockpiling=exposure != "dispensed",
    )
    whole, without = (
        transformer.fit_transform(sp.make_cohort(**each)).drop(columns="stratum")
        for each in (given, cut)
    )
    assert len(whole) > 30
    pd.testing.assert_frame_equal(whole, without)


def test_permutation_weights_count_the_non_cases_with_the_same_periods():
    rng = np.random.default_rng(0)
    a, z = (["".join(map(str, row)) for row in rng.integers(2, size=(900, 3))] for _ in "az")
    given = tables(a[:40], a[40:], Z=z)
    given["persons"] = given["persons"].drop(columns=["index_date", "case"])
    states = [list(zip(*pair, strict=True)) for pair in zip(a, z, strict=True)]
    counts = Counter((own[0], *sorted(own)) for own in states[40:])
    expected = [
        counts[state, *sorted(own)] / own.count(state) if len(set(own)) > 1 else np.nan
        for own in states[:40]
        for state in own
    ]
    weight = chart(given, confounders="Z")["permutation_weight"]
    np.testing.assert_allclose(weight.where(~np.isnan(expected)), expected)


def test_non_cases_are_charted_on_the_days_of_the_cases():
    given = tables(["10"], ["10", "10", "01"])
    given["persons"] = given["persons"].drop(columns=["index_date", "case"])
    given["persons"]["observation_end"] += 500
    assert chart(given)["permutation_weight"].tolist() == [2, 1]


def test_an_unobserved_period_is_dropped_and_counted():
    given = tables(["100", "010", "1", "1001"])
    given["persons"].loc[1, "observation_start"] += 1
    given = add_rows(given, "persons", person_id=[9], observation_start=995, observation_end=1_000)
    given = add_rows(given, "events", person_id=[9], date=1_000, event="Y")
    transformer = sp.CaseCrossoverTransformer(window=10, n_control_windows=3)
    cohort = sp.make_cohort(**given)
    sizes = transformer.fit_transform(cohort).groupby("person_id").size()
    assert sizes.to_dict() == {0: 3, 1: 2, 3: 4}
    table = transformer.attrition(cohort).set_index("step")
    assert table.loc["case period wholly observed", "persons"] == 4
    assert table.loc["a control period wholly observed", "events"] == 3
    assert table.loc["control periods not wholly observed", "set_aside"] == 3
    assert (table[["persons", "events", "days"]].diff().iloc[1:] <= 0).all(axis=None)


def test_dates_huge_ids_shuffled_rows_and_stacked_records_change_nothing():
    given = tables(["100", "011", "110"])
    expected = chart(given)
    moved = {
        name: table.assign(person_id=table["person_id"] + 2**53).iloc[::-1]
        for name, table in as_dates(given, "1967-04-15").items()
    }
    design = sp.CaseCrossoverTransformer(window="10d").fit_transform(sp.stack_records(**moved))
    assert (design["person_id"] - 2**53).tolist() == expected["person_id"].tolist()
    columns = ["stratum", "outcome", "period", "exposure__A"]
    pd.testing.assert_frame_equal(design[columns], expected[columns])


def test_a_resampled_person_has_two_strata():
    cohort = sp.make_cohort(**tables(["10", "01"])).take([1, 0, 1])
    with pytest.warns(sp.exceptions.RecordWarning, match="more than once"):
        design = sp.CaseCrossoverTransformer(window=10).fit_transform(cohort)
    assert design.groupby("stratum")["person_id"].first().tolist() == [1, 0, 1]


def test_a_control_who_becomes_a_case_is_one_case():
    cohort = sp.datasets.make_registry(400, event_rate=0.1).cohort()
    matched = sp.sample_controls(cohort, event="stroke", random_state=0)
    transformer = sp.CaseCrossoverTransformer("N05AH03", "stroke")
    designs = [transformer.fit_transform(each) for each in (cohort, matched)]
    pd.testing.assert_frame_equal(
        *(each.drop(columns=["stratum", "permutation_weight"]) for each in designs)
    )
    with pytest.raises(sp.DesignError, match="not the day of a case's event 'fracture'"):
        sp.CaseTimeControlTransformer("N05AH03", "fracture").fit_transform(matched)


@pytest.mark.parametrize("kind", [sp.CaseCrossoverTransformer, sp.CaseTimeControlTransformer])
def test_the_drug_and_the_comparator_are_treated_alike(kind):
    given = tables(["10", "00", "01"], ["10", "00", "01"], B=["01", "10", "00", "01", "01", "00"])
    cohort = sp.make_cohort(**given)
    design = kind("A", comparator="B", window=10).fit_transform(cohort)
    swapped = kind("B", comparator="A", window=10).fit_transform(cohort)
    swapped = swapped.rename(
        columns={"exposure__B": "comparator__B", "comparator__A": "exposure__A"}
    )
    pd.testing.assert_frame_equal(design, swapped, check_like=True)
    single = kind("A", comparator="B", window=10, exclude_dual_users=True).fit_transform(cohort)
    assert set(design["person_id"]) - set(single["person_id"]) == {0, 3} & set(design["person_id"])


def test_a_code_in_both_tables_must_be_marked():
    given = tables(["100"], N1=["010"])
    given = add_rows(given, "events", person_id=[0], date=975, event="N2")
    with pytest.raises(sp.DesignError, match="both a drug and an event"):
        chart(given, event="Y", confounders="N*")
    for spec, expected in [
        ("drug:N*", [0, 1, 0]),
        ("event:N*", [0, 0, 1]),
        (["N1", "N2"], [0, 1, 1]),
    ]:
        assert chart(given, event="Y", confounders={"n": spec})["adjust__n"].tolist() == expected


def test_the_drug_and_the_event_may_share_a_code():
    given = tables(["100"], B=["011"])
    given["events"]["event"] = "A"
    assert chart(given).filter(like="__").to_dict("list") == {"exposure__A": [1, 0, 0]}


def test_no_cases_leave_the_columns():
    with pytest.warns(NoCasesWarning, match="case period wholly observed"):
        empty = chart(tables(SIX_TO_TWO), window=30)
    assert empty.dtypes.equals(chart(tables(SIX_TO_TWO)).dtypes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"washout": -1}, "overlap"),
        ({"spacing": 9}, "overlap"),
        ({"window": 0}, "window must be"),
        ({"window": (0, 9)}, "window must be"),
        ({"lag": -1}, "lag must be"),
        ({"n_control_windows": 0}, "n_control_windows must be"),
        ({"n_control_windows": 10**6}, "the limit is"),
        ({"window": 900_000}, "the limit is"),
        ({"exposure": "supply"}, "exposure must be one of"),
        ({"exposure": "last_day"}, "needs the days of supply"),
        ({"anchor": 3}, "anchor must be"),
        ({"confounders": "A"}, "more than one"),
        ({"confounders": "Y"}, "more than one"),
        ({"confounders": "Q"}, "no record has the code 'Q'"),
        ({"confounders": "event:A"}, "no record has the code 'A'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        chart(tables(SIX_TO_TWO), **arguments)


def test_time_controls_are_required():
    with pytest.raises(sp.DesignError, match="sample_controls"):
        sp.CaseTimeControlTransformer().fit(sp.make_cohort(**tables(SIX_TO_TWO)))
