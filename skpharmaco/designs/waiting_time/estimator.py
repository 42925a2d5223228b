"""`WaitingTimeDistribution`: the parametric model of the waiting times."""

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import flag, one_of
from skpharmaco.array_types import Floats
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import INTERVALS, sum_by_person
from skpharmaco.base.summary import Estimates
from skpharmaco.checks.contract import Check
from skpharmaco.designs.waiting_time.base import (
    PARAMETERS,
    SYMBOLS,
    WaitingTimeModel,
    times_and_windows,
)
from skpharmaco.designs.waiting_time.checks.assumptions import waiting_time_checks
from skpharmaco.designs.waiting_time.description import describe_waiting_time_model
from skpharmaco.designs.waiting_time.schema import waiting_time_schema
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.solvers.predictors import PredictorLikelihood, Rows
from skpharmaco.matrix.columns import check_design
from skpharmaco.matrix.regressors import ColumnsByParameter, columns_by_parameter


class WaitingTimeDistribution(WaitingTimeModel):
    """How long a prescription lasts, and how many users are prevalent, from dates alone.

    Prevalent users refill as a renewal process whose gaps have the survival function S. The
    others start (or, in the reverse form, stop) at a constant rate. A waiting time t in a
    window of D days then has the density ``p S(t) / M + (1 - p) / D``. The window must be
    several gaps long, or the fit warns. `score` is the log-likelihood less that of uniform
    waiting times.

    Parameters
    ----------
    distribution : {"lognormal", "weibull", "gamma", "exponential"}, default="lognormal"
        The family of the gaps. exp(location) is their median, scale, mean and mean, in days.
        exp(shape) is the lognormal's sigma, or the shape of the Weibull or the gamma.
    covariates : dict or list, optional
        The columns that act on "prevalence" (its log odds), "location" and "shape", as in
        ``{"location": ["quantity"]}``. A list acts on all. For text, the first level is the
        reference.
    normalize : bool, default=True
        M is the integral of S over the window. With False it is the mean gap, as in the R
        package wtdr, which loses whatever lies beyond the window.
    interval : {"auto", "wald", "robust", "profile"}, default="auto"
        "robust" is a sandwich over persons. "auto" takes it if a person has several rows, as
        with random index dates, and otherwise "wald".
    max_iter : int, default=100
        The most Newton steps from each starting point.

    Attributes
    ----------
    prevalence_ : float
        The share p of prevalent users among the persons with a dispensing in the window (not
        in the population), averaged over their covariates.
    aic_, loglik_ : float
    n_persons_ : int
    coef_, covariance_ : ndarray
        The intercept and slopes of prevalence, location and shape. A parameter that ends at
        the edge of its range, such as a prevalence of 1, has no variance.
    term_names_, effect_names_ : list of str
        The labels of the coefficients.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    WaitingTimeTransformer : Makes the design matrix.
    DaysSupplyImputer : Fills in a cohort's days of supply from this model.
    skpharmaco.plotting.plot_waiting_time : Draws the fit.

    References
    ----------
    Støvring, Pottegård and Hallas (2016), Pharmacoepidemiology and Drug Safety 25, 1451.

    Støvring, Pottegård and Hallas (2017), Pharmacoepidemiology and Drug Safety 26, 900.

    Examples
    --------
    Four in five persons refill with exponential gaps of 30 days on average.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> share = (np.arange(800) + 0.5) / 800
    >>> time = np.r_[-30 * np.log(share), 365 * share[2::4]]
    >>> design = pd.DataFrame({"person_id": range(1000), "waiting_time": time, "window": 365})
    >>> model = sp.WaitingTimeDistribution("exponential").fit(design)
    >>> round(model.prevalence_, 2), round(model.predict_duration(design, quantile=0.8)[0])
    (0.8, 48)
    """

    _schema = waiting_time_schema

    def __init__(
        self,
        distribution: str = "lognormal",
        *,
        covariates: ColumnsByParameter = None,
        normalize: bool = True,
        interval: str = "auto",
        max_iter: int = 100,
    ) -> None:
        self.distribution = distribution
        self.covariates = covariates
        self.normalize = normalize
        self.interval = interval
        self.max_iter = max_iter

    def predict_probability(self, X: Table, *, given_no_refill: bool = False) -> Floats:
        """Return the probability of being treated on the index date, for reverse waiting times.

        Parameters
        ----------
        X : DataFrame
            A design matrix.
        given_no_refill : bool, default=False
            With False it is S(t), the chance that a dispensing lasts t days, as published. True
            also conditions on there being no refill since, as a continuing user whose supply had
            run out would have refilled. Only that version is calibrated.
        """
        check_is_fitted(self)
        design = check_design(X, self._schema)
        time, window = times_and_windows(design)
        if not flag(given_no_refill, "given_no_refill"):
            return self._model.gaps.survival(self._at(design, PARAMETERS[1:]), np.log(time)).value
        treated, untreated = self._model.by_exposure(self._at(design), time, window)
        return treated.value / (treated.value + untreated.value)

    def _checks(self) -> list[Check]:
        return waiting_time_checks(lambda study: [("", self, study.design)])

    def _fit(self, design: pd.DataFrame) -> Estimates:
        interval = one_of(self.interval, "interval", ("auto", *INTERVALS))
        self.n_persons_ = int(design["person_id"].nunique())
        if self.n_persons_ < len(design):
            if interval == "profile":
                raise DesignError(
                    "A person has several rows, so the profile interval would be too narrow. "
                    "Use interval='robust'."
                )
            interval = "robust" if interval == "auto" else interval
        columns = columns_by_parameter(self.covariates, PARAMETERS, SYMBOLS)
        self._lay_out([], self._learn_waiting_times(design, columns))
        guesses = self._model.starts(*times_and_windows(design)) if len(design) else []
        starts = [self._intercepts_only(guess) for guess in guesses]
        fit = self._maximize(self._likelihood(design).pooled(), starts, design)
        # With several rows a person, the sum over rows is no likelihood to test with.
        null_loglik = _uniform_loglik(design) if self.n_persons_ == len(design) else None
        return self._report(
            fit, design, interval, has_cases=len(design) > 0, null_loglik=null_loglik
        )

    def _score(self, design: pd.DataFrame) -> float:
        uniform = _uniform_loglik(design)
        return self._likelihood(design).finite_loglik(self._solution.shrunk) - uniform

    def _likelihood(self, design: pd.DataFrame) -> PredictorLikelihood:
        rows = Rows(self._model.log_density, self._matrices(design), times_and_windows(design))
        return PredictorLikelihood(self._blocks, [rows])

    def _influences(self, design: pd.DataFrame, projection: Floats) -> tuple[Floats, pd.Index]:
        (scores,) = self._likelihood(design).scores(self._solution.point, projection)
        values, persons = sum_by_person(scores, design["person_id"])
        return values * np.sqrt(self.n_persons_ / max(self.n_persons_ - 1, 1)), persons

    def _description(self) -> ModelDescription:
        return describe_waiting_time_model(self.get_params(deep=False))


def _uniform_loglik(design: pd.DataFrame) -> float:
    return -float(np.log(times_and_windows(design)[1]).sum())
