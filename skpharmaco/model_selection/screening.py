"""`screen`: one pipeline over many drugs and events."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed, effective_n_jobs
from scipy import special
from sklearn.base import clone

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.arguments import significance
from skpharmaco.base.pipelines import Parts, seeded_copy, steps_of
from skpharmaco.base.summary import Estimates
from skpharmaco.base.transformer import Question, question_of
from skpharmaco.codes.sets import Code, Codes
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.intervals.few_events import curve_skew
from skpharmaco.inference.intervals.scaled_profile import scaled_to
from skpharmaco.matrix.columns import COMPARATOR, term_columns, term_label
from skpharmaco.messages import Message, Private, shorten, warn
from skpharmaco.model_selection.batch import (
    Outcome,
    Positions,
    Row,
    attempt,
    chosen_rows,
    read_positions,
    table_of,
)
from skpharmaco.model_selection.cache import ResultCache, digest
from skpharmaco.model_selection.calibration import SHAPE_COLUMNS, calibrate
from skpharmaco.model_selection.pairs import Named, Pair, PairSteps, list_pairs, read_names
from skpharmaco.model_selection.sharing import FitInput, SharedCohort
from skpharmaco.runtime.workers import progress, workers
from skpharmaco.steps.base import CohortStep

_BATCHES_A_WORKER = 8  # Each batch ships its cohort once, and is cached when it is done.
_LARGEST_BATCH = 50


def screen(
    pipeline: StudyLike,
    cohort: Table | Mapping[Code, Table],
    *,
    drugs: Codes = None,
    events: Codes = None,
    negative_controls: Code | Iterable[Code | tuple[Code, Code]] | pd.DataFrame | None = None,
    effects: Positions = None,
    alpha: float = 0.05,
    cache: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit one pipeline for every pair of a drug and an event.

    Each pair's estimates are exactly those of the pipeline fitted on the cohort with that drug
    and that event. Its intervals and p-values come from the likelihood ratio, as Wald's give false
    discoveries for rare drugs; a robust variance rescales it. A pair that fails gives a row with
    the reason, and the rest go on.

    Parameters
    ----------
    pipeline : Pipeline
        Any steps, and a transformer and an estimator of any design. It is cloned. A step that
        names the transformer's own drug or event is given each pair's instead, and
        `SampleControls` always gets the pair's event. The other steps run once for all pairs.
    cohort : DataFrame, or dict of them
        From `make_cohort`, on Dask too, or `stack_records`. A cohort from `sample_controls`
        belongs to one event: for several, give a dict with a cohort under each event's name.
    drugs, events : code, list or dict, optional
        Codes or prefixes, each studied alone, or ``{name: [codes]}`` to pool. By default those
        that the transformer names, and otherwise every code in the records. If the transformer
        has a ``marker``, the events are marker drugs.
    negative_controls : list, optional
        The pairs believed to have no effect, as ``(drug, event)``; those outside the screen are
        fitted too. A single name from `drugs` or `events` stands for all of its pairs. A table
        with the columns ``drug`` and ``event`` will do as well.
    effects : int or list of int, optional
        Which rows of each pair's summary to keep, by position; -1 is the last. By default all
        but a comparator's own, which would repeat for every drug.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    cache : path, optional
        A directory that keeps every finished pair, so that a later call fits only the others.
        A result is used again only for the same data, arguments and code.
    n_jobs : int, optional
        Workers, through joblib; -1 is one for each core. The result does not depend on it.

    Returns
    -------
    DataFrame
        A row for each pair and effect: ``drug``, ``event``, ``negative_control``, the ``term``
        and its ``effect`` (the term without the drug's name), the estimator's summary, the
        columns of `calibrate`, and what the fit gave as ``warnings``. A failure's ``note``
        starts with "failed".

    See Also
    --------
    calibrate : Recomputes the false discovery rates and the calibration.
    WindowScan : Follows up one pair over several windows.
    skpharmaco.plotting.plot_calibration : Draws the estimates beside the negative controls.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> study = make_pipeline(sp.SCCSTransformer(window=14), sp.SCCS())
    >>> found = sp.screen(study, cohort, drugs=["N05A*", "N06A*"], events=["stroke", "fracture"])
    >>> found.query("q_value < 0.01")[["drug", "event"]]
        drug   event
    0  N05A*  stroke
    """
    Parts.of(pipeline).require("screen", "summary")
    study = _Study(clone(pipeline), read_positions(effects), significance(alpha))
    cohorts = _Cohorts(cohort)
    pairs = list_pairs(*study.names(drugs, events, cohorts), negative_controls)
    cohorts.check(pairs)
    study.steps.warn_of_fixed(pairs, cohorts.codes)

    done: dict[int, list[Row]] = {}
    if (store := None if cache is None else ResultCache(cache)) is not None:
        arguments, data = digest(vars(study)), cohorts.digests(pairs)
        keys = [store.key(arguments, data[p.event], p.drug_codes, p.event_codes) for p in pairs]
        done = {k: rows for k, key in enumerate(keys) if (rows := store.read(key)) is not None}
    # Seeded after the cache keys are made, or they would differ in every run.
    study = replace(study, pipeline=seeded_copy(pipeline))
    pending = {k: pair for k, pair in enumerate(pairs) if k not in done}
    batches = workers(n_jobs, cohorts.stay_on_dask(study), "generator_unordered")(
        delayed(study.fit_each)(batch, cohorts.input_for(study, batch))
        for batch in _batches(pending, effective_n_jobs(n_jobs), study.steps.roles())
    )
    n_failed = 0
    for k, outcome in progress(chain.from_iterable(batches), len(pending), "screen"):
        done[k] = outcome.rows
        n_failed += outcome.failed
        # A failure may be the machine's, and its message may name persons.
        if store is not None and not outcome.failed:
            store.write(keys[k], outcome.rows)
    if n_failed == len(pairs):
        message = Message(
            "screen: every pair failed. The first {note}", note=Private(done[0][0]["note"])
        )
        warn(DesignWarning, message)
    found = (_labelled(row, pair) for k, pair in enumerate(pairs) for row in done[k])
    return calibrate(table_of(found, "drug", "event", "negative_control", "effect"), alpha=alpha)


