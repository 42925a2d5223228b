"""Run one analysis of a batch. A failure becomes a row of the result, so the batch goes on."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd
from pandas.api import types

from skpharmaco.arguments import is_listlike
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.runtime.warning_capture import captured_warnings

Row = dict[str, Any]
Positions = int | Sequence[int] | None

_NUMBERS = ("estimate", "lower", "upper", "coef", "se", "p_value")


class Outcome(NamedTuple):
    """The rows of a summary in plain Python values, or one row that says why it `failed`."""

    rows: list[Row]
    failed: bool = False


def attempt(summarize: Callable[..., pd.DataFrame], *arguments: Any) -> Outcome:
    """Return the rows of ``summarize(*arguments)``, each with its ``term`` and ``warnings``."""
    with captured_warnings() as captured:
        try:
            summary = summarize(*arguments).rename_axis("term").reset_index()
            outcome = Outcome(summary.to_dict("records"))
        except Exception as error:
            outcome = Outcome([{"note": f"failed: {type(error).__name__}: {error}"}], failed=True)
    warned = " ".join(dict.fromkeys(message.partition("\n")[0] for _, message in captured))
    rows = [{"term": "", "note": "", **row, "warnings": warned} for row in outcome.rows]
    return outcome._replace(rows=rows)


def table_of(rows: Iterable[Row], *labels: str) -> pd.DataFrame:
    """Lay out rows whose columns may differ. Counts stay whole numbers."""
    table = pd.DataFrame(list(rows), dtype=object)
    first, last = [*labels, "term", *_NUMBERS], ["warnings", "note"]
    others = [key for key in table.columns if key not in first + last]
    table = table.reindex(columns=first + others + last)
    counts = [key for key in others if types.infer_dtype(table[key].dropna()) == "integer"]
    kinds = dict.fromkeys(_NUMBERS, float) | dict.fromkeys(counts, "Int64")
    return table.astype(kinds).infer_objects()


def read_positions(effects: Positions) -> list[int] | None:
    """Read the argument `effects`."""
    if effects is None:
        return None
    listed: Any = effects if is_listlike(effects) else [effects]
    positions = list(listed)
    if not positions or any(isinstance(k, bool) or not isinstance(k, Integral) for k in positions):
        raise DesignError(
            "effects must be None, or the positions of rows in the estimator's summary, such as "
            f"0 or [1, 2]; got {effects!r}."
        )
    return [int(position) for position in positions]


def chosen_rows(summary: pd.DataFrame, positions: list[int] | None) -> list[int]:
    """Return the rows at these positions, each once and in order."""
    n_rows = len(summary)
    if positions is None:
        return list(range(n_rows))
    if not all(-n_rows <= position < n_rows for position in positions):
        raise DesignError(
            f"effects asks for the rows {positions}, counted from 0, but the summary has only "
            f"{shorten(list(summary.index))}."
        )
    return sorted({position % n_rows for position in positions})
