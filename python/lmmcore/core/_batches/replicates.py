"""Refits of one design to random responses, or to resamples of its clusters."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._common.checks import check_count
from ..._common.keywords import refuses_unknown
from ..._common.types import Floats, Mask, Seed
from ..._errors import LmmError
from .._compiled import Compiled
from .._diagnostics import split_covariances
from .._fitting import Request
from .._inference.clusters import read_clusters
from .._inference.residual_parts import ResidualParts, describe
from .._input.grouping import Grouping
from .._input.reading import read_vector
from .._intervals.parameters import Estimates, Parameter, read_parameter
from .batch import STATUSES, Batch, fit_resamples, fit_responses
from .extras import Extras
from .simulation import Draws, random_rows


@refuses_unknown
class Replicates:
    """From `Design.refit` and `Design.refit_clusters`. Arrays have an entry for each replicate."""

    def __init__(self, compiled: Compiled, batch: Batch, has_rho: bool) -> None:
        self._compiled, self._batch, self._has_rho = compiled, batch, has_rho

    @property
    def status(self) -> NDArray[np.str_]:
        """As in `ManyFits`."""
        return np.array(STATUSES)[self._batch.status]

    @property
    def converged(self) -> Mask:
        """Whether each was fitted and meets the first-order condition."""
        return self._batch.is_ok

    @property
    def singular(self) -> Mask:
        """Whether each has a rank-deficient covariance."""
        return self._batch.singular.astype(np.bool_)

    @property
    def criterion(self) -> Floats:
        """The REML criteria, or the deviances for ML. NaN for those that did not converge."""
        return np.where(self.converged, self._batch.criterion, np.nan)

    def values(self, parameter: Parameter) -> Floats:
        """A parameter's estimates, as in `Solution.value`. NaN for those that did not converge."""
        parameter = read_parameter(self._compiled, parameter)
        if parameter.kind == "rho" and not self._has_rho:
            raise LmmError("rho was not computed. Refit with with_rho=True.")
        return np.where(self.converged, self._estimates.of(parameter), np.nan)

    def __len__(self) -> int:
        return len(self._batch.status)

    def __repr__(self) -> str:
        return f"<Replicates: {self.converged.sum():,} of {len(self):,} converged>"

    @cached_property
    def _estimates(self) -> Estimates:
        batch, sizes = self._batch, self._compiled.sizes()
        residual, rest = self._compiled.residual, batch.covariances[:, sum(size * size for size in sizes) :]
        residuals = None
        if residual is not None:
            parts = (
                ResidualParts.from_flat(residual, rest) if residual.fitted else describe(self._compiled, rest)
            )
            residuals = residual, parts
        relative = split_covariances(batch.covariances, sizes)
        return Estimates(batch.coef, relative, batch.sigma, batch.ratio, residuals)


def refit_draws(
    compiled: Compiled, draws: Draws, request: Request, offset: ArrayLike | None, with_rho: bool
) -> Replicates:
    """`Design.refit`."""
    compiled.require_rows()
    if not isinstance(draws, Draws) or draws.nobs != compiled.nobs:
        raise LmmError(
            f"draws must come from Solution.simulate, for {compiled.nobs:,} rows. For an array, use fit_many."
        )
    shift = None if offset is None else read_vector(offset, "offset", compiled.nobs)

    def responses(block: slice) -> Floats:
        return draws[block] if shift is None else draws[block] - shift

    extras = Extras(keep=("ratio",) if with_rho else ())
    return Replicates(compiled, fit_responses(compiled, responses, len(draws), request, extras), with_rho)


def refit_clusters(
    compiled: Compiled, y: Floats, labels: ArrayLike | Grouping, n: int, seed: Seed, request: Request
) -> Replicates:
    """`Design.refit_clusters`."""
    compiled.require_independent_levels("The cluster bootstrap")
    check_count(n, "n", 1)
    clusters = read_clusters(compiled, labels)
    groups = None if compiled.residual is None else compiled.residual.grouping
    if groups is not None and not groups.is_nested_in(clusters):
        raise LmmError(
            "The cluster bootstrap must draw correlated residuals together, and these clusters split them. "
            "Choose other clusters, or use kind='parametric'."
        )
    size = clusters.num_levels
    draws = random_rows(seed, size, lambda generator, shape: generator.integers(0, size, shape, np.int32))
    return Replicates(compiled, fit_resamples(compiled, y, clusters.codes, draws, n, request), has_rho=True)
