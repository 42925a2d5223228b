"""Fit a concave likelihood that is conditional on each stratum's events."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, itemgetter
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pandera.pandas as pa
from numpy.typing import NDArray

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.base.concave import (
    ConcaveEstimates,
    ConcaveEstimator,
    FitOptions,
    fit_likelihood,
    gain_over_zero,
)
from skpharmaco.base.estimator import sum_by_person
from skpharmaco.base.partitioned import PartitionedLikelihood, require_whole_persons
from skpharmaco.base.summary import Estimates, Influence
from skpharmaco.inference.likelihoods.terms import Terms, encode_terms
from skpharmaco.inference.solvers.concave import ConcaveLikelihood, Solution
from skpharmaco.matrix.columns import check_design
from skpharmaco.matrix.layout import TermLayout, representative_strata, term_totals
from skpharmaco.matrix.strata import Strata
from skpharmaco.partitions.frames import defer, gather, keep, stack

CONSTANT_IN_STRATA = "does not vary within any stratum that has an event"


class StratifiedLikelihood(ConcaveLikelihood, Protocol):
    """A concave likelihood that is a sum over strata; see `ConditionalPoisson`."""

    @property
    def informative(self) -> Mask: ...

    def loglik(self, coef: Floats) -> float: ...

    def scores(self, coef: Floats, projection: Floats) -> Floats: ...


class ConditionalModel(ABC):
    """How a design turns strata into a likelihood. It holds no data."""

    @abstractmethod
    def likelihood(self, strata: Strata, terms: Terms) -> StratifiedLikelihood:
        """Return the likelihood of these strata."""

    @abstractmethod
    def counted(self, strata: Strata) -> Mapping[str, NDArray[Any]]:
        """Return the row weights that the summary adds up for each term, by column name."""

    def clusters(self, strata: Strata) -> pd.Series:
        """Return the independent unit that each stratum belongs to."""
        return strata.first_values("person_id")

    def influence(
        self, strata: Strata, likelihood: StratifiedLikelihood, point: Floats, projection: Floats
    ) -> Influence:
        """Return each cluster's score at `point`, times `projection`."""
        return sum_by_person(likelihood.scores(point, projection), self.clusters(strata))

    def gain(self, strata: Strata, likelihood: StratifiedLikelihood, coef: Floats) -> float:
        """Return the log-likelihood at `coef`, less that of the reference for `score`."""
        return gain_over_zero(likelihood, coef)

    def likelihood_of(self, strata: Strata, layout: TermLayout) -> StratifiedLikelihood:
        columns = layout.compact_arrays(strata.design)
        return self.likelihood(strata, encode_terms(columns, strata.bounds, strata.outcome))


@dataclass(frozen=True, repr=False, kw_only=True)
class ConditionalFit(ConcaveEstimates):
    """The result of `fit_strata`."""

    model: ConditionalModel
    layout: TermLayout
    n_strata: int
    n_informative: int

    def gain(self, design: pd.DataFrame) -> float:
        strata = Strata.of(design)
        likelihood = self.model.likelihood_of(strata, self.layout)
        return self.model.gain(strata, likelihood, self.solution.shrunk)

    def influence_on(self, design: pd.DataFrame) -> Influence:
        strata = Strata.of(design)
        likelihood = self.model.likelihood_of(strata, self.layout)
        return self.model.influence(strata, likelihood, self.solution.point, self.effect_projection)


def fit_strata(strata: Strata, model: ConditionalModel, options: FitOptions) -> ConditionalFit:
    """Fit `model` to the strata of a checked design matrix."""
    layout = TermLayout.learn(strata.design, strata.bounds, strata.outcome)
    likelihood, tally = _prepare(strata, model, layout)

    def influences(solution: Solution) -> Floats:
        return model.influence(strata, likelihood, solution.point, solution.inverse)[0]

    fit = _solve(likelihood, tally, model, layout, options, influences)
    point, projection = fit.solution.point, fit.effect_projection
    return replace(fit, influence=lambda: model.influence(strata, likelihood, point, projection))


