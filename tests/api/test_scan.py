"""Fit.scan, against dense algebra and against a whole fit for each predictor."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import lmmcore as lmm
from lmmcore.core import Design, Term

pytestmark = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")

PEOPLE = 30
SLOPES = "y ~ time + (time | id)"
FIGURES = ["estimate", "se", "df"]


def study(visits=4):
    """People are labelled out of order, and nested in sites. Batches cross them."""
    rng = np.random.default_rng(5)
    person = np.repeat(np.arange(PEOPLE), visits)
    n, labels = len(person), np.array([f"p{number:02}" for number in rng.permutation(PEOPLE)])
    time, batch = np.arange(n) % visits, rng.integers(0, 14, n)
    y = rng.normal(size=PEOPLE)[person] + rng.normal(0, 0.6, PEOPLE)[person] * time + rng.normal(size=n)
    y += rng.normal(size=14)[batch] + rng.normal(size=6)[person // 5] + 0.5 * time + 20
    columns = {"id": labels[person], "site": person // 5, "batch": batch, "time": time, "y": y}
    data = pd.DataFrame(columns).assign(w=rng.uniform(0.3, 3, n), x=rng.normal(size=n))
    return data.iloc[rng.permutation(n)[: n - 2 * visits + 2]]


def markers(rows, count=3):
    return np.random.default_rng(6).binomial(2, 0.4, (rows, count)).astype(np.int8)


def on_rows(data, G, on):
    return G.astype(float) if on is None else G[np.unique(data[on], return_inverse=True)[1]].astype(float)


def relationships():
    roots, labels = np.random.default_rng(7).normal(size=(PEOPLE, 40)), [f"p{i:02}" for i in range(PEOPLE)]
    return pd.DataFrame(np.cov(roots - roots.mean(axis=0)), labels, labels)


def by_projection(fit, columns):
    """The last column's estimate and standard error, from P as a matrix."""
    P, y = fit.solution.project(np.eye(fit.nobs)) * fit.sigma**2, fit.solution.y
    inverse, crossed = np.linalg.inv(columns.T @ P @ columns), columns.T @ P @ y
    degrees = fit.nobs - (fit.rank + columns.shape[1]) * (fit.method == "reml")
    variance = (y @ P @ y - crossed @ inverse @ crossed) / degrees
    return (inverse @ crossed)[-1], np.sqrt(variance * inverse[-1, -1])


MODELS = [
    (SLOPES, {"weights": "w", "offset": "x"}),
    ("y ~ time + (time | id) + (time || site) + (1 | batch)", {"weights": "w"}),
    ("y ~ 0 + x + (1 | id) + (1 | site)", {"method": "ml"}),
    ("y ~ 0 + (1 | id)", {}),
    ("y ~ time + x + I(2 * x)", {}),
    ("y ~ time", {"residual": "us(time | id)"}),
    ("y ~ time + (1 | id) + (1 | batch)", {"residual": "ar1(time | id) + varExp(x)"}),
    ("y ~ time + (1 | id)", {"known": {"id": relationships()}, "weights": "w"}),
    ("y ~ time + (0 + x | id)", {"known": {"id": relationships()}}),
    ("y ~ time + (1 | id) + (1 | batch)", {"known": {"id": relationships()}}),
    ("y ~ time + (1 | id)", {"residual": "varPower(fitted)"}),
]


def quiet_fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.AliasedColumnWarning)
        return lmm.fit(formula, data, **options)


@pytest.mark.parametrize(("formula", "options"), MODELS)
@pytest.mark.parametrize("interact", [False, True])
def test_held_covariances(formula, options, interact):
    data = study()
    fit = quiet_fit(formula, data, **options)
    # With many predictors of few levels, the forms are written out.
    for on, count in [(None, 3), ("id", 3), ("id", 900), ("site", 3), ("batch", 3), ("batch", 900)]:
        G = markers(len(data) if on is None else data[on].nunique(), count)
        found = fit.scan(G, on=on and data[on], interact=data.time if interact else None)
        for j in (0, count - 1):
            g = on_rows(data, G[:, j], on)
            columns = np.c_[g, g * data.time][:, : 1 + interact]
            assert_allclose(found.loc[j, ["estimate", "se"]].tolist(), by_projection(fit, columns), rtol=1e-7)
            assert found.df[j] == fit.nobs - fit.rank - 1 - interact


