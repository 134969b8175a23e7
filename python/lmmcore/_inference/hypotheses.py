"""A linear hypothesis about the fixed effects, as the user gives it."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.checks import check_magnitudes, real_array
from .._common.types import Floats
from .._errors import LmmError
from .._formula.text.syntax import TOO_DEEP, Node, check_length, parse_expression
from .._model_data import ModelData
from .._wording import count, did_you_mean, listing, show
from ..core import require_room

_Contrasts: TypeAlias = "ArrayLike | pd.DataFrame | pd.Series | dict[str, float]"
HypothesisLike: TypeAlias = "str | Sequence[str] | _Contrasts | tuple[_Contrasts, ArrayLike]"
CombinationsLike: TypeAlias = "HypothesisLike | Mapping[str, str | _Contrasts]"

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# What is no coefficient's name. A level in brackets may hold any sign.
_WORD = r"(?:\[[^][]*\]|[^-+*/=,;\s])+"


def read_hypotheses(
    model: ModelData, tests: Mapping[str, HypothesisLike]
) -> dict[str, tuple[Floats, Floats]]:
    """`read_hypothesis` of each, by name."""
    if not isinstance(tests, Mapping):
        raise LmmError(
            f"tests must be a dict of hypotheses by name, as in {{'slope': 'x = 0'}}, not {show(tests)}."
        )
    found = {}
    for name, hypothesis in tests.items():
        try:
            found[name] = read_hypothesis(model, hypothesis)
        except LmmError as error:
            raise LmmError(f"In the test {name!r}: {error}") from None
    return found


def read_hypothesis(model: ModelData, hypothesis: HypothesisLike) -> tuple[Floats, Floats]:
    """Independent, estimable rows and their values.

    `hypothesis` is text, a list of texts, a matrix L for L coef = 0, or the pair `(L, values)`. A
    DataFrame, Series or dict names its coefficients, and those that it leaves out get 0.
    """
    L, values, _ = _read_rows(model, hypothesis)
    if not L.any():
        raise LmmError("The hypothesis involves no coefficient. Give one a weight other than 0.")
    if not (estimable := model.design.is_estimable(L)).all():
        raise LmmError(
            f"Restriction {estimable.argmin() + 1} of the hypothesis is not estimable: the data cannot tell "
            f"it apart from the aliased {listing(model.aliased())}. Remove the redundant terms and refit, "
            "or test a combination that the data determine."
        )
    return _independent(L, values)


def read_combinations(model: ModelData, given: CombinationsLike) -> tuple[pd.Index, Floats, Floats]:
    """The names, the rows L and the constants c of L coef + c. An equation is its left side less its right.

    They are given as a hypothesis, or as a dict with one combination for each name.
    """
    if isinstance(given, Mapping) and not all(isinstance(each, numbers.Real) for each in given.values()):
        parts = [_read_rows(model, each) for each in given.values()]
        for name, (rows, _, _) in zip(given, parts, strict=True):
            if len(rows) != 1:
                raise LmmError(f"{show(name)} stands for {count(len(rows), 'combination')}. Give it one.")
        L, values = np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        labels: list[Hashable] = list(given)
    else:
        L, values, labels = _read_rows(model, given)
    if not len(L):
        raise LmmError("There is no combination to estimate. Give one, in the names of fit.coef.")
    if not (is_used := L.any(axis=1)).all():
        raise LmmError(
            f"The combination {show(labels[is_used.argmin()])} involves no coefficient. Give one a weight "
            "other than 0."
        )
    return pd.Index(labels, tupleize_cols=False), L, -values


def _read_rows(model: ModelData, hypothesis: object) -> tuple[Floats, Floats, list[Hashable]]:
    """L and the values of L coef = values, as they were given, and a label for each row."""
    names, labels = model.bound.spec.fixed.names, list[Hashable]()
    if not names:
        raise LmmError("The model has no fixed effects to test.")
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        with np.errstate(over="ignore", invalid="ignore"):  # What is not finite is refused below.
            readers = [_TextReader(text, names) for text in texts]
            rows = np.vstack([reader.restrictions() for reader in readers])
        L, values = rows[:, :-1], -rows[:, -1]
        labels = [label for reader in readers for label in reader.labels()]
    elif isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not np.isscalar(hypothesis[0]):
        L = _read_matrix(hypothesis[0], names)
        values = real_array(hypothesis[1], "The right side of the hypothesis").astype(np.float64)
        if values.shape not in ((), (len(L),)):
            raise LmmError(
                f"The hypothesis (L, values) has {count(len(L), 'row')} but values of shape {values.shape}. "
                "Give one for each row. If these are two rows of L, put them in a list."
            )
        values = np.broadcast_to(values, len(L))
    else:
        L = _read_matrix(hypothesis, names)
        values = np.zeros(len(L))
    if not (np.isfinite(L).all() and np.isfinite(values).all()):
        raise LmmError("The hypothesis has numbers that are missing or infinite. Give finite ones.")
    check_magnitudes([*np.abs(L).max(axis=1), np.abs(values).max(initial=1)], "The hypothesis")
    if isinstance(hypothesis, pd.DataFrame):
        labels = list(hypothesis.index)
    return L, values, labels or list(range(len(L)))


def _read_matrix(given: object, names: Sequence[str]) -> Floats:
    if isinstance(given, dict | pd.Series):
        given = pd.Series(given).to_frame().T
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        for name in given.columns:
            if name not in names:
                raise _unknown(str(name), names)
        if given.columns.has_duplicates:
            raise LmmError("The hypothesis names a coefficient twice. Give each one column.")
        given = given.reindex(columns=list(names), fill_value=0.0)
    entries = real_array(given, "The hypothesis")
    require_room(6 * entries.size, f"A hypothesis of shape {entries.shape}", "Test fewer restrictions.")
    L = np.array(entries, np.float64, ndmin=2)
    if L.ndim != 2 or L.shape[1] != len(names):
        raise LmmError(
            f"The hypothesis has shape {L.shape}. Give a column for each of the {len(names)} coefficients "
            f"({listing(names)}), or text such as '{names[-1]} = 0'."
        )
    return L


def _unknown(name: str, names: Sequence[str]) -> LmmError:
    return LmmError(
        f"The hypothesis names {name!r}, which is not a coefficient.{did_you_mean(name, names)} The "
        f"coefficients are {listing(names, 10)}. For a whole term, name all of its own, or use anova()."
    )


def _independent(L: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The earliest rows that imply the others."""
    sizes = np.abs(L).max(axis=0)
    scaled = L[:, sizes > 0] / sizes[sizes > 0]
    basis, levels = np.zeros_like(scaled), np.zeros(len(L))  # orthonormal rows, and their values
    kept: list[int] = []
    for position, row in enumerate(scaled):
        rest, value, reach = row, values[position], abs(values[position])
        for _ in range(2):
            along = basis[: len(kept)] @ rest
            rest, value = rest - along @ basis[: len(kept)], value - along @ levels[: len(kept)]
            reach += np.linalg.norm(along) * np.linalg.norm(levels)
        if (size := np.linalg.norm(rest)) > 1e-11 * np.linalg.norm(row):
            basis[len(kept)], levels[len(kept)] = rest / size, value / size
            kept.append(position)
        elif abs(value) > 1e-8 * reach:
            raise LmmError(
                f"Restriction {position + 1} of the hypothesis cannot hold together with those before it. "
                "Remove it, or mend its value."
            )
    return L[kept], values[kept]


