"""One small registry, and a pipeline of every design."""

from functools import cache

from sklearn.base import clone
from sklearn.pipeline import Pipeline

import skpharmaco as sp

_COMPARED = {"comparator": "N06A*"}
_DESIGNS = {
    "sccs": (sp.SCCSTransformer, {}, sp.SCCS()),
    "sccs robust": (sp.SCCSTransformer, {"age_bands": []}, sp.SCCS(interval="robust")),
    "sccs by dose": (sp.SCCSTransformer, {"by": "dose"}, sp.SCCS()),
    "sccs calendar": (sp.SCCSTransformer, {"calendar_bands": "2y"}, sp.SCCS()),
    "sccs splines": (sp.SCCSTransformer, {"calendar_bands": "spline", "n_knots": 3}, sp.SCCS()),
    "sccs two drugs": (sp.SCCSTransformer, _COMPARED, sp.SCCS()),
    "crossover": (sp.CaseCrossoverTransformer, {}, sp.CaseCrossover()),
    "vines-farrington": (
        sp.CaseCrossoverTransformer,
        {"n_control_windows": 1},
        sp.CaseCrossover("vines-farrington"),
    ),
    "time control": (sp.CaseTimeControlTransformer, {}, sp.CaseTimeControl()),
    "symmetry": (sp.SequenceSymmetryTransformer, {"window": 700}, sp.SequenceSymmetry()),
    "case-control": (sp.CaseControlTransformer, {}, sp.CaseControl()),
    "unconditional": (sp.CaseControlTransformer, {}, sp.CaseControl(conditional=False)),
    "ratio": (sp.SCCSTransformer, _COMPARED, sp.ActiveComparator(sp.SCCS())),
    "interaction": (
        sp.CaseCrossoverTransformer,
        _COMPARED,
        sp.ActiveComparator(sp.CaseCrossover(), "interaction"),
    ),
    "symmetry interaction": (
        sp.SequenceSymmetryTransformer,
        {"window": 700, **_COMPARED},
        sp.ActiveComparator(sp.SequenceSymmetry(), "interaction"),
    ),
}
DESIGNS = list(_DESIGNS)
MATCHED = ("time control", "case-control", "unconditional")


@cache
def registry_cohort():
    return sp.datasets.make_registry(3_000, event_rate=0.04).cohort()


@cache
def cohort_for(design, event="stroke"):
    if design in MATCHED:
        return sp.sample_controls(registry_cohort(), event=event, n_controls=2, random_state=0)
    return registry_cohort()


def study_of(design, drug="N05A*", event="stroke", **arguments):
    transformer, own, estimator = _DESIGNS[design]
    model = clone(estimator)
    return Pipeline([("design", transformer(drug, event, **own | arguments)), ("model", model)])
