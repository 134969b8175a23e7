"""A design in shards, against the dense oracle and the design that holds all rows."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import designs
import lmmcore as lmm
from lmmcore.core import Compression, Design, Shard, ShardedDesign, Term, compress_rows


def _lopsided(rng, n=300):
    """The first shard has one level, no slope and aliased columns. Only the last has the last column."""
    groups = np.sort(rng.integers(0, 20, n))
    term = designs.term(rng, groups, 2)
    term["Z"][groups == 0, 1] = 0
    X = np.column_stack([designs.columns(rng, n, 2), groups % 3, groups > 15])
    return designs.simulate(rng, X, [term], weights=rng.lognormal(0, 1, n)), np.digitize(groups, [1, 8, 14])


def _crossed_within(rng, n=400, p=2, **options):
    site = np.sort(rng.integers(0, 4, n))
    pupil, teacher = site * 20 + rng.integers(0, 20, n), site * 5 + rng.integers(0, 5, n)
    terms = [designs.term(rng, site), designs.term(rng, teacher, 2), designs.term(rng, pupil)]
    return designs.simulate(rng, designs.columns(rng, n, p), terms, **options), site


def _split(name, term, size):
    problem = designs.make(name)
    return problem, problem.terms[term]["groups"] // size


CASES = {
    "lopsided": _lopsided,
    "crossed_within": _crossed_within,
    "no_fixed_effect": lambda rng: _crossed_within(rng, p=0),
    "known_sigma": lambda rng: _crossed_within(rng, sigma=0.9),
    "nested": lambda rng: _split("nested", 2, 6),
    "overlapping_terms": lambda rng: _split("overlapping_terms", 0, 4),
    "no_random_term": lambda rng: (designs.make("no_random_term"), np.arange(300) // 149),
}


@cache
def case(name):
    """The shards have ascending labels, so their levels come in the whole's order."""
    problem, place = CASES[name](np.random.default_rng(0))
    parts = [problem.take(place == each) for each in np.unique(place)]
    return problem, [Shard(own.X, [Term(**term) for term in own.terms], own.y, own.weights) for own in parts]


@pytest.mark.parametrize("lost_rank", [0, 1])
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", CASES)
def test_against_the_oracle(name, method, lost_rank):
    problem, shards = case(name)
    design = ShardedDesign(shards, sigma=problem.sigma)
    covariances = designs.covariances(np.random.default_rng(1), problem.terms, lost_rank)
    expected, found = problem.oracle(covariances, method), design.solve(None, covariances, method=method)
    assert_allclose(found.criterion, expected.criterion, rtol=1e-11)
    assert_allclose(found.coef, expected.coef, atol=1e-9)
    assert_allclose(found.vcov, expected.vcov, atol=1e-10)
    for own, dense in zip(found.ranef + found.ranef_cov, expected.ranef + expected.ranef_cov, strict=True):
        assert_allclose(own, dense, atol=1e-9)
    assert_allclose(design.score(None, covariances, method=method), expected.score, rtol=1e-8, atol=1e-8)
    for kind in ("expected", "average", "observed"):
        dense = getattr(expected, kind)
        own = design.information(None, covariances, method=method, kind=kind)
        assert_allclose(own, dense, atol=1e-9 * np.abs(dense).max(initial=0))