class _Cohorts:
    """One cohort for all events, or one for each."""

    def __init__(self, cohort: Any) -> None:
        given = cohort if isinstance(cohort, Mapping) else {None: cohort}
        if not given:
            raise DesignError("cohort is an empty dict. Give a cohort under each event's name.")
        self._shared = {name: SharedCohort(each, indexed=True) for name, each in given.items()}
        self.events = [name for name in given if name is not None]

    def codes(self, table: str) -> list[Code]:
        known = (each.known_codes(table) for each in self._shared.values())
        return sorted(set(chain.from_iterable(known)), key=str)

    def check(self, pairs: list[Pair]) -> None:
        events = list(dict.fromkeys(pair.event for pair in pairs))
        if self.events and (lacking := [name for name in events if name not in self._shared]):
            raise DesignError(f"cohort is a dict, but has no cohort for {shorten(lacking)}.")
        if not self.events and self._shared[None].is_matched and len(events) > 1:
            raise DesignError(
                "The cohort's columns index_date and case belong to one event, but the screen has "
                f"{shorten(events)}. Name that event, or pass cohort="
                "{event: sample_controls(cohort, event=event) for event in events}."
            )

    def digests(self, pairs: list[Pair]) -> dict[Code, str]:
        own = {name: each.digest() for name, each in self._shared.items()}
        return {pair.event: own[pair.event if self.events else None] for pair in pairs}

    def stay_on_dask(self, study: _Study) -> list[bool]:
        return [each.stays_on_dask(study.pipeline) for each in self._shared.values()]

    def input_for(self, study: _Study, batch: dict[int, Pair]) -> Any:
        pair = next(iter(batch.values()))
        return self._shared[pair.event if self.events else None].input_for(study.of(pair))


@dataclass(frozen=True, repr=False)
class _Study:
    """All that a pair's rows depend on, but for the pair and the data."""

    pipeline: Any
    positions: list[int] | None
    alpha: float

    @property
    def steps(self) -> PairSteps:
        return PairSteps(steps_of(self.pipeline), _transformer(self.pipeline)[0])

    def names(self, drugs: Any, events: Any, cohorts: _Cohorts) -> tuple[Named, Named]:
        transformer, question = _transformer(self.pipeline)
        if drugs is None and (drugs := getattr(transformer, question.drug)) is None:
            drugs = cohorts.codes("prescriptions")
        outcome = question.event
        if events is None and cohorts.events:
            events = cohorts.events
        elif events is None and (own := self.steps.event) is not None:
            named = read_names(own, outcome)  # The transformer pools them.
            events = own if len(named) == 1 else {" or ".join(map(str, named)): _pooled(own)}
        elif events is None:
            events = cohorts.codes("events")
        return read_names(drugs, "drugs"), read_names(events, "events")

    def of(self, pair: Pair) -> Any:
        pipeline = clone(self.pipeline)
        transformer, question = _transformer(pipeline)
        PairSteps(steps_of(pipeline), transformer).follow(pair)
        transformer.set_params(**{question.drug: pair.drug_codes, question.event: pair.event_codes})
        return pipeline

    def fit_each(self, batch: dict[int, Pair], X: FitInput) -> list[tuple[int, Outcome]]:
        return [(k, attempt(self._summary, pair, X)) for k, pair in batch.items()]

    def _summary(self, pair: Pair, X: FitInput) -> pd.DataFrame:
        estimator, (_, design, result) = X.fit(self.of(pair))
        summary = estimator.summary(self.alpha)
        rows = chosen_rows(summary, self.positions)
        if self.positions is None:
            comparators = set(map(term_label, term_columns(design, COMPARATOR)))
            rows = [row for row in rows if summary.index[row] not in comparators]
        return likelihood_rows(summary, rows, result, self.alpha)


