"""
# An active comparator (Hallas)

Infections cause thrombosis, so penicillin is compared with roxithromycin (Hallas et al. 2021).
A second warning counts the cases who used neither, and so get no time controls.
"""

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

with TemporaryDirectory() as folder:  # A warning will count the reversed and repeated claims.
    extract = sp.datasets.make_extract(folder)
    tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
    lists = sp.read_code_lists(f"{folder}/codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)
drug, other, vte = lists["penicillin"], lists["roxithromycin"], lists["vte"]
cohort = (
    cohort.pharmaco.add_first("onset", event=vte)
    .pharmaco.keep(lambda c: ~((c["death_date"] - c["onset"]).dt.days < 365), "alive a year later")
    .pharmaco.restrict(until=("death_date", -365))  # Or that rule would bias the case series.
)
series = sp.SCCSTransformer(drug, vte, comparator=other, window="4w", exclude_window=(-28, -1),
                            quarantine="4w", segment_length="2y", segment_start="2010-01-01")
sets = sp.sample_controls(cohort, event=vte, match_on=["sex", "birth_year"],
                          users_of=[drug, other], used_within="24w", random_state=0)
transformer = sp.CaseTimeControlTransformer(drug, comparator=other, window="4w", washout="4w")
sccs = make_pipeline(series, sp.ActiveComparator(sp.SCCS())).fit(cohort)[-1].summary()
ctc = make_pipeline(transformer, sp.ActiveComparator(sp.CaseTimeControl())).fit(sets)[-1].summary()

results, shown = {"Case series": sccs, "Case-time-control": ctc}, ["estimate", "lower", "upper"]
for name, effect in results.items():
    print(name, effect.to_string(columns=shown, float_format="%.2f"), "", sep="\n")
print("Truth:", extract.truth["vte"]["ratio"])
sp.plotting.plot_forest(results, truth=extract.truth["vte"]["ratio"])
plt.show()
