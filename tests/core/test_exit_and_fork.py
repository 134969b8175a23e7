"""A process may exit or fork while another of its threads is in the core."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork")

START = """
import atexit, os, signal, sys, threading, time
import numpy as np
from lmmcore.core import Control, Design, Term, _native, _runtime

if os.name == "posix":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

def crossed(levels, rows, threads=2):
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, levels, (2, rows))
    y = rng.standard_normal(rows) + np.sin(a) + np.cos(b)
    return Design(np.ones(rows), [Term(a), Term(b)], threads=threads), y

def in_daemon(work):
    started = threading.Event()
    def repeat():
        started.set()
        while True:
            work()
    threading.Thread(target=repeat, daemon=True).start()
    started.wait()

def lapack_call(order):
    assert _runtime.load_lapack()
    A = np.eye(order)
    return lambda: _native.time_dense("AB'", A, A, 2, True, 20)
"""

# The other threads get time to ask for the GIL after the interpreter has begun to exit.
SLOW_EXIT = """
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.25)
sys.modules["slow"] = Slow()
time.sleep(0.1)
"""

WORK = {
    "small fits": "design, y = crossed(5, 100)\nin_daemon(lambda: design.fit(y))",
    "checks for signals": "design, y = crossed(1500, 50_000)\nin_daemon(lambda: design.fit(y))",
    "many fits": "design, y = crossed(100, 3000)\nin_daemon(lambda: design.fit_many(np.tile(y, (500, 1)).T))",
    "a report": "design, y = crossed(5, 100)\n"
    "class Stream:\n"
    "    write = flush = staticmethod(lambda *text, sleep=time.sleep: sleep(0.01))\n"
    "sys.stderr = Stream()\n"
    "in_daemon(lambda: design.fit(y, control=Control(progress=True)))",
    "copies of arguments": "A = np.zeros((1500, 1499))\n"
    "def refused():\n"
    "    try: _native.pivoted_cholesky(A, 0.1)\n"
    "    except TypeError: pass\n"
    "in_daemon(refused)",
    "LAPACK": "in_daemon(lapack_call(700))",
}


def run(script, **environment):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", START + script]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"} | environment
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, "")
    return ended.stdout.split()


@pytest.mark.parametrize("name", WORK)
def test_python_exits_while_a_daemon_thread_works(name):
    assert run(WORK[name] + SLOW_EXIT + "print('done')") == ["done"]


def test_python_exits_during_fits_of_a_formula():
    script = (
        "import lmmcore as lmm\n"
        "data = lmm.datasets.load('sleepstudy')\n"
        "fit = lambda: lmm.fit('Reaction ~ Days + (Days | Subject)', data)\n"
        "print(round(fit().criterion))\n"
        "in_daemon(fit)\n"
        "in_daemon(lambda: fit().bootstrap(200))"
    )
    assert run(script + SLOW_EXIT) == ["1744"]


def test_an_exit_function_can_wait_for_a_fit_in_lapack():
    script = (
        "go = threading.Event()\n"
        "atexit.register(lambda: (go.set(), thread.join()))\n"
        "design, y = crossed(400, 8000)\n"
        "assert design._compiled.uses_lapack\n"
        "thread = threading.Thread(target=lambda: (go.wait(), print(design.fit(y).converged)), daemon=True)\n"
        "thread.start()"
    )
    assert run(script, LMMCORE_KERNEL="portable") == ["True"]


def test_the_bindings_leave_the_gil_to_one_file():
    sources = (Path(__file__).parents[2] / "cpp" / "bindings").iterdir()
    pattern = re.compile(r"gil_scoped_|PyGILState_|PyEval_")
    assert [path.name for path in sources if pattern.search(path.read_text("utf-8"))] == ["gil.cpp"]


@posix_only
def test_a_forked_process_can_fit():
    script = (
        "design, y = crossed(500, 100_000)\n"
        "first = design.fit(y).criterion\n"
        "if os.fork() == 0:\n"
        "    os._exit(7 if design.fit(y).criterion == first else 1)\n"
        "print(os.waitstatus_to_exitcode(os.wait()[1]))"
    )
    assert run(script) == ["7"]


@posix_only
def test_forks_beside_a_fit_in_lapack_harm_neither_side():
    script = """
design, y = crossed(400, 8000)
assert design._compiled.uses_lapack
want, found, stop, children = design.fit(y).criterion, [], threading.Event(), []
def work():
    while not stop.is_set():
        found.append(design.fit(y).criterion)
thread = threading.Thread(target=work)
thread.start()
for number in range(12):
    time.sleep(0.007)
    if os.fork() == 0:
        signal.alarm(50)
        os._exit(7 if number < 11 or abs(design.fit(y).criterion - want) < 1e-6 else 1)
    children.append(os.waitstatus_to_exitcode(os.wait()[1]))
stop.set()
thread.join()
print(set(children), max(abs(each - want) for each in found) < 1e-6)
"""
    assert run(script, LMMCORE_KERNEL="portable") == ["{7}", "True"]


@posix_only
def test_a_child_is_free_of_another_threads_limit_on_blas():
    script = """
from threadpoolctl import threadpool_info
_runtime.load_lapack()
counts = lambda: {each["num_threads"] for each in threadpool_info()}
inside = threading.Event()
def hold():
    with _runtime.limit_blas(1):
        assert counts() <= {1}
        inside.set()
        time.sleep(60)
before = counts()
in_daemon(hold)
inside.wait()
if os.fork() == 0:
    after = counts()
    with _runtime.limit_blas(1):
        print(after == before, counts() <= {1}, flush=True)
    os._exit(0)
os.wait()
"""
    assert run(script) == ["True", "True"]
