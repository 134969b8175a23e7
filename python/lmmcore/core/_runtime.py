"""What the compiled core runs on: threads, vector kernels and SciPy's LAPACK."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .._errors import LmmError
from . import _native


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


def _default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Process pools such as joblib's set this in their workers.
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(cap)) if cap.isdecimal() and int(cap) > 0 else cores


_choose_kernel()
_DEFAULT_THREADS = _default_threads()


def num_threads(threads: int | None) -> int:
    """The number to use."""
    return _DEFAULT_THREADS if threads is None else min(int(threads), 256)


@cache
def load_lapack() -> bool:
    """Lend SciPy's routines to the core. False if their integers are not 32 bits wide."""
    from scipy.linalg import cython_blas, cython_lapack

    capsules = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    needed = {name: capsules[name] for name in ("dpotrf", "dpotri", "dtrsm", "dgemm")}
    # A capsule's name is the routine's signature.
    if not all(re.search(r"char \*, int \*", repr(capsule)) for capsule in needed.values()):
        return False
    _native.lend_lapack(needed)
    return True


class _BlasLimit:
    """BLAS has one thread count for the process: the first fit to ask sets it, and the last restores it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: Any = None

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limits = _blas_controller().limit(limits=threads, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.restore_original_limits()


@cache
def _blas_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


limit_blas = _BlasLimit()