class _TextReader:
    """Linear equations. A linear form is a vector: the coefficients' weights, and then a constant.

    Names such as `poly(x, 2)[1]` or `f[T.a-b]` need no quotes, as the longest known name is matched first.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names = text, names
        self.positions = {"(Intercept)": names.index("Intercept")} if "Intercept" in names else {}
        self.positions |= {name: position for position, name in enumerate(names)}
        longest_first = sorted(self.positions, key=len, reverse=True)
        known = "|".join(re.escape(name) for name in longest_first if not re.fullmatch(_NUMBER, name))
        self.token = rf"(?P<name>{known or '(?!)'})(?![\w.:\[])|`(?P<quoted>[^`]*)`(?![:\[])"
        self.token += rf"|(?P<number>{_NUMBER})|(?P<sign>==?|[-+*/(),;\s])|(?P<other>{_WORD})"

    def labels(self) -> list[str]:
        """The text of each of `restrictions`."""
        equations = [[""]]
        for match in re.finditer(self.token, self.text):
            if match["sign"] in (",", ";"):
                equations.append([""])
            elif match["sign"] in ("=", "=="):
                equations[-1].append("")
            else:
                equations[-1][-1] += match[0]
        labels = []
        for *sides, last in ([side.strip() for side in equation] for equation in equations):
            labels += [f"{side} = {last}" for side in sides] or [last]
        return [label for label in labels if label]

    def restrictions(self) -> Floats:
        """A form that should be zero for each equation. They are separated by commas or semicolons."""
        check_length("The hypothesis", self.text)
        source = re.sub(self.token, self._translate, self.text).strip()
        most = max(source.count(",") + 1, source.count("="))
        require_room(4 * most * len(self.names), f"A hypothesis of {most:,} restrictions", "Test fewer.")
        rows = []
        for equation in source.removesuffix(",").split(",") if source else ():
            *sides, last = (
                self._form(parse_expression(side, self._complain)) for side in equation.split("=")
            )
            rows.extend([side - last for side in sides] or [last])
        return np.reshape(rows, (-1, len(self.names) + 1))

    def _translate(self, match: re.Match[str]) -> str:
        if match["number"]:
            return f" {match['number']} "
        if match["sign"]:
            return {"==": "=", ";": ","}.get(match["sign"], match["sign"].strip() or " ")
        name = match["name"] or match["quoted"] or match[0]
        if name in self.positions:
            return f" c{self.positions[name]} "
        raise self._malformed() if name[0] in "<>!^" else _unknown(name, self.names)

    def _form(self, node: Node) -> Floats:
        form = np.zeros(len(self.names) + 1)
        if node.kind == "number":
            form[-1] = float(node.value)
        elif node.kind == "name":
            form[int(node.value[1:])] = 1.0
        elif node.kind in ("sum", "prefix", "group"):
            for sign, part in zip(node.tags or [node.value], node.args, strict=True):
                form += -self._form(part) if sign == "-" else self._form(part)
        elif node.kind == "infix" and node.value in ("*", "/"):
            return self._product(node.value, *map(self._form, node.args))
        else:
            raise self._malformed()
        return form

    def _product(self, symbol: str, left: Floats, right: Floats) -> Floats:
        if symbol == "*" and not left[:-1].any():
            return float(left[-1]) * right
        if right[:-1].any() or (symbol == "/" and not right[-1]):
            raise self._malformed()
        return left * float(right[-1]) if symbol == "*" else left / float(right[-1])

    def _complain(self, position: int, problem: str) -> LmmError:
        """The parser's position and most of its advice would be about the translated text."""
        if problem == TOO_DEEP:
            return LmmError(f"Cannot read the hypothesis {show(self.text)}: {problem}")
        return self._malformed()

    def _malformed(self) -> LmmError:
        return LmmError(
            f"The hypothesis {show(self.text)} is not a list of linear equations. Write them as in "
            f"'2 * {self.names[-1]} = 1', with commas between them."
        )
