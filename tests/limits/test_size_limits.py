"""What is beyond a limit is refused by name, before it is allocated."""

import json
import os
import subprocess
import sys
from pathlib import Path

import oversized
import pytest

from lmmcore.core import _native

needs_linux = pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's limits")


@pytest.fixture(scope="module")
def outcomes():
    if os.environ.get("LMMCORE_SANITIZED"):
        pytest.skip("the address sanitizer cannot run under a cap on the address space")
    # Each thread would take address space for its stack and its heap.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, oversized.__file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@needs_linux
@pytest.mark.parametrize("name", oversized.REFUSED)
def test_refused_under_a_cap(outcomes, name):
    assert outcomes[name].startswith("LmmError: ")
    assert len(outcomes[name]) < 500
    for phrase in oversized.REFUSED[name][1:]:
        assert phrase in outcomes[name]


@needs_linux
@pytest.mark.parametrize("name", oversized.FITTED)
def test_what_fits_under_the_cap_is_fitted(outcomes, name):
    assert outcomes[name] == "fitted True"


def test_the_deepest_formula_is_fitted():
    deep, plain = oversized.fit("I(" * 59 + "x" + ")" * 59), oversized.fit("x")
    assert deep.criterion == pytest.approx(plain.criterion)


def test_the_memory_of_this_machine_is_known():
    assert 1e8 < _native.available_memory("") < 1e15


@needs_linux
@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/a/b", {"a/b/memory.max": "5000000", "a/memory.max": "max"}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000000", "a/c/memory.max": "1"}),
        ("0::/hidden/from/a/container", {"memory.max": "5000000"}),
        ("5:cpu:/c\n4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": "5000000"}),
    ],
)
def test_the_limit_of_a_control_group(tmp_path, groups, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    # 30 resident pages, of which 10 are of files.
    files |= {"proc/self/cgroup": groups, "proc/self/statm": "100 30 10 1 0 50 0"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _native.available_memory(str(tmp_path)) == 5_000_000 - 20 * os.sysconf("SC_PAGESIZE")
