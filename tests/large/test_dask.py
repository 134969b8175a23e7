"""Dask frames and arrays, against the fit in memory. The cluster has two worker processes on loopback."""

import os
import pickle
import signal
import threading
import time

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
    record_result_sizes,
    visits,
    with_warnings,
)
from numpy.testing import assert_array_equal

import lmmcore as lmm
from lmmcore._large.cluster import Held
from lmmcore.core import Design, Term, _native
from lmmcore.core._runtime import num_threads
from lmmcore.core._shards.shard import ShardRows

TABLE = visits().sample(frac=1, random_state=0).reset_index(drop=True)
NESTED = "y ~ time + (time | subject) + (1 | clinic)"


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
def test_other_designs_equal_the_fit_in_memory(locally, formula, options):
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
    sizes = record_result_sizes(monkeypatch)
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
        unread.solution._data.variability.parameters().observed[0, 0],
        whole.solution._data.variability.parameters().observed[0, 0],
        1e-6,
    )
    with pytest.raises(lmm.LmmError, match="client is closed"):
        _ = unread.ranef


def test_all_of_a_small_nested_fit_outlives_its_client(client, tmp_path):
    paths = [tmp_path / name for name in ("kept.csv", "changed.csv", "removed.csv")]
    for path in paths:
        TABLE.to_csv(path, index=False)
    whole = lmm.fit(NESTED, pd.read_csv(paths[0]))
    control = lmm.Control(start=whole)
    kept, changed, removed = (
        lmm.fit(NESTED, dd.from_map(pd.read_csv, [path]).repartition(npartitions=2), control=control)
        for path in paths
    )
    copy = pickle.loads(pickle.dumps(kept))
    client.close()
    TABLE.assign(y=TABLE.y + 1).to_csv(paths[1], index=False)
    paths[2].unlink()
    for fit in (kept, copy):
        assert_agrees(fit, whole, TABLE)
        assert_same_inference(fit, whole)
    for fit, message in ((changed, "it has changed"), (removed, "Reading the data again failed")):
        assert_close(fit.coef_table(), whole.coef_table(), 1e-6)
        with pytest.raises(lmm.LmmError, match=message):
            _ = fit.ranef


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


@pytest.mark.parametrize(("formula", "residual"), [(SLOPES, None), (NESTED, None), (NESTED, "by(arm)")])
def test_a_worker_killed_mid_fit_changes_nothing(client, monkeypatch, formula, residual):
    model = lmm.Model(formula, dd.from_pandas(TABLE, npartitions=4), residual=residual)
    # Shards and the whole may choose different engines, whose steps differ until both have converged fully.
    start = {"subject": np.eye(2)} | ({"clinic": 1} if formula == NESTED else {})
    control = lmm.Control(start=start, tolerance=1e-13)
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
    client.wait_for_workers(2)  # A restart in a later test must not meet that of the killed one.
    assert len(calls) > 5
    assert killed[0] not in client.run(os.getpid).values()
    assert (fit.criterion, fit.sigma) == (undisturbed.criterion, undisturbed.sigma)
    assert_array_equal(fit.vcov, undisturbed.vcov)
    assert_array_equal(fit.coef, undisturbed.coef)
    assert_agrees(fit, lmm.fit(formula, TABLE, residual=residual, control=control), TABLE)


def test_work_lost_in_a_restart_is_named(client, monkeypatch):
    whole, frame = lmm.fit(SLOPES, TABLE), dd.from_pandas(TABLE, npartitions=2)
    model, persisted = lmm.Model(SLOPES, frame), frame.persist()
    control = lmm.Control(start=whole)
    fit = model.fit(control=control)

    # The restart comes after the check of the parts, in the middle of a fit.
    compute = Held.compute

    def after_a_restart(self, tasks):
        # On a busy machine, Dask now and then loses a worker in a restart. One is enough here.
        client.restart(wait_for_workers=False)
        client.wait_for_workers(1, timeout=60)
        return compute(self, tasks)

    with monkeypatch.context() as patch:
        patch.setattr(Held, "compute", after_a_restart)
        with pytest.raises(lmm.LmmError, match="make the model again"):
            model.fit()

    for needs_shards in (
        model.fit,
        lambda: fit.ranef,
        lambda: fit.ranef_cov,
        lambda: fit.predict(TABLE),
        lambda: fit.coef_table(df="kenward-roger"),
    ):
        with pytest.raises(lmm.LmmError, match=r"as in a restart\. Make the model again"):
            needs_shards()
    with pytest.raises(lmm.LmmError, match="persist again"):
        lmm.fit(SLOPES, persisted)
    assert_close(fit.coef_table().df, whole.coef_table().df, 1e-5)
    assert_close(fit.confint(), whole.confint(), 1e-5)
    assert_close(fit.predict(TABLE, random=False), whole.predict(TABLE, random=False), 1e-8)
    assert lmm.fit(SLOPES, frame, control=control).criterion == pytest.approx(whole.criterion, abs=1e-7)


