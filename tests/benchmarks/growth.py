"""Five times the codes, or the levels, must not cost much more than five times as much."""

import warnings
from functools import partial

import numpy as np
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds_in_turn

N_PERSONS = 20_000


def study(drug="N05A*", **arguments):
    return make_pipeline(sp.SCCSTransformer(drug, "stroke", window=14, **arguments), sp.SCCS())


def with_codes(registry, n_codes):
    """Return many codes, and the cohort in which they take the place of one."""
    codes, fills = np.array([f"N05A{k:06}" for k in range(n_codes)], object), registry.prescriptions
    drawn = np.random.default_rng(0).choice(codes, len(fills))
    fills = fills.assign(drug=np.where(fills["drug"] == "N05AH03", drawn, fills["drug"]))
    return list(codes), sp.make_cohort(registry.persons, fills, registry.events)


def masked_report(registry, n_codes):
    return partial(sp.report, study(), with_codes(registry, n_codes)[1], min_count=5)


def plain_list(registry, n_codes):
    codes, cohort = with_codes(registry, n_codes)
    return partial(study({"antipsychotic": codes}).fit, cohort)


def text_modifier(registry, n_levels, separated=False):
    """If the reference level has no exposed event, every effect is `separated`: the worst case."""
    cohort = registry.cohort()
    level = np.random.default_rng(0).integers(0, n_levels, len(cohort))
    if separated:
        design = study()[0].fit_transform(cohort)
        is_exposed = design.filter(like="exposure__").iloc[:, 0] == 1
        exposed_cases = design["person_id"][is_exposed & (design["outcome"] == 1)]
        level[cohort["person_id"].isin(exposed_cases) & (level == 0)] = 1
    cohort = cohort.assign(clinic=[f"c{k}" for k in level])
    return lambda: study(modifiers="clinic").fit(cohort)[-1].summary()


WORKS = {
    "a masked report, by codes matched": (masked_report, 1_000),
    "a plain list of codes": (plain_list, 5_000),
    "a text modifier, by levels": (text_modifier, 20),
    "the same, with every effect separated": (partial(text_modifier, separated=True), 20),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    registry = sp.datasets.make_registry(N_PERSONS)
    for name, (prepare, size) in WORKS.items():
        small, large = seconds_in_turn(prepare(registry, size), prepare(registry, 5 * size))
        report(f"{name}, {size:,}: seconds", small)
        report(f"{name}, {5 * size:,}: seconds", large)
        report("    growth", large / small, at_most=7)
