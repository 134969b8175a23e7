"""Labels in a record, in forms that no version of pandas or NumPy has a say in."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Hashable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .._common.fields import Fields, Record, as_integers
from .._errors import LmmError
from .._formula.tables.values import Categorical, Origin
from .._labels import Labels, canonical_list, object_array
from .._wording import show

_NUMERIC_TYPES: dict[str, set[type]] = {
    "bool": {bool},
    **{f"{sign}int{bits}": {int} for sign in ("", "u") for bits in (8, 16, 32, 64)},
    **{f"float{bits}": {float, int} for bits in (32, 64)},
}
_PLAIN = {str, int, float, bool}
_UNITS = ("s", "ms", "us", "ns")
_NUMPY_UNITS = ("W", "D", "h", "m", *_UNITS)
# The length of a period: pandas' class, and its argument that says where a period ends.
_PERIODS = {
    "year": (pd.offsets.YearEnd, "month"),
    "quarter": (pd.offsets.QuarterEnd, "startingMonth"),
    "month": (pd.offsets.MonthEnd, None),
    "week": (pd.offsets.Week, "weekday"),
    "day": (pd.offsets.Day, None),
    "hour": (pd.offsets.Hour, None),
    "minute": (pd.offsets.Minute, None),
    "second": (pd.offsets.Second, None),
}
# Those that their text gives back.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Hashable]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "datetime64": (np.datetime64, np.datetime64),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
}
_KINDS = (
    *_FROM_TEXT,
    "timestamp",
    "duration",
    "timedelta",
    "timedelta64",
    "period",
    "interval",
    "fraction",
    "tuple",
)


def labels_record(labels: Labels) -> Record:
    """Or an LmmError for a type that the format does not have."""
    values = labels.tolist()
    if labels.dtype.name in _NUMERIC_TYPES:
        return {"type": labels.dtype.name, "values": values}
    return {
        "type": "any",
        "values": values if set(map(type, values)) <= _PLAIN else list(map(label_record, values)),
    }


def read_labels(record: Fields) -> Labels:
    """They are distinct, and none is missing."""
    kind, values = record.text("type", (*_NUMERIC_TYPES, "any")), record.sequence("values")
    types = set(map(type, values))
    if kind == "any":
        labels = object_array(
            values if types <= _PLAIN else [read_label(own, "") for own in record.items("values")]
        )
    else:
        labels = np.empty(0)
        with suppress(OverflowError), np.errstate(over="ignore"):
            limits = np.iinfo(kind) if "int" in kind else None
            if types <= _NUMERIC_TYPES[kind] and (
                limits is None or all(limits.min <= own <= limits.max for own in values)  # type: ignore[operator]
            ):
                labels = np.array(values, kind)
        record.require(len(labels) == len(values), "values", f"of the type {kind}")
    try:
        is_distinct = len(set(canonical_list(labels))) == len(labels) and not pd.isna(labels).any()
    except (ValueError, TypeError, ArithmeticError):  # such as a time beyond all that pandas can hold
        is_distinct = False
    record.require(is_distinct, "values", "distinct labels")
    return labels


def factor_record(factor: Categorical) -> Record:
    """With the labels that occur, in the order of display."""
    factor = factor.without_unused().sorted()
    return {"labels": labels_record(factor.levels), "codes": as_integers(factor.codes)}


def read_factor(record: Fields, length: int, *, least: int = 0, origin: Origin = "declared") -> Categorical:
    """With `least` -1, entries may be missing."""
    labels = read_labels(record.part("labels"))
    codes = record.integers("codes", length, within=range(least, len(labels)))
    return Categorical(codes.astype(np.int32), labels, origin)


def label_record(label: object) -> object:
    """Text, numbers and truth values stand for themselves."""
    if isinstance(label, np.number | np.bool_ | np.str_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if type(label) in _PLAIN:
        return label
    for kind, (own, _) in _FROM_TEXT.items():
        if type(label) is own:
            return {"kind": kind, "text": str(label)}
    if isinstance(label, datetime.datetime):
        zone = getattr(label.tzinfo, "key", None) or getattr(label.tzinfo, "zone", None)
        return {
            "kind": "timestamp",
            "text": label.isoformat(),
            "unit": getattr(label, "unit", "us"),
            "zone": zone,
        }
    if isinstance(label, pd.Timedelta):
        return {"kind": "duration", "count": int(label.asm8.astype(np.int64)), "unit": label.unit}
    if isinstance(label, np.timedelta64) and np.datetime_data(label.dtype) in [
        (unit, 1) for unit in _NUMPY_UNITS
    ]:
        return {
            "kind": "timedelta64",
            "count": int(label.astype(np.int64)),
            "unit": np.datetime_data(label.dtype)[0],
        }
    if isinstance(label, datetime.timedelta):
        return {"kind": "timedelta", "count": label // datetime.timedelta(microseconds=1)}
    if isinstance(label, pd.Interval):
        ends = [label_record(label.left), label_record(label.right)]
        return {"kind": "interval", "ends": ends, "closed": label.closed}
    if isinstance(label, Fraction):
        return {"kind": "fraction", "parts": [label.numerator, label.denominator]}
    if type(label) is tuple:
        return {"kind": "tuple", "parts": list(map(label_record, label))}
    for unit, (length, anchor) in _PERIODS.items() if isinstance(label, pd.Period) else ():
        assert isinstance(label, pd.Period)
        if type(label.freq) is length:
            start, end = label.start_time.isoformat(), anchor and getattr(label.freq, anchor)
            return {"kind": "period", "text": start, "unit": unit, "count": label.freq.n, "end": end}
    raise LmmError(
        f"The format has no place for a label such as {show(label)}, of the type {type(label).__name__}. "
        "Convert its column to text, and fit again."
    )


def read_label(record: Fields, name: str) -> Hashable:
    """The inverse of `label_record`."""
    value = record.value(name)
    if isinstance(value, str | int | float):
        return value
    own, label = record.part(name), None
    try:
        label = _typed_label(own, own.text("kind", _KINDS))
    except LmmError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        pass
    record.require(label is not None, name, "a label of its kind")
    return label


def _typed_label(record: Fields, kind: str) -> Hashable:
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind][1](record.text("text"))
    if kind == "timestamp":
        instant = _instant(record).as_unit(record.text("unit", _UNITS))
        if (zone := record.optional_text("zone")) is not None:
            # A system that lacks the zone keeps the instant, at the offset in its text.
            with suppress(LookupError, OSError):
                ZoneInfo(zone)
                instant = instant.tz_convert(zone)
        return instant  # type: ignore[no-any-return]
    if kind in ("duration", "timedelta", "timedelta64"):
        count = record.count("count", 1 - 2**63, 2**63 - 1)
        if kind == "timedelta":
            return datetime.timedelta(microseconds=count)
        if kind == "timedelta64":
            return np.timedelta64(count, record.text("unit", _NUMPY_UNITS))  # type: ignore[no-any-return,call-overload]
        return pd.Timedelta(np.timedelta64(count, record.text("unit", _UNITS)))  # type: ignore[no-any-return,call-overload]
    if kind == "period":
        length, anchor = _PERIODS[record.text("unit", _PERIODS)]
        options = {anchor: record.count("end", 0, 12)} if anchor else {}
        return pd.Period(_instant(record), length(record.count("count", 1, 2**31), **options))  # type: ignore[no-any-return]
    if kind == "interval":
        left, right = (read_label(own, "") for own in record.items("ends", 2))
        return pd.Interval(left, right, record.text("closed"))  # type: ignore[no-any-return]
    if kind == "fraction":
        return Fraction(*record.sequence("parts", 2))  # type: ignore[call-overload,no-any-return]
    return tuple(read_label(own, "") for own in record.items("parts"))


def _instant(record: Fields) -> pd.Timestamp:
    """pandas would read words such as "now" too."""
    text = record.text("text")
    datetime.date.fromisoformat(text[:10])
    return pd.Timestamp(text)
