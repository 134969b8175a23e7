"""The number of threads that a caller asked for, and holding BLAS to a number."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


_ASKED_THREADS = ContextVar[int | None]("lmmcore_threads", default=None)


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
    def __call__(self, threads: int, *, may_raise: bool) -> Iterator[None]:
        """Unless `may_raise`, BLAS keeps its own number where that is lower."""
        is_owner = False
        try:
            with self._lock:
                if is_owner := self._owner is None:
                    self._owner = threading.get_ident()
                    self._set(threads, may_raise=may_raise)
            yield
        finally:
            if is_owner:
                self._restore()

    def _set(self, threads: int, *, may_raise: bool) -> None:
        blas = blas_controller()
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
def blas_controller() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


hold_blas = _BlasLimit()
