"""How a search ended, and what only some methods and algorithms report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._common.methods import THREE_STEP_ALGORITHMS
from .._common.types import AnyArray, Floats, frozen
from . import _native
from ._runtime import kernel

_STOPS = {stop: name for name, stop in _native.Stop.__members__.items()}
# The first columns of the core's history. The entries of each term's covariance may follow.
_HISTORY = ("run", "iteration", "criterion", "gain", "step", "change", "sigma")


def read_history(
    findings: _native.Findings, method: str, sizes: Sequence[int]
) -> tuple[dict[str, AnyArray], list[Floats]]:
    """The columns that the algorithm fills in, and by term its covariances: steps x effects x effects."""
    table = np.empty((0, len(_HISTORY))) if findings.history is None else findings.history
    columns: dict[str, AnyArray] = {}
    for position, (name, values) in enumerate(zip(_HISTORY, table.T, strict=False)):
        if position < 2:
            columns[name] = values.astype(np.int64)
        elif not np.isnan(values).all():
            columns["objective" if (name, method) == ("criterion", "3s") else name] = values.copy()
    entries = table[:, len(_HISTORY) :]
    return columns, split_covariances(entries.copy(), sizes) if entries.size else []


def _split(values: Floats, sizes: Sequence[int]) -> list[Floats]:
    return np.split(values, np.cumsum(sizes, dtype=int), axis=-1)[:-1]


def split_covariances(entries: Floats, sizes: Sequence[int]) -> list[Floats]:
    """Rows that start with each term's entries in turn, as rows x effects x effects for each term."""
    parts = _split(entries, [size * size for size in sizes])
    return [part.reshape(-1, size, size) for part, size in zip(parts, sizes, strict=True)]


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How the optimiser ended.

    Attributes:
        algorithm: The one that was asked for.
        iterations: The steps from the start that won.
        evaluations: The evaluations of the criterion, from all starts.
        stop: Why it ended. Converged: `"tolerance"`, `"rounding_floor"` (the gap is below the
            criterion's rounding error), `"sampling_floor"` (the iterative solver's next step is below 0.003
            standard errors), `"no_parameters"`, `"closed_form"`. Not converged: `"not_solved"` (conjugate
            gradients did not), `"too_few_probes"` (`estimate_error` stayed above 0.02),
            `"max_iterations"`, `"no_descent"`, `"saturated"` (the effects leave no residual variance),
            `"residual_limit"` (a parameter of `residual=` is at the end of its range), `"no_fixed_point"`
            (the fitted values that the residual variance depends on keep moving), `"not_optimised"` for a
            solution at given covariances, and, from the algorithms of 3S, `"rank_deficient"` and
            `"effects_absent"`.
        gap: The gain that one more step was predicted to make.
        tolerance: What the gap was held against.
        ranks: The rank of each covariance.
        rho: The largest ratio, over the rows, of the random effects' variance to the residual's at weight 1.
            It is NaN for a fit from chunks that has more than one column of random slopes.
        kernel: The vector instructions used.
        seconds: The time from the response to the estimates, without setting the design up.
        optima: The criterion at each distinct local optimum found, the best first.
        unidentified: The terms whose parameters could take other values and fit as well.
        notes: The findings that hold. For 3S and its algorithms: `"fixed_rank_deficient"`,
            `"rank_deficient"`, `"effects_absent"` (rho is at most 0.01) and `"coef_at_ols"` (the fixed
            effects never left least squares). For Henderson III: `"negative_variance"`.
        keep: With the note `"rank_deficient"`, each term's effects to keep, as many as its covariance's
            rank; otherwise None.
        raw_variances: For Henderson III, each term's variances before truncation at zero; otherwise None.
        residual_is_zero: Whether the random effects account for all variation. `sigma` is then a tiny share
            of their size.
        residual_is_singular: Whether the covariance that `residual=` estimated is rank deficient.
        solver: The one that ran: `"direct"` or `"iterative"`.
        criterion_error: The Monte Carlo standard deviation of the criterion; 0 for a direct fit.
        estimate_error: The largest one of a covariance parameter, in its standard errors; 0 for a direct fit.
        probes: How many random vectors the traces were estimated from; 0 for a direct fit.
    """

    algorithm: str
    iterations: int
    evaluations: int
    stop: str
    gap: float
    tolerance: float
    ranks: Any
    rho: float
    kernel: str
    seconds: float
    optima: tuple[float, ...]
    unidentified: tuple[Any, ...]
    notes: tuple[str, ...]
    keep: Any
    raw_variances: Any
    residual_is_zero: bool
    residual_is_singular: bool
    solver: str = "direct"
    criterion_error: float = 0.0
    estimate_error: float = 0.0
    probes: int = 0


class Search:
    """What the optimiser reports, as in `Diagnostics`.

    What no warning needs stays in the compiled core until it is read.
    """

    # The criterion's error, the estimates' and the number of probes, if the iterative solver ran.
    _sampling: tuple[float, float, int] | None = None

    def __init__(
        self, fit: _native.Fit, algorithm: str, tolerance: float, seconds: float, is_iterative: bool = False
    ) -> None:
        self._fit = fit
        if is_iterative:
            self._sampling = fit.solution.criterion_error, fit.estimate_error, fit.num_probes
        self.converged, self.singular, self.unidentified = fit.converged, fit.singular, fit.unidentified
        self.algorithm, self.tolerance, self.kernel, self.seconds = algorithm, tolerance, kernel(), seconds

    @cached_property
    def stop(self) -> str:
        return _STOPS[self._fit.stop]

    @cached_property
    def residual_is_zero(self) -> bool:
        return self._fit.residual_is_zero

    @cached_property
    def residual_is_singular(self) -> bool:
        return self._fit.residual_is_singular

    @cached_property
    def findings(self) -> _native.Findings:
        return self._fit.findings

    @cached_property
    def _course(self) -> tuple[float, int, int, list[float]]:
        return self._fit.gap, self._fit.iterations, self._fit.evaluations, self._fit.optima

    @property
    def evaluations(self) -> int:
        return self._course[2]

    @property
    def optima(self) -> list[float]:
        return self._course[3]

    def end_rounds(self, stop: str | None, gap: float, evaluations: int, seconds: float) -> None:
        """Make it the report of all rounds of a fixed point, of which it was the last."""
        own, iterations, _, optima = self._course
        self._course = max(own, gap) if self.converged else own, iterations, evaluations, optima
        self.seconds = seconds
        if stop is not None:
            self.stop, self.converged = stop, stop != "no_fixed_point"

    def __getstate__(self) -> dict[str, object]:
        unread = ("stop", "residual_is_zero", "residual_is_singular", "findings", "_course")
        return {**vars(self), **{name: getattr(self, name) for name in unread}, "_fit": None}

    def history(self, method: str, sizes: Sequence[int]) -> tuple[dict[str, AnyArray], list[Floats]]:
        return read_history(self.findings, method, sizes)

    def diagnostics(self, method: str, roots: Sequence[Floats], rho: float, is_aliased: bool) -> Diagnostics:
        findings, sizes = self.findings, [len(root) for root in roots]
        keep = raw = None
        if findings.keep is not None:
            keep = tuple(
                tuple(np.flatnonzero(part).tolist()) for part in _split(findings.keep.ravel(), sizes)
            )
        if findings.raw_variances is not None:
            raw = tuple(frozen(part) for part in _split(findings.raw_variances.ravel(), sizes))
        holds = {
            "fixed_rank_deficient": is_aliased
            and (method == "3s" or self.algorithm in THREE_STEP_ALGORITHMS),
            "rank_deficient": keep is not None,
            "effects_absent": findings.effects_absent,
            "coef_at_ols": findings.coef_at_ols,
            "negative_variance": any((part < 0).any() for part in raw or ()),
        }
        gap, iterations, evaluations, optima = self._course
        criterion_error, estimate_error, probes = self._sampling or (0.0, 0.0, 0)
        return Diagnostics(
            algorithm=self.algorithm,
            stop=self.stop,
            iterations=iterations,
            evaluations=evaluations,
            gap=gap,
            tolerance=self.tolerance,
            ranks=tuple(root.shape[1] for root in roots),
            rho=rho,
            kernel=self.kernel,
            seconds=self.seconds,
            optima=tuple(optima),
            unidentified=tuple(self.unidentified),
            notes=tuple(name for name in holds if holds[name]),
            keep=keep,
            raw_variances=raw,
            residual_is_zero=self.residual_is_zero,
            residual_is_singular=self.residual_is_singular,
            solver="direct" if self._sampling is None else "iterative",
            criterion_error=criterion_error,
            estimate_error=estimate_error,
            probes=probes,
        )
