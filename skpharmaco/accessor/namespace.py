"""The methods of ``df.pharmaco``. On Dask, a cohort or a table that they return is partitioned."""

import inspect
from collections.abc import Callable, Mapping
from itertools import chain
from operator import attrgetter
from typing import Any

import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.arguments import one_of
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.contents import code_counts, contents
from skpharmaco.cohort.making import make_cohort
from skpharmaco.cohort.parts import each_part, map_parts, unpacked
from skpharmaco.cohort.stacked import long_table
from skpharmaco.exposure.episodes import episode_table
from skpharmaco.exposure.supply import Supply
from skpharmaco.partitions.steps import gather_step, map_step
from skpharmaco.rates.tables import RateMethods
from skpharmaco.steps import AddFirst, AddHistory, AddMatchedDate, Keep, Restrict
from skpharmaco.steps.base import CohortStep
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.tables.schemas import SCHEMAS
from skpharmaco.tables.validation import check_tables, rename_columns


def _method_of(step: type[CohortStep], name: str) -> Callable[..., Frame]:
    """Return the method that applies a step, with the step's own arguments and docstring."""

    def method(self: "PharmacoAccessor", *args: Any, **kwargs: Any) -> Frame:
        return step(*args, **kwargs).transform(self._frame)

    signature = inspect.signature(step.__init__).replace(return_annotation=Frame)
    vars(method)["__signature__"] = signature
    method.__doc__, method.__module__ = step.__doc__, step.__module__
    method.__name__ = method.__qualname__ = name
    return method


