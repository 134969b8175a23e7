"""Tables of t and F tests, under the model's covariance or a robust one."""

from __future__ import annotations

import math
import numbers

import numpy as np
import pandas as pd

from .._common.checks import choice, read_level
from .._common.distributions import f_tail, t_quantile, two_sided
from .._common.methods import COVARIANCES, COVARIANCES_ELSEWHERE
from .._common.types import Floats, Mask
from .._errors import AliasedColumnWarning, DataWarning, LmmError, LmmWarning, warn
from .._formula.tables.libraries import ColumnLike
from .._model_data import ModelData, effective_coef
from .._wording import count, listing, show
from ..core import Solution, Tester
from .clusters import read_cluster
from .hypotheses import CombinationsLike, HypothesisLike, read_combinations, read_hypothesis

_TYPES = {1: 1, 2: 2, 3: 3, "1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}
_SIDES = {"two-sided": 0, "less": -1, "greater": 1}
_SIDES_ELSEWHERE = {
    "two.sided": "two-sided",
    "smaller": "less",
    "larger": "greater",
    "<": "less",
    ">": "greater",
}


def read_tester(
    model: ModelData, solution: Solution, df: str, cov: str, cluster: str | ColumnLike | None = None
) -> Tester:
    """A fit, with the checked choice of covariance and degrees of freedom."""
    if choice(cov, "cov", COVARIANCES, COVARIANCES_ELSEWHERE) != "model":
        model.require_rows(f"cov={cov.lower()!r}")
    return solution.tester(df=df, cov=cov, cluster=None if cluster is None else read_cluster(model, cluster))


def warn_of_single_clusters(tester: Tester, understated: Mask) -> None:
    """Say in how many rows of a table a robust standard error is too small, if in any."""
    if understated.any():
        cluster = "cluster" if tester.clusters is None else f"level of {tester.clusters.name!r}"
        warn(
            f"In {count(int(understated.sum()), 'row')} of the table, an effect rests on a single "
            f"{cluster}. A robust covariance cannot see that cluster's variation, so the "
            "standard error is too small, or NaN. Use cov='model' for such effects.",
            DataWarning,
        )


def each_contrast(tester: Tester, L: Floats) -> tuple[Floats, Floats]:
    """The standard error and degrees of freedom of each estimable row."""
    se, df, understated = tester.each(L)
    warn_of_single_clusters(tester, understated)
    return se, df


def f_table(tester: Tester, hypotheses: dict[str, tuple[Floats, Floats]]) -> pd.DataFrame:
    """A row for each pair (L, values). An empty hypothesis has NaN."""
    sizes = np.array([len(L) for L, _ in hypotheses.values()], np.int64)
    F, df_den, understated = tester.joint(hypotheses.values())
    warn_of_single_clusters(tester, understated)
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


def read_side(alternative: str) -> int:
    """The sign of the alternative hypothesis, or 0 for both."""
    return _SIDES[choice(alternative, "alternative", tuple(_SIDES), _SIDES_ELSEWHERE)]


def t_table(
    estimate: Floats, se: Floats, df: Floats, level: float, index: pd.Index, side: int = 0
) -> pd.DataFrame:
    """Tests against zero, and intervals."""
    t = np.divide(estimate, se, out=np.full(len(se), np.nan), where=se > 0)
    p, reach = two_sided(t, df), se * t_quantile((1 - level) / (1 if side else 2), df)
    if side:
        p = np.where(side * t > 0, p / 2, 1 - p / 2)
    columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": p, **limits(estimate, reach, side)}
    return pd.DataFrame(columns, index=index, copy=True)


def limits(estimate: Floats, reach: Floats, side: int) -> dict[str, Floats]:
    """`lower` and `upper`. A one-sided interval is open towards the alternative."""
    endless = np.where(np.isnan(reach), np.nan, np.inf)
    return {
        "lower": estimate - (endless if side < 0 else reach),
        "upper": estimate + (endless if side > 0 else reach),
    }


def warn_of_inestimable(model: ModelData, known: Mask, index: pd.Index, advice: str) -> None:
    """Say which rows of a table the data do not determine, if any."""
    if not known.all():
        warn(
            f"Not estimable, and so NaN, in {count(int((~known).sum()), 'row')}: "
            f"{listing(index[~known].tolist())}. They depend on the aliased {listing(model.aliased())}, as "
            f"an average over an empty cell does. {advice}, or simplify the model.",
            AliasedColumnWarning,
        )


def combination_table(
    model: ModelData,
    tester: Tester,
    L: Floats,
    estimates: Floats,
    index: pd.Index,
    level: float,
    side: int,
    advice: str,
) -> pd.DataFrame:
    """`t_table` for the rows of L. `advice` says what to do about those that are not estimable."""
    known = model.design.is_estimable(L)
    warn_of_inestimable(model, known, index, advice)
    se, df = np.full((2, len(known)), np.nan)
    se[known], df[known] = each_contrast(tester, L[known])
    return t_table(np.where(known, estimates, np.nan), se, df, level, index, side)


def estimate(
    model: ModelData,
    solution: Solution,
    combinations: CombinationsLike,
    tester: Tester,
    level: float,
    alternative: str,
) -> pd.DataFrame:
    """`Fit.estimate`."""
    level, side = read_level(level), read_side(alternative)
    index, L, constants = read_combinations(model, combinations)
    estimates, advice = (
        L @ effective_coef(solution) + constants,
        "Ask for a combination that the data determine",
    )
    return combination_table(model, tester, L, estimates, index, level, side, advice)


def first_coefficients(solution: Solution, tester: Tester, number: int) -> tuple[Floats, Floats]:
    """The standard errors and degrees of freedom of the first coefficients; NaN for an aliased one."""
    fitted = ~np.isnan(solution.coef[:number])
    se, df = np.full((2, number), np.nan)
    se[fitted], df[fitted] = each_contrast(tester, np.eye(number, len(solution.coef))[fitted])
    return se, df


def coef_table(model: ModelData, solution: Solution, tester: Tester, level: float) -> pd.DataFrame:
    """`Fit.coef_table`."""
    level = read_level(level)
    se, degrees = first_coefficients(solution, tester, len(solution.coef))
    return t_table(solution.coef, se, degrees, level, model.bound.spec.fixed.index())


def test(model: ModelData, hypothesis: HypothesisLike, tester: Tester) -> pd.DataFrame:
    """`Fit.test`."""
    name = hypothesis if isinstance(hypothesis, str) else "hypothesis"
    return f_table(tester, {name: read_hypothesis(model, hypothesis)})


def anova(model: ModelData, solution: Solution, kind: int | str, tester: Tester) -> pd.DataFrame:
    """`Fit.anova`."""
    from .terms import TermHypotheses  # The summary should not load SciPy's sparse solvers.

    key = kind.upper() if isinstance(kind, str) else kind
    if isinstance(key, bool) or not isinstance(key, str | numbers.Integral) or key not in _TYPES:
        raise LmmError(f"type must be 1, 2 or 3, not {show(kind)}.")
    names = [term.name for term in model.bound.spec.fixed.terms if term.variables]
    if not names or not solution.rank:
        return f_table(tester, dict.fromkeys(names, (np.empty((0, len(solution.coef))), np.empty(0))))
    terms = TermHypotheses(model)
    if incomplete := terms.incomplete():
        warn(
            f"Empty cells or aliased columns take degrees of freedom from {listing(incomplete)}. The table "
            "tests the model without those columns: no term is adjusted for them, and with an empty cell a "
            "type III hypothesis is not about unweighted means. Check it with marginal_means() or test().",
            AliasedColumnWarning,
        )
    rows = terms.of_type(_TYPES[key])
    return f_table(tester, {name: (L, np.zeros(len(L))) for name, L in rows.items()})
