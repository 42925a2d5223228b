"""`ActiveComparator`: a drug's effect relative to that of another with the same indication."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone

from skpharmaco.arguments import Arguments, one_of
from skpharmaco.array_types import Floats
from skpharmaco.base.description import INTERVALS, ModelDescription
from skpharmaco.base.estimator import EffectEstimator, fit_result
from skpharmaco.base.summary import Estimates
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study
from skpharmaco.comparator.pairing import Pairing
from skpharmaco.comparator.ratio import (
    counts_of,
    independent_covariance,
    joint_profile,
    ratio_of,
    separate_profile,
)
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.intervals.sandwich import robust_covariance
from skpharmaco.matrix.columns import design_schema
from skpharmaco.messages import Figure, Message
from skpharmaco.tables.frames import is_dask

_METHODS = {
    "ratio": "The drug's effect was divided by the comparator's (Hallas et al. 2021).",
    "interaction": "The model had a term for exposure to either drug, and one for its being the "
    "study drug, which is the effect that we report (Hallas et al. 2021).",
}
# The simple ratio fails its check if it is beyond both of these from one fit of both drugs.
_FACTOR = 1.05
_STANDARD_ERRORS = 2.33


class ActiveComparator(MetaEstimatorMixin, EffectEstimator):
    """The effect of a drug over that of a comparator, in a self-controlled or case-control study.

    A transient indication that itself causes the event makes every drug that is given for it look
    harmful. That cancels here, if it confounds both drugs equally and the comparator has no effect
    of its own. Give the transformer a ``comparator``; each window, level and modifier of the drug
    is compared with the same one of the comparator.

    Parameters
    ----------
    estimator : SCCS, CaseCrossover, CaseTimeControl or SequenceSymmetry
        Or `EventDependentSCCS`, or `CaseControl`. It is cloned.
    method : {"ratio", "interaction"}, default="ratio"
        "ratio" fits each drug without regard to the other, and divides; its `score` is the sum
        of the two. In a case-control study it divides two odds ratios of one model, both against
        use of neither. "interaction" fits exposure to either drug, and an interaction term for the
        drug of interest; time on both counts as exposure to that drug.
    interval : {"wald", "robust"}, optional
        The default follows Hallas et al.: for the ratio "wald", which takes the two estimates to be
        independent, and for the interaction that of `estimator`. "robust" is a sandwich over
        persons, which allows for those who used both drugs. Unless "wald" is asked for, a
        comparison of few events gets mid-p limits.

    Attributes
    ----------
    drug_estimator_, comparator_estimator_ : estimator
        Each drug fitted alone, by either method; in a case-control study, adjusted for the
        other. Their ``summary()`` holds its own effects.
    interaction_estimator_ : estimator or None
        The fit of the interaction.
    coef_, covariance_ : ndarray
        The log ratios of drug to comparator. After them come the drugs' own effects for
        "ratio", and the other terms of the model for "interaction".
    term_names_, effect_names_ : list of str
    loglik_ : float
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    diagnose : Checks whether use of both drugs biases the simple ratio.
    SCCSTransformer, CaseCrossoverTransformer : Transformers that take a ``comparator``.

    References
    ----------
    Hallas et al. (2021), American Journal of Epidemiology 190, 2181, doi:10.1093/aje/kwab110.

    Examples
    --------
    The event follows the start of A in 6 pairs of 8, and that of B in 3 pairs of 5.

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> design = pd.DataFrame({"person_id": range(13), "outcome": [1] * 6 + [0] * 4 + [1] * 3})
    >>> design = design.assign(exposure__A=[1] * 8 + [0] * 5, comparator__B=[0] * 8 + [1] * 5)
    >>> fitted = sp.ActiveComparator(sp.SequenceSymmetry()).fit(design)
    >>> fitted.summary(nuisance=True)[["estimate", "lower", "upper"]].round(2)
            estimate  lower  upper
    term
    A vs B       2.0   0.11  40.75
    A            3.0   0.61  14.86
    B            1.5   0.25   8.98
    """

    _schema = design_schema("design", {})  # The estimator checks the structure.

    def __init__(
        self, estimator: EffectEstimator, method: str = "ratio", *, interval: str | None = None
    ):
        self.estimator = estimator
        self.method = method
        self.interval = interval

    def _gathers(self) -> bool:
        return isinstance(self.estimator, EffectEstimator) and self.estimator._gathers()

    def _checked_estimator(self, design: pd.DataFrame) -> EffectEstimator:
        return clone(self.estimator).fit(design)

    def _for_pooling(self) -> EffectEstimator:
        if not isinstance(self.estimator, EffectEstimator):
            return self
        return clone(self).set_params(estimator=self.estimator._for_pooling())

    def _checks(self) -> list[Check]:
        """Return what `diagnose` is to check besides each drug on its own account."""
        # A design whose rows belong to one drug each has no shared baseline.
        if (
            self.method != "ratio"
            or self._pairing.adjusts
            or hasattr(self.estimator, "_composite_rows")
        ):
            return []
        check = Check(
            "other drug in the baseline",
            partial(_against_joint_fit, self, self._pairing),
            f"within {_FACTOR - 1:.0%} of one fit of both drugs, or the difference is not "
            "significant",
            "Use method='interaction'.",
            Cause.DUAL_USE,
        )
        return [check]

    def _fit_partitions(self, design: Any) -> Estimates:
        return self._fit(design)

    def _fit(self, design: pd.DataFrame) -> Estimates:
        method = one_of(self.method, "method", _METHODS)
        if self.interval is not None:
            one_of(self.interval, "interval", ("wald", "robust"))
        if not isinstance(self.estimator, EffectEstimator):
            raise DesignError(
                "estimator must be an estimator of a self-controlled design, such as SCCS(); got "
                f"{type(self.estimator).__name__}. The transformer goes before ActiveComparator."
            )
        self._pairing = pairing = Pairing.learn(design, _compares_persons(self.estimator, design))
        self.drug_estimator_, drug = self._fit_copy(pairing.drug_alone(design))
        self.comparator_estimator_, comparator = self._fit_copy(pairing.comparator_alone(design))
        self.interaction_estimator_: EffectEstimator | None = None
        self._joint_estimator: EffectEstimator | None = None
        if method == "ratio":
            estimates = self._ratio(design, drug, comparator)
        else:
            estimates = self._interaction(design)

        labels, alone = pairing.labels, np.flatnonzero(pairing.partner < 0)
        coef = estimates.coef.copy()
        coef[alone] = np.nan
        reason = Message("has no column of the comparator with the same level and window")
        return replace(
            estimates,
            names=[*labels, *estimates.names[len(labels) :]],
            n_effects=len(labels),
            coef=coef,
            reasons={**estimates.reasons, **{labels[k]: reason for k in alone}},
            skew=None,
            few_events={},
            as_named=self.interval == "wald" or (estimates.as_named and estimates.profile_all),
        )

    def _fit_copy(self, design: pd.DataFrame) -> tuple[EffectEstimator, Estimates]:
        estimator = clone(self.estimator)
        return estimator, cast(Estimates, fit_result(estimator, design))

    def _ratio(self, design: pd.DataFrame, drug: Estimates, comparator: Estimates) -> Estimates:
        partner, joint = self._pairing.partner, None
        covariance = independent_covariance(drug, comparator)
        if self._pairing.adjusts:  # The two estimates share their reference group.
            self._joint_estimator, joint = self._fit_copy(design)
            covariance = joint.reported_covariance[: joint.n_effects, : joint.n_effects]
        estimates = ratio_of(drug, comparator, covariance, partner)
        if self.interval == "robust":
            robust = robust_covariance(self._own_influences(design).to_numpy(), covariance)
            estimates = replace(
                ratio_of(drug, comparator, robust, partner),
                model_variance=np.diag(estimates.covariance),
            )
        if joint is None:
            return replace(estimates, profile=separate_profile(drug, comparator, partner))
        return replace(estimates, loglik=joint.loglik, profile=joint_profile(joint, partner))

    def _interaction(self, design: pd.DataFrame) -> Estimates:
        composite = self._composite(design)
        fitted, estimates = self._fit_copy(composite)
        self.interaction_estimator_, partner = fitted, self._pairing.partner
        covariance = estimates.covariance
        if self.interval == "robust":
            effects = slice(estimates.n_effects)
            covariance = np.full_like(covariance, np.nan)
            covariance[effects, effects] = robust_covariance(
                fitted.influence(composite).to_numpy(), estimates.covariance[effects, effects]
            )
        either = np.full(len(estimates.names), -1)
        either[: len(partner)] = np.where(partner < 0, -1, len(partner) + partner)
        counts = counts_of(estimates)
        return replace(
            estimates,
            covariance=covariance,
            counts={
                **counts,
                **{f"{key}_either": np.r_[n, 0][either] for key, n in counts.items()},
            },
            profile_all=estimates.profile_all and self.interval is None,
            influence=None,
        )

    def _score(self, design: pd.DataFrame) -> float:
        if self.interaction_estimator_ is not None:
            return self.interaction_estimator_.score(self._composite(design))
        if self._joint_estimator is not None:
            return self._joint_estimator.score(design)
        drug = self.drug_estimator_.score(self._pairing.drug_alone(design))
        return drug + self.comparator_estimator_.score(self._pairing.comparator_alone(design))

    def _influence(self, design: pd.DataFrame) -> tuple[Floats, pd.Index]:
        partner = self._pairing.partner
        if self.interaction_estimator_ is not None:
            own = self.interaction_estimator_.influence(self._composite(design))
            return own.to_numpy()[:, : len(partner)], own.index
        own = self._own_influences(design)
        drug, comparator = np.hsplit(own.to_numpy(), [len(partner)])
        return drug - comparator[:, partner], own.index

    def _own_influences(self, design: pd.DataFrame) -> pd.DataFrame:
        """Each person's influence on the drug's effects, and then on the comparator's."""
        drug = self.drug_estimator_.influence(self._pairing.drug_alone(design))
        comparator = self.comparator_estimator_.influence(self._pairing.comparator_alone(design))
        persons = drug.index.union(comparator.index)
        return pd.concat(
            [own.reindex(persons, fill_value=0.0) for own in (drug, comparator)], axis=1
        )

    def _composite(self, design: pd.DataFrame) -> pd.DataFrame:
        # A design whose rows depend on the exposure says which belong to either drug.
        rows = getattr(self.estimator, "_composite_rows", None)
        return self._pairing.composite(design if rows is None else rows(design))

    def _description(self) -> ModelDescription:
        """A report lists the unstated arguments of the design's estimator too."""
        own = self.drug_estimator_._description()
        inner = {f"estimator__{key}": value for key, value in own.arguments.items()}
        outer = {k: value for k, value in self.get_params(deep=False).items() if k != "estimator"}
        text = ModelDescription(
            outer | inner,
            sentences=list(own.sentences),
            stated={f"estimator__{key}" for key in own.stated} | {"interval"},
            intervals=partial(_intervals, outer, own),
            measure=f"ratio of {own.measure}s",
        )
        text.say_choice("method", _METHODS)
        return text


