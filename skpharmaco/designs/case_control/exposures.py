"""A case-control study's exposure: recent use of a drug, its probability, or a person column."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from skpharmaco.arguments import is_listlike
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.base.description import Spans
from skpharmaco.cohort.arrays import Records
from skpharmaco.designs.case_control.adjustment import Adjustment
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.designs.case_control.schema import latent_exposure_schema
from skpharmaco.designs.waiting_time.base import PARAMETERS, SYMBOLS
from skpharmaco.designs.waiting_time.estimator import WaitingTimeDistribution
from skpharmaco.designs.waiting_time.windows import Carried
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.supply import Supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import ADJUST
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.matrix.regressors import columns_by_parameter
from skpharmaco.selection.rules import StudyDrug
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DURATION
from skpharmaco.timeline.windows import OPEN_END, Window, days_label

DaysBefore = tuple[Duration, Duration | None]


@dataclass(frozen=True)
class Recency:
    """Use in `windows` of days before the index date, the most recent first.

    Use is a dispensing, or if `on_supply` a day that one covers. `labelled` windows are named
    in their terms.
    """

    windows: list[Window]
    labelled: bool
    on_supply: bool
    supply: Supply

    @property
    def labels(self) -> list[str]:
        return [f" {window_label(each)}" if self.labelled else "" for each in self.windows]

    @property
    def days(self) -> int:
        """The days up to the index date that the windows span, without an open-ended one."""
        first, last = self.windows[-1]
        return max(first, 1) if last == OPEN_END else last + 1

    @property
    def mixes_day_zero(self) -> bool:
        """Return whether a dispensing on the index date counts along with earlier ones."""
        first, last = self.windows[0]
        return first == 0 and (last > 0 or self.on_supply)

    def at_risk(self, lag: int) -> RiskWindows:
        """Return the days on which an index date would fall in the most recent window."""
        first, last = self.windows[0][0], min(self.windows[0][1], MAX_DURATION)
        if self.on_supply:
            return RiskWindows.of_supply(self.supply.longer(last - first), lag + first)
        return RiskWindows.of_length(last - first + 1, lag + first)

    def longest_supply(self, records: Records) -> int:
        return int(self.supply.days(records).days.max(initial=1))

    def spans(self, day: Ints, earliest: int) -> dict[str, Spans]:
        """Return the windows that count back from each `day`. An open one starts at `earliest`."""
        return {
            f"Before the index date: {window_label((first, last))}": (
                np.minimum(earliest, day - first) if last == OPEN_END else day - last,
                day - first,
            )
            for first, last in self.windows
        }

    def terms(self, study: LookBack, records: Records) -> list[Mask]:
        """Mark, for each window, the persons whose most recent use lies in it."""
        known = study.known(records)
        used = (
            self.supply.days(known)
            if self.on_supply
            else Intervals(known.person, known.day, known.day)
        ).merged()
        terms, unassigned, day = [], np.ones(len(study.person), dtype=bool), study.windows.last
        for first, last in self.windows:
            terms.append(
                unassigned & (used.covered_days(study.person, day - last, day - first) > 0)
            )
            unassigned = unassigned & ~terms[-1]
        return terms


def read_windows(spec: Any) -> list[Window]:
    """Read a pair of days before the index date, or a list of pairs."""
    listed = list(spec)
    pairs = [spec] if isinstance(spec, tuple) and not any(map(is_listlike, listed)) else listed
    check_size("terms", len(pairs), "window")
    if not pairs or not all(is_listlike(pair) and len(pair) == 2 for pair in pairs):
        raise DesignError(
            "window must be a length, or pairs of days before the index date, such as "
            f"[(0, 29), (30, 89), (90, None)]; got {spec!r}."
        )
    windows = sorted(_read_pair(*pair) for pair in pairs)
    for nearer, further in pairwise(windows):
        if further[0] <= nearer[1]:
            raise DesignError(
                f"window: {window_label(nearer)} and {window_label(further)} overlap. Both days of "
                "a pair count, so start each window on the day after the previous one's last."
            )
    return windows


def window_label(window: Window) -> str:
    return days_label(window, "or more")


def _read_pair(first: Duration, last: Duration | None) -> Window:
    window = whole_days(first, "window"), OPEN_END if last is None else whole_days(last, "window")
    if not 0 <= window[0] <= window[1]:
        raise DesignError(
            "window: a pair counts days before the index date, from 0 up and the smaller first, "
            f"as in (1, 30); got {(first, last)!r}."
        )
    return window


@dataclass(frozen=True)
class ExposureColumn:
    """A person column: as it is, or in `bands` that start at these values."""

    covariate: Covariate
    bands: list[float]

    @classmethod
    def learn(cls, column: pd.Series, bands: Any) -> "ExposureColumn":
        if column.dtype.kind in "mM":
            raise DesignError(
                f"exposure: persons.{column.name} holds times. Use a number, a flag or categories."
            )
        covariate = Covariate.learn(column.infer_objects())
        if bands is None:
            return cls(covariate, [])
        cuts = list(bands) if is_listlike(bands) else [bands]
        are_numbers = all(isinstance(cut, Real) and np.isfinite(float(cut)) for cut in cuts)
        if not (cuts and are_numbers and all(low < high for low, high in pairwise(cuts))):
            raise DesignError(
                "bands must be rising numbers, the lowest value of each band, such as "
                f"[1, 100, 500]; got {bands!r}."
            )
        if covariate.levels is not None and len(column):
            raise DesignError(f"bands needs numbers, but persons.{column.name} is {column.dtype}.")
        check_size("terms", len(cuts), "bands")
        return cls(covariate, [float(cut) for cut in cuts])

    def terms(self, study: LookBack) -> dict[str, NDArray[Any]]:
        name = self.covariate.name
        column = study.column(name, "exposure")
        if not self.bands:
            return self.covariate.terms(column)
        band = np.searchsorted(self.bands, column.to_numpy(dtype=float), side="right")
        ends = [*(f"to under {cut:.15g}" for cut in self.bands[1:]), "or more"]
        return {
            f"{name} {cut:.15g} {end}": (band == number).view(np.int8)
            for number, (cut, end) in enumerate(zip(self.bands, ends, strict=True), start=1)
        }


@dataclass(frozen=True, repr=False)
class ExposureProbability:
    """The `models` of the `drugs`, by name. Their covariates are `carried` or derived."""

    drugs: list[StudyDrug]
    carried: Carried
    adjustment: Adjustment
    models: dict[str, WaitingTimeDistribution]

    @classmethod
    def learn(
        cls,
        model: WaitingTimeDistribution | None,
        controls: LookBack,
        drugs: list[StudyDrug],
        adjustment: Adjustment,
    ) -> "ExposureProbability":
        model = WaitingTimeDistribution() if model is None else model
        if not isinstance(model, WaitingTimeDistribution):
            raise DesignError(
                f"waiting_time_model must be a WaitingTimeDistribution; got {model!r}."
            )
        named = columns_by_parameter(model.covariates, PARAMETERS, SYMBOLS).values()
        names = sorted({name for each in named for name in each} - {*adjustment.derived})
        carried = Carried.learn(controls.cohort, names, latent_exposure_schema.columns)
        learned = cls(drugs, carried, adjustment, {drug.codes.name: clone(model) for drug in drugs})
        for _, own, users in learned.fits(controls):
            own.fit(users)
        return learned

    def fits(
        self, controls: LookBack
    ) -> Iterator[tuple[str, WaitingTimeDistribution, pd.DataFrame]]:
        """Yield each drug's name, its model, and the waiting times of the `controls`."""
        for drug in self.drugs:
            name = drug.codes.name
            yield name, self.models[name], self._waiting_times(controls, drug)[0]

    def of(self, study: LookBack, drug: StudyDrug) -> Floats:
        design, rows = self._waiting_times(study, drug)
        probability = np.zeros(len(rows))
        probability[rows] = self.models[drug.codes.name].predict_probability(design)
        # Without a user among the controls there is no model. It has warned, and a column of
        # zeros leaves the effect not estimable.
        return np.nan_to_num(probability)

    def _waiting_times(self, study: LookBack, drug: StudyDrug) -> tuple[pd.DataFrame, Mask]:
        records = study.cohort.prescriptions.matching(drug.codes)
        design, rows = study.waiting_times(records, self.carried)
        derived = self.adjustment.of_records(study.where(rows))
        return design.assign(**{ADJUST + key: values for key, values in derived.items()}), rows
