"""The report of several sites, from the table of `pool`."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.codes.wording import in_words
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.plotting.forest import plot_forest
from skpharmaco.reporting.contents import Text
from skpharmaco.reporting.figures import drawn
from skpharmaco.reporting.page import render_pooled_page
from skpharmaco.reporting.run import own_version, versions
from skpharmaco.reporting.wording import findings_in_words
from skpharmaco.sites.pooling import PoolingRecord, record_of, sites_of
from skpharmaco.tables.disclosure import Gate

_MOST_TERMS_DRAWN = 6
_MODELS = {
    "fixed": "a fixed-effect model, which assumes the same ratio at every site",
    "random": "a random-effects model. The variance between sites was estimated by restricted "
    "maximum likelihood, and the intervals are those of Hartung and Knapp (2001), but never "
    "narrower than the ordinary ones",
}
_LIMITS = (
    "The report holds each site's estimates as they were sent, and no count of persons. An "
    "estimate and its interval may hint at the counts behind them, or fix them if they are few. "
    "Check that each site's data owner allows its estimates to be published."
)


def pooled_report(pooled: pd.DataFrame, title: str | None, gate: Gate) -> tuple[Text, str]:
    """Return the text and the page."""
    if (record := record_of(pooled)) is None or pooled.empty:
        raise DesignError(
            "report needs a pipeline and its cohort, or the table that pool returned. A table that "
            "was saved and read again has lost its sites: call pool again."
        )
    level = f"{100 * (1 - record.alpha):g}%"
    sites = pd.concat(sites_of(pooled), names=["site"]).reset_index()
    sites, estimates = sites[sites["term"].isin(pooled.index)], pooled.reset_index()
    estimates = estimates.assign(note=estimates["note"].map(str))
    estimates.attrs = {}
    n_sites = f"{len(record.sites)} site{'s' * (len(record.sites) != 1)}"
    found = findings_in_words(estimates, f"{level} CI")
    run = [("pool", "model", repr(record.model)), ("pool", "alpha", repr(record.alpha))]
    unmasked = [_not_masked(sites, record.alpha, gate)] if gate.is_on else []
    for message in unmasked:
        warn(DesignWarning, message)
    text = Text(
        title=f"A pooled analysis of {n_sites}" if title is None else title,
        result=f"Over {n_sites}, the pooled ratio was {found}",
        remarks=_heterogeneity(pooled),
        cautions=[f"Warning: {message}" for message in [*record.warnings, *unmasked]],
        methods=_methods(record, level),
        measure="ratio",
        limits=_LIMITS,
        tables={
            "estimates": estimates,
            "sites": sites.reset_index(drop=True),
            "run": pd.DataFrame([*run, *versions()], columns=["part", "item", "value"]),
        },
    )
    forests = [
        drawn(partial(plot_forest, pooled.loc[[term]]), f"{term}, with {level} intervals.")
        for term in pooled.index[:_MOST_TERMS_DRAWN]
    ]
    return text, render_pooled_page(text, {"forest": forests}, level)


def _not_masked(sites: pd.DataFrame, alpha: float, gate: Gate) -> Message:
    """The log of a ratio with n events on one side has a variance of at least about 1 / n."""
    with np.errstate(divide="ignore", invalid="ignore"):
        se = np.log(sites["upper"] / sites["lower"]) / (-2 * special.ndtri(alpha / 2))
    wide = list(dict.fromkeys(sites["site"][se**2 * gate.min_count > 1]))
    return Message(
        "report: min_count and round_to changed nothing. A report of pooled sites has no count of "
        "persons, and cannot tell how many are behind an estimate.{few}",
        few=Message(
            " The intervals of {sites} are wide enough to rest on fewer than {n} events: ask "
            "whether those estimates may be published.",
            sites=Label(in_words(wide)),
            n=Label(gate.min_count),
        )
        if wide
        else Message(""),
    )


def _heterogeneity(pooled: pd.DataFrame) -> list[str]:
    shares = [f"{n:.0%} for {term}" for term, n in pooled["i_squared"].dropna().nlargest(3).items()]
    return [f"Heterogeneity between the sites (I²) was {in_words(shares)}."] * bool(shares)


def _methods(record: PoolingRecord, level: str) -> str:
    sentences = [
        f"We combined the results of {in_words(list(record.sites))}. No records were shared."
    ]
    kinds = {
        True: "its profile likelihood, so that a site without exposed events also contributed",
        False: "its estimate and standard error, which we weighted by inverse variance",
    }
    for is_profile, sent in kinds.items():
        if own := [site for site, kind in record.sites.items() if kind == is_profile]:
            who = "Each site" if len(own) == len(record.sites) else f"Each of {in_words(own)}"
            sentences.append(f"{who if len(own) > 1 else own[0]} sent {sent}.")
    return " ".join(
        [
            *sentences,
            f"We pooled them in {_MODELS[record.model]}.",
            f"We report {level} confidence intervals, and assessed heterogeneity with Q and I².",
            f"Analyses used skpharmaco {own_version()}.",
        ]
    )