def _compares_persons(estimator: EffectEstimator, design: Any) -> bool:
    """Return whether the reference is other persons, and not each person's own time."""
    if getattr(estimator, "_compares_persons", False):
        return True
    if is_dask(design) or not {"person_id", "stratum"} <= set(design.columns):
        return False
    return bool(design["person_id"].nunique() > design["stratum"].nunique())


def _intervals(arguments: Arguments, own: ModelDescription, study: Study) -> str:
    asked, inner = arguments["interval"], own.intervals(study) if own.intervals else None
    if asked == "robust":
        kind = INTERVALS["robust"]
    elif asked is None and arguments["method"] == "interaction" and inner:
        kind = inner
    else:
        kind = INTERVALS["wald"] + " from robust standard errors" * (inner == INTERVALS["robust"])
    if asked == "wald" or kind == INTERVALS["profile"]:
        return kind
    return f"{kind}, or mid-p intervals where exposed events were few"


def _against_joint_fit(
    comparison: EffectEstimator, pairing: Pairing, study: Study
) -> Iterator[Finding]:
    """`study.estimator` has both drugs in one model, so its baseline is the time on neither."""
    n_effects, joint = len(pairing.partner), study.estimator
    partner = n_effects + pairing.partner
    influence = joint.influence(study.design)
    own = comparison.influence(study.design).reindex(influence.index, fill_value=0.0).to_numpy()
    values = influence.to_numpy()
    se = np.linalg.norm(own - values[:, :n_effects] + values[:, partner], axis=0)
    with np.errstate(invalid="ignore"):
        together = joint.coef_[:n_effects] - joint.coef_[partner]
        gaps = comparison.coef_[:n_effects] - together
    for term, gap, error, coef in zip(comparison.effect_names_, gaps, se, together, strict=True):
        if not np.isfinite(gap):
            yield Finding(None, term=term, note=Message("it needs finite estimates"))
            continue
        passes = abs(gap) <= max(np.log(_FACTOR), _STANDARD_ERRORS * error)
        yield Finding(
            passes,
            np.exp(gap),
            term,
            note=Message("one fit of both gives {ratio:.3g}", ratio=Figure(np.exp(coef))),
        )
