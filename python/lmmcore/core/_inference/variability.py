"""How uncertain a solution's covariances are, and how the fixed effects' covariance depends on them.

The m + 1 parameters are the relative change of sigma^2 and m well-scaled coordinates in which the
covariance of y is linear. Results that are invariant to the parameters can be formed from these alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._common.types import Floats
from .. import _native
from .._compiled import Compiled
from .._memory import require_room

_CONTRASTS_AT_ONCE = 16
# An eigenvalue of the parameters' correlations below this is rounding error.
_NO_VARIANCE = 1e-14


def uncorrelated_changes(covariance: Floats) -> Floats:
    """Columns of one standard error each, whose outer products add up to the parameters' covariance but for
    what sigma^2 does alone. They keep their digits whatever the scales of the parameters.
    """
    sd = np.sqrt(covariance.diagonal()[1:])
    sd[sd == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance[1:, 1:] / sd / sd[:, None])
    is_kept = values > _NO_VARIANCE
    duals = vectors[:, is_kept] / np.sqrt(values[is_kept])
    return np.vstack([covariance[0, 1:] / sd @ duals, sd[:, None] * duals * values[is_kept]])


class ParameterCovariances(NamedTuple):
    """Of the estimates. A parameter that is known or not identified has zeros."""

    observed: Floats  # A singular estimate is held at its ranks, as in lmerTest.
    expected: Floats  # Likewise.
    unconstrained: Floats  # From the expected information, with nothing held, as in pbkrtest.


class Contrasts(NamedTuple):
    """For contrasts L. From `Variability.each`, only the diagonals."""

    covariance: Floats  # L vcov L'
    derivatives: Floats  # of that, with the parameter as the first axis
    adjusted: Floats  # as Kenward and Roger adjust it, if that was asked for


class Variability:
    """At one estimate. Contrasts have a column for each column of X, and must be estimable."""

    def __init__(
        self, compiled: Compiled, y: Floats, method: str, point: _native.Point, sigma: float
    ) -> None:
        self._compiled, self._y, self._method, self._point, self._sigma = compiled, y, method, point, sigma
        self._parameters: dict[str, ParameterCovariances] = {}
        self._observed: dict[str, Floats] = {}

    @property
    def num_coordinates(self) -> int:
        """m, the number of parameters beside the first."""
        return self._compiled.model.num_coordinates

    def parameters(self, method: str | None = None) -> ParameterCovariances:
        """From the information of the fit's own criterion, or of that of `method` at this estimate."""
        method = method or self._method
        if method not in self._parameters:
            self._find(method, whole=True)
        return self._parameters[method]

    def observed(self, method: str | None = None) -> Floats:
        """`parameters(method).observed`, which can cost far less than the others."""
        method = method or self._method
        if method not in self._observed:
            self._find(method, whole=False)
        return self._observed[method]

    def _find(self, method: str, *, whole: bool) -> None:
        with self._compiled.blas_limit(self._compiled.threads):
            call = self._compiled.call(self._y, method)
            found = _native.parameter_covariances(self._compiled.model, call, self._point, whole)
        self._observed[method] = found.observed
        if found.is_whole:
            self._parameters[method] = ParameterCovariances(
                found.observed, found.expected, found.unconstrained
            )

    def sources(self, method: str | None) -> tuple[Floats, list[Floats]]:
        """`Solution.covariance_errors`."""
        # Behind a constant first parameter, sigma^2 is decorrelated like the others.
        root = uncorrelated_changes(np.pad(self.parameters(method).unconstrained, (1, 0)))[1:].T
        return root[:, 0], [np.tensordot(root, each, 1) for each in self.relative_jacobians()]

    def joint(self, L: Floats, *, adjust: bool = False, observed: bool = False) -> Contrasts:
        """r x r matrices for the r contrasts together.

        The adjustment is for the errors that the expected information implies, or else the `observed` one.
        """
        return self._blocks(L, len(L), adjust, observed)[0]

    def joint_by_block(
        self, L: Floats, size: int, *, adjust: bool = False, observed: bool = False
    ) -> list[Contrasts]:
        """`joint` for each run of `size` contrasts."""
        return self._blocks(L, size, adjust, observed)

    def each(self, L: Floats, *, adjust: bool = False, observed: bool = False) -> Contrasts:
        """The diagonals of `joint`, in memory that is linear in the number of contrasts."""
        blocks = self._blocks(L, _CONTRASTS_AT_ONCE, adjust, observed)
        diagonals = [[np.diagonal(part, axis1=-2, axis2=-1) for part in block] for block in blocks]
        return Contrasts(*(np.concatenate(parts, axis=-1) for parts in zip(*diagonals, strict=True)))

    def relative_jacobians(self) -> list[Floats]:
        """By term: the derivatives of its relative covariance, with the parameter as the first axis."""
        columns = _native.covariance_jacobians(self._compiled.model, self._point)
        sizes = [term.num_effects for term in self._compiled.terms]
        return [
            np.vstack([np.zeros(size * size), each.T]).reshape(-1, size, size)
            for each, size in zip(columns, sizes, strict=False)
        ]

    def residual_jacobian(self) -> Floats:
        """The derivatives of the core's parameters of the residuals, with the parameter as the first axis."""
        # They follow the terms', unless there are none, as with a known covariance alone.
        found = _native.covariance_jacobians(self._compiled.model, self._point)[len(self._compiled.terms) :]
        own = found[0] if found else np.zeros((0, self.num_coordinates))
        return np.vstack([np.zeros(len(own)), own.T])

    def _blocks(self, L: Floats, size: int, adjust: bool, observed: bool) -> list[Contrasts]:
        # A matrix for each parameter and three more, in the core's results and in their scaled copies.
        require_room(
            3 * (self.num_coordinates + 4) * len(L) * min(size, len(L)),
            f"The degrees of freedom of {len(L):,} contrasts, from {self.num_coordinates + 1:,} "
            "covariance parameters,",
            "Test fewer at once.",
        )
        return self._differentiate(L, size, adjust, observed)

    def _differentiate(self, L: Floats, size: int, adjust: bool, observed: bool) -> list[Contrasts]:
        compiled = self._compiled
        if adjust:
            # The second-order term has nothing along sigma, as P X = 0.
            spread = self.observed("reml") if observed else self.parameters("reml").unconstrained
            combinations = uncorrelated_changes(spread)[1:]
        else:
            combinations = np.empty((compiled.model.num_coordinates, 0))
        with compiled.blas_limit(compiled.threads):
            found = _native.differentiate_contrasts(
                compiled.model, compiled.call(None, "ml"), self._point, L, size, combinations
            )
        scale = self._sigma**2
        blocks = []
        for each in found:
            covariance = each.covariance
            derivatives = np.stack([covariance, *each.first])
            blocks.append(
                Contrasts(scale * covariance, scale * derivatives, scale * (covariance + 2 * each.second))
            )
        return blocks


def combine_degrees(degrees: Floats) -> float:
    """The denominator's df of an F test, from those of its independent parts, by lmerTest's rule."""
    return _native.combine_degrees(degrees)
