"""The end of observation in a design matrix, and a model of it with a fit for each group."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.designs.sccs import rows as design_rows
from skpharmaco.designs.sccs.likelihoods.mixtures.families import (
    DAY,
    FAMILIES,
    Endings,
    Family,
    Mixture,
    MixtureLikelihood,
)
from skpharmaco.designs.sccs.likelihoods.mixtures.fit import MixtureFit, fit_groups
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.matrix.strata import Strata
from skpharmaco.messages import Message, Persons, shorten, warn
from skpharmaco.timeline.intervals import Intervals

_FEWEST_CASES_A_GROUP = 10  # On average: fewer means that a covariate is a measurement.


@dataclass(frozen=True, repr=False)
class Cases:
    """A design's `rows`, and each stratum's event row, `end` day and ending.

    A case whose event is on their last day has been given one more day, in all of these.
    """

    rows: Intervals
    event_row: Ints
    end: Ints
    endings: Endings
    covariates: pd.DataFrame
    n_ending_at_event: int

    @classmethod
    def read(cls, strata: Strata, covariates: list[str], needs_age: bool) -> Cases:
        design = strata.design
        design_rows.require_all_days(design, "EventDependentSCCS")
        design_rows.require_column(
            design,
            "censored",
            "Give the persons table a column 'censored', 1 where observation ended early, and "
            "leave segment_length unset. If no event ends observation, use SCCS.",
        )
        rows = design_rows.row_days(strata)
        event_row = design_rows.single_events(
            strata,
            rows,
            "This model allows only one event per person: pass first_event_only=True to "
            "SCCSTransformer.",
        )
        for key in covariates:
            design_rows.require_column(design, key, "Name it in SCCSTransformer's covariates too.")
        for key in ("censored", *covariates):
            strata.refuse(key, "is missing", design[key].isna().to_numpy(), "Fill it in.")
            strata.require_constant(key, "Give each case one value.")

        event, last = rows.first[event_row], design_rows.last_days(rows, strata.bounds)
        end = np.maximum(last, event + 1)
        extended = np.where(rows.last == last[rows.person], end[rows.person], rows.last)
        start = np.minimum.reduceat(rows.first, strata.bounds[:-1])
        remedy = (
            "Give every case a birth_date, or choose model='EWI', 'EGI' or 'exponential' with "
            "regress=False, which need no age."
        )
        birth = design_rows.birth_of_strata(strata, remedy) if needs_age else start
        censored = strata.first_values("censored").to_numpy(dtype=bool)
        return cls(
            Intervals(rows.person, rows.first, extended),
            event_row,
            end,
            Endings((start - birth) * DAY, (event - birth) * DAY, (end - event) * DAY, censored),
            design[covariates].take(strata.bounds[:-1]),
            int(np.count_nonzero(last == event)),
        )


@dataclass(frozen=True, repr=False)
class Groups:
    """The combinations of the covariates' values in `fit`; `commonest` stands in for others."""

    values: pd.MultiIndex | None
    commonest: int

    @classmethod
    def learn(cls, covariates: pd.DataFrame) -> Groups:
        if covariates.empty:
            return cls(None, 0)
        sizes = covariates.groupby(list(covariates.columns), observed=True).size()
        if len(sizes) > max(2, len(covariates) / _FEWEST_CASES_A_GROUP):
            raise DesignError(
                f"covariates: {shorten(list(covariates.columns))} split {len(covariates):,} cases "
                f"into {len(sizes):,} groups, and each needs a mixture of its own. Use fewer "
                "covariates, or group their values. For age, pass regress=True."
            )
        values = pd.MultiIndex.from_frame(sizes.index.to_frame().astype(object))
        return cls(values, int(sizes.to_numpy().argmax()))

    def levels(self, columns: list[str]) -> Ints:
        """Number the groups by their values in these `columns` alone."""
        if self.values is None:
            return np.zeros(1, dtype=np.int64)
        if not columns:
            return np.zeros(len(self.values), dtype=np.int64)
        return pd.MultiIndex.from_frame(self.values.to_frame()[columns]).factorize()[0]

    def codes(self, covariates: pd.DataFrame) -> Ints:
        if self.values is None or covariates.empty:
            return np.zeros(len(covariates), dtype=np.int64)
        group = self.values.get_indexer(pd.MultiIndex.from_frame(covariates.astype(object)))
        if (group < 0).any():
            warn(
                DesignWarning,
                Message(
                    "{n:,} cases have covariates that fit did not see. The largest group's model "
                    "for the end of observation is used for them, which is harmless in a test "
                    "fold.",
                    n=Persons(np.count_nonzero(group < 0)),
                ),
            )
        return np.where(group < 0, self.commonest, group)


