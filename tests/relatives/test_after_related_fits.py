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


def test_a_pickled_fit_predicts_relatives(kind):
    own, fit = case(kind), fit_of(kind)
    copy, new = pickle.loads(pickle.dumps(fit)), own.data[:2].assign(animal=[0, 69])
    assert_allclose(copy.blup(own.name), fit.blup(own.name), atol=1e-10)
    assert_allclose(copy.predict(new), fit.predict(new), atol=1e-10)
