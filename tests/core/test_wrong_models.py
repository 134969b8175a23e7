"""Wrong models, whose criteria have several optima; and fits at the limit of rounding."""

import numpy as np
import pytest

import lmmcore as lmm
import oracle

pytestmark = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")

VARIANCES = np.r_[0, np.logspace(-6, 4, 600)][:, None]


def least_over_grid(y, v, variances):
    """The REML criterion of a meta-analysis."""
    w = 1 / (v + variances)
    squares = (w * (y - (w @ y / w.sum(axis=1))[:, None]) ** 2).sum(axis=1)
    return (np.log(w.sum(axis=1)) - np.log(w).sum(axis=1) + squares).min() + (len(y) - 1) * np.log(2 * np.pi)


@pytest.mark.parametrize(
    ("studies", "seed"), [(8, 22), *((count, seed) for count in (8, 200, 20_000) for seed in range(6))]
)
def test_a_meta_analysis_whose_small_studies_vary_more(studies, seed):
    rng = np.random.default_rng(seed)
    v = 0.05 * np.exp(rng.normal(size=studies) * 2.5)
    y = np.sqrt(v) * rng.normal(size=studies) * np.where(v > 0.05, 3, 1)
    y += rng.normal(size=studies) * rng.choice([0, 0.1, 0.3])
    fit = lmm.fit("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(studies)}, weights=1 / v, sigma=1)
    assert fit.converged and fit.criterion <= least_over_grid(y, v, VARIANCES[:: 1 + studies // 2000]) + 1e-6


def test_a_weighted_random_intercept():
    rng = np.random.default_rng(68)
    v, g = np.exp(rng.normal(size=200) * 1.5), np.repeat(np.arange(200), 3)
    y = (np.sqrt(v) * rng.normal(size=200) * np.where(v > 1, 2, 0))[g] + np.sqrt(v)[g] * rng.normal(size=600)
    fit = lmm.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, weights=1 / v[g])
    terms = [{"groups": g, "Z": np.ones((600, 1))}]
    grid = [
        oracle.evaluate(np.ones((600, 1)), terms, y, [np.array([[ratio]])], "reml", 1 / v[g]).criterion
        for ratio in (0, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10)
    ]
    assert fit.criterion <= min(grid) + 1e-6 and len(fit.diagnostics.optima) == 2


@pytest.mark.parametrize("seed", [107, *range(8)])
def test_strata_whose_means_differ(seed):
    rng = np.random.default_rng(seed)
    f, sd = np.repeat(np.arange(3), 20), np.exp(rng.normal(size=3) * 0.7)
    y = rng.normal(size=3)[f] + sd[f] * rng.normal(size=60)
    fit = lmm.fit("y ~ 1", {"y": y, "f": f}, residual="by(f)", method="ml")
    means = np.linspace(y.min(), y.max(), 4001)[:, None, None]
    grid = 20 * (np.log(2 * np.pi * ((y.reshape(3, 20) - means) ** 2).mean(axis=2)) + 1).sum(axis=1)
    assert fit.criterion <= grid.min() + 1e-6


@pytest.mark.parametrize("seed", [11, *range(8)])
def test_compound_symmetry_ends_no_higher_than_the_random_intercept_in_it(seed):
    rng = np.random.default_rng(seed)
    sizes = np.r_[rng.integers(1, 4, rng.choice([5, 30, 300])), rng.integers(30, 60, rng.integers(2, 8))]
    g = np.repeat(np.arange(len(sizes)), sizes)
    effects = rng.normal(size=len(sizes)) * np.where(sizes < 10, rng.uniform(0, 2), rng.uniform(0, 0.2))
    data = {"y": effects[g] + rng.normal(size=len(g)), "g": g}
    assert (
        lmm.fit("y ~ 1", data, residual="cs(1 | g)").criterion
        <= lmm.fit("y ~ (1 | g)", data).criterion + 1e-6
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_large_balanced_nested_fits_converge(method):
    g = np.arange(500_000) // 5
    model = lmm.Model("~ 1 + (1 | g) + (1 | h)", {"g": g, "h": g // 10})
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=len(g)) + rng.normal(size=100_000)[g] + rng.normal(size=10_000)[g // 10]
        assert model.fit(y=y, method=method).converged


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("rows", [1000, 100_000])
def test_an_exact_fit_is_named_in_a_nested_model(rows, method):
    rng, g = np.random.default_rng(0), np.arange(rows) // 5
    x = rng.normal(size=rows)
    y = 2 * x + rng.normal(size=rows // 5)[g] + rng.normal(size=rows // 50)[g // 10]
    with pytest.raises(lmm.LmmError, match="no residual variation"):
        lmm.fit("y ~ x + (1 | g) + (1 | h)", {"y": y, "x": x, "g": g, "h": g // 10}, method=method)


@pytest.mark.parametrize("least", [1e-3, 1e-6, 1e-9])
def test_one_dominant_study_does_not_hide_the_heterogeneity(least):
    y, v = np.array([4.3, 0.03, 7, -3.7]), np.array([4, least, 49, 6])
    fit = lmm.fit("y ~ 1 + (1 | g)", {"y": y, "g": range(4)}, weights=1 / v, sigma=1)
    assert fit.criterion == pytest.approx(least_over_grid(y, v, VARIANCES), abs=1e-3)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e5])
def test_one_dominant_group_does_not_hide_a_slope(size):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(8), 5)
    x = rng.normal(size=40) * np.where(g == 0, size, 1)
    y = x * (1 + 3 * rng.normal(size=8)[g]) + rng.normal(size=40)
    fit = lmm.fit("y ~ x + (0 + x | g)", {"y": y, "x": x, "g": g})
    at_truth = oracle.evaluate(
        np.c_[np.ones(40), x], [{"groups": g, "Z": x[:, None]}], y, [np.array([[9.0]])], "reml"
    )
    assert fit.criterion <= at_truth.criterion


def test_correlated_effects_end_no_higher_than_independent_ones_under_wild_weights():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        g = np.repeat(np.arange(80), rng.integers(1, 12, 80))
        w, x = np.exp(3 * rng.normal(size=80))[g] * np.exp(rng.normal(size=len(g))), rng.normal(size=len(g))
        y = (
            rng.standard_t(2, size=80)[g] * w ** -rng.uniform(0, 0.5)
            + x * rng.normal(size=80)[g] * rng.random()
        )
        data = {"g": g, "x": x, "y": y + rng.normal(size=len(g)) * w ** -rng.uniform(0, 0.5)}
        free, independent = (
            lmm.fit(f"y ~ x + (x {bar} g)", data, weights=w).criterion for bar in ("|", "||")
        )
        assert free <= independent + 1e-6


def test_a_toeplitz_term_beside_a_slope_ends_no_higher_than_the_structures_in_it():
    for seed in range(12):
        rng, (g, v) = np.random.default_rng(seed), np.divmod(np.arange(120).repeat(2), 4)
        x = rng.normal(size=120).repeat(2)
        effects = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 4)) * 3
        data = {"g": g, "v": v, "x": x, "y": effects[g, v] + x * effects[g, 0] + rng.normal(size=240)}
        toep, *others = (
            lmm.fit(f"y ~ 1 + {name}(0 + factor(v) | g, hom=TRUE) + (0 + x | g)", data).criterion
            for name in ("toep", "ar1", "cs")
        )
        assert toep <= min(others) + 1e-6
