"""A design on some of its rows, for the fits that the compiled core cannot make in one call."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._common.sharing import data_of
from ..._common.types import Codes, Floats, Positions
from .._compiled import Compiled
from .._input.columns import Columns
from .._input.entries import entries_of_rows
from .._input.grouping import Grouping
from .._input.residual import ResidualData, unchecked_residual
from .._input.terms import Term


def rows_of_clusters(clusters: Codes, drawn: Codes) -> tuple[Positions, Positions]:
    """The rows of the drawn clusters in turn, and for each the number of its draw."""
    sizes = np.bincount(clusters)
    draws = np.repeat(np.arange(len(drawn)), sizes[drawn])
    shifts = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
    return np.argsort(clusters, kind="stable")[np.arange(len(draws)) + shifts[draws]], draws


def on_subset(
    compiled: Compiled, rows: Positions, clusters: Codes | None = None, draws: Positions | None = None
) -> Compiled:
    """A grouping that is nested in the `clusters` gets new levels in each of the rows' `draws`."""

    def regrouped(grouping: Grouping) -> tuple[Grouping, Positions]:
        labels = grouping.codes[rows].astype(np.int64)
        if clusters is not None and draws is not None and grouping.is_nested_in(Grouping(clusters, 0)):
            labels += draws * grouping.num_levels
        return Grouping.from_labels(labels)

    terms = []
    for term in compiled.terms:
        starts, grouping, Z = term.entries
        if starts is None:
            (grouping, levels), Z = regrouped(grouping), _take(Z, rows)
        else:
            starts, taken = entries_of_rows(starts, rows)
            (grouping, levels), Z = Grouping.from_labels(grouping.codes[taken]), _take(Z, taken)
        known = None if term.known is None else term.known.with_rows(term.known.rows[levels])
        structure, basis = None if term.basis else term.structure, term.basis or None
        terms.append(
            Term(
                grouping,
                Z,
                structure=structure,
                hom=term.hom,
                basis=basis,
                known=known,
                name=term.name,
                starts=starts,
            )
        )
    residual = None
    if compiled.residual is not None:
        data = data_of(compiled.residual)
        groups = None if data.grouping is None else regrouped(data.grouping)[0]
        residual = unchecked_residual(_take_residual(data, rows, groups))
    X, weights = _take(compiled.X, rows), _of(compiled.weights, rows)
    return Compiled(
        X, tuple(terms), weights, compiled.sigma, compiled.threads, residual, names=compiled.names
    )


def _of(values: Floats | None, rows: Positions) -> Floats | None:
    return None if values is None else values[rows]


def _take(matrix: Columns, rows: Positions) -> Columns:
    dense = {position: _of(values, rows) for position, values in matrix.dense.items()}
    sparse = tuple(
        replace(part, codes=part.codes[rows], values=_of(part.values, rows)) for part in matrix.sparse
    )
    return Columns(len(rows), matrix.num_columns, dense, sparse)


def _take_residual(data: ResidualData, rows: Positions, groups: Grouping | None) -> ResidualData:
    """Arms and strata keep their numbers, and so do visits."""
    arms, strata = (each and Grouping(each.codes[rows], each.num_levels) for each in (data.arms, data.strata))
    cov, times = None, _of(data.times, rows)
    if data.cov is not None and groups is not None:
        entries = data.cov[rows][:, rows].tocoo()
        entries.data *= groups.codes[entries.row] == groups.codes[entries.col]  # Copies are independent.
        cov, times = entries.tocsr(), np.arange(len(rows), dtype=np.float64)
        cov.eliminate_zeros()
    return data._replace(
        num_rows=len(rows),
        grouping=groups,
        times=times,
        coordinates=tuple(each[rows] for each in data.coordinates),
        arms=arms,
        strata=strata,
        covariates=tuple(each[rows] for each in data.covariates),
        offset=_of(data.offset, rows),
        cov=cov,
        known_variances=None,
    )
