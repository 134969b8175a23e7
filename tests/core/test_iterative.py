"""The iterative engine, against the dense oracle and the direct engine."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import designs
import lmmcore as lmm
from lmmcore.core import Control, Design, Term

ITERATIVE = Control(solver="iterative")
FORMULA = "y ~ x + (1 | a) + (1 | b)"


def _crossed(seed, n, shapes, weighted=False, **options):
    rng = np.random.default_rng(seed)
    terms = [designs.term(rng, rng.integers(0, levels, n), k) for levels, k in shapes]
    weights = rng.lognormal(0, 1, n) if weighted else None
    return designs.simulate(rng, designs.columns(rng, n, 2), terms, weights=weights, **options)


# A leaf with many links is applied level by level, and one with few through the ways between its links.
SAMPLED = {
    "many links": lambda: _crossed(0, 500, [(75, 1), (70, 1)]),
    "few links": lambda: _crossed(1, 400, [(200, 1), (70, 1)], weighted=True),
    "slopes": lambda: _crossed(2, 400, [(30, 3), (35, 2), (5, 2)], weighted=True),
    "slopes, few links": lambda: _crossed(3, 450, [(150, 2), (35, 2)], sigma=1.1),
    "four factors": lambda: _crossed(4, 500, [(80, 1), (36, 2), (68, 1), (6, 1)]),
    "four factors, few links": lambda: _crossed(5, 500, [(400, 1), (36, 2), (68, 1), (6, 1)]),
}
EXACT = ["no_random_term", "no_fixed_effect", "single_3", "known_sigma", "merged_terms", "sparse_fixed"]


@cache
def problem_of(name):
    return SAMPLED[name]() if name in SAMPLED else designs.make(name)


@cache
def ratings(n=6000, a=300, b=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(0, a, n), "b": rng.integers(0, b, n), "c": rng.integers(0, 8, n)})
    data["x"], data["z"] = rng.normal(size=(2, n))
    effects = rng.normal(size=(3, a))
    data["y"] = data.x + rng.normal(size=n) + effects[0, data.a] / 2 + effects[1, data.b] + effects[2, data.c]
    data["y"] += 0.4 * data.x * (effects[2, data.b] + effects[1, data.b])
    return data


@cache
def both(formula=FORMULA, method="reml"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.SingularFitWarning)
        return [lmm.fit(formula, ratings(), method=method, control=each) for each in (None, ITERATIVE)]


@pytest.mark.parametrize(
    ("name", "method", "lost_rank"),
    [
        *((name, ("reml", "ml")[i % 2], 0) for i, name in enumerate([*SAMPLED, *EXACT])),
        ("many links", "ml", 1),
        ("slopes", "ml", 1),
        ("four factors", "ml", 1),
    ],
)
def test_at_given_covariances(name, method, lost_rank):
    problem = problem_of(name)
    at = designs.covariances(np.random.default_rng(0), problem.terms, lost_rank)
    design, want = problem.design(solver="iterative"), problem.oracle(at, method)
    got = design.solve(problem.y, at, method=method)
    for field in ("coef", "vcov", "sigma", "fitted"):
        assert_allclose(getattr(got, field), getattr(want, field), atol=2e-5, err_msg=field)
    for modes, wanted in zip(got.ranef, want.ranef, strict=True):
        assert_allclose(modes, wanted, atol=2e-5)
    error = got.diagnostics.criterion_error
    assert abs(got.criterion - want.criterion) <= 4 * error + 1e-6
    assert error < (2.5 if name in SAMPLED else 1e-300)
    if not problem.terms:
        return

    # In units of the information, in which the score has a standard deviation of sqrt(2).
    unit = np.sqrt(np.diag(want.expected))
    sampled = name in SAMPLED
    assert_allclose(
        design.score(problem.y, at, method=method) / unit, want.score / unit, atol=0.6 * sampled + 1e-5
    )
    for kind, tolerance in (("average", 1e-5), ("expected", 1e-4)):
        information = design.information(problem.y, at, method=method, kind=kind)
        # The expected information holds the square of the sampled traces.
        tolerance += 0.05 * sampled * (kind == "expected")
        assert_allclose(
            information / np.outer(unit, unit), getattr(want, kind) / np.outer(unit, unit), atol=tolerance
        )


@pytest.mark.parametrize("name", ["few links", "slopes", "merged_terms"])
def test_what_follows_a_fit_on_arrays(name):
    problem = problem_of(name)
    at = designs.covariances(np.random.default_rng(1), problem.terms)
    want, got = (problem.design(solver=each).solve(problem.y, at) for each in ("direct", "iterative"))
    M = np.random.default_rng(0).normal(size=(len(problem.y), 2))
    assert_allclose(got.project(M), want.project(M), atol=1e-7)
    assert_allclose(got.influence()[0], want.influence()[0], atol=1e-7)
    for sampled, exact in zip(got.ranef_cov, want.ranef_cov, strict=True):
        sd = np.sqrt(np.einsum("lii->li", exact))
        errors = (sampled - exact) / (sd[:, :, None] * sd[:, None, :])
        assert np.sqrt(np.mean(errors**2)) < 0.0075 and np.abs(errors).max() < 0.1


@pytest.mark.parametrize(
    ("levels", "variance", "spread", "tolerance"),
    [((900, 700), 1e3, 0, 0.005), ((900, 700), 1e8, 0, 0.005), ((300, 120), 1, 4, 1e-5)],
    ids=["one soft direction", "a very soft one", "so many that unit vectors take over"],
)
def test_conditional_variances_where_effects_can_undo_one_another(levels, variance, spread, tolerance):
    data = ratings(6 * levels[0], *levels)
    weights = np.random.default_rng(1).lognormal(0, spread, len(data))
    terms, at = [Term(data.a), Term(data.b)], [[[variance]]] * 2
    want, got = (
        Design(np.ones((len(data), 1)), terms, weights, solver=each).solve(data.y, at).ranef_cov
        for each in ("direct", "iterative")
    )
    for sampled, exact in zip(got, want, strict=True):
        errors = sampled / exact - 1
        assert np.sqrt(np.mean(errors**2)) < tolerance and np.abs(errors).max() < 6 * tolerance


@pytest.mark.parametrize("seed", [2, 4], ids=["at zero", "in circles"])
def test_a_search_that_few_probes_mislead_gets_more(seed):
    rng = np.random.default_rng(19)
    a, b, other = rng.integers(0, [100, 70, 70], (1000, 3)).T
    y = rng.normal(size=100)[a] + rng.normal(size=70)[b] + rng.normal(size=1000)
    data = {"y": y, "a": a, "b": b, "c": np.where(np.arange(1000) % 20, b, other)}
    model = lmm.Model("y ~ (1 | a) + (1 | b) + (1 | c)", data)
    fit = model.fit(control=Control(solver="iterative", seed=seed))
    exact = model.fit().variance_table()
    assert fit.converged and not fit.singular and fit.diagnostics.iterations < 40
    assert (abs(fit.variance_table().estimate - exact.estimate) < 0.05 * exact.se).all()


def test_a_few_probes_that_happen_to_agree_are_not_trusted():
    # The error of 16 probes is over 0.02 here, and one eigenvalue makes most of it.
    data = ratings(4000)
    model = lmm.Model("y ~ (1 | a) + (1 | b)", data.assign(y=data.y + 1e3 * np.sin(data.a)))
    start = model.fit()
    fits = [model.fit(control=Control(solver="iterative", seed=seed, start=start)) for seed in range(60)]
    assert min(fit.diagnostics.probes for fit in fits) > 16


@pytest.mark.parametrize("name", SAMPLED)
def test_probes_are_added_until_the_estimate_is_precise(name):
    problem = problem_of(name)
    want, got = (problem.design(solver=each).fit(problem.y) for each in ("direct", "iterative"))
    assert got.converged and got.singular == want.singular and got.identified
    assert 0 < got.diagnostics.estimate_error < 0.02
    assert got.diagnostics.probes > 16 or name != "four factors, few links"
    # The criterion rises by the squared distance in standard errors, at most this for each parameter.
    relative = [root @ root.T for root in got.relative_roots]
    rise = problem.design().criterion(problem.y, relative) - want.criterion
    assert -1e-6 < rise < (got.num_parameters - got.rank) * 0.045**2
    assert abs(got.criterion - want.criterion) < 4 * got.diagnostics.criterion_error


@pytest.mark.parametrize(
    ("formula", "method"), [(FORMULA, "ml"), ("y ~ x + z + (1 | a) + (x | b) + (1 | c)", "reml")]
)
def test_tables_and_predictions(formula, method):
    want, got = both(formula, method)
    assert (want.diagnostics.solver, got.diagnostics.solver) == ("direct", "iterative")
    assert want.diagnostics.criterion_error == want.diagnostics.estimate_error == 0
    assert "iterative solver" in str(got) and "(Monte Carlo error" in str(got) and "Monte" not in str(want)
    exact, sampled = (fit.variance_table().dropna() for fit in (want, got))
    assert (abs(sampled.estimate - exact.estimate) < 0.05 * exact.se).all()
    assert_allclose(sampled.se, exact.se, rtol=0.02)
    for df in ("satterthwaite", "kenward-roger")[: 1 + (method == "reml")]:
        assert_allclose(got.coef_table(df=df)[["se", "df"]], want.coef_table(df=df)[["se", "df"]], rtol=0.02)
    new = ratings().head(20).assign(a=[*range(19), -5])
    options = {"interval": "prediction", "new_groups": "population"}
    assert_allclose(got.predict(new, **options), want.predict(new, **options), rtol=0.005, atol=0.005)
    options = {"interval": "confidence", "random": False}
    assert_allclose(got.predict(new, **options), want.predict(new, **options), rtol=0.02, atol=0.005)
    assert_allclose(got.confint(method="wald"), want.confint(method="wald"), rtol=0.02, atol=0.002)


@pytest.mark.parametrize("levels", [20, 100])
def test_a_variance_of_zero_is_exact(levels):
    data = ratings().assign(cycle=ratings().y.rank(method="first") % levels)
    with pytest.warns(lmm.SingularFitWarning, match="'cycle' is zero"):
        fit = lmm.fit(FORMULA + " + (1 | cycle)", data, control=ITERATIVE)
    assert fit.converged and fit.cov_re["cycle"].iloc[0, 0] == 0 and not fit.ranef["cycle"].to_numpy().any()


def test_terms_that_repeat_one_another_are_named():
    with pytest.warns(lmm.LmmWarning) as caught:
        fit = lmm.fit(FORMULA + " + (1 | twin)", ratings().assign(twin=-ratings().b), control=ITERATIVE)
    assert lmm.UnidentifiedWarning in [each.category for each in caught]
    assert fit.diagnostics.unidentified == ("b", "twin")


def test_a_nested_factor_needs_no_more_probes():
    data = ratings(6000, 400, 240).assign(kind=lambda table: table.b // 3)
    data["y"] += np.sin(data.kind)
    want, got = (lmm.fit(FORMULA + " + (1 | kind)", data, control=each) for each in (None, ITERATIVE))
    exact, sampled = want.variance_table(), got.variance_table()
    assert got.diagnostics.probes <= 32 and (abs(sampled.estimate - exact.estimate) < 0.05 * exact.se).all()


def test_a_factor_that_the_fixed_effects_absorb():
    data = ratings().assign(f=np.arange(6000) % 70)
    with pytest.warns(lmm.LmmWarning):
        fit = lmm.fit("y ~ factor(f) + (1 | a) + (1 | b) + (1 | f)", data, control=ITERATIVE)
    assert fit.converged and fit.diagnostics.unidentified == ("f",)


def test_the_direct_engine_starts_from_the_iterative_estimate():
    model = lmm.Model(FORMULA, ratings(40_000, 1500, 1350))
    fit = model.fit()
    cold = model.fit(control=Control(start={"a": 1, "b": 1}))
    assert fit.diagnostics.solver == "direct" and fit.diagnostics.criterion_error == 0
    assert fit.diagnostics.evaluations <= 3 < cold.diagnostics.evaluations
    assert fit.criterion == pytest.approx(cold.criterion, abs=1e-7)
    assert model.fit(control=Control(start=fit)).diagnostics.evaluations == 1
    # Its observed information comes from one difference, and the whole from exact products or two.
    variability = fit.solution._data.variability
    quick = variability.observed().copy()
    sd = np.sqrt(np.diag(quick))
    errors = (quick - variability.parameters().observed) / np.outer(sd, sd)
    assert 0 < np.abs(errors).max() < 2e-6


def test_a_long_fit_shows_its_steps(monkeypatch, capsys):
    monkeypatch.setattr("lmmcore.core._fitting.is_watched", lambda: True)
    lmm.fit(FORMULA, ratings())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("lmmcore._common.progress._LONG_SECONDS", 0)
    monkeypatch.setattr("lmmcore.core._fitting._MINUTES_OF_WORK", 0)
    lmm.fit(FORMULA, ratings())
    shown = capsys.readouterr().err
    assert 'solver="iterative"' in shown and "\rstep   1" in shown and shown.endswith(" \r")
    lmm.fit(FORMULA, ratings(), control=Control(progress=False))
    assert capsys.readouterr().err == ""


def test_the_result_depends_on_the_seed_alone():
    model = lmm.Model(FORMULA, ratings(60_000, 1500, 700))
    first, *others = (
        model.fit(control=Control(solver="iterative", threads=threads, seed=seed))
        for threads, seed in ((1, 5), (3, 5), (3, 6))
    )
    assert first.criterion == others[0].criterion != others[1].criterion
    assert_array_equal(first.fitted, others[0].fitted)
    again = pickle.loads(pickle.dumps(first))
    assert again.diagnostics.criterion_error == first.diagnostics.criterion_error > 0


def test_every_kernel(kernel):
    problem = problem_of("four factors")
    at = designs.covariances(np.random.default_rng(0), problem.terms)
    want, got = (problem.design(solver=each).solve(problem.y, at) for each in ("direct", "iterative"))
    assert_allclose(got.fitted, want.fitted, atol=2e-5)
    assert abs(got.criterion - want.criterion) < 4 * got.diagnostics.criterion_error


def test_a_long_chain_ends_in_a_warning():
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(3000), 4)
    b = a + np.arange(len(a)) % 2
    y = 1000 * (rng.normal(size=3000)[a] + rng.normal(size=3001)[b]) + rng.normal(size=len(a))
    model = lmm.Model("y ~ (1 | a) + (1 | b)", {"y": y, "a": a, "b": b})
    with pytest.warns(lmm.ConvergenceWarning, match="conjugate gradients"):
        fit = model.fit(control=Control(solver="iterative", start={"a": 1e6, "b": 1e6}))
    assert not fit.converged and fit.diagnostics.stop == "not_solved"
    assert "without tests" in str(fit)
    with pytest.raises(lmm.LmmError, match="Conjugate gradients did not converge"):
        fit.variance_table()


def test_tables_and_solutions_show_the_error():
    exact, sampled = both()
    row = "AIC: Monte Carlo error"
    assert row in sampled.__maketables_default_stat_keys__ and exact.__maketables_stat__(row) is None
    assert sampled.__maketables_stat__(row) == sampled.diagnostics.criterion_error > 0
    assert "Monte Carlo" in repr(sampled.solution) and "Monte" not in repr(exact.solution)


def test_compare_carries_the_error():
    small, large = both("y ~ 1 + (1 | a) + (1 | b)")[1], both()[1]
    table = lmm.compare(small, large)
    assert table.p.iloc[1] < 1e-100 and 0 < table.chisq_error.iloc[1] < 2
    assert table.method.iloc[1] == "ml (refitted)"
    # A predictor with a statistic of 3.8, which is on the edge of 5%.
    data = ratings()
    fit = lmm.fit("y ~ x + z + (1 | a) + (1 | b)", data, method="ml")
    data = data.assign(y=data.y + (1.95 * fit.se["z"] - fit.coef["z"]) * data.z)
    fits = [lmm.fit(each, data, method="ml", control=ITERATIVE) for each in (FORMULA, fit.formula)]
    row = lmm.compare(*fits).iloc[1]
    assert np.isnan(row.p) and row.test == "none: within the Monte Carlo error"
    assert "chisq_error" not in lmm.compare(both("y ~ 1 + (1 | a) + (1 | b)")[0], both()[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Control(solver="cg"), "solver must be"),
        (lambda: Control(seed=-1), "seed must be"),
        (lambda: lmm.fit(FORMULA, ratings(), control=ITERATIVE, residual="by(c)"), "does not take residual="),
        (lambda: lmm.fit(FORMULA, ratings(), control=ITERATIVE, method="3s"), "method='3s' needs exact"),
        (
            lambda: lmm.fit(FORMULA, ratings(), control=ITERATIVE, algorithm="fs"),
            "algorithm='fs' needs exact",
        ),
        (
            lambda: lmm.fit("y ~ (1 | a) + (1 | z)", ratings().assign(z=range(6000)), control=ITERATIVE),
            "as many",
        ),
        (lambda: both()[1].confint(method="profile"), "A profile needs the exact criterion"),
        (lambda: both()[1].bootstrap(5), "one response at a time"),
        (lambda: lmm.Model(FORMULA, ratings()).fit(control=ITERATIVE).bootstrap(5), "other refits"),
        (lambda: lmm.Model(FORMULA, ratings()).fit(control=ITERATIVE).influence("b"), "other refits"),
        (lambda: lmm.Model(FORMULA, ratings()).fit_many(ratings()[["y"]], control=ITERATIVE), "fit_many"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lmm.LmmError, match=message):
        call()