def fit_partitions(
    design: Any, schema: pa.DataFrameSchema, model: ConditionalModel, options: FitOptions
) -> tuple[ConditionalFit, pd.DataFrame]:
    """Fit on a Dask design, adding up the partitions' likelihoods at every Newton step.

    Also return a few strata that show every level of every term, with and without an event.
    """
    parts = design.to_delayed()
    samples, persons = zip(*gather(_survey, parts, schema), strict=True)
    require_whole_persons(persons)
    sample = Strata.of(stack(samples))
    layout = TermLayout.learn(sample.design, sample.bounds, sample.outcome)
    prepared = keep(defer(_prepare_part, parts, model, layout))
    tally = reduce(add, gather(itemgetter(1), prepared))
    likelihood = PartitionedLikelihood(prepared)

    def influences(solution: Solution) -> Floats:
        return np.vstack(gather(_influence_root, parts, model, layout, solution))

    return _solve(likelihood, tally, model, layout, options, influences), sample.design


class ConditionalEstimator(ConcaveEstimator):
    """A design supplies `_schema` and `_model`."""

    _if_constant = CONSTANT_IN_STRATA
    _estimates: ConditionalFit

    @abstractmethod
    def _model(self) -> ConditionalModel:
        """Return the model that the arguments ask for."""

    def _fit(self, design: pd.DataFrame) -> ConditionalFit:
        return fit_strata(Strata.of(design), self._model(), self._options())

    def _store(self, estimates: Estimates) -> None:
        if isinstance(estimates, ConditionalFit):
            self.n_strata_, self.n_informative_strata_ = estimates.n_strata, estimates.n_informative
        super()._store(estimates)


@dataclass(frozen=True, repr=False)
class _Tally:
    """The counts behind a fit, which add up over partitions."""

    n_strata: int
    n_informative: int
    has_cases: bool
    by_term: dict[str, Ints]

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            self.n_strata + other.n_strata,
            self.n_informative + other.n_informative,
            self.has_cases or other.has_cases,
            {name: counts + other.by_term[name] for name, counts in self.by_term.items()},
        )


def _prepare(
    strata: Strata, model: ConditionalModel, layout: TermLayout
) -> tuple[StratifiedLikelihood, _Tally]:
    columns = layout.compact_arrays(strata.design)
    likelihood = model.likelihood(strata, encode_terms(columns, strata.bounds, strata.outcome))
    return likelihood, _Tally(
        n_strata=len(strata.bounds) - 1,
        n_informative=int(np.count_nonzero(likelihood.informative)),
        has_cases=bool(strata.outcome.any()),
        by_term=term_totals(columns, model.counted(strata), layout.names[: layout.n_effects]),
    )


def _solve(
    likelihood: ConcaveLikelihood,
    tally: _Tally,
    model: ConditionalModel,
    layout: TermLayout,
    options: FitOptions,
    influences: Callable[[Solution], Floats],
) -> ConditionalFit:
    is_penalized = options.penalty is not None and layout.is_confounder.any()
    penalized = layout.is_confounder if is_penalized else None
    estimates, solution = fit_likelihood(
        likelihood,
        layout.names,
        layout.n_effects,
        options,
        influences=influences,
        counts=tally.by_term,
        has_cases=tally.has_cases,
        penalized=penalized,
    )
    return ConditionalFit(
        **vars(estimates),
        solution=solution,
        model=model,
        layout=layout,
        n_strata=tally.n_strata,
        n_informative=tally.n_informative,
    )


def _survey(partition: pd.DataFrame, schema: pa.DataFrameSchema) -> tuple[pd.DataFrame, pd.Series]:
    """Return the partition's `representative_strata`, and its persons or else its strata."""
    strata = Strata.of(check_design(partition, schema))
    unit = "person_id" if "person_id" in strata.design.columns else "stratum"
    return representative_strata(strata).design, strata.first_values(unit).drop_duplicates()


def _prepare_part(
    partition: pd.DataFrame, model: ConditionalModel, layout: TermLayout
) -> tuple[StratifiedLikelihood, _Tally]:
    return _prepare(Strata.of(partition), model, layout)


def _influence_root(
    partition: pd.DataFrame, model: ConditionalModel, layout: TermLayout, solution: Solution
) -> Floats:
    """Return a few rows with the cross-product of the influences of the partition's persons."""
    strata = Strata.of(partition)
    likelihood = model.likelihood_of(strata, layout)
    influences = model.influence(strata, likelihood, solution.point, solution.inverse)[0]
    return np.asarray(np.linalg.qr(influences, mode="r")) if len(influences) else influences
