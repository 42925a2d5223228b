import json
import subprocess
import sys
from pathlib import Path

import pytest
import run_study
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.reference import TABLES, reference_dir
from tests.series import base_series


def write_tables(folder, tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return [str(folder / f"{name}.csv") for name in TABLES]


def numbers_after(label, output):
    (line,) = (line for line in output.splitlines() if line.startswith(label))
    return [float(word) for word in line.removeprefix(label).split()[:6]]


@pytest.mark.slow
def test_the_script_prints_attrition_and_summary(tmp_path):
    files = write_tables(tmp_path, base_series())
    command = [sys.executable, run_study.__file__, *files, "--drug", "A", "--window", "10"]
    root = Path(run_study.__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root)
    assert "event inside observation" in done.stdout
    assert numbers_after("A days 0 to 9", done.stdout)[0] == pytest.approx(6)


def test_the_itp_files_give_the_answer_of_r(capsys):
    cases = (json.loads(path.read_text()) for path in (reference_dir() / "cases").glob("*.json"))
    case = min((c for c in cases if c["data"] == "itpdat" and c["estimator"] == "SCCS"), key=str)
    files = [str(reference_dir() / "data" / "itpdat" / f"{name}.csv") for name in TABLES]
    settings = [f"--set={name}={value!r}" for name, value in case["transformer_params"].items()]
    assert run_study.main([*files, *settings]) == 0
    output = capsys.readouterr().out
    for effect in case["effects"]:
        assert numbers_after(effect["term"], output)[3] == pytest.approx(effect["coef"], abs=1e-5)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (None, [], "No such file"),
        ("", [], "events.csv: The file is empty"),
        ("person_id,date,event\n1,01/02/2020,bleed\n", [], "dayfirst"),
        ("person_id,date,event\n1,,bleed\n,45,bleed\n", [], "2 problems"),
        ("person_id,date,event\n1,45,bleed\n", ["--drug", "B"], "no record has the code 'B'"),
        ("person_id,date,event\n1,45,bleed\n", ["--window", "soon"], "window must be"),
        ("person_id,date,event\n1,45,bleed\n", ["--set", "colour=red"], "colour"),
    ],
)
def test_bad_input_gives_one_line_and_fails(tmp_path, capsys, events, options, message):
    files = write_tables(tmp_path, base_series())
    Path(files[2]).unlink() if events is None else Path(files[2]).write_text(events)
    assert run_study.main([*files, *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def test_a_raw_extract_gives_the_estimate_by_hand(tmp_path, capsys, monkeypatch):
    """The base series, with a gap, a death, a bad row, wide diagnoses and two files a table."""
    ids = range(1, 6)
    files = {
        "persons.csv": "pnr,yob,died\n" + "".join(f"{k},1950,2020-04-09\n" for k in ids),
        "periods.csv": "pnr,observation_start,observation_end\n"
        + "".join(f"{k},2019-06-01,2020-01-10\n{k},2020-01-21,\n" for k in ids),
        "drugs_1.csv": "pnr,date,drug\n1,2020-02-10,A\n2,2020-02-10,A\n2,2020-02,A\n",
        "drugs_2.csv": "pnr,date,drug\n3,2020-02-10,A\n4,2020-02-10,A\n5,2020-02-10,A\n",
        "stays.csv": "pnr,day,dx1,dx2\n1,2020-02-14,I21.9,J18\n2,2020-02-19,J18,I219\n",
        "more.csv": "pnr,day,dx1,dx2\n3,2020-01-01,I22,\n4,2020-02-20,I22,\n5,2020-04-09,I22,\n",
        "lists.csv": "list,code\ninfarction,I21.9\ninfarction,I22\ninfarction,I23\nflu,J10\n",
    }
    monkeypatch.chdir(tmp_path)
    for name, text in files.items():
        Path(name).write_text(text)
    command = """
        persons.csv drugs_*.csv stays.csv --also events=more.csv --observation periods.csv
        --column person_id=pnr --column death_date=died --column birth_date.year=yob
        --column events.date=day --column event=dx1 --column event=dx2
        --study-period 2020-01-01 2020-12-31 --max-gap 10 --after-death cut --bad-rows set_aside
        --code-lists lists.csv --name-column list --normalize --only-study-codes
        --drug A --event infarction --window 10 --set age_bands=[]
    """
    assert run_study.main(command.split()) == 0
    output = capsys.readouterr().out
    assert "partial date" in output
    assert numbers_after("A days 0 to 9", output)[0] == pytest.approx(6)


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    registry = sp.datasets.make_registry(1_500, event_rate=0.04, exposure_trend=1.3)
    tables = {name: getattr(registry, name) for name in TABLES}
    return registry.cohort(), write_tables(tmp_path_factory.mktemp("registry"), tables)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("design", run_study.DESIGNS)
def test_every_design_prints_what_its_pipeline_gives(registry, capsys, design):
    cohort, files = registry
    assert run_study.main([*files, "--drug=N05A*", "--event=stroke", f"--design={design}"]) == 0
    transformer, estimator, fixed = run_study.DESIGNS[design]
    event = {} if design == "waiting-time" else {"event": "stroke"}
    study = make_pipeline(
        getattr(sp, transformer)(drug="N05A*", **event, **fixed), getattr(sp, estimator)()
    )
    if "control" in design:
        cohort = sp.sample_controls(cohort, event="stroke", random_state=0)
    summary = study.fit(cohort)[-1].summary()
    assert summary["estimate"].notna().all()
    assert summary.to_string() in capsys.readouterr().out


def test_a_comparator_and_an_argument_of_the_estimator(registry, capsys):
    cohort, files = registry
    codes = {"drug": "N05AH03", "event": "stroke", "comparator": "N06AB04"}
    options = [f"--{name}={code}" for name, code in codes.items()]
    assert run_study.main([*files, *options, "--set", "interval=robust"]) == 0
    study = make_pipeline(
        sp.SCCSTransformer(**codes), sp.ActiveComparator(sp.SCCS(interval="robust"))
    )
    assert study.fit(cohort)[-1].summary().to_string() in capsys.readouterr().out
