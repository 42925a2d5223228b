"""The tables of `incidence` and `prevalence`: counts in, and rates with their limits out."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import significance, warn_of_no_effect
from skpharmaco.array_types import Floats
from skpharmaco.codes.conditions import warn_of_conditions
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.parts import each_part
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
from skpharmaco.rates.strata import PARTIAL, PERIOD, Strata
from skpharmaco.tables.disclosure import MASKED, Gate, masked
from skpharmaco.tables.durations import DAYS_A_YEAR, whole_days
from skpharmaco.tables.frames import is_dask

Arguments = Mapping[str, Any]


def incidence_table(cohort: Any, arguments: Arguments) -> pd.DataFrame:
    """`arguments` are those of ``cohort.pharmaco.incidence``."""
    alpha, gate, per = significance(arguments["alpha"]), _gate(arguments), arguments["per"]
    if isinstance(per, bool) or not isinstance(per, Real) or not 0 < float(per) < np.inf:
        raise DesignError(f"per must be a number of person-years, such as 1000; got {per!r}.")
    subject, washout = Subject.read(arguments, event_window=1), _read_washout(arguments["washout"])
    if not (washout and subject.on_supply):
        Supply.read(arguments).warn_unread("a drug's supply, and a washout in days")
    if not washout and arguments["window"] != "auto":
        warn_of_no_effect(["window"], "a washout in days")
    data, strata = _strata(cohort, arguments)
    parts = each_part(data, count_incident, subject, strata, washout)
    counts = _total(parts, strata)
    if at_entry := [part.at_entry for part in parts if part.at_entry is not None]:
        warn_of_unseen_history(np.sum(at_entry, axis=0))
    if washout is None:
        warn_of_no_denominator(int(counts["events"].sum()), sum(part.n_persons for part in parts))

    table = counts.drop(columns=["days", "cases", "persons"])
    table["events"] = gate.counts(counts["events"], counts["cases"])
    table["person_years"] = gate.time(counts["days"] / DAYS_A_YEAR, counts["persons"])
    rare = _rare_values(counts, strata.by, counts["persons"], gate)
    if arguments["standard"] is None:
        events, years = (table[key].to_numpy() for key in ("events", "person_years"))
        rates = events, *poisson_limits(events, alpha)
        table["rate"], table["lower"], table["upper"] = per * np.array(rates) / years
    else:
        table = _standardised(table, strata, arguments["standard"], float(per), alpha)
    table = _finished(table, strata, ["events"], rare)
    table.attrs = {"per": per}
    return table


def prevalence_table(cohort: Any, arguments: Arguments) -> pd.DataFrame:
    """`arguments` are those of ``cohort.pharmaco.prevalence``."""
    alpha, gate = significance(arguments["alpha"]), _gate(arguments)
    subject = Subject.read(arguments, event_window=None)
    if not subject.on_supply:
        Supply.read(arguments).warn_unread("a drug's supply")
    data, strata = _strata(cohort, arguments)
    table = _total(each_part(data, count_prevalent, subject, strata), strata)
    rare = _rare_values(table, strata.by, table["population"], gate)
    persons, population = (gate.counts(table[key], table[key]) for key in ("persons", "population"))
    if not gate.rounds:  # The persons without a record would follow by subtraction.
        persons[gate.is_few(table["population"] - table["persons"])] = np.nan
    persons[np.isnan(population)] = np.nan
    table = table.assign(persons=persons, population=population, share=persons / population)
    table["lower"], table["upper"] = binomial_limits(persons, population, alpha)
    return _finished(table, strata, ["persons", "population"], rare)


def _gate(arguments: Arguments) -> Gate:
    return Gate.read(arguments["min_count"], arguments["round_to"])


def _read_washout(washout: Any) -> int | None:
    if isinstance(washout, str) and washout == "all":
        return None
    try:
        return whole_days(washout, "washout", minimum=0)
    except DesignError as error:
        raise DesignError(f"{error} It may also be 'all', for the first record ever.") from None


def _strata(cohort: Any, arguments: Arguments) -> tuple[Any, Strata]:
    data = cohort if is_dask(cohort) else CohortArrays.of(cohort)
    by, age_bands, period, on = map(arguments.get, ("by", "age_bands", "period", "on"))
    return data, Strata.read(data, by, age_bands, period, on)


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
