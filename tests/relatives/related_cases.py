"""Models with related levels or several members a row, each with its dense matrices."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse

import lmmcore as lmm

ANIMALS, FOUNDERS, HERDS = 70, 10, 6


def tabular(mothers, fathers):
    """The relationships, row by row. Parents come before their offspring, and -1 is unknown."""
    A = np.zeros((len(mothers) + 1,) * 2)
    for i, (mother, father) in enumerate(zip(mothers, fathers, strict=True)):
        A[i, :i] = A[:i, i] = (A[mother, :i] + A[father, :i]) / 2
        A[i, i] = 1 + A[mother, father] / 2
    return A[:-1, :-1]


def random_parents(rng, size, founders=0):
    """Mothers are even, and fathers odd."""
    choices = [[[-1] if i < founders else [-1, *range(sex, i, 2)] for i in range(size)] for sex in (0, 1)]
    return [
        np.array([rng.choice(each[-12:] if i % 9 else each) for i, each in enumerate(own)]) for own in choices
    ]


def family_table(mothers, fathers):
    return (
        pd.DataFrame({"dam": mothers, "sire": fathers}).replace(-1, np.nan).assign(animal=range(len(mothers)))
    )


def pedigree_of(table, **options):
    return lmm.pedigree(table, person="animal", mother="dam", father="sire", **options)


def picks(labels, size=ANIMALS):
    """A row of indicators for each label, and zeros for a missing one."""
    return 1.0 * (np.asarray(labels, float)[:, None] == np.arange(size))


def by_level(*effects):
    """Z, with the effects of a level side by side."""
    return np.stack(effects, axis=2).reshape(len(effects[0]), -1)


class Case(NamedTuple):
    """`Z(table)` and K are those of the grouping `name`, for the labels 0, 1, ... There are herds too."""

    formula: str
    data: pd.DataFrame
    known: dict | None
    name: str
    Z: object
    K: np.ndarray

    def X(self, table):
        return np.c_[np.ones(len(table)), table.x]

    def W(self, table):
        return np.c_[self.Z(table), picks(table.herd, HERDS)]

    def G(self, own, herd):
        return linalg.block_diag(np.kron(self.K, own), herd * np.eye(HERDS))

    def fitted_G(self, fit):
        herd = fit.cov_re["herd"].iat[0, 0] if "herd" in fit.cov_re else 0
        return self.G(fit.cov_re[self.name].to_numpy(), herd)

    def V(self, fit):
        W = self.W(self.data)
        return W @ self.fitted_G(fit) @ W.T + fit.sigma**2 * np.eye(len(W))

    def predicted(self, fit, L, H):
        """L beta + H b and its prediction error, at the fit's covariances."""
        X, G, inverse = self.X(self.data), self.fitted_G(fit), np.linalg.inv(self.V(fit))
        shared, vcov = H @ G @ self.W(self.data).T, np.linalg.inv(X.T @ inverse @ X)
        rest = L - shared @ inverse @ X
        estimate = (shared + rest @ vcov @ X.T) @ inverse @ self.data.y.to_numpy()
        errors = H @ G @ H.T - shared @ inverse @ shared.T + rest @ vcov @ rest.T
        return estimate, np.sqrt(np.diag(errors))


def reml(V, X, y):
    root = np.linalg.cholesky(V)
    pivots = np.abs(np.diag(np.linalg.qr(linalg.solve_triangular(root, np.c_[X, y], lower=True), mode="r")))
    log_det = 2 * np.log(np.diag(root)).sum() + 2 * np.log(pivots[:-1]).sum()
    return log_det + pivots[-1] ** 2 + (len(y) - X.shape[1]) * np.log(2 * np.pi)


def least_criterion(covariance, start, X, y):
    return optimize.minimize(lambda at: reml(covariance(*at), X, y), start, method="BFGS").fun


def _own(table):
    return picks(table.animal)


def _sloped(table):
    return by_level(_own(table), _own(table) * table.x.to_numpy()[:, None])


def _shared(table):
    Z = picks(table.animal) * table.u.to_numpy()[:, None] + picks(table.other) * table.v.to_numpy()[:, None]
    return by_level(Z, Z * table.x.to_numpy()[:, None])


def _equally_shared(table):
    Z = picks(table.animal) + picks(table.other)
    return Z / Z.sum(axis=1, keepdims=True)


def _maternal(table):
    return by_level(picks(table.animal), picks(table.dam))


CASES = ["pedigree", "precision", "genomes", "more genomes", "members", "related members", "maternal"]


@cache
def case(kind):
    rng = np.random.default_rng(CASES.index(kind))
    parents = random_parents(rng, ANIMALS, FOUNDERS)
    family, A = family_table(*parents), tabular(*parents)
    # Neither the founders nor the youngest have records.
    animals = np.repeat(np.arange(FOUNDERS, ANIMALS - 5), 3)
    if "genomes" in kind or kind == "members":
        animals = (
            np.arange(ANIMALS).repeat(3) if kind == "members" else np.arange(8 * (kind != "genomes"), ANIMALS)
        )
    data = family.iloc[rng.permutation(animals)].reset_index(drop=True)
    size = len(data)
    data = data.assign(x=rng.normal(size=size), herd=rng.permutation(size) % HERDS)
    data = data.assign(u=rng.uniform(0.5, 1, size), v=rng.uniform(-0.5, 1, size))
    data["other"] = np.where(np.arange(size) % 4, rng.choice(animals, size), np.nan)
    data.loc[1, "other"] = data.animal[1]
    markers = rng.normal(size=(ANIMALS, 25))
    genomic, labels, related = markers @ markers.T / 25, np.arange(ANIMALS), pedigree_of(family[::-1])
    both = "mm(animal, other)"
    term, name, known, Z, K = {
        "pedigree": ("1 | animal", "animal", related, _own, A),
        "precision": (
            "x | animal",
            "animal",
            lmm.Precision(sparse.csc_matrix(np.linalg.inv(A)), labels),
            _sloped,
            A,
        ),
        "genomes": ("1 | animal", "animal", pd.DataFrame(genomic), _own, genomic),
        "more genomes": ("1 | animal", "animal", (genomic, labels), _own, genomic),
        "members": ("x | mm(animal, other, weights = cbind(u, v))", both, None, _shared, np.eye(ANIMALS)),
        "related members": (f"1 | {both}", both, (sparse.csr_matrix(A), labels), _equally_shared, A),
        "maternal": (
            "0 + mmc(1, 0) + mmc(0, 1) | mm(animal, dam, weights = cbind(1, 1))",
            "mm(animal, dam)",
            related,
            _maternal,
            A,
        ),
    }[kind]
    has_herds = "genomes" not in kind
    formula = f"y ~ x + ({term})" + " + (1 | herd)" * has_herds
    found = Case(formula, data, None if known is None else {name: known}, name, Z, K)
    own = np.array([[2.0, 0.4], [0.4, 1.5]])[(slice(Z(data).shape[1] // ANIMALS),) * 2]
    V = found.W(data) @ found.G(own, 1.0 * has_herds) @ found.W(data).T + np.eye(size)
    data["y"] = 3 + data.x + np.linalg.cholesky(V) @ rng.normal(size=size)
    return found


@cache
def fit_of(kind):
    own = case(kind)
    return lmm.fit(own.formula, own.data, known=own.known)
