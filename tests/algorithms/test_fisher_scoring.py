"""The five scoring variants: their own steps against dense algebra, and their ends against the default."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper_cases import FIGURES, GRAPEVINE, SAT, SCORING, fit_quietly, singular_example, table, variances

import designs
import lmmcore as lmm
import oracle
from lmmcore.core import Control

SETTINGS = {1: [(50, 2)], 2: [(100, 3), (50, 2)], 3: [(100, 4), (50, 3), (10, 2)]}


def crossed(shapes, n, seed):
    """As in the paper's simulations. Each term's columns are orthonormal, so conditioning leaves them be."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 4))])
    y, terms = X @ np.arange(5.0) + rng.standard_normal(n), []
    for levels, k in shapes:
        Z, R = np.linalg.qr(np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))]))
        terms.append({"groups": rng.permutation(n) % levels, "Z": Z * np.sign(np.diag(R)) * np.sqrt(n)})
        effects = rng.standard_normal((levels, k)) @ (np.eye(k) + 0.4 * np.eye(k, k=1))
        y += (terms[-1]["Z"] * effects[terms[-1]["groups"]]).sum(1)
    return designs.Problem(X, terms, y)


@cache
def paper_setting(setting, method):
    problem = crossed(SETTINGS[setting], 1000, setting)
    design = problem.design()
    return design, problem.y, design.fit(problem.y, method=method)


def relative(history, row):
    return [cov[row] / history["sigma"][row] ** 2 for cov in history["cov_re"]]


@pytest.mark.parametrize("algorithm", SCORING)
@pytest.mark.parametrize(("setting", "method"), [(1, "ml"), (1, "reml"), (2, "ml"), (2, "reml"), (3, "reml")])
def test_interior_optima_of_the_papers_designs(setting, method, algorithm):
    design, y, default = paper_setting(setting, method)
    found = design.fit(y, method=method, algorithm=algorithm)
    assert not default.singular
    assert found.converged
    assert found.criterion == pytest.approx(default.criterion, abs=1e-8)
    assert_allclose(found.coef, default.coef, atol=1e-5)
    for own, other in zip(found.cov_re, default.cov_re, strict=True):
        assert_allclose(own, other, atol=1e-4)
    criteria = found.history["criterion"]
    assert len(criteria) == found.diagnostics.iterations + 1
    assert criteria[-1] == found.criterion
    assert np.diff(criteria).max() < 1e-10


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_start_is_formula_26(method):
    problem = crossed([(30, 2), (25, 2)], 400, 5)
    residuals = problem.y - problem.X @ np.linalg.lstsq(problem.X, problem.y, rcond=None)[0]
    history = problem.design().fit(problem.y, method=method, algorithm="fs").history
    for term, found in zip(problem.terms, relative(history, 0), strict=True):
        left, right = 0, 0
        for level in np.unique(term["groups"]):
            Z, e = term["Z"][term["groups"] == level], residuals[term["groups"] == level]
            left += np.kron(Z.T @ Z, Z.T @ Z)
            right += np.outer(Z.T @ e, Z.T @ e) / np.mean(residuals**2) - Z.T @ Z
        assert_allclose(found.ravel(), np.linalg.solve(left, right.ravel()), rtol=1e-9)


def dense_sweep(problem, covariances, method, algorithm):
    """One iteration with full steps, for terms of two effects."""
    basis, covariances = np.array(oracle.directions(2)), list(covariances)
    if algorithm in ("fs", "ffs"):
        at = problem.oracle(covariances, method)
        steps = np.linalg.solve(at.expected, at.score).reshape(-1, 3)
        return [cov - np.tensordot(step, basis, 1) for cov, step in zip(covariances, steps, strict=True)]
    for k in range(len(covariances)):
        at, own = problem.oracle(covariances, method), slice(3 * k, 3 * k + 3)
        # With sigma known, the expected information is F itself.
        F = oracle.evaluate(problem.X, problem.terms, problem.y, covariances, method, sigma=1).expected
        step = np.tensordot(np.linalg.solve(F[own, own], at.score[own]), basis, 1)
        if algorithm == "csfs":
            root, units = np.linalg.cholesky(covariances[k]), np.tril(basis)
            jacobian = np.array([(E @ root.T + root @ E.T)[[0, 1, 1], [0, 0, 1]] for E in units]).T
            move = np.linalg.solve(jacobian.T @ F[own, own] @ jacobian, jacobian.T @ at.score[own])
            root -= np.tensordot(move, units, 1)
            covariances[k] = root @ root.T
        else:
            covariances[k] = covariances[k] - step
    return covariances


