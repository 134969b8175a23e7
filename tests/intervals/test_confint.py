"""Wald and profile intervals, against lme4, closed forms and dense likelihoods."""

from dataclasses import replace

import numpy as np
import pytest
from dense_intervals import slope_criterion, slope_profile, small_slopes
from interval_cases import AFTER_THE_FIT, FIGURES, fit_quietly, load
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

import designs
import lmmcore as lmm
from lmmcore.core import Parameter
from lmmcore.core._intervals.held import Form, Function, Holder
from lmmcore.core._intervals.profile_search import Curve

CUTOFF, Z = stats.chi2.ppf(0.95, 1), stats.norm.ppf(0.975)
SLOPES = "Reaction ~ Days + (Days | Subject)"
RANDOM = ["sd(Intercept | Subject)", "sd(Days | Subject)", "cor(Intercept, Days | Subject)", "sigma"]


def our_name(name):
    name = name.replace("(Intercept)", "Intercept").replace("Days.Intercept", "Intercept, Days")
    return f"{name.replace('_', '(').replace('|', ' | ')})" if "|" in name else name


def arrays(table):
    return np.column_stack([np.ones(len(table)), table.Days]), table.Reaction.values, table.Subject.values


def hessian(function, at, steps):
    def second(a, b):
        return function(at + a + b) - function(at + a - b) - function(at - a + b) + function(at - a - b)

    return (
        np.array([[second(a, b) for a in np.diag(steps)] for b in np.diag(steps)])
        / np.outer(steps, steps)
        / 4
    )


def test_profile_of_sleepstudy(sleep_fit, sleep_table):
    limits = sleep_fit.confint(method="profile")
    assert list(limits.index) == ["Intercept", "Days", *RANDOM]
    # lme4 reads its limits off a spline, good to about four digits. The dense check is the sharp one.
    for name, expected in AFTER_THE_FIT["profile_95_on_ml_deviance"].items():
        assert_allclose(limits.loc[our_name(name)], expected, rtol=1e-4)
    least = lmm.fit(SLOPES, sleep_table, method="ml").criterion
    value = limits.loc[RANDOM[2], "upper"]
    dense = slope_profile(*arrays(sleep_table), 2, value, [[20, 5, 0, 26]])
    assert dense - least == pytest.approx(CUTOFF, abs=1e-5)


@pytest.mark.parametrize("name", ["Dyestuff", "Penicillin", "Pastes"])
def test_profiles_as_lme4(name):
    case = FIGURES["profiles"][name]
    limits = lmm.fit(case["formula"], load(name)).confint(method="profile")
    assert len(limits) == len(case["limits"])
    for parameter, expected in case["limits"].items():
        assert_allclose(limits.loc[our_name(parameter)], expected, rtol=1e-4)


def test_profile_of_a_zero_variance():
    """lme4 gives sigma the limits 0 and infinity here. The balanced deviance has a closed form."""
    table, case = load("Dyestuff2"), FIGURES["profiles"]["Dyestuff2"]
    fit = fit_quietly(case["formula"], table, method="ml")
    limits = fit.confint(method="profile")
    assert_allclose(limits.iloc[1], case["limits"]["sd_(Intercept)|Batch"], rtol=1e-4)
    means = table.groupby("Batch").Yield.transform("mean")
    within, between = ((table.Yield - means) ** 2).sum(), ((means - means.mean()) ** 2).sum()
    for variance in limits.loc["sigma"] ** 2:
        total = max(variance, between / 6)
        deviance = 24 * np.log(variance) + within / variance + 6 * np.log(total) + between / total
        assert deviance + 30 * np.log(2 * np.pi) - fit.criterion == pytest.approx(CUTOFF, abs=1e-5)


