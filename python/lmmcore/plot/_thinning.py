"""Fewer points that show the same."""

from __future__ import annotations

import numpy as np

from .._common.types import Floats, Positions

_ROWS_IN_A_TAIL = 200


def evenly_spaced(size: int, number: int, *, tails: int = 0) -> Positions:
    """Up to `number` of the positions below `size`, from the first to the last, and `tails` at each end."""
    spread = np.linspace(0, size - 1, min(size, number)).round().astype(np.intp)
    ends = np.arange(min(tails, size))
    return np.unique(np.concatenate([ends, spread, size - 1 - ends]))


def binned_means(x: Floats, y: Floats, number: int) -> tuple[Floats, Floats]:
    """The means of x and y at each distinct x or, if there are over `number`, in bins of about equal count.

    Large outer bins are split further, so that the means reach into the tails. Rows with the same x are
    always in the same bin.
    """
    ordered = np.sort(x)
    edges = ordered[np.append(True, ordered[1:] > ordered[:-1])]
    if len(edges) > number:
        tails = len(x) // number // 4 ** np.arange(1, 12)
        tails = tails[tails >= _ROWS_IN_A_TAIL]
        edges = np.unique(ordered[np.concatenate([np.arange(number) * len(x) // number, tails, -tails])])
    bins = np.searchsorted(edges, x, side="right") - 1
    sizes = np.bincount(bins)
    return edges + np.bincount(bins, x - edges[bins]) / sizes, np.bincount(bins, y) / sizes
