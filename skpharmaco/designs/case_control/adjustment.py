"""The covariates of a case-control study, from person columns and from the records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skpharmaco.array_types import Mask
from skpharmaco.codes.code_list import TABLE_MARKS, CodeList
from skpharmaco.codes.marked_codes import code_terms
from skpharmaco.codes.sets import Codes, CodeSet, by_table, read_sets, refuse_overlap, separate_sets
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.designs.case_control.schema import latent_exposure_schema
from skpharmaco.designs.waiting_time.windows import Carried
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.selection.rules import warn_of_unmet_conditions
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, whole_days

_AGE = "age"


@dataclass(frozen=True)
class Adjustment:
    """Columns, `recent` records of the last `look_back` days, and `earlier` ones of any time.

    A term's records are those of one or two sets of codes: drugs, events or both.
    """

    carried: Carried
    derives_age: bool
    recent: dict[str, list[CodeSet]]
    look_back: int
    earlier: dict[str, list[CodeSet]]

    @classmethod
    def learn(
        cls,
        cohort: CohortArrays,
        studied: Sequence[CodeSet],
        columns: Sequence[str],
        confounders: Codes,
        confounder_window: Duration,
        history: Codes,
    ) -> "Adjustment":
        days = whole_days(confounder_window, "confounder_window", minimum=1)
        recent = _terms(cohort, confounders, "confounders", "prescriptions")
        earlier = _terms(cohort, history, "history", "events")
        for codes in (codes for sets in recent.values() for codes in sets):
            refuse_overlap(
                by_table([*studied, codes])[str(codes.table)], cohort.known_codes(str(codes.table))
            )
        derives_age = _AGE in columns and _can_derive_age(cohort)
        given = [key for key in columns if key != _AGE or not derives_age]
        adjustment = cls(
            Carried.learn(cohort, given, latent_exposure_schema.columns),
            derives_age,
            {f"{name} use": sets for name, sets in recent.items()},
            days if recent else 0,
            {f"{name} history": sets for name, sets in earlier.items()},
        )
        if twice := sorted({*adjustment.derived} & {*given}):
            raise DesignError(f"{shorten(twice)} would be adjusted for twice. Rename the column.")
        return adjustment

    @property
    def derived(self) -> list[str]:
        return [*[_AGE] * self.derives_age, *self.recent, *self.earlier]

    def of_persons(self, study: LookBack) -> dict[str, Any]:
        columns = {key: study.column(key, "covariates") for key in self.carried.of_person}
        if times := [key for key, column in columns.items() if column.dtype.kind in "mM"]:
            raise DesignError(
                f"covariates: {shorten(times)} holds times. Adjust for a number, such as 'age', "
                "which is worked out from birth_date."
            )
        return {key: column.infer_objects().array for key, column in columns.items()}

    def of_records(self, study: LookBack) -> dict[str, Any]:
        """Return the `derived` terms. An event on the index date may follow from the outcome."""
        cohort, recent = study.cohort, study.with_length(self.look_back)

        def is_recent(codes: CodeSet) -> Mask:
            window = recent if codes.table == "prescriptions" else recent.before_index_date()
            return window.has_record(cohort.records_of(codes))

        def is_earlier(codes: CodeSet) -> Mask:
            return study.before_index_date().ever(cohort.records_of(codes))

        terms = {
            label: np.logical_or.reduce([found(codes) for codes in sets]).view(np.int8)
            for found, named in ((is_recent, self.recent), (is_earlier, self.earlier))
            for label, sets in named.items()
        }
        if not self.derives_age:
            return terms
        born = cohort.days("birth_date", "covariates='age'", study.person)[study.person]
        return {_AGE: (study.index_day - born) / DAYS_A_YEAR} | terms


def _can_derive_age(cohort: CohortArrays) -> bool:
    taken = [*cohort.frame.columns, *cohort.prescriptions.table.column_names]
    return _AGE not in taken and "birth_date" in cohort.frame.columns


def _terms(
    cohort: CohortArrays, spec: Codes, argument: str, table: str
) -> dict[str, list[CodeSet]]:
    """Read the terms by name. If no code has "drug:" or "event:", all are of the usual `table`."""
    if spec is None or (isinstance(spec, list | tuple | dict) and not spec):
        return {}
    if not any(map(_has_mark, read_sets(spec, argument))):
        sets = separate_sets(spec, argument, cohort.known_codes(table))
        terms = {codes.name: [replace(codes, table=table)] for codes in sets}
    else:
        terms = {
            term.name: [own for own in (term.drugs, term.events) if own.patterns] or [term.drugs]
            for term in code_terms(spec, argument, cohort.known_codes)
        }
    for codes in (codes for own in terms.values() for codes in own):
        warn_of_unmet_conditions(cohort, codes)
    return terms


def _has_mark(codes: CodeSet) -> bool:
    listed = (each.codes if isinstance(each, CodeList) else [each] for each in codes.patterns)
    items = (item[0] if isinstance(item, tuple) else item for own in listed for item in own)
    return any(item.startswith(tuple(TABLE_MARKS)) for item in items)
