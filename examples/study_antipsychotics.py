"""
# From raw files to a report

A case series of antipsychotics and stroke in new users aged 65 or more. Day 0 expects only about
two strokes. Here it has none, so a warning says that its ratio is 0, with a one-sided interval.
"""

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.steps import AddFirst, AddHistory, Keep, Restrict

with TemporaryDirectory() as folder:  # A warning will count the reversed and repeated claims.
    extract = sp.datasets.make_extract(folder)
    tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
    lists = sp.read_code_lists(f"{folder}/codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)
series = sp.SCCSTransformer(
    lists["antipsychotic"], lists["stroke"], anchor="episode", grace_period=14, stockpiling=True,
    window=[(-30, -1), (0, 0), (1, 30), (31, None)], washout=35, confounders={"NSAID": "M01A*"},
)
study = make_pipeline(
    AddFirst("start", drug=lists["antipsychotic"], washout="1y"), Keep("start", "new users"),
    AddHistory("tia", event=lists["tia"], anchor="start"),
    Keep("tia", "no earlier TIA", negate=True), Restrict(age=("65y", None)), series, sp.SCCS(),
).fit(cohort)
sp.report(study, cohort, min_count=8, round_to=5).save("study.html")

early, later, other = extract.truth["stroke"].values()
truth = [other, early, early, later, other]
print(study[-1].summary().to_string(columns=["estimate", "lower", "upper"], float_format="%.2f"))
print(f"Truth: {truth}\nThe report is study.html, in the working directory.")
sp.plotting.plot_forest(study, truth=truth)
plt.show()
