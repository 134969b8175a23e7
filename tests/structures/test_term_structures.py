"""Structured covariances of random effects, against dense matrices."""

import numpy as np
import pytest
import structure_oracle as dense
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.optimize import minimize

from lmmcore import LmmError
from lmmcore.core import Control, Design, Term

K = 4
THETAS = {
    ("cs", True): [1.5, 0.6],
    ("cs", False): [1.0, 0.7, 1.2, 0.9, 0.4],
    ("ar1", True): [0.8, -0.5],
    ("ar1", False): [1.0, 0.7, 1.2, 0.9, 0.6],
    ("toep", True): [0.9, 0.45, 0.02, -0.1],
    ("toep", False): [1.0, 0.7, 1.2, 0.9, 0.5, 0.02, -0.1],
}


def table(rng, levels, n):
    groups, Z = rng.integers(0, levels, n), np.eye(K)[rng.integers(0, K, n)] * [1, 2, 0.5, 1]
    return np.column_stack([np.ones(n), rng.standard_normal(n)]), groups, Z


def draw(rng, V):
    return np.linalg.cholesky(V) @ rng.standard_normal(len(V))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("other_levels", [5, 50], ids=["eliminated_first", "eliminated_last"])
@pytest.mark.parametrize(("structure", "hom"), THETAS)
def test_derivatives(structure, hom, other_levels, method):
    rng = np.random.default_rng(0)
    X, groups, Z = table(rng, 8, 90)
    other = rng.integers(0, other_levels, 90)

    def covariance(theta):
        D = dense.term_covariance(structure, hom, K, theta[:-1])
        return np.eye(90) + dense.term_part(groups, Z, D) + theta[-1] * (other[:, None] == other)

    theta = np.array([*THETAS[structure, hom], 0.7])
    y, at = draw(rng, covariance(theta)), [dense.term_covariance(structure, hom, K, theta[:-1]), [[0.7]]]
    design = Design(X, [Term(groups, Z, structure=structure, hom=hom), Term(other)])
    solution = design.solve(y, at, method=method)
    assert solution.criterion == pytest.approx(
        dense.evaluate(X, y, covariance(theta), method).criterion, abs=1e-9
    )
    assert solution.num_parameters == 2 + len(theta) + 1
    informations = [design.information(y, at, method=method, kind=kind) for kind in ("expected", "observed")]
    dense.assert_derivatives(
        design.score(y, at, method=method), *informations, X, y, covariance, theta, method
    )


def bounds_of(structure, hom):
    if (structure, hom) == ("cs", True):
        return [(0, 30)] * 2
    correlations = (
        [(-1 / (K - 1), 1)]
        if structure == "cs"
        else [(-0.99999, 0.99999)] * (K - 1 if structure == "toep" else 1)
    )
    return [(0, 30)] * (1 if hom else K) + correlations


@pytest.mark.parametrize("size", [0.0, 0.3, 1.0])
@pytest.mark.parametrize(("structure", "hom"), THETAS)
def test_no_search_finds_a_better_fit(structure, hom, size):
    """Small variances put the optimum on the boundary, where correlations lose their effect."""
    rng = np.random.default_rng(int(10 * size))
    X, groups, Z = table(rng, 7, 56)

    def covariance(theta):
        return np.eye(56) + dense.term_part(groups, Z, dense.term_covariance(structure, hom, K, theta))

    y = draw(rng, np.eye(56) + size * (covariance(np.array(THETAS[structure, hom])) - np.eye(56)))
    design = Design(X, [Term(groups, Z, structure=structure, hom=hom)])
    solution, bounds = design.fit(y), bounds_of(structure, hom)
    assert solution.converged
    relative = solution.cov_re[0] / solution.sigma**2
    at = dense.evaluate(X, y, np.eye(56) + dense.term_part(groups, Z, relative))
    assert solution.criterion == pytest.approx(at.criterion, abs=1e-8)

    def criterion(theta):
        if structure == "toep":
            lags = dense.from_partials(theta[1 - K :])
            theta = theta[0] * lags if hom else np.append(theta[:K], lags[1:])
        return design.criterion(y, [dense.term_covariance(structure, hom, K, theta)])

    for _ in range(2):
        start = [rng.uniform(low, min(high, 1)) for low, high in bounds]
        assert (
            solution.criterion
            <= minimize(criterion, start, bounds=bounds, options={"maxfun": 250}).fun + 1e-6
        )


@pytest.mark.parametrize(("structure", "hom"), THETAS)
def test_degrees_of_freedom(structure, hom):
    rng = np.random.default_rng(4)
    X, groups, Z = table(rng, 20, 200)

    def covariance(theta):
        return np.eye(200) + dense.term_part(groups, Z, dense.term_covariance(structure, hom, K, theta))

    y = draw(rng, 8 * covariance(np.array(THETAS[structure, hom])) - 7 * np.eye(200))
    solution = Design(X, [Term(groups, Z, structure=structure, hom=hom)]).fit(y)
    assert not solution.singular
    relative = solution.cov_re[0] / solution.sigma**2
    theta = minimize(
        lambda theta: np.sum((dense.term_covariance(structure, hom, K, theta) - relative) ** 2),
        THETAS[structure, hom],
        tol=1e-15,
    ).x
    L = np.array([1.0, 0.5])
    assert_allclose(
        dense.inference_of(solution, L), dense.satterthwaite(X, y, covariance, theta, L), rtol=1e-4
    )


