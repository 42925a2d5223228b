"""The flow of persons and events, from the extract to the analysis."""

import pandas as pd

from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Masking, Priority, masked
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.ledger import SAMPLED


def count_flow(analysis: Analysis, masking: Masking) -> pd.DataFrame:
    """Return the attrition, and register its counts. Who is in each step is not known."""
    table = _with_later_steps(analysis, analysis.study.transformer.attrition(analysis.cohort))
    counts = []
    for n_persons, n_events in zip(table["persons"], table["events"], strict=True):
        counts.append([masking.count(n) for n in (n_persons, n_events) if pd.notna(n)])
        if analysis.cohort.has("case"):  # The events are the cases, and the rest are controls.
            masking.add_sum(counts[-1][0], counts[-1][1:])
    masking.offer(counts[-1], Priority.ANALYSED)
    masking.offer([each for row in counts for each in row], Priority.FLOW)
    records = table["set_aside"][table["set_aside"] != _excluded(table)]
    masking.offer(map(masking.count_apart, records), Priority.SET_ASIDE)
    return table


def flow_table(table: pd.DataFrame, masking: Masking) -> pd.DataFrame:
    """Whatever is computed from a masked count is masked with it."""
    hidden = masking.hides(table["persons"])
    excluded = _excluded(table)
    beside_hidden = (hidden | hidden.shift(fill_value=False)) & (table.index > 0)
    is_exclusion = (table["set_aside"] == excluded) & (excluded > 0)
    set_aside = table["set_aside"].mask(is_exclusion, 0)
    # Any number of days may be one person's, and then it dates a birth or a death.
    are_days = table["step"].str.contains("days (?:before birth|after death)") & masking.is_on
    years = (table["days"].astype(float) / DAYS_A_YEAR).round(1)
    return pd.DataFrame(
        {
            "step": table["step"],
            "persons": masked(table["persons"], hidden),
            "events": masked(table["events"], masking.hides(table["events"])),
            "person_years": masked(years, hidden),
            "excluded": masked(excluded.clip(lower=0), beside_hidden & (excluded != 0)),
            "set_aside": masked(set_aside, masking.hides(set_aside) | are_days),
        }
    )


def _excluded(table: pd.DataFrame) -> pd.Series:
    """A sample's rows are no persons, as a control can serve in several sets."""
    return -table["persons"].diff().fillna(0).astype(int).where(table["step"] != SAMPLED, 0)


def _with_later_steps(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """A user's step between the transformer and the estimator may drop persons."""
    study = analysis.study
    if not study.edits or "person_id" not in study.design.columns:
        return table
    before = study.transformer.transform(study.cohort)
    if before["person_id"].nunique() == study.design["person_id"].nunique():
        return table
    n_left = sum(len(rows) for rows in analysis.analysed.values())
    row = {"step": "after the pipeline's later steps", "persons": n_left, "set_aside": 0}
    return pd.concat([table, pd.DataFrame([row])], ignore_index=True).astype(
        {"events": "Int64", "days": "Int64"}
    )
