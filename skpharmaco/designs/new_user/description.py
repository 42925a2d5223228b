"""The new-user cohort in words, as a diagram and in counts, for a report."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.arguments import Arguments, is_all
from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.description import DesignDescription, Diagram, ModelDescription, Span
from skpharmaco.base.tallies import Bars, Binned, Breakdown, Chart, NamedPlot
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words, in_words, range_in_words
from skpharmaco.designs.new_user.comparison import RISK_ROWS, Comparison
from skpharmaco.designs.new_user.history import LookBack
from skpharmaco.designs.new_user.propensity import Score
from skpharmaco.designs.new_user.schema import arm_column, follow_up
from skpharmaco.designs.new_user.starters import NEVER, RiskPeriod
from skpharmaco.designs.new_user.weights import preference
from skpharmaco.matrix.columns import ADJUST, NUISANCE, term_columns, term_label

_TYPICAL_DAYS = 365
_METHODS = {
    "overlap": "Overlap weights made both arms resemble the patients who could have been given "
    "either drug, and the estimate applies to those patients.",
    "ate": "Inverse probability weights, not stabilised, made both arms resemble all starters of "
    "either drug, and the estimate applies to that whole population.",
    "att": "The comparators were weighted by their odds of starting the drug, and the estimate "
    "applies to the starters of the drug.",
    "match": "Starters were matched 1:1 on the logit of the score, the closest pair first{caliper}"
    ", and the estimate applies to the starters of the drug who found a match.",
    "stratify": "The arms were compared within {n_strata} strata of the score, of equal size.",
    "crude": "The comparison was not adjusted for any covariate.",
}
_SCORES = {
    "plain": "logistic regression",
    "lasso": "logistic regression with a cross-validated lasso penalty, and then recalibrated",
}
_TRIMS = {
    "equipoise": "with a preference score from 0.3 to 0.7",
    "sturmer": "with a score from the drug's 5th percentile to the comparator's 95th",
}
_AFTER = {"match": "matched", "stratify": "stratified", "crude": "trimmed"}


def describe_new_users(arguments: Arguments) -> DesignDescription:
    risk = RiskPeriod.read(arguments)
    text = DesignDescription(
        arguments,
        design="new-user cohort study",
        events=_events_by_arm,
        analysed=_analysed,
        weights=_group_weights,
        variables=_covariates,
    )
    washout, spans = text.days("washout"), []
    after = f" after {days_in_words(washout)} of observation without either" * bool(washout)
    text.say(
        f"Day 0 was a patient's first prescription of either drug{after}. We excluded patients "
        "who started both on that day.",
        "washout",
    )
    spans += [Span("Observed, without either drug", -washout, -1, "required")] * bool(washout)
    text.say_choice(
        "common_period",
        {
            True: "We included only the calendar period in which both drugs were being started.",
            False: "We included starts from the whole study period.",
        },
    )
    spans += _say_event_washout(text, risk.first, max(washout, _TYPICAL_DAYS))
    text.say_if_set("covariates", "We recorded {} on day 0.")
    if arguments["confounders"] is not None:
        spans.append(_say_confounders(text, LookBack.read(arguments["confounder_window"], 1)))
    ends = "the first event, death or the end of observation"
    if risk.supply is None:
        days = range_in_words(
            f"day {risk.first}", None if risk.last is None else f"day {risk.last}"
        )
        text.say(
            f"Patients were followed {days}, whatever their treatment, until {ends}.", "window"
        )
    else:
        days = "from day 1 until treatment ends"
        text.say(
            "Patients were followed from day 1 until the end of their first treatment episode, "
            f"the start of the other drug, {ends}.",
            "window",
        )
        text.say_supply()
    last = risk.first + _TYPICAL_DAYS if risk.last is None else risk.last
    spans.append(Span("At risk", risk.first, last, "risk", days if risk.last is None else None))
    text.diagram = Diagram("the start of either drug", spans)
    return text


def _say_event_washout(text: DesignDescription, first: int, shown: int) -> list[Span]:
    is_ever = is_all(text.arguments["event_washout"])
    if not (n_days := shown if is_ever else text.days("event_washout")):
        text.say("Patients with an earlier event were included.", "event_washout")
        return []
    when = "at any time" if is_ever else f"in the {days_in_words(n_days)}"
    text.say(f"We excluded patients with the event {when} before follow-up.", "event_washout")
    return [Span("No event", first - n_days, first - 1, "required", "ever" if is_ever else None)]


def _say_confounders(text: DesignDescription, look_back: LookBack) -> Span:
    arguments, is_open = text.arguments, look_back.first == -NEVER
    days = range_in_words(None if is_open else f"day {look_back.first}", f"day {look_back.last}")
    codes = in_words(arguments["confounders"])
    if is_all(arguments["confounders"]):
        codes = (
            f"every other drug and diagnosis that at least {100 * arguments['min_prevalence']:g}% "
            "of the starters had"
        )
        if arguments["exclude"] is not None:
            codes += f", except {in_words(arguments['exclude'])}"
    else:
        text.code_arguments = {"confounders": arguments["confounders"]}
    stated = ("confounders", "confounder_window", "min_prevalence", "exclude")
    text.say(f"From the records {days} we took as covariates {codes}.", *stated)
    first = look_back.last - _TYPICAL_DAYS if is_open else look_back.first
    return Span("Confounders", first, look_back.last, "reference", days if is_open else None)


def describe_cohort_model(arguments: Arguments, score: Score, own: Comparison) -> ModelDescription:
    text = ModelDescription(arguments, measure="hazard ratio", charts=partial(_charts, score, own))
    method, trim, caliper = (arguments[key] for key in ("method", "trim", "caliper"))
    if score.kind != "none":
        model = _SCORES.get(score.kind, type(arguments["exposure_model"]).__name__)
        folds = f", cross-fitted in {len(score.fits)} folds" * (len(score.fits) > 1)
        n_terms = len(own.starters.terms)
        text.say(
            f"The propensity score, with {n_terms:,} term{'s' * (n_terms > 1)}, was estimated by "
            f"{model}{folds}.",
            "cv",
        )
    if trim:
        kept = _TRIMS[trim] if trim in _TRIMS else f"with a score from {trim:g} to {1 - trim:g}"
        text.say(f"We kept the patients {kept}.", "trim")
    if score.kind == "none" and method != "match":
        method = "crude"
    text.adjusts = method != "crude"
    within = "" if caliper is None else f", within {caliper:g} standard deviations"
    sentence = _METHODS[method].format(caliper=within, n_strata=arguments["n_strata"])
    text.say(sentence, "method", "caliper", "n_strata")
    ties = str(arguments["ties"]).capitalize()
    text.say(f"We fitted a Cox model, with {ties}'s rule for ties; death ended follow-up.", "ties")
    if arguments["interval"] == "robust" and method == "match":
        text.say("The variance was clustered by matched pair.")
    elif own.score_inverse is not None and own.adjustment.slope is not None:
        text.say("The variance allowed for the estimation of the score.")
    text.say_interval()
    return text


def _events_by_arm(study: Study) -> Breakdown:
    """Count those whom the estimator compared."""
    design, persons = study.design, follow_up(study.design)
    kept, name = _weights(study) > 0, term_label(arm_column(design))
    treated = persons.treated[kept]
    windows = {name: treated, "comparator (baseline)": ~treated}
    counts = {"events": persons.event[kept], "deaths": persons.competing[kept]}
    return Breakdown(windows, counts, persons.days[kept], design["person_id"][kept], ["deaths"])


def _weights(study: Study) -> Floats:
    fit = getattr(study.estimator, "_comparison", None)
    return np.ones(len(study.design)) if fit is None else fit.adjustment.weight


def _groups(study: Study) -> Iterator[tuple[str, Ints, Floats | None]]:
    """Yield each arm before and after adjustment: its rows of the cohort, and their weights."""
    rows = pd.Index(study.cohort.frame["person_id"]).get_indexer(study.design["person_id"])
    treated, weight = follow_up(study.design).treated, _weights(study)
    arms = dict(zip(RISK_ROWS, (treated, ~treated), strict=False))
    yield from ((name, rows[arm], None) for name, arm in arms.items())
    if (weight != 1).any():
        after = _AFTER.get(study.estimator.method, "weighted")
        for name, arm in arms.items():
            kept = arm & (weight > 0)
            yield f"{name}, {after}", rows[kept], weight[kept]


def _analysed(study: Study) -> dict[str, Ints]:
    return {name: rows for name, rows, _ in _groups(study)}


def _group_weights(study: Study) -> dict[str, Floats]:
    return {name: weight for name, _, weight in _groups(study) if weight is not None}


def _covariates(study: Study) -> dict[str, pd.Series]:
    """The covariates on day 0. Those of ``confounders="all"`` are left to the plot of balance."""
    rows = pd.Index(study.cohort.frame["person_id"]).get_indexer(study.design["person_id"])
    is_named = not is_all(study.transformer.confounders)
    columns = study.design[
        term_columns(study.design, *(NUISANCE if is_named else [ADJUST]))
    ].set_axis(rows)
    columns = columns.convert_dtypes().reindex(range(len(study.cohort)))
    return {term_label(str(key)): values for key, values in columns.items()}


def _charts(score: Score, own: Comparison, study: Study) -> Iterator[Chart]:
    treated = own.persons.treated
    if not all(arm.any() for arm in own.arms):
        return
    if score.kind != "none":
        x, ids = special.expit(preference(treated, own.logit)), own.starters.ids
        for name, arm in zip(RISK_ROWS, (treated, ~treated), strict=False):
            yield Bars(
                f"The preference scores of the starters of the {name}. From 0.3 to 0.7, either "
                "drug was a likely choice.",
                "Preference score",
                "Starters",
                np.linspace(0, 1, 11),
                {"": Binned(x[arm], ids[arm])},
            )
        yield NamedPlot("plot_balance", "The balance of the covariates.", shows_counts=True)
    yield NamedPlot("plot_risks", "The cumulative risk in each arm.", shows_counts=True)
