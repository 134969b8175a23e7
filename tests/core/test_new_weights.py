"""Design.with_weights, against a new design and the dense oracle."""

import gc
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import designs
import lmmcore as lmm
from lmmcore.core import Design, Term

SHAPES = ["no_random_term", "single_2", "weighted", "known_sigma", "nested", "merged_terms", "sparse_fixed"]
WEIGHTS = {
    "mild": lambda rng, n: rng.uniform(0.5, 2, n),
    "a_few_tiny": lambda rng, n: np.where(np.arange(n) % 50, 1, 1e-9),
    "huge": lambda rng, n: 1e12 * rng.uniform(0.5, 2, n),
    "tiny": lambda rng, n: 1e-12 * rng.uniform(0.5, 2, n),
    "spread": lambda rng, n: 10 ** rng.uniform(-6, 6, n),
    "none": lambda rng, n: None,
}


def assert_same_fit(found, expected):
    assert found.converged == expected.converged
    assert_allclose(found.criterion, expected.criterion, rtol=1e-9)
    assert_array_equal(found.aliased, expected.aliased)
    assert np.nanmax(np.abs(found.coef - expected.coef) / expected.se) < 1e-4
    assert_allclose(found.se, expected.se, rtol=1e-4)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("name", SHAPES)
def test_the_fit_is_that_of_a_new_design(name, kind):
    problem = designs.make(name)
    weights = WEIGHTS[kind](np.random.default_rng(0), len(problem.y))
    expected = replace(problem, weights=weights).design().fit(problem.y)
    assert_same_fit(problem.design().with_weights(weights).fit(problem.y), expected)


@pytest.mark.parametrize("name", SHAPES)
def test_against_the_oracle_after_several_refills(name):
    problem, rng = designs.make(name), np.random.default_rng(1)
    design = problem.design()
    for kind in ("huge", "mild", "mild"):
        weights = WEIGHTS[kind](rng, len(problem.y))
        design = design.with_weights(weights)
    gc.collect()  # The earlier designs are gone, and this one has what it shared with them.
    covariances = designs.covariances(rng, problem.terms)
    expected = replace(problem, weights=weights).oracle(covariances)
    found = design.solve(problem.y, covariances)
    assert_allclose(found.criterion, expected.criterion, rtol=1e-11)
    assert_allclose(found.fitted, expected.fitted, atol=1e-9)
    assert_allclose(design.score(problem.y, covariances), expected.score, rtol=1e-7, atol=1e-8)


def test_a_point_keeps_its_coordinates_unless_they_fail():
    problem, rng = designs.make("nested"), np.random.default_rng(2)
    design, covariances = problem.design(), designs.covariances(rng, problem.terms)

    def coordinates(kind):
        refilled = design.with_weights(WEIGHTS[kind](rng, design.nobs))
        cones = refilled.solve(problem.y, covariances)._data.point.__getstate__()["cones"]
        return np.concatenate([cone.__getstate__()["values"] for cone in cones])

    assert_array_equal(coordinates("mild"), coordinates("none"))
    assert_array_equal(coordinates("a_few_tiny"), coordinates("none"))
    assert (coordinates("huge") > 1e11 * coordinates("none")).all()


def test_the_first_design_and_the_callers_array_are_independent_of_it():
    problem = designs.make("weighted")
    design, weights = problem.design(), np.linspace(1, 3, len(problem.y))
    before = design.fit(problem.y).criterion
    refilled = design.with_weights(weights)
    after = refilled.fit(problem.y).criterion
    weights[:] = 7
    assert (design.fit(problem.y).criterion, refilled.fit(problem.y).criterion) == (before, after)


def test_a_pickled_solution_keeps_the_coordinates_of_its_point():
    problem = designs.make("nested")
    design = problem.design().with_weights(np.linspace(1, 9, len(problem.y)))
    solution = design.fit(problem.y)
    copy = pickle.loads(pickle.dumps(solution))
    assert_allclose(copy.project(problem.y), solution.project(problem.y), atol=1e-10)
    assert_allclose(copy.ranef_cov[0], solution.ranef_cov[0], rtol=1e-9, atol=1e-12)
    assert_same_fit(pickle.loads(pickle.dumps(design)).fit(problem.y), solution)


def test_weights_that_change_the_rank():
    rng, n = np.random.default_rng(3), 200
    x, groups, y = rng.normal(size=n), np.arange(n) % 20, rng.normal(size=n)
    X = np.column_stack([np.ones(n), x, x + (np.arange(n) == 0)])
    weights = np.where(np.arange(n) == 0, 1e-30, 1)
    design = Design(X, [Term(groups, X)])
    refilled = design.with_weights(weights)
    assert (design.rank, refilled.rank, refilled.with_weights(None).rank) == (3, 2, 3)
    assert_same_fit(refilled.fit(y), Design(X, [Term(groups, X)], weights).fit(y))


def test_heavy_rows_that_the_whitenings_sample_misses():
    rng, n = np.random.default_rng(4), 20_000
    X, terms = designs.columns(rng, n, 3), [Term(np.arange(n) % 500)]
    y, weights = X.sum(axis=1) + rng.normal(size=n), np.where(np.arange(n) == 70, 1e12, 1)
    assert_same_fit(Design(X, terms).with_weights(weights).fit(y), Design(X, terms, weights).fit(y))


@pytest.mark.parametrize("kind", ["mild", "huge", "none"])
def test_correlated_residuals(kind):
    data, formula = lmm.datasets.load("sleepstudy"), "Reaction ~ Days + (1 | Subject)"
    weights, residual = WEIGHTS[kind](np.random.default_rng(5), len(data)), "ar1(Days | Subject)"
    design = lmm.Model(formula, data, residual=residual, weights=1 + data.Days)._model.design
    expected = lmm.fit(formula, data, residual=residual, weights=weights).solution
    assert_same_fit(design.with_weights(weights).fit(data.Reaction), expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 2], "one value for each of the 120"), (np.zeros(120), "positive"), (np.full(120, np.nan), "nan")],
)
def test_refusals(weights, message):
    with pytest.raises(lmm.LmmError, match=message):
        designs.make("single_2").design().with_weights(weights)


def test_compressed_rows_are_refused():
    data = lmm.datasets.load("sleepstudy")
    fit = lmm.Model.from_chunks("Reaction ~ Days + (1 | Subject)", lambda: [data]).fit()
    for call in (fit._model.design.with_weights, fit.solution.project):
        with pytest.raises(lmm.LmmError, match="needs the rows"):
            call(np.ones(len(data)))