@dataclass(frozen=True, repr=False)
class EndModel:
    """One family, fitted to each group. `late_only` drops the component of early endings.

    `index` numbers each group's parameters among those of the whole model.
    """

    groups: Groups
    fits: list[MixtureFit]
    index: list[Ints]
    late_only: bool = False

    @classmethod
    def fit(
        cls, name: str, cases: Cases, columns: Mapping[str, list[str]], regress: bool, early: str
    ) -> EndModel:
        """`columns` are the covariates of each parameter, such as "rho"."""
        groups, family = Groups.learn(cases.covariates), FAMILIES[name].with_early(early)
        group = groups.codes(cases.covariates)
        members = [cases.endings.where(group == k) for k in range(group.max() + 1)]
        levels = [groups.levels(columns.get(key.split("_")[1], [])) for key in family.predictors]
        return cls(groups, *fit_groups(family, members, np.array(levels), regress))

    @property
    def family(self) -> Family:
        return self.fits[0].mixture.family

    @property
    def n_parameters(self) -> int:
        return max(int(own.max()) for own in self.index) + 1

    @property
    def goodness(self) -> dict[str, float]:
        """Return the model's row of the paper's Table 1."""
        loglik = sum(fit.loglik for fit in self.fits)
        return {
            "loglik": loglik,
            "n_parameters": self.n_parameters,
            "aic": 2 * (self.n_parameters - loglik),
            "converged": all(fit.converged for fit in self.fits),
            "on_bound": any(fit.shape_on_bound for fit in self.fits),
        }

    @property
    def parameters(self) -> pd.DataFrame:
        index = self.groups.values
        if index is not None and index.nlevels == 1:
            index = index.get_level_values(0)
        table = pd.DataFrame([fit.mixture.coefficients(fit.point) for fit in self.fits], index)
        return table.fillna(0.0)  # A group of one age has no slopes.

    def components(self, endings: Endings, group: Ints) -> Floats:
        """Return the log of each component's part in w, (n_components, n)."""
        parts = self._by_group(Mixture.components, endings, group)
        if not self.late_only:
            return parts
        late = np.array([fit.late for fit in self.fits])[group]
        return np.take_along_axis(parts, late[None], axis=0)

    def log_survival(self, endings: Endings, group: Ints) -> Floats:
        """Return the log of the chance that observation outlasts each gap."""
        outlasting = replace(endings, censored=np.zeros(len(endings), dtype=bool))
        return np.minimum(np.logaddexp.reduce(self.components(outlasting, group)), 0.0)

    def mean_gap(self, endings: Endings, group: Ints) -> Floats:
        return self._by_group(Mixture.mean_gap, endings, group)

    def predictors(self, endings: Endings, group: Ints) -> Floats:
        """Return each case's predictors, (n_predictors, n)."""

        def for_all(mixture: Mixture, point: Floats, own: Endings) -> Floats:
            return np.array([np.broadcast_to(x, len(own)) for x in mixture.predictors(point, own)])

        return self._by_group(for_all, endings, group)

    def scores(self, endings: Endings, group: Ints) -> Floats:
        """Return each case's gradient in the parameters that are off their bounds, (n, q)."""
        scores = np.zeros((len(endings), self.n_parameters))
        bounded = np.zeros(self.n_parameters, dtype=bool)
        for (fit, members), own in zip(self._members(group), self.index, strict=True):
            likelihood = MixtureLikelihood(fit.mixture, endings.where(members))
            scores[np.ix_(members, own)], bounded[own] = likelihood.scores(fit.point), fit.bounded
        return scores[:, ~bounded]

    def _members(self, group: Ints) -> Iterator[tuple[MixtureFit, Mask]]:
        return ((fit, group == k) for k, fit in enumerate(self.fits))

    def _by_group(
        self, function: Callable[[Mixture, Floats, Endings], Floats], endings: Endings, group: Ints
    ) -> Floats:
        if len(self.fits) == 1:
            return function(self.fits[0].mixture, self.fits[0].point, endings)
        result = None
        for fit, members in self._members(group):
            values = function(fit.mixture, fit.point, endings.where(members))
            result = np.empty((*values.shape[:-1], len(group))) if result is None else result
            result[..., members] = values
        return np.asarray(result)
