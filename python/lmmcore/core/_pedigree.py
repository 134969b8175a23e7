"""The part of a pedigree's inverse relationship matrix that needs a walk through its ancestors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import real_array
from .._common.keywords import refuses_unknown
from .._common.types import Floats
from .._errors import LmmError
from . import _native
from ._input.reading import read_codes


@refuses_unknown
def inbreeding(mothers: ArrayLike, fathers: ArrayLike) -> tuple[Floats, Floats]:
    """Each individual's inbreeding coefficient, and the genetic variance d that its parents leave open.

    The inverse of the relationship matrix is T' diag(1 / d) T, where T is I less 1/2 for each known parent.

    Args:
        mothers: For each individual, its mother's position, or -1 if she is unknown. Any order will do.
        fathers: Likewise.

    >>> inbreeding([-1, -1, 0, 0], [-1, -1, 1, 2])
    (array([0.  , 0.  , 0.  , 0.25]), array([1. , 1. , 0.5, 0.5]))
    """
    shape = np.shape(real_array(mothers, "mothers"))
    if len(shape) != 1:
        raise LmmError(f"mothers must be a vector, with an entry for each individual. Its shape is {shape}.")
    size, allowed = shape[0], range(-1, shape[0])
    return _native.inbreeding(
        read_codes(mothers, "mothers", size, allowed), read_codes(fathers, "fathers", size, allowed)
    )
