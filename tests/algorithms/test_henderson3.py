"""Henderson's method III against dense projections, and against the analysis of variance."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper_cases import FIGURES, fit_quietly, table, variances
from scipy.linalg import orth

import designs
import lmmcore as lmm
import oracle


def fitting_constants(problem):
    """Each term's variance, and the residual one. The terms have one variance each, the coarsest first."""
    root = np.ones((len(problem.y), 1)) if problem.weights is None else np.sqrt(problem.weights)[:, None]
    y, Zs = (
        root[:, 0] * problem.y,
        [root * oracle.expand(term["groups"], term["Z"]) for term in problem.terms],
    )
    rows = []
    for count in range(len(Zs) + 1):
        Q = orth(np.hstack([root * problem.X, *Zs[:count]]), rcond=1e-10)
        rows.append([*(np.sum((A - Q @ (Q.T @ A)) ** 2) for A in (y, *Zs)), len(y) - Q.shape[1]])
    rows = np.array(rows)
    residual = rows[-1, 0] / rows[-1, -1] if problem.sigma is None else problem.sigma**2
    reductions = rows[:-1] - rows[-1]
    return np.linalg.solve(reductions[:, 1:-1], reductions[:, 0] - residual * reductions[:, -1]), residual


def unbalanced(name):
    rng, n = np.random.default_rng(len(name)), 300
    fine, X = rng.integers(0, 70, n), designs.columns(rng, n, 3)
    coarse = designs.term(rng, rng.integers(0, 8, n))
    terms = {
        "one_way": lambda: [designs.term(rng, fine)],
        "nested": lambda: [
            designs.term(rng, fine // 16),
            designs.term(rng, fine // 4),
            designs.term(rng, fine),
        ],
        "crossed": lambda: [coarse, designs.term(rng, rng.integers(0, 25, n)), designs.term(rng, fine)],
        "years": lambda: [coarse, {"groups": coarse["groups"], "Z": 2000 + 3 * rng.standard_normal((n, 1))}],
        "shared": lambda: [coarse, designs.term(rng, fine // 3, 2, structure="diag", hom=True)],
    }[name]()
    X[:, 2] = rng.standard_normal(70)[fine]
    return replace(designs.simulate(rng, X, terms[:1] if name == "years" else terms), terms=terms)


@pytest.mark.parametrize(
    "options", [{}, {"weights": np.linspace(0.1, 9, 300)}, {"sigma": 0.9}], ids=lambda given: "".join(given)
)
@pytest.mark.parametrize("name", ["one_way", "nested", "crossed", "years", "shared"])
def test_against_dense_projections(name, options):
    problem = replace(unbalanced(name), **options)
    found = problem.design().fit(problem.y, method="henderson3")
    raw, residual = fitting_constants(problem)
    assert_allclose([each[0] for each in found.diagnostics.raw_variances], raw, rtol=1e-6)
    assert_allclose([cov[0, 0] for cov in found.cov_re], np.maximum(raw, 0), rtol=1e-6)
    assert found.sigma**2 == pytest.approx(residual, rel=1e-7)
    dense = replace(problem, sigma=found.sigma).oracle([cov / found.sigma**2 for cov in found.cov_re])
    assert_allclose(found.coef, dense.coef, rtol=1e-6)
    assert_allclose(found.vcov, dense.vcov, rtol=1e-6, atol=1e-10)
    assert_allclose(found.fitted, dense.fitted, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("Dyestuff", "Yield ~ (1 | Batch)"),
        ("Penicillin", "diameter ~ (1 | plate) + (1 | sample)"),
        ("Pastes", "strength ~ (1 | sample) + (1 | batch)"),
        ("Machines", "score ~ Machine + (1 | Worker/Machine)"),
    ],
)
def test_balanced_designs_give_reml(name, formula):
    fit, reml = (lmm.fit(formula, table(name), method=method) for method in ("henderson3", "reml"))
    assert (fit.diagnostics.stop, fit.converged, len(fit.history)) == ("closed_form", True, 0)
    assert_allclose([*variances(fit), *fit.se], [*variances(reml), *reml.se], rtol=1e-6)


def test_a_negative_estimate_is_reported_and_truncated():
    fit, warned = fit_quietly("Yield ~ (1 | Batch)", table("Dyestuff2"), method="henderson3")
    expected = FIGURES["longford"]["estimates"]["Dyestuff2"]
    raw = fit.diagnostics.raw_variances["Batch"]["Intercept"]
    assert raw == pytest.approx(expected["REML"]["sigma2_B_improper"], rel=1e-9)
    assert fit.sigma**2 == pytest.approx(expected["sigma2_W_improper"], rel=1e-9)
    assert (variances(fit)[0], fit.diagnostics.notes) == (0, ("negative_variance",))
    assert "set to zero: -1.322 for 'Intercept' of 'Batch'" in warned[lmm.SingularFitWarning]


def test_an_effect_for_each_row_with_known_variances():
    rng = np.random.default_rng(3)
    terms, weights = [designs.term(rng, np.arange(40))], rng.uniform(1, 5, 40)
    problem = designs.simulate(rng, designs.columns(rng, 40, 2), terms, weights=weights, sigma=1)
    found = problem.design().fit(problem.y, method="henderson3")
    assert_allclose(found.diagnostics.raw_variances[0], fitting_constants(problem)[0], rtol=1e-7)


def test_sparse_fixed_columns():
    whole = designs.make("sparse_fixed")
    problem = replace(whole, terms=[term | {"Z": term["Z"][:, :1]} for term in whole.terms[::-1]])
    found = problem.design().fit(problem.y, method="henderson3")
    raw, residual = fitting_constants(problem)
    assert_allclose([*np.ravel(found.diagnostics.raw_variances), found.sigma**2], [*raw, residual], rtol=1e-6)


def test_many_nested_levels_need_no_dense_matrix():
    rng, rows = np.random.default_rng(4), np.arange(120_000)
    data = {"a": rows // 4, "b": rows // 2}
    data["y"] = sum(rng.standard_normal(len(rows))[rows // size] for size in (1, 2, 4))
    fit, reml = (lmm.fit("y ~ (1 | a) + (1 | b)", data, method=method) for method in ("henderson3", "reml"))
    assert_allclose([*variances(fit), fit.sigma], [*variances(reml), reml.sigma], rtol=1e-6)


def test_refusals():
    with pytest.raises(lmm.LmmError, match="variance of 'Batch': its columns add nothing"):
        lmm.fit("Yield ~ Batch + (1 | Batch)", table("Dyestuff"), method="henderson3")
    chain = {"y": [1.0, 4, 2, 8, 5], "a": [0, 0, 1, 1, 2], "b": [0, 1, 1, 2, 2]}
    with pytest.raises(lmm.LmmError, match="needs residual degrees of freedom"):
        lmm.fit("y ~ (1 | a) + (1 | b)", chain, method="henderson3")
