"""What each design survives, and the studies that `advise` builds from that.

A design declares itself once, in its own ``advice.py``. It lists the causes that it survives, each
with the change that this takes. It does not survive a cause that it leaves out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline, make_pipeline

from skpharmaco.arguments import is_all
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Study
from skpharmaco.checks.question import StudyQuestion
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.sampling.future_users import entry_column
from skpharmaco.selection.rules import is_sampled
from skpharmaco.steps import AddFirst, Restrict, SampleControls

# The causes that cannot bias a design that reads nothing after a first event.
AFTER_THE_EVENT = (
    Cause.ENDS_OBSERVATION,
    Cause.STOPS_TREATMENT,
    Cause.PROMPTS_TREATMENT,
    Cause.DELAYS_TREATMENT,
    Cause.DETERS_TREATMENT,
    Cause.REPEATED_CODES,
    Cause.CHOSEN_BY_EVENT,
)
_FIRST_USE = "first_use"
_CODES = ("drug", "event", "comparator", "marker")


@dataclass(frozen=True, repr=False)
class Plan:
    """The parts of a study, and the `question` and `cohort` of its latest fit.

    `estimator` is a design's own. A `wrapper`, such as `ActiveComparator`, goes around it. A
    `caveat` follows the design's name, if the question had to change.
    """

    steps: tuple[Any, ...]
    transformer: Any
    edits: tuple[Any, ...]
    estimator: Any
    wrapper: Any
    question: StudyQuestion
    cohort: CohortArrays
    caveat: str = ""

    @classmethod
    def of(cls, study: Study, fitted: Any) -> Plan:
        wrapper = None if fitted is study.estimator else fitted
        parts = tuple(study.steps), study.transformer, tuple(study.edits), study.estimator
        return cls(*parts, wrapper, StudyQuestion.of(study), study.cohort)

    def pipeline(self) -> Pipeline:
        """Return an unfitted copy."""
        last = self.estimator
        if self.wrapper is not None:
            last = clone(self.wrapper).set_params(estimator=last)
        return make_pipeline(*map(clone, (*self.steps, self.transformer, *self.edits, last)))

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.transformer.get_params(deep=False))

    @property
    def confounders(self) -> Any:
        """The codes that another design must adjust for too. Only a case series takes "all"."""
        given = self.arguments.get("confounders")
        return None if is_all(given) else given

    def with_arguments(self, **arguments: Any) -> Plan:
        """Change the transformer. If that changes nothing, the result is this very plan."""
        if all(repr(self.arguments[key]) == repr(value) for key, value in arguments.items()):
            return self
        return replace(self, transformer=clone(self.transformer).set_params(**arguments))

    def with_steps(self, *steps: Any) -> Plan | None:
        """Add steps, before any sampling. A cohort that was given as matched sets takes none."""
        place = self._sampling
        if place is None and is_sampled(self.cohort):
            return None
        place = len(self.steps) if place is None else place
        steps = tuple(step for step in steps if repr(step) not in map(repr, self.steps))
        return replace(self, steps=(*self.steps[:place], *steps, *self.steps[place:]))

    def with_design(self, transformer: Any, estimator: Any, *, is_matched: bool = False) -> Plan:
        """Apply another design to the same persons. Unless it `is_matched`, it samples nobody."""
        is_idle = not is_matched and self._sampling == len(self.steps) - 1
        steps = self.steps[:-1] if is_idle else self.steps
        return replace(self, steps=steps, transformer=transformer, edits=(), estimator=estimator)

    def in_words(self, given: Plan) -> str:
        """Spell the calls that differ from those of the `given` plan."""
        added = [step for step in self.steps if not any(step is each for each in given.steps)]
        parts = zip(self._design_parts, given._design_parts, strict=True)
        changed = [own for own, other in parts if own is not other]
        return ", ".join(map(_call, [*added, *changed]))

    @property
    def _design_parts(self) -> tuple[Any, Any, Any]:
        return self.transformer, self.estimator, self.wrapper

    @property
    def _sampling(self) -> int | None:
        return next((k for k, s in enumerate(self.steps) if isinstance(s, SampleControls)), None)


def _call(step: Any) -> str:
    """The drug and the event stay as they were, and a list of their codes may be long."""
    defaults = signature(type(step)).parameters
    given = {k: v for k, v in step.get_params(deep=False).items() if k in defaults}
    given = {k: v for k, v in given.items() if repr(v) != repr(defaults[k].default)}
    shown = [f"{key}={value!r}" for key, value in given.items() if key not in _CODES]
    return f"{type(step).__name__}({', '.join(['...'] * (len(shown) < len(given)) + shown)})"


# Given a finding's detail, return the plan that survives its cause: the same object if the plan
# needs no change, and None if no change will do.
Remedy = Callable[[Plan, Any], Plan | None]


@dataclass(frozen=True)
class Design:
    """A design's `name`, `transformer` and `estimator`, and the causes that it `survives`.

    With `adapt`, which translates another plan into this design or returns None, `advise`
    offers it, by rising `rank`, in place of any design that `is_replaceable`. A design that
    compares different persons has none: no check can rule out that they differ. A variant that
    only costs precision where its causes are absent is offered `only_for` those.
    """

    name: str
    transformer: type
    estimator: type
    survives: Mapping[Cause, Remedy]
    adapt: Callable[[Plan], Plan | None] | None = None
    rank: int = 0
    only_for: tuple[Cause, ...] = ()
    is_replaceable: bool = True

    def remedied(self, plan: Plan, causes: Mapping[Cause, Any]) -> Plan | None:
        for cause, detail in causes.items():
            remedy = (_IN_ANY_DESIGN | dict(self.survives)).get(cause)
            if remedy is None or (changed := remedy(plan, detail)) is None:
                return None
            plan = changed
        return plan

    def allows_for(self, plan: Plan, cause: Cause, detail: Any = None) -> bool:
        return self.remedied(plan, {cause: detail}) is plan


_DESIGNS: dict[type, Design] = {}


def declare(design: Design) -> None:
    _DESIGNS[design.estimator] = design


def design_of(transformer: Any, estimator: Any) -> Design | None:
    """Nothing is known of an estimator behind another design's transformer."""
    design = next((_DESIGNS[each] for each in type(estimator).__mro__ if each in _DESIGNS), None)
    return design if design and isinstance(transformer, design.transformer) else None


