"""Weights, offsets, a known sigma, missing rows, refits, starts, and models without a random term."""

import numpy as np
import pandas as pd
import pytest
from api_helpers import INTERCEPTS, SLOPES, assert_same_fit, refused, with_entry
from numpy.testing import assert_allclose

import lmmcore as lmm

WEIGHTS = 1.0 + np.arange(180) % 3
OFFSET = 20 * np.sin(np.arange(180))


@pytest.mark.parametrize("form", [np.array, list, pd.Series])
def test_weights_and_offset_by_name_or_by_value(sleep, form):
    named = lmm.fit(SLOPES, sleep.assign(w=WEIGHTS, o=OFFSET), weights="w", offset="o")
    assert_same_fit(lmm.fit(SLOPES, sleep, weights=form(WEIGHTS), offset=form(OFFSET)), named)


def test_the_unit_of_the_weights_only_changes_sigma(sleep):
    fit, scaled = (lmm.fit(SLOPES, sleep, weights=unit * WEIGHTS) for unit in (1, 1e6))
    assert scaled.criterion == pytest.approx(fit.criterion, abs=1e-8)
    assert scaled.sigma == pytest.approx(1e3 * fit.sigma, rel=1e-5)


def test_rows_of_weight_zero_are_dropped(sleep):
    kept = (sleep.Subject != 308) & (sleep.Days != 4)
    fit = lmm.fit(SLOPES, sleep, weights=WEIGHTS * kept)
    assert_same_fit(fit, lmm.fit(SLOPES, sleep[kept], weights=WEIGHTS[kept]))
    assert 308 not in fit.ranef["Subject"].index
    assert "Dropped: 27 rows of weight 0" in fit.summary()


def test_a_series_in_another_order_is_refused(sleep):
    with refused("'weights' has the data's row labels in another order"):
        lmm.fit(SLOPES, sleep, weights=pd.Series(WEIGHTS)[::-1])
    with refused("'y' has the data's row labels in another order"):
        lmm.Model(SLOPES, sleep).fit(y=sleep.Reaction[::-1])


def test_offsets_add_up_and_are_part_of_the_fitted_values(sleep):
    fit = lmm.fit(f"{SLOPES} + offset(2 * o)", sleep.assign(o=OFFSET / 3), offset="o")
    shifted = lmm.fit(SLOPES, sleep.assign(Reaction=sleep.Reaction - OFFSET))
    assert_same_fit(fit, shifted)
    assert_allclose(fit.fitted, shifted.fitted + OFFSET, rtol=1e-9)
    assert_allclose(fit.fitted + fit.residuals, sleep.Reaction, rtol=1e-14)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_known_sigma_at_its_estimate_gives_the_same_fit(sleep, method):
    free = lmm.fit(SLOPES, sleep, method=method)
    known = lmm.fit(SLOPES, sleep, method=method, sigma=free.sigma)
    assert known.sigma == free.sigma
    assert known.criterion == pytest.approx(free.criterion, abs=1e-8)
    assert known.aic == pytest.approx(free.aic - 2, abs=1e-8)
    assert "(known)" in known.summary()


def test_meta_analysis_with_equal_variances_has_a_closed_form():
    y, variance = np.array([0.1, 0.9, -0.4, 1.7, 0.6, 2.2]), 0.2
    data = {"y": y, "study": range(6)}
    fit = lmm.fit("y ~ 1 + (1 | study)", data, weights=np.full(6, 1 / variance), sigma=1)
    assert fit.cov_re["study"].iloc[0, 0] == pytest.approx(y.var(ddof=1) - variance, rel=1e-5)
    assert fit.coef["Intercept"] == pytest.approx(y.mean(), rel=1e-12)
    assert fit.se["Intercept"] == pytest.approx(y.std(ddof=1) / np.sqrt(6), rel=1e-5)


