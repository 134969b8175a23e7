"""Polynomials and splines in a formula: R's, and patsy's `cr` and `cc`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from ..._wording import count
from ...core import require_room
from ..tables.values import Numbers, all_finite
from .arguments import MAX_BASIS, Constant, State, flag, numbers_in, present_in, sample_of, whole
from .polynomials import Polynomials

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

_MAX_DEGREE = 30


def _basis(x: Floats, width: int, evaluate: Callable[[Floats], Floats], first: int) -> Numbers:
    """The `width` columns of `evaluate` on the rows that are present, and NaN on the others."""
    require_room(2 * width * np.size(x), f"{width:,} columns of {np.size(x):,} rows", "Use a smaller basis.")
    matrix = np.asarray(evaluate(present_in(x)), dtype=np.float64)
    columns = np.full((matrix.shape[1], len(x)), np.nan)
    columns[:, ~np.isnan(x)] = matrix.T
    fields = tuple(str(first + position) for position in range(len(columns)))
    return Numbers(list(columns), bool(np.isfinite(columns).all()), fields)


def _poly(state: State, x: Floats, degree: float = 1, *, raw: bool = False, simple: bool = False) -> Numbers:
    flag(simple, "simple")  # In R it drops attributes, and changes no value.
    order = whole(degree, "the degree", 1, _MAX_DEGREE)
    if flag(raw, "raw"):  # Their names count from 0, as formulaic's do.
        return _basis(
            x, order, lambda present: np.stack([present**k for k in range(1, order + 1)], 1), first=0
        )
    if not state:
        if order >= (distinct := np.unique(sample := sample_of(x)).size):
            raise LmmError(f"its argument has {count(distinct, 'distinct value')}. Use a degree below that.")
        state["polynomials"] = Polynomials.orthogonal_on(sample, order)
    return _basis(x, order, state["polynomials"].at, first=1)


def _polym(state: State, x: Floats, *others: Floats, degree: float = 1, raw: bool = False) -> Numbers:
    """The products of each column's polynomials, up to a total degree. The first varies fastest."""
    columns, order = (x, *others), whole(degree, "the degree", 1, _MAX_DEGREE)
    if (width := math.comb(order + len(columns), order) - 1) > MAX_BASIS:
        raise LmmError(f"it has {width:,} columns; the limit is {MAX_BASIS:,}. Use a lower degree.")
    powers = []
    for position, column in enumerate(columns):
        key = f"polynomials_{position}"
        own = {"polynomials": state[key]} if key in state else {}
        powers.append([np.ones(np.size(column)), *_poly(own, column, order, raw=raw).columns])
        if own:
            state[key] = own["polynomials"]
    require_room(width * len(x), f"{width:,} columns of {len(x):,} rows", "Use a lower degree.")
    chosen = itertools.combinations_with_replacement(range(len(columns) + 1), order)
    degrees = sorted(([own.count(k) for k in range(len(columns))] for own in chosen), key=lambda d: d[::-1])
    products = [np.prod([own[k] for own, k in zip(powers, each, strict=True)], 0) for each in degrees[1:]]
    return Numbers(products, all_finite(products), tuple(".".join(map(str, each)) for each in degrees[1:]))


def _bounds(x: Floats, both: Constant | None, lower: float | None, upper: float | None) -> Constant | None:
    """R's boundary knots, or patsy's two bounds."""
    if both is not None and (lower, upper) != (None, None):
        raise LmmError("give Boundary.knots, or lower_bound and upper_bound, not both.")
    if both is not None:
        return both
    sample = sample_of(x)
    ends = [sample.min() if lower is None else lower, sample.max() if upper is None else upper]
    return list(numbers_in(ends, "the bounds"))


def _continued(splines: Callable[..., Floats], ends: Floats, x: Floats) -> Floats:
    """As straight lines beyond the ends."""
    inside = np.clip(x, *ends)
    return splines(inside) + splines(inside, 1) * (x - inside)[:, None]


def _learn_knots(
    state: State,
    x: Floats,
    df: Constant | None,
    knots: Constant | None,
    boundary: Constant | None,
    fixed_df: int,
) -> None:
    """Boundary knots, and inner knots at the quantiles that leave `df` columns."""
    present = sample_of(x)
    ends = np.sort(np.array([present.min(), present.max()] if boundary is None else boundary, float).ravel())
    if ends.size != 2 or not ends[0] < ends[1]:
        raise LmmError("a spline needs two different boundary knots, and a column that varies.")
    if df is not None and knots is not None:
        raise LmmError("give df or knots, not both.")
    inner = np.sort(np.array([] if knots is None else knots, float).ravel())
    if df is not None:
        inside = present[(present >= ends[0]) & (present <= ends[1])]
        shares = np.linspace(0, 1, whole(df, "df", fixed_df) - fixed_df + 2)[1:-1]
        inner = np.sort(np.quantile(sample_of(inside), shares))
    if inner.size > MAX_BASIS:
        raise LmmError(f"it has {inner.size:,} knots; the limit is {MAX_BASIS:,}. Use fewer.")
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
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Numbers:
    order, skip = whole(degree, "the degree", 1, _MAX_DEGREE), int(not flag(intercept, "intercept"))
    if not state:
        _learn_knots(
            state, x, df, knots, _bounds(x, Boundary_knots, lower_bound, upper_bound), order + 1 - skip
        )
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
        return np.asarray(_continued(splines, state["ends"], present)[:, skip:] @ natural)

    return _basis(x, natural.shape[1], evaluate, first=skip)


def _cubic(
    is_cyclic: bool,
    state: State,
    x: Floats,
    df: Constant | None = None,
    knots: Constant | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Constant | None = None,
) -> Numbers:
    """The natural or periodic cubic splines that are 1 at one knot and 0 at the others, as in mgcv."""
    from scipy.interpolate import CubicSpline

    if constraints not in (None, "center"):
        raise LmmError("constraints must be 'center', or be left out.")
    if is_new := not state:
        if df is None and knots is None:
            raise LmmError("give df or knots.")
        ends = _bounds(x, None, lower_bound, upper_bound)
        distinct = np.unique(sample_of(x))
        _learn_knots(state, distinct, df, knots, ends, 2 - is_cyclic - bool(constraints))
    nodes = np.unique(np.r_[state["ends"], state["inner"]])
    cardinal = np.eye(len(nodes) - is_cyclic)
    heights = np.vstack([cardinal, cardinal[:1]]) if is_cyclic else cardinal
    splines = CubicSpline(nodes, heights, bc_type="periodic" if is_cyclic else "natural")
    evaluate = splines if is_cyclic else partial(_continued, splines, state["ends"])
    if not constraints:
        return _basis(x, len(cardinal), evaluate, first=1)
    if is_new:
        state["means"] = np.mean(_basis(sample_of(x), len(cardinal), evaluate, first=1).columns, axis=1)
    centred = np.linalg.qr(state["means"][:, None], mode="complete")[0][:, 1:]
    return _basis(x, centred.shape[1], lambda present: evaluate(present) @ centred, first=1)


BASES: dict[str, Callable[..., Numbers]] = {
    "poly": _poly,
    "polym": _polym,
    "bs": _bs,
    "ns": _ns,
    "cr": partial(_cubic, False),
    "cc": partial(_cubic, True),
}
