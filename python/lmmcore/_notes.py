"""What is unusual about a fit: said once as a warning, and again in the summary."""

from __future__ import annotations

from ._errors import (
    AliasedColumnWarning,
    ConvergenceWarning,
    LmmWarning,
    SingularFitWarning,
    UnidentifiedWarning,
    warn,
)
from ._problem import Problem
from ._wording import count, listing
from .core import Solution


def ranks_by_grouping(problem: Problem, solution: Solution) -> dict[str, int]:
    """The rank of each grouping's covariance."""
    ranks = solution.diagnostics.ranks
    groups = problem.bound.spec.groups
    return {name: sum(ranks[term] for term in group.terms) for name, group in groups.items()}


def troubles(problem: Problem, solution: Solution) -> list[tuple[type[LmmWarning], str]]:
    """Each warning that the fit deserves, with its text. None for a sound fit."""
    found: list[tuple[type[LmmWarning], str]] = []
    if solution.rank < problem.bound.X.num_columns:
        found.append((AliasedColumnWarning, describe_aliased(problem)))
    if not solution.converged:
        found.append((ConvergenceWarning, _not_converged(solution)))
    if solution.singular:
        found.append((SingularFitWarning, _singular(problem, solution)))
    if solution._search.unidentified:
        found.append((UnidentifiedWarning, _unidentified(problem, solution)))
    return found


def warn_about(problem: Problem, solution: Solution) -> None:
    """Give the fit's warnings."""
    for category, message in troubles(problem, solution):
        warn(message, category)


def describe_aliased(problem: Problem) -> str:
    """The warning about aliased columns."""
    names = problem.aliased()
    return (
        f"Aliased fixed effects: {listing(names, 10)}. Each is a combination of earlier columns, so its "
        f"coefficient is NaN; {problem.design.rank} of {count(problem.bound.X.num_columns, 'column')} are "
        "fitted. Remove redundant terms, or look for empty cells."
    )


def _not_converged(solution: Solution) -> str:
    diagnostics = solution.diagnostics
    advice = (
        "Raise Control(max_iterations=)"
        if diagnostics.stop == "max_iterations"
        else "Try another Control(start=), or simpler random terms"
    )
    return (
        f"The fit did not converge: it stopped ({diagnostics.stop}) after "
        f"{count(diagnostics.iterations, 'iteration')} with a predicted gain of {diagnostics.gap:.2g} left, "
        f"against a tolerance of {diagnostics.tolerance:.2g}. {advice}."
    )


def _singular(problem: Problem, solution: Solution) -> str:
    causes = []
    for name, rank in ranks_by_grouping(problem, solution).items():
        size = len(problem.bound.spec.effect_names(name))
        if size == 1 and rank == 0:
            causes.append(f"the variance of {name!r} is zero")
        elif rank < size:
            causes.append(f"the covariance of {name!r} has rank {rank} of {size}")
    return (
        f"Singular fit: {'; '.join(causes)}. The estimate lies on the boundary, and simpler random terms "
        "may fit as well."
    )


def _unidentified(problem: Problem, solution: Solution) -> str:
    names = problem.grouping_names(solution.diagnostics.unidentified)
    return (
        f"The covariance parameters of {listing(names)} are not identified: other values fit equally well. "
        "Remove random terms that repeat one another or the fixed effects, or that do not vary within groups."
    )
