"""The default number of threads, and BLAS's."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lmmcore._common.threads import using_threads
from lmmcore.core import _native, _runtime
from lmmcore.core._runtime import limit_blas, num_threads


def version_1(folder, quota, period=100_000):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": period}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "20000 10000", "cpu.max": "8000 1000"}, 2),
        ("0::/a/b", {"a/b/cpu.max": "50000 100000", "a/cpu.max": "400000 100000"}, 0.5),
        ("0::/a:b.scope", {"a:b.scope/cpu.max": "300000 100000"}, 3),
        ("0::/a", {"b/cpu.max": "100000 100000"}, math.inf),
        ("0::/", {"cpu.max": "100000 0"}, math.inf),
        ("0::/", {"cpu.max": ""}, math.inf),
        ("1:cpu:/job\n0::/", version_1("cpu/job", 250_000), 2.5),
        ("1:cpu:/job", version_1("cpu/job", -1), math.inf),
        ("1:cpu:/job/step", version_1("cpu/job/step", -1) | version_1("cpu/job", 1000, 1000), 1),
        ("3:cpu,cpuacct:/job", version_1("cpu,cpuacct/job", 200_000), 2),
        ("3:cpuacct,cpu:/docker/hidden", version_1("cpu", 400_000), 4),
        (
            "2:cpuset:/job\n1:cpu:/",
            version_1("cpu/job", 100_000) | version_1("cpuset/job", 100_000),
            math.inf,
        ),
        ("", {}, math.inf),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, groups, files, cores):
    if os.name == "nt" and any(":" in name for name in files):
        pytest.skip("Windows has no such names")
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": groups}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _native.cpu_quota(str(tmp_path)) == cores


@pytest.mark.parametrize(
    ("text", "cap"),
    [("3", 3), ("1,1", 1), ("4,2,1", 4), (" 2 , 1", 2), ("+02", 2), ("1000", 256)]
    + [(text, 256) for text in ("", "0", "-1", "many", "1.5", ",1", "²", "9" * 5000)],
    ids=lambda value: ascii(value)[:10],
)
def test_omp_num_threads(monkeypatch, text, cap):
    monkeypatch.setenv("OMP_NUM_THREADS", text)
    assert _runtime._read_thread_cap() == cap


def test_what_takes_precedence(monkeypatch):
    monkeypatch.setattr(_native, "available_cores", lambda: 8)
    monkeypatch.setattr(_runtime, "_THREAD_CAP", 6)
    assert (num_threads(None), num_threads(12)) == (6, 12)
    with using_threads(7), using_threads(None):
        assert (num_threads(None), num_threads(2)) == (7, 2)
    monkeypatch.setattr(_native, "available_cores", lambda: 4)
    assert num_threads(None) == 4


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinity")
def test_the_default_follows_a_change_of_affinity(monkeypatch):
    monkeypatch.setattr(_runtime, "_THREAD_CAP", 256)
    cores = os.sched_getaffinity(0)

    def default_on(allowed):
        os.sched_setaffinity(0, allowed)  # of this thread alone
        return num_threads(None)

    with ThreadPoolExecutor(1) as pool:
        found = list(pool.map(default_on, [{min(cores)}, cores]))
    assert found == [1, math.ceil(min(len(cores), _native.cpu_quota(""), 256))]


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def blas():
    _runtime.load_lapack()
    if not counts():
        pytest.skip("threadpoolctl cannot control this BLAS")


def test_limits_that_overlap_on_two_threads_leave_blas_as_it_was(blas):
    before, entered, may_leave = counts(), threading.Event(), threading.Event()

    def second():
        with limit_blas(5):
            entered.set()
            may_leave.wait(30)

    def limited_by_the_user():
        with threadpool_limits(4, "blas"):
            return counts()

    with ThreadPoolExecutor(1) as pool:
        with limit_blas(3):
            assert counts() == {3}
            later = pool.submit(second)
            entered.wait(30)
        may_leave.set()
        later.result()
        assert counts() == before
        assert pool.submit(limited_by_the_user).result() == {4}


def test_blas_is_held_to_the_default_but_raised_only_on_request(blas, monkeypatch):
    monkeypatch.setattr(_runtime, "_THREAD_CAP", 256)
    for own, cores, asked, expected in [(2, 1, None, 1), (1, 2, None, 1), (1, 1, 2, 2), (2, 2, 1, 1)]:
        monkeypatch.setattr(_native, "available_cores", lambda cores=cores: cores)
        with threadpool_limits(own, "blas"):
            with limit_blas(asked):
                assert counts() == {expected}
            assert counts() == {own}
