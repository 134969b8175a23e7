"""Simulation and power from assumed parameters."""

import numpy as np
import pandas as pd
import pytest
from inference_cases import quiet_fit, table
from numpy.testing import assert_allclose
from scipy import sparse, stats

import lmmcore as lmm

PLAN = pd.DataFrame({"id": np.arange(24) // 3, "visit": np.arange(24) % 3 * 4, "arm": np.arange(24) // 12})
PLAN = PLAN.assign(w=1 + PLAN.index % 4, base=PLAN.index / 10).sample(frac=1, random_state=0).iloc[1:]
SAME = np.equal.outer(PLAN.id.to_numpy(), PLAN.id.to_numpy())
VISITS = np.array([[1, 0.6, -0.2], [0.6, 2, 0.9], [-0.2, 0.9, 3]])
BY_ROW = SAME * VISITS[np.ix_(PLAN.visit // 4, PLAN.visit // 4)]
RELATED = 0.5 ** np.abs(np.subtract.outer(range(8), range(8)))
ASSUMED = {"coef": [1, 2], "cov_re": {"id": 0.5}, "sigma": 2.0}


def test_the_estimates_of_a_fit_give_its_own_simulations():
    data, formula = table(), "y ~ a + x + I(2 * x) + (z | g) + (1 | h)"
    fit = quiet_fit(formula, data, weights="w", offset="u")
    drawn = lmm.Model(formula, data, weights="w", offset="u").simulate(
        3, coef=fit.coef[::-1], cov_re=fit.cov_re, sigma=fit.sigma, seed=5
    )
    pd.testing.assert_frame_equal(drawn, fit.simulate(3, seed=5), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "given", "residuals", "levels"),
    [
        ({}, None, np.eye(23), SAME),
        ({"known": {"id": (RELATED, range(8))}}, None, np.eye(23), RELATED[np.ix_(PLAN.id, PLAN.id)]),
        ({"residual_cov": BY_ROW}, None, BY_ROW, SAME),
        ({"residual": "by(arm)", "residual_cov": 3 * BY_ROW}, sparse.csr_matrix(BY_ROW), BY_ROW, SAME),
        ({"residual": "by(visit)"}, np.diag([1, 2, 3]), np.diag(1 + PLAN.visit / 4), SAME),
        ({"residual": "ar1(visit | id)"}, VISITS, BY_ROW, SAME),
        ({"residual": "us(visit | id)"}, pd.DataFrame(VISITS, [0, 4, 8], [0, 4, 8]), BY_ROW, SAME),
        (
            {"residual": "us(visit | id, by=arm)"},
            np.vstack([VISITS, 4 * VISITS]),
            BY_ROW * (1 + 3 * PLAN.arm.to_numpy()),
            SAME,
        ),
    ],
)
def test_responses_have_the_assumed_moments(options, given, residuals, levels):
    model = lmm.Model("~ arm + (1 | id)", PLAN, weights="w", offset="base", **options)
    drawn = model.simulate(20_000, **ASSUMED, residual_cov=given, seed=1)
    assert drawn.index.equals(PLAN.index)
    root = np.linalg.cholesky(0.5 * levels + 4 * residuals / np.sqrt(np.outer(PLAN.w, PLAN.w)))
    white = np.linalg.solve(root, drawn.sub(1 + 2 * PLAN.arm + PLAN.base, axis=0))
    assert_allclose(white.mean(axis=1), 0, atol=0.03)
    assert_allclose(np.cov(white), np.eye(23), atol=0.04)


def test_a_pilot_with_a_variance_at_each_visit_gives_its_covariance():
    data = lmm.datasets.load("sleepstudy").query("Days < 3").iloc[::-1]
    visit = pd.Categorical(data.Days.map({0: "z", 1: "a", 2: "m"}), ["m", "z", "a"])
    model = lmm.Model("Reaction ~ Days + (1 | Subject)", data.assign(visit=visit), residual="by(visit)")
    pilot = model.fit()
    cov = pilot.residual_structure.cov
    drawn = model.simulate(3, coef=pilot.coef, cov_re=pilot.cov_re, sigma=1, residual_cov=cov, seed=5)
    pd.testing.assert_frame_equal(drawn, pilot.simulate(3, seed=5), rtol=1e-8)


def test_the_truth_need_not_have_the_fitted_structure():
    model = lmm.Model("~ 1 + ar1(0 + factor(visit) | id)", PLAN, sigma=1e-3)
    drawn = model.simulate(20_000, coef=0, cov_re={"id": VISITS}, seed=1)
    assert_allclose(np.cov(drawn), BY_ROW, atol=0.1)


def test_power_of_a_cluster_trial_is_that_of_its_t_test():
    plan = pd.DataFrame({"cluster": np.arange(200) // 10, "arm": np.arange(200) // 100})
    model = lmm.Model("~ arm + (1 | cluster)", plan)
    found = model.power(
        "arm = 0", coef={"arm": 1, "Intercept": 0}, cov_re={"cluster": 1}, sigma=1, n=4000, seed=1
    )
    exact = stats.ncf.sf(stats.f.isf(0.05, 1, 18), 1, 18, 10 / 2.2)
    assert found["lower"] < exact < found["upper"] and found["failed"] == 0
    assert_allclose(
        found[["lower", "upper"]], stats.binomtest(round(4000 * found["power"]), 4000).proportion_ci()
    )


@pytest.mark.parametrize(
    ("options", "method", "df"),
    [({"offset": "base"}, "ml", "satterthwaite"), ({"residual": "ar1(visit | id)"}, "reml", "kenward-roger")],
)
@pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning", "ignore::lmmcore.DataWarning")
def test_power_counts_the_tests_of_single_fits(options, method, df):
    model, hypothesis = lmm.Model("~ arm + (1 | id)", PLAN, weights="w", **options), "arm = 1, Intercept = 1"
    assumed = ASSUMED | {"residual_cov": BY_ROW, "seed": 2}
    drawn = model.simulate(30, **assumed)
    p = np.array([model.fit(y=drawn[j], method=method).test(hypothesis, df=df).p.iloc[0] for j in drawn])
    assert 0 < np.mean(p < 0.3) < 1
    assert model.power(hypothesis, **assumed, n=30, level=0.3, method=method, df=df)["power"] == np.mean(
        p < 0.3
    )


def test_failed_replicates_are_counted_and_do_not_reject():
    model, assumed = lmm.Model("~ arm + (1 | id)", PLAN, weights="w"), ASSUMED | {"coef": [0, 100]}
    with pytest.warns(lmm.ConvergenceWarning, match="of 40 replicates failed .not_converged"):
        found = model.power("arm = 0", **assumed, n=40, seed=1, control=lmm.Control(max_iterations=2))
    assert 0 < found["failed"] < 40
    assert_allclose(found["power"], 1 - found["failed"] / 40)


@pytest.mark.parametrize(
    ("residual", "changes", "message"),
    [
        (None, {"coef": [1]}, "Give 2 numbers, for 'Intercept', 'arm'"),
        (None, {"coef": {"arm": 1}}, "lacks 'Intercept'"),
        (None, {"coef": {"Arm": 1}}, "Did you mean 'arm'"),
        (None, {"coef": [1, np.nan]}, "missing or infinite"),
        (None, {"cov_re": None}, "groupings are 'id'"),
        (None, {"cov_re": 1.0}, "must be a dict"),
        (None, {"cov_re": {"id": -1}}, r"not symmetric and positive semi-definite: \[\[-1.0"),
        (None, {"cov_re": {"id": np.eye(2)}}, "1 x 1 covariance"),
        (None, {"sigma": None}, "Give sigma="),
        (None, {"sigma": 0}, "positive"),
        (None, {"level": 0.95}, "not a confidence"),
        (None, {"n": 0}, "at least 1"),
        (None, {"method": "3s"}, "method must be"),
        ("ar1(visit | id)", {}, "Give residual_cov="),
        ("varPower(w)", {}, "each of the 23 rows of the data\\.$"),
        ("by(visit)", {}, "levels 0, 4, 8"),
        ("by(visit)", {"residual_cov": VISITS}, "must be diagonal"),
        ("ar1(visit | id)", {"residual_cov": np.eye(2)}, "visits 0, 4, 8"),
        ("ar1(visit | id)", {"residual_cov": -VISITS}, "positive definite"),
        ("ar1(visit | id)", {"residual_cov": pd.DataFrame(VISITS, [8, 4, 0], [8, 4, 0])}, "in that order"),
    ],
)
def test_refusals(residual, changes, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Model("~ arm + (1 | id)", PLAN, residual=residual).power("arm = 0", **ASSUMED | changes)
