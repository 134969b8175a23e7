"""Checked reading of a record: dicts, lists, numbers, text and arrays that may have come from anywhere."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._errors import LmmError
from .types import AnyArray, Floats, Mask, frozen

Record: TypeAlias = dict[str, Any]

# Up to here a float holds every whole number.
_LARGEST_COUNT = 2**53


class Fields:
    """One dict of a record. Each method gives a checked field, or raises an LmmError that names it.

    In a shape, None stands for any length.
    """

    def __init__(self, content: object, path: str = "") -> None:
        if not isinstance(content, Mapping):
            raise LmmError(f"{path or 'The record'} must have named fields.")
        self._content, self._path = content, path

    def require(self, holds: object, name: str, wanted: str) -> None:
        """Refuse a field unless something holds of it. `wanted` ends the sentence "It must be"."""
        if not holds:
            raise LmmError(f"The field {self._place(name)} must be {wanted}.")

    def value(self, name: str) -> object:
        """Unchecked."""
        self.require(name in self._content, name, "present")
        return self._content[name]

    def has(self, name: str) -> bool:
        """Whether a field, which must be present, is not null."""
        return self.value(name) is not None

    def names(self) -> list[str]:
        return list(self._content)

    def part(self, name: str) -> Fields:
        return Fields(self.value(name), self._place(name))

    def optional_part(self, name: str) -> Fields | None:
        return self.part(name) if self.has(name) else None

    def items(self, name: str, length: int | None = None) -> list[Fields]:
        """A list, each of whose entries is the one field of a `Fields`, with the name ""."""
        place = self._place(name)
        return [Fields({"": item}, f"{place}[{at}]") for at, item in enumerate(self.sequence(name, length))]

    def parts(self, name: str, length: int | None = None) -> list[Fields]:
        return [item.part("") for item in self.items(name, length)]

    def sequence(self, name: str, length: int | None = None) -> list[object]:
        """A list, with its entries unchecked."""
        found = self.value(name)
        wanted = "a list" if length is None else f"a list of {length}"
        self.require(isinstance(found, list) and length in (None, len(found)), name, wanted)
        assert isinstance(found, list)
        return found

    def text(self, name: str, among: Collection[str] | None = None) -> str:
        found = self.value(name)
        wanted = "text" if among is None else f"one of {', '.join(among)}"
        self.require(isinstance(found, str) and (among is None or found in among), name, wanted)
        return str(found)

    def optional_text(self, name: str, among: Collection[str] | None = None) -> str | None:
        return self.text(name, among) if self.has(name) else None

    def texts(self, name: str) -> list[str]:
        return [item.text("") for item in self.items(name)]

    def flag(self, name: str) -> bool:
        found = self.value(name)
        self.require(isinstance(found, bool), name, "true or false")
        return bool(found)

    def count(self, name: str, least: int = 0, most: int = _LARGEST_COUNT) -> int:
        found = self.value(name)
        wanted = f"a whole number from {least:,} to {most:,}"
        self.require(type(found) is int and least <= found <= most, name, wanted)
        assert isinstance(found, int)
        return found

    def number(self, name: str, *, finite: bool = True) -> float:
        found = self.value(name)
        is_number = isinstance(found, float) or (type(found) is int and abs(found) <= _LARGEST_COUNT)
        self.require(is_number, name, "a number")
        assert isinstance(found, int | float)
        self.require(not finite or math.isfinite(found), name, "finite")
        return float(found)

    def positive(self, name: str) -> float:
        self.require((found := self.number(name)) > 0, name, "positive")
        return found

    def floats(self, name: str, *shape: int | None, finite: bool = True) -> Floats:
        found: Floats = self._array(name, np.float64, shape)
        self.require(not finite or np.isfinite(found).all(), name, "finite")
        return found

    def integers(self, name: str, *shape: int | None, within: range) -> NDArray[np.int64]:
        found: NDArray[np.int64] = self._array(name, np.int64, shape)
        is_inside = (found >= within.start) & (found < within.stop)
        self.require(is_inside.all(), name, f"from {within.start:,} to {within.stop - 1:,}")
        return found

    def mask(self, name: str, *shape: int | None) -> Mask:
        return self.integers(name, *shape, within=range(2)).astype(bool)

    def _array(self, name: str, dtype: type, shape: tuple[int | None, ...]) -> AnyArray:
        found = self.value(name)
        fits = (
            isinstance(found, np.ndarray)
            and (found.dtype, found.ndim) == (dtype, len(shape))
            and all(own in (None, size) for own, size in zip(shape, found.shape, strict=True))
        )
        sizes = " x ".join("n" if size is None else f"{size:,}" for size in shape)
        self.require(fits, name, f"an array of {sizes} {np.dtype(dtype).name}")
        assert isinstance(found, np.ndarray)
        # What is read-only is shared, and what the caller could still change is not.
        return frozen(found.copy()) if found.flags.writeable or not found.flags.aligned else found

    def _place(self, name: str) -> str:
        return ".".join(filter(None, (self._path, name)))


def as_integers(values: AnyArray) -> NDArray[np.int64]:
    """Codes or a mask, as a record holds them."""
    return values.astype(np.int64)
