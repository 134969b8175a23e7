from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import designs
import oracle

METHODS = ["reml", "ml"]


def assert_near(got, want, tolerance=1e-9):
    """Relative to the largest entry."""
    assert np.shape(got) == np.shape(want)
    assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max(initial=1e-6))


def assert_same_solution(solution, want):
    assert solution.criterion == pytest.approx(want.criterion, abs=1e-8)
    for name in ("coef", "vcov", "sigma", "fitted"):
        assert_near(getattr(solution, name), getattr(want, name))
    for name in ("ranef", "ranef_cov"):
        for got, expected in zip(getattr(solution, name), getattr(want, name), strict=True):
            assert_near(got, expected)


@cache
def given(name, method, lost_rank):
    problem = designs.make(name)
    covariances = designs.covariances(np.random.default_rng(1), problem.terms, lost_rank)
    return covariances, problem.oracle(covariances, method)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("method", "lost_rank"), [("reml", 0), ("ml", 0), ("reml", 1), ("ml", 1), ("reml", 9)]
)
@pytest.mark.parametrize("name", designs.NAMES)
def test_at_given_covariances(name, method, lost_rank, threads, kernel):
    problem = designs.make(name)
    covariances, want = given(name, method, lost_rank)
    design = problem.design(threads=threads)
    assert_same_solution(design.solve(problem.y, covariances, method=method), want)
    assert_near(design.score(problem.y, covariances, method=method), want.score)
    for kind in ("average", "expected", "observed"):
        assert_near(design.information(problem.y, covariances, method=method, kind=kind), getattr(want, kind))


@cache
def optimum(name, method):
    problem = designs.make(name)
    solution = problem.design().fit(problem.y, method=method)
    relative = [cov / solution.sigma**2 for cov in solution.cov_re]
    return solution, relative, problem.oracle(relative, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", designs.NAMES)
def test_the_fit_meets_the_oracles_first_order_condition(name, method):
    solution, relative, want = optimum(name, method)
    assert solution.converged
    assert_same_solution(solution, want)
    scores = iter(want.score)
    for term, D in zip(designs.make(name).terms, relative, strict=True):
        basis = oracle.directions(len(D), term.get("structure", "us"), term.get("hom", False))
        slope = sum(next(scores) * E / E.sum() for E in basis)
        assert np.linalg.eigvalsh(slope)[0] > -2e-3
        assert np.abs(D @ slope).max() < 2e-4


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", designs.NAMES)
def test_every_kernel_reaches_the_same_fit(name, threads, kernel):
    problem = designs.make(name)
    first, _, want = optimum(name, "reml")
    solution = problem.design(threads=threads).fit(problem.y)
    assert solution.diagnostics.kernel == kernel
    assert solution.diagnostics.ranks == first.diagnostics.ranks
    assert solution.criterion == pytest.approx(want.criterion, abs=1e-8)
    assert_near(solution.coef, want.coef, 1e-6)
    assert_near(solution.fitted, want.fitted, 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["merged_terms", "weighted", "known_sigma"])
def test_the_oracles_derivatives_are_those_of_its_criterion(name, method):
    problem = designs.make(name)
    covariances, want = given(name, method, 0)
    moves = [
        (t, E)
        for t, term in enumerate(problem.terms)
        for E in oracle.directions(term["Z"].shape[1], term.get("structure", "us"), term.get("hom", False))
    ]
    for a, (t, E) in enumerate(moves):
        up, down = (
            problem.oracle([D + h * E if s == t else D for s, D in enumerate(covariances)], method)
            for h in (1e-5, -1e-5)
        )
        assert_near((up.criterion - down.criterion) / 2e-5, want.score[a], 1e-4)
        assert_near((up.score - down.score) / 2e-5, want.observed[a], 1e-5)
