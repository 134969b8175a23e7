"""Precisions, covariances and several levels in a row, on every engine, against dense matrices."""

import pickle
from functools import cache

import numpy as np
import pytest
import structure_oracle as dense
from level_cases import DESIGNS, RESIDUALS, Case, N
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from lmmcore import core
from lmmcore.core import _native
from lmmcore.core._diagnostics import Search
from lmmcore.core._solution_data import SolutionData

case = cache(Case)
KEYS = [(design, "plain") for design in DESIGNS]
KEYS += [(design, list(RESIDUALS)[1 + i % 2]) for i, design in enumerate(DESIGNS)]
KEYS += [("spline", "ar1"), ("ragged", "ar1")]
every_case = pytest.mark.parametrize("key", list(dict.fromkeys(KEYS)), ids="-".join)
every_design = pytest.mark.parametrize("design", DESIGNS)


def assert_near(got, want, tolerance):
    assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max())


def solution_at(own, engine, theta, method="reml"):
    compiled = own.compiled(engine)
    assert compiled.model.engine.name == engine
    fit = compiled.model.solve(compiled.call(own.y, method), own.split(theta))
    return core.Solution(
        SolutionData(compiled, own.y, method, fit.solution, Search(fit, "auto", np.nan, 0.0))
    )


def derivative(own, engine, theta, method, kind):
    compiled = own.compiled(engine)
    return compiled.model.differentiate(
        compiled.call(own.y, method), own.split(theta), _native.Derivative.__members__[kind]
    )


def assert_derivatives(own, theta, method):
    at = (own.X, own.y, own.covariance)
    want, along = dense.evaluate(own.X, own.y, own.covariance(theta), method), np.cos(np.arange(len(theta)))
    score, expected = dense.score(*at, theta, method), dense.expected(*at, theta, method)
    bend = dense.differences(lambda step: dense.score(*at, theta + step * along, method), np.zeros(1), 1e-4)[
        0
    ]
    for engine in own.engines:
        solution = solution_at(own, engine, theta, method)
        assert solution.criterion == pytest.approx(want.criterion, abs=1e-9)
        assert_near(solution.coef, want.coef, 1e-10)
        assert_near(solution.vcov, want.vcov, 1e-10)
        assert_near(derivative(own, engine, theta, method, "score").ravel(), score, 1e-8)
        assert_near(derivative(own, engine, theta, method, "expected"), expected, 1e-6)
        assert_near(derivative(own, engine, theta, method, "observed") @ along, bend, 1e-6)


@every_case
def test_the_criterion_and_its_derivatives(key):
    assert_derivatives(case(*key), case(*key).theta, "reml")


@every_design
def test_at_a_variance_of_zero_by_ml(design):
    """Two effects keep one direction."""
    own = case(design, "plain")
    first = [0.0] if own.parts[0].size == 1 else [0.4, 0.2, 0.1]
    assert_derivatives(own, np.concatenate([first, own.theta[len(first) :]]), "ml")


@every_case
def test_effects_and_their_errors(key):
    own = case(*key)
    want, G = dense.evaluate(own.X, own.y, own.covariance(own.theta)), own.of_effects(own.theta)
    for engine in own.engines:
        solution = solution_at(own, engine, own.theta)
        fitted = own.X @ want.coef
        for t, each in enumerate(own.parts):
            cross = each.Z @ G[t]
            modes = (cross.T @ want.P @ own.y).reshape(-1, each.size)
            estimates, errors = solution.blup(t)
            assert_near(estimates, modes, 1e-9)
            assert_near(solution.ranef[t], modes[each.rows], 1e-9)
            variances = np.diag(G[t]) - np.einsum("ij,ij->j", cross, want.P @ cross)
            assert_near(errors.ravel() ** 2, want.variance * variances, 1e-9)
            blocks = (G[t] - cross.T @ want.W @ cross).reshape(len(modes), each.size, len(modes), each.size)
            assert_near(
                solution.ranef_cov[t], want.variance * np.einsum("iuiv->iuv", blocks)[each.rows], 1e-9
            )
            fitted += each.Z @ modes.ravel()
        assert_near(solution.fitted, fitted, 1e-9)


@every_case
def test_projection_and_prediction(key):
    own = case(*key)
    V = own.covariance(own.theta)
    want, G = dense.evaluate(own.X, own.y, V), block_diag(*own.of_effects(own.theta))
    # Each term's entries go to other rows, which makes new combinations of levels.
    Z = np.hstack([each.Z for each in own.parts])
    orders = [np.roll(np.arange(N), 5 * t) for t in range(len(own.parts))]
    new = np.hstack([each.Z[order] for each, order in zip(own.parts, orders, strict=True)])
    cross, left = Z @ G @ new.T, own.X.T - own.X.T @ want.W @ Z @ G @ new.T
    variances = np.diag(
        want.variance * (new @ G @ new.T - cross.T @ want.W @ cross) + left.T @ want.vcov @ left
    )
    terms = [entries_in(each.term, order) for each, order in zip(own.parts, orders, strict=True)]
    R = V - Z @ G @ Z.T
    for engine in own.engines:
        solution = solution_at(own, engine, own.theta)
        assert_near(solution.project(np.eye(N)), want.P / want.variance, 1e-9)
        assert_near(solution.influence()[0], 1 - np.diag(want.P) / np.diag(np.linalg.inv(R)), 1e-9)
        assert_near(solution.prediction_errors(own.X, terms, df="normal").se ** 2, variances, 1e-9)


