"""What the compiled core runs on: threads, vector kernels and SciPy's LAPACK."""

from __future__ import annotations

import os
import re
from contextlib import AbstractContextManager
from functools import cache

from .._common.keywords import refuses_unknown
from .._common.threads import asked_threads, blas_controller, hold_blas
from .._errors import LmmError
from . import _native

_MOST_THREADS = 256
_SHORT_PASS = 4096


@refuses_unknown
def kernel() -> str:
    """The name of the vector instructions in use. The environment variable `LMMCORE_KERNEL` overrides it."""
    return _native.kernel()


def _choose_kernel() -> None:
    name = os.environ.get("LMMCORE_KERNEL")
    if name and name not in _native.kernels():
        raise LmmError(
            f"LMMCORE_KERNEL is {name!r}, but this processor runs only: {', '.join(_native.kernels())}."
        )
    if name:
        _native.use_kernel(name)


def _read_thread_cap() -> int:
    """Process pools such as joblib's set OMP_NUM_THREADS in their workers.

    It is read once, as OpenMP does: starting a Dask cluster sets it to 1 in the client too.
    """
    # A list has a number for each level of nesting, the outermost first.
    cap = re.fullmatch(r"\s*\+?0*([1-9][0-9]{0,8})\s*(,.*)?", os.environ.get("OMP_NUM_THREADS", ""))
    return min(int(cap[1]), _MOST_THREADS) if cap else _MOST_THREADS


_choose_kernel()
_THREAD_CAP = _read_thread_cap()


def num_threads(threads: int | None) -> int:
    """The number to use."""
    threads = threads or asked_threads()
    return min(int(threads), _MOST_THREADS) if threads else min(_native.available_cores(), _THREAD_CAP)


def threads_for_pass(threads: int | None, size: int) -> int:
    """The number for one pass over so many values. A short pass is over before the cores are counted."""
    return 1 if size <= _SHORT_PASS else num_threads(threads)


@cache
def load_lapack() -> bool:
    """Lend SciPy's routines to the core. False if their integers are not 32 bits wide."""
    from scipy.linalg import cython_blas, cython_lapack

    capsules = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    needed = {name: capsules[name] for name in ("dpotrf", "dpotri", "dtrsm", "dgemm", "dsyrk", "dsyevd")}
    # A capsule's name is the routine's signature.
    if not all(re.search(r"char \*, int \*", repr(capsule)) for capsule in needed.values()):
        return False
    _native.lend_lapack(needed)
    blas_controller.cache_clear()  # SciPy may have brought its own.
    return True


def limit_blas(threads: int | None) -> AbstractContextManager[None]:
    """With None, BLAS keeps its own number unless that is above the default. It knows of no CPU quota."""
    return hold_blas(num_threads(threads), may_raise=threads is not None)
