import pandas as pd

from skpharmaco.matrix.strata import Strata


def test_every_second_stratum_keeps_its_own_rows():
    strata = Strata.of(pd.DataFrame({"stratum": [1, 1, 2, 3, 3, 3, 4, 5], "outcome": range(8)}))
    some = strata.take(slice(None, None, 2))
    assert some.outcome.tolist() == [0, 1, 3, 4, 5, 7]
    assert some.bounds.tolist() == [0, 2, 5, 6]
