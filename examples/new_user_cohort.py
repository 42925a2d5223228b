"""
# A new-user cohort

Does penicillin cause thrombosis? Its starters are compared with those of roxithromycin, who have
an infection too. The propensity score is fitted twice: by the default logistic regression, and by
gradient boosting. The [manual](../new-user-cohort.md) explains each choice.
"""

# %%
# ## From raw files to a cohort
#
# A warning counts the reversed and repeated claims.

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

with TemporaryDirectory() as folder:
    extract = sp.datasets.make_extract(folder, 40_000)
    tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
    lists = sp.read_code_lists(f"{folder}/codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)

# %%
# ## The starters
#
# A course lasts a week, but the risk may last four, so the window is fixed. Every other drug and
# diagnosis of the year before is a covariate.

starters = sp.NewUserTransformer(
    lists["penicillin"],
    lists["vte"],
    comparator=lists["roxithromycin"],
    window=(1, 27),
    covariates=["age", "sex", "year"],
    confounders="all",
)
print(starters.attrition(cohort).tail(7).to_string(columns=["step", "persons"], index=False))

# %%
# ## Two scores
#
# A classifier goes into `exposure_model`, where it predicts the drug from the covariates alone.
# Boosting is cross-fitted: each person's score comes from a fit on the other persons.

boosting = HistGradientBoostingClassifier(max_iter=30, max_depth=3)
estimators = {
    "Not adjusted": sp.NewUserCohort("crude"),
    "Logistic score": sp.NewUserCohort(),
    "Boosted score": sp.NewUserCohort(exposure_model=boosting),
}
studies = {name: make_pipeline(starters, each).fit(cohort) for name, each in estimators.items()}
sp.plotting.plot_forest(studies, truth=extract.truth["vte"]["ratio"])
plt.show()

# %%
# The three agree, because here nothing but chance decides between the two antibiotics. That is
# what a good comparator is for, and the scores and the balance show it.

study = studies["Logistic score"]
sp.plotting.plot_scores(study)
sp.plotting.plot_balance(study, n_covariates=12)
plt.show()

# %%
# ## Risks and checks

print(study[-1].risks(27).round(4))
sp.plotting.plot_risks(study)
plt.show()
checks = sp.diagnose(studies["Boosted score"], cohort)
print(checks.to_string(columns=["check", "term", "value", "verdict"], float_format="%.2f"))
