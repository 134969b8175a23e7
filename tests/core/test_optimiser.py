import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import designs
from lmmcore.core import Control, Design, Term


def one_way(between, levels=8, size=5, seed=0):
    """A balanced layout with mean squares `between` and 1."""
    rng = np.random.default_rng(seed)
    within, means = rng.standard_normal((levels, size)), rng.standard_normal(levels)
    within -= within.mean(1, keepdims=True)
    within /= np.sqrt((within**2).sum() / (levels * (size - 1)))
    means = (means - means.mean()) / means.std(ddof=1) * np.sqrt(between / size)
    groups = np.repeat(np.arange(levels), size)
    return Design(np.ones(len(groups)), [Term(groups)]), (within + means[:, None]).ravel()


@pytest.mark.parametrize("between", [1.001, 2, 1e3, 1e8])
def test_a_balanced_layout_gives_the_anova_estimates(between):
    design, y = one_way(between)
    solution = design.fit(y)
    assert solution.converged and not solution.singular
    assert solution.sigma == pytest.approx(1, rel=1e-6)
    assert solution.cov_re[0].item() == pytest.approx((between - 1) / 5, rel=1e-6)
    assert solution.diagnostics.rho == pytest.approx((between - 1) / 5, rel=1e-5)


@pytest.mark.parametrize("between", [0, 0.3, 0.999])
def test_a_zero_variance_is_exactly_zero(between):
    design, y = one_way(between)
    solution = design.fit(y)
    assert solution.converged and solution.singular
    assert solution.cov_re[0].item() == 0
    assert solution.diagnostics.ranks == (0,)
    assert not solution.ranef[0].any()


