"""From a cohort to the periods of a case-crossover or a case-time-control study."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skpharmaco.arguments import flag
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.base.description import DesignDescription, Spans, exposed_spans, spans_of
from skpharmaco.base.gathering import Reads
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.checks.outcome_dependence import warn_of_selection_after_use
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.crossover import index_days
from skpharmaco.designs.crossover.checks.beyond_window import days_beyond
from skpharmaco.designs.crossover.checks.records import check_records
from skpharmaco.designs.crossover.description import describe_periods
from skpharmaco.designs.crossover.period_terms import Histories, PeriodRules
from skpharmaco.designs.crossover.periods import Periods
from skpharmaco.designs.crossover.schema import PERMUTATION_WEIGHT
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import study_drugs, study_event, study_terms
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
        confounders = study_terms(cohort, self.confounders, "confounders", drugs, self._event)
        excludes_dual_users = flag(self._arguments()["exclude_dual_users"], "exclude_dual_users")
        self._rules = PeriodRules(periods, drugs, confounders, excludes_dual_users)
        is_case, day = self._cases(cohort, self._event, Attrition(cohort))
        check_records(
            cohort, drugs, periods, is_case, day, has_time_controls=self._has_time_controls
        )
        warn_of_selection_after_use(cohort, self._event)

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


class CaseCrossoverTransformer(PeriodTransformer):
    """Classify each case's exposure just before the event, and in earlier control periods.

    A case is a person whose first event on record falls inside observation. In a cohort with
    ``index_date`` and ``case``, those columns say who and when. A period counts only if all of
    its days are observed; a case needs the case period and at least one control period.

    Parameters
    ----------
    drug : code, list or dict, optional
        A code or a prefix such as ``"N05A*"``. A list gives each its own effect, and a dict
        ``{name: [codes]}`` pools codes. None means the only drug in the data. ``"event:J18*"``
        makes a diagnosis the exposure.
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    comparator : code or list, optional
        The active comparator, classified like the drug. A list is pooled.
    window : duration or "supply", default=28
        The days in each period. The case period ends on the day of the event. "supply" is
        ``exposure="last_day"``, on days that lie 28 days, or `spacing`, apart.
    n_control_windows : int, default=4
        The number of control periods.
    washout : duration, default=0
        The days left out between the case period and the nearest control period.
    lag : duration, default=0
        Moves all periods this many days back; 1 leaves out the day of the event.
    spacing : duration, optional
        The days from the start of one period to the start of the next; exposure is read in the last
        `window` of them. By default it is the window. Set it to the longest candidate in a search
        over `window`: all candidates then compare the same days of the same cases.
    exposure : str, default="dispensed"
        When a period is exposed. "dispensed": a prescription is dated in it. The others need
        days of supply. "last_day": its last day is covered. "any_day": any day is.
        "last_day_half" and "last_day_any" judge the case period by its last day, and a control
        period by at least half of its days, or by any.
    grace_period : duration, default=0
        Days added to the end of every supply.
    confounders : code, list or dict, optional
        Other drugs, classified like the drug, and events, which count in the period of their date.
        Write ``"drug:N02*"`` or ``"event:N02*"`` for a code that is in both tables.
    exclude_dual_users : bool, default=False
        Leave out persons who are exposed to both the drug and the comparator in the periods
        that are analysed.
    stockpiling : bool, default=False
        Start each supply when the person's earlier ones are used up.
    anchor : str, optional
        A date column, such as one from ``cohort.pharmaco.add_first``, that holds the day of the
        event. Those with a date are the cases, unless the cohort has ``case``.

    See Also
    --------
    CaseCrossover : The estimator for this design matrix.
    CaseTimeControlTransformer : Adds time controls, for a drug whose use has a trend.

    References
    ----------
    Maclure (1991), American Journal of Epidemiology 133, 144,
    doi:10.1093/oxfordjournals.aje.a115853.

    Kubota et al. (2021), BMC Medical Research Methodology 21, 214, doi:10.1186/s12874-021-01408-5.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame({"person_id": [1], "date": [41], "drug": ["A"]}),
    ...     events=pd.DataFrame({"person_id": [1], "date": [45], "event": ["bleed"]}),
    ...     study_period=(1, 100),
    ... )
    >>> design = sp.CaseCrossoverTransformer(window=10, washout=10).fit_transform(cohort)
    >>> design[["period", "first_day", "last_day", "outcome", "exposure__A"]]
       period  first_day  last_day  outcome  exposure__A
    0       0         36        45        1            1
    1       1         16        25        0            0
    2       2          6        15        0            0
    """

    _has_time_controls = False

    def _design_with(
        self, rules: PeriodRules, cohort: CohortArrays, attrition: Attrition
    ) -> pd.DataFrame:
        is_case, day = self._cases(cohort, self._event, attrition)
        non_cases = ~is_case
        if not self._has_dates(cohort):
            event = self._event or study_event(cohort, None)
            non_cases = ~cohort.has_any(cohort.records_of(event).person)
        attrition.keep_persons("cases", is_case, int(is_case.sum()))
        cases = rules.apply(cohort, is_case, is_case, day, attrition)
        weight: Floats = np.zeros(len(cases.runs))
        if non_cases.any() and len(weight):
            weight = cases.permutation_weights(
                self._population(rules, cohort, non_cases, day[is_case])
            )
        return rules.matrix(cohort, cases, day, {PERMUTATION_WEIGHT: weight})

    def _population(
        self, rules: PeriodRules, cohort: CohortArrays, non_cases: Mask, event_days: Ints
    ) -> Histories:
        """Classify the non-cases in whom some term is ever 1: no other matches a useful case."""
        day = index_days.non_case_days(cohort, event_days)
        present = rules.present(cohort, non_cases, day)
        users = cohort.has_any(np.concatenate([each.person for each in present.values()]))
        observation = cohort.periods.where(users[cohort.periods.person])
        observed = rules.periods.observed(observation, day)
        if rules.excludes_dual_users:
            observed = observed.where(~rules.dual_users(cohort, observed, present)[observed.person])
        return Histories.of(observed, present)


class CaseTimeControlTransformer(PeriodTransformer):
    """Classify exposure in the same periods before ``index_date``, for cases and time controls.

    The cohort needs ``index_date`` and ``case``, as `sample_controls` makes them. The design
    matrix is that of `CaseCrossoverTransformer`, with ``case`` and any ``match_id``. Its
    ``outcome`` marks the case period, of the controls too.

    Parameters
    ----------
    drug, comparator, window, n_control_windows, washout, lag, spacing
        As for `CaseCrossoverTransformer`.
    exposure, grace_period, confounders, exclude_dual_users, stockpiling
        Likewise.
    event : code or list, optional
        If given, every case must have this event on their index date.
    anchor : str, optional
        A date column to use in place of ``index_date``.

    See Also
    --------
    CaseTimeControl : The estimator for this design matrix.
    sample_controls : Draws the time controls.

    References
    ----------
    Suissa (1995), Epidemiology 6, 248, doi:10.1097/00001648-199505000-00010.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame({"person_id": [1, 2], "date": [41, 30], "drug": "A"}),
    ...     events=pd.DataFrame({"person_id": [1], "date": [45], "event": ["bleed"]}),
    ...     study_period=(1, 100),
    ... )
    >>> matched = sp.sample_controls(cohort, n_controls=1)
    >>> transformer = sp.CaseTimeControlTransformer(window=10, n_control_windows=1)
    >>> transformer.fit_transform(matched)[["person_id", "case", "period", "exposure__A"]]
       person_id  case  period  exposure__A
    0          1     1       0            1
    1          1     1       1            0
    2          2     0       0            0
    3          2     0       1            1
    """

    _has_time_controls = True

    def _learn(self, cohort: CohortArrays) -> None:
        _require_time_controls(cohort, self.anchor)
        super()._learn(cohort)

    def _design_with(
        self, rules: PeriodRules, cohort: CohortArrays, attrition: Attrition
    ) -> pd.DataFrame:
        _require_time_controls(cohort, self.anchor)
        is_case, day = self._cases(cohort, self._event, attrition)
        histories = rules.apply(cohort, np.ones(len(cohort), dtype=bool), is_case, day, attrition)
        by_run = {"case": is_case.view(np.int8)[histories.runs.person]}
        if "match_id" in cohort.frame.columns:
            by_run["match_id"] = cohort.frame["match_id"].array.take(histories.runs.person)
        return rules.matrix(cohort, histories, day, by_run)


def _require_time_controls(cohort: CohortArrays, anchor: str | None) -> None:
    if "case" not in cohort.frame.columns or not (anchor or index_days.has_index_dates(cohort)):
        raise DesignError(
            "A case-time-control study needs time controls: persons with the columns index_date "
            "and case. Draw them with sample_controls(cohort)."
        )
