"""`SequenceSymmetryTransformer`: from a cohort to pairs of a first use and a first event."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import Columns, column_names
from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.description import DesignDescription, Spans
from skpharmaco.base.gathering import Reads
from skpharmaco.base.transformer import DesignTransformer, Question
from skpharmaco.checks.contract import Check
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.symmetry.checks.order import order_checks
from skpharmaco.designs.symmetry.checks.records import check_records
from skpharmaco.designs.symmetry.checks.starters import starter_checks
from skpharmaco.designs.symmetry.checks.trends import own_trend_check
from skpharmaco.designs.symmetry.description import describe_pairs
from skpharmaco.designs.symmetry.null_effect import (
    EventRate,
    TrendGroups,
    learn_event_rates,
    log_null_effects,
    own_log_null_effects,
    share_one_observation,
)
from skpharmaco.designs.symmetry.pairs import Onsets, PairRules, Sequences
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.limits import check_size
from skpharmaco.matrix.covariates import Covariate, with_modifiers
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import warn_if_sampled
from skpharmaco.tables.durations import Duration, whole_days


class SequenceSymmetryTransformer(DesignTransformer):
    """Pair each person's first use of a drug with their first event, and say which came first.

    Only the first on record counts: a person whose first lies before observation or in the
    run-in is left out, and no later one is tried. Both must fall in one observation period.

    `fit` learns the null-effect ratio from all first uses and first events, at the same lags
    as the pairs. If persons enter and leave, each pair has its own: the population's rate of
    first events over that person's days after the first use, against those before. So the cohort
    must keep the persons without a pair, and a subgroup needs a fit of its own.

    Parameters
    ----------
    drug : code, list or dict, optional
        A code or a prefix such as ``"N05A*"``. A list gives each its own pairs, and a dict
        ``{name: [codes]}`` pools codes. None means the only drug in the data other than `marker`.
        ``"event:J18*"`` makes a diagnosis the exposure.
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    marker : code or list, optional
        A drug whose first use stands in for the event. A list is pooled.
    comparator : code or list, optional
        The active comparator, which gets pairs of its own. A list is pooled.
    window : duration, default=365
        The most days between the two, in either order.
    blackout : duration, default=0
        Leave out pairs that are at most this many days apart.
    run_in : duration, default=0
        The days of observation needed before the earlier of the two. Make it longer than the
        gaps between refills, or prevalent users will be taken for new ones.
    same_day : {"exclude", "drug_first", "event_first"}, default="exclude"
        How to count a pair whose drug and event fall on the same day.
    modifiers : str or list, optional
        Person columns that modify the effect. For text, the first level is the reference.
        Each level of a text or two-valued column has its own null-effect ratio.
    exclude_dual_users : bool, default=False
        Leave out persons who have both the drug and the comparator on record. It warns if events
        seem to prompt the second drug.

    See Also
    --------
    SequenceSymmetry : The estimator for this design matrix.

    References
    ----------
    Hallas (1996), Epidemiology 7, 478.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame({"person_id": [1, 2], "date": [40, 60], "drug": "A"}),
    ...     events=pd.DataFrame({"person_id": [1, 2], "date": [45, 50], "event": "cough"}),
    ...     study_period=(1, 100),
    ... )
    >>> sp.SequenceSymmetryTransformer(window=30).fit_transform(cohort)
       person_id  outcome  offset  lag  exposure__A
    0          1        1     0.0    5            1
    1          2        0     0.0  -10            1
    """

    _selecting_arguments = (
        "drug",
        "comparator",
        "run_in",
        "blackout",
        "same_day",
        "exclude_dual_users",
    )

    def __init__(
        self,
        drug: Codes = None,
        event: Codes = None,
        *,
        marker: Codes = None,
        comparator: Codes = None,
        window: Duration = 365,
        blackout: Duration = 0,
        run_in: Duration = 0,
        same_day: str = "exclude",
        modifiers: Columns = None,
        exclude_dual_users: bool = False,
    ) -> None:
        self.drug = drug
        self.event = event
        self.marker = marker
        self.comparator = comparator
        self.window = window
        self.blackout = blackout
        self.run_in = run_in
        self.same_day = same_day
        self.modifiers = modifiers
        self.exclude_dual_users = exclude_dual_users

    def _learn(self, cohort: CohortArrays) -> None:
        warn_if_sampled(cohort, "Sequence symmetry")
        self._rules = rules = PairRules.read(self._arguments(), cohort)
        found = rules.sequences(cohort, Attrition(cohort))
        counted = np.flatnonzero(found.events.counts | found.starts.counts.any(axis=1))
        columns = [
            cohort.column(key, "modifiers", counted)
            for key in column_names(self.modifiers, "modifiers")
        ]
        self._modifiers = [
            Covariate.learn_modifier(each[found.paired.any(axis=1)]) for each in columns
        ]
        n_products = sum(len(modifier.labels) for modifier in self._modifiers)
        check_size("terms", len(rules.drugs) * (1 + n_products), "drug and modifiers")

        self._groups = TrendGroups.learn([each.take(counted) for each in columns])
        check_records(cohort, rules, found)
        group = self._groups.of(cohort)
        self._rates: dict[int, EventRate] | None = None
        if not share_one_observation(cohort):
            self._rates = learn_event_rates(rules.settled_periods(cohort), found, group)
            return
        starts = {"offset": found.starts}
        if self.comparator is not None:
            period = np.where(found.first_drug, found.starts.period, -1)
            starts["first_drug_offset"] = Onsets(found.starts.day, period)
        self._offsets = {
            key: log_null_effects(own, found.events, rules.lags, group, self._groups.size)
            for key, own in starts.items()
        }

    def _reads(self) -> Reads:
        outcome = self._question().event
        codes = {"drug": self.drug, "comparator": self.comparator, outcome: getattr(self, outcome)}
        return Reads(codes, records="first")

    def _checks(self) -> list[Check]:
        rules = self._rules
        return [*order_checks(rules), own_trend_check(rules), *starter_checks(rules, self._groups)]

    def _exposures(self) -> list[Exposure]:
        after = RiskWindows([self._rules.lags.drug_first])
        return [Exposure(drug.codes, after, first_only=True) for drug in self._rules.drugs]

    def _question(self) -> Question:
        return (
            Question() if self.marker is None else Question(event="marker", table="prescriptions")
        )

    def _timeline(self, person: CohortArrays, design: pd.DataFrame) -> dict[str, Spans]:
        onset = self._rules.sequences(person, Attrition(person)).events.day[0]
        starts, reach = onset - design["lag"].to_numpy(), whole_days(self.window, "window")
        return {"Window around the first use": (starts - reach, starts + reach)}

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        found = self._rules.sequences(cohort, attrition)
        person, drug = np.nonzero(found.paired)
        terms = self._terms(cohort, person, drug)
        lag = found.events.day[person] - found.starts.day[person, drug]
        offsets = self._offsets_of(cohort, found, person, drug)
        attrition.note(
            "pairs whose dates allow only one order (they add only to the crude ratio)",
            int(np.sum(~np.isfinite(offsets["offset"]))),
        )
        columns = {
            "person_id": cohort.person_ids(person),
            "outcome": (lag >= self._rules.lags.drug_first[0]).view(np.int8),
            **offsets,
            "lag": lag,
        }
        if "first_drug_offset" in columns:
            columns["first_drug"] = first = found.first_drug[person, drug].view(np.int8)
            attrition.note(
                "pairs not of the first drug used (left out only by a comparator's interaction)",
                int(np.sum(first == 0)),
            )
        return pd.DataFrame(columns | terms)

    def _offsets_of(
        self, cohort: CohortArrays, found: Sequences, person: Ints, drug: Ints
    ) -> dict[str, Floats]:
        group = self._groups.of(cohort)[person]
        if self._rates is None:
            return {key: offsets[drug, group] for key, offsets in self._offsets.items()}
        periods = self._rules.settled_periods(cohort).where(found.events.period[person])
        start = found.starts.day[person, drug]
        own = own_log_null_effects(self._rates, periods, start, self._rules.lags, group)
        return {"offset": own} | ({} if self.comparator is None else {"first_drug_offset": own})

    def _terms(self, cohort: CohortArrays, person: Ints, drug: Ints) -> dict[str, Any]:
        main = {each.column: (drug == k).view(np.int8) for k, each in enumerate(self._rules.drugs)}
        return with_modifiers(main, self._modifiers, cohort, person)

    def _description(self) -> DesignDescription:
        return describe_pairs(self._arguments())