def alternatives() -> list[Design]:
    return sorted((each for each in _DESIGNS.values() if each.adapt), key=lambda each: each.rank)


def unharmed_by(*causes: Cause) -> dict[Cause, Remedy]:
    return dict.fromkeys(causes, lambda plan, _: plan)


def with_a_lag(plan: Plan, _: Any) -> Plan:
    return plan if plan.arguments["lag"] else plan.with_arguments(lag=1)


def with_a_quarantine(plan: Plan, days: int) -> Plan:
    return plan.with_arguments(quarantine=days)


def from_entry(plan: Plan, _: Any = None) -> Plan | None:
    """Start follow-up at the prescription that brought a person into the cohort, or their first."""
    if column := entry_column(plan.cohort):
        return plan.with_steps(Restrict(since=column))
    if plan.question.comparator is not None or _FIRST_USE in plan.cohort.frame.columns:
        return None
    first = AddFirst(_FIRST_USE, drug=plan.question.pooled_drug)
    return plan.with_steps(first, Restrict(since=_FIRST_USE))


def sampled_from_entry(plan: Plan, _: Any) -> Plan | None:
    place, column = plan._sampling, entry_column(plan.cohort)
    if place is None or column is None or plan.steps[place].entry is not None:
        return None
    steps = list(plan.steps)
    steps[place] = clone(steps[place]).set_params(entry=column)
    return replace(plan, steps=tuple(steps))


def without_first_and_last_day(plan: Plan, _: Any) -> Plan | None:
    """Leave out the first and last day, which are observed only because of their records."""
    return plan.with_steps(Restrict(since=("observation_start", 1), until=("observation_end", -1)))


def _with_a_grace_period(plan: Plan, days: int | None) -> Plan | None:
    if not plan.question.reads_supply:
        return plan
    return None if days is None else plan.with_arguments(grace_period=days)


def _one_supply_later(plan: Plan, days: int) -> Plan | None:
    return plan.with_steps(Restrict(prior_observation=days))


def _in_one_model(plan: Plan, _: Any) -> Plan | None:
    if plan.wrapper is None or plan.wrapper.method == "interaction":
        return None
    return replace(plan, wrapper=clone(plan.wrapper).set_params(method="interaction"))


def _with_dual_users(plan: Plan, _: Any) -> Plan:
    plan = plan.with_arguments(exclude_dual_users=False)
    return _in_one_model(plan, None) or plan


_IN_ANY_DESIGN: dict[Cause, Remedy] = {
    Cause.LATE_REFILLS: _with_a_grace_period,
    Cause.UNSEEN_SUPPLIES: _one_supply_later,
    Cause.DUAL_USE: _in_one_model,
    Cause.SWITCHING: _with_dual_users,
}
