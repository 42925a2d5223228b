"""Every warning is a `Message`, is given in one place and once, and points at the user's line."""

import ast
import pickle
import warnings
from pathlib import Path

import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.messages import Label, Message, Persons, Private, as_message, joined

PACKAGE = Path(sp.__file__).parent


@pytest.mark.slow
def test_only_one_module_gives_warnings():
    giving = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if (isinstance(node, ast.Attribute) and ast.unparse(node).startswith("warnings.warn"))
        or (isinstance(node, ast.ImportFrom) and node.module == "warnings")
    }
    assert giving == {"messages.py"}


def test_a_message_keeps_its_fields_through_joining_and_pickling():
    parts = [Message("{n} in {{}} {name!r}", n=Persons(1200), name=Label("{A}")), "", "id 7"]
    message = pickle.loads(pickle.dumps(joined(parts, "; ")))
    assert message == "1,200 in {} '{A}'; id 7"
    assert [type(field) for field in message.leaves()] == [Persons, Label, Private]
    assert as_message(UserWarning(message)) is message


@pytest.mark.slow
@pytest.mark.parametrize("way", ["alone", "pipeline", "threads", "dask"])
def test_a_warning_is_given_once_at_the_users_line(way):
    made = sp.datasets.make_registry(300)
    doses = made.prescriptions.assign(days_supply=made.prescriptions["days_supply"].astype(int))
    doses.loc[::10, "days_supply"] = 9_999
    cohort = sp.make_cohort(made.persons, doses, made.events)
    transformer = sp.SCCSTransformer("N05A*", "stroke", window="supply")
    study = make_pipeline(transformer, sp.SCCS())
    with warnings.catch_warnings(record=True, action="always") as caught:
        if way == "alone":
            transformer.fit_transform(cohort)
        elif way == "pipeline":
            study.fit(cohort)
        elif way == "threads":
            with pytest.importorskip("joblib").parallel_config("threading"):
                sp.WindowScan(study, {"sccs__max_iter": [50, 60]}, n_jobs=2).fit(cohort)
        else:
            frames = pytest.importorskip("dask.dataframe")
            tables = (made.persons, doses, made.events)
            transformer.fit(sp.make_cohort(*(frames.from_pandas(each, 2) for each in tables)))
    (found,) = [each for each in caught if "implausibly long" in str(each.message)]
    assert found.filename == __file__
    assert isinstance(found.message.args[0], Message)
