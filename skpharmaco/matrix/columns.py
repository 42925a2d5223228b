"""What all design matrices share: the prefixes of their terms, and how they are checked."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pandera.pandas as pa
from pandas.api import types

from skpharmaco.array_types import Mask
from skpharmaco.exceptions import DesignError, DesignWarning, RecordError
from skpharmaco.matrix.lookups import LookupArray, LookupDtype
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.tables.frames import as_pandas
from skpharmaco.tables.problems import join_problems, rule, schema_problems

# In the attrs of a design matrix and of its results, since not every term names its window.
DAYS_AT_RISK = "skpharmaco days at risk"
EXPOSURE, COMPARATOR, ADJUST = "exposure__", "comparator__", "adjust__"
CONFOUNDER = "confounder__"  # Numeric nuisance terms, and the only ones that a penalty shrinks.
NUISANCE = (ADJUST, CONFOUNDER)
TERM_PREFIXES = (EXPOSURE, COMPARATOR, *NUISANCE)

_MANY_COLUMNS = 20
_ALMOST_A_TERM = re.compile(r"(exposure|comparator|adjust|confounder)_[^_]")


class OtherDesign(NamedTuple):
    """A design matrix that would pass a schema that is not its own, and give a wrong number.

    It is known by its `columns`; if `varying`, the first of them must have several values.
    """

    columns: tuple[str, ...]
    holds: str
    remedy: str
    varying: bool = False

    def refuse(self, design: pd.DataFrame) -> None:
        if not set(self.columns) <= set(design.columns):
            return
        if not self.varying or design[self.columns[0]].nunique() > 1:
            raise DesignError(
                f"The design matrix has {shorten(self.columns)}, so it holds {self.holds}, which "
                f"this estimator would misread. {self.remedy} If it is your own, rename these "
                "columns."
            )


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf" and types.is_numeric_dtype(column.dtype)


def numeric_values(column: pd.Series) -> np.ndarray:
    """Return a checked numeric column as numpy, without a copy where it is numpy already."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


def is_sparse(column: pd.Series) -> bool:
    """Return whether a column is stored as pandas' sparse numbers, with the zeros left out."""
    dtype = column.dtype
    if not isinstance(dtype, pd.SparseDtype) or dtype.kind not in "biuf":
        return False
    return dtype.fill_value is not pd.NA and bool(dtype.fill_value == 0)


def not_finite(column: pd.Series) -> Mask:
    if not is_numeric(column):
        return np.ones(len(column), dtype=bool)
    return ~np.isfinite(numeric_values(column))


def complete_column(required: bool = True) -> pa.Column:
    """A column of any type, with no missing value."""
    check = rule(pd.isna, "is missing", "Fill it in, or drop these rows.")
    return pa.Column(checks=check, nullable=True, required=required)


def number_column(required: bool = True, regex: bool = False) -> pa.Column:
    check = rule(not_finite, "is not a finite number", "Correct these rows, or drop them.")
    return pa.Column(checks=check, nullable=True, required=required, regex=regex)


def count_column(required: bool = True, highest: float = np.inf) -> pa.Column:
    """Whole numbers from 0 to `highest`."""

    def offends(column: pd.Series) -> Mask:
        if not is_numeric(column):
            return not_finite(column)
        values = numeric_values(column)
        bad = (values < 0) | (values > highest) if np.isfinite(highest) else values < 0
        if values.dtype.kind == "f":
            bad |= ~np.isfinite(values) | (values != np.floor(values))
        return bad

    expected = "0 or 1" if highest == 1 else "a count (0, 1, 2, ...)"
    check = rule(offends, f"is not {expected}", "Correct these rows, or drop them.")
    return pa.Column(checks=check, nullable=True, required=required)


def design_schema(
    name: str,
    structure: Mapping[str, pa.Column],
    checks: Sequence[pa.Check] = (),
    refuses: Sequence[OtherDesign] = (),
) -> pa.DataFrameSchema:
    """Make a design's schema from its structural columns, adding the four kinds of term."""
    nuisance = rule(
        lambda column: not_finite(column) if is_numeric(column) else column.isna(),
        "is missing or infinite",
        "Correct these rows, or drop them.",
    )
    terms = {
        f"^{EXPOSURE}": number_column(required=False, regex=True),
        f"^{COMPARATOR}": number_column(required=False, regex=True),
        f"^{CONFOUNDER}": number_column(required=False, regex=True),
        f"^{ADJUST}": pa.Column(checks=nuisance, nullable=True, required=False, regex=True),
    }
    return pa.DataFrameSchema(
        {**structure, **terms}, checks=list(checks), name=name, metadata={"refuses": list(refuses)}
    )


