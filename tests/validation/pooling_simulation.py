"""How often pooled intervals cover the mean log ratio, and prediction intervals a new site's."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import skpharmaco as sp
from skpharmaco.inference.meta.likelihood_curves import PiecewiseCurves, parabola
from skpharmaco.inference.meta.meta_analysis import random_effects
from skpharmaco.sites.tables import read_site
from tests.validation.evidence import options, repeat

RATIO, SHARE = 2.0, 0.1


@cache
def profile(exposed, events):
    """A site whose cases are at risk for a tenth of their time."""
    design = pd.DataFrame({"person_id": 1, "stratum": 1, "outcome": [exposed, events - exposed]})
    design = design.assign(exposure__A=[1, 0], offset=np.log([SHARE, 1 - SHARE]))
    return sp.likelihood_profile(sp.SCCS(), design)


@cache
def curve(exposed, events):
    return read_site("", profile(exposed, events))["A"].loglik


def profiles(rng, log_ratio, sizes):
    events = rng.choice(sizes, len(log_ratio))
    exposed = rng.binomial(events, special.expit(log_ratio + special.logit(SHARE)))
    return list(map(curve, exposed, events))


def summaries(rng, log_ratio):
    se = rng.uniform(0.1, 0.3, len(log_ratio))
    return list(map(parabola, rng.normal(log_ratio, se), se))


def pooled(seed, n_sites, tau, draw):
    """This calls the numerics of `pool`, whose tables would take most of the time."""
    rng, truth = np.random.default_rng(seed), np.log(RATIO)
    *own, new = rng.normal(truth, tau, n_sites + 1)
    fit = random_effects(PiecewiseCurves(draw(rng, np.array(own)), draw is not summaries), 0.05)
    found = {
        "bias": fit.coef - truth if np.isfinite(fit.coef) else np.nan,
        "coverage": fit.lower <= truth <= fit.upper,
        "prediction": fit.prediction_lower <= new <= fit.prediction_upper,
    }
    return pd.DataFrame([found])


DRAWS = {
    "summaries": summaries,
    "profiles of 50 to 200 cases": partial(profiles, sizes=[50, 100, 200]),
    "profiles of 12 cases": partial(profiles, sizes=[12]),
}

if __name__ == "__main__":
    arguments = options(__doc__, runs=300).parse_args()
    for name, draw in DRAWS.items():
        for n_sites, tau in ((5, 0), (5, 0.3), (12, 0.3)):
            study = partial(pooled, n_sites=n_sites, tau=tau, draw=draw)
            results = repeat(study, arguments.runs, arguments.jobs)
            print(name, n_sites, tau, results.mean().round(3).to_dict(), flush=True)
