"""An active comparison in words, for a report."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from skpharmaco.base.description import INTERVALS, ModelDescription
from skpharmaco.checks.contract import Study

_METHODS = {
    "ratio": "The drug's effect was divided by the comparator's (Hallas et al. 2021).",
    "interaction": "The model had a term for exposure to either drug, and one for its being the "
    "study drug, which is the effect that we report (Hallas et al. 2021).",
}


def describe_comparison(arguments: Mapping[str, Any], own: ModelDescription) -> ModelDescription:
    """`own` describes the design's estimator. A report lists its unstated arguments too."""
    inner = {f"estimator__{key}": value for key, value in own.arguments.items()}
    outer = {key: value for key, value in arguments.items() if key != "estimator"}
    text = ModelDescription(
        outer | inner,
        sentences=list(own.sentences),
        stated={f"estimator__{key}" for key in own.stated} | {"interval"},
        intervals=partial(_intervals, arguments, own),
        measure=f"ratio of {own.measure}s",
    )
    text.say_choice("method", _METHODS)
    return text


def _intervals(arguments: Mapping[str, Any], own: ModelDescription, study: Study) -> str:
    asked, inner = arguments["interval"], own.intervals(study) if own.intervals else None
    if asked == "robust":
        kind = INTERVALS["robust"]
    elif asked is None and arguments["method"] == "interaction" and inner:
        kind = inner
    else:
        kind = INTERVALS["wald"] + " from robust standard errors" * (inner == INTERVALS["robust"])
    if asked == "wald" or kind == INTERVALS["profile"]:
        return kind
    return f"{kind}, or mid-p intervals where exposed events were few"
