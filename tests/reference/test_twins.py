"""The ACE model on simulated families."""

import json
import warnings

import pytest
from numpy.testing import assert_allclose
from reference_cases import HERE, load_table

import lmmcore as lmm

CASES = json.loads((HERE / "ace.json").read_text("utf-8"))


def fit_ace(name):
    data = load_table({"data": f"data/{name}.csv"})
    K = lmm.kinship(data, person="person", mother="mother", father="father", twins="mz_pair")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.SingularFitWarning)
        return lmm.fit("y ~ age + sex + (1 | person) + (1 | family)", data, known={"person": K})


@pytest.mark.parametrize("name", CASES)
def test_the_known_estimates(name):
    fit, want = fit_ace(name), CASES[name]
    assert fit.converged
    assert fit.singular == (want["sigma2_c"] == 0)
    assert fit.criterion == pytest.approx(want["reml_criterion"], abs=1e-7)
    variances = [fit.cov_re["person"].iloc[0, 0], fit.cov_re["family"].iloc[0, 0], fit.sigma**2]
    assert_allclose(variances, [want[f"sigma2_{part}"] for part in "ace"], rtol=1e-6)
    assert_allclose(fit.coef, list(want["beta"].values()), rtol=1e-7)
    assert_allclose(fit.se, want["se"], rtol=1e-7)
