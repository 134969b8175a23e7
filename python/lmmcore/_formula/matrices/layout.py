"""Which columns a list of terms has, given what its variables are. No rows are involved."""

from __future__ import annotations

import itertools
import math
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.types import Floats
from ..._errors import LmmError
from ..._wording import listing
from ..text.terms import Formula, Product
from .coding import Coding, Predictor, code

MAX_COLUMNS = 10_000
_MAX_DENSE_WIDTH = 12

# The factors that take part in a run, each with whether it is reduced to contrasts.
_Scope = dict[str, bool]


# One column of a coding.
Pick = tuple[Coding, int]


@dataclass(frozen=True, eq=False)
class Run:
    """All products of one column from each coding, from column `start`. The first coding varies fastest."""

    start: int
    codings: tuple[Coding, ...]

    @cached_property
    def is_sparse(self) -> bool:
        """Whether it has so many indicators of levels that they are better kept as codes."""
        return (
            any(each.levels is not None for each in self.codings)
            and width_of(self.codings) > _MAX_DENSE_WIDTH
        )

    @cached_property
    def columns(self) -> list[tuple[Pick, ...]]:
        """What each column is the product of."""
        return combinations_of(self.codings)


def width_of(codings: Sequence[Coding]) -> int:
    """The number of `combinations_of` them."""
    return math.prod([len(coding.names) for coding in codings])


def combinations_of(codings: Sequence[Coding]) -> list[tuple[Pick, ...]]:
    """One column from each coding, the first varying fastest."""
    choices = [[(coding, column) for column in range(len(coding.names))] for coding in reversed(codings)]
    return [picks[::-1] for picks in itertools.product(*choices)]


def column_name(picks: Sequence[Pick]) -> str:
    """The name of their product."""
    return ":".join([coding.names[column] for coding, column in picks]) or "Intercept"


class TermColumns(NamedTuple):
    """A term of the formula and its columns."""

    name: str
    variables: Product
    columns: range


@dataclass(frozen=True, eq=False)
class ColumnLayout:
    """The columns of a model matrix."""

    names: tuple[str, ...]
    terms: tuple[TermColumns, ...]
    runs: tuple[Run, ...]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.names)

    def index(self) -> pd.Index:
        """The names as a pandas index of the caller's own."""
        return self._index.view()

    def series(self, values: Floats) -> pd.Series:
        """A copy of a number for each column, by name. pandas copies a Series faster than it builds one."""
        numbers, template = _template(self.names, threading.get_ident())
        numbers[:] = values
        return template.copy()


@lru_cache(maxsize=64)
def _template(names: tuple[str, ...], thread: int) -> tuple[Floats, pd.Series]:
    """An array that only this thread writes to, and a Series that shares its memory."""
    numbers = np.zeros(len(names))
    return numbers, pd.Series(numbers, pd.Index(names), copy=False)


def lay_out(
    formula: Formula, products: tuple[Product, ...], predictors: Mapping[str, Predictor]
) -> ColumnLayout:
    """Columns for the terms, with factors coded so that no column is redundant by construction."""
    names: list[str] = []
    terms, runs = [], []
    spanned: set[frozenset[str]] = set()
    for product in products:
        term_name, first = formula.name_of(product), len(names)
        _check_width(term_name, math.prod(predictors[key].width for key in product))
        factors = [key for key in product if predictors[key].levels is not None]
        for scope in _merged(_new_scopes(product, factors, spanned)):
            present = [key for key in product if key in scope or key not in factors]
            codings = tuple(code(key, predictors[key], reduced=scope.get(key, False)) for key in present)
            runs.append(Run(len(names), codings))
            names.extend(map(column_name, combinations_of(codings)))
        _check_width(term_name, len(names))
        terms.append(TermColumns(term_name, product, range(first, len(names))))
    if len(set(names)) < len(names):
        repeated = [name for name, number in Counter(names).items() if number > 1]
        raise LmmError(
            f"Several coefficients would be named {listing(repeated)}. Rename the column or level."
        )
    return ColumnLayout(tuple(names), tuple(terms), tuple(runs))


def _check_width(term_name: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise LmmError(
            f"With the term {term_name!r} the model has at least {width:,} columns; the limit is "
            f"{MAX_COLUMNS:,}. Make a factor with very many levels a random effect, as in (1 | group)."
        )


def _new_scopes(product: Product, factors: list[str], spanned: set[frozenset[str]]) -> list[_Scope]:
    """A term spans the contrasts of every subset of its factors. These are the subsets not yet spanned."""
    whole = frozenset(product)
    numeric = whole.difference(factors)
    has_margins = all(whole - {factor} in spanned for factor in factors)
    scopes = []
    for size in range(len(factors) if has_margins else 0, len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            if numeric.union(subset) not in spanned:
                spanned.add(numeric.union(subset))
                scopes.append(dict.fromkeys(subset, True))
    return scopes


def _merged(scopes: list[_Scope]) -> list[_Scope]:
    """Fewer runs of the same span: A, and A times the contrasts of f, are A times all levels of f."""
    arrivals: dict[frozenset[tuple[str, bool]], int] = {}
    merged: dict[int, _Scope] = {}
    for arrival, scope in enumerate(sorted(scopes, key=len)):
        while True:
            key = frozenset(scope.items())
            without = {factor: key - {(factor, True)} for factor, is_reduced in scope.items() if is_reduced}
            partners = [(arrivals[rest], factor) for factor, rest in without.items() if rest in arrivals]
            if not partners:
                break
            earliest, factor = min(partners)
            del arrivals[frozenset(merged.pop(earliest).items())]
            scope = {**scope, factor: False}
        arrivals[key], merged[arrival] = arrival, scope
    return list(merged.values())
