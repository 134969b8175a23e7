"""What each picture draws, against values found another way."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plot_cases import SLOPES, intervals, names, quiet_fit, ticks, title
from scipy.stats import norm

import lmmcore as lmm
from lmmcore import plot


def dense_studentized(fit, data, y, weights):
    """For sleepstudy with slopes. The residuals are a multiple of Py, which has the covariance P."""
    X, same = np.c_[np.ones(len(data)), data.Days], np.equal.outer(*[data.Subject.to_numpy()] * 2)
    inverse = np.linalg.inv(
        same * (X @ fit.cov_re["Subject"].to_numpy() @ X.T) + np.diag(fit.sigma**2 / weights)
    )
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    return P @ y.to_numpy() / np.sqrt(np.diag(P))


def test_right_weights_give_a_level_line():
    rng, g, w = np.random.default_rng(0), np.arange(3000) // 3, np.tile([1, 1, 20.0], 1000)
    y = 2 * rng.standard_normal(1000)[g] + rng.standard_normal(3000) / np.sqrt(w)
    means = plot.scale_location(lmm.fit("y ~ (1 | g)", {"y": y, "g": g}, weights=w), w).lines[1].get_ydata()
    # E sqrt|z| is 0.822, and a mean of 1,000 has a standard error of 0.011.
    assert_allclose(means, 0.822, atol=0.035)


def test_a_row_that_is_fitted_exactly_is_left_out(sleep):
    fit = lmm.fit("Reaction ~ Days + odd + (1 | Subject)", sleep.assign(odd=np.arange(180) == 7))
    for ax in plot.qq(fit), plot.scale_location(fit):
        assert len(ax.lines[0].get_xdata()) == 179 and "fitted exactly: 1 row" in title(ax)


def test_residuals_allow_for_weights_an_offset_and_dropped_rows(sleep):
    data = sleep.assign(w=np.arange(180) % 4, o=10 * np.sin(np.arange(180)))
    fit, used = lmm.fit(SLOPES, data, weights="w", offset="o"), data[data.w > 0]
    own = (fit.ranef["Subject"] + fit.coef).loc[used.Subject].to_numpy()
    fitted = own[:, 0] + own[:, 1] * used.Days + used.o
    scaled = (used.Reaction - fitted) * np.sqrt(used.w) / fit.sigma
    assert_allclose(plot.residuals(fit).lines[0].get_xydata(), np.c_[fitted, scaled])
    own = dense_studentized(fit, used, used.Reaction - used.o, used.w)
    assert_allclose(plot.scale_location(fit).lines[0].get_xydata(), np.c_[fitted, np.sqrt(abs(own))])
    for x in ("o", "Days"):
        for given in (data[x], used[x], used[x].to_numpy()):
            assert_array_equal(plot.residuals(fit, given).lines[0].get_xdata(), used[x])


def test_the_line_of_local_means(slopes, sleep):
    points, means, _ = plot.residuals(slopes).lines
    ordered = points.get_xydata()[np.argsort(points.get_xdata())]
    assert_allclose(means.get_xydata(), ordered.reshape(6, 30, 2).mean(axis=1))


def test_residuals_by_a_factor_allow_for_its_variances():
    data = lmm.datasets.load("Orthodont")
    fit = lmm.fit("distance ~ age + Sex + (1 | Subject)", data, residual="by(Sex)")
    scaled = fit.residuals / data.Sex.astype(str).map(fit.residual_structure.sd)
    assert_allclose(plot.residuals(fit, "Sex").lines[0].get_ydata(), scaled)
    scaled /= np.sqrt(1 - fit.influence()["leverage"])
    ax = plot.scale_location(fit, "Sex")
    assert ticks(ax.xaxis) == ["Female", "Male"]
    assert_allclose(ax.lines[0].get_xydata(), np.c_[data.Sex == "Male", np.sqrt(abs(scaled))])
    assert_allclose(ax.lines[1].get_ydata(), np.sqrt(abs(scaled)).groupby(data.Sex == "Male").mean())


def test_qq_of_the_residuals(slopes, sleep):
    points, line = plot.qq(slopes).lines
    assert_allclose(points.get_xdata(), norm.ppf(np.arange(0.5, 180) / 180))
    own = np.sort(dense_studentized(slopes, sleep, sleep.Reaction, np.ones(180)))
    assert_allclose(points.get_ydata(), own)
    assert_allclose(np.interp(norm.ppf([0.25, 0.75]), *line.get_data()), np.quantile(own, [0.25, 0.75]))


def test_groups_that_say_nothing_of_a_slope_are_left_out_of_its_qq(sleep):
    data = sleep[(sleep.Subject > 310) | (sleep.Days == 0)]
    ax = plot.qq(lmm.fit("Reaction ~ Days + (Days || Subject)", data), effect="Days")
    assert len(ax.lines[0].get_xdata()) == 15
    assert "3 groups" in title(ax)


def test_trajectories(sleep):
    data = sleep.sample(frac=1, random_state=0)
    fit, days = lmm.fit(SLOPES, data, offset=np.full(180, 7.0)), np.arange(10)
    ax = plot.trajectories(fit, "Days")
    own = fit.ranef["Subject"] + fit.coef
    assert names(ax) == [*map(str, own.index), "Population"]
    for number, (subject, (intercept, slope)) in enumerate(own.iterrows()):
        points, line = ax.lines[2 * number : 2 * number + 2]
        assert_allclose(points.get_xydata(), data.loc[data.Subject == subject, ["Days", "Reaction"]])
        assert_allclose(line.get_xydata(), np.c_[days, 7 + intercept + slope * days])
        assert_allclose(ax.texts[number].xy, line.get_xydata()[-1])
    assert_allclose(ax.lines[-1].get_ydata(), 7 + fit.coef["Intercept"] + fit.coef["Days"] * days)
    assert (ax.get_xlabel(), ax.get_ylabel(), title(ax)) == ("Days", "Reaction", "")


def test_trajectories_by_a_factor(sleep):
    data = lmm.datasets.load("Orthodont")
    fit = lmm.fit("distance ~ age * Sex + (1 | Subject)", data)
    ax = plot.trajectories(fit, "age", by="Sex")
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sorted(legend) == ["Female", "Male"]
    for sex, line in zip(legend, ax.lines[-2:], strict=True):
        assert_allclose(
            line.get_ydata(), fit.predict({"age": [8, 10, 12, 14], "Sex": [sex] * 4}, random=False)
        )
        own = [points for points in ax.lines[:-2:2] if points.get_color() == line.get_color()]
        assert sorted(np.concatenate([each.get_ydata() for each in own])) == pytest.approx(
            sorted(data.distance[data.Sex == sex])
        )
    ax = plot.trajectories(lmm.fit(SLOPES, sleep), "Days", by=sleep.Days > 4, groups=308)
    assert [list(line.get_xdata()) for line in ax.lines[1:4:2]] == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]
    with pytest.raises(lmm.LmmError, match="27 levels"):
        plot.trajectories(fit, "age", by="Subject")


def test_a_sample_of_trajectories_has_every_level():
    ids = np.arange(200) // 4
    data = {
        "id": ids,
        "t": np.arange(200) % 4,
        "rare": ids == 7,
        "y": np.sin(ids) + np.cos(np.arange(200)) / 3,
    }
    ax = plot.trajectories(lmm.fit("y ~ t + rare + (1 | id)", data), "t", by="rare")
    assert [line.get_color() for line in ax.lines[:-2:2]].count(ax.lines[-1].get_color()) == 1


def test_slopes_and_a_reml_profile_say_what_they_are(slopes):
    assert (
        plot.marginal_means(slopes.marginal_slopes("Days"))
        .get_ylabel()
        .startswith("Slope of Reaction in Days")
    )
    curve = plot.profile(slopes, "sigma", criterion="reml").lines[0]
    assert curve.get_xdata()[curve.get_ydata().argmin()] == pytest.approx(slopes.sigma)


def test_trajectories_keep_outer_effects_and_leave_out_inner_ones(oats):
    cells = lmm.datasets.load("Oats").groupby(["Variety", "nitro"], observed=True)["yield"].mean()
    block, plot_effect = (
        oats.ranef["Block"].loc["II"].item(),
        oats.ranef["Block:Variety"].loc["II", "Victory"],
    )
    ax = plot.trajectories(oats, "nitro", "Variety:Block", groups=("II", "Victory"))
    assert_allclose(ax.lines[1].get_ydata(), cells["Victory"] + block + plot_effect.item())
    assert title(ax) == "Block:Variety II:Victory"
    ax = plot.trajectories(oats, "nitro", "Block", groups=["II", "I"])
    assert_allclose(ax.lines[1].get_ydata(), cells.groupby("nitro").mean() + block)
    assert_allclose(ax.lines[-1].get_ydata(), cells.groupby("nitro").mean())
    assert title(ax) == "The lines leave out the effects of Block:Variety."


def test_trajectories_along_a_random_slope_alone_for_a_new_response(sleep):
    fit = lmm.Model("Reaction ~ 1 + (Days | Subject)", sleep).fit(y=np.log(sleep.Reaction))
    ax = plot.trajectories(fit, "Days", groups=309)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[0:10, np.log(sleep.Reaction[10:20])])
    assert ax.get_ylabel() == "y"


def test_the_population_line_of_a_small_arm_has_every_visit(sleep):
    data = sleep.assign(arm=sleep.index < 40, other=np.sin(np.arange(180)))
    fit = lmm.fit("Reaction ~ Days + other + (1 | Subject)", data)
    means = fit.predict(random=False)[data.arm].groupby(data.Days).mean()
    assert_allclose(plot.trajectories(fit, "Days", by=data.arm).lines[-1].get_xydata(), means.reset_index())


def test_the_population_line_averages_over_a_coarser_x(slopes, sleep):
    line = plot.trajectories(slopes, sleep.Days // 5, groups=308).lines[-1]
    assert_allclose(line.get_ydata(), slopes.coef["Intercept"] + slopes.coef["Days"] * np.array([2, 7]))


def test_a_profile_against_refits_and_lme4(slopes, sleep):
    curve, cutoff, interval = plot.profile(slopes, "Days").lines
    least = lmm.fit(SLOPES, sleep, method="ml").criterion
    for value, height in curve.get_xydata()[::5]:
        held = lmm.fit("Reaction ~ 1 + (Days | Subject)", sleep, method="ml", offset=value * sleep.Days)
        assert height**2 == pytest.approx(held.criterion - least, abs=1e-6)
    assert_allclose(cutoff.get_ydata(), norm.ppf(0.975))
    assert_allclose(interval.get_xdata(), [7.3587, 13.5759], atol=1e-4)
    assert title(plot.profile(slopes, "sd(Days | Subject)")) == "95% interval: 3.801 to 8.753"


def test_a_variance_of_zero():
    y = np.tile([1.0, 2, 4], 6) + np.repeat(np.arange(6) / 100, 3)
    fit = quiet_fit("y ~ 1 + (1 | g)", {"y": y, "g": np.repeat(np.arange(6), 3)})
    ax = plot.caterpillar(fit)
    assert not intervals(ax)[:, :, 0].any()
    assert "estimated as zero" in title(ax)
    assert plot.profile(fit, "sd(Intercept | g)").lines[2].get_xdata()[0] == 0
    with pytest.raises(lmm.LmmError, match="estimated as zero"):
        plot.qq(fit, "g")


def test_marginal_means_of_two_factors(oats):
    cells = lmm.datasets.load("Oats").groupby(["Variety", "nitro"], observed=True)["yield"].mean()
    means = oats.marginal_means(["nitro", "Variety"])
    ax, table = plot.marginal_means(means, level=0.9), means.table(level=0.9)
    assert ticks(ax.xaxis) == ["0.0", "0.2", "0.4", "0.6"]
    varieties = [text.get_text() for text in ax.get_legend().get_texts()]
    assert varieties == ["Golden Rain", "Marvellous", "Victory"]
    for number, variety in enumerate(varieties):
        assert_allclose(ax.lines[number].get_ydata(), cells[variety])
        assert_array_equal(ax.lines[number].get_xdata().round(), range(4))
        assert_allclose(intervals(ax, number)[:, :, 1], table.xs(variety, level=1)[["lower", "upper"]])
    assert_allclose(plot.marginal_means(oats.marginal_means([])).lines[0].get_ydata(), cells.mean())


def test_marginal_means_along_a_covariate(slopes):
    means = slopes.marginal_means("Days", at={"Days": [9, 0, 2]})
    ax, days = plot.marginal_means(means), np.array([0, 2, 9])
    assert_allclose(ax.lines[0].get_xydata(), np.c_[days, 251.4051 + 10.46729 * days], rtol=1e-6)
    band = {tuple(vertex) for vertex in ax.collections[0].get_paths()[0].vertices}
    assert band == {*means.table()["lower"].items(), *means.table()["upper"].items()}


def test_an_empty_cell_is_left_out_and_said_to_be():
    data = lmm.datasets.load("Oats").query("Variety != 'Victory' or nitro > 0")
    fit = quiet_fit("yield ~ factor(nitro) * Variety + (1 | Block)", data)
    with pytest.warns(lmm.AliasedColumnWarning):
        ax = plot.marginal_means(fit.marginal_means(["nitro", "Variety"]))
    assert_array_equal(np.isnan(ax.lines[2].get_ydata()), [True, False, False, False])
    assert "left out: 1 mean" in title(ax)


@pytest.mark.parametrize(("penalties", "scale"), [(None, "log"), ([0, 1, 9], "symlog"), ([0], "linear")])
def test_the_lasso_path_of_one_slope_is_a_soft_threshold(sleep, penalties, scale):
    fit = quiet_fit("Reaction ~ Days + twice + (Days | Subject)", sleep.assign(twice=2 * sleep.Days))
    ax = plot.lasso_path(lmm.lasso_path(fit, penalties))
    penalty, coef = ax.lines[0].get_data()
    assert_allclose(coef, np.maximum(fit.coef["Days"] - penalty * fit.se["Days"] ** 2, 0), atol=1e-9)
    assert (names(ax), ax.get_xscale(), bool(ax.xaxis_inverted())) == (["Days"], scale, True)


def test_a_crowded_lasso_path_names_the_largest(oats):
    path = lmm.lasso_path(oats)
    ax, coef = plot.lasso_path(path), path.coef.drop(columns="Intercept")
    least = coef.iloc[-1].abs().idxmin()
    assert_allclose(intervals(ax)[0, :, 1], coef[least])
    assert_allclose([line.get_ydata() for line in ax.lines[:10]], coef.drop(columns=least).T)
    assert len(set(names(ax))) == 10
    assert "10 of 11 penalised" in title(ax)
    assert not names(plot.lasso_path(lmm.lasso_path(oats, [1e6])))


@pytest.mark.parametrize(
    "convert",
    [lambda t: t, lambda t: t.dt.date, lambda t: t.dt.tz_localize("Asia/Tokyo"), lambda t: pl.from_pandas(t)],
)
def test_dates_along_x(sleep, slopes, convert):
    dates = convert(pd.Timestamp("2024-03-01") + pd.to_timedelta(sleep.Days**2, unit="D"))
    ax = plot.residuals(slopes, dates)
    assert_allclose(ax.lines[0].get_xdata(), 19783 + sleep.Days**2)  # days since 1970
    for each in (ax, plot.trajectories(slopes, dates)):
        each.figure.canvas.draw()
        assert "Apr" in ticks(each.xaxis)


def test_a_grouping_along_x(sleep):
    shuffled = sleep.sample(frac=1, random_state=0).assign(Subject=lambda rows: rows.Subject.astype(str))
    fit = lmm.fit("Reaction ~ Days + (1 | Subject)", shuffled)
    ax = plot.residuals(fit, "Subject")
    x, y = ax.lines[0].get_data()
    assert np.array(ticks(ax.xaxis))[x.astype(int)].tolist() == shuffled.Subject.tolist()
    assert_allclose(y, fit.residuals / fit.sigma)


def test_an_interaction_of_groupings_along_x(oats):
    data, ax = lmm.datasets.load("Oats"), plot.residuals(oats, "Block:Variety")
    labels = np.array(ticks(ax.xaxis))[ax.lines[0].get_xdata().astype(int)]
    assert labels.tolist() == (data.Block + ":" + data.Variety).tolist()
