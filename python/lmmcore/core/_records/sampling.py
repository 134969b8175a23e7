"""The sampling errors of the covariance parameters in a record, as independent standard normal sources.

Each source has what it changes: sigma^2, the covariances, and vcov. So no choice of parameters is stored.
Changes of vcov are whitened by its root, which keeps their digits where columns are nearly collinear.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..._common.fields import Fields, Record
from ..._common.methods import LIKELIHOOD_METHODS
from ..._common.types import Floats
from ..._errors import LmmError, LmmWarning, warn
from .._inference.fixed_covariance import vcov_root, whitening_contrasts
from .._inference.variability import Contrasts, ParameterCovariances, Variability, uncorrelated_changes
from .._solution_data import SolutionData
from .design import RestoredCompiled, refuse_without_rows
from .residual import residual_changes

Found = TypeVar("Found")

# The record's names for the `ParameterCovariances`, and for the adjusted vcov by whether it is the observed
# one.
_INFORMATIONS = ("observed", "expected", "expected_unconstrained")
_ADJUSTED = {False: "kenward_roger", True: "kenward_roger_observed"}
# Of the variance of sigma^2. Less than this beside the other sources is rounding error.
_NO_SHARE = 1e-14


class Sampling(NamedTuple):
    """What the writer found."""

    root: Floats  # of vcov
    observed: Floats  # a column for each source, in the coordinates of the solution's `Variability`
    record: Record | None


def sampling_of(solution: SolutionData) -> Sampling:
    """The record is None for a method without a likelihood."""
    root, variability, rank = vcov_root(solution), solution.sensitivity, solution.rank
    white, slopes = whitening_contrasts(solution, root), np.zeros((1 + variability.num_coordinates, 0, 0))
    if rank:
        # The core gives these nearly independent contrasts without cancellation, which refines the root.
        covariance, slopes, _ = variability.joint(white)
        inverse = np.linalg.inv(factor := np.linalg.cholesky(covariance))
        root, white, slopes = root @ factor, inverse @ white, inverse @ slopes @ inverse.T
    if solution.method not in LIKELIHOOD_METHODS:
        return Sampling(root, np.zeros((len(slopes), 0)), None)

    def errors(moves: Floats) -> Record:
        jacobians = variability.relative_jacobians()
        return {
            "sigma2": moves[0].copy(),
            "terms": [np.tensordot(moves, jacobian, (0, 0)) for jacobian in jacobians],
            "residual": residual_changes(solution, moves),
            "vcov": np.tensordot(moves[1:], slopes[1:], (0, 0)),
        }

    def adjusted(observed: bool) -> Floats:
        return variability.joint(white, adjust=True, observed=observed).adjusted if rank else np.zeros((0, 0))

    observed = _sources(variability.observed())
    record: Record = dict.fromkeys((*_INFORMATIONS, *_ADJUSTED.values()))
    record["observed"] = errors(observed)
    found = if_possible(lambda: variability.parameters("reml"), "the tests by the expected information")
    if found is not None:
        record["expected"] = record["expected_unconstrained"] = errors(_sources(found.expected))
        if not np.array_equal(found.expected, found.unconstrained):
            record["expected_unconstrained"] = errors(_sources(found.unconstrained))
        if solution.method == "reml":
            both = if_possible(
                lambda: {name: adjusted(kind) for kind, name in _ADJUSTED.items()},
                "Kenward and Roger's tests",
            )
            record |= both or {}
    return Sampling(root, observed, record)


def if_possible(find: Callable[[], Found], what: str) -> Found | None:
    """What the live fit refuses, as when its shards have gone, does not keep the rest from being saved."""
    try:
        return find()
    except LmmError as error:
        warn(f"The fit is saved without {what}. {error}", LmmWarning)
        return None


def _sources(covariance: Floats) -> Floats:
    """Columns whose outer products add up to the covariance. A parameter that is held has exact zeros."""
    moves = uncorrelated_changes(covariance) * (covariance.diagonal() > 0)[:, None]
    if (rest := covariance[0, 0] - moves[0] @ moves[0]) <= _NO_SHARE * covariance[0, 0]:
        return moves
    return np.column_stack([moves, np.sqrt(rest) * np.eye(len(moves), 1)])


class RestoredVariability(Variability):
    """Its coordinates are the sources of each information in turn, the observed one first."""

    def __init__(self, record: Fields | None, compiled: RestoredCompiled, method: str, root: Floats) -> None:
        self._method, self._root, rank = method, root, root.shape[1]
        residual, sizes = compiled.restored_residual, compiled.sizes()
        num_residual = 0 if residual is None else residual.num_parameters
        # The first parameter, sigma^2, changes vcov alone.
        terms, residuals = [[np.zeros((1, size, size))] for size in sizes], [np.zeros((1, num_residual))]
        slopes, of_sigma = [np.eye(rank)[None]], dict[str, Floats]()
        for name in _INFORMATIONS if record is not None else ():
            assert record is not None
            if name != "observed" and not record.has(name):
                continue
            own = record.part(name)
            count = len(of_sigma.setdefault(name, own.floats("sigma2", None)))
            most = 1 + sum(size * size for size in sizes) + num_residual
            own.require(np.isfinite(of_sigma[name] @ of_sigma[name]), "sigma2", "of a finite variance")
            own.require(count <= most, "sigma2", "no longer than there are parameters")
            for stack, item, size in zip(terms, own.items("terms", len(sizes)), sizes, strict=True):
                stack.append(item.floats("", count, size, size))
            residuals.append(
                np.zeros((count, 0))
                if residual is None
                else residual.read_changes(own.part("residual"), count)
            )
            slopes.append(own.floats("vcov", count, rank, rank))
        self._jacobians = [np.concatenate(stack) for stack in terms]
        self._residual, self.white_slopes = np.concatenate(residuals), np.concatenate(slopes)
        self.num_observed = len(of_sigma.get("observed", ()))
        self._covariances, first = {}, 1
        for name, changes in of_sigma.items():
            moves = np.eye(len(self._residual), len(changes), -first)
            moves[0], first = changes, first + len(changes)
            self._covariances[name] = moves @ moves.T
        self._adjusted = {
            kind: record.floats(name, rank, rank)
            for kind, name in _ADJUSTED.items()
            if record is not None and record.has(name)
        }

    @property
    def num_coordinates(self) -> int:
        return len(self._residual) - 1

    def parameters(self, method: str | None = None) -> ParameterCovariances:
        """Only the expected ones are by REML, if the fit is not."""
        if (method or self._method) != "reml" or len(self._covariances) < len(_INFORMATIONS):
            refuse_without_rows("This expected information")
        return ParameterCovariances(*(self._covariances[name] for name in _INFORMATIONS))

    def observed(self, method: str | None = None) -> Floats:
        if method not in (None, self._method):
            refuse_without_rows("The information of another criterion")
        return self._covariances["observed"]

    def relative_jacobians(self) -> list[Floats]:
        return self._jacobians

    def residual_jacobian(self) -> Floats:
        return self._residual

    def _differentiate(self, L: Floats, size: int, adjust: bool, observed: bool) -> list[Contrasts]:
        if adjust and observed not in self._adjusted:
            refuse_without_rows("Kenward and Roger's adjustment of this fit")
        blocks = []
        for first in range(0, len(L), size):
            white = L[first : first + size] @ self._root
            derivatives = white @ self.white_slopes @ white.T
            adjusted = white @ self._adjusted[observed] @ white.T if adjust else derivatives[0]
            blocks.append(Contrasts(derivatives[0], derivatives, adjusted))
        return blocks
