"""The choice of engine, and what each engine gives of the rows, against one another and dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import designs
import lmmcore as lmm
from lmmcore.core import Design, Term
from lmmcore.core._compiled import Compiled
from lmmcore.core._inference.row_variances import fitted_target

ENGINES = ("henderson", "marginal")
SHAPES = [name for name in designs.NAMES if name != "crossed_for_lapack"]


def on_engines(design, *engines):
    own = design._compiled
    return Design(Compiled(own.X, own.terms, own.weights, own.sigma, None, own.residual, engines=engines))


def engine_of(design):
    return design._compiled.model.engine.name


def covariance_of_y(problem, solution):
    V = np.diag(solution.sigma**2 / (np.ones(len(problem.y)) if problem.weights is None else problem.weights))
    for term, D in zip(problem.terms, solution.cov_re, strict=True):
        V += (term["groups"][:, None] == term["groups"]) * (term["Z"] @ D @ term["Z"].T)
    return V


def projection(V, X):
    W = np.linalg.inv(V)
    return W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("name", "lost_rank"), [*((name, 0) for name in SHAPES), ("sparsely_crossed", 1)])
def test_the_projection(name, lost_rank, engine):
    problem, rng = designs.make(name), np.random.default_rng(0)
    design = on_engines(problem.design(), engine)
    solution = design.solve(problem.y, designs.covariances(rng, problem.terms, lost_rank))
    M = np.column_stack([problem.y, 100 + rng.normal(size=(design.nobs, 2)), np.zeros(design.nobs)])
    assert engine_of(design) == engine
    assert_allclose(
        solution.project(M), projection(covariance_of_y(problem, solution), problem.X) @ M, atol=1e-8
    )


def test_the_projection_with_correlated_residuals():
    data = lmm.datasets.load("sleepstudy").sample(frac=0.9, random_state=0)
    days, subject, weights = data.Days.to_numpy(), data.Subject.to_numpy(), 1.0 + data.Days.to_numpy() % 2
    fit = lmm.fit("Reaction ~ Days + (1 | Subject)", data, residual="ar1(Days | Subject)", weights=weights)
    R = fit.residual_structure.rho ** np.abs(days[:, None] - days) / np.sqrt(np.outer(weights, weights))
    V = (subject[:, None] == subject) * (fit.solution.cov_re[0][0, 0] + fit.sigma**2 * R)
    expected = projection(V, np.column_stack([np.ones(len(data)), days]))
    assert_allclose(fit.solution.project(np.eye(len(data))), expected, atol=1e-12)


def test_what_the_projection_takes():
    problem = designs.make("single_2")
    X, n = np.column_stack([problem.X, problem.X[:, 1]]), len(problem.y)
    solution = Design(X, [Term(**problem.terms[0])]).fit(problem.y)
    M = np.asfortranarray(np.eye(n)[:, :3])
    expected = projection(covariance_of_y(problem, solution), problem.X)[:, :3]
    for given in (M, sparse.csc_matrix(M), M.astype(bool), M.tolist()):
        assert_allclose(solution.project(given), expected, atol=1e-12)
    assert_array_equal(M, np.eye(n)[:, :3])
    assert solution.project(M[:, 0]).shape == (n,)
    assert_allclose(solution.project(M[:, 0]), expected[:, 0], atol=1e-12)
    assert solution.project(M[:, :0]).shape == (n, 0)
    for given, message in ((M.T, "a row for each of the 120"), (M * np.nan, "nan in row 0"), (1.0, "shape")):
        with pytest.raises(lmm.LmmError, match=message):
            solution.project(given)


@pytest.mark.parametrize("name", ["weighted", "nested", "merged_terms", "overlapping_terms"])
def test_the_engines_agree(name):
    problem = designs.make(name)
    one, other = (on_engines(problem.design(), engine).fit(problem.y) for engine in ENGINES)
    assert_allclose(one.criterion, other.criterion, rtol=1e-10)
    assert_allclose(one.coef, other.coef, atol=1e-5)
    assert_allclose(
        *(each._data.row_variances(fitted_target(each._data)) for each in (one, other)), rtol=1e-4
    )


def test_the_engine_with_less_predicted_work_is_chosen():
    rng, n = np.random.default_rng(0), 1200
    X, pair = designs.columns(rng, n, 2), np.arange(n) // 2
    # Pairs with one pattern cost one tiny factorisation, against a system with a row for each pair.
    twins = Design(X, [Term(np.arange(n)), Term(pair), Term(pair, np.arange(n) % 2)], sigma=1.0)
    crossed = Design(X, [Term(np.arange(n) % 41), Term(np.arange(n) % 7)])
    assert [engine_of(on_engines(each, *ENGINES)) for each in (twins, crossed)] == ["marginal", "henderson"]
    assert engine_of(twins) == "henderson"


def test_an_engine_that_refuses_leaves_the_model_to_the_other():
    n = 10_001
    design = Design(np.ones(n), [Term(np.arange(n) % 41), Term(np.arange(n) % 7)])
    assert engine_of(on_engines(design, *ENGINES)) == "henderson"
    with pytest.raises(lmm.LmmError, match="10000 linked rows, not 10001"):
        on_engines(design, "marginal")
