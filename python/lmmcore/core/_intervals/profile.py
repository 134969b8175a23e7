"""Profiles of the ML deviance, or of the REML criterion, in each parameter."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from ..._common.checks import check_count, choice, tail_of
from ..._common.keywords import refuses_unknown
from ..._common.methods import LIKELIHOOD_METHODS, require_likelihood
from ..._common.sharing import data_of
from ..._common.types import Floats
from ..._errors import LmmError
from .._compiled import Compiled
from .._control import Control
from .._fitting import fit_response, read_request
from .._inference.residual_parts import residual_parameters
from .._input.columns import Columns, without_columns
from .._input.terms import Term
from .._solution_data import SolutionData
from .held import Form, Function, Holder
from .parameters import Parameter, of_residuals, read_parameter
from .profile_search import Curve, LostFitError, ProfileError
from .residual_parameters import FIRST_VARIANCE, ResidualParameter
from .residual_profile import logarithmic_curve, shape_curve, variance_of
from .wald import DeltaMethod

# From this many rows, a refit starts from the estimate alone.
_MANY_ROWS = 20_000


@refuses_unknown
class Profiles:
    """From `Solution.profiles`: those of the fixed effects, `"sigma"`, each `"sd"` and `"cor"`, and the
    residuals' `"range"`, `"ar"`, `"ma"` and `"exponent"`.

    One that cannot be followed raises an LmmError that says why, and the others can still be had.
    """

    def __init__(self, solution: SolutionData, criterion: str) -> None:
        require_likelihood(solution.method, "A profile")
        solution.compiled.require_rows()
        solution.compiled.require_direct("A profile")
        self._compiled, self._y = solution.compiled, solution.y
        self._method = choice(criterion, "criterion", LIKELIHOOD_METHODS)
        if solution.method != self._method or not solution.search.converged:
            solution = _fit(self._compiled, self._y, self._method)
        if not solution.search.converged:
            raise LmmError(
                f"A profile starts from the {self._method.upper()} estimate, and that fit did not converge "
                f"({solution.search.stop}). Use the bootstrap, or simpler random terms."
            )
        self._best, self._delta = solution, DeltaMethod(solution)
        self._rises_at_zero: dict[tuple[int, int], float] = {}

    def limits(self, parameter: Parameter, *, level: float = 0.95) -> tuple[float, float]:
        """The values at which the deviance has risen by the chi-square quantile, or else the bounds."""
        zeta, curve = -NormalDist().inv_cdf(tail_of(level)), self._curve(parameter)
        lower, upper = sorted(curve.shown(curve.limit(sign, zeta)) for sign in (-1, 1))
        return lower, upper

    def trace(self, parameter: Parameter, *, level: float = 0.99, points: int = 8) -> Floats:
        """Rows of a value and zeta, the signed square root of the deviance's rise there, by value.

        There are about `points` evenly spaced values on either side of the estimate, out to the limits.
        """
        check_count(points, "points", 1)
        zeta, curve = -NormalDist().inv_cdf(tail_of(level)), self._curve(parameter)
        knots = {curve.estimate: 0.0}
        for sign in (-1, 1):
            limit = curve.limit(sign, zeta)
            if math.isinf(limit):
                limit = curve.estimate + sign * 10 * zeta * curve.step
            for value in np.linspace(curve.estimate, limit, points + 1)[1:].tolist():
                if value != curve.estimate and math.isfinite(curve.shown(value)):
                    knot = curve.knot(curve.reachable(value))
                    knots[knot.value] = sign * knot.zeta
        return np.array(
            sorted((curve.shown(at), -rise + 0.0 if curve.falls else rise) for at, rise in knots.items())
        )

    def _curve(self, parameter: Parameter) -> Curve:
        compiled = self._compiled
        parameter = read_parameter(compiled, parameter)
        kind, term = parameter.kind, parameter.term
        if kind in ("var", "cov", "sigma2", "rho"):
            raise LmmError(f"There is no profile for {parameter}. Use Wald limits or a bootstrap.")
        if (own := of_residuals(len(compiled.terms), parameter)) is not None:
            if kind == "sd":
                return self._deviation(parameter, own)
            estimate = self._delta.estimate(parameter)
            se = 0.0 if math.isnan(estimate) else self._delta.se(parameter, unconstrained=True)
            return shape_curve(self._best, own, estimate, se, self._rise)
        if term >= 0 and (
            compiled.terms[term].basis or (kind == "cor" and compiled.terms[term].structure == "diag")
        ):
            raise LmmError(
                f"The structure {compiled.terms[term].structure!r} has no profile for {parameter}."
            )
        if kind == "sigma" and compiled.sigma is not None:
            raise LmmError("sigma is known, so it has no profile.")
        if kind == "coef" and self._method == "reml":
            raise LmmError("The REML criterion has no fixed effects, so they have no profile of it.")
        if kind == "coef" and np.isnan(self._best.coef[parameter.row]):
            raise LmmError(f"The fixed column {parameter.row} is aliased, so it has no profile.")
        if parameter.kind == "coef":
            return self._fixed_effect(parameter)
        if kind == "sigma" and residual_parameters(self._best).size:
            return self._deviation(parameter, FIRST_VARIANCE)
        return self._correlation(parameter) if kind == "cor" else self._deviation(parameter)

    def _fixed_effect(self, parameter: Parameter) -> Curve:
        """The model without the column x, fitted to y - value x."""
        compiled, estimate = self._compiled, self._delta.estimate(parameter)
        dropped = np.isnan(self._best.coef)
        dropped[parameter.row] = True
        design = compiled.with_columns(without_columns(compiled.X, dropped), compiled.terms)
        column, start = compiled.X.column(parameter.row), None
        if compiled.X.num_rows >= _MANY_ROWS:
            start = [root @ root.T for root in self._best.roots]

        def evaluate(value: float) -> tuple[float, float]:
            refit = _fit(design, self._y - value * column, "ml", start)
            return value, self._rise(refit.criterion, refit.search.converged)

        return Curve(evaluate, estimate, self._delta.se(parameter))

    def _deviation(self, parameter: Parameter, own: ResidualParameter | None = None) -> Curve:
        """`own` is the parameter as one of the residuals', whose variance no fit can hold at zero."""
        kind, term, effect = parameter[:3]
        estimate, residual = self._delta.estimate(parameter), self._compiled.residual
        function = Function(
            () if kind == "sigma" else (Form({(term, effect, effect): 1.0}),), is_absolute=True
        )
        if own is not None and residual is not None:
            function = variance_of(own)
            if self._delta.is_on_boundary(parameter):
                estimate = 0.0
            elif len(residual.covariates) > data_of(residual).num_indicators:
                se = self._delta.se(parameter, unconstrained=True)
                return logarithmic_curve(self._best, function, estimate, se, self._rise)
        holder = Holder(self._best, function, estimate**2)

        def evaluate(value: float) -> tuple[float, float]:
            if value == 0:
                return 0.0, self._rise_at_zero(term, effect)
            held = holder.fit(value**2)
            return math.sqrt(max(held.value, 0.0)), self._rise(held.criterion, held.converged)

        variance = parameter._replace(kind="sigma2" if kind == "sigma" else "var")
        spread = self._delta.se(variance, unconstrained=True) or estimate**2 or self._best.sigma**2
        step = spread / (math.sqrt(estimate**2 + spread) + estimate)
        return Curve(evaluate, estimate, step, (0.0, math.inf), reaches_ends=bool(function.forms))

    def _correlation(self, parameter: Parameter) -> Curve:
        """Where either variance is zero the correlation is free, so its profile is nowhere higher."""
        term, i, j = parameter[1:4]
        estimate = self._delta.estimate(parameter)
        if math.isnan(estimate):
            return Curve(lambda value: (value, 0.0), 0.0, 1.0, (-1.0, 1.0), highest=0.0)
        highest = max(min(self._rise_at_zero(term, i), self._rise_at_zero(term, j)), 0.0)
        forms = (Form({(term, i, j): 1.0}), Form({(term, i, i): 1.0}, -0.5), Form({(term, j, j): 1.0}, -0.5))
        holder = Holder(self._best, Function(forms, bounds=(-1.0, 1.0)), estimate)

        def evaluate(value: float) -> tuple[float, float]:
            held = holder.fit(value)
            if not held.converged and held.criterion - self._best.criterion > highest - 1e-3:
                return value, highest
            return min(max(held.value, -1.0), 1.0), min(self._rise(held.criterion, held.converged), highest)

        step = min(self._delta.se(parameter, unconstrained=True) or 1.0, 0.25)
        return Curve(evaluate, estimate, step, (-1.0, 1.0), highest=math.sqrt(highest))

    def _rise_at_zero(self, term: int, effect: int) -> float:
        """That of the model without the effect, and without any that share its variance."""
        if (term, effect) not in self._rises_at_zero:
            terms = list(self._compiled.terms)
            old = terms.pop(term)
            if old.num_effects > 1 and not old.hom:
                starts, grouping, Z = old.entries
                kept = [Z.dense[j] for j in range(old.num_effects) if j != effect]
                if old.structure not in ("us", "diag"):
                    kept.insert(effect, np.zeros(Z.num_rows))  # The others keep their lags.
                Z = Columns(Z.num_rows, len(kept), dict(enumerate(kept)))
                terms.insert(
                    term,
                    Term(
                        grouping,
                        Z,
                        structure=old.structure,
                        hom=False,
                        known=old.known,
                        name=old.name,
                        starts=starts,
                    ),
                )
            refit = _fit(self._compiled.with_columns(self._compiled.X, tuple(terms)), self._y, self._method)
            self._rises_at_zero[term, effect] = self._rise(refit.criterion, refit.search.converged)
        return self._rises_at_zero[term, effect]

    def _rise(self, criterion: float, converged: bool) -> float:
        rise = criterion - self._best.criterion
        if rise < -1e-3:
            raise ProfileError(
                f"it led to a criterion {-rise:.3g} below that of the {self._method.upper()} fit"
            )
        if not converged:
            raise LostFitError
        return rise


def _fit(compiled: Compiled, y: Floats, method: str, start: list[Floats] | None = None) -> SolutionData:
    return fit_response(compiled, y, read_request(compiled, method, "auto", Control(start=start or None)))
