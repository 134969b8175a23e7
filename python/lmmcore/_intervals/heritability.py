"""A grouping's share of the variance, with its profile interval."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import pandas as pd

from .._errors import LmmError
from .._options import tail_of
from .._problem import Problem
from .._wording import listing, show
from ..core import Solution
from ..core._held import Form, Function, Holder
from ..core._methods import require_likelihood
from .profile_search import Curve, ProfileError

# No fit reaches a residual variance of zero.
_NEARLY_ALL = 1 - 1e-4


def heritability(problem: Problem, solution: Solution, grouping: str | None, level: float) -> Any:
    """`Fit.heritability`."""
    zeta, term = -NormalDist().inv_cdf(tail_of(level)), _term_of(problem, solution, grouping)
    sizes = {(t, 0, 0): float(each._level_variances().mean()) for t, each in enumerate(problem.bound.terms)}
    parts = [
        size * float((root**2).sum()) for size, root in zip(sizes.values(), solution._roots, strict=True)
    ]
    estimate = parts[term] / (1 + sum(parts))
    forms = Form({(term, 0, 0): sizes[term, 0, 0]}), Form(sizes, power=-1.0, constant=1.0)
    holder = Holder(solution, Function(forms, bounds=(0.0,)), estimate)

    def evaluate(value: float) -> tuple[float, float]:
        held = holder.fit(min(value, _NEARLY_ALL))
        if not held.converged:
            raise ProfileError("a fit along it did not converge")
        return value if value > _NEARLY_ALL else held.value, held.criterion - solution.criterion

    curve = Curve(evaluate, estimate, 0.05 * (1 - estimate) if estimate < _NEARLY_ALL else 0.05, (0.0, 1.0))
    try:
        return pd.Series(
            {"estimate": estimate, "lower": curve.limit(-1, zeta), "upper": curve.limit(1, zeta)}
        )
    except ProfileError as error:
        raise LmmError(
            f"The share is {estimate:.4g}, but its profile was lost: {error}. Use the bootstrap."
        ) from None


def _term_of(problem: Problem, solution: Solution, grouping: str | None) -> int:
    problem.require_rows("heritability")
    require_likelihood(solution.method, "heritability")
    bound = problem.bound
    names = [term.name for term in bound.terms]
    has_slopes = any(term.num_effects > 1 or term._Z.dense[0] is not None for term in bound.terms)
    if has_slopes or bound.residual is not None or bound.weights is not None:
        raise LmmError(
            "heritability needs one variance for all rows: random intercepts only, and neither weights nor "
            "residual=. icc() averages over the rows."
        )
    if not solution.converged or solution._search.unidentified:
        raise LmmError("heritability needs a fit that converged and whose variances are identified.")
    known = [term.name for term in bound.terms if term._known is not None]
    name = known[0] if grouping is None and len(known) == 1 else grouping
    if not names:
        raise LmmError(
            "heritability is a grouping's share of the variance, and the model has no random term."
        )
    if name is None or name not in names:
        raise LmmError(f"Name the genetic grouping, one of {listing(names)}, in place of {show(grouping)}.")
    return names.index(name)