@pytest.mark.parametrize("seed", [3, 18])
def test_small_profiles_against_the_dense_deviance(seed):
    table = small_slopes(seed, 8 if seed % 2 else 4)
    fit = fit_quietly("y ~ x + (x | g)", table, method="ml")
    X = np.column_stack([np.ones(len(table["x"])), table["x"]])
    starts = [[1, 1, 0.5, 1], [0.3, 0.3, -0.5, 1], [0.1, 0.5, 1, 1], [0.5, 0.1, -1, 1]]
    for held, limits in enumerate(fit.confint(method="profile").values[2:]):
        for value in limits:
            rise = slope_profile(X, table["y"], table["g"], held, value, starts) - fit.criterion
            assert rise < CUTOFF if value in (-1, 0, 1) else rise == pytest.approx(CUTOFF, abs=1e-4)


@pytest.mark.parametrize("name", ["weighted", "known_sigma", "sparse_fixed", "partly_crossed"])
def test_fixed_limits_are_those_of_a_refit(name):
    problem = designs.make(name)
    solution, column = problem.design().fit(problem.y, method="ml"), 1
    rest = replace(problem, X=np.delete(problem.X, column, axis=1)).design()
    for value in solution.profiles().limits(Parameter("coef", row=column)):
        refit = rest.fit(problem.y - value * problem.X[:, column], method="ml")
        assert refit.criterion - solution.criterion == pytest.approx(CUTOFF, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["known_sigma", "merged_terms", "overlapping_terms", "nested", "sparsely_crossed"]
)
def test_a_held_variance_is_a_constrained_optimum(name):
    """The penalty's pull is the profile's slope only where all else is at its best."""
    problem = designs.make(name)
    solution = problem.design().fit(problem.y, method="ml")
    for term, cov in enumerate(solution.cov_re):
        function, wanted = Function((Form({(term, 0, 0): 1.0}),), is_absolute=True), 1.5 * cov[0, 0] + 0.05
        holder = Holder(solution._data, function, cov[0, 0])
        first, second = holder.fit(wanted), holder.fit(1.01 * wanted)
        assert first.converged
        assert first.value == pytest.approx(wanted, rel=0.05)
        slope = (second.criterion - first.criterion) / (second.value - first.value)
        assert slope == pytest.approx((first.slope + second.slope) / 2, rel=1e-2)


@pytest.mark.parametrize("name", ["merged_terms", "overlapping_terms", "sparsely_crossed"])
def test_each_variance_is_held_in_its_own_term(name):
    """Held at its estimate, a variance costs nothing: the penalty sees the right part of a shared factor."""
    problem = designs.make(name)
    solution = problem.design().fit(problem.y)
    for term, cov in enumerate(solution.cov_re):
        for effect in np.flatnonzero(cov.diagonal()):
            function = Function((Form({(term, effect, effect): 1.0}),), is_absolute=True)
            held = Holder(solution._data, function, 0.0).fit(cov[effect, effect])
            assert held.value == pytest.approx(cov[effect, effect], rel=1e-4)
            assert held.criterion == pytest.approx(solution.criterion, abs=1e-7)


def test_a_share_of_variance_can_be_held():
    table = load("Dyestuff")
    fit = lmm.fit("Yield ~ 1 + (1 | Batch)", table)
    share = Function((Form({(0, 0, 0): 1.0}), Form({(0, 0, 0): 1.0}, -1.0, 1.0)), bounds=(0.0,))
    holder = Holder(fit.solution._data, share, fit.diagnostics.rho / (1 + fit.diagnostics.rho))
    for wanted in (0.8, 0.1, 0.0):
        held = holder.fit(wanted)
        assert held.value == pytest.approx(wanted, abs=0.04)
        direct = fit._model.design.criterion(table.Yield, [held.value / (1 - held.value)])
        assert held.criterion == pytest.approx(direct, abs=1e-8)
    assert held.value == 0


