"""What follows a fit with related levels or several members a row, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_cases import ANIMALS, CASES, HERDS, case, fit_of, reml

import lmmcore as lmm

pytestmark = pytest.mark.parametrize("kind", CASES)


def test_the_criterion_and_the_coefficients(kind):
    own, fit = case(kind), fit_of(kind)
    V, X, y = own.V(fit), own.X(own.data), own.data.y
    assert fit.converged
    assert fit.criterion == pytest.approx(reml(V, X, y), abs=1e-7)
    assert_allclose([fit.coef, fit.se], own.predicted(fit, np.eye(2), 0 * own.W(own.data)[:2]), rtol=1e-7)


def test_blups_of_every_label(kind):
    own, fit = case(kind), fit_of(kind)
    found, effects = fit.blup(own.name), list(fit.cov_re[own.name])
    size = ANIMALS * len(effects)
    index = pd.MultiIndex.from_product([range(ANIMALS), effects]) if effects[1:] else range(ANIMALS)
    want = own.predicted(fit, np.zeros((size, 2)), np.eye(size, size + HERDS))
    assert len(found) == size
    assert found.index.names[0] == own.name
    assert_allclose(found.loc[index].T, want, atol=1e-7)
    with_rows = np.flatnonzero(own.Z(own.data).reshape(-1, ANIMALS, len(effects)).any(axis=(0, 2)))
    assert fit.ranef[own.name].index.tolist() == with_rows.tolist()
    assert_allclose(fit.ranef[own.name], want[0].reshape(ANIMALS, -1)[with_rows], atol=1e-7)
    assert f"{own.name}, {len(with_rows)}" in fit.summary()


def test_predictions_with_all_or_some_groupings(kind):
    own, fit = case(kind), fit_of(kind)
    # Founders and the youngest too. In the first two rows the members are one and the same.
    new = own.data[:8].assign(animal=[0, 20, 69, 3, 30, 68, 1, 40], other=[0, 20, 1, None, 69, 12, 2, 5])
    for table in (new, None):
        rows = own.data if table is None else table
        for random in (True, [own.name], ["herd"], []):
            if random == ["herd"] and "herd" not in fit.ranef:
                continue
            W, herds = own.W(rows), np.arange(own.W(rows).shape[1]) >= own.Z(rows).shape[1]
            taken = np.where(herds, random in (True, ["herd"]), random in (True, [own.name]))
            estimate, se = own.predicted(fit, own.X(rows), W * taken)
            assert_allclose(fit.predict(table, random=random), estimate, atol=1e-7)
            found = fit.predict(table, random=random, interval="confidence", df="normal")
            assert_allclose(found[["estimate", "se"]].T, [estimate, se], atol=1e-7)
            # The effects that are left out are those of new groups.
            left, observed = W * ~taken, {"random": random, "interval": "prediction", "df": "normal"}
            if own.known and not taken[0]:
                with pytest.raises(lmm.LmmError, match="Keep that grouping in random="):
                    fit.predict(table, **observed)
            else:
                added = np.diag(left @ own.fitted_G(fit) @ left.T) + fit.sigma**2
                assert_allclose(fit.predict(table, **observed).se ** 2, se**2 + added, rtol=1e-6)


def test_shares_of_the_variance(kind):
    own, fit = case(kind), fit_of(kind)
    if kind == "maternal":
        with pytest.raises(lmm.LmmError, match=r"relationships between the members of mm\(animal, dam"):
            fit.icc()
        own = own._replace(known={own.name: (own.K, range(ANIMALS))})
        fit = lmm.fit(own.formula, own.data, known=own.known)
    Z, total = own.Z(own.data), np.diag(own.V(fit)).mean()
    share = np.diag(Z @ np.kron(own.K, fit.cov_re[own.name]) @ Z.T).mean() / total
    fixed = np.var(own.X(own.data) @ fit.coef, ddof=1)
    assert fit.icc()[own.name] == pytest.approx(share)
    assert_allclose(fit.r_squared(), np.array([fixed, fixed + total - fit.sigma**2]) / (fixed + total))


def test_a_pickled_or_saved_fit_predicts_relatives(kind, tmp_path):
    own, fit = case(kind), fit_of(kind)
    new = own.data[:2].assign(animal=[0, 69])
    fit.save(tmp_path / "fit")
    for copy in (pickle.loads(pickle.dumps(fit)), lmm.load(tmp_path / "fit")):
        pd.testing.assert_frame_equal(copy.blup(own.name), fit.blup(own.name), atol=1e-10)
        for options in ({"interval": "prediction"}, {"interval": "confidence", "random": [own.name]}):
            assert_allclose(copy.predict(new, **options), fit.predict(new, **options), rtol=1e-3)
    fit.save(tmp_path / "fit", ranef=False)
    bare = lmm.load(tmp_path / "fit")
    assert_allclose(bare.predict(new, new_groups="population"), fit.predict(new, random=False))
    with pytest.raises(lmm.LmmError, match="ranef=False"):
        bare.blup(own.name)


def test_tests_of_the_fixed_effects(kind):
    """Satterthwaite's df from the expected information, with the derivatives of V spelled out."""
    own, fit = case(kind), fit_of(kind)
    W, X, inverse = own.W(own.data), own.X(own.data), np.linalg.inv(own.V(fit))
    size = len(fit.cov_re[own.name])
    units = [np.outer(*np.eye(size)[[i, j]]) for i in range(size) for j in range(i + 1)]
    changes = [own.G(each + each.T, 0) for each in units] + [own.G(0 * units[0], 1)] * ("herd" in fit.ranef)
    changes = [*(W @ each @ W.T for each in changes), np.eye(len(X))]
    vcov = np.linalg.inv(X.T @ inverse @ X)
    loads = (inverse @ X @ vcov)[:, 1]
    turned = [(inverse - inverse @ X @ vcov @ X.T @ inverse) @ each for each in changes]
    information = [[(a * b.T).sum() / 2 for a in turned] for b in turned]
    slopes = np.array([loads @ each @ loads for each in changes])
    want = 2 * vcov[1, 1] ** 2 / (slopes @ np.linalg.solve(information, slopes))
    assert fit.coef_table(df="satterthwaite-expected").df["x"] == pytest.approx(want, rel=1e-5)


