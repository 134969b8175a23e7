"""A term's share of the variance, with its profile interval."""

from __future__ import annotations

from statistics import NormalDist

from ..._common.methods import require_likelihood
from ..._errors import LmmError
from .._solution_data import SolutionData
from .held import Form, Function, Holder
from .profile_search import Curve, LostFitError, ProfileError

# No fit reaches a residual variance of zero.
_NEARLY_ALL = 1 - 1e-4


def variance_share(solution: SolutionData, term: int, tail: float) -> tuple[float, float, float]:
    """`Solution.variance_share`."""
    _require_one_variance(solution)
    solution.compiled.require_direct("The interval of a share of the variance")
    zeta = -NormalDist().inv_cdf(tail)
    sizes = {
        (t, 0, 0): 1.0 if each.known is None else float(each.known.diagonal()[each.grouping.codes].mean())
        for t, each in enumerate(solution.compiled.terms)
    }
    parts = [size * float((root**2).sum()) for size, root in zip(sizes.values(), solution.roots, strict=True)]
    estimate = parts[term] / (1 + sum(parts))
    forms = Form({(term, 0, 0): sizes[term, 0, 0]}), Form(sizes, power=-1.0, constant=1.0)
    holder = Holder(solution, Function(forms, bounds=(0.0,)), estimate)

    def evaluate(value: float) -> tuple[float, float]:
        held = holder.fit(min(value, _NEARLY_ALL))
        if not held.converged:
            raise LostFitError
        return value if value > _NEARLY_ALL else held.value, held.criterion - solution.criterion

    curve = Curve(evaluate, estimate, 0.05 * (1 - estimate) if estimate < _NEARLY_ALL else 0.05, (0.0, 1.0))
    try:
        return estimate, curve.limit(-1, zeta), curve.limit(1, zeta)
    except ProfileError as error:
        raise LmmError(
            f"The share is {estimate:.4g}, but its profile was lost: {error}. Use the bootstrap."
        ) from None


def _require_one_variance(solution: SolutionData) -> None:
    compiled = solution.compiled
    compiled.require_rows()
    require_likelihood(solution.method, "heritability")
    has_slopes = any(
        term.entries.starts is not None or term.num_effects > 1 or term.Z.dense[0] is not None
        for term in compiled.terms
    )
    if has_slopes or compiled.residual is not None or compiled.weights is not None:
        raise LmmError(
            "heritability needs one variance for all rows: random intercepts only, and no mm(), weights "
            "or residual=. icc() averages over the rows."
        )
    if not solution.search.converged or solution.search.unidentified:
        raise LmmError("heritability needs a fit that converged and whose variances are identified.")
