"""TSM: the paper's grid, the adaptive one, and the refinement."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper_cases import FIGURES, GRAPEVINE, fit_quietly, table, variances

import designs
import lmmcore as lmm
from reference.reference_cases import fit_case, load_cases


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_grapevine(method):
    fit, _ = fit_quietly(GRAPEVINE, table("grapevine"), method=method, algorithm="tsm")
    expected, grid = FIGURES["grapevine"][method], FIGURES["grapevine"][f"best_grid_point_{method}"]
    assert fit.converged
    assert fit.criterion == pytest.approx(expected["criterion"], abs=1e-9)
    assert_allclose([*variances(fit), fit.sigma**2], list(expected["variances"].values()), rtol=1e-7)
    assert_allclose(fit.coef, list(expected["beta"].values()), rtol=1e-7)
    assert_allclose(fit.se, expected["se"], rtol=1e-7)
    best = fit.history.iloc[0]
    found = [best["var(Intercept | location:clone)"], best["var(Intercept | clone)"], best["sigma"] ** 2]
    assert_allclose(found, list(grid["variances"].values()), rtol=1e-9)


def test_one_variance_against_a_dense_grid():
    problem = designs.make("single_1")
    shares = np.arange(100) / 100
    criteria = [problem.oracle([np.array([[share / (1 - share)]])]).criterion for share in shares]
    history = problem.design().fit(problem.y, algorithm="tsm").history
    assert history["criterion"][0] == pytest.approx(min(criteria), abs=1e-9)


@pytest.mark.parametrize("count", [3, 5, 12])
def test_the_adaptive_grid_comes_near_the_optimum_by_itself(count):
    rng = np.random.default_rng(count)
    terms = [designs.term(rng, rng.integers(0, 6 + i, 300)) for i in range(count)]
    y = rng.standard_normal(300)
    for term in terms[1:]:
        y += 0.7 * rng.standard_normal(20)[term["groups"]]
    y -= (np.bincount(terms[0]["groups"], y) / np.bincount(terms[0]["groups"]))[terms[0]["groups"]]
    design = designs.Problem(np.ones((300, 1)), terms, y).design()
    found, default = design.fit(y, algorithm="tsm"), design.fit(y)
    on_grid = found.history["run"] == 0
    assert found.history["step"][on_grid][-1] <= 0.01
    assert found.history["criterion"][on_grid][-1] < default.criterion + 0.25
    assert found.history["cov_re"][0][on_grid][-1] == 0 == found.cov_re[0]
    assert found.criterion == pytest.approx(default.criterion, abs=1e-8)


@pytest.mark.parametrize("name", ["two_optima_one_variance", "huge_variance_ratio", "weights_wide_range"])
def test_hard_cases(name):
    case = load_cases("hard.json")[name]
    assert fit_case(case, algorithm="tsm")[0].criterion == pytest.approx(
        fit_case(case)[0].criterion, abs=1e-6
    )


def test_independent_slopes():
    model = lmm.Model("Reaction ~ Days + (Days || Subject)", table("sleepstudy"))
    assert model.fit(algorithm="tsm").criterion == pytest.approx(model.fit().criterion, abs=1e-8)
