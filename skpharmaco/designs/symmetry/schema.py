"""The design matrix of sequence symmetry: a row for each pair of a first use and a first event."""

import numpy as np
import pandera.pandas as pa

from skpharmaco.matrix.columns import (
    OtherDesign,
    complete_column,
    count_column,
    design_schema,
    is_numeric,
    number_column,
)
from skpharmaco.tables.problems import rule

# The log of a null-effect ratio is not finite where the trends allow only one order, or none.
_log_ratio = pa.Column(
    checks=rule(
        lambda column: np.full(len(column), not is_numeric(column)),
        "is not a number",
        "Give the log of the null-effect ratio, or drop the column.",
    ),
    nullable=True,
    required=False,
)

_REMEDY = "SequenceSymmetry goes with SequenceSymmetryTransformer."

sequence_symmetry_schema = design_schema(
    "design",
    {
        "person_id": complete_column(),
        "outcome": count_column(highest=1),  # 1 if the drug came first.
        "offset": _log_ratio,
        "lag": number_column(required=False),  # Days from the first use to the event.
        # With a comparator: whether this drug was the first that the person used of those
        # studied, and the offset among such first uses.
        "first_drug": count_column(required=False, highest=1),
        "first_drug_offset": _log_ratio,
    },
    refuses=[
        OtherDesign(("stratum",), "the strata of another design", _REMEDY),
        OtherDesign(("waiting_time",), "waiting times", _REMEDY),
    ],
)
