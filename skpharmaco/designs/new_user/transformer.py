"""`NewUserTransformer`: from a cohort to a row for each starter of a drug or its comparator."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import Columns, column_names, flag, is_all
from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.description import DesignDescription, Spans
from skpharmaco.base.gathering import Reads
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.codes.marked_codes import code_terms
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.new_user.checks.records import (
    refuse_matched_sets,
    warn_of_later_covariates,
    warn_of_selection,
)
from skpharmaco.designs.new_user.description import describe_new_users
from skpharmaco.designs.new_user.history import AllCodes, LookBack, person_covariate
from skpharmaco.designs.new_user.starters import NEVER, RiskPeriod, Starts, first_starts, last_days
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS, is_supply
from skpharmaco.exposure.windows import DayPair
from skpharmaco.matrix.columns import ADJUST, CONFOUNDER, EXPOSURE
from skpharmaco.messages import shorten
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import study_drugs, study_event, study_terms
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.timeline.lookups import count_between

_YEAR_BEFORE = (-365, -1)
_NO_COMPARATOR = (
    "NewUserTransformer needs a comparator: another drug for the same indication, as in "
    "comparator='M01AB05'. Non-users have no day on which they start. If they are followed from "
    "any other day, the users' time until their first prescription, which they had to survive "
    "without the event, is immortal time, and makes any drug look protective. Without such a "
    "drug, compare persons with themselves: see SCCSTransformer and CaseCrossoverTransformer."
)


class NewUserTransformer(DesignTransformer):
    """Follow the starters of a drug and of an active comparator until their first event.

    Day 0 is a person's first prescription of either drug after the washout. Those who start both
    on that day are left out. Eligibility does not depend on anything that happens later: a starter
    whose follow-up ends before the `window` opens stays, with 0 ``days``.

    The design matrix has ``person_id``; ``exposure__NAME``, which is 0 for the comparator;
    ``days`` at risk; ``outcome``; ``competing``, for a ``death_date`` that comes first;
    ``end_reason``; and the covariates. Follow-up never crosses a gap in observation.

    Parameters
    ----------
    drug : code or dict
        A code, a prefix such as ``"M01AH*"``, or ``{name: [codes]}`` to pool codes.
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    comparator : code, list or dict
        Another drug for the same indication. It is required. A list is pooled.
    washout : duration, default=365
        The days before day 0 that must be observed, without a gap, and have no prescription or
        supply of either drug.
    window : "supply", (first, last) or duration, default="supply"
        The days at risk. "supply" is from day 1 until treatment ends, or until the day on which
        the other drug starts. A pair is those days, whatever the treatment; `last` may be None.
        A duration is that many days from day 1.
    grace_period : duration, default=30
        Days added to each supply, so that a late refill does not end treatment.
    stockpiling : bool, default=False
        Whether an early refill starts only when the earlier supplies are used up.
    event_washout : "all" or duration, default="all"
        Leave out those with the event in this time before the window. 0 leaves out nobody.
    common_period : bool, default=True
        Keep only the calendar period in which both drugs were being started in `fit`: from the
        later of their first starts to the earlier of their last.
    covariates : str or list, optional
        Person columns that are known on day 0, as ``adjust__*``. Unless a column has that name,
        "age" and "year" are the age and the calendar year on day 0.
    confounders : code, list, dict or "all", optional
        Drugs or events, each of which is a column ``confounder__*`` that is 1 if it is on record
        in the `confounder_window`. "all" is every code but the two drugs', in sparse columns.
    confounder_window : (first, last), default=(-365, -1)
        Days from day 0. `first` may be None, for all earlier records.
    exclude : code or list, optional
        Codes to leave out of "all", such as those that only predict the choice of drug.
    min_prevalence : float, default=0.001
        The share of the starters in `fit` that must have a code, for "all" to include it.

    See Also
    --------
    NewUserCohort : Fits the design matrix.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame(
    ...         {"person_id": [1, 2, 2], "date": [400, 400, 410], "drug": ["A", "B", "A"]}
    ...     ).assign(days_supply=28),
    ...     events=pd.DataFrame({"person_id": [1, 2], "date": [420, 420], "event": "bleed"}),
    ...     study_period=(1, 900),
    ... )
    >>> sp.NewUserTransformer("A", "bleed", comparator="B").fit_transform(cohort)
       person_id  exposure__A  days  outcome  competing end_reason
    0          1            1    20        1          0      event
    1          2            0    10        0          0   switched
    """

    _strata_go_by_row = False
    _selecting_arguments = (
        "drug",
        "comparator",
        "washout",
        "window",
        "grace_period",
        "stockpiling",
        "event_washout",
        "common_period",
    )

    def __init__(
        self,
        drug: Codes = None,
        event: Codes = None,
        *,
        comparator: Codes = None,
        washout: Duration = 365,
        window: Duration | DayPair = "supply",
        grace_period: Duration = 30,
        stockpiling: bool = False,
        event_washout: Duration | None = "all",
        common_period: bool = True,
        covariates: Columns = None,
        confounders: Codes = None,
        confounder_window: tuple[Duration | None, Duration] = _YEAR_BEFORE,
        exclude: Codes = None,
        min_prevalence: float = 0.001,
    ) -> None:
        self.drug = drug
        self.event = event
        self.comparator = comparator
        self.washout = washout
        self.window = window
        self.grace_period = grace_period
        self.stockpiling = stockpiling
        self.event_washout = event_washout
        self.common_period = common_period
        self.covariates = covariates
        self.confounders = confounders
        self.confounder_window = confounder_window
        self.exclude = exclude
        self.min_prevalence = min_prevalence

    def _learn(self, cohort: CohortArrays) -> None:
        refuse_matched_sets(cohort)
        self._read_arguments(cohort)
        self._period = (-NEVER, NEVER)
        if flag(self.common_period, "common_period"):
            starts, both = first_starts(cohort, self._drugs, self._washout)
            days = [starts.day[~both & (starts.treated == arm)] for arm in (True, False)]
            if all(map(len, days)):
                self._period = (max(own.min() for own in days), min(own.max() for own in days))
        starts, self._all_codes = self._starters(cohort, Attrition(cohort))[0], None
        if is_all(self.confounders):
            self._all_codes = AllCodes.learn(
                cohort, starts, self._look_back, self._excluded(cohort), self.min_prevalence
            )
        warn_of_later_covariates(cohort, starts, self._covariates)
        warn_of_selection(cohort, starts, cohort.records_of(self._event))

    def _read_arguments(self, cohort: CohortArrays) -> None:
        if self.comparator is None:
            raise DesignError(_NO_COMPARATOR)
        drugs = study_drugs(cohort, self.drug, self.comparator, event=self.event)
        if len(drugs) > 2:
            raise DesignError(
                f"drug names {shorten([each.codes.name for each in drugs[:-1]])}, but each drug "
                "needs a cohort of its own. Use screen, or pool them with {name: [codes]}."
            )
        self._drugs, self._event = [each.codes for each in drugs], study_event(cohort, self.event)
        self._washout = whole_days(self.washout or 0, "washout", minimum=0)
        self._risk = RiskPeriod.read(self.get_params(deep=False))
        self._event_washout = NEVER
        if not is_all(self.event_washout):
            self._event_washout = whole_days(self.event_washout or 0, "event_washout", minimum=0)
        self._covariates = column_names(self.covariates, "covariates")
        self._look_back = LookBack.read(self.confounder_window, self._risk.first)
        named = None if is_all(self.confounders) else self.confounders
        self._confounders = study_terms(cohort, named, "confounders", drugs)
        if not isinstance(self.min_prevalence, Real) or not 0 <= self.min_prevalence < 1:
            raise DesignError(
                f"min_prevalence must be a share, from 0 up to 1; got {self.min_prevalence!r}."
            )

    def _unread(self) -> dict[str, str]:
        unread = {} if is_supply(self.window) else dict.fromkeys(SUPPLY_OPTIONS, "window='supply'")
        if not is_all(self.confounders):
            unread |= dict.fromkeys(["exclude", "min_prevalence"], "confounders='all'")
        if self.confounders is None and tuple(self.confounder_window) != _YEAR_BEFORE:
            unread["confounder_window"] = "confounders"
        return unread

    def _exposures(self) -> list[Exposure]:
        return [Exposure(codes, self._risk.windows) for codes in self._drugs]

    def _excluded(self, cohort: CohortArrays) -> list[CodeSet]:
        terms = (
            [] if self.exclude is None else code_terms(self.exclude, "exclude", cohort.known_codes)
        )
        return self._drugs + [own for term in terms for own in (term.drugs, term.events)]

    def _starters(self, cohort: CohortArrays, attrition: Attrition) -> tuple[Starts, Ints]:
        """Return who is in, and the day of the event that ends each one's follow-up, if any."""
        events, first = cohort.records_of(self._event), self._risk.first
        starts, both = first_starts(cohort, self._drugs, self._washout)

        def keep(rule: str, person: Ints) -> None:
            kept: Mask = cohort.has_any(person)
            attrition.keep_persons(rule, kept, int(kept[events.person].sum()))

        attrition.start(len(events))
        users = np.concatenate([cohort.records_of(own).person for own in self._drugs])
        keep("a prescription of either drug", users)
        after = f" after {self._washout} observed days without either" * bool(self._washout)
        keep(f"a start{after or ' inside observation'}", starts.person)
        keep("not both drugs on day 0", (starts := starts.where(~both)).person)
        if self.common_period:
            starts = starts.where((self._period[0] <= starts.day) & (starts.day <= self._period[1]))
            keep("started while both drugs were in use", starts.person)
        since = first - self._event_washout
        if since <= (until := min(first - 1, 0)):
            earlier = count_between(
                events.keys, starts.person, starts.day + since, starts.day + until
            )
            keep("no earlier event", (starts := starts.where(earlier == 0)).person)
        return starts, starts.next_day(events, max(since, min(first, 1)))

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        starts, event = self._starters(cohort, attrition)
        last, reason = last_days(cohort, starts, self._drugs, self._risk, event)
        days = np.maximum(last - starts.day - self._risk.first + 1, 0)
        outcome, competing = ((days > 0) & (reason == name) for name in ("event", "death"))
        attrition.step("days at risk, to the first event", events=outcome.sum(), days=days.sum())
        columns: dict[str, Any] = {
            "person_id": cohort.person_ids(starts.person),
            EXPOSURE + self._drugs[0].name: starts.treated.astype(np.int8),
            "days": days,
            "outcome": outcome.astype(np.int8),
            "competing": competing.astype(np.int8),
            "end_reason": reason,
        }
        for key in self._covariates:
            columns[ADJUST + key] = person_covariate(cohort, starts, key)
        for term in self._confounders:
            columns[CONFOUNDER + term.name] = self._look_back.flags(cohort, starts, term)
        design = pd.DataFrame(columns)
        if self._all_codes is None:
            return design
        return pd.concat([design, self._all_codes.columns(cohort, starts)], axis=1)

    def _reads(self) -> Reads:
        codes = {"drug": self.drug, "comparator": self.comparator, "event": self.event}
        if is_all(self.confounders):
            return Reads(codes, "users", "all")
        return Reads(codes | {"confounders": self.confounders}, "users")

    def _timeline(self, person: CohortArrays, design: pd.DataFrame) -> dict[str, Spans]:
        starts, days = self._starters(person, Attrition(person))[0], design["days"].to_numpy()
        first = starts.day[days > 0] + self._risk.first
        name = self._drugs[0 if starts.treated[0] else 1].name
        return {f"at risk on {name}": (first, first + days[days > 0] - 1)}

    def _description(self) -> DesignDescription:
        return describe_new_users(self._arguments())
