"""`CaseCrossover`, and `CaseTimeControl`, which divides its odds ratio by that of time controls."""

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.checks.contract import Check
from skpharmaco.designs.crossover.base import Group, PeriodEstimator
from skpharmaco.designs.crossover.checks.assumptions import crossover_checks
from skpharmaco.designs.crossover.checks.uneven_trend import UNEVEN_TREND_CHECK
from skpharmaco.designs.crossover.contrasts import Contrasts, GroupFit
from skpharmaco.designs.crossover.methods import METHODS
from skpharmaco.designs.crossover.schema import (
    PERMUTATION_WEIGHT,
    case_crossover_schema,
    case_time_control_schema,
)
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import numeric_values
from skpharmaco.matrix.strata import Strata


class CaseCrossover(PeriodEstimator):
    """The odds ratio of exposure just before an event, against the same person's earlier periods.

    Whatever is constant within a person cancels. The effect must be brief, and the use of the
    drug must have no trend in time. `score` is the gain in log-likelihood over no effect: the
    conditional one for that method, and otherwise each case's mean over their pairs of periods.

    Parameters
    ----------
    method : str, default="weighted"
        "weighted" is Kubota's likelihood, which allows for use that lasts over several periods.
        With several exposure terms, or one that is not binary, it takes the form "pairwise":
        the sum of the 1:1 likelihoods of the case period and each control period.
        "mantel-haenszel" is stratified by person and by all other terms. "conditional" is
        conditional logistic regression, which lasting use biases. "vines-farrington" weighs
        each order of a case's periods by its frequency among the cohort's non-cases.
    interval : {"auto", "wald", "robust", "profile"}, default="auto"
        "auto" is "robust" for "weighted" and "pairwise", and "wald" for the others. "robust" is
        a sandwich over persons that allows for Kubota's estimated weights. "wald" takes them as
        known; it is Robins, Breslow and Greenland's for "mantel-haenszel", and the sandwich for
        "pairwise". "profile" is rescaled to the variance of "auto".
    threshold : float or None, default=0.1
        "conditional" warns if it differs from Mantel-Haenszel by more than this share, and by
        more than chance. Below 0.1, it warns even if chance could explain the difference.
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        Log odds ratios, effects first, and their covariance. A coefficient is infinite under
        separation, and NaN if it is not estimable.
    term_names_, effect_names_ : list of str
        The labels of all terms, and of the effects among them.
    method_ : str
        The method that was used.
    cross_check_ : DataFrame
        Whatever the method, each effect's ``conditional`` and ``mantel_haenszel`` odds ratio,
        and their ``difference`` as a share of the latter.
    loglik_ : float
        The maximum of the method's own objective, which does not compare between methods.
    converged_ : bool
    n_iter_ : int
    n_strata_, n_informative_strata_ : int
        All cases, and those that the method learns from.

    See Also
    --------
    CaseCrossoverTransformer : Makes the design matrix.
    ActiveComparator : Compares the drug with another.

    References
    ----------
    Kubota et al. (2021), BMC Medical Research Methodology 21, 214.
    Vines and Farrington (2001), Statistics in Medicine 20, 3039.

    Examples
    --------
    Six cases are exposed only in the case period, and two only in the control period.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> design = pd.DataFrame({"outcome": [1, 0] * 8, "exposure__A": [1, 0] * 6 + [0, 1] * 2})
    >>> design["person_id"] = design["stratum"] = design.index // 2
    >>> model = sp.CaseCrossover(interval="profile").fit(design)
    >>> model.summary()[["estimate", "lower", "upper"]].round(2)
          estimate  lower  upper
    term
    A          3.0   0.69  20.47
    """

    _schema = case_crossover_schema
    _methods = tuple(METHODS)
    _has_time_controls = False

    def _reads_non_cases(self) -> bool:
        return self.method == "vines-farrington"

    def _checks(self) -> list[Check]:
        plain = CaseCrossover(max_iter=self.max_iter)
        checks = crossover_checks(self, self._differs, plain, has_controls=False)
        return checks + self._order_checks()

    def _members(self, strata: Strata) -> dict[str, Mask]:
        if "case" in strata.design.columns and not strata.design["case"].all():
            raise DesignError(
                "design.case marks time controls, who would count as cases here. Fit with "
                "CaseTimeControl, or keep only the rows of the cases."
            )
        return {"cases": np.ones(len(strata.bounds) - 1, dtype=bool)}

    def _contrasts(self, names: list[str], n_effects: int) -> Contrasts:
        return Contrasts.of_cases(names)

    def _scored(self, fits: list[GroupFit]) -> tuple[Floats, Floats]:
        return fits[0].fit.shrunk, np.zeros_like(fits[0].fit.shrunk)

    def _row_weights(self, strata: Strata) -> Floats | None:
        if self.method_ != "vines-farrington":
            return None
        weight = strata.design.get(PERMUTATION_WEIGHT)
        if weight is None or (weight < 0).any():
            raise DesignError(
                f"method='vines-farrington' needs the column {PERMUTATION_WEIGHT}, at least 0. "
                "CaseCrossoverTransformer makes it from the non-cases in the cohort, but not "
                "on Dask."
            )
        return numeric_values(weight)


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
        return [*checks, *self._order_checks(), UNEVEN_TREND_CHECK]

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
