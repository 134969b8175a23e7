"""Hard searches with residual structures: extreme scales, boundaries and local optima, on both engines."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from engine_cases import ENGINES, rows
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lmmcore as lmm
from lmmcore.core import _compiled, _native


def both_fits(formula, data, monkeypatch, **options):
    fits, native_spec = [], _compiled.native_spec
    for engine in ENGINES:
        monkeypatch.setattr(
            _compiled, "native_spec", lambda *given, own=engine: native_spec(*given[:7], [own])
        )
        fits.append(lmm.fit(formula, data, **options))
    return fits


def crossed_table(scale=lambda d: 1, effects=1):
    d, rng = rows(40, 6), np.random.default_rng(1)
    y = effects * (rng.normal(size=40)[d.subject] + rng.normal(size=7)[d.rater]) + scale(d) * (
        d.x + rng.normal(size=d.n)
    )
    return pd.DataFrame({name: column for name, column in vars(d).items() if np.ndim(column)}).assign(y=y)


@pytest.mark.parametrize("ratio", [1e-6, 1e4, 1e8])
def test_strata_on_very_different_scales(ratio, monkeypatch):
    data = crossed_table(lambda d: ratio**d.arm, min(ratio, 1))
    ours, theirs = both_fits(
        "y ~ arm * x + (1 | subject) + (1 | rater)",
        data,
        monkeypatch,
        residual="ar1(visit | subject) + by(arm)",
    )
    assert ours.converged and ours.criterion == pytest.approx(theirs.criterion, abs=1e-6)
    for df in ("satterthwaite", "kenward-roger"):
        assert_allclose(
            ours.coef_table(df=df)[["se", "df"]], theirs.coef_table(df=df)[["se", "df"]], rtol=1e-4
        )
    assert_allclose((ours.coef - theirs.coef) / ours.se, 0, atol=1e-4)
    assert_allclose(*(fit.predict(data, interval="confidence")["se"] for fit in (ours, theirs)), rtol=1e-4)


def test_a_variance_of_zero(monkeypatch):
    data = crossed_table(lambda d: d.visit > 0)
    data.loc[data.visit == 0, "y"] = data.groupby("subject").y.transform("mean")
    with pytest.warns(lmm.SingularFitWarning):
        ours, theirs = both_fits(
            "y ~ 1 + (1 | subject) + (1 | rater)", data, monkeypatch, residual="by(visit)"
        )
    assert ours.converged and ours.residual_structure.sd[0] == 0
    assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-5)
    assert_allclose(ours.se, theirs.se, rtol=1e-5)
    assert_allclose(ours.coef_table().df, theirs.coef_table().df, rtol=1e-3)


@pytest.mark.parametrize("origin", [-300, 300])
def test_a_covariate_far_from_zero_moves_only_sigma(origin, monkeypatch):
    data, formula = crossed_table(lambda d: np.exp(0.3 * d.visit)), "y ~ x + (1 | subject) + (1 | rater)"
    near = lmm.fit(formula, data, residual="varExp(visit)")
    for far in both_fits(
        formula, data.assign(visit=data.visit + origin), monkeypatch, residual="varExp(visit)"
    ):
        assert far.criterion == pytest.approx(near.criterion, abs=1e-7)
        assert_allclose(far.coef_table(), near.coef_table(), rtol=1e-4)
        assert abs(np.log(far.sigma)) > 50


@pytest.mark.parametrize("residual", ["ar1(time | subject) + by(arm)", "csh(visit | subject)"])
def test_threads_change_nothing(residual):
    d, rng = rows(2000, 5), np.random.default_rng(1)
    data = pd.DataFrame({name: column for name, column in vars(d).items() if np.ndim(column)})
    data["y"] = (
        rng.normal(size=2000)[d.subject] + rng.normal(size=7)[d.rater] + rng.normal(size=d.n) + d.time**2 / 8
    )
    one, two = (
        lmm.fit("y ~ x + (1 | rater)", data, residual=residual, control=lmm.Control(threads=count))
        for count in (1, 2)
    )
    assert one.solution._data.compiled.model.engine == _native.EngineKind.henderson
    assert one.criterion == two.criterion and one.coef_table().equals(two.coef_table())


@pytest.mark.parametrize("random", ["", "+ (1 | subject)", "+ (1 | rater)"])
@pytest.mark.parametrize("residual", ["by(half)", "ar1(time | subject)", "arma(visit | subject, q=1)"])
def test_sparse_fixed_columns(random, residual, monkeypatch):
    monkeypatch.setattr(_compiled, "_SMALL", 0)
    data = crossed_table(lambda d: 1 + d.half).assign(item=lambda table: table.index % 70)
    ours, theirs = both_fits(f"y ~ x + factor(item) {random}", data, monkeypatch, residual=residual)
    assert ours.solution._data.compiled.X.sparse
    assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-7)
    assert_allclose(ours.coef_table()[["se", "df"]], theirs.coef_table()[["se", "df"]], rtol=1e-3)


@pytest.mark.parametrize("options", [{"sigma": 0.7}, {"residual": "us(visit | subject) + by(half)"}])
def test_a_scale_that_changes_nothing_does_not_slow_the_search(options, monkeypatch):
    options = {"residual": "us(visit | subject)", **options}
    ours, theirs = both_fits("y ~ x + (1 | clinic) + (1 | rater)", crossed_table(), monkeypatch, **options)
    assert ours.converged and ours.diagnostics.iterations < 30
    assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-7)


@pytest.mark.parametrize("residual", ["cs(visit | subject)", "toep(visit | subject)"])
@pytest.mark.parametrize("random", ["", "+ (1 | rater)"])
def test_both_engines_see_a_term_that_the_residuals_repeat(random, residual, monkeypatch):
    with pytest.warns(lmm.LmmWarning):
        fits = both_fits(f"y ~ x + (1 | subject) {random}", crossed_table(), monkeypatch, residual=residual)
    assert [fit.solution.identified for fit in fits] == [False, False]
    assert fits[0].criterion == pytest.approx(fits[1].criterion, abs=1e-6)


def test_visits_that_are_nearly_equal(monkeypatch):
    data = crossed_table(lambda d: 1e-3, effects=0)
    data["y"] += np.sin(data.subject) + 1e-3 * np.cos(data.rater)
    ours, theirs = both_fits("y ~ x + (1 | rater)", data, monkeypatch, residual="us(visit | subject)")
    for df in ("satterthwaite", "kenward-roger"):
        assert_allclose(ours.coef_table(df=df).df, theirs.coef_table(df=df).df, rtol=1e-3)


def test_intervals_beside_effects_that_dwarf_the_residuals(monkeypatch):
    data = crossed_table(effects=1e4)
    fits = both_fits(
        "y ~ x + (1 | subject) + (1 | rater)", data, monkeypatch, residual="ar1(visit | subject)"
    )
    assert_allclose(*(fit.predict(data, interval="confidence", df="normal").se for fit in fits), rtol=1e-3)
    assert_allclose(*(fit.residuals for fit in fits), atol=1e-3)


@pytest.mark.filterwarnings("ignore::lmmcore.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_arma_is_no_worse_than_the_orders_that_it_holds(seed):
    noise = np.random.default_rng(seed).normal(size=(2, 60))
    person, day = np.divmod(np.arange(noise.size), 60)
    data = {"y": lfilter([1, 0.5], [1, 1.1, 0.6], noise).ravel(), "person": person, "day": day}
    whole, *parts = (
        lmm.fit("y ~ 1", data, residual=f"arma(day | person, {orders})", method="ml").criterion
        for orders in ("p=2, q=1", "p=2", "q=1", "p=1, q=1")
    )
    assert whole <= min(parts) + 1e-6


def test_a_wild_trial_point_leaves_no_trace(monkeypatch):
    """On this simulated table the search tries variances for which the fixed columns are conditioned anew."""
    data = pd.read_csv(Path(__file__).with_name("wild_search.csv"))
    options = {"method": "ml", "sigma": 0.7, "residual": "ar1(t | id, by=arm) + by(f) + varPower(k)"}
    with pytest.warns(lmm.SingularFitWarning):
        ours, theirs = both_fits("y ~ x + arm + f + (1 | rater)", data, monkeypatch, **options)
    assert_allclose((ours.coef - theirs.coef) / theirs.se, 0, atol=1e-4)
