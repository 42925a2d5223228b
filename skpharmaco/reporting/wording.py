"""The report's sentences: the result, the methods, and the record of the run."""

import datetime
import inspect
import platform
import sys
from collections.abc import Mapping
from importlib.metadata import version
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skpharmaco.base.description import Description
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import (
    steps_of,
)
from skpharmaco.base.transformer import DesignTransformer, question_of
from skpharmaco.codes.code_list import CodeList
from skpharmaco.codes.wording import in_words
from skpharmaco.model_selection.cache import code_digest, cohort_digest
from skpharmaco.model_selection.scan import WindowScan
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.codes import NamedCodes
from skpharmaco.reporting.estimates import main_label

_MOST_RESULTS = 4
_MOST_DRUGS_IN_TITLE = 3
_PACKAGES = ("numpy", "pandas", "pyarrow", "scikit-learn", "scipy")


def names_of(named: list[NamedCodes], role: str) -> str:
    names = [codes.name for own, codes in named if own == role]
    return in_words(names) if names else ""


def default_title(analysis: Analysis, named: list[NamedCodes]) -> str:
    drug, event = _drug_and_event(named)
    n_drugs = sum(role == "drug" for role, _ in named)
    if n_drugs > _MOST_DRUGS_IN_TITLE:
        drug = f"{n_drugs} drugs"
    elif n_drugs > 1:
        drug += ","
    subject = f"{drug} and {event}" if analysis.design.has_event else f"the use of {drug}"
    return f"A {design_name(analysis)} of {subject}"


def _drug_and_event(named: list[NamedCodes]) -> tuple[str, str]:
    return names_of(named, "drug") or "the exposure", names_of(named, "event") or "the event"


def _opening(analysis: Analysis, named: list[NamedCodes]) -> str:
    drug, event = _drug_and_event(named)
    sentence = f"We examined the association of {drug} with {event}"
    if not analysis.design.has_event:
        sentence = f"We examined the use of {drug}"
    if analysis.design.design:
        sentence += f" in a {analysis.design.design}"
    if comparator := names_of(named, "comparator"):
        sentence += f", with {comparator} as an active comparator"
    return f"{sentence}."


def design_name(analysis: Analysis) -> str:
    return analysis.design.design or "study"


def ratio_text(value: float) -> str:
    if not np.isfinite(value):
        return "∞" if value > 0 else "not available"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:.3g}"


def p_text(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.{2 if value >= 0.1 else 3}f}"


def result_sentence(
    analysis: Analysis,
    named: list[NamedCodes],
    estimates: pd.DataFrame,
    groups: pd.DataFrame | None,
) -> str:
    scan = analysis.search if isinstance(analysis.search, WindowScan) else None
    rows = estimates[estimates["analysis"] == main_label(analysis)]
    if scan is not None:
        rows = rows[rows["term"] == scan.results_.index[scan.best_index_][1]].head(1)
    elif groups is not None:
        rows = groups.assign(term=groups["term"] + " in " + groups["subgroup"])
    rows = rows[rows["is_result"]] if rows["is_result"].any() else rows
    event, measure = names_of(named, "event"), analysis.model.measure
    opening = f"The {measure} of {event}" if event else f"The {measure}"
    if rows["estimate"].isna().all():
        reasons = "; ".join(dict.fromkeys(rows["note"]))
        return f"{opening} could not be estimated{f' ({reasons})' * bool(reasons)}."
    level = "95% CI" if scan is None else "simultaneous 95% CI"
    parts = [_finding(row, level) for row in rows.head(_MOST_RESULTS).to_dict("records")]
    sentence = f"{opening} was {in_words(parts)}."
    if not analysis.model.is_effect:
        sentence = f"The fit gave {in_words(parts)}."
    if len(rows) > _MOST_RESULTS:
        sentence += " The table of estimates has the others."
    if scan is not None:
        p_value = p_text(scan.p_value_)
        sentence += (
            f" That is the strongest finding of the scan ({main_label(analysis)}), and so likely "
            f"too far from 1; allowing for the search, p {'= ' * (p_value[0] != '<')}{p_value}."
        )
    return sentence


def _finding(row: Mapping[Any, Any], level: str) -> str:
    if np.isnan(row["estimate"]):
        return f"not estimable for {row['term']}"
    limits = f"{level} {ratio_text(row['lower'])} to {ratio_text(row['upper'])}"
    if np.isnan([row["lower"], row["upper"]]).any():
        limits = row["note"] or "no interval"
    return f"{ratio_text(row['estimate'])} ({limits}) for {row['term']}"


def methods_paragraph(analysis: Analysis, named: list[NamedCodes]) -> str:
    study, transformer = analysis.study, analysis.study.transformer
    question = question_of(transformer)
    own = [step for step in steps_of(analysis.pipeline) if not _is_ours(step)]
    sentences = [
        _opening(analysis, named),
        *_conditions(named),
        *analysis.cohort.ledger.methods,
        *analysis.design.sentences,
        *analysis.design.from_data(study),
        *_unstated(transformer, analysis.design, {*question[:3]} if named else set()),
        *(f"The pipeline also had the step {spelled(step)}." for step in own),
        *analysis.model.sentences,
        *analysis.model.from_data(study),
        *_interval_sentences(analysis),
        *_unstated(analysis.estimator, analysis.model, set()),
        *_search_sentences(analysis),
    ]
    if analysis.variants:
        changed = (
            f"{name} ({_listed(_short(v.changes))})" for name, v in analysis.variants.items()
        )
        sentences.append(f"The sensitivity analyses were: {'; '.join(changed)}.")
    return " ".join([*sentences, f"We used skpharmaco {_own_version()}."])


