"""Random terms within structured residuals, and within structured terms."""

import numpy as np
import pytest
from inference_cases import quiet_fit
from made_up_trial import trial
from numpy.testing import assert_allclose
from scipy import stats

import lmmcore as lmm

US, TOEP, CS, AR1 = (f"{name}(t | id)" for name in ("us", "toep", "cs", "ar1"))
UNKNOWN = "none: not known to be nested"


def fit(terms="", residual=None, **options):
    data = trial().assign(late=lambda d: d.t > 2, by_visit=lambda d: 1.0 + d.t, name=lambda d: -d.id)
    return quiet_fit(f"y ~ base + visit {terms}", data, residual=residual, **options)


def row_of(small, large, **options):
    return lmm.compare(small, large, **options).iloc[1]


def test_a_random_intercept_lies_within_unstructured_residuals():
    """lme4's criterion less mmrm's."""
    row = row_of(fit("+ (1 | id)"), fit(residual="us(visit | id)"))
    assert_allclose([row.chisq, row.df, row.p], [65.16358, 13, stats.chi2.sf(65.16358, 13)], rtol=1e-4)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        (("+ (t | id)",), ("", US), 11),
        (("+ (t || id)",), ("", US), 12),
        (("+ (1 | name)",), ("", US), 13),
        (("+ (1 | id / late)",), ("", US), 12),
        (("+ (0 + late | id)",), ("", US), 11),
        (("+ (1 | id)", "by(late)"), ("", US), 12),
        (("+ (0 + t | id)", AR1), ("", US), 12),
        (("+ (0 + t | id)", CS), ("", US), 12),
        (("", "toep(t | name)"), ("", US), 10),
        (("+ (1 | id)",), ("", US + " + by(sex)"), 14),
        (("+ (1 | site / id)",), ("+ (1 | site)", US), 13),
        (("+ (1 | id)",), ("", TOEP), 3),
        (("+ (1 | id)",), ("", "cs(1 | id) + by(sex)"), 1),
    ],
)
def test_terms_inside_a_residual(small, large, df):
    row = row_of(fit(*small), fit(*large), n=9)
    assert (row.test, row.df) == ("chi-square", df)
    assert row.chisq > 0


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (("+ (0 + x | id)",), ("", US)),
        (("+ (1 | site)",), ("", US)),
        (("+ (1 | id:cond)",), ("", US)),
        (("+ (1 | id)", "by(sex)"), ("", US + " + by(sex)")),
        (("+ (0 + t | id)",), ("", TOEP)),
        (("+ (1 | id:late)",), ("", TOEP)),
        (("+ (1 | id)", "by(late)"), ("", TOEP + " + by(late)")),
        (("+ (1 | id)",), ("", AR1 + " + by(sex)")),
        (("+ (0 + t | id)",), ("", CS + " + by(sex)")),
        (("+ (1 | id:late)",), ("", CS + " + by(sex)")),
    ],
)
def test_terms_outside_a_residual(small, large):
    assert row_of(fit(*small), fit(*large)).test == UNKNOWN


@pytest.mark.parametrize(
    ("residual", "options", "test"),
    [
        (US, {"weights": "by_visit"}, "chi-square"),
        (US, {"weights": "w"}, UNKNOWN),
        (TOEP, {"weights": "by_visit"}, UNKNOWN),
        (US, {"sigma": 2}, UNKNOWN),
    ],
)
def test_weights_and_a_known_sigma(residual, options, test):
    assert row_of(fit("+ (1 | id)", **options), fit("", residual, **options)).test == test


def test_a_variance_beside_the_residual_is_still_on_its_boundary():
    assert row_of(fit("+ (1 | id)"), fit("+ (1 | site)", US)).test == "chi-square mixture (13, 14)"


@pytest.mark.parametrize(("right", "residual"), [("1", TOEP), ("t", CS)])
def test_a_zero_variance_within_a_residual_takes_the_bootstrap(right, residual):
    noise = np.random.default_rng(0).normal(size=(20, 3))
    data = {"y": (noise - 0.8 * noise.mean(axis=1, keepdims=True)).ravel(), "id": np.repeat(range(20), 3)}
    data["t"] = np.tile(range(3), 20)
    small, large = quiet_fit("y ~ (1 | id)", data), quiet_fit(f"y ~ {right}", data, residual=residual)
    assert small.singular
    assert row_of(small, large, n=9).test.startswith("bootstrap")


@pytest.mark.parametrize(
    ("small", "large", "test"),
    [
        ("(1 | Worker)", "ar1", "bootstrap"),
        ("(1 | Worker)", "cs", "bootstrap"),
        ("(1 | Worker / Machine)", "toep", "bootstrap"),
        ("(1 | Machine)", "cs", UNKNOWN),
    ],
)
def test_intercepts_on_the_boundary_of_a_structured_term(small, large, test):
    data = lmm.datasets.load("Machines")
    fits = [
        quiet_fit(f"score ~ {terms}", data) for terms in (small, f"{large}(0 + factor(Machine) | Worker)")
    ]
    assert row_of(*fits, n=9).test.startswith(test)


def test_a_term_on_the_visits_lies_within_toep_only_with_one_variance():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(7), range(7)))
    y = rng.multivariate_normal(np.zeros(7), 0.7**lags + 0.5 * np.eye(7), 80, method="cholesky")
    data = {"y": y.ravel(), "id": np.repeat(range(80), 7), "t": np.tile(range(7), 80)}
    large = lmm.fit("y ~ 1", data, residual=TOEP + " + by(t)")
    for hom, test in (("TRUE", "chi-square"), ("FALSE", UNKNOWN)):
        assert row_of(quiet_fit(f"y ~ ar1(0 + factor(t) | id, hom={hom})", data), large, n=9).test == test