def entries_in(term, order):
    starts, grouping, Z = term.entries
    by_row = np.split(np.arange(Z.num_rows), np.arange(1, N) if starts is None else starts[1:-1])
    taken = np.concatenate([by_row[row] for row in order])
    return grouping.codes[taken], Z.to_array()[taken], np.cumsum([0, *(len(by_row[row]) for row in order)])


@pytest.mark.parametrize(
    "key",
    [
        ("two_traits", "plain"),
        ("repeated", "ar1"),
        ("singular", "plain"),
        ("maternal", "cs"),
        ("family_slopes", "ar1"),
    ],
    ids="-".join,
)
def test_degrees_of_freedom_and_kenward_roger(key):
    own, L = case(*key), np.array([1, 0.5, 2])
    _, by_expected, adjusted = dense.satterthwaite(own.X, own.y, own.covariance, own.theta, L)
    for engine in own.engines:
        got = dense.inference_of(solution_at(own, engine, own.theta), L)
        assert_allclose(got[1:], [by_expected, adjusted], rtol=1e-5)


@every_design
def test_all_engines_find_an_optimum(design):
    own = case(design, "plain")
    criteria = []
    for engine in own.engines:
        solution = core.Design(own.compiled(engine)).fit(own.y)
        theta = np.concatenate([(D / solution.sigma**2)[np.triu_indices(len(D))] for D in solution.cov_re])
        assert solution.converged and solution.identified
        assert solution.criterion == pytest.approx(
            dense.evaluate(own.X, own.y, own.covariance(theta)).criterion, abs=1e-8
        )
        slopes = own.split(dense.score(own.X, own.y, own.covariance, theta, "reml"))
        for slope, D in zip(slopes, own.split(theta), strict=True):
            gradient = (slope + np.diag(np.diag(slope))) / 2
            assert np.linalg.eigvalsh(gradient)[0] > -1e-3 and np.abs(gradient @ D).max() < 1e-3
        criteria.append(solution.criterion)
    assert np.ptp(criteria) < 1e-7


@pytest.mark.parametrize(
    "design", ["two_traits", "singular", "family_slopes", "related_members", "spline_beside_leaf"]
)
def test_simulated_responses_have_the_covariance(design):
    own, count = case(design, "ar1"), 4000
    solution = solution_at(own, "henderson", own.theta)
    drawn = solution.simulate(count, seed=0)[:] - own.X @ solution.coef
    white = np.linalg.solve(np.linalg.cholesky(own.covariance(own.theta)), drawn.T) / solution.sigma
    assert np.abs(white @ white.T / count - np.eye(N)).max() < 5.5 * np.sqrt(2 / count)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("design", ["animals", "singular", "families", "members", "ragged"])
def test_responses_with_gaps_other_weights_and_pickles(design):
    own = case(design, "plain")
    model = core.Design(own.X, [each.term for each in own.parts]).with_weights(own.d.w)
    kept = np.arange(N) % 4 > 0
    many = model.fit_many(np.column_stack([own.y, np.where(kept, own.y, np.nan)]))
    assert many.criterion[0] == pytest.approx(
        core.Design(own.compiled("henderson")).fit(own.y).criterion, abs=1e-7
    )
    theta = np.concatenate([(D[1] / many.sigma[1] ** 2)[np.triu_indices(D.shape[1])] for D in many.cov_re])
    want = dense.evaluate(own.X[kept], own.y[kept], own.covariance(theta)[np.ix_(kept, kept)])
    assert many.criterion[1] == pytest.approx(want.criterion, abs=1e-8)
    solution = model.fit(own.y)
    assert_allclose(pickle.loads(pickle.dumps(solution)).blup(0), solution.blup(0), rtol=1e-9, atol=1e-12)


@every_design
def test_a_term_gives_its_rows_variances_and_products(design):
    own = case(design, "plain")
    each, G = own.parts[0], own.of_effects(own.theta)[0]
    root, known = np.linalg.cholesky(own.split(own.theta)[0]), each.term.known
    if known is not None:
        on_levels = each.K[each.rows][:, each.rows]
        assert_near(known.times(np.eye(known.num_levels)[:, :3]), on_levels[:, :3], 1e-12)
        assert_near(known.diagonal(), np.diag(on_levels), 1e-12)
    if known is None or not known.is_precision or each.term.entries.starts is None:
        assert_near(each.term.row_variances(root=root), np.diag(each.Z @ G @ each.Z.T), 1e-12)
