"""Random responses from a solution. Replicate j depends on the seed and on j alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._common.checks import check_count, choice, read_seed
from ..._common.progress import blocks
from ..._common.sharing import data_of
from ..._common.types import AnyArray, Floats, Seed
from ..._errors import LmmError
from ..._wording import show
from .._inference.whitening import map_residuals, root_weights
from .._input.entries import as_sparse
from .._input.known_matrix import KnownMatrix
from .._input.terms import Term
from .._memory import require_room
from .._solution_data import SolutionData

# Starting a stream costs as much as some thousand draws, so short replicates share one.
_DRAWS_PER_STREAM = 2**14
# More are drawn in parts, so that the working copies stay small.
_NUMBERS_AT_ONCE = 2**21


class Draws:
    """From `Solution.simulate`: responses that are drawn when they are read, and are the same each time.

    `draws[first:end]` is an array with a row for each of those responses, and `draws[:]` has all.
    """

    def __init__(self, solution: SolutionData, n: int, seed: Seed, kind: str) -> None:
        check_count(n, "n", 1)
        solution.compiled.require_rows()
        if is_resampled := choice(kind, "kind", ("parametric", "residual")) == "residual":
            solution.compiled.require_independent_levels("The residual bootstrap")
        self._draw = (resample_responses if is_resampled else simulate_responses)(solution, seed)
        self._count, self._nobs = int(n), solution.nobs

    @property
    def nobs(self) -> int:
        """The number of values in each response."""
        return self._nobs

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, responses: slice) -> Floats:
        if not isinstance(responses, slice) or responses.step not in (None, 1):
            raise LmmError(
                f"Draws are read by slices without a step, such as draws[0:10], not {show(responses)}."
            )
        chosen = range(self._count)[responses]
        require_room(
            float(len(chosen)) * self._nobs,
            f"{len(chosen):,} responses of {self._nobs:,} rows",
            "Simulate fewer at a time, with another seed for each part.",
        )
        if 0 < len(chosen) * self._nobs <= _NUMBERS_AT_ONCE:
            return self._draw(slice(chosen.start, chosen.stop))
        drawn = np.empty((len(chosen), self._nobs))
        for block in blocks(len(chosen), self._nobs, 1, False, "responses"):
            drawn[block] = self._draw(slice(chosen.start + block.start, chosen.start + block.stop))
        return drawn


def random_rows(
    seed: Seed, width: int, draw: Callable[[np.random.Generator, tuple[int, int]], AnyArray]
) -> Callable[[slice], AnyArray]:
    """Slices of an endless table of `width` columns, whose parts come from `draw(generator, shape)`."""
    entropy, height = read_seed(seed), max(1, _DRAWS_PER_STREAM // width)

    def rows(block: slice) -> AnyArray:
        first, skipped = divmod(block.start or 0, height)
        parts = [
            draw(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(part,))), (height, width))
            for part in range(first, max(first + 1, -(-block.stop // height)))
        ]
        return (parts[0] if len(parts) == 1 else np.vstack(parts))[skipped : block.stop - first * height]

    return rows


def simulate_responses(solution: SolutionData, seed: Seed) -> Callable[[slice], Floats]:
    """New normal effects and residuals: a row for each replicate of a slice, less the offset."""
    roots = [solution.sigma * _canonical(root) for root in solution.roots]
    terms = solution.compiled.terms
    levels = [
        _LevelDraws(term, len(modes), solution.compiled.threads)
        for term, modes in zip(terms, solution.ranef, strict=True)
    ]
    ends = np.cumsum([solution.nobs, *(each.width for each in levels)])
    normals = random_rows(seed, int(ends[-1]), lambda generator, shape: generator.standard_normal(shape))
    mean = solution.fixed_part()

    def responses(block: slice) -> Floats:
        residuals, *spherical = np.split(normals(block), ends[:-1], axis=1)
        effects = [
            np.einsum("jlu,vu->jlv", each.related(draws), root)
            for draws, each, root in zip(spherical, levels, roots, strict=True)
        ]
        return _assemble(solution, mean, solution.sigma * residuals, effects)

    return responses


class _LevelDraws:
    """Gives a term's normal numbers the covariance between its levels. A replicate takes `width` of them."""

    def __init__(self, term: Term, num_levels: int, threads: int | None) -> None:
        self._size, self._threads, self._matrix = term.num_effects, threads, None
        if term.known is not None:
            self._matrix, self._rows = data_of(term.known), term.known.rows
            if not self._matrix.is_precision and not np.array_equal(self._rows, np.arange(self._matrix.size)):
                # The other rows of a covariance would only add work.
                self._matrix = KnownMatrix(self._matrix.on_rows(self._rows), False)
                self._rows = np.arange(num_levels, dtype=np.int32)
        self.width = self._size * (num_levels if self._matrix is None else self._matrix.size)

    def related(self, normals: Floats) -> Floats:
        """Replicates x levels x effects."""
        count = len(normals)
        if self._matrix is None:
            return normals.reshape(count, self.width // self._size, self._size)
        drawn = self._matrix.correlate(normals.reshape(count * self._size, self._matrix.size), self._threads)
        return drawn[:, self._rows].reshape(count, self._size, len(self._rows)).swapaxes(1, 2)


def resample_responses(solution: SolutionData, seed: Seed) -> Callable[[slice], Floats]:
    """The same, drawn from the fitted effects and residuals (Carpenter, Goldstein and Rasbash 2003)."""
    residual_pool, *effect_pools = pools = rescaled_pools(solution)
    sizes = [len(pool) for pool in pools]
    ends, choices = np.cumsum(sizes), np.repeat(sizes, sizes)
    uniforms = random_rows(seed, len(choices), lambda generator, shape: generator.random(shape))
    mean = solution.fixed_part()

    def responses(block: slice) -> Floats:
        rows, *levels = np.split((uniforms(block) * choices).astype(np.intp), ends[:-1], axis=1)
        effects = [pool[drawn] for pool, drawn in zip(effect_pools, levels, strict=True)]
        return _assemble(solution, mean, residual_pool[rows], effects)

    return responses


def rescaled_pools(solution: SolutionData) -> list[Floats]:
    """The whitened residuals and each term's modes, with mean zero and the estimated covariance."""
    compiled = solution.compiled
    residuals = map_residuals(solution, "whiten", (solution.y - solution.fitted) * root_weights(solution))
    pools = [_standardised(residuals[:, None], "residuals")[:, 0]]
    for term, modes, root in zip(compiled.terms, solution.ranef, solution.roots, strict=True):
        sd = np.linalg.norm(root, axis=1)
        sd[sd == 0] = 1.0
        spherical = (modes / sd) @ np.linalg.pinv(root / sd[:, None]).T
        pools.append(_standardised(spherical, f"conditional modes of {term.name!r}") @ root.T)
    return [solution.sigma * pool for pool in pools]


def _standardised(values: Floats, what: str) -> Floats:
    """The nearest columns with mean zero and the identity for their covariance."""
    left, lengths, right = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    if lengths.min(initial=np.inf) <= 1e-10 * np.linalg.norm(values):
        raise LmmError(
            f"The {len(values):,} {what} do not vary in every direction of their estimated covariance, so "
            "they cannot be rescaled to it. Use the parametric bootstrap."
        )
    return np.asarray(np.sqrt(len(values)) * left @ right)


def _canonical(root: Floats) -> Floats:
    """A square root of root root' that does not depend on the signs and order of an eigensolver."""
    sd = np.linalg.norm(root, axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(root / np.where(sd > 0, sd, 1.0), full_matrices=False)
    return np.asarray(sd * (axes * lengths) @ axes.T)


def _assemble(solution: SolutionData, mean: Floats, residuals: Floats, effects: Sequence[Floats]) -> Floats:
    """Overwrites the residuals, which are white. Effects are replicates x levels x effects."""
    compiled, residuals = solution.compiled, map_residuals(solution, "colour", residuals)
    if compiled.weights is not None:
        residuals /= root_weights(solution)
    for term, drawn in zip(compiled.terms, effects, strict=True):
        starts, grouping, Z = term.entries
        for position, column in Z.dense.items():
            if starts is None:
                picked = np.take(drawn[:, :, position], grouping.codes, axis=1)
                residuals += picked if column is None else picked * column
            else:
                residuals += (as_sparse(term.entries, Z.column(position)) @ drawn[:, :, position].T).T
    residuals += mean
    return residuals
