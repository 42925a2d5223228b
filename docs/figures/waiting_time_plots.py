"""Draw the plots of the waiting time and case-control pages, into docs/images."""

from pathlib import Path

from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.plotting import plot_waiting_time
from tests.validation.stovring_2020 import Scenario, simulate
from tests.validation.waiting_time_simulation import refill_cohort

IMAGES = Path(__file__).parents[1] / "images"


def draw(name, title, cohort, *steps):
    figure, ax = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
    plot_waiting_time(make_pipeline(*steps).fit(cohort), cohort, ax=ax).set_title(title)
    figure.savefig(IMAGES / name, dpi=100)


if __name__ == "__main__":
    draw(
        "waiting-time.png",
        "From the start of the year to the first dispensing",
        refill_cohort("lognormal", seed=0, n_persons=5_000),
        sp.WaitingTimeTransformer(start=0, end=364),
        sp.WaitingTimeDistribution(),
    )
    draw(
        "latent-exposure.png",
        "From the last dispensing to the index date",
        sp.make_cohort(*simulate(Scenario(controls=10), seed=0)),
        sp.CaseControlTransformer(exposure="latent"),
        sp.LatentExposureCaseControl(),
    )