def check_design(X: Any, schema: pa.DataFrameSchema) -> pd.DataFrame:
    """Return `X` as pandas, or raise a `DesignError` with all of its problems."""
    try:
        design = as_pandas(X, "The design matrix")
    except RecordError as error:
        raise DesignError(str(error)) from None
    if {"prescriptions", "events"} <= set(design.columns) or "n_records" in design.columns:
        raise DesignError(
            "X holds records, not a design matrix. Put the design's transformer in front of the "
            "estimator, with sklearn.pipeline.make_pipeline."
        )
    if problems := schema_problems(schema, _without_sound_terms(design, schema)):
        raise DesignError(join_problems(problems))
    for other in (schema.metadata or {}).get("refuses", ()):
        other.refuse(design)
    others = [str(key) for key in design.columns.tolist() if key not in schema.columns]
    if misspelled := [key for key in others if _ALMOST_A_TERM.match(key)]:
        warn(
            DesignWarning,
            Message(
                "The columns {columns} do not enter the model. A term's prefix ends in two "
                "underscores, as in 'adjust__age'.",
                columns=Label(shorten(misspelled)),
            ),
        )
    return design


def _without_sound_terms(design: pd.DataFrame, schema: pa.DataFrameSchema) -> pd.DataFrame:
    """Check a large matrix's numeric terms here: pandera would take seconds over them."""
    dtypes = design.dtypes.tolist()
    is_large = len(dtypes) > _MANY_COLUMNS or any(isinstance(d, LookupDtype) for d in dtypes)
    if not is_large or not design.columns.is_unique:
        return design
    prefixes = (CONFOUNDER,) if schema.checks else TERM_PREFIXES  # A check may read the effects.
    rest = {
        key: design[key]
        for key, dtype in zip(design.columns.tolist(), dtypes, strict=True)
        if not (str(key).startswith(prefixes) and (_is_whole(dtype) or _is_finite(design[key])))
    }
    return pd.DataFrame(rest, index=design.index, copy=False)


def _is_whole(dtype: Any) -> bool:
    """Return whether a type holds only whole numbers, and so no missing value."""
    if isinstance(dtype, pd.SparseDtype):
        return dtype.kind in "biu" and bool(pd.notna(dtype.fill_value))
    return isinstance(dtype, np.dtype) and dtype.kind in "biu"


def _is_finite(column: pd.Series) -> bool:
    if is_sparse(column):
        return bool(np.isfinite(column.array.sp_values).all())
    if isinstance(column.array, LookupArray):
        return bool(np.isfinite(column.array.lookup.table).all())
    return not not_finite(column).any()


def named_columns(design: pd.DataFrame) -> dict[Any, pd.Series]:
    """Return every column. For a thousand, pandas is slow to give each its name and its attrs."""
    bare = design.copy(deep=False)
    bare.columns, bare.attrs = pd.RangeIndex(design.shape[1]), {}
    return {key: own for key, (_, own) in zip(design.columns.tolist(), bare.items(), strict=True)}


def term_columns(design: pd.DataFrame, *prefixes: str) -> list[str]:
    """Return the columns with each of the prefixes in turn."""
    names = [key for key in design.columns.tolist() if isinstance(key, str)]
    return [key for prefix in prefixes for key in names if key.startswith(prefix)]


def effect_columns(design: pd.DataFrame, required: bool = True) -> list[str]:
    effects = term_columns(design, EXPOSURE, COMPARATOR)
    if required and not effects:
        raise DesignError(
            f"The design matrix has no column named {EXPOSURE}*, so there is no effect to "
            f"estimate. It has {shorten(list(design.columns))}."
        )
    return effects


def main_effects(design: pd.DataFrame) -> list[str]:
    """Return the columns of the drugs and the comparator, without their interactions."""
    effects = term_columns(design, EXPOSURE, COMPARATOR)
    products = {product for own in interactions(effects).values() for product in own}
    return [key for position, key in enumerate(effects) if position not in products]


def interactions(names: Sequence[str]) -> dict[int, list[int]]:
    """Map the position of each term "A" to those of its products "A x ...", if it has any."""
    position = {name: k for k, name in enumerate(names)}
    products: dict[int, list[int]] = {}
    for k, name in enumerate(names):
        for match in re.finditer("(?= x )", name):
            if (main := position.get(name[: match.start()])) is not None:
                products.setdefault(main, []).append(k)
    return products


def refuse_reserved(covariates: Sequence[str], structure: Collection[str]) -> None:
    """Refuse to carry along a column that would pass for structure, or for a term."""
    for name in covariates:
        if name in structure or name.startswith(TERM_PREFIXES):
            raise DesignError(
                f"covariates: the design matrix needs the name {name!r} for a column of its own. "
                "Rename the covariate."
            )


def term_label(column: str) -> str:
    return column.split("__", 1)[1]
