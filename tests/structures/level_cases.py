"""Terms with related levels or several levels in a row, each with its dense Z and K."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from lmmcore import core
from lmmcore.core._compiled import Compiled

N = 120
ONE, TWO = [0.8], [0.9, 0.2, 0.5]


@cache
def rows():
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(rng.permutation(N), 3)
    x = rng.standard_normal(N)
    X = np.column_stack([np.ones(N), x, visit])
    return SimpleNamespace(subject=subject, visit=visit, x=x, X=X, w=rng.uniform(0.5, 2, N))


def chain(size):
    """A sparse precision whose inverse is too large to be formed."""
    links = np.random.default_rng(size).uniform(-0.45, 0.45, (2, size))
    links = sparse.diags([links[0, :-1], links[1, :-7] / 10], [1, 7])
    return (3 * (sparse.eye(size) + links + links.T)).tocsr()


def genomic(size, rank):
    markers = np.random.default_rng(rank).standard_normal((size, rank))
    return markers @ markers.T / rank


def families(size):
    """Identical twins, siblings with a child of one, and loners."""
    kinds = [np.ones((2, 2)), [[1, 0.5, 0.5], [0.5, 1.1, 0.25], [0.5, 0.25, 1]], [[2.0]]]
    order = np.random.default_rng(1).permutation(size)
    return block_diag(*kinds * (size // 6))[np.ix_(order, order)]


def part(labels, theta, covariance=None, precision=None, lengths=None, weighted=False):
    """`labels` are rows of the matrix, one for each entry; `lengths` counts each row's entries."""
    labels, size = np.asarray(labels), 1 if len(theta) == 1 else 2
    owner = np.arange(N) if lengths is None else np.repeat(np.arange(N), lengths)
    rng = np.random.default_rng(2)
    Z = np.column_stack([np.ones(len(owner)), rows().x[owner]])[:, :size]
    Z = Z * rng.uniform(0.2, 1, Z.shape) if lengths is not None or weighted else Z
    used, known, K = np.unique(labels), None, None
    if covariance is not None:
        known, K = core.KnownCovariance(covariance, rows=used), covariance
    elif precision is not None:
        known = core.KnownCovariance.from_precision(precision, rows=used)
        K = np.linalg.inv(sparse.csr_matrix(precision).toarray())
    places = labels if known else np.searchsorted(used, labels)
    K = np.eye(len(used)) if K is None else K
    dense = np.zeros((N, len(K), size))
    np.add.at(dense, (owner, places), Z)
    starts = None if lengths is None else np.concatenate([[0], np.cumsum(lengths)])
    term = core.Term(labels, Z, known=known, starts=starts)
    return SimpleNamespace(
        term=term, Z=dense.reshape(N, -1), K=K, theta=theta, size=size, rows=used if known else ...
    )


def matrix(Z, precision=None):
    K = np.eye(Z.shape[1]) if precision is None else np.linalg.inv(precision)
    term = core.Term.from_matrix(Z, precision)
    return SimpleNamespace(term=term, Z=sparse.csr_matrix(Z).toarray(), K=K, theta=ONE, size=1, rows=...)


def drawn(levels, count=N, seed=0):
    return np.random.default_rng([levels, seed]).integers(0, levels, count)


def members(levels, most, theta, **known):
    lengths = drawn(most + 1)
    return part(drawn(levels, lengths.sum()), theta, lengths=lengths, **known)


def spline():
    return np.maximum(rows().x[:, None] - np.linspace(-2, 1, 40), 0) / 5


def ragged():
    Z = sparse.random(N, 50, 0.05, random_state=0).toarray()
    Z[7], Z[:, 3], Z[:, 9] = 0.3, 0.5, 0
    return sparse.csc_matrix(Z)


def subject(theta=ONE, **known):
    return part(rows().subject, theta, **known)


