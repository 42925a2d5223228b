"""The exposure columns of a case series: drugs, levels of `by` and `by_order`, and windows."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import Arguments, is_word, one_of, whole_number
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.sccs.time_effects.splines import Spline, knot_counts, window_spline
from skpharmaco.exposure.windows import RiskWindows, windows_of
from skpharmaco.limits import check_size
from skpharmaco.matrix.covariates import Levels
from skpharmaco.matrix.lookups import looked_up
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import StudyDrug
from skpharmaco.timeline.keys import day_of, expand_ranges, person_of, run_starts, sorted_union
from skpharmaco.timeline.steps import Steps


@dataclass(frozen=True, repr=False)
class DrugExposure:
    """One drug's windows, with an effect for each level of `by` if that is not None.

    `n_orders` effects tell the first prescriptions or episodes apart, the last for all later ones.
    With a `curve`, the window that it spans has a column for each knot.
    """

    drug: StudyDrug
    windows: RiskWindows
    by: Levels | None
    curve: Spline | None
    n_orders: int

    @classmethod
    def learn(
        cls, arguments: Arguments, cohort: CohortArrays, drug: StudyDrug, n_events: int
    ) -> "DrugExposure":
        spec = windows_of(drug.codes.name, arguments["window"], "window")
        windows, curve = RiskWindows.read({**arguments, "window": spec}), None
        if one_of(arguments["window_shape"], "window_shape", ("constant", "spline")) == "spline":
            n_knots = knot_counts(arguments["n_knots"])["window"]
            curve = window_spline(*windows.fixed[windows.main], n_knots, n_events)
            if is_word(arguments["age_bands"], "event_times"):
                curve = replace(curve, finer=8)  # That model reads a row's value on single days.
        by, by_order = arguments["by"], arguments["by_order"]
        n_orders = 1 if by_order is None else whole_number(by_order, "by_order")
        check_size("terms", n_orders, "by_order")
        own = None if by is None else cohort.table_of(drug.codes).matching(drug.codes)
        levels = Levels.learn(own.column(by, "by")) if own else None
        return cls(drug, windows, levels, curve, n_orders)

    @property
    def subjects(self) -> list[str]:
        """The drug's name, with each level of `by_order` and `by`."""
        levels = [""] if self.by is None else [f" {label}" for label in self.by.labels]
        unit = "episode" if self.windows.by_episode else "prescription"
        orders = [f" {unit} {k + 1}" for k in range(self.n_orders)]
        orders = [*orders[:-1], f"{orders[-1]}+"] if self.n_orders > 1 else [""]
        return [self.drug.codes.name + order + level for order in orders for level in levels]

    @property
    def n_columns(self) -> int:
        extra = 0 if self.curve is None else len(self.curve.knots) - 1
        return len(self.subjects) * (len(self.windows.labels) + extra)

    def steps(self, own: Records, attrition: Attrition) -> Steps:
        """Return, for every day, 1 + the position of its subject and window, or 0."""
        order = self._order(own)
        if self.by is None:
            return self.windows.steps(own, order)
        level = self.by.codes(own.column(self.by.name, "by"), "their days have no column")
        if not self.windows.on_supply or self.windows.supply == self.windows.supply.from_own_day():
            attrition.note(
                f"{self.drug.codes.name}: another {self.by.name} on the same day (the highest "
                "counts)",
                int(np.count_nonzero(~run_starts(own.keys) & run_starts(level))),
            )
        subject = order * len(self.by.values) + level
        return self.windows.steps(own, np.where(level < 0, len(self.subjects), subject))

    def of_subject(self, own: Records, subject: str) -> Records:
        """Return those of the drug's prescriptions that belong to one of the `subjects`."""
        position = self._order(own)
        if self.by is not None:
            level = self.by.codes(own.column(self.by.name, "by"), "they count for no term")
            position = np.where(level < 0, -1, position * len(self.by.values) + level)
        return own.where(position == self.subjects.index(subject))

    def _order(self, own: Records) -> Ints:
        """Count the person's prescription days, or episodes, before each prescription's own."""
        if self.n_orders == 1:
            return np.zeros(len(own), dtype=np.int32)
        keys = own.keys
        starts = self.windows.anchors(own) if self.windows.by_episode else sorted_union(keys)
        earlier_persons = np.searchsorted(person_of(starts), own.person)
        order = np.searchsorted(starts, keys, side="right") - 1 - earlier_persons
        return np.minimum(order, self.n_orders - 1)

    def on_curve(self, label: Ints) -> Mask:
        """Mark the values of `steps` that lie in the window of the curve."""
        return (label > 0) & ((label - 1) % len(self.windows.labels) == self.windows.main)

    def columns(self, label: Ints, lag: Floats | None) -> dict[str, Any]:
        """Return the columns, given each row's value of `steps` and its day on the curve."""
        columns: dict[str, Any] = {}
        pairs = product(self.subjects, enumerate(self.windows.labels))
        for k, (subject, (position, window)) in enumerate(pairs, start=1):
            name, holds = self.drug.prefix + subject, label == k
            if self.curve is None or lag is None or position != self.windows.main:
                columns[f"{name} {window}"] = holds.view(np.int8)
                continue
            # Many rows share a lag. Those outside the window take the last entry, a zero.
            found, lags = pd.factorize(lag[holds])
            entry = np.full(len(label), len(lags), dtype=np.int32)
            entry[holds] = found
            knots = zip(self.curve.knots, self.curve.basis(lags).T, strict=True)
            tables = {f"{name} day {int(knot)}": np.r_[weights, 0.0] for knot, weights in knots}
            columns |= looked_up(tables, entry)
        return columns


def curve_steps(anchors: Ints, curve: Spline) -> Steps:
    """Return the day, of the packed `anchors`, whose curve holds, with a step at every piece."""
    first, last = curve.knots[[0, -1]].astype(int)
    lags = np.r_[first, curve.cuts(first, last)]
    # The next prescription's curve takes over on the day that it opens.
    count = np.searchsorted(lags - first, np.diff(anchors, append=np.iinfo(np.int64).max))
    check_size("rows", 2 * count.sum(), "window_shape='spline'")
    prescription, piece = expand_ranges(np.zeros_like(count), count)
    return Steps(anchors[prescription] + lags[piece], day_of(anchors)[prescription])
