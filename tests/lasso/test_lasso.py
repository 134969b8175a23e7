"""The Lasso against its optimality conditions, and the sign search against brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import lmmcore as lmm
from lmmcore._common.distributions import chi2_quantile
from lmmcore.core import LassoSolver, _native


def make_table(count, correlation=0.5, rows=240):
    rng = np.random.default_rng(count)
    X = correlation**0.5 * rng.normal(size=(rows, 1)) + (1 - correlation) ** 0.5 * rng.normal(
        size=(rows, count)
    )
    g, t = np.divmod(np.arange(rows), 12)
    y = 3 + X[:, 0] - X[:, 1] / 2 + rng.normal(size=rows)[g] + rng.normal(size=12)[t] + rng.normal(size=rows)
    names = [f"x{j}" for j in range(count)]
    return "y ~ " + " + ".join(names), pd.DataFrame(X, columns=names).assign(g=g, t=t, y=y, w=1 + t / 4)


def assert_optimal(fit, coef, penalty):
    pull = np.linalg.solve(fit.vcov, fit.coef - coef)
    active, penalty = np.asarray(coef != 0), np.asarray(penalty)
    assert_allclose(pull[active], (penalty * np.sign(coef))[active], rtol=1e-7, atol=1e-7)
    assert (np.abs(pull[~active]) <= penalty[~active] * (1 + 1e-7)).all()


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {}),
        ("+ (1 | g) + (1 | t)", {"weights": "w", "offset": "w"}),
        ("+ (1 | g)", {"residual": "ar1(t | g)"}),
        ("+ (1 | g)", {"known": {"g": pd.DataFrame(0.8 * np.eye(20) + 0.2)}}),
        ("+ (1 | g)", {"sigma": 1.5}),
    ],
)
def test_any_reml_fit(random, options):
    formula, data = make_table(6)
    fit = lmm.fit(formula + random, data, **options)
    found = lmm.lasso(fit, 12)
    assert 0 < (found.coef == 0).sum() < 6
    assert_optimal(fit, found.coef, found.penalty)
    signs = np.array(list(itertools.product((-1, 1), repeat=7))) * found.penalty.to_numpy()
    assert_allclose(found.noncentrality, np.einsum("ia,ab,ib->i", signs, fit.vcov, signs).max())


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.999999])
def test_a_path_is_optimal_throughout(correlation):
    formula, data = make_table(20, correlation)
    fit = lmm.fit(formula + "+ (1 | g)", data)
    path = lmm.lasso_path(fit, level=0.9)
    removed = (path.coef == 0).sum(axis=1)
    assert removed.iloc[0] == 20 > removed.iloc[1]
    for penalty, coef in path.coef.iterrows():
        assert_optimal(fit, coef, [0] + [penalty] * 20)
    for penalty in [*path.penalties[[7, 49]], 1e-5]:
        single = lmm.lasso(fit, penalty, level=0.9)
        assert_optimal(fit, single.coef, single.penalty)
        assert_allclose(path.at(penalty).table(), single.table(), rtol=1e-7)
    assert_allclose(
        path.table().loc[path.penalties[7]], path.at(path.penalties[7]).table().drop(columns="penalty")
    )


@pytest.mark.parametrize("size", [1, 2, 11, 12, 13, 16])
def test_the_sign_search_is_brute_force(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    signs = 1 - 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1)
    assert_allclose(_native.largest_signed_form(root @ root.T), np.square(signs @ root).sum(axis=1).max())


def test_the_search_finds_planted_signs_among_26():
    rng = np.random.default_rng(0)
    root = rng.uniform(size=(26, 30)) * rng.choice([-1, 1], (26, 1))
    found, exact = LassoSolver(np.zeros(26), root, np.ones(26)).noncentrality()
    assert exact
    assert_allclose(found, np.abs(root @ root.T).sum())


def test_beyond_the_limit_kappa_is_a_bound_and_says_so(monkeypatch):
    formula, data = make_table(31)
    fit = lmm.fit(formula + "+ (1 | g)", data)
    found = lmm.lasso(fit, 5)
    assert not found.exact
    assert "upper bound" in repr(found)
    penalty = np.r_[0, np.linspace(1, 9, 20), np.zeros(11)]
    exact = lmm.lasso(fit, penalty)
    assert "upper bound" not in repr(exact)
    monkeypatch.setattr("lmmcore.core._lasso.MOST_EXACT_SIGNS", 19)
    crude = penalty @ fit.vcov.abs() @ penalty
    assert exact.noncentrality < lmm.lasso(fit, penalty).noncentrality < crude


def test_uncentred_columns_and_units():
    formula, data = make_table(4)
    plain = lmm.lasso(lmm.fit(formula + "+ (1 | g)", data), [0, 9, 9, 9, 9])
    fit = lmm.fit(formula + "+ (1 | g)", data.assign(x0=1.7e9 + 100 * data.x0))
    found = lmm.lasso(fit, [0, 900, 9, 9, 9])
    assert_allclose(found.coef[1:] * [100, 1, 1, 1], plain.coef[1:], rtol=1e-6)
    assert_allclose(found.kappa, plain.kappa, rtol=1e-6)
    edge = plain.kappa**0.5 * plain._start.root[:, 0]
    for length in (0.999, 1.001):
        b = plain.coef.to_numpy() + length * edge
        assert found.contains([b[0] - 1.7e7 * b[1], b[1] / 100, *b[2:]]) == (length < 1)
    with pytest.raises(lmm.LmmError, match="nearly collinear"):
        lmm.lasso(fit, [1, 1, 1, 1, 1])


def test_aliased_columns_and_penalties_by_name():
    formula, data = make_table(3)
    with pytest.warns(lmm.AliasedColumnWarning):
        fit = lmm.fit(formula + " + I(x0 + x1) + (1 | g)", data)
    found = lmm.lasso(fit, {"x2": 30, "x1": 2, "x0": 1, "Intercept": 0})
    expected = lmm.lasso(lmm.fit(formula + " + (1 | g)", data), [0, 1, 2, 30])
    assert_allclose(found.table().dropna(how="all"), expected.table(), rtol=1e-6)
    assert found.contains(fit.coef)
    assert pickle.loads(pickle.dumps(found)).table().equals(found.table())
    assert lmm.lasso_path(fit).coef.isna().all().sum() == 1


def test_a_huge_penalty():
    formula, data = make_table(3)
    found = lmm.lasso(lmm.fit(formula + " + (1 | g)", data), 1e30)
    assert not found.coef[1:].any()
    assert_allclose(found.kappa, found.noncentrality)
    for noncentrality in (1e-12, 50, 0.99e8, 1.01e8):
        assert_allclose(ncx2.cdf(chi2_quantile(0.95, 4, noncentrality), 4, noncentrality), 0.95, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda model: lmm.lasso(model, 1), "not a Model"),
        (lambda model: lmm.lasso(model.fit(method="ml"), 1), "is by 'ml'"),
        (lambda model: lmm.lasso(model.fit(), -1), "zero or more"),
        (lambda model: lmm.lasso(model.fit(), np.nan), "finite number"),
        (lambda model: lmm.lasso(model.fit(), None), "finite number"),
        (lambda model: lmm.lasso(model.fit(), 1e140), "beyond double precision"),
        (lambda model: lmm.lasso(model.fit(), "big"), "real numbers"),
        (lambda model: lmm.lasso(model.fit(), [1, 1]), "each of the 3 coefficients"),
        (lambda model: lmm.lasso(model.fit(), [0, -1, 1]), "negative for 'x0'"),
        (lambda model: lmm.lasso(model.fit(), {"x0": 1}), "lacks 'Intercept', 'x1'"),
        (lambda model: lmm.lasso(model.fit(), 1, level=1), "between 0 and 1"),
        (lambda model: lmm.lasso(model.fit(), 1).contains([0, np.inf, 0]), "infinite"),
        (lambda model: lmm.lasso_path(model.fit(), []), "list of numbers"),
        (lambda model: lmm.lasso_path(model.fit(), weights=[0, 0, 0]), "No coefficient is penalised"),
        (lambda _: lmm.lasso(lmm.fit("y ~ 0 + (1 | g)", make_table(2)[1]), 1), "no fixed effects"),
    ],
)
def test_refusals(call, phrase):
    formula, data = make_table(2)
    with pytest.raises(lmm.LmmError, match=phrase):
        call(lmm.Model(formula + " + (1 | g)", data))