def test_known_sigma_profile():
    rng = np.random.default_rng(5)
    variances = rng.uniform(0.2, 1, 25)
    y = rng.normal(1, np.sqrt(variances + 4))
    fit = lmm.fit("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(25)}, weights=1 / variances, sigma=1)

    def deviance(sd):
        total = variances + sd**2
        return np.sum(np.log(total) + (y - np.average(y, weights=1 / total)) ** 2 / total)

    least = minimize_scalar(deviance, bounds=(0, 5), options={"xatol": 1e-9})
    expected = [brentq(lambda sd: deviance(sd) - least.fun - CUTOFF, end, least.x) for end in (0, 9)]
    limits = fit.confint(method="profile")
    assert list(limits.index) == ["Intercept", "sd(Intercept | g)"]
    assert_allclose(limits.iloc[1], expected, rtol=1e-6)


def test_profile_without_a_random_term(sleep_table):
    fit = lmm.fit("Reaction ~ Days", sleep_table)
    reach = fit.se * np.sqrt(178 * np.expm1(CUTOFF / 180))
    limits = fit.confint(method="profile")
    assert_allclose(limits.iloc[:2], np.column_stack([fit.coef - reach, fit.coef + reach]), rtol=1e-7)
    ratio = limits.loc["sigma"] ** 2 / (fit.sigma**2 * 178 / 180)
    assert_allclose(180 * (np.log(ratio) + 1 / ratio - 1), CUTOFF, atol=1e-5)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_units_origin_and_aliased_columns_do_not_matter(method, sleep_fit, sleep_table):
    table = sleep_table.assign(y=1e-6 * sleep_table.Reaction, t=1e9 + 86400 * sleep_table.Days)
    fit = fit_quietly("y ~ t + I(2 * t) + (t | Subject)", table)
    limits, plain = fit.confint(method=method), sleep_fit.confint(method=method)
    assert limits.iloc[2].isna().all()
    assert_allclose(limits.loc["t"] * 864e8, plain.loc["Days"], rtol=1e-5)
    assert_allclose(limits.loc["sd(t | Subject)"] * 864e8, plain.loc["sd(Days | Subject)"], rtol=1e-5)
    assert_allclose(limits.loc["sigma"] * 1e6, plain.loc["sigma"], rtol=1e-5)


def test_curves_pass_through_the_limits(sleep_fit):
    curves = sleep_fit.profile(level=0.95, points=3)
    limits = sleep_fit.confint(method="profile")
    assert list(curves.parameter.unique()) == list(limits.index)
    for name, curve in curves.groupby("parameter"):
        assert (np.diff(curve.value) > 0).all()
        assert_allclose(curve.zeta.iloc[[0, 3, 6]], [-Z, 0, Z], atol=0.03)
        assert_allclose(np.interp(limits.loc[name], curve.value, curve.zeta), [-Z, Z], atol=0.03)


def test_the_search_ends_at_bounds_and_on_flat_curves():
    flat = Curve(lambda value: (value, min(value**2, 1.0)), 0.0, 1.0, (-3.0, np.inf))
    assert [flat.limit(-1, 2), flat.limit(1, 2)] == [-3, np.inf]
    hump = Curve(lambda value: (value, 1 + 9 * np.sin(np.pi * value) ** 2), 1.0, 0.2, (0.0, np.inf))
    assert hump.limit(-1, 2) == 0
    steep = Curve(lambda value: (value, np.expm1(20 * abs(value))), 0.0, 1.0)
    assert steep.limit(1, 2) == pytest.approx(np.log(5) / 20, rel=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_wald_against_a_dense_hessian(method, sleep_table):
    fit = lmm.fit(SLOPES, sleep_table, method=method)

    def criterion(entries):
        sd, slope_sd, sigma = np.sqrt(entries[[0, 1, 3]])
        return slope_criterion(
            *arrays(sleep_table), sd, slope_sd, entries[2] / sd / slope_sd, sigma, method == "reml"
        )

    table = fit.variance_table()
    a, b, c, _ = entries = table.estimate.values
    assert_allclose([[a, c], [c, b]], fit.cov_re["Subject"])
    covariance = 2 * np.linalg.inv(hessian(criterion, entries, table.se.values * 1e-3))
    assert_allclose(table.se, np.sqrt(covariance.diagonal()), rtol=1e-4)

    cor = c / np.sqrt(a * b)
    jacobian = np.diag(0.5 / entries)
    jacobian[2] = cor / (1 - cor**2) * np.array([-0.5 / a, -0.5 / b, 1 / c, 0])
    reach = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))[:, None] * [-Z, Z]
    expected = np.sqrt(entries)[:, None] * np.exp(reach)
    expected[2] = np.tanh(np.arctanh(cor) + reach[2])
    assert_allclose(fit.confint(parameters=RANDOM), expected, rtol=1e-4)


