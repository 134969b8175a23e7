"""Nesting of structures that are not linear, by rule. What the rules leave goes to the matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import Term
from ..core._compiled import Compiled
from ..core._marginal import Residual
from .nesting import Place, place_covariances

# The structures that each one holds in its interior.
_HOLDS = {
    "": (),
    "cs": ("cs",),
    "ar1": ("ar1",),
    "toep": ("cs", "ar1", "toep"),
    "us": ("cs", "ar1", "toep", "us"),
}


def is_structured(model: Compiled) -> bool:
    """Whether the rules may fail to see that it is nested."""
    return model.residual is not None or any(map(_is_curved, model.terms))


def place_structures(small: Compiled, large: Compiled) -> Place | None:
    """None unless the smaller model's covariances are seen to be among the larger's."""
    on_bound = _place_residual(small.residual or Residual(), large.residual or Residual())
    small_terms = list(small.terms)
    for term in filter(_is_curved, large.terms):
        inner = next((each for each in small_terms if _is_inside(each, term)), None)
        if inner is None:
            return None
        small_terms.remove(inner)
    if on_bound is None:
        return None
    place = place_covariances(
        small, large, small_terms, [term for term in large.terms if not _is_curved(term)]
    )
    return place and place._replace(lost_ranks=place.lost_ranks + on_bound)


def _is_curved(term: Term) -> bool:
    is_linear = term._structure in ("us", "diag") or (term._structure == "cs" and term._hom)
    return not is_linear and term.num_effects > 1


def _is_inside(small: Term, large: Term) -> bool:
    return (
        small._structure in ("diag", *_HOLDS[large._structure])
        and small._hom >= large._hom
        and _same(small._grouping.codes, large._grouping.codes)
        and _same(small._Z.to_array(), large._Z.to_array())
        and all(map(_same, small._known or [None], large._known or [None]))
    )


def _place_residual(small: Residual, large: Residual) -> int | None:
    """The number of the larger's parameters that the smaller puts on a bound, or None."""
    is_by_visit = large.structure == "us" and _is_function(large.times, small.strata)
    if small.strata is not None and not is_by_visit and not _is_function(large.strata, small.strata):
        return None
    if not small.structure:
        return int(large.structure == "ar1" and not large.distances()[2])
    if small.structure not in _HOLDS[large.structure] or not _same(small.groups, large.groups):
        return None
    if small.structure == "cs" or _same(small.times, large.times):
        return 0
    if large.structure == "ar1" or not _is_function(large.times, small.times):
        return None
    assert small.times is not None and large.times is not None
    steps = np.diff(small.times[np.unique(large.times, return_index=True)[1]])
    return 0 if large.structure == "us" or np.allclose(steps, steps[0]) else None


def _same(first: Any, second: Any) -> bool:
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def _is_function(of: Any, values: Any) -> bool:
    """Whether rows with one level of `of` have one value."""
    if of is None or values is None:
        return False
    _, first, inverse = np.unique(of, return_index=True, return_inverse=True)
    return bool((values[first][inverse] == values).all())
