"""
# Which design, and have I enough data?

Rehearse three designs on your own records, choose one, and report it.
"""

from pathlib import Path
from tempfile import mkdtemp

from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.steps import AddFirst, Keep

# %%
# Does an antipsychotic cause stroke in the two weeks after a prescription? Strokes are grave: some
# kill, and some end a course. To have such records, we plant them in a simulated registry, with a
# true ratio of 2. With your own data, start from `make_cohort`.
drug, stroke = "N05AH03", "stroke"
cohort = sp.plant(
    sp.datasets.make_registry(20_000).cohort(),
    drug,
    stroke,
    ratio=2,
    window=14,
    scenario={"fatal": 0.15, "stop": 0.6, "deter": 0.6},
    random_state=0,
)

# %%
# ## Write down the candidates
#
# Each is a whole pipeline, with the steps that decide who is studied.
new_users = AddFirst("start", drug=drug, washout="1y"), Keep("start", "new users")
studies = {
    "case series": make_pipeline(
        *new_users, sp.SCCSTransformer(drug, stroke, window=14), sp.SCCS()
    ),
    "case-crossover": make_pipeline(
        sp.CaseCrossoverTransformer(drug, stroke, window=14, n_control_windows=12),
        sp.CaseCrossover(),
    ),
    "sequence symmetry": make_pipeline(
        sp.SequenceSymmetryTransformer(drug, stroke, window=180, run_in="1y"),
        sp.SequenceSymmetry(),
    ),
}

# %%
# ## Have I enough data?
#
# This can be asked before any outcome has been seen. Here are the same persons and prescriptions
# without their events, and a rate from the literature: 15 strokes in 1,000 person-years.
tables = sp.datasets.make_registry(20_000)
blind = sp.make_cohort(tables.persons, tables.prescriptions)
options = {"n_replicates": 20, "random_state": 0}  # Take 100 or more for a protocol.
plan = sp.rehearse(studies, blind, ratio=2, baseline_rate=0.015, scenario=None, **options)
print(plan[["study", "truth", "power"]].round(2))

# %%
# Sequence symmetry averages the effect over half a year, so its truth is nearer 1, and its power
# is low. The other two would find a ratio of 2.
#
# ## Which design?
#
# With the events at hand, the rehearsal estimates what a stroke does to survival and to treatment,
# and lets each planted stroke do the same. It shows no real estimate, so the choice of design
# cannot be swayed by the result.
rehearsal = sp.rehearse(studies, cohort, ratio=(1, 2), **options)
print(rehearsal.attrs["scenario"])
print(rehearsal[["study", "ratio", "truth", "bias", "coverage", "power"]].round(2))
sp.plotting.plot_rehearsal(rehearsal)

# %%
# The case series and sequence symmetry read the prescriptions after the stroke, and would often
# find an effect where there is none. The case-crossover reads only earlier days, and is right.
#
# ## Report it
#
# Only now is the real estimate seen. The report shows the rehearsal beside it.
chosen = rehearsal[rehearsal["study"] == "case-crossover"]
report = sp.report(studies["case-crossover"], cohort, rehearsal=chosen, min_count=8, round_to=5)
report.save(Path(mkdtemp()) / "study.html")
print(report.result)

# %%
# A rehearsal cannot show what it does not simulate, above all an indication that comes and goes.
# The [manual](../rehearsal.md#what-a-rehearsal-cannot-see) has an example, and the remedy.
