"""Many predictors, each added alone to a solution's fixed effects."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._common.checks import choice
from ..._common.distributions import two_sided
from ..._common.methods import require_likelihood
from ..._common.progress import blocks
from ..._common.types import AnyArray, Floats, Mask, Positions, Sliceable, frozen
from ..._errors import DataWarning, LmmError, warn
from ..._wording import show
from .. import _native
from .._compiled import Compiled
from .._control import Control
from .._fitting import Request, read_request
from .._fixed_point import find_fixed_point
from .._inference.degrees import each_contrast
from .._input.grouping import Grouping, read_groups
from .._input.reading import read_codes, read_vector
from .._memory import require_room
from .._runtime import num_threads
from .._solution_data import SolutionData
from .._warm_start import whole_start
from .batch import STATUSES
from .reader import ColumnReader

# The compiled core reads these in place.
_NATIVE = tuple(map(np.dtype, (np.int8, np.uint8, np.float32, np.float64)))
# The memory that a predictor's results take at most, until they are a table.
_NUMBERS_EACH = 36.0
_TILES_OF_REFITS = 4  # for each thread in a block
_MOST_COPIES = 2  # of an allele


@dataclass(frozen=True, kw_only=True)
class Scan:
    """From `Solution.scan`. Arrays have an entry for each predictor, and NaN where there is no value.

    Attributes:
        estimate: The coefficient of the predictor, or of its interaction.
        se: Its standard error.
        df: The residual degrees of freedom at held covariances, and Satterthwaite's for a refit.
        t: The t statistic.
        p: Its two-sided p-value.
        status: As in `Fit.scan`.
        refitted: Whether the covariances were to be estimated anew.
        names: Those of G's columns, or None if it has none.
    """

    estimate: Floats
    se: Floats
    df: Floats
    t: Floats
    p: Floats
    status: NDArray[np.str_]
    refitted: Mask
    names: Sequence[Hashable] | None


def scan(
    solution: SolutionData,
    G: Sliceable | ArrayLike,
    on: ArrayLike | Grouping | None,
    rows: ArrayLike | None,
    interact: ArrayLike | None,
    refit: bool | float,
    impute: str | None,
    control: Control | None,
) -> Scan:
    """`Solution.scan`."""
    compiled = solution.compiled
    compiled.require_rows()
    require_likelihood(solution.method, "A scan")
    threshold, request = _read_refit(refit), _read_control(solution, control, bool(refit))
    imputes = impute is not None and bool(choice(impute, "impute", ("mean",)))
    reader, units, multipliers = (
        ColumnReader(G, "G", "predictor"),
        _read_units(compiled, on),
        _multipliers(solution, interact),
    )
    places = _read_places(reader, rows, units.num_levels, on is not None)
    require_room(
        _NUMBERS_EACH * reader.count, f"The results for {reader.count:,} predictors", "Scan fewer at a time."
    )

    threads = request.control.threads or compiled.threads
    running = num_threads(threads), compiled.uses_lapack
    search = solution.search
    scanner = _native.Scanner(
        compiled.model,
        compiled.call(solution.y, solution.method, threads),
        request._replace(start=[each for each in whole_start(solution) if each.size]).options(),
        solution.point,
        search.converged and not search.unidentified and len(search.optima) == 1,
        units.codes,
        units.num_levels,
        multipliers,
    )
    found, status = np.empty((3, reader.count)), np.empty(reader.count, np.int8)
    holds = threshold < 1 or solution.origin is not None
    refitted, gap_code = np.full(reader.count, not holds), None
    centred = multipliers if solution.origin is None else _about_mean(multipliers)

    def run(part: AnyArray, first: int, chosen: Positions, *, refits: bool) -> None:
        own = scanner.scan(part, places, chosen.astype(np.int64), imputes, refits, *running)
        found[:, first + chosen], status[first + chosen] = (own.estimate, own.se, own.df), own.status

    with compiled.blas_limit(threads):
        step = running[0] * scanner.prepare(reader.count if holds else 0, *running)
    # With several tiles of predictors, each thread calls BLAS on its own.
    with compiled.blas_limit(1 if reader.count * running[0] > step else threads):
        # Threads wait for one another at the end of a block, and refits differ in their times.
        step *= 1 if holds else _TILES_OF_REFITS
        for block in blocks(
            reader.count, reader.num_rows, running[0], request.control.progress, "predictors", step
        ):
            part = reader.columns(block)
            gap_code = gap_code or _likely_gap_code(part, places, imputes=imputes)
            part = part if part.dtype in _NATIVE else part.astype(np.float64)
            if holds:
                run(part, block.start, np.arange(part.shape[1]), refits=False)
            if holds and threshold:
                estimate, se, df = found[:, block]
                refitted[block] = two_sided(estimate / se, df) < threshold
            chosen = np.flatnonzero(refitted[block])
            if solution.origin is None:
                run(part, block.start, chosen, refits=True)
                continue
            for j in chosen:
                values = part[places, j].astype(np.float64)
                columns = centred * np.nan_to_num(values, nan=np.nanmean(values))[units.codes, None]
                own = _to_fixed_point(solution.origin, solution.y, columns, request)
                status[block.start + j], found[:, block.start + j] = own
    if gap_code:
        warn(
            f"G holds {gap_code}, which was taken as a number. If it marks a gap, mask it, as in "
            f"np.ma.masked_equal(G, {gap_code}), or give floats with NaN.",
            DataWarning,
        )
    estimate, se, df = frozen(found)
    return Scan(
        estimate=estimate,
        se=se,
        df=df,
        t=frozen(estimate / se),
        p=frozen(two_sided(estimate / se, df)),
        status=frozen(np.array(STATUSES)[status]),
        refitted=frozen(refitted),
        names=reader.labels,
    )


def _likely_gap_code(part: AnyArray, places: NDArray[np.int64], *, imputes: bool) -> int | None:
    """Whole numbers have no NaN, so readers of genotypes write a negative code.

    Centred counts are negative too, but they span no more than counts do, and leave nothing to impute.
    """
    if part.dtype.kind != "i" or part.min() >= 0 or part.max() > _MOST_COPIES:
        return None
    used = part[places]
    least = int(used.min())
    if least >= 0 or not (imputes or int(used.max()) - least > _MOST_COPIES):
        return None
    return None if ((used > least) & (used < 0)).any() else least


def _about_mean(multipliers: Floats) -> Floats:
    """The origin of an interaction's variable changes no coefficient, but may make it seem aliased."""
    return np.column_stack([multipliers[:, 0], multipliers[:, 1:] - multipliers[:, 1:].mean(axis=0)])


