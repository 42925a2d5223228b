"""The methods of ``df.pharmaco`` that say who is studied, and when."""

from collections.abc import Callable

import pandas as pd

from skpharmaco.array_types import Ints
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exposure.supply import Supply, is_supply
from skpharmaco.exposure.windows import Windows
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.steps.changes import Change
from skpharmaco.steps.first_dates import add_first, add_matched_date, known_dates, washout_windows
from skpharmaco.steps.history import DaysFromAnchor, add_history
from skpharmaco.steps.keeping import Condition, keep
from skpharmaco.steps.restriction import CutDate, Limits, Restriction, restrict
from skpharmaco.tables.durations import Duration


class CohortSteps:
    """Each method returns a new cohort, whose attrition has the step."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def add_first(
        self,
        name: str,
        *,
        drug: Codes = None,
        event: Codes = None,
        washout: Duration | None = None,
        window: Duration = "supply",
        grace_period: Duration = 0,
        stockpiling: bool = False,
    ) -> pd.DataFrame:
        """Add the date of each person's first record inside observation, or a missing value.

        Parameters
        ----------
        name : str
            The new column.
        drug, event : code, list or CodeList
            The records to read. Everything named is pooled.
        washout : duration, optional
            Take the first record that follows this many observed days in a row without a record or
            a supply of these codes, to find new users or incident events.
        window : "supply" or duration, default="supply"
            How long an earlier record lasts, before the washout begins. An event has no supply,
            and lasts one day.
        grace_period, stockpiling
            As for `episodes`.

        See Also
        --------
        keep : Leave out the persons without a date.
        add_history : Covariates at that date.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco as sp
        >>> fills = pd.DataFrame({"person_id": [1, 1, 2], "date": [20, 300, 90], "drug": "A"})
        >>> cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 365))
        >>> cohort.pharmaco.add_first("start", drug="A", washout=180)["start"].tolist()
        [300, <NA>]
        """
        supply = Supply.read({"grace_period": grace_period, "stockpiling": stockpiling})
        windows = washout_windows(drug, event, washout, window, supply)
        return self._apply(add_first, name, drug, event, washout, windows)

    def add_matched_date(
        self, name: str, *, like: str, random_state: RandomState = None
    ) -> pd.DataFrame:
        """Copy a date column, and give the persons without a date that of a random other person.

        The unexposed thus have their covariates measured at the same calendar times as the
        exposed. A person's date is drawn from those on which that person is observed; without
        any, it stays missing.

        Parameters
        ----------
        name : str
            The new column.
        like : str
            A date column, such as the first prescription from `add_first`.
        random_state : int, Generator or RandomState, optional
            The same seed gives the same dates, in whatever order the persons come.

        See Also
        --------
        add_history : Covariates at that date.

        References
        ----------
        Ji et al. (2017), Epidemiology 28, 529, doi:10.1097/EDE.0000000000000579.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco as sp
        >>> fills = pd.DataFrame({"person_id": [1, 2], "date": [20, 90], "drug": ["A", "B"]})
        >>> cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 365))
        >>> cohort = cohort.pharmaco.add_first("start", drug="A")
        >>> cohort.pharmaco.add_matched_date("baseline", like="start")["baseline"].tolist()
        [20, 20]
        """
        seed = int(as_generator(random_state).integers(2**63))
        return self._apply(add_matched_date, name, like, self._known_dates(like), seed)

    def add_history(
        self,
        name: str,
        *,
        drug: Codes = None,
        event: Codes = None,
        anchor: str = "index_date",
        window: DaysFromAnchor = (None, -1),
        measure: str = "any",
        grace_period: Duration = 0,
        stockpiling: bool = False,
    ) -> pd.DataFrame:
        """Add a covariate from the records that are dated in a window around a date column.

        Records outside observation count too. A `DesignWarning` counts the persons whose window
        is not wholly observed or, if it has an open end, not observed at all.

        Parameters
        ----------
        name : str
            The new column. It is missing where `anchor` is.
        drug, event : code, list or CodeList
            The records to read. Everything named is pooled.
        anchor : str, default="index_date"
            The date column that is day 0.
        window : (first, last) or "supply", default=(None, -1)
            Days from `anchor`. Both count, and None is no limit. "supply" reads the prescriptions
            whose supply covers `anchor`: current use.
        measure : {"any", "count", "days_since"} or a column, default="any"
            Whether there is a record; how many there are; the days from the latest to `anchor`,
            which are missing without one; or the sum of a column of the records.
        grace_period, stockpiling
            As for `episodes`.

        See Also
        --------
        add_first, add_matched_date : Make a date column.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco as sp
        >>> fills = pd.DataFrame({"person_id": 1, "date": [20, 50, 90], "drug": ["B", "B", "A"]})
        >>> cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 365))
        >>> cohort = cohort.pharmaco.add_first("start", drug="A")
        >>> cohort.pharmaco.add_history("n", drug="B", anchor="start", measure="count")["n"].item()
        2
        """
        supply = Supply.read({"grace_period": grace_period, "stockpiling": stockpiling})
        if not is_supply(window):
            supply.warn_unread("window='supply'")
        return self._apply(add_history, name, drug, event, anchor, window, measure, supply)

    def keep(self, condition: Condition, label: str) -> pd.DataFrame:
        """Keep the persons who meet a condition, as a step of every later attrition table.

        Parameters
        ----------
        condition : mask or function
            True or False for each row, or a function of the cohort that gives that. Persons for
            whom it is missing are left out, with a `RecordWarning`.
        label : str
            The step's name. It says who is left, as in "new users".

        See Also
        --------
        restrict : Keep days rather than persons.

        Examples
        --------
        >>> import skpharmaco as sp
        >>> cohort = sp.datasets.make_registry(100).cohort()
        >>> some = cohort.pharmaco.keep(lambda c: c["person_id"] <= 60, "the first sixty")
        >>> sp.SCCSTransformer("N05A*", "stroke").attrition(some)[["step", "persons"]].head(3)
                      step  persons
        0   in the extract      100
        1  the first sixty       60
        2    in the cohort       60
        """
        return self._apply(keep, condition, label)

    def restrict(
        self,
        *,
        period: Limits | None = None,
        age: tuple[Duration | None, Duration | None] | None = None,
        prior_observation: Duration | None = None,
        since: CutDate | None = None,
        until: CutDate | None = None,
        during: Codes = None,
        window: Windows = "supply",
        grace_period: Duration = 0,
        stockpiling: bool = False,
        outside: Codes = None,
        keep_stays_of: Codes = None,
    ) -> pd.DataFrame:
        """Return the cohort with its observation cut down to the days that qualify.

        Persons with no such day are dropped, and counted in every attrition table. The others
        keep all of their records, since earlier ones are history. A person whose observation
        is cut short is no longer ``censored``. A case series refuses, or warns of, a cut that
        follows from its own event.

        Parameters
        ----------
        period : (first, last), optional
            Dates or day numbers. Both count, and None is no limit.
        age : (youngest, oldest), optional
            ``("18y", "65y")`` is from the 18th birthday to the day of the 65th, in years of
            365.25 days. None is no limit. Needs ``birth_date``.
        prior_observation : duration, optional
            Leave out this many days at the start of every observation period.
        since, until : str or (str, duration), optional
            Date columns, whose own day counts. A pair shifts the date: ``("start", 90)`` is 90
            days after it, and ``("death_date", "-1y")`` a year before. If the date is missing,
            `since` keeps no days, and `until` keeps all.
        during : code, list or CodeList, optional
            Keep only the days that a supply of these drugs covers.
        window : "supply", duration, (first, last) or list of those, default="supply"
            Keep these days from each record of `during` instead. It may then be a diagnosis, as
            in ``"event:J18*"``.
        grace_period, stockpiling
            As for `episodes`.
        outside : code, list or CodeList, optional
            Leave out the stays of these events, from the day after ``date`` to ``end_date``.
            "*" is every event.
        keep_stays_of : code, list or CodeList, optional
            Do not leave out the stays that begin on the day of one of these events, whatever their
            other diagnoses. For a case series, name its event.

        See Also
        --------
        keep : Keep persons rather than days.

        Examples
        --------
        >>> import skpharmaco as sp
        >>> cohort = sp.datasets.make_registry(100).cohort()
        >>> later = cohort.pharmaco.restrict(period=("2015-01-01", None), prior_observation="1y")
        >>> later["observation_start"].min()
        Timestamp('2015-01-01 00:00:00')
        """
        rules = Restriction(
            prior_observation=prior_observation,
            period=period,
            age=age,
            since=since,
            until=until,
            during=during,
            window=window,
            grace_period=grace_period,
            stockpiling=stockpiling,
            outside=outside,
            keep_stays_of=keep_stays_of,
        )
        return self._apply(restrict, rules)

    def _apply(self, step: Callable[..., Change], *arguments: object) -> pd.DataFrame:
        return step(CohortArrays(self._frame), *arguments).recorded()

    def _known_dates(self, like: str) -> Ints:
        return known_dates(CohortArrays(self._frame), like)
