"""`CaseControlTransformer`: from cases and controls to their exposure on the index date."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpharmaco.arguments import Columns, column_names, flag, is_listlike
from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.description import DesignDescription, Spans
from skpharmaco.base.gathering import Reads
from skpharmaco.base.partitioned import gathered
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.checks.contract import Check, NotEvaluated, Study
from skpharmaco.checks.same_day import warn_of_same_day_treatment
from skpharmaco.checks.unseen_supplies import warn_of_unseen_supplies
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.case_control.adjustment import Adjustment
from skpharmaco.designs.case_control.cases import Cases, one_sided_sets
from skpharmaco.designs.case_control.checks import records as record_checks
from skpharmaco.designs.case_control.checks.earlier_use import (
    earlier_use_check,
    later_use_check,
    warn_of_users_alone,
)
from skpharmaco.designs.case_control.description import describe_case_control
from skpharmaco.designs.case_control.exposures import (
    DaysBefore,
    ExposureColumn,
    ExposureProbability,
    Recency,
    read_windows,
)
from skpharmaco.designs.case_control.look_back import LookBack, spread
from skpharmaco.designs.waiting_time.checks.assumptions import waiting_time_checks
from skpharmaco.designs.waiting_time.estimator import WaitingTimeDistribution
from skpharmaco.designs.waiting_time.transformer import A_YEAR
from skpharmaco.designs.waiting_time.windows import Carried, observed_throughout
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.supply import SUPPLY_OPTIONS, Supply, is_supply
from skpharmaco.matrix.columns import ADJUST, EXPOSURE
from skpharmaco.matrix.covariates import Covariate, with_modifiers
from skpharmaco.messages import Message, shorten
from skpharmaco.selection.attrition import Attrition, Step
from skpharmaco.selection.rules import StudyDrug, study_drugs
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack
from skpharmaco.timeline.windows import OPEN_END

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
        self._exposure, arguments = self._read_exposure(cohort), self._arguments()
        self._drugs = []
        if self._exposure != "column":
            self._drugs = study_drugs(cohort, self.drug, self.comparator, event=self.event)
        if self._exposure == "latent" and len(self._drugs) > 1:
            raise DesignError(
                "exposure='latent' models one drug, without a comparator. Pool codes with "
                "drug={name: [codes]}, and adjust for other drugs with confounders."
            )
        are_drugs = all(drug.codes.table == "prescriptions" for drug in self._drugs)
        if self._exposure in ("probability", "latent") and not are_drugs:
            raise DesignError(
                f"exposure={self._exposure!r} models how long a dispensing lasts, and a diagnosis "
                "is none. Use exposure='window'."
            )
        self._never_users_only = flag(arguments["exclude_past_users"], "exclude_past_users")
        self._cases = Cases.learn(cohort, self.event)
        self._matched = cohort.has("match_id")
        modifiers = column_names(self.modifiers, "modifiers")
        self._adjustment = Adjustment.learn(
            cohort,
            [drug.codes for drug in self._drugs],
            list(dict.fromkeys(column_names(self.covariates, "covariates") + modifiers)),
            self.confounders,
            self.confounder_window,
            self.history,
        )
        if (misplaced := self._adjustment.carried.of_prescription) and self._exposure != "latent":
            raise DesignError(
                f"covariates names {shorten(misplaced)} of the prescriptions, which non-users do "
                "not have. Such a column can only be a covariate of a waiting time model."
            )
        self._learn_windows(cohort, arguments)
        study, is_case = self._eligible(cohort, Attrition(cohort))
        self._modifiers = [
            Covariate.learn_modifier(study.column(key, "modifiers")) for key in modifiers
        ]
        self._column, self._probability = None, None
        if self._exposure == "column":
            if self.exposure in self._adjustment.carried.of_person:
                raise DesignError(f"{self.exposure!r} cannot be both the exposure and a covariate.")
            self._column = ExposureColumn.learn(study.column(self.exposure, "exposure"), self.bands)
        if self._exposure == "probability":
            self._probability = ExposureProbability.learn(
                self.waiting_time_model, study.where(~is_case), self._drugs, self._adjustment
            )
        self.waiting_time_models_ = self._probability.models if self._probability else {}
        self._warn_of_biases(study, is_case)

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
        keys = ["stratum", "outcome", "person_id"] if self._matched else ["person_id"]
        ascending = [key != "outcome" for key in keys]
        return whole.sort_values(keys, ascending=ascending, kind="stable", ignore_index=True)

    def _attrition_by_partition(self, cohort: Any) -> list[list[Step]]:
        """The members of a matched set lie in different partitions, so count the sets here."""
        partitions = super()._attrition_by_partition(cohort)
        if not self._matched:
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
        if is_supply(self.window) and arguments["exposure"] == "supply":
            arguments["window"] = None
        return arguments

    def _learn_windows(self, cohort: CohortArrays, arguments: dict[str, Any]) -> None:
        window, self._lag = arguments["window"], whole_days(arguments["lag"], "lag", minimum=0)
        on_supply, has_pairs = self._exposure == "supply", is_listlike(window)
        if has_pairs and self._exposure not in ("window", "supply"):
            raise DesignError(f"exposure={self._exposure!r} needs one length as window, not pairs.")
        self.window_ = _DEFAULT_WINDOWS.get(self._exposure, 1)
        if window is not None and not has_pairs:
            self.window_ = whole_days(window, "window", minimum=1)
        whole = (0, 0 if on_supply else self.window_ - 1)
        self._recency = Recency(
            windows=read_windows(window) if has_pairs else [whole],
            labelled=has_pairs,
            on_supply=on_supply,
            supply=Supply.read(self.get_params()),
        )
        if has_pairs or window is None:
            everybody = LookBack.of(cohort, 1).with_length(1, self._lag)
            known = (everybody.known(self._records(cohort, drug)) for drug in self._drugs)
            longest = max(map(self._recency.longest_supply, known)) if on_supply else 1
            self.window_ = self._recency.days + min(longest, A_YEAR) - 1
        required = whole_days(self.look_back, "look_back", minimum=0)
        self.look_back_ = max(self._lag + max(self.window_, self._adjustment.look_back), required)

    def _warn_of_biases(self, study: LookBack, is_case: Mask) -> None:
        cohort, recency, adjusted = study.cohort, self._recency, self._adjustment.carried.of_person
        record_checks.warn_of_later_records(study, [self.exposure] * (not self._drugs) + adjusted)
        # A look-back beyond the window is how a search over windows is set up.
        is_search = self._exposure == "window" and self.look_back_ > self._lag + self.window_
        is_crude = not (adjusted or self._adjustment.derived) and self.comparator is None
        each_drug = [self._records(cohort, drug) for drug in self._drugs]
        if each_drug:
            warn_of_users_alone(study, each_drug)
        for drug, records in zip(self._drugs, each_drug, strict=True):
            name = drug.codes.name
            if recency.mixes_day_zero and not self._lag:
                event_keys = pack(study.person, study.index_day)[is_case]
                remedy = Message("Leave that day out with lag=1.")
                warn_of_same_day_treatment(event_keys, records.keys, name, remedy)
            if (
                recency.on_supply
                and self._arguments()["window"] is not None
                and not recency.labelled
            ):
                days_read = Intervals(study.person, study.windows.last, study.windows.last)
                supplies = recency.supply.from_own_day().days(study.known(records))
                warn_of_unseen_supplies(cohort, name, records, supplies, days_read)
            if is_search and is_crude and not recency.labelled:
                whole = study.with_length(self.look_back_ - self._lag)
                record_checks.warn_of_risk_in_past_users(
                    whole, is_case, self._sets(study), records, name
                )

    def _sets(self, study: LookBack) -> Ints:
        if not self._matched:
            return np.zeros(len(study.person), dtype=np.int64)
        return pd.factorize(study.column("match_id", "A matched study"))[0]

    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        study, is_case = self._eligible(cohort, attrition)
        columns = {"person_id": cohort.person_ids(study.person)}
        if self._matched:
            columns["stratum"] = study.column("match_id", "A matched study").array
            for reason, n_persons in one_sided_sets(columns["stratum"], is_case).items():
                attrition.note(reason, n_persons)
        columns["outcome"] = is_case.view(np.int8)
        if self._exposure == "latent":
            carried = Carried([], self._adjustment.carried.of_prescription)
            users, rows = study.waiting_times(self._records(cohort, self._drugs[0]), carried)
            columns |= {key: spread(users[key], rows) for key in users.columns[1:]}
            columns["window"] = study.windows.days
        columns |= with_modifiers(self._effects(study), self._modifiers, cohort, study.person)
        adjusted = self._adjustment.of_persons(study) | self._adjustment.of_records(study)
        return pd.DataFrame(columns | {ADJUST + key: values for key, values in adjusted.items()})

    def _effects(self, study: LookBack) -> dict[str, NDArray[Any]]:
        if self._column is not None:
            return {EXPOSURE + label: term for label, term in self._column.terms(study).items()}
        if self._probability is not None:
            return {drug.column: self._probability.of(study, drug) for drug in self._drugs}
        return {
            drug.column + label: term.view(np.int8)
            for drug in self._drugs
            for label, term in zip(self._recency.labels, self._uses(study, drug), strict=True)
        }

    def _exposures(self) -> list[Exposure]:
        drugs = self._drugs if self._exposure in ("window", "supply") else []
        return [Exposure(drug.codes, self._recency.at_risk(self._lag)) for drug in drugs]

    def _checks(self) -> list[Check]:
        found = []
        if self._probability is not None:
            found += waiting_time_checks(self._control_waiting_times)
        if self._exposure in ("window", "supply"):
            found.append(record_checks.beyond_window_check(self._with_earlier_use))
        # What users share with those of a comparator is no bias.
        if self._drugs and self.comparator is None:
            found.append(earlier_use_check(self._histories))
        return found + [later_use_check(self._persons_and_drugs)] * bool(self._drugs)

    def _persons_and_drugs(self, study: Study) -> tuple[LookBack, list[Records]]:
        eligible = self._eligible(study.cohort, Attrition(study.cohort))[0]
        return eligible, [self._records(study.cohort, drug) for drug in self._drugs]

    def _histories(self, study: Study) -> tuple[LookBack, list[tuple[str, Records]], int]:
        eligible = self._with_past_users(study.cohort)
        drugs = [(drug.codes.name, self._records(study.cohort, drug)) for drug in self._drugs]
        return eligible, drugs, self.window_ if self._exposure in ("window", "supply") else 0

    def _with_past_users(self, cohort: CohortArrays) -> LookBack:
        """Return the persons who are analysed, for a check that needs past users among them."""
        if self._recency.windows[-1][1] == OPEN_END or self._never_users_only:
            raise NotEvaluated(Message("no past user is in the reference group"))
        return self._eligible(cohort, Attrition(cohort))[0]

    def _control_waiting_times(
        self, study: Study
    ) -> Iterator[tuple[str, WaitingTimeDistribution, pd.DataFrame]]:
        """Yield each drug's model, and the design matrix that it was fitted on."""
        eligible, is_case = self._eligible(study.cohort, Attrition(study.cohort))
        return self._probability.fits(eligible.where(~is_case)) if self._probability else iter(())

    def _with_earlier_use(self, study: Study) -> tuple[pd.DataFrame, list[str]]:
        """Add a term for the use just before the earliest window, against never-use."""
        cohort = study.cohort
        added: dict[str, np.ndarray] = {}
        eligible = self._with_past_users(cohort)
        for drug in self._drugs:
            records = self._records(cohort, drug)
            added |= record_checks.earlier_use(eligible, self._recency, records, drug.column)
        tested = [key for key in added if not key.startswith(ADJUST)]
        return self._design(cohort, Attrition(cohort)).assign(**added), tested

    def _timeline(self, person: CohortArrays, design: pd.DataFrame) -> dict[str, Spans]:
        # The person may be analysed in some of their matched sets only.
        windows = self._eligible(person, Attrition(person))[0].windows
        if not self._recency.labelled:
            name = "Window before the index date" if self._drugs else "Index date"
            return {name: (windows.first, windows.last)}
        return self._recency.spans(windows.last, person.periods.first.min())

    def _eligible(self, cohort: CohortArrays, attrition: Attrition) -> tuple[LookBack, Mask]:
        """Return the persons who are analysed, and mark the cases among them."""
        study = LookBack.of(cohort, self.look_back_)
        is_case = self._cases.among(study)
        attrition.start(events=int(is_case.sum()))

        def keep(rule: str, kept: Mask) -> LookBack:
            left = study.where(kept)
            attrition.keep_persons(rule, cohort.has_any(left.person), is_case[left.person].sum())
            return left

        rule = f"observed on the {self.look_back_} days up to the index date"
        if self._exposure == "column" and self.look_back_ == 1:
            rule = "observed on the index date"
        study = keep(rule, observed_throughout(cohort, study.windows))
        study = study.with_length(self.window_, self._lag)
        if self._never_users_only:
            past = [
                study.ever(self._records(cohort, drug)) & ~np.any(self._uses(study, drug), axis=0)
                for drug in self._drugs
            ]
            study = keep("not a past user", ~np.logical_or.reduce(past))
        return study, is_case[study.person]

    def _uses(self, study: LookBack, drug: StudyDrug) -> list[Mask]:
        return self._recency.terms(study, self._records(study.cohort, drug))

    @staticmethod
    def _records(cohort: CohortArrays, drug: StudyDrug) -> Records:
        return cohort.records_of(drug.codes)

    def _description(self) -> DesignDescription:
        return describe_case_control(self._arguments(), self._eligible)