def _conditions(named: list[NamedCodes]) -> list[str]:
    """State each `where`, as a list's name hides it."""
    sentences = []
    for _, codes in named:
        for each in (own for own in codes.lists if own.where):
            values = [f"{key} was {in_words(list(own), 'or')}" for key, own in each.where.items()]
            which = codes.name if len(codes.patterns) == 1 else each.label
            sentences.append(f"A record of {which} counted only if its {in_words(values)}.")
    return list(dict.fromkeys(sentences))


def _interval_sentences(analysis: Analysis) -> list[str]:
    if analysis.model.intervals is None or isinstance(analysis.search, WindowScan):
        return []
    sentences = [f"We report {analysis.model.intervals(analysis.study)}."]
    summary = analysis.estimator.summary()
    if (np.isinf(summary["coef"]) & summary["lower"].notna()).any():
        sentences.append("An estimate of 0 or infinity has a profile likelihood interval.")
    return sentences


def _search_sentences(analysis: Analysis) -> list[str]:
    if (search := analysis.search) is None:
        return []
    best = _listed(_short(search.best_params_))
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
        if key not in description.stated | known
        and not (description.sentences and spelled(value) == spelled(_default(step, key)))
    }
    name = type(step).__name__
    if not description.sentences:
        return [f"We used {name}({_listed(left)})."]
    return [f"{name} also had {_listed(left)}."] if left else []


def _default(step: Any, key: str) -> Any:
    *outer, name = key.split("__")
    for each in outer:
        step = getattr(step, each)
    parameter = inspect.signature(type(step)).parameters.get(name)
    return None if parameter is None else parameter.default


def _short(arguments: Mapping[str, object]) -> dict[str, object]:
    short = {key.rpartition("__")[2]: value for key, value in arguments.items()}
    return short if len(short) == len(arguments) else dict(arguments)


def _listed(arguments: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={spelled(value)}" for key, value in arguments.items())


def _is_ours(step: Any) -> bool:
    return isinstance(step, DesignTransformer | EffectEstimator)


def spelled(value: Any) -> str:
    """Write an argument out in full. Another library's step may hold data, so only its numbers."""
    if isinstance(value, np.generic):
        return repr(str(value) if isinstance(value, np.datetime64) else value.item())
    if isinstance(value, datetime.date | datetime.timedelta):
        return repr(str(value))
    if value is None or isinstance(value, str | Number | range):
        return repr(value)
    if isinstance(value, CodeList):
        given = {key: getattr(value, key) for key in ("exclude", "where", "normalize", "name")}
        others = _listed({key: own for key, own in given.items() if own})
        return f"CodeList({spelled(list(value.codes))}{', ' * bool(others)}{others})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{spelled(k)}: {spelled(v)}" for k, v in value.items()) + "}"
    if isinstance(value, tuple):
        return f"({', '.join(map(spelled, value))}{',' * (len(value) == 1)})"
    if isinstance(value, list | np.ndarray | pd.Index | pd.Series):
        return f"[{', '.join(map(spelled, value))}]"
    if isinstance(value, set | frozenset):
        return f"[{', '.join(sorted(map(spelled, value)))}]"
    if isinstance(value, BaseEstimator):
        changed = {
            key: own if _is_ours(value) or np.isscalar(own) or callable(own) else ...
            for key, own in value.get_params(deep=False).items()
            if spelled(own) != spelled(_default(value, key))
        }
        return f"{type(value).__name__}({_listed(changed)})"
    return "..." if value is ... else getattr(value, "__name__", type(value).__name__)


def run_record(analysis: Analysis, min_count: int | None) -> pd.DataFrame:
    rows = []
    for step in steps_of(analysis.pipeline):
        if _is_ours(step):
            arguments = step.get_params(deep=False).items()
            rows += [(type(step).__name__, key, spelled(value)) for key, value in arguments]
        else:
            rows.append((type(step).__name__, "step", spelled(step)))
    if (search := analysis.search) is not None:
        given = [key for key in ("param_grid", "effects") if hasattr(search, key)]
        rows += [(type(search).__name__, key, spelled(getattr(search, key))) for key in given]
    rows += [("sensitivity", name, _listed(own.changes)) for name, own in analysis.variants.items()]
    rows.append(("report", "min_count", spelled(min_count)))
    rows.append(("versions", "skpharmaco", _own_version()))
    rows.append(("versions", "Python", platform.python_version()))
    rows += [("versions", name, version(name)) for name in _PACKAGES]
    rows.append(("SHA-256 digests", "data", cohort_digest(analysis.cohort.frame)))
    rows.append(("SHA-256 digests", "skpharmaco's source", code_digest()))
    return pd.DataFrame(rows, columns=["part", "item", "value"])


def _own_version() -> str:
    return str(sys.modules["skpharmaco"].__version__)
