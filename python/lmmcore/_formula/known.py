"""The option `known=`: a covariance between the levels of a grouping, checked and put in code order."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.checks import real_array
from .._common.types import Floats
from .._errors import LmmError
from .._labels import as_index, locate_in_index
from .._wording import count, did_you_mean, listing, show
from ..core import KnownCovariance
from .variables.groups import GroupLevels

if TYPE_CHECKING:
    from scipy import sparse

# A DataFrame with the levels on both axes, or a matrix and its labels.
KnownLike: TypeAlias = "pd.DataFrame | tuple[ArrayLike | sparse.spmatrix, Iterable[Hashable]]"


def read_known(
    known: Mapping[str, KnownLike], groupings: Mapping[str, GroupLevels]
) -> dict[str, KnownCovariance]:
    """By grouping. Labels that the data lacks are left out."""
    if not isinstance(known, Mapping):
        raise LmmError(f"known must be a dict such as {{'person': K}}, not a {type(known).__name__}.")
    for name in known:
        if name not in groupings:
            raise LmmError(
                f"known has a matrix for {show(name)}, but the formula has no random term on it."
                f"{did_you_mean(str(name), list(groupings))} Its groupings are: "
                f"{listing(list(groupings)) or 'none'}."
            )
    return {name: _on_levels(given, groupings[name]) for name, given in known.items()}


def _on_levels(given: KnownLike, levels: GroupLevels) -> KnownCovariance:
    what = f"The known covariance of {levels.name!r}"
    matrix, labels = _labelled(given, what)
    wanted = levels.in_code_order()
    positions = locate_in_index(wanted, labels)
    if (absent := positions < 0).any():
        raise LmmError(
            f"{what} lacks {count(int(absent.sum()), 'level')} of the data: "
            f"{listing(wanted[absent].tolist())}. Its labels are {listing(labels.tolist())}. They must match "
            "in type too."
        )
    return KnownCovariance(matrix, rows=positions, labels=labels, name=levels.name)


def _labelled(given: KnownLike, what: str) -> tuple[Floats | sparse.spmatrix, pd.Index]:
    if isinstance(given, pd.DataFrame):
        matrix, labels = given.to_numpy(), given.index
    elif isinstance(given, tuple) and len(given) == 2 and np.iterable(given[1]):
        matrix, labels = given[0], as_index(given[1])
    else:
        raise LmmError(
            f"{what} needs labels. Give a DataFrame with the levels on both axes, or (matrix, labels)."
        )
    real_array(matrix.tocsr().data if hasattr(matrix, "tocsr") else matrix, what)
    matrix = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix, np.float64)
    if matrix.shape != (len(labels), len(labels)):
        raise LmmError(
            f"{what} has shape {matrix.shape} for {count(len(labels), 'label')}. It must be square."
        )
    if not labels.is_unique:
        raise LmmError(f"{what} repeats the labels {listing(labels[labels.duplicated()].tolist())}.")
    if isinstance(given, pd.DataFrame) and not given.columns.equals(labels):
        # A header that was read from a file is text, even where the index is numbers.
        columns, rows = (pd.Index([str(label) for label in axis]) for axis in (given.columns, labels))
        if not columns.is_unique or (order := columns.get_indexer(rows)).min() < 0:
            raise LmmError(
                f"{what} has other labels on its columns ({listing(given.columns.tolist(), 3)}) than on its "
                f"rows ({listing(labels.tolist(), 3)})."
            )
        matrix = matrix[:, order]
    return matrix, labels
