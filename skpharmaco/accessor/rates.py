"""The methods of ``df.pharmaco`` for incidence and prevalence."""

from typing import Any

import pandas as pd

from skpharmaco.arguments import Columns
from skpharmaco.codes.sets import Codes
from skpharmaco.rates.strata import AgeBands, Dates
from skpharmaco.rates.tables import incidence_table, prevalence_table
from skpharmaco.tables.durations import Duration


class RateMethods:
    _frame: pd.DataFrame

    def incidence(
        self,
        *,
        event: Codes = None,
        drug: Codes = None,
        by: Columns = None,
        age_bands: AgeBands = None,
        period: Duration | None = None,
        washout: Duration = "all",
        per: float = 100_000,
        standard: Any = None,
        window: Duration = "auto",
        grace_period: Duration = 0,
        stockpiling: bool = False,
        alpha: float = 0.05,
        min_count: int | None = None,
        round_to: int | None = None,
    ) -> pd.DataFrame:
        """Return the rate of an event, or of new use of a drug, in each stratum.

        Each observed day at risk belongs to one stratum, so the strata add up to the total. A
        person's records on one day count once, and that day is at risk. Records from outside
        observation are not counted, but they do end the time at risk.

        Parameters
        ----------
        event, drug : code, list or CodeList
            What to count: one of the two. Its codes are pooled.
        by : str or list, optional
            Person columns. A missing value is a stratum of its own.
        age_bands : list or duration, optional
            The ages at which a new band starts, such as ``["18y", "65y"]``, or one width.
        period : {"year", "quarter", "month", "week"} or duration, optional
            Calendar periods; a week starts on Monday. A length counts from the first day observed.
        washout : "all" or duration, default="all"
            With "all", a person is at risk until their first record ever. With a duration, they
            are at risk again that long after their latest record has ended; with 0, always.
        per : float, default=100_000
            The person-years to which a rate refers.
        standard : list, dict or table, optional
            A population by which to weight the strata, which then become one row: a size for
            each age band, a dict by stratum, or a table with the strata's columns and
            ``population`` or ``person_years``, such as another result of this method.
        window : "auto", "supply" or duration, default="auto"
            How long a record lasts before the washout begins. "auto" is a prescription's supply,
            and the day of an event.
        grace_period, stockpiling
            As for `episodes`.
        alpha : float, default=0.05
            The limits have level ``1 - alpha``.
        min_count, round_to : int, optional
            As for `report`: mask what rests on fewer persons, and round the other counts. Rates
            and limits are worked out from what is shown.

        Returns
        -------
        DataFrame
            A row for each stratum with time at risk: its ``period`` (the first day), ``age_band``
            and `by` columns; ``events``, ``person_years`` and ``rate``; and the exact Poisson
            limits ``lower`` and ``upper``. ``partial`` marks a period with a day on which nobody
            is observed. A standardised ``rate`` has gamma limits, and ``crude_rate`` beside it.

        See Also
        --------
        prevalence : The share of persons with a drug or a condition.
        skpharmaco.plotting.plot_rates : Draws this table.

        References
        ----------
        Fay and Feuer (1997), Statistics in Medicine 16, 791.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco as sp
        >>> events = pd.DataFrame({"person_id": [1, 2], "date": ["2020-12-31", "2021-12-31"]})
        >>> cohort = sp.make_cohort(
        ...     events=events.assign(event="stroke"), study_period=("2020-01-01", "2021-12-31")
        ... )
        >>> rates = cohort.pharmaco.incidence(event="stroke", period="year", per=100)
        >>> rates[["events", "person_years", "rate", "lower", "upper"]].round(1)
           events  person_years   rate  lower  upper
        0       1           2.0   49.9    1.3  278.0
        1       1           1.0  100.1    2.5  557.5
        """
        return incidence_table(self._frame, locals())

    def prevalence(
        self,
        *,
        event: Codes = None,
        drug: Codes = None,
        by: Columns = None,
        age_bands: AgeBands = None,
        period: Duration | None = None,
        on: Dates = None,
        window: Duration | None = "auto",
        grace_period: Duration = 0,
        stockpiling: bool = False,
        alpha: float = 0.05,
        min_count: int | None = None,
        round_to: int | None = None,
    ) -> pd.DataFrame:
        """Return the share of persons who use a drug, or have a condition, in each stratum.

        The population of a period is everybody who is observed on a day of it. Each of them
        counts once, at their age on the first such day, so a period's strata add up to its total.

        Parameters
        ----------
        event, drug, by, age_bands, period
            As for `incidence`.
        on : date or list of dates, optional
            Count on these days, in place of periods.
        window : "auto", "supply", duration or None, default="auto"
            How long a record lasts; None is indefinitely. With "auto", a prescription lasts its
            supply, and a diagnosis indefinitely. With 1, only the records dated in a period count.
        grace_period, stockpiling, alpha, min_count, round_to
            As for `incidence`.

        Returns
        -------
        DataFrame
            A row for each stratum in which somebody is observed: its ``period`` or ``date``,
            ``age_band`` and `by` columns; the ``persons`` whose record lasts into an observed
            day, the ``population`` and their ``share``; and the exact binomial limits ``lower``
            and ``upper``. ``partial`` is as for `incidence`.

        See Also
        --------
        incidence : The rate of new records.
        skpharmaco.plotting.plot_rates : Draws this table.

        Examples
        --------
        >>> import pandas as pd
        >>> import skpharmaco as sp
        >>> fills = pd.DataFrame({"person_id": [1, 2], "date": [1, 21], "days_supply": 30})
        >>> cohort = sp.make_cohort(prescriptions=fills.assign(drug="A"), study_period=(1, 100))
        >>> cohort.pharmaco.prevalence(drug="A", on=[25, 40]).round(2)
           date  persons  population  share  lower  upper
        0    25        2           2    1.0   0.16   1.00
        1    40        1           2    0.5   0.01   0.99
        """
        return prevalence_table(self._frame, locals())
