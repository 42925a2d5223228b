"""The exposure columns of a case series: drugs, levels of `by`, windows and modifiers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpharmaco.base.attrition import Attrition
from skpharmaco.base.covariates import Levels
from skpharmaco.base.selection import StudyDrug
from skpharmaco.designs.sccs.risk_windows import RiskWindows
from skpharmaco.records.arrays import Records
from skpharmaco.timeline.keys import Ints, run_starts
from skpharmaco.timeline.steps import Steps


@dataclass(frozen=True, repr=False)
class DrugExposure:
    """One drug's windows, with an effect for each level of `by` if that is not None."""

    drug: StudyDrug
    windows: RiskWindows
    by: Levels | None

    @classmethod
    def learn(
        cls, drug: StudyDrug, windows: RiskWindows, by: str | None, prescriptions: Records
    ) -> "DrugExposure":
        own = prescriptions.matching(drug.codes) if by is not None else None
        levels = Levels.learn(own.column(by, "by")) if own and by is not None else None
        return cls(drug, windows, levels)

    @property
    def names(self) -> list[str]:
        levels = [""] if self.by is None else [f" {label}" for label in self.by.labels]
        return [
            f"{self.drug.column}{by} {window}" for by in levels for window in self.windows.labels
        ]

    def steps(self, own: Records, attrition: Attrition) -> Steps:
        """Return, for every day, 1 + the position in `names` of the column that holds it, or 0."""
        if self.by is None:
            return self.windows.steps(own, np.zeros(len(own), dtype=np.int32))
        level = self.by.codes(own.column(self.by.name, "by"), "their days have no column")
        attrition.note(
            f"{self.drug.codes.name}: another {self.by.name} on the same day (the highest counts)",
            int(np.count_nonzero(~run_starts(own.keys) & run_starts(level))),
        )
        return self.windows.steps(own, np.where(level < 0, len(self.by.values), level))

    def columns(self, label: Ints) -> dict[str, NDArray[Any]]:
        return {name: (label == k).view(np.int8) for k, name in enumerate(self.names, start=1)}
