"""`bootstrap`: percentile intervals from refitting a whole pipeline."""

import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils.parallel import Parallel, delayed

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.arguments import significance, whole_number
from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.gathering import gather_for
from skpharmaco.base.pipelines import Parts, leading_steps, seeded_copy, steps_of, with_seeds
from skpharmaco.cohort.stacked import as_cohort
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.limits import check_size
from skpharmaco.messages import Label, Message, Private, warn
from skpharmaco.runtime.workers import progress, workers
from skpharmaco.steps.keeping import HiddenMask
from skpharmaco.tables.frames import is_dask
from skpharmaco.timeline.keys import expand_ranges

_BATCHES_A_WORKER = 16  # Each batch ships the cohort once.


def bootstrap(
    pipeline: StudyLike,
    cohort: Table,
    *,
    n_resamples: int = 999,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Refit a pipeline on resampled persons, and return its summary with percentile limits.

    The pipeline's first steps, which say who is studied, run once. The persons whom they leave
    are resampled; or whole sets, if there is a ``match_id``. Those are taken to be independent.

    Whatever the pipeline learns, such as age bands or weights, is learnt again each time. An
    estimate of 0 or infinity stays in the percentiles. A resample that raises, does not converge
    or lacks an effect is left out of them, counted and warned about.

    Parameters
    ----------
    pipeline : Pipeline
        Any steps, and a transformer and an estimator of any design. It is cloned.
    cohort : DataFrame
        From `make_cohort`, `sample_controls` or `stack_records`.
    n_resamples : int, default=999
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    n_jobs : int, optional
        Processes; -1 is one for each core. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
        Seeds the resampling, and any step whose own ``random_state`` is None.

    Returns
    -------
    DataFrame
        The summary of the fit on `cohort`, with ``lower``, ``upper``, ``se`` and ``p_value``
        from the resamples. Of the ``n_resamples``, ``n_failed`` gave no estimate and
        ``n_infinite`` gave 0 or infinity, which makes ``se`` infinite.

    See Also
    --------
    compare_designs : The same question, asked of several designs.
    skpharmaco.plotting.plot_forest : Draws the summary.

    References
    ----------
    Davison and Hinkley (1997), Bootstrap Methods and Their Application,
    doi:10.1017/CBO9780511802843.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(2_000, relative_incidence=3.0).cohort()
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=14), sp.SCCS())
    >>> effect = sp.bootstrap(study, cohort, n_resamples=39, random_state=0).iloc[0]
    >>> bool(1 < effect["lower"] < 3 < effect["upper"]), int(effect["n_failed"])
    (True, 0)
    """
    n_resamples, alpha = whole_number(n_resamples, "n_resamples", 2), significance(alpha)
    check_size("resamples", n_resamples, "n_resamples")
    if not hasattr(steps_of(pipeline)[-1], "summary"):
        raise DesignError(
            "bootstrap needs a pipeline that ends in an estimator with a summary; got "
            f"{type(steps_of(pipeline)[-1]).__name__}. For a search, pass its best_estimator_; "
            "the interval then does not allow for the search."
        )
    rng = as_generator(random_state)
    pipeline, cohort = _after_leading_steps(pipeline, cohort, rng)
    if is_dask(cohort):
        parts = Parts.of(pipeline)
        readers = [*parts.steps, parts.transformer] if parts.transformer else steps_of(pipeline)
        cohort = gather_for(readers, cohort)
    units = _Units.of(as_cohort(cohort))
    summary = steps_of(_seeded(pipeline, rng).fit(units.cohort))[-1].summary()
    seeds = rng.integers(2**63, size=n_resamples)
    n_workers = effective_n_jobs(n_jobs)
    n_batches = n_resamples if n_workers == 1 else min(n_resamples, _BATCHES_A_WORKER * n_workers)
    with warnings.catch_warnings():  # Workers that are threads would leave their filters behind.
        batches = workers(n_jobs, kind=Parallel)(
            delayed(_refit_each)(clone(pipeline), units, summary.index, batch)
            for batch in np.array_split(seeds, n_batches)
        )
        refits = list(progress(chain.from_iterable(batches), n_resamples, "bootstrap"))
    _warn_of_failures(refits, summary)
    return _with_percentiles(summary, refits, alpha)


def _after_leading_steps(pipeline: Any, cohort: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """Return the rest of the pipeline, and the persons or matched sets that its first steps leave.

    Drawing the controls afresh would centre the limits on the whole cohort's estimate, and not on
    the one that these sets give.
    """
    steps = steps_of(pipeline)
    leading = leading_steps(steps)
    rest = steps[len(leading) :]
    if any(isinstance(getattr(step, "condition", None), HiddenMask) for step in rest):
        raise DesignError(
            "bootstrap must run this Keep on every resample, but its mask belongs to the persons "
            "of one cohort. Give it a column's name or a function."
        )
    for step in leading:
        copy = seeded_copy(step) if hasattr(step, "_seed") else _seeded(step, rng)
        cohort = copy.fit_transform(cohort)
    return make_pipeline(*rest) if leading else pipeline, cohort


@dataclass(frozen=True, repr=False)
class _Units:
    """What is drawn: unit u is the cohort's ``rows[starts[u]:][:sizes[u]]``."""

    cohort: pd.DataFrame
    rows: Ints
    starts: Ints
    sizes: Ints

    @classmethod
    def of(cls, cohort: pd.DataFrame) -> "_Units":
        unit = person = pd.factorize(cohort["person_id"], sort=True, use_na_sentinel=False)[0]
        if "match_id" in cohort.columns:
            matched_set, sets = pd.factorize(cohort["match_id"], sort=True)
            unit = np.where(matched_set >= 0, matched_set, len(sets) + person)
        sizes = np.unique(unit, return_counts=True)[1]
        return cls(cohort, np.lexsort([person, unit]), np.cumsum(sizes) - sizes, sizes)

    def resample(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw with replacement. Fresh ids make a unit that is drawn twice count twice."""
        drawn = np.sort(rng.integers(len(self.sizes), size=len(self.sizes)))
        draw, place = expand_ranges(self.starts[drawn], self.sizes[drawn])
        sample = self.cohort.take(self.rows[place]).reset_index(drop=True)
        if "match_id" not in sample.columns:
            return sample.assign(person_id=draw)
        match_id = pd.Series(draw).where(sample["match_id"].notna())
        return sample.assign(person_id=np.arange(len(sample)), match_id=match_id)


class _Refit(NamedTuple):
    """Each effect's estimate and coefficient, or NaN; and why, if one is NaN."""

    estimate: Floats
    coef: Floats
    failure: str


def _seeded(pipeline: Any, rng: np.random.Generator) -> Any:
    return with_seeds(pipeline, (int(rng.integers(2**31 - 1)) for _ in count()))


def _refit_each(pipeline: Any, units: _Units, effects: pd.Index, seeds: Ints) -> list[_Refit]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failed and infinite fits are counted from the results.
        return [_refit(pipeline, units, effects, np.random.default_rng(seed)) for seed in seeds]


def _refit(pipeline: Any, units: _Units, effects: pd.Index, rng: np.random.Generator) -> _Refit:
    nothing = np.full(len(effects), np.nan)
    sample = units.resample(rng)
    try:
        estimator = steps_of(_seeded(pipeline, rng).fit(sample))[-1]
        rows = estimator.summary().reindex(effects)
    except MemoryError:
        raise  # That depends on the machine, not on the resample.
    except Exception as error:
        return _Refit(nothing, nothing, f"{type(error).__name__}: {str(error)[:200]}")
    if not getattr(estimator, "converged_", True):
        return _Refit(nothing, nothing, "did not converge")
    estimate, coef = (rows[key].to_numpy(dtype=float) for key in ("estimate", "coef"))
    return _Refit(estimate, coef, "an effect was absent or not estimable")


def _warn_of_failures(refits: list[_Refit], summary: pd.DataFrame) -> None:
    estimated = summary["coef"].notna().to_numpy()
    failures = Counter(each.failure for each in refits if np.isnan(each.coef[estimated]).any())
    if failures:
        causes = "; ".join(f"{cause} ({n:,})" for cause, n in failures.most_common(3))
        warn(
            DesignWarning,
            Message(
                "bootstrap: {n_failed:,} of {n:,} resamples failed for some effect: {causes}. The "
                "limits rest on the others, and may be too narrow; see the column n_failed.",
                n_failed=Label(failures.total()),
                n=Label(len(refits)),
                causes=Private(causes),
            ),
        )


def _with_percentiles(summary: pd.DataFrame, refits: list[_Refit], alpha: float) -> pd.DataFrame:
    coefs = pd.DataFrame([each.coef for each in refits], columns=range(len(summary)))
    n_valid, n_infinite = coefs.count().to_numpy(), np.isinf(coefs).sum().to_numpy(dtype=int)
    # Order statistics, as nothing lies between a number and infinity. NaN sorts last.
    ordered, effect = np.sort([each.estimate for each in refits], axis=0), np.arange(len(summary))
    tail = np.floor((n_valid + 1) * alpha / 2 + 1e-9).astype(int)
    rank = np.maximum(tail, 1)
    lower, upper = ordered[rank - 1, effect], ordered[n_valid - rank, effect]
    beyond = np.minimum((coefs <= 0).sum(), (coefs >= 0).sum()).to_numpy()
    columns = {
        "lower": lower,
        "upper": upper,
        "se": np.where(n_infinite, np.inf, coefs.where(np.isfinite(coefs)).std()),
        "p_value": np.minimum(2 * (beyond + 1) / (n_valid + 1), 1.0),
    }
    # Under separation every resample is separated too, so their spread means nothing.
    usable = np.isfinite(summary["coef"].to_numpy()) & (lower < upper)
    n_failed = len(refits) - n_valid
    remarks = np.select(
        [~usable, n_failed > 0, tail < 1],
        ["no bootstrap interval", "some resamples failed", "too few resamples for this level"],
        "",
    )
    notes = zip(summary.get("note", [""] * len(summary)), remarks, strict=True)
    return summary.drop(columns="note", errors="ignore").assign(
        **{key: np.where(usable, values, np.nan) for key, values in columns.items()},
        n_resamples=len(refits),
        n_failed=n_failed,
        n_infinite=n_infinite,
        note=["; ".join(filter(None, pair)) for pair in notes],
    )
