"""`pool`: combine the results of several databases."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import PPoly

from skpharmaco.api_types import Table
from skpharmaco.arguments import one_of, significance
from skpharmaco.array_types import Floats
from skpharmaco.base.summary import summary_table
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.intervals.few_events import FEW_EVENTS_VARIANCE
from skpharmaco.inference.meta.likelihood_curves import PiecewiseCurves
from skpharmaco.inference.meta.meta_analysis import (
    Pooled,
    excess_share,
    fixed_effect,
    heterogeneity,
    random_effects,
)
from skpharmaco.matrix.columns import DAYS_AT_RISK, interactions
from skpharmaco.messages import Figure, Label, Message, joined, shorten, warn
from skpharmaco.runtime.warning_capture import captured_warnings, warn_again
from skpharmaco.sites.tables import GRID, NO_INFORMATION, SEPARATED, Curve, read_site

_SITES, _RECORD = "skpharmaco sites", "skpharmaco pooling"
_ABSENT, _OTHER_GROUPS = "no such term", "other subgroups"
_MODELS = {"fixed": fixed_effect, "random": random_effects}

Curves = Mapping[Hashable, Curve | str]  # Each site's likelihood, or why it has none.


class PoolingRecord(NamedTuple):
    """What a report says of the pooling. `sites` tells whether each one sent a profile."""

    model: str
    alpha: float
    sites: dict[str, bool]
    warnings: list[str]


def pool(
    sites: Mapping[Hashable, Table], *, model: str = "fixed", alpha: float = 0.05
) -> pd.DataFrame:
    """Combine the sites' likelihood profiles, or their summaries, into one summary.

    The sites must have studied different persons with the same protocol. Prefer profiles: a site
    without an exposed event then counts, and few events bias nothing. Summaries are weighted by
    inverse variance.

    Parameters
    ----------
    sites : dict
        A table under each site's name: from `likelihood_profile`, or a summary with ``coef`` and
        ``se``. Terms are matched by their labels.
    model : {"fixed", "random"}, default="fixed"
        "fixed" assumes one ratio at all sites. "random" lets the log ratio vary normally, with a
        spread estimated by restricted maximum likelihood (REML). Its interval is Hartung and
        Knapp's, but never narrower than the ordinary one.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        A summary with a row for each term. ``n_sites`` counts the sites that inform it. ``q`` and
        ``q_p_value`` test for heterogeneity, and ``i_squared`` is its share of the variance.
        "random" adds the spread ``tau`` on the log scale, and the interval for a new site's
        ratio, ``prediction_lower`` to ``prediction_upper``.

    See Also
    --------
    likelihood_profile : What a site sends.
    skpharmaco.plotting.plot_forest : Draws the sites and the pooled effect.

    References
    ----------
    Hartung and Knapp (2001), Statistics in Medicine 20, 3875, doi:10.1002/sim.1009.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> north = pd.DataFrame({"term": ["A"], "coef": 0.4, "se": 0.1})
    >>> south = pd.DataFrame({"term": ["A"], "coef": 0.9, "se": 0.2})
    >>> sp.pool({"north": north, "south": south})[["coef", "se", "n_sites"]].round(3)
          coef     se  n_sites
    term
    A      0.5  0.089        2
    """
    alpha, model = significance(alpha), one_of(model, "model", _MODELS)
    if not isinstance(sites, Mapping) or not sites:
        raise DesignError("sites must be a dict with a table under each site's name.")
    tables = {site: read_site(site, table) for site, table in sites.items()}
    terms = list(dict.fromkeys(term for table in tables.values() for term in table))
    by_term = {t: {site: own.get(t, _ABSENT) for site, own in tables.items()} for t in terms}
    _leave_out_other_subgroups(by_term)
    pooled = _summary(by_term, model, alpha)
    with captured_warnings() as captured:
        _warn_of_copies(tables)
        if not any(_having(_ABSENT, curves) for curves in by_term.values()):
            _warn_of_other_windows(sites)
        for term, curves in by_term.items():
            _warn_of_sites(term, curves, pooled.loc[term], model)
            _warn_of_small_summaries(term, curves)
    warn_again(captured)
    own = {str(site): site_summary(table, alpha).reset_index() for site, table in tables.items()}
    # As text, because pandas compares and deep-copies attrs.
    pooled.attrs[_SITES] = json.dumps({site: table.to_dict("list") for site, table in own.items()})
    sent_profile = {
        str(site): any(isinstance(each, Curve) and each.is_profile for each in table.values())
        for site, table in tables.items()
    }
    record = PoolingRecord(model, alpha, sent_profile, [message for _, message in captured])
    pooled.attrs[_RECORD] = json.dumps(record)
    return pooled


def record_of(pooled: pd.DataFrame) -> PoolingRecord | None:
    """Return how `pool` made a table; None for another table."""
    return PoolingRecord(*json.loads(pooled.attrs[_RECORD])) if _RECORD in pooled.attrs else None


def _leave_out_other_subgroups(by_term: dict[str, dict[Hashable, Curve | str]]) -> None:
    """A site that lacks a level of a modifier may have another reference group."""
    terms = list(by_term)
    for main, products in interactions(terms).items():
        family = [by_term[terms[k]] for k in (main, *products)]
        lacking = {site for curves in family for site in _having(_ABSENT, curves)}
        for site in lacking - {*_having(_ABSENT, family[0])}:
            for curves in family:
                curves[site] = _OTHER_GROUPS


def site_summary(curves: Mapping[str, Curve | str], alpha: float = 0.05) -> pd.DataFrame:
    """Return one site's own estimates and intervals."""
    table = _summary({term: {"": curve} for term, curve in curves.items()}, "fixed", alpha)
    notes = [c if isinstance(c, str) else "" for c in curves.values()]
    return table[["estimate", "lower", "upper"]].assign(note=notes)


