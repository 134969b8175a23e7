"""Residual variances of zero: estimates where the model is identified, and named limits where it is not."""

import numpy as np
import pandas as pd
import pytest
import structure_oracle as dense
from numpy.testing import assert_allclose
from scipy import optimize

import lmmcore as lmm

quietly = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")


def series(seed, rho=0.5, groups=24, times=5):
    """One row for each time, and no noise beside the autoregression."""
    cov = rho ** abs(np.subtract.outer(range(times), range(times)))
    y = np.random.default_rng(seed).multivariate_normal(np.zeros(times), cov, groups, method="cholesky")
    group, time = np.divmod(np.arange(groups * times), times)
    return pd.DataFrame({"id": group, "t": time, "y": y.ravel().round(4)})


def smooth_series(seed):
    """Smoother than an autoregression, so that the best noise is none. Some rows are missing."""
    rng, data = np.random.default_rng(seed), series(seed, 0.6, groups=30, times=7)
    data["y"] += data.groupby("id")["y"].shift()
    data["site"] = data["id"] // 5
    return (
        data.assign(y=data["y"] + rng.normal(size=6)[data["site"]]).dropna().sample(frac=0.93, random_state=0)
    )


def test_an_autoregressive_term_without_noise():
    """The figures are those of nlme's gls."""
    with pytest.warns(lmm.SingularFitWarning, match="the residual variance is zero"):
        fit = lmm.fit("y ~ t + ar1(0 + factor(t) | id)", series(5))
    assert fit.converged and fit.singular
    assert fit.criterion == pytest.approx(290.253507, abs=1e-4)
    assert_allclose(fit.se, [0.174878, 0.062402], rtol=1e-4)
    with pytest.warns(lmm.SingularFitWarning, match="no Wald interval for 'sigma'"):
        assert fit.confint().loc["sigma"].isna().all()


@quietly
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("term", "residual"),
    [
        ("ar1(0 + factor(t) | id)", "ar1(t | id)"),
        ("ar1(0 + factor(t) | id, hom=FALSE)", "ar1(t | id) + by(t)"),
    ],
)
@pytest.mark.parametrize("others", ["", "+ (1 | site)"])
def test_a_term_without_noise_is_that_residual_structure(others, term, residual, seed, method):
    data = smooth_series(seed)
    fit = lmm.fit(f"y ~ t + {term} {others}", data, method=method)
    same = lmm.fit(f"y ~ t {others}", data, residual=residual, method=method)
    assert fit.converged and fit.singular
    assert fit.criterion == pytest.approx(same.criterion, abs=1e-4)
    assert_allclose(fit.coef_table()[["se", "df"]], same.coef_table()[["se", "df"]], rtol=1e-3)
    many = lmm.Model(f"y ~ t + {term} {others}", data).fit_many(data[["y"]], method=method)
    assert (many.status[0], many.singular[0]) == ("ok", True)
    assert_allclose(many.df[0], same.coef_table()["df"], rtol=1e-3)


def test_heterogeneous_compound_symmetry_with_one_row_a_visit():
    """Six parameters for ten moments. The criterion is that of a dense search."""
    rng = np.random.default_rng(2)
    y = rng.normal(size=(40, 1)) * [1, 2, 3, 4] * 0.9 + rng.normal(size=(40, 4)) * [1, 2, 3, 4] * 0.45
    y += rng.normal(size=(40, 4))
    data = {"id": np.repeat(range(40), 4), "t": np.tile(range(4), 40), "y": y.ravel().round(4)}
    assert lmm.fit("y ~ t + cs(0 + factor(t) | id)", data).criterion == pytest.approx(669.452021, abs=1e-4)


def test_weights_tell_an_effect_for_each_row_from_the_residual():
    rng = np.random.default_rng(0)
    weights = np.exp(rng.normal(size=200))
    y = rng.normal(size=200) + rng.normal(size=200) / np.sqrt(weights)
    fit = lmm.fit("y ~ 1 + (1 | row)", {"y": y, "row": range(200)}, weights=weights)
    best = optimize.minimize_scalar(
        lambda ratio: dense.evaluate(np.ones((200, 1)), y, np.diag(ratio + 1 / weights)).criterion,
        bounds=(0, 20),
    )
    assert fit.criterion == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize(
    ("term", "residual"),
    [
        ("(1 | row)", None),
        ("(1 | row)", "by(t)"),
        ("(0 + factor(t) | id)", None),
        ("diag(0 + factor(t) | id)", None),
        ("cs(0 + factor(t) | id, hom=TRUE)", None),
        ("toep(0 + factor(t) | id, hom=TRUE)", None),
    ],
)
def test_a_term_that_repeats_the_residual_is_refused(term, residual):
    with pytest.raises(lmm.LmmError, match="cannot be told from the residual"):
        lmm.Model(f"y ~ t + {term}", series(0).assign(row=range(120)), residual=residual)


def test_mmrms_term_points_to_the_residual_option():
    with pytest.raises(lmm.LmmError, match=r"residual='us\(visit \| id\)'"):
        lmm.Model("y ~ t + us(visit | id)", series(0).assign(visit=lambda d: "V" + d["t"].astype(str)))


