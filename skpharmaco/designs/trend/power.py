"""Plan a trend-in-trend study from its counts of exposed and unexposed persons."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from skpharmaco.api_types import Table
from skpharmaco.arguments import fraction, positive, significance
from skpharmaco.array_types import Floats
from skpharmaco.designs.trend.likelihood import Cells, RiskModel, cell_loglik, fit_trend
from skpharmaco.designs.trend.schema import exposure_counts_schema, trend_schema
from skpharmaco.designs.trend.statistics import FLAT_TREND, trend_strength
from skpharmaco.designs.trend.table import Clock, CountTable
from skpharmaco.exceptions import DesignError, IdentifiabilityWarning
from skpharmaco.matrix.columns import check_design
from skpharmaco.messages import Message, shorten, warn
from skpharmaco.tables.frames import as_pandas

ByStratum = float | Mapping[Any, float]


def trend_in_trend_power(
    X: Table,
    ratio: float,
    *,
    risk: ByStratum | None = None,
    confounding: ByStratum = 1.0,
    alpha: float = 0.05,
) -> float:
    """Return the chance that `TrendInTrend`'s profile interval leaves out 1.

    It is the large-sample power of the likelihood-ratio test, from the table of expected
    events. The baseline risk is taken to be steady, although the fit allows for a trend.

    Parameters
    ----------
    X : table
        ``stratum``, ``period``, and the persons exposed (``n1``) and unexposed (``n0``); or the
        table that `TrendInTrend` takes.
    ratio : float
        The true risk ratio.
    risk : float, or dict by stratum, optional
        A person's risk of the event in one period if nobody took the drug. By default, that of
        each stratum's unexposed in `X`.
    confounding : float, or dict by stratum, default=1.0
        The risk that the exposed would have without the drug, as a multiple of `risk`.
    alpha : float, default=0.05
        The level of the two-sided test.

    Returns
    -------
    float
        0, with a warning, if the trend in exposure is flat.

    See Also
    --------
    trend_in_trend_detectable_ratio : The smallest ratio detected with a given power.
    TrendInTrendTransformer : Makes the table from a cohort.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> table = pd.DataFrame({"stratum": 1, "period": [1, 2, 3], "n1": [0, 20_000, 0]})
    >>> table["n0"] = 100_000 - table["n1"]
    >>> round(sp.trend_in_trend_power(table, 1.5, risk=0.01), 2)
    0.72
    """
    ratio, alpha = positive(ratio, "ratio"), significance(alpha)
    plan = _Plan.read(X, risk, confounding)
    if plan is not None and ratio > plan.highest_ratio:
        raise DesignError(f"ratio={ratio!r} would put the risk of the exposed above 1. Lower it.")
    return 0.0 if plan is None else plan.power(ratio, alpha)


def trend_in_trend_detectable_ratio(
    X: Table,
    *,
    power: float = 0.8,
    risk: ByStratum | None = None,
    confounding: ByStratum = 1.0,
    alpha: float = 0.05,
) -> float:
    """Return the smallest risk ratio above 1 that `TrendInTrend` detects with this `power`.

    It is infinite if no ratio can be detected.

    Parameters
    ----------
    X, risk, confounding, alpha
        As for `trend_in_trend_power`.
    power : float, default=0.8

    See Also
    --------
    trend_in_trend_power : The power to detect a given ratio.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> table = pd.DataFrame({"stratum": 1, "period": [1, 2, 3], "n1": [0, 20_000, 0]})
    >>> table["n0"] = 100_000 - table["n1"]
    >>> round(sp.trend_in_trend_detectable_ratio(table, risk=0.01), 2)
    1.55
    """
    power, alpha = fraction(power, "power"), significance(alpha)
    if power <= alpha:
        raise DesignError(f"power must be above alpha; got {power!r} and {alpha!r}.")
    plan = _Plan.read(X, risk, confounding)
    if plan is None:
        return np.inf
    low = 1.0
    while low < plan.highest_ratio:
        high = min(2 * low, plan.highest_ratio)
        if plan.power(high, alpha) >= power:
            return float(optimize.brentq(lambda r: plan.power(r, alpha) - power, low, high))
        low = high
    return np.inf


@dataclass(frozen=True, repr=False)
class _Plan:
    """The cells of a study, and their risks if the drug does nothing."""

    cells: Cells
    risks: Floats

    @classmethod
    def read(cls, X: Table, risk: ByStratum | None, confounding: ByStratum) -> "_Plan | None":
        design = _as_counts(X)
        table = CountTable.read(design, Clock.learn(design["period"]))
        cells = table.cells
        if risk is not None:
            baseline = _for_each(risk, "risk", table.strata)
        elif cells.events[:, 0].any():
            person_time = cells.by_stratum(cells.person_time[:, 0])
            baseline = cells.by_stratum(cells.events[:, 0]) / np.maximum(person_time, 1)
        else:
            raise DesignError("X has no unexposed events to take the risk from. Pass risk=...")
        untreated = baseline * _for_each(confounding, "confounding", table.strata)
        risks = RiskModel(baseline, untreated, untreated, 0.0).risks(cells) * (cells.persons > 0)
        if ((risks < 0) | (risks >= 1)).any():
            raise DesignError(
                "risk and confounding put a risk outside 0 to 1. Keep risk x confounding below "
                "1, and confounding below 1 / (the highest share of a stratum that is exposed)."
            )
        if trend_strength(cells) >= FLAT_TREND and risks[:, 1].any():
            return cls(cells, risks)
        warn(
            IdentifiabilityWarning,
            Message(
                "The effect is not identified: the trend in exposure is flat, or the exposed have "
                "no risk. No ratio can be detected."
            ),
        )
        return None

    @property
    def highest_ratio(self) -> float:
        return float(0.999 / self.risks[:, 1].max())

    def power(self, ratio: float, alpha: float) -> float:
        risks = self.risks * [1.0, ratio]
        expected = replace(self.cells, events=self.cells.persons * risks)
        null = fit_trend(expected, null=True)
        if not null.converged:
            raise DesignError(f"The power at a ratio of {ratio:.3g} could not be computed.")
        shift = np.sqrt(max(2 * (cell_loglik(expected, risks) - null.loglik), 0.0))
        critical = -special.ndtri(alpha / 2)
        return float(special.ndtr(shift - critical) + special.ndtr(-shift - critical))


def _as_counts(X: Table) -> pd.DataFrame:
    table = as_pandas(X, "X")
    if "n11" in table.columns:
        return check_design(table, trend_schema)
    table = check_design(table, exposure_counts_schema)
    return table.assign(n11=0, n10=table["n1"], n01=0, n00=table["n0"])


def _for_each(value: ByStratum, name: str, strata: pd.Index) -> Floats:
    if not isinstance(value, Mapping | pd.Series):
        return np.full(len(strata), positive(value, name))
    given = dict(value)
    if missing := [label for label in strata.tolist() if label not in given]:
        raise DesignError(f"{name} has no value for the strata {shorten(missing)}. Add them.")
    return np.array([positive(given[label], name) for label in strata])
