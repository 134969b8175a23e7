"""Structured residuals and known covariances, against dense matrices."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import structure_oracle as dense
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, toeplitz

import lmmcore as lmm
from lmmcore.core import _native


@cache
def table(subjects=30):
    """Four visits with gaps, in any order, in clinics of three subjects."""
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(4 * subjects), 4)
    data = pd.DataFrame({"subject": subject, "visit": visit, "clinic": subject // 3, "arm": subject % 3})
    data = data.assign(
        time=visit + rng.uniform(0, 0.8, len(data)), day=visit**2, x=rng.standard_normal(len(data))
    )
    data["half"] = (subject + visit) % 2
    data["w"] = rng.uniform(0.5, 2, len(data))
    return data.sample(frac=0.85, random_state=1, ignore_index=True)


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def distances(column):
    return np.abs(column.to_numpy()[:, None] - column.to_numpy())


def ar1(data, column, theta):
    apart = distances(data[column])
    least = apart[same(data["subject"]) & (apart > 0)].min()
    return same(data["subject"]) * (1 - theta) ** (apart / least)


def by_visit(data, matrix):
    return same(data["subject"]) * matrix[np.ix_(data["visit"], data["visit"])]


def symmetric(entries, size):
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = entries
    return matrix + np.triu(matrix, 1).T


def by_arm(data, R, variances):
    scale = np.sqrt(variances)[data["arm"]]
    return R * np.outer(scale, scale)


def by_half(data, R, sds):
    """Strata that differ within a subject."""
    scale = sds[data["half"]]
    return R * np.outer(scale, scale)


def slopes(data, grouping, entries, known=None):
    Z = np.column_stack([np.ones(len(data)), data["x"]])
    return dense.term_part(data[grouping].to_numpy(), Z, symmetric(entries, 2), known)


KNOWN = block_diag(*[4 * toeplitz([1, 0.5, 0.25])] * 5, *[toeplitz([2, 2, 0])[:2, :2]] * 7, 1)
VISITS = [1, 0.5, 0.3, 0.2, 2, 0.6, 0.1, 1.5, 0.7, 3]

# The random part, the options, the core's parameters, and V.
CASES = {
    "ar1": ("+ (x | subject)", {"residual": "ar1(time | subject)"}, [1, 0.2, 0.8, 0.2],
            lambda d, t: slopes(d, "subject", t[:3]) + ar1(d, "time", t[3])),
    "negative_ar1": ("", {"residual": "ar1(day | subject)"}, [1.6], lambda d, t: ar1(d, "day", t[0])),
    "cs_in_clinics": ("+ (1 | clinic)", {"residual": "cs(1 | subject)"}, [1.5, 0.4],
                      lambda d, t: t[0] * same(d["clinic"]) + by_visit(d, t[1] + (1 - t[1]) * np.eye(4))),
    "toep_by": ("", {"residual": "toep(visit | subject) + by(arm)"}, [0.5, -0.3, 0.2, 1, 2.2, 0.5],
                lambda d, t: by_arm(d, by_visit(d, toeplitz(dense.from_partials(t[:3]))), t[3:])),
    "us": ("", {"residual": "us(visit | subject)"}, VISITS,
           lambda d, t: by_visit(d, symmetric(t, 4))),
    "us_by": ("", {"residual": "us(visit | subject) + by(arm)"}, [*VISITS, 1, 2, 0.6],
              lambda d, t: by_arm(d, by_visit(d, symmetric(t[:10], 4)), t[10:])),
    "us_by_half": ("", {"residual": "us(visit | subject) + by(half)"}, [*VISITS, 1, 2],
                   lambda d, t: by_half(d, by_visit(d, symmetric(t[:10], 4)), t[10:])),
    "ar1_by_half": ("", {"residual": "ar1(visit | subject) + by(half)"}, [0.4, 1, 1.8],
                    lambda d, t: by_half(d, ar1(d, "visit", t[0]), t[1:])),
    "by_weighted": ("+ (1 | subject)", {"residual": "by(arm)", "weights": "w"}, [1.2, 1, 2.0, 0.6],
                    lambda d, t: t[0] * same(d["subject"]) + np.diag(t[1:][d["arm"]] / d["w"])),
    "ar1_by": ("", {"residual": "by(arm) + ar1(visit | subject)"}, [0.4, 1, 2.2, 0.5],
               lambda d, t: by_arm(d, ar1(d, "visit", t[0]), t[1:])),
    "known": ("+ (x | subject)", {"known": {"subject": (KNOWN, range(30))}}, [1, 0.2, 0.8],
              lambda d, t: slopes(d, "subject", t, KNOWN) + np.eye(len(d))),
}  # fmt: skip

# The parameters that repeat sigma. A fit reports them as 1.
SPARE = {"toep_by": [3], "us": [0], "us_by": [0, 10], "us_by_half": [0, 10], "ar1_by_half": [1],
         "by_weighted": [1], "ar1_by": [1]}  # fmt: skip


@cache
def case(name):
    random, options, theta, covariance = CASES[name]
    data, theta = table(), np.array(theta, float)
    y = np.linalg.cholesky(covariance(data, theta)) @ np.random.default_rng(3).standard_normal(len(data))
    model = lmm.Model(f"y ~ x + visit {random}", data.assign(y=y), **options)
    X = np.column_stack([np.ones(len(data)), data["x"], data["visit"]])
    return model, X, y, lambda theta: covariance(data, theta), theta


def as_covariances(compiled, theta):
    size = sum(term.num_effects for term in compiled.terms)
    count = size * (size + 1) // 2
    return [
        *([symmetric(theta[:count], size)] if size else []),
        *([theta[count:, None]] if compiled.residual else []),
    ]


def estimate_of(solution):
    entries = [cov[np.triu_indices(len(cov))] / solution.sigma**2 for cov in solution.cov_re]
    return np.concatenate([*entries, solution._data.compiled.model.residual_parameters(solution._data.point)])


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", CASES)
def test_derivatives(name, method):
    model, X, y, covariance, theta = case(name)
    compiled = model.design._compiled
    call, at = compiled.call(y, method), as_covariances(compiled, theta)
    score, expected, observed = (
        compiled.model.differentiate(call, at, _native.Derivative.__members__[kind])
        for kind in ("score", "expected", "observed")
    )
    dense.assert_derivatives(score.ravel(), expected, observed, X, y, covariance, theta, method)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", CASES)
def test_the_fit(name, method, kernel):
    model, X, y, covariance, theta = case(name)
    fit = model.fit(method=method)
    found = estimate_of(fit.solution)
    want = dense.evaluate(X, y, covariance(found), method)
    assert fit.criterion == pytest.approx(want.criterion, abs=1e-9)
    assert fit.aic == pytest.approx(want.criterion + 2 * (3 + len(theta) + 1 - len(SPARE.get(name, []))))
    assert_allclose(found[SPARE.get(name, [])], 1, rtol=1e-12)
    assert_allclose(fit.coef, want.coef, rtol=1e-8)
    assert_allclose(fit.vcov, want.vcov, rtol=1e-8)
    assert np.abs(dense.score(X, y, covariance, found, method)).max() < 1e-4


@pytest.mark.parametrize("name", CASES)
def test_degrees_of_freedom(name):
    model, X, y, covariance, _ = case(name)
    solution, L = model.fit().solution, np.array([1.0, 0.5, 2.0])
    spare = np.array(SPARE.get(name, []), int)
    free = np.delete(estimate_of(solution), spare)
    places = spare - np.arange(len(spare))
    want = dense.satterthwaite(X, y, lambda theta: covariance(np.insert(theta, places, 1)), free, L)
    assert_allclose(dense.inference_of(solution, L), want, rtol=1e-5)


@pytest.mark.parametrize(("name", "known"), [("ar1", np.eye(30)), ("known", KNOWN)])
def test_conditional_modes_and_their_covariances(name, known):
    model, X, y, covariance, _ = case(name)
    fit, data = model.fit(), table()
    want = dense.evaluate(X, y, covariance(estimate_of(fit.solution)))
    levels = fit.ranef["subject"].index.to_numpy()
    Z = np.einsum("ij,ik->ijk", data["subject"].to_numpy()[:, None] == levels, X[:, :2]).reshape(len(X), -1)
    G = np.kron(known[np.ix_(levels, levels)], fit.cov_re["subject"] / fit.sigma**2)
    modes, spread = G @ Z.T @ want.P @ y, fit.sigma**2 * (G - G @ Z.T @ want.W @ Z @ G)
    assert_allclose(fit.ranef["subject"].to_numpy().ravel(), modes, atol=1e-9)
    assert_allclose(fit.predict(data), X @ want.coef + Z @ modes, atol=1e-9)
    assert_allclose(
        fit.ranef_cov["subject"],
        np.vstack([spread[i : i + 2, i : i + 2] for i in range(0, len(G), 2)]),
        atol=1e-9,
    )


@pytest.mark.parametrize("name", CASES)
def test_simulated_responses_have_the_fitted_covariance(name):
    model, X, _, covariance, _ = case(name)
    solution = model.fit().solution
    count, root = 4000, solution.sigma * np.linalg.cholesky(covariance(estimate_of(solution)))
    white = np.linalg.solve(root, (solution.simulate(count, seed=0)[:] - X @ solution.coef).T)
    assert np.abs(white @ white.T / count - np.eye(len(X))).max() < 5.5 * np.sqrt(2 / count)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")
@pytest.mark.parametrize("name", CASES)
def test_many_responses_row_order_and_pickles(name):
    model, _, y, _, _ = case(name)
    gappy = np.where((table()["subject"] == 4) | (table().index % 17 == 0), np.nan, y)
    many = pickle.loads(pickle.dumps(model)).fit_many(np.column_stack([y, gappy]))
    assert_array_equal(many.coef[0], model.fit().coef)
    single = lmm.fit(model.formula, table().assign(y=gappy)[::-1], **CASES[name][1])
    assert many.criterion[1] == pytest.approx(single.criterion, abs=1e-8)
    assert_allclose(many.se[1], single.se, rtol=1e-5)


def test_many_equal_blocks_on_threads_agree_with_the_main_engine():
    data = table(6000)
    rng = np.random.default_rng(1)
    data = data.assign(y=rng.standard_normal(6000)[data["subject"]] + rng.standard_normal(len(data)) + 1e9)
    plain = lmm.fit("y ~ x + (1 | subject)", data)
    one, two = (
        lmm.fit("y ~ x", data, residual="cs(visit | subject)", control=lmm.Control(threads=t)) for t in (1, 2)
    )
    assert one.criterion == two.criterion == pytest.approx(plain.criterion, abs=1e-3)
    between = plain.cov_re["subject"].iloc[0, 0]
    assert one.residual_structure.rho == pytest.approx(between / (between + plain.sigma**2), rel=1e-6)


def test_one_large_block():
    rng = np.random.default_rng(2)
    markers = rng.standard_normal((300, 100))
    known, X = markers @ markers.T / 100, np.ones((300, 1))
    y = markers @ rng.normal(0, 0.1, 100) + rng.standard_normal(300)
    fit = lmm.fit("y ~ (1 | id)", {"y": y, "id": range(300)}, known={"id": pd.DataFrame(known)})
    theta = estimate_of(fit.solution)
    assert fit.criterion == pytest.approx(
        dense.evaluate(X, y, np.eye(300) + theta * known).criterion, abs=1e-8
    )
    assert abs(dense.score(X, y, lambda t: np.eye(300) + t * known, theta, "reml")[0]) < 1e-4


@pytest.mark.parametrize("unit", [1e-3, 86400.0])
def test_the_unit_of_time_changes_only_rho(unit):
    model, _, y, _, _ = case("ar1")
    fit = model.fit()
    other = lmm.fit(
        model.formula,
        table().assign(y=y, time=table()["time"] * unit + 50 * unit),
        residual="ar1(time | subject)",
    )
    assert other.criterion == pytest.approx(fit.criterion, abs=1e-7)
    if unit > 1:
        assert other.residual_structure.rho**unit == pytest.approx(fit.residual_structure.rho, rel=1e-4)
