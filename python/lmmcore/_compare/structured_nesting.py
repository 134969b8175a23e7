"""Nesting of structures that are not linear, by rule. What the rules leave goes to the matrices."""

from __future__ import annotations

import numpy as np

from ..core import Design, KnownCovariance, Term
from .nesting import Place, place_covariances
from .residual_nesting import is_scaled_by_visit, place_residual, same, same_levels
from .terms_in_residual import residual_holds

# The structures that each one of a term holds in its interior.
_HOLDS = {"cs": ("cs",), "ar1": ("ar1",), "toep": ("cs", "ar1", "toep")}


def is_structured(design: Design) -> bool:
    """Whether the rules may fail to see that it is nested."""
    return design.residual is not None or any(map(_is_curved, design.terms))


def place_structures(small: Design, large: Design) -> Place | None:
    """None unless the smaller model's covariances are seen to be among the larger's."""
    of_residual = place_residual(small.residual, large.residual)
    if of_residual is None:
        return None
    small_terms, large_terms, identified = list(small.terms), [], of_residual.identified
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
    can_merge = is_scaled_by_visit(small.residual, large.residual)
    apart = [term for term in small_terms if not (can_merge and residual_holds(large, term))]
    place = place_covariances(small, large, apart, large_terms)
    return place and Place(
        place.lost_ranks + of_residual.lost_ranks,
        place.identified and identified,
        len(apart) < len(small_terms),
    )


def _is_curved(term: Term) -> bool:
    is_linear = term.structure in ("us", "diag") or (term.structure == "cs" and term.hom)
    return not is_linear and term.num_effects > 1


def _is_inside(small: Term, large: Term) -> bool:
    return (
        small.structure in ("diag", *_HOLDS[large.structure])
        and small.hom >= large.hom
        and _same_entries(small, large)
        and _same_known(small.known, large.known)
    )


def _same_entries(small: Term, large: Term) -> bool:
    first, second = small.entries, large.entries
    if first.starts is None or second.starts is None:
        has_same_rows = first.starts is second.starts
    else:
        has_same_rows = np.array_equal(first.starts, second.starts)
    return (
        has_same_rows
        and same_levels(first.grouping.codes, second.grouping.codes)
        and same(first.Z.to_array(), second.Z.to_array())
    )


def _same_known(first: KnownCovariance | None, second: KnownCovariance | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.is_same(second)
