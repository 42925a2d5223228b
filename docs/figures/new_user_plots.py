"""Draw the figure of docs/new-user-cohort.md: one simulated study, with a true ratio of 2."""

from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.validation.new_user_simulation import World


def main():
    starters = sp.NewUserTransformer(
        {"drug": "A"}, "bleed", comparator="B", covariates="age", confounders="all"
    )
    study = make_pipeline(starters, sp.NewUserCohort()).fit(World().cohort(0))
    layout = [["scores", "balance"], ["risks", "balance"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 6), layout="constrained")
    for name, ax in axes.items():
        getattr(sp.plotting, f"plot_{name}")(study, ax=ax).spines[["top", "right"]].set_visible(
            False
        )
    figure.savefig(Path(__file__).parents[1] / "images" / "new-user-cohort.png", dpi=90)


if __name__ == "__main__":
    main()
