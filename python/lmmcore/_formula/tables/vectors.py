"""A column as it was read, before it is known whether a model takes it as numbers or as labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.types import Mask
from ..._labels import Labels, as_index, canonical_list, code_objects, object_array
from ...core import Grouping, copy_columns
from .values import Categorical, Numbers


class ExactNumbers(NamedTuple):
    """Numbers that as floats might merge: integers with missing entries, or objects such as decimals."""

    values: NDArray[Any]
    missing: Mask


# An array or ExactNumbers holds real numbers, and may be the caller's memory. A Categorical never is.
Vector = NDArray[Any] | ExactNumbers | Categorical


def length(vector: Vector) -> int:
    """The number of rows."""
    if isinstance(vector, np.ndarray):
        return len(vector)
    return len(vector.codes if isinstance(vector, Categorical) else vector.values)


def to_numbers(vector: NDArray[Any] | ExactNumbers, threads: int | None = None) -> Numbers:
    """A private float64 copy."""
    if isinstance(vector, ExactNumbers):
        columns, _ = copy_columns([vector.values], threads)
        columns[0][vector.missing] = np.nan
        return Numbers(columns, False)
    columns, finite = copy_columns([vector], threads)
    return Numbers(columns, finite[0])


def to_factor(vector: Vector, threads: int | None = None) -> Categorical:
    """Any column as labels. Numbers sort by value, and whole ones are labelled as integers."""
    if isinstance(vector, Categorical):
        return vector
    if isinstance(vector, ExactNumbers):
        present = to_factor(vector.values[~vector.missing], threads)
        codes = np.full(len(vector.values), -1, np.int32)
        codes[~vector.missing] = present.codes
        return Categorical(codes, present.levels, "number")
    kind = vector.dtype.kind
    if kind == "O":
        return _exact_factor(vector, threads)
    if kind == "f":
        if (missing := np.isnan(vector)).any():
            return to_factor(ExactNumbers(vector, missing), threads)
        if (np.abs(vector) < 2.0**63).all() and np.array_equal(whole := vector.astype(np.int64), vector):
            vector, kind = whole, "i"
    if vector.size and (kind == "i" or (kind == "u" and int(vector.max()) < 2**63)):
        grouping, integers = Grouping.from_labels(vector, threads)
        return Categorical(grouping.codes, integers, "number", complete=True)
    levels, inverse = np.unique(vector, return_inverse=True)
    return Categorical(inverse.astype(np.int32), levels, "number", complete=True)


def _exact_factor(numbers: Labels, threads: int | None) -> Categorical:
    """The labels are of a NumPy type if one holds them all exactly."""
    codes, distinct = code_objects(numbers.tolist())
    exact = canonical_list(object_array(distinct))
    if (index := as_index(exact)).dtype != object:
        factor = to_factor(index.to_numpy(), threads)
        return replace(factor, codes=factor.codes[codes])
    levels, inverse = np.unique(object_array(exact), return_inverse=True)
    return Categorical(inverse.astype(np.int32)[codes], levels, "number", complete=True)
