"""Everything that a Fit reports, against lme4's figures from lme4_figures.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm

CASES = json.loads(Path(__file__).with_name("lme4_figures.json").read_text("utf-8"))


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case['method']}: {case['formula']}")
def example(request):
    """lme4's figures, our fit, and the rows that were held out."""
    case = request.param
    table = lmm.datasets.load(case["table"])
    table["w"] = 1 + table.index % 3
    held = table.index % 7 == 0
    weights = "w" if case["weighted"] else None
    return case, lmm.fit(case["formula"], table[~held], method=case["method"], weights=weights), table[held]


def assert_close(actual, expected):
    """Equal to four digits of the largest entry; a criterion good to 1e-9 fixes about five."""
    assert_allclose(np.ravel(actual), expected, rtol=0, atol=1e-4 * np.abs(expected).max())


def test_likelihood(example):
    case, fit, _ = example
    assert_allclose([fit.loglik, fit.aic, fit.bic], case["likelihood"], rtol=0, atol=1e-6)
    assert fit.criterion == -2 * fit.loglik


def test_fixed_effects(example):
    case, fit, _ = example
    assert_allclose((fit.coef - case["coef"]) / fit.se, 0, atol=1e-4)
    assert_close(fit.vcov, case["vcov"])
    assert_allclose(fit.se**2, np.diag(fit.vcov), rtol=1e-14)


def test_random_effects(example):
    case, fit, _ = example
    assert_close(fit.sigma, case["sigma"])
    assert len(fit.ranef) == len(case["groups"])
    for name, expected in case["groups"].items():
        # lme4 names the inner factor of a nested grouping first.
        label = expected["second_level"]
        level = tuple(reversed(label.split(":"))) if ":" in label else fit.ranef[name].index[1]
        assert ":" in label or str(level) == label
        assert_close(fit.cov_re[name], expected["cov"])
        assert_close(fit.ranef[name].loc[level], expected["modes"])
        block = fit.ranef_cov[name].loc[level]
        # lme4 leaves out the covariances between the terms of '||'.
        assert_close(np.diag(block) if "||" in case["formula"] else block, expected["modes_cov"])


def test_residuals(example):
    case, fit, _ = example
    assert_close(fit.residuals.head(6), case["residuals"])
    lines = fit.summary().splitlines()
    quartiles = lines[lines.index("Scaled residuals:") + 2].split()
    assert_close(np.array(quartiles, float), case["scaled_residuals"])


def test_predictions(example):
    case, fit, held = example
    for random, expected in [(True, case["predicted"]), (False, case["population"])]:
        assert_allclose(fit.predict(held, random=random).head(6), expected, rtol=0, atol=1e-4 * fit.sigma)