@pd.api.extensions.register_dataframe_accessor("pharmaco")
class PharmacoAccessor(RateMethods):
    """Inspect a cohort or a table, and say who is studied. No method changes the frame.

    ``add_first``, ``add_matched_date``, ``add_history``, ``keep`` and ``restrict`` each apply the
    step of that name in `skpharmaco.steps`, take its arguments, and return a new cohort.

    See Also
    --------
    make_cohort : Makes the cohort that most of the methods take.
    register_polars : Adds the same methods to Polars DataFrames.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> cohort = sp.datasets.make_registry(100).cohort()
    >>> list(cohort.pharmaco.tables())
    ['persons', 'prescriptions', 'events']
    """

    add_first = _method_of(AddFirst, "add_first")
    add_matched_date = _method_of(AddMatchedDate, "add_matched_date")
    add_history = _method_of(AddHistory, "add_history")
    keep = _method_of(Keep, "keep")
    restrict = _method_of(Restrict, "restrict")

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def describe(self) -> pd.Series:
        """Count a cohort's persons, person-years, records and codes, and what was set aside.

        The rows that start with "beforehand" count what was set aside or filled in when the
        cohort was made or restricted. They do not shrink when you select rows. As in the
        attrition, a person in several matched sets, or drawn twice, counts each time.

        See Also
        --------
        code_counts : The records and persons of each code.

        Examples
        --------
        >>> import skpharmaco as sp
        >>> sp.datasets.make_registry(100).cohort().pharmaco.describe()[["persons", "drugs"]]
        persons    100
        drugs        2
        Name: count, dtype: object
        """
        return contents(self._frame)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return a cohort's "persons" (a row for each period), "prescriptions" and "events".

        ``make_cohort(**tables)`` makes the cohort again, with each person once. The tables carry
        the cohort's attrition with them.

        See Also
        --------
        make_cohort : The reverse.

        Examples
        --------
        >>> import skpharmaco as sp
        >>> list(sp.datasets.make_registry(100).cohort().pharmaco.tables()["events"].columns)
        ['person_id', 'date', 'event']
        """
        cohort = unpacked(self._frame)
        histories, sizes = zip(*each_part(cohort, attrgetter("ledger", "size")), strict=True)
        ledger = histories[0].settle(Size.total(sizes))
        ledger.codes = {}  # The user may recode the tables.
        names = ("persons", "prescriptions", "events")
        return {name: map_parts(cohort, _long_table, name, ledger) for name in names}

    def code_counts(self, codes: Codes = None) -> pd.DataFrame:
        """Count each code of a cohort, the most frequent of each table first.

        Parameters
        ----------
        codes : code, list, CodeList or dict, optional
            Show only what these match, among drugs and events, and what they do not.

        Returns
        -------
        DataFrame
            ``table``, ``code`` (as text), its ``records``, those of them ``in_observation``,
            and the ``persons`` who have one. A person who is in the cohort twice counts twice.
            With `codes`, also the name of the ``list``, and a ``status``: "matched", "no record"
            for an item that matches nothing, or why a code was narrowly missed: "other spelling",
            "other letter case", "below a listed code", "above a listed code" or "several codes in
            one".

        See Also
        --------
        CodeList : Pools codes as one drug or event.
        describe : The totals.

        Examples
        --------
        >>> import skpharmaco as sp
        >>> sorted(sp.datasets.make_registry(100).cohort().pharmaco.code_counts()["code"])
        ['N05AH03', 'N06AB04', 'fracture', 'stroke']
        """
        return code_counts(self._frame, codes)

    def validate(
        self, table: str | None = None, *, columns: Mapping[str, str] | None = None
    ) -> pd.DataFrame:
        """Check one long table as `make_cohort` does, and return a copy with standard names and
        types.

        Parameters
        ----------
        table : {"prescriptions", "events", "persons"}, optional
            By default prescriptions, unless the columns are those of another table.
        columns : dict, optional
            skpharmaco's column names mapped to yours, as in ``{"person_id": "pnr"}``.

        Raises
        ------
        RecordError
            With all of the table's problems.

        See Also
        --------
        make_cohort : Checks all of the tables together.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco
        >>> fills = pd.DataFrame({"pnr": [1], "date": [20200131], "drug": ["A"]})
        >>> fills.pharmaco.validate(columns={"person_id": "pnr"})
           person_id       date drug
        0          1 2020-01-31    A
        """
        name = self._likely_table(columns) if table is None else one_of(table, "table", SCHEMAS)
        if is_dask(self._frame):
            return map_step(_validated, self._frame.to_delayed(), name, columns)
        return _validated(self._frame, name, columns)

    def episodes(
        self,
        grace_period: Duration = 0,
        *,
        stockpiling: bool = False,
        drug: Codes = None,
        days_supply: Duration | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """Join the prescriptions of a table, or of a cohort, into treatment episodes.

        An episode is one person's unbroken run of days on one drug. Exact duplicates count
        once. Observation plays no part.

        Parameters
        ----------
        grace_period : duration, default=0
            Days added to the end of every supply, as in the transformers. A gap of up to this
            many days is bridged, and the episode ends this many days after its last supply.
        stockpiling : bool, default=False
            Start an early refill only when the earlier supply is used up. Grace days are never
            stockpiled.
        drug : code, list or dict, optional
            As in the transformers: a prefix or a dict pools codes, so that a switch among
            them goes on with the episode. By default each code is a drug.
        days_supply : duration, optional
            One length for every prescription, in place of ``days_supply`` and ``end_date``.
        columns : dict, optional
            skpharmaco's column names mapped to yours, as in ``{"person_id": "pnr"}``.

        Returns
        -------
        DataFrame
            ``person_id``, ``date`` (the first day), ``drug``, ``end_date`` (the last day),
            ``n_prescriptions`` and ``days_dispensed``. It is a prescriptions table itself.

        See Also
        --------
        Restrict : Keeps only the days on a drug, with ``during``.
        SCCSTransformer : Counts windows from each episode, with ``anchor="episode"``.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco
        >>> fills = pd.DataFrame({"person_id": 1, "date": [1, 21], "drug": "A", "days_supply": 30})
        >>> fills.pharmaco.episodes(stockpiling=True)
           person_id  date drug  end_date  n_prescriptions  days_dispensed
        0          1     1    A        60                2              60
        """
        cohort = self._frame
        if not {"prescriptions", "record"} & set(cohort.columns):
            cohort = _cohort_of(self.validate("prescriptions", columns=columns))
        return episode_table(cohort, drug, Supply.read(locals()), days_supply)

    def _likely_table(self, columns: Mapping[str, str] | None) -> str:
        names = {*self._frame.columns, *(columns or ())}
        marks = {"drug": "prescriptions", "event": "events", "observation_start": "persons"}
        return next((table for key, table in marks.items() if key in names), "prescriptions")


def _long_table(cohort: CohortArrays, name: str, ledger: Ledger) -> pd.DataFrame:
    return ledger.attach(long_table(cohort.frame, name))


def _validated(table: pd.DataFrame, name: str, columns: Mapping[str, str] | None) -> pd.DataFrame:
    tables = rename_columns({name: table}, columns)
    check_tables(tables)
    return tables[name].copy()


def _cohort_of(fills: Any) -> Frame:
    """Observation plays no part in episodes, so any day of the records' kind will do for it."""
    dates = gather_step(_first_date, fills.to_delayed()) if is_dask(fills) else [_first_date(fills)]
    any_day = next(chain(*dates), 0)
    return make_cohort(prescriptions=fills, study_period=(any_day, any_day))


def _first_date(fills: pd.DataFrame) -> list[Any]:
    return fills["date"].iloc[:1].tolist()
