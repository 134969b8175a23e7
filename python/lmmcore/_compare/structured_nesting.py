"""Nesting of structures that are not linear, by rule. What the rules leave goes to the matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common.types import AnyArray, Codes, Floats
from ..core import Design, KnownCovariance, Residual, Term
from .nesting import Place, place_covariances
from .terms_in_residual import is_function, residual_holds

# The structures that each one holds in its interior.
_HOLDS = {
    "": (),
    "cs": ("cs",),
    "ar1": ("ar1",),
    "toep": ("cs", "ar1", "toep"),
    "us": ("cs", "ar1", "toep", "us"),
}


class _ResidualArrays(NamedTuple):
    """Those of a `Residual`. The defaults stand for independent residuals of one variance."""

    structure: str = ""
    groups: Codes | None = None
    times: Floats | None = None
    strata: Codes | None = None
    may_be_negative: bool = False  # the correlation of "ar1"


def _arrays_of(residual: Residual | None) -> _ResidualArrays:
    if residual is None:
        return _ResidualArrays()
    groups, strata = (None if each is None else each.codes for each in (residual.grouping, residual.strata))
    may_be_negative = residual.structure == "ar1" and residual.spacing()[2]
    return _ResidualArrays(residual.structure or "", groups, residual.times, strata, may_be_negative)


def is_structured(design: Design) -> bool:
    """Whether the rules may fail to see that it is nested."""
    return design.residual is not None or any(map(_is_curved, design.terms))


def place_structures(small: Design, large: Design) -> Place | None:
    """None unless the smaller model's covariances are seen to be among the larger's."""
    small_residual, large_residual = _arrays_of(small.residual), _arrays_of(large.residual)
    on_bound = _place_residual(small_residual, large_residual)
    if on_bound is None:
        return None
    small_terms, large_terms, identified = list(small.terms), [], True
    for term in large.terms:
        identified &= not residual_holds(large, term)
        if not _is_curved(term):
            large_terms.append(term)
        elif inner := next((each for each in small_terms if _is_inside(each, term)), None):
            small_terms.remove(inner)
        else:
            # Its linear part lies on its boundary, where some of its parameters may have no effect.
            large_terms.append(term)
            identified = False
    # A term is not scaled by the strata of a residual, unless they go with the visits of "us".
    can_merge = small_residual.strata is None or _is_by_visit(small_residual, large_residual)
    apart = [term for term in small_terms if not (can_merge and residual_holds(large, term))]
    place = place_covariances(small, large, apart, large_terms)
    return place and Place(
        place.lost_ranks + on_bound, place.identified and identified, len(apart) < len(small_terms)
    )


def _is_curved(term: Term) -> bool:
    is_linear = term.structure in ("us", "diag") or (term.structure == "cs" and term.hom)
    return not is_linear and term.num_effects > 1


def _is_inside(small: Term, large: Term) -> bool:
    return (
        small.structure in ("diag", *_HOLDS[large.structure])
        and small.hom >= large.hom
        and _same_levels(small.grouping.codes, large.grouping.codes)
        and _same(small.Z.to_array(), large.Z.to_array())
        and _same_known(small.known, large.known)
    )


def _place_residual(small: _ResidualArrays, large: _ResidualArrays) -> int | None:
    """The number of the larger's parameters that the smaller puts on a bound, or None."""
    if not (small.strata is None or _is_by_visit(small, large) or is_function(large.strata, small.strata)):
        return None
    if not small.structure:
        return int(large.structure == "ar1" and not large.may_be_negative)
    if small.structure not in _HOLDS[large.structure] or not _same_levels(small.groups, large.groups):
        return None
    if small.structure == "cs" or _same(small.times, large.times):
        return 0
    if large.structure == "ar1" or not is_function(large.times, small.times):
        return None
    assert small.times is not None and large.times is not None
    steps = np.diff(small.times[np.unique(large.times, return_index=True)[1]])
    return 0 if large.structure == "us" or np.allclose(steps, steps[0]) else None


def _same(first: AnyArray | None, second: AnyArray | None) -> bool:
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def _same_known(first: KnownCovariance | None, second: KnownCovariance | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.num_levels == second.num_levels and not (first.matrix() != second.matrix()).nnz


def _same_levels(first: AnyArray | None, second: AnyArray | None) -> bool:
    """Whatever their numbers."""
    return _same(first, second) or (is_function(first, second) and is_function(second, first))


def _is_by_visit(small: _ResidualArrays, large: _ResidualArrays) -> bool:
    return large.structure == "us" and is_function(large.times, small.strata)
