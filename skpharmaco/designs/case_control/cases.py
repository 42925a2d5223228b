"""Who is a case."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from skpharmaco.array_types import Mask
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Count, Label, Message, warn
from skpharmaco.selection.rules import study_event
from skpharmaco.tables.problems import refuse_persons
from skpharmaco.tables.schemas import as_numbers


@dataclass(frozen=True)
class Cases:
    """The cases are those with `event` on the index date; if it is None, the column ``case``."""

    event: CodeSet | None

    @classmethod
    def learn(cls, cohort: CohortArrays, event: Codes) -> "Cases":
        flagged = "case" in cohort.frame.columns
        named = None if event is None else outcome_set(event, cohort.known_codes, check=False)
        has_outcomes = bool(cohort.known_codes((named and named.table) or "events"))
        if "index_date" not in cohort.frame.columns or not (flagged or has_outcomes):
            raise DesignError(
                "A case-control study needs the person columns index_date and case. Draw the "
                "controls with sample_controls(cohort), or add these columns to the persons."
            )
        if not flagged:
            return cls(study_event(cohort, event))
        if event is not None and has_outcomes:
            _warn_if_different(LookBack.of(cohort, 1), study_event(cohort, event))
        return cls(None)

    def among(self, study: LookBack) -> Mask:
        if self.event is not None:
            return study.with_length(1).has_record(study.cohort.records_of(self.event))
        values = as_numbers(study.column("case", "A case-control study"))
        bad = study.cohort.has_any(study.person[~np.isin(values, (0, 1))])
        remedy = "Use 0 and 1, or False and True."
        refuse_persons(study.cohort.frame, "case", "is not 0 or 1", bad, remedy)
        return values == 1


def _warn_if_different(study: LookBack, event: CodeSet) -> None:
    if n_differing := np.count_nonzero(Cases(None).among(study) & ~Cases(event).among(study)):
        warn(
            DesignWarning,
            Message(
                "{n:,} cases have no event {event!r} on their index date. The column case decides "
                "who is a case; to study another event, sample controls for that one.",
                n=Count(n_differing),
                event=Label(event.name),
            ),
        )


def one_sided_sets(stratum: ExtensionArray, is_case: Mask) -> dict[str, int]:
    """Count the persons in sets without a case, and without a control, for the attrition."""
    code, sets = pd.factorize(pd.Series(stratum))
    n_cases, size = (np.bincount(each, minlength=len(sets)) for each in (code[is_case], code))
    reason = "persons in a set without a {} (they add nothing to a conditional fit)"
    return {
        reason.format("case"): int(size[n_cases == 0].sum()),
        reason.format("control"): int(size[n_cases == size].sum()),
    }
