"""EBLUPs, their errors, sets and tests against small_area.json, and against published figures."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import HERE, load_table
from scipy.stats import norm

import lmmcore as lmm

FIGURES = json.loads((HERE / "small_area.json").read_text("utf-8"))
CASES = [(name, key) for name, case in FIGURES.items() for key in ("REML", "Henderson_III") if key in case]


def table(name):
    return load_table({"data": f"data/{name}.csv"})


def model_of(name):
    """The model, and the arguments that say which parameters are wanted."""
    if name == "small":
        return lmm.Model("y ~ x + u + (1 | group)", table("small")), {}
    if name == "sleepstudy_slopes":
        return lmm.Model("Reaction ~ Days + (Days | Subject)", table("sleepstudy")), {
            "l": [0, 1],
            "h": [0, 1],
        }
    if name == "milk":
        milk = table("milk")
        return lmm.Model("y ~ factor(major_area) + (1 | area)", milk, weights=milk.sd**-2, sigma=1), {}
    corn = table("corn")
    corn = corn[corn.outlier == 0] if name == "corn_36_segments" else corn
    model = lmm.Model("corn_ha ~ corn_pix + soy_pix + (1 | county)", corn)
    return model, {"population": table("corn_counties")}


def case_of(name, key):
    model, wanted = model_of(name)
    return model.fit() if key == "REML" else model.fit(method="henderson3"), wanted, FIGURES[name][key]


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-6)


@pytest.mark.parametrize(("name", "key"), CASES)
def test_estimates_and_errors(name, key):
    fit, wanted, expected = case_of(name, key)
    found = lmm.small_area.eblup(fit, **wanted)
    close(fit.coef, expected["beta"])
    close(found.estimate, expected["eblup"])
    close(found.mse, expected["mse"])
    for part in ("g1", "g2", "g3", "mse"):
        close(found.table()[part], expected[part])
    close(np.diag(found.covariance()), expected["mse"])
    if key == "REML":
        published = lmm.small_area.eblup(fit, **wanted, information="ml")
        close(published.table().g3, expected["with_Vinv_information"]["g3"])
        close(published.mse, expected["with_Vinv_information"]["mse"])
        close(np.diag(published.covariance(law="conditional")), expected["Sigma_c_diagonal"])


@pytest.mark.parametrize(("name", "key"), CASES)
def test_conditional_set(name, key):
    fit, wanted, expected = case_of(name, key)
    found = lmm.small_area.eblup(fit, **wanted)
    close(np.diag(found.covariance(law="conditional")), expected["Sigma_c_diagonal"])
    close(found._conditional.bias(None)[0], expected["bias_estimate"])
    whole = found.test(None, law="conditional").iloc[0]
    close(
        [whole.noncentrality, whole.critical],
        [expected["lambda_hat"], expected["conditional_critical_value_95"]],
    )


@pytest.mark.parametrize("key", ["REML", "Henderson_III"])
def test_whole_matrices_and_the_edges_of_the_sets(key):
    fit, _, expected = case_of("small", key)
    found = lmm.small_area.eblup(fit)
    close(found._conditional.bias(None)[1], expected["bias_estimate_covariance"])
    radii = {"marginal": 12.591587243743977, "conditional": expected["conditional_critical_value_95"]}
    for law, name in (("marginal", "Sigma_marginal"), ("conditional", "Sigma_c")):
        close(found.covariance(law=law), expected[name])
        for edge in np.linalg.cholesky(expected[name]).T * radii[law] ** 0.5:
            assert found.contains(expected["eblup"] + 0.9999 * edge, law=law)
            assert not found.contains(expected["eblup"] + 1.0001 * edge, law=law)


@pytest.mark.parametrize(
    ("name", "key"), [case for case in CASES if "tukey_first_four" in FIGURES[case[0]][case[1]]]
)
def test_the_first_four_are_equal(name, key):
    fit, wanted, expected = case_of(name, key)
    found = lmm.small_area.eblup(fit, **wanted)
    L, figures = np.diff(np.eye(len(found.estimate))[:4], axis=0), expected["test_first_four_equal"]
    for law in ("marginal", "conditional"):
        row = found.test(L, law=law).iloc[0]
        close([row.chi2, row.df, row.p], [figures[f"{law}_statistic"], figures["df"], figures[f"{law}_p"]])
    close(row.noncentrality, max(0, figures["lambda_hat_before_truncation"]))

    with pytest.warns(lmm.DataWarning, match="differ in size"):
        pairs = found.tukey([1, 2, 3, 4])
    figures = expected["tukey_first_four"]
    assert [list(pair) for pair in pairs.index] == figures["pairs"]
    close(pairs.difference, figures["difference"])
    close(pairs.se / 2**0.5, figures["kramer_denominator"])
    close(pairs.q, figures["statistic"])
    close(
        pairs.upper - pairs.difference, figures["critical_value_95"] * np.array(figures["kramer_denominator"])
    )
    assert ((pairs.p < 0.05) == (pairs.lower * pairs.upper > 0)).all()


def test_published_corn_figures():
    fit, wanted, _ = case_of("corn_36_segments", "REML")
    found, published = (
        lmm.small_area.eblup(fit, **wanted, information="ml").table(),
        FIGURES["corn_36_segments"]["published"],
    )
    # The source scales g3 by each county's squared standardised residual.
    counties = table("corn").query("outlier == 0")
    counties = counties.assign(residual=counties.corn_ha - fit.predict(random=False))
    variance = fit.cov_re["county"].iloc[0, 0] + fit.sigma**2 / found.n
    specific = found.g3 * counties.groupby("county").residual.mean() ** 2 / variance
    assert found.estimate.round(2).tolist() == published["eblup"]
    assert np.sqrt(found.g1 + found.g2 + 2 * specific).round(2).tolist() == published["se_1"]
    assert np.sqrt(found.g1 + found.g2 + found.g3 + specific).round(2).tolist() == published["se_2"]


def test_published_milk_figures():
    found = lmm.small_area.eblup(case_of("milk", "REML")[0], information="ml")
    assert_allclose(found.estimate, FIGURES["milk"]["published"]["eblup"], rtol=0, atol=1e-6)
    assert_allclose(found.mse, FIGURES["milk"]["published"]["mse"], rtol=0, atol=1e-7)
    assert_allclose(found.table(level=0.9).upper, norm.ppf(0.95, found.estimate, np.sqrt(found.mse)))
