"""Dask frames and arrays, against the fit in memory. The cluster has two worker processes on loopback."""

import os
import pickle
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from large_cases import (
    ONE_GROUPING,
    OTHERS,
    SLOPES,
    assert_agrees,
    assert_close,
    assert_same_inference,
    visits,
    with_warnings,
)
from numpy.testing import assert_array_equal

import lmmcore as lmm
from lmmcore._large.cluster import Held
from lmmcore.core import Design, Term

TABLE = visits().sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module", autouse=True)
def restored_scheduler():
    """A client and the tests' own settings overlap, and would leave a scheduler set for later tests."""
    with dask.config.set(scheduler=None):
        yield


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def locally():
    with dask.config.set(scheduler="synchronous"):
        yield


def compare(formula, table, count=2, method="reml", **options):
    whole, expected = with_warnings(lambda: lmm.fit(formula, table, method=method, **options))
    frame = dd.from_pandas(table, npartitions=count)
    fit, warned = with_warnings(lambda: lmm.fit(formula, frame, method=method, **options))
    assert warned == expected
    assert_agrees(fit, whole, table)
    assert_same_inference(fit, whole)
    return fit, whole


@pytest.mark.parametrize(
    ("formula", "options", "method"), [*((*case, "reml") for case in ONE_GROUPING), (*ONE_GROUPING[1], "ml")]
)
def test_sums_over_shards_equal_the_fit_in_memory(locally, formula, options, method):
    fit, whole = compare(formula, TABLE, method=method, **options)
    assert fit.diagnostics.ranks == whole.diagnostics.ranks
    assert fit.diagnostics.unidentified == whole.diagnostics.unidentified


@pytest.mark.parametrize(("formula", "options"), OTHERS)
def test_gathered_rows_equal_the_fit_in_memory(locally, formula, options):
    compare(formula, TABLE, **options)


def test_more_shards_than_levels_and_more_partitions_than_one_merge_takes(locally, monkeypatch):
    monkeypatch.setattr("lmmcore._large.cluster._BRANCHES", 4)
    table = TABLE.assign(y=(TABLE.y + 3 * TABLE.stage.cat.codes).mask(TABLE.index < 150))
    compare("y ~ poly(time, 2) + (1 | stage)", table, count=6)


def test_local_optima_are_searched_for(locally):
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(4), [1, 1, 12, 12])
    table = pd.DataFrame({"g": groups, "y": rng.normal(size=26) + 2.5 * (groups == 0)})
    fit, whole = compare("y ~ (1 | g)", table, method="ml")
    assert len(whole.diagnostics.optima) == 2
    assert_close(fit.diagnostics.optima, whole.diagnostics.optima, 1e-10)


def test_effects_far_larger_than_the_residual(locally):
    table = TABLE.assign(y=TABLE.y + 1e3 * np.sin(TABLE.subject) + 2e3 * TABLE.dose)
    compare("y ~ time + dose + (1 | subject)", table)


