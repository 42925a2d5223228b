"""Risk-set sampling of controls."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from skpharmaco.api_types import Frame, Table
from skpharmaco.arguments import Columns, one_of, whole_number
from skpharmaco.checks.broken_cohorts import warn_of_repeated_persons
from skpharmaco.codes.conditions import warn_of_conditions
from skpharmaco.codes.sets import Codes
from skpharmaco.codes.wording import seed_in_words
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, NoCasesWarning
from skpharmaco.inference.randomness import RandomState
from skpharmaco.messages import Message, warn
from skpharmaco.sampling.future_users import warn_of_future_users
from skpharmaco.sampling.partitioned import sample_partitions
from skpharmaco.sampling.record import note_sampling
from skpharmaco.sampling.risk_sets import SamplingRules, in_order_of_id, with_records
from skpharmaco.steps.base import RandomStep
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import SAMPLED, Ledger, Size


class SampleControls(RandomStep):
    """Match each case with controls who were at risk on the day of the event.

    A case is a person whose first event on record falls inside observation; that day is the
    index date. The controls are drawn without replacement from all who are observed on it, and
    have no event on or before it. A control may serve in several sets, and become a case later.
    Cases and controls meet the same conditions. A set with too few controls is kept, and a case
    without any control is dropped; a `RecordWarning` and every attrition table give the counts.

    The result has a row for each person in each set, and the columns ``index_date``, ``case`` and
    ``match_id``. The sets are drawn within the persons given, so every fold has whole sets.

    Parameters
    ----------
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    n_controls : int, default=4
        Controls for each case.
    match_on : str or list, optional
        Person columns that must be equal within a set. "birth_year" is worked out from
        ``birth_date`` and added, unless there is such a column; day 0 then starts a year.
    caliper : dict, optional
        Person columns, and the largest difference from the case that a control may have: a
        duration for dates, as in ``{"birth_date": "2y"}``, and otherwise a number.
    entry : str, optional
        A date column on which each person enters the cohort, such as a first prescription.
        Persons are at risk from that day on, and keep their earlier records. Those without a
        date are left out.
    time_scale : {"calendar", "entry"}, default="calendar"
        What a set shares: the date, or the days since `entry`. With "entry", each control's
        index date is as long after their own entry as the case's is.
    prior_observation : duration, default=0
        The minimum days of continuous observation before the index date.
    users_of : code or list, optional
        Keep only those with a prescription of one of these drugs on or before the index date.
    used_within : duration, optional
        That prescription must fall in this many days that end on the index date.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same sets, in whatever order the persons come.

    See Also
    --------
    CaseControlTransformer, CaseTimeControl : Analyse the matched sets.

    References
    ----------
    Lubin and Gail (1984), Biometrics 40, 63, doi:10.2307/2530744.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> study = make_pipeline(
    ...     sp.steps.SampleControls(event="stroke", match_on="sex", random_state=0),
    ...     sp.CaseControlTransformer("N05A*", window=14),
    ...     sp.CaseControl(),
    ... )
    >>> study.fit(sp.datasets.make_registry(2_000).cohort())[-1].effect_names_
    ['N05A*']
    """

    _code_arguments: ClassVar = {"drug": ("users_of",), "event": ("event",)}

    def __init__(
        self,
        *,
        event: Codes = None,
        n_controls: int = 4,
        match_on: Columns = (),
        caliper: Mapping[str, Duration] | None = None,
        entry: str | None = None,
        time_scale: str = "calendar",
        prior_observation: Duration = 0,
        users_of: Codes = None,
        used_within: Duration | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.event = event
        self.n_controls = n_controls
        self.match_on = match_on
        self.caliper = caliper
        self.entry = entry
        self.time_scale = time_scale
        self.prior_observation = prior_observation
        self.users_of = users_of
        self.used_within = used_within
        self.random_state = random_state

    def _apply(self, cohort: Any) -> Frame:
        n_controls, rng = whole_number(self.n_controls, "n_controls"), self._generator()
        if (
            one_of(self.time_scale, "time_scale", ("calendar", "entry")) == "entry"
            and self.entry is None
        ):
            raise DesignError("time_scale='entry' needs the date of entry. Name it with entry=...")
        rules = SamplingRules(
            event=self.event,
            match_on=_matching_columns(self.match_on),
            caliper=_caliper_columns(self.caliper),
            entry=self.entry,
            since_entry=self.time_scale == "entry",
            prior_observation=self.prior_observation,
            users_of=self.users_of,
            used_within=self.used_within,
        )
        lost = Ledger()
        if is_dask(cohort):
            members, ledger = sample_partitions(cohort, rules, rng, n_controls, lost)
            ledger.methods += seed_in_words(self.random_state)
            return members.frame(_close(ledger, lost, Size.total(members.summaries)))
        source = CohortArrays(in_order_of_id(cohort.frame))
        warn_of_repeated_persons(source)
        ledger = Ledger.of_cohort(source.frame)
        candidates = rules.candidates(source, ledger, lost)
        warn_of_conditions([candidates.where_counts])
        warn_of_future_users([candidates.future_use])
        note_sampling(ledger, rules, n_controls, source)
        ledger.methods += seed_in_words(self.random_state)
        sets = candidates.draw(rng, n_controls, lost)
        matched = with_records(source, sets, rules)
        return _close(ledger, lost, Size.of(matched)).attach(matched)


def sample_controls(
    cohort: Table,
    *,
    event: Codes = None,
    n_controls: int = 4,
    match_on: Columns = (),
    caliper: Mapping[str, Duration] | None = None,
    entry: str | None = None,
    time_scale: str = "calendar",
    prior_observation: Duration = 0,
    users_of: Codes = None,
    used_within: Duration | None = None,
    random_state: RandomState = None,
) -> Frame:
    """Match each case with controls who were at risk on the day of the event.

    This is `skpharmaco.steps.SampleControls` outside a pipeline. The rules are given there.

    Parameters
    ----------
    cohort : DataFrame
        From `make_cohort` or `stack_records`, with the persons who never had the event.
    event, n_controls, match_on, caliper, entry, time_scale
        As for `SampleControls`.
    prior_observation, users_of, used_within, random_state
        As for `SampleControls`.

    Returns
    -------
    DataFrame
        A cohort with a row for each person in each set, and the columns ``index_date``,
        ``case`` and ``match_id``. It is sorted by ``match_id``, each case first. If `cohort` is
        partitioned, so is the result, by person, and its index gives that order.

    See Also
    --------
    CaseControlTransformer, CaseTimeControl : Analyse the matched sets.

    Examples
    --------
    Person 2 is a control on day 30, and a case on day 60.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> cohort = sp.make_cohort(
    ...     pd.DataFrame(
    ...         {"person_id": [1, 2, 3], "observation_start": [1, 1, 50], "observation_end": 100}
    ...     ),
    ...     events=pd.DataFrame({"person_id": [1, 2], "date": [30, 60], "event": "bleed"}),
    ... )
    >>> matched = sp.sample_controls(cohort, n_controls=1, random_state=0)
    >>> matched[["match_id", "person_id", "case", "index_date"]]
       match_id  person_id   case  index_date
    0         1          1   True          30
    1         1          2  False          30
    2         2          2   True          60
    3         2          3  False          60
    """
    arguments = {key: value for key, value in locals().items() if key != "cohort"}
    return SampleControls(**arguments).transform(cohort)


def _close(ledger: Ledger, lost: Ledger, matched: Size) -> Ledger:
    """Enter the sampling in the `ledger`, and warn of what it `lost`."""
    ledger.add(lost)
    lost.warn()
    if matched.persons == 0:
        warn(NoCasesWarning, Message("There are no cases with a control."))
    return ledger.settle(matched, SAMPLED)


def _matching_columns(match_on: str | Sequence[str] | None) -> list[str]:
    keys = [] if match_on is None else np.ravel(np.array(match_on, dtype=object)).tolist()
    if not all(isinstance(key, str) for key in keys):
        raise DesignError(f"match_on must be a column's name or a list of them; got {match_on!r}.")
    return keys


def _caliper_columns(caliper: Mapping[str, Duration] | None) -> dict[str, Duration]:
    if caliper is not None and not isinstance(caliper, Mapping):
        raise DesignError(
            "caliper must give each column its distance, as in {'birth_date': '2y'}; "
            f"got {caliper!r}."
        )
    return dict(caliper or {})
