"""The errors of the levels' predicted effects in a record, from which those of any row's prediction follow.

All is over sigma. With vcov = S S', the fixed effects' error is S u for a standard normal u. That of a
level's effects is B u + e, where e is independent of u and has the covariance Q, as `ranef_cov`. So a
row's error is

    w'u + sum of z'e        w = S'x + sum of B'z

over its groupings. Its variance needs Q between the levels of different groupings too. Its degrees of freedom
need how each source of the observed information changes the covariances of u and e, with S and B held.

Every engine gives the variances of rows, so the writer finds all this by polarisation, from made-up rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..._common.fields import Fields, Record, as_integers
from ..._common.sharing import data_of
from ..._common.types import Codes, Floats, Positions
from ..._errors import LmmError
from ..._wording import listing
from .._compiled import Compiled
from .._inference.fixed_covariance import whitening_contrasts
from .._input.entries import Entries
from .._input.reading import read_matrix
from .._input.target import Target, TermRows
from .._solution_data import SolutionData
from .design import RestoredCompiled, refuse_without_rows, terms_by_grouping
from .sampling import Sampling

# Beyond so many numbers the errors would dwarf the rest of the record, and beyond fewer their changes would.
_MOST_NUMBERS, _MOST_WITH_CHANGES = 2**22, 2**20
# Of the numbers times the fixed columns, which is what finding them costs.
_MOST_WORK = 2**27
# Of the numbers for every pair of levels of two groupings.
_MOST_CROSSED = 2**19
# Of the numbers times the model's rows, for the iterative solver, which takes a solve for each.
_MOST_SOLVED = 2**28
_NUMBERS_AT_ONCE = 2**23
# In a spherical basis, a variance below this is the rounding error of a zero.
_NO_VARIANCE = 1e-24
# The step of a difference, in standard errors of the covariance parameters.
_STEP = 1e-6


def affordable_errors(compiled: Compiled) -> float:
    """For how many made-up rows the errors may be asked."""
    return _MOST_SOLVED / compiled.nobs if compiled.is_iterative else math.inf


def level_errors_record(solution: SolutionData, sampling: Sampling) -> Record | None:
    """None where they are too many."""
    compiled = solution.compiled
    groupings, sizes = terms_by_grouping(compiled.terms), compiled.sizes()
    shapes = [(len(solution.all_modes[own[0]]), sum(sizes[t] for t in own)) for own in groupings]
    numbers = sum(count * size * (size + solution.rank) for count, size in shapes)
    affordable = min(_MOST_WORK / max(len(solution.coef), 1), affordable_errors(compiled))
    if not groupings or numbers > min(_MOST_NUMBERS, affordable):
        return None
    depth = 1 + sampling.observed.shape[1]
    has_changes = depth * numbers <= min(_MOST_WITH_CHANGES, affordable)
    if not has_changes:
        depth, sampling = 1, sampling._replace(observed=sampling.observed[:, :0])
    probes = _Probes(solution, sampling, groupings, shapes)
    record: Record = {"has_changes": has_changes, "groupings": [], "pairs": []}
    for own, basis in zip(probes.effects, probes.bases, strict=True):
        found = basis @ probes.covariances(own, own) @ basis.T
        record["groupings"].append(
            {
                "coef_loadings": basis @ -probes.fixed_parts[own],
                "coef_changes": basis @ probes.changes_with_fixed(own),
                "cov": found[0],
                "changes": found[1:],
            }
        )
    terms = compiled.with_levels().terms
    entries = [data_of(terms[own[0]]).entries for own in groupings]
    for a, b in itertools.combinations_with_replacement(range(len(groupings)), 2):
        if a == b and entries[a].starts is None:
            continue
        most = min(_MOST_CROSSED, affordable) / (depth * shapes[a][1] * shapes[b][1])
        levels = _pairs_of_levels(entries[a], entries[b], most)
        if levels is not None:
            found = probes.covariances(probes.effects[a][levels[:, 0]], probes.effects[b][levels[:, 1]])
            found = probes.bases[a] @ found @ probes.bases[b].T
            listed = None if len(levels) == shapes[a][0] * shapes[b][0] else as_integers(levels)
            pair = {"groupings": [a, b], "levels": listed, "cov": found[0], "changes": found[1:]}
            record["pairs"].append(pair)
    return record


def _pairs_of_levels(first: Entries, second: Entries, most: float) -> Positions | None:
    """All, up to `most`. Else each level with the one that holds it, or None if neither holds the other.

    The crossed pairs that occur are not taken, as they would be the rows.
    """
    left, right = first.grouping, second.grouping
    if left.num_levels * right.num_levels <= most:
        return np.indices((left.num_levels, right.num_levels)).reshape(2, -1).T
    if first.starts is not None or second.starts is not None:
        return None
    if not (left.is_nested_in(right) or right.is_nested_in(left)):
        return None
    cells = np.unique(left.codes.astype(np.intp) * right.num_levels + right.codes)
    return np.column_stack(np.divmod(cells, right.num_levels))


def _spherical_basis(root: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """T and its inverse, for effects T v in which v is standard normal, or zero beyond the root's rank.

    An effect without variance is measured by the changes of its covariances. If it has none, it is left out.
    """
    scale = np.linalg.norm(root, axis=1)
    reach = (np.abs(changes) / np.where(scale > 0, scale, np.inf)).max(axis=(0, 2), initial=0)
    scale = np.where(scale > 0, scale, reach)
    divisor = np.where(scale > 0, scale, np.inf)
    axes, lengths, _ = np.linalg.svd(np.column_stack([root / divisor[:, None], np.zeros(len(root))]))
    lengths = np.concatenate([lengths[: root.shape[1]], np.ones(len(root) - root.shape[1])])
    return scale[:, None] * axes * lengths, (axes / lengths).T / divisor


class _Probes:
    """Numbered made-up rows, whose errors are the entries of u, and of each e in a spherical basis."""

    def __init__(
        self,
        solution: SolutionData,
        sampling: Sampling,
        groupings: list[list[int]],
        shapes: list[tuple[int, int]],
    ) -> None:
        self._solution, self._groupings, rank = solution, groupings, solution.rank
        self._shifts = [None, *(_STEP * sampling.observed[1:].T)]
        self._white = solution.sigma * whitening_contrasts(solution, sampling.root)
        moves = [
            np.tensordot(sampling.observed, own, (0, 0)) for own in solution.sensitivity.relative_jacobians()
        ]
        by_term = [_spherical_basis(*own) for own in zip(solution.roots, moves, strict=True)]
        self.bases = [block_diag(*(by_term[t][0] for t in own)) for own in groupings]
        self._inverses = [block_diag(*(by_term[t][1] for t in own)) for own in groupings]
        self._firsts = np.cumsum([rank, *(count * size for count, size in shapes)]).tolist()
        self.fixed = np.arange(rank)
        # By grouping: levels x effects.
        self.effects = [
            first + np.arange(count * size).reshape(count, size)
            for first, (count, size) in zip(self._firsts, shapes, strict=False)
        ]
        # Each row's S'x. A level's rows first have none, and then that which takes B u out of their errors.
        self.fixed_parts = np.eye(self._firsts[-1], rank)
        self._variances = self._own_variances([None])
        loadings = [self.covariances(own, self.fixed[None], [None])[0] for own in self.effects]
        for terms, own, found in zip(groupings, self.effects, loadings, strict=True):
            roots = [solution.roots[t] for t in terms]
            varies = np.concatenate([np.arange(len(root)) < root.shape[1] for root in roots])
            self.fixed_parts[own] = -found * varies[:, None]
        self._variances = self._own_variances(self._shifts)

    def covariances(
        self, first: Positions, second: Positions, shifts: Sequence[Floats | None] | None = None
    ) -> Floats:
        """Between the errors of the probes in each row of two tables, and then the changes of that."""
        a, b = (each.ravel() for each in np.broadcast_arrays(first[:, :, None], second[:, None]))
        # The two are given the same size, or the smaller would be lost in the sum.
        sd = np.sqrt(np.where(self._variances[0] > _NO_VARIANCE, self._variances[0], 1.0))
        ratio = np.where(a == b, 1.0, sd[a] / sd[b])
        found = self._of_sums(a, b, ratio, self._shifts if shifts is None else shifts)
        found = (found - self._variances[:, a] - ratio**2 * self._variances[:, b]) / (2 * ratio)
        found[1:] = (found[1:] - found[0]) / _STEP
        return np.asarray(found.reshape(len(found), *first.shape, second.shape[1]))

    def changes_with_fixed(self, effects: Positions) -> Floats:
        """Those of the covariances with u, which are themselves zero."""
        if len(self._shifts) == 1:
            return np.empty((0, *effects.shape, len(self.fixed)))
        return self.covariances(effects, self.fixed[None])[1:]

    def _own_variances(self, shifts: Sequence[Floats | None]) -> Floats:
        every = np.arange(self._firsts[-1])
        return self._of_sums(every, every, np.zeros(len(every)), shifts)

    def _of_sums(self, a: Positions, b: Positions, ratio: Floats, shifts: Sequence[Floats | None]) -> Floats:
        """At each shift, the variances of the probes a plus `ratio` times the probes b."""
        found, step = np.empty((len(shifts), len(a))), _NUMBERS_AT_ONCE // (len(self._solution.coef) + 8)
        for rows in (slice(first, first + step) for first in range(0, len(a), step)):
            target = self._target(a[rows], b[rows], ratio[rows])
            found[:, rows] = [self._solution.row_variances(target, shift) for shift in shifts]
        return found

    def _target(self, a: Positions, b: Positions, ratio: Floats) -> Target:
        X = (self.fixed_parts[a] + ratio[:, None] * self.fixed_parts[b]) @ self._white
        sizes, terms = self._solution.compiled.sizes(), {}
        for own, inverse, (start, end) in zip(
            self._groupings, self._inverses, itertools.pairwise(self._firsts), strict=True
        ):
            # An entry for each of the two probes. They are of one level, unless a row may have several.
            probes = np.column_stack([a, b]) - start
            is_here = (probes >= 0) & (probes < end - start)
            levels, directions = np.divmod(probes, len(inverse))
            codes, starts = np.where(is_here, levels, -1).astype(np.int32), None
            Z = (is_here * np.column_stack([np.ones(len(a)), ratio]))[..., None] * inverse[directions]
            if self._solution.compiled.terms[own[0]].entries.starts is None:
                codes, Z = codes.max(axis=1), Z.sum(axis=1)
            else:
                codes, Z = codes.ravel(), Z.reshape(-1, len(inverse))
                starts = 2 * np.arange(len(a) + 1, dtype=np.int64)
            for t, columns in zip(own, np.split(Z, np.cumsum([sizes[t] for t in own]), axis=1), strict=False):
                terms[t] = TermRows(codes, read_matrix(columns, "Z"), starts)
        return Target(read_matrix(X, "X"), [terms[t] for t in sorted(terms)])


class _Block(NamedTuple):
    """Covariances with the first axis by level or by pair, and their changes by source."""

    values: Floats | None
    changes: Floats

    def between(self, left: Floats, at: Positions | Codes, right: Floats, shift: Floats) -> Floats:
        """Each row's left' M right, for the matrix that `at` picks."""
        parts = [(step, self.changes[source]) for source, step in enumerate(shift) if step]
        parts += [] if self.values is None else [(1.0, self.values)]
        products = (step * np.einsum("ni,nij,nj->n", left, table[at], right) for step, table in parts)
        return sum(products, np.zeros(len(left)))


class _Slot(NamedTuple):
    """One level in each row, or -1, with a Z that is then zero."""

    grouping: int
    codes: Codes
    Z: Floats


class LevelErrors:
    """`shapes` are each grouping's levels and effects, and there are `count` sources."""

    def __init__(
        self, record: Fields, compiled: RestoredCompiled, shapes: list[tuple[int, int]], count: int
    ) -> None:
        self._groupings, self._shapes, rank = compiled.groupings, shapes, len(compiled.kept)
        self._count = count = count if record.flag("has_changes") else 0
        self._names = [compiled.terms[own[0]].name for own in self._groupings]
        self._loadings, self._with_fixed, self._own = [], [], []
        for own, (q, size) in zip(record.parts("groupings", len(shapes)), shapes, strict=True):
            self._loadings.append(own.floats("coef_loadings", q, size, rank))
            self._with_fixed.append(_Block(None, own.floats("coef_changes", count, q, size, rank)))
            self._own.append(
                _Block(own.floats("cov", q, size, size), own.floats("changes", count, q, size, size))
            )
        self._pairs: dict[tuple[int, int], tuple[NDArray[np.int64] | None, _Block]] = {}
        for own in record.parts("pairs"):
            a, b = (item.count("", 0, len(shapes) - 1) for item in own.items("groupings", 2))
            cells = None  # if it has every pair
            if own.has("levels"):
                levels = own.integers("levels", None, 2, within=range(max(shapes[a][0], shapes[b][0])))
                cells = levels[:, 0] * shapes[b][0] + levels[:, 1]
                own.require(len(cells) and (np.diff(cells) > 0).all(), "levels", "pairs in ascending order")
            shape = shapes[a][0] * shapes[b][0] if cells is None else len(cells), shapes[a][1], shapes[b][1]
            self._pairs[a, b] = cells, _Block(own.floats("cov", *shape), own.floats("changes", count, *shape))

    def of_rows(self, white: Floats, terms: Sequence[TermRows], shift: Floats) -> tuple[Floats, Floats]:
        """From each row's S'x: its w, and the part of its variance that is not that of w'u."""
        if shift[self._count :].any():
            raise LmmError(
                "Satterthwaite's df for fitted groups need the rows, as the groups were too many to "
                "save what those "
                "take. Use df='normal', which differs little with so many."
            )
        slots = [slot for at in range(len(self._groupings)) for slot in self._slots(at, terms)]
        shift, total = shift[: self._count], np.zeros(len(white))
        for at, codes, Z in slots:
            white = white + np.einsum("ni,nij->nj", Z, self._loadings[at][codes])
        for at, codes, Z in slots:
            total += self._own[at].between(Z, codes, Z, shift)
            total += 2 * self._with_fixed[at].between(Z, codes, white, shift)
        for (a, first, left), (b, second, right) in itertools.combinations(slots, 2):
            if (both := (first >= 0) & (second >= 0)).any():
                pairs = self._find_pairs(a, b, first[both], second[both])
                total[both] += 2 * self._pairs[a, b][1].between(left[both], pairs, right[both], shift)
        return white, total

    def _slots(self, grouping: int, terms: Sequence[TermRows]) -> list[_Slot]:
        """With several levels in a row: each row's first, each row's second, and so on."""
        own = [terms[t] for t in self._groupings[grouping]]
        codes, _, starts = own[0]
        if not all(np.array_equal(codes, each.codes) and np.array_equal(starts, each.starts) for each in own):  # type: ignore[arg-type]
            refuse_without_rows("A row whose terms on one grouping have different levels")
        Z = np.hstack([each.Z.to_array() for each in own]) * (codes >= 0)[:, None]
        if starts is None:
            return [_Slot(grouping, codes, Z)]
        slots, lengths = [], np.diff(starts)
        for place in range(lengths.max(initial=0)):
            has_one = place < lengths
            entries = np.where(has_one, starts[:-1] + place, 0)
            slots.append(
                _Slot(
                    grouping, np.where(has_one, codes[entries], np.int32(-1)), Z[entries] * has_one[:, None]
                )
            )
        return slots

    def _find_pairs(self, a: int, b: int, first: Codes, second: Codes) -> Positions:
        if (a, b) in self._pairs:
            cells, wanted = self._pairs[a, b][0], first.astype(np.int64) * self._shapes[b][0] + second
            if cells is None:
                return wanted
            at: Positions = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
            if (cells[at] == wanted).all():
                return at
        return refuse_without_rows(
            f"There are too many pairs of levels of "
            f"{listing(list(dict.fromkeys([self._names[a], self._names[b]])))} to "
            "save their joint errors, so an interval for these fitted levels"
        )
