"""The conditional odds ratios beside Mantel-Haenszel's, which lasting use does not bias."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study
from skpharmaco.designs.crossover.contrasts import Contrasts, GroupFit
from skpharmaco.designs.crossover.likelihood import PeriodSets
from skpharmaco.inference.likelihoods.terms import as_dense
from skpharmaco.matrix.columns import is_numeric, numeric_values
from skpharmaco.messages import Figure, Label, Message

# Gives the cases' periods, their coefficients, and each case's influence on those.
CaseFit = Callable[[Study], tuple[PeriodSets, Floats, Floats]]

_FACTOR, _STANDARD_ERRORS = 1.05, 2.33
_MOST_TERMS, _MOST_STEPS, _SETTLED = 30, 50, 1e-8


def succession_check(case_fit: CaseFit) -> Check:
    return Check(
        "order of exposures",
        partial(_against_balance, case_fit),
        f"within {_FACTOR - 1:.0%} of an estimate that allows for it, or not significant",
        "That multiplies the odds ratio by about this check's value.",
        Cause.ORDER_OF_EXPOSURES,
    )


def _against_balance(case_fit: CaseFit, study: Study) -> Iterator[Finding]:
    sets, coef, influence = case_fit(study)
    balanced, own_influence = balanced_fit(sets, coef)
    errors = np.linalg.norm(influence - own_influence, axis=0)
    for k, term in enumerate(study.estimator.effect_names_):
        gap, margin = coef[k] - balanced[k], max(np.log(_FACTOR), _STANDARD_ERRORS * errors[k])
        note = Message(
            "the cases' odds ratio is {ratio:.3g} if order is allowed for",
            ratio=Figure(np.exp(balanced[k])),
        )
        yield Finding(abs(gap) <= margin, np.exp(gap), term, note=note)


def balanced_fit(sets: PeriodSets, start: Floats) -> tuple[Floats, Floats]:
    """Return coefficients that need only steady use, and each case's influence on them.

    Once each case is weighted by the inverse of their rate ratio, every term has the same mean in
    case periods as in control periods, in whatever order the exposures come.
    """
    if len(start) > _MOST_TERMS or not np.isfinite(start).all():
        raise NotEvaluated(
            Message("it needs finite estimates of at most {n} terms", n=Label(_MOST_TERMS))
        )
    own = as_dense(sets.terms.matrix[sets.terms.pattern[sets.bounds[:-1]]]) * 1.0
    excess, coef = sets.total(as_dense(sets.contrast) * sets.n_periods[:, None]), start
    for _ in range(_MOST_STEPS):
        scores = excess * np.exp(-own @ coef)[:, None]
        slope = scores.T @ own
        if not np.isfinite(slope).all() or np.linalg.matrix_rank(slope) < len(coef):
            break
        influence = np.linalg.solve(slope, scores.T).T
        step = influence.sum(axis=0)
        if (reach := np.abs(own @ step).max()) < _SETTLED:
            return coef, influence
        coef = coef + step / max(reach, 1)
    raise NotEvaluated(Message("too few cases are discordant"))


USUAL_THRESHOLD = 0.1


@dataclass(frozen=True, repr=False)
class Side:
    """One method's fits to the groups. The reported effects are `to_terms` times its own."""

    sets: list[PeriodSets]
    fits: list[GroupFit]
    contrasts: Contrasts
    to_terms: Floats

    def ratios(self) -> Floats:
        own = self.contrasts.coef(self.fits)[: len(self.to_terms)]
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = np.exp(np.where(self.to_terms != 0, self.to_terms * own, 0.0).sum(axis=1))
        return np.where(all(each.fit.converged for each in self.fits), ratios, np.nan)

    def influence(self) -> Floats:
        """Return each stratum's influence on the reported effects."""
        to_effects = self.to_terms @ self.contrasts.matrix[: len(self.to_terms)]
        maps = np.split(to_effects.T, len(self.fits))
        return np.vstack(
            [
                each.method.influence(sets, each.fit.point, each.fit.inverse_information) @ own
                for sets, each, own in zip(self.sets, self.fits, maps, strict=True)
            ]
        )


def compare(conditional: Side, mantel_haenszel: Side | None, names: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "conditional": conditional.ratios(),
            "mantel_haenszel": np.nan if mantel_haenszel is None else mantel_haenszel.ratios(),
        },
        index=pd.Index(names, name="term"),
    )
    return table.assign(difference=table["conditional"] / table["mantel_haenszel"] - 1)


def beyond_chance(conditional: Side, mantel_haenszel: Side) -> Mask:
    """Test each difference against its own sandwich variance: the two fits share their data."""
    se = np.linalg.norm(conditional.influence() - mantel_haenszel.influence(), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.abs(np.log(conditional.ratios() / mantel_haenszel.ratios()))
    return np.isfinite(gap) & (gap > _STANDARD_ERRORS * se)


def exclusive_terms(
    design: pd.DataFrame, columns: list[str], n_effects: int
) -> tuple[pd.DataFrame, Floats]:
    """Take each 0/1 effect out of any other that contains it, as "either drug" contains one.

    Mantel-Haenszel holds the other terms fixed, so it would learn of the inner term only from
    persons who used both drugs. Return the design, and the map from its effects to the given ones.
    """
    to_terms = np.eye(n_effects)
    if not 1 < len(columns) == n_effects or not all(is_numeric(design[key]) for key in columns):
        return design, to_terms
    values = [numeric_values(design[key]) != 0 for key in columns]
    for inner, outer in permutations(range(n_effects), 2):
        rest = values[outer] & ~values[inner]
        if values[inner].any() and rest.any() and not (values[inner] & ~values[outer]).any():
            values[outer] = rest
            to_terms[:, outer] -= to_terms[:, inner]
            design = design.assign(**{columns[outer]: rest.view(np.int8)})
    return design, to_terms
