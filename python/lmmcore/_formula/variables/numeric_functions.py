"""The functions of numbers that a formula may call, with R's names and arguments.

One that learns from the data takes `state` first. It fills it when the model is set up and only reads
it afterwards. As in R, it learns from every row in which its argument is present.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from ..._wording import count
from ...core import require_room
from ..tables.values import Numbers
from .polynomials import Polynomials

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

# What a call has learned. Each function keeps its own kinds of thing under its own keys.
State = dict[str, Any]
# What a formula can spell out: TRUE, 2.5, "b", or c(1, 2).
Constant = bool | float | str | list[bool | float | str]
Numeric = Floats | float

_MAX_BASIS, _MAX_DEGREE = 1_000, 30

_SAME_IN_NUMPY = "abs sqrt exp expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_RENAMED = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh"}


def _elementwise(ufunc: np.ufunc) -> Callable[..., Numeric]:
    # A ufunc would take a second argument as the place for its output.
    return (lambda x: ufunc(x)) if ufunc.nin == 1 else (lambda x, y: ufunc(x, y))


def _parallel(ufunc: np.ufunc) -> Callable[..., Numeric]:
    return lambda x, *others: reduce(ufunc, others, x)


def numpy_function(name: str) -> Callable[..., Numeric] | None:
    """`np.log` and NumPy's other element-wise functions of one or two arguments."""
    prefix, _, attribute = name.partition(".")
    ufunc = vars(np).get(attribute) if prefix in ("np", "numpy") else None
    if isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and ufunc.nin <= 2 and ufunc.signature is None:
        return _elementwise(ufunc)
    return None


def _log(x: Floats, base: float | None = None) -> Floats:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Floats, digits: float = 0) -> Floats:
    return np.round(x, _whole(digits, "digits", -300, 300))


def _ifelse(test: Floats, yes: Floats, no: Floats) -> Floats:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _whole(value: object, name: str, least: int, most: int = _MAX_BASIS) -> int:
    if not isinstance(value, int | float) or not least <= value <= most or value != int(value):
        raise LmmError(f"{name} must be a whole number from {least} to {most}.")
    return int(value)


def flag(value: object, name: str) -> bool:
    """An option that must be TRUE or FALSE."""
    if not isinstance(value, bool):
        raise LmmError(f"{name} must be TRUE or FALSE.")
    return value


def _present(x: object) -> Floats:
    if not isinstance(x, np.ndarray):
        raise LmmError("the first argument must be a column.")
    present: Floats = x[~np.isnan(x)]
    if infinite := int(np.isinf(present).sum()):
        raise LmmError(f"its argument is infinite in {count(infinite, 'row')}. Mend or drop them.")
    return present


def _sample(x: object) -> Floats:
    present = _present(x)
    if not present.size:
        raise LmmError("its argument is missing in every row.")
    return present


def _statistic(compute: Callable[[Floats], SupportsFloat]) -> Callable[..., float]:
    def statistic(state: State, x: Floats, na_rm: bool = True) -> float:
        if not state:
            if not flag(na_rm, "na.rm") and np.isnan(x).any():
                raise LmmError("its argument has missing values. Leave out na.rm=FALSE.")
            state["value"] = float(compute(_sample(x)))
        return float(state["value"])

    return statistic


def _root_mean_square(x: Floats) -> float:
    return float(np.sqrt(x @ x / max(1, x.size - 1)))


def _scale(state: State, x: Floats, center: Constant = True, scale: Constant = True) -> Floats:
    if not state:
        if not isinstance(center, int | float) or not isinstance(scale, int | float):
            raise LmmError("center and scale must each be TRUE, FALSE or one number.")
        present = _sample(x)
        shift = present.mean() if center is True else float(center)
        unit = _root_mean_square(present - shift) if scale is True else 1.0 if scale is False else scale
        if unit == 0 or (center is True and scale is True and np.ptp(present) == 0):
            raise LmmError("its argument is constant, so it has no scale. Remove the term.")
        state.update(shift=shift, unit=unit)
    return (x - float(state["shift"])) / float(state["unit"])


def _center(state: State, x: Floats) -> Floats:
    return _scale(state, x, scale=False)


def _basis(x: Floats, width: int, evaluate: Callable[[Floats], Floats], first: int) -> Numbers:
    """The `width` columns of `evaluate` on the rows that are present, and NaN on the others."""
    require_room(2 * width * np.size(x), f"{width:,} columns of {np.size(x):,} rows", "Use a smaller basis.")
    matrix = np.asarray(evaluate(_present(x)), dtype=np.float64)
    columns = np.full((matrix.shape[1], len(x)), np.nan)
    columns[:, ~np.isnan(x)] = matrix.T
    fields = tuple(str(first + position) for position in range(len(columns)))
    return Numbers(list(columns), bool(np.isfinite(columns).all()), fields)