def test_wald_fixed_effects_as_lme4(sleep_fit):
    assert_allclose(sleep_fit.confint().iloc[:2], FIGURES["sleepstudy"]["wald_fixed"], rtol=1e-6)


def test_wald_declines_on_the_boundary():
    fit = fit_quietly("Yield ~ 1 + (1 | Batch)", load("Dyestuff2"))
    with pytest.warns(lmm.SingularFitWarning, match="profile"):
        limits = fit.confint()
    assert limits.isna().all(axis=1).tolist() == [False, True, False]
    assert_allclose(limits.loc["sigma"], fit.sigma * np.exp(np.array([-Z, Z]) / np.sqrt(2 * 29)))


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_unidentified_parameters_have_no_interval(method, sleep_table):
    table = sleep_table.assign(twin=sleep_table.Subject)
    fit = fit_quietly("Reaction ~ Days + (1 | Subject) + (1 | twin)", table)
    with pytest.warns(lmm.UnidentifiedWarning, match="twin"):
        limits = fit.confint(method=method)
    assert limits.iloc[2:4].isna().all(axis=None)
    plain = lmm.fit("Reaction ~ Days + (1 | Subject)", table).confint(method=method)
    assert_allclose(limits.iloc[:2], plain.iloc[:2], rtol=1e-6)


def test_a_profile_that_is_lost_is_nan_with_a_warning(sleep_fit, monkeypatch):
    held = Holder.fit
    monkeypatch.setattr(Holder, "fit", lambda *arguments: held(*arguments)._replace(converged=False))
    with pytest.warns(lmm.ConvergenceWarning, match="no profile for 'sigma'"):
        limits = sleep_fit.confint(method="profile", parameters=["sigma", "Days"])
    assert limits.isna().values.tolist() == [[True, True], [False, False]]


def test_a_column_may_be_called_sigma(sleep_table):
    fit = lmm.fit("Reaction ~ sigma + (1 | Subject)", sleep_table.rename(columns={"Days": "sigma"}))
    assert list(fit.confint().index) == ["Intercept", "sigma", "sd(Intercept | Subject)", "sigma_"]


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"method": "boot"}, "'bootstrap'"),
        ({"level": 95}, "0.95"),
        ({"level": "0.9"}, "0.95"),
        ({"parameters": "days"}, "Did you mean 'Days'"),
        ({"parameters": [1]}, "no parameter 1"),
        ({"seed": 1}, "seed is for method='bootstrap'"),
    ],
)
def test_confint_refusals(options, phrase, sleep_fit):
    with pytest.raises(lmm.LmmError, match=phrase):
        sleep_fit.confint(**options)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_a_shared_variance_is_that_of_the_nested_grouping(method):
    table = load("Machines")
    shared = lmm.fit("score ~ Machine + (1 | Worker) + diag(0 + Machine | Worker, hom=TRUE)", table)
    nested = lmm.fit("score ~ Machine + (1 | Worker) + (1 | Worker:Machine)", table)
    expected = nested.confint(method=method).iloc[[0, 1, 2, 3, 4, 4, 4, 5]]
    assert_allclose(shared.confint(method=method), expected, rtol=1e-5)
