"""The structure of the residuals' covariance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import check_count, choice
from ..._common.keywords import refuses_unknown
from ..._common.limits import MAX_ARMA_ORDER, MAX_COVARIATES, MAX_STRATA, MAX_VISITS
from ..._common.methods import HETEROGENEOUS, ON_DISTANCES, RESIDUAL_STRUCTURES
from ..._common.types import Floats, MatrixLike, Sparse, frozen
from ..._errors import LmmError
from ..._wording import count, show
from .alignment import aligned
from .columns import Columns
from .grouping import Grouping, read_groups
from .reading import read_matrix, read_vector
from .residual_cov import read_cov
from .residual_times import (
    Spacing,
    are_whole,
    read_labels,
    read_places,
    require_distinct_places,
    require_few_visits,
    spacing_of,
    steps_within,
)


class ResidualData(NamedTuple):
    """The members of a `Residual`."""

    num_rows: int
    structure: str | None = None
    grouping: Grouping | None = None
    times: Floats | None = None
    coordinates: tuple[Floats, ...] = ()
    num_visits: int = 0
    order: tuple[int, int] = (0, 0)
    spacing: Spacing | None = None
    largest_group: int = 0  # in rows; only for "cs", whose correlation it bounds
    arms: Grouping | None = None
    strata: Grouping | None = None
    covariates: tuple[Floats, ...] = ()
    num_indicators: int = 0  # the last covariates, which stand for given strata
    fitted: tuple[str, ...] = ()
    offset: Floats | None = None
    cov: Sparse | None = None
    known_variances: Floats | None = None
    # What the numbers of the visits, the arms and the given strata stand for, where labels were given.
    visit_labels: list[object] | None = None
    arm_labels: list[object] | None = None
    stratum_labels: list[object] | None = None

    @property
    def num_arms(self) -> int:
        return 1 if self.arms is None else self.arms.num_levels

    @property
    def num_strata(self) -> int:
        return 1 if self.strata is None else self.strata.num_levels

    @property
    def num_exponents(self) -> int:
        """Those of a fit, which has covariates for its fitted values too."""
        return len(self.covariates) + len(self.fitted)

    def form(self) -> tuple[object, ...]:
        """Equal for residuals that differ only in their rows."""
        counts = self.num_visits, self.num_arms, self.num_strata, self.num_exponents, self.num_indicators
        return self.structure, self.order, len(self.coordinates), *counts


@refuses_unknown
class Residual:
    """Residuals that are correlated within groups, have unequal variances, or both. It copies its arrays.

    Their covariance is sigma^2 s_i s_j C_ij / sqrt(w_i w_j), for the weights w. C is zero between groups, and
    is 1 at the first visit of the first arm. s_i is the scale of row i's stratum, which is 1 for the first,
    times exp(sum of delta_k x_ik) over the covariates.

    The attributes show the model in those terms. So `"csh"` reads as `"cs"` with a stratum for each visit,
    and arms are strata too, except under `"us"`. With both, the stratum is arm x visits + visit. Any given
    `strata` then multiply these, as the last covariates: an indicator for each but the first.

    Args:
        structure: C within a group. `"ar1"` is rho^distance, and `"sp_exp"` exp(-distance / range). `"arma"`
            is a stationary ARMA process. `"cs"` has one correlation; `"toep"` has one for each lag; `"ad"`,
            ante-dependence, has one for each two successive visits; `"us"` is any covariance between the
            visits. `"ar1h"`, `"csh"`, `"toeph"` and `"adh"` add a variance for each visit. None is the
            identity, or `cov`.
        groups: A label for each row: numbers or text. It goes with a structure.
        times: For each row, and distinct within a group. For `"ar1"` they are numbers, and rho may be
            negative if they are whole and not all an even distance apart. For `"arma"` they are a whole
            distance apart. For `"sp_exp"` they may have several columns: the coordinates. For the others they
            are the visits' labels, which are taken in ascending order, as equal steps. `"cs"` needs none.
        strata: A label for each row. The first stratum is that of the least label.
        arms: A label for each row, and one for each group. Each arm has all of the structure's parameters,
            variances included, for itself.
        visits: For `"ar1h"`, the label of each row's visit, if that is not its time.
        order: For `"arma"`, the numbers (p, q) of autoregressive and moving-average coefficients.
        covariates: A vector, or a column for each. x gives nlme's `varExp`, and log |x| its `varPower`.
        fitted: `"power"`, `"exp"` or both: further covariates, after the given ones, which are the logarithm
            of the absolute fitted values or those values. A fit is then repeated until they stand still.
        offset: What the response lacks, and is added to the fitted values for `fitted`.
        cov: In place of a structure, a known positive definite and block diagonal matrix, dense or SciPy
            sparse. C is its correlations, and a `Design` divides the weights by its variances.
        cov_rows: A mask of the rows of `cov` that are in use. The others are not read.
    """

    __slots__ = ("_data",)
    _data: ResidualData

    def __init__(
        self,
        structure: str | None = None,
        groups: ArrayLike | Grouping | None = None,
        times: ArrayLike | Grouping | None = None,
        *,
        strata: ArrayLike | Grouping | None = None,
        arms: ArrayLike | Grouping | None = None,
        visits: ArrayLike | Grouping | None = None,
        order: tuple[int, int] | None = None,
        covariates: MatrixLike | Columns | None = None,
        fitted: str | Iterable[str] = (),
        offset: ArrayLike | None = None,
        cov: MatrixLike | None = None,
        cov_rows: ArrayLike | None = None,
    ) -> None:
        if isinstance(structure, ResidualData):  # from within the core
            self._data = structure
            return
        name = None if structure is None else choice(structure, "structure", RESIDUAL_STRUCTURES)
        functions = _read_fitted(fitted)
        if name is None and (groups is not None or times is not None):
            raise LmmError("groups and times are for a correlation. Name its structure, such as 'ar1'.")
        for argument, value, applies, owner in (
            ("arms", arms, name is not None, "a structure"),
            ("visits", visits, name == "ar1h", "'ar1h'"),
            ("order", order, name == "arma", "'arma'"),
            ("offset", offset, bool(functions), "fitted="),
            ("cov", cov, name is None, "residuals without a structure"),
            ("cov_rows", cov_rows, cov is not None, "cov="),
        ):
            if value is not None and not applies:
                raise LmmError(f"{argument} is only for {owner}. Leave it out.")
        data = None
        if name is not None:
            data = _read_correlation(name, groups, times, visits, order)
            data = data if arms is None else _with_arms(data, arms)
        elif cov is not None:
            correlation, variances, blocks = read_cov(cov, cov_rows)
            places = frozen(np.arange(len(variances), dtype=np.float64))
            data = ResidualData(
                len(places), "known", blocks, places, cov=correlation, known_variances=variances
            )
        data = data if covariates is None else _with_covariates(data, covariates)
        data = data if strata is None else _with_strata(data, strata)
        if data is None and not functions:
            raise LmmError(
                "A Residual needs a structure or strata, or one of covariates, fitted and cov. For none of "
                "them, leave residual= out."
            )
        # With `fitted` alone, it suits any number of rows.
        data = data or ResidualData(-1 if offset is None else len(np.atleast_1d(offset)))
        shift = None if offset is None else frozen(read_vector(offset, "offset", data.num_rows))
        self._data = data._replace(fitted=functions, offset=shift)

    def __reduce__(self) -> tuple[object, tuple[ResidualData]]:
        return unchecked_residual, (self._data,)

    def __lmmcore_data__(self) -> ResidualData:
        return self._data

    @property
    def structure(self) -> str | None:
        """That of C, without a final h; `"known"` for `cov`; or None."""
        return self._data.structure

    @property
    def grouping(self) -> Grouping | None:
        """The group of each row, or None without a structure. For `cov`, the groups are its blocks."""
        return self._data.grouping

    @property
    def times(self) -> Floats | None:
        """The time of each row, or None without a structure. Visits are numbered from 0, and so are rows that
        have no time.
        """
        return self._data.times

    @property
    def known_variances(self) -> Floats | None:
        """The diagonal of `cov`, or None without that."""
        return self._data.known_variances

    @property
    def coordinates(self) -> list[Floats]:
        """Those of `"sp_exp"`, if it has several. A single one is `times`."""
        return list(self._data.coordinates)

    @property
    def num_visits(self) -> int:
        """For `"toep"`, `"ad"` and `"us"`, the number of visits; otherwise 0."""
        return self._data.num_visits

    @property
    def order(self) -> tuple[int, int]:
        """(p, q) for `"arma"`; otherwise (0, 0)."""
        return self._data.order

    @property
    def arms(self) -> Grouping | None:
        """The arm of each row, or None."""
        return self._data.arms

    @property
    def strata(self) -> Grouping | None:
        """The stratum of each row, or None."""
        return self._data.strata

    @property
    def covariates(self) -> list[Floats]:
        """Those of the standard deviation. They lack those of `fitted`, which only a fit has."""
        return list(self._data.covariates)

    @property
    def fitted(self) -> tuple[str, ...]:
        """The functions of the fitted values."""
        return self._data.fitted

    @property
    def cov(self) -> Sparse | None:
        """A copy of the known correlations in SciPy's CSR format, or None."""
        return None if self._data.cov is None else self._data.cov.copy()

    @property
    def time_unit(self) -> float:
        """The greatest common divisor of whole steps within groups, and else the least step.

        It needs numeric times in one coordinate, as do the next two.
        """
        return self._spacing().unit

    @property
    def median_step(self) -> float:
        """The median distance between successive times of a group."""
        return self._spacing().median

    @property
    def may_be_negative(self) -> bool:
        """Whether the times allow the rho of `"ar1"` to be negative."""
        return self._spacing().may_be_negative

    def _spacing(self) -> Spacing:
        if self._data.spacing is None:
            raise LmmError(
                "Only 'ar1' has a spacing, as do 'arma' and 'sp_exp' on one coordinate, and only if a group "
                "has two rows."
            )
        return self._data.spacing

    def __repr__(self) -> str:
        data = self._data
        parts = [] if data.grouping is None else [f"{data.structure} in {data.grouping.num_levels:,} groups"]
        parts += [] if data.arms is None else [f"{data.num_arms:,} arms"]
        parts += [] if data.strata is None else [f"{data.num_strata:,} strata"]
        parts += [count(data.num_exponents, "covariate")] if data.num_exponents else []
        return f"<Residual: {', '.join(parts)}>"


