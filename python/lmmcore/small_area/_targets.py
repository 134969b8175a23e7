"""Which mixed parameters offset + l'beta + h'v are wanted: at most one for each cluster."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._by_label import find_labels
from .._common.checks import finite_array
from .._common.sharing import data_of
from .._common.types import Floats, Positions
from .._errors import LmmError
from .._fit import Fit
from .._formula.tables.table import Table, TableLike
from .._formula.variables.frame import Frame, Rows
from .._formula.variables.groups import GroupLevels, group_rows
from .._wording import listing
from ..core import Columns
from ._clusters import Clusters, column_sums, side_by_side

# Multipliers of named effects: the same for all clusters, or a row for each.
Loadings: TypeAlias = "ArrayLike | Mapping[str, float] | pd.Series | pd.DataFrame"


class Targets(NamedTuple):
    """The parameters are the last axis."""

    clusters: Clusters
    labels: pd.Index
    places: Positions | slice  # of their clusters
    fixed: Floats  # l
    random: Floats  # h, for the formula's effects
    offset: Floats | float


def cluster_means(fit: Fit) -> Targets:
    """The mean over each cluster's fitted rows."""
    bound, levels = data_of(fit).bound, _levels(fit)
    clusters = _clusters(fit)
    means = _means(clusters.codes, clusters.count, bound.X, clusters.given_Z, bound.offset)
    return Targets(clusters, levels.index(), slice(None), *means)


def population_means(fit: Fit, population: TableLike) -> Targets:
    """The mean over each cluster's rows of a table."""
    spec, levels = data_of(fit).bound.spec, _levels(fit)
    formula, population = spec.formula, data_of(fit).collected(population)
    frame = Frame(formula, Table(population, formula.columns), spec.learned)
    frame.add("group", formula.groupers, as_labels=True)
    _require_complete(frame.select_rows())
    new = spec.on(population, random=True, allow_new_groups=True)
    _require_complete(new.rows)
    factors = [frame.factors("group")[key].without_unused() for key in levels.variables]
    grouping, own = group_rows(levels.name, levels.variables, levels.names, factors)

    codes = np.argsort(own.order)[grouping.codes]
    fitted = np.empty(len(own), np.intp)
    fitted[codes] = new.codes[levels.name]
    unsampled = fitted < 0
    if unsampled.all():
        raise LmmError(
            f"No {levels.name!r} of the population was in the fitted data: it has "
            f"{listing(own.index().tolist(), 3)}, and the fit has {listing(levels.index().tolist(), 3)}. "
            "Give both the same labels, or list the sampled clusters too."
        )
    places = np.argsort(levels.order)[fitted]
    places[unsampled] = len(levels) + np.arange(unsampled.sum())
    clusters = _clusters(fit, int(unsampled.sum()))
    means = _means(codes, len(own), new.X, side_by_side(list(new.Z.values())), new.offset)
    return _estimable(fit, Targets(clusters, own.index(), places, *means))


def combinations(fit: Fit, fixed: Loadings, random: Loadings) -> Targets:
    """Given l and h. A DataFrame among them chooses the clusters."""
    levels = _levels(fit)
    labels = levels.index()
    places: Positions | slice = slice(None)
    for frame, other in ((fixed, random), (random, fixed)):
        is_matrix = not isinstance(other, pd.DataFrame | Mapping) and finite_array(other, "l or h").ndim > 1
        if isinstance(frame, pd.DataFrame) and is_matrix:
            raise LmmError(
                "One of l and h names its clusters and the other does not. Give both as DataFrames."
            )
    for name, given in (("l", fixed), ("h", random)):
        if isinstance(given, pd.DataFrame):
            places = np.sort(find_labels(given.index, labels, name, "fitted clusters"))
            labels = labels[places]
            break
    if not len(labels):
        raise LmmError("l and h have no rows. Give a row for each cluster of interest.")
    fixed = _read_loadings(fixed, "l", labels, data_of(fit).bound.spec.fixed.index(), "fixed effects")
    random = _read_loadings(
        random, "h", labels, pd.Index(data_of(fit).bound.spec.effect_names(levels.name)), "random effects"
    )
    return _estimable(fit, Targets(_clusters(fit), labels, places, fixed, random, 0.0))


def _clusters(fit: Fit, unsampled: int = 0) -> Clusters:
    return Clusters(data_of(fit).design, fit.solution, _levels(fit).order, unsampled)


def _levels(fit: Fit) -> GroupLevels:
    (group,) = data_of(fit).bound.spec.groups.values()
    return group.levels


def _require_complete(rows: Rows) -> None:
    if not rows.total:
        raise LmmError("The population has no rows. Give a row of covariate means for each cluster.")
    if rows.keep is not None:
        raise LmmError(
            f"The population misses values of {listing(list(rows.missing_by_variable))} in "
            f"{rows.where(~rows.keep)}. Fill them in, or drop those rows."
        )


def _means(
    codes: Positions, count: int, X: Columns, Z: Columns, offset: Floats | None
) -> tuple[Floats, Floats, Floats | float]:
    sizes = np.bincount(codes, minlength=count)
    shift = 0.0 if offset is None else np.bincount(codes, offset, count) / sizes
    return column_sums(X, codes, count) / sizes, column_sums(Z, codes, count) / sizes, shift


def _read_loadings(given: Loadings, name: str, labels: pd.Index, names: pd.Index, noun: str) -> Floats:
    """Effects x clusters. Where effects are named, the others are zero."""
    loadings = np.zeros((len(names), len(labels)))
    if isinstance(given, pd.DataFrame):
        rows = find_labels(given.index, labels, name, "clusters of l")
        if len(rows) < len(labels):
            raise LmmError(
                f"l has {len(labels):,} clusters and h has {len(rows):,}. Give both the same ones."
            )
        loadings[np.ix_(find_labels(given.columns, names, name, noun), rows)] = finite_array(given, name).T
    elif isinstance(given, Mapping | pd.Series):
        named = finite_array([value for _, value in given.items()], name)
        if named.ndim != 1:
            raise LmmError(f"{name} must map names to single numbers. To vary by cluster, give a DataFrame.")
        loadings[find_labels(given.keys(), names, name, noun)] = named[:, None]
    else:
        array = np.atleast_1d(finite_array(given, name))
        if array.shape not in ((len(names),), (len(labels), len(names))):
            raise LmmError(
                f"{name} has shape {array.shape}. Give a number for each of the {noun}, "
                f"{listing(names.tolist())}, or a row of them for each of the {len(labels):,} clusters."
            )
        loadings[:] = np.atleast_2d(array).T
    return loadings


def _estimable(fit: Fit, targets: Targets) -> Targets:
    if fit.aliased:
        rows = Columns(len(targets.labels), len(targets.fixed), dict(enumerate(targets.fixed)))
        if (unknown := ~data_of(fit).design.is_estimable(rows)).any():
            raise LmmError(
                f"The parameter of {listing(targets.labels[unknown].tolist())} is not estimable: it depends "
                f"on the aliased {listing(fit.aliased)}. Leave those clusters out, or simplify the model."
            )
    return targets
