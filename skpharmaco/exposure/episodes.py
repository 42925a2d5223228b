"""Treatment episodes as a table."""

from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.array_types import Ints
from skpharmaco.codes.conditions import WhereCounts, warn_of_conditions
from skpharmaco.codes.sets import Code, Codes, pool, read_sets, refuse_overlap, separate_sets
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.parts import each_part, map_parts
from skpharmaco.exposure.late_refills import warn_of_late_refills
from skpharmaco.exposure.supply import Supply, dispensed
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.times import write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts


def episode_table(cohort: Any, drug: Codes, supply: Supply, days_supply: Duration | None) -> Frame:
    if drug is not None and any(each.where for each in pool(read_sets(drug, "drug")).lists):
        warn_of_conditions(each_part(cohort, _where_counts, drug))
    return map_parts(cohort, _episodes, drug, supply, days_supply)


def _episodes(
    cohort: CohortArrays, drug: Codes, supply: Supply, days_supply: Duration | None
) -> pd.DataFrame:
    records, names, name_of_row = _named_records(cohort, drug)
    records = records.where(cohort.first_rows[records.person])
    pair = records.person.astype(np.int64) * len(names) + name_of_row[records.rows]
    order = np.argsort(pair, kind="stable")
    records, opens = records.where(order), run_starts(pair[order])

    if days_supply is None:
        last = dispensed(records).last
    else:
        last = records.day + whole_days(days_supply, "days_supply", minimum=1) - 1
    supplies = Intervals(np.cumsum(opens) - 1, records.day, last)
    episodes = supply.used(supplies).merged()
    warn_of_late_refills(episodes, supply, str(names[0]) if len(names) == 1 else "these drugs")
    episode = episodes.locate(supplies.person, supplies.first)
    first_record = np.flatnonzero(run_starts(episode))
    return pd.DataFrame(
        {
            "person_id": cohort.person_ids(records.person[first_record]),
            "date": write_times(episodes.first, cohort.are_dates),
            "drug": pd.Series(names).array.take(name_of_row[records.rows[first_record]]),
            "end_date": write_times(episodes.last, cohort.are_dates),
            "n_prescriptions": np.bincount(episode),
            "days_dispensed": np.bincount(episode, supplies.days).astype(np.int64),
        }
    )


def _named_records(cohort: CohortArrays, drug: Codes) -> tuple[Records, list[Code], Ints]:
    """Return the prescriptions in question, the drugs' names, and each table row's name."""
    records = cohort.prescriptions
    if drug is None:
        names = sorted(records.codes)
        return records, names, pd.Index(names).get_indexer(records.codes)[records.code]
    known = cohort.known_codes("prescriptions")
    sets = separate_sets(drug, "drug", known)
    refuse_overlap(sets, known)
    name_of_row = np.full(len(records), -1)
    for k, each in enumerate(sets):
        name_of_row[records.matching(each).rows] = k
    return records.where(name_of_row >= 0), [each.name for each in sets], name_of_row


def _where_counts(cohort: CohortArrays, drug: Codes) -> list[WhereCounts]:
    return cohort.prescriptions.where_counts(*read_sets(drug, "drug"))
