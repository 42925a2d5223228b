"""The methods of a study, as a paper would state them."""

import calendar
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.base.description import Description
from skpharmaco.base.estimator import stored_result
from skpharmaco.base.pipelines import Parts, short_names
from skpharmaco.base.transformer import question_of
from skpharmaco.codes.sets import CodeSet
from skpharmaco.codes.wording import codes_in_words, definition, meaning_of
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.model_selection.scan import WindowScan
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.codes import FROM_STEPS, NamedCodes
from skpharmaco.reporting.run import default_of, is_ours, listed, own_version, spelled
from skpharmaco.reporting.wording import drug_and_event, names_of
from skpharmaco.tables.disclosure import Gate
from skpharmaco.tables.times import month_of, read_times

_FEWEST_PERSONS = 5
# The record of the run has these, which a paper would not state.
_SOLVER_SETTINGS = {"max_iter", "tol", "n_jobs", "threshold"}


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
    if analysis.model.intervals is None or isinstance(analysis.search, WindowScan):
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
    if not isinstance(search, WindowScan):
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
