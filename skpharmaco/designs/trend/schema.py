"""The design matrix of a trend-in-trend study: a row of counts for each stratum and period."""

import numpy as np
import pandas as pd
import pandera.pandas as pa

from skpharmaco.array_types import Mask
from skpharmaco.matrix.columns import complete_column, count_column, is_numeric, numeric_values
from skpharmaco.tables.problems import rule

FOLLOW_UP = ("follow_up0", "follow_up1")
IN_BOTH = "n_both"  # Persons who count among the exposed and among the unexposed of one period.


def _not_a_share(column: pd.Series) -> Mask:
    if not is_numeric(column):
        return np.ones(len(column), dtype=bool)
    values = numeric_values(column)
    return ~((values > 0) & (values <= 1))


def _table_schema(counts: list[str]) -> pa.DataFrameSchema:
    share = rule(_not_a_share, "is not above 0 and at most 1", "Correct it, or drop the column.")
    repeated = rule(
        lambda table: table.duplicated(["stratum", "period"]),
        "is repeated within a stratum",
        "Add up the counts, to one row for each stratum and period.",
        shows=["period", "stratum"],
    )
    columns = {
        "stratum": complete_column(),
        "period": complete_column(),
        **{key: count_column() for key in counts},
        **{key: pa.Column(checks=share, nullable=True, required=False) for key in FOLLOW_UP},
        IN_BOTH: count_column(required=False),
    }
    return pa.DataFrameSchema(columns, checks=[repeated], name="design")


trend_schema = _table_schema(["n11", "n10", "n01", "n00"])
exposure_counts_schema = _table_schema(["n1", "n0"])
