"""The criterion and its derivatives for one grouping, from sums over levels that are held elsewhere.

cpp/engine/engine.h defines the results, and `_level_blocks` the sums. The optimiser in the core calls these
methods. What was summed at the last covariance is kept, so inference at the estimate needs no worker.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

import numpy as np

from ._columns import Floats
from ._level_blocks import Basis, LevelBlocks

_EPSILON = float(np.finfo(float).eps)
# r2 is found by subtraction. Below this share of the total, the pilot fit is improved.
_POOR_PILOT = 1e-4

# Whether it is restricted, nu, the known sigma, the constant.
_Criterion = tuple[bool, float, float | None, float]


class Shards(Protocol):
    """All levels, in parts that have a fixed order."""

    def total(self, function: Callable[[LevelBlocks], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        """The sums of the parts' arrays."""

    def gather(self, function: Callable[[LevelBlocks], Any]) -> list[Any]:
        """Each part's result."""


class Evaluation(NamedTuple):
    """At one covariance. In `basis`, X'V^-1 X = I and the last column is the residual."""

    basis: Basis
    log_det: float  # of V
    fixed_log_det: float
    total_squares: float
    residual_squares: float
    cancelled: float


class LevelSums:
    """One response's engine. `resolution` is a variance too small to tell from zero."""

    def __init__(self, shards: Shards, within: Floats, resolution: float) -> None:
        self.shards, self._within, self._resolution = shards, within, resolution
        self._columns = np.eye(within.shape[1])  # The last is y less the pilot fit.
        self.last: Evaluation | None = None
        self._moments: tuple[Floats, ...] | None = None
        self._second_order: dict[bytes, Floats] = {}

    @property
    def basis(self) -> Basis:
        """That of the last evaluation, which had a value."""
        assert self.last is not None
        return self.last.basis

    def evaluate(self, covariance: Floats, criterion: _Criterion) -> tuple[float, float]:
        """The criterion, and the size of its rounding error."""
        if self.last is None or not np.array_equal(covariance, self.basis.covariance):
            self._moments, self._second_order = None, {}
            self.last = self._evaluation(covariance)
            if self.last and self.last.residual_squares < _POOR_PILOT * self.last.total_squares:
                self._columns[:, -1] = self.basis.columns[:, -1]
                self.last = self._evaluation(covariance)
        if self.last is None or not (variance := self.variance(criterion[1], criterion[2])) > 0:
            return math.inf, 0.0
        at, (restricted, degrees, _, constant) = self.last, criterion
        log_det = at.log_det + restricted * at.fixed_log_det
        value = log_det + degrees * math.log(2 * math.pi * variance) + constant
        value += max(at.residual_squares, 0) / variance
        cancelled = restricted * at.cancelled + at.total_squares / variance
        return value, 2 * _EPSILON * (abs(value) + abs(log_det) + 2 * cancelled)

    def variance(self, degrees: float, sigma: float | None) -> float:
        """The residual variance at the last evaluation."""
        assert self.last is not None
        return self.last.residual_squares / degrees if sigma is None else sigma**2

    def _evaluation(self, covariance: Floats) -> Evaluation | None:
        from scipy.linalg import solve_triangular

        log_det, gram = self.shards.total(methodcaller("products", covariance, self._columns.copy()))
        within = self._within @ self._columns
        gram = gram + within.T @ within
        if not (np.isfinite(log_det) and np.isfinite(gram).all()):
            return None
        try:
            factor = np.linalg.cholesky(gram[:-1, :-1])
        except np.linalg.LinAlgError:
            return None
        inverse = solve_triangular(factor, np.eye(len(factor)), lower=True) if factor.size else factor
        forward = inverse @ gram[:-1, -1]
        columns = self._columns.copy()
        columns[:-1, :-1] = inverse.T
        columns[:-1, -1] -= inverse.T @ forward
        # In these effects A is near the identity, however large or singular the covariance is.
        values, vectors = np.linalg.eigh(covariance)
        effects = vectors * np.sqrt(values.clip(0) + self._resolution)
        return Evaluation(
            Basis(covariance, effects, columns),
            float(log_det),
            float(2 * np.log(factor.diagonal()).sum()),
            float(gram[-1, -1]),
            float(gram[-1, -1] - forward @ forward),
            float((gram.diagonal()[:-1] / factor.diagonal() ** 2).sum()),
        )

    def moments(self) -> tuple[Floats, ...]:
        """`LevelBlocks.moments` of all levels, at the last evaluation."""
        if self._moments is None:
            self._moments = self.shards.total(methodcaller("moments", self.basis))
        return self._moments

    def _along(self, directions: Floats) -> tuple[Floats, Floats]:
        """Each direction E in the basis, and the sum of B'E B for it."""
        effects = self.basis.effects
        inverse = (effects / (effects**2).sum(axis=0)).T
        E = inverse @ directions.T.reshape(-1, *effects.shape) @ inverse.T
        return E, np.tensordot(E, self.moments()[-1], ((1, 2), (0, 2)))

    def differentiate(self, directions: Floats, criterion: _Criterion) -> tuple[Floats, ...]:
        """t, s, Q and F."""
        total, with_itself, with_fixed, with_residual, _ = self.moments()
        E, H = self._along(directions)
        flat = E.reshape(len(E), -1)
        fixed, mixed = H[:, :-1, :-1], H[:, :-1, -1]

        def traces(A_with_N: Floats) -> Floats:
            """The sums of tr(E_a A E_b N)."""
            found: Floats = flat @ A_with_N.transpose(3, 0, 1, 2).reshape(len(total), -1) @ flat.T
            return (found + found.T) / 2

        trace, products = flat @ total, traces(with_itself)
        if criterion[0]:
            trace -= np.trace(fixed, axis1=1, axis2=2)
            products += np.tensordot(fixed, fixed, ((1, 2), (1, 2))) - 2 * traces(with_fixed)
        variance = self.variance(criterion[1], criterion[2])
        return trace, H[:, -1, -1] / variance, (traces(with_residual) - mixed @ mixed.T) / variance, products

    def differentiate_contrasts(
        self, directions: Floats, contrasts: Floats, combinations: Floats
    ) -> tuple[Floats, list[Floats], Floats]:
        """The contrasts' covariance, its derivatives, and the second-order sum."""
        L = contrasts @ self.basis.columns[:-1, :-1]
        first = list(L @ self._along(directions)[1][:, :-1, :-1] @ L.T)
        if not combinations.size:
            return L @ L.T, first, np.zeros((len(L), len(L)))
        E, H = self._along(directions @ combinations)
        if (key := E.tobytes()) not in self._second_order:
            (total,) = self.shards.total(methodcaller("second_order", self.basis, E))
            self._second_order[key] = total[:-1, :-1] - (H[:, :-1, :-1] @ H[:, :-1, :-1]).sum(axis=0)
        return L @ L.T, first, L @ self._second_order[key] @ L.T
