"""What the calls of a formula learned from the fitted data, such as the knots of a spline, in a record."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any, NamedTuple, NoReturn, get_args

import numpy as np

from .._common.fields import Fields, Record, as_integers
from .._errors import LmmError
from .._formula.tables.values import Origin
from .._formula.text.syntax import Node, check_length, malformed, parse_expression
from .._formula.variables.expressions import Learned
from .._formula.variables.polynomials import Polynomials
from .labels import label_record, labels_record, read_label, read_labels

ORIGINS: dict[str, Origin] = {name: name for name in get_args(Origin)}
_POSITIONS = range(2**31)
_MOST_KNOTS = 1000


class _Field(NamedTuple):
    """An entry of a state, as the format has it."""

    name: str
    write: Callable[[Any], object]
    read: Callable[[Fields, str], object]


def _read_constant(record: Fields, name: str) -> object:
    if not isinstance(record.value(name), list):
        return record.number(name, finite=False)
    return [
        own.text("") if isinstance(own.value(""), str) else own.number("", finite=False)
        for own in record.items(name)
    ]


def _read_ascending(record: Fields, name: str, length: int | None = None, *, finite: bool = True) -> object:
    values = record.floats(name, length, finite=finite)
    record.require((values[1:] >= values[:-1]).all(), name, "in ascending order")
    return values


def _read_polynomials(record: Fields, name: str) -> Polynomials:
    own = record.part(name)
    norms = own.floats("norm2", None)
    own.require(
        1 < len(norms) <= _MOST_KNOTS and (norms > 0).all(), "norm2", "positive, for two or more degrees"
    )
    return Polynomials(own.floats("alpha", len(norms)), norms)


def _read_part_labels(record: Fields, name: str) -> object:
    return read_labels(record.part(name))


def _as_floats(values: Any) -> object:
    return np.asarray(values, np.float64)


def _same(value: object) -> object:
    return value


# By the key in a state. One that ends in a number there, for one of several arguments, does so in the record
# too.
_FIELDS = {
    "value": _Field("value", _same, _read_constant),
    "shift": _Field("center", float, Fields.number),
    "unit": _Field("scale", float, Fields.number),
    "polynomials": _Field(
        "recurrence", lambda own: {"alpha": own.centres, "norm2": own.norms}, _read_polynomials
    ),
    "ends": _Field("boundary_knots", _as_floats, partial(_read_ascending, length=2)),
    "inner": _Field("knots", _as_floats, _read_ascending),
    "means": _Field("column_means", _as_floats, lambda record, name: record.floats(name, None)),
    "breaks": _Field("breaks", _as_floats, partial(_read_ascending, finite=False)),
    "names": _Field("interval_names", list, Fields.texts),
    "origin": _Field("read_as", str, lambda record, name: record.text(name, ORIGINS)),
    "levels": _Field("levels", labels_record, _read_part_labels),
    "base": _Field("reference", label_record, read_label),
    "first": _Field("reference_position", int, Fields.count),
    "kept": _Field("indicated", list, lambda record, name: [own.count("") for own in record.items(name)]),
    "values": _Field(
        "group_values", _as_floats, lambda record, name: record.floats(name, None, finite=False)
    ),
    "labels": _Field("group_labels", labels_record, _read_part_labels),
    "codes": _Field(
        "group_codes",
        as_integers,
        lambda record, name: record.integers(name, None, within=_POSITIONS).astype(np.int32),
    ),
}
_KEYS = {field.name: key for key, field in _FIELDS.items()}


def normal_text(text: str) -> str:
    """The key of an expression, as this version spells it."""
    return _parsed(text).text


def _parsed(text: str) -> Node:
    check_length("an expression", text)
    return parse_expression(text, partial(malformed, "an expression", text), in_call=True)


def _split(key: str) -> tuple[str, str]:
    found = re.search(r"_\d+$", key)
    return (key, "") if found is None else (key[: found.start()], found[0])


def transforms_record(learned: Learned, hidden: Collection[str]) -> list[Record]:
    """What the `hidden` calls learned is left out, as null."""
    found: list[Record] = []
    for text, state in learned.items():
        if text in hidden or isinstance(state, _Withheld):
            found.append({"call": text, "learned": None})
        elif state:
            found.append({"call": text, "learned": dict(_entry(text, *item) for item in state.items())})
    return found


def _entry(text: str, key: str, value: object) -> tuple[str, object]:
    stem, number = _split(key)
    if stem not in _FIELDS:
        raise LmmError(
            f"The format has no place for the {key!r} that {text} learned. Compute its column beforehand."
        )
    return _FIELDS[stem].name + number, _FIELDS[stem].write(value)


def holds_labels(state: dict[str, Any]) -> bool:
    """Whether a state may name groups."""
    has_list = isinstance(state.get("value"), list)
    return has_list or any(_split(key)[0] in ("levels", "labels", "base") for key in state)


def read_transforms(records: Iterable[Fields]) -> Learned:
    """No call can learn more, as it would then do so from new rows."""
    learned = _Closed()
    for record in records:
        text = normal_text(record.text("call"))
        if (own := record.optional_part("learned")) is None:
            learned[text] = _Withheld()
            continue
        state = {}
        for name in own.names():
            stem, number = _split(name)
            own.require(stem in _KEYS, name, "one that the format has")
            state[_KEYS[stem] + number] = _FIELDS[_KEYS[stem]].read(own, name)
        learned[text] = fixed = _Fixed(state)
        record.require(_is_consistent(fixed), "learned", "consistent")
    return learned


def _is_consistent(state: dict[str, Any]) -> bool:
    checks = []
    if "inner" in state:
        (low, high), inner = state["ends"], state["inner"]
        checks.append(low < high and len(inner) <= _MOST_KNOTS and ((low <= inner) & (inner <= high)).all())
    if "breaks" in state:
        checks.append(0 < len(set(state["names"])) == len(state["names"]) == len(state["breaks"]) - 1)
    if "kept" in state:
        checks.append(state["kept"] and max(state["kept"]) < len(state["levels"]))
    for key in (key for key in state if _split(key)[0] == "codes"):
        codes, labels = state[key], state["labels" + _split(key)[1]]
        checks.append(0 < len(codes) == len(state["values"]) and codes.max() < len(labels))
    return all(checks) and state.get("unit") != 0


class _Fixed(dict[str, Any]):
    """A state that takes no further entry."""

    def _refuse(self) -> NoReturn:
        raise LmmError("the saved fit lacks what this call learned from the data.")

    def __missing__(self, key: str) -> NoReturn:
        self._refuse()

    def __setitem__(self, key: str, value: object) -> None:
        if value is not self[key]:
            self._refuse()

    def update(self, *others: Any, **entries: Any) -> NoReturn:
        self._refuse()

    def setdefault(self, key: str, default: Any = None) -> Any:
        return self[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class _Withheld(_Fixed):
    def _refuse(self) -> NoReturn:
        raise LmmError("it needs the labels of groups, and the fit was saved with ranef=False.")


class _Closed(dict[str, dict[str, Any]]):
    def setdefault(self, key: str, default: Any = None) -> Any:
        return self.get(key, _Fixed())
