"""The design matrix of a waiting time distribution: a row for each person and window."""

import numpy as np
import pandas as pd
import pandera.pandas as pa

from skpharmaco.array_types import Mask
from skpharmaco.matrix.columns import complete_column, number_column
from skpharmaco.tables.problems import rule
from skpharmaco.tables.schemas import as_numbers


def _outside_window(design: pd.DataFrame) -> Mask:
    time = as_numbers(design["waiting_time"])
    given = design["waiting_time"].notna().to_numpy()
    return given & ~((time > 0) & (time <= as_numbers(design["window"])) & np.isfinite(time))


inside_window = rule(
    _outside_window,
    "is not a number above 0 and at most window",
    "Count days, and put each dispensing at noon by adding half a day.",
    shows=("waiting_time", "window"),
)

waiting_time_schema = pa.DataFrameSchema(
    {"person_id": complete_column(), "waiting_time": number_column(), "window": number_column()},
    checks=[inside_window],
    name="design",
)