@pytest.mark.parametrize("name", CASES)
def test_the_fit_and_its_tests_are_those_of_the_whole(name):
    problem, shards = case(name)
    found, whole = ShardedDesign(shards, sigma=problem.sigma).fit(), problem.design().fit(problem.y)
    assert (found.nobs, found.converged, found.singular) == (whole.nobs, True, whole.singular)
    assert_allclose(found.criterion, whole.criterion, rtol=1e-11)
    assert_allclose(*(each.history.get("criterion", [0])[0] for each in (found, whole)), rtol=1e-11)
    assert_allclose(found.se, whole.se, rtol=1e-6)
    if found.rank:
        adjusted = (
            each._data.variability.joint(np.eye(found.rank), adjust=True).adjusted for each in (found, whole)
        )
        assert_allclose(*adjusted, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"method": "3s"}, {"method": "henderson3"}, {"algorithm": "fs"}, {"method": "ml", "algorithm": "3s-v2"}],
)
def test_other_methods_and_algorithms(options):
    rng, pupil = np.random.default_rng(2), np.arange(480) // 4
    X, y = (
        designs.columns(rng, 480, 2),
        rng.normal(size=(3, 480))[[[0], [1], [2]], [pupil // 10, pupil, range(480)]].sum(0),
    )
    shards = [
        Shard(X[at], [Term(pupil[at] // 10), Term(pupil[at])], y[at]) for at in np.split(np.arange(480), 3)
    ]
    found, whole = (
        ShardedDesign(shards).fit(**options),
        Design(X, [Term(pupil // 10), Term(pupil)]).fit(y, **options),
    )
    assert found.diagnostics.stop == whole.diagnostics.stop
    assert_allclose(found.cov_re, whole.cov_re, rtol=1e-6)
    assert_allclose(found.coef, whole.coef, rtol=1e-6)


class Pool:
    """It copies its shards for each call, as if their worker had died, and can be closed."""

    def __init__(self, shards):
        self.pickled = pickle.dumps(shards)

    def gather(self, function):
        return list(map(pickle.loads(pickle.dumps(function)), pickle.loads(self.pickled)))

    def total(self, function):
        return tuple(np.sum(arrays, axis=0) for arrays in zip(*self.gather(function), strict=True))


def test_answers_depend_on_the_question_alone_and_some_outlive_the_pool():
    shards = case("lopsided")[1]
    pool, L = Pool(shards), np.eye(4)
    found, expected = ShardedDesign(pool).fit(), ShardedDesign(shards).fit()
    assert_array_equal(found.vcov, expected.vcov)
    pool.pickled = None
    for solution in (found, pickle.loads(pickle.dumps(found))):
        assert_array_equal(
            solution._data.variability.each(L).derivatives, expected._data.variability.each(L).derivatives
        )


def test_compressed_rows_in_a_design_and_in_shards():
    problem = designs.make("single_long_levels")
    groups, slope = problem.terms[0]["groups"], problem.terms[0]["Z"][:, 1]
    columns, whole = [slope, *problem.X[:, 1:].T, problem.y], problem.design().fit(problem.y)

    def arrays(at):
        rows = compress_rows([groups[at]], [each[at] for each in columns], np.ones(at.sum()), num_local=1)
        assert len(rows.weights) == 2 * len(set(groups[at]))
        rows.spread_pool()
        z, *x, y = rows.columns
        ones = np.ones(len(y))
        terms = [Term(groups[at][rows.sources], np.column_stack([ones, z]))]
        return np.column_stack([ones, *x]), terms, y, rows.weights, Compression(at.sum())

    X, terms, y, weights, compression = arrays(groups >= 0)
    shards = [Shard(*own[:4], compression=own[4]) for own in map(arrays, (groups == 0, groups > 0))]
    for found in (Design(X, terms, weights, compression=compression).fit(y), ShardedDesign(shards).fit()):
        assert found.nobs == whole.nobs
        assert_allclose(found.criterion, whole.criterion, rtol=1e-11)


def test_refusals():
    problem, shards = case("nested")
    design, ones = ShardedDesign(shards), np.ones(4)
    for call, message in (
        (lambda: ShardedDesign([]), "no shards"),
        (lambda: ShardedDesign([problem.X]), "must be Shard objects"),
        (lambda: ShardedDesign(shards[0]), "must be a list"),
        (lambda: ShardedDesign([shards[0], case("lopsided")[1][0]]), "not of one model"),
        (lambda: ShardedDesign([Shard(ones, [Term(ones)], range(4))]), "only one level"),
        (lambda: Shard(ones[:0], [], []), "no rows"),
        (lambda: Shard(ones, [], ones[:3]), "each of the 4 rows"),
        (lambda: design.fit(problem.y), "y must be None"),
        (lambda: design.with_weights(None), "needs the rows"),
        (lambda: design.fit_many(problem.y[:, None]), "needs the rows"),
        (lambda: design.fit().fitted, "needs the rows"),
        (lambda: Design(ones, compression=Compression(9)), "Give those too"),
        (lambda: Design(ones, (), ones, compression=9), "must be a Compression"),
        (lambda: compress_rows([ones], [ones], ones), "Each key"),
        (lambda: compress_rows([], [ones], -ones), "must be positive"),
        (lambda: compress_rows([], [ones], ones, num_local=2), "2 local ones"),
    ):
        with pytest.raises(lmm.LmmError, match=message):
            call()
