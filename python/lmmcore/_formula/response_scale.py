"""The way back from a left side such as `log(y + 1)` to the response."""

from __future__ import annotations

import math

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from .spec import Spec
from .tables.table import VectorTable
from .tables.values import Numbers
from .text.syntax import Node, names_in
from .variables.expressions import Evaluator

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


def to_response(spec: Spec, values: Floats) -> tuple[Floats, Floats]:
    """The responses at which the left side has these values, and their derivatives in those values.

    Logarithms, roots and arithmetic with constants are undone, from the outside in. Arithmetic on several
    columns, such as the `a / b` of `log(a / b)`, counts as the response.
    """
    slopes, formula = np.ones_like(values), spec.formula
    node = None if formula.response is None else formula.nodes[formula.response]
    with np.errstate(over="ignore", invalid="ignore"):
        while node is not None and node.kind != "name":
            varying = [at for at, argument in enumerate(node.args) if names_in([argument])]
            if len(varying) > 1 and _is_arithmetic(node):
                break
            values, slope = _undo(node, varying, values)
            slopes, node = slopes * slope, node.args[varying[0]]
    return values, slopes


def _is_arithmetic(node: Node) -> bool:
    """On several columns, with no logarithm or root left in it that the caller would expect to be undone."""
    calls = {_function(part) for part in node.walk() if part.kind == "call"}
    return len(names_in([node])) > 1 and calls.isdisjoint([*_BASES, "sqrt"])


def _function(node: Node) -> str:
    return node.value.removeprefix("np.").removeprefix("numpy.")


def _undo(node: Node, varying: list[int], values: Floats) -> tuple[Floats, Floats | float]:
    """One step. `varying` has the positions of the arguments that read a column."""
    name = _function(node)
    if len(varying) == 1:
        (at,) = varying
        if node.kind == "group" or (node.kind, name) == ("call", "I"):
            return values, 1.0
        if node.kind == "sum" or (node.kind == "prefix" and name in "+-"):
            signs = [-1.0 if tag == "-" else 1.0 for tag in node.tags or [name]]
            rest = sum(signs[j] * _constant(each) for j, each in enumerate(node.args) if j != at)
            return signs[at] * (values - rest), signs[at]
        if node.kind == "infix" and (name == "*" or (name == "/" and at == 0)):
            factor = _constant(node.args[1 - at]) ** (-1 if name == "*" else 1)
            return values * factor, factor
        if (node.kind, name) == ("call", "sqrt"):  # No response has a negative root.
            return np.maximum(values, 0) ** 2, 2 * np.maximum(values, 0)
        if node.kind == "call" and name in _BASES and (node.tags[at] == "x" or at == 0):
            rate = math.log(_constant(node.args[1 - at]) if len(node.args) > 1 else _BASES[name])
            return (np.expm1 if name == "log1p" else np.exp)(rate * values), rate * np.exp(rate * values)
    raise LmmError(
        f"scale='response' undoes log, sqrt and arithmetic with constants, but not {node.text}. Transform "
        "the columns estimate, lower and upper of table() yourself."
    )


def _constant(node: Node) -> float:
    value = Evaluator(VectorTable({}, 1), {}).value(node)
    return float(value.columns[0][0] if isinstance(value, Numbers) else value.codes[0])
