"""t and F tests of one solution, under the model's covariance or a robust one."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import choice, read_mask, real_array
from ..._common.keywords import refuses_unknown
from ..._common.methods import COVARIANCES, COVARIANCES_ELSEWHERE
from ..._common.types import Floats, Mask
from ..._errors import LmmError
from .._input.grouping import Grouping
from .._input.terms import Term
from .._memory import require_room
from .._solution_data import SolutionData
from .degrees import StandardErrors, each_contrast, each_difference, f_tests, joint_covariance, read_df
from .estimable import read_contrasts
from .hypothesis import ContrastTests, Hypothesis, read_contrast, read_values, require_independent
from .robust import Sandwich

_MAX_ROBUST_ENTRIES = 2**26
# Of a matrix of contrasts, while they are tested.
_WORKING_COPIES = 4


class FTests(NamedTuple):
    """Those of some hypotheses, with an entry for each. NaN where the approximation has no answer.

    Attributes:
        F: The statistics, whose numerators have as many degrees of freedom as a hypothesis has rows.
        df_den: The denominators' degrees of freedom.
        understated: As in `StandardErrors`.
    """

    F: Floats
    df_den: Floats
    understated: Mask


@refuses_unknown
class Tester:
    """From `Solution.tester`. Contrasts have a column for each column of X.

    An aliased coefficient counts as zero here, so hold contrasts against `Design.is_estimable` first.
    """

    def __init__(
        self, solution: SolutionData, df: str, cov: str, cluster: ArrayLike | Grouping | None = None
    ) -> None:
        self._solution, self._df = solution, read_df(solution.method, df)
        cov = choice(cov, "cov", COVARIANCES, COVARIANCES_ELSEWHERE)
        if cov == "model" and cluster is not None:
            raise LmmError("cluster is for a robust covariance. Add cov='cr2', 'cr3' or 'cr0'.")
        self._sandwich = None if cov == "model" else Sandwich(solution, cov, self._df, cluster)

    @property
    def clusters(self) -> Term | None:
        """For a robust covariance, the term whose levels are the clusters. None if there is none."""
        grouping = None if self._sandwich is None else self._sandwich.clusters
        return next((term for term in self._solution.compiled.terms if term.grouping is grouping), None)

    def each(self, L: ArrayLike) -> StandardErrors:
        """The standard error of each row of L coef."""
        L = read_contrasts(self._solution.compiled, L, "L")
        if self._sandwich is not None:
            return self._sandwich.each_contrast(L)
        return StandardErrors(*each_contrast(self._solution, L, self._df), np.zeros(len(L), bool))

    def covariance(self, L: ArrayLike) -> Floats:
        """That of L coef. It is robust, or has Kenward and Roger's adjustment, if `each` is or has."""
        L = read_contrasts(self._solution.compiled, L, "L")
        clusters = 0 if self._sandwich is None else self._sandwich.clusters.num_levels
        work = f"The covariances of {len(L):,} contrasts"
        require_room(_WORKING_COPIES * len(L) * (len(L) + clusters), work, "Use fewer.")
        if self._sandwich is not None:
            return self._sandwich.covariance(L)
        return joint_covariance(self._solution, L, self._df)

    def pairs(self, families: ArrayLike, wanted: ArrayLike | None = None) -> StandardErrors:
        """`each` for the differences between the rows of each family, without forming them if it can.

        Args:
            families: An array of families x rows x columns. A family's pairs are in the order of
                `np.triu_indices(rows, 1)`.
            wanted: A mask of the pairs, family after family, for which to give errors; by default all.
        """
        rows = real_array(families, "families")
        if rows.ndim != 3 or rows.shape[1] < 2:
            raise LmmError(
                f"families has shape {rows.shape}. Give families x rows x columns, with 2 or more rows."
            )
        count, size, width = rows.shape
        L = read_contrasts(self._solution.compiled, rows.reshape(count * size, width), "The rows of families")
        num_pairs = count * size * (size - 1) // 2
        chosen = np.ones(num_pairs, bool) if wanted is None else read_mask(wanted, "wanted", num_pairs)
        if self._sandwich is None:
            se, df = each_difference(self._solution, L.reshape(rows.shape), self._df)
            return StandardErrors(se[chosen], df[chosen], np.zeros(chosen.sum(), bool))
        places = np.arange(len(L)).reshape(count, size)
        first, second = (places[:, each].ravel()[chosen] for each in np.triu_indices(size, 1))
        if len(first) * width > _MAX_ROBUST_ENTRIES:
            raise LmmError(
                f"{len(first):,} pairs are too many for a robust covariance. Choose fewer with at=."
            )
        work = f"{len(first):,} pairs of means with a robust covariance"
        require_room(_WORKING_COPIES * len(first) * width, work, "Choose fewer with at=.")
        return self._sandwich.each_contrast(L[first] - L[second])

    def joint(self, hypotheses: Iterable[tuple[ArrayLike, ArrayLike]]) -> FTests:
        """The F test of each pair `(L, values)`, for L coef = values. The rows of an L must be independent.

        One without rows has NaN.
        """
        listed = []
        for given, values in hypotheses:
            L = read_contrasts(self._solution.compiled, given, "L")
            require_independent(L)
            listed.append(Hypothesis(L, read_values(values, len(L))))
        is_posed = np.array([len(hypothesis.L) > 0 for hypothesis in listed], bool)
        found = np.tile([np.nan, np.nan, 0.0], (len(listed), 1))
        if posed := list(itertools.compress(listed, is_posed)):
            found[is_posed] = (
                f_tests(self._solution, posed, self._df)
                if self._sandwich is None
                else self._sandwich.f_tests(posed)
            )
        return FTests(found[:, 0], found[:, 1], found[:, 2] > 0)


def test_one(
    solution: SolutionData,
    contrast: ArrayLike,
    values: ArrayLike,
    df: str,
    cov: str,
    cluster: ArrayLike | Grouping | None,
) -> ContrastTests:
    """`Solution.test`."""
    from ..._common.distributions import f_tail  # The rest needs no SciPy.

    tester, (L, values) = (
        Tester(solution, df, cov, cluster),
        read_contrast(solution.compiled, contrast, values),
    )
    F, df_den, _ = tester.joint([(L, values)])
    estimate = se = t = None
    if len(L) == 1:
        estimate, se = (L @ solution.effective_coef - values)[0], tester.each(L).se[0]
        t = estimate / se
    p = f_tail(F, len(L), df_den)[0]
    return ContrastTests(F=F[0], df_num=len(L), df_den=df_den[0], p=p, estimate=estimate, se=se, t=t)