@pytest.mark.parametrize("column", ["Reaction", "Days", "Subject", "w", "o"])
def test_missing_value(sleep, column):
    whole, options = sleep.assign(w=WEIGHTS, o=OFFSET), {"weights": "w", "offset": "o"}
    data = with_entry(whole, column, 7, np.nan)
    fit = lmm.fit(SLOPES, data, **options)
    assert_same_fit(fit, lmm.fit(SLOPES, whole.drop(7), **options))
    assert fit.residuals.index.equals(whole.index.drop(7))
    assert f"Dropped: 1 row with missing values ({column}: 1)" in fit.summary()
    with refused("missing in 1 of 180 rows", f"'{column}' in 1", data=data):
        lmm.fit(SLOPES, data, missing="raise", **options)


def test_only_columns_in_use_count_as_missing(sleep):
    assert lmm.fit(SLOPES, sleep.assign(other=np.nan), missing="raise").nobs == 180


def test_without_a_random_term_the_fit_is_least_squares(sleep):
    X = np.c_[np.ones(180), sleep.Days] * np.sqrt(WEIGHTS)[:, None]
    coef, (rss,), *_ = np.linalg.lstsq(X, sleep.Reaction * np.sqrt(WEIGHTS), rcond=None)
    fit = lmm.fit("Reaction ~ Days", sleep, weights=WEIGHTS)
    assert_allclose(fit.coef, coef, rtol=1e-12)
    assert_allclose(fit.vcov, rss / 178 * np.linalg.inv(X.T @ X), rtol=1e-12)
    assert_allclose(fit.predict({"Days": [20]}), coef @ [1, 20], rtol=1e-12)
    assert fit.cov_re == fit.ranef == fit.ranef_cov == {}
    assert fit.converged
    assert not fit.singular
    deviance = 180 * (1 + np.log(2 * np.pi * rss / 180)) - np.log(WEIGHTS).sum()
    by_ml = lmm.fit("Reaction ~ Days", sleep, weights=WEIGHTS, method="ML")
    assert by_ml.aic == pytest.approx(deviance + 6, abs=1e-9)


def test_without_a_fixed_effect_reml_is_ml(sleep):
    reml, ml = (lmm.fit("Reaction ~ 0 + (1 | Subject)", sleep, method=method) for method in ("reml", "ml"))
    assert reml.coef.empty
    assert_same_fit(reml, ml)
    assert "Fixed effects: none" in reml.summary()


def test_refit_to_another_response(sleep):
    options = {"weights": WEIGHTS, "offset": OFFSET}
    model, y = lmm.Model(SLOPES, sleep, **options), 50 * np.sqrt(sleep.Reaction)
    first = model.fit()
    refit, direct = model.fit(y=y), lmm.fit(SLOPES, sleep.assign(Reaction=y), **options)
    assert_same_fit(refit, direct)
    assert_allclose(refit.fitted + refit.residuals, y, rtol=1e-14)
    assert_same_fit(model.fit(), first)
    assert_same_fit(lmm.Model("~ Days + (Days | Subject)", sleep, **options).fit(y=y), direct)


def test_refit_takes_all_rows_or_the_rows_used(sleep):
    data = with_entry(sleep, "Reaction", 7, np.nan)
    model = lmm.Model(SLOPES, data)
    for y in (data.Reaction, data.Reaction.dropna()):
        assert_same_fit(model.fit(y=y), model.fit())
    with refused("y has 5 values", "180 rows", "179 used"):
        model.fit(y=np.ones(5))
    with refused("y is missing or infinite in row 9"):
        model.fit(y=data.Reaction.mask(data.index == 9))
    with refused("y=data['Days']"):
        model.fit(y="Days")


@pytest.mark.parametrize("formula", [SLOPES, "Reaction ~ Days + (Days || Subject)"])
def test_start_from_an_earlier_fit(sleep, formula):
    fit = lmm.fit(formula, sleep)
    again = lmm.fit(formula, sleep, control=lmm.Control(start=fit))
    assert again.diagnostics.iterations <= 1
    assert again.criterion == pytest.approx(fit.criterion, abs=1e-8)


@pytest.mark.parametrize(
    ("start", "phrase"),
    [({"Days": 1.0}, "groupings are 'Subject'"), ({"Subject": np.eye(2)}, "Give a 1 x 1 covariance")],
)
def test_start_that_does_not_fit_the_model(sleep, start, phrase):
    with refused(phrase):
        lmm.fit(INTERCEPTS, sleep, control=lmm.Control(start=start))
