"""The inverse of the additive genetic relationships, straight from a pedigree."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from ._ancestry import Ancestry, parents_halves, read_ancestry
from ._common.keywords import refuses_unknown
from ._common.types import Floats, Sparse
from ._errors import LmmError
from ._formula.known import KnownLevels, LabelledCovariance, Precision
from ._formula.tables.table import TableLike
from ._wording import count, listing
from .core import KnownCovariance, inbreeding

# An individual with less genetic variance of its own than this is a copy of its parents, to working accuracy.
_LEAST_VARIANCE = 1e-8


class Pedigree(Precision):
    """The inverse of a pedigree's additive relationship matrix, from `pedigree`: a value for `known=`.

    Identical twins share a row, which `labels` names after the first of them.
    """

    def __init__(self, ancestry: Ancestry) -> None:
        labels, _, genome, *parents = ancestry
        firsts = np.flatnonzero(genome == np.arange(len(genome)))
        rows = np.searchsorted(firsts, genome) if len(firsts) < len(genome) else genome
        mothers, fathers = (np.where(each[firsts] < 0, -1, rows[each[firsts]]) for each in parents)
        coefficients, variances = inbreeding(mothers, fathers)
        self._labels, self._inbreeding = labels[firsts], coefficients[rows]
        _require_variation(variances, self._labels)
        self._matrix = _inverse_relationships(parents_halves(mothers, fathers), variances)
        covariance = KnownCovariance.from_precision(
            self._matrix, name="pedigree", diagonal=1 + coefficients, log_det=float(np.log(variances).sum())
        )
        self._known = LabelledCovariance(covariance, KnownLevels(labels, rows))

    @property
    def inbreeding(self) -> pd.Series:
        """The inbreeding coefficient of every individual, by label."""
        return pd.Series(self._inbreeding, self._known.levels.labels.copy(), name="inbreeding", copy=True)

    def __repr__(self) -> str:
        inbred = np.count_nonzero(self._inbreeding)
        return f"<Pedigree of {count(len(self._inbreeding), 'individual')}, {inbred:,} inbred>"


@refuses_unknown
def pedigree(data: TableLike, *, person: str, mother: str, father: str, twins: str | None = None) -> Pedigree:
    """The additive genetic relationships of a pedigree of any size, as a value for `known=`.

    They are those of `kinship`, inbreeding included, but only their sparse inverse is formed. Parents
    without a row are founders, and have effects like everybody else.

    Args:
        data: A table with at least one row for each person, in any order.
        person: The column of the people's labels.
        mother: The column of their mothers' labels, missing where unknown. She needs no row of her own;
            if she has one, it is under the same label.
        father: Likewise.
        twins: A column whose label is shared by identical twins, and missing for everybody else.

    Raises:
        LmmError: If someone is their own ancestor, has two mothers or fathers, or is both a mother and a
            father.

    >>> import lmmcore as lmm
    >>> calves = {"id": ["a", "b", "c"], "dam": ["m", "m", "a"], "sire": ["f", "f", "b"]}
    >>> lmm.pedigree(calves, person="id", mother="dam", father="sire").inbreeding.to_dict()
    {'a': 0.0, 'b': 0.0, 'c': 0.25, 'm': 0.0, 'f': 0.0}
    """
    return Pedigree(read_ancestry(data, person, mother, father, twins))


def _inverse_relationships(halves: Sparse, variances: Floats) -> Sparse:
    """T' diag(1 / variances) T, where T is I less the halves."""
    steps = sparse.identity(len(variances), format="csr") - halves
    return steps.T.tocsr() @ (sparse.diags(1 / variances) @ steps)


def _require_variation(variances: Floats, labels: pd.Index) -> None:
    if (is_copy := variances < _LEAST_VARIANCE).any():
        raise LmmError(
            f"The parents of {listing(labels[is_copy].tolist())} are so inbred that their offspring do not "
            "vary, and the relationships have no inverse. Give each inbred line one label, or use kinship()."
        )
