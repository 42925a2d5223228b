"""`Monitor`: run a study each time that data arrive, and say when it signals harm."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.api_types import DayLike, FilePath, StudyLike, Table
from skpharmaco.arguments import fraction, is_number, whole_number
from skpharmaco.base.pipelines import Parts, is_search
from skpharmaco.base.transformer import design_description, question_of
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.parts import each_part, unpacked
from skpharmaco.exceptions import (
    DesignError,
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    SeparationWarning,
)
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.monitoring.boundaries import (
    SPENDING,
    BinomialPaths,
    NormalPaths,
    Trials,
    allowed_alpha,
)
from skpharmaco.monitoring.evidence import (
    Counts,
    Root,
    event_chances,
    is_binomial,
    persisting_share,
)
from skpharmaco.monitoring.history import (
    FORMAT,
    Row,
    history_table,
    read_history,
    stored_term,
    study_digest,
)
from skpharmaco.monitoring.records import as_it_was, warn_of_late_records
from skpharmaco.runtime.warning_capture import captured_warnings, warn_again
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.times import format_day, read_day, write_times
from skpharmaco.timeline.keys import MAX_DAY

_MOST_EXACT_EVENTS = 1000
# Early looks have few events as a matter of course. Their rows' notes say so.
_EXPECTED = (NoCasesWarning, SeparationWarning)


class Monitor:
    """Test for harm each time that data arrive, with one overall chance of a false alarm.

    The test is one-sided. Each look may spend a part of `alpha`, which grows with the events in
    the analysis. It compares the signed root of the likelihood ratio with a boundary that allows
    for all earlier looks. An unadjusted risk interval with up to 1,000 events gets the exact
    binomial test instead.

    Parameters
    ----------
    study : Pipeline
        Any cohort steps, a design's transformer, and its estimator. It is not changed.
    max_events : int
        Monitoring ends once the analysis holds this many events, exposed or not: those in the last
        row of the attrition.
    alpha : float, default=0.05
        The chance of a signal at any look, if the drug has no effect.
    spending : float, "pocock" or "obrien-fleming", default=1.0
        The alpha-spending function: once a fraction t of `max_events` has accrued, up to
        ``alpha * t**spending`` is spent. A low exponent and "pocock" favour an early signal; a
        high one and "obrien-fleming" favour statistical power at the last look.
    delay : duration, default=0
        Leave out this many days before each look, because their records are still incomplete.
    history : table or path, optional
        An earlier `summary`, or a CSV file of it, from which to go on. The study and the other
        arguments must be as they were.
    term : str, optional
        The row of the study's summary to test. By default it is the first effect that is not a
        pre-exposure window, a washout, or a day 0 set apart.

    Attributes
    ----------
    study_ : Pipeline
        The study as it was fitted at the latest `look`.
    signal_ : bool
        Whether any look has signalled.
    finished_ : bool
        Whether a look has reached `max_events`.

    See Also
    --------
    skpharmaco.plotting.plot_monitor : Draws each look's z beside its boundary.

    References
    ----------
    Lan and DeMets (1983), Biometrika 70, 659.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> import skpharmaco as sp
    >>> cohort = sp.datasets.make_registry(1_000).cohort()
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", age_bands=[]), sp.SCCS())
    >>> monitor = sp.Monitor(study, max_events=150)
    >>> for until in ("2012-12-31", "2015-12-31", "2018-12-31"):
    ...     monitor = monitor.look(cohort, until=until)
    >>> monitor.summary()[["n_events", "z", "boundary", "signal"]].round(2)
       n_events     z  boundary  signal
    0        32  0.71      2.30   False
    1        62  1.78      2.22   False
    2       109  1.21      1.99   False
    """

    def __init__(
        self,
        study: StudyLike,
        *,
        max_events: int,
        alpha: float = 0.05,
        spending: float | str = 1.0,
        delay: Duration = 0,
        history: Table | FilePath | None = None,
        term: str | None = None,
    ) -> None:
        if is_search(study):
            raise DesignError(
                "A search at every look would raise false alarms. Choose the arguments before "
                "monitoring begins, and pass the pipeline."
            )
        parts = Parts.of(study).require("Monitor")
        self.study, self.term = clone(study), term
        self.max_events = whole_number(max_events, "max_events")
        self.alpha, self.spending = fraction(alpha, "alpha"), _read_spending(spending)
        if self.alpha >= 0.5:
            raise DesignError(f"alpha is the chance of a false alarm, such as 0.05; got {alpha!r}.")
        self.delay = whole_days(delay, "delay", minimum=0)
        self._settings = (
            f"max_events={self.max_events} alpha={self.alpha} spending={self.spending} "
            f"delay={self.delay} study={study_digest(study)}"
        )
        self._rows: list[Row] = []
        self._are_dates: bool | None = None
        self._normal, self._binomial = (
            NormalPaths(persists=persisting_share(parts)),
            BinomialPaths(),
        )
        if history is not None:
            rows, self._are_dates = read_history(history, self._settings)
            for row in rows:
                self._append(row)
            if term and self._tested and stored_term(self._tested, [term]) != term:
                raise DesignError(f"history has tested {self._tested!r}, and not {term!r}.")

    def __repr__(self) -> str:
        return f"<Monitor after {len(self._rows)} looks: {self._settings}>"

    @property
    def signal_(self) -> bool:
        return any(row["signal"] for row in self._rows)

    @property
    def finished_(self) -> bool:
        return any(row["n_events"] >= self.max_events for row in self._rows)

    def look(self, cohort: Table, *, until: DayLike) -> Self:
        """Analyse what was known `delay` before `until`, and add a row to the `summary`.

        Observation ends on that day, and later records are taken away before the study's first
        step. `until` must be later than that of every earlier look.
        """
        data = unpacked(cohort)
        kinds, ends = zip(*each_part(data, _kind_and_end), strict=True)
        day = self._read_until(until, kinds[0])
        last_day, study = day - self.delay, clone(self.study)
        parts = Parts.of(study)
        with captured_warnings() as caught:
            fit = parts.fit(as_it_was(data, last_day, kinds[0]), gather=True)
            analysed = CohortArrays.of(fit.cohort)
            n_events = int(parts.transformer.attrition(analysed)["events"].iloc[-1])
        question = question_of(parts.transformer)
        event = getattr(parts.transformer, question.event, None)
        warn_of_late_records(data, event, question.table, day, self.delay)

        summary = parts.estimator.summary()
        term = self._choose_term(parts, summary.index.tolist() if n_events else [])
        row: Row = {
            "until": day,
            "n_events": n_events,
            "estimate": np.nan,
            "term": term,
            "note": "no cases",
        }
        evidence: Root | Counts = Root(np.nan, 0.0)
        if term in summary.index and fit.result is not None:
            row |= {
                "estimate": summary.loc[term, "estimate"],
                "note": str(summary.loc[term, "note"]),
            }
            evidence = Root.of(fit.result, summary.index.get_loc(term))
        expected = _EXPECTED + (IdentifiabilityWarning,) * (not 0 < row["estimate"] < np.inf)
        warn_again(each for each in caught if not issubclass(each[0], expected))
        if self._is_exact(parts, analysed):
            last_day = min(last_day, max(ends))
            evidence = Counts.of(*event_chances(parts.transformer, analysed, fit.design, last_day))
        if self.finished_:
            message = Message(
                "Monitoring has ended, as an earlier look reached max_events={n}. No alpha is "
                "left, so this look cannot signal.",
                n=Label(self.max_events),
            )
            warn(DesignWarning, message)
        self._test(row, evidence)
        self._are_dates, self.study_ = kinds[0], study
        return self

    def summary(self) -> pd.DataFrame:
        """Return a row for each look. This table, or a CSV file of it, is the next ``history``.

        Returns
        -------
        DataFrame
            ``until``, ``n_events``, the ``estimate`` as a ratio, its ``z``, the ``boundary``, the
            ``alpha_spent`` so far, and ``signal``: whether z has reached the boundary. The
            manual lists the other columns, from which the monitor goes on.
        """
        table = history_table(self._rows)
        table["until"] = write_times(table["until"].to_numpy(), self._are_dates is not False)
        return table

    @property
    def _tested(self) -> str | None:
        return next((row["term"] for row in self._rows if row["term"]), None)

    def _read_until(self, until: DayLike, are_dates: bool) -> int:
        if self._are_dates not in (None, are_dates):
            raise DesignError("One of this cohort and the history has dates, and one day numbers.")
        day = read_day(until, "until", are_dates)
        if self._rows and day <= (latest := self._rows[-1]["until"]):
            raise DesignError(
                f"A look cannot go back in time or be repeated: until is "
                f"{format_day(day, are_dates)}, and the last look's was "
                f"{format_day(latest, are_dates)}."
            )
        return day

    def _choose_term(self, parts: Parts, terms: list[str]) -> str:
        """Keep to the term of the earlier looks. An empty analysis may have none yet."""
        if (term := self._tested or self.term) is not None:
            term = stored_term(term, terms)
            if terms and term not in terms:
                raise DesignError(f"The study has no term {term!r}, only {shorten(terms)}.")
            return term
        endings = tuple(f" {label}" for label in design_description(parts.transformer).side_windows)
        term, *others = [each for each in terms if not each.endswith(endings)] or terms or [""]
        if others:
            message = Message(
                "The study has several effects. Only {term!r} is monitored, and not {others}. Say "
                "which with term=, and give each its own monitor and its part of alpha.",
                term=Label(term),
                others=Label(shorten(others, 3)),
            )
            warn(DesignWarning, message)
        return term

    def _is_exact(self, parts: Parts, cohort: CohortArrays) -> bool:
        """The first look decides."""
        suits = self.max_events <= _MOST_EXACT_EVENTS and is_binomial(parts, cohort)
        if self._rows and "n_exposed" in self._rows[0] and not suits:
            raise DesignError(
                "The earlier looks had the exact test, but this cohort gives the study more terms, "
                "as a new birth_date does. Pass it as it was, or start afresh without history."
            )
        return "n_exposed" in self._rows[0] if self._rows else suits

    def _test(self, row: Row, evidence: Root | Counts) -> None:
        """Set this look's boundary, and record it. What it cannot spend is left for the next."""
        spent = self._rows[-1]["alpha_spent"] if self._rows else 0.0
        allowed = allowed_alpha(self.alpha, self.spending, row["n_events"] / self.max_events)
        free = 0.0 if self.finished_ else max(allowed - spent, 0.0)
        if isinstance(evidence, Root):
            z, cost = evidence.z, 0.0 if np.isnan(evidence.z) else free
            boundary = self._normal.boundary(evidence.information, cost)
            row |= {"information": evidence.information, "signal": bool(z >= boundary)}
        else:
            exposed, settled, unsettled = evidence
            paths = self._binomial.with_events(settled)
            critical, cost = paths.critical_count(unsettled, free)
            z, boundary = paths.z(unsettled, exposed), paths.z(unsettled, critical)
            row |= {"n_exposed": exposed, "critical_count": critical, "signal": exposed >= critical}
            row |= {"n_settled": settled.n, "expected_settled": settled.expected}
            row |= {"n_open": unsettled.n, "expected_open": unsettled.expected}
        row |= {
            "look": len(self._rows) + 1,
            "z": z,
            "boundary": boundary,
            "alpha_spent": spent + cost,
        }
        self._append(row | {"settings": self._settings, "format": FORMAT})

    def _append(self, row: Row) -> None:
        """Follow the paths without a signal through a look, from its row alone."""
        if "n_exposed" in row:
            paths = self._binomial.with_events(
                Trials(int(row["n_settled"]), row["expected_settled"])
            )
            unsettled = Trials(int(row["n_open"]), row["expected_open"])
            self._binomial = paths.after(unsettled, row["critical_count"])
        elif np.isfinite(row["boundary"]):
            self._normal = self._normal.after(row["information"], row["boundary"])
        self._rows.append(row)


def _read_spending(spending: Any) -> float | str:
    if isinstance(spending, str) and spending in SPENDING:
        return spending
    if is_number(spending) and 0 < spending < np.inf:
        return float(spending)
    raise DesignError(
        f"spending must be an exponent above 0, 'pocock' or 'obrien-fleming'; got {spending!r}."
    )


def _kind_and_end(cohort: CohortArrays) -> tuple[bool, int]:
    return cohort.are_dates, int(cohort.periods.last.max(initial=-MAX_DAY))