ALL, DENSE, SPARSE = ("henderson", "marginal", "spectral"), ("henderson", "marginal"), ("henderson",)
# The terms, and the engines that take them beside independent residuals.
DESIGNS = {
    "animals": (lambda: [part(drawn(330), ONE, precision=chain(330)), part(drawn(7), ONE)], SPARSE),
    "two_traits": (lambda: [subject(TWO, precision=chain(330)), part(drawn(7), TWO)], SPARSE),
    "repeated": (lambda: [subject(precision=chain(330)), subject()], SPARSE),
    "beside_slopes": (lambda: [part(drawn(330) % 5, TWO, precision=chain(330)), subject(TWO)], SPARSE),
    "small_precision": (lambda: [subject(precision=chain(45)), part(drawn(7), TWO)], DENSE),
    "genomic": (lambda: [part(drawn(90), ONE, genomic(90, 300))], ALL),
    "singular": (lambda: [part(drawn(90), ONE, genomic(90, 40), weighted=True), part(drawn(7), TWO)], ALL),
    "two_kernels": (
        lambda: [subject(covariance=genomic(70, 35)), subject(covariance=genomic(40, 90)), subject()],
        ALL,
    ),
    "singular_slopes": (lambda: [part(drawn(20), TWO, genomic(24, 9)), subject(TWO)], DENSE),
    "families": (lambda: [part(drawn(84), ONE, families(84))], ALL),
    "family_slopes": (lambda: [subject(TWO, covariance=families(48)), part(drawn(7), ONE)], DENSE),
    "members": (lambda: [members(25, 3, TWO), subject()], SPARSE),
    "many_members": (lambda: [members(230, 16, ONE), part(drawn(7), ONE)], SPARSE),
    "maternal": (lambda: [members(330, 2, TWO, precision=chain(330))], SPARSE),
    "related_members": (lambda: [members(30, 3, ONE, covariance=families(36)), subject(TWO)], SPARSE),
    "spline": (lambda: [matrix(spline()), part(drawn(7), ONE)], SPARSE),
    "spline_beside_leaf": (lambda: [matrix(spline(), chain(40).toarray()), subject(TWO)], SPARSE),
    "ragged": (lambda: [matrix(ragged())], SPARSE),
}

# The structure, the core's parameters, and C within a subject from the lags.
RESIDUALS = {
    "plain": (None, [], lambda lags, theta: lags == 0),
    "ar1": ("ar1", [0.4], lambda lags, theta: (1 - theta[0]) ** lags),
    "cs": ("cs", [0.3], lambda lags, theta: np.where(lags == 0, 1, theta[0])),
}


def symmetric(entries):
    return np.array([entries[:2], entries[1:]]) if len(entries) == 3 else np.array([entries])


class Case:
    def __init__(self, design, residual):
        self.d = d = rows()
        self.parts, engines = DESIGNS[design][0](), DESIGNS[design][1]
        self.structure, own, self.correlation = RESIDUALS[residual]
        self.engines = [each for each in engines if each != "spectral" or not self.structure]
        self.theta, self.X = np.concatenate([*(each.theta for each in self.parts), own]), d.X
        self.y = np.linalg.cholesky(self.covariance(self.theta)) @ np.random.default_rng(3).standard_normal(N)

    def split(self, theta):
        *entries, own = np.split(theta, np.cumsum([len(each.theta) for each in self.parts]))
        return [*map(symmetric, entries), *([own[:, None]] if self.structure else [])]

    def of_effects(self, theta):
        return [np.kron(each.K, D) for each, D in zip(self.parts, self.split(theta), strict=False)]

    @cache  # noqa: B019
    def _pieces(self):
        count = sum(len(each.theta) for each in self.parts)
        return [
            sum(each.Z @ G @ each.Z.T for each, G in zip(self.parts, self.of_effects(unit), strict=True))
            for unit in np.eye(count, len(self.theta))
        ]

    def covariance(self, theta):
        d, pieces = self.d, self._pieces()
        within = self.correlation(np.abs(d.visit[:, None] - d.visit), theta[len(pieces) :])
        R = (d.subject[:, None] == d.subject) * within / np.sqrt(np.outer(d.w, d.w))
        return R + np.tensordot(theta[: len(pieces)], pieces, 1)

    def compiled(self, engine, threads=None):
        d = self.d
        residual = core.Residual(self.structure, d.subject, d.visit) if self.structure else None
        X = core.Columns(N, 3, dict(enumerate(np.ascontiguousarray(self.X.T))))
        return Compiled(
            X, tuple(each.term for each in self.parts), d.w, None, threads, residual, engines=(engine,)
        )
