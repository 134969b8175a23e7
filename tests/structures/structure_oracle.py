"""Any Gaussian model from its dense covariance V(theta), with derivatives of V by differences."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import toeplitz


def from_partials(partials):
    """Autocorrelations from partial ones, by solving the Yule-Walker equations at each lag."""
    lags = [1.0]
    for partial in partials:
        weights = np.linalg.solve(toeplitz(lags[:-1]), lags[1:]) if len(lags) > 1 else np.zeros(0)
        lags.append(weights @ lags[:0:-1] + partial * (1 - weights @ lags[1:]))
    return np.array(lags)


def term_covariance(structure, hom, size, theta):
    """In the parameters that `Design.score` documents."""
    if structure == "cs" and hom:
        return theta[0] * np.full((size, size), 1 / size) + theta[1] * (np.eye(size) - 1 / size)
    if structure == "toep" and hom:
        return toeplitz(theta)
    scale, rest = (theta[0], theta[1:]) if hom else (np.outer(theta[:size], theta[:size]), theta[size:])
    if structure == "toep":
        return scale * toeplitz([1, *rest])
    return scale * toeplitz(rest[0] ** (np.arange(size) if structure == "ar1" else np.arange(size) > 0))


def term_part(groups, Z, D, known=None):
    return (groups[:, None] == groups if known is None else known[np.ix_(groups, groups)]) * (Z @ D @ Z.T)


def evaluate(X, y, V, method="reml"):
    n, p = X.shape
    W = np.linalg.inv(V)
    fixed = np.linalg.inv(X.T @ W @ X)
    P = W - W @ X @ fixed @ X.T @ W
    nu, variance = (n - p, y @ P @ y / (n - p)) if method == "reml" else (n, y @ P @ y / n)
    criterion = np.linalg.slogdet(V)[1] + nu * (1 + np.log(2 * np.pi * variance))
    criterion -= np.linalg.slogdet(fixed)[1] if method == "reml" else 0
    T = P if method == "reml" else W
    return SimpleNamespace(
        criterion=criterion,
        coef=fixed @ X.T @ W @ y,
        vcov=variance * fixed,
        variance=variance,
        W=W,
        P=P,
        T=T,
        nu=nu,
    )


def differences(function, theta, step=1e-4):
    """The derivative in each parameter, to fourth order."""
    moves = step * np.eye(len(theta))
    return np.array(
        [
            (
                8 * (function(theta + h) - function(theta - h))
                - function(theta + 2 * h)
                + function(theta - 2 * h)
            )
            / (12 * step)
            for h in moves
        ]
    )


def score(X, y, covariance, theta, method):
    at, parts = evaluate(X, y, covariance(theta), method), differences(covariance, theta)
    e = at.P @ y
    return np.tensordot(parts, at.T - np.outer(e, e) / at.variance)


def expected(X, y, covariance, theta, method):
    at = evaluate(X, y, covariance(theta), method)
    parts = at.T @ differences(covariance, theta)
    traces = np.einsum("aii->a", parts)
    return np.tensordot(parts, parts, ([1, 2], [2, 1])) - np.outer(traces, traces) / at.nu


def assert_derivatives(got_score, got_expected, got_observed, X, y, covariance, theta, method):
    observed = differences(lambda moved: score(X, y, covariance, moved, method), theta, 1e-3)
    for got, want in [
        (got_score, score(X, y, covariance, theta, method)),
        (got_expected, expected(X, y, covariance, theta, method)),
        (got_observed, observed),
    ]:
        np.testing.assert_allclose(got, want, rtol=0, atol=1e-6 * np.abs(want).max())


def satterthwaite(X, y, covariance, theta, L):
    """By observed and by expected information, and Kenward and Roger's covariance without V's curvature."""
    at = evaluate(X, y, covariance(theta))
    V, parts = covariance(theta), differences(covariance, theta)
    parts = np.concatenate([V[None], parts])
    A = at.W @ X @ at.vcov @ L / at.variance
    slopes, projected, e = A @ parts @ A, at.P @ parts, at.P @ y
    information = np.tensordot(projected, projected, ([1, 2], [2, 1]))
    s = e @ parts @ e / at.variance
    profiled = differences(lambda moved: score(X, y, covariance, moved, "reml"), theta, 1e-3)
    observed = np.outer(s, s) / at.nu + np.pad(profiled, (1, 0))
    moved = parts @ A
    second = np.sum(2 * np.linalg.inv(information) * (moved @ at.P @ moved.T))
    degrees = [slopes[0] ** 2 / (slopes @ np.linalg.solve(each, slopes)) for each in (observed, information)]
    return *degrees, at.variance * (slopes[0] + 2 * second)


def inference_of(solution, L):
    """The same three from lmmcore."""
    variance, gradient, adjusted = solution._data.variability.each(L[None], adjust=True)
    parameters, gradient = solution._data.variability.parameters(), gradient[:, 0]
    degrees = [2 * variance[0] ** 2 / (gradient @ each @ gradient) for each in parameters[:2]]
    return *degrees, adjusted[0]
