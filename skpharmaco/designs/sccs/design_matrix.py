"""Build the rows and columns of a case series from what the transformer has learnt."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.transformer import Cache
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.sccs.intervals.exposure_terms import ExposureTerms
from skpharmaco.designs.sccs.intervals.follow_up import FollowUp
from skpharmaco.designs.sccs.intervals.splitting import NEVER, Splitter, StepName
from skpharmaco.designs.sccs.time_effects.auto_bands import warn_of_residual_age
from skpharmaco.designs.sccs.time_effects.bands import AgeBands
from skpharmaco.designs.sccs.time_effects.smooth import SplineEffect, steps_towards_the_end
from skpharmaco.designs.sccs.time_effects.spline_rows import SplineRows
from skpharmaco.limits import check_size
from skpharmaco.selection.attrition import Attrition
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.steps import Steps

_ONLY_CUTS = ("after event", "end")


@dataclass(frozen=True, repr=False)
class MatrixBuilder:
    """The `splitter` has the rules for cases and the time effects. `carried` are person columns."""

    splitter: Splitter
    terms: ExposureTerms
    carries_age: bool
    carried: list[str]

    def build(
        self, cohort: CohortArrays, attrition: Attrition, cache: Cache | None
    ) -> pd.DataFrame:
        cases = self.splitter.rules.follow(cohort, attrition)
        prescriptions = self.terms.prescriptions(cohort, cases)
        windows = self.terms.steps(cohort, cases, prescriptions, attrition)
        sparse = self.terms.sparse_terms(cohort, cases, prescriptions)
        for name, days in sparse.items():
            windows[name] = days.cuts
        windows |= self._end_within_curves(cases, windows)
        rows, values = self.splitter.split(cohort, cases, prescriptions, windows, cache)
        del windows
        rows, values = self.terms.analysed_rows(rows, values, attrition)
        values = {name: column for name, column in values.items() if name not in _ONLY_CUTS}
        self._check_age_bands(rows, values)

        values["event"] = (values["event"] == rows.first).view(np.int8)
        day: Any = rows.first
        smooth: dict[str, dict[str, Any]] = {}
        if self.splitter.has_splines:
            rows, day, smooth = self._cut_for_splines(cohort, rows, values)

        terms = self.terms.columns(cohort, rows.person, values, day)
        for name, effect in self.splitter.time_effects.items():
            if isinstance(effect, SplineEffect):
                terms |= smooth[name]
            else:
                terms |= effect.columns(cohort, rows.person, values[name])
        frames = {name: days.columns(rows) for name, days in sparse.items()}
        # What is no column goes before the widest are made, so the peak is the design's own size.
        stratum, outcome, prescribed = (values[key] for key in ("stratum", "event", "prescription"))
        del values, day
        carried, first, last = self._carried_columns(cohort, rows), rows.first, rows.last
        person_id = cohort.person_ids(rows.person)
        del rows
        columns = {
            "person_id": person_id,
            "stratum": stratum,
            "outcome": outcome,
            "offset": _log_days(first, last),
            "first_day": first,
            "last_day": last,
            "prescription_day": pd.arrays.IntegerArray(prescribed, prescribed == NEVER),
            **carried,
        }
        if not frames:
            return pd.DataFrame(columns | terms, copy=False)
        # Whole frames are joined, since pandas is slow to hand over a thousand columns one by one.
        dense = [
            pd.DataFrame(own, pd.RangeIndex(len(first)), copy=False) for own in (columns, terms)
        ]
        parts = [dense[0], frames.get("exposure"), dense[1], frames.get("confounder")]
        return pd.concat([part for part in parts if part is not None], axis=1)

    def _cut_for_splines(
        self, cohort: CohortArrays, pieces: Intervals, values: dict[StepName, Ints]
    ) -> tuple[Intervals, Floats | Ints, dict[str, dict[str, Any]]]:
        """Return the rows, their days on a risk curve, and each spline's columns.

        The `values` of the pieces give way to those of the rows one by one, to save memory.
        """
        cut = SplineRows(pieces, self._rows_needed(cohort, pieces, values))
        dated = cut.distinct(pieces.first)
        smooth = {
            each.name: each.columns(cohort, cut, dated) for each in self.splitter.time_splines
        }
        for name in list(values):
            if name in smooth:
                del values[name]
            else:
                values[name] = cut.spread(values[name])
        first, last = dated.days.first[dated.positions], dated.days.last[dated.positions]
        has_curve = any(exposure.curve is not None for exposure in self.terms.exposures)
        day = dated.point[dated.positions] if has_curve else first
        return Intervals(cut.spread(pieces.person), first, last), day, smooth

    def _end_within_curves(
        self, cases: FollowUp, windows: dict[StepName, Steps]
    ) -> dict[StepName, Steps]:
        """If a risk curve is the only spline, other days need no cuts towards the end."""
        splitter = self.splitter
        if not (splitter.has_splines and splitter.may_be_censored) or splitter.time_splines:
            return {}
        end = steps_towards_the_end(cases.periods, np.inf)
        kept = np.zeros(len(end.keys), dtype=bool)
        for k, exposure in enumerate(self.terms.exposures):
            kept |= exposure.on_curve(windows["exposure", k].at(end.keys))
        return {"end": Steps(end.keys[kept], end.values[kept])}

    def _rows_needed(
        self, cohort: CohortArrays, pieces: Intervals, values: dict[StepName, Ints]
    ) -> Ints:
        """Return the rows that each piece needs, for the steepest of the splines on it."""
        days, n_columns = pieces.days, 0
        n_rows = np.ones(len(pieces), dtype=np.int32)
        for effect in self.splitter.time_splines:
            np.maximum(n_rows, effect.rows_needed(cohort, pieces), out=n_rows)
            n_columns += len(effect.labels) * len(effect.groups.labels)
        for k, exposure in enumerate(self.terms.exposures):
            if exposure.curve is not None:
                own = exposure.curve.rows_needed(pieces.first - values["curve", k], days)
                np.maximum(n_rows, own * exposure.on_curve(values["exposure", k]), out=n_rows)
                n_columns += exposure.n_columns
        np.minimum(n_rows, days, out=n_rows, casting="unsafe")
        check_size("rows", total := int(n_rows.sum()), "The splines")
        check_size("cells", total * n_columns, "The splines")
        return n_rows

    def _check_age_bands(self, rows: Intervals, values: dict[StepName, Ints]) -> None:
        age = self.splitter.time_effects.get("age")
        if not (isinstance(age, AgeBands) and age.too_long) or self.terms.are_sparse:
            return
        labels = [values["exposure", k] for k in range(len(self.terms.exposures))]
        warn_of_residual_age(
            rows,
            is_event=values["event"] == rows.first,
            exposed=np.logical_or.reduce([label > 0 for label in labels]),
            band=[values["stratum"], values["age"]],
            terms=[own for name, own in values.items() if name not in ("event", "prescription")],
        )

    def _carried_columns(self, cohort: CohortArrays, rows: Intervals) -> dict[str, Any]:
        columns = {}
        if self.carries_age and "birth_date" in cohort.frame.columns:
            birth = read_times(cohort.frame["birth_date"])
            age = (-birth.days).astype(np.int32)[rows.person]
            age += rows.first
            columns["age_days"] = pd.arrays.IntegerArray(age, (~birth.known)[rows.person])
        for key in self.carried:
            columns[key] = cohort.column(key, "covariates", rows.person).array.take(rows.person)
        return columns


def builder_of(transformer: Any) -> MatrixBuilder:
    """Return what a fitted `SCCSTransformer`, which its checks cannot import, has learnt."""
    return transformer._builder


def _log_days(first: Ints, last: Ints) -> Floats:
    days = np.subtract(last, first, dtype=float)
    days += 1
    return np.log(days, out=days)
