"""The design matrix of a new-user cohort: a row for each starter of either drug."""

from typing import Any

import numpy as np
import pandas as pd
import pandera.pandas as pa

from skpharmaco.array_types import Mask
from skpharmaco.designs.new_user.likelihood import FollowUp
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import (
    EXPOSURE,
    OtherDesign,
    complete_column,
    count_column,
    design_schema,
    effect_columns,
    is_numeric,
    not_finite,
    numeric_values,
)
from skpharmaco.messages import shorten
from skpharmaco.tables.problems import row_problem, rule

_REMEDY = "NewUserCohort goes with NewUserTransformer."


def _is_no_duration(column: pd.Series) -> Mask:
    bad = not_finite(column)
    return bad | (numeric_values(column) < 0) if is_numeric(column) else bad


def _repeats_a_person(design: pd.DataFrame) -> Any:
    ids = design["person_id"]
    is_rising = ids.dtype.kind in "iu" and not ids.hasnans and (np.diff(ids.to_numpy()) > 0).all()
    return False if is_rising else ids.duplicated()


new_user_schema = design_schema(
    "design",
    {
        "person_id": complete_column(),
        "days": pa.Column(
            checks=rule(_is_no_duration, "is not a number of days from 0 up", "Correct it."),
            nullable=True,
        ),
        "outcome": count_column(highest=1),
        "competing": count_column(required=False, highest=1),  # 1 if death came first.
        "end_reason": complete_column(required=False),
    },
    checks=[
        rule(
            _repeats_a_person,
            "is repeated",
            "Keep each person's first start: a new-user cohort has one row a person.",
            shows=["person_id"],
        ),
        rule(
            lambda design: design["competing"].eq(1) & design["outcome"].eq(1),
            "is 1 together with outcome",
            "A death competes only if it comes before the event: set it to 0.",
            shows=["competing", "outcome"],
        ),
    ],
    refuses=[
        OtherDesign(("stratum",), "the strata of another design", _REMEDY),
        OtherDesign(("offset",), "the rows of another design", _REMEDY),
    ],
)


def arm_column(design: pd.DataFrame) -> str:
    effects = effect_columns(design)
    if len(effects) > 1 or not effects[0].startswith(EXPOSURE):
        raise DesignError(
            f"NewUserCohort compares two arms, so it needs one column {EXPOSURE}*, which is 1 for "
            f"the drug and 0 for the comparator. The design matrix has {shorten(effects)}."
        )
    return effects[0]


def follow_up(design: pd.DataFrame) -> FollowUp:
    """Read a checked design matrix."""
    key = arm_column(design)
    arm = numeric_values(design[key])
    if (bad := (arm != 0) & (arm != 1)).any():
        remedy = "Give 1 for the drug and 0 for the comparator."
        raise DesignError(row_problem(f"design.{key}", "is not 0 or 1", design[[key]], bad, remedy))
    event, competing = (
        numeric_values(design[name]) == 1 if name in design.columns else np.zeros(len(arm), bool)
        for name in ("outcome", "competing")
    )
    return FollowUp(arm == 1, numeric_values(design["days"]).astype(float), event, competing)
