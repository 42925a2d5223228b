"""`calibrate`: false discovery rates, and calibration by negative controls."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from skpharmaco.arguments import significance
from skpharmaco.array_types import Floats, Mask
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.meta.empirical_null import SPREADS, Posterior, expected_absolute_error
from skpharmaco.inference.meta.likelihood_curves import CountCurves
from skpharmaco.inference.meta.random_effects import RandomEffects
from skpharmaco.messages import Label, Message, shorten, warn

_FEWEST_CONTROLS = 5
_LARGEST_RATIO = 100
SHAPE_COLUMNS = ("lr_statistic", "lr_skew")
_NEEDED = ("coef", "se", "p_value", "negative_control")


def calibrate(results: pd.DataFrame, *, alpha: float = 0.05) -> pd.DataFrame:
    """Add false discovery rates and, if there are negative controls, calibrated results.

    `screen` does this itself. Call it again after joining screens, after dropping rows, or after
    marking the controls that fail a diagnostic.

    Each pair's bias is taken to come from one normal distribution on the log scale, whatever its
    true effect. The controls estimate its mean and spread, and the calibrated intervals and
    p-values allow for how uncertain those are. With fewer than five usable controls nothing is
    calibrated, and a warning says so.

    A screen's table describes each pair's likelihood, so a control without an exposed event
    counts too. In any other table the estimates are taken to be normal, and a control is dropped
    if its ratio is missing, or beyond 100 or 1 / 100. A warning says if that is likely to bias the
    calibration.

    Parameters
    ----------
    results : DataFrame
        With the columns ``coef``, ``se``, ``p_value`` and ``negative_control``. Each value of a
        column ``effect``, such as a window, is calibrated by its own controls. A control is not
        used where a column ``failed_diagnostics`` is True.
    alpha : float, default=0.05
        The calibrated intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        A copy with ``q_value``, the Benjamini-Hochberg false discovery rate among the rows that
        are not controls. Given controls, it also has ``calibrated_estimate``, ``_lower``,
        ``_upper``, ``_p_value`` and ``_q_value``; the bias's ``null_mean`` and ``null_sd`` on the
        log scale; ``ease``, its expected absolute size; and ``n_null_used`` and
        ``n_null_dropped``, which count the controls.

    See Also
    --------
    screen : Fits the pairs and their controls.

    References
    ----------
    Schuemie et al. (2014), Statistics in Medicine 33, 209, doi:10.1002/sim.5925.

    Benjamini and Hochberg (1995), Journal of the Royal Statistical Society B 57, 289,
    doi:10.1111/j.2517-6161.1995.tb02031.x.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> results = pd.DataFrame(
    ...     {"coef": [-0.2, 0, 0.2, 0.4, 0.6, 0.693], "se": [0.1] * 5 + [0.2], "p_value": 0.0005}
    ... ).assign(negative_control=[True] * 5 + [False])
    >>> sp.calibrate(results).loc[5, ["calibrated_estimate", "calibrated_p_value"]].tolist()
    [1.637..., 0.2...]
    """
    alpha = significance(alpha)
    is_control = negative_controls(results)
    added = {"q_value": _q_values(_numbers(results, "p_value"), ~is_control)}
    if is_control.any() or "calibrated_p_value" in results.columns:
        added |= _calibrated(results, is_control, alpha)
    table = results.assign(**added)
    return table[sorted(table.columns, key=lambda key: key in ("warnings", "note"))]


def negative_controls(results: pd.DataFrame) -> Mask:
    """Check a screen's table, and mark its negative controls."""
    if lacking := [key for key in _NEEDED if key not in getattr(results, "columns", ())]:
        raise DesignError(
            f"The results lack the columns {shorten(lacking)}. Pass a screen's table."
        )
    if not results["negative_control"].isin([True, False]).all():
        raise DesignError("The column negative_control must be True or False in every row.")
    return results["negative_control"].to_numpy(dtype=bool)


class _Pairs(NamedTuple):
    """The rows' estimates, and the deviance at 1 and `curve_skew` of those that have one."""

    coef: Floats
    se: Floats
    deviance: Floats
    skew: Floats

    @classmethod
    def of(cls, results: pd.DataFrame) -> "_Pairs":
        shape = results.reindex(columns=SHAPE_COLUMNS)
        deviance, skew = (_numbers(shape, key) for key in SHAPE_COLUMNS)
        skew = np.where(np.isnan(deviance), np.nan, skew)
        return cls(_numbers(results, "coef"), _numbers(results, "se"), deviance, skew)

    def where(self, rows: Mask) -> "_Pairs":
        return _Pairs(*(values[rows] for values in self))

    @property
    def has_likelihood(self) -> Mask:
        regular = np.isfinite(self.coef) & np.isfinite(self.se) & (self.se > 0)
        return regular | (np.isinf(self.coef) & ~np.isnan(self.skew) & (self.deviance > 0))

    @property
    def plausible(self) -> Mask:
        """One exposed event can give a huge ratio by chance, which its likelihood allows for."""
        margin = np.where(np.isnan(self.skew), 0.0, 3 * self.se)
        with np.errstate(invalid="ignore"):
            return self.has_likelihood & ~(np.abs(self.coef) - margin > np.log(_LARGEST_RATIO))


