"""The causes of a misleading estimate, and the warnings that name one.

Checks see symptoms, and several symptoms may have one cause. Advice is given on the causes.
"""

from __future__ import annotations

from enum import Enum
from typing import Any

from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Message, warn


class Cause(Enum):
    """`label` is the entry in the column ``cause`` of `diagnose`, and `meaning` explains it.

    Most causes lie in the records or in the cohort's steps, so any other design meets them too.
    The others are faults of one model.
    """

    def __init__(self, label: str, meaning: str, in_records: bool = True) -> None:
        self.label, self.meaning, self.in_records = label, meaning, in_records

    ENDS_OBSERVATION = (
        "events end observation",
        "Observation often ends soon after the event, as by death, so the days and prescriptions "
        "that are seen depend on when the event happened.",
    )
    STOPS_TREATMENT = (
        "events stop treatment",
        "Courses often end after the event. That removes exposed days and inflates the ratio.",
    )
    PROMPTS_TREATMENT = (
        "events prompt treatment",
        "The drug is often started after the event. An illness that brings both the drug and the "
        "event looks the same, and only an active comparator allows for that.",
    )
    DELAYS_TREATMENT = (
        "events delay treatment",
        "The drug is seldom started in the weeks after the event, which inflates the ratio.",
    )
    DETERS_TREATMENT = (
        "events deter later treatment",
        "A person who has had the event is less likely to start the drug, so events seem to "
        "follow its use. An effect that lasts for years looks the same.",
    )
    SAME_DAY_TREATMENT = (
        "events are treated on the same day",
        "The drug is prescribed on the day of the event, and so seems to have caused it.",
    )
    SWITCHING = (
        "events make persons switch drug",
        "Leaving out those who used both drugs removes cases who switched because of the event.",
        False,
    )
    TREND_IN_USE = (
        "use changes with time",
        "Use of the drug rises or falls with time, so recent days differ from earlier ones.",
    )
    TREND_IN_RISK = (
        "risk changes with time",
        "The rate of events changes with the season or the year, in a way that the model lacks.",
    )
    WEEKDAYS = (
        "use and risk follow the week",
        "Events and prescriptions both depend on the day of the week.",
        False,
    )
    USERS_DIFFER = (
        "users differ from non-users",
        "Users of the drug differ in risk from non-users, even when they are not taking it.",
    )
    LONG_EFFECT = (
        "the effect outlasts the window",
        "Days on which the drug still acts count as unexposed.",
    )
    LATE_REFILLS = (
        "refills come late",
        "Refills often come a little after the supply has run out. The days between count as "
        "untreated, and each such refill as a new start.",
    )
    UNSEEN_SUPPLIES = (
        "supplies from before entry are missing",
        "Persons who were on the drug at entry count as unexposed until their first refill.",
    )
    UNRECORDED_SUPPLIES = (
        "supplies in hospital are missing",
        "Persons often skip one refill after the event and then go on, as when a hospital supplies "
        "the drug. A stay then counts as days off the drug, just when the risk is high.",
    )
    REPEATED_CODES = (
        "events are coded repeatedly",
        "One event is coded several times, which dates events too late and narrows the interval.",
    )
    MARKER_REFILLS = (
        "refills of the marker count as events",
        "The outcome is a drug, and its refills hide an effect on starting it.",
    )
    INFERRED_OBSERVATION = (
        "observation is inferred from the records",
        "Observation starts at a person's first record or ends at their last, so too many events "
        "fall on those two days.",
    )
    CUT_BY_EVENT = (
        "days were chosen by the event",
        "The cohort's steps cut observation at a date that follows from the event.",
    )
    CHOSEN_BY_EVENT = (
        "persons were chosen by the event",
        "The cohort's steps chose persons by the event, or by something that follows from it, so "
        "events are missing from some of the observed days.",
    )
    FUTURE_USERS = (
        "persons were chosen by their later use",
        "The cohort holds only persons who start the drug, yet their days before that start count. "
        "Those whom the event killed or kept off the drug are missing from those days. "
        "Controls must be drawn with entry= at the start, and a case series for event-dependent "
        "exposure needs the unexposed cases.",
    )
    ADJUSTED_FOR_CONSEQUENCE = (
        "a confounder follows from the event",
        "The model adjusts for something that the event starts or stops.",
        False,
    )
    COMMON_EVENT = (
        "the event is common",
        "Those at most risk have their first event early, and this model assumes that few do.",
        False,
    )
    OVERLAPPING_DOSES = (
        "doses follow within the window",
        "Windows are cut short by the next dose, which the event may have changed.",
        False,
    )
    LASTING_USE = (
        "use lasts from period to period",
        "Use that continues from one period to the next biases the conditional method.",
        False,
    )
    ORDER_OF_EXPOSURES = (
        "one exposure follows another",
        "One drug or window tends to follow another, which this design mistakes for an effect.",
        False,
    )
    DUAL_USE = (
        "persons use both drugs",
        "The simple ratio counts time on one drug as the baseline of the other.",
        False,
    )
    DRIFTING_RISK = (
        "the mix of persons drifts",
        "Those who start or leave early differ in risk from the rest. A design that estimates its "
        "trend from everybody mistakes that for an effect.",
        False,
    )
    WINDOW_MISFIT = (
        "the window does not match the risk",
        "The days that count as exposed are not those on which the drug acts.",
        False,
    )
    ARMS_DIFFER = (
        "the arms differ",
        "The two drugs go to different patients, who may also differ in what is not recorded. A "
        "closer comparator is the best remedy.",
        False,
    )
    DECIDING_COVARIATE = (
        "a covariate decides the drug",
        "Few patients with this covariate could have had either drug. If it is a part of the "
        "treatment or has no bearing on the event, exclude it. If it is a confounder, restrict "
        "the study to one level of it.",
        False,
    )
    UNEQUAL_CENSORING = (
        "censoring differs between the arms",
        "One arm is censored sooner, or loses different kinds of patient. That biases the estimate "
        "if those who leave differ in risk. Compare a fixed window, such as window=(1, 365).",
        False,
    )
    CHANGING_RATIO = (
        "the hazard ratio changes with time",
        "The average of a changing ratio depends on the length of follow-up. Report risks(days), "
        "or a window for each period.",
        False,
    )
    MODEL_MISFIT = (
        "the model does not fit",
        "The records do not follow this design's model.",
        False,
    )
    TOO_FEW = ("too little information", "", False)


class Alarm(Message):
    """A warning that knows its `cause`. The `detail` is what a remedy needs, such as some days."""

    cause: Cause
    detail: Any

    @property
    def evidence(self) -> Any:
        return self.fields["evidence"]

    @property
    def remedy(self) -> Any:
        return self.fields["remedy"]


def warn_of(cause: Cause, evidence: Message, remedy: Message, detail: Any = None) -> None:
    """Warn of a bias. `diagnose` repeats the `evidence`, and gives its own advice on all causes."""
    alarm = Alarm("{evidence} {remedy}", evidence=evidence, remedy=remedy)
    alarm.cause, alarm.detail = cause, detail
    warn(DesignWarning, alarm)
