"""A formula reaches a fixed list of pure functions, and nothing else."""

import ast
import builtins
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmmcore as lmm
from lmmcore._formula import bind

TABLE = pd.DataFrame({"y": np.sin(range(12)), "x": np.arange(1.0, 13), "f": list("abc") * 4})
PACKAGE = Path(lmm.__file__).parent / "_formula"


def is_reached(name):
    try:
        bind(f"y ~ I({name}(x))", TABLE)
    except lmm.LmmError as error:
        return "there is no function" not in str(error) and "Cannot read" not in str(error)
    return True


def test_of_pythons_names_only_harmless_ones_are_taken():
    reached = " ".join(name for name in dir(builtins) if is_reached(name))
    assert reached == "abs bool float int len list max min object pow range round sorted str sum"


def test_of_numpy_and_pandas_only_the_listed_names_are_taken():
    for name in (
        "np.load",
        "np.save",
        "np.fromfile",
        "np.random.normal",
        "np.vectorize",
        "pd.read_pickle",
        "pd.eval",
        "numpy.loadtxt",
        "np.memmap",
        "os.getcwd",
        "math.prod",
    ):
        assert not is_reached(name)


@pytest.mark.parametrize("method", ["apply", "map", "pipe", "to_csv", "tofile", "sort", "__class__", "eval"])
def test_a_column_has_no_other_methods(method):
    for owner in ("x", "(x)", "log(x)"):
        with pytest.raises(lmm.LmmError, match="there is no function"):
            bind(f"y ~ I({owner}.{method}(x))", TABLE)


def test_what_is_added_to_numpy_is_not_reached(monkeypatch):
    calls = []
    monkeypatch.setattr(np, "added", np.frompyfunc(calls.append, 1, 1), raising=False)
    assert not is_reached("np.added")
    assert not calls


@pytest.mark.parametrize(
    "right", ["np.log(x, x)", "np.log(x, out=x)", "scale(x, state=1)", "I(x.real)", "I(np)"]
)
def test_there_are_no_attributes_outputs_or_outside_names(right):
    with pytest.raises(lmm.LmmError):
        bind(f"y ~ {right}", TABLE)


def test_the_interpreter_has_no_way_to_run_text():
    used = {
        node.id
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Name)
    }
    assert not used & {"eval", "exec", "compile", "__import__", "open", "globals", "pickle"}


CHILD = """
import sys, warnings
import numpy as np, pandas as pd, scipy.interpolate, scipy.special
import lmmcore as lmm
from lmmcore._formula import bind
from lmmcore._formula.variables.functions import FUNCTIONS

warnings.simplefilter("ignore")
table = pd.DataFrame({"y": np.sin(range(12)), "x": np.arange(1.0, 13), "f": list("abc") * 4})
before, events = table.copy(), set()

def run():
    for name in FUNCTIONS:
        for arguments in ("x", "x, 3", "f, f"):
            try:
                yield bind(f"y ~ {name}({arguments})", table).X.to_array().tobytes()
            except lmm.LmmError as error:
                yield str(error)

first = list(run())
sys.addaudithook(lambda event, arguments: events.add(event))
assert list(run()) == first and table.equals(before)
assert sum(isinstance(each, bytes) for each in first) > 150
print(*events)
"""


def test_every_function_is_pure():
    """Each gives the same twice, leaves the table alone, and opens, imports, compiles and starts nothing."""
    done = subprocess.run([sys.executable, "-c", CHILD], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    harmless = {"builtins.id", "object.__getattr__", "sys._getframe", "sys._getframemodulename"}
    assert set(done.stdout.split()) <= harmless
