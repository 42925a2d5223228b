"""`TrendInTrend`: maximum likelihood on counts by stratum and period."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skpharmaco.arguments import one_of, whole_number
from skpharmaco.array_types import Floats
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.summary import Estimates, wald_limits, with_notes
from skpharmaco.checks.contract import Check
from skpharmaco.designs.trend import statistics
from skpharmaco.designs.trend.checks.assumptions import TREND_CHECKS
from skpharmaco.designs.trend.description import describe_trend_model
from skpharmaco.designs.trend.likelihood import Cells, cell_loglik, fit_trend
from skpharmaco.designs.trend.schema import trend_schema
from skpharmaco.designs.trend.table import Clock, CountTable, drug_name
from skpharmaco.exceptions import DesignError, DesignWarning, IdentifiabilityWarning
from skpharmaco.messages import Figure, Label, Message, as_message, joined, warn

_COMMON_OVERALL, _COMMON_IN_EXPOSED = 0.05, 0.10


class TrendInTrend(EffectEstimator):
    """The effect of a drug, from how the trend in events follows the trend in its use.

    Confounders, measured or not, do no harm as long as their prevalence in a stratum is steady
    and they multiply the chance of exposure by the same factor in every period. The baseline
    risk may follow a log-linear trend that all strata share. The estimate is a risk ratio,
    which is the odds ratio if the event is rare.

    `fit` takes a table with the columns ``stratum``, ``period``, ``n11`` (persons exposed, with
    the event), ``n10`` (exposed, without it), ``n01`` (unexposed, with it) and ``n00``. `score`
    is the log-likelihood of the person-periods, less that under one risk for them all. It
    cannot choose a window: a longer one labels more frail persons as exposed, and so predicts
    events better. The table holds no persons, so `influence` has a row for each stratum and period.

    Parameters
    ----------
    interval : {"profile", "wald"}, default="profile"
        The likelihood is skewed unless the trend is very strong, and the "wald" limits are then too
        low.
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        The log risk ratios for exposure and for time (per period), and their covariance.
    term_names_, effect_names_ : list of str
    trend_strength_ : float
        How much exposure varies over the periods within strata, as a multiple of the variance
        that chance gives. Below 2 the effect is not identified; below 10 there is a warning.
    short_periods_ : list
        The periods left out because their follow-up is under 80% of the median period's.
    loglik_ : float
        The log-likelihood of the person-periods.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    TrendInTrendTransformer : Makes the table from a cohort.
    trend_in_trend_power : Plans a study.

    References
    ----------
    Ji et al. (2017), Epidemiology 28, 529, doi:10.1097/EDE.0000000000000579.

    Examples
    --------
    The 20,000 who are exposed in the middle period have 800 events, of which 400 are over and
    above the usual 1,000. So the ratio is 2, although a cohort study finds over 5.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> table = pd.DataFrame(
    ...     [(1, 0, 0, 1000, 99_000), (2, 800, 19_200, 600, 79_400), (3, 0, 0, 1000, 99_000)],
    ...     columns=["period", "n11", "n10", "n01", "n00"],
    ... ).assign(stratum=1)
    >>> summary = sp.TrendInTrend().fit(table).summary()
    >>> summary[["estimate", "lower", "upper", "cohort_estimate"]].round(2)
              estimate  lower  upper  cohort_estimate
    term
    exposure       2.0    1.7   2.42             5.33
    """

    _schema = trend_schema

    def __init__(self, *, interval: str = "profile", max_iter: int = 100) -> None:
        self.interval = interval
        self.max_iter = max_iter

    def summary(self, alpha: float = 0.05, nuisance: bool = False) -> pd.DataFrame:
        """Return the usual summary, with the cohort estimate from the same table beside it.

        ``cohort_estimate``, ``cohort_lower`` and ``cohort_upper`` are the Mantel-Haenszel risk
        ratio over strata and periods. ``n_events`` and ``n_person_periods`` count the exposed.
        `nuisance` adds the trend in the baseline risk.
        """
        table = super().summary(alpha, nuisance)
        coef, se = np.array([self._cohort, (np.nan, np.nan)])[: len(table)].T
        logs = (coef, *wald_limits(coef, se, alpha)[:2])
        for name, values in zip(("estimate", "lower", "upper"), logs, strict=True):
            table.insert(table.columns.get_loc("note"), f"cohort_{name}", np.exp(values))
        notes = table["note"].tolist()
        notes[0] = joined([notes[0], *self._notes], "; ")
        return with_notes(table, notes)

    def goodness_of_fit(self) -> pd.Series:
        """Test the model against the table that it was fitted on.

        A small p-value points to a trend in events that the model lacks, such as a season or a
        confounder that drifts in one stratum. The interval is then too narrow.

        Returns
        -------
        Series
            Pearson's ``statistic``, its ``df`` and the ``p_value``. Periods with few expected
            events are pooled. NaN if there is no estimate, or too few events for a test.
        """
        if not self._has_estimate():
            return statistics.chi_square(np.nan, 0)
        cells = self._table.cells
        return statistics.pearson_test(cells, self._result.model.risks(cells))

    def heterogeneity(self) -> pd.Series:
        """Test whether the ratio differs between strata.

        Returns
        -------
        Series
            The score ``statistic``, its ``df`` and the ``p_value``. NaN if there is no estimate,
            or if fewer than two strata have both a trend and an exposed event.
        """
        if not self._has_estimate():
            return statistics.chi_square(np.nan, 0)
        return statistics.heterogeneity_test(self._result)

    def _checks(self) -> list[Check]:
        return TREND_CHECKS

    def _has_estimate(self) -> bool:
        check_is_fitted(self)
        return self.converged_ and not np.isnan(self.coef_[0])

    def _fit(self, design: pd.DataFrame) -> Estimates:
        if isinstance(self.interval, str) and self.interval == "robust":
            raise DesignError(
                "A robust interval needs persons, and a table of counts has none. Use 'profile' "
                "or 'wald', or run bootstrap on the whole pipeline."
            )
        interval = one_of(self.interval, "interval", ("profile", "wald"))
        max_iter = whole_number(self.max_iter, "max_iter")
        self._clock = Clock.learn(design["period"])
        self._table = CountTable.read(design, self._clock)
        cells, name = self._table.cells, drug_name(design)
        self.short_periods_ = self._table.short_periods
        self.trend_strength_ = statistics.trend_strength(cells)
        self._cohort = statistics.cohort_estimate(cells)
        n_short = len(self.short_periods_)
        self._notes = [
            Message("{n} short period{s} left out", n=Label(n_short), s=Label("s" * (n_short > 1)))
        ] * bool(n_short)
        nothing = Estimates(
            names=[name, "trend per period"],
            n_effects=1,
            coef=np.full(2, np.nan),
            covariance=np.full((2, 2), np.nan),
            loglik=0.0,
            converged=True,
            n_iter=0,
            counts={
                "n_events": cells.events.sum(axis=0, dtype=int) @ [[0, 1], [1, 1]],
                "n_person_periods": cells.persons.sum(axis=0, dtype=int) @ [[0, 1], [1, 1]],
            },
            has_cases=bool(cells.events.any()),
        )
        if not nothing.has_cases:
            return nothing
        obstacle = self._obstacle(cells)
        self._result = fit = fit_trend(cells, null=bool(obstacle), max_iter=max_iter)
        if obstacle:
            return replace(
                nothing,
                loglik=fit.loglik,
                reasons={name: Message("is not identified: {why}", why=as_message(obstacle))},
            )
        self._warn_of_assumptions(cells)
        return replace(
            nothing,
            coef=fit.coef,
            covariance=fit.covariance,
            loglik=fit.loglik,
            null_loglik=_one_risk_loglik(cells),
            converged=fit.converged,
            n_iter=fit.n_iter,
            reasons={name: _why_not_finite(fit.coef[0])},
            profile=fit.profile,
            profile_all=interval == "profile",
        )

    def _obstacle(self, cells: Cells) -> str:
        if np.ptp(cells.time) == 0:
            return Message("there is only one period, so no trend in exposure")
        if not cells.persons.any(axis=0).all():
            return Message("everybody is exposed, or nobody is")
        if self.trend_strength_ < statistics.FLAT_TREND:
            return Message(
                "the trend in exposure is flat (its strength is {strength:.2g}, where chance alone "
                "gives 1). Study years in which use rose or fell, or use another design",
                strength=Figure(self.trend_strength_),
            )
        if np.ptp(cells.time[cells.events.any(axis=1)]) == 0:
            return Message("all of the events fall in one period")
        return ""

    def _warn_of_assumptions(self, cells: Cells) -> None:
        if self.trend_strength_ < statistics.WEAK_TREND:
            self._notes.append(Message("weak trend in exposure"))
            warn(
                IdentifiabilityWarning,
                Message(
                    "TrendInTrend: the effect is barely identified, as the trend in exposure is "
                    "weak (strength {strength:.2g}; at least {needed:.0f} is needed). The estimate "
                    "leans towards the cohort estimate. Use fewer strata or longer periods.",
                    strength=Figure(self.trend_strength_),
                    needed=Label(statistics.WEAK_TREND),
                ),
            )
        events, persons = cells.events.sum(axis=0), cells.persons.sum(axis=0)
        overall, exposed = events.sum() / persons.sum(), events[1] / persons[1]
        if overall > _COMMON_OVERALL or exposed > _COMMON_IN_EXPOSED:
            self._notes.append(Message("common event: a risk ratio"))
            warn(
                DesignWarning,
                Message(
                    "TrendInTrend: the event is common ({overall:.1%} of persons a period, and "
                    "{exposed:.1%} of the exposed), so the estimate is a risk ratio, and lies "
                    "nearer to 1 than the odds ratio. Report it as such, or use shorter periods.",
                    overall=Figure(overall),
                    exposed=Figure(exposed),
                ),
            )

    def _score(self, design: pd.DataFrame) -> float:
        table, trained = CountTable.read(design, self._clock), self._table.cells
        if not table.cells.events.any():
            return 0.0
        stratum = self._table.strata.get_indexer(table.strata)[table.cells.stratum]
        cells = replace(table.cells, stratum=stratum)
        overall = trained.events.sum() / trained.person_time.sum()
        highest = 1 - 0.5 / (trained.persons.sum() + 1)
        reference = np.minimum(overall * cells.follow_up, highest)
        # The posterior risk of a group without events, under a prior of half an event.
        lowest = 0.5 / (trained.by_stratum(trained.person_time) + 0.5 / overall)
        risks = np.maximum(self._result.model.risks(cells), lowest[stratum] * cells.follow_up)
        risks = np.where(stratum[:, None] < 0, reference, np.minimum(risks, highest))
        return cell_loglik(cells, risks) - cell_loglik(cells, reference)

    def _influence(self, design: pd.DataFrame) -> tuple[Floats, pd.Index]:
        table = CountTable.read(design, self._clock)
        index = pd.MultiIndex.from_frame(design[["stratum", "period"]])
        values = np.zeros((len(design), 1))
        if np.isfinite(self.coef_[0]):
            fitted, given = self._table.cells, table.cells
            if not all(map(np.array_equal, vars(fitted).values(), vars(given).values())):
                raise DesignError(
                    "The influence of a stratum and period is defined only on the table that "
                    "was fitted. Pass that one."
                )
            fit = self._result
            values[table.rows, 0] = fit.likelihood.scores(fit.point, fit.sensitivity)
        return values, index

    def _description(self) -> ModelDescription:
        return describe_trend_model(self.get_params(deep=False))


def _one_risk_loglik(cells: Cells) -> float:
    risk = cells.events.sum() / cells.persons.sum()
    return cell_loglik(cells, np.full(cells.persons.shape, risk))


def _why_not_finite(coef: float) -> str:
    if coef > 0:
        return Message(
            "is infinite: the rise in events with exposure is at least as large as the number of "
            "exposed events"
        )
    return (
        Message("has no exposed event")
        if coef < 0
        else Message("is not identified: no event is exposed")
    )