@pytest.mark.parametrize("seed", range(16))
def test_a_search_of_the_oracle_finds_nothing_better(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 2
    terms = [designs.term(rng, np.arange(48) % rng.integers(4, 10), size)]
    problem = designs.simulate(rng, designs.columns(rng, 48, 2), terms)
    method = "ml" if seed % 4 < 2 else "reml"
    solution = problem.design().fit(problem.y, method=method)

    def criterion(entries):
        root = entries.reshape(size, size)
        at = problem.oracle([root @ root.T], method)
        slope = np.zeros((size, size))
        slope[np.triu_indices(size)] = at.score
        return at.criterion, ((slope + slope.T) @ root).ravel()

    best = min(minimize(criterion, rng.standard_normal(size**2), jac=True).fun for _ in range(3))
    assert solution.converged
    assert solution.criterion <= best + 1e-7


def test_a_large_singular_covariance_does_not_stall_the_fit():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        groups = np.repeat(np.arange(3), [40, 40, 10])
        Z = designs.columns(rng, len(groups), 4)
        y = (Z * 30 * rng.standard_normal((3, 4))[groups]).sum(1) + rng.standard_normal(len(groups))
        solution = Design(Z[:, :2], [Term(groups, Z)]).fit(y, method="ml")
        assert solution.converged and solution.singular


@pytest.mark.parametrize("num_crossed", [0, 900])
def test_other_starts_find_the_better_optimum(num_crossed):
    """Twelve large groups say that the variance is zero; one lone row says that it is large."""
    rng = np.random.default_rng(0)
    groups, y = np.append(np.repeat(np.arange(12), 50), 12), np.append(np.tile([1.0, -1.0], 300), 8)
    extra = 40 * num_crossed  # rows of an unrelated model, which make each iteration expensive
    is_small = np.arange(len(y) + extra) < len(y)
    terms = [Term(np.append(groups, np.zeros(extra, int)), is_small)]
    y = np.append(y, rng.standard_normal(extra))
    for _ in range(2 if num_crossed else 0):
        codes = rng.integers(0, num_crossed, len(y))
        y += rng.standard_normal(num_crossed)[codes] * ~is_small
        terms.append(Term(codes, ~is_small))
    design = Design(np.empty((len(y), 0)), terms, sigma=1)
    best = design.fit(y)
    local = design.fit(y, control=Control(start=[3, 1, 1][: len(terms)]))
    assert local.converged and local.cov_re[0].item() > 1
    assert best.cov_re[0].item() == 0
    assert_allclose(best.diagnostics.optima, [best.criterion, local.criterion], rtol=0, atol=1e-6)
    assert best.criterion < local.criterion - 10


@pytest.mark.parametrize("lost_rank", [0, 1])
def test_differenced_information_of_a_large_design(lost_rank):
    """Copies of a problem that share nothing multiply its information."""
    rng, copies = np.random.default_rng(5), 1500
    pupil = np.sort(rng.integers(0, 14, 60))
    terms = [designs.term(rng, pupil, 2), designs.term(rng, pupil // 4, 2), designs.term(rng, pupil // 8)]
    small = designs.simulate(rng, np.empty((60, 0)), terms, sigma=1.3)
    large = small.take(np.tile(np.arange(60), copies))
    for term in large.terms:
        term["groups"] += 100 * np.repeat(np.arange(copies), 60)
    covariances = designs.covariances(rng, terms, lost_rank)
    want = small.oracle(covariances)
    scale = np.sqrt(np.outer(want.expected.diagonal(), want.expected.diagonal()))
    for kind in ("expected", "observed"):
        got = large.design().information(large.y, covariances, kind=kind) / copies
        assert_allclose(got / scale, getattr(want, kind) / scale, rtol=0, atol=2e-7)


def test_the_iteration_limit_is_not_convergence():
    problem = designs.make("fully_crossed")
    solution = problem.design().fit(problem.y, control=Control(max_iterations=2))
    assert not solution.converged
    assert (solution.diagnostics.stop, solution.diagnostics.iterations) == ("max_iterations", 2)
    assert solution.diagnostics.gap > solution.diagnostics.tolerance
    relative = [cov / solution.sigma**2 for cov in solution.cov_re]
    assert solution.criterion == pytest.approx(problem.oracle(relative).criterion, abs=1e-8)


def test_a_start_at_the_optimum_needs_no_step(capsys):
    problem = designs.make("merged_terms")
    first = problem.design().fit(problem.y)
    start = [cov / first.sigma**2 for cov in first.cov_re]
    again = problem.design().fit(problem.y, control=Control(start=start, progress=True))
    assert again.converged and again.diagnostics.iterations == 0
    assert f"criterion {first.criterion:.6f}" in capsys.readouterr().err


def _twice(p, a, x):
    return p.X, [Term(a), Term(a)]


def _relabelled(p, a, x):
    return p.X, [Term(a), Term(-a)]


def _also_fixed(p, a, x):
    return np.column_stack([p.X, x[:, None] == np.unique(x)[1:]]), [Term(x), Term(a)]


def _slope_between_groups(p, a, x):
    return p.X, [Term(a, np.column_stack([np.ones(len(a)), a % 2]))]


def _repeated_column(p, a, x):
    return p.X, [Term(a, np.ones((len(a), 2)) * [1, 3])]


@pytest.mark.parametrize(
    ("build", "unidentified"),
    [
        (_twice, (0, 1)),
        (_relabelled, (0, 1)),
        (_also_fixed, (0,)),
        (_slope_between_groups, (0,)),
        (_repeated_column, (0,)),
    ],
)
def test_unidentified_parameters_are_named_and_spoil_nothing(build, unidentified):
    problem = designs.make("single_2")
    groups = problem.terms[0]["groups"]
    X, terms = build(problem, groups, np.arange(len(groups)) % 4)
    solution = Design(X, terms).fit(problem.y)
    halves = [Term(groups, np.eye(2)[groups % 2], structure="diag")]
    identified = Design(X, halves if build is _slope_between_groups else [Term(groups)]).fit(problem.y)
    assert solution.converged
    assert solution.diagnostics.unidentified == unidentified
    assert identified.diagnostics.unidentified == ()
    assert solution.criterion == pytest.approx(identified.criterion, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "count"), [("no_random_term", 4), ("known_sigma", 7), ("merged_terms", 8), ("single_4", 14)]
)
def test_parameter_counts(name, count):
    problem = designs.make(name)
    assert problem.design().fit(problem.y).num_parameters == count