def unchecked_residual(data: ResidualData) -> Residual:
    """For rows that the core has made up, or has checked before they were pickled."""
    data = data._replace(
        times=aligned(data.times),
        coordinates=tuple(map(aligned, data.coordinates)),
        covariates=tuple(map(aligned, data.covariates)),
    )
    return Residual(data)  # type: ignore[arg-type]


def _read_fitted(given: str | Iterable[str]) -> tuple[str, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(choice(each, "fitted", ("power", "exp")) for each in listed))


def _read_order(given: object) -> tuple[int, int]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise LmmError(f"The structure 'arma' needs order=(p, q), such as (1, 1), not {show(given)}.")
    for number in given:
        check_count(number, "Each part of order", 0)
    if not 0 < max(given) <= MAX_ARMA_ORDER:
        raise LmmError(f"order is {tuple(given)}. p and q are at most {MAX_ARMA_ORDER}, and not both 0.")
    return int(given[0]), int(given[1])


def _read_correlation(
    name: str,
    groups: ArrayLike | Grouping | None,
    times: ArrayLike | Grouping | None,
    visits: ArrayLike | Grouping | None,
    order: object,
) -> ResidualData:
    if groups is None:
        raise LmmError(f"The structure {name!r} needs groups, within which rows are correlated.")
    structure, grouping = HETEROGENEOUS.get(name, name), read_groups(groups, "groups")[0]
    num_rows = len(grouping.codes)
    data = ResidualData(num_rows, structure, grouping, order=_read_order(order) if name == "arma" else (0, 0))
    if structure == "cs":
        data = data._replace(largest_group=int(np.bincount(grouping.codes).max(initial=0)))
    if times is None and name != "cs":
        raise LmmError(f"The structure {name!r} needs times: one for each row.")
    places = [] if times is None or structure not in ON_DISTANCES else read_places(structure, times, grouping)
    if times is None or len(places) > 1:
        if places:
            require_distinct_places(places, grouping)
        return data._replace(times=frozen(np.arange(num_rows, dtype=np.float64)), coordinates=tuple(places))
    if not places or name in HETEROGENEOUS:
        argument, given = ("times", times) if visits is None else ("visits", visits)
        levels, labels = read_labels(given, argument, num_rows)
        require_few_visits(structure, levels)
        places = places or [frozen(levels.codes.astype(np.float64))]
        if structure in MAX_VISITS:
            data = data._replace(num_visits=levels.num_levels, visit_labels=labels)
        if name in HETEROGENEOUS:
            data = data._replace(strata=_few_strata(levels, f"The visits of {name!r}"), visit_labels=labels)
    steps = steps_within(places[0], grouping)
    if structure == "arma" and not are_whole(steps):
        raise LmmError("'arma' needs times that are a whole distance apart. For others use 'ar1'.")
    spacing = spacing_of(structure, steps) if structure in ON_DISTANCES and len(steps) else None
    return data._replace(times=places[0], spacing=spacing)


