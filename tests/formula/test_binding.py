"""What is kept between models of one formula, and what is read through pandas, changes no result."""

import pickle

import pandas as pd
import pytest

import lmmcore as lmm
from lmmcore._formula.tables import table

DATA = lmm.datasets.load("sleepstudy")
FORMULA = "Reaction ~ Days + (1 | Subject)"


def test_one_formula_on_numbers_and_on_a_factor():
    tables = [
        DATA,
        DATA.assign(Days=DATA.Days.mod(2).astype("category")),
        DATA.assign(Days=DATA.Days > 4),
        DATA,
    ]
    fits = [lmm.fit(FORMULA, each) for each in tables]
    assert [fit.coef.index[1] for fit in fits] == ["Days", "Days[T.1]", "Days", "Days"]
    assert fits[2].coef["Days"] == pytest.approx(DATA.groupby(DATA.Days > 4).Reaction.mean().diff().iloc[1])
    assert str(fits[3]) == str(fits[0])


def test_a_series_is_the_readers_own():
    fit = lmm.fit(FORMULA, DATA)
    expected = pd.Series(fit.coef.to_list(), ["Intercept", "Days"])
    coef, se = fit.coef, fit.se
    pd.testing.assert_series_equal(coef, expected)
    coef["Days"] = 1.0
    coef["new"] = 2.0
    se.index.name = se.name = "changed"
    assert coef.tolist()[1:] == [1, 2]
    for other in (fit, lmm.fit(FORMULA, DATA), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(other.coef, expected)


def test_columns_by_pandas_public_way(monkeypatch):
    data = DATA.astype({"Subject": "category", "Days": "Int64"})
    expected = str(lmm.fit(FORMULA, data))
    monkeypatch.setattr(table, "_stored_column", table._column_by_position)
    assert str(lmm.fit(FORMULA, data)) == expected
