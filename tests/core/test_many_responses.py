"""Design.fit_many against single fits."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import designs
from lmmcore import LmmError
from lmmcore.core import Control, Design, Term

NAMES = ["no_random_term", "no_fixed_effect", "single_2", "weighted", "known_sigma", "nested", "merged_terms"]


def responses(problem, count=3):
    return problem.y[:, None] + np.random.default_rng(0).standard_normal((len(problem.y), count))


def satterthwaite(solution, L):
    variance, gradient, _ = solution._data.variability.each(L)
    return (
        2
        * variance**2
        / np.einsum("ar,ab,br->r", gradient, solution._data.variability.parameters().observed, gradient)
    )


def assert_same(many, j, single):
    for name in ("coef", "se", "sigma", "criterion", "converged", "singular", "nobs"):
        assert_array_equal(getattr(many, name)[j], getattr(single, name))
    for covariances, want in zip(many.cov_re, single.cov_re, strict=True):
        assert_allclose(covariances[j], want, rtol=1e-12)
    if single.rank:
        assert_allclose(many.df[j], satterthwaite(single, np.eye(single.rank)), rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", NAMES)
def test_each_result_is_the_single_fits(name, method):
    problem = designs.make(name)
    Y = responses(problem, 4)
    Y[::7, 1] = Y[::7, 2] = Y[:20, 3] = np.nan
    many = problem.design(threads=2).fit_many(Y, method=method)
    assert (many.status == "ok").all()
    for j, y in enumerate(Y.T):
        part = replace(problem, y=y).take(~np.isnan(y))
        assert_same(many, j, part.design().fit(part.y, method=method))


def test_sparse_fixed_columns_with_missing_rows():
    problem = designs.make("sparse_fixed")
    Y = responses(problem, 2)
    Y[:5, 0] = np.nan
    Y[problem.X[:, 3] != 0, 1] = np.nan
    many = problem.design().fit_many(Y)
    part = replace(problem, y=Y[:, 0]).take(slice(5, None))
    assert_allclose(many.coef[0], part.design().fit(part.y).coef, rtol=1e-7)
    assert many.status.tolist() == ["ok", "rank_lost"]


def test_a_balanced_design_has_the_classical_tests():
    rng = np.random.default_rng(1)
    groups, arm = np.repeat(np.arange(12), 5), np.arange(12) % 3
    X = np.column_stack([np.ones(60), np.eye(3)[arm[groups], 1:]])
    Y = 3 * rng.standard_normal((12, 6))[groups] + rng.standard_normal((60, 6))
    design = Design(X, [Term(groups)])
    many = design.fit_many(Y, contrast=np.eye(3)[1:])
    means = Y.reshape(12, 5, 6).mean(axis=1)
    want = stats.f_oneway(*(means[arm == each] for each in range(3)))
    assert_allclose(many.test.F, want.statistic, rtol=1e-7)
    assert_allclose(many.test.p, want.pvalue, rtol=1e-7)
    assert_allclose(many.test.df_den, 9, rtol=1e-7)
    assert (many.test.df_num, many.test.t) == (2, None)
    one = design.fit_many(Y, contrast=[0, 1, 0]).test
    assert_allclose(
        [one.estimate, one.se, one.t, one.p], [each[:, 1] for each in (many.coef, many.se, many.t, many.p)]
    )
    assert_allclose(one.p, 2 * stats.t.sf(np.abs(one.t), 9), rtol=1e-6)


def test_a_response_that_cannot_be_fitted_spoils_no_other():
    rng = np.random.default_rng(2)
    groups, x = np.repeat(np.arange(10), 6), np.arange(60) % 2
    design = Design(np.column_stack([np.ones(60), x]), [Term(groups)])
    good = rng.standard_normal(60) + np.sin(groups)
    cases = {
        "constant": np.full(60, 4.0),
        "no_residual": 1.0 + x,
        "infinite": np.where(groups == 3, np.inf, good),
        "out_of_range": 1e200 * good,
        "too_few_rows": np.where(groups == 0, good, np.nan),
        "rank_lost": np.where(x == 0, good, np.nan),
    }
    many = design.fit_many(np.column_stack([*cases.values(), np.full(60, np.nan), good]), contrast=[0, 1])
    assert many.status.tolist() == [*cases, "too_few_rows", "ok"]
    for values in (
        many.coef,
        many.se,
        many.df,
        many.p,
        many.sigma,
        many.criterion,
        many.test.p,
        many.cov_re[0],
    ):
        assert np.isnan(values[:-1]).all()
    assert not many.converged[:-1].any()
    assert_same(many, -1, design.fit(good))
    assert "1 ok" in repr(many)


def test_a_refusal_of_the_design_is_not_blamed_on_the_responses():
    groups = np.repeat(np.arange(10), 6)
    design = Design(np.eye(10)[groups], [Term(groups)])
    with pytest.raises(LmmError, match="add nothing to the fixed effects"):
        design.fit_many(np.random.default_rng(2).standard_normal((60, 3)), method="henderson3")


def test_an_unconverged_response_keeps_its_estimates():
    problem = designs.make("weighted")
    many = problem.design().fit_many(responses(problem), control=Control(max_iterations=1))
    assert (many.status == "not_converged").all()
    assert np.isfinite(many.coef).all()


def test_threads_do_not_change_a_result():
    problem = designs.make("single_2")
    Y = responses(problem, 70)
    one, two = (problem.design().fit_many(Y, control=Control(threads=threads)) for threads in (1, 2))
    assert_array_equal(one.df, two.df)
    assert_array_equal(pickle.loads(pickle.dumps(one)).coef, two.coef)


def test_a_memory_map_of_float32_is_not_copied_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("lmmcore._common.progress._BLOCK_NUMBERS", 2**15)
    groups = np.arange(2000) % 400
    Y = np.lib.format.open_memmap(tmp_path / "Y.npy", "w+", np.float32, (2000, 400))
    Y[:] = np.random.default_rng(3).standard_normal(Y.shape) + np.sin(groups)[:, None]
    design = Design(np.ones(2000), [Term(groups)])
    tracemalloc.start()
    many = design.fit_many(Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Y.nbytes / 3
    assert_same(many, 399, design.fit(Y[:, 399]))


def test_masked_values_are_missing():
    problem = designs.make("single_1")
    Y = np.ma.masked_greater(responses(problem), 2)
    assert_array_equal(problem.design().fit_many(Y).nobs, Y.count(axis=0))


def test_the_progress_bar(capsys):
    problem = designs.make("single_1")
    problem.design().fit_many(responses(problem, 40))
    assert capsys.readouterr().err == ""
    problem.design().fit_many(responses(problem, 40), control=Control(progress=True))
    assert "40/40" in capsys.readouterr().err


def test_a_long_run_on_a_terminal_shows_the_bar_unasked(capsys, monkeypatch):
    monkeypatch.setattr("lmmcore._common.progress._LONG_SECONDS", 0)
    monkeypatch.setattr("lmmcore._common.progress.is_watched", lambda: True)
    problem = designs.make("single_1")
    problem.design(threads=1).fit_many(responses(problem, 40), control=Control(progress=False))
    assert capsys.readouterr().err == ""
    problem.design(threads=1).fit_many(responses(problem, 40))
    assert "40/40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("Y", "contrast", "message"),
    [
        (np.ones(12), None, r"Y has shape \(12,\)"),
        (np.ones((12, 0)), None, r"Y has shape \(12, 0\)"),
        (np.ones((5, 12)), None, "Y has 5 rows, but the model has 12. It may need transposing"),
        (np.full((12, 2), "a"), None, "Y must hold real numbers"),
        (np.ones((12, 2)), [1, 0], "rows of 3 numbers"),
        (np.ones((12, 2)), [0, 1, 0], r"not estimable: it depends on the aliased columns \[2\]"),
        (np.ones((12, 2)), [[1, 0, 0], [2, 0, 0]], "not independent"),
    ],
)
def test_refusals(Y, contrast, message):
    x = np.arange(12.0)
    with pytest.raises(LmmError, match=message):
        Design(np.column_stack([np.ones(12), x, 2 * x]), [Term(x % 3)]).fit_many(Y, contrast=contrast)