@pytest.mark.parametrize(("formula", "options"), [*MODELS, (SLOPES, {"sigma": 1.0})])
def test_refits(formula, options):
    data = study()
    fit = quiet_fit(formula, data, **options)
    for on, interact in [("id", None), (None, "time")]:
        G = markers(len(data) if on is None else PEOPLE, 2).astype(float)
        G[:, 1] += 0.3 * (data.y if on is None else data.groupby(on).y.mean())
        found = fit.scan(G, on=on and data[on], interact=interact and data[interact], refit=True)
        name = "g" if interact is None else "h"
        for j, g in enumerate(on_rows(data, G, on).T):
            added = " + g" if interact is None else " + g + h"
            table = quiet_fit(formula + added, data.assign(g=g, h=g * data.time), **options).coef_table()
            assert_allclose(found.loc[j, FIGURES].tolist(), table.loc[name, FIGURES], rtol=5e-4, atol=1e-6)


@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_one_row_for_each_relative(noise):
    """Without noise, the residual variance is zero in the null fit and in most others."""
    rng = np.random.default_rng(0)
    G = markers(150, 400)
    scaled = (G - 0.8) / 14
    data = pd.DataFrame(
        {"id": np.arange(150), "y": scaled @ rng.normal(size=400) + noise * rng.normal(size=150)}
    )
    known = {"id": pd.DataFrame(scaled @ scaled.T + 0.2 * (1 - noise) * np.eye(150))}
    fit = lmm.fit("y ~ 1 + (1 | id)", data, known=known)
    assert fit.singular == (noise == 0)
    found, held = fit.scan(G, on="id", refit=True), fit.scan(G, on="id")
    for j in (0, 399, found.p.idxmin()):
        one = lmm.fit("y ~ g + (1 | id)", data.assign(g=G[:, j]), known=known).coef_table()
        assert_allclose(found.loc[j, FIGURES].tolist(), one.loc["g", FIGURES], rtol=2e-4)
        V = fit.cov_re["id"].iloc[0, 0] / fit.sigma**2 * known["id"].to_numpy() + np.eye(150)
        white = np.linalg.solve(np.linalg.cholesky(V), np.c_[np.ones(150), G[:, j], data.y])
        R = np.linalg.qr(white, mode="r")
        wanted = [R[1, 2] / R[1, 1], abs(R[2, 2] / R[1, 1]) / np.sqrt(148)]
        # A residual variance of zero is stored as 1e-10 of the other, which magnifies rounding as much.
        assert_allclose(held.loc[j, ["estimate", "se"]].tolist(), wanted, rtol=1e-7 if noise else 1e-5)


def test_a_centred_matrix_without_a_residual():
    G = markers(120, 200)
    scaled = (G - G.mean(axis=0)) / 10
    data = pd.DataFrame({"id": np.arange(120), "y": scaled @ np.random.default_rng(2).normal(size=200)})
    known = {"id": pd.DataFrame(scaled @ scaled.T)}
    found = lmm.fit("y ~ 1 + (1 | id)", data, known=known).scan(G[:, :2], on="id", refit=True)
    one = lmm.fit("y ~ g + (1 | id)", data.assign(g=G[:, 1]), known=known)
    assert one.diagnostics.residual_is_zero
    assert found.status.tolist() == ["ok", "ok"]
    assert_allclose(found.loc[1, FIGURES].tolist(), one.coef_table().loc["g", FIGURES], rtol=2e-4)


