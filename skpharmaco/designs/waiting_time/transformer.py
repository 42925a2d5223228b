"""`WaitingTimeTransformer`: from a cohort to the time of one dispensing in each window."""

from __future__ import annotations

import numpy as np
import pandas as pd

from skpharmaco.api_types import DayLike
from skpharmaco.arguments import Columns, column_names, flag, whole_number
from skpharmaco.base.description import DesignDescription
from skpharmaco.base.gathering import Reads
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.waiting_time.description import describe_waiting_times
from skpharmaco.designs.waiting_time.schema import waiting_time_schema
from skpharmaco.designs.waiting_time.windows import Carried, observed_throughout, waiting_times
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.limits import check_size
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import study_drugs
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.times import read_day, write_times
from skpharmaco.timeline.intervals import Intervals

A_YEAR = 365


class WaitingTimeTransformer(DesignTransformer):
    """Find each person's first, or last, dispensing in a window.

    The window is a calendar period, the days up to each person's ``index_date``, or the days
    next to random index dates. A person counts only if observed on every day of it, and has a
    dispensing in it. The waiting time runs from the window's edge to noon of that day.

    Parameters
    ----------
    drug : code or dict, optional
        A code, a prefix such as ``"N05A*"``, or ``{name: [codes]}`` to pool codes. None means
        the only drug in the data.
    start, end : date or day number, optional
        A calendar window; both days count. One of them may be given with `window`. With none of
        the three and no ``index_date``, the year up to the median end of observation is taken.
    window : duration, optional
        The window's length; 365 days by default. Without `start` and `end`, it ends on each
        person's ``index_date``.
    reverse : bool, optional
        True takes the time from the last dispensing to the window's end. False takes the time from
        the window's start to the first dispensing. By default, True only for windows up to
        ``index_date``.
    covariates : str or list, optional
        Columns to carry along, of the persons or of the dispensing that was chosen.
    n_index_dates : int, optional
        Draw this many index dates a person from `start` to `end`, which evens out seasonal
        stockpiling. Each opens a window (closes it, if `reverse`) as long as `start` to `end`,
        or as `window`, so observation must reach that far beyond them.
    random_state : int, Generator or RandomState, optional
        Seeds the index dates.

    Attributes
    ----------
    start_, end_ : date, day number or None
        The calendar period; None for windows up to ``index_date``.
    window_ : int
        The days in a window.

    See Also
    --------
    WaitingTimeDistribution : The estimator for this design matrix.
    DaysSupplyImputer : Does both steps, and fills in the days of supply.

    References
    ----------
    Støvring, Pottegård and Hallas (2016), Pharmacoepidemiology and Drug Safety 25, 1451.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> refills = pd.DataFrame({"person_id": [1, 1, 2], "date": [20, 80, 100], "drug": "A"})
    >>> cohort = sp.make_cohort(prescriptions=refills, study_period=(1, 100))
    >>> sp.WaitingTimeTransformer(start=1, end=100, reverse=True).fit_transform(cohort)
       person_id  waiting_time  window
    0          1          20.5     100
    1          2           0.5     100
    """

    _selecting_arguments = ("drug", "window", "start", "end", "reverse", "n_index_dates")

    def __init__(
        self,
        drug: Codes = None,
        *,
        start: DayLike | None = None,
        end: DayLike | None = None,
        window: Duration | None = None,
        reverse: bool | None = None,
        covariates: Columns = None,
        n_index_dates: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.drug = drug
        self.start = start
        self.end = end
        self.window = window
        self.reverse = reverse
        self.covariates = covariates
        self.n_index_dates = n_index_dates
        self.random_state = random_state

    def _learn(self, cohort: CohortArrays) -> None:
        drugs = study_drugs(cohort, self.drug)
        if len(drugs) > 1:
            raise DesignError(
                "A waiting time distribution describes one drug. Fit one for each, or pool the "
                "codes with drug={name: [codes]}."
            )
        self._codes = drugs[0].codes
        self._n_draws = 0
        if self.n_index_dates is not None:
            self._n_draws = whole_number(self.n_index_dates, "n_index_dates")
            self._seed = int(as_generator(self.random_state).integers(2**63))
        length = None if self.window is None else whole_days(self.window, "window", minimum=1)
        self._period = self._read_period(cohort, length)
        if self._period is None:
            self.start_ = self.end_ = None
            self.window_ = length or A_YEAR
        else:
            self.start_, self.end_ = write_times(np.array(self._period), cohort.are_dates)
            self.window_ = length or self._period[1] - self._period[0] + 1
        default = self._period is None
        self._reverse = default if self.reverse is None else flag(self.reverse, "reverse")
        names = column_names(self.covariates, "covariates")
        self._carried = Carried.learn(cohort, names, waiting_time_schema.columns)

    def _reads(self) -> Reads:
        return Reads({"drug": self.drug}, records="none", by_person=self.n_index_dates is None)

    def _read_period(self, cohort: CohortArrays, length: int | None) -> tuple[int, int] | None:
        first, last = (
            None if day is None else read_day(day, name, cohort.are_dates)
            for name, day in (("start", self.start), ("end", self.end))
        )
        span = (length or A_YEAR) - 1
        if first is None:
            return self._default_period(cohort, length) if last is None else (last - span, last)
        if last is None:
            return first, first + span
        if last < first:
            raise DesignError(f"end ({self.end!r}) is before start ({self.start!r}).")
        if length not in (None, last - first + 1) and not self._n_draws:
            raise DesignError(
                f"start to end is {last - first + 1:,} days, but window is {length:,}. "
                "Give two of the three."
            )
        return first, last

    def _default_period(self, cohort: CohortArrays, length: int | None) -> tuple[int, int] | None:
        if self._n_draws:
            raise DesignError(
                "n_index_dates needs start and end: the index dates are drawn between them."
            )
        if length is not None or cohort.has("index_date"):
            return None
        if len(cohort.periods) == 0:
            return 0, A_YEAR - 1
        first, last = int(np.median(cohort.periods.first)), int(np.median(cohort.periods.last))
        return max(first, last - A_YEAR + 1), last

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        attrition.start(events=0)
        windows = self._windows(cohort)
        observed = observed_throughout(cohort, windows)
        windows = windows.where(observed)
        self._count(attrition, "observed throughout the window", cohort, windows, len(observed))
        records = cohort.prescriptions.matching(self._codes)
        design, used = waiting_times(cohort, windows, records, self._reverse, self._carried)
        self._count(attrition, "a dispensing in the window", cohort, windows.where(used), len(used))
        return design

    def _windows(self, cohort: CohortArrays) -> Intervals:
        check_size("rows", len(cohort) * self._n_draws, "n_index_dates")
        person = np.repeat(np.arange(len(cohort)), self._n_draws or 1)
        if self._period is None:
            last = cohort.days("index_date", "window without start or end")
        elif self._n_draws:
            drawn = np.random.default_rng(self._seed).integers(
                *self._period, size=len(person), endpoint=True
            )
            last = drawn if self._reverse else drawn + self.window_ - 1
        else:
            last = np.full(len(person), self._period[1])
        return Intervals(person, last - self.window_ + 1, last)

    def _count(
        self, attrition: Attrition, rule: str, cohort: CohortArrays, left: Intervals, before: int
    ) -> None:
        attrition.keep_persons(rule, cohort.has_any(left.person), events=0)
        if self._n_draws:
            attrition.note(f"random index dates that fail this ({rule})", before - len(left))

    def _description(self) -> DesignDescription:
        return describe_waiting_times(
            self.get_params(deep=False),
            (self.window_, self._reverse) if self.__sklearn_is_fitted__() else None,
        )
