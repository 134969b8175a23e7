"""A covariance between the levels of a grouping that is known up to a factor."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.keywords import refuses_unknown
from ..._common.sharing import data_of
from ..._common.types import AnyArray, Codes, Floats, MatrixLike, Sparse, frozen
from ..._errors import LmmError
from ..._wording import count
from .known_matrix import KnownMatrix, LabelsOf, read_square, require_semidefinite, symmetrised
from .reading import read_vectors


class _Checked(NamedTuple):
    whole: KnownMatrix
    rows: Codes


@refuses_unknown
class KnownCovariance:
    """A checked copy of a covariance between levels, for `Term(known=)`. Terms may share it.

    Rows of the matrix that no level has are kept, and get predictions: see `Solution.blup`.

    Args:
        matrix: Symmetric and positive semi-definite, as an array or a SciPy sparse matrix.
        rows: For each level in order, its row of the matrix. By default the matrix has just the levels.
        labels: What messages call each row of the matrix.
        name: What messages call the grouping.
    """

    __slots__ = ("_rows", "_whole")
    _whole: KnownMatrix
    _rows: Codes

    def __init__(
        self,
        matrix: MatrixLike,
        *,
        rows: ArrayLike | None = None,
        labels: Iterable[object] | None = None,
        name: str = "groups",
    ) -> None:
        if isinstance(matrix, _Checked):  # from within this class
            self._whole, self._rows = matrix
            return
        what = f"The known covariance of {name!r}"
        square = read_square(matrix, what, True)
        labels_of = _read_labels(labels, square.shape[0], what)
        self._whole = KnownMatrix(symmetrised(square, labels_of, what), False)
        self._rows = _read_rows(rows, self.size)
        used = np.flatnonzero(np.bincount(self._rows))
        own = self._whole.on_rows(used)
        if not len(used) or own.max() == own.min() == 0:
            raise LmmError(f"{what} is zero for all levels of the data.")
        self._whole.labels_of, self._whole.is_checked = labels_of, len(used) == self.size
        try:
            require_semidefinite(own, lambda rows: labels_of(used[rows]), what)
        except LmmError as error:
            refusal = error
        else:
            return
        require_whole(self, name)  # Its advice mends the rows without data too.
        raise refusal

    @staticmethod
    def from_precision(
        matrix: MatrixLike,
        *,
        rows: ArrayLike | None = None,
        labels: Iterable[object] | None = None,
        name: str = "groups",
        diagonal: ArrayLike | None = None,
        log_det: float | None = None,
    ) -> KnownCovariance:
        """From the covariance's inverse, which is best sparse. The covariance is never formed.

        Args:
            matrix: Symmetric and positive definite, as an array or a SciPy sparse matrix.
            rows: As for a covariance. Levels with one row have the same effects, as identical twins do.
            labels: As for a covariance.
            name: As for a covariance.
            diagonal: That of the covariance. With `log_det` it saves a factorisation of the matrix, and the
                check that it is definite. Both are taken on trust.
            log_det: The logarithm of the covariance's determinant.
        """
        what = f"The known precision of {name!r}"
        square = read_square(matrix, what, False)
        size = square.shape[0]
        own = symmetrised(square, _read_labels(labels, size, what), what)
        whole = KnownMatrix(own, True, _read_summary(diagonal, log_det, size))
        places = _read_rows(rows, size)
        if not size or whole.compiled is None:
            raise LmmError(
                f"{what} is not positive definite, or only by rounding error. If it is a covariance, give it "
                "as one. If it is singular, as for an intrinsic autoregression, add a little to its "
                "diagonal, or put its null space among the fixed effects."
            )
        return KnownCovariance(_Checked(whole, places))

    def with_rows(self, rows: ArrayLike) -> KnownCovariance:
        """The same matrix for other levels. It is shared, and so is all that was computed from it."""
        places = _read_rows(rows, self.size)
        if not self._whole.is_checked and not np.isin(places, self._rows).all():
            require_whole(self, "groups")
        return KnownCovariance(_Checked(self._whole, places))

    def __lmmcore_data__(self) -> KnownMatrix:
        return self._whole

    @property
    def num_levels(self) -> int:
        """The number of levels that it is for."""
        return len(self._rows)

    @property
    def size(self) -> int:
        """The order of the matrix."""
        return self._whole.size

    @property
    def rows(self) -> Codes:
        """For each level, its row of the matrix."""
        return self._rows

    @property
    def is_precision(self) -> bool:
        """Whether it comes from `from_precision`."""
        return self._whole.is_precision

    def matrix(self) -> Sparse:
        """A copy of the covariance on the levels alone, in SciPy's CSR format. A precision has none."""
        from scipy import sparse

        if self.is_precision:
            raise LmmError(
                "This needs the covariance between the levels, which a pedigree or precision does not form."
            )
        return sparse.csr_matrix(self._whole.on_rows(self._rows), copy=True)

    def diagonal(self) -> Floats:
        """For each level, the multiple of the term's covariance that its effects have."""
        return self._whole.variances[self._rows]

    def times(self, vectors: ArrayLike) -> Floats:
        """The covariance on the levels times a vector, or a matrix, with a row for each level."""
        given = read_vectors(vectors, "vectors", self.num_levels)
        spread = np.zeros((given.size // self.num_levels, self.size))
        np.add.at(spread.T, self._rows, np.atleast_2d(given).T)
        return self._whole.times(spread)[:, self._rows].reshape(given.shape).T

    def is_same(self, other: KnownCovariance) -> bool:
        """Whether both give their levels the same covariance, as far as their matrices show that."""
        mine, theirs = self._whole, data_of(other)
        if self.num_levels != other.num_levels or mine.is_precision != theirs.is_precision:
            return False
        if mine is theirs and np.array_equal(self._rows, other.rows):
            return True
        if not mine.is_precision:
            return not (self.matrix() != other.matrix()).nnz
        return (
            mine.size == theirs.size
            and np.array_equal(self._rows, other.rows)
            and not (mine.matrix != theirs.matrix).sum()
        )

    def __repr__(self) -> str:
        return f"<KnownCovariance of {self.num_levels:,} levels>"


def require_whole(known: KnownCovariance, name: str) -> None:
    """A fit needs a covariance only on its levels. What concerns the other rows needs one on all."""
    whole = data_of(known)
    if not whole.is_checked:
        what = f"With its rows that have no data, the known covariance of {name!r}"
        require_semidefinite(whole.matrix, whole.labels_of, what)
        whole.is_checked = True


def _read_labels(labels: Iterable[object] | None, size: int, what: str) -> LabelsOf:
    """They are listed only for a message."""
    sized = range(size) if labels is None else labels if isinstance(labels, Collection) else list(labels)
    if len(sized) != size:
        raise LmmError(f"{what} has {count(size, 'row')} for {count(len(sized), 'label')}.")

    def labels_of(rows: AnyArray) -> list[object]:
        listed = list(sized)
        return [listed[row] for row in rows]

    return labels_of


def _read_rows(given: ArrayLike | None, size: int) -> Codes:
    rows = np.arange(size) if given is None else real_array(given, "rows")
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < size)).all():
        raise LmmError(f"rows must be a vector of whole numbers from 0 to {size - 1}, one for each level.")
    return frozen(rows.astype(np.int32))


def _read_summary(
    diagonal: ArrayLike | None, log_det: float | None, size: int
) -> tuple[Floats, float] | None:
    if diagonal is None and log_det is None:
        return None
    variances = np.array(real_array([] if diagonal is None else diagonal, "diagonal"), np.float64)
    is_number = isinstance(log_det, int | float | np.floating) and math.isfinite(log_det)
    if (
        log_det is None
        or not is_number
        or variances.shape != (size,)
        or not ((variances > 0) & (variances < np.inf)).all()
    ):
        raise LmmError(f"Give both diagonal, of {size:,} positive numbers, and a finite log_det, or neither.")
    return variances, float(log_det)
