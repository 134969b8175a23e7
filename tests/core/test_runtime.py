"""The core among threads and signals."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

import designs
from lmmcore.core import Design, Term, _native

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def run(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env={**os.environ, **environment}, capture_output=True, text=True, timeout=120
    )


def test_importing_the_core_loads_only_numpy():
    result = run("import sys, lmmcore.core; print({'pandas', 'scipy'} & set(sys.modules))")
    assert result.stdout.strip() == "set()"


def test_the_kernel_can_be_chosen():
    script = "import lmmcore.core; print(lmmcore.core.kernel())"
    assert run(script, LMMCORE_KERNEL="portable").stdout.strip() == "portable"
    assert run(script, LMMCORE_KERNEL="").stdout.strip() == _native.kernels()[0]
    assert "LMMCORE_KERNEL is 'mmx'" in run(script, LMMCORE_KERNEL="mmx").stderr


@pytest.mark.parametrize("kernel", ["portable"], indirect=True)  # The others leave less to LAPACK.
def test_lapack_agrees_with_the_kernels_and_keeps_its_threads(kernel):
    problem = designs.make("crossed_for_lapack")
    design = problem.design(threads=1)
    assert design._compiled.uses_lapack
    before = threadpool_info()
    with_lapack = design.fit(problem.y)
    assert threadpool_info() == before
    design._compiled.uses_lapack = False
    assert design.fit(problem.y).criterion == pytest.approx(with_lapack.criterion, abs=1e-8)


def test_threads_share_a_design():
    problem = designs.make("sparsely_crossed")
    design = problem.design()
    responses = problem.y + np.random.default_rng(0).standard_normal((12, len(problem.y)))
    with ThreadPoolExecutor(4) as pool:
        together = [solution.criterion for solution in pool.map(design.fit, responses)]
    assert together == [design.fit(y).criterion for y in responses]


def test_later_edits_of_the_callers_arrays_change_nothing():
    problem = designs.make("weighted")
    X, weights, y = problem.X.copy(), problem.weights.copy(), problem.y.copy()
    arrays = [(term["groups"].copy(), term["Z"].copy()) for term in problem.terms]
    design = Design(X, [Term(*pair) for pair in arrays], weights)
    solution = design.fit(y)
    assert_array_equal(X, problem.X)
    for array in (X, weights, y, *arrays[0], *arrays[1]):
        array[...] = 1
    want = problem.design().fit(problem.y)
    assert_array_equal(solution.fitted, want.fitted)
    assert design.fit(problem.y).criterion == want.criterion
    with pytest.raises(ValueError, match="read-only"):
        solution.coef[0] = 0


@pytest.mark.parametrize("name", ["merged_terms", "sparse_fixed", "known_sigma"])
def test_pickling(name):
    problem = designs.make(name)
    design = problem.design()
    solution = design.fit(problem.y)
    design_copy, solution_copy = pickle.loads(pickle.dumps((design, solution)))
    assert design_copy.fit(problem.y).criterion == solution.criterion
    assert_array_equal(solution_copy.ranef_cov[0], solution.ranef_cov[0])
    assert solution_copy.diagnostics == solution.diagnostics


LARGE = """
import os, signal, sys, threading, time
import numpy as np
from lmmcore.core import Control, Design, Term
rng = np.random.default_rng(0)
a, b = rng.integers(0, {levels}, (2, 100_000))
y = rng.standard_normal(len(a)) + np.sin(a) + np.cos(b)
design = Design(np.ones(len(a)), [Term(a), Term(b)], threads=2)
"""


@posix_only
def test_another_thread_runs_during_a_fit_and_can_interrupt_it():
    script = LARGE.format(levels=2500) + (
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()\n"
        "steps = []\n"
        "try:\n"
        "    from lmmcore.core._fitting import read_request\n"
        "    compiled, options = design._compiled, read_request(design._compiled, 'reml').options()\n"
        "    compiled.uses_lapack = False\n"
        "    call = compiled.call(y, 'reml', 2)\n"
        "    compiled.model.fit(call, options, lambda *a: steps.append(a))\n"
        "except KeyboardInterrupt:\n"
        "    print('stopped after', len(steps))"
    )
    assert run(script).stdout.strip() == "stopped after 0"