def test_simulated_responses_have_the_fitted_covariance(kind):
    own, fit = case(kind), fit_of(kind)
    errors = fit.simulate(400, seed=0).to_numpy() - (own.X(own.data) @ fit.coef.to_numpy())[:, None]
    white = np.linalg.solve(np.linalg.cholesky(own.V(fit)), errors)
    # The mean square is 1 in every direction, also in those where relatives differ most from strangers.
    Z = np.linalg.solve(np.linalg.cholesky(own.V(fit)), own.Z(own.data))
    directions = np.linalg.eigh(Z @ np.kron(own.K - np.eye(ANIMALS), fit.cov_re[own.name]) @ Z.T)[1]
    assert_allclose(np.mean((directions.T @ white) ** 2, axis=1), 1, atol=0.33)


def test_leverage(kind):
    own, fit = case(kind), fit_of(kind)
    se = own.predicted(fit, own.X(own.data), own.W(own.data))[1]
    assert_allclose(fit.influence().leverage, (se / fit.sigma) ** 2, rtol=1e-6)


def test_comparisons_see_what_is_nested(kind):
    own, fit = case(kind), fit_of(kind)
    smaller = lmm.fit("y ~ x" + " + (1 | herd)" * ("herd" in fit.ranef), own.data)
    found = lmm.compare(smaller, fit, test="chi-square").iloc[1]
    assert (found.test, found.chisq) == ("chi-square", pytest.approx(smaller.criterion - fit.criterion))
    if kind in ("precision", "members"):
        inner = lmm.fit(own.formula.replace("(x |", "(1 |"), own.data, known=own.known)
        assert lmm.compare(inner, fit).test.iloc[1] == "chi-square mixture (1, 2)"
        assert fit.drop1("random", test="chi-square").loglik.iloc[1] == pytest.approx(inner.loglik)
        # Unrelated animals, and those of the first column alone, are no special case.
        other = lmm.fit("y ~ x + (1 | animal) + (1 | herd)", own.data)
        assert lmm.compare(other, fit).test.iloc[1] == "none: not nested"
