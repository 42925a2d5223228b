"""The cases that a case series attributes to the drug, and their number per prescription."""

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.matrix.columns import effect_columns, interactions, numeric_values, term_label
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.codes import NamedCodes
from skpharmaco.reporting.masking import Cell, Masking
from skpharmaco.tables.disclosure import MASKED
from skpharmaco.timeline.keys import run_starts

FRACTIONS = ["attributable_fraction", "fraction_lower", "fraction_upper"]
CASES = ["attributable_cases", "cases_lower", "cases_upper"]
RATES = ["cases_per_100000", "per_100000_lower", "per_100000_upper"]

_Z = special.ndtri(0.975)


def excess_cases(observed: float, expected: float, log_variance: float) -> Floats:
    """Return `observed` less `expected` events, with 95% limits.

    The limits join the score limits of a Poisson count with those of the expected number, whose
    log has this variance. The ratio's limits alone would leave out the chance in the count.
    """
    centre, reach = observed + _Z**2 / 2, _Z * np.sqrt(observed + _Z**2 / 4)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(_Z * np.sqrt(np.maximum(log_variance, 0)))
        below = np.hypot(observed - (centre - reach), expected * (factor - 1))
        above = np.hypot(centre + reach - observed, expected * (1 - 1 / factor))
    return np.asarray(observed - expected + np.array([0, -below, above]))


def attribution(
    term: str, events: Cell, analysis: Analysis, named: list[NamedCodes], masking: Masking
) -> dict[str, float | str]:
    """Return one window's columns. With modifiers they are those of all subgroups together."""
    design, fit = analysis.study.design, analysis.estimator
    columns = effect_columns(design)
    main = list(map(term_label, columns)).index(term)
    keys = [columns[k] for k in (main, *interactions(columns).get(main, ()))]
    outcome = numeric_values(design["outcome"])
    rows = (outcome > 0) & (numeric_values(design[keys[0]]) != 0)
    if not rows.any():
        return {}
    values, outcome = design.loc[rows, keys].to_numpy(dtype=float), outcome[rows]
    own = [fit.term_names_.index(term_label(key)) for key in keys]
    (observed,) = masking.shown([events])
    with np.errstate(invalid="ignore", divide="ignore"):
        # The chance that each event would have happened without the drug.
        anyway = np.exp(-np.where(values != 0, values * fit.coef_[own], 0).sum(axis=1))
        expected = outcome @ anyway
        slope = (outcome * anyway) @ values
        # The estimate's variance holds that of the observed events, which is taken out. It is that
        # of the rounded count, or the limits and the standard error would give the exact one.
        of_events = outcome @ anyway**2 * events.value / observed
        log_variance = (slope @ fit.covariance_[np.ix_(own, own)] @ slope - of_events) / expected**2
    share = expected / events.value
    found: dict[str, float | str] = {}
    if len(keys) > 1:
        found = dict(zip(FRACTIONS, (1 - share, np.nan, np.nan), strict=True))
        # With the subgroups' fractions, that of all gives their events back.
        if masking.gate.is_few([analysis.support.of_term(term_label(k)) for k in keys]).any():
            return found | {FRACTIONS[0]: MASKED, CASES[0]: MASKED}
        found[FRACTIONS[0]] = float(masking.gate.figures(1 - share, events.persons))
        share = 1 - float(found[FRACTIONS[0]])
    if np.isnan(observed):
        return found | {CASES[0]: MASKED}
    cases = excess_cases(observed, observed * share, log_variance)
    rates = 100_000 * cases / _n_prescriptions(term, analysis, named, masking)
    return found | dict(zip([*CASES, *RATES], [*cases, *rates], strict=True))


def _n_prescriptions(
    term: str, analysis: Analysis, named: list[NamedCodes], masking: Masking
) -> float:
    """Count the days with a prescription of the term; NaN unless non-cases are there."""
    cohort = analysis.cohort
    events = [codes for role, codes in named if role == "event"]
    if not events or cohort.has("case"):
        return np.nan
    if cohort.has_any(cohort.records_of(events[0]).person).all():
        return np.nan
    if (own := analysis.design.prescriptions(analysis.study, term)) is None:
        return np.nan
    own = own.where(run_starts(own.keys) & (cohort.periods.locate(own.person, own.day) >= 0))
    cell = Cell.of(len(own), analysis.person_of_row[own.person])
    return float(masking.shown_in_long_list([cell], adds_up=False)[0]) or np.nan
