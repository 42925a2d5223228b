"""The spline columns of a long design matrix are stored in short, and act as plain floats."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import skpharmaco as sp
from skpharmaco.designs.sccs.likelihoods import rowwise_poisson
from skpharmaco.inference.likelihoods import terms
from skpharmaco.matrix import lookups
from tests.series import sccs_study

SPLINES = dict.fromkeys(["age_bands", "season", "calendar_bands"], "spline")
STROKE = {"drug": "N05A*", "event": "stroke", "window": 14}


@pytest.fixture
def frames(monkeypatch):
    """A frame with two looked-up columns, and the same with plain ones."""
    monkeypatch.setattr(lookups, "_MANY_ROWS", 0)
    table, positions = np.array([0.5, -1.25, 3.0]), np.array([2, 0, 0, 1, 2, 1], dtype=np.int32)
    short = pd.DataFrame(
        {"group": [1, 1, 2, 2, 3, 3]} | lookups.looked_up({"a": table, "b": 2 * table}, positions)
    )
    assert isinstance(short["a"].array, lookups.LookupArray)
    return short, short.assign(a=table[positions], b=2 * table[positions])


def in_place(frame):
    values = frame["a"].values.copy()
    np.multiply(values, 2, out=values, where=np.arange(6) > 1)
    values += 1
    return [*values, *frame["a"]]


def through_stata(frame):
    frame.to_stata(file := io.BytesIO())
    return pd.read_stata(io.BytesIO(file.getvalue()))


def changed(frame):
    frame = frame.copy()
    frame.loc[frame["group"] == 2, "a"] = 7.0
    frame["b"] += 1
    return frame


def through_parquet(frame):
    return pd.read_parquet(io.BytesIO(frame.to_parquet()))


USES = {
    "arithmetic": lambda f: np.exp(2 * f["a"] - f["b"] / f["group"]) + abs(-f["a"]),
    "comparison": lambda f: f[f["a"] > 0],
    "matrix": lambda f: np.exp(f[["a", "b"]].to_numpy() @ [1, 2] + f.to_numpy()[:, 0]),
    "values": lambda f: f["a"].values.reshape(2, 3).mean(axis=0) + f["a"].values @ f["b"].values,
    "describe": lambda f: f.describe(),
    "reductions": lambda f: [*f.sum(), *f.max(axis=1), f["a"].std(), np.mean(f["a"])],
    "groups": lambda f: f.groupby("group").agg(["sum", "mean", "first", "max"]),
    "spread in groups": lambda f: f.groupby("group").agg(["std", "any", "idxmax"]),
    "running in groups": lambda f: f.groupby("group").cumsum() + f.groupby("group").rank(),
    "masks": lambda f: f[f["a"].apply(lambda value: value > 0)],
    "text": lambda f: f["a"].map(str).str.len(),
    "gaps": lambda f: f.where(f > 0).interpolate(),
    "running": lambda f: f["a"].cumsum().shift().diff().round(1).clip(-1, 1).fillna(9),
    "missing": lambda f: f.reindex([5, 9, 0]).where(lambda g: g > 0),
    "ranks": lambda f: [*f["a"].rank(), *f["a"].mode(), *f["a"].value_counts().sort_index()],
    "windows": lambda f: f.rolling(2).mean().assign(c=pd.cut(f["a"], 2, labels=False)),
    "sorted": lambda f: f.sort_values(["a", "group"]).drop_duplicates("b"),
    "joined": lambda f: pd.concat([f, f.iloc[::2]]).merge(f, on="group"),
    "numbers": lambda f: f.select_dtypes("float").corr(),
    "changed": lambda f: pd.concat([changed(f), f]),
    "pickle": lambda f: pickle.loads(pickle.dumps(f)),
    "in place": in_place,
    "stata": through_stata,
    "parquet": through_parquet,
    "csv": lambda f: pd.read_csv(io.StringIO(f.to_csv())),
}


@pytest.mark.parametrize("use", USES)
def test_a_looked_up_column_acts_as_a_plain_one(use, frames):
    short, plain = (np.asarray(USES[use](frame), dtype=float) for frame in frames)
    np.testing.assert_allclose(short, plain)


def test_a_file_a_conversion_or_a_mixture_holds_plain_floats(frames):
    short, plain = frames
    pd.testing.assert_frame_equal(through_parquet(short), plain)
    pd.testing.assert_frame_equal(short.astype(float), plain.astype(float))
    for mixture in ([short, plain], [plain, short]):
        pd.testing.assert_frame_equal(pd.concat(mixture), pd.concat([plain, plain]))


def test_other_libraries_read_a_looked_up_column(frames):
    np.testing.assert_array_equal(pl.from_pandas(frames[0]).to_numpy(), frames[1])
    np.testing.assert_array_equal(dd.from_pandas(frames[0], 2).sum().compute(), frames[1].sum())


def test_a_missing_value_in_a_looked_up_column_is_refused(frames):
    design = frames[0].set_axis(["stratum", "exposure__A", "adjust__x"], axis=1)
    design = design.assign(person_id=design["stratum"], outcome=[1, 0] * 3, offset=0)
    design.loc[3, "adjust__x"] = np.nan
    with pytest.raises(sp.DesignError, match="adjust__x is missing or infinite in 1 row"):
        sp.SCCS().fit(design)


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(700, event_rate=0.08).cohort()


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        SPLINES | {"stratify_age_by": "sex"},
        {"season": "spline", "age_bands": ["60y"], "window_shape": "spline", "n_knots": 3},
    ],
)
def test_a_long_design_has_the_values_and_the_fit_of_a_short_one(arguments, registry, monkeypatch):
    def run():
        study = sccs_study("wald", **STROKE | arguments)
        design = study[0].fit_transform(registry)
        fit = study[-1].fit(design)
        return design, fit, fit.score(design[design["person_id"] % 3 == 0])

    plain, plain_fit, plain_score = run()
    monkeypatch.setattr(lookups, "_MANY_ROWS", 0)
    monkeypatch.setattr(terms, "_MANY_ROWS", 10)
    short, short_fit, short_score = run()
    assert isinstance(short["adjust__season 1 Jan"].array, lookups.LookupArray)
    pd.testing.assert_frame_equal(short.astype(plain.dtypes), plain, check_exact=True)
    pd.testing.assert_frame_equal(*(f.summary(nuisance=True) for f in (short_fit, plain_fit)))
    assert short_score == pytest.approx(plain_score)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("fault", [None, "separated", "collinear"])
def test_starting_from_a_sample_changes_no_result(fault, registry, monkeypatch):
    design = sp.SCCSTransformer(**STROKE, **SPLINES, n_knots=3).fit_transform(registry)
    exposed = design.filter(like="exposure__").iloc[:, 0]
    if fault is not None:
        # So rare a term runs off within a few steps, in the sample too.
        design["exposure__B"] = (design.index == 0) * 1 if fault == "separated" else 2 * exposed
    plain = sp.SCCS().fit(design)
    monkeypatch.setattr(rowwise_poisson, "_CELLS_A_BLOCK", 1)
    monkeypatch.setattr(rowwise_poisson, "_SAMPLE_STEP", 2)
    quick = sp.SCCS().fit(design)
    assert (quick.n_iter_ < plain.n_iter_) == (fault is None)
    pd.testing.assert_frame_equal(quick.summary()[:1], plain.summary()[:1], rtol=2e-4)
    np.testing.assert_allclose(quick.coef_, plain.coef_, atol=1e-7)
    assert quick._estimates.null_loglik == pytest.approx(plain._estimates.null_loglik, abs=1e-7)
