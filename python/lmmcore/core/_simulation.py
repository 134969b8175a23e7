"""Random responses from a solution. Replicate j depends on the seed and on j alone."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LmmError
from ._columns import Floats

if TYPE_CHECKING:
    from ._solution import Solution

# Starting a stream costs as much as some thousand draws, so short replicates share one.
_DRAWS_PER_STREAM = 2**14


def read_seed(seed: Any) -> list[int]:
    """Entropy from a whole number, from a NumPy generator, which it advances, or from the system for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return [int(word) for word in np.random.default_rng(seed).integers(2**32, size=4)]
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise LmmError(f"seed must be a whole number, at least 0, or a NumPy Generator, not {seed!r}.")
    return [int(seed)]


def random_rows(
    seed: Any, width: int, draw: Callable[[np.random.Generator, tuple[int, int]], NDArray[Any]]
) -> Callable[[slice], NDArray[Any]]:
    """Slices of an endless table of `width` columns, whose parts come from `draw(generator, shape)`."""
    entropy, height = read_seed(seed), max(1, _DRAWS_PER_STREAM // width)

    def rows(block: slice) -> NDArray[Any]:
        first, skipped = divmod(block.start or 0, height)
        parts = [
            draw(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(part,))), (height, width))
            for part in range(first, max(first + 1, -(-block.stop // height)))
        ]
        return (parts[0] if len(parts) == 1 else np.vstack(parts))[skipped : block.stop - first * height]

    return rows


def simulate_responses(solution: Solution, seed: Any) -> Callable[[slice], Floats]:
    """New normal effects and residuals: a row for each replicate of a slice, less the offset."""
    roots = [solution.sigma * _canonical(root) for root in solution._roots]
    ends = np.cumsum([solution.nobs, *(modes.size for modes in solution.ranef)])
    normals = random_rows(seed, int(ends[-1]), lambda generator, shape: generator.standard_normal(shape))
    mean = fixed_part(solution)

    def responses(block: slice) -> Floats:
        residuals, *spherical = np.split(normals(block), ends[:-1], axis=1)
        effects = [
            np.einsum("jlu,vu->jlv", draws.reshape(len(draws), *modes.shape), root)
            for draws, modes, root in zip(spherical, solution.ranef, roots, strict=True)
        ]
        return _assemble(solution, mean, solution.sigma * residuals, effects)

    return responses


def fixed_part(solution: Solution) -> Floats:
    """X coef."""
    return solution._compiled.X.times(np.where(np.isnan(solution.coef), 0.0, solution.coef))


def _canonical(root: Floats) -> Floats:
    """A square root of root root' that does not depend on the signs and order of an eigensolver."""
    sd = np.linalg.norm(root, axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(root / np.where(sd > 0, sd, 1.0), full_matrices=False)
    return np.asarray(sd * (axes * lengths) @ axes.T)


def _assemble(solution: Solution, mean: Floats, residuals: Floats, effects: Sequence[Floats]) -> Floats:
    """Overwrites the residuals, which are at weight 1. Effects are replicates x levels x effects."""
    compiled = solution._compiled
    if compiled.weights is not None:
        residuals /= np.sqrt(compiled.weights)
    for term, drawn in zip(compiled.terms, effects, strict=True):
        for position, column in term._Z.dense.items():
            picked = np.take(drawn[:, :, position], term._grouping.codes, axis=1)
            residuals += picked if column is None else picked * column
    residuals += mean
    return residuals
