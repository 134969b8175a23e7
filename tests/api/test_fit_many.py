"""Model.fit_many, and models among processes and threads."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from operator import methodcaller

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmmcore as lmm

RIGHT = "~ Days + (Days | Subject)"


@pytest.fixture
def data():
    return lmm.datasets.load("sleepstudy")


@pytest.fixture
def Y(data):
    noise = np.random.default_rng(0).normal(0, 10, (len(data), 3))
    return pd.DataFrame(data["Reaction"].to_numpy()[:, None] + noise, columns=list("abc"))


def test_dropped_rows_weights_and_offset_apply_to_every_response(data, Y):
    data = data.assign(
        w=np.arange(180) % 5, o=np.sin(np.arange(180)), Days=data["Days"].mask(data.index == 7)
    )
    Y.loc[11:14, "b"] = np.nan
    before = Y.copy()
    model = lmm.Model(RIGHT, data, weights="w", offset="o")
    many = model.fit_many(Y)
    assert many.names == ("Intercept", "Days")
    for j, name in enumerate(Y):
        single = lmm.fit(f"y {RIGHT}", data.assign(y=Y[name]), weights="w", offset="o")
        assert_array_equal(many.coef[j], single.coef)
        assert (many.criterion[j], many.nobs[j]) == (single.criterion, single.nobs)
    used = (data["w"] > 0) & data["Days"].notna()
    assert_array_equal(model.fit_many(Y[used]).coef, many.coef)
    pd.testing.assert_frame_equal(Y, before)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        lambda Y: Y.to_numpy().tolist(),
        lambda Y: Y.astype("Float64"),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_kinds_of_matrix(data, Y, convert):
    Y.loc[3, "a"] = np.nan
    model = lmm.Model(RIGHT, data)
    assert_array_equal(model.fit_many(convert(Y)).coef, model.fit_many(Y).coef)


def test_lmertests_figures(data):
    many = lmm.Model(RIGHT, data).fit_many(data[["Reaction"]])
    assert_allclose(many.df, [[17, 17]], rtol=1e-6)
    assert_allclose(many.t, [[36.838, 6.771]], rtol=2e-4)
    assert many.p[0, 1] == pytest.approx(3.26e-6, rel=2e-3)


def test_warnings_and_refusals(data, Y):
    model = lmm.Model(RIGHT, data.assign(Days=np.sqrt(data.index % 17)))
    with pytest.warns(lmm.ConvergenceWarning, match="3 of 3 responses"):
        model.fit_many(Y, control=lmm.Control(max_iterations=0))
    with pytest.warns(lmm.AliasedColumnWarning):
        assert np.isnan(lmm.Model(f"{RIGHT} + I(2 * Days)", data).fit_many(Y).df[:, 2]).all()
    with pytest.raises(lmm.LmmError, match="another order"):
        model.fit_many(Y[::-1])
    with pytest.raises(lmm.LmmError, match="its column 'b' has type"):
        model.fit_many(Y.astype({"b": str}))
    with pytest.raises(lmm.LmmError, match="No contrast was tested"):
        _ = model.fit_many(Y).test


def test_a_model_and_its_fit_pass_between_processes(data):
    model = lmm.Model("Reaction ~ poly(Days, 2) + log(Days + 1) + (1 | Subject)", data)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        fit = pool.submit(methodcaller("fit", method="ml"), model).result()
    here = model.fit(method="ml")
    assert fit.criterion == here.criterion
    assert_array_equal(fit.predict(data[:5]), here.predict(data[:5]))
    assert pickle.loads(pickle.dumps(fit)).summary() == here.summary()


def test_concurrent_fits_agree(data, Y):
    model = lmm.Model(RIGHT, data)
    with ThreadPoolExecutor(4) as pool:
        criteria = list(pool.map(lambda name: model.fit(y=Y[name]).criterion, list(Y) * 20))
    assert criteria == model.fit_many(Y).criterion.tolist() * 20
