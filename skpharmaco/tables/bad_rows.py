"""``bad_rows="set_aside"``: leave out the rows that cannot be used, and count them by reason."""

import numpy as np
import pandas as pd

from skpharmaco.arguments import one_of
from skpharmaco.array_types import Mask
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.problems import failing_rows
from skpharmaco.tables.schemas import INEXACT, as_numbers, lenient_schema
from skpharmaco.tables.times import read_times

_MOST_DAYS_LATER = 90
# From OMOP, one drug's name stands for many products, written as well as dispensed.
_PRODUCT, _TYPE = "concept_id", "drug_type_concept_id"


def with_positive_supplies(prescriptions: pd.DataFrame) -> pd.DataFrame:
    """A reversal often negates the supply too, which is no fault in that row."""
    if "days_supply" not in prescriptions.columns or not (rows := _reversals(prescriptions)).any():
        return prescriptions
    negative = rows & (as_numbers(prescriptions["days_supply"]) < 0)
    return prescriptions.assign(days_supply=prescriptions["days_supply"].mask(negative).array)


def cancel_reversals(prescriptions: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Drop each reversal, and the latest claim of that person, product and quantity before it."""
    is_reversal = _reversals(prescriptions)
    if not is_reversal.any():
        return prescriptions
    keys = ["person_id", "drug", "quantity", _PRODUCT]
    is_paired = _paired(prescriptions, is_reversal, [*keys, _TYPE])
    if _TYPE in prescriptions.columns and (is_reversal & ~is_paired).any():
        # A reversal may have no type, or one of its own.
        left = np.flatnonzero(~is_paired)
        is_paired[left] = _paired(prescriptions.take(left), is_reversal[left], keys)
    n_claims, n_unmatched = (is_paired & ~is_reversal).sum(), (is_reversal & ~is_paired).sum()
    ledger.count("prescriptions cancelled by a reversal (a negative quantity)", n_claims)
    ledger.count("reversals (a negative quantity) with no prescription to cancel", n_unmatched)
    return prescriptions.take(np.flatnonzero(~is_reversal & ~is_paired))


def _paired(prescriptions: pd.DataFrame, is_reversal: Mask, keys: list[str]) -> Mask:
    """Mark the reversals that have a claim with the same `keys`, and those claims."""
    ids = prescriptions["person_id"]
    rows = np.flatnonzero(ids.isin(ids[is_reversal]).to_numpy())
    own = prescriptions.take(rows).reset_index(drop=True)
    own["quantity"] = np.abs(as_numbers(own["quantity"]))
    keys = [key for key in keys if key in own.columns]
    same = own.groupby(keys, dropna=False, sort=False, observed=True)
    group, day = same.ngroup().to_numpy(), read_times(own["date"]).days
    # Among claims of one day, the values decide, so that the order of the rows does not.
    tie = pd.util.hash_pandas_object(own.astype(str), index=False).to_numpy()
    order = np.lexsort([tie, is_reversal[rows], day, group])

    # As with brackets, a reversal closes the claim just before it at the same depth.
    closes = is_reversal[rows[order]]
    depth = np.cumsum(np.where(closes, -1, 1)) + closes
    by_depth = np.lexsort([depth, group[order]])
    order, closes, depth = order[by_depth], closes[by_depth], depth[by_depth]
    cancels = closes[1:] & ~closes[:-1] & (np.diff(depth) == 0) & (np.diff(group[order]) == 0)
    cancels &= np.diff(day[order]) <= _MOST_DAYS_LATER
    is_paired = np.zeros(len(prescriptions), dtype=bool)
    is_paired[rows[order[:-1][cancels]]] = is_paired[rows[order[1:][cancels]]] = True
    return is_paired


def _reversals(prescriptions: pd.DataFrame) -> Mask:
    if "quantity" not in prescriptions.columns or not prescriptions.columns.is_unique:
        return np.zeros(len(prescriptions), dtype=bool)
    return as_numbers(prescriptions["quantity"]) < 0


def sets_rows_aside(bad_rows: object) -> bool:
    return one_of(bad_rows, "bad_rows", ("raise", "set_aside")) == "set_aside"


def set_aside_bad_rows(
    frame: pd.DataFrame, table: str, ledger: Ledger, *, is_whole: bool = True
) -> pd.DataFrame:
    """Return the rows that pass the table's schema. A row counts for its first fault.

    Faults of a whole column are left to be raised: inexact ids or codes, empty ends of
    observation, and, if the frame `is_whole` and not a piece, a fault of every row.
    """
    checked = with_positive_supplies(frame) if table == "prescriptions" else frame
    faults = [
        (column, problem, rows)
        for column, problem, rows in failing_rows(lenient_schema(table), checked)
        if problem != INEXACT
    ]
    if not faults or (is_whole and any(rows.all() for _, _, rows in faults)):
        return frame
    bad = np.zeros(len(frame), dtype=bool)
    for column, problem, rows in faults:
        ledger.count(
            f"rows of {table} whose {column} {problem}", int(np.count_nonzero(rows & ~bad))
        )
        bad |= rows
    kept = frame.take(np.flatnonzero(~bad))
    if table == "persons" and "person_id" in frame.columns:
        lost = frame["person_id"][bad].dropna().drop_duplicates()
        n_lost = int(np.count_nonzero(~lost.isin(kept["person_id"]) & (lost.astype(str) != "")))
        ledger.exclude("persons without a usable row", n_lost)
    return kept
