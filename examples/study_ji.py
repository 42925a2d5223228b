"""
# Trend-in-trend (Ji)

Rofecoxib and myocardial infarction, from the drug's rise and fall alone (Ji et al. 2017). A hidden
trait biases the cohort estimate. A second warning counts those not observed on any matching date.
"""

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.steps import AddFirst, AddHistory, AddMatchedDate, Keep

with TemporaryDirectory() as folder:  # A warning will count the reversed and repeated claims.
    extract = sp.datasets.make_extract(folder)
    tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
    lists = sp.read_code_lists(f"{folder}/codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)
study = make_pipeline(
    AddFirst("start", drug=lists["rofecoxib"]),
    AddMatchedDate("baseline", like="start", random_state=0),
    Keep("baseline", "observed on a baseline date"),
    AddHistory("ra", event=lists["arthritis"], anchor="baseline", window=(None, 0)),
    sp.TrendInTrendTransformer(lists["rofecoxib"], lists["mi"], window="supply",
                               covariates=["birth_date", "sex", "ra"]),
    sp.TrendInTrend(),
).fit(cohort)

truth, shown = extract.truth["mi"]["rofecoxib"], ["estimate", "lower", "upper", "cohort_estimate"]
print(study[-1].summary().to_string(columns=shown, float_format="%.2f"))
print("Truth:", truth)
sp.plotting.plot_forest(study, truth=truth)
sp.plotting.plot_trends(study[:-1].transform(cohort))
plt.show()
