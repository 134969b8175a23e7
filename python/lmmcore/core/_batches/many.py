"""The results of fitting many responses, as arrays."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._common.types import Floats, frozen
from ..._errors import LmmError
from .._diagnostics import split_covariances
from .._inference.hypothesis import ContrastTests, Hypothesis
from .batch import STATUSES, Batch


class ManyFits:
    """From `fit_many`. Arrays are read-only, with a row for each response and NaN where there is no value."""

    def __init__(
        self, batch: Batch, sizes: list[int], hypothesis: Hypothesis, names: tuple[str, ...] | None
    ) -> None:
        self._batch, self._sizes, self._rank, self._names = batch, sizes, len(hypothesis.L), names

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the fixed effects, or None for a `Design` without `names`."""
        return self._names

    @property
    def coef(self) -> Floats:
        """The fixed effects: responses x columns."""
        return frozen(self._batch.coef)

    @property
    def se(self) -> Floats:
        """Their standard errors."""
        return frozen(self._batch.se)

    @property
    def df(self) -> Floats:
        """Their Satterthwaite degrees of freedom. NaN, like `p`, for a method without a likelihood."""
        return frozen(self._batch.df)

    @property
    def t(self) -> Floats:
        """Their t statistics."""
        return frozen(self._batch.coef / self._batch.se)

    @property
    def p(self) -> Floats:
        """Their two-sided p-values."""
        return frozen(self._p)

    @cached_property
    def _p(self) -> Floats:
        return _f_tail(self.t**2, 1, self._batch.df)

    @property
    def sigma(self) -> Floats:
        """The residual standard deviations."""
        return frozen(self._batch.sigma)

    @property
    def cov_re(self) -> list[Floats]:
        """For each random term, the covariances of its effects: responses x effects x effects."""
        entries = self._batch.covariances * self._batch.sigma[:, None] ** 2
        return [frozen(part) for part in split_covariances(entries, self._sizes)]

    @property
    def criterion(self) -> Floats:
        """The REML criteria, or the deviances for ML. NaN for a method without a likelihood."""
        return frozen(self._batch.criterion)

    @property
    def nobs(self) -> NDArray[np.int32]:
        """The number of rows that each response has."""
        return frozen(self._batch.nobs)

    @property
    def converged(self) -> NDArray[np.bool_]:
        """Whether each was fitted and meets the first-order condition."""
        return frozen(self._batch.is_ok)

    @property
    def singular(self) -> NDArray[np.bool_]:
        """Whether each has a rank-deficient covariance."""
        return frozen(self._batch.singular.astype(np.bool_))

    @property
    def status(self) -> NDArray[np.str_]:
        """`"ok"`; `"not_converged"`, with the last estimates; or why there are none.

        The reasons are `"constant"`, `"no_residual"` (the effects fit it exactly), `"infinite"`,
        `"out_of_range"` (of double precision), and, after its missing rows are left out, `"too_few_rows"`
        and `"rank_lost"` (a fixed effect is no longer estimable).
        """
        return frozen(np.array(STATUSES)[self._batch.status])

    @property
    def test(self) -> ContrastTests:
        """The tests of the `contrast` that was given to `fit_many`."""
        if not self._rank:
            raise LmmError("No contrast was tested. Give one, as in fit_many(Y, contrast=...).")
        batch, is_single = self._batch, self._rank == 1
        return ContrastTests(
            F=frozen(batch.F),
            df_num=self._rank,
            df_den=frozen(batch.df_den),
            p=_f_tail(batch.F, self._rank, batch.df_den),
            estimate=frozen(batch.estimate) if is_single else None,
            se=frozen(batch.estimate_se) if is_single else None,
            t=batch.estimate / batch.estimate_se if is_single else None,
        )

    def __len__(self) -> int:
        return len(self._batch.status)

    def __repr__(self) -> str:
        counts = np.bincount(self._batch.status)
        parts = [f"{count:,} {status}" for status, count in zip(STATUSES, counts, strict=False) if count]
        return f"<ManyFits of {len(self):,} responses: {', '.join(parts)}; {self.singular.sum():,} singular>"


def _f_tail(F: Floats, df_num: int, df_den: Floats) -> Floats:
    from ..._common.distributions import f_tail  # Fitting needs no SciPy.

    return f_tail(F, df_num, df_den)
