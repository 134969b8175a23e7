"""Estimates of combinations, comparisons of marginal means, and slopes."""

import json

import numpy as np
import pandas as pd
import pytest
from inference_cases import HERE, figures, quiet_fit, table
from numpy.testing import assert_allclose
from scipy import stats

import lmmcore as lmm
from lmmcore._common.maxima import studentized_maximum

FROM_EMMEANS = json.loads((HERE / "contrast_figures.json").read_text())
DATA = table().assign(size=lambda d: np.exp(d.y / 4), step=lambda d: d.groupby("g").cumcount())
LEVELS = np.sort(DATA.g.unique())
KINSHIP = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(LEVELS, LEVELS)), LEVELS, LEVELS)


@pytest.fixture(scope="module")
def fit():
    return lmm.fit("y ~ a * x + b + (1 | g)", DATA)


@pytest.mark.filterwarnings("ignore::lmmcore.AliasedColumnWarning")
@pytest.mark.parametrize("case", FROM_EMMEANS, ids=lambda case: f"{case['formula']}: {case['ours']}")
def test_against_emmeans(case):
    fit = quiet_fit(case["formula"], DATA.loc[table(case["table"]).index], **case["options"] or {})
    got, want = eval(case["ours"], {"fit": fit}), figures(case["figures"])
    if "vcov" in case["ours"]:
        assert_allclose(got, want, rtol=2e-4)
        return
    assert_allclose(got[["estimate", "se", "df"]], want[:, :3], rtol=2e-4, atol=1e-5)
    # R's multivariate t is simulated to 0.001 in p, and at whole df.
    is_simulated = "against" in case["ours"] and "adjust" not in case["ours"]
    assert_allclose(got.p, want[:, 3], atol=2e-3 if is_simulated else 1e-4)
    limits = got[["lower", "upper"]].clip(-1e300, 1e300)
    assert_allclose(limits, want[:, 4:], rtol=2e-4, atol=0.02 * got.se.max() if is_simulated else 1e-4)


@pytest.mark.parametrize(
    ("options", "asked"),
    [
        ({"weights": "w"}, {"df": "kenward-roger"}),
        ({"weights": "w"}, {"cov": "cr2"}),
        ({"residual": "ar1(step | g) + by(c)"}, {"df": "kenward-roger-observed"}),
        ({"residual": "ar1(step | g)"}, {"cov": "cr3", "df": "residual"}),
        ({"residual": "by(c)"}, {"df": "between-within"}),
        ({"known": {"g": KINSHIP}}, {}),
    ],
    ids=str,
)
def test_every_route_to_a_contrast_agrees(options, asked):
    fit = quiet_fit("y ~ a * x + I(2 * x) + (1 | g)", DATA, **options)
    means = fit.marginal_means("a", at={"x": 2}, **asked)
    text = "a[T.a2] + 2 * a[T.a2]:x"
    row, tested = fit.estimate(text, **asked), fit.test(text, **asked).iloc[0]
    assert_allclose([row.t.iloc[0] ** 2, row.df.iloc[0]], [tested.F, tested.df_den], rtol=1e-6)
    assert_allclose(means.against("a1", adjust="none").iloc[:1], row, rtol=1e-7)
    assert_allclose(means.contrast({"c": {"a2": 1, "a1": -1}}), row, rtol=1e-7)
    assert_allclose(means.pairwise(adjust="none", reverse=True).iloc[:1], row, rtol=1e-7)
    assert_allclose(np.diag(means.vcov), means.table().se ** 2, rtol=1e-8)
    assert_allclose([-1, 1, 0] @ means.vcov @ [-1, 1, 0], row.se**2, rtol=1e-8)
    slopes = fit.marginal_slopes("x", "a", **asked).table()
    assert_allclose(slopes.iloc[1:2], fit.estimate("x + a[T.a2]:x + 2 * I(2 * x)", **asked), rtol=1e-7)
    # Dunnett's intervals are those of the bivariate t at the covariance of these very differences.
    found, differences = means.against("a1").iloc[0], np.array([[-1, 1, 0], [-1, 0, 1]])
    (v, c), (_, w) = differences @ means.vcov.to_numpy() @ differences.T
    reach = (found.upper - found.estimate) / found.se
    assert_allclose(
        [tail_of_two(value, c / np.sqrt(v * w), found.df) for value in (abs(found.t), reach)],
        [found.p, 0.05],
        1e-5,
    )


def tail_of_two(value, rho, df):
    """P(max |t| > value), from the direction of a spherical pair, whose squared length is 2 F."""
    angles = np.linspace(0, np.pi, 20_000, endpoint=False)
    longest = np.maximum(np.abs(np.cos(angles)), np.abs(np.cos(angles - np.arccos(rho))))
    return stats.f.sf((value / longest) ** 2 / 2, 2, df).mean()


