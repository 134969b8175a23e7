"""Cluster-robust covariances, against clubSandwich and dense matrices."""

import numpy as np
import pytest
from inference_cases import FROM_R, label, quiet_fit, table
from numpy.testing import assert_allclose

import lmmcore as lmm


@pytest.mark.parametrize("cov", ["cr0", "cr2"])
@pytest.mark.parametrize("case", FROM_R["robust"], ids=label)
def test_against_clubsandwich(case, cov):
    fit = lmm.fit(case["formula"], table())
    assert_allclose(fit.coef_table(cov=cov)[["se", "df", "p"]], case[cov]["coef"], rtol=1e-4)
    assert_allclose(fit.test(np.eye(fit.rank)[1:4], cov=cov).iloc[0], case[cov]["joint"], rtol=1e-4)


def dense(fit, data, L):
    """CR2 for a random intercept on g, from the definitions: the se, and the HTZ df."""
    root = np.sqrt(data.w.to_numpy())
    X, g = fit._model.bound.X.to_array() * root[:, None], data.g.to_numpy()
    V = np.eye(len(g)) + (g[:, None] == g) * np.outer(root, root) * fit.cov_re["g"].iloc[0, 0] / fit.sigma**2
    WX = np.linalg.solve(V, X)
    M = np.linalg.inv(X.T @ WX)
    rest, maps = np.eye(len(g)) - X @ M @ WX.T, []
    for rows in (g == level for level in np.unique(g)):
        D = np.linalg.cholesky(V[np.ix_(rows, rows)]).T
        values, vectors = np.linalg.eigh(
            np.linalg.solve(D.T, rest[rows] @ V @ rest[rows].T) @ np.linalg.inv(D)
        )
        axes, lengths, _ = np.linalg.svd(
            D @ D.T @ (vectors * np.sqrt(np.abs(values)))[:, values > 1e-7], full_matrices=False
        )
        maps.append(L @ M @ WX[rows].T @ D.T @ (axes / lengths) @ axes.T @ D @ rest[rows])
    maps = np.array(maps)
    P = np.einsum("isn,jtn->stij", maps @ V, maps)
    white = np.linalg.inv(np.linalg.cholesky(np.einsum("stii", P)))
    P = np.einsum("as,bt,stij->abij", white, white, P)
    wishart = len(L) * (len(L) + 1) / (np.einsum("stij,tsij", P, P) + np.einsum("ssij,ttij", P, P))
    return np.linalg.norm(maps @ (root * data.y.to_numpy()), axis=0), wishart - len(L) + 1


@pytest.mark.parametrize("spread", [0, 3e3])
@pytest.mark.parametrize("fixed", ["x + c + z", "x + c + z + factor(f)"])
def test_with_weights_against_dense_matrices(fixed, spread):
    """With f there are more columns than clusters. A large spread squares to beyond double precision."""
    data = table().assign(f=np.arange(150) % 17, y=lambda d: d.y + spread * np.sin(d.g))
    fit = lmm.fit(f"y ~ {fixed} + (1 | g)", data, weights="w")
    got, unit = fit.coef_table(cov="cr2"), np.eye(fit.rank)
    for j in range(4):
        se, df = dense(fit, data, unit[[j]])
        assert_allclose(got.iloc[j][["se", "df"]], [se[0], df], rtol=1e-5)
    assert fit.test(unit[1:4], cov="cr2")["df_den"].item() == pytest.approx(
        dense(fit, data, unit[1:4])[1], rel=1e-5
    )


def test_large_clusters_with_sparse_columns():
    """In a balanced design, CR2 of the overall mean is the t test on the clusters' means."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(6), 4000)
    y = rng.standard_normal(6)[g] + rng.standard_normal(len(g))
    fit = lmm.fit("y ~ factor(f) + (1 | g)", {"y": y, "f": np.arange(len(g)) % 20, "g": g})
    row = fit.marginal_means([], cov="cr2").table().iloc[0]
    assert_allclose(row[["se", "df"]], [y.reshape(6, -1).mean(axis=1).std(ddof=1) / np.sqrt(6), 5], rtol=1e-6)


def test_an_effect_of_one_cluster_is_flagged():
    data = table().assign(v=lambda d: (d.g == 3) * d.z)
    fit = lmm.fit("y ~ v + x + (1 | g)", data, weights="w")
    with pytest.warns(lmm.DataWarning, match="single level of 'g'"):
        got = fit.coef_table(cov="cr2")
    se, df = dense(fit, data, np.eye(3)[[2]])
    assert_allclose(got.loc["x", ["se", "df"]], [se[0], df], rtol=1e-6)


def test_other_df_and_anova():
    fit = lmm.fit("y ~ a + x + (1 | g)", table())
    assert_allclose(fit.coef_table(cov="cr0", df="residual")["df"], 13)
    assert_allclose(fit.coef_table(cov="cr2", df="normal")["se"], fit.coef_table(cov="cr2")["se"])
    assert_allclose(fit.anova(cov="cr2").iloc[:1], fit.test("a[T.a2], a[T.a3]", cov="cr2"))


def test_more_restrictions_than_clusters():
    with pytest.warns(lmm.LmmWarning, match="too few groups"):
        assert np.isnan(quiet_fit("y ~ factor(g) + (1 | h)", table()).anova(cov="cr2")["p"].item())


@pytest.mark.parametrize(
    ("random", "df", "message"),
    [
        ("+ (1 | g) + (1 | h)", "normal", "are crossed"),
        ("", "normal", "needs clusters"),
        ("+ (1 | g)", "kenward-roger", "does not go with"),
    ],
)
def test_refusals(random, df, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.fit(f"y ~ x {random}", table()).coef_table(cov="cr2", df=df)
