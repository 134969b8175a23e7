"""Some rows of a model, and what a worker does with them. cpp/engine/shards.h has the algebra."""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.keywords import refuses_unknown
from ..._common.sharing import data_of
from ..._common.types import Floats, MatrixLike
from ..._errors import LmmError
from .. import _native
from .._compiled import native_spec
from .._design import read_arrays
from .._input.alignment import aligned
from .._input.basis import number_parameters
from .._input.columns import Columns, densified
from .._input.grouping import Grouping
from .._input.reading import read_vector
from .._input.residual import Residual
from .._input.residual_checks import check_residual
from .._input.residual_times import steps_within
from .._input.terms import Term
from .._runtime import limit_blas, load_lapack, num_threads
from .compression import Compression, check_compression


@refuses_unknown
class Shard:
    """Some rows of a model with their response, for a `ShardedDesign`. It copies its arrays, and pickles.

    All shards have the same columns and terms, and each has all rows of its levels: equal labels in two
    shards are two levels. Within a shard a column may be zero or aliased, and a term may have one level.

    Args:
        X: As in `Design`. It is held dense.
        terms: As in `Design`.
        y: The response.
        weights: Positive precision weights.
        residual: As in `Design`, with each of its groups in one shard. Every shard needs the same labels of
            visits, arms and strata; if one lacks some, number them in a `Grouping` with the count of all.
        compression: What the rows stand for, if they come from `compress_rows`. Only the sums of
            `num_rows` and `log_weights` over the shards matter.
    """

    def __init__(
        self,
        X: MatrixLike | Columns,
        terms: Iterable[Term],
        y: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        residual: Residual | None = None,
        compression: Compression | None = None,
    ) -> None:
        columns, listed, checked = read_arrays(X, terms, weights, None)
        if not columns.num_rows:
            raise LmmError("A shard has no rows. Leave it out.")
        if any(term.known is not None for term in listed):
            raise LmmError("known= does not go with shards. Use one Design.")
        if residual is not None:
            check_residual(residual, columns.num_rows)
            if residual.structure == "known" or residual.fitted:
                raise LmmError("A Residual with cov= or fitted= does not go with shards. Use one Design.")
        check_compression(compression, checked, 0)
        response = read_vector(y, "y", columns.num_rows)
        self._rows = ShardRows(densified(columns), listed, response, checked, residual, compression)

    def __lmmcore_data__(self) -> ShardRows:
        return self._rows

    def __sizeof__(self) -> int:
        """Roughly, with the cross-products. Dask places its tasks by this."""
        rows = self._rows
        return 16 * len(rows.y) * (rows.X.num_columns + sum(term.num_effects for term in rows.terms) + 2)

    def __repr__(self) -> str:
        return f"<Shard of {len(self._rows.y):,} rows, terms {list(self._rows.terms)}>"


def rows_in(shard: Shard) -> ShardRows:
    """Its arrays."""
    if not isinstance(shard, Shard):
        raise LmmError(f"The shards must be Shard objects, not {type(shard).__name__}.")
    return data_of(shard)


@dataclass(frozen=True, eq=False)
class Agreement:
    """What all shards of a design share. It travels with each question, and `key` tells it from another."""

    conditioning: _native.Conditioning
    census: _native.Census
    sigma: float | None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


class _Built(NamedTuple):
    key: str
    shard: _native.Shard


@dataclass(eq=False)
class ShardRows:
    """The arrays of a shard or an outline. What is built from them is left out of a pickle."""

    X: Columns
    terms: tuple[Term, ...]
    y: Floats
    weights: Floats | None
    residual: Residual | None
    compression: Compression | None
    _built: _Built | None = None

    def __post_init__(self) -> None:
        self.y, self.weights = aligned(self.y), aligned(self.weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return ShardRows, (self.X, self.terms, self.y, self.weights, self.residual, self.compression)

    def spec(self, sigma: float | None) -> _native.DesignSpec:
        """It borrows the arrays."""
        numbers = number_parameters([term.basis for term in self.terms])
        return native_spec(self.X, self.terms, numbers, self.weights, sigma, self.residual, self.compression)

    def columns(self) -> list[Floats | None]:
        """Those of X, then of each Z, and y. None is ones."""
        matrices = [self.X, *(term.Z for term in self.terms)]
        return [*(own.dense[j] for own in matrices for j in range(own.num_columns)), self.y]

    @cached_property
    def steps(self) -> Floats:
        """The distances in time between neighbours in a group, ascending."""
        residual = self.residual
        assert residual is not None and residual.times is not None and residual.grouping is not None
        return np.sort(steps_within(residual.times, residual.grouping))

    def answer(self, agreement: Agreement, question: _native.Question) -> tuple[Floats, ...]:
        """The first question under an agreement builds the cross-products, which later ones use."""
        built, threads = self._built, num_threads(None)
        if built is None or built.key != agreement.key:
            spec = self.spec(agreement.sigma)
            shard = _native.Shard(spec, agreement.conditioning, agreement.census, self.y, threads)
            built = self._built = _Built(agreement.key, shard)
        uses_lapack = built.shard.dense_order >= _native.lapack_order() and load_lapack()
        with limit_blas(None) if uses_lapack else nullcontext():
            return tuple(built.shard.answer(question, threads, uses_lapack))


def on_rows(term: Term, grouping: Grouping, Z: Columns) -> Term:
    """A term with the same name and covariance structure, on other rows."""
    structure = None if term.basis else term.structure
    return Term(grouping, Z, structure=structure, hom=term.hom, basis=term.basis or None, name=term.name)
