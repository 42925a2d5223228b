"""
# A nested case-control study of cumulative dose

Fractures in new users of prednisolone. Controls have been in the cohort for as long as their case.
A second warning counts the cases whose first fracture came before they entered.
"""

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.steps import AddFirst, AddHistory, Keep, SampleControls

with TemporaryDirectory() as folder:  # A warning will count the reversed and repeated claims.
    extract = sp.datasets.make_extract(folder)
    tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
    lists = sp.read_code_lists(f"{folder}/codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)
study = make_pipeline(
    AddFirst("start", drug=lists["prednisolone"], washout="1y"),
    Keep("start", "new users"),
    SampleControls(event=lists["fracture"], entry="start", time_scale="entry",
                   match_on="sex", caliper={"birth_date": "5y"}, random_state=0),
    # After sampling, so that each sum stops on the day before that person's index date.
    AddHistory("tablets", drug=lists["prednisolone"], measure="quantity"),
    sp.CaseControlTransformer(exposure="tablets", covariates="age"),
    sp.CaseControl(),
).fit(cohort)

effect, truth = study[-1].contrast({"tablets": 100}), extract.truth["fracture"]["100 tablets"]
print(effect.to_string(columns=["estimate", "lower", "upper"], float_format="%.2f"))
print("Truth:", truth)
sp.plotting.plot_forest(effect, truth=truth)
sp.plotting.plot_flow(study, cohort)
plt.show()