def _transformer(pipeline: Any) -> tuple[Any, Question]:
    """Return the step that takes a drug and an event, and its arguments for them."""
    others = (step for step in steps_of(pipeline) if not isinstance(step, CohortStep))
    asked = ((step, question_of(step)) for step in others)
    found = [(step, q) for step, q in asked if {q.drug, q.event} <= set(step.get_params())]
    if len(found) != 1:
        raise DesignError(
            "screen needs a pipeline with exactly one step that has the arguments drug and event, "
            f"such as SCCSTransformer; this one has {len(found)}."
        )
    return found[0]


def _pooled(codes: Any) -> list[Any]:
    groups = codes.values() if isinstance(codes, Mapping) else [codes]
    return [code for group in groups for code in read_names(group, "event").values()]


def _batches(
    pending: dict[int, Pair], n_workers: int, roles: list[str]
) -> Iterator[dict[int, Pair]]:
    """Yield pairs of one event together, as they share its cases; unless steps follow the drug."""
    if "drug" in roles:  # The pairs that share the earlier step come one after another.
        in_order = sorted(pending.items(), key=lambda item: str(getattr(item[1], roles[0])))
        yield from ({k: pair} for k, pair in in_order)
        return
    size = 1 if n_workers == 1 else len(pending) // (_BATCHES_A_WORKER * n_workers)
    by_event: dict[Code, list[int]] = {}
    for k, pair in pending.items():
        by_event.setdefault(pair.event, []).append(k)
    for numbers in by_event.values():
        n_batches = -(-len(numbers) // min(max(size, 1), _LARGEST_BATCH))
        for batch in np.array_split(numbers, n_batches):
            yield {k: pending[k] for k in batch.tolist()}


def _labelled(row: Row, pair: Pair) -> Row:
    effect = str(row["term"]).removeprefix(str(pair.drug)).strip()
    labels = {"drug": pair.drug, "event": pair.event, "negative_control": pair.is_control}
    return {**labels, "effect": effect, **row}


def likelihood_rows(
    summary: pd.DataFrame, rows: list[int], result: Estimates | None, alpha: float
) -> pd.DataFrame:
    """Return these `rows`, with Wald's limits and p-values replaced, and the curves' shapes.

    A false discovery rate rests on p-values far out in the tail, where Wald's are too small. The
    mid-p limits of few events stay.
    """
    table = summary.iloc[rows]
    if result is None or result.profile is None or not result.converged:
        return table
    keys = ("coef", "se", "lower", "upper", "p_value")
    coef, se, lower, upper, p_value = table[list(keys)].to_numpy(dtype=float, copy=True).T
    shapes = np.full((2, len(rows)), np.nan)
    for k in np.flatnonzero(np.isinf(coef) | (np.isfinite(se) & (se > 0))).tolist():
        profile = scaled_to(se[k], result.profile, rows[k], coef[k])
        deviance = partial(profile.deviance, rows[k])
        shapes[:, k] = deviance(0.0), curve_skew(deviance, coef[k], se[k])
        is_mid_p = rows[k] in result.few_events and not result.as_named
        if np.isfinite(coef[k]) and not (result.profile_all or is_mid_p):
            with np.errstate(over="ignore"):
                lower[k], upper[k] = np.exp(profile.limits(rows[k], coef[k], se[k], alpha))
            p_value[k] = special.chdtrc(1, shapes[0, k])
    note = table["note"].mask(
        np.isnan(lower + upper) & (table["note"] == ""), "interval not available"
    )
    added = dict(zip(SHAPE_COLUMNS, shapes, strict=True))
    return table.assign(lower=lower, upper=upper, p_value=p_value, note=note, **added)
