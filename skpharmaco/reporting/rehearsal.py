"""The table of `rehearse`, for a report. It comes from simulated events, and has no counts."""

from typing import Any

import pandas as pd

from skpharmaco.codes.wording import in_words
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten

_COLUMNS = ["study", "scenario", "ratio", "term", "truth", "estimate", "bias", "bias_se"]
_COLUMNS += ["coverage", "power", "not_estimable"]
_MOST_STATED = 4
_CAVEAT = "A rehearsal cannot show what it does not simulate, such as an indication that recurs."


def check_rehearsal(given: Any) -> None:
    lacking = [key for key in _COLUMNS if key not in getattr(given, "columns", ())]
    if given is not None and (lacking or len(given) == 0):
        problem = f"lacks the columns {shorten(lacking)}" if lacking else "is empty"
        raise DesignError(f"rehearsal must be the table of rehearse, but it {problem}.")


def rehearsal_table(given: pd.DataFrame) -> pd.DataFrame:
    table = given[_COLUMNS].reset_index(drop=True)
    table.attrs = {}
    return table


def rehearsal_remarks(given: pd.DataFrame | None) -> list[str]:
    """State the first study's first term, under each planted ratio."""
    if given is None:
        return []
    first = given.iloc[0]
    own = given[(given["study"] == first["study"]) & (given["term"] == first["term"])]
    names_scenarios = own["scenario"].nunique() > 1
    parts = [
        f"with a true ratio of {row['ratio']:g}"
        + f" ({row['scenario']})" * names_scenarios
        + f", {_outcome(row)}"
        for row in own.head(_MOST_STATED).to_dict("records")
    ]
    which = f" of {first['study']}" * (given["study"].nunique() > 1)
    opening = (
        f"A rehearsal{which} on these records, with simulated events, gave for {first['term']}"
    )
    return [f"{opening}: {'; '.join(parts)}. {given.attrs.get('caveat', _CAVEAT)}"]


def _outcome(row: dict[Any, Any]) -> str:
    if pd.isna(row["bias"]):
        return "no estimate"
    alarms = "false positives" if row["ratio"] == 1 else "power"
    bias = f"a bias of {row['bias']:+.0%}"
    return in_words([bias, f"{row['coverage']:.0%} coverage", f"{row['power']:.0%} {alarms}"])
