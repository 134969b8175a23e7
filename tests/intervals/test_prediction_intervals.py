"""Prediction errors, their intervals, and influence, against dense formulas and lme4."""

import numpy as np
import pandas as pd
import pytest
from dense_intervals import prediction_variances
from interval_cases import AFTER_THE_FIT, FIGURES, fit_quietly, load
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import designs
import lmmcore as lmm
from lmmcore._common.distributions import t_quantile
from lmmcore.core import Columns
from lmmcore.core._inference.row_variances import fitted_target
from lmmcore.core._input.reading import read_matrix
from lmmcore.core._input.target import Target, TermRows


def new_rows(problem, rng, count):
    """Any combination of fitted levels, and new ones. Terms on one grouping agree."""
    by_grouping, terms = {}, []
    for term in problem.terms:
        drawn = np.maximum(rng.integers(-3, len(np.unique(term["groups"])), count), -1).astype(np.int32)
        codes = by_grouping.setdefault(term["groups"].tobytes(), drawn)
        terms.append((codes, rng.standard_normal((count, term["Z"].shape[1]))))
    return problem.X[rng.integers(0, len(problem.X), count)] * rng.uniform(0.5, 2, (count, 1)), terms


@pytest.mark.parametrize(
    ("name", "lost_rank"),
    [(name, 0) for name in designs.NAMES if name != "crossed_for_lapack"]
    + [
        (name, 1)
        for name in ("single_3", "weighted", "sparsely_crossed", "merged_terms", "overlapping_terms")
    ],
)
def test_row_variances_against_the_dense_formula(name, lost_rank):
    problem, rng = designs.make(name), np.random.default_rng(lost_rank)
    covariances = designs.covariances(rng, problem.terms, lost_rank)
    solution = problem.design().solve(problem.y, covariances)
    X, terms = new_rows(problem, rng, 150)
    target = Target(
        read_matrix(sparse.csr_matrix(X) if problem.is_sparse else X, "X") if X.size else Columns(150, 0, {}),
        [TermRows(codes, read_matrix(Z, "Z")) for codes, Z in terms],
        with_new_effects=not lost_rank,
    )
    found = np.concatenate(
        [solution._data.row_variances(each) for each in (target, fitted_target(solution._data))]
    )
    stacked = [
        (np.append(codes, np.unique(term["groups"], return_inverse=True)[1]), np.vstack([Z, term["Z"]]))
        for (codes, Z), term in zip(terms, problem.terms, strict=True)
    ]
    expected = prediction_variances(problem, covariances, np.vstack([X, problem.X]), stacked, not lost_rank)
    assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


def test_threads_do_not_change_row_variances():
    problem = designs.make("nested")
    X, terms = new_rows(problem, np.random.default_rng(0), 9000)
    target = Target(read_matrix(X, "X"), [TermRows(codes, read_matrix(Z, "Z")) for codes, Z in terms])
    one, three = (problem.design(threads=n).fit(problem.y)._data.row_variances(target) for n in (1, 3))
    assert_array_equal(one, three)


def test_influence_as_lme4(sleep_fit):
    table = sleep_fit.influence()
    assert_allclose(table.leverage[:5], AFTER_THE_FIT["leverage"], rtol=1e-5)
    for name in ("studentized", "cooks_distance"):
        assert_allclose(table[name][:12], FIGURES["sleepstudy"][name], rtol=1e-5)
    assert_allclose(sleep_fit.ranef["Subject"].iloc[0], AFTER_THE_FIT["ranef_308"], rtol=1e-4)
    assert_allclose(
        sleep_fit.ranef_cov["Subject"][:2], AFTER_THE_FIT["conditional_covariance_308"], rtol=1e-5
    )


def test_weighted_leverage_is_the_pull_on_the_fitted_value(sleep_table):
    fit = lmm.fit("Reaction ~ Days + (Days | Subject)", sleep_table, weights=1 + np.arange(180) % 7)
    covariances = [fit.cov_re["Subject"] / fit.sigma**2]
    pulls = [fit._model.design.solve(np.eye(180)[i], covariances).fitted[i] for i in range(9)]
    assert_allclose(fit.influence().leverage[:9], pulls, rtol=1e-9)


def test_a_row_with_its_own_coefficient_has_no_distance(sleep_table):
    table = sleep_table.assign(own=np.arange(180) == 4)
    influence = lmm.fit("Reaction ~ Days + own + (1 | Subject)", table).influence()
    assert influence.leverage[4] == pytest.approx(1)
    assert influence.cooks_distance.isna().tolist() == table.own.tolist()


def test_a_huge_variance_ratio_keeps_its_digits():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 5)
    fit = lmm.fit(
        "y ~ 1 + (1 | g)", {"y": 1e6 * rng.standard_normal(12)[g] + rng.standard_normal(60), "g": g}
    )
    assert_allclose(fit.influence().leverage, 1 / 5, rtol=1e-10)


def test_without_a_random_term_the_intervals_are_those_of_least_squares(sleep_table):
    fit = lmm.fit("Reaction ~ Days", sleep_table)
    table = fit.predict({"Days": [12.0]}, interval="prediction", level=0.9, weights=4)
    se = fit.sigma * np.sqrt(1 / 4 + 1 / 180 + 7.5**2 / (18 * 82.5))
    mean = fit.coef @ [1, 12]
    assert_allclose(table.iloc[0], [mean, se, 178, *stats.t.interval(0.9, 178, mean, se)])


