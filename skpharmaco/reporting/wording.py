"""A report's prose: its title, its result in a sentence, and its methods as in a paper."""

import calendar
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.base.description import Description
from skpharmaco.base.estimator import stored_result
from skpharmaco.base.pipelines import Parts, short_names
from skpharmaco.base.transformer import question_of
from skpharmaco.codes.sets import CodeSet
from skpharmaco.codes.wording import codes_in_words, definition, in_words, meaning_of
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.codes import FROM_STEPS, NamedCodes
from skpharmaco.reporting.run import default_of, is_ours, listed, own_version, spelled
from skpharmaco.tables.disclosure import Gate
from skpharmaco.tables.times import month_of, read_times

_MOST_RESULTS = 4
# A day 0 that is set apart is no risk window, but it may hold the whole effect.
_DAY_ZERO = r"^(?!.* x )(?!.* washout ).* day 0(?: in .*)?$"
_MOST_DRUGS_IN_TITLE = 3
_FEWEST_PERSONS = 5
# The record of the run has these, which a paper would not state.
_SOLVER_SETTINGS = {"max_iter", "tol", "n_jobs", "threshold"}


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
    return f"A {analysis.design.design or 'study'} of {subject}"


def drug_and_event(analysis: Analysis, named: list[NamedCodes]) -> tuple[str, str]:
    """A column that a step made from a few codes goes by those codes."""
    drug = names_of(named, "drug") or analysis.design.exposure_column or "the exposure"
    if source := analysis.cohort.ledger.sources.get(analysis.design.exposure_column or ""):
        codes = [*source["drugs"], *source["events"]]
        drug += f" ({in_words(codes, 'or')})" * (0 < len(codes) <= _MOST_DRUGS_IN_TITLE)
    return drug, names_of(named, "event") or "the event"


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
    scan, rows = analysis.scan, estimates[estimates["analysis"] == analysis.main_label]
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


def methods_text(analysis: Analysis, named: list[NamedCodes], gate: Gate) -> str:
    """Return three paragraphs: the study and its population, the design, and the analysis."""
    study, model = analysis.study, analysis.model
    others = [step for step in Parts.of(analysis.pipeline).transformers if not is_ours(step)]
    analyses = [
        *(f"The data also passed through the step {spelled(step)}." for step in others),
        *model.sentences,
        *model.from_data(study),
        *_interval_sentences(analysis),
        *_unstated(analysis.estimator, model, _SOLVER_SETTINGS),
        *_search_sentences(analysis),
    ]
    if analysis.variants:
        changed = [
            f"{k} ({listed(short_names(own.changes))})" for k, own in analysis.variants.items()
        ]
        analyses.append(f"In sensitivity analyses we used these settings: {'; '.join(changed)}.")
    if gate.is_on:
        rounding = f", and rounded the others to the nearest {gate.round_to}" * gate.rounds
        analyses.append(f"We suppressed counts of fewer than {gate.min_count} persons{rounding}.")
    analyses.append(f"Analyses used skpharmaco {own_version()}.")
    return "\n\n".join([*design_paragraphs(analysis, named, gate), " ".join(analyses)])


def design_paragraphs(analysis: Analysis, named: list[NamedCodes], gate: Gate) -> list[str]:
    """Return all that decides the design matrix."""
    study, design = analysis.study, analysis.design
    asked = {*question_of(study.transformer)[:3]} if named else set()
    sampled = analysis.cohort.ledger.sampled_event if design.reads_case_column else None
    defined = {design.exposure_column, sampled["name"] if sampled else None}  # By their steps.
    definitions = [
        *dict.fromkeys(
            sentence
            for role, codes in named
            if role not in FROM_STEPS and codes.name not in defined
            for sentence in _definition(codes)
        ),
        *design.sentences,
        *design.from_data(study),
        *_unstated(study.transformer, design, asked),
    ]
    steps = _steps(analysis.cohort, " ".join(definitions))
    population = [_opening(analysis, named), *_observation(analysis.cohort, gate), *steps]
    return [" ".join(population), " ".join(definitions)]


def _steps(cohort: CohortArrays, later: str) -> list[str]:
    """A criterion that defines a column replaces its definition, unless other text names it."""
    sentences = cohort.ledger.methods
    for name in cohort.ledger.sources:
        if meaning := meaning_of(name, sentences):
            others = [each for each in sentences if each != definition(name, meaning)]
            criterion = f" patients with {re.sub('^the ', 'a ', meaning)}."
            rest = " ".join([later, *(each for each in others if not each.endswith(criterion))])
            is_named = re.search(rf"(?<!the )\b{re.escape(name)}\b", rest)
            if any(each.endswith(criterion) for each in others) and not is_named:
                sentences = others
    return sentences