def precise_first_rows(labels):
    rng, group, is_first = np.random.default_rng(1), np.repeat(np.arange(40), 5), np.arange(200) % 5 == 0
    y = rng.normal(size=40)[group] + rng.normal(size=200) * np.where(is_first, 0.1, 1)
    return pd.DataFrame({"y": y, "g": group, "f": np.where(is_first, *labels)})


@pytest.mark.parametrize(("labels", "parameter"), [("ab", "sigma"), ("ba", "sd(b | residual)")])
def test_a_level_of_by_without_variance(labels, parameter):
    data = precise_first_rows(labels)
    with pytest.warns(lmm.SingularFitWarning, match=f"variance is zero at '{labels[0]}' of 'f'"):
        fit = lmm.fit("y ~ 1 + (1 | g)", data, residual="by(f)")
    assert fit.converged and fit.singular and fit.residual_structure.sd[labels[0]] == 0
    # The first rows are then the groups' effects, and the others' differences from them are the residuals.
    effects = data["y"][::5]
    assert_allclose(
        fit.coef_table().iloc[0][["estimate", "se", "df"]], [effects.mean(), effects.sem(), 39], rtol=1e-5
    )
    with pytest.warns(lmm.SingularFitWarning, match="no Wald interval"):
        limits = fit.confint()
    assert limits.loc[parameter].isna().all() and limits.drop(index=parameter).abs().max(axis=None) < 2
    found = fit.predict({"g": [0, 0], "f": list(labels)}, interval="prediction")
    assert_allclose(found.iloc[0][["lower", "upper"]], effects[0], atol=1e-6)
    assert found["se"][1] == pytest.approx(fit.residual_structure.sd[labels[1]])
    assert "zero" in str(fit)


def slopes_beside_visits(groups, seed):
    rng, data = np.random.default_rng(seed), series(seed, 0.9, groups=groups)
    data["x"] = rng.normal(size=len(data))
    return data.assign(y=data["y"] + data["x"] * rng.normal(size=groups)[data["id"]])


@pytest.mark.filterwarnings("ignore::lmmcore.LmmWarning")
def test_few_groups_end_at_an_optimum_or_at_a_named_limit():
    fits = [
        lmm.fit("y ~ factor(t) + (0 + x | id)", slopes_beside_visits(9, seed), residual="us(t | id)")
        for seed in range(8)
    ]
    assert {fit.converged or fit.diagnostics.stop for fit in fits} == {True, "residual_limit"}


def test_a_singular_covariance_between_visits():
    data = slopes_beside_visits(14, 2)
    with pytest.warns(
        lmm.SingularFitWarning, match="between the visits has rank [1-4] of 5, and the random terms"
    ):
        fit = lmm.fit("y ~ factor(t) + (0 + x | id)", data, residual="us(t | id)")
    assert fit.converged and fit.singular
    same, t = data["id"].to_numpy()[:, None] == data["id"].to_numpy(), data["t"].to_numpy()
    V = same * (
        fit.residual_structure.cov.to_numpy()[np.ix_(t, t)]
        + fit.cov_re["id"].iat[0, 0] * np.outer(data["x"], data["x"])
    )
    assert fit.criterion == pytest.approx(
        dense.evaluate(np.eye(5)[t], data["y"].to_numpy(), V).criterion, abs=1e-6
    )
    assert np.linalg.eigvalsh(fit.residual_structure.correlation)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("visit", [0, 2])
@pytest.mark.parametrize(
    ("residual", "advice"),
    [("us(t | id)", "between the visits became singular"), ("by(t)", "variance at [02] of 't' went to zero")],
)
def test_a_constant_visit_has_no_maximum(residual, advice, visit, method):
    data = series(0)
    data.loc[data["t"] == visit, "y"] = 3.0
    with pytest.warns(lmm.LmmWarning) as caught:
        fit = lmm.fit("y ~ factor(t)", data, residual=residual, method=method)
    assert (fit.converged, fit.diagnostics.stop) == (False, "residual_limit")
    assert any(pd.Series([str(each.message) for each in caught]).str.contains(advice))


@pytest.mark.parametrize("labels", ["ab", "ba"])
def test_the_profile_of_sigma_is_that_of_the_first_level(labels):
    y = np.random.default_rng(0).normal(size=30) * np.repeat([1, 50], [10, 20])
    f = np.repeat(list(labels), [10, 20])
    limits = lmm.fit("y ~ f", {"y": y, "f": f}, residual="by(f)").confint(
        method="profile", parameters="sigma"
    )
    alone = lmm.fit("y ~ 1", {"y": y[f == "a"]}).confint(method="profile", parameters="sigma")
    assert_allclose(limits, alone, rtol=1e-4)


def test_a_fit_held_at_a_limit_is_not_called_the_best():
    r = np.random.default_rng(33)
    group, time = np.divmod(np.arange(80), 4)
    x = r.normal(size=80)
    y = x * (1 + r.normal(size=20)[group])
    y += (r.normal(size=(20, 4)) @ np.linalg.cholesky(0.8 ** abs(time[:4, None] - time[:4])).T).ravel()
    with pytest.warns(lmm.ConvergenceWarning, match="residual_limit"):
        fit = lmm.fit(
            "y ~ factor(t) + x + (0 + x | g)", {"y": y, "x": x, "t": time, "g": group}, residual="us(t | g)"
        )
    is_best = fit.criterion <= min(fit.diagnostics.optima)
    assert ("The first is shown" in " ".join(str(fit).split())) != is_best
