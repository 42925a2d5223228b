import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import skpharmaco as sp
from docs.figures import gallery
from skpharmaco import plotting
from tests.series import base_series, sccs_study

NAME = r"_$5 \nosuch^$"  # As mathematics it would not draw, and a legend would hide it.
PLOTS = {
    "forest": lambda X, ax: plotting.plot_forest({NAME: sccs_study().fit(X)}, ax=ax),
    "search": lambda X, ax: plotting.plot_window_search(sccs_study(), X, windows=[5, 9], ax=ax),
    "density": lambda X, ax: plotting.plot_prescription_density(X, ax=ax),
    "timeline": lambda X, ax: plotting.plot_timeline(sccs_study(), X, NAME, ax=ax),
    "end": lambda X, ax: plotting.plot_end_of_observation(X, ax=ax),
    "risk": lambda X, ax: plotting.plot_risk_curve(sccs_study().fit(X), ax=ax),
    "symmetry": lambda X, ax: plotting.plot_sequence_symmetry(
        sp.SequenceSymmetryTransformer().fit_transform(X), ax=ax
    ),
    "attrition": lambda X, ax: plotting.plot_attrition(
        sp.SCCSTransformer().attrition(X).assign(step=NAME), ax=ax
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_given_axes_and_keep_text_as_it_is(name):
    tables = base_series(ids=[NAME, *"bcde"])
    tables["prescriptions"]["drug"] = tables["events"]["event"] = NAME
    figure = Figure()
    ax = figure.subplots(2 if name == "search" else 1)
    drawn = PLOTS[name](sp.make_cohort(**tables), ax)
    assert np.ravel(drawn).tolist() == np.ravel(ax).tolist()
    figure.draw_without_rendering()
    assert any(NAME in text.get_text() for text in figure.findobj(Text))


@pytest.mark.slow
def test_matplotlib_is_needed_only_to_draw():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import pandas, skpharmaco, skpharmaco.plotting\n"
        "skpharmaco.plotting.plot_forest(pandas.DataFrame(columns=['estimate', 'lower', 'upper']))"
    )
    root = Path(sp.__file__).parents[1]
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert result.stderr.endswith("Plotting needs matplotlib. Run: pip install matplotlib\n")


def test_the_gallery_writes_a_small_picture(tmp_path):
    gallery.save(gallery.timeline(), tmp_path / "timeline.png")
    assert 2_000 < (tmp_path / "timeline.png").stat().st_size < 60_000
