"""Wrong models, whose criteria have several optima; and fits at the limit of rounding."""

import numpy as np
import pytest

import lmmcore as lmm
import oracle

pytestmark = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")

VARIANCES = np.r_[0, np.logspace(-6, 4, 600)][:, None]


@pytest.mark.parametrize(
    ("studies", "seed"), [(8, 22), *((count, seed) for count in (8, 200, 20_000) for seed in range(6))]
)
def test_a_meta_analysis_whose_small_studies_vary_more(studies, seed):
    rng = np.random.default_rng(seed)
    v = 0.05 * np.exp(rng.normal(size=studies) * 2.5)
    y = np.sqrt(v) * rng.normal(size=studies) * np.where(v > 0.05, 3, 1)
    y += rng.normal(size=studies) * rng.choice([0, 0.1, 0.3])
    fit = lmm.fit("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(studies)}, weights=1 / v, sigma=1)
    w = 1 / (v + VARIANCES[:: 1 + studies // 2000])
    squares = (w * (y - (w @ y / w.sum(axis=1))[:, None]) ** 2).sum(axis=1)
    grid = np.log(w.sum(axis=1)) - np.log(w).sum(axis=1) + squares + (studies - 1) * np.log(2 * np.pi)
    assert fit.converged and fit.criterion <= grid.min() + 1e-6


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
