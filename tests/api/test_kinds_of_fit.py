"""Everything that follows a fit, on fits without rows and without a likelihood."""

from functools import cache

import pandas as pd
import pytest

import lmmcore as lmm

FORMULA = "distance ~ age * Sex + (1 | Subject)"
DATA = lmm.datasets.load("Orthodont").iloc[3:]

WITHOUT_ROWS = {
    "coef_table": lambda fit: fit.coef_table(df="kenward-roger"),
    "anova_1": lambda fit: fit.anova(type=1),
    "anova_2": lambda fit: fit.anova(type=2),
    "anova_3": lambda fit: fit.anova(),
    "test": lambda fit: fit.test("age = 0.5"),
    "marginal_means": lambda fit: fit.marginal_means("Sex", weights="proportional").table(),
    "wald": lambda fit: fit.confint(),
    "lasso": lambda fit: lmm.lasso(fit, 1.0).table(),
    "variance_table": lambda fit: fit.variance_table(),
    "interval": lambda fit: fit.predict(DATA[:5], interval="prediction"),
}
WITH_ROWS = {
    "robust": lambda fit: fit.coef_table(cov="cr2"),
    "compare": lambda fit: lmm.compare(fit, fit),
    "profile": lambda fit: fit.confint(method="profile"),
    "profile_curves": lambda fit: fit.profile(),
    "heritability": lambda fit: fit.heritability("Subject"),
}
WITHOUT_LIKELIHOOD = {
    "r_squared": lambda fit: fit.r_squared(),
    "icc": lambda fit: fit.icc(),
    "influence": lambda fit: fit.influence(),
    "simulate": lambda fit: fit.simulate(2),
    "bootstrap": lambda fit: fit.bootstrap(20, kind="residual", seed=0).table()["estimate"],
    "efficiency": lambda fit: lmm.efficiency.simulate(fit, 5, 0)["mse_ml"],
}


@cache
def from_chunks(formula=FORMULA):
    return lmm.Model.from_chunks(formula, lambda: [DATA[::2], DATA[1::2]]).fit()


@pytest.mark.parametrize("name", WITHOUT_ROWS)
def test_chunks_give_the_inference_of_the_whole_table(name):
    call = WITHOUT_ROWS[name]
    pd.testing.assert_frame_equal(call(from_chunks()), call(lmm.fit(FORMULA, DATA)), rtol=1e-5)


def test_small_areas_need_the_rows():
    with pytest.raises(lmm.LmmError, match="eblup needs the rows"):
        lmm.small_area.eblup(from_chunks())


def test_a_structured_term_from_chunks():
    data = lmm.datasets.load("Machines")
    formula = "score ~ Machine + ar1(0 + Machine | Worker, hom=FALSE)"
    chunked = lmm.Model.from_chunks(formula, lambda: [data[::2], data[1::2]]).fit()
    pd.testing.assert_frame_equal(chunked.coef_table(), lmm.fit(formula, data).coef_table(), rtol=1e-5)


@pytest.mark.parametrize("name", WITH_ROWS | WITHOUT_LIKELIHOOD)
def test_chunks_refuse_what_needs_rows(name):
    with pytest.raises(lmm.LmmError, match="needs the rows"):
        (WITH_ROWS | WITHOUT_LIKELIHOOD)[name](from_chunks())


@pytest.mark.parametrize("method", ["3s", "henderson3"])
@pytest.mark.parametrize("name", WITHOUT_ROWS | WITH_ROWS)
def test_distribution_free_fits_refuse_what_needs_a_likelihood(name, method):
    with pytest.raises(lmm.LmmError, match=r"needs a likelihood|REML"):
        (WITHOUT_ROWS | WITH_ROWS)[name](lmm.fit(FORMULA, DATA, method=method))


@pytest.mark.parametrize("method", ["3s", "henderson3"])
def test_distribution_free_fits_have_the_rest(method):
    fit = lmm.fit(FORMULA, DATA, method=method)
    assert all(call(fit).notna().all(axis=None) for call in WITHOUT_LIKELIHOOD.values())
    assert "Pr(" not in str(fit)
    assert WITHOUT_LIKELIHOOD["bootstrap"](fit)["sigma2"] == pytest.approx(fit.sigma**2)


def test_many_responses_take_a_hypothesis_as_text():
    model = lmm.Model(FORMULA, DATA)
    many = model.fit_many(DATA[["distance"]], contrast="age = 0.5, Sex[T.Male] = 0").test
    want = model.fit().test("age = 0.5, Sex[T.Male] = 0").iloc[0]
    assert [many.F[0], many.df_num, many.df_den[0], many.p[0]] == pytest.approx(want.tolist(), rel=1e-8)