@pytest.mark.parametrize("rho", [0.0, 0.5, -0.999])
def test_dunnetts_tail_keeps_its_digits(rho):
    values, df = np.array([0.5, 2, 4, 9, 20.0]), np.array([3, 7.5, 30, 12, 200])
    found = studentized_maximum(np.array([[1, rho], [rho, 1]]), two_sided=True).tail(values, df)
    assert_allclose(
        found,
        [tail_of_two(*pair) for pair in zip(values, [rho] * 5, df, strict=True)],
        2e-3 if rho < 0 else 1e-5,
    )


def test_dunnetts_published_quantiles():
    """Dunnett (1955, 1964), at 5% for five treatments and 10, 20 and infinite df."""
    equal, df = (np.eye(5) + 1) / 2, np.array([10, 20, np.inf])
    assert_allclose(
        studentized_maximum(equal, two_sided=True).quantile(0.05, df), [2.99, 2.73, 2.51], atol=0.006
    )
    assert_allclose(
        studentized_maximum(equal, two_sided=False).quantile(0.05, df), [2.56, 2.39, 2.23], atol=0.006
    )


def test_the_multivariate_t_of_all_pairs_is_tukeys():
    pairs = np.array([np.eye(4)[i] - np.eye(4)[j] for i in range(4) for j in range(i)])
    values = np.array([1.5, 2.5, 4, 9])
    found = studentized_maximum(pairs @ pairs.T / 2, two_sided=True).tail(values, np.full(4, 12.0))
    assert_allclose(found, stats.studentized_range.sf(np.sqrt(2) * values, 4, 12), rtol=3e-3)


def test_the_ways_to_give_combinations(fit):
    wanted = fit.estimate("x + 0.5 * a[T.a2]:x; b[T.b2] = b[T.b3] = 1,")
    assert list(wanted.index) == ["x + 0.5 * a[T.a2]:x", "b[T.b2] = 1", "b[T.b3] = 1"]
    assert_allclose(wanted.estimate.iloc[1], fit.coef["b[T.b2]"] - 1)
    weights = pd.Series({"x": 1, "a[T.a2]:x": 0.5})
    full = weights.reindex(fit.coef.index, fill_value=0).tolist()
    assert_allclose(wanted.iloc[0][["estimate", "se"]], [fit.coef @ full, np.sqrt(full @ fit.vcov @ full)])
    for given in (weights, dict(weights), full, [wanted.index[0]]):
        assert_allclose(fit.estimate(given), wanted.iloc[:1])
    for given in ({"n": full}, {"n": dict(weights)}, {"n": wanted.index[0]}, weights.to_frame("n").T):
        pd.testing.assert_frame_equal(fit.estimate(given), wanted.iloc[:1].set_axis(["n"]))
    assert_allclose(fit.estimate(list(fit.coef.index), level=0.8), fit.coef_table(level=0.8))


def test_one_sided_estimates(fit):
    both = fit.estimate("x, -x", level=0.9)
    less, greater = (fit.estimate("x, -x", alternative=side) for side in ("less", "greater"))
    assert_allclose(less.p, stats.t.cdf(both.t, both.df))
    assert_allclose(greater.p, stats.t.sf(both.t, both.df))
    assert_allclose(np.c_[greater.lower, less.upper], both[["lower", "upper"]])
    assert (less.lower == -np.inf).all() and (greater.upper == np.inf).all()


def test_what_is_not_estimable_is_nan_and_thirds_cancel():
    fit = quiet_fit("y ~ a * b + x + I(2 * x) + (1 | g)", table("gap"))
    with pytest.warns(lmm.AliasedColumnWarning, match="'x'"):
        found = fit.estimate("x, x + 2 * I(2 * x)")
    assert found.iloc[0].isna().all() and found.iloc[1].notna().all()
    means = fit.marginal_means(["b", "a"])
    with pytest.warns(lmm.AliasedColumnWarning):
        assert means.vcov.isna().sum().sum() == 17
    thirds = {("b1", "a1"): -1, ("b1", "a2"): 1 / 3, ("b1", "a3"): 1 / 3, ("b3", "a1"): 1 - 2 / 3}
    assert means.contrast({"thirds": thirds}).notna().all().all()


@pytest.mark.parametrize(
    ("term", "at", "derivative"),
    [
        ("log(x)", 1e-6, 1e6),
        ("I(x^3)", 0, 0),
        ("exp(x)", 5, np.exp(5)),
        ("pmax(x - 3, 0)", 3.0001, 1),
        ("scale(x)", 1e-17, 1 / DATA.x.std()),
    ],
)
def test_slopes_are_derivatives(term, at, derivative):
    fit = lmm.fit(f"y ~ {term} + offset(2 * x) + (1 | g)", DATA)
    found = fit.marginal_slopes("x", at={"x": at}).table().estimate
    assert_allclose(found, fit.coef.iloc[1] * derivative + 2, rtol=1e-8)


