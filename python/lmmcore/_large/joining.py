"""Columns of several chunks, one after the other. Each chunk has coded its own levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._common.types import Codes
from .._formula.tables.values import Categorical, Numbers, Value
from .._formula.tables.vectors import ExactNumbers, Vector, length, to_factor
from .._labels import Labels, canonical_list, code_objects, kind_of_time


def kind_of(vector: Vector) -> str | None:
    """What a column holds, in words, or None if all of it is missing and its type says nothing."""
    if isinstance(vector, ExactNumbers):
        return None if vector.missing.all() else "numbers"
    if isinstance(vector, np.ndarray):
        return None if np.isnan(vector[:1]).all() and np.isnan(vector).all() else "numbers"
    if not (vector.codes >= 0).any():
        return None
    time = kind_of_time(vector.levels[0])
    if vector.origin == "declared":
        kind = "text" if isinstance(vector.levels[0], str) else time
        return f"categories of {kind}" if kind else "categories that are not text"
    return time or {"text": "text", "logical": "True and False"}[vector.origin]


def join_vectors(parts: Sequence[Vector]) -> Vector:
    """The parts are of one kind, or all missing."""
    typical = next((part for part in parts if kind_of(part)), None)
    if typical is None:
        return np.full(sum(map(length, parts)), np.nan)
    factors: list[Categorical] = []
    numbers: list[ExactNumbers] = []
    for part in parts:
        size, is_blank = length(part), kind_of(part) is None
        if isinstance(typical, Categorical):
            blank = replace(typical, codes=np.full(size, -1, np.int32), complete=False)
            factors.append(blank if is_blank else to_factor(part))
        elif is_blank or isinstance(part, Categorical):
            numbers.append(ExactNumbers(np.zeros(size, np.uint8), np.ones(size, bool)))
        else:
            numbers.append(part if isinstance(part, ExactNumbers) else ExactNumbers(part, np.isnan(part)))
    if factors:
        return join_factors(factors)
    values, missing = _stacked([part.values for part in numbers]), np.hstack([p.missing for p in numbers])
    if values.dtype.kind == "f":
        return np.where(missing, np.nan, values)
    return ExactNumbers(values, missing) if missing.any() or values.dtype == object else values


def join_values(parts: Sequence[Value]) -> Value:
    """The parts are all factors, or all numbers."""
    if factors := [part for part in parts if isinstance(part, Categorical)]:
        return join_factors(factors)
    numbers = [part for part in parts if isinstance(part, Numbers)]
    stacks = zip(*(part.columns for part in numbers), strict=True)
    return Numbers([np.concatenate(stack) for stack in stacks], all(part.finite for part in numbers))


def join_factors(parts: Sequence[Categorical]) -> Categorical:
    """With the levels of all, in the order that one table with all the rows would give them."""
    parts = [part for part in parts if len(part.codes)] or parts[:1]
    first, in_order = parts[0], all(part.in_order for part in parts)
    if all(part.levels is first.levels or np.array_equal(part.levels, first.levels) for part in parts):
        return replace(first, codes=np.concatenate([part.codes for part in parts]), complete=False)
    positions, levels = _distinct(_stacked([part.levels for part in parts]))
    places = np.split(positions, np.cumsum([len(part.levels) for part in parts[:-1]]))
    codes = np.concatenate([part.lookup(own, -1) for part, own in zip(parts, places, strict=True)])
    joined = Categorical(codes, levels, first.origin, in_order, ordering=first.ordering)
    if first.origin == "number" and levels.dtype == object:
        return joined.select(np.argsort(levels))
    if not in_order or first.origin == "number":
        return joined
    return joined.select(_declared_order(levels, places))


def _stacked(arrays: list[Labels]) -> Labels:
    if {array.dtype.kind for array in arrays} == {"i", "u"} and any(a.dtype == np.uint64 for a in arrays):
        # NumPy would make floats of them, and large identifiers would merge.
        is_signed = any((array < 0).any() for array in arrays)
        arrays = [array.astype(object if is_signed else np.uint64) for array in arrays]
    stacked = np.concatenate(arrays)
    if stacked.dtype.kind == "f" and any(a.dtype.kind in "iu" and (abs(a) > 2**53).any() for a in arrays):
        return np.concatenate([array.astype(object) for array in arrays])
    return stacked


def _distinct(labels: Labels) -> tuple[Codes, Labels]:
    """Numbers ascend; other labels are in order of appearance."""
    if labels.dtype != object:
        factor = to_factor(labels)
        return factor.codes, factor.levels.astype(labels.dtype, copy=False)
    codes, _ = code_objects(canonical_list(labels))
    return codes, labels[np.unique(codes, return_index=True)[1]]


def _declared_order(levels: Labels, places: list[Codes]) -> Codes:
    """That of a part with all levels; sorted, if each part is; and otherwise the order of appearance."""
    for own in places:
        if len(own) == len(levels):
            return own
    # In an interaction the first factor varies fastest.
    keys: list[Any] = [label[::-1] if isinstance(label, tuple) else label for label in canonical_list(levels)]
    try:
        if all(keys[a] < keys[b] for own in places for a, b in pairwise(own.tolist())):
            return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int32)
    except TypeError:
        pass  # Labels of several types have no order.
    stacked = np.concatenate(places)
    return stacked[np.sort(np.unique(stacked, return_index=True)[1])]
