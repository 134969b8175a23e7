"""What must not change a fit."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import designs
from lmmcore.core import Design, Term

SEEDS = range(12)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(150, 400)
    first = rng.integers(0, rng.integers(12, 40), n)
    groupings = [first, first // 3 if seed % 2 else rng.integers(0, 11, n), rng.integers(0, 7, n)]
    terms = [
        designs.term(rng, groups, rng.integers(1, 4), structure=rng.choice(["us", "us", "diag"]))
        for groups in groupings[: 1 + seed % 3]
    ]
    weights = rng.uniform(0.3, 3, n) if seed % 4 == 0 else None
    return designs.simulate(rng, designs.columns(rng, n, 3), terms, weights=weights), rng


def fit(problem, method="reml"):
    solution = problem.design().fit(problem.y, method=method)
    assert solution.converged
    return solution


def assert_same(got, want):
    assert_allclose(got, want, rtol=0, atol=1e-6 * np.abs(want).max() + 1e-12)


def assert_same_estimates(got, want, term_order=None):
    assert got.criterion == pytest.approx(want.criterion, abs=1e-8)
    assert got.singular == want.singular
    assert_same(got.coef, want.coef)
    assert_same(got.vcov, want.vcov)
    for cov, t in zip(got.cov_re, term_order or range(len(got.cov_re)), strict=True):
        assert_same(cov, want.cov_re[t])


@pytest.mark.parametrize("seed", SEEDS)
def test_row_order(seed):
    problem, rng = random_problem(seed)
    want = fit(problem)
    for rows in (rng.permutation(len(problem.y)), np.argsort(problem.terms[0]["groups"])):
        got = fit(problem.take(rows))
        assert_same_estimates(got, want)
        assert_same(got.fitted, want.fitted[rows])


@pytest.mark.parametrize("seed", [seed for seed in SEEDS if seed % 3])
def test_term_order(seed):
    problem, _ = random_problem(seed)
    order = list(range(len(problem.terms)))[::-1]
    assert_same_estimates(fit(replace(problem, terms=problem.terms[::-1])), fit(problem), order)


@pytest.mark.parametrize(
    "label", [lambda c: c * 10**15 - 7, lambda c: np.char.mod("id%d", c), lambda c: c / 4]
)
@pytest.mark.parametrize("seed", SEEDS)
def test_relabelling(seed, label):
    problem, rng = random_problem(seed)
    terms = [{**term, "groups": label(rng.permutation(40))[term["groups"]]} for term in problem.terms]
    got, want = fit(replace(problem, terms=terms)), fit(problem)
    assert_same_estimates(got, want)
    assert_same(got.fitted, want.fitted)


@pytest.mark.parametrize("seed", SEEDS)
def test_units(seed):
    problem, rng = random_problem(seed)
    fixed, response, weight = 10.0 ** rng.integers(-30, 30, 3), 10.0 ** rng.integers(-30, 30), 1e7
    random = [10.0 ** rng.integers(-30, 30, term["Z"].shape[1]) for term in problem.terms]
    terms = [{**term, "Z": term["Z"] * unit} for term, unit in zip(problem.terms, random, strict=True)]
    weights = weight * (np.ones(len(problem.y)) if problem.weights is None else problem.weights)
    got = fit(designs.Problem(problem.X * fixed, terms, problem.y * response, weights), "ml")
    want = fit(problem, "ml")
    assert got.criterion - 2 * got.nobs * np.log(response) == pytest.approx(want.criterion, abs=1e-8)
    assert got.diagnostics.ranks == want.diagnostics.ranks
    assert_same(got.coef * fixed / response, want.coef)
    assert_same(got.sigma / response / np.sqrt(weight), want.sigma)
    for cov, unit, expected in zip(got.cov_re, random, want.cov_re, strict=True):
        assert_same(cov * np.outer(unit, unit) / response**2, expected)


@pytest.mark.parametrize("shift", [2000.0, 1.7e9])
@pytest.mark.parametrize("seed", SEEDS)
def test_origins(seed, shift):
    problem, _ = random_problem(seed)
    grid = lambda values: np.round(values * 1024) / 1024  # noqa: E731 (so that shifting rounds nothing)
    terms = [{**term, "Z": grid(term["Z"]), "structure": "us"} for term in problem.terms]
    problem = replace(problem, X=grid(problem.X), y=grid(problem.y), terms=terms)
    moved = [{**term, "Z": term["Z"] + shift * (np.arange(term["Z"].shape[1]) > 0)} for term in terms]
    got = fit(replace(problem, X=problem.X + np.array([0, shift, -shift]), y=problem.y + shift, terms=moved))
    want = fit(problem)
    assert got.criterion == pytest.approx(want.criterion, abs=1e-4)
    assert got.diagnostics.ranks == want.diagnostics.ranks
    assert_allclose(got.coef[1:], want.coef[1:], atol=1e-5)
    assert_allclose(got.se[1:], want.se[1:], rtol=1e-5)


@pytest.mark.parametrize("second", ["none", "nested", "crossed"])
def test_the_number_of_threads_changes_no_bit(second):
    rng = np.random.default_rng(3)
    first = rng.integers(0, 30_000, 200_000)
    terms = [designs.term(rng, first, 2)]
    if second != "none":
        terms.append(
            designs.term(rng, first // 20 if second == "nested" else rng.integers(0, 150, len(first)))
        )
    problem = designs.simulate(
        rng, designs.columns(rng, len(first), 4), terms, weights=rng.uniform(1, 2, len(first))
    )
    one, *others = (problem.design(threads=threads).fit(problem.y) for threads in (1, 2, 5))
    for other in others:
        assert other.criterion == one.criterion
        assert_array_equal(other.vcov, one.vcov)
        assert_array_equal(other.ranef[0], one.ranef[0])


def test_a_sample_of_rows_does_not_decide_the_conditioning():
    rng = np.random.default_rng(4)
    n = 40_000
    groups, x, z = rng.integers(0, 500, n), *np.round(rng.standard_normal((2, n)) * 1024) / 1024
    y = x + z + rng.standard_normal(500)[groups] + rng.standard_normal(n)
    x[100], z[100] = 2e6, 2e6  # Only this row makes the two columns nearly equal.
    got = Design(np.column_stack([np.ones(n), x, z]), [Term(groups)]).fit(y)
    want = Design(np.column_stack([np.ones(n), x, z - x]), [Term(groups)]).fit(y)
    assert got.criterion == pytest.approx(want.criterion, abs=1e-6)
    assert got.se[2] == pytest.approx(want.se[2], rel=1e-8)