@pytest.mark.parametrize(("shift", "unit"), [(1.7e9, 100.0), (0.0, 1e-12), (0.0, 1e12)])
def test_slopes_in_any_unit(shift, unit):
    fits = [lmm.fit("y ~ a * poly(x, 2) + (1 | g)", d) for d in (DATA, DATA.assign(x=shift + unit * DATA.x))]
    plain, moved = (fit.marginal_slopes("x", "a").table() for fit in fits)
    assert_allclose(moved[["estimate", "se"]] * unit, plain[["estimate", "se"]], rtol=1e-6)


@pytest.mark.parametrize(
    "left",
    [
        "size",
        "log1p(size)",
        "np.log2(size)",
        "-log(size / 3, 5)",
        "I(100 * log(500 - size))",
        "sqrt(log(size + 9))",
    ],
)
def test_the_response_scale_undoes_the_left_side(left):
    means = lmm.fit(f"{left} ~ a + (1 | g)", DATA).marginal_means("a")
    plain, back = means.table(), means.table(scale="response")
    forward = lmm.fit(f"z ~ 0 + I({left})", DATA).model_matrix

    def left_side(values):
        return forward({"size": values.to_numpy()}).iloc[:, 0].to_numpy()

    assert_allclose(left_side(back.estimate), plain.estimate)
    assert_allclose(np.sort(np.c_[left_side(back.lower), left_side(back.upper)]), plain[["lower", "upper"]])
    assert_allclose(
        abs(left_side(back.estimate + 1e-6 * back.se) - plain.estimate), 1e-6 * plain.se, rtol=1e-4
    )
    assert (back.lower < back.upper).all() and back.p.equals(plain.p)


def test_printed_means_say_how_they_were_formed():
    fit = lmm.fit("log(size) ~ a + b + u + x + z + (1 | g)", DATA)
    assert repr(fit.marginal_means("a", at={"z": 1}, weights="proportional")).splitlines()[-4:] == [
        "Averaged over b, with proportional weights: 'b1', 'b2', 'b3'",
        "Averaged over u, with proportional weights: 0.0, 1.0",
        f"Held at x = {DATA.x.mean():.6g}, z = 1.0",
        "On the scale of log(size)",
    ]
    assert "Slopes in x" in repr(fit.marginal_slopes("x"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("fit.estimate('x - x')", "involves no coefficient"),
        ("fit.estimate('')", "no combination"),
        ("fit.estimate({'n': 'x, Intercept'})", "2 combinations"),
        ("fit.estimate('x', alternative='two.sided')", "Here that is 'two-sided'"),
        ("fit.estimate('a[T.a2/3]')", r"names 'a\[T.a2/3\]', which"),
        ("fit.marginal_means('~ a | b')", r"Write by=\['a', 'b'\]"),
        ("fit.marginal_means('a', by='b')", "in one list"),
        ("fit.marginal_means('a', type='response')", r"table\(scale='response'\)"),
        ("means.pairwise(type='response')", "gives ratios"),
        ("means.against(ref='a1')", "Did you mean 'control'"),
        ("fit.marginal_means(['a', 'b']).against('a1')", "put the others in within="),
        ("means.against('a9')", "not among the means"),
        ("means.against({})", "not among the means"),
        ("means.against('a1', adjust='tukey')", "adjust must be"),
        ("fit.marginal_means('a', at={'a': 'a1'}).against('a1')", "only mean"),
        ("means.contrast([1, -1, 0])", "must be a dict"),
        ("means.contrast({'n': [1, -1]})", "each of the 3 means"),
        ("means.contrast({'n': [1, float('nan'), 0]})", "missing or infinite"),
        ("means.contrast({'n': [0, 0, 0]})", "involves no mean"),
        ("means.pairwise(reverse='yes')", "True or False"),
        ("fit.marginal_slopes('a')", "is a factor"),
        ("fit.marginal_slopes('z')", "not a column"),
        ("fit.marginal_slopes('x').table(scale='response')", "cannot be transformed back"),
        ("of('y ~ factor(k)').marginal_slopes('k')", "is a factor"),
        ("of('y ~ poly(x, 2)').marginal_slopes('poly(x, 2)')", "not one column"),
        ("of('y ~ pmax(x - 3, 0)').marginal_slopes('x', at={'x': 3})", "corner or a jump"),
        ("of('y ~ x + I(x > 3)').marginal_slopes('x', at={'x': 3})", "corner or a jump"),
        ("of('y ~ sqrt(x)').marginal_slopes('x', at={'x': 0})", "or ends"),
        ("of('I(1 / size) ~ a').marginal_means('a').table(scale='response')", "not 1 ?/ ?size"),
        ("of('log(size) - log(x) ~ a').marginal_means('a').table(scale='response')", "but not log"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(lmm.LmmError, match=message):
        eval(call, {"fit": fit, "means": fit.marginal_means("a"), "of": lambda text: lmm.fit(text, DATA)})
