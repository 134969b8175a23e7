"""The example tables, the command line and the public names."""

import subprocess
import sys

import pytest
from api_helpers import SLOPES, refused

import lmmcore as lmm

ROWS = {"sleepstudy": 180, "Dyestuff": 30, "Penicillin": 144, "Pastes": 60}
ROWS |= {"Orthodont": 108, "Machines": 54, "Oats": 72}


@pytest.mark.parametrize("name", lmm.datasets.names())
def test_each_table_is_credited_and_fits_its_example(name):
    _, source, example = lmm.datasets.describe(name).splitlines()
    assert "from the R package" in source
    fit = lmm.fit(example.removeprefix("Example: "), lmm.datasets.load(name.upper()))
    assert fit.nobs == ROWS[name]


def test_each_load_is_a_new_copy(sleep):
    sleep.loc[:, "Days"] = 0
    assert lmm.datasets.load("sleepstudy").Days.max() == 9


def test_unknown_table():
    with refused("no data set 'sleepstdy'", "Did you mean 'sleepstudy'?"):
        lmm.datasets.load("sleepstdy")


def test_command_line(sleep):
    run = subprocess.run([sys.executable, "-m", "lmmcore"], capture_output=True, text=True, check=True)
    assert (
        run.stdout == f"{lmm.fit(SLOPES, sleep)}\n\nlmmcore {lmm.__version__}, kernel {lmm.core.kernel()}\n"
    )
    assert not run.stderr


def test_public_names():
    assert dir(lmm) == sorted(lmm.__all__)
    assert all(getattr(lmm, name).__doc__ for name in lmm.__all__)
    assert not hasattr(lmm, "lmer")
