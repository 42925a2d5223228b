"""Who is a case, who is analysed, and their rows, from what the transformer has learnt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from skpharmaco.array_types import Mask
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.case_control.adjustment import Adjustment
from skpharmaco.designs.case_control.exposures import (
    ExposureColumn,
    ExposureProbability,
    Recency,
)
from skpharmaco.designs.case_control.look_back import LookBack, spread
from skpharmaco.designs.waiting_time.windows import Carried, observed_throughout
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.matrix.columns import ADJUST, EXPOSURE
from skpharmaco.matrix.covariates import Covariate, with_modifiers
from skpharmaco.messages import Count, Label, Message, warn
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import StudyDrug, study_event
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


@dataclass(frozen=True, repr=False)
class MatrixBuilder:
    """`exposure` is the transformer's, or "column". `lag`, `window` and `look_back` are days.

    The fields with a default are learnt last, from the persons who are `eligible`.
    """

    exposure: str
    drugs: list[StudyDrug]
    cases: Cases
    matched: bool
    adjustment: Adjustment
    never_users_only: bool
    recency: Recency
    lag: int
    window: int
    look_back: int
    modifiers: Sequence[Covariate] = ()
    column: ExposureColumn | None = None
    probability: ExposureProbability | None = None

    @property
    def has_windows(self) -> bool:
        """Whether exposure is use in the windows of `recency`."""
        return self.exposure in ("window", "supply")

    def records(self, cohort: CohortArrays) -> list[Records]:
        return [cohort.records_of(drug.codes) for drug in self.drugs]

    def eligible(self, cohort: CohortArrays, attrition: Attrition) -> tuple[LookBack, Mask]:
        """Return the persons who are analysed, and mark the cases among them."""
        study = LookBack.of(cohort, self.look_back)
        is_case = self.cases.among(study)
        attrition.start(events=int(is_case.sum()))

        def keep(rule: str, kept: Mask) -> LookBack:
            left = study.where(kept)
            attrition.keep_persons(rule, cohort.has_any(left.person), is_case[left.person].sum())
            return left

        rule = f"observed on the {self.look_back} days up to the index date"
        if self.exposure == "column" and self.look_back == 1:
            rule = "observed on the index date"
        study = keep(rule, observed_throughout(cohort, study.windows))
        study = study.with_length(self.window, self.lag)
        if self.never_users_only:
            past = [
                study.ever(cohort.records_of(drug.codes)) & ~np.any(self._uses(study, drug), axis=0)
                for drug in self.drugs
            ]
            study = keep("not a past user", ~np.logical_or.reduce(past))
        return study, is_case[study.person]

    def build(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        study, is_case = self.eligible(cohort, attrition)
        columns = {"person_id": cohort.person_ids(study.person)}
        if self.matched:
            columns["stratum"] = study.column("match_id", "A matched study").array
            for reason, n_persons in one_sided_sets(columns["stratum"], is_case).items():
                attrition.note(reason, n_persons)
        columns["outcome"] = is_case.view(np.int8)
        if self.exposure == "latent":
            carried = Carried([], self.adjustment.carried.of_prescription)
            users, rows = study.waiting_times(cohort.records_of(self.drugs[0].codes), carried)
            columns |= {key: spread(users[key], rows) for key in users.columns[1:]}
            columns["window"] = study.windows.days
        columns |= with_modifiers(self._effects(study), self.modifiers, cohort, study.person)
        adjusted = self.adjustment.of_persons(study) | self.adjustment.of_records(study)
        return pd.DataFrame(columns | {ADJUST + key: values for key, values in adjusted.items()})

    def _effects(self, study: LookBack) -> dict[str, NDArray[Any]]:
        if self.column is not None:
            return {EXPOSURE + label: term for label, term in self.column.terms(study).items()}
        if self.probability is not None:
            return {drug.column: self.probability.of(study, drug) for drug in self.drugs}
        return {
            drug.column + label: term.view(np.int8)
            for drug in self.drugs
            for label, term in zip(self.recency.labels, self._uses(study, drug), strict=True)
        }

    def _uses(self, study: LookBack, drug: StudyDrug) -> list[Mask]:
        return self.recency.terms(study, study.cohort.records_of(drug.codes))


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