def test_balanced_intervals_have_their_closed_forms():
    """With mean squares B on 5 df and W on 24, every variance is a combination of the two."""
    table = load("Dyestuff")
    fit = lmm.fit("Yield ~ 1 + (1 | Batch)", table)
    W, B = fit.sigma**2, 5 * table.groupby("Batch").Yield.mean().var()

    def expect(row, variance, by_B, by_W):
        assert row.se**2 == pytest.approx(variance)
        assert row.df == pytest.approx(variance**2 / ((by_B * B) ** 2 / 5 + (by_W * W) ** 2 / 24), rel=1e-4)
        assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, row.df) * row.se)

    new = {"Batch": ["A", "new"]}
    means = fit.predict(new, new_groups="population", interval="confidence")
    observed = fit.predict(new, new_groups="population", interval="prediction")
    expect(means.iloc[0], W / 5 - W**2 / B / 6, W**2 / B**2 / 6, 1 / 5 - W / B / 3)
    expect(means.iloc[1], B / 30, 1 / 30, 0)
    expect(observed.iloc[0], 6 * W / 5 - W**2 / B / 6, W**2 / B**2 / 6, 6 / 5 - W / B / 3)
    expect(observed.iloc[1], 7 * B / 30 + 4 * W / 5, 7 / 30, 4 / 5)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_leaving_effects_out_is_a_new_group(interval, sleep_fit, sleep_table):
    expected = sleep_fit.predict(sleep_table.assign(Subject=0), new_groups="population", interval=interval)
    assert_allclose(sleep_fit.predict(sleep_table[["Days"]], random=False, interval=interval), expected)
    assert_allclose(sleep_fit.predict(random=False, interval=interval), expected)
    x = np.column_stack([np.ones(180), sleep_table.Days])
    cov = sleep_fit.vcov.values + (interval == "prediction") * sleep_fit.cov_re["Subject"].values
    assert_allclose(expected.se**2, ((x @ cov) * x).sum(1) + (interval == "prediction") * sleep_fit.sigma**2)


def test_weights_offsets_and_missing_rows(sleep_table):
    table = sleep_table.assign(w=1.0 + np.arange(180) % 3, o=np.arange(180.0)).set_axis(np.arange(180) + 5)
    table.loc[9, "Days"] = np.nan
    fit = lmm.fit("Reaction ~ Days + (Days | Subject)", table, weights="w", offset="o")
    own, new = fit.predict(interval="prediction"), fit.predict(table, interval="prediction", weights="w")
    assert new.loc[9].isna().all()
    pd.testing.assert_frame_equal(new.drop(9), own)
    assert_allclose(own.estimate, fit.fitted)
    assert_allclose(own.se**2 - fit.predict(interval="confidence").se ** 2, fit.sigma**2 / table.w.drop(9))
    assert new.equals(fit.predict(table, interval="prediction", weights=table.w.values))
    with pytest.raises(lmm.LmmError, match="weights="):
        fit.predict(table, interval="prediction")
    assert fit.predict(table[:0], interval="confidence").shape == (0, 5)


def test_a_mean_that_is_not_estimable_has_no_interval(sleep_table):
    fit = fit_quietly("Reaction ~ Days + twice + (1 | Subject)", sleep_table.eval("twice = 2 * Days"))
    with pytest.warns(lmm.AliasedColumnWarning):
        table = fit.predict({"Days": [1, 1], "twice": [2, 3]}, random=False, interval="confidence")
    plain = lmm.fit("Reaction ~ Days + (1 | Subject)", sleep_table)
    assert_allclose(table[:1], plain.predict({"Days": [1]}, random=False, interval="confidence"), rtol=1e-6)
    assert table.iloc[1].isna().all()


def test_other_degrees_of_freedom(sleep_fit):
    for df, law in [("normal", stats.norm), ("residual", stats.t(178))]:
        table = sleep_fit.predict(interval="confidence", df=df, level=0.8)
        assert_allclose(table.estimate - table.lower, law.ppf(0.9) * table.se)


@pytest.mark.parametrize("tail", [0.4, 0.025, 1e-6])
def test_interpolated_quantiles(tail):
    degrees = np.concatenate([np.geomspace(0.7, 1e8, 2000), [np.inf, np.nan]])
    assert_allclose(t_quantile(tail, degrees), stats.t.isf(tail, degrees), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"interval": True}, "'confidence'"),
        ({"interval": "confidence", "level": 1}, "level"),
        ({"interval": "confidence", "df": "kenward-roger"}, "'satterthwaite'"),
        ({"interval": "confidence", "weights": 2}, "weights are for"),
        ({"interval": "prediction", "weights": 0}, "positive"),
        ({"interval": "prediction", "weights": [1, 2]}, "weights"),
        ({"level": 0.9}, "interval="),
    ],
)
def test_interval_refusals(options, phrase, sleep_fit, sleep_table):
    with pytest.raises(lmm.LmmError, match=phrase):
        sleep_fit.predict(sleep_table, **options)


def test_groupings_that_agree_only_in_the_fit(sleep_table):
    table = sleep_table.assign(twin=sleep_table.Subject)
    fit = lmm.fit("Reaction ~ Days + (1 | Subject) + (0 + Days | twin)", table)
    plain = lmm.fit("Reaction ~ Days + (Days || Subject)", table)
    assert_allclose(
        fit.predict(table, interval="prediction"), plain.predict(interval="prediction"), rtol=1e-6
    )
    with pytest.raises(lmm.LmmError, match="one grouping"):
        fit.predict({"Days": [1], "Subject": [308], "twin": [309]}, interval="confidence")
