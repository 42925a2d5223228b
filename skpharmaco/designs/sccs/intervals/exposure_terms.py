"""All the terms of a case series that follow from prescriptions and diagnoses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skpharmaco.arguments import is_all
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.codes.sets import CodeSet, by_table
from skpharmaco.cohort.arrays import CodeIndex, CohortArrays, Records
from skpharmaco.designs.sccs.intervals.analysed_days import AnalysedDays
from skpharmaco.designs.sccs.intervals.exposures import DrugExposure, curve_steps
from skpharmaco.designs.sccs.intervals.follow_up import FollowUp
from skpharmaco.designs.sccs.intervals.many_drugs import AllOtherDrugs, DrugDays, joined
from skpharmaco.designs.sccs.intervals.other_records import (
    OtherTerm,
    read_confounder_window,
    split_modifiers,
)
from skpharmaco.designs.sccs.intervals.splitting import StepName
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import ADJUST, CONFOUNDER
from skpharmaco.matrix.covariates import Covariate, with_modifiers
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import StudyDrug, study_terms
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.steps import Steps, tabulate

_TIME_EFFECTS = ("age", "season", "calendar")
_MANY_DRUGS = 32


@dataclass(frozen=True, repr=False)
class ExposureTerms:
    """The study drugs' windows, their products with modifiers, and the confounders.

    `modifiers` are person columns, and `changing_modifiers` other drugs or diagnoses.
    """

    exposures: list[DrugExposure]
    modifiers: list[Covariate]
    changing_modifiers: list[OtherTerm]
    confounders: list[OtherTerm]
    analysed_days: AnalysedDays
    other_drugs: AllOtherDrugs | None

    @classmethod
    def learn(
        cls,
        arguments: Mapping[str, Any],
        cohort: CohortArrays,
        drugs: list[StudyDrug],
        event: CodeSet,
        events: Records,
    ) -> "ExposureTerms":
        """Read the transformer's `arguments`. `events` are those that make the cases."""
        case_rows = events.person
        exposures = [DrugExposure.learn(arguments, cohort, drug, len(case_rows)) for drug in drugs]
        windows = [each.windows for each in exposures]
        on_supply = any(each.on_supply for each in windows)

        def other_terms(spec: Any, argument: str) -> list[OtherTerm]:
            return [
                OtherTerm.learn(codes, arguments, on_supply)
                for codes in study_terms(cohort, spec, argument, drugs, event)
            ]

        columns, codes = split_modifiers(arguments["modifiers"], list(cohort.frame.columns))
        changing_modifiers, other_drugs = other_terms(codes, "modifiers"), None
        if is_all(arguments["confounders"]):
            own = [each.codes for each in drugs] + [each.codes.drugs for each in changing_modifiers]
            own = by_table([*own, event]).get("prescriptions", [])
            other_windows = read_confounder_window("all", arguments, on_supply)
            other_drugs = AllOtherDrugs.learn(cohort, events, other_windows, own)
        terms = cls(
            exposures,
            [
                Covariate.learn_modifier(cohort.column(key, "modifiers", case_rows).take(case_rows))
                for key in columns
            ],
            changing_modifiers,
            [] if other_drugs else other_terms(arguments["confounders"], "confounders"),
            AnalysedDays.read(arguments, windows),
            other_drugs,
        )
        terms._check_columns()
        return terms

    def prescriptions(self, cohort: CohortArrays, cases: FollowUp) -> list[Records]:
        """Return the cases' prescriptions of each study drug."""
        is_case = cohort.has_any(cases.events.person)
        records = cohort.prescriptions
        are_many = len(self.exposures) > _MANY_DRUGS
        if are_many or records.index is None:  # The cases' records are usually the fewer to copy.
            records = records.where(is_case[records.person])
        if are_many:
            records = replace(records, index=CodeIndex.of(records.code, len(records.codes)))
        sets = (each.drug.codes for each in self.exposures)
        found = (
            records.matching(x) if x.table == records.name else cohort.records_of(x) for x in sets
        )
        return [own.where(is_case[own.person]) for own in found]

    @property
    def are_sparse(self) -> bool:
        """Return whether the study drugs are many, and so alike that they can be laid at once."""
        first = self.exposures[0]
        return (
            len(self.exposures) > _MANY_DRUGS
            and (first.by, first.curve, first.n_orders) == (None, None, 1)
            and not (self.modifiers or self.changing_modifiers or self.analysed_days.windows)
            and all(each.windows == first.windows for each in self.exposures)
            and all(each.drug.codes.table == first.drug.codes.table for each in self.exposures)
        )

    def sparse_terms(
        self, cohort: CohortArrays, cases: FollowUp, prescriptions: list[Records]
    ) -> dict[str, DrugDays]:
        """Return the "exposure" and "confounder" terms that `steps` and `columns` leave out."""
        terms = {}
        if self.are_sparse:
            windows = self.exposures[0].windows
            labels = windows.labels
            names = [f"{each.drug.column} {label}" for each in self.exposures for label in labels]
            terms["exposure"] = DrugDays.of(names, *joined(prescriptions), windows)
        if self.other_drugs is not None:
            terms["confounder"] = self.other_drugs.days(cohort, cases.events.person)
        return terms

    def steps(
        self,
        cohort: CohortArrays,
        cases: FollowUp,
        prescriptions: list[Records],
        attrition: Attrition,
    ) -> dict[StepName, Steps]:
        """Return the step functions at which the cases' time must be cut."""
        steps = {} if self.are_sparse else self._drug_steps(prescriptions, attrition)
        for k, (exposure, own) in enumerate(zip(self.exposures, prescriptions, strict=True)):
            if exposure.curve is not None:
                steps["curve", k] = curve_steps(exposure.windows.anchors(own), exposure.curve)
        for name, terms in (
            ("modifier", self.changing_modifiers),
            ("confounder", self.confounders),
        ):
            for k, term in enumerate(terms):
                steps[name, k] = term.steps(cohort, cohort.has_any(cases.events.person))
        return steps

    def analysed(
        self, cohort: CohortArrays, cases: FollowUp, prescriptions: list[Records]
    ) -> tuple[Intervals, Records]:
        """Return the days that enter the model, and the events on those."""
        if not self.analysed_days.windows:
            return cases.periods, cases.events
        rows, values = tabulate(cases.periods, self._drug_steps(prescriptions, Attrition(cohort)))
        *_, kept = self.analysed_days.keeps(values, self._in_window(values)).values()
        days, events = rows.where(kept), cases.events
        return days, events.where(days.locate(events.person, events.day) >= 0)

    def analysed_rows(
        self, rows: Intervals, values: dict[StepName, Ints], attrition: Attrition
    ) -> tuple[Intervals, dict[StepName, Ints]]:
        """Return the rows that enter the model, and their values of the steps."""
        if not self.analysed_days.windows:
            return rows, values
        kept = self.analysed_days.select(rows, values, self._in_window(values), attrition)
        return rows.where(kept), {name: column[kept] for name, column in values.items()}

    def columns(
        self, cohort: CohortArrays, person: Ints, values: dict[StepName, Ints], day: Floats
    ) -> dict[str, Any]:
        """Return the columns, given each row's `person`, values of the steps, and `day`."""
        effects: dict[str, Any] = {}
        for k, exposure in enumerate([] if self.are_sparse else self.exposures):
            lag = None if exposure.curve is None else day - values["curve", k]
            effects |= exposure.columns(values["exposure", k], lag)
        columns = with_modifiers(effects, self.modifiers, cohort, person)
        nuisance = {}
        for k, modifier in enumerate(self.changing_modifiers):
            for label, holds in modifier.columns(values["modifier", k]).items():
                columns |= {f"{name} x {label}": main * holds for name, main in effects.items()}
                # Without an effect of its own, the second drug's would pass for an interaction.
                if not any(modifier.equals(each) for each in self.confounders):
                    nuisance[ADJUST + label] = holds
        for k, confounder in enumerate(self.confounders):
            own = confounder.columns(values["confounder", k])
            nuisance |= {CONFOUNDER + label: holds for label, holds in own.items()}
        return columns | nuisance

    def _drug_steps(
        self, prescriptions: list[Records], attrition: Attrition
    ) -> dict[StepName, Steps]:
        pairs = list(zip(self.exposures, prescriptions, strict=True))
        steps: dict[StepName, Steps] = {
            ("exposure", k): exposure.steps(own, attrition)
            for k, (exposure, own) in enumerate(pairs)
        }
        if self.analysed_days.windows:
            steps |= self.analysed_days.steps([each.windows.anchors(own) for each, own in pairs])
        return steps

    def _in_window(self, values: Mapping[StepName, Ints]) -> Mask:
        return np.logical_or.reduce([values["exposure", k] > 0 for k in range(len(self.exposures))])

    def _check_columns(self) -> None:
        labels = [label for each in self.modifiers for label in each.labels]
        for label in (label for each in self.changing_modifiers for label in each.labels):
            if label in labels or label in _TIME_EFFECTS:
                raise DesignError(f"modifiers: another term is named {label!r}. Rename it.")
            labels.append(label)
        n_main = sum(exposure.n_columns for exposure in self.exposures)
        check_size("terms", n_main * (1 + len(labels)), "drug, by, window and modifiers")
        check_size("terms", sum(len(each.labels) for each in self.confounders), "confounders")
