"""Level codes for the labels of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._common.checks import as_array
from ..._common.keywords import refuses_unknown
from ..._common.limits import always_fits
from ..._common.types import AnyArray, Codes, frozen
from ..._errors import LmmError
from .. import _native
from .._memory import require_room
from .._runtime import threads_for_pass
from .alignment import HoldsAligned, aligned


@refuses_unknown
@dataclass(frozen=True)
class Grouping(HoldsAligned):
    """The level of each row. Give one in place of labels, and the core reads its codes in place.

    Attributes:
        codes: A contiguous int32 vector, which nobody may change afterwards.
        num_levels: Each code in `range(num_levels)` occurs, and no other.
    """

    codes: Codes
    num_levels: int

    def __post_init__(self) -> None:
        if (moved := aligned(self.codes)) is not self.codes:
            object.__setattr__(self, "codes", moved)

    @staticmethod
    def from_labels(labels: ArrayLike, threads: int | None = None) -> tuple[Grouping, AnyArray]:
        """Codes for numbers or text, and the distinct labels in ascending order."""
        return code_labels(labels, "groups", threads)

    @staticmethod
    def from_text(
        offsets: AnyArray, text: NDArray[np.uint8], threads: int | None = None
    ) -> tuple[Grouping, NDArray[np.int64]]:
        """Codes in order of appearance for Arrow's strings `text[offsets[i] : offsets[i + 1]]`, and the first
        row of each level.
        """
        native = np.require(offsets, np.int64, ["C", "A"])
        codes, first_rows = _native.code_strings(native, text, threads_for_pass(threads, len(native)))
        return Grouping(codes, len(first_rows)), first_rows

    @staticmethod
    def from_strings(strings: AnyArray) -> tuple[Grouping, NDArray[np.int64]] | None:
        """`from_text` for a vector of Python's strings. None if it holds anything else."""
        found = _native.code_objects(np.require(np.ravel(strings), object, ["C", "A"]))
        return None if found is None else (Grouping(found[0], len(found[1])), found[1])

    def is_nested_in(self, outer: Grouping) -> bool:
        """Whether each level lies in one level of `outer`."""
        outer_of = np.empty(self.num_levels, np.int32)
        outer_of[self.codes] = outer.codes
        return bool((outer_of[self.codes] == outer.codes).all())


def read_groups(groups: ArrayLike | Grouping, name: str) -> tuple[Grouping, AnyArray | None]:
    """The codes, and the distinct labels if labels were given."""
    if isinstance(groups, Grouping):
        return groups, None
    grouping, labels = code_labels(groups, name)
    frozen(grouping.codes)
    return grouping, labels


def code_labels(groups: ArrayLike, name: str, threads: int | None = None) -> tuple[Grouping, AnyArray]:
    """`Grouping.from_labels` for the argument `name`."""
    labels = groups if type(groups) is np.ndarray else as_array(groups, name)
    kind = labels.dtype.kind
    if kind == "f" and isinstance(groups, list | tuple) and labels.tolist() != list(groups):
        labels = np.array(groups, object)  # Large integers were rounded.
    if labels.ndim != 1:
        raise LmmError(f"{name} has shape {labels.shape}. Give a vector with a label for each row.")
    if not always_fits(numbers := 1.5 * len(labels)):
        require_room(numbers, f"The codes of {len(labels):,} group labels", "Use fewer rows.")
    if kind == "i" or (kind == "u" and labels.itemsize < 8):
        native = labels.astype(np.int64, "C", copy=not labels.flags.aligned)
        codes, integers = _native.code_integers(native, threads_for_pass(threads, len(labels)))
        return Grouping(codes, len(integers)), integers
    try:
        levels, places = np.unique(labels, return_inverse=True)
        is_missing = bool((levels != levels).any()) or (levels.dtype == object and None in levels.tolist())
    except (TypeError, ValueError, ArithmeticError):
        raise LmmError(
            f"{name} has missing labels, or labels of several types. Give numbers, or text."
        ) from None
    if is_missing:
        raise LmmError(f"{name} has missing labels. Drop those rows first.")
    return Grouping(places.astype(np.int32), len(levels)), levels
