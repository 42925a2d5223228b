"""``df.pharmaco.incidence`` and ``prevalence``: counts in, and rates with their limits out."""

from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import Columns, is_all, is_number, significance, warn_of_no_effect
from skpharmaco.array_types import Floats
from skpharmaco.codes.conditions import warn_of_conditions
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.parts import each_part, unpacked
from skpharmaco.exceptions import DesignError, DesignWarning, RecordWarning
from skpharmaco.exposure.supply import Supply
from skpharmaco.inference.intervals.counts import (
    binomial_limits,
    poisson_limits,
    weighted_poisson_limits,
)
from skpharmaco.messages import Count, Label, Message, warn
from skpharmaco.rates.counting import Counted, Subject, count_incident, count_prevalent
from skpharmaco.rates.entry import warn_of_no_denominator, warn_of_unseen_history
from skpharmaco.rates.standard import read_standard
from skpharmaco.rates.strata import PARTIAL, PERIOD, AgeBands, Dates, Strata
from skpharmaco.tables.disclosure import MASKED, Gate, masked
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, whole_days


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
        alpha, gate = significance(alpha), Gate.read(min_count, round_to)
        supply = Supply.read(locals())
        if not (is_number(per) and 0 < per < np.inf):
            raise DesignError(f"per must be a number of person-years, such as 1000; got {per!r}.")
        subject = Subject.read(drug, event, window, supply, event_window=1)
        free_days = _read_washout(washout)
        if not (free_days and subject.on_supply):
            supply.warn_unread("a drug's supply, and a washout in days")
        if not free_days and window != "auto":
            warn_of_no_effect(["window"], "a washout in days")
        cohort = unpacked(self._frame)
        strata = Strata.read(cohort, by, age_bands, period, on=None)
        parts = each_part(cohort, count_incident, subject, strata, free_days)
        counts = _total(parts, strata)
        if at_entry := [part.at_entry for part in parts if part.at_entry is not None]:
            warn_of_unseen_history(np.sum(at_entry, axis=0))
        if free_days is None:
            warn_of_no_denominator(int(counts["events"].sum()), sum(p.n_persons for p in parts))

        table = counts.drop(columns=["days", "cases", "persons"])
        table["events"] = gate.counts(counts["events"], counts["cases"])
        table["person_years"] = gate.time(counts["days"] / DAYS_A_YEAR, counts["persons"])
        rare = _rare_values(counts, strata.by, counts["persons"], gate)
        if standard is None:
            events, years = (table[key].to_numpy() for key in ("events", "person_years"))
            rates = events, *poisson_limits(events, alpha)
            table["rate"], table["lower"], table["upper"] = per * np.array(rates) / years
        else:
            table = _standardised(table, strata, standard, float(per), alpha)
        table = _finished(table, strata, ["events"], rare)
        table.attrs = {"per": per}
        return table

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
        alpha, gate = significance(alpha), Gate.read(min_count, round_to)
        supply = Supply.read(locals())
        subject = Subject.read(drug, event, window, supply, event_window=None)
        if not subject.on_supply:
            supply.warn_unread("a drug's supply")
        cohort = unpacked(self._frame)
        strata = Strata.read(cohort, by, age_bands, period, on)
        table = _total(each_part(cohort, count_prevalent, subject, strata), strata)
        rare = _rare_values(table, strata.by, table["population"], gate)
        persons, population = (gate.counts(table[k], table[k]) for k in ("persons", "population"))
        if not gate.rounds:  # The persons without a record would follow by subtraction.
            persons[gate.is_few(table["population"] - table["persons"])] = np.nan
        persons[np.isnan(population)] = np.nan
        table = table.assign(persons=persons, population=population, share=persons / population)
        table["lower"], table["upper"] = binomial_limits(persons, population, alpha)
        return _finished(table, strata, ["persons", "population"], rare)


def _read_washout(washout: Any) -> int | None:
    if is_all(washout):
        return None
    try:
        return whole_days(washout, "washout", minimum=0)
    except DesignError as error:
        raise DesignError(f"{error} It may also be 'all', for the first record ever.") from None


def _total(parts: list[Counted], strata: Strata) -> pd.DataFrame:
    warn_of_conditions(part.conditions for part in parts)
    if n_without_supply := sum(part.n_without_supply for part in parts):
        message = Message(
            "{n} prescriptions have no days of supply, and count for their own day only. Fill in "
            "days_supply or end_date, or say how long each lasts with window.",
            n=Count(n_without_supply),
        )
        warn(RecordWarning, message)
    return strata.total([part.table for part in parts])


def _rare_values(
    table: pd.DataFrame, by: list[str], persons: pd.Series, gate: Gate
) -> dict[str, pd.Series]:
    """Return the values of person columns that no stratum shows enough persons to have."""
    is_enough = ~gate.is_few(persons)
    return {key: table[key][~table[key].isin(table[key][is_enough])] for key in by}


def _standardised(
    table: pd.DataFrame, strata: Strata, standard: Any, per: float, alpha: float
) -> pd.DataFrame:
    keys, share = read_standard(standard, table, [key for key in strata.columns if key != PERIOD])
    left = [key for key in (*strata.columns, PARTIAL) if key in table and key not in keys]
    row = np.zeros(len(table), dtype=np.int64)
    if left:
        row = table.groupby(left, dropna=False, observed=True).ngroup().to_numpy()
    result = table[left].take(np.unique(row, return_index=True)[1]).reset_index(drop=True)

    def total(values: Any) -> Floats:
        return np.bincount(row, values, len(result)).astype(float)

    events, years = table["events"].to_numpy(), table["person_years"].to_numpy()
    weight, heaviest = per * share / years, np.zeros(len(result))
    np.fmax.at(heaviest, row, weight)
    rate = total(weight * events)
    rates = np.array(
        [rate, *weighted_poisson_limits(rate, total(weight**2 * events), heaviest, alpha)]
    )
    if (is_short := total(share) < 1 - 1e-9).any():
        message = Message(
            "In {n} rows nobody is at risk in some stratum of standard, so they have no "
            "standardised rate. Choose wider strata or longer periods.",
            n=Label(int(is_short.sum())),
        )
        warn(DesignWarning, message)
        rates[:, is_short] = np.nan
    result = result.assign(events=total(events), person_years=total(years))
    result["rate"], result["lower"], result["upper"] = rates
    return result.assign(crude_rate=per * result["events"] / result["person_years"])


def _finished(
    table: pd.DataFrame, strata: Strata, counts: list[str], rare: dict[str, pd.Series]
) -> pd.DataFrame:
    """Write "masked" for `rare` values, for what the gate withheld, and for all made from that."""
    numbers = [key for key in table if key not in (*strata.columns, PARTIAL)]
    bases = [key for key in (*counts, "person_years") if key in numbers]
    is_hidden = table[bases].isna().any(axis=1)
    for key in numbers:
        known = table[key].fillna(0) if key in bases else table[key].mask(is_hidden, 0)
        table[key] = masked(table[key], known.astype(np.int64) if key in counts else known)
    for key, values in rare.items():
        if key in table and len(values):
            table[key] = table[key].astype(object).mask(table[key].isin(values), MASKED)
    return table[sorted(table.columns, key=lambda key: key == PARTIAL)]
