"""The methods and algorithms by name, and what only some of them report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LmmError
from ._columns import Floats, frozen

LIKELIHOOD_METHODS = ("reml", "ml")
METHODS = (*LIKELIHOOD_METHODS, "3s", "henderson3")
THREE_STEP_ALGORITHMS = ("3s-v1", "3s-v2")
ALGORITHMS = ("auto", "fs", "ffs", "sfs", "fsfs", "csfs", *THREE_STEP_ALGORITHMS, "tsm")
TITLES = {"reml": "REML", "ml": "maximum likelihood", "3s": "3S", "henderson3": "Henderson's method III"}

# The first columns of the core's history. The entries of each term's covariance may follow.
_HISTORY = ("run", "iteration", "criterion", "gain", "step", "change", "sigma")


def require_likelihood(method: str, what: str) -> None:
    """Refuse `what` for a method that assumes no distribution."""
    if method not in LIKELIHOOD_METHODS:
        raise LmmError(
            f"{what} needs a likelihood, and a fit by {TITLES[method]} has none: it assumes no distribution. "
            "Use the fit's bootstrap(n, kind='residual') for inference, or fit with method='reml' or 'ml'."
        )


def read_history(
    details: Mapping[str, Floats], method: str, sizes: Sequence[int]
) -> tuple[dict[str, NDArray[Any]], list[Floats]]:
    """The columns that the algorithm fills in, and by term its covariances: steps x effects x effects."""
    table = details.get("history", np.empty((0, len(_HISTORY))))
    columns: dict[str, NDArray[Any]] = {}
    for position, (name, values) in enumerate(zip(_HISTORY, table.T, strict=False)):
        if position < 2:
            columns[name] = values.astype(np.int64)
        elif not np.isnan(values).all():
            columns["objective" if (name, method) == ("criterion", "3s") else name] = values.copy()
    entries = table[:, len(_HISTORY) :]
    return columns, split_covariances(entries.copy(), sizes) if entries.size else []


def read_findings(
    details: Mapping[str, Floats], method: str, algorithm: str, sizes: Sequence[int], is_aliased: bool
) -> dict[str, Any]:
    """The fields `notes`, `keep` and `raw_variances` of `Diagnostics`."""
    keep = raw = None
    if "keep" in details:
        keep = tuple(tuple(np.flatnonzero(part).tolist()) for part in _split(details["keep"].ravel(), sizes))
    if "raw" in details:
        raw = tuple(frozen(part) for part in _split(details["raw"].ravel(), sizes))
    holds = {
        "fixed_rank_deficient": is_aliased and (method == "3s" or algorithm in THREE_STEP_ALGORITHMS),
        "rank_deficient": keep is not None,
        "effects_absent": "effects_absent" in details,
        "coef_at_ols": "coef_at_ols" in details,
        "negative_variance": raw is not None and bool((details["raw"] < 0).any()),
    }
    return {"notes": tuple(name for name in holds if holds[name]), "keep": keep, "raw_variances": raw}


def _split(values: Floats, sizes: Sequence[int]) -> list[Floats]:
    return np.split(values, np.cumsum(sizes, dtype=int), axis=-1)[:-1]


def split_covariances(entries: Floats, sizes: Sequence[int]) -> list[Floats]:
    """Rows that start with each term's entries in turn, as rows x effects x effects for each term."""
    parts = _split(entries, [size * size for size in sizes])
    return [part.reshape(-1, size, size) for part, size in zip(parts, sizes, strict=True)]
