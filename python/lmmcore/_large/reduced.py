"""The last pass: each chunk's rows, compressed. Merging is stacking and compressing again.

With `residual=` the single rows matter, and are only stacked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common.types import Codes, Floats
from .._errors import LmmError
from .._formula import Spec
from .._formula.matrices.matrix import MatrixBuilder
from .._formula.residual import places_in, read_covariates
from .._formula.tables.table import Table
from .._formula.tables.values import Categorical, Numbers, Value
from ..core import Columns, CompressedRows, Compression, Indicators, compress_rows
from .joining import join_factors, join_values
from .passes import SAME_DATA, Request

_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Reduced:
    """Weighted rows and pooled rows, which together have the cross-products of `num_rows` rows."""

    labels: dict[str, Categorical]  # as `Request.labels`
    codes: list[Codes]  # of the sparse fixed columns
    columns: list[Floats]  # the local ones first, and y last
    weights: Floats
    pool: Floats  # in the columns that are not local
    num_rows: int = 0
    log_weights: float = 0.0
    span: tuple[float, float] = (np.inf, -np.inf)  # a range that holds the first column
    is_compressed: bool = True
    places: tuple[Value, ...] = ()  # of `residual=`: the time, or the coordinates
    covariates: tuple[Floats, ...] = ()  # of its variance functions

    def __len__(self) -> int:
        return len(self.weights)

    def __sizeof__(self) -> int:
        return 8 * len(self) * (len(self.columns) + 2)

    @property
    def num_local(self) -> int:
        """The number of columns that enter the model once for each level."""
        return len(self.columns) - int(self.pool.shape[1])

    def take(self, rows: Any) -> Reduced:
        """Some of the weighted rows, without the pool and the totals."""
        return replace(
            self._relabelled(rows),
            columns=[each[rows] for each in self.columns],
            weights=self.weights[rows],
            pool=self.pool[:0],
            num_rows=0,
            log_weights=0.0,
        )

    def with_rows(self, rows: CompressedRows) -> Reduced:
        """These in place of its own, with the labels of their sources."""
        return replace(
            self._relabelled(rows.sources), columns=rows.columns, weights=rows.weights, pool=rows.pool
        )

    def _relabelled(self, rows: Any) -> Reduced:
        labels = {key: factor.take(rows) for key, factor in self.labels.items()}
        places, covariates = (
            tuple(each.take(rows) for each in self.places),
            tuple(x[rows] for x in self.covariates),
        )
        codes = [each[rows] for each in self.codes]
        return replace(self, labels=labels, codes=codes, places=places, covariates=covariates)

    def carrying_pool(self) -> Reduced:
        """The same cross-products without pooled rows. This is spent, a column at a time."""
        rows = CompressedRows(np.arange(len(self)), self.columns, self.weights, self.pool)
        rows.spread_pool()
        return self.with_rows(rows)


def merge_reduced(parts: list[Reduced]) -> Reduced:
    """Empties the list, so that a part that nobody else holds is freed a column at a time."""
    stacks = [list(stack) for stack in zip(*(part.columns for part in parts), strict=True)]
    pools, num_local = [part.pool for part in parts], parts[0].num_local
    stacked = Reduced(
        {key: join_factors([part.labels[key] for part in parts]) for key in parts[0].labels},
        [np.concatenate(stack) for stack in zip(*(part.codes for part in parts), strict=True)],
        [],
        np.concatenate([part.weights for part in parts]),
        pools[0],
        sum(part.num_rows for part in parts),
        sum(part.log_weights for part in parts),
        (min(part.span[0] for part in parts), max(part.span[1] for part in parts)),
        parts[0].is_compressed,
        tuple(map(join_values, zip(*(part.places for part in parts), strict=True))),
        tuple(map(np.concatenate, zip(*(part.covariates for part in parts), strict=True))),
    )
    parts.clear()
    columns = (_joined(stacks.pop(0)) for _ in range(len(stacks)))
    if not stacked.is_compressed:
        return replace(stacked, columns=list(columns))
    keys = [*(factor.codes for factor in stacked.labels.values()), *stacked.codes]
    return stacked.with_rows(compress_rows(keys, columns, stacked.weights, num_local=num_local, pools=pools))


def _joined(stack: list[Floats]) -> Floats:
    """One part is not copied here, since the core copies what it takes."""
    return stack[0] if len(stack) == 1 else np.concatenate(stack)


class Plan:
    """Which of a Reduced's columns is which of the model's. One that the model repeats is held once."""

    def __init__(self, request: Request, spec: Spec, *, sparse: bool) -> None:
        self.request, self.spec, self._sparse = request, spec, sparse
        no_rows: dict[str, Value] = {
            key: Numbers([np.empty(0) for _ in range(variable.width)], True)
            if variable.levels is None
            else Categorical(np.empty(0, np.int32), variable.levels, "declared")
            for key, variable in spec.predictors.items()
        }
        self._X, self._Z = self._build(no_rows, 0)
        listed = _listed(self._X, self._Z)
        distinct = list(dict.fromkeys(id(column) for column in listed if column is not None))
        self._slots = [None if column is None else distinct.index(id(column)) for column in listed]
        self._sources = [self._slots.index(slot) for slot in range(len(distinct))]
        num_effects = sum(Z.num_columns for Z in self._Z)
        self._num_slopes = len(set(self._slots[:num_effects]) - {None})
        self._num_local = len(set(self._slots[: num_effects + len(self._X.sparse)]) - {None})
        self.width = len(distinct) + 1

    def _build(self, values: Mapping[str, Value], num_rows: int) -> tuple[Columns, list[Columns]]:
        builder = MatrixBuilder(values, num_rows)
        X = builder.build(self.spec.fixed, sparse=self._sparse)
        return X, [builder.build(layout, sparse=False) for layout in self.spec.random]

    def read(self, table: Table) -> Reduced | None:
        """A chunk's rows, or None if none is in use."""
        frame = self.request.frame(table, self.spec.learned)
        selected = frame.select_rows()
        num_rows = selected.used
        if not num_rows:
            return None
        try:
            values = {key: self.spec.conform(key, value) for key, value in frame.values("predictor").items()}
        except LmmError:
            raise LmmError(
                f"a predictor has a type or a level that it did not have before. {SAME_DATA}"
            ) from None
        y, offset, weights = frame.total("response"), frame.total("offset"), frame.total("weights")
        assert y is not None
        y = y if offset is None else y - offset
        weights = np.ones(num_rows) if weights is None else weights
        labels, places = self.request.labels(frame), places_in(frame)
        functions = self.request.residual.functions if self.request.residual else ()
        covariates = read_covariates(functions, frame.values("residual covariate"), selected)

        parts, step = [], max(4096, _NUMBERS_AT_ONCE // self.width)
        for first in range(0, num_rows, step):
            rows: Any = slice(first, first + step)
            size = len(y[rows])
            X, Z = self._build({key: value.take(rows) for key, value in values.items()}, size)
            listed = _listed(X, Z)
            columns: list[Any] = [*(listed[source] for source in self._sources), y[rows]]
            given = Reduced(
                {key: factor.take(rows) for key, factor in labels.items()},
                [part.codes for part in X.sparse],
                columns,
                weights[rows],
                np.empty((0, self.width - self._num_local)),
                size,
                float(np.log(weights[rows]).sum()),
                (columns[0].min(), columns[0].max()),
                self.request.residual is None,
                tuple(each.take(rows) for each in places),
                tuple(each[rows] for each in covariates),
            )
            parts.append(merge_reduced([given]))
        return parts[0] if len(parts) == 1 else merge_reduced(parts)

    def matrices(self, columns: list[Floats], codes: list[Codes]) -> tuple[Columns, list[Columns]]:
        """X, and each term's Z."""
        size = len(columns[0])
        take: Callable[[], Floats | None] = (None if s is None else columns[s] for s in self._slots).__next__
        Z = [Columns(size, own.num_columns, {j: take() for j in range(own.num_columns)}) for own in self._Z]
        pairs = zip(self._X.sparse, codes, strict=True)
        sparse = tuple([Indicators(part.start, own, take()) for part, own in pairs])
        return Columns(size, self._X.num_columns, {j: take() for j in sorted(self._X.dense)}, sparse), Z

    def compression(self, reduced: Reduced) -> Compression:
        """With one random slope, the largest variance of a row is at an end of its range."""
        ends = self.matrices([np.array(reduced.span)] * self.width, reduced.codes)[1]
        extremes = [Z.to_array() for Z in ends] if self._num_slopes <= 1 else None
        return Compression(reduced.num_rows, reduced.log_weights, extremes, self.request.weights is not None)


def _listed(X: Columns, Z: list[Columns]) -> list[Floats | None]:
    effects = [own.dense[j] for own in Z for j in range(own.num_columns)]
    return [*effects, *(part.values for part in X.sparse), *(X.dense[j] for j in sorted(X.dense))]
