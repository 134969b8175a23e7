"""Estimates, warnings and refusals on the reference cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import fit_case, load_cases, with_r_names

import lmmcore as lmm

CASES = load_cases("public.json", "hard.json", "structured.json")
FITTED = [name for name, case in CASES.items() if "expect" in case]
REFUSED = [name for name, case in CASES.items() if "error" in case]

# The warnings that a case deserves, besides that of a singular fit.
WARNINGS = {
    "aliased_columns": {lmm.AliasedColumnWarning},
    "empty_cell": {lmm.AliasedColumnWarning},
    "double_bar_factor": {lmm.FormulaWarning, lmm.UnidentifiedWarning},
}


def assert_fixed_effects(fit, expected):
    """Coefficients are matched by name, and may miss by a two-hundredth of their standard error."""
    coef, se = with_r_names(fit.coef.dropna()), with_r_names(fit.se.dropna())
    assert list(coef.index) == [name.strip("`") for name in expected["beta_names"]]
    assert_allclose((coef - expected["beta"]) / se, 0, atol=5e-3)
    if "se" in expected:
        assert_allclose(se, expected["se"], rtol=2e-3)


@pytest.mark.parametrize("name", FITTED)
def test_the_fit_is_the_known_one(name):
    case = CASES[name]
    expected = case["expect"]
    fit, warned = fit_case(case)

    assert fit.converged
    assert fit.nobs == expected["nobs"]
    assert fit.rank == expected["rank"]
    for figure in expected.keys() & {"criterion", "aic"}:
        assert getattr(fit, figure) == pytest.approx(expected[figure], abs=case.get("tolerance", 1e-4))
    if "beta" in expected:
        assert_fixed_effects(fit, expected)
    if "sigma" in expected:
        assert fit.sigma == pytest.approx(expected["sigma"], rel=1e-3)
        assert_allclose(fit.fitted.head(), expected["fitted_head"], rtol=0, atol=5e-3 * fit.sigma)
    if "variances" in expected:
        # lme4 sorts the terms by their number of levels.
        names = sorted(fit.cov_re, key=lambda grouping: -len(fit.ranef[grouping]))
        variances = np.concatenate([np.diag(fit.cov_re[grouping]) for grouping in names])
        assert_allclose(variances, expected["variances"], rtol=5e-3, atol=1e-5 * fit.sigma**2)
    if "singular" in expected:
        assert fit.singular is expected["singular"]
    assert warned == WARNINGS.get(name, set()) | ({lmm.SingularFitWarning} if fit.singular else set())


@pytest.mark.parametrize("name", REFUSED)
def test_the_refusal_names_its_cause(name):
    with pytest.raises(lmm.LmmError) as refusal:
        fit_case(CASES[name])
    for word in CASES[name]["error"]["mentions"]:
        assert word in str(refusal.value).lower()
