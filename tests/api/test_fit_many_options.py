"""fit_many's weights, named tests, degrees of freedom, kept results and table, against single fits."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmmcore as lmm
from lmmcore.core import Design, KnownCovariance, Term

RIGHT = "~ ill * time + (1 | donor) + (1 | batch)"
TESTS = {"ill": "ill = 0.2", "change": "time = 0, ill:time = 0"}
ALL = ("vcov", "ranef", "residuals")
NAMES = list("mbxkazqcwdyehfgi")


def study(count=3):
    """Donors are named out of order. The second response lacks a whole donor, and the third has gaps."""
    rng = np.random.default_rng(3)
    donor, batch = np.arange(80) // 5, rng.integers(0, 6, 80)
    data = pd.DataFrame(
        {"donor": np.array(NAMES)[donor], "batch": batch, "ill": donor % 2, "time": np.arange(80) % 5}
    )
    W = rng.gamma(4, 0.25, (80, count))
    Y = 9 + rng.normal(size=(16, count))[donor] * 1.5 + rng.normal(size=(6, count))[batch]
    Y += data[["time"]].to_numpy() * 0.5 + rng.normal(size=W.shape) / np.sqrt(W)
    W[5:10, 1], Y[7, 1], W[11, 2], Y[30, 2] = 0, -np.inf, np.nan, np.nan
    return data.assign(w=rng.uniform(0.5, 2, 80), f=np.array(list("abc"))[np.arange(80) % 3]), Y, W


def single(right, data, y, weights, method="reml", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.SingularFitWarning)
        table = data.assign(y=np.where(weights > 0, y, np.nan), own=weights)
        return lmm.fit(f"y {right}", table, weights="own", method=method, **options)


KINSHIP = pd.DataFrame(np.kron(np.diag(np.linspace(1, 2, 8)), [[1, 0.5], [0.5, 1]]), NAMES, NAMES)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        (RIGHT, {}),
        ("~ ill * time + (time | donor) + (1 | batch)", {"offset": "time"}),
        ("~ ill * time + (time || donor)", {"sigma": 1.0}),
        ("~ ill * time + (1 | donor)", {"residual": "ar1(time | donor) + by(f) + varExp(w)"}),
        ("~ ill * time", {"residual": "us(time | donor)"}),
        ("~ ill * time + (1 | donor)", {"residual": "varPower(fitted)"}),
        ("~ ill * time + (1 | donor)", {"known": {"donor": KINSHIP}}),
    ],
)
def test_each_weighted_response_is_its_single_fit(right, options):
    data, Y, W = study()
    model = lmm.Model(right, data, weights="w", **options)
    many = model.fit_many(Y, weights=W, tests=TESTS, contrast="time = 1", keep=ALL)
    table = many.table()
    assert many.status.tolist() == ["ok"] * 3
    for j in range(3):
        one = single(right, data, Y[:, j], W[:, j] * data.w, **options)
        assert many.nobs[j] == one.nobs == [80, 75, 78][j]
        assert_allclose(many.criterion[j], one.criterion, rtol=1e-7)
        assert_allclose(many.vcov[j], one.vcov, rtol=1e-3, atol=1e-6)
        assert_allclose(many.df[j], one.coef_table().df, rtol=1e-3)
        assert_allclose(many.residuals[j], one.residuals.reindex(data.index), atol=1e-4)
        for name, hypothesis in TESTS.items():
            assert_allclose(many.tests[name].F[j], one.test(hypothesis).F, rtol=1e-3)
            assert_allclose(table[f"test_df_{name}"][j], one.test(hypothesis).df_den, rtol=1e-3)
        assert_allclose(many.test.p[j], one.test("time = 1").p, rtol=1e-2)
        shares = one.icc()
        assert_allclose([table[f"share_{name}"][j] for name in shares.index], shares, atol=1e-4)
        assert_allclose(table.share_residual[j], 1 - shares.sum(), atol=1e-4)
        if one.ranef:
            assert many.levels[0].tolist() == sorted(NAMES)
            modes = np.hstack([own[j] for own in many.ranef if own.shape[1] == len(NAMES)])
            wanted = one.ranef["donor"].reindex(sorted(NAMES)).to_numpy()
            if "known" in options:  # A relative without rows has a prediction.
                wanted = np.where(np.isnan(wanted), modes, wanted)
            assert_allclose(modes, wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "df"),
    [
        ("reml", "kenward-roger"),
        ("reml", "kenward-roger-observed"),
        ("reml", "satterthwaite-expected"),
        ("ml", "satterthwaite-expected"),
        ("reml", "residual"),
        ("ml", "normal"),
    ],
)
@pytest.mark.parametrize(
    ("right", "options"), [(RIGHT, {}), ("~ ill * time", {"residual": "csh(time | donor)"})]
)
def test_degrees_of_freedom(right, options, method, df):
    data, Y, W = study()
    many = lmm.Model(right, data, **options).fit_many(Y, weights=W, tests=TESTS, df=df, method=method)
    for j in (0, 1):
        one = single(right, data, Y[:, j], W[:, j], method, **options)
        assert_allclose(np.c_[many.se[j], many.df[j]], one.coef_table(df=df)[["se", "df"]], rtol=1e-4)
        assert_allclose(many.tests["ill"].se[j], many.se[j, 1], rtol=1e-10)
        for name, hypothesis in TESTS.items():
            found = many.tests[name]
            wanted = one.test(hypothesis, df=df).iloc[0][["F", "df_den", "p"]]
            assert_allclose([found.F[j], found.df_den[j], found.p[j]], wanted, rtol=1e-3)


def test_weights_that_spoil_one_response_spoil_no_other():
    data, Y, W = study(9)
    W[:, 3], W[:, 4], W[:, 5] = 0, data.ill, 1e-320
    W[:, 6] *= 1e12
    W[:, 7] = 10.0 ** np.linspace(-7, 7, 80)
    many = lmm.Model(RIGHT, data).fit_many(Y, weights=W, keep=ALL)
    assert many.status[3:].tolist() == ["too_few_rows", "rank_lost", "out_of_range", "ok", "ok", "ok"]
    assert many.table().iloc[3:6, :-3].isna().all(axis=None)
    for j in (6, 7, 8):
        assert_allclose(many.se[j], single(RIGHT, data, Y[:, j], W[:, j]).se, rtol=1e-4)


@pytest.mark.parametrize("lazy", ["Y", "weights", "both"])
def test_dask_and_threads_change_nothing(lazy):
    data, Y, W = study(7)
    model, options = lmm.Model(RIGHT, data), {"tests": TESTS, "df": "kenward-roger", "keep": ALL}
    wanted = model.fit_many(Y, weights=W, control=lmm.Control(threads=1), **options)
    if lazy != "weights":
        Y = da.from_array(Y, chunks=(80, 3))
    if lazy != "Y":
        W = da.from_array(W, chunks=(50, 2))
    found = model.fit_many(Y, weights=W, **options)
    pd.testing.assert_frame_equal(found.table(), wanted.table(), check_exact=True)
    for ours, theirs in zip(
        *([*each.ranef, each.vcov, each.residuals] for each in (found, wanted)), strict=True
    ):
        assert_array_equal(ours, theirs)
    with pytest.raises(lmm.LmmError, match="row 0 of column 5"):
        model.fit_many(Y, weights=W * np.array([1, 1, 1, 1, 1, -1, 1]))


def test_the_table_has_the_names_of_the_columns():
    data, Y, W = study()
    genes = pd.Index(["b", "a", "c"], name="gene")
    many = lmm.Model(RIGHT, data).fit_many(pd.DataFrame(Y, columns=genes), weights=W, tests=TESTS)
    table = many.table()
    pd.testing.assert_index_equal(table.index, genes)
    assert table.columns.is_unique
    assert_array_equal(table["p_ill:time"], many.p[:, 3])
    assert_array_equal(table.test_estimate_ill, many.coef[:, 1] - 0.2)


def test_on_arrays():
    data, Y, W = study()
    design = Design(np.c_[np.ones(80), data.time], [Term(data.donor), Term(data.batch)])
    many = design.fit_many(Y, weights=W, tests={"a": [0, 1], "b": (np.eye(2), [9, 0.5])}, keep="ranef")
    one = design.with_weights(W[:, 0]).fit(Y[:, 0])
    assert_allclose(many.ranef[1][0], one.ranef[1], atol=1e-8)
    assert_allclose(many.tests["b"].p[0], one.test(np.eye(2), [9, 0.5]).p, rtol=1e-6)
    assert many.table().filter(like="share").columns.tolist() == [
        "share_groups",
        "share_groups.1",
        "share_residual",
    ]


@pytest.mark.parametrize("is_related", [False, True])
def test_several_levels_in_a_row_and_relatives_without_rows(is_related):
    data, Y, W = study()
    first = np.arange(80) // 5
    codes, Z = np.c_[first, np.minimum(first + 1, 15)].ravel(), np.tile([[0.8], [0.3]], (80, 1))
    K = 0.5 ** np.abs(np.arange(18) - np.arange(18)[:, None])
    known = KnownCovariance(K, rows=np.arange(17, 1, -1)) if is_related else None
    term = Term(codes, Z, known=known, starts=np.arange(0, 161, 2))
    design = Design(np.c_[np.ones(80), data.time], [term])
    many, one = design.fit_many(Y, weights=W, keep=ALL), design.with_weights(W[:, 0]).fit(Y[:, 0])
    assert_allclose(many.ranef[0][0], one.ranef[0], atol=1e-7)
    assert_allclose(many.residuals[0], Y[:, 0] - one.fitted, atol=1e-7)
    own = term.row_variances(root=one.relative_roots[0]).mean()
    assert_allclose(many.table().share_groups[0], own / (own + np.mean(1 / W[:, 0])))


def test_the_row_labels_of_an_xarray_are_checked():
    xr = pytest.importorskip("xarray")
    data, *matrices = study()
    Y, W = (xr.DataArray(each, {"sample": data.index}, ("sample", "gene")) for each in matrices)
    model = lmm.Model(RIGHT, data)
    assert_array_equal(model.fit_many(Y, weights=W).coef, model.fit_many(Y.data, weights=W.data).coef)
    with pytest.raises(lmm.LmmError, match="another order"):
        model.fit_many(Y, weights=W[::-1])
    with pytest.warns(lmm.DataWarning, match="matched by position"):
        model.fit_many(Y[::-1])


def test_refusals():
    data, Y, W = study()
    model, Y = lmm.Model(RIGHT, data), pd.DataFrame(Y, columns=list("abc"))
    for options, message in [
        ({"weights": W[:, 0]}, "shaped like Y"),
        ({"weights": W[:, :2]}, r"shape \(80, 2\), but Y has \(80, 3\)"),
        ({"weights": np.where(W == 0, np.inf, W)}, "row 5 of column 1 .* is inf"),
        ({"weights": pd.DataFrame(W, columns=list("acb"))}, "column 'c' where Y has 'b'"),
        ({"weights": pd.DataFrame(W, columns=list("abc"))[::-1]}, "another order"),
        ({"weights": pd.DataFrame(W, columns=list("abc")).rename(index=str)}, "different row labels"),
        ({"tests": ["ill = 0"]}, "dict of hypotheses"),
        ({"tests": {"typo": "il = 0"}}, "In the test 'typo'"),
        ({"tests": TESTS, "method": "3s"}, "needs a likelihood"),
        ({"df": "kenward-roger", "method": "ml"}, "corrects REML"),
        ({"df": "between-within"}, "no df='between-within'"),
        ({"keep": ["fitted"]}, "keep must be"),
        ({"keep": True}, "keep must be"),
    ]:
        with pytest.raises(lmm.LmmError, match=message):
            model.fit_many(Y, **options)
    for name in ALL:
        with pytest.raises(lmm.LmmError, match=f"{name} was not kept"):
            getattr(model.fit_many(Y), name)


@pytest.mark.parametrize("structure", ["ar1", "cs", "us", "ar1h"])
def test_sigma_is_never_arbitrary_when_a_level_of_by_is_missing(structure):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(240) // 3, "t": np.arange(240) % 3, "f": rng.integers(0, 3, 240)})
    data["arm"], residual = data.id % 2, f"{structure}(t | id, by=arm) + by(f)"
    y = rng.normal(size=80)[data.id] + rng.normal(size=240) * (1 + data.f)
    Y = np.column_stack([y, y.mask(data.f == 0), y.mask(data.f == 1)])
    many = lmm.Model("~ t", data, residual=residual).fit_many(Y)
    assert many.status[0] == "ok"
    for j in (1, 2):
        if many.status[j] == "too_few_rows":
            assert np.isnan(many.sigma[j])
        else:
            one = lmm.fit("y ~ t", data.assign(y=Y[:, j]), residual=residual)
            assert_allclose(many.sigma[j], one.sigma, rtol=1e-4)
