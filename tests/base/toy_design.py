"""A design written outside the package: events in the days after a first use, against before."""

import numpy as np
import pandas as pd

from skpharmaco.base.conditional import ConditionalEstimator
from skpharmaco.base.gathering import Reads
from skpharmaco.base.transformer import DesignTransformer, Question
from skpharmaco.checks.contract import Check, Finding
from skpharmaco.designs.sccs.estimator import CaseSeries
from skpharmaco.schemas import sccs_schema
from skpharmaco.selection.rules import observed_events, study_drugs, study_event
from skpharmaco.timeline.keys import pack, run_starts


class MirrorTransformer(DesignTransformer):
    def __init__(self, medicine=None, outcome=None, days=14):
        self.medicine, self.outcome, self.days = medicine, outcome, days

    def _question(self):
        return Question(drug="medicine", event="outcome")

    def _reads(self):
        return Reads({"drug": self.medicine, "event": self.outcome}, "cases")

    def _learn(self, cohort):
        (self._drug,) = study_drugs(cohort, self.medicine)
        self._event = study_event(cohort, self.outcome)
        self.n_seen_ = len(cohort)

    def _design(self, cohort, attrition):
        events = observed_events(cohort, self._event, attrition)
        uses = cohort.prescriptions.matching(self._drug.codes)
        uses = uses.where(run_starts(uses.person) & cohort.has_any(events.person)[uses.person])
        person, after = np.repeat(uses.person, 2), np.tile([0, 1], len(uses))
        first = np.repeat(uses.day, 2) + (after - 1) * self.days
        low, high = (np.searchsorted(events.keys, pack(person, first + n)) for n in (0, self.days))
        rows = {"person_id": cohort.person_ids(person), "stratum": person, "outcome": high - low}
        rows |= {"offset": np.log(self.days), "first_day": first, "last_day": first + self.days - 1}
        return pd.DataFrame({**rows, self._drug.column: after})


class Mirror(ConditionalEstimator):
    _schema = sccs_schema

    def _model(self):
        return CaseSeries()

    def _checks(self):
        def count(study):
            yield Finding(study.design["outcome"].sum() >= 20, study.design["outcome"].sum())

        return [Check("enough events", count, "at least 20", "Lengthen days.")]
