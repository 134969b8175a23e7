"""The form of the residuals' covariance and its estimate, in a record."""

from __future__ import annotations

import numpy as np

from ..._common.fields import Fields, Record
from ..._common.limits import MAX_ARMA_ORDER, MAX_COVARIATES, MAX_STRATA, MAX_VISITS
from ..._common.methods import ON_DISTANCES
from ..._common.sharing import data_of
from ..._common.types import Floats
from .._inference.residual_parts import ResidualParts, describe, residual_parameters, shapes_of_parts
from .._input.grouping import Grouping
from .._input.residual import Residual, ResidualData, unchecked_residual
from .._input.residual_times import Spacing
from .._solution_data import SolutionData

_STRUCTURES = ("ar1", "cs", "toep", "us", "ad", "sp_exp", "arma", "known")
# The record's names for the `ResidualParts`.
_PARTS = ("within", "parameters", "stratum_variances", "exponents")
_MOST_COORDINATES = 1000
# Of central differences, in the chart's coordinates.
_STEP = 1e-6


def residual_record(solution: SolutionData) -> Record | None:
    """None for independent residuals of one variance."""
    if solution.compiled.residual is None:
        return None
    form = data_of(solution.compiled.residual)
    estimate = describe(solution.compiled, residual_parameters(solution))
    spacing = form.spacing
    return {
        "structure": form.structure,
        "num_groups": 0 if form.grouping is None else form.grouping.num_levels,
        "largest_group": form.largest_group,
        "num_visits": form.num_visits,
        "num_coordinates": len(form.coordinates),
        "arma_order": list(form.order),
        "spacing": spacing
        and {"unit": spacing.unit, "median": spacing.median, "signed": bool(spacing.may_be_negative)},
        "num_arms": form.num_arms,
        "num_strata": form.num_strata,
        "num_covariates": form.num_exponents,
        "num_indicators": form.num_indicators,
        **{name: part[0] for name, part in zip(_PARTS, estimate, strict=True)},
        "ranks": solution.residual_ranks() if form.structure == "us" else None,
    }


def residual_changes(solution: SolutionData, moves: Floats) -> Record | None:
    """The derivatives of the parts along each column of moves in the coordinates of its `Variability`."""
    compiled, theta = solution.compiled, residual_parameters(solution)
    if compiled.residual is None:
        return None
    estimate, slopes = describe(compiled, theta), [np.zeros(0)] * len(_PARTS)
    steps = _STEP * solution.variability.residual_jacobian() if theta.size else np.zeros((len(moves), 0))
    up, down = (describe(compiled, theta + sign * steps) for sign in (1, -1))
    scaled = _position_of_scale(compiled.residual)
    with np.errstate(all="ignore"):
        for at, (value, high, low) in enumerate(zip(estimate, up, down, strict=True)):
            difference = high - low
            if at == scaled and _size_of(value).all():
                growth = np.log(_size_of(high) / _size_of(low))
                shares = high / _size_of(high) - low / _size_of(low)
                difference = value * growth + _size_of(value) * shares
            # A step across a bound may have no value. A parameter on its bound has no variance either.
            slopes[at] = np.nan_to_num(difference / (2 * _STEP), posinf=0, neginf=0)
    return {name: np.tensordot(moves, slope, (0, 0)) for name, slope in zip(_PARTS, slopes, strict=True)}


def _position_of_scale(residual: Residual) -> int:
    """That of the part which holds a factor exp(-2 exponent x), for a usual value x of each covariate.

    With a covariate such as the year, this factor changes far faster than any row's variance. So it is
    differentiated and moved by its logarithm, apart from the rest.
    """
    return _PARTS.index("within" if residual.structure == "us" else "stratum_variances")


def _size_of(part: Floats) -> Floats:
    """For each fit, the sum of the part's variances, with as many axes as the part."""
    variances = part * np.eye(part.shape[-1]) if part.ndim > 2 else part
    return np.asarray(variances.sum(axis=tuple(range(1, part.ndim)), keepdims=True))


