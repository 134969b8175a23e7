"""The printed summary."""

import numpy as np
import pytest
from api_helpers import SLOPES

import lmmcore as lmm

SLEEP_STUDY = """\
Linear mixed model fit by REML
Formula: Reaction ~ Days + (Days | Subject)
REML criterion: 1743.6   Log-likelihood: -871.8   AIC: 1755.6   BIC: 1774.8

Scaled residuals:
     Min       1Q  Median      3Q     Max
 -3.9536  -0.4634  0.0231  0.4634  5.1793

Random effects:
 Groups    Name       Variance  Std.Dev.  Corr
 Subject   Intercept    612.09    24.740
           Days          35.07     5.922  0.07
 Residual               654.94    25.592
Number of obs: 180, groups: Subject, 18

Fixed effects, with Satterthwaite's df:
            Estimate  Std. Error    df  t value  Pr(>|t|)
 Intercept    251.41       6.825  17.0   36.838    <1e-16
 Days          10.47       1.546  17.0    6.771   3.3e-06"""


def test_the_sleep_study(sleep):
    fit = lmm.fit(SLOPES, sleep)
    assert str(fit) == repr(fit) == fit.summary() == SLEEP_STUDY


def test_maximum_likelihood(sleep):
    summary = lmm.fit(SLOPES, sleep, method="ml").summary()
    assert summary.startswith("Linear mixed model fit by maximum likelihood")
    assert "Deviance: 1751.9   Log-likelihood: -876.0   AIC: 1763.9   BIC: 1783.1" in summary


@pytest.mark.parametrize("term", ["(Days || Subject)", "diag(Days | Subject)"])
def test_independent_effects_show_no_correlation(sleep, term):
    assert "Corr" not in lmm.fit(f"Reaction ~ Days + {term}", sleep).summary()


def test_each_grouping_is_counted():
    fit = lmm.fit("strength ~ 1 + (1 | batch/cask)", lmm.datasets.load("Pastes"))
    assert "Number of obs: 60, groups: batch, 10; batch:cask, 30" in fit.summary()


def test_without_a_random_term(sleep):
    summary = lmm.fit("Reaction ~ Days", sleep).summary()
    assert summary.startswith("Linear model fit by REML")
    assert "Residual standard deviation: 47.71" in summary


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1e12])
def test_four_digits_show_in_any_unit(sleep, unit):
    fit = lmm.fit(SLOPES, sleep.assign(Days=sleep.Days * unit))
    _, estimate, error, *_ = fit.summary().splitlines()[-1].split()
    assert float(estimate) == pytest.approx(fit.coef["Days"], rel=5e-4, abs=0)
    assert float(error) == pytest.approx(fit.se["Days"], rel=5e-4, abs=0)


def test_a_long_table_is_cut_short(sleep):
    fit = lmm.fit("Reaction ~ factor(f) + (1 | Subject)", sleep.assign(f=np.arange(180) % 61))
    assert fit.summary().endswith("... and 11 more in .coef_table()")


def test_weights_and_an_offset_are_named(sleep):
    data = sleep.assign(w=1.0 + sleep.Days, o=np.sin(sleep.Days))
    chunked = lmm.Model.from_chunks(SLOPES, lambda: [data], weights="w", offset="o").fit()
    for fit in (lmm.fit(SLOPES, data, weights="w", offset="o"), chunked):
        assert fit.summary().splitlines()[2:4] == ["Weights: w", "Offset: o"]
    lines = lmm.fit(SLOPES, data, weights=data.w, offset=data.o).summary().splitlines()
    assert lines[2:4] == ["Weights: given as an array", "Offset: given as an array"]
    assert "Weights" not in lmm.Model.from_chunks(SLOPES, lambda: [data]).fit().summary()