def test_sparse_fixed_columns_and_a_known_sigma():
    rng = np.random.default_rng(0)
    n, codes = 4200, np.arange(4200) // 3
    X = pd.get_dummies(rng.integers(0, 50, n), sparse=True, dtype=float).sparse.to_coo()
    y, G, terms = rng.normal(size=n) + rng.normal(size=n)[codes], markers(n // 3), [Term(codes)]
    null = Design(X, terms, sigma=1.0).fit(y)
    found = null.scan(G, on=codes)
    one = Design(np.c_[X.toarray(), G[codes, 1]], terms, sigma=1.0).solve(y, null.cov_re)
    assert_allclose([found.estimate[1], found.se[1], found.df[1]], [one.coef[-1], one.se[-1], np.inf])
    refit = null.scan(G, on=codes, refit=True)
    one = Design(np.c_[X.toarray(), G[codes, 1]], terms, sigma=1.0).fit(y)
    assert_allclose([refit.estimate[1], refit.se[1]], [one.coef[-1], one.se[-1]], rtol=1e-5)


def test_a_threshold_refits_the_small_p_values():
    fit, G = lmm.fit(SLOPES, study()), markers(PEOPLE, 40)
    held, exact, mixed = (fit.scan(G, on="id", refit=refit) for refit in (False, True, 0.3))
    assert 0 < (held.p < 0.3).sum() < 40
    assert_frame_equal(mixed, exact.where(held.p < 0.3, held), check_exact=True)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize(("formula", "options"), [MODELS[1], MODELS[6], MODELS[7]])
def test_a_bad_predictor_spoils_no_other(formula, options, refit):
    data = study()
    fit, g = lmm.fit(formula, data, **options), markers(len(data), 1)[:, 0] * 1.0
    first = np.arange(len(g)) == 0
    cases = [
        (g, "ok"),
        (g + 1e6, "ok"),
        (g * 1e-120, "ok"),
        (g * 1e-5 + data.time, "ok"),
        (g * 0 + 0.1, "constant"),
        (3 - data.time / 7, "aliased"),
        (np.where(first, np.nan, g), "missing"),
        (np.where(first, -np.inf, g), "infinite"),
        (g * 1e200, "out_of_range"),
        (g * 1e-200, "out_of_range"),
        (data.y, "no_residual"),
    ]
    found = fit.scan(np.column_stack([column for column, _ in cases]), refit=refit)
    assert found.status.tolist() == [status for _, status in cases]
    assert_allclose(found.t[:4], fit.scan(g[:, None], refit=refit).t[0], rtol=1e-5)
    assert found.iloc[4:, :-1].isna().all(axis=None)


def test_an_interaction_is_tested_even_if_its_predictor_is_in_the_model():
    data = study().assign(arm=lambda table: np.where(table.site % 2, "b", "a"))
    fit, G = lmm.fit("y ~ time + arm + (time | id)", data), (data[["arm"]] == "b")
    wanted = lmm.fit("y ~ time * arm + (time | id)", data).coef_table().iloc[-1][FIGURES]
    assert_allclose(fit.scan(G, interact="time", refit=True).iloc[0][FIGURES].tolist(), wanted, rtol=1e-4)
    assert fit.scan(G, interact="time").df.iloc[0] == len(data) - 4
    assert fit.scan(G, interact="arm").status.tolist() == ["aliased"]


def test_gaps_are_filled_with_the_mean_over_the_levels():
    fit, G = lmm.fit(SLOPES, study()), markers(PEOPLE, 4).astype(np.float32)
    G[[0, 7], 0], G[:, 2], G[:, 3], G[0, 3] = np.nan, np.nan, 0.1, np.nan
    found = fit.scan(G, on="id", impute="mean")
    assert found.status.tolist() == ["ok", "ok", "missing", "constant"]
    filled = pd.DataFrame(G[:, :2].astype(float)).apply(lambda column: column.fillna(column.mean()))
    assert_frame_equal(found[:2], fit.scan(filled.to_numpy(), on="id"), rtol=1e-10)


@pytest.mark.parametrize("code", [-1, -9, -127])
def test_a_code_for_gaps_draws_a_warning(code):
    fit, G = lmm.fit(SLOPES, study()), markers(PEOPLE)
    fit.scan(G - 1, on="id")  # centred counts
    G[4, 1] = code
    for matrix, impute in (G, None), (G.astype(int), "mean"):
        with pytest.warns(lmm.DataWarning, match=f"G holds {code}, which was taken as a number"):
            fit.scan(matrix, on="id", impute=impute)
    assert fit.scan(np.ma.masked_equal(G, code), on="id").status.tolist() == ["ok", "missing", "ok"]


@pytest.mark.parametrize("residual", [None, "varPower(fitted)"])
def test_a_refit_does_not_depend_on_the_origin_of_interact(residual):
    data = study()
    fit, G = lmm.fit(SLOPES, data, residual=residual), markers(PEOPLE)
    wanted = fit.scan(G, on="id", interact="time", refit=True)
    assert_frame_equal(fit.scan(G, on="id", interact=data.time + 1e9, refit=True), wanted, rtol=1e-6)
    far = fit.scan(G + 1e8, on="id", interact="time", refit=True)
    assert_array_equal(far.status == "ok", far.estimate.notna())


class Stored:
    """As an HDF5 or Zarr array, which has chunks and slices."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.chunks, self.read = (
            array,
            array.shape,
            array.dtype,
            (7, 100),
            [],
        )

    def __getitem__(self, key):
        self.read.append(key[1])
        return self.array[key]


def test_every_kind_of_matrix_and_any_threads(tmp_path):
    fit, G = lmm.fit(SLOPES, study()), markers(PEOPLE, 700)
    wanted, stored = fit.scan(G, on="id", control=lmm.Control(threads=1)), Stored(G)
    np.save(tmp_path / "G.npy", G)
    kinds = [G.astype(kind) for kind in ("u1", "f2", "f4", "f8", ">f8", "i8")]
    kinds += [
        np.asfortranarray(G),
        G[::-1, ::-1].copy()[::-1, ::-1],
        G.tolist(),
        np.ma.masked_less(G, 0),
        stored,
    ]
    kinds += [np.load(tmp_path / "G.npy", mmap_mode="r"), da.from_array(G, chunks=(16, 300))]
    for matrix in kinds:
        assert_frame_equal(
            fit.scan(matrix, on="id", control=lmm.Control(threads=3)), wanted, check_exact=True
        )
    assert max(part.stop - part.start for part in stored.read) < 700
    assert fit.scan(pl.DataFrame(G[:, :2], schema=["a", "b"]), on="id").index.tolist() == ["a", "b"]
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).scan(G, on="id"), wanted)


def test_the_matrix_is_not_copied():
    ids = np.arange(6000) // 2
    solution = Design(np.ones((6000, 1)), [Term(ids)]).fit(np.sin(ids) + np.cos(np.arange(6000)))
    G = np.broadcast_to(np.arange(3000, dtype=np.int16)[:, None] % 3, (3000, 8000))
    solution.scan(G[:, :1], on=ids)
    tracemalloc.start()
    solution.scan(G, on=ids)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < G.nbytes


def test_labels():
    data = study()
    data.loc[data.id == "p03", "y"] = np.nan
    labels = [f"p{i:02}" for i in range(PEOPLE)]
    G = pd.DataFrame(markers(PEOPLE), labels, pd.Index(["rs9", "rs1", "rs5"], name="marker"), float)
    G.loc["p03"] = np.nan
    for fit in lmm.fit(SLOPES, data), lmm.fit("y ~ time", data, residual="cs(time | id)"):
        wanted = fit.scan(G.loc[data.id].set_axis(data.index))
        assert_frame_equal(fit.scan(G[::-1], on="id"), wanted, rtol=1e-9)
        assert_allclose(fit.scan(G.drop("p03").to_numpy(), on="id").p, wanted.p, rtol=1e-9)
        assert_array_equal(fit.scan(G.loc[data.dropna().id].to_numpy()).p, wanted.p)
    pd.testing.assert_index_equal(wanted.index, G.columns)
    assert wanted.columns.tolist() == ["estimate", "se", "df", "t", "p", "status"]


def test_progress(capsys):
    lmm.fit(SLOPES, study()).scan(markers(PEOPLE, 5), on="id", control=lmm.Control(progress=True))
    assert "5/5" in capsys.readouterr().err


def test_refusals():
    data = study()
    fit, G = lmm.fit("y ~ time + C(site) + (1 | id)", data), markers(PEOPLE)
    labelled, by_row = pd.DataFrame(G, sorted(set(data.id))), pd.DataFrame(markers(len(data)), data.index)
    for matrix, options, message in [
        (pd.DataFrame(G), {"on": "id"}, "no row for the levels 'p00'"),
        (labelled[1:], {"on": "id"}, "no row for the levels 'p00' of 'id'"),
        (pd.concat([labelled, labelled[:1]]), {"on": "id"}, "repeats the row labels 'p00'"),
        (pl.DataFrame({"id": np.arange(PEOPLE), "a": G[:, 0]}), {"on": "id"}, r"set_index\('id'\)"),
        (G[1:], {"on": "id"}, "29 rows, but 'id' has 30 levels"),
        (G.T, {"on": "id"}, "transposing"),
        (G[:, 0], {"on": "id"}, "a column for each predictor"),
        (G, {}, "name that in on="),
        (G, {"on": "ID"}, "Did you mean 'id'"),
        (by_row[::-1], {}, "another order"),
        (by_row.rename(index=str), {}, "has the row labels"),
        (by_row.astype(str), {}, "real numbers"),
        (by_row, {"interact": "x"}, r"interact=data\['x'\]"),
        (by_row, {"interact": "C(site)"}, "has 5 columns"),
        (by_row, {"interact": "Intercept"}, "interact is constant"),
        (by_row, {"interact": data.x.where(data.x > 0)}, "interact"),
        (by_row, {"refit": 1}, "refit must be"),
        (by_row, {"refit": "all"}, "refit must be"),
        (by_row, {"impute": "zero"}, "impute must be"),
        (by_row, {"control": lmm.Control(tolerance=1e-3)}, "only threads and progress"),
        (by_row, {"control": lmm.Control(start=fit), "refit": True}, "starts from the fit"),
    ]:
        with pytest.raises(lmm.LmmError, match=message):
            fit.scan(matrix, **options)
    with pytest.raises(lmm.LmmError, match="needs a likelihood"):
        lmm.fit("y ~ time + (1 | id)", data, method="henderson3").scan(by_row)
    with pytest.raises(lmm.LmmError, match="needs the rows"):
        lmm.Model.from_chunks(SLOPES, lambda: [data]).fit().scan(by_row)
    with pytest.warns(lmm.ConvergenceWarning, match="3 of 3 predictors"):
        fit.scan(by_row, refit=True, control=lmm.Control(max_iterations=0))
