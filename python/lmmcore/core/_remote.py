"""A design with one grouping whose levels are held elsewhere, and its solutions.

The *outline* is a Design on a few rows that have the cross-products of all, under made-up levels. It gives
what does not depend on the levels: the conditioning, the aliased columns and the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter, methodcaller
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import LmmError
from . import _native
from ._columns import Floats, frozen
from ._compiled import Compiled
from ._compression import pooled
from ._control import Control
from ._design import Design, _report
from ._inputs import choice
from ._level_sums import LevelSums, Shards
from ._runtime import kernel, using_threads
from ._solution import Search, Solution

if TYPE_CHECKING:
    from ._native import _Solution

_EPSILON = float(np.finfo(float).eps)
_NOTHING_LEFT = 1e-13


class Conditioning(NamedTuple):
    """The engine sees Z `effects` and [X y] `columns`: orthonormal columns, and y less a pilot fit."""

    effects: Floats
    columns: Floats
    rounding: float  # the sum of squares that rounding alone would leave


def conditioning_of(outline: Compiled, y: Floats) -> Conditioning:
    """Z is the columns of all terms, side by side."""
    from scipy.linalg import solve_triangular

    assert outline.weights is not None
    fixed, loadings, is_dependent = _native.conditioning_of(outline.model)
    kept = ~np.array(is_dependent)
    effects = np.zeros(loadings.T.shape)
    effects[kept] = solve_triangular(loadings[:, kept], np.eye(len(loadings)))
    root = np.sqrt(outline.weights)
    X, response = outline.X.to_array() * root[:, None], y * root
    with np.errstate(all="ignore"):
        pilot = fixed @ ((X @ fixed).T @ response) / len(y)
        rounding = float(_EPSILON**2 * (response @ response + ((X * pilot) ** 2).sum()))
    columns = np.block([[fixed, -pilot[:, None]], [np.zeros((1, fixed.shape[1])), np.ones((1, 1))]])
    return Conditioning(effects, columns, rounding)


class RemoteDesign(Design):
    """It fits the one response that its shards hold."""

    __slots__ = ("_conditioning", "_effective_levels", "_within")

    _compiled: _RemoteCompiled

    def __init__(
        self,
        outline: Compiled,
        conditioning: Conditioning,
        shards: Shards,
        num_levels: int,
        effective_levels: float,
    ) -> None:
        self._conditioning, self._effective_levels = conditioning, effective_levels
        self._within = pooled(shards.gather(attrgetter("within")))
        self._compiled = self._with_new_sums(outline, num_levels, shards)

    def _with_new_sums(self, outline: Compiled, num_levels: int, shards: Shards) -> _RemoteCompiled:
        return _RemoteCompiled(
            outline, num_levels, LevelSums(shards, self._within, num_levels / outline.nobs)
        )

    def _fit(self, y: Floats, method: str, algorithm: str, control: Control | None, name: str) -> Solution:
        choice(method, "With the groups on Dask's workers, method", ("reml", "ml"))
        choice(algorithm, "With the groups on Dask's workers, algorithm", ("auto",))
        method, options, control = self._request(method, algorithm, control)
        outline, rounding = self._compiled.outline, self._conditioning.rounding
        if not rounding < math.inf or (rounding < 1e-300 and y.any()):
            raise _refusal(name, _native.RESPONSE_OUT_OF_RANGE)
        if outline.sigma is None and np.ptp(y) == 0:
            raise _refusal(name, _native.RESPONSE_CONSTANT)
        began = perf_counter()
        remote = self._with_new_sums(outline, self._compiled.num_levels, self._compiled.sums.shards)
        sums = remote.sums
        model: _native.RemoteModel = remote.model
        report = _report if control.progress else None
        with using_threads(control.threads):
            value, point, roots, conditioned, ended = model.fit(
                outline.call(None, method), options, self._effective_levels, report
            )
        search = Search(*ended, {}, "auto", control.tolerance, kernel(), math.nan)
        largest = max((values[0] for values, _ in point), default=0.0)
        self._check(sums, value, not search.converged and largest * _EPSILON > 0.05, name)
        with using_threads(control.threads):
            sums.moments()  # Inference then works after the cluster has gone.

        sigma = math.sqrt(sums.variance(self.nobs - self.rank * (method == "reml"), outline.sigma))
        given = (self._conditioning.columns @ sums.basis.columns)[:-1]
        half = sigma * given[:, :-1]
        found: _Solution = (0 - given[:, -1], half @ half.T, sigma, value, roots, conditioned, [], point)
        return RemoteSolution(remote, y, method, found, search._replace(seconds=perf_counter() - began))

    def _check(self, sums: LevelSums, value: float, is_at_precision_limit: bool, name: str) -> None:
        if sums.last is not None and self._compiled.sigma is None:
            least = max(64 * self._conditioning.rounding, _NOTHING_LEFT * sums.last.total_squares)
            if sums.last.residual_squares <= least or is_at_precision_limit:
                raise _refusal(name, _native.RESPONSE_NO_RESIDUAL)
        if value == math.inf:
            raise LmmError("The covariances are too large for double precision.")


def _refusal(name: str, cause: str) -> LmmError:
    return LmmError(f"The response {name!r} {cause}")


class _RemoteCompiled(Compiled):
    """The outline, with a model whose engine is one fit's sums. What has not been taught to use those sums
    cannot take that model, so nothing fits the made-up levels by mistake.
    """

    model: Any

    def __init__(self, outline: Compiled, num_levels: int, sums: LevelSums) -> None:
        vars(self).update(vars(outline))
        self.outline, self.num_levels, self.sums = outline, num_levels, sums
        self.model = _native.RemoteModel(outline.model, num_levels, sums)

    def null_space(self) -> Floats:
        return self.outline.null_space()

    def __reduce__(self) -> tuple[Any, ...]:
        return _RemoteCompiled, (self.outline, self.num_levels, self.sums)


class RemoteSolution(Solution):
    """What has an entry for each level is fetched when it is read, in the order of the shards."""

    _compiled: _RemoteCompiled

    @property
    def ranef(self) -> list[Floats]:
        """The conditional modes: levels x effects."""
        return [frozen(modes) for modes in self._gathered_modes]

    @cached_property
    def _gathered_modes(self) -> list[Floats]:
        sums = self._compiled.sums
        basis = sums.basis._replace(effects=np.eye(len(sums.basis.effects)))
        scores = np.vstack(sums.shards.gather(methodcaller("scores", basis)))
        return [scores @ (own @ given.T) for given, own in zip(self._roots, self._conditioned, strict=True)]

    def _joint_ranef_cov(self, terms: Sequence[int]) -> Floats:
        from scipy.linalg import block_diag

        owner = np.repeat(np.arange(len(self._roots)), [len(root) for root in self._roots])
        given = block_diag(*self._roots)[np.concatenate([np.flatnonzero(owner == term) for term in terms])]
        ask = methodcaller("conditional_covariances", self._sigma * given, np.hstack(self._conditioned))
        return frozen(np.concatenate(self._compiled.sums.shards.gather(ask)))