def _poly(state: State, x: Floats, degree: float = 1, *, raw: bool = False) -> Numbers:
    order = _whole(degree, "the degree", 1, _MAX_DEGREE)
    if flag(raw, "raw"):  # Their names count from 0, as formulaic's do.
        return _basis(
            x, order, lambda present: np.stack([present**k for k in range(1, order + 1)], 1), first=0
        )
    if not state:
        if order >= (distinct := np.unique(sample := _sample(x)).size):
            raise LmmError(f"its argument has {count(distinct, 'distinct value')}. Use a degree below that.")
        state["polynomials"] = Polynomials.orthogonal_on(sample, order)
    return _basis(x, order, state["polynomials"].at, first=1)


def _learn_knots(
    state: State,
    x: Floats,
    df: Constant | None,
    knots: Constant | None,
    boundary: Constant | None,
    fixed_df: int,
) -> None:
    """Boundary knots, and inner knots at the quantiles that leave `df` columns."""
    present = _sample(x)
    ends = np.sort(np.array([present.min(), present.max()] if boundary is None else boundary, float).ravel())
    if ends.size != 2 or not ends[0] < ends[1]:
        raise LmmError("a spline needs two different boundary knots, and a column that varies.")
    if df is not None and knots is not None:
        raise LmmError("give df or knots, not both.")
    inner = np.sort(np.array([] if knots is None else knots, float).ravel())
    if df is not None:
        inside = present[(present >= ends[0]) & (present <= ends[1])]
        shares = np.linspace(0, 1, _whole(df, "df", fixed_df) - fixed_df + 2)[1:-1]
        inner = np.sort(np.quantile(_sample(inside), shares))
    if inner.size > _MAX_BASIS:
        raise LmmError(f"it has {inner.size:,} knots; the limit is {_MAX_BASIS:,}. Use fewer.")
    if not ((inner > ends[0]) & (inner < ends[1])).all():
        raise LmmError(f"the knots {inner} must lie strictly between {ends}. Lower df, or give other knots.")
    state.update(ends=ends, inner=inner)


def _b_splines(state: State, degree: int) -> BSpline:
    from scipy.interpolate import BSpline

    knots = np.sort(np.concatenate([np.repeat(state["ends"], degree + 1), state["inner"]]))
    return BSpline(knots, np.eye(knots.size - degree - 1), degree)


def _bs(
    state: State,
    x: Floats,
    df: Constant | None = None,
    knots: Constant | None = None,
    degree: float = 3,
    intercept: bool = False,
    Boundary_knots: Constant | None = None,
) -> Numbers:
    order, skip = _whole(degree, "the degree", 1, _MAX_DEGREE), int(not flag(intercept, "intercept"))
    if not state:
        _learn_knots(state, x, df, knots, Boundary_knots, order + 1 - skip)
    splines = _b_splines(state, order)
    return _basis(x, len(splines.c) - skip, lambda present: splines(present)[:, skip:], first=skip)


def _ns(
    state: State,
    x: Floats,
    df: Constant | None = None,
    knots: Constant | None = None,
    intercept: bool = False,
    Boundary_knots: Constant | None = None,
) -> Numbers:
    skip = int(not flag(intercept, "intercept"))
    if not state:
        _learn_knots(state, x, df, knots, Boundary_knots, 2 - skip)
    splines = _b_splines(state, 3)
    # The combinations without curvature at either end, continued beyond it as straight lines.
    natural = np.linalg.qr(splines(state["ends"], 2)[:, skip:].T, mode="complete")[0][:, 2:]

    def evaluate(present: Floats) -> Floats:
        inside = np.clip(present, *state["ends"])
        continued = splines(inside) + splines(inside, 1) * (present - inside)[:, None]
        return np.asarray(continued[:, skip:] @ natural)

    return _basis(x, natural.shape[1], evaluate, first=skip)


PLAIN: dict[str, Callable[..., Numeric]] = {
    **{name: _elementwise(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{name: _elementwise(getattr(np, other)) for name, other in _RENAMED.items()},
    "log": _log,
    "round": _round,
    "ifelse": _ifelse,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
}
PLAIN["offset"] = lambda x: x

LEARNING: dict[str, Callable[..., Numeric | Numbers]] = {
    "scale": _scale,
    "center": _center,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "mean": _statistic(np.mean),
    "median": _statistic(np.median),
    "min": _statistic(np.min),
    "max": _statistic(np.max),
    "sd": _statistic(lambda x: _root_mean_square(x - x.mean())),
}
