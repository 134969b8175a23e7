"""What tests of the fixed effects are made of, against dense matrices in the users' own parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import designs
import oracle

NAMES = ["single_2", "weighted", "known_sigma", "nested", "sparsely_crossed", "merged_terms", "sparse_fixed"]


def dense(problem, relative, sigma, L):
    """The derivatives of L vcov L' in the absolute variances, their REML covariance, and Kenward-Roger."""
    n = len(problem.y)
    V = np.diag(np.ones(n) if problem.weights is None else 1 / problem.weights)
    parts = [] if problem.sigma else [V.copy()]
    for term, D in zip(problem.terms, relative, strict=True):
        same, Z = term["groups"][:, None] == term["groups"], term["Z"]
        V += same * (Z @ D @ Z.T)
        basis = oracle.directions(len(D), term.get("structure", "us"), term.get("hom", False))
        parts += [same * (Z @ E @ Z.T) for E in basis]
    W = np.linalg.inv(sigma**2 * V)
    vcov = np.linalg.inv(problem.X.T @ W @ problem.X)
    P = W - W @ problem.X @ vcov @ problem.X.T @ W
    A = W @ problem.X @ vcov @ L.T
    projected, moved = np.array([P @ part for part in parts]), np.array([part @ A for part in parts])
    cov = 2 * np.linalg.inv(np.tensordot(projected, projected, ([1, 2], [2, 1])))
    second = np.einsum("ab,ani,bnj->ij", cov, moved, P @ moved, optimize=True)
    return A.T @ moved, cov, L @ vcov @ L.T + 2 * second


@pytest.mark.parametrize("lost_rank", [0, 1])
@pytest.mark.parametrize("name", NAMES)
def test_against_dense_matrices(name, lost_rank):
    problem, rng = designs.make(name), np.random.default_rng(2)
    relative = designs.covariances(rng, problem.terms, lost_rank)
    solution = problem.design().solve(problem.y, relative)
    L = rng.standard_normal((2, problem.X.shape[1]))
    first, cov, adjusted = dense(problem, relative, solution.sigma, L)

    variability = solution._data.variability
    got = variability.joint(L, adjust=True)
    assert_allclose(got.covariance, L @ solution.vcov @ L.T, rtol=1e-8)
    assert_allclose(got.adjusted, adjusted, rtol=1e-7)
    spread = np.einsum("aij,ab,bkl", got.derivatives, variability.parameters().unconstrained, got.derivatives)
    assert_allclose(spread, np.einsum("aij,ab,bkl", first, cov, first), rtol=1e-6)
    assert_allclose(variability.each(L, adjust=True).adjusted, np.diag(adjusted), rtol=1e-7)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_singular_estimate_varies_as_its_triangular_factor_does(method):
    """lmerTest's way: a numerical Hessian in the factor's entries and sigma."""
    rng = np.random.default_rng(1)
    groups, X = np.repeat(np.arange(12), 6), designs.columns(rng, 72, 2)
    y = X.sum(axis=1) * rng.standard_normal(12)[groups] + rng.standard_normal(72)
    problem = designs.Problem(X, [{"groups": groups, "Z": X}], y)
    solution = problem.design().fit(y, method=method)
    assert solution.diagnostics.ranks == (1,)

    def at(theta):
        return oracle.evaluate(X, problem.terms, y, [np.outer(theta[1:], theta[1:])], method, sigma=theta[0])

    theta, steps = np.append(solution.sigma, solution._data.roots[0]), 1e-4 * np.eye(3)
    slope = np.array([at(theta + h).vcov[1, 1] - at(theta - h).vcov[1, 1] for h in steps]) / 2e-4
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * at(theta + s * a + t * b).criterion for s, t in corners) for a in steps] for b in steps
    ]
    want = 2 * slope @ np.linalg.solve(np.array(hessian) / 4e-8, slope)
    gradient = solution._data.variability.each(np.array([[0.0, 1.0]])).derivatives[:, 0]
    assert gradient @ solution._data.variability.parameters().observed @ gradient == pytest.approx(
        want, rel=1e-4
    )