def _observation(cohort: CohortArrays, gate: Gate) -> Iterator[str]:
    """State the study period, and what the observed days show of gaps and deaths."""
    periods, ids = cohort.periods, cohort.frame["person_id"]
    days = pd.DataFrame({"first": periods.first, "last": periods.last})
    days = days.groupby(pd.factorize(ids)[0][periods.person]).agg({"first": "min", "last": "max"})
    if len(days) >= gate.min_count:
        first = _edge(days["first"].to_numpy(), gate, cohort.are_dates, 1)
        last = _edge(days["last"].to_numpy(), gate, cohort.are_dates, -1)
        yield f"The study period ran from {first} to {last}."
    if len(periods) > len(np.unique(periods.person)):
        yield "Gaps between a patient's periods of observation did not count as follow-up."
    if cohort.has("death_date") and (death := read_times(cohort.frame["death_date"])).known.any():
        if (death.known[periods.person] & (periods.last > death.days[periods.person])).any():
            yield "Follow-up was not censored at death."
        else:
            yield "Follow-up ended at death or at the end of observation, whichever came first."
    else:
        yield "Follow-up ended no later than the end of each patient's observation."


def _edge(days: np.ndarray, gate: Gate, are_dates: bool, sign: int) -> str:
    """Name the earliest of the `days` (the latest if `sign` is -1), too coarsely to identify."""
    day = sign * int(np.partition(sign * days, gate.min_count - 1)[gate.min_count - 1])
    if are_dates:
        year, month = divmod(int(month_of(np.array([day]))[0]), 12)
        return f"{calendar.month_name[month + 1]} {1970 + year}"
    is_shared = np.count_nonzero(days == day) >= max(gate.min_count, _FEWEST_PERSONS)
    return f"day {day}" if is_shared else f"about day {round(day, -1)}"


def _definition(codes: CodeSet) -> Iterator[str]:
    """State the codes behind a name, and the conditions on their records."""
    if codes_of := codes_in_words(codes.patterns, unless=codes.name):
        yield f"We identified {codes.name} by {codes_of}."


def _interval_sentences(analysis: Analysis) -> list[str]:
    if analysis.model.intervals is None or analysis.scan is not None:
        return []
    sentences = [f"We report {analysis.model.intervals(analysis.study)}."]
    result = stored_result(analysis.estimator)
    is_infinite = np.isinf(result.coef[: result.n_effects]).any()
    if "mid-p" in sentences[0]:
        return sentences
    if result.few_events and not result.as_named:
        sentences.append("Where an estimate rested on few events, we give a mid-p interval.")
    elif is_infinite and result.profile is not None:
        sentences.append("An estimate of 0 or infinity has a profile likelihood interval.")
    return sentences


def _search_sentences(analysis: Analysis) -> list[str]:
    if (search := analysis.search) is None:
        return []
    best = listed(short_names(search.best_params_))
    if analysis.scan is None:
        return [
            f"{type(search).__name__} chose {best}. The intervals do not allow for that choice."
        ]
    candidates = search.results_.index.unique("candidate")
    return [
        f"We scanned {len(candidates)} candidates ({'; '.join(candidates)}), with intervals and "
        "p-values that hold for all of them at once. The description above, the counts, the checks "
        f"and any sensitivity analyses are those of the strongest, {best}."
    ]


def _unstated(step: Any, description: Description, known: set[str]) -> list[str]:
    """List what the sentences leave out: all of it if there are none, else all but defaults."""
    left = {
        key: value
        for key, value in description.arguments.items()
        if key not in description.stated
        and key.rpartition("__")[2] not in known
        and not (description.sentences and spelled(value) == spelled(default_of(step, key)))
    }
    if not description.sentences:
        return [f"We used {type(step).__name__}({listed(left)})."]
    return [f"The further settings were {listed(left)}."] if left else []


def _opening(analysis: Analysis, named: list[NamedCodes]) -> str:
    drug, event = drug_and_event(analysis, named)
    sentence = f"We examined the association of {drug} with {event}"
    if not analysis.design.has_event:
        sentence = f"We examined the use of {drug}"
    if analysis.design.design:
        sentence += f" in a {analysis.design.design}"
    if comparator := names_of(named, "comparator"):
        sentence += f", with {comparator} as an active comparator"
    return f"{sentence}."
