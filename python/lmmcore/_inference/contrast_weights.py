"""How the user names marginal means, and gives them weights."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.checks import check_magnitudes, finite_array
from .._common.types import Floats
from .._errors import LmmError
from .._labels import locate, object_array
from .._wording import count, did_you_mean, listing, show

WeightsLike: TypeAlias = "ArrayLike | pd.Series | Mapping[Hashable, float]"


def labels_of(means: pd.Index) -> list[str]:
    """As they stand in the name of a contrast."""
    return [" ".join(map(str, row)) for row in means.to_frame().astype(object).to_numpy()]


def find_mean(means: pd.Index, level: object, what: str) -> int:
    """The position of the mean with this level, or tuple of levels, or with this text in `labels_of`."""
    key = tuple(level) if isinstance(level, list) else level
    try:
        position = int(locate(object_array([key]), object_array(means.tolist()))[0])
    except TypeError:  # It cannot be a label.
        position = -1
    if position >= 0:
        return position
    if (labels := labels_of(means)).count(str(level)) == 1 and isinstance(level, str):
        return labels.index(level)
    advice = did_you_mean(str(level), labels)
    if means.nlevels > 1 and not isinstance(key, tuple):
        advice = (
            f" Give a tuple with a level of each of {listing(means.names)}, or put the others in within=."
        )
    raise LmmError(
        f"{what} names {show(level)}, which is not among the means that are compared: "
        f"{listing(means.tolist(), 10)}.{advice}"
    )


def read_weights(means: pd.Index, contrasts: Mapping[Hashable, WeightsLike]) -> Floats:
    """A row for each contrast, and a column for each mean."""
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise LmmError(
            f"contrasts must be a dict of names and weights, such as {{'b - a': [-1, 1]}}, not "
            f"{show(contrasts)}. For the usual ones, use pairwise() or against()."
        )
    matrix = np.zeros((len(contrasts), len(means)))
    for row, (name, given) in zip(matrix, contrasts.items(), strict=True):
        what, places = f"The contrast {show(name)}", list(range(len(means)))
        weights: object = given
        if isinstance(given, Mapping) or (isinstance(given, pd.Series) and _is_labelled(given, means)):
            items = list(given.items())
            places, weights = [find_mean(means, level, what) for level, _ in items], [w for _, w in items]
            if len(set(places)) < len(places):
                raise LmmError(f"{what} names a mean twice. Give each one weight.")
        numbers = finite_array(weights, what)
        if numbers.shape != (len(places),):
            raise LmmError(
                f"{what} has weights of shape {numbers.shape}. Give one number for each of the "
                f"{count(len(means), 'mean')} ({listing(means.tolist())}), or a dict by level."
            )
        if not numbers.any():
            raise LmmError(f"{what} involves no mean. Give one a weight other than 0.")
        check_magnitudes(np.abs(numbers).max(), what)
        row[places] = numbers
    return matrix


def _is_labelled(weights: pd.Series, means: pd.Index) -> bool:
    """pandas' default index counts as labels only where they are the levels."""
    positions = list(range(len(means)))
    return weights.index.tolist() != positions or set(means.tolist()) == set(positions)
