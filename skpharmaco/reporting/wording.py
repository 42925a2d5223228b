"""The report's title, its result in a sentence, and how it writes numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.codes.wording import in_words
from skpharmaco.model_selection.scan import WindowScan
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.codes import NamedCodes

_MOST_RESULTS = 4
# A day 0 that is set apart is no risk window, but it may hold the whole effect.
_DAY_ZERO = r"^(?!.* x )(?!.* washout ).* day 0(?: in .*)?$"
_MOST_DRUGS_IN_TITLE = 3


def names_of(named: list[NamedCodes], role: str) -> str:
    names = list(dict.fromkeys(codes.name for own, codes in named if own == role))
    return in_words(names) if names else ""


def default_title(analysis: Analysis, named: list[NamedCodes]) -> str:
    drug, event = drug_and_event(analysis, named)
    n_drugs = sum(role == "drug" for role, _ in named)
    if n_drugs > _MOST_DRUGS_IN_TITLE:
        drug = f"{n_drugs} drugs"
    elif n_drugs > 1:
        drug += ","
    subject = f"{drug} and {event}" if analysis.design.has_event else f"the use of {drug}"
    return f"A {design_name(analysis)} of {subject}"


def drug_and_event(analysis: Analysis, named: list[NamedCodes]) -> tuple[str, str]:
    """A column that a step made from a few codes goes by those codes."""
    drug = names_of(named, "drug") or analysis.design.exposure_column or "the exposure"
    if source := analysis.cohort.ledger.sources.get(analysis.design.exposure_column or ""):
        codes = [*source["drugs"], *source["events"]]
        drug += f" ({in_words(codes, 'or')})" * (0 < len(codes) <= _MOST_DRUGS_IN_TITLE)
    return drug, names_of(named, "event") or "the event"


def design_name(analysis: Analysis) -> str:
    return analysis.design.design or "study"


def ratio_text(value: float) -> str:
    if not np.isfinite(value):
        return "∞" if value > 0 else "not available"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.{2 if value < 10 else 1}f}" if value >= 0.1 else f"{value:.2g}"


def p_text(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.{2 if value >= 0.1 else 3}f}"


def result_sentence(
    analysis: Analysis,
    named: list[NamedCodes],
    estimates: pd.DataFrame,
    groups: pd.DataFrame | None,
) -> str:
    scan = analysis.search if isinstance(analysis.search, WindowScan) else None
    rows = estimates[estimates["analysis"] == analysis.main_label]
    if scan is not None:
        rows = rows[rows["term"] == scan.results_.index[scan.best_index_][1]].head(1)
    elif groups is not None:
        rows = groups.assign(term=groups["term"] + " in " + groups["subgroup"])
    is_result = rows["is_result"] | rows["term"].str.contains(_DAY_ZERO)
    rows = rows[is_result] if is_result.any() else rows
    event, measure = names_of(named, "event"), analysis.model.measure
    opening = f"The {measure} of {event}" if event else f"The {measure}"
    comparator = names_of(named, "comparator")
    if comparator and not rows["term"].str.contains(comparator, regex=False).any():
        opening += f", compared with {comparator},"
    if rows["is_withheld"].all():
        return f"{opening} is withheld, as it rests on too few persons."
    if rows["estimate"].isna().all():
        reasons = "; ".join(dict.fromkeys(rows["note"]))
        return f"{opening} could not be estimated{f' ({reasons})' * bool(reasons)}."
    withheld = rows["term"][rows["is_withheld"]].tolist()
    found = findings_in_words(
        rows[~rows["is_withheld"]], "95% CI" if scan is None else "simultaneous 95% CI"
    )
    sentence = f"{opening} was {found}" if analysis.model.is_effect else f"The fit gave {found}"
    if withheld:
        terms = in_words(withheld) if len(withheld) <= _MOST_RESULTS else f"{len(withheld)} terms"
        sentence += f" It is withheld for {terms}, which had too few persons."
    if scan is not None:
        p_value = p_text(scan.p_value_)
        sentence += (
            f" That is the strongest finding of the scan ({analysis.main_label}); allowing for "
            f"the search, p {'= ' * (p_value[0] != '<')}{p_value}."
        )
    return sentence


def findings_in_words(rows: pd.DataFrame, level: str) -> str:
    """Of many terms, give those whose intervals lie furthest from no effect."""
    with np.errstate(divide="ignore"):
        distance = np.log(np.maximum(rows["lower"], 1 / rows["upper"]).clip(lower=1).fillna(1))
    chosen = np.sort(np.argsort(-distance.to_numpy(), kind="stable")[:_MOST_RESULTS])
    parts = [_finding(row, level) for row in rows.iloc[chosen].to_dict("records")]
    return f"{in_words(parts)}." + " The table of estimates has the others." * (
        len(rows) > len(parts)
    )


def _finding(row: Mapping[Any, Any], level: str) -> str:
    if np.isnan(row["estimate"]):
        return f"not estimable for {row['term']}"
    limits = f"{level} {ratio_text(row['lower'])} to {ratio_text(row['upper'])}"
    if np.isnan([row["lower"], row["upper"]]).any():
        limits = row["note"] or "no interval"
    return f"{ratio_text(row['estimate'])} ({limits}) for {row['term']}"
