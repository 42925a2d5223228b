"""`SCCSTransformer`: from a cohort to the intervals of a case series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from skpharmaco.api_types import DayLike
from skpharmaco.arguments import Columns, column_names, flag, is_word
from skpharmaco.base.description import DesignDescription
from skpharmaco.base.gathering import Reads
from skpharmaco.base.partitioned import gathered
from skpharmaco.base.transformer import Cache, DesignTransformer
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.sccs.checks.records import mark_covariates, warn_of_biases
from skpharmaco.designs.sccs.description import describe_series
from skpharmaco.designs.sccs.design_matrix import MatrixBuilder
from skpharmaco.designs.sccs.intervals.exposure_terms import ExposureTerms
from skpharmaco.designs.sccs.intervals.follow_up import CaseRules, Segments
from skpharmaco.designs.sccs.intervals.other_records import FROM_EACH_RECORD, split_modifiers
from skpharmaco.designs.sccs.intervals.splitting import Splitter
from skpharmaco.designs.sccs.rows import LEAVES_DAYS_OUT
from skpharmaco.designs.sccs.schema import AGE_CURVE, sccs_schema
from skpharmaco.designs.sccs.time_effects import splines
from skpharmaco.designs.sccs.time_effects.bands import AgeBands, has_no_bands
from skpharmaco.designs.sccs.time_effects.smooth import SplineEffect, learn_time_effects
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS
from skpharmaco.exposure.windows import Windows, each_windows
from skpharmaco.matrix.columns import refuse_reserved
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import study_drugs, study_event
from skpharmaco.tables.durations import Duration, whole_days


class SCCSTransformer(DesignTransformer):
    """Cut each case's observed days into intervals of constant exposure, age and season.

    Where windows of one drug overlap, a day goes to the latest prescription that puts it at
    risk. Different drugs never displace each other. Cases who were never exposed stay in,
    and a prescription outside observation counts for the observed days that it covers.
    Rows are cut at events too, so a term of your own must not be computed from a row's
    ``first_day``, ``last_day`` or ``age_days``: it would depend on the outcome.

    Parameters
    ----------
    drug : code, list or dict, optional
        A code or a prefix such as ``"N05A*"``. A list gives each its own effects, and a dict
        ``{name: [codes]}`` pools codes. None means the only drug in the data. ``"event:J18*"``
        makes a diagnosis the exposure.
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    comparator : code or list, optional
        The active comparator, which gets windows as the drug does. A list is pooled.
    window : duration, (first, last), list of those, "supply" or dict, default=28
        A length n is days 0 to n - 1 from the prescription. Negative days are pre-exposure.
        "supply" is the days that prescriptions cover; it may follow pre-exposure windows.
        A dict ``{name: windows}`` has an entry for each drug and for the comparator.
    anchor : {"prescription", "episode"}, default="prescription"
        With "episode", windows count from the first day of each run of supply, and stop where
        it ends; ``(31, None)`` runs to that end. Washouts follow the end.
    overlap : {"risk", "latest"}, default="risk"
        With "risk", days at risk take priority over a later prescription's pre-exposure window.
        "latest" gives a day to the latest prescription with any window on it, as the R package SCCS
        does; that is biased when there are refills.
    window_shape : {"constant", "spline"}, default="constant"
        "spline" lets the relative incidence change smoothly over the window, with an effect on
        the day of each knot. `risk_curve` gives it for every day.
    washout : duration, (first, last) or list of those, optional
        Further windows, whose day 1 is the day after the supply or the last fixed window.
    grace_period : duration, default=0
        Days added to the end of every supply.
    stockpiling : bool, default=False
        Start each supply when the person's earlier supplies of that drug are used up.
    control_window : (first, last) or list of those, optional
        The self-controlled risk interval design: only these days from each prescription or
        episode are the reference, and days in no window are left out.
    exclude_window : (first, last) or list of those, optional
        Days from each prescription or episode to leave out of the reference, such as (-28, -1).
    by : str, optional
        A column of the prescriptions, such as the dose, whose values get an effect each.
    by_order : int, optional
        Give this many separate effects to a person's first, second, ... prescription on record (or
        episode, with ``anchor="episode"``). The last includes all later ones.
    modifiers : str, list or dict, optional
        Person columns that modify the effect. For text, the first level is the reference.
        ``"drug:M01A*"``, ``"event:J18*"`` or ``{name: codes}`` is a modifier that changes with
        time, as in a drug-drug interaction. It is adjusted for too.
    confounders : code, list or dict, optional
        Other drugs, or diagnoses such as ``"event:J18*"``, to adjust for: a term for each.
        "all" is every other drug that a case has, in sparse columns; fit those with a `penalty`.
    confounder_window : as `window`, optional
        The windows after each record of a confounder or a modifier. By default 28 days, or for
        a drug its supply if the study drug's supply is read.
    age_bands : "auto", "spline", "event_times", list or duration, default="auto"
        The ages at which a new band starts (days, or text such as "65y"), ``[]`` for no age
        effect, or one width. "auto" takes quantiles of the age at event, about six bands per case's
        observation if there are enough events, and none if the persons have no ``birth_date``.
        "event_times" is the semiparametric model, with a free effect at each age with an event.
    stratify_age_by : str or list, optional
        Person columns, each combination of which has its own age effects.
    season : bool, "month", "quarter", "spline" or list, optional
        Seasons that recur every year: months (True too), quarters, or the months, 1 to 12, in
        which a season starts. Needs dates.
    calendar_bands : "spline", list or duration, optional
        The dates on which a new band starts, or one width, counted from the first day observed.
    n_knots : int or dict, default=6
        The knots of each spline, or a dict with any of "age", "season", "calendar", "window".
    first_event_only : bool, default=False
        Keep each person's first event on record, and their whole observation. A person whose
        first event precedes observation is not a case.
    quarantine : duration, default=0
        Leave out an event that comes up to this many days after another. The days stay in.
    segment_length : duration, optional
        Cut follow-up, from each person's first day, into segments, each a separate stratum.
    segment_start : date, optional
        Fix the segments to the calendar: one of them starts on this day, for everybody.
    exclude_dual_users : bool, default=False
        Leave out the persons, or segments, with prescriptions of both the drug and the
        comparator on their observed days.
    covariates : str or list, optional
        Person columns to carry along for `EventDependentSCCS`. They are not terms of the model.

    Attributes
    ----------
    age_bands_ : list of int
        The ages, in days, at which a new band starts.

    See Also
    --------
    SCCS : The estimator for this design matrix.
    EventDependentSCCS, EventDependentExposureSCCS : For events that change what follows.
    WindowScan : Tries several windows, with intervals that allow for the search.

    References
    ----------
    Whitaker et al. (2006), Statistics in Medicine 25, 1768, doi:10.1002/sim.2302.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame({"person_id": [1], "date": [41], "drug": ["A"]}),
    ...     events=pd.DataFrame({"person_id": [1], "date": [45], "event": ["bleed"]}),
    ...     study_period=(1, 100),
    ... )
    >>> design = sp.SCCSTransformer(window=10).fit_transform(cohort)
    >>> design[["first_day", "last_day", "outcome", "exposure__A days 0 to 9"]]
       first_day  last_day  outcome  exposure__A days 0 to 9
    0          1        40        0                        0
    1         41        44        0                        1
    2         45        50        1                        1
    3         51       100        0                        0
    """

    _selecting_arguments = (
        "first_event_only",
        "quarantine",
        "segment_length",
        "segment_start",
        "exclude_dual_users",
    )

    def __init__(
        self,
        drug: Codes = None,
        event: Codes = None,
        *,
        comparator: Codes = None,
        window: Windows | Mapping[str, Windows] = 28,
        anchor: Literal["prescription", "episode"] = "prescription",
        overlap: Literal["risk", "latest"] = "risk",
        window_shape: str = "constant",
        washout: Windows | None = None,
        grace_period: Duration = 0,
        stockpiling: bool = False,
        control_window: Windows | None = None,
        exclude_window: Windows | None = None,
        by: str | None = None,
        by_order: int | None = None,
        modifiers: Codes = None,
        confounders: Codes = None,
        confounder_window: Windows | Mapping[str, Windows] | None = None,
        age_bands: Duration | Sequence[Duration] = "auto",
        stratify_age_by: Columns = None,
        season: bool | str | Sequence[int] | None = None,
        calendar_bands: Duration | Sequence[DayLike] | None = None,
        n_knots: int | Mapping[str, int] = 6,
        first_event_only: bool = False,
        quarantine: Duration = 0,
        segment_length: Duration | None = None,
        segment_start: DayLike | None = None,
        exclude_dual_users: bool = False,
        covariates: Columns = None,
    ) -> None:
        self.drug = drug
        self.event = event
        self.comparator = comparator
        self.window = window
        self.anchor = anchor
        self.overlap = overlap
        self.window_shape = window_shape
        self.washout = washout
        self.grace_period = grace_period
        self.stockpiling = stockpiling
        self.control_window = control_window
        self.exclude_window = exclude_window
        self.by = by
        self.by_order = by_order
        self.modifiers = modifiers
        self.confounders = confounders
        self.confounder_window = confounder_window
        self.age_bands = age_bands
        self.stratify_age_by = stratify_age_by
        self.season = season
        self.calendar_bands = calendar_bands
        self.n_knots = n_knots
        self.first_event_only = first_event_only
        self.quarantine = quarantine
        self.segment_length = segment_length
        self.segment_start = segment_start
        self.exclude_dual_users = exclude_dual_users
        self.covariates = covariates

    def _learn(self, cohort: CohortArrays) -> None:
        arguments = self._arguments()
        drugs = study_drugs(cohort, self.drug, self.comparator, event=self.event)
        rules = CaseRules(
            event=study_event(cohort, self.event),
            first_event_only=flag(self.first_event_only, "first_event_only"),
            quarantine=whole_days(self.quarantine or 0, "quarantine", minimum=0),
            segments=Segments.read(
                self.segment_length, arguments["segment_start"], cohort.are_dates
            ),
            exclusive_drugs=drugs
            if flag(arguments["exclude_dual_users"], "exclude_dual_users")
            else None,
        )
        cases = rules.follow(cohort, Attrition(cohort))
        terms = ExposureTerms.learn(arguments, cohort, drugs, rules.event, cases.events)
        prescriptions = terms.prescriptions(cohort, cases)
        warn_of_biases(cohort, rules, cases, terms, prescriptions)

        days, events = terms.analysed(cohort, cases, prescriptions)
        n_knots = splines.knot_counts(self.n_knots)
        time_effects = learn_time_effects(arguments, n_knots, cohort, cases.periods, days, events)
        has_splines = self.window_shape == "spline" or any(
            isinstance(effect, SplineEffect) for effect in time_effects.values()
        )
        age = time_effects.get("age")
        self.age_bands_ = age.cuts.tolist() if isinstance(age, AgeBands) else []
        carried = self._carried_columns(cohort)
        splitter = Splitter(rules, drugs, time_effects, has_splines, "censored" in carried)
        self._builder = MatrixBuilder(splitter, terms, cohort.has("birth_date"), carried)

    def _subgroup_columns(self) -> list[Covariate]:
        terms = self._builder.terms
        return terms.modifiers + [each.as_covariate() for each in terms.changing_modifiers]

    def _reads(self) -> Reads:
        codes = {"drug": self.drug, "comparator": self.comparator, "event": self.event}
        records: Any = "named" if self.confounders is None and self.modifiers is None else "all"
        return Reads(codes, "cases", records, levels=self.by)

    def _join(self, design: Any) -> Any:
        # The semiparametric model sets each case against the ages of all events.
        return gathered(design) if AGE_CURVE in design.columns else design

    def _unread(self) -> dict[str, str]:
        windows = [*each_windows(self.get_params(), "window").values()]
        _, codes = split_modifiers(self.modifiers, ())
        has_others = self.confounders is not None or bool(codes)
        if has_others:
            windows += each_windows(
                self.get_params() | FROM_EACH_RECORD, "confounder_window"
            ).values()
        smooth = (self.window_shape, self.age_bands, self.season, self.calendar_bands)
        unread = super()._unread()
        if self.segment_length is None:
            unread["segment_start"] = "a segment_length, such as '2y'"
        if has_no_bands(self.age_bands):
            unread["stratify_age_by"] = "age_bands"
        if not any(each.on_supply for each in windows):
            unread |= dict.fromkeys(SUPPLY_OPTIONS, "window='supply' or anchor='episode'")
        if not any(each.before and not each.on_supply for each in windows):
            unread["overlap"] = "a pre-exposure window before each prescription"
        if not has_others:
            unread["confounder_window"] = "confounders, or modifiers that are codes"
        if not any(is_word(each, "spline") for each in smooth):
            unread["n_knots"] = "a spline, such as age_bands='spline'"
        return unread

    def _exposures(self) -> list[Exposure]:
        return [Exposure(each.drug.codes, each.windows) for each in self._builder.terms.exposures]

    def _carried_columns(self, cohort: CohortArrays) -> list[str]:
        named = [key for key in column_names(self.covariates, "covariates") if key != "censored"]
        refuse_reserved(named, sccs_schema.columns)
        # A segment does not end where observation does, so the flag would mislead there.
        return ["censored"] * (cohort.has("censored") and self.segment_length is None) + named

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        return self._cached_design(cohort, attrition, None)

    def _cached_design(
        self, cohort: CohortArrays, attrition: Attrition, cache: Cache | None
    ) -> pd.DataFrame:
        design = self._builder.build(cohort, attrition, cache)
        mark_covariates(design, [key for key in self._builder.carried if key != "censored"])
        if self._builder.terms.analysed_days.windows:
            design.attrs[LEAVES_DAYS_OUT] = True
        return design

    def _description(self) -> DesignDescription:
        return describe_series(self._arguments())
