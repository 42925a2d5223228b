"""`CaseControl`: logistic regression of case status on an exposure that is taken as known."""

from dataclasses import replace
from typing import Any

import pandas as pd

from skpharmaco.arguments import flag
from skpharmaco.base.concave import ConcaveEstimates, ConcaveEstimator, FitOptions
from skpharmaco.base.conditional import CONSTANT_IN_STRATA, fit_partitions, fit_strata
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.partitioned import regrouped
from skpharmaco.base.summary import Estimates, Influence
from skpharmaco.designs.case_control.description import describe_logistic_model
from skpharmaco.designs.case_control.ordinary import fit_ordinary
from skpharmaco.designs.case_control.schema import case_control_schema
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import (
    COMPARATOR,
    EXPOSURE,
    NUISANCE,
    check_design,
    term_columns,
)
from skpharmaco.matrix.strata import Strata
from skpharmaco.regression.conditional_logistic import MatchedSets, conditional_logistic_schema
from skpharmaco.tables.frames import is_dask


class CaseControl(ConcaveEstimator):
    """The odds ratio of exposure in cases against controls.

    With risk-set sampling it estimates the incidence rate ratio. The exposure is taken as
    known, a fitted probability too. `score` is the log-likelihood less that of the same
    covariates without the exposure, so a person who is not observed for the whole window adds 0. It
    cannot choose covariates, and where users differ from non-users in ways that are not adjusted
    for, it favours the longest window.

    Parameters
    ----------
    conditional : bool, optional
        Whether to condition on the matched sets. By default, whenever there are any. Without
        conditioning, the matching variables belong among the covariates.
    interval : {"wald", "robust", "profile"}, default="wald"
        "robust" is a sandwich over matched sets in a conditional fit, and otherwise over
        persons; those are also the rows of `influence`. Few exposed cases get mid-p limits,
        unless it is "profile".
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        Log odds ratios, effects first, and their covariance. A coefficient is infinite under
        separation, and NaN if it is not estimable. There is no intercept among them.
    term_names_, effect_names_ : list of str
        The labels of all terms, and of the effects among them.
    conditional_ : bool
        Whether the fit was conditional.
    loglik_ : float
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    CaseControlTransformer : Makes the design matrix.
    LatentExposureCaseControl : For exposure that is not known from the dispensing dates.

    References
    ----------
    Breslow and Day (1980), Statistical Methods in Cancer Research, volume 1.

    Examples
    --------
    Three of four cases are exposed, and one of four controls.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> design = pd.DataFrame(
    ...     {"outcome": [1, 1, 1, 1, 0, 0, 0, 0], "exposure__A": [1, 1, 1, 0, 1, 0, 0, 0]}
    ... ).assign(person_id=range(8))
    >>> sp.CaseControl().fit(design).summary()[["estimate", "n_cases", "n_controls"]].round(2)
          estimate  n_cases  n_controls
    term
    A          9.0        3           1
    """

    _schema = case_control_schema
    _compares_persons = True

    def __init__(
        self, *, conditional: bool | None = None, interval: str = "wald", max_iter: int = 100
    ) -> None:
        self.conditional = conditional
        self.interval = interval
        self.max_iter = max_iter

    def _read(self, X: Any) -> Any:
        """On Dask, the members of each matched set meet in one partition, and are fitted there."""
        if not (is_dask(X) and is_matched(X) and self.conditional in (None, True)):
            return super()._read(X)
        check_design(pd.DataFrame(columns=X.columns), self._schema)
        return regrouped(X, _sets_column(X))

    def _fit_partitions(self, design: Any) -> Estimates:
        return self._fit(design)

    def _fit(self, design: pd.DataFrame) -> Estimates:
        self.conditional_ = is_matched(design)
        if self.conditional is not None:
            self.conditional_ = flag(self.conditional, "conditional")
        design = self._with_strata(design)
        estimates = self._regress(design, self._options())
        self._no_effect: ConcaveEstimates | None = None
        if not self.conditional_ or term_columns(design, *NUISANCE):
            unexposed = design.assign(
                **dict.fromkeys(term_columns(design, EXPOSURE, COMPARATOR), 0)
            )
            self._no_effect = self._regress(unexposed, FitOptions()).without_data()
        return estimates

    def _regress(self, design: pd.DataFrame, options: FitOptions) -> ConcaveEstimates:
        if not self.conditional_:
            return fit_ordinary(design, options)
        options = replace(options, if_constant=CONSTANT_IN_STRATA)
        if is_dask(design):
            return fit_partitions(design, conditional_logistic_schema, MatchedSets(), options)[0]
        return fit_strata(Strata.of(design), MatchedSets(), options)

    def _score(self, design: pd.DataFrame) -> float:
        design = self._with_strata(design)
        reference = 0.0 if self._no_effect is None else self._no_effect.gain(design)
        return self._estimates.gain(design) - reference

    def _influence(self, design: pd.DataFrame) -> Influence:
        return self._estimates.influence_on(self._with_strata(design))

    def _with_strata(self, design: pd.DataFrame) -> pd.DataFrame:
        if not self.conditional_:
            return design
        if not is_matched(design):
            raise DesignError(
                "A conditional fit needs matched sets, but the design matrix has no stratum. "
                "Give the persons a match_id, or use conditional=False."
            )
        sets = design[_sets_column(design)]
        # Without person_id the clusters are always the sets, whichever persons a window keeps.
        return design.drop(columns="person_id").assign(stratum=sets)

    def _description(self) -> ModelDescription:
        return describe_logistic_model(self.get_params(deep=False), self.conditional_)


def _sets_column(design: pd.DataFrame) -> str:
    return "stratum" if "stratum" in design.columns else "match_id"


def is_matched(design: pd.DataFrame) -> bool:
    return "stratum" in design.columns or "match_id" in design.columns
