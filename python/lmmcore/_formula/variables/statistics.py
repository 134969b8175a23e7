"""The functions of a formula that learn numbers from a column: of all its rows, or of each group's."""

from __future__ import annotations

from collections.abc import Callable
from typing import SupportsFloat

import numpy as np
import pandas as pd

from ..._common.types import Floats
from ..._errors import LmmError
from ..._wording import listing, show
from ..tables.values import Categorical
from ..text.synonyms import function_name
from .arguments import Constant, Numeric, State, flag, numbers_in, present_in, sample_of, whole
from .groups import GroupLevels, group_rows

# What `ave` can take of a group, by pandas' names.
_OF_GROUPS = {name: name for name in ("mean", "median", "min", "max", "sum", "var", "std", "count", "size")}
_OF_GROUPS |= {"sd": "std", "length": "size"}
# R's factor that makes the median absolute deviation estimate a normal standard deviation.
_MAD_SCALE = 1.4826


def _learned(
    state: State, x: Floats, na_rm: object, compute: Callable[[Floats], SupportsFloat | Floats]
) -> Constant:
    if not state:
        if not isinstance(na_rm, bool):
            raise LmmError(
                "it takes one column, and na.rm=TRUE or FALSE. For each row, see pmin() and pmax()."
            )
        if not na_rm and np.isnan(x).any():
            raise LmmError("its argument has missing values. Leave out na.rm=FALSE.")
        state["value"] = np.asarray(compute(sample_of(x)), np.float64).tolist()
    value: Constant = state["value"]
    return value


def _statistic(compute: Callable[[Floats], SupportsFloat | Floats]) -> Callable[..., Constant]:
    return lambda state, x, na_rm=True: _learned(state, x, na_rm, compute)


def _spread(power: float, default_ddof: int) -> Callable[..., Constant]:
    """A power of the variance, whose denominator is n - ddof."""

    def spread(state: State, x: Floats, na_rm: bool = True, *, ddof: float = default_ddof) -> Constant:
        lost = whole(ddof, "ddof", 0, 1)
        return _learned(state, x, na_rm, lambda own: _root_mean_square(own - own.mean(), lost) ** (2 * power))

    return spread


def _length(state: State, x: Floats) -> float:
    present_in(x)
    return float(state.setdefault("value", float(len(x))))


def _weighted_mean(state: State, x: Floats, w: Floats, na_rm: bool = True) -> Constant:
    if not isinstance(w, np.ndarray):
        raise LmmError("the weights must be a numeric column.")
    products = np.multiply(x, w)
    return _learned(state, products, na_rm, lambda own: own.sum() / w[~np.isnan(products)].sum())


def _quantiles(sample: Floats, shares: Floats) -> Floats:
    """With R's rounding, which decides the side of a break on which a tied value falls."""
    ordered, places = np.sort(sample), 1 + (len(sample) - 1) * shares
    low, high = ordered[np.floor(places).astype(np.intp) - 1], ordered[np.ceil(places).astype(np.intp) - 1]
    part = places - np.floor(places)
    return np.where(low == high, low, (1 - part) * low + part * high)


def _quantile(
    state: State, x: Floats, probs: Constant | None = None, na_rm: bool = True, names: bool = True
) -> Constant:
    flag(names, "names")  # A list has none in either case.
    shares = np.arange(5) / 4 if probs is None else numbers_in(probs, "probs")
    if ((shares < 0) | (shares > 1)).any():
        raise LmmError("probs must lie from 0 to 1.")
    return _learned(state, x, na_rm, lambda own: _quantiles(own, shares).squeeze())


def _numpys(compute: Callable[[Floats, Floats], Floats], middle: float) -> Callable[..., Constant]:
    return lambda state, x, q=middle: _learned(
        state, x, True, lambda own: compute(own, numbers_in(q, "q")).squeeze()
    )


def _root_mean_square(x: Floats, ddof: int) -> float:
    return float(np.sqrt(x @ x / max(1, x.size - ddof)))


