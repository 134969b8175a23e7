"""A pass reads every chunk and merges the results. Every pass must see the same data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import LmmError
from .._formula.binding import read_frame
from .._formula.matrices.chosen_contrasts import ContrastsLike
from .._formula.residual import add_residual
from .._formula.tables.sources import column_names, opened
from .._formula.tables.table import Table
from .._formula.tables.values import Categorical
from .._formula.tables.vectors import ExactNumbers, Vector
from .._formula.text.residual_formula import ResidualFormula
from .._formula.text.syntax import Node
from .._formula.text.terms import Formula
from .._formula.variables.expressions import Learned
from .._formula.variables.frame import Frame, Role
from .._labels import Labels, object_array, spelled
from .._wording import count, listing
from .joining import kind_of

Result = TypeVar("Result")

SAME_DATA = "The data is read several times, and must be the same each time."
_RESULTS_AT_ONCE = 8
_VALUES_IN_CACHE = 8192


@dataclass(frozen=True, eq=False)
class Request:
    """What is to be read from each chunk."""

    formula: Formula
    weights: str | None
    offset: str | None
    residual: ResidualFormula | None = None
    contrasts: ContrastsLike | None = None

    @cached_property
    def nodes(self) -> list[Node]:
        """The variables in use."""
        formula = self.formula
        keys = (formula.response, *formula.predictors, *formula.groupers, *formula.offsets)
        others = [*self.residual.places, *self.residual.covariates] if self.residual else []
        return [*(formula.nodes[key] for key in keys if key is not None), *self._residual_labels, *others]

    @property
    def _residual_labels(self) -> tuple[Node, ...]:
        return self.residual.labelled if self.residual else ()

    @cached_property
    def label_nodes(self) -> dict[str, Node]:
        """The variables whose labels a row keeps: those of the groupings, and of the residuals."""
        groupers = {key: self.formula.nodes[key] for key in self.formula.groupers}
        return groupers | {node.text: node for node in self._residual_labels}

    @cached_property
    def groupings(self) -> list[tuple[str, ...]]:
        """The variables of all that correlates two rows."""
        variables = [grouping.variables for grouping in self.formula.groupings.values()]
        if self.residual and self.residual.groups:
            variables.append(tuple(node.text for node in self.residual.groups))
        return list(dict.fromkeys(variables))

    def labels(self, frame: Frame) -> dict[str, Categorical]:
        """Those of `label_nodes`, once the rows are selected."""
        roles: tuple[Role, ...] = ("residual label", "group")
        found = {key: factor for role in roles for key, factor in frame.factors(role).items()}
        return {key: found[key] for key in self.label_nodes}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns in use, and any constants that are spelled like columns."""
        names = [part.value for node in self.nodes for part in node.walk() if part.kind == "name"]
        return tuple(dict.fromkeys(name for name in (*names, self.weights, self.offset) if name is not None))

    def vectors(self, table: Table) -> dict[str, Vector]:
        """A table's columns in use."""
        return {name: table.vector(name) for name in self.names if name in table}

    def frame(self, table: Table, learned: Learned) -> Frame:
        """A table's variables. It adds nothing to `learned`."""
        frame = read_frame(self.formula, table, copied(learned), self.weights, self.offset)
        if self.residual is not None:
            add_residual(self.residual, frame)
        return frame


def copied(learned: Learned) -> Learned:
    """States that an evaluation may add to."""
    return {text: dict(state) for text, state in learned.items()}


class Tally(NamedTuple):
    """What some chunks hold, whatever the order of their rows."""

    num_rows: int
    checksums: dict[str, int]
    kinds: dict[str, tuple[str, int]]  # with the first chunk that shows it


def add_tallies(tallies: Iterable[Tally]) -> Tally:
    """Refuses a column whose type changes."""
    num_rows, checksums, kinds = 0, dict[str, int](), dict[str, tuple[str, int]]()
    for tally in tallies:
        num_rows += tally.num_rows
        for name, checksum in tally.checksums.items():
            checksums[name] = (checksums.get(name, 0) + checksum) % 2**64
        for name, (kind, chunk) in tally.kinds.items():
            earlier, where = kinds.setdefault(name, (kind, chunk))
            if kind != earlier:
                raise LmmError(
                    f"{name!r} holds {earlier} in chunk {where} but {kind} in chunk {chunk}. Give it one "
                    "type in all chunks, as with the reader's dtype=."
                )
    return Tally(num_rows, checksums, kinds)


def hash_labels(labels: Labels) -> NDArray[np.uint64]:
    """Equal labels have equal hashes in every process, whether they are integers or floats."""
    if labels.dtype == object:
        values = object_array([spelled(label).encode(errors="replace") for label in labels.tolist()])
    else:
        values = np.add(labels, 0.0, dtype=np.float64)
    hashes: NDArray[np.uint64] = pd.util.hash_array(values, categorize=False)
    return hashes


