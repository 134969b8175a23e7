"""A Series without pandas' checks of its arguments, which cost as much as a small fit."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..core._columns import Floats

_EMPTY: Any = pd.Series([], dtype=np.float64)


def _checked(values: Floats, index: Any) -> Any:
    return pd.Series(values, index=index, copy=False)


def _unchecked(values: Floats, index: Any) -> Any:
    return _EMPTY._constructor_from_mgr(type(_EMPTY._mgr).from_array(values, index), [index])


def _works_unchecked() -> bool:
    """It rests on pandas' internals, so it is tried once against the public way."""
    arguments = np.arange(2.0), pd.Index(["a", "b"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found, wanted = _unchecked(*arguments), _checked(*arguments)
            return (
                type(found) is pd.Series
                and vars(found).keys() == vars(wanted).keys()
                and found.equals(wanted)
            )
    except Exception:
        return False


# Takes a float vector and an index of its length, both the caller's own.
new_series = _unchecked if _works_unchecked() else _checked
