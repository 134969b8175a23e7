"""The results of fitting many responses, as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.keywords import refuses_unknown
from ..._common.sharing import data_of
from ..._common.types import AnyArray, Floats, Positions, frozen
from ..._errors import LmmError
from .._compiled import Compiled
from .._diagnostics import split_covariances
from .._inference.hypothesis import ContrastTests
from .batch import STATUSES, Batch

if TYPE_CHECKING:
    import pandas as pd


class TermLabels(NamedTuple):
    """What the results need to know of a random term."""

    grouping: str  # the same for terms that have the same groups
    num_effects: int
    levels: AnyArray  # the labels, in the order in which they are shown
    places: Positions  # theirs among the term's levels in `Batch.modes`
    num_places: int


class ManyData(NamedTuple):
    """All that a `ManyFits` holds."""

    batch: Batch
    names: tuple[str, ...] | None
    terms: list[TermLabels]
    responses: Sequence[Hashable] | None
    ranks: dict[Hashable, int]  # of the hypotheses, by name. That of `contrast=` is None.
    kept: tuple[str, ...]


def label_terms(compiled: Compiled) -> list[TermLabels]:
    """A name that stands for several groupings gets the term's position as a suffix."""
    labels, first = [], {term.name: term for term in reversed(compiled.terms)}
    for position, term in enumerate(compiled.terms):
        is_own = np.array_equal(first[term.name].entries.grouping.codes, term.entries.grouping.codes)
        name, known = term.name if is_own else f"{term.name}.{position}", term.known
        places = np.arange(term.num_levels) if known is None else known.rows.astype(np.intp)
        size = len(places) if known is None else data_of(known).size
        labels.append(TermLabels(name, term.num_effects, term.levels, places, size))
    return labels


@refuses_unknown
class ManyFits:
    """From `fit_many`. Arrays are read-only, with a row for each response and NaN where there is no value."""

    def __init__(self, data: ManyData) -> None:
        self._data, self._batch = data, data.batch

    def __lmmcore_data__(self) -> ManyData:
        return self._data

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the fixed effects, or None for a `Design` without `names`."""
        return self._data.names

    @property
    def coef(self) -> Floats:
        """The fixed effects: responses x columns."""
        return frozen(self._batch.coef)

    @property
    def se(self) -> Floats:
        """Their standard errors, which Kenward and Roger's method adjusts."""
        return frozen(self._batch.se)

    @property
    def df(self) -> Floats:
        """Their degrees of freedom. NaN, like `p`, for a method without a likelihood."""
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
        sizes = [term.num_effects for term in self._data.terms]
        return [frozen(part) for part in split_covariances(entries, sizes)]

    @property
    def vcov(self) -> Floats:
        """With `keep="vcov"`, the fixed effects' unadjusted covariances: responses x columns x columns."""
        self._require_kept("vcov")
        count, size = self._batch.coef.shape
        return frozen(self._batch.vcov.reshape(count, size, size))

    @property
    def ranef(self) -> list[Floats]:
        """With `keep="ranef"`, each random term's conditional modes: responses x `levels` x effects.

        An independent level has NaN for a response that misses all its rows.
        """
        self._require_kept("ranef")
        modes, end = [], 0
        for _, size, _, places, count in self._data.terms:
            own = self._batch.modes[:, end : (end := end + count * size)]
            modes.append(frozen(own.reshape(len(self), count, size)[:, places]))
        return modes

    @property
    def levels(self) -> list[AnyArray]:
        """The labels of each random term's levels. From a formula they are ordered as in `Fit.ranef`."""
        return [frozen(term.levels) for term in self._data.terms]

    @property
    def residuals(self) -> Floats:
        """With `keep="residuals"`, the responses less their fitted values: responses x the rows used."""
        self._require_kept("residuals")
        return frozen(self._batch.residuals)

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
        if None not in self._data.ranks:
            advice = (
                "Read .tests[name]." if self._data.ranks else "Give one, as in fit_many(Y, contrast=...)."
            )
            raise LmmError(f"No contrast was tested. {advice}")
        return self._tests[None]

    @property
    def tests(self) -> dict[str, ContrastTests]:
        """Those of each hypothesis that `fit_many` was given in `tests`."""
        return {str(name): tests for name, tests in self._tests.items() if name is not None}

    @cached_property
    def _tests(self) -> dict[Hashable, ContrastTests]:
        batch, found = self._batch, {}
        for place, (name, rank) in enumerate(self._data.ranks.items()):
            F, df, estimate, se = (
                frozen(each[:, place]) for each in (batch.F, batch.df_den, batch.estimate, batch.estimate_se)
            )
            found[name] = ContrastTests(
                F=F,
                df_num=rank,
                df_den=df,
                p=frozen(_f_tail(F, rank, df)),
                estimate=estimate if rank == 1 else None,
                se=se if rank == 1 else None,
                t=frozen(estimate / se) if rank == 1 else None,
            )
        return found

    def table(self) -> pd.DataFrame:
        """A row for each response, under the names of Y's columns if it had any.

        A fixed effect x has the columns `estimate_x, se_x, df_x, t_x, p_x`. A test named h has `test_F_h,
        test_df_h, test_p_h` and, if it is of one row, `test_estimate_h, test_se_h`. A grouping g has
        `share_g`, its share of the variance as in `Fit.icc`, and `share_residual` is the rest; a grouping
        of that name has `share_residual_`. Then come `sigma, nobs, singular, status`.
        """
        import pandas as pd

        columns: list[tuple[str, AnyArray]] = []
        by_effect = {"estimate": self.coef, "se": self.se, "df": self.df, "t": self.t, "p": self.p}
        for place, name in enumerate(self.names or range(self.coef.shape[1])):
            columns += [(f"{kind}_{name}", values[:, place]) for kind, values in by_effect.items()]
        for key, test in self._tests.items():
            by_test = {"estimate": test.estimate, "se": test.se, "F": test.F, "df": test.df_den, "p": test.p}
            suffix = "" if key is None else f"_{key}"
            columns += [(f"test_{kind}{suffix}", own) for kind, own in by_test.items() if own is not None]
        shares = self._batch.variances / self._batch.variances.sum(axis=1, keepdims=True)
        groupings = np.array([term.grouping for term in self._data.terms], object)
        for name in dict.fromkeys(groupings):
            mark = "_" * (str(name).rstrip("_") == "residual")
            columns.append((f"share_{name}{mark}", shares[:, :-1][:, groupings == name].sum(axis=1)))
        columns.append(("share_residual", shares[:, -1]))
        columns += [(name, getattr(self, name)) for name in ("sigma", "nobs", "singular", "status")]
        index = None if self._data.responses is None else pd.Index(self._data.responses, copy=True)
        table = pd.DataFrame({place: own for place, (_, own) in enumerate(columns)}, index, copy=True)
        return table.set_axis([name for name, _ in columns], axis=1)

    def _require_kept(self, name: str) -> None:
        if name not in self._data.kept:
            raise LmmError(f"{name} was not kept. Ask for it, as in fit_many(Y, keep={name!r}).")

    def __len__(self) -> int:
        return len(self._batch.status)

    def __repr__(self) -> str:
        counts = np.bincount(self._batch.status)
        parts = [f"{count:,} {status}" for status, count in zip(STATUSES, counts, strict=False) if count]
        return f"<ManyFits of {len(self):,} responses: {', '.join(parts)}; {self.singular.sum():,} singular>"


def _f_tail(F: Floats, df_num: int, df_den: Floats) -> Floats:
    from ..._common.distributions import f_tail  # Fitting needs no SciPy.

    return f_tail(F, df_num, df_den)
