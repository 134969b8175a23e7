"""Numbers that a caller gives for clusters or coefficients, in order or by label."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._common.checks import finite_array, real_array
from ._common.types import Codes, Floats, Mask
from ._errors import LmmError
from ._labels import as_index, locate_in_index
from ._wording import listing

# Numbers in order, or by label.
ByLabel: TypeAlias = "ArrayLike | pd.Series | Mapping[Any, float]"


def find_labels(given: Iterable[Hashable], index: pd.Index, name: str, noun: str) -> Codes:
    """The positions of distinct labels in an index. `noun` is what the index lists, in the plural."""
    labels = as_index(given)
    if labels.has_duplicates:
        raise LmmError(f"{name} repeats {listing(labels[labels.duplicated()].tolist())}. Name each once.")
    positions = locate_in_index(labels, index)
    if (positions < 0).any():
        raise LmmError(
            f"{name} names {listing(labels[positions < 0].tolist())}, but the {noun} are "
            f"{listing(index.tolist())}."
        )
    return positions


def read_labelled(
    values: ByLabel, index: pd.Index, name: str, noun: str, unused: Mask | None = None
) -> Floats:
    """A number for each label: from an array in order, or from a Series or dict by label.

    Those of the mask `unused` may be absent or NaN, and become zero.
    """
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), index=pd.Index(list(values)))
    needed = np.ones(len(index), bool) if unused is None else ~unused
    vector = np.array(real_array(values, name), np.float64)
    if isinstance(values, pd.Series) and not values.index.equals(index):
        positions, absent = find_labels(values.index, index, name, noun), needed.copy()
        absent[positions] = False
        if absent.any():
            raise LmmError(
                f"{name} lacks {listing(index[absent].tolist())}. Give a value for all the {noun}."
            )
        vector, given = np.zeros(len(index)), vector
        vector[positions] = given
    if vector.shape != (len(index),):
        raise LmmError(
            f"{name} has shape {vector.shape}. Give a number for each of the {len(index):,} {noun}."
        )
    return finite_array(np.where(needed, vector, 0.0), name)
