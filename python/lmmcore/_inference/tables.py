"""Tables of t and F tests, under the model's covariance or a robust one."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from .._errors import AliasedColumnWarning, LmmError, LmmWarning, warn
from .._options import read_level
from .._problem import Problem
from .._wording import listing, show
from ..core import Solution
from ..core._columns import Floats
from ..core._distributions import f_tail, t_quantile, two_sided
from ..core._hypothesis import Hypothesis
from ..core._inputs import choice
from .degrees import each_contrast, f_tests, read_df
from .hypotheses import read_hypothesis
from .robust import Sandwich

_TYPES = {1: 1, 2: 2, 3: 3, "1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}


class Tester:
    """A fit, with the checked choice of covariance and degrees of freedom."""

    def __init__(self, problem: Problem, solution: Solution, df: str, cov: str) -> None:
        self.solution, self.df = solution, read_df(solution, df)
        cov = choice(cov, "cov", ("model", "cr0", "cr2"))
        self.sandwich = None if cov == "model" else Sandwich(problem, solution, cov, self.df)

    def each_contrast(self, L: Floats) -> tuple[Floats, Floats]:
        """The standard error and degrees of freedom of each estimable row."""
        return (
            each_contrast(self.solution, L, self.df)
            if self.sandwich is None
            else self.sandwich.each_contrast(L)
        )

    def f_table(self, hypotheses: dict[str, Hypothesis]) -> pd.DataFrame:
        """A row for each. An empty hypothesis has NaN."""
        sizes = np.array([len(hypothesis.L) for hypothesis in hypotheses.values()], np.int64)
        found = np.full((len(sizes), 2), np.nan)
        if posed := [hypothesis for hypothesis in hypotheses.values() if len(hypothesis.L)]:
            found[sizes > 0] = (
                f_tests(self.solution, posed, self.df)
                if self.sandwich is None
                else self.sandwich.f_tests(posed)
            )
        F, df_den = found.T
        if failed := [
            name for name, size, value in zip(hypotheses, sizes, F, strict=True) if size and math.isnan(value)
        ]:
            warn(
                f"The F test of {listing(failed)} is NaN: there are too few groups for this approximation "
                "with so many restrictions. Test fewer at once, or use df='satterthwaite' with cov='model'.",
                LmmWarning,
            )
        p = f_tail(F, sizes, df_den)
        return pd.DataFrame({"F": F, "df_num": sizes, "df_den": df_den, "p": p}, index=list(hypotheses))


def t_table(estimate: Floats, se: Floats, df: Floats, level: float, index: Any) -> pd.DataFrame:
    """Tests against zero, and intervals."""
    t = np.divide(estimate, se, out=np.full(len(se), np.nan), where=se > 0)
    reach = se * t_quantile((1 - level) / 2, df)
    columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": two_sided(t, df)}
    return pd.DataFrame(
        {**columns, "lower": estimate - reach, "upper": estimate + reach}, index=index, copy=True
    )


def first_coefficients(tester: Tester, count: int) -> tuple[Floats, Floats]:
    """The standard errors and degrees of freedom of the first coefficients; NaN for an aliased one."""
    coef = tester.solution.coef
    fitted = ~np.isnan(coef[:count])
    se, df = np.full((2, count), np.nan)
    se[fitted], df[fitted] = tester.each_contrast(np.eye(count, len(coef))[fitted])
    return se, df


def coef_table(problem: Problem, solution: Solution, df: str, cov: str, level: float) -> pd.DataFrame:
    """`Fit.coef_table`."""
    level = read_level(level)
    se, degrees = first_coefficients(Tester(problem, solution, df, cov), len(solution.coef))
    return t_table(solution.coef, se, degrees, level, problem.bound.spec.fixed.index())


def test(problem: Problem, solution: Solution, hypothesis: Any, df: str, cov: str) -> pd.DataFrame:
    """`Fit.test`."""
    name = hypothesis if isinstance(hypothesis, str) else "hypothesis"
    return Tester(problem, solution, df, cov).f_table({name: read_hypothesis(problem, hypothesis)})


def anova(problem: Problem, solution: Solution, kind: Any, df: str, cov: str) -> pd.DataFrame:
    """`Fit.anova`."""
    from .terms import TermHypotheses  # The summary should not load SciPy's sparse solvers.

    key = kind.upper() if isinstance(kind, str) else kind
    if isinstance(key, bool) or not isinstance(key, str | numbers.Integral) or key not in _TYPES:
        raise LmmError(f"type must be 1, 2 or 3, not {show(kind)}.")
    tester = Tester(problem, solution, df, cov)
    names = [term.name for term in problem.bound.spec.fixed.terms if term.variables]
    if not names or not solution.rank:
        return tester.f_table({name: Hypothesis(np.empty((0, 0)), np.empty(0)) for name in names})
    terms = TermHypotheses(problem, solution)
    if incomplete := terms.incomplete():
        warn(
            f"Empty cells or aliased columns take degrees of freedom from {listing(incomplete)}. The table "
            "tests the model without those columns: no term is adjusted for them, and with an empty cell a "
            "type III hypothesis is not about unweighted means. Check it with marginal_means() or test().",
            AliasedColumnWarning,
        )
    rows = terms.of_type(_TYPES[key])
    return tester.f_table({name: Hypothesis(L, np.zeros(len(L))) for name, L in rows.items()})
