"""Whether one model's residuals are a special case of another's: their correlations, and their variances."""

from __future__ import annotations

import numpy as np

from .._common.limits import MAX_COVARIATES
from .._common.types import AnyArray, Floats, Positions, Sparse
from ..core import Grouping, Residual
from .nesting import Place
from .terms_in_residual import is_function

# The structures that each one may hold in its interior, on suitable times. "ar1" stands for all that are
# rho^distance on one time.
_HOLDS = {
    "cs": ("cs",),
    "ar1": ("ar1",),
    "sp_exp": ("sp_exp",),
    "arma": ("ar1", "arma"),
    "ad": ("ar1", "ad"),
    "toep": ("cs", "ar1", "arma", "toep"),
    "us": ("cs", "ar1", "sp_exp", "arma", "ad", "toep", "us"),
}
# A vector that keeps less than this share of its length outside a space lies in it.
_OUTSIDE = 1e-8


def place_residual(small: Residual | None, large: Residual | None) -> Place | None:
    """None unless they are seen to be nested. Its lost ranks are the correlations that lie on a bound."""
    # Two fits differ in their fitted values, so their functions of those are not the same.
    if small is not None and (small.fitted or not _scales_are_nested(small, large)):
        return None
    inner, outer = _kind(small), _kind(large)
    if large is None or not outer:
        return None if inner else Place(0, True)
    if "known" in (inner, outer):
        covs = [each.cov for each in (small, large) if each is not None and each.structure == "known"]
        return Place(0, True) if _are_equal(covs) else None
    # Where both polynomials of "arma" gain a root, any common one cancels.
    orders = (1, 0) if inner == "ar1" else (0, 0) if small is None else small.order
    gains = np.subtract(large.order, orders) if outer == "arma" else np.zeros(2)
    is_identified = not (gains > 0).all()
    if small is None or not inner:
        num_arms = 1 if large.arms is None else large.arms.num_levels
        return Place(num_arms * (outer in ("ar1", "sp_exp") and not _may_be_negative(large)), is_identified)
    is_nested = (
        inner in _HOLDS[outer]
        and gains.min() >= 0
        and same_levels(_codes(small.grouping), _codes(large.grouping))
        and (small.arms is None or is_function(_codes(large.arms), small.arms.codes))
        and _times_agree(small, large)
    )
    return Place(0, is_identified) if is_nested else None


def is_scaled_by_visit(small: Residual | None, large: Residual | None) -> bool:
    """Whether the smaller has one variance, or only such as the larger's "us" has for its visits and arms."""
    if small is None or (small.strata is None and not small.covariates):
        return True
    return large is not None and large.structure == "us" and _is_spanned(_log_sd(small), _visits(large), [])


def same(first: AnyArray | None, second: AnyArray | None) -> bool:
    """Whether two arrays are equal, or both absent."""
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def same_levels(first: AnyArray | None, second: AnyArray | None) -> bool:
    """Whatever their numbers."""
    return same(first, second) or (is_function(first, second) and is_function(second, first))


def _are_equal(covs: list[Sparse | None]) -> bool:
    return (
        len(covs) == 2
        and covs[0] is not None
        and covs[1] is not None
        and bool(abs(covs[0] - covs[1]).max() < _OUTSIDE)
    )


def _codes(grouping: Grouping | None) -> AnyArray | None:
    return None if grouping is None else grouping.codes


def _kind(residual: Residual | None) -> str:
    """One name for all ways to write a correlation; "" for none."""
    if residual is None or residual.grouping is None or residual.structure is None:
        return ""
    if residual.structure == "known" and residual.grouping.num_levels == len(residual.grouping.codes):
        return ""
    is_on_a_line = residual.structure == "sp_exp" and not residual.coordinates
    return "ar1" if is_on_a_line or residual.order == (1, 0) else residual.structure


def _may_be_negative(residual: Residual) -> bool:
    if residual.structure == "arma":
        return residual.time_unit % 2 == 1
    return residual.structure == "ar1" and residual.may_be_negative


def _times_agree(small: Residual, large: Residual) -> bool:
    inner, outer = _kind(small), _kind(large)
    assert small.times is not None and large.times is not None and large.grouping is not None
    if inner == "cs":
        return True
    if inner == "sp_exp":
        if outer == "us":
            return all(is_function(large.times, each) for each in small.coordinates)
        first, second = (sorted(each.tobytes() for each in own.coordinates) for own in (small, large))
        return first == second
    if outer in ("ar1", "arma"):
        # A positive rho^distance does not depend on the unit of time.
        is_positive = inner == "ar1" and not _may_be_negative(small)
        if not (is_positive or _may_be_negative(large) or outer == "arma"):
            return False
        mine, theirs = (_from_origins(own, large.grouping) for own in (small.times, large.times))
        unit = np.abs(mine).max() / np.abs(theirs).max() if is_positive else 1.0
        return bool(np.abs(mine - unit * theirs).max() <= _OUTSIDE * np.abs(mine).max())
    if not is_function(large.times, small.times):
        return False
    steps = np.diff(small.times[np.unique(large.times, return_index=True)[1]])
    if outer == "ad":
        return bool((steps > 0).all() or (steps < 0).all())
    return outer == "us" or bool(np.allclose(steps, steps[0], atol=0))


def _from_origins(times: Floats, groups: Grouping) -> Floats:
    """Less that of one row of each group."""
    origins = np.empty(groups.num_levels)
    origins[groups.codes] = times
    return np.asarray(times - origins[groups.codes])


def _scales_are_nested(small: Residual, large: Residual | None) -> bool:
    """Whether log s of the smaller, at any of its parameters, is that of the larger at some of its own."""
    if small.strata is None and not small.covariates:
        return True
    if large is None or not (large.strata or large.covariates or large.structure == "us"):
        return False
    wanted, strata = _log_sd(small), large.strata
    cells = np.zeros(len(wanted), np.intp) if strata is None else strata.codes.astype(np.intp)
    if _is_spanned(wanted, cells, large.covariates):
        return True
    levels = range(1, strata.num_levels if strata is not None and strata.num_levels <= MAX_COVARIATES else 0)
    columns = [*large.covariates, *((cells == level).astype(np.float64) for level in levels)]
    return large.structure == "us" and _is_spanned(wanted, _visits(large), columns)


def _log_sd(residual: Residual) -> Floats:
    """At random parameters, which stand for all."""
    rng, strata = np.random.default_rng(0), residual.strata
    parts = [rng.uniform(1, 2) * _standardised(each) for each in residual.covariates]
    parts += [] if strata is None else [rng.standard_normal(strata.num_levels)[strata.codes]]
    return np.asarray(np.sum(parts, axis=0))


def _standardised(column: Floats) -> Floats:
    return np.asarray((column - column.mean()) / np.ptp(column))


def _visits(residual: Residual) -> Positions:
    """Of "us", numbered through all arms."""
    assert residual.times is not None
    arms = 0 if residual.arms is None else residual.arms.codes
    return np.asarray(residual.times.astype(np.intp) + residual.num_visits * arms)


def _is_spanned(wanted: Floats, cells: Positions, columns: list[Floats]) -> bool:
    """By a constant for each cell, and the columns."""
    sizes = np.maximum(np.bincount(cells), 1)
    rest, *others = (
        each - (np.bincount(cells, each) / sizes)[cells] for each in (wanted, *map(_standardised, columns))
    )
    if others:
        basis = np.column_stack(others)
        rest = rest - basis @ np.linalg.lstsq(basis, rest, rcond=None)[0]
    return bool(np.linalg.norm(rest) <= _OUTSIDE * np.linalg.norm(wanted))
