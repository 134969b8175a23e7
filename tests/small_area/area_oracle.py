"""Small-area formulas on dense matrices, in the absolute variances, and tables to try them on."""

import numpy as np
import pandas as pd
from numpy.linalg import inv, pinv


def make_areas(seed=0, count=14, sizes=(4, 9)):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(count), rng.integers(*sizes, count)))
    x, z, w = rng.normal(1, 1, len(g)), rng.normal(size=len(g)), rng.uniform(0.5, 3, len(g))
    u, v = rng.normal(size=count)[g], rng.normal(size=(3, count))[:, g]
    y = 1 + x - u + 2 * v[0] + v[1] * x + v[2] * z + rng.normal(size=len(g)) / np.sqrt(w)
    labels = np.array([f"a{j:02d}" for j in range(count)])[g]
    return pd.DataFrame({"g": labels, "x": x, "z": z, "u": u, "w": w, "y": y})


def unit(k, *cells):
    """The symmetric matrix with ones in these cells."""
    matrix = np.zeros((k, k))
    for i, j in cells:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


def dense_answers(fit, data, X, Z, basis, weights=1.0, known_sigma=False):
    """For the clusters' means. The marginal part differentiates the n x n predictor numerically."""
    member = pd.get_dummies(data.g).to_numpy(float)
    (n, m), s2 = member.shape, fit.sigma**2
    Z = (member[:, :, None] * Z[:, None]).reshape(n, -1)
    fixed, h = ((member / member.sum(axis=0)).T @ each for each in (X, Z))
    root = np.sqrt(np.broadcast_to(weights, n))
    X, Z, y = root[:, None] * X, root[:, None] * Z, root * data.y.to_numpy()
    G, Gs = np.kron(np.eye(m), fit.cov_re["g"]), [np.kron(np.eye(m), each) for each in basis]
    steps = [(each, 0) for each in Gs] + ([] if known_sigma else [(0 * G, 1)])

    def shrinkage(G, s2):
        return h @ G @ Z.T @ inv(Z @ G @ Z.T + s2 * np.eye(n))

    V, W = Z @ G @ Z.T + s2 * np.eye(n), shrinkage(G, s2)
    vcov = inv(X.T @ inv(V) @ X)
    P = inv(V) - inv(V) @ X @ vcov @ X.T @ inv(V)
    Vs = [Z @ dG @ Z.T + ds * np.eye(n) for dG, ds in steps]
    bar = inv([[np.trace(P @ a @ P @ b) / 2 for a in Vs] for b in Vs])
    slopes = [shrinkage(G + 1e-30j * dG, s2 + 1e-30j * ds).imag / 1e-30 for dG, ds in steps]
    g3 = np.einsum("ef,ein,fin->i", bar, slopes @ V, slopes)
    d = fixed - W @ X
    estimate = d @ vcov @ X.T @ inv(V) @ y + W @ y
    marginal = h @ G @ h.T - W @ V @ W.T + d @ vcov @ d.T + 2 * np.diag(g3)

    F = inv(X.T @ X) @ X.T @ Z
    N, J = Z.T @ Z - Z.T @ X @ F, h - fixed @ F
    U = inv(np.eye(len(G)) + G @ N / s2)
    E = U @ G / s2
    Ys = [N @ U @ dG @ N @ U + ds * U.T @ N @ U for dG, ds in steps]
    Ds = np.einsum("ef,fab->eab", bar, Ys) / (2 * s2**2)
    Psi = sum(
        E @ (2 * s2 * D - (not known_sigma) * row[-1] * N / s2) @ U @ (dG / s2 - ds * G / s2**2) @ U.T
        for D, row, (dG, ds) in zip(Ds, bar, steps, strict=True)
    )
    conditional = s2 * (fixed @ inv(X.T @ X) @ fixed.T + J @ (E @ N @ E + Psi + Psi.T) @ J.T)
    plus, z = pinv(N, 1e-11, hermitian=True), Z.T @ y - F.T @ X.T @ y
    bias, noise = -J @ U @ plus @ z, s2 * J @ U @ plus @ U.T @ J.T
    excess = np.trace(pinv(conditional) @ (np.outer(bias, bias) - noise))
    return {
        "estimate": estimate,
        "marginal": marginal,
        "conditional": conditional,
        "bias": bias,
        "excess": excess,
    }