@pytest.mark.parametrize("algorithm", SCORING)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_each_variant_takes_its_own_step(method, algorithm):
    problem = crossed([(24, 2), (15, 2)], 240, 6)
    start = [np.array([[0.9, 0.2], [0.2, 1.1]])] * 2
    control = Control(start=start, max_iterations=1)
    found = problem.design().fit(problem.y, method=method, algorithm=algorithm, control=control)
    assert (found.diagnostics.stop, found.history["step"][1]) == ("max_iterations", 1)
    assert_allclose(relative(found.history, 1), dense_sweep(problem, start, method, algorithm), rtol=1e-8)


def test_a_step_that_is_worse_is_halved():
    design, y, default = paper_setting(1, "ml")
    found = design.fit(y, method="ml", algorithm="csfs", control=Control(start=[1e-8 * np.eye(2)]))
    assert np.nanmin(found.history["step"]) < 1
    assert np.diff(found.history["criterion"]).max() < 1e-10
    assert found.criterion == pytest.approx(default.criterion, abs=1e-8)


@pytest.mark.parametrize("algorithm", SCORING[:4])
def test_the_projection_reaches_a_singular_optimum_that_clipping_misses(algorithm):
    fit, warned = fit_quietly("y ~ x + (x | g)", singular_example(), method="ml", algorithm=algorithm)
    assert set(warned) == {lmm.SingularFitWarning}
    assert fit.criterion == pytest.approx(FIGURES["singular"]["deviance"], abs=1e-8)
    assert_allclose(fit.cov_re["g"], FIGURES["singular"]["D_absolute"], rtol=1e-3)
    assert fit.diagnostics.ranks == {"g": 1}


def test_the_cholesky_variant_says_that_it_stopped_short():
    fit, warned = fit_quietly("y ~ x + (x | g)", singular_example(), method="ml", algorithm="csfs")
    assert not fit.converged
    assert "Use algorithm='auto'" in warned[lmm.ConvergenceWarning]
    assert fit.diagnostics.gap == pytest.approx(fit.criterion - FIGURES["singular"]["deviance"], rel=0.5)


@pytest.mark.parametrize("algorithm", SCORING[:4])
def test_a_zero_variance_is_exact(algorithm):
    fit, _ = fit_quietly(GRAPEVINE, table("grapevine"), method="ml", algorithm=algorithm)
    assert fit.converged
    assert variances(fit)[0] == 0
    assert fit.criterion == pytest.approx(FIGURES["grapevine"]["ML"]["criterion"], abs=1e-8)


@pytest.mark.parametrize("algorithm", SCORING)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_sat_model(method, algorithm):
    fit, expected = lmm.fit(SAT, table("sat"), method=method, algorithm=algorithm), FIGURES["sat"][method]
    assert fit.criterion == pytest.approx(expected["criterion"], abs=1e-8)
    assert_allclose([*variances(fit), fit.sigma**2], list(expected["variances"].values()), rtol=1e-4)
    assert_allclose(fit.coef, list(expected["beta"].values()), rtol=1e-5)
    assert_allclose(fit.se, expected["se"], rtol=1e-4)


@pytest.mark.parametrize("algorithm", ["fs", "fsfs"])
@pytest.mark.parametrize("name", [name for name in designs.NAMES if name != "crossed_for_lapack"])
def test_every_shape_of_design(name, algorithm):
    problem = designs.make(name)
    design = problem.design()
    found, default = design.fit(problem.y, algorithm=algorithm), design.fit(problem.y)
    assert found.converged
    assert found.criterion == pytest.approx(default.criterion, abs=1e-7)
    assert found.diagnostics.ranks == default.diagnostics.ranks
