"""With 100,000 groups, a picture has few marks, keeps the extremes, and says what it leaves out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plot_cases import intervals, names, ticks, title
from scipy.stats import norm

import lmmcore as lmm
from lmmcore import plot

GROUPS, ROWS = 100_000, 300_000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, t = rng.permutation(np.arange(ROWS) // 3), rng.uniform(0, 10, ROWS)
    y = t + 2 * rng.normal(size=GROUPS)[g] + rng.normal(size=ROWS) + g % 2
    y[12345] += 40
    return pd.DataFrame({"y": y, "t": t, "g": 7 * g, "site": g % 2})


@pytest.fixture(scope="module")
def fit(data):
    return lmm.fit("y ~ t + (1 | g)", data)


def test_the_density_counts_every_row_and_shows_an_outlier(fit):
    ax = plot.residuals(fit)
    (cells,) = ax.collections
    top = cells.get_offsets()[:, 1].argmax()
    assert (cells.get_array().sum(), cells.get_array()[top]) == (ROWS, 1)
    assert cells.get_offsets()[top, 1] == pytest.approx(fit.residuals[12345] / fit.sigma, rel=0.03)
    assert cells.to_rgba(1.0)[0] < 0.7
    assert "300,000 rows" in title(ax)
    assert ax.lines[0].get_xdata()[0] < fit.fitted.quantile(0.003)


def test_qq_keeps_the_tails_and_leaves_no_gap(fit):
    ax, scaled = plot.qq(fit), np.sort(fit.influence().studentized)
    x, y = ax.lines[0].get_data()
    ranks = np.rint(norm.cdf(x) * ROWS - 0.5).astype(int)
    assert_allclose(y, scaled[ranks])
    assert {*range(500), *range(ROWS - 500, ROWS)} < set(ranks)
    assert np.diff(x[499:-499]).max() < 0.01
    assert len(x) <= 2000
    assert f"{len(x):,} of 300,000" in title(ax)


def test_the_caterpillar_names_the_extremes(fit):
    ax, modes = plot.caterpillar(fit), fit.ranef["g"]["Intercept"].sort_values()
    bars = intervals(ax)
    ranks = bars[:, 0, 1].astype(int) - 1
    assert_allclose(bars[:, :, 0].mean(axis=1), modes.iloc[ranks], atol=1e-12)
    assert {*range(10), *range(GROUPS - 10, GROUPS)} < set(ranks)
    assert_allclose(ax.lines[1].get_xdata(), modes)
    highest, lowest = (text.split()[1:] for text in names(ax))
    assert (highest, lowest) == ([*map(str, modes.index[:-4:-1])], [*map(str, modes.index[:3])])
    assert f"{len(bars)} of 100,000 groups" in title(ax)


def test_trajectories_of_a_stated_sample(fit, data):
    ax, means = plot.trajectories(fit, "t"), fit.fitted.groupby(data.g).mean().sort_values()
    assert names(ax) == [*map(str, means.index[::11111]), "Population"]
    rows = data[data.g == means.index[-1]].sort_values("t")
    assert_allclose(ax.lines[-2].get_xydata(), np.c_[rows.t, fit.fitted[rows.index]])
    x, y = ax.lines[-1].get_data()
    assert_allclose(y, fit.coef["Intercept"] + fit.coef["t"] * x)
    assert (x[0], x[-1], len(x)) == (data.t.min(), data.t.max(), 200)
    assert "10 of 100,000 groups" in title(ax)


def test_trajectories_of_two_huge_groups_keep_the_outlier(data):
    ax = plot.trajectories(lmm.fit("y ~ t + (1 | site)", data), "t")
    points = np.concatenate([line.get_ydata() for line in ax.lines[:4:2]])
    assert data.y[12345] in points
    assert f"{len(points):,} of their 300,000 rows" in title(ax)
    assert sum(len(line.get_xdata()) for line in ax.lines) < 4000


def test_many_levels_and_series_of_means(data):
    fit = lmm.fit("y ~ t + factor(k)", data[:2000].assign(k=np.arange(2000) % 100 + 500))
    ax = plot.marginal_means(fit.marginal_means("k"))
    assert ticks(ax.xaxis) == [str(500 + at) for at in ax.get_xticks()]
    assert title(ax) == f"One in {ax.get_xticks()[1]} of the 100 levels is named."
    ax = plot.marginal_means(fit.marginal_means(["t", "k"], at={"t": [0, 1]}))
    assert len(ax.lines) == 10
    assert "The first 10 of 100 series" in title(ax)
