"""`CaseTimeControl`: the cases' crossover odds ratio, divided by that of time controls."""

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.checks.contract import Check
from skpharmaco.designs.crossover.case_crossover import CaseCrossover
from skpharmaco.designs.crossover.checks.assumptions import crossover_checks
from skpharmaco.designs.crossover.contrasts import Contrasts, GroupFit
from skpharmaco.designs.crossover.estimator import Group, PeriodEstimator
from skpharmaco.designs.crossover.schema import case_time_control_schema
from skpharmaco.matrix.strata import Strata


class CaseTimeControl(PeriodEstimator):
    """The case-crossover odds ratio, net of the trend in use that time controls show.

    The effect is the interaction of exposure with being a case. Every term, a comparator or a
    confounder too, has a trend of its own, which ``summary(nuisance=True)`` lists. The controls'
    trend must be the one that the cases would have had without an effect. `score` is the cases'
    gain in log-likelihood over that trend alone.

    Parameters
    ----------
    method : {"weighted", "conditional", "mantel-haenszel", "pairwise"}, default="weighted"
        As for `CaseCrossover`. The weights are estimated for cases and controls separately.
    interval : {"auto", "wald", "robust", "profile"}, default="auto"
        As for `CaseCrossover`. "robust" allows for a person who is in several matched sets.
    threshold : float or None, default=0.1
        "conditional" warns if it differs from Mantel-Haenszel by more than this share, and by
        more than chance. Below 0.1, it warns even if chance could explain the difference.
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    case_ratio_, trend_ratio_ : Series
        Each effect's odds ratio among the cases, and among the controls. The estimate is the
        first over the second.
    coef_, covariance_, term_names_, effect_names_, method_, cross_check_
        As for `CaseCrossover`.
    loglik_, converged_, n_iter_, n_strata_, n_informative_strata_
        Likewise, over cases and controls together.

    See Also
    --------
    CaseTimeControlTransformer : Makes the design matrix.
    ActiveComparator : Compares the drug with another.

    References
    ----------
    Suissa (1995), Epidemiology 6, 248.

    Examples
    --------
    The discordant cases split 6 to 2, and the discordant controls 3 to 2.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> exposure = [1, 0] * 6 + [0, 1] * 2 + [1, 0] * 3 + [0, 1] * 2
    >>> design = pd.DataFrame(
    ...     {"case": [1] * 16 + [0] * 10, "outcome": [1, 0] * 13, "exposure__A": exposure}
    ... )
    >>> design["person_id"] = design["stratum"] = design.index // 2
    >>> sp.CaseTimeControl().fit(design).summary(nuisance=True)[["estimate", "se"]].round(2)
               estimate    se
    term
    A               2.0  1.22
    A (trend)       1.5  0.91
    """

    _schema = case_time_control_schema
    _methods = ("weighted", "conditional", "mantel-haenszel", "pairwise")
    _has_time_controls = True

    def _checks(self) -> list[Check]:
        plain = CaseCrossover(max_iter=self.max_iter)
        checks = crossover_checks(self, self._differs, plain, has_controls=True)
        return checks + self._order_checks()

    def _members(self, strata: Strata) -> dict[str, Mask]:
        is_case = strata.first_values("case").to_numpy(dtype=bool)
        return {"cases": is_case, "controls": ~is_case}

    def _contrasts(self, names: list[str], n_effects: int) -> Contrasts:
        return Contrasts.net_of_trend(names, n_effects)

    def _scored(self, fits: list[GroupFit]) -> tuple[Floats, Floats]:
        cases, controls = (each.fit for each in fits)
        estimable = cases.profile.free & controls.profile.free
        return np.where(estimable, cases.shrunk, controls.shrunk), controls.shrunk

    def _describe(self, groups: list[Group], fits: list[GroupFit]) -> None:
        super()._describe(groups, fits)
        effects = pd.Index(self._layout.names[: self._layout.n_effects], name="term")
        self.case_ratio_, self.trend_ratio_ = (
            pd.Series(each.ratios(len(effects)), index=effects) for each in fits
        )