def _scale(
    state: State, x: Floats, center: Constant = True, scale: Constant = True, *, ddof: float = 1
) -> Floats:
    if not state:
        if not isinstance(center, int | float) or not isinstance(scale, int | float):
            raise LmmError("center and scale must each be TRUE, FALSE or one number.")
        present = sample_of(x)
        shift = present.mean() if center is True else float(center)
        spread = _root_mean_square(present - shift, whole(ddof, "ddof", 0, 1))
        unit = spread if scale is True else 1.0 if scale is False else scale
        if unit == 0 or (center is True and scale is True and np.ptp(present) == 0):
            raise LmmError("its argument is constant, so it has no scale. Remove the term.")
        state.update(shift=shift, unit=unit)
    return (x - float(state["shift"])) / float(state["unit"])


def _center(state: State, x: Floats) -> Floats:
    return _scale(state, x, scale=False)


def _standardize(
    state: State, x: Floats, center: bool = True, rescale: bool = True, ddof: float = 0
) -> Floats:
    """patsy's: it divides by the standard deviation about the mean, even if it does not centre."""
    scaled = _scale(state, x, True, flag(rescale, "rescale"), ddof=ddof)
    return scaled if flag(center, "center") else x / float(state["unit"])


def ave(state: State, x: Floats, *groups: Categorical, FUN: Constant = "mean") -> Numeric:
    """For each row, a statistic of the fitted rows of its group."""
    if not isinstance(FUN, str) or (how := _OF_GROUPS.get(function_name(FUN))) is None:
        raise LmmError(
            f"FUN must be one of {', '.join(_OF_GROUPS)}, not {show(FUN)}. To centre within groups, write "
            "I(x - ave(x, g))."
        )
    present_in(x)
    groups = groups or (Categorical(np.zeros(len(x), np.int32), np.zeros(1), "number"),)
    labelled = np.logical_and.reduce([group.codes >= 0 for group in groups])
    parts, result = [group.take(labelled).without_unused() for group in groups], np.full(len(x), np.nan)
    if not labelled.any():
        return result
    if state:
        fitted = [
            Categorical(state[f"codes_{k}"], state[f"labels_{k}"], "declared") for k in range(len(groups))
        ]
        codes = GroupLevels("", (), (), tuple(fitted)).locate(parts)
    else:
        grouping, levels = group_rows("", (), (), parts)
        codes = grouping.codes
        state["values"] = pd.Series(x[labelled]).groupby(codes).agg(how).to_numpy(np.float64)
        for k, part in enumerate(levels.parts):
            state.update({f"codes_{k}": part.codes, f"labels_{k}": part.levels})
    if (codes < 0).any():
        labels = [part.levels[part.codes[codes < 0]].tolist() for part in parts]
        unseen = list(dict.fromkeys(labels[0] if len(parts) == 1 else zip(*labels, strict=True)))
        raise LmmError(
            f"it keeps the values of the fitted groups, and has none for {listing(unseen)}. To predict for "
            "new groups, compute the column beforehand in both tables."
        )
    result[labelled] = state["values"][codes]
    return result


SCALINGS: dict[str, Callable[..., Floats]] = {"scale": _scale, "center": _center, "standardize": _standardize}
# These give constants.
STATISTICS: dict[str, Callable[..., Constant]] = {
    "mean": _statistic(np.mean),
    "weighted.mean": _weighted_mean,
    "median": _statistic(np.median),
    "min": _statistic(np.min),
    "max": _statistic(np.max),
    "range": _statistic(lambda x: np.array([x.min(), x.max()])),
    "np.ptp": _statistic(np.ptp),
    "sum": _statistic(np.sum),
    "length": _length,
    "sd": _spread(0.5, 1),
    "var": _spread(1, 1),
    "np.std": _spread(0.5, 0),
    "np.var": _spread(1, 0),
    "IQR": _statistic(lambda x: np.ptp(_quantiles(x, np.array([0.25, 0.75])))),
    "mad": _statistic(lambda x: _MAD_SCALE * np.median(np.abs(x - np.median(x)))),
    "quantile": _quantile,
    "np.quantile": _numpys(np.quantile, 0.5),
    "np.percentile": _numpys(np.percentile, 50),
}
