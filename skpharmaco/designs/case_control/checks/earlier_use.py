"""Use of the drug long before the index date, as a negative control exposure, and after it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.contract import (
    Check,
    Finding,
    NotEvaluated,
    Study,
    converged,
    interval_meets,
)
from skpharmaco.checks.observed.follow_up import Courses
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.case_control.design_matrix import MatrixBuilder
from skpharmaco.designs.case_control.estimator import CaseControl
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.matrix.columns import ADJUST, CONFOUNDER, EXPOSURE, term_columns
from skpharmaco.messages import Count, Message, Persons, as_message
from skpharmaco.sampling.future_users import TOLERATED_SHARE, entry_column
from skpharmaco.selection.attrition import Attrition
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.timeline.keys import MAX_DAY
from skpharmaco.timeline.lookups import count_between, usual_gap
from skpharmaco.timeline.windows import OPEN_END

_TOLERATED_RATIO, _FEWEST_DAYS, _LONGEST_GAP = 1.025, 90, 365
_CAP = 0.995  # The quantile of use beyond which a few persons would decide the slope.
_FEWEST_PERSONS = 50
_WITH_ENTRY = Message("Draw the controls again, with entry= at the first prescription.")


def earlier_use_check(builder: MatrixBuilder) -> Check:
    return Check(
        "earlier use",
        lambda study: _earlier_use(builder, study),
        f"lower limit at most {_TOLERATED_RATIO}",
        "Adjust for what makes them differ, or take an active comparator.",
        Cause.USERS_DIFFER,
        (Cause.FUTURE_USERS,),
    )


def later_use_check(builder: MatrixBuilder) -> Check:
    def run(study: Study) -> Iterator[Finding]:
        persons = builder.eligible(study.cohort, Attrition(study.cohort))[0]
        yield _future_users(persons, builder.records(study.cohort))

    return Check(
        "future users",
        run,
        f"at most {TOLERATED_SHARE}, or some persons never use the drug",
        _WITH_ENTRY,
        Cause.FUTURE_USERS,
    )


def with_past_users(builder: MatrixBuilder, cohort: CohortArrays) -> LookBack:
    """Return the persons who are analysed, for a check that needs past users among them."""
    if builder.recency.windows[-1][1] == OPEN_END or builder.never_users_only:
        raise NotEvaluated(Message("no past user is in the reference group"))
    return builder.eligible(cohort, Attrition(cohort))[0]


def warn_of_users_alone(persons: LookBack, records: list[Records]) -> None:
    """Sampling does not know the drug, so it warns only if a column holds each first use."""
    if not _are_users(persons, records).all() or entry_column(persons.cohort):
        return
    if (found := _future_users(persons, records)).passes is False:
        evidence = Message(
            "Every case and control uses the drug at some time, and {note}. Anybody whom the event "
            "killed or kept off the drug is missing, which makes the drug look harmful.",
            note=as_message(found.note),
        )
        warn_of(Cause.FUTURE_USERS, evidence, _WITH_ENTRY)


def _are_users(persons: LookBack, records: list[Records]) -> Mask:
    return np.any([persons.cohort.has_any(own.person)[persons.person] for own in records], axis=0)


def _future_users(persons: LookBack, records: list[Records]) -> Finding:
    """In a sample of users alone, those who have yet to start were chosen by their future."""
    cohort = persons.cohort
    if (n_persons := cohort.frame["person_id"].take(persons.person).nunique()) < _FEWEST_PERSONS:
        return Finding(None, note=Message("there are too few persons"))
    is_user = _are_users(persons, records)
    waits = is_user & ~np.any([persons.ever(own) for own in records], axis=0)
    note = Message(
        "{n} of {n_persons} persons start the drug after their index date",
        n=Persons(cohort.frame["person_id"].take(persons.person[waits]).nunique()),
        n_persons=Persons(n_persons),
    )
    return Finding(
        bool(waits.mean() <= TOLERATED_SHARE or not is_user.all()), waits.mean(), note=note
    )


def _earlier_use(builder: MatrixBuilder, study: Study) -> Iterator[Finding]:
    """The ratio is that for as many more earlier courses as current users have than others.

    Courses are a noisy measure of a person's traits, so the bias is larger than this ratio.
    """
    persons, design = with_past_users(builder, study.cohort), study.design
    days_at_risk = builder.window if builder.has_windows else 0
    if len(design) == 0 or len(design) != len(persons.person):
        raise NotEvaluated(Message("it needs every row of the transformer's design matrix"))
    kept = [key for key in ("person_id", "stratum", "outcome") if key in design.columns]
    design = design[kept + term_columns(design, ADJUST, CONFOUNDER)]
    model = CaseControl(conditional=getattr(study.estimator, "conditional", False))
    for drug in builder.drugs:
        name, records = drug.codes.name, study.cohort.records_of(drug.codes)
        gap = usual_gap(persons.known(records).keys, _LONGEST_GAP)
        days = max(3 * days_at_risk, 2 * gap, _FEWEST_DAYS)
        lengths = sorted({days_at_risk or gap or days, gap or days, 2 * gap or days, days})
        is_recent = [persons.with_length(length).has_record(records) for length in lengths]
        before = persons.with_length(days).windows.first - 1
        rate, years = _earlier_starts(persons, records, before)
        amount = np.minimum(rate, np.quantile(rate, _CAP, method="higher"))
        term, is_current = f"{name} before day -{days - 1 + persons.lag}", is_recent[0]
        sides = amount[is_current], amount[~is_current]
        if not (all(map(np.any, sides)) and (excess := sides[0].mean() - sides[1].mean()) > 0):
            note = Message("current users have no more earlier use on record than others")
            yield Finding(None, term=term, note=note)
            continue
        recency = {
            f"{ADJUST}{name} within {k}": v.view(np.int8)
            for k, v in zip(lengths, is_recent, strict=True)
        }
        added = {EXPOSURE + term: amount / excess, **recency}
        if np.ptp(years) > 0:
            added[f"{ADJUST}years on record"] = years
        row = converged(model.fit(design.assign(**added))).summary().iloc[0]
        past = design["person_id"][(design["outcome"] == 1) & (amount > 0)]
        note = Message("{n} cases have earlier use", n=Count(len(past), past.nunique()))
        found = interval_meets(row, _TOLERATED_RATIO, term, note, or_below=True)
        yield found if np.isfinite(row["coef"]) else replace(found, passes=None)


def _earlier_starts(persons: LookBack, records: Records, last: Ints) -> tuple[Floats, Floats]:
    """Return the courses a year up to the day `last`, and the years observed by then.

    Refills would add only noise. A further year keeps a short record from giving an extreme rate.
    """
    span = persons.person, np.full_like(last, -MAX_DAY), last
    years = persons.cohort.periods.covered_days(*span) / DAYS_A_YEAR
    return count_between(Courses.of(records).days.first_keys, *span) / (years + 1), years
