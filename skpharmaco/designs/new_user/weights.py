"""From the propensity score to the persons who are compared, and how much each counts."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from skpharmaco.arguments import one_of, whole_number
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.designs.new_user.propensity import SUREST, Starters
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.timeline.keys import expand_ranges, run_starts

WEIGHTED = ("overlap", "ate", "att")
METHODS = (*WEIGHTED, "match", "stratify", "crude")
_EQUIPOISE = float(special.logit(0.7))
_DECIMALS = 10  # Equal covariates must give equal scores, whatever the last bits of a product.


@dataclass(frozen=True, repr=False)
class Adjustment:
    """The `weight` of each person makes the arms alike; it is 0 for those who are left out.

    `slope` is the derivative of the weight's log by the score's log odds. With a `stratum`, the
    hazard ratio is fitted within strata and without weights. `cluster` is the row that stands for
    each person's matched pair.
    """

    weight: Floats
    slope: Floats | None = None
    stratum: Ints | None = None
    cluster: Ints | None = None


@dataclass(frozen=True)
class Method:
    """An estimator's checked arguments."""

    name: str
    trim: float | str | None
    caliper: float
    n_strata: int

    @classmethod
    def read(cls, name: Any, trim: Any, caliper: Any, n_strata: Any) -> "Method":
        is_share = isinstance(trim, Real) and 0 <= float(trim) < 0.5
        if not (trim is None or is_share or trim in ("equipoise", "sturmer")):
            raise DesignError(
                "trim must be None, 'equipoise', 'sturmer', or a number below 0.5, such as 0.1 to "
                f"keep the scores from 0.1 to 0.9; got {trim!r}."
            )
        if caliper is not None and not (isinstance(caliper, Real) and float(caliper) >= 0):
            raise DesignError(
                "caliper must be a number of standard deviations of the score's logit, or None "
                f"for no limit; got {caliper!r}."
            )
        check_size("bands", whole_number(n_strata, "n_strata"), "n_strata")
        width = 1e9 if caliper is None else min(float(caliper), 1e9)
        return cls(one_of(name, "method", METHODS), trim, width, int(n_strata))

    def adjust(self, starters: Starters, logit: Floats, seed: int) -> Adjustment:
        treated, score = starters.treated, special.expit(logit)
        if treated.all() or not treated.any():
            return Adjustment(np.ones(len(treated)))
        kept = self._kept(treated, logit, score)
        # Unless somebody could have had either drug, the arms cannot be compared.
        kept &= score @ (1 - score) > 0.05 + 2e-6 * len(score)
        if self.name == "crude" or not kept.any():
            return Adjustment(kept.astype(float))
        if self.name == "match":
            return self._matched(starters, logit.round(_DECIMALS), np.flatnonzero(kept), seed)
        if self.name == "stratify":
            return self._stratified(treated, logit.round(_DECIMALS), kept)
        # Li, Morgan and Zaslavsky (2018): the target population over the chance of one's own arm.
        if self.name == "overlap":
            target, slope = score * (1 - score) * (np.abs(logit) < SUREST), 1 - 2 * score
        else:
            target, slope = (score, 1 - score) if self.name == "att" else (1.0, 0.0)
        return Adjustment(kept * target / np.abs(~treated - score), slope - (treated - score))

    def _kept(self, treated: Mask, logit: Floats, score: Floats) -> Mask:
        if self.trim == "equipoise":
            return in_equipoise(treated, logit)
        if self.trim == "sturmer":
            low = float(np.quantile(score[treated], 0.05))
            high = float(np.quantile(score[~treated], 0.95))
        else:
            low, high = float(self.trim or 0), 1 - float(self.trim or 0)
        return (low <= score) & (score <= high)

    def _matched(self, starters: Starters, logit: Floats, rows: Ints, seed: int) -> Adjustment:
        rank = np.empty(len(logit), dtype=np.int64)
        rank[starters.by_id()] = np.random.default_rng(seed).permutation(len(logit))
        caliper = self.caliper * logit.std(ddof=1)
        pairs = closest_pairs(logit[rows], starters.treated[rows], caliper, rank[rows])
        treated, comparator = rows[pairs[0]], rows[pairs[1]]
        weight, cluster = np.zeros(len(logit)), np.arange(len(logit))
        weight[treated] = weight[comparator] = 1.0
        cluster[comparator] = treated
        return Adjustment(weight, cluster=cluster)

    def _stratified(self, treated: Mask, logit: Floats, kept: Mask) -> Adjustment:
        """For balance and risks, each arm of a stratum stands for the whole stratum."""
        edges = np.quantile(logit[kept], np.arange(self.n_strata + 1) / self.n_strata)
        above, through = (np.searchsorted(edges, logit, side) for side in ("left", "right"))
        # A score so common that it fills a stratum gets that one, apart from the lower scores.
        stratum = np.clip(above - (through - above < 2), 0, self.n_strata - 1)
        sizes = np.bincount(2 * stratum + treated, kept, 2 * self.n_strata).reshape(-1, 2)
        whole = sizes.sum(axis=1, keepdims=True) * sizes.all(axis=1, keepdims=True)
        weight = (whole / np.maximum(sizes, 1)).ravel()[2 * stratum + treated]
        return Adjustment(kept * weight, stratum=stratum)


def preference(treated: Mask, logit: Floats) -> Floats:
    """Return the log odds that the persons would have if both drugs were as common."""
    return logit - special.logit(treated.mean())


def in_equipoise(treated: Mask, logit: Floats) -> Mask:
    """Mark the preference scores from 0.3 to 0.7."""
    return np.abs(preference(treated, logit)) <= _EQUIPOISE


def closest_pairs(score: Floats, treated: Mask, caliper: float, rank: Ints) -> tuple[Ints, Ints]:
    """Return the treated and the comparator of each pair. `rank` decides among equal scores.

    Taking the closest free pair again and again gives the pairs that are each other's nearest,
    in whatever order they are taken. In sorted order such pairs nest around the places where the
    arm changes, so one round takes all of them.
    """
    free = np.lexsort([rank, treated, score])
    pairs = [np.empty((2, 0), dtype=np.int64)]
    while len(free):
        starts = np.flatnonzero(run_starts(treated[free]))
        sizes = np.diff(starts, append=len(free))
        change, depth = expand_ranges(np.zeros_like(starts[1:]), np.minimum(sizes[:-1], sizes[1:]))
        left, right = starts[change + 1] - 1 - depth, starts[change + 1] + depth
        value = np.r_[score[free], np.inf, -np.inf]  # Nobody lies beyond either end.
        distance = value[right] - value[left]
        is_mutual = (
            (distance <= caliper)
            & (distance <= value[left] - value[starts[change] - 1])
            & (distance < value[(starts + sizes)[change + 1]] - value[right])
        )
        if not is_mutual.any():
            break
        taken = np.array([left[is_mutual], right[is_mutual]])
        pairs.append(free[taken])
        free = np.delete(free, taken.ravel())
    low, high = np.hstack(pairs)
    return np.where(treated[low], low, high), np.where(treated[low], high, low)