def _to_fixed_point(
    origin: Compiled, y: Floats, columns: Floats, request: Request
) -> tuple[int, tuple[float, float, float]]:
    """The status and the figures of a refit whose residual variance depends on its own fitted values."""
    X = origin.X
    added = {X.num_columns + u: column.copy() for u, column in enumerate(columns.T)}
    wider = replace(X, num_columns=X.num_columns + len(added), dense={**X.dense, **added})
    quiet = request._replace(control=replace(request.control, progress=False))
    try:
        solution = find_fixed_point(origin.with_columns(wider, origin.terms), y, quiet).solution
    except LmmError:  # as for a fitted value of 0
        return STATUSES.index("not_converged"), (np.nan,) * 3
    if np.isnan(solution.coef[-1]):
        return STATUSES.index("aliased"), (np.nan,) * 3
    (se,), (df,) = each_contrast(
        solution, np.eye(1, wider.num_columns, wider.num_columns - 1), "satterthwaite"
    )
    return STATUSES.index("ok" if solution.search.converged else "not_converged"), (solution.coef[-1], se, df)


def _read_refit(refit: bool | float) -> float:
    """The p-value below which a predictor is refitted."""
    if isinstance(refit, bool | np.bool_):
        return np.inf if refit else 0.0
    if not isinstance(refit, numbers.Real) or not 0 < float(refit) < 1:
        raise LmmError(f"refit must be True, False or a p-value between 0 and 1, not {show(refit)}.")
    return float(refit)


def _read_control(solution: SolutionData, control: Control | None, refits: bool) -> Request:
    if isinstance(control, Control):
        if control.start is not None:
            raise LmmError("A scan starts from the fit. Leave start out of the Control.")
        if not refits and replace(control, threads=None, progress=None) != Control():
            raise LmmError(
                "With the covariances held, a Control gives only threads and progress. Leave out the rest, "
                "or add refit=."
            )
    return read_request(solution.compiled, solution.method, "auto", control, may_sample=not refits)


def _read_units(compiled: Compiled, on: ArrayLike | Grouping | None) -> Grouping:
    if on is None:
        return Grouping(np.arange(compiled.nobs, dtype=np.int32), compiled.nobs)
    grouping = read_groups(on, "on")[0]
    codes = read_codes(grouping.codes, "on", compiled.nobs, range(grouping.num_levels))
    if not np.bincount(codes, minlength=grouping.num_levels).all():
        raise LmmError("The codes of on must be each of range(num_levels), and no other.")
    return Grouping(codes, grouping.num_levels)


def _read_places(
    reader: ColumnReader, rows: ArrayLike | None, count: int, are_levels: bool
) -> NDArray[np.int64]:
    """Each unit's row of G."""
    if rows is not None:
        return read_codes(rows, "rows", count, range(reader.num_rows)).astype(np.int64)
    if reader.num_rows != count:
        raise LmmError(
            f"G has {reader.num_rows:,} rows, but {'on' if are_levels else 'the design'} has {count:,}"
            f"{' levels' * are_levels}.{' It may need transposing.' * (reader.count == count)}"
        )
    return np.arange(count, dtype=np.int64)


def _multipliers(solution: SolutionData, interact: ArrayLike | None) -> Floats:
    """What a predictor is multiplied by, in each column that it adds."""
    columns = [np.ones(solution.nobs)]
    if interact is not None:
        columns.append(read_vector(interact, "interact", solution.nobs))
        if np.ptp(columns[1]) == 0:
            raise LmmError("interact is constant, so it has no interaction. Give a variable that varies.")
    if solution.rank + len(columns) >= solution.nobs:
        raise LmmError(
            f"With a predictor, the fixed effects would fit all {solution.nobs} rows exactly. Use fewer."
        )
    return np.column_stack(columns)
