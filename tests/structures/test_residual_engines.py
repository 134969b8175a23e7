"""Every residual structure, on both engines and beside every shape of design, against dense matrices."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import structure_oracle as dense
from engine_cases import ENGINES, rows
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from lmmcore import core
from lmmcore.core import _native
from lmmcore.core._compiled import Compiled


def codes(labels):
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def levels(labels):
    return None if labels is None else core.Grouping(codes(labels), len(np.unique(labels)))


def apart(values):
    return np.abs(values[:, None] - values)


def symmetric(entries):
    size = int((2 * len(entries)) ** 0.5)
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = entries
    return matrix + np.triu(matrix, 1).T


def decay(d, distances, theta):
    return (1 - theta) ** (distances / distances[(apart(d.subject) == 0) & (distances > 0)].min())


def coefficients(partials):
    lags = dense.from_partials(partials)
    return np.linalg.solve(toeplitz(lags[:-1]), lags[1:]) if len(partials) else np.zeros(0)


def steps(d):
    return d.visit + 3 * (d.visit > 2)


def arma(d, p, theta):
    impulse = lfilter([1, *-coefficients(theta[p:])], [1, *-coefficients(theta[:p])], np.eye(400)[0])
    lags = np.correlate(impulse, impulse, "full")[399:]
    return lags[apart(steps(d))] / lags[0]


def antedependent(d, theta):
    between = [[np.prod(theta[min(i, j) : max(i, j)]) for i in range(d.visits)] for j in range(d.visits)]
    return np.array(between)[np.ix_(d.visit, d.visit)]


def given(d):
    return 0.6 ** apart(d.time) * np.sqrt(np.outer(d.w, d.w))


US = (toeplitz([1, 0.5, 0.3, -0.1, 0.2]) + np.diag([0, 1, 0.5, 2, 0.3]))[np.triu_indices(5)]


def named(structure, times=lambda d: d.visit, **more):
    return lambda d: {
        "structure": structure,
        "times": times(d),
        **{key: each(d) for key, each in more.items()},
    }


def with_visits(structure):
    return named(structure, num_visits=lambda d: d.visits)


def of_order(p, q):
    return named("arma", steps, order=lambda d: (p, q))


def positions(d):
    return np.arange(d.n)


# The members of the residual, the core's parameters, and C within a subject.
STRUCTURES = {
    "none": (lambda d: {}, [], lambda d, t: np.eye(d.n)),
    "ar1": (named("ar1", lambda d: d.time), [0.3], lambda d, t: decay(d, apart(d.time), t[0])),
    "negative_ar1": (named("ar1"), [1.5], lambda d, t: (1 - t[0]) ** apart(d.visit)),
    "cs": (named("cs"), [0.3], lambda d, t: t[0] + (1 - t[0]) * np.eye(d.n)),
    "ad": (with_visits("ad"), [0.5, -0.3, 0.7, 0.2], antedependent),
    "toep": (with_visits("toep"), [0.5, -0.3, 0.2, 0.1], lambda d, t: dense.from_partials(t)[apart(d.visit)]),
    "us": (with_visits("us"), US, lambda d, t: symmetric(t)[np.ix_(d.visit, d.visit)]),
    "sp_exp": (
        named("sp_exp", positions, coordinates=lambda d: [d.time, d.depth]),
        [0.3],
        lambda d, t: decay(d, np.hypot(apart(d.time), apart(d.depth)), t[0]),
    ),
    "arma11": (of_order(1, 1), [0.7, -0.4], lambda d, t: arma(d, 1, t)),
    "arma32": (of_order(3, 2), [0.6, -0.3, 0.2, 0.3, 0.2], lambda d, t: arma(d, 3, t)),
    "known": (
        named("known", positions, cov=lambda d: sparse.csr_array(given(d) * (apart(d.subject) == 0))),
        [],
        lambda d, t: given(d),
    ),
}


def in_range(values):
    return (2 * values - values.max() - values.min()) / np.ptp(values)


# The same for the scales, with s.
SCALES = {
    "one": (lambda d: {}, [], lambda d, t: np.ones(d.n)),
    "by_arm": (lambda d: {"strata": d.arm}, [1.3, 2.2], lambda d, t: np.sqrt(t[d.arm])),
    "all": (lambda d: {"strata": d.half, "covariates": [d.x, d.time]}, [1.2, 0.7, 1.6, 0.4, -0.3],
            lambda d, t: t[d.half] * np.exp(t[3] * in_range(d.x) + t[4] * in_range(d.time))),
}  # fmt: skip

# By term: the grouping, and its relative covariance. The subjects are the leaf only in the first three.
DESIGNS = {
    "slopes": {"subject": [1, 0.2, 0.8]},
    "crossed": {"subject": [1, 0.2, 0.8], "rater": [0.7, -0.1, 0.4]},
    "nested": {"subject": [0.9], "clinic": [1.4]},
    "finer": {"week": [0.6], "subject": [1.1], "rater": [0.7, -0.1, 0.4]},
    "no_terms": {},
}


class Case:
    def __init__(self, structure, scales, design, arms=False, d=None):
        self.d = d = d or rows()
        members, own, self.correlation = STRUCTURES[structure]
        more, of_scales, self.scale = SCALES[scales]
        self.members = {"structure": None, "num_visits": 0, "order": (0, 0), "cov": None, "coordinates": []}
        self.members |= {"covariates": [], "strata": None, "times": d.visit, **members(d), **more(d)}
        self.is_squared = structure == "none" and scales == "all"  # no group has two strata
        self.num_own, self.num_arms, self.terms = len(own), 1 + arms, DESIGNS[design]
        own = np.concatenate([np.multiply(own, 0.9**arm) for arm in range(self.num_arms)])
        self.theta = np.concatenate([*self.terms.values(), own, of_scales])
        self.num_effects = sum(map(len, self.terms.values()))
        self.X = np.column_stack([np.ones(d.n), d.x, d.visit])
        self.y = np.linalg.cholesky(self.covariance(self.theta)) @ np.random.default_rng(3).standard_normal(
            d.n
        )

    def split(self, theta):
        *entries, own = np.split(theta, np.cumsum([len(each) for each in self.terms.values()], dtype=int))
        return [*map(symmetric, entries), own[:, None]]

    def residual_covariance(self, theta):
        d, own = self.d, theta[self.num_effects :]
        *by_arm, scales = np.split(own, self.num_own * np.arange(1, self.num_arms + 1))
        C = self.correlation(d, by_arm[0])
        C = np.where(d.arm == 1, self.correlation(d, by_arm[1]), C) if self.num_arms > 1 else C
        s = self.scale(d, np.concatenate([np.sqrt(scales[:3]), scales[3:]]) if self.is_squared else scales)
        return (apart(d.subject) == 0) * C * np.outer(s, s)

    def covariance(self, theta):
        V = self.residual_covariance(theta) / np.sqrt(np.outer(self.d.w, self.d.w))
        for name, D in zip(self.terms, self.split(theta), strict=False):
            V += dense.term_part(getattr(self.d, name), self.X[:, : len(D)], D)
        return V

    def compiled(self, engine, threads=None):
        d, members = self.d, self.members
        residual = SimpleNamespace(**members)
        residual.grouping = levels(d.subject if members["structure"] else None)
        residual.strata, residual.arms = (
            levels(members["strata"]),
            levels(d.arm if self.num_arms > 1 else None),
        )
        residual.times = members["times"].astype(float)
        terms = [
            core.Term(getattr(d, name), self.X[:, : len(symmetric(entries))])
            for name, entries in self.terms.items()
        ]
        plain = core.Design(self.X, terms, d.w)
        return Compiled(plain.X, plain.terms, plain.weights, None, threads, residual, engines=(engine,))

    def derivatives(self, compiled, method, kinds=("score", "expected", "observed"), theta=None):
        call, at = compiled.call(self.y, method), self.split(self.theta if theta is None else theta)
        return [
            compiled.model.differentiate(call, at, _native.Derivative.__members__[kind]) for kind in kinds
        ]

    def solve(self, compiled, method="reml", theta=None):
        at = self.split(self.theta if theta is None else theta)
        return compiled.model.solve(compiled.call(self.y, method), at).solution


def pairings():
    """Each structure meets each kind of scale and each design."""
    for i, structure in enumerate(STRUCTURES):
        for j, design in enumerate(DESIGNS):
            scales = list(SCALES)[(i + j) % 3]
            if STRUCTURES[structure][1] is not US and not STRUCTURES[structure][1] and scales == "one":
                scales = "all"
            yield structure, scales, design, j % 2 == 1 and structure not in ("none", "known")


case = cache(Case)
every_case = pytest.mark.parametrize("key", list(pairings()), ids=lambda key: "-".join(map(str, key)))


def assert_near(got, want, tolerance):
    assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max())


@every_case
def test_the_criterion_and_its_derivatives(key):
    assert_derivatives(case(*key), ["reml", "ml"])


@pytest.mark.parametrize("design", ["nested", "finer"])
@pytest.mark.parametrize("structure", ["ar1", "cs", "arma11"])
def test_long_series(structure, design):
    """They take several runs, sparse patterns, many probes, and a filter that settles."""
    own = Case(
        structure, "by_arm", design, d=rows(8 if design == "nested" else 4, 40 if design == "nested" else 100)
    )
    assert_derivatives(own, ["reml"])


def slope_of_score(own, along, method):
    def score(step):
        return dense.score(own.X, own.y, own.covariance, own.theta + step * along, method)

    return dense.differences(score, np.zeros(1), 1e-3)[0]


def assert_derivatives(own, methods):
    for method in methods:
        at, want = (
            (own.X, own.y, own.covariance),
            dense.evaluate(own.X, own.y, own.covariance(own.theta), method),
        )
        # The Hessian is held against differences along one direction, and against the other engine.
        along = np.random.default_rng(1).uniform(-1, 1, len(own.theta))
        bend = slope_of_score(own, along, method)
        score, expected, observed = (
            dense.score(*at, own.theta, method),
            dense.expected(*at, own.theta, method),
            [],
        )
        for engine in ENGINES:
            compiled = own.compiled(engine)
            solution, got = own.solve(compiled, method), own.derivatives(compiled, method)
            assert solution.criterion == pytest.approx(want.criterion, abs=1e-9)
            assert_near(solution.coef, want.coef, 1e-10)
            assert_near(solution.vcov, want.vcov, 1e-10)
            assert_near(got[0].ravel(), score, 1e-8)
            assert_near(got[1], expected, 1e-6)
            assert_near(got[2] @ along, bend, 1e-6)
            observed.append(got[2])
        assert_near(*observed, 1e-6)


@every_case
def test_what_follows_a_fit(key):
    own = case(*key)
    want, L = dense.evaluate(own.X, own.y, own.covariance(own.theta)), np.array([[1, 0.5, 2], [0, 1, -1]])
    found = []
    for engine in ENGINES:
        compiled = own.compiled(engine)
        model, call, solution = compiled.model, compiled.call(None, "ml"), own.solve(compiled)
        projection = np.eye(own.d.n)
        model.project(call, solution.point, projection)
        assert_near(projection, want.P, 1e-10)
        of_y, of_residuals = _native.row_precisions(model, call, solution.point)
        assert_near(of_y, np.diag(want.P), 1e-10)
        assert_near(of_residuals, np.diag(np.linalg.inv(own.residual_covariance(own.theta))), 1e-10)
        combinations = np.random.default_rng(2).standard_normal((len(own.theta), 2))
        (contrasts,) = _native.differentiate_contrasts(model, call, solution.point, L, 2, combinations)
        spreads = [
            model.conditional_covariances(solution.roots, solution.conditioned, solution.point, [t], 1, False)
            for t in range(len(own.terms))
        ]
        found.append([np.array(contrasts.first), contrasts.second, *solution.modes, *spreads])
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-9)


@every_case
def test_the_root_of_the_residuals_covariance(key):
    own = case(*key)
    compiled, d = own.compiled("henderson"), own.d
    maps = {name: np.eye(d.n) for name in _native.ResidualMap.__members__}
    for name, vectors in maps.items():
        kind = _native.ResidualMap.__members__[name]
        compiled.model.transform_residuals(
            compiled.call(None, "ml"), own.solve(compiled).point, kind, vectors
        )
    order = np.lexsort((own.members["times"], d.subject))
    root = np.empty((d.n, d.n))
    root[np.ix_(order, order)] = np.linalg.cholesky(own.residual_covariance(own.theta)[np.ix_(order, order)])
    assert_near(maps["colour_transposed"], root, 1e-12)
    assert_near(maps["colour"], root.T, 1e-12)
    assert_near(maps["whiten_transposed"], np.linalg.inv(root), 1e-11)
    assert_near(maps["whiten"], np.linalg.inv(root).T, 1e-11)