def test_units_do_not_change_a_heterogeneous_fit():
    rng = np.random.default_rng(5)
    X, groups, Z = table(rng, 20, 200)
    y = draw(rng, np.eye(200) + dense.term_part(groups, Z, toeplitz([2, 1, 0.5, 0.25])))
    units = np.array([1e-6, 1, 1e5, 3])
    plain, scaled = (
        Design(X, [Term(groups, each, structure="ar1", hom=False)]).fit(y) for each in (Z, Z * units)
    )
    assert_allclose(scaled.cov_re[0] * np.outer(units, units), plain.cov_re[0], rtol=1e-6)


LAGS = {lag: toeplitz(np.eye(K)[lag]) for lag in range(K)}


@pytest.mark.parametrize("seed", range(6))
def test_a_basis_with_indefinite_matrices_spans_any_covariance(seed):
    """Several of these optima are singular, so the constraint on the matrix is active."""
    rng = np.random.default_rng(seed)
    X, groups, _ = table(rng, 12, 70)
    y = draw(rng, np.eye(70) + dense.term_part(groups, X, toeplitz([1, 0.9])))
    basis = {"a": np.diag([1, 0]), "b": [[0, 1], [1, 0]], "c": np.diag([0, 1])}
    linear, free = (Design(X, [Term(groups, X, basis=each)]).fit(y) for each in (basis, None))
    assert linear.converged
    assert (linear.singular, linear.num_parameters) == (free.singular, free.num_parameters)
    assert linear.criterion == pytest.approx(free.criterion, abs=1e-7)
    assert_allclose(list(linear.theta.values()), free.cov_re[0][np.triu_indices(2)], atol=2e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_parameters_shared_between_terms(method):
    rng = np.random.default_rng(6)
    X, a, Z = table(rng, 12, 130)
    b, c = rng.integers(0, 20, (2, 130))

    def covariances(theta):
        return [theta[1] * LAGS[0] + theta[2] * LAGS[1], np.array([[theta[0]]]), np.array([[2 * theta[1]]])]

    def covariance(theta):
        D = covariances(theta)
        return np.eye(130) + dense.term_part(a, Z, D[0]) + D[1] * (b[:, None] == b) + D[2] * (c[:, None] == c)

    theta = np.array([0.9, 1.5, -0.2])
    y = draw(rng, covariance(theta))
    design = Design(X, [Term(a, Z, basis={"v": LAGS[0], "lag": LAGS[1]}), Term(b), Term(c, basis={"v": 2})])
    at = covariances(theta)
    informations = [design.information(y, at, method=method, kind=kind) for kind in ("expected", "observed")]
    dense.assert_derivatives(
        design.score(y, at, method=method), *informations, X, y, covariance, theta, method
    )
    solution = design.fit(y, method=method)
    found = np.array([solution.cov_re[1][0, 0], *solution.theta.values()]) / solution.sigma**2
    assert np.abs(dense.score(X, y, covariance, found, method)).max() < 1e-4
    if method == "reml":
        L = np.array([1.0, 0.5])
        assert_allclose(
            dense.inference_of(solution, L), dense.satterthwaite(X, y, covariance, found, L), rtol=1e-5
        )


def test_a_variance_of_a_basis_is_exactly_zero():
    rng = np.random.default_rng(7)
    X, groups, Z = table(rng, 30, 300)
    y = draw(rng, np.eye(300) + dense.term_part(groups, Z, 3 * (np.eye(K) - 1 / K)))
    solution = Design(X, [Term(groups, Z, basis={"own": np.eye(K), "shared": np.ones((K, K))})]).fit(y)
    alone = Design(X, [Term(groups, Z, structure="diag", hom=True)]).fit(y)
    assert solution.theta == {"own": pytest.approx(alone.cov_re[0][0, 0], rel=1e-6), "shared": 0}


def test_refusals():
    X, groups, Z = table(np.random.default_rng(8), 6, 60)
    for options, message in [
        ({"basis": [np.eye(K)]}, "dict of named matrices"),
        ({"basis": {"a": np.eye(2)}}, "finite and 4 x 4"),
        ({"basis": {"a": np.tri(K)}}, "not symmetric"),
        ({"basis": {"a": np.eye(K), "b": 2 * np.eye(K)}}, "not independent"),
        ({"basis": LAGS, "structure": "cs"}, "not both"),
        ({"basis": LAGS, "hom": True}, "hom is True or False"),
    ]:
        with pytest.raises(LmmError, match=message):
            Design(X, [Term(groups, Z, **options)])
    with pytest.raises(LmmError, match="does not have the structure 'ar1'"):
        Design(X, [Term(groups, Z, structure="ar1")]).fit(
            X[:, 1] ** 2, control=Control(start=[np.eye(K) + 1])
        )