def test_large_means(locally):
    formula = "y ~ year + second + (year | subject)"
    table = TABLE.assign(y=TABLE.y + 1e9, year=2010 + TABLE.time, second=1.7e9 + 10 * TABLE.dose)
    fit = lmm.fit(formula, dd.from_pandas(table, npartitions=3))
    whole = lmm.fit(
        formula, table.assign(y=table.y - 1e9, year=table.year - 2010, second=table.second - 1.7e9)
    )
    # A number near 1e9 is rounded to 1e-7.
    assert fit.criterion == pytest.approx(whole.criterion, rel=0, abs=1e-4)
    assert_close(fit.coef.iloc[1:], whole.coef.iloc[1:], 1e-6)


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("y ~ dosage + (1 | subject)", TABLE, "no column 'dosage'. Did you mean 'dose'"),
        (SLOPES, TABLE.assign(y=0.1), "is constant"),
        (SLOPES, TABLE.assign(y=TABLE.time + TABLE.dose), "no residual variation"),
        ("y ~ (1 | subject)", TABLE.assign(y=TABLE.subject), "no residual variation"),
        (SLOPES, TABLE.assign(y=TABLE.y * 1e200), "beyond the range"),
        (SLOPES, TABLE.assign(subject=1), "only one level"),
        ("y ~ (1 | time)", TABLE, "cannot be told from the residual"),
        (SLOPES, TABLE.y, "must be a Dask DataFrame"),
    ],
)
def test_refusals(locally, formula, table, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.fit(formula, dd.from_pandas(table, npartitions=2))


def test_labels_are_checked_across_partitions(locally):
    names = TABLE.name.mask(TABLE.index == 5, TABLE.name.str.upper()).mask(TABLE.index == 400, "NULL")
    with pytest.warns(lmm.DataWarning) as caught:
        lmm.Model("y ~ (1 | name)", dd.from_pandas(TABLE.assign(name=names), npartitions=4))
    gaps, lookalikes = (str(warning.message) for warning in caught)
    assert "'NULL'" in gaps
    assert repr(names[5]) in lookalikes


def test_partitions_that_change_are_refused(locally):
    def jitter(part):
        return part.assign(dose=np.random.default_rng().normal(size=len(part)))

    with pytest.raises(lmm.LmmError, match="'dose' changed"):
        lmm.fit(SLOPES, dd.from_pandas(TABLE, npartitions=2).map_partitions(jitter))


def test_what_comes_back_does_not_grow_with_the_subjects(locally, monkeypatch):
    compute, sizes = Held.compute, []

    def measured(self, tasks):
        results = compute(self, tasks)
        sizes.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(Held, "compute", measured)
    fit = lmm.fit(SLOPES, dd.from_pandas(visits(5000), npartitions=2))
    assert "subject, 5000" in fit.summary()
    assert max(sizes) < 3000
    assert len(fit.ranef["subject"]) == 5000
    assert max(sizes) > 5000 * 16


def test_on_a_cluster(client):
    nested = "y ~ time + (1 | subject) + (1 | clinic)"
    assert_agrees(lmm.fit(nested, dd.from_pandas(TABLE, npartitions=2)), lmm.fit(nested, TABLE), TABLE)
    whole = lmm.fit(SLOPES, TABLE)
    model = lmm.Model(SLOPES, dd.from_pandas(TABLE, npartitions=2))
    fit, unread = (model.fit(control=lmm.Control(start=whole)) for _ in range(2))
    assert_agrees(fit, whole, TABLE)
    with pytest.raises(lmm.LmmError, match="a pickled copy cannot reach"):
        pickle.loads(pickle.dumps(model)).fit()

    client.close()
    assert_close(pickle.loads(pickle.dumps(fit)).predict(TABLE), whole.fitted, 1e-8)
    assert unread.summary().endswith(whole.summary().split("Random effects")[1])
    assert_close(
        unread._solution._variability.parameters().observed[0, 0],
        whole._solution._variability.parameters().observed[0, 0],
        1e-6,
    )
    with pytest.raises(lmm.LmmError, match="client is closed"):
        _ = unread.ranef


def test_many_responses_on_a_cluster(client):
    Y = (TABLE[["y"]].to_numpy() + np.random.default_rng(0).normal(size=(len(TABLE), 11))).astype(np.float32)
    Y[:9, 4], Y[:, 7] = np.nan, 1
    model = lmm.Model("~ gappy + (1 | subject)", TABLE, offset="dose")
    design = Design(np.c_[np.ones(len(Y)), TABLE.time], [Term(TABLE.subject)])
    for owner, chunks in ((model, (-1, 4)), (design, (300, 6))):
        found, expected = (owner.fit_many(each, contrast=[0, 1]) for each in (da.from_array(Y, chunks), Y))
        assert found.names == expected.names
        for name in ("coef", "se", "df", "criterion", "nobs", "status"):
            assert_array_equal(getattr(found, name), getattr(expected, name))
        assert_array_equal(found.test.p, expected.test.p)
    lazy = da.from_array(Y, (-1, 4))
    for given, message in ((lazy.T, "transposing"), (lazy[lazy[:, 0] > 0], "known shape")):
        with pytest.raises(lmm.LmmError, match=message):
            model.fit_many(given)


def test_a_worker_killed_mid_fit_changes_nothing(client, monkeypatch):
    model = lmm.Model(SLOPES, dd.from_pandas(TABLE, npartitions=4))
    control = lmm.Control(start={"subject": np.eye(2)})
    undisturbed = model.fit(control=control)
    total, calls, killed = Held.total, [], []

    def total_after_a_kill(self, function):
        calls.append(function)
        if len(calls) == 4:
            holder = client.who_has(self.parts)[self.parts[0].key][0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return total(self, function)

    monkeypatch.setattr(Held, "total", total_after_a_kill)
    fit = model.fit(control=control)
    assert len(calls) > 5
    assert killed[0] not in client.run(os.getpid).values()
    assert (fit.criterion, fit.sigma) == (undisturbed.criterion, undisturbed.sigma)
    assert_array_equal(fit.vcov, undisturbed.vcov)
    assert_array_equal(fit.coef, undisturbed.coef)
    assert_agrees(fit, lmm.fit(SLOPES, TABLE), TABLE)


def test_a_saturated_fit_says_so():
    table = pd.DataFrame({"g": [0, 0, 1, 2, 3, 4], "x": [4.0, 5, 9, 9, 9, 1], "y": [5.0, 5, 2, 2, 6, 1]})
    with dask.config.set(scheduler="synchronous"), pytest.warns(lmm.ConvergenceWarning, match="saturated"):
        fit, whole = (lmm.fit("y ~ x + (1 | g)", each) for each in (dd.from_pandas(table, 2), table))
    assert fit.diagnostics.stop == "saturated"
    assert fit.criterion == pytest.approx(whole.criterion, abs=1e-5)
