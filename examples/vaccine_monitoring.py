"""
# Monitor a vaccine, month by month

Test for syncope after a vaccine each month as the data arrive, and go on from a file.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

folder = TemporaryDirectory()  # A warning will count the reversed and repeated claims.
extract = sp.datasets.make_extract(folder.name)
tables = {k: sp.read_records(v, k, columns=extract.columns) for k, v in extract.files.items()}
lists = sp.read_code_lists(extract.folder / "codes.csv", code="code", name="list", normalize=True)
cohort = sp.make_cohort(**tables, max_gap=30, after_death="cut", study_period=extract.study_period)

# %%
# ## Fix the plan before the first look
#
# Vaccination starts in January 2016. The study sets days 1 to 21 after each dose against days 43
# to 63. Monitoring will end at 120 events in those windows, and each look leaves out the last two
# weeks, whose records may not be in yet.
series = sp.SCCSTransformer(
    lists["vaccine"], lists["syncope"], window=(1, 21), control_window=(43, 63), age_bands=[]
)
study = make_pipeline(series, sp.SCCS())
plan = {"max_events": 120, "alpha": 0.05, "delay": 14}
month_ends = pd.date_range("2016-02-01", "2017-12-31", freq="ME")
columns = ["until", "n_events", "estimate", "z", "boundary", "alpha_spent", "signal"]

# %%
# ## The first months
#
# Each look sees the cohort as it was on that day, although this one runs to 2019. The table of
# looks is all that needs to be kept.
monitor = sp.Monitor(study, **plan)
for month_end in month_ends[:4]:
    monitor.look(cohort, until=month_end)
print(monitor.summary()[columns].to_string(float_format="%.3f"))

history = Path(folder.name, "looks.csv")
monitor.summary().to_csv(history, index=False)

# %%
# ## Go on from the file
#
# A later run reads the file, and adds its look. The earlier rows stay as they were.
for month_end in month_ends[4:]:
    monitor = sp.Monitor(study, **plan, history=history).look(cohort, until=month_end)
    monitor.summary().to_csv(history, index=False)
    if monitor.signal_ or monitor.finished_:
        break
print(monitor.summary()[columns].to_string(float_format="%.3f"))
print("Truth:", extract.truth["syncope"])
sp.plotting.plot_monitor(monitor)
plt.show()
folder.cleanup()

# %%
# A signal is a reason for a full study. The estimate at the look that signals tends to be too
# high, since chance helped it over the boundary.