def _few_strata(strata: Grouping, what: str) -> Grouping:
    if strata.num_levels > MAX_STRATA:
        raise LmmError(f"{what} need {strata.num_levels:,} variances, and the limit is {MAX_STRATA:,}.")
    return strata


def _read_levels(
    given: ArrayLike | Grouping, name: str, data: ResidualData | None
) -> tuple[Grouping, list[object] | None]:
    levels, labels = read_labels(given, name, None if data is None else data.num_rows)
    if not 1 < levels.num_levels <= MAX_STRATA:
        raise LmmError(f"{name} has {count(levels.num_levels, 'level')}. It takes from 2 to {MAX_STRATA:,}.")
    return levels, labels


def _with_arms(data: ResidualData, given: ArrayLike | Grouping) -> ResidualData:
    arms, labels = _read_levels(given, "arms", data)
    if data.grouping is not None and not data.grouping.is_nested_in(arms):
        raise LmmError("arms differs within a group. All rows of a group must lie in one arm.")
    strata = None if data.structure == "us" else arms
    if data.strata is not None:
        size = data.strata.num_levels
        cells = Grouping(frozen(arms.codes * np.int32(size) + data.strata.codes), arms.num_levels * size)
        strata = _few_strata(cells, "The visits of all arms")
    return data._replace(arms=arms, arm_labels=labels, strata=strata)


