"""What a study asks, in terms that every design shares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skpharmaco.checks.contract import Study
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.sampling.record import sampled_codes
from skpharmaco.selection.rules import study_event

_USUAL_WINDOW = 28


@dataclass(frozen=True)
class StudyQuestion:
    """A study's arguments for the `drug`, `event` and `comparator`, and its `exposures`."""

    drug: Any
    event: Any
    comparator: Any
    exposures: list[Exposure]

    @classmethod
    def of(cls, study: Study) -> StudyQuestion:
        names, given = study.transformer._question(), study.transformer.get_params(deep=False)
        event = given.get(names.event)
        if names.table == "prescriptions" and isinstance(event, str | list):
            event = [f"drug:{code}".replace("drug:drug:", "drug:") for code in np.ravel(event)]
        if event is None and (sampled := sampled_codes(study.cohort.ledger)) is not None:
            event = {sampled.name: list(sampled.lists)} if sampled.table == "events" else None
        exposures = study.transformer._exposures()
        return cls(given.get(names.drug), event, given.get(names.comparator), exposures)

    def events(self, cohort: CohortArrays) -> Records:
        return cohort.records_of(study_event(cohort, self.event))

    @property
    def codes(self) -> dict[str, Any]:
        return {"drug": self.drug, "event": self.event, "comparator": self.comparator}

    @property
    def pooled_drug(self) -> Any:
        return [code for each in self.exposures for code in each.codes.patterns] or self.drug

    @property
    def reads_supply(self) -> bool:
        return any(each.windows.on_supply for each in self.exposures)

    @property
    def windows(self) -> RiskWindows | None:
        """The days at risk after every prescription, if the drugs share them.

        A study that names no such days, as sequence symmetry does not, gets the usual four weeks.
        """
        if not self.exposures or self.exposures[0].first_only:
            return RiskWindows.of_length(_USUAL_WINDOW)
        own, *others = (replace(each.windows, washouts=[]) for each in self.exposures)
        return own if own.at_risk and all(each == own for each in others) else None
