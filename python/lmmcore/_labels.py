"""The labels of levels, and when two of them are the same whatever their types."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._common.types import AnyArray

# Numbers in an array of their own type, and anything else as objects.
Labels = AnyArray

_COMPARE_AS_THEY_ARE = {str, int, float, bool}
_INSTANTS = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)
TIME_TYPES = (*_INSTANTS, *_DURATIONS, datetime.time, pd.Period)


def object_array(values: Sequence[object]) -> Labels:
    """A vector of objects, even where they are tuples."""
    return np.fromiter(values, dtype=object, count=len(values))


def code_objects(items: Sequence[Hashable]) -> tuple[NDArray[np.int32], list[Hashable]]:
    """Codes, and the distinct items in order of appearance."""
    positions = {label: position for position, label in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(positions.__getitem__, items), np.int32, len(items)), list(positions)


def spelled(label: object) -> str:
    """A label as R turns it into text, by which it matches 3 with "3"."""
    if isinstance(label, bool):
        return str(label).upper()
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def kind_of_time(label: object) -> str | None:
    """In words, or None if it is no time. Times of two kinds are never equal, and have no order."""
    if isinstance(label, _INSTANTS):
        return "dates" if getattr(label, "tzinfo", None) is None else "dates with a time zone"
    if isinstance(label, _DURATIONS):
        return "durations"
    if isinstance(label, pd.Period):
        return f"periods of {label.freqstr}"
    return "times of day" if isinstance(label, datetime.time) else None


def canonical(label: Hashable) -> Hashable:
    """One form for all spellings of a value. A date is its midnight, a decimal an int or float if exact."""
    if isinstance(label, tuple):
        return tuple(map(canonical, label))
    if isinstance(label, _INSTANTS):
        instant: pd.Timestamp = pd.Timestamp(label)
        return instant if getattr(instant, "tzinfo", None) is None else instant.tz_convert("UTC")  # type: ignore[no-any-return]
    if isinstance(label, _DURATIONS):
        return pd.Timedelta(label)  # type: ignore[no-any-return]
    if isinstance(label, Decimal | Fraction):
        if np.isfinite(nearest := float(label)) and label == int(label):
            return int(label)
        return nearest if type(label)(repr(nearest)) == label else label
    return label.item() if isinstance(label, np.generic) else label


def canonical_list(labels: Labels) -> list[Hashable]:
    """Each label's `canonical` form."""
    items: list[Hashable] = labels.tolist()
    are_canonical = labels.dtype != object or set(map(type, items)) <= _COMPARE_AS_THEY_ARE
    return items if are_canonical else list(map(canonical, items))


class Lookup:
    """Finds labels among distinct ones. Its tables are built once, when they are first needed."""

    def __init__(self, among: Labels) -> None:
        self.among = among

    def locate(self, labels: Labels) -> NDArray[np.int32]:
        """The position of each, or -1. 3 matches 3.0, not "3"."""
        if labels.dtype == self.among.dtype != object:
            return np.asarray(self._index.get_indexer(labels), np.int32)
        positions = self._positions
        return np.array([positions.get(label, -1) for label in canonical_list(labels)], dtype=np.int32)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.among)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(canonical_list(self.among))}

    def __reduce__(self) -> tuple[type[Lookup], tuple[Labels]]:
        return type(self), (self.among,)


def locate(labels: Labels, among: Labels) -> NDArray[np.int32]:
    """`Lookup.locate`, for labels that are searched only once."""
    return Lookup(among).locate(labels)


class IndexLookup:
    """As `Lookup`, for indexes. Text also finds a date or a period, as it does in pandas."""

    def __init__(self, among: pd.Index) -> None:
        self._among = among

    def locate(self, labels: pd.Index) -> NDArray[np.int32]:
        among, is_text = self._among, labels.inferred_type == "string"
        takes_text = among.inferred_type == "string" or isinstance(among, pd.DatetimeIndex | pd.PeriodIndex)
        if (is_text and takes_text) or labels.dtype == among.dtype == np.int64:
            return np.asarray(among.get_indexer(labels), np.int32)
        return self._any_type.locate(labels_of(labels))

    @cached_property
    def _any_type(self) -> Lookup:
        return Lookup(labels_of(self._among))


def locate_in_index(labels: pd.Index, among: pd.Index) -> NDArray[np.int32]:
    """`IndexLookup.locate`, for an index that is searched only once."""
    return IndexLookup(among).locate(labels)


def as_index(labels: Any) -> pd.Index:
    """From any library's vector, or any iterable."""
    if isinstance(labels, pd.Index | pd.Series | np.ndarray):
        return labels if isinstance(labels, pd.Index) else pd.Index(labels)
    to_list = getattr(labels, "to_pylist", None) or getattr(labels, "to_list", None)
    items = to_list() if to_list else list(labels)
    index = pd.Index(items)
    has_merged = index.dtype.kind == "f" and not index.hasnans and index.tolist() != items
    return pd.Index(items, dtype=object) if has_merged else index


def labels_of(index: pd.Index) -> Labels:
    """Those of a MultiIndex are tuples."""
    is_numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiu"
    return np.asarray(index) if is_numeric else object_array(index.tolist())
