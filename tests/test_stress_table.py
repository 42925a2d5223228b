"""The stress table: its designs on a few large worlds, and the manual against its figures."""

from pathlib import Path

import numpy as np
import pytest

from tests.validation.stress import verdicts
from tests.validation.stress.cells import ROWS
from tests.validation.stress.measure import N_PERSONS, TOLERATED_IN_ADVICE
from tests.validation.stress.results import Results
from tests.validation.stress.simulator import simulate
from tests.validation.stress.studies import DESIGNS, Run

RESULTS = Results.load()
DOCS = Path(__file__).parents[1] / "docs"
# An estimate that passes would fail with a further bias of 15%, either way.
TOLERANCE = np.log(1.15) / 2
FRESH_SEED = 1_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("needs", "n_persons"),
    [((), 200_000), (("refills",), 100_000), (("launch", "common"), 400_000)],
)
def test_in_a_large_sound_world_a_bias_of_15_percent_would_fail(needs, n_persons):
    """Common events make the world large at little cost."""
    run = Run({"common", *needs}, n_persons, FRESH_SEED)
    errors = {name: run.error(each)[0] for name, each in DESIGNS.items() if each.needs == needs}
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("row", ["Together: acute care", "Together: grave event"])
def test_the_code_still_gives_the_estimates_that_were_recorded(row):
    run = Run(ROWS[row], N_PERSONS, seed=0)
    for name in (name for name, study in DESIGNS.items() if not study.needs):
        recorded = RESULTS.cell(row, name).errors[0]
        assert run.error(DESIGNS[name])[0] == pytest.approx(recorded, abs=0.005), name


def test_a_registrys_luck_is_zero_on_average():
    switches = ["common", "refills", "late", "hospital", "fatal", "entry", "weekdays", "season"]
    for luck, variance in simulate(switches, 40_000, FRESH_SEED).luck.values():
        assert abs(luck) < 3 * np.sqrt(variance) < 0.2


def test_no_cell_is_wrong_in_silence_and_the_first_advice_is_right():
    for row, design in verdicts.CELLS:
        verdict, cell = verdicts.verdict(RESULTS, row, design), RESULTS.cell(row, design)
        assert verdict in ("right", "warned", "warned if large", "limit"), (row, design)
        if "warned" in verdict and cell.advice:
            assert abs(cell.advice["runs"].bias) < TOLERATED_IN_ADVICE, (row, design)


def test_at_most_one_sound_study_in_ten_gets_any_alarm():
    for by_design in RESULTS.sound.values():
        assert np.mean([bool(run) for heard in by_design.values() for run in heard]) <= 0.1


def test_the_manual_has_the_measured_tables_and_their_commits():
    pages = ("choosing-a-design.md", "validation/stress.md")
    text = "".join((DOCS / page).read_text(encoding="utf-8") for page in pages)
    for each in (*verdicts.tables(RESULTS), *RESULTS.seeds, RESULTS.advice_commit):
        assert each in text