def test_a_client_that_closes_during_a_fit_is_named(client, monkeypatch):
    model, compute = lmm.Model(SLOPES, dd.from_pandas(TABLE, npartitions=2)), Held.compute
    monkeypatch.setattr(Held, "compute", lambda self, tasks: (client.close(), compute(self, tasks))[1])
    with pytest.raises(lmm.LmmError, match="With an open client"):
        model.fit()


def test_a_fit_whose_shards_have_gone_is_saved_as_far_as_it_can_be(client, tmp_path):
    fit, path = lmm.fit(SLOPES, dd.from_pandas(TABLE, npartitions=2)), tmp_path / "fit.lmm"
    client.close()
    with pytest.raises(lmm.LmmError, match="client is closed"):
        fit.save(path)
    with pytest.warns(lmm.LmmWarning, match="saved without Kenward and Roger's tests.*client is closed"):
        fit.save(path, ranef=False)
    pd.testing.assert_frame_equal(lmm.load(path).coef_table(), fit.coef_table(), rtol=1e-9)
    with pytest.raises(lmm.LmmError, match="needs the rows"):
        lmm.load(path).coef_table(df="kenward-roger")


def test_the_sources_own_errors_pass_through(locally):
    def unreadable(part):
        raise FileNotFoundError("part.parquet")

    with pytest.raises(FileNotFoundError):
        lmm.fit(SLOPES, dd.from_pandas(TABLE, npartitions=2).map_partitions(unreadable, meta=TABLE[:0]))


def watch(monkeypatch, owner, name, note):
    """The values of note(*arguments) at each call."""
    original, seen = getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *given: (seen.append(note(*given)), original(*given))[1])
    return seen


@pytest.mark.parametrize("formula", [SLOPES, "y ~ scale(time) + (1 | subject) + (1 | clinic)"])
@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_one_thread_means_one_thread_in_every_pass(monkeypatch, formula, scheduler):
    monkeypatch.setattr(_native, "available_cores", lambda: 8)
    copies = watch(monkeypatch, _native, "snapshot", lambda _, threads: threads)
    codes = watch(monkeypatch, _native, "code_integers", lambda _, threads: threads)
    runners = set()

    def noted(part):
        runners.add(threading.get_ident())
        time.sleep(0.01)  # A pool would start another thread meanwhile.
        return part

    frame = dd.from_pandas(TABLE, npartitions=3).map_partitions(noted, meta=TABLE[:0])
    with dask.config.set(scheduler=scheduler, num_workers=4):
        lmm.fit(formula, frame, control=lmm.Control(threads=1))
    assert set(copies) == set(codes) == {1}
    assert len(runners) == 1


def test_the_sums_over_shards_get_the_threads_of_their_fit(locally, monkeypatch):
    seen = watch(monkeypatch, ShardRows, "answer", lambda *_: num_threads(None))
    frame = dd.from_pandas(TABLE, npartitions=2)
    model = lmm.Model("y ~ time + (1 | subject)", frame)
    for work, threads in (
        (model.fit, 1),
        (lambda: model.fit(control=lmm.Control(threads=3)), 3),
        (lambda: lmm.fit(model.formula, frame, control=lmm.Control(threads=5)).ranef, 5),
    ):
        seen.clear()
        work()
        assert set(seen) == {threads}


@pytest.mark.parametrize(("threads", "columns", "each"), [(1, 2, 1), (4, 2, 1), (4, 4, 2), (4, 8, 4)])
def test_blocks_of_responses_share_the_threads_of_a_local_pool(monkeypatch, threads, columns, each):
    seen = watch(monkeypatch, _native, "Call", lambda y, name, method, own, _: (threading.get_ident(), own))
    Y = da.from_array(np.random.default_rng(0).normal(size=(len(TABLE), 8)), (-1, columns))
    with dask.config.set(scheduler="threads", num_workers=8):
        lmm.Model("~ (1 | subject)", TABLE).fit_many(Y, control=lmm.Control(threads=threads))
    assert {own for _, own in seen} == {each}
    assert len({runner for runner, _ in seen}) * each <= threads


def test_a_saturated_fit_says_so():
    table = pd.DataFrame({"g": [0, 0, 1, 2, 3, 4], "x": [4.0, 5, 9, 9, 9, 1], "y": [5.0, 5, 2, 2, 6, 1]})
    with dask.config.set(scheduler="synchronous"), pytest.warns(lmm.ConvergenceWarning, match="saturated"):
        fit, whole = (lmm.fit("y ~ x + (1 | g)", each) for each in (dd.from_pandas(table, 2), table))
    assert fit.diagnostics.stop == "saturated"
    assert fit.criterion == pytest.approx(whole.criterion, abs=1e-5)
