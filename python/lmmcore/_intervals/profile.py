"""Profiles of the ML deviance in each parameter, and the intervals that they give."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, LmmError, LmmWarning, warn
from .._options import tail_of
from .._problem import Problem
from .._results.parameters import Parameter, select_parameters
from .._wording import listing
from ..core import Control, Design, Solution, Term
from ..core._columns import Columns, Floats
from ..core._held import Form, Function, Holder
from ..core._inputs import check_count
from ..core._methods import require_likelihood
from ..core._progress import one_by_one
from .profile_search import Curve, ProfileError
from .wald import DeltaMethod, warn_unidentified

Result = TypeVar("Result")

# From this many rows, a refit starts from the estimate alone.
_MANY_ROWS = 20_000

_MOST_POINTS = 10_000


def profile_limits(solution: Solution, parameters: Sequence[Parameter], tail: float) -> list[list[float]]:
    """The values at which the deviance has risen by the chi-square quantile, or the parameter's bounds."""
    zeta = -NormalDist().inv_cdf(tail)
    found = _for_each_curve(solution, parameters, lambda curve: [curve.limit(-1, zeta), curve.limit(1, zeta)])
    return [limits or [math.nan, math.nan] for limits in found]


def profile_curves(problem: Problem, solution: Solution, names: Any, level: float, points: int) -> Any:
    """A table of `parameter, value, zeta`."""
    parameters, zeta = select_parameters(problem, names), -NormalDist().inv_cdf(tail_of(level))
    check_count(points, "points", 1)
    if points > _MOST_POINTS:
        raise LmmError(f"points is {points:,}, and each is a fit; the limit is {_MOST_POINTS:,}. Use fewer.")
    problem.require_rows("A profile")

    def trace(curve: Curve) -> list[tuple[float, float]]:
        knots = {curve.estimate: 0.0}
        for sign in (-1, 1):
            limit = curve.limit(sign, zeta)
            if math.isinf(limit):
                limit = curve.estimate + sign * 10 * zeta * curve.step
            for value in np.linspace(curve.estimate, limit, points + 1)[1:].tolist():
                if value != curve.estimate and (curve.reaches_ends or value not in curve.ends):
                    knot = curve.knot(value)
                    knots[knot.value] = sign * knot.zeta
        return sorted(knots.items())

    curves = zip(parameters, _for_each_curve(solution, parameters, trace), strict=True)
    rows = [(parameter.name, *knot) for parameter, knots in curves for knot in knots or ()]
    return pd.DataFrame(rows, columns=["parameter", "value", "zeta"])


def _for_each_curve(
    solution: Solution, parameters: Sequence[Parameter], use: Callable[[Curve], Result]
) -> list[Result | None]:
    """None for an aliased column, and with a warning for a profile that does not exist or was lost."""
    require_likelihood(solution.method, "A profile")
    profiles = Profiles(solution)
    unknown = [parameter for parameter in parameters if parameter.term in solution._search.unidentified]
    warn_unidentified(unknown, "profile")
    if of_residuals := [
        each for each in parameters if each.term >= len(solution._roots) and each not in unknown
    ]:
        warn(
            f"There is no profile for {listing([each.name for each in of_residuals])}. The parameters of "
            "residual= have Wald and bootstrap intervals.",
            LmmWarning,
        )
        unknown += of_residuals
    results: list[Result | None] = [None] * len(parameters)
    for i in one_by_one(len(parameters), "profiles"):
        parameter = parameters[i]
        if parameter in unknown or (parameter.kind == "coef" and np.isnan(solution.coef[parameter.row])):
            continue
        try:
            results[i] = use(profiles.curve(parameter))
        except (ProfileError, LmmError) as error:
            warn(
                f"There is no profile for {parameter.name!r}: {str(error).rstrip('.')}. "
                "Use the bootstrap, or simpler random terms.",
                ConvergenceWarning,
            )
    return results