def _with_covariates(data: ResidualData | None, given: MatrixLike | Columns) -> ResidualData:
    matrix = read_matrix(given, "covariates")
    data = data or ResidualData(matrix.num_rows)
    if matrix.num_rows != data.num_rows or not 0 < matrix.num_columns <= MAX_COVARIATES:
        raise LmmError(
            f"covariates has shape {matrix.num_rows, matrix.num_columns}. Give {data.num_rows} rows, and "
            f"from 1 to {MAX_COVARIATES} columns."
        )
    return data._replace(covariates=tuple(frozen(matrix.column(j)) for j in range(matrix.num_columns)))


def _with_strata(data: ResidualData | None, given: ArrayLike | Grouping) -> ResidualData:
    strata, labels = _read_levels(given, "strata", data)
    data = (data or ResidualData(len(strata.codes)))._replace(stratum_labels=labels)
    if data.strata is None:
        return data._replace(strata=strata)
    if strata.num_levels > MAX_COVARIATES:
        raise LmmError(
            f"strata has {strata.num_levels:,} levels. Beside the variances of visits or arms it takes at "
            f"most {MAX_COVARIATES}."
        )
    indicators = [frozen((strata.codes == level).astype(np.float64)) for level in range(1, strata.num_levels)]
    return data._replace(covariates=(*data.covariates, *indicators), num_indicators=len(indicators))
