"""Draw the figure of docs/trend-in-trend.md: one simulated study, with a true ratio of 2.5."""

from pathlib import Path

import numpy as np

import skpharmaco as sp
from skpharmaco.plotting import plot_trends
from tests.validation.trend_in_trend_simulation import COVARIATES, draw_population


def main():
    rng = np.random.default_rng(0)
    population = draw_population(rng, risk=0.01)
    cohort = population.cohort(population.event_drawer(2.5)(rng))
    table = sp.TrendInTrendTransformer(covariates=COVARIATES[2:]).fit_transform(cohort)
    print(sp.TrendInTrend().fit(table).summary().T)
    figure = plot_trends(table)[0].figure
    figure.savefig(Path(__file__).parents[1] / "images" / "trend-in-trend.png", dpi=90)


if __name__ == "__main__":
    main()
