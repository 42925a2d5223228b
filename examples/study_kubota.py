"""
# A weighted case-crossover (Kubota)

Celecoxib and oedema, of which new use of furosemide is the marker (Kubota et al. 2021). Each of 83
earlier days is a control period. Use lasts from day to day, which the default weights allow for.
"""

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.steps import AddFirst, Keep

with TemporaryDirectory() as folder:  # A warning will count the reversed and repeated claims.
    extract = sp.datasets.make_extract(folder)
    tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
    lists = sp.read_code_lists(f"{folder}/codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)
transformer = sp.CaseCrossoverTransformer(
    lists["celecoxib"], "drug:" + lists["furosemide"], anchor="oedema",
    window=1, n_control_windows=83, exposure="last_day", grace_period=7,
)
study = make_pipeline(
    AddFirst("start", drug=lists["celecoxib"], washout=180),
    AddFirst("oedema", drug=lists["furosemide"], washout=180),
    Keep("start", "new users of celecoxib"), Keep("oedema", "new users of furosemide"),
    Keep(lambda c: c["start"] != c["oedema"], "did not start on the index day"),
    transformer, sp.CaseCrossover(),
).fit(cohort)

truth = extract.truth["furosemide"]["celecoxib"]
print(study[-1].summary().to_string(columns=["estimate", "lower", "upper"], float_format="%.2f"))
print("Truth:", truth)
sp.plotting.plot_forest(study, truth=truth)
sp.plotting.plot_flow(study, cohort)
plt.show()
