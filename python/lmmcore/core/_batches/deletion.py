"""What deleting each cluster of rows does to the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._common.methods import require_direct_refits, require_likelihood
from ..._common.progress import blocks
from ..._common.types import Floats, Positions
from ..._errors import LmmError
from .._compiled import Compiled
from .._control import Control
from .._fitting import Request, fit_response, read_request
from .._fixed_point import find_fixed_point
from .._inference.clusters import named_groupings, read_clusters
from .._inference.fixed_covariance import vcov_root
from .._inference.sandwich import cluster_parts
from .._input.grouping import Grouping
from .._input.residual_checks import require_estimable
from .._intervals.parameters import Parameter, estimates_of, read_parameter
from .._memory import require_room
from .._solution_data import SolutionData
from .batch import fit_resamples, fit_responses
from .extras import Extras
from .replicates import Replicates
from .subset import on_subset

# A cluster that alone determines this share of some effect's variance cannot be done without.
_INDISPENSABLE = 1e-5


def deletion_changes(
    solution: SolutionData,
    whole: Compiled,
    labels: ArrayLike | Grouping,
    parameters: Sequence[Parameter],
    control: Control | None,
) -> tuple[Floats, NDArray[np.str_]]:
    """`Design.deletion_changes`, with a fit for each cluster. `whole` is the solution's design."""
    require_direct_refits(solution.compiled.is_iterative)
    clusters, request = _read(whole, labels), read_request(whole, solution.method, "auto", control)
    parameters = [read_parameter(solution.compiled, each) for each in parameters]
    codes, count, residual = clusters.codes, clusters.num_levels, whole.residual
    can_resample = all(term.known is None and term.entries.starts is None for term in whole.terms)
    if residual is None:
        numbers = np.arange(count)[:, None]
        batch = fit_responses(
            whole,
            lambda block: np.where(codes == numbers[block], np.nan, solution.y),
            count,
            request,
            Extras(),
        )
    elif can_resample and (residual.grouping is None or residual.grouping.is_nested_in(clusters)):
        # Unlike responses with gaps, resamples read the residuals' parameters as the whole does.
        numbers, others = np.arange(count)[:, None], np.arange(count - 1, dtype=np.int32)
        batch = fit_resamples(
            whole, solution.y, codes, lambda block: others + (others >= numbers[block]), count, request
        )
    else:
        return _one_by_one(solution, whole, clusters, parameters, request)
    refits, own = Replicates(whole, batch, has_rho=False), estimates_of(solution)
    changes = [refits.values(each) - own.of(each) for each in parameters]
    return np.reshape(changes, (len(parameters), count)).T, refits.status


def changes_at_fixed_covariances(
    solution: SolutionData, labels: ArrayLike | Grouping, parameters: Sequence[Parameter]
) -> tuple[Floats, NDArray[np.str_]]:
    """The same from one pass over the rows: the jackknife's score of a cluster is minus its change."""
    compiled, clusters = solution.compiled, _read(solution.compiled, labels)
    require_likelihood(solution.method, "refit=False")
    compiled.require_independent_levels("refit=False")
    for name, grouping in named_groupings(compiled):
        if not grouping.is_nested_in(clusters):
            raise LmmError(f"refit=False needs independent groups, and these split {name}. Use refit=True.")
    parameters = [read_parameter(compiled, each) for each in parameters]
    if any(each.kind != "coef" for each in parameters):
        raise LmmError("refit=False holds the covariances, so it takes only parameters of the kind 'coef'.")
    changes, is_lost = (
        np.zeros((clusters.num_levels, len(solution.coef))),
        np.zeros(clusters.num_levels, bool),
    )
    if solution.rank:
        require_room(4 * changes.size, f"The changes for {len(changes):,} groups", "Use fewer groups.")
        root, residuals = vcov_root(solution), solution.y - solution.fixed_part()
        parts = cluster_parts(solution, clusters, residuals, root, np.eye(solution.rank), "cr3")
        changes, is_lost = -parts.scores @ root.T, parts.unseen.sum(axis=1) > _INDISPENSABLE
    changes[is_lost] = changes[:, compiled.aliased()] = np.nan
    return changes[:, [each.row for each in parameters]], np.where(is_lost, "rank_lost", "ok")


def _read(compiled: Compiled, labels: ArrayLike | Grouping) -> Grouping:
    compiled.require_rows()
    clusters = read_clusters(compiled, labels)
    if clusters.num_levels < 2:
        raise LmmError("All rows are in one group, so none can be deleted. Choose other groups.")
    return clusters


def _one_by_one(
    solution: SolutionData, whole: Compiled, clusters: Grouping, parameters: list[Parameter], request: Request
) -> tuple[Floats, NDArray[np.str_]]:
    """Each on a design of its own, which alone knows what its residuals' parameters mean."""
    count, own = clusters.num_levels, estimates_of(solution)
    changes, statuses = np.full((count, len(parameters)), np.nan), []
    quiet = request._replace(control=replace(request.control, progress=False))
    for block in blocks(count, whole.nobs, 1, request.control.progress, "fits"):
        for cluster in range(block.start, block.stop):
            status, refit = _fit_rows(whole, solution.y, np.flatnonzero(clusters.codes != cluster), quiet)
            statuses.append(status)
            if refit is not None:
                found = estimates_of(refit)
                changes[cluster] = [(found.of(each) - own.of(each))[0] for each in parameters]
    return changes, np.array(statuses)


def _fit_rows(
    whole: Compiled, y: Floats, rows: Positions, request: Request
) -> tuple[str, SolutionData | None]:
    try:
        part = on_subset(whole, rows)
        assert part.residual is not None
        require_estimable(part.residual)
        if list(part.kept) != list(whole.kept):
            return "rank_lost", None
        if part.depends_on_fitted:
            refit = find_fixed_point(part, y[rows], request).solution
        else:
            refit = fit_response(part, y[rows], request)
    except LmmError:
        return "too_few_rows", None
    return ("ok", refit) if refit.search.converged else ("not_converged", None)
