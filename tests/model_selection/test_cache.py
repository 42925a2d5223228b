import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from skpharmaco.model_selection import cache
from skpharmaco.model_selection.cache import cohort_digest, digest
from tests.series import add_rows, base_series, sccs_study

ODD_NAME = "../$B/\N{GREEK SMALL LETTER BETA}"


def tables():
    """A has the ratio 6, the odd name is separated, and C is not estimable."""
    drugs = [ODD_NAME, "C"]
    return add_rows(base_series(), "prescriptions", person_id=1, date=[70, 900], drug=drugs)


def run(folder, records=None, study=None, **options):
    cohort = sp.make_cohort(**(records or tables()))
    return sp.screen(study or sccs_study(), cohort, cache=folder, **options)


@pytest.fixture
def fits(monkeypatch):
    """List the fits that begin. One is interrupted once the list holds "stop" and another."""
    begun, fit = [], sp.SCCS.fit

    def watched(self, X, y=None):
        if "stop" in begun[:-1]:
            raise KeyboardInterrupt
        begun.append(X.columns[-1])
        return fit(self, X)

    monkeypatch.setattr(sp.SCCS, "fit", watched)
    return begun


@pytest.mark.slow
def test_an_interrupted_screen_resumes_to_the_same_table(tmp_path, fits):
    fits.append("stop")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "new" / "folder")
    fits.clear()
    resumed = run(tmp_path / "new" / "folder")
    again = run(tmp_path / "new" / "folder")
    assert len(fits) == 2
    assert resumed["note"].tolist() == ["separation", "", "not estimable"]
    for found in (resumed, again):
        pd.testing.assert_frame_equal(found, run(None), check_exact=True)


def test_files_are_versioned_json_under_names_without_codes(tmp_path):
    run(tmp_path / "cache", drugs=[ODD_NAME, "A", "absent"])
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) == 2
    for path in files:
        assert re.fullmatch(r"cache/[0-9a-f]{40}\.json", path.relative_to(tmp_path).as_posix())
        assert json.loads(path.read_text())["format"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"records": base_series((45, 50, 1, 49, 100))},
        {"study": sccs_study(window=11)},
        {"study": sccs_study("robust")},
        {"alpha": 0.1},
        {"drugs": {"A": ["A", ODD_NAME]}},
    ],
)
def test_a_change_never_gets_the_old_result(tmp_path, change):
    options = {"drugs": {"A": ["A"]}}
    old, new = run(tmp_path, **options), run(tmp_path, **options | change)
    assert new["lower"][0] != old["lower"][0]
    pd.testing.assert_frame_equal(new, run(None, **options | change))


def test_changed_code_fits_again(tmp_path, fits, monkeypatch):
    run(tmp_path, drugs="A")
    monkeypatch.setattr(cache, "code_digest", lambda: "another release")
    run(tmp_path, drugs="A")
    assert len(fits) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:40],
        lambda text: "[]",
        lambda text: text.replace('"format": 1', '"format": 2'),
        lambda text: text.replace('"n_events": 2', '"n_events": 3'),
    ],
)
def test_a_damaged_or_foreign_file_is_fitted_again(tmp_path, fits, damage):
    expected = run(tmp_path, drugs="A")
    (path,) = tmp_path.iterdir()
    path.write_text(damage(path.read_text()))
    pd.testing.assert_frame_equal(run(tmp_path, drugs="A"), expected)
    assert len(fits) == 2


def test_a_write_that_fails_leaves_no_file(tmp_path, monkeypatch):
    def refuse(draft, path):
        assert Path(draft).stat().st_size
        raise OSError("disk full")

    monkeypatch.setattr("os.replace", refuse)
    with pytest.raises(OSError, match="disk full"):
        run(tmp_path)
    assert not list(tmp_path.iterdir())


def test_every_value_of_a_cohort_is_in_its_digest():
    cohort = sp.make_cohort(**tables()).assign(sex=list("FMFMF"), mixed=[1, "a", 2.5, None, 1])
    later = tables()
    later["prescriptions"].loc[6, "date"] += 1
    changed = [
        cohort,
        cohort[:2],
        cohort[2:4],
        cohort.assign(sex=list("FMFMM")),
        cohort.assign(sex=pd.Categorical(cohort["sex"], ["F", "M"])),
        cohort.assign(sex=pd.Categorical(cohort["sex"], ["M", "F"])),
        cohort.assign(mixed=["1", "a", 2.5, None, 1]),
        cohort.assign(prescriptions=sp.make_cohort(**later)["prescriptions"]),
        cohort.rename(columns={"sex": "group"}),
    ]
    assert len(set(map(cohort_digest, changed))) == len(changed)
    assert cohort_digest(cohort.copy()) == cohort_digest(cohort)


def test_arguments_that_print_alike_have_different_digests():
    long = np.arange(5_000)
    values = [
        (1, 7),
        {"a": 1, "b": 7},
        {"b": 7, "a": 1},
        [1, 7],
        7,
        "7",
        7.0,
        pd.Timedelta(days=7),
        long,
        np.where(long == 99, 0, long),
    ]
    assert len({digest(sccs_study(window=value)) for value in values}) == len(values)


def test_an_edited_class_has_another_digest():
    class Own(sp.SCCS):
        def summary(self, alpha=0.05):
            return super().summary(alpha / 2)

    first = digest(Own())

    class Own(sp.SCCS):
        def summary(self, alpha=0.05):
            return super().summary(alpha / 3)

    assert first != digest(Own()) == digest(Own())


def test_a_function_cannot_be_keyed_and_is_refused(tmp_path):
    study = make_pipeline(sp.SCCSTransformer(), FunctionTransformer(lambda X: X), sp.SCCS())
    with pytest.raises(sp.DesignError, match="stale"):
        run(tmp_path, study=study)
