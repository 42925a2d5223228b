"""`CaseControlTransformer`: from cases and controls to their exposure on the index date."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from skpharmaco.arguments import Columns, column_names, flag, is_listlike
from skpharmaco.base.description import DesignDescription, Spans
from skpharmaco.base.gathering import Reads
from skpharmaco.base.partitioned import gathered
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.checks.contract import Check
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.case_control.adjustment import Adjustment
from skpharmaco.designs.case_control.checks.records import case_control_checks, warn_of_biases
from skpharmaco.designs.case_control.description import describe_case_control
from skpharmaco.designs.case_control.design_matrix import Cases, MatrixBuilder, one_sided_sets
from skpharmaco.designs.case_control.exposures import (
    DaysBefore,
    ExposureColumn,
    ExposureProbability,
    Recency,
    read_windows,
)
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.designs.waiting_time.estimator import WaitingTimeDistribution
from skpharmaco.designs.waiting_time.transformer import A_YEAR
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS, Supply, is_supply
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.messages import shorten
from skpharmaco.selection.attrition import Attrition, Step
from skpharmaco.selection.rules import StudyDrug, study_drugs
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.nesting import NESTED_COLUMNS

_DEFAULT_WINDOWS = {"window": 30, "supply": A_YEAR, "probability": A_YEAR, "latent": A_YEAR}
_ONLY_FOR_DRUGS = ("drug", "comparator", "window", "lag", "exclude_past_users")


class CaseControlTransformer(DesignTransformer):
    """Give each case and control their exposure and covariates on the index date.

    The cohort needs ``index_date`` and ``case``, and may have ``match_id``; `sample_controls`
    makes all three. Nothing after the index date is read. A person who is not observed on every
    day of the look-back is left out and counted, whether or not a dispensing is on record.

    Parameters
    ----------
    drug : code, list or dict, optional
        A code or a prefix such as ``"M01A*"``. A list gives each its own effect, and a dict
        ``{name: [codes]}`` pools codes. None means the only drug in the data. ``"event:J18*"``
        makes a diagnosis the exposure.
    event : code or list, optional
        Without a ``case`` column, the cases are those with this event on the index date. With
        one, it is only checked against them.
    comparator : code or list, optional
        The active comparator, read in the same way. A list is pooled.
    exposure : {"window", "supply", "probability", "latent"} or a column, default="window"
        A dispensing in the window; a supply that covers the index date; the probability that
        the last dispensing lasts until then, by a reverse waiting time distribution of the
        controls; or the time since that dispensing, for `LatentExposureCaseControl`. Or the name
        of a person column, such as a cumulative dose from ``add_history``.
    bands : list of numbers, optional
        Cut that column into bands that start at these values. Lower values are the reference.
    window : duration, "supply" or list of (first, last), optional
        The days that end on the index date, which is one of them. By default 30 for "window",
        and 365 for "probability" and "latent". For "supply" it is only the look-back that is
        required: by default the longest supply with its grace period, up to 365 days.
        Pairs of days before the index date, such as ``[(0, 29), (30, 89), (90, None)]``, give
        current, recent and past use an effect each. A person counts in the most recent window
        with a dispensing or, for "supply", with a covered day.
        ``window="supply"`` is another spelling of ``exposure="supply"``.
    lag : duration, default=0
        Read no record of the last `lag` days, and move every window back by as many. 1 leaves
        out the index date, on which the drug may have been prescribed for the event.
    look_back : duration, default=0
        Require this many observed days, if that is more than the windows need. Set it to the
        longest window of a search, so that every candidate analyses the same persons.
    grace_period : duration, default=0
        Days added to every supply.
    stockpiling : bool, default=False
        Whether an early refill starts only when the earlier supplies are used up.
    exclude_past_users : bool, default=False
        Leave out those who have a dispensing on record but none in any window, so that the
        reference is never-use.
    covariates : str or list, optional
        Person columns to adjust for. "age" is the years from ``birth_date`` to the index date,
        unless there is such a column. With "latent", columns of the last prescription may be
        named too; they are carried along for the waiting time model.
    confounders : code, list or dict, optional
        Other drugs to adjust for: a dispensing in `confounder_window`.
    confounder_window : duration, default=120
    history : code, list or dict, optional
        Events to adjust for: any on record before the index date. Here and in `confounders`,
        ``"drug:"`` and ``"event:"`` mark codes of either kind, and a dict may pool the two.
    modifiers : str or list, optional
        Person columns that modify the effect. They are adjusted for as well.
    waiting_time_model : WaitingTimeDistribution, optional
        The model for "probability"; by default a lognormal one. Its covariates are columns of
        the persons or of the last prescription, or the terms of `confounders` and `history`.
    partitioned : bool, default=False
        Leave the design matrix of a Dask cohort on the workers, where `CaseControl` then fits the
        matched sets. By default the workers build it, and it is returned as pandas.

    Attributes
    ----------
    window_, look_back_ : int
        The days in the window, and the observed days that a person needs.
    waiting_time_models_ : dict
        With "probability", the fitted model of each drug.

    See Also
    --------
    sample_controls : Draws the matched sets.
    CaseControl, LatentExposureCaseControl : Fit the design matrix.

    References
    ----------
    Hallas, Pottegård and Støvring (2017), Pharmacoepidemiology and Drug Safety 26, 1520.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     pd.DataFrame({"person_id": [1, 2], "index_date": 100, "case": [1, 0]}),
    ...     pd.DataFrame({"person_id": [1, 2], "date": [71, 70], "drug": "A"}),
    ...     study_period=(1, 100),
    ... )
    >>> sp.CaseControlTransformer(window=30).fit_transform(cohort)
       person_id  outcome  exposure__A
    0          1        1            1
    1          2        0            0
    """

    _selecting_arguments = ("look_back", "exclude_past_users")

    _strata_go_by_row = False

    def __init__(
        self,
        drug: Codes = None,
        event: Codes = None,
        *,
        comparator: Codes = None,
        exposure: str = "window",
        bands: Sequence[float] | None = None,
        window: Duration | DaysBefore | Sequence[DaysBefore] | None = None,
        lag: Duration = 0,
        look_back: Duration = 0,
        grace_period: Duration = 0,
        stockpiling: bool = False,
        exclude_past_users: bool = False,
        covariates: Columns = None,
        confounders: Codes = None,
        confounder_window: Duration = 120,
        history: Codes = None,
        modifiers: Columns = None,
        waiting_time_model: WaitingTimeDistribution | None = None,
        partitioned: bool = False,
    ) -> None:
        self.drug = drug
        self.event = event
        self.comparator = comparator
        self.exposure = exposure
        self.bands = bands
        self.window = window
        self.lag = lag
        self.look_back = look_back
        self.grace_period = grace_period
        self.stockpiling = stockpiling
        self.exclude_past_users = exclude_past_users
        self.covariates = covariates
        self.confounders = confounders
        self.confounder_window = confounder_window
        self.history = history
        self.modifiers = modifiers
        self.waiting_time_model = waiting_time_model
        self.partitioned = partitioned

    def _learn(self, cohort: CohortArrays) -> None:
        exposure, arguments = self._read_exposure(cohort), self._arguments()
        drugs = []
        if exposure != "column":
            drugs = study_drugs(cohort, self.drug, self.comparator, event=self.event)
        if exposure == "latent" and len(drugs) > 1:
            raise DesignError(
                "exposure='latent' models one drug, without a comparator. Pool codes with "
                "drug={name: [codes]}, and adjust for other drugs with confounders."
            )
        are_drugs = all(drug.codes.table == "prescriptions" for drug in drugs)
        if exposure in ("probability", "latent") and not are_drugs:
            raise DesignError(
                f"exposure={exposure!r} models how long a dispensing lasts, and a diagnosis is "
                "none. Use exposure='window'."
            )
        never_users_only = flag(arguments["exclude_past_users"], "exclude_past_users")
        cases, matched = Cases.learn(cohort, self.event), cohort.has("match_id")
        modifiers = column_names(self.modifiers, "modifiers")
        adjustment = Adjustment.learn(
            cohort,
            [drug.codes for drug in drugs],
            list(dict.fromkeys(column_names(self.covariates, "covariates") + modifiers)),
            self.confounders,
            self.confounder_window,
            self.history,
        )
        if (misplaced := adjustment.carried.of_prescription) and exposure != "latent":
            raise DesignError(
                f"covariates names {shorten(misplaced)} of the prescriptions, which non-users do "
                "not have. Such a column can only be a covariate of a waiting time model."
            )
        lag = whole_days(arguments["lag"], "lag", minimum=0)
        recency, self.window_ = self._read_window(cohort, exposure, drugs, lag)
        required = whole_days(self.look_back, "look_back", minimum=0)
        self.look_back_ = max(lag + max(self.window_, adjustment.look_back), required)
        days = lag, self.window_, self.look_back_
        builder = MatrixBuilder(
            exposure, drugs, cases, matched, adjustment, never_users_only, recency, *days
        )
        study, is_case = builder.eligible(cohort, Attrition(cohort))
        self._modifiers = [
            Covariate.learn_modifier(study.column(key, "modifiers")) for key in modifiers
        ]
        column, probability = None, None
        if exposure == "column":
            if self.exposure in adjustment.carried.of_person:
                raise DesignError(f"{self.exposure!r} cannot be both the exposure and a covariate.")
            column = ExposureColumn.learn(study.column(self.exposure, "exposure"), self.bands)
        if exposure == "probability":
            probability = ExposureProbability.learn(
                self.waiting_time_model, study.where(~is_case), drugs, adjustment
            )
        self.waiting_time_models_ = probability.models if probability else {}
        self._builder = replace(
            builder, modifiers=self._modifiers, column=column, probability=probability
        )
        warn_of_biases(self._builder, arguments, study, is_case)

    def _reads(self) -> Reads:
        is_column = not (isinstance(self.exposure, str) and self.exposure in _DEFAULT_WINDOWS)
        keys = ["drug"] * (not is_column) + ["comparator", "event", "confounders", "history"]
        reads = Reads({key: getattr(self, key) for key in keys})
        # Controls show how long supplies last, and whether past users are at risk.
        if self._exposure_given() in ("supply", "probability") or self.look_back:
            return reads
        has_columns = is_column or self.covariates is not None or self.modifiers is not None
        return replace(reads, controls="columns" if has_columns else "nothing")

    def _join(self, design: Any) -> Any:
        if flag(self.partitioned, "partitioned"):
            return design
        whole = gathered(design)
        # As the cohort's own rows would come, whatever the partitions were.
        keys = ["stratum", "outcome", "person_id"] if self._builder.matched else ["person_id"]
        ascending = [key != "outcome" for key in keys]
        return whole.sort_values(keys, ascending=ascending, kind="stable", ignore_index=True)

    def _attrition_by_partition(self, cohort: Any) -> list[list[Step]]:
        """The members of a matched set lie in different partitions, so count the sets here."""
        partitions = super()._attrition_by_partition(cohort)
        if not self._builder.matched:
            return partitions
        members = gathered(self._lazy_design(cohort)[["stratum", "outcome"]])
        counts = one_sided_sets(members["stratum"].array, members["outcome"].to_numpy() == 1)
        return [
            [
                step._replace(set_aside=0 if number else counts[step.step])
                if step.step in counts
                else step
                for step in steps
            ]
            for number, steps in enumerate(partitions)
        ]

    def _read_exposure(self, cohort: CohortArrays) -> str:
        exposure = self.exposure
        choices = {*_DEFAULT_WINDOWS, *cohort.frame.columns} - {*NESTED_COLUMNS}
        if not isinstance(exposure, str) or exposure not in choices:
            raise DesignError(
                f"exposure must be one of {shorten(list(_DEFAULT_WINDOWS))}, or the name of a "
                f"person column; got {exposure!r}."
            )
        return self._arguments()["exposure"] if exposure in _DEFAULT_WINDOWS else "column"

    def _unread(self) -> dict[str, str]:
        exposure = self._exposure_given()
        unread = {} if exposure == "supply" else dict.fromkeys(SUPPLY_OPTIONS, "window='supply'")
        if exposure in _DEFAULT_WINDOWS:
            unread["bands"] = "a person column as exposure"
        else:
            needed = "a drug as exposure, not a column: choose its days where you make the column"
            unread |= dict.fromkeys(_ONLY_FOR_DRUGS, needed)
        if exposure != "probability":
            unread["waiting_time_model"] = "exposure='probability'"
        if self.confounders is None:
            unread["confounder_window"] = "confounders"
        return unread

    def _exposure_given(self) -> str:
        return "supply" if is_supply(self.window) and self.exposure == "window" else self.exposure

    def _arguments(self) -> dict[str, Any]:
        """Spell ``window="supply"`` as ``exposure="supply"``."""
        arguments = super()._arguments() | {"exposure": self._exposure_given()}
        del arguments["partitioned"]  # Where the matrix lies is no part of the study.
        if is_supply(self.window) and arguments["exposure"] == "supply":
            arguments["window"] = None
        return arguments

    def _read_window(
        self, cohort: CohortArrays, exposure: str, drugs: list[StudyDrug], lag: int
    ) -> tuple[Recency, int]:
        """Return the windows of use, and the days that must be observed to tell use in them."""
        window = self._arguments()["window"]
        on_supply, has_pairs = exposure == "supply", is_listlike(window)
        if has_pairs and exposure not in ("window", "supply"):
            raise DesignError(f"exposure={exposure!r} needs one length as window, not pairs.")
        days = _DEFAULT_WINDOWS.get(exposure, 1)
        if window is not None and not has_pairs:
            days = whole_days(window, "window", minimum=1)
        recency = Recency(
            windows=read_windows(window) if has_pairs else [(0, 0 if on_supply else days - 1)],
            labelled=has_pairs,
            on_supply=on_supply,
            supply=Supply.read(self.get_params()),
        )
        if has_pairs or window is None:
            everybody = LookBack.of(cohort, 1).with_length(1, lag)
            known = (everybody.known(cohort.records_of(drug.codes)) for drug in drugs)
            longest = max(map(recency.longest_supply, known)) if on_supply else 1
            days = recency.days + min(longest, A_YEAR) - 1
        return recency, days

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        return self._builder.build(cohort, attrition)

    def _exposures(self) -> list[Exposure]:
        builder = self._builder
        drugs = builder.drugs if builder.has_windows else []
        return [Exposure(drug.codes, builder.recency.at_risk(builder.lag)) for drug in drugs]

    def _checks(self) -> list[Check]:
        return case_control_checks(self._builder, self.comparator is not None)

    def _timeline(self, person: CohortArrays, design: pd.DataFrame) -> dict[str, Spans]:
        # The person may be analysed in some of their matched sets only.
        windows = self._builder.eligible(person, Attrition(person))[0].windows
        if not self._builder.recency.labelled:
            name = "Window before the index date" if self._builder.drugs else "Index date"
            return {name: (windows.first, windows.last)}
        return self._builder.recency.spans(windows.last, person.periods.first.min())

    def _description(self) -> DesignDescription:
        # A study can be described before it is fitted, so the builder is looked up only when used.
        return describe_case_control(self._arguments(), lambda *own: self._builder.eligible(*own))