def effect_groups(results: pd.DataFrame) -> dict[str, Mask]:
    """Mark the rows of each kind of effect. A pair that failed has none of its own."""
    if "effect" not in results.columns:
        return {"": np.ones(len(results), dtype=bool)}
    effect = results["effect"].astype(object).fillna("").to_numpy()
    kinds = pd.unique(effect[~np.isnan(_numbers(results, "coef")) | (effect != "")]).tolist()
    return {kind: effect == kind for kind in kinds or [""]}


def _calibrated(results: pd.DataFrame, is_control: Mask, alpha: float) -> dict[str, np.ndarray]:
    pairs, wanted = _Pairs.of(results), is_control.copy()
    if "failed_diagnostics" in results.columns:
        wanted &= ~results["failed_diagnostics"].isin([True]).to_numpy(dtype=bool)
    mean, sd, ease, lower, upper, p_value = np.full((6, len(results)), np.nan)
    n_used, n_dropped = np.zeros((2, len(results)), dtype=np.int64)
    groups = effect_groups(results)
    n_failed = np.count_nonzero(is_control & ~np.logical_or.reduce(list(groups.values())))
    for effect, rows in groups.items():
        used = rows & wanted & pairs.plausible
        n_given = int(np.count_nonzero(rows & is_control) + n_failed)
        n_used[rows], n_dropped[rows] = used.sum(), n_given - used.sum()
        if problem := _too_few(pairs.coef[used], n_given):
            _warn("was not evaluated", effect, problem)
            continue
        if problem := _selection(pairs.coef[rows & wanted & ~used], int(used.sum())):
            _warn("may be biased", effect, problem)
        controls = pairs.where(used)
        start = float(np.median(controls.coef[np.isfinite(controls.coef)]))
        model = RandomEffects(CountCurves.of(*controls), start)
        bias = Posterior.of(model).next_bias()
        spread = model.best_sd(SPREADS, restricted=False)
        centre = float(model.best_mean(np.array(spread))[0])
        mean[rows], sd[rows], ease[rows] = centre, spread, expected_absolute_error(centre, spread)
        known = rows & pairs.has_likelihood
        lower[known], upper[known], p_value[known] = bias.calibrate(*pairs.where(known), alpha)
    with np.errstate(over="ignore"):
        ratios = np.exp([pairs.coef - mean, lower, upper])
    return {
        "calibrated_estimate": ratios[0],
        "calibrated_lower": ratios[1],
        "calibrated_upper": ratios[2],
        "calibrated_p_value": p_value,
        "calibrated_q_value": _q_values(p_value, ~is_control),
        "null_mean": mean,
        "null_sd": sd,
        "ease": ease,
        "n_null_used": n_used,
        "n_null_dropped": n_dropped,
    }


def _warn(verdict: str, effect: str, problem: str) -> None:
    what = Label(f"{verdict} for {effect!r}" if effect else verdict)
    warn(DesignWarning, Message("Calibration {what}: {why}", what=what, why=Label(problem)))


def _too_few(coef: Floats, n_given: int) -> str:
    if len(coef) < _FEWEST_CONTROLS:
        lack = f"have a usable estimate, and it takes {_FEWEST_CONTROLS}"
        return f"{len(coef)} of {n_given} negative controls {lack}. The uncalibrated results stand."
    if not np.isfinite(coef).any():
        return (
            f"all {len(coef)} negative controls have a ratio of 0 or infinity, which leaves the "
            "bias unknown. Add controls that are used more often. The uncalibrated results stand."
        )
    return ""


def _selection(dropped: Floats, n_used: int) -> str:
    """Say how the controls that were `dropped` for their estimate look selected, if they do."""
    n_low, n_high, n_all = int(np.sum(dropped < 0)), int(np.sum(dropped > 0)), n_used + len(dropped)
    if abs(n_low - n_high) < max(2, n_all / 20):
        return ""
    side = "0, or nearly" if n_low > n_high else "infinity, or nearly"
    return (
        f"{max(n_low, n_high)} of {n_all} negative controls were dropped for a ratio of {side}. "
        "Those left are selected on their outcome, so they show a bias that is not there. "
        f"Fit the pairs with screen, and keep its columns {shorten(SHAPE_COLUMNS)}: with them "
        "every control counts."
    )


def _q_values(p_value: Floats, family: Mask) -> Floats:
    tested, q_value = family & ~np.isnan(p_value), np.full(len(p_value), np.nan)
    if tested.any():
        q_value[tested] = stats.false_discovery_control(p_value[tested])
    return q_value


def _numbers(results: pd.DataFrame, key: str) -> Floats:
    return results[key].to_numpy(dtype=float, na_value=np.nan)
