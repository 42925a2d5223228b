"""The methods of ``df.pharmaco``."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skpharmaco.accessor.description import Contents, code_counts, listed_counts, listed_table
from skpharmaco.accessor.episodes import episode_table, has_conditions, where_counts
from skpharmaco.accessor.steps import CohortSteps
from skpharmaco.arguments import one_of
from skpharmaco.codes.conditions import WhereCounts, warn_of_conditions
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.making import build_cohort
from skpharmaco.cohort.stacked import as_cohort, long_tables
from skpharmaco.exposure.supply import Supply
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.schemas import SCHEMAS
from skpharmaco.tables.validation import check_tables, rename_columns


@pd.api.extensions.register_dataframe_accessor("pharmaco")
class PharmacoAccessor(CohortSteps):
    """Inspect a cohort or a table, and say who is studied. No method changes the frame.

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
        return Contents.of(CohortArrays(self._frame)).as_series()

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
        cohort = as_cohort(self._frame)
        ledger = Ledger.of_cohort(cohort)
        ledger.codes = {}  # The user may recode the tables.
        return {name: ledger.attach(table) for name, table in long_tables(cohort).items()}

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
            for an item that matches nothing, or "other spelling" for a code that was missed.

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
        cohort = CohortArrays(self._frame)
        if codes is None:
            return code_counts(cohort)
        return listed_table(codes, listed_counts(cohort, codes))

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
        tables = rename_columns({name: self._frame}, columns)
        check_tables(tables)
        return tables[name].copy()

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
        restrict : Keeps only the days on a drug, with ``during``.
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
            cohort = self._cohort_of_table(self.validate("prescriptions", columns=columns))
        if has_conditions(drug):
            warn_of_conditions(self._where_counts(cohort, drug))
        supply = Supply.read({"grace_period": grace_period, "stockpiling": stockpiling})
        return self._episodes(cohort, drug, supply, days_supply)

    def _where_counts(self, cohort: pd.DataFrame, drug: Codes) -> list[list[WhereCounts]]:
        return [where_counts(CohortArrays(cohort), drug)]

    def _episodes(self, cohort: pd.DataFrame, *rules: Any) -> pd.DataFrame:
        return episode_table(CohortArrays(cohort), *rules)

    def _cohort_of_table(self, table: pd.DataFrame) -> pd.DataFrame:
        any_day, ledger = table["date"].iloc[0] if len(table) else 0, Ledger()
        cohort = build_cohort(None, table, None, None, (any_day, any_day), ledger)
        ledger.warn()
        return cohort

    def _likely_table(self, columns: Mapping[str, str] | None) -> str:
        names = {*self._frame.columns, *(columns or ())}
        marks = {"drug": "prescriptions", "event": "events", "observation_start": "persons"}
        return next((table for key, table in marks.items() if key in names), "prescriptions")