def _checksum(vector: Vector) -> int:
    """Of the values that are present, modulo 2^64."""
    if isinstance(vector, Categorical):
        used = vector.without_unused()
        return int(used.lookup(hash_labels(used.levels), 0).sum(dtype=np.uint64))
    values, missing = vector if isinstance(vector, ExactNumbers) else (vector, np.isnan(vector))
    values, total = values[~missing] if missing.any() else values, 0
    for first in range(0, len(values), _VALUES_IN_CACHE):
        bits = (values[first : first + _VALUES_IN_CACHE].astype(np.float64) + 0.0).view(np.uint64)
        bits ^= bits >> np.uint64(32)  # Whole numbers end in zeros.
        total += int(bits.sum()) + int(bits @ bits)
    return total


@dataclass(frozen=True)
class Pass(Generic[Result]):
    """`read` takes a chunk that has rows. `merge` takes results in order, and may empty their list."""

    request: Request
    read: Callable[[Table], Result]
    merge: Callable[[list[Result]], Result]

    def on_chunk(self, number: int, data: Any) -> tuple[Tally, Result | None]:
        """Errors name the chunk, counted from 0."""
        try:
            table = Table(data, self.request.names)
            if not table.num_rows:
                return Tally(0, {}, {}), None
            vectors = self.request.vectors(table)
            checksums = {name: _checksum(vector) for name, vector in vectors.items()}
            kinds = {name: (kind, number) for name, vector in vectors.items() if (kind := kind_of(vector))}
            return Tally(table.num_rows, checksums, kinds), self.read(table)
        except LmmError as error:
            raise LmmError(f"In chunk {number}: {error}") from None

    def combine(self, *parts: tuple[Tally, Result | None]) -> tuple[Tally, Result | None]:
        """The same for several chunks together."""
        tally = add_tallies(own for own, _ in parts)
        results = [result for _, result in parts if result is not None]
        return tally, self.merge(results) if results else None


class Source:
    """Chunks that can be read any number of times."""

    _first: Tally | None = None

    def run(self, each: Pass[Result]) -> Result:
        """The merged result."""
        tally, result = self._run(each)
        self.check(tally)
        assert result is not None
        return result

    def _run(self, each: Pass[Result]) -> tuple[Tally, Result | None]:
        raise NotImplementedError

    def check(self, tally: Tally) -> None:
        """Refuse data that is not that of the first pass."""
        first = self._first = self._first or tally
        if not first.num_rows:
            raise LmmError("The data has no rows.")
        if tally.num_rows != first.num_rows:
            advice = "" if tally.num_rows else " Make a new iterator in each call of chunks()."
            raise LmmError(
                f"The data had {count(first.num_rows, 'row')} at first, and then {tally.num_rows:,}. "
                f"{SAME_DATA}{advice}"
            )
        if changed := [name for name, own in first.checksums.items() if tally.checksums.get(name) != own]:
            raise LmmError(
                f"The values of {listing(changed)} changed between two readings. {SAME_DATA} Seed whatever "
                "is random, and leave the files alone meanwhile."
            )


class Chunks(Source):
    """From a callable, in this process."""

    def __init__(self, chunks: Any) -> None:
        if not callable(chunks):
            raise LmmError(
                f"chunks must be a function that returns the tables, not a {type(chunks).__name__}, because "
                "they are read more than once. An example: lambda: map(pd.read_parquet, paths)."
            )
        self._chunks = chunks

    def column_names(self) -> list[str]:
        """Those of the first chunk."""
        for table in self._tables():
            return column_names(opened(table))
        raise LmmError("The data has no rows.")

    def _tables(self) -> Iterable[Any]:
        tables = self._chunks()
        is_table = isinstance(tables, Mapping) or hasattr(type(tables), "columns")
        if is_table or isinstance(tables, str) or not isinstance(tables, Iterable):
            raise LmmError(
                f"chunks() returned a {type(tables).__name__}. It must return an iterable of tables, such as "
                "a list or a generator."
            )
        return tables

    def _run(self, each: Pass[Result]) -> tuple[Tally, Result | None]:
        tally, results = Tally(0, {}, {}), list[Result]()
        # No variable holds a table while the next is read.
        for own, result in map(each.on_chunk, itertools.count(), self._tables()):
            tally = add_tallies([tally, own])
            results.extend([] if result is None else [result])
            del result
            if _is_due(results):
                results = [each.merge(results)]
        return tally, each.merge(results) if results else None


def _is_due(results: list[Any]) -> bool:
    """Results with a length wait until they are half that of the first, so merging takes linear time."""
    if len(results) > 1 and hasattr(results[0], "__len__"):
        return 2 * sum(map(len, results[1:])) >= len(results[0])
    return len(results) >= _RESULTS_AT_ONCE
