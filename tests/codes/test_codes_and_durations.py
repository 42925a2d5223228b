import datetime

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.codes.sets import pooled_set, refuse_overlap, separate_sets
from skpharmaco.tables.durations import duration_days, whole_days

KNOWN = ["N05AH03", "N05AX08", "N06AB04", "N0.A"]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("N05A*", {"N05A*": [1, 1, 0, 0]}),
        ("N0.*", {"N0.*": [0, 0, 0, 1]}),
        (["N06AB04", "N05AH03"], {"N06AB04": [0, 0, 1, 0], "N05AH03": [1, 0, 0, 0]}),
        ({"both": ["N06*", "N05AH03"]}, {"both": [1, 0, 1, 0]}),
    ],
)
def test_codes_prefixes_lists_and_pools(spec, expected):
    sets = separate_sets(spec, "drug", KNOWN)
    assert {each.name: each.matches(KNOWN).tolist() for each in sets} == expected


def test_integers_match_by_their_exact_digits():
    codes = pooled_set([2**53 + 1, 1], "event", [1, 2**53 + 1])
    assert codes.matches([2**53, 2**53 + 1, "01", "1", 11]).tolist() == [0, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("n05ah3", "nearest to 'n05ah3' are 'N05AH03'"),
        ({"pool": ["N05AH03"], "other": "X*"}, r"no record has the code 'X\*'"),
        (None, "Say which to study with drug="),
        ([], "must be a code"),
        (1.5, "must be a code"),
        (["N05*", "N05AH03"], "'N05AH03' would count for more than one"),
    ],
)
def test_a_doubtful_code_is_an_error(spec, message):
    with pytest.raises(sp.DesignError, match=message):
        refuse_overlap(separate_sets(spec, "drug", KNOWN), KNOWN)


@pytest.mark.parametrize(
    "value",
    [
        28,
        28.0,
        np.int8(28),
        "28",
        "4w",
        "4 Weeks",
        pd.Timedelta("28D"),
        datetime.timedelta(28),
        np.timedelta64(4, "W"),
    ],
)
def test_four_weeks_in_every_spelling(value):
    assert whole_days(value, "window") == 28


def test_a_year_is_365_and_a_quarter_days():
    assert (duration_days("2y", "x"), whole_days("1y", "x"), whole_days("6mo", "x")) == (
        730.5,
        365,
        183,
    )


@pytest.mark.parametrize(
    "value", [1.5, True, None, "soon", "4h", np.nan, 0, 10**9, pd.Timedelta(hours=36)]
)
def test_a_bad_duration_names_its_argument(value):
    with pytest.raises(sp.DesignError, match="window must be"):
        whole_days(value, "window", minimum=1)