class RestoredResidual:
    """Its parameters are departures from the estimate: the log of the common factor, and then the parts."""

    def __init__(self, record: Fields) -> None:
        self.rows = rows = unchecked_residual(_read_form(record))
        self._shapes, self._scaled = shapes_of_parts(rows), _position_of_scale(rows)
        # A range may be infinite.
        parts = [
            record.floats(name, *shape, finite=name != "parameters")[None]
            for name, shape in zip(_PARTS, self._shapes, strict=True)
        ]
        self._estimate = estimate = ResidualParts(*parts)
        variances = np.diagonal(estimate.within, axis1=2, axis2=3)
        record.require((variances >= 0).all(), "within", "a covariance")
        record.require((estimate.stratum_variances >= 0).all(), "stratum_variances", "variances")
        record.require(not np.isnan(estimate.values).any(), "parameters", "numbers")
        self.ranks: list[int] = []
        if rows.structure == "us":
            by_arm = record.items("ranks", data_of(rows).num_arms)
            self.ranks = [item.count("", 0, rows.num_visits) for item in by_arm]
        self.num_parameters = 1 + estimate.flat().size

    def describe(self, theta: Floats) -> list[Floats]:
        """`Compiled.describe_residual`."""
        changes = ResidualParts.from_flat(self.rows, theta[None, 1:])
        parts = [value + change for value, change in zip(self._estimate, changes, strict=True)]
        parts[self._scaled] *= np.exp(theta[0])
        return parts

    def read_changes(self, record: Fields, count: int) -> Floats:
        """Those of `residual_changes`, as a row of parameters for each of so many moves."""
        pairs = zip(_PARTS, self._shapes, strict=True)
        parts = [record.floats(name, count, *shape) for name, shape in pairs]
        scale = self._estimate[self._scaled]
        growth = _size_of(parts[self._scaled]) / (_size_of(scale).item() or np.inf)
        parts[self._scaled] = parts[self._scaled] - growth * scale
        return np.hstack([part.reshape(count, np.prod(part.shape[1:])) for part in (growth, *parts)])


def _read_form(record: Fields) -> ResidualData:
    structure, no_rows = record.optional_text("structure", _STRUCTURES), np.empty(0)

    def levels(name: str, least: int, most: int) -> Grouping:
        return Grouping(np.empty(0, np.int32), record.count(name, least, most))

    p, q = (item.count("", 0, MAX_ARMA_ORDER) for item in record.items("arma_order", 2))
    record.require((structure == "arma") == (p + q > 0), "arma_order", "that of the structure")
    most_visits = MAX_VISITS.get(structure or "", 0)
    num_coordinates = record.count("num_coordinates", 0, _MOST_COORDINATES if structure == "sp_exp" else 0)
    spacing = None
    if structure in ON_DISTANCES and not num_coordinates:
        own = record.part("spacing")
        spacing = Spacing(own.positive("unit"), own.positive("median"), own.flag("signed"))
    arms, strata = levels("num_arms", 1, MAX_STRATA), levels("num_strata", 1, MAX_STRATA)
    num_covariates = record.count("num_covariates", 0, 2 * MAX_COVARIATES)
    return ResidualData(
        0,
        structure,
        levels("num_groups", 0, np.iinfo(np.int32).max) if structure else None,
        no_rows if structure else None,
        coordinates=(no_rows,) * num_coordinates,
        num_visits=record.count("num_visits", min(most_visits, 1), most_visits),
        order=(p, q),
        spacing=spacing,
        largest_group=record.count("largest_group"),
        arms=arms if arms.num_levels > 1 else None,
        strata=strata if strata.num_levels > 1 else None,
        covariates=(no_rows,) * num_covariates,
        num_indicators=record.count("num_indicators", 0, num_covariates),
    )
