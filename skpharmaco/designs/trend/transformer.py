"""`TrendInTrendTransformer`: from a cohort to counts by stratum and period."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import Columns, column_names, whole_number
from skpharmaco.array_types import Ints
from skpharmaco.base.description import DesignDescription
from skpharmaco.base.gathering import Reads
from skpharmaco.base.partitioned import gathered
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.checks.contract import Check
from skpharmaco.checks.outcome_dependence import warn_of_selection_after_use
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.calendar import Calendar, Grid
from skpharmaco.designs.trend.checks.assumptions import recurrence_check
from skpharmaco.designs.trend.checks.records import StudyRecords, window_checks
from skpharmaco.designs.trend.description import describe_trends
from skpharmaco.designs.trend.schema import IN_BOTH
from skpharmaco.designs.trend.strata import Stratifier
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS, Supply, is_supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.limits import check_size
from skpharmaco.matrix.exposure_model import with_default_model
from skpharmaco.messages import shorten
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import observed_events, study_drugs, study_event, warn_if_sampled
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.times import write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack, run_starts


class TrendInTrendTransformer(DesignTransformer):
    """Count the exposed and the unexposed, with and without the event, by stratum and period.

    `fit` predicts who is ever exposed, and cuts that probability into strata. A person counts
    once in every period in which they are observed for a day or more, also after an event.
    Only their first event in a period counts.

    Parameters
    ----------
    drug : code or dict, optional
        A code, a prefix such as ``"M01AH*"``, or ``{name: [codes]}`` to pool codes. None means
        the only drug in the data. ``"event:J18*"`` makes a diagnosis the exposure.
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    period : "week", "month", "quarter", "year" or duration, default="auto"
        Calendar periods, or a length in days, counted from the first day observed in `fit`.
        "auto" is calendar quarters, or 91 days where the records have day numbers.
    covariates : str or list, optional
        Person columns that predict exposure and are not changed by it: numbers, dates or
        categories. Without any there is one stratum, and calendar time is the only instrument.
    n_strata : int, default=5
        Strata of equal size. Persons with the same probability stay together, so ties can give
        fewer strata.
    exposure_model : classifier, optional
        By default, ``LogisticRegression()``. It is given the covariates standardised, with a
        dummy for each category but the first.
    window : duration or "supply", optional
        The days at risk from each prescription's date, or its days of supply. Each day and event
        then counts by its own exposure, whatever the `period`. By default, a prescription
        exposes the whole period in which it falls, as in the paper.
    lag : duration, default=0
        Move the `window` this many days later. 1 leaves out the day of the prescription, on
        which the drug may have been given for the event.
    grace_period : duration, default=0
        Days added to the end of every supply.
    stockpiling : bool, default=False
        Whether an early refill starts only when the earlier supplies are used up.
    quarantine : duration, default=0
        Ignore an event this soon after another, as a repeated code of the same one.

    Attributes
    ----------
    exposure_model_ : classifier or None
        The fitted model; None without covariates, or if nobody or everybody is exposed.
    c_statistic_ : float
        The chance that an exposed person of the training data ranks above an unexposed one.
    cut_points_ : ndarray
        The probabilities that separate the strata.
    n_strata_ : int

    See Also
    --------
    TrendInTrend : Fits the table.

    References
    ----------
    Ji et al. (2017), Epidemiology 28, 529, doi:10.1097/EDE.0000000000000579.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame({"person_id": [1], "date": [25], "drug": "A"}),
    ...     events=pd.DataFrame({"person_id": [1, 2], "date": [35, 70], "event": "bleed"}),
    ...     study_period=(1, 90),
    ... )
    >>> table = sp.TrendInTrendTransformer(period=30, window=14).fit_transform(cohort)
    >>> table[["stratum", "period", "n11", "n10", "n01", "n00"]]
       stratum  period  n11  n10  n01  n00
    0        0       0    0    1    0    2
    1        0       1    1    0    0    2
    2        0       2    0    0    1    1
    """

    _strata_go_by_row = False
    _selecting_arguments = ("quarantine", "period")

    def __init__(
        self,
        drug: Codes = None,
        event: Codes = None,
        *,
        period: Duration = "auto",
        covariates: Columns = None,
        n_strata: int = 5,
        exposure_model: BaseEstimator | None = None,
        window: Duration | None = None,
        lag: Duration = 0,
        grace_period: Duration = 0,
        stockpiling: bool = False,
        quarantine: Duration = 0,
    ) -> None:
        self.drug = drug
        self.event = event
        self.period = period
        self.covariates = covariates
        self.n_strata = n_strata
        self.exposure_model = exposure_model
        self.window = window
        self.lag = lag
        self.grace_period = grace_period
        self.stockpiling = stockpiling
        self.quarantine = quarantine

    def set_params(self, **params: object) -> Self:
        """Set arguments. Those like ``exposure_model__C`` reach the default model too."""
        return super().set_params(**with_default_model(params, self.exposure_model))

    def strata(self, X: Table) -> pd.Series:
        """Return each person's stratum, by ``person_id``. Stratum 0 is the least exposed."""
        check_is_fitted(self)
        cohort = CohortArrays.of(X)
        index = pd.Index(cohort.frame["person_id"])
        return pd.Series(self._stratifier.assign(cohort), index=index, name="stratum")

    def _learn(self, cohort: CohortArrays) -> None:
        warn_if_sampled(cohort, "Trend-in-trend")
        n_strata = whole_number(self.n_strata, "n_strata")
        check_size("terms", 2 * n_strata + 2, "n_strata")
        drugs = [each.codes for each in study_drugs(cohort, self.drug, event=self.event)]
        if len(drugs) > 1:
            raise DesignError(
                f"drug names {shorten([each.name for each in drugs])}, but each drug needs strata "
                "of its own. Run a pipeline for each, or pool them with {name: [codes]}."
            )
        self._drug, self._event = drugs[0], study_event(cohort, self.event)
        supply, lag = Supply.read(self.get_params()), whole_days(self.lag, "lag", minimum=0)
        self._windows = None  # A prescription then exposes the whole period that it falls in.
        if self.window is not None:
            self._windows = RiskWindows.read_length(self.window, supply, lag)
        self._quarantine = whole_days(self.quarantine, "quarantine", minimum=0)
        self._calendar = Calendar.learn(self.period, cohort.periods, cohort.are_dates)
        records = self._records(cohort)
        exposed = records.grid.touched(cohort.periods, records.prescribed())
        self._stratifier = stratifier = Stratifier.learn(
            cohort,
            cohort.has_any(exposed.person),
            column_names(self.covariates, "covariates"),
            LogisticRegression() if self.exposure_model is None else self.exposure_model,
            n_strata,
        )
        self.exposure_model_, self.c_statistic_ = stratifier.model, stratifier.c_statistic
        self.cut_points_, self.n_strata_ = stratifier.cuts.copy(), len(stratifier.cuts) + 1
        records.warn_of_biases(self._quarantine)
        warn_of_selection_after_use(cohort, self._event)

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        grid = self._calendar.grid(cohort.periods)
        return self._count(cohort, grid, self._events(cohort, grid, attrition))

    def _with_every_event(self, cohort: CohortArrays) -> pd.DataFrame:
        events = observed_events(
            cohort, self._event, Attrition(cohort), quarantine=self._quarantine
        )
        return self._count(cohort, self._calendar.grid(cohort.periods), events)

    def _count(self, cohort: CohortArrays, grid: Grid, events: Records) -> pd.DataFrame:
        n_strata = self.n_strata_
        stratum, exposed = self._stratifier.assign(cohort), self._exposed_days(cohort, grid)
        persons, days = grid.count(cohort.periods, stratum, n_strata)
        n1, days1 = grid.count(exposed, stratum, n_strata)
        n0: Ints = persons - n1
        in_both = {}
        if self._windows is not None:
            n0 = grid.count(cohort.periods.without(exposed), stratum, n_strata)[0]
            in_both = {IN_BOTH: (n1 + n0 - persons).ravel()}

        cell = stratum[events.person] * len(grid) + grid.position(events.day)
        is_exposed = exposed.locate(events.person, events.day) >= 0
        n01, n11 = np.bincount(2 * cell + is_exposed, minlength=2 * n1.size).reshape(-1, 2).T

        def follow_up(n: Any, n_days: Any) -> Any:
            return np.where(n > 0, n_days / (np.maximum(n, 1) * np.diff(grid.edges)), 1.0).ravel()

        return pd.DataFrame(
            {
                "stratum": np.repeat(np.arange(n_strata), len(grid)),
                "period": np.tile(grid.numbers, n_strata),
                "n11": n11,
                "n10": n1.ravel() - n11,
                "n01": n01,
                "n00": n0.ravel() - n01,
                "follow_up1": follow_up(n1, days1),
                "follow_up0": follow_up(n0, days - days1),
                **in_both,
                "period_start": write_times(np.tile(grid.edges[:-1], n_strata), cohort.are_dates),
                "drug": self._drug.name,
            }
        )

    def _checks(self) -> list[Check]:
        checks = window_checks(self._windows, self._records)
        return checks + [recurrence_check(self._with_every_event)] * (self._windows is not None)

    def _reads(self) -> Reads:
        return Reads({"drug": self.drug, "event": self.event})

    def _join(self, design: Any) -> pd.DataFrame:
        parts = gathered(design)
        arms = {"follow_up1": ["n11", "n10"], "follow_up0": ["n01", "n00"]}
        for key, counts in arms.items():
            parts[key] *= parts[counts].sum(axis=1)
        cells = ["stratum", "period", "period_start", "drug"]
        table = parts.groupby(cells, as_index=False).sum()
        for key, counts in arms.items():
            table[key] = (table[key] / table[counts].sum(axis=1)).fillna(1.0)
        return table[parts.columns]

    def _records(self, cohort: CohortArrays) -> StudyRecords:
        grid, own = self._calendar.grid(cohort.periods), cohort.records_of(self._drug)
        events = self._events(cohort, grid, Attrition(cohort))
        return StudyRecords(cohort, grid, self._windows, self._drug.name, own, events)

    def _events(self, cohort: CohortArrays, grid: Grid, attrition: Attrition) -> Records:
        events = observed_events(cohort, self._event, attrition, quarantine=self._quarantine)
        events = events.where(run_starts(pack(events.person, grid.position(events.day))))
        observed = cohort.has_any(cohort.periods.person)
        attrition.keep_persons("one event a person and period", observed, len(events))
        return events

    def _exposed_days(self, cohort: CohortArrays, grid: Grid) -> Intervals:
        """Return the observed days that count as exposed."""
        own = cohort.records_of(self._drug)
        if self._windows is None:
            return grid.touched(cohort.periods, Intervals(own.person, own.day, own.day))
        return cohort.periods.overlap(self._windows.days(own))

    def _unread(self) -> dict[str, str]:
        unread = {} if is_supply(self.window) else dict.fromkeys(SUPPLY_OPTIONS, "window='supply'")
        if self.window is None:
            unread["lag"] = "a window: days, or 'supply'"
        if not column_names(self.covariates, "covariates"):
            unread |= dict.fromkeys(["n_strata", "exposure_model"], "covariates")
        return unread

    def _exposures(self) -> list[Exposure]:
        return [] if self._windows is None else [Exposure(self._drug, self._windows)]

    def _description(self) -> DesignDescription:
        return describe_trends(self._arguments())
