"""The checks, warnings and rehearsal as a report may show them, and the cautions that follow."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.checks.contract import WARNING_OF_FIT, Finding
from skpharmaco.codes.wording import in_words
from skpharmaco.diagnostics import findings_table, run_checks
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import WITHHELD, Count, Field, Figure, Message, shorten
from skpharmaco.rehearsal.replicates import CAVEAT
from skpharmaco.reporting.analysis import MAIN, Analysis
from skpharmaco.reporting.masking import Masking
from skpharmaco.reporting.support import fewest
from skpharmaco.tables.disclosure import Gate, masked

_NUMBERS = ["value", "lower", "upper", "p_value"]
_NOT_A_MESSAGE = "The text is withheld, as it may quote the records. Run the study to read it."
_REHEARSAL_COLUMNS = ["study", "scenario", "ratio", "term", "truth", "estimate", "bias", "bias_se"]


def checks_table(analysis: Analysis, masking: Masking) -> tuple[pd.DataFrame, str]:
    """Return the checks, each withheld with any count in its note, and the advice on them all."""
    gate, main = masking.gate, analysis.main
    found = run_checks(analysis.study, analysis.estimator)
    advice = next((check.advice for check, _ in found if check.advice), "")
    # A report has the warnings themselves, and gives the advice once.
    found = [(replace(c, advice=""), own) for c, own in found if c.name != WARNING_OF_FIT.name]
    of_terms = dict(zip(main.summary.index, main.persons, strict=True))
    persons = [
        _persons(finding, of_terms.get(finding.term, analysis.support.n_cases), masking)
        for _, finding in found
    ]
    table = findings_table(
        [
            (check, replace(finding, term=_term(finding, gate), note=_note(finding, n, gate)))
            for (check, finding), n in zip(found, persons, strict=True)
        ]
    )
    numbers = {key: masked(gate.figures(table[key], persons), table[key]) for key in _NUMBERS}
    return table.assign(**numbers), advice


def _persons(finding: Finding, of_estimate: float, masking: Masking) -> float:
    """Return the persons on whom a check rests, or NaN if that is unknown."""
    if not isinstance(finding.note, Message):
        return np.nan
    fields: list[Field] = [f for f in finding.note.leaves() if isinstance(f, Count | Figure)]
    counts = [each for each in fields if isinstance(each, Count)]
    if any(
        each.persons is None or masking.gate.is_few(each.value) or masking.is_masked(each.value)
        for each in counts
        if each.value
    ):
        return np.nan
    if isinstance(finding.term, Message):
        fields += finding.term.leaves()
    named = [each.persons for each in fields if each.persons is not None]
    return fewest(named) if named else of_estimate


def _term(finding: Finding, gate: Gate) -> str:
    return gate.text(finding.term) if isinstance(finding.term, Message) else finding.term


def _note(finding: Finding, persons: float, gate: Gate) -> str:
    """The note of a check that passed gives its counts, and says nothing without them."""
    note = _text(finding.note, persons, gate)
    return "" if finding.passes and WITHHELD in note else note


def _text(text: str, persons: float, gate: Gate) -> str:
    shown = gate.text(text, persons)
    return _NOT_A_MESSAGE if shown == WITHHELD else shown


def warnings_table(analysis: Analysis, gate: Gate) -> pd.DataFrame:
    """A sensitivity analysis does not repeat the main one's."""
    rows = []
    for name, variant in {MAIN: analysis.main, **analysis.variants}.items():
        persons = fewest(variant.persons)
        rows += [
            (name, category.__name__, _text(message, persons, gate).removesuffix(f"\n{WITHHELD}"))
            for category, message in variant.warnings
            if name == MAIN or (category, message) not in analysis.main.warnings
        ]
    table = pd.DataFrame(rows, columns=["analysis", "category", "message"])
    return table.drop_duplicates(ignore_index=True)


def cautions(checks: pd.DataFrame, warnings: pd.DataFrame, advice: str) -> Iterator[str]:
    failed = checks[checks["verdict"] == "fail"]
    for (check, remedy), own in failed.groupby(["check", "remedy"], sort=False):
        terms = ", ".join(filter(None, own["term"]))
        yield f"Failed check: {check}{f' ({terms})' * bool(terms)}. {remedy}"
    for name, message in zip(warnings["analysis"], warnings["message"], strict=True):
        yield f"Warning{f' in {name}' * (name != MAIN)}: {message}"
    if advice:
        yield f"Advice: {advice}"


def checks_sentence(checks: pd.DataFrame) -> str:
    """Count the checks that ran and those that could not, each once whatever its terms."""
    verdicts = checks.groupby("check", sort=False)["verdict"].agg(set)
    skipped = [name for name, own in verdicts.items() if own == {"not evaluated"}]
    n_ran, n_failed = len(verdicts) - len(skipped), sum("fail" in own for own in verdicts)
    sentence = (
        f"{n_ran} of {len(verdicts)} checks of the assumptions ran, and {n_failed or 'none'} failed"
    )
    return (
        f"{sentence}; {len(skipped)} could not run ({', '.join(skipped)})."
        if skipped
        else f"{sentence}."
    )


_REHEARSAL_COLUMNS += ["coverage", "power", "not_estimable"]
_MOST_STATED = 4


def check_rehearsal(given: Any) -> None:
    lacking = [key for key in _REHEARSAL_COLUMNS if key not in getattr(given, "columns", ())]
    if given is not None and (lacking or len(given) == 0):
        problem = f"lacks the columns {shorten(lacking)}" if lacking else "is empty"
        raise DesignError(f"rehearsal must be the table of rehearse, but it {problem}.")


def rehearsal_table(given: pd.DataFrame) -> pd.DataFrame:
    """It comes from simulated events, and has no counts to mask."""
    table = given[_REHEARSAL_COLUMNS].reset_index(drop=True)
    table.attrs = {}
    return table


def rehearsal_remarks(given: pd.DataFrame | None) -> list[str]:
    """State the first study's first term, under each planted ratio."""
    if given is None:
        return []
    first = given.iloc[0]
    own = given[(given["study"] == first["study"]) & (given["term"] == first["term"])]
    names_scenarios = own["scenario"].nunique() > 1
    parts = [
        f"with a true ratio of {row['ratio']:g}"
        + f" ({row['scenario']})" * names_scenarios
        + f", {_performance(row)}"
        for row in own.head(_MOST_STATED).to_dict("records")
    ]
    which = f" of {first['study']}" * (given["study"].nunique() > 1)
    opening = (
        f"A rehearsal{which} on these records, with simulated events, gave for {first['term']}"
    )
    return [f"{opening}: {'; '.join(parts)}. {given.attrs.get('caveat', CAVEAT)}"]


def _performance(row: dict[Any, Any]) -> str:
    if pd.isna(row["bias"]):
        return "no estimate"
    alarms = "false positives" if row["ratio"] == 1 else "power"
    bias = f"a bias of {row['bias']:+.0%}"
    return in_words([bias, f"{row['coverage']:.0%} coverage", f"{row['power']:.0%} {alarms}"])
