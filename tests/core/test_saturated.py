"""Designs with as many fixed and random effects as rows, where the best sigma can be zero."""

import numpy as np
import pytest

import lmmcore as lmm
import oracle
from lmmcore.core import Design, Term

FORMULA, GROUPS = "y ~ x + (1 | g)", np.array([0, 0, 1, 2, 3, 4])
RUNAWAYS = {
    "without a bound": ("ml", [6, 2, 9, 9, 0, 1], [1, 1, 5, 3, 4, 2]),
    "to a limit": ("reml", [4, 5, 9, 9, 9, 1], [5, 5, 2, 2, 6, 1]),
    "into rounding": ("reml", [8, 0, 1, 2, 1, 8], [8, 5, 0, 0, 3, 4]),
}


def criterion(X, groups, y, ratio, method):
    return oracle.evaluate(
        X, [{"groups": groups, "Z": np.ones((6, 1))}], np.array(y, float), [np.array([[ratio]])], method
    ).criterion


@pytest.mark.parametrize("case", RUNAWAYS)
def test_a_fit_without_residual_variance_says_so(case):
    method, x, y = RUNAWAYS[case]
    with pytest.warns(lmm.ConvergenceWarning, match="as many fixed and random effects as rows"):
        fit = lmm.fit(FORMULA, {"g": GROUPS, "x": x, "y": y}, method=method)
    assert (fit.converged, fit.diagnostics.stop) == (False, "saturated")
    X, ratio = np.c_[np.ones(6), x], fit.cov_re["g"].iat[0, 0] / fit.sigma**2
    assert fit.criterion == pytest.approx(criterion(X, GROUPS, y, ratio, method), abs=1e-5)
    assert fit.criterion < criterion(X, GROUPS, y, ratio / 1e4, method)
    assert Design(X, [Term(GROUPS)]).fit_many(np.c_[y], method=method).status == ["not_converged"]


def test_ml_keeps_a_proper_optimum_beside_an_unbounded_likelihood():
    x, y = [9, 6, 7, 8, 2, 3], [2, 0, 4, 5, 9, 1]
    fit = lmm.fit(FORMULA, {"g": GROUPS, "x": x, "y": y}, method="ml")
    X, ratio = np.c_[np.ones(6), x], fit.cov_re["g"].iat[0, 0] / fit.sigma**2
    around = [criterion(X, GROUPS, y, ratio * factor, "ml") for factor in (0.99, 1, 1.01, 1e8)]
    assert fit.converged and around[3] < around[1] < min(around[0], around[2])


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_tiny_sigma_that_the_data_determine_is_kept(method):
    """The intercept repeats the groups' columns, so one pair of rows is left to estimate sigma."""
    solution = Design(np.ones((6, 1)), [Term(GROUPS)]).fit(np.array([1, 1.0002, 5, 3, 4, 2]), method=method)
    assert solution.converged and solution.sigma == pytest.approx(0.0002 / np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_no_fit_converges_on_its_way_to_zero(method):
    rng, stops = np.random.default_rng(0), set()
    for _ in range(200):
        groups = np.append(np.arange(rng.integers(5, 20)), 0)
        X = np.c_[np.ones(len(groups)), rng.standard_normal(len(groups))]
        y = rng.standard_normal(len(groups))[groups] + 0.7 * rng.standard_normal(len(groups))
        solution = Design(X, [Term(groups)]).fit(y, method=method)
        assert solution.converged == (solution.sigma > 5e-4) == (solution.diagnostics.stop != "saturated")
        stops.add(solution.diagnostics.stop)
    assert stops >= {"tolerance", "saturated"}


def test_rows_without_any_variance_are_no_convergence():
    # The slope is 0 in the first row, so without a residual that row would fix a coefficient exactly.
    rng, groups = np.random.default_rng(6), np.minimum(np.arange(12), 10)
    z = np.r_[0, rng.uniform(0.3, 3, 12)[1:]]
    data = {"g": groups, "z": z, "x": rng.normal(size=12), "y": 1 + z * rng.normal(size=12)[groups]}
    with pytest.warns(lmm.ConvergenceWarning, match="as many fixed and random effects as rows"):
        assert not lmm.fit("y ~ x + z + (0 + z | g)", data).converged