def sites_of(pooled: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the sites' own summaries behind a table from `pool`; none for another table."""
    sites = json.loads(pooled.attrs.get(_SITES, "{}"))
    return {site: pd.DataFrame(columns).set_index("term") for site, columns in sites.items()}


def _summary(by_term: Mapping[str, Curves], model: str, alpha: float) -> pd.DataFrame:
    used = [[c for c in own.values() if not isinstance(c, str)] for own in by_term.values()]
    fits = [_fit(own, model, alpha) if own else Pooled() for own in used]
    table = pd.DataFrame(map(asdict, fits), columns=list(asdict(Pooled())), dtype=float)
    found = {key: table[key].to_numpy() for key in table.columns}
    n_sites = np.array([len(own) for own in used], dtype=np.int64)
    columns = {
        "n_sites": n_sites,
        "q": found["q"],
        "q_p_value": np.where(n_sites > 1, special.chdtrc(n_sites - 1, found["q"]), np.nan),
        "i_squared": found["i_squared"],
    }
    if model == "random":
        with np.errstate(over="ignore"):
            predicted = {k: np.exp(found[k]) for k in ("prediction_lower", "prediction_upper")}
        columns |= {"tau": np.where(np.isfinite(found["coef"]), found["tau"], np.nan), **predicted}
    notes = [_note(fit, own) for fit, own in zip(fits, by_term.values(), strict=True)]
    coef, se, lower, upper = (found[key] for key in ("coef", "se", "lower", "upper"))
    return summary_table(list(by_term), coef, se, lower, upper, found["p_value"], columns, notes)


def _fit(curves: list[Curve], model: str, alpha: float) -> Pooled:
    profiles = [curve for curve in curves if curve.is_profile]
    count_events = bool(profiles) and all(curve.counts_events for curve in profiles)
    # A site's own dispersion follows its estimate, so weighting by it would bias the sum.
    common = _common_dispersion(profiles)
    weights = [curve.dispersion / common if curve.is_profile else 1.0 for curve in curves]
    pieces = [PPoly(c.loglik.c * w, c.loglik.x) for c, w in zip(curves, weights, strict=True)]
    fit = _MODELS[model](PiecewiseCurves(pieces, count_events, common), alpha)
    if np.isinf(fit.coef) and any(_lies_beyond(curve, fit.coef) for curve in curves):
        return Pooled()
    if np.isnan(fit.coef) or all(weight == 1 for weight in weights):
        return fit
    q = heterogeneity(PiecewiseCurves([curve.loglik for curve in curves]))
    i_squared = excess_share(q, len(curves)) if model == "fixed" else fit.i_squared
    return replace(fit, q=q, i_squared=i_squared)


def _common_dispersion(profiles: list[Curve]) -> float:
    """Average the dispersions by information, which gives the sandwich variance of the sum."""
    dispersion = np.array([curve.dispersion for curve in profiles])
    if (dispersion == 1).all():
        return 1.0
    information = dispersion * [_own_information(curve) for curve in profiles]
    return float(np.average(dispersion, weights=information)) if information.any() else 1.0


def _own_information(curve: Curve) -> float:
    peak = PiecewiseCurves([curve.loglik]).common_maximum()[0]
    return max(-float(curve.loglik(peak, 2)), 0.0) if np.isfinite(peak) else 0.0


def _needs_finite_sites(fit: Pooled, used: list[Curve]) -> str:
    """Name what the sites' own estimates have to tell, if most of those are infinite."""
    is_scaled = any(curve.dispersion != 1 for curve in used)
    what = "tau" if fit.tau > 0 else "the robust variance" * is_scaled
    return what if what and 2 * sum(map(_is_separated, used)) > len(used) else ""


def _is_separated(curve: Curve) -> bool:
    return bool(np.isinf(PiecewiseCurves([curve.loglik]).common_maximum()[0]))


def _lies_beyond(curve: Curve | str, *log_ratios: float) -> bool:
    return isinstance(curve, Curve) and any(
        value < curve.known[0] or value > curve.known[1] for value in log_ratios
    )


def _note(fit: Pooled, curves: Curves) -> Message:
    notes, used = [], [curve for curve in curves.values() if isinstance(curve, Curve)]
    if not np.isfinite(fit.coef):
        notes.append(Message("separation" if np.isinf(fit.coef) else "not estimable"))
    elif poorly_known := _needs_finite_sites(fit, used):
        text = "most sites have a ratio of 0 or infinity, so {what} is poorly known"
        notes.append(Message(text, what=Label(poorly_known)))
    for reason in (NO_INFORMATION, SEPARATED, _ABSENT, _OTHER_GROUPS):
        if left_out := _having(reason, curves):
            notes.append(
                Message(
                    "left out for {reason}: {sites}",
                    reason=Label(reason),
                    sites=Label(shorten(left_out, 3)),
                )
            )
    return joined(notes, "; ")


def _having(reason: str, curves: Curves) -> list[Hashable]:
    return [site for site, curve in curves.items() if isinstance(curve, str) and curve == reason]


def _warn_of_other_windows(sites: Mapping[Hashable, Table]) -> None:
    given = (getattr(table, "attrs", {}).get(DAYS_AT_RISK) for table in sites.values())
    by_window = {window: site for site, window in zip(sites, given, strict=True) if window}
    if len(by_window) > 1:
        message = Message(
            "pool: the sites studied different days at risk ({windows}), so their ratios answer "
            "different questions. Send all sites the same pipeline.",
            windows=Label("; ".join(f"{site!r}: {window}" for window, site in by_window.items())),
        )
        warn(DesignWarning, message)


def _warn_of_copies(tables: Mapping[Hashable, Mapping[str, Curve | str]]) -> None:
    senders: list[tuple[Floats, list[Hashable]]] = []
    for site, table in tables.items():
        own = np.ravel([c.loglik(GRID) for c in table.values() if isinstance(c, Curve)])
        for other, sites in senders:
            # A copy may have been rounded on its way.
            if own.shape == other.shape and np.allclose(own, other, rtol=1e-3, atol=1e-3):
                sites.append(site)
                break
        else:
            senders += [(own, [site])] * bool(len(own))
    for same in (sites for _, sites in senders if len(sites) > 1):
        warn(
            DesignWarning,
            Message(
                "pool: the tables of {sites} are the same. If one table was sent twice, the "
                "interval is too narrow: keep one copy.",
                sites=Label(shorten(same)),
            ),
        )


def _warn_of_small_summaries(term: str, curves: Curves) -> None:
    used = {site: curve for site, curve in curves.items() if isinstance(curve, Curve)}
    weight = {site: _own_information(curve) for site, curve in used.items()}
    small = [s for s in used if not used[s].is_profile and weight[s] * FEW_EVENTS_VARIANCE < 1]
    if sum(weight[site] for site in small) > sum(weight.values()) / 2:
        message = Message(
            "pool: most of the weight for {term!r} lies on the summaries of {sites}, whose se "
            "suggests six events or fewer on one side. An estimate and its se then give a biased "
            "result. Pool every site's likelihood_profile instead.",
            term=Label(term),
            sites=Label(shorten(small)),
        )
        warn(DesignWarning, message)


def _warn_of_sites(term: str, curves: Curves, row: pd.Series, model: str) -> None:
    if separated := _having(SEPARATED, curves):
        warn(
            DesignWarning,
            Message(
                "pool: the summaries of {sites} have a ratio of 0 or infinity for {term!r}, and "
                "are left out. That selects sites on their outcome, and biases the result. Pool "
                "every site's likelihood_profile instead.",
                sites=Label(shorten(separated)),
                term=Label(term),
            ),
        )
    if absent := _having(_ABSENT, curves):
        warn(
            DesignWarning,
            Message(
                "pool: the tables of {sites} have no term {term!r}. Give the drug the same name at "
                "all sites, as in drug={{name: codes}}, and the same windows.",
                sites=Label(shorten(absent)),
                term=Label(term),
            ),
        )
    if unlike := _having(_OTHER_GROUPS, curves):
        warn(
            DesignWarning,
            Message(
                "pool: the tables of {sites} lack a subgroup that others have, so their {term!r} "
                "may refer to another group, and is left out. Give every site the same modifiers, "
                "as columns of 0 and 1.",
                sites=Label(shorten(unlike)),
                term=Label(term),
            ),
        )
    with np.errstate(divide="ignore"):
        limits = np.log(row[["lower", "upper"]].to_numpy(dtype=float))
    reach = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if short := [site for site, curve in curves.items() if _lies_beyond(curve, *reach)]:
        warn(
            DesignWarning,
            Message(
                "pool: the peak or a limit for {term!r} lies beyond the values of coef in the "
                "profiles of {sites}, so it is not known. Ask for the whole table of "
                "likelihood_profile, or for a wider grid.",
                sites=Label(shorten(short)),
                term=Label(term),
            ),
        )
    if model == "fixed" and row["q_p_value"] < 0.01:
        warn(
            DesignWarning,
            Message(
                "pool: the sites' ratios for {term!r} differ (p = {p:.1g}), so the interval of a "
                "fixed effect is too narrow. Use model='random'.",
                term=Label(term),
                p=Figure(row["q_p_value"]),
            ),
        )
