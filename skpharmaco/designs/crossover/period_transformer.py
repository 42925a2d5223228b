"""What the transformers of the case-crossover and the case-time-control design share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from skpharmaco.arguments import flag
from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.description import DesignDescription, Spans, exposed_spans, spans_of
from skpharmaco.base.gathering import Reads
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.crossover import index_days
from skpharmaco.designs.crossover.checks.beyond_window import days_beyond
from skpharmaco.designs.crossover.checks.records import check_records
from skpharmaco.designs.crossover.description import describe_periods
from skpharmaco.designs.crossover.period_terms import PeriodRules, find_confounders
from skpharmaco.designs.crossover.periods import Periods
from skpharmaco.designs.crossover.schema import PERMUTATION_WEIGHT
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import study_drugs, study_event
from skpharmaco.tables.durations import Duration


class PeriodTransformer(DesignTransformer):
    """The arguments, rules and columns that the two designs share."""

    _has_time_controls: ClassVar[bool]
    _selecting_arguments = (
        "anchor",
        "exclude_dual_users",
        "n_control_windows",
        "washout",
        "spacing",
    )

    def __init__(
        self,
        drug: Codes = None,
        event: Codes = None,
        *,
        comparator: Codes = None,
        window: Duration = 28,
        n_control_windows: int = 4,
        washout: Duration = 0,
        lag: Duration = 0,
        spacing: Duration | None = None,
        exposure: str = "dispensed",
        grace_period: Duration = 0,
        confounders: Codes = None,
        exclude_dual_users: bool = False,
        stockpiling: bool = False,
        anchor: str | None = None,
    ) -> None:
        self.drug = drug
        self.event = event
        self.comparator = comparator
        self.window = window
        self.n_control_windows = n_control_windows
        self.washout = washout
        self.lag = lag
        self.spacing = spacing
        self.exposure = exposure
        self.grace_period = grace_period
        self.confounders = confounders
        self.exclude_dual_users = exclude_dual_users
        self.stockpiling = stockpiling
        self.anchor = anchor

    def _learn(self, cohort: CohortArrays) -> None:
        periods = Periods.read(self.get_params())
        drugs = study_drugs(cohort, self.drug, self.comparator, event=self.event)
        self._event = self._read_event(cohort)
        confounders = find_confounders(cohort, self.confounders, drugs, self._event)
        excludes_dual_users = flag(self._arguments()["exclude_dual_users"], "exclude_dual_users")
        self._rules = PeriodRules(periods, drugs, confounders, excludes_dual_users)
        is_case, day = self._cases(cohort, self._event, Attrition(cohort))
        check_records(
            cohort, drugs, periods, is_case, day, has_time_controls=self._has_time_controls
        )

    def _unread(self) -> dict[str, str]:
        unread = super()._unread()
        if Periods.read(self.get_params()).exposure == "dispensed":
            needed = "window='supply', or an exposure such as 'last_day'"
            unread |= dict.fromkeys(SUPPLY_OPTIONS, needed)
        return unread

    def _exposures(self) -> list[Exposure]:
        rules = self._rules
        return [Exposure(drug.codes, rules.periods.at_risk) for drug in rules.drugs]

    def _read_event(self, cohort: CohortArrays) -> CodeSet | None:
        """Return None if the cohort's own dates are trusted."""
        if self.anchor is not None and not isinstance(self.anchor, str):
            raise DesignError(f"anchor must be the name of a date column; got {self.anchor!r}.")
        if self.event is None and self._has_dates(cohort):
            return None
        return study_event(cohort, self.event)

    def _has_dates(self, cohort: CohortArrays) -> bool:
        return self.anchor is not None or index_days.has_index_dates(cohort)

    def _cases(
        self, cohort: CohortArrays, event: CodeSet | None, attrition: Attrition
    ) -> tuple[Mask, Ints]:
        """Open the attrition table. Return the cases, and each analysed row's index day."""
        if not self._has_dates(cohort):
            return index_days.first_events(cohort, event or study_event(cohort, None), attrition)
        column = self.anchor or "index_date"
        is_case = index_days.dated_rows(cohort, column)
        attrition.start(int(is_case.sum()))
        analysed = is_case | self._has_time_controls
        return is_case, index_days.index_dates(cohort, column, event, is_case, analysed)

    def _reads(self) -> Reads:
        codes = {"drug": self.drug, "comparator": self.comparator, "event": self.event}
        return Reads(
            codes | {"confounders": self.confounders},
            "cases" if self.anchor is None else "everybody",
        )

    def _join(self, design: Any) -> Any:
        # One partition's non-cases would give other weights than the whole cohort's.
        return design[[key for key in design.columns if key != PERMUTATION_WEIGHT]]

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        return self._design_with(self._rules, cohort, attrition)

    @abstractmethod
    def _design_with(
        self, rules: PeriodRules, cohort: CohortArrays, attrition: Attrition
    ) -> pd.DataFrame:
        """Return the design matrix under these rules."""

    def _with_longer_exposure(self, cohort: CohortArrays) -> tuple[int, pd.DataFrame, pd.DataFrame]:
        """Return some days, the design, and the design if exposure lasted that much longer."""
        days = days_beyond(self._rules, cohort)
        periods = self._rules.periods.with_history(days)
        usual = replace(self._rules, periods=periods)
        lasting = replace(usual, periods=periods.lasting_longer(days), excludes_dual_users=False)
        design, longer = (self._design_with(c, cohort, Attrition(cohort)) for c in (usual, lasting))
        return days, design, longer[longer["stratum"].isin(design["stratum"])]

    def _timeline(self, person: CohortArrays, design: pd.DataFrame) -> dict[str, Spans]:
        is_case_period = design["outcome"] == 1
        return {
            "Control periods": spans_of(design[~is_case_period]),
            "Case period": spans_of(design[is_case_period]),
            **{f"Periods exposed to {name}": each for name, each in exposed_spans(design).items()},
        }

    def _description(self) -> DesignDescription:
        return describe_periods(self._arguments(), self._has_time_controls)
