"""A start from an earlier solution. The compiled core takes the residuals' parameters after the terms'."""

from __future__ import annotations

import numpy as np

from .._common.sharing import data_of
from .._common.types import AnyArray, Floats
from ._compiled import Compiled
from ._inference.residual_parts import describe, places_of, residual_parameters, row_residuals
from ._input.residual import Residual
from ._input.terms import read_covariances
from ._solution_data import SolutionData


def whole_start(solution: SolutionData) -> list[Floats]:
    """For a design that reads the residuals' parameters as the solution's does, or nearly so."""
    return [*(root @ root.T for root in solution.roots), residual_parameters(solution).T]


def start_from(compiled: Compiled, earlier: SolutionData) -> list[Floats]:
    """The terms' covariances, and the residuals' parameters if they mean the same in both designs."""
    covariances = read_covariances(compiled.terms, [root @ root.T for root in earlier.roots], "start")
    residual = earlier.compiled.residual
    if residual is None:
        return covariances
    if _reads_alike(compiled, earlier):
        return whole_start(earlier)
    # The residuals then start with equal variances, and sigma^2 may be far from all that they had.
    has_rows = earlier.compiled.compression is None
    typical = float(np.median(row_residuals(earlier, places_of(residual)))) if has_rows else 1.0
    return [each / (typical or 1.0) for each in covariances]


def _reads_alike(compiled: Compiled, earlier: SolutionData) -> bool:
    """A singular estimate may give no covariance of y on other rows, so it is taken only on its own."""
    mine, theirs, search = compiled.residual, earlier.compiled.residual, earlier.search
    if (
        mine is None
        or theirs is None
        or mine.fitted
        or earlier.compiled.is_restored
        or (compiled.sigma is None) != (earlier.compiled.sigma is None)
    ):
        return False
    is_singular = search.residual_is_singular or search.residual_is_zero
    if search.stop == "residual_limit" or (is_singular and not _has_same_rows(compiled, earlier.compiled)):
        return False
    if data_of(mine).form() != data_of(theirs).form() or _bounds(mine) != _bounds(theirs):
        return False
    theta = residual_parameters(earlier)
    here, there = (describe(each, theta).flat() for each in (compiled, earlier.compiled))
    return bool(np.allclose(here, there, rtol=1e-12, atol=0))


def _has_same_rows(first: Compiled, second: Compiled) -> bool:
    """As far as the rank of the covariance of y goes."""

    def arrays(compiled: Compiled) -> list[AnyArray]:
        assert compiled.residual is not None
        data = data_of(compiled.residual)
        groupings = [
            *(term.entries.grouping for term in compiled.terms),
            data.grouping,
            data.arms,
            data.strata,
        ]
        found = [each.codes for each in groupings if each is not None]
        return [*found, *(term.entries.Z.to_array() for term in compiled.terms), np.asarray(data.times)]

    return first.compression is None and all(map(np.array_equal, arrays(first), arrays(second)))


def _bounds(residual: Residual) -> object:
    """What the range of its correlations depends on."""
    data = data_of(residual)
    return data.largest_group, data.spacing and data.spacing.may_be_negative
