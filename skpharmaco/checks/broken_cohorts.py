"""Warn if the user's own code has repeated a cohort's rows, or split its matched sets."""

from copy import deepcopy

import numpy as np

from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import RecordWarning
from skpharmaco.messages import Count, Label, Message, Persons, Private, shorten, warn
from skpharmaco.tables.ledger import SAMPLED, SELECTED_BY_HAND, Size
from skpharmaco.timeline.intervals import Intervals

_FEW_SETS = 0.05  # Leaving out a few persons by hand costs some sets their case, and does no harm.


def warn_of_repeated_persons(cohort: CohortArrays, anchor: object = None) -> None:
    """A person may be in several sets, or have several index dates or separate periods."""
    if not cohort.repeats_ids:
        return
    frame, periods = cohort.frame, cohort.periods
    keys = [key for key in frame.columns if key in ("person_id", "match_id", "index_date", anchor)]
    unit = (
        frame[keys]
        .reset_index(drop=True)
        .groupby(keys, sort=False, dropna=False, observed=True)
        .ngroup()
    )
    if unit.max() + 1 == len(frame):
        return
    own = Intervals(unit.to_numpy()[periods.person], periods.first, periods.last)
    given, distinct = (
        np.bincount(each.person, each.days, len(frame)) for each in (own, own.merged())
    )
    if len(ids := frame["person_id"][(given > distinct)[unit]].unique()):
        message = Message(
            "{n} persons are in the cohort more than once on the same days ({ids}), as after "
            "pd.concat of parts that overlap. They count each time, which shifts the estimate and "
            "narrows its interval. Use cohort.drop_duplicates({keys}); for a resample, give each "
            "row its own person_id, as bootstrap does.",
            n=Persons(len(ids)),
            ids=Private(shorten(ids[:3].tolist())),
            keys=Label(keys),
        )
        warn(RecordWarning, message)


def warn_of_cut_sets(cohort: CohortArrays) -> None:
    """Warn if rows were selected by hand, and many matched sets are left without their case."""
    if not {"match_id", "case"} <= set(cohort.frame.columns):
        return
    steps = [each.step for each in deepcopy(cohort.ledger).settle(Size(len(cohort), None)).entries]
    since_sampling = steps[steps.index(SAMPLED) :] if SAMPLED in steps else steps
    if SELECTED_BY_HAND not in since_sampling:
        return
    sets = cohort.frame["match_id"]
    n_sets, n_whole = sets.nunique(), sets[cohort.frame["case"].isin([True])].nunique()
    if n_whole and n_sets - n_whole > max(_FEW_SETS * n_sets, 2):
        message = Message(
            "{n} of {n_sets} matched sets have lost their case, as when train_test_split or KFold "
            "splits the rows, so their controls add nothing. Split whole sets with PersonKFold, or "
            "put SampleControls in the pipeline and split the cohort. To leave out persons on "
            "purpose, use Keep.",
            n=Count(n_sets - n_whole, n_sets - n_whole),
            n_sets=Count(n_sets, n_whole),
        )
        warn(RecordWarning, message)
