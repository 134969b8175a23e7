"""What the compiled core runs on: threads, vector kernels and SciPy's LAPACK."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING

from .._errors import LmmError
from . import _native

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_MOST_THREADS = 256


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
_ASKED_THREADS = ContextVar[int | None]("lmmcore_threads", default=None)


def num_threads(threads: int | None) -> int:
    """The number to use."""
    threads = threads or _ASKED_THREADS.get()
    return min(int(threads), _MOST_THREADS) if threads else min(_native.available_cores(), _THREAD_CAP)


def asked_threads() -> int | None:
    """That of the innermost `using_threads`."""
    return _ASKED_THREADS.get()


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Sets the default of all that this thread does within. None changes nothing."""
    token = _ASKED_THREADS.set(threads or _ASKED_THREADS.get())
    try:
        yield
    finally:
        _ASKED_THREADS.reset(token)


@cache
def load_lapack() -> bool:
    """Lend SciPy's routines to the core. False if their integers are not 32 bits wide."""
    from scipy.linalg import cython_blas, cython_lapack

    capsules = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    needed = {name: capsules[name] for name in ("dpotrf", "dpotri", "dtrsm", "dgemm", "dsyrk")}
    # A capsule's name is the routine's signature.
    if not all(re.search(r"char \*, int \*", repr(capsule)) for capsule in needed.values()):
        return False
    _native.lend_lapack(needed)
    _blas_controller.cache_clear()  # SciPy may have brought its own.
    return True


class _BlasLimit:
    """OpenBLAS has one thread count for the process, so one thread at a time sets it for all.

    That thread also restores it: threadpoolctl 3.8 ignores any other.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._owner: int | None = None
        self._limits = ExitStack()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=self._lock.release, after_in_child=self._in_child
            )

    @contextmanager
    def __call__(self, threads: int | None) -> Iterator[None]:
        """With None, BLAS keeps its own number unless that is above the default. It knows of no CPU quota."""
        is_owner = False
        try:
            with self._lock:
                if is_owner := self._owner is None:
                    self._owner = threading.get_ident()
                    self._set(num_threads(threads), may_raise=threads is not None)
            yield
        finally:
            if is_owner:
                self._restore()

    def _set(self, threads: int, *, may_raise: bool) -> None:
        blas = _blas_controller()
        counts = {library.filepath: library.num_threads or threads for library in blas.lib_controllers}
        if paths := [path for path, own in counts.items() if own > threads or (may_raise and own < threads)]:
            self._limits.enter_context(blas.select(filepath=paths).limit(limits=threads))

    def _restore(self) -> None:
        with self._lock:
            self._owner = None
            self._limits.close()

    def _in_child(self) -> None:
        """Only the thread that forked lives on."""
        self._lock.release()
        if self._owner != threading.get_ident():
            self._restore()


@cache
def _blas_controller() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


limit_blas = _BlasLimit()
