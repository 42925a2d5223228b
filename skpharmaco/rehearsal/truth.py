"""What each term of a design estimates, when an effect is planted.

A term's truth is the mean planted ratio over the days on which an event would count for it. Those
days need not be declared. Some persons are given one event each, the study's transformer is run,
and its design matrix shows which event counted for which term.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.pipelines import Parts
from skpharmaco.base.transformer import exposures_of
from skpharmaco.checks.observed.follow_up import Days, spread_days
from skpharmaco.inference.solvers.newton import Evaluation, maximize
from skpharmaco.matrix.columns import COMPARATOR, EXPOSURE, term_columns, term_label
from skpharmaco.rehearsal.question import Cases, Trial, argument, one_each
from skpharmaco.rehearsal.world import World

_MOST_PROBES, _MOST_EVENTS = 8, 20_000
_ENOUGH_IF_EXACT, _ENOUGH = 30, 5_000  # Events of each term.
_RIDGE = 1e-9  # A term that met no event has met none at risk, where events were put on purpose.


@dataclass(frozen=True, repr=False)
class Truths:
    """Events that stand for `weights` of baseline risk, with their `terms`, and if `at_risk`."""

    terms: pd.DataFrame
    weights: Floats
    at_risk: Mask

    @classmethod
    def probe(cls, pipeline: Any, trial: Trial, world: World, rng: np.random.Generator) -> Truths:
        if _tells_who_is_exposed(trial):
            truths = cls._by_matrix(pipeline, trial, world, rng)
        else:
            truths = cls._by_rule(trial, world, rng)
        # Another drug has no effect, whatever days it shares with the planted one.
        columns = term_columns(truths.terms, EXPOSURE)
        inert = [key for key in columns if trial.is_inert(term_label(key), world.effect.drug)]
        return replace(truths, terms=truths.terms.assign(**dict.fromkeys(inert, 0.0)))

    @classmethod
    def _by_matrix(
        cls, pipeline: Any, trial: Trial, world: World, rng: np.random.Generator
    ) -> Truths:
        found = []
        for _ in range(_MOST_PROBES):
            events, weights, at_risk = _events(world, rng)
            design: Any = world.swap.with_events(events, rng)
            for step in Parts.of(clone(pipeline)).transformers:
                design = step.fit_transform(getattr(design, "frame", design))
            cases = Cases.of(design, world.swap.cohort, events)
            assert cases is not None
            terms = cases.rows[term_columns(design, EXPOSURE, COMPARATOR)].astype(float)
            if terms.shape[1] == 1 and argument(trial.parts, "comparator") is not None:
                terms[COMPARATOR] = 1 - terms.iloc[:, 0]  # Two arms, of which one is the reference.
            found.append((terms, weights[cases.event], at_risk[cases.event]))
            frames, *arrays = zip(*found, strict=True)
            truths = cls(pd.concat(frames).fillna(0), *map(np.concatenate, arrays))
            if truths._is_settled():
                break
        return truths

    @classmethod
    def _by_rule(cls, trial: Trial, world: World, rng: np.random.Generator) -> Truths:
        """For a matrix that does not say who was exposed: the days of the design's own rule."""
        effect, periods = trial.effect(), world.baseline.periods
        days = periods.overlap(effect.days(world.swap.cohort.records_of(effect.drug)))
        sampled = spread_days(days, 5 * _MOST_EVENTS, rng)
        terms = pd.DataFrame({EXPOSURE: np.ones(len(sampled.day))})
        return cls(terms, world.baseline.rate(sampled), world.at_risk.locate(*sampled) >= 0)

    def of(self, ratio: float, reported: list[str]) -> Mapping[str, float]:
        """Return the truth of the `reported` terms: a column, or a drug's over its comparator's."""
        coef = dict(zip(self.terms.columns, self._coef(ratio), strict=True))
        logs = {term_label(key): value for key, value in coef.items()}
        drugs, comparators = (term_columns(self.terms, kind) for kind in (EXPOSURE, COMPARATOR))
        for drug, other in product(drugs, comparators):
            logs[f"{term_label(drug)} vs {term_label(other)}"] = coef[drug] - coef[other]
        if len(drugs) == len(reported) == 1:
            logs[reported[0]] = coef[drugs[0]] - sum(coef[key] for key in comparators)
        unknown = 0.0 if ratio == 1 else np.nan
        return {term: round(float(np.exp(logs.get(term, unknown))), 5) for term in reported}

    def _coef(self, ratio: float) -> Floats:
        """Regress the planted ratios on the terms. There is no intercept: the reference is 1."""
        terms, ratios = self.terms.to_numpy(), np.where(self.at_risk, ratio, 1)
        weights = self.weights / self.weights.mean() if len(terms) else self.weights

        def objective(coef: Floats) -> Evaluation:
            predictor = terms @ coef
            fitted = weights * np.exp(predictor)
            return Evaluation(
                float((weights * ratios) @ predictor - fitted.sum() - _RIDGE * coef @ coef / 2),
                terms.T @ (weights * ratios - fitted) - _RIDGE * coef,
                (terms.T * fitted) @ terms + _RIDGE * np.eye(len(coef)),
            )

        scale = np.abs(terms).max(axis=0, initial=1e-9)
        return maximize(objective, np.zeros(terms.shape[1]), scale=scale).point

    def _is_settled(self) -> bool:
        """If the terms tell exactly which events were at risk, more events would change nothing."""
        terms = self.terms.to_numpy()
        counted = terms.any(axis=1)
        is_exact = np.allclose(
            terms[counted] @ self._coef(np.exp(1)), self.at_risk[counted], atol=1e-4
        )
        return bool(((terms != 0).sum(axis=0) >= (_ENOUGH_IF_EXACT if is_exact else _ENOUGH)).all())


def _tells_who_is_exposed(trial: Trial) -> bool:
    """A table of counts does not, nor does a probability of treatment or a waiting time."""
    terms, columns = trial.design[term_columns(trial.design, EXPOSURE)], set(trial.design.columns)
    if terms.shape[1] == 0 or "waiting_time" in columns or not {"person_id", "outcome"} <= columns:
        return False
    values = terms.to_numpy(dtype=float)
    is_probability = ((values >= 0) & (values <= 1)).all() and (values % 1).any()
    return not is_probability or bool(exposures_of(trial.parts.transformer))


def _events(world: World, rng: np.random.Generator) -> tuple[Days, Floats, Mask]:
    """Draw half of the events on days at risk, however few those are, and weigh them back."""
    periods, n_events = world.baseline.periods, min(len(world.swap.cohort) // 5, _MOST_EVENTS) + 1
    risky = periods.overlap(world.at_risk)
    halves = (spread_days(days, n_events, rng) for days in (periods, risky))
    events, n_drawn = one_each(Days(*map(np.concatenate, zip(*halves, strict=True))), rng)
    at_risk = world.at_risk.locate(*events) >= 0
    density = 1 / periods.days.sum() + at_risk / max(risky.days.sum(), 1)
    return events, n_drawn * world.baseline.rate(events) / density, at_risk
