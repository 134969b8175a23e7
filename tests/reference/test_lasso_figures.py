"""The Lasso and its confidence set against lasso.json."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import HERE, load_table

import lmmcore as lmm

FIGURES = json.loads((HERE / "lasso.json").read_text("utf-8"))
CASES = {case["name"]: case for case in FIGURES["cases"]}


@pytest.fixture(scope="module")
def fit():
    return lmm.fit("y ~ x1 + x2 + x3 + x4 + x5 + (1 | group)", load_table({"data": "data/lasso.csv"}))


@pytest.mark.parametrize("name", CASES)
def test_estimate_and_set(fit, name):
    case = CASES[name]
    found = lmm.lasso(fit, case["penalties"])
    assert_allclose(found.coef, case["beta_lasso"], rtol=1e-6)
    assert_allclose(
        [found.noncentrality, found.kappa], [case["max_noncentrality"], case["kappa_95"]], rtol=1e-6
    )
    table = found.table()
    assert_allclose(table.upper - table.estimate, case["coordinate_half_widths"], rtol=1e-6)
    assert_allclose(table.estimate - table.lower, case["coordinate_half_widths"], rtol=1e-6)
    assert found.exact
    for edge in np.linalg.inv(np.linalg.cholesky(FIGURES["XtVinvX"])) * case["kappa_95"] ** 0.5:
        assert found.contains(case["beta_lasso"] + 0.9999 * edge)
        assert not found.contains(case["beta_lasso"] + 1.0001 * edge)


def test_a_number_spares_the_intercept(fit):
    case = CASES["intercept_unpenalised"]
    found = lmm.lasso(fit, 72**0.5 / 2)
    assert_allclose(found.penalty, case["penalties"])
    assert_allclose(found.coef, case["beta_lasso"], rtol=1e-6)


def test_a_path_passes_through_the_cases(fit):
    path = lmm.lasso_path(fit, [0, 5, 1], weights=CASES["unequal"]["penalties"])
    for penalty, name in ((0, "zero"), (1, "unequal")):
        assert_allclose(path.coef.loc[penalty], CASES[name]["beta_lasso"], rtol=1e-6)
        assert_allclose(path.kappa[penalty], CASES[name]["kappa_95"], rtol=1e-6)
