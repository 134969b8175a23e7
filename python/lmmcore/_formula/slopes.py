"""The derivatives of a reference grid's averages in one covariate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from .._wording import listing
from .grid import Averages, Grid
from .grid_variables import plain_spelling
from .margins import Spread
from .spec import Spec
from .tables.table import VectorTable
from .tables.values import Numbers
from .variables.expressions import Evaluator

# The steps, as shares of the covariate's range. They are powers of two, which add without rounding.
_STEPS = 2.0 ** -np.arange(8, 40, 2)
# A generous bound on the relative rounding error of a column's value.
_ROUNDING = 1e-14
# Of the size of the covariate. Below it, rounding would hide a corner.
_LEAST_STEP = 1e-11


def marginal_slopes(spec: Spec, grid: Grid, x: str, by: Sequence[str], *, proportional: bool) -> Averages:
    """`x` is a numeric column, or a variable such as `log(dose)`, for the slope per unit of that."""
    name = grid.column(x, "x")
    axis = grid.axes[name]
    if not isinstance(axis.observed, Spread) or name in grid.factors:
        raise LmmError(
            f"{x!r} is a factor in the model, so it has no slope. Compare its levels with marginal_means()."
        )
    size = float(np.abs(axis.values).max())
    extent = axis.observed.most - axis.observed.least or size or 1.0
    where = f"in {x!r} at {name} = {listing(axis.values.tolist())}"
    rates = np.ones(len(axis.values))
    if x != name:
        rates = _derivative(_variable(spec, x, name, axis.values), extent, size, where)
        if not rates.all():
            raise LmmError(f"There is no slope {where}, where it does not change. Give other values in at=.")
    # Each value moves by so much that x changes alike at all of them.
    least = float(np.abs(rates).min())

    def averages(step: float) -> Floats:
        L, offset = grid.averages(by, proportional=proportional, shift={name: step * least / rates})
        return np.column_stack([L, offset])

    slopes = _derivative(averages, extent, size, where) / least
    return Averages(slopes[:, :-1], slopes[:, -1])


def _variable(spec: Spec, text: str, name: str, values: Floats) -> Callable[[float], Floats]:
    """One of the formula's, at the values of the column that it reads plus a step."""
    nodes = [
        node for node in spec.formula.nodes.values() if plain_spelling(node.name) == plain_spelling(text)
    ]

    def evaluate(step: float) -> Floats:
        table = VectorTable({name: values + step}, len(values))
        value = Evaluator(table, spec.learned).value(nodes[0]) if nodes else None
        if not isinstance(value, Numbers) or len(value.columns) > 1:
            raise LmmError(f"{text!r} is not one column of numbers. Ask for the slope in {name!r}.")
        return value.columns[0]

    return evaluate


def _derivative(function: Callable[[float], Floats], extent: float, size: float, where: str) -> Floats:
    """At 0, by central differences with Richardson's correction. Each entry takes its most accurate step.

    The function's argument has about that `size`, and the data span that `extent`.
    """
    middle = function(0.0)
    best, least_error = np.zeros_like(middle), np.full_like(middle, np.inf)
    earlier: tuple[Floats, Floats] | None = None
    is_smooth = False
    for step in _STEPS * 2.0 ** math.ceil(math.log2(extent)):
        try:
            up, down = function(step), function(-step)
        except LmmError:  # The step has left the domain, as of a logarithm.
            continue
        slope, bend = (up - down) / (2 * step), np.abs(up - 2 * middle + down) / step
        if not np.isfinite(bend).all():
            continue
        if earlier is not None:
            rounding = _ROUNDING * (np.abs(middle) + np.abs(slope) * (size + extent)) / step
            change = slope - earlier[0]
            is_better = np.abs(change) + rounding < least_error
            best = np.where(is_better, slope + change / 15, best)
            least_error = np.where(is_better, np.abs(change) + rounding, least_error)
            # The slopes on the two sides draw together with the step, but not at a corner or a jump.
            is_smooth = (bend <= earlier[1] / 2 + rounding).all()
            if (is_smooth and (least_error <= 2 * rounding).all()) or step < _LEAST_STEP * size:
                break
        earlier = slope, bend
    if is_smooth:
        return best
    raise LmmError(
        f"The model has no slope {where}: it has a corner or a jump there, or ends. Give values on either "
        "side in at=."
    )
