"""One fit: its checked options, and the call of the compiled core."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

from .._common.checks import choice
from .._common.methods import ALGORITHMS, METHODS, require_direct_refits
from .._common.progress import FitProgress, is_watched
from .._common.sharing import data_of
from .._common.types import Floats
from .._errors import LmmError
from . import _native
from ._compiled import Compiled
from ._control import Control
from ._diagnostics import Search
from ._input.terms import read_covariances
from ._runtime import num_threads
from ._solution_data import SolutionData

_DEFAULT = Control()
_ALGORITHMS = _native.Algorithm.__members__
_DEFAULT_OPTIONS = _native.Options(_ALGORITHMS["auto"], _DEFAULT.tolerance, _DEFAULT.max_iterations, [])
_MOST_ITERATIONS = 2**31 - 1
# A fit of fewer rows is over before anyone waits for it.
_ROWS_TO_WATCH = 500
# The multiply-adds of one direct iteration, for each thread, with which a fit takes minutes.
_MINUTES_OF_WORK = 1e12


class Request(NamedTuple):
    """How to fit, checked."""

    method: str
    algorithm: str
    control: Control
    start: list[Floats]  # empty for the default starts

    def options(self) -> _native.Options:
        """As the compiled core takes them."""
        if self.control is _DEFAULT and self.algorithm == "auto" and not self.start:
            return _DEFAULT_OPTIONS
        most = min(self.control.max_iterations, _MOST_ITERATIONS)
        seed = int(self.control.seed) % 2**64
        return _native.Options(_ALGORITHMS[self.algorithm], self.control.tolerance, most, self.start, seed)


def read_request(
    compiled: Compiled,
    method: str,
    algorithm: str = "auto",
    control: Control | None = None,
    *,
    may_sample: bool = False,
) -> Request:
    """Refuses options that do not go together. Only what reports its Monte Carlo errors `may_sample`."""
    method, algorithm = choice(method, "method", METHODS), choice(algorithm, "algorithm", ALGORITHMS)
    if control is None:
        control = _DEFAULT
    elif not isinstance(control, Control):
        raise LmmError(f"control must be a Control, such as Control(tolerance=1e-6), not {control!r}.")
    if not may_sample:
        require_direct_refits(compiled.is_iterative or control.solver == "iterative")
    start: list[Floats] = []
    if control.start is not None:
        start, control = _read_start(compiled, control.start), replace(control, start=None)
    if method == "henderson3" and (
        control.tolerance != _DEFAULT.tolerance or control.max_iterations != _DEFAULT.max_iterations
    ):
        raise LmmError(
            "Henderson's method III has a closed form, so tolerance and max_iterations do not apply. "
            "Leave them out of the Control."
        )
    return Request(method, algorithm, control, start)


def _read_start(compiled: Compiled, given: Any) -> list[Floats]:
    earlier = data_of(given) if hasattr(given, "__lmmcore_data__") else None
    if isinstance(earlier, SolutionData):
        from ._warm_start import start_from

        return start_from(compiled, earlier)
    return read_covariances(compiled.terms, given, "start")


def fit_response(compiled: Compiled, y: Floats, request: Request, name: str = "y") -> SolutionData:
    """With the covariates that the residuals have. `y` is finite, and nobody changes it afterwards."""
    control = request.control
    call = compiled.call(y, request.method, control.threads or compiled.threads_for_one_fit, name)
    began = perf_counter()
    watcher = _watcher(compiled, control) if control.progress or compiled.nobs > _ROWS_TO_WATCH else None
    try:
        with compiled.blas_limit(control.threads or compiled.threads):
            fit = compiled.model.fit(call, request.options(), watcher)
    finally:
        if watcher is not None:
            watcher.close()
    search = Search(fit, request.algorithm, control.tolerance, perf_counter() - began, compiled.is_iterative)
    return SolutionData(compiled, y, request.method, fit.solution, search)


def _watcher(compiled: Compiled, control: Control) -> FitProgress | None:
    if not (control.progress or (control.progress is None and is_watched())):
        return None
    watcher, model = FitProgress(every_step=bool(control.progress)), compiled.model
    most = _MINUTES_OF_WORK * num_threads(control.threads or compiled.threads)
    if not compiled.is_iterative and model.iteration_work() > most and model.suits_iteration():
        watcher.say('This exact fit may take minutes. Control(solver="iterative") would take seconds.')
    return watcher
