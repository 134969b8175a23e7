"""The option `contrasts=`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import LmmError
from ..._labels import spelled
from ..._wording import did_you_mean, listing, show
from ..tables.table import Table
from ..tables.values import Categorical, Contrast
from ..text.syntax import Node, check_length, malformed, parse_expression
from ..text.terms import Formula
from ..variables.contrasts import CONTRASTS, as_contrast, from_matrix
from ..variables.expressions import Evaluator
from ..variables.factor_functions import ON_LABELS, base_position
from .coding import Predictor

ContrastsLike: TypeAlias = "str | Mapping[str, str | ArrayLike | pd.DataFrame]"


class _Choice(NamedTuple):
    contrast: Contrast
    row_labels: Sequence[str] = ()  # of a matrix that has them


class ChosenContrasts:
    """Read before the data, and applied once the levels are known."""

    def __init__(self, given: ContrastsLike, formula: Formula) -> None:
        self._formula = formula
        self._is_for_all = isinstance(given, str)
        if isinstance(given, str):
            choice = _read(given, "contrasts")
            free = [key for key in formula.predictors if not _has_own_coding(formula.nodes[key])]
            self._choices = dict.fromkeys(free, choice)
            return
        if not isinstance(given, Mapping):
            raise LmmError(
                "contrasts must be a coding for all factors, such as 'sum', or {column: coding or matrix}, "
                f"not a {type(given).__name__}."
            )
        self._choices = {}
        for name, coding in given.items():
            choice = _read(coding, f"contrasts[{show(name)}]")
            for key in self._variables(str(name)):
                if key in self._choices or _has_own_coding(formula.nodes[key]):
                    raise LmmError(f"{key} gets two codings. Give it one, in the formula or in contrasts=.")
                self._choices[key] = choice

    def _variables(self, name: str) -> list[str]:
        """A column's name also stands for what makes a factor of it alone, such as `factor(k)`."""
        nodes = {key: self._formula.nodes[key] for key in self._formula.predictors}
        found = [key for key, node in nodes.items() if name == node.name or _plain(name) == _plain(key)]
        made = [key for key, node in nodes.items() if _is_factor_of(node, name)]
        if not found and not made:
            names = [node.name for node in nodes.values()]
            raise LmmError(
                f"contrasts names {name!r}, which is not a predictor.{did_you_mean(name, names)} The "
                f"predictors are {listing(names, 10) or 'none'}."
            )
        return made or found

    def apply(self, key: str, predictor: Predictor) -> Predictor:
        """The predictor with its chosen coding."""
        if key not in self._choices:
            return predictor
        if predictor.levels is None:
            if self._is_for_all:
                return predictor
            raise LmmError(
                f"contrasts names {predictor.name!r}, which is numeric. For its levels, write factor({key}) "
                "in the formula."
            )
        if self._is_for_all and predictor.contrast != Contrast():  # ordered(f) keeps its trends.
            return predictor
        contrast, labels = self._choices[key]
        levels = [spelled(label) for label in predictor.levels.tolist()]
        if labels:
            if sorted(labels) != sorted(levels):
                raise LmmError(
                    f"The contrast matrix of {predictor.name!r} has the rows {listing(labels, 10)}, but the "
                    f"levels in the rows used are {listing(levels, 10)}."
                )
            rows = dict(zip(labels, contrast.rows, strict=True))
            contrast = contrast._replace(rows=tuple(rows[level] for level in levels))
        if contrast.base is not None:
            try:
                position = base_position(
                    Categorical(np.empty(0, np.int32), predictor.levels, "declared"), contrast.base
                )
            except LmmError as error:
                raise LmmError(f"In the contrasts of {predictor.name!r}, {error}") from None
            contrast = contrast._replace(base=predictor.levels[position])
        return replace(predictor, contrast=contrast)


def _plain(text: str) -> str:
    return "".join(text.split()).replace('"', "'")


def _is_factor_of(node: Node, column: str) -> bool:
    if node.kind != "call" or node.value not in ON_LABELS or node.value == "dummy" or not node.args:
        return False
    first = node.args[0]
    is_column = (first.kind, first.value) == ("name", column) or _is_factor_of(first, column)
    return is_column and node.value not in ("interaction", "paste", "paste0")


def _has_own_coding(node: Node) -> bool:
    return (node.kind, node.value) == ("call", "C") and any(tag != "levels" for tag in node.tags[1:])


def _read(coding: object, option: str) -> _Choice:
    """Text is read as the second argument of C() is. A matrix is used as it is, as in R's option."""
    if isinstance(coding, str):
        check_length(option, coding)
        node = parse_expression(coding, partial(malformed, option, coding), in_call=True)
    try:
        if not isinstance(coding, str):
            return _read_matrix(coding)
        if node.kind == "name" and node.value not in CONTRASTS:
            return _Choice(as_contrast(coding, complete=False))
        with np.errstate(all="ignore"):
            item = Evaluator(Table({}, ()), {}).coding(node)
        return _Choice(as_contrast(item, complete=isinstance(item, list)))
    except LmmError as error:
        raise LmmError(f"Cannot use {option}: {error}") from None


def _read_matrix(coding: object) -> _Choice:
    names, labels = list[str](), list[str]()
    try:
        if isinstance(coding, Mapping | pd.Series | pd.DataFrame):
            frame = pd.DataFrame(coding)
            names = [] if isinstance(frame.columns, pd.RangeIndex) else list(map(str, frame.columns))
            labels = (
                [] if isinstance(frame.index, pd.RangeIndex) else list(map(spelled, frame.index.tolist()))
            )
        values = np.asarray(frame if names or labels else coding)
        matrix = values.astype(np.float64) if values.dtype.kind in "biufO" else None
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.ndim not in (1, 2):
        raise LmmError("give a name such as 'sum', or a matrix of numbers with a row for each level.")
    is_vector = matrix.ndim == 1 or isinstance(coding, pd.Series)
    return _Choice(
        from_matrix(matrix[:, None] if matrix.ndim == 1 else matrix, names, complete=is_vector), labels
    )
