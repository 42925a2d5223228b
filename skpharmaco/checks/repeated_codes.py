"""Find events that were coded several times, and so pass for independent recurrences."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Ints
from skpharmaco.causes import Cause, warn_of
from skpharmaco.cohort.arrays import Records
from skpharmaco.messages import Count, Figure, Label, Message
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import person_of, run_starts

_LONGEST_GAP, _LATEST_REFILL = 200, 1.5


def warn_of_marker_refills(events: Records, periods: Intervals, argument: str) -> bool:
    """Warn if too many `events` follow the one before within a usual gap, and say whether.

    A long course has few close pairs for its length, so `RepeatedCodes` misses it. `argument` is
    the one that leaves refills out; ``{days}`` in it becomes a gap that ends a course.
    """
    gaps, person = np.diff(events.keys), events.person[1:]
    if events.name != "prescriptions" or not (gaps <= _LONGEST_GAP).any():
        return False
    span = int(np.ceil(_LATEST_REFILL * np.median(gaps[gaps <= _LONGEST_GAP])))
    person = person[person == events.person[:-1]]
    n_events, days = np.bincount(events.person), np.bincount(periods.person, periods.days)
    # The gap between neighbours, of so many events that fall at random.
    chance = 1 - np.maximum(1 - span / days[person], 0) ** n_events[person]
    tolerated = np.mean(TOLERATED_ODDS * chance / (1 + (TOLERATED_ODDS - 1) * chance))
    observed, expected = int(np.count_nonzero(gaps <= span)), chance.sum()
    if observed - expected <= SMALLEST_SHARE * len(events):
        return False
    if special.bdtrc(observed - 1, len(person), tolerated) >= LEVEL:
        return False
    evidence = Message(
        "Refills of the marker drug count as events: {n:,} of its {n_all:,} prescriptions follow "
        "another within {span} days, where chance would give {expected:,.0f}. That hides an effect "
        "on starting it.",
        n=Count(observed, len(np.unique(events.person[1:][gaps <= span]))),
        n_all=Count(len(events), int(np.count_nonzero(n_events))),
        span=Figure(span),
        expected=Figure(expected),
    )
    remedy = Message(
        "Count new use alone: pass {argument}, and fit "
        "cohort.pharmaco.restrict(prior_observation={days}).",
        argument=Label(argument.format(days=2 * span)),
        days=Figure(2 * span),
    )
    warn_of(Cause.MARKER_REFILLS, evidence, remedy, 2 * span)
    return True


# Age, season and the drug itself bring a person's events together, though far less than repeats.
TOLERATED_ODDS = 3
LEVEL = 0.01
SMALLEST_SHARE = 0.05  # Of the events. So many repeats understate a standard error by about 5%.
_SPANS = (7, 30, 90)
_QUARANTINES = (7, 30, 90, 180, 365)


@dataclass(frozen=True)
class RepeatedCodes:
    """Pairs of one person's events at most `span` days apart, and those that chance would give.

    `quarantine` is the length beyond which pairs are no longer too many.
    """

    n_events: int
    span: int
    observed: int
    expected: float
    p_value: float
    quarantine: int
    persons: int = 0  # Those who have such a pair.

    @classmethod
    def of(cls, event_keys: Ints, periods: Intervals, quarantine: int = 0) -> "RepeatedCodes":
        """Count the events that a design keeps: sorted, distinct, and inside `periods`."""
        person = person_of(event_keys)
        firsts = np.flatnonzero(run_starts(person))
        sizes = np.diff(firsts, append=len(person))
        spans = [span for span in _SPANS if span > quarantine]
        if not spans or len(firsts) == len(person):
            return cls(len(person), _SPANS[-1], 0, 0.0, 1.0, quarantine)
        recurs = sizes > 1
        days = np.bincount(periods.person, periods.days)[person[firsts[recurs]]].astype(float)
        pairs = _Pairs(event_keys[np.repeat(recurs, sizes)], sizes[recurs], days)

        tests = [
            cls(len(person), span, *pairs.test(quarantine, span), span, pairs.persons(span))
            for span in spans
        ]
        worst = min(tests, key=lambda test: (not test.stands_out, test.p_value))
        if not worst.stands_out:
            return worst
        needed = worst.span
        for longer in (length for length in _QUARANTINES if length > worst.span):
            if pairs.test(needed, longer)[2] >= LEVEL:
                break
            needed = longer
        return replace(worst, quarantine=needed)

    @property
    def ratio(self) -> float:
        return self.observed / self.expected if self.expected else np.nan

    @property
    def stands_out(self) -> bool:
        matters = self.observed - self.expected > SMALLEST_SHARE * self.n_events
        return matters and self.p_value < LEVEL

    @property
    def note(self) -> Message:
        return Message(
            "{n:,} pairs of a person's events lie within {span} days of each other, where chance "
            "would give {expected:,.0f}",
            n=Count(self.observed, self.persons),
            span=Label(self.span),
            expected=Figure(self.expected),
        )


def warn_of_repeated_codes(
    event_keys: Ints, periods: Intervals, remedy: str, quarantine: int = 0
) -> None:
    """For a design that keeps recurrences. ``{days}`` in `remedy` becomes a long enough gap."""
    found = RepeatedCodes.of(event_keys, periods, quarantine)
    if found.stands_out:
        evidence = Message(
            "Events look repeated: {found}. One event may have been coded several times, as at "
            "follow-up visits. Each code counts as a new event, which dates events too late and "
            "makes intervals too narrow.",
            found=found.note,
        )
        advice = Message("{remedy}", remedy=Label(remedy.format(days=found.quarantine)))
        warn_of(Cause.REPEATED_CODES, evidence, advice, found.quarantine)


@dataclass(frozen=True, repr=False)
class _Pairs:
    """The `keys` of persons with several events, and each one's `sizes` and observed `days`."""

    keys: Ints
    sizes: Ints
    days: Floats

    def test(self, above: int, up_to: int) -> tuple[int, float, float]:
        """Return the pairs that far apart, those expected, and the p-value of their excess."""
        near, far = (np.searchsorted(self.keys, self.keys + k, "right") for k in (above, up_to))
        observed = int((far - near).sum())
        beyond, further = self._apart(above), self._apart(up_to)
        chance = 1 - further / np.maximum(beyond, 1e-12)
        n_pairs = self.sizes * (self.sizes - 1) / 2
        tolerated = n_pairs @ (TOLERATED_ODDS * chance / (1 + (TOLERATED_ODDS - 1) * chance))
        p_value = special.gammainc(observed, tolerated) if observed else 1.0
        return observed, float(n_pairs @ chance), float(p_value)

    def persons(self, up_to: int) -> int:
        return len(np.unique(person_of(self.keys[1:][np.diff(self.keys) <= up_to])))

    def _apart(self, gap: int) -> Floats:
        """Return the chance that two of a person's days are more than `gap` days apart."""
        room = np.maximum(self.days - gap, 1)
        return room * (room - 1) / (self.days * (self.days - 1))