class Profiles:
    """The curves of one model around its ML estimate."""

    def __init__(self, solution: Solution) -> None:
        self._compiled, self._y = solution._compiled, solution._y
        if solution.method != "ml" or not solution.converged:
            solution = self._fit(self._design(self._compiled.X, self._compiled.terms), self._y)
            self._compiled = solution._compiled
        if not solution.converged:
            raise LmmError(
                "A profile starts from the ML estimate, and that fit did not converge "
                f"({solution.diagnostics.stop}). Use the bootstrap, or simpler random terms."
            )
        self._best, self._delta = solution, DeltaMethod(solution)
        self._rises_at_zero: dict[tuple[int, int], float] = {}

    def curve(self, parameter: Parameter) -> Curve:
        """The profile of a fixed effect, a standard deviation, a correlation or sigma."""
        if parameter.kind == "coef":
            return self._fixed_effect(parameter)
        return self._correlation(parameter) if parameter.kind == "cor" else self._deviation(parameter)

    def _fixed_effect(self, parameter: Parameter) -> Curve:
        """The model without the column x, fitted to y - value x."""
        compiled, estimate = self._compiled, self._delta.estimate(parameter)
        dropped = np.isnan(self._best.coef)
        dropped[parameter.row] = True
        design = self._design(_without_columns(compiled.X, dropped), compiled.terms)
        column, start = compiled.X.column(parameter.row), None
        if compiled.X.num_rows >= _MANY_ROWS:
            start = [root @ root.T for root in self._best._roots]

        def evaluate(value: float) -> tuple[float, float]:
            refit = self._fit(design, self._y - value * column, start)
            return value, self._rise(refit.criterion, refit.converged)

        return Curve(evaluate, estimate, self._delta.se(parameter))

    def _deviation(self, parameter: Parameter) -> Curve:
        _, kind, term, effect, _ = parameter
        estimate = self._delta.estimate(parameter)
        forms = () if kind == "sigma" else (Form({(term, effect, effect): 1.0}),)
        holder = Holder(self._best, Function(forms, is_absolute=True), estimate**2)

        def evaluate(value: float) -> tuple[float, float]:
            if value == 0:
                return 0.0, self._rise_at_zero(term, effect)
            held = holder.fit(value**2)
            return math.sqrt(max(held.value, 0.0)), self._rise(held.criterion, held.converged)

        variance = parameter._replace(kind="sigma2" if kind == "sigma" else "var")
        spread = self._delta.se(variance, unconstrained=True) or estimate**2 or self._best.sigma**2
        step = spread / (math.sqrt(estimate**2 + spread) + estimate)
        return Curve(evaluate, estimate, step, (0.0, math.inf), reaches_ends=kind != "sigma")

    def _correlation(self, parameter: Parameter) -> Curve:
        """Where either variance is zero the correlation is free, so its profile is nowhere higher."""
        _, _, term, i, j = parameter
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
            if old.num_effects > 1 and not old._hom:
                kept = [old._Z.dense[j] for j in range(old.num_effects) if j != effect]
                if old._structure not in ("us", "diag"):
                    kept.insert(effect, np.zeros(old._Z.num_rows))  # The others keep their lags.
                Z = Columns(old._Z.num_rows, len(kept), dict(enumerate(kept)))
                terms.insert(term, Term(old._grouping, Z, structure=old._structure, hom=False, name=old.name))
                terms[term]._known = old._known
            refit = self._fit(self._design(self._compiled.X, terms), self._y)
            self._rises_at_zero[term, effect] = self._rise(refit.criterion, refit.converged)
        return self._rises_at_zero[term, effect]

    def _rise(self, criterion: float, converged: bool) -> float:
        rise = criterion - self._best.criterion
        if rise < -1e-3:
            raise ProfileError(f"it led to a deviance {-rise:.3g} below that of the ML fit")
        if not converged:
            raise ProfileError("a fit along it did not converge")
        return rise

    def _design(self, X: Columns, terms: Sequence[Term]) -> Design:
        compiled = self._compiled
        return Design(
            X,
            terms,
            compiled.weights,
            sigma=compiled.sigma,
            threads=compiled.threads,
            _residual=compiled.residual,
        )

    @staticmethod
    def _fit(design: Design, y: Floats, start: list[Floats] | None = None) -> Solution:
        return design._fit(y, "ml", "auto", Control(start=start) if start else None, "y")


def _without_columns(X: Columns, dropped: Any) -> Columns:
    place = np.where(dropped, -1, np.cumsum(~dropped) - 1).astype(np.int32)
    dense = {int(place[j]): values for j, values in X.dense.items() if not dropped[j]}
    parts = [
        replace(part, start=0, codes=np.append(place[part.start :], np.int32(-1))[part.codes])
        for part in X.sparse
    ]
    sparse = tuple(part for part in parts if (part.codes >= 0).any())
    return Columns(X.num_rows, int((~dropped).sum()), dense, sparse)
