"""A fit and its caller share no memory: neither can change the other."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from api_helpers import SLOPES, assert_same_fit
from numpy.testing import assert_equal

import lmmcore as lmm

FORMULA = "y ~ x + f + (x | g)"
TABLES = {
    "dict": dict,
    "pandas": lambda arrays: pd.DataFrame(arrays, pd.Index(arrays["label"], copy=False), copy=False),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
}


def columns(sleep):
    row = np.arange(180)
    return {
        "y": sleep.Reaction.to_numpy(copy=True),
        "x": sleep.Days.to_numpy(float, copy=True),
        "f": row % 3 == 0,
        "g": sleep.Subject.to_numpy(copy=True),
        "w": 1.0 + row % 2,
        "o": np.sin(row),
        "label": 2 * row,
    }


def tables(fit):
    by_grouping = [table for each in (fit.cov_re, fit.ranef, fit.ranef_cov) for table in each.values()]
    return [fit.coef, fit.se, fit.vcov, fit.fitted, fit.residuals, fit.predict(random=False), *by_grouping]


def results(fit):
    return [fit.summary(), fit.diagnostics.rho, *(table.to_csv() for table in tables(fit))]


@pytest.mark.parametrize("kind", TABLES)
def test_editing_the_data_leaves_the_model_and_its_fit(sleep, kind):
    untouched = columns(sleep)
    expected = results(lmm.fit(FORMULA, TABLES[kind](untouched), weights=untouched["w"], offset="o"))
    arrays = columns(sleep)
    model = lmm.Model(FORMULA, TABLES[kind](arrays), weights=arrays["w"], offset="o")
    fits = [model.fit(), model.fit(y=arrays["y"])]
    for array in arrays.values():
        array[:] = 0
    for fit in (*fits, model.fit()):
        assert results(fit) == expected


def test_editing_a_frame_through_pandas_leaves_the_fit(sleep):
    data = sleep.astype({"Subject": "category", "Days": "Int64"})
    expected, fit = results(lmm.fit(SLOPES, data.copy())), lmm.fit(SLOPES, data)
    data.loc[:, ["Reaction", "Days", "Subject"]] = [0.0, 0, 308]
    data.index.name = "renamed"
    del data["Days"]
    assert results(fit) == expected


@pytest.mark.parametrize("kind", TABLES)
def test_fitting_leaves_the_data(sleep, kind):
    arrays = columns(sleep)
    data = TABLES[kind](arrays)
    fit = lmm.fit(FORMULA, data, weights="w", offset="o")
    results(fit)
    fit.predict(data)
    assert_equal(arrays, columns(sleep))
    assert all(array.flags.writeable for array in arrays.values())


def test_editing_a_result_leaves_the_fit(sleep):
    fit = lmm.fit(SLOPES, sleep)
    expected = results(fit)
    for table in tables(fit):
        table.iloc[:] = 0.0
        table.index.names = [f"name {depth}" for depth in range(table.index.nlevels)]
    assert results(fit) == expected
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.sigma = 1


def test_pickling(sleep):
    model = lmm.Model("Reaction ~ poly(Days, 2) + (scale(Days) | Subject)", sleep)
    fit = model.fit()
    model_again, fit_again = pickle.loads(pickle.dumps((model, fit)))
    assert results(fit_again) == results(fit)
    assert fit_again.predict(sleep.head(3)).equals(fit.predict(sleep.head(3)))
    assert_same_fit(model_again.fit(), fit)
