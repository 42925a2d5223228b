"""The checks that look for a cause of bias directly in the records, without a design's model.

`diagnose` runs each of them for every design that does not survive its cause.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study
from skpharmaco.checks.counting import inside, not_raised
from skpharmaco.checks.inferred_observation import LEAST_RATIO, edges_of_observation
from skpharmaco.checks.observed.consequences import Consequences, estimate_consequences
from skpharmaco.checks.observed.follow_up import Courses, Measured, holds_cases_alone
from skpharmaco.checks.question import StudyQuestion
from skpharmaco.cohort.arrays import Records
from skpharmaco.exposure.late_refills import LateRefills
from skpharmaco.exposure.rule import Exposure
from skpharmaco.messages import Count, Label, Message, Persons
from skpharmaco.selection.rules import is_sampled, study_drugs
from skpharmaco.timeline.keys import MAX_DAY, run_starts
from skpharmaco.timeline.lookups import count_between, latest_on_or_before, usual_gap

_MOST_DRUGS = 5
_Z, _Z_TO_FAIL = 1.96, 3.0  # Several of these checks run at once.
_LONGEST_REFILL_GAP, _LEAST_REFILLED, _TOLERATED_SKIPS = 100, 0.3, 0.05
_TOLERATED_IN_GAPS, _TOLERATED_IN_RATE = 1.25, 0.05

# By cause: the check's name, its share among the `Consequences`, what is tolerated, and its words.
_SHARES = {
    Cause.ENDS_OBSERVATION: ("fatal events", "fatal", 0.02, "first events soon end in death"),
    Cause.STOPS_TREATMENT: ("stopped courses", "stop", 0.03, "courses end with the event"),
    Cause.PROMPTS_TREATMENT: ("prompted starts", "prompt", 0.02, "untreated cases soon start"),
    Cause.DETERS_TREATMENT: ("lost starts", "deter", 0.05, "later starts are lost"),
}
_MIMICS = {
    Cause.ENDS_OBSERVATION: (Cause.INFERRED_OBSERVATION, Cause.CUT_BY_EVENT),
    Cause.STOPS_TREATMENT: (Cause.UNRECORDED_SUPPLIES,),
    Cause.PROMPTS_TREATMENT: (Cause.INFERRED_OBSERVATION,),
    Cause.DETERS_TREATMENT: (Cause.INFERRED_OBSERVATION, Cause.CHOSEN_BY_EVENT),
}


class RecordChecks:
    """One study's records. What the event does to each drug is estimated once, when first asked."""

    def __init__(self, study: Study) -> None:
        self._cohort, self._question = study.cohort, StudyQuestion.of(study)
        self._consequences = cache(self._estimate)

    def checks(self) -> list[Check]:
        checks = [
            Check(
                name,
                partial(self._share, cause),
                f"not significantly above {tolerated}",
                "",
                cause,
                _MIMICS[cause],
            )
            for cause, (name, _, tolerated, _) in _SHARES.items()
        ]
        skipped = Check(
            "skipped refills",
            self._skipped_refills,
            f"not significantly above {_TOLERATED_SKIPS}",
            "Add the stays to the events, and leave them out with restrict(outside=...).",
            Cause.UNRECORDED_SUPPLIES,
        )
        edges = Check(
            "first and last days",
            self._edges,
            f"not significantly above {LEAST_RATIO}, or deaths explain it",
            "Use the dates of enrolment.",
            Cause.INFERRED_OBSERVATION,
        )
        late = Check(
            "late refills",
            self._late_refills,
            f"few refills are late, or lower limit at most {_TOLERATED_IN_GAPS}",
            "Set a longer grace_period.",
            Cause.LATE_REFILLS,
        )
        first = Check(
            "later treatment",
            self._first_uses,
            f"not significantly beyond {_TOLERATED_IN_RATE} either way",
            "",
            Cause.DETERS_TREATMENT,
            _MIMICS[Cause.DETERS_TREATMENT],
        )
        checks += [first] * any(each.first_only for each in self._question.exposures)
        return [*checks, skipped, edges, *[late] * self._question.reads_supply]

    @cached_property
    def _events(self) -> Records:
        events = self._question.events(self._cohort)
        if len(events := inside(events, self._cohort.periods)) == 0:
            raise NotEvaluated(Message("no cases"))
        return events

    @property
    def _exposures(self) -> list[Exposure]:
        exposures = self._question.exposures
        if not 0 < len(exposures) <= _MOST_DRUGS:
            raise NotEvaluated(Message("it needs the days at risk of one drug, or of a few"))
        return exposures

    def _estimate(self, k: int) -> Consequences:
        cohort, exposure = self._cohort, self._exposures[k]
        if is_sampled(cohort) or holds_cases_alone(cohort, self._events):
            raise NotEvaluated(Message("it needs non-cases, and the cohort is cases or a sample"))
        at_risk = None if exposure.first_only else exposure.days(cohort)
        courses = Courses.of(cohort.records_of(exposure.codes))
        found = estimate_consequences(cohort, courses, self._question.events(cohort), at_risk)
        # Without refills, an apparent refill is a new start.
        has_refills = np.count_nonzero(~courses.opens) > _LEAST_REFILLED * len(courses.opens)
        return found if has_refills else replace(found, stop=Measured())

    def _share(self, cause: Cause, _: Study) -> Iterator[Finding]:
        key, tolerated, words = _SHARES[cause][1:]
        is_of_drug = cause is not Cause.ENDS_OBSERVATION
        for k, exposure in enumerate(self._exposures[: None if is_of_drug else 1]):
            note = Message(
                "this share of {words}, beyond the share in similar persons; {n} cases",
                words=Label(words),
                n=Persons(np.count_nonzero(run_starts(self._events.person))),
            )
            share = getattr(self._consequences(k), key)
            yield _not_above(share, tolerated, exposure.codes.name * is_of_drug, note)

    def _first_uses(self, _: Study) -> Iterator[Finding]:
        note = Message(
            "the rate of first uses falls by this share on days 61 to 365 after an event"
        )
        for k, exposure in enumerate(self._exposures):
            share, name = self._consequences(k).deter_first, exposure.codes.name
            found = _not_above(share, _TOLERATED_IN_RATE, name, note)
            if (
                _not_above(Measured(-share.value, share.se), _TOLERATED_IN_RATE, name, note).passes
                is False
            ):
                found = replace(found, passes=False, cause=Cause.PROMPTS_TREATMENT)
            yield found

    def _skipped_refills(self, _: Study) -> Iterator[Finding]:
        """Compare the refill that is due after a first event with the cases' earlier refills."""
        cohort, events = self._cohort, self._events.where(run_starts(self._events.person))
        if any(cut["rule"] == "outside" for cut in cohort.ledger.cuts):
            raise NotEvaluated(Message("does not apply: the stays are left out"))
        events = events.where(cohort.first_rows[events.person])
        onset = np.full(len(cohort), -MAX_DAY)
        onset[events.person] = events.day
        for exposure in self._exposures:
            own = cohort.records_of(exposure.codes)
            own = own.where(run_starts(own.keys) & (onset[own.person] > -MAX_DAY))
            usual = usual_gap(own.keys, _LONGEST_REFILL_GAP)
            late, latest = own.day + 3 * usual // 2, own.day + 5 * usual // 2
            followed = cohort.periods.covered_days(own.person, own.day, latest) > latest - own.day
            refilled = count_between(own.keys, own.person, own.day + 1, late) > 0
            skipped = ~refilled & (count_between(own.keys, own.person, late + 1, latest) > 0)
            last = latest_on_or_before(own.keys, events.person, events.day)
            last = last[last >= 0]
            last = last[followed[last] & (onset[own.person[last]] < own.day[last] + usual)]
            earlier = followed & (latest < onset[own.person])
            if not (len(last) and earlier.any() and refilled[earlier].mean() > _LEAST_REFILLED):
                yield Finding(None, term=exposure.codes.name, note=Message("too few refills"))
                continue
            sides = skipped[last], skipped[earlier]
            shares = np.array([(each.sum() + 0.5) / (len(each) + 1) for each in sides])
            se = np.sqrt(np.sum(shares * (1 - shares) / list(map(len, sides))))
            note = Message(
                "{n} of {n_treated} treated cases skip one refill after the event",
                n=Persons(sides[0].sum()),
                n_treated=Count(len(last), len(last)),
            )
            excess = Measured(sides[0].mean() - sides[1].mean(), se)
            yield _not_above(excess, _TOLERATED_SKIPS, exposure.codes.name, note)

    def _edges(self, _: Study) -> Iterator[Finding]:
        cohort, question = self._cohort, self._question
        drug = study_drugs(cohort, question.drug, question.comparator, event=question.event)[0]
        yield edges_of_observation(cohort, self._events, cohort.records_of(drug.codes))

    def _late_refills(self, _: Study) -> Iterator[Finding]:
        """Late refills misclassify days only if the drug still acts on those days."""
        periods = self._cohort.periods
        for exposure in (each for each in self._exposures if each.windows.on_supply):
            supply, name = exposure.windows.supply, exposure.codes.name
            episodes = supply.episodes(exposure.records(self._cohort))
            if len(episodes.gaps()) == 0:
                yield Finding(None, term=name, note=Message("nobody has a second episode"))
            elif (late := LateRefills.find(episodes)) is None:
                yield Finding(True, term=name, note=Message("few episodes follow soon on another"))
            else:
                days = periods.overlap(late.gaps), periods.without(episodes.merged(late.days))
                note = Message("the days before a late refill; {note}", note=late.note)
                found = not_raised(self._events, *days, _TOLERATED_IN_GAPS, name, note)
                yield replace(found, detail=supply.grace_period + late.days)


def _not_above(share: Measured, tolerated: float, term: str, note: Message) -> Finding:
    value, se = share
    if np.isnan(value + se):
        return Finding(None, term=term, note=Message("there is nothing to compare"))
    passes = bool(value - _Z * se <= tolerated or value <= _Z_TO_FAIL * se)
    return Finding(passes, value, term, value - _Z * se, value + _Z * se, note=note)
