"""What is unusual about a fit: said once as a warning, and again in the summary."""

from __future__ import annotations

from .._common.methods import LIKELIHOOD_METHODS, THREE_STEP_ALGORITHMS
from .._common.types import AnyArray
from .._errors import (
    AliasedColumnWarning,
    ConvergenceWarning,
    DataWarning,
    LmmWarning,
    SingularFitWarning,
    UnidentifiedWarning,
    warn,
)
from .._model_data import ModelData
from .._wording import count, listing
from ..core import ManyFits, Solution
from .history import label_findings
from .residual_boundary import describe_residual_limit, describe_zero_residual
from .residual_structure import sign_remark


def ranks_by_grouping(model: ModelData, solution: Solution) -> dict[str, int]:
    """The rank of each grouping's covariance."""
    ranks = solution.diagnostics.ranks
    groups = model.bound.spec.groups
    return {name: sum(ranks[term] for term in group.terms) for name, group in groups.items()}


def troubles(model: ModelData, solution: Solution) -> list[tuple[type[LmmWarning], str]]:
    """Each warning that the fit deserves, with its text. None for a sound fit."""
    found: list[tuple[type[LmmWarning], str]] = []
    if solution.rank < model.bound.X.num_columns:
        found.append((AliasedColumnWarning, describe_aliased(model)))
    if not solution.converged:
        found.append((ConvergenceWarning, _not_converged(model, solution)))
    if solution.singular:
        if any(root.shape[1] < root.shape[0] for root in solution.relative_roots):
            found.append((SingularFitWarning, _singular(model, solution)))
        if zero_residual := describe_zero_residual(model, solution):
            found.append((SingularFitWarning, zero_residual))
    if not solution.identified:
        found.append((UnidentifiedWarning, _unidentified(model, solution)))
    if remark := sign_remark(model, solution):
        found.append((DataWarning, remark))
    return found


def warn_about(model: ModelData, solution: Solution) -> None:
    """Give the fit's warnings."""
    for category, message in troubles(model, solution):
        warn(message, category)


def warn_about_many(model: ModelData, fits: ManyFits) -> None:
    """Give those of `fit_many`."""
    if model.design.rank < model.bound.X.num_columns:
        warn(describe_aliased(model), AliasedColumnWarning)
    warn_of_stalled(fits.status, "responses")


def warn_of_stalled(status: AnyArray, noun: str) -> None:
    """For many fits, each with its status."""
    if stalled := int((status == "not_converged").sum()):
        warn(
            f"{stalled:,} of {len(status):,} {noun} did not converge. They have the status 'not_converged' "
            "and their last estimates. Raise Control(max_iterations=), or use simpler random terms.",
            ConvergenceWarning,
        )


def remarks(model: ModelData, solution: Solution) -> list[str]:
    """What the summary says of a method's own findings. They draw no warning."""
    diagnostics, found = solution.diagnostics, []
    if diagnostics.solver == "iterative" and diagnostics.probes:
        found.append(
            f"Fitted by the iterative solver, with {diagnostics.probes} random probes. The Monte Carlo "
            f"error is {diagnostics.estimate_error:.2g} standard errors in the covariance parameter "
            f"where it is largest, and {diagnostics.criterion_error:.2g} in the criterion, AIC and BIC."
        )
    elif diagnostics.solver == "iterative":
        found.append("Fitted by the iterative solver, which had no random probes to draw for this model.")
    if "fixed_rank_deficient" in diagnostics.notes:
        aliased = set(model.aliased())
        kept = [name for name in model.bound.spec.fixed.names if name not in aliased]
        found.append(f"The fixed columns have rank {solution.rank}. Those kept are {listing(kept, 10)}.")
    if "effects_absent" in diagnostics.notes:
        found.append(
            f"The random effects are probably absent: the ratio of their variance to the residual's is at "
            f"most {diagnostics.rho:.2g}, against a threshold of 0.01."
        )
    if "coef_at_ols" in diagnostics.notes:
        found.append(
            "The fixed effects never left their least-squares values. A balanced design does that; "
            "otherwise a model without random effects may do."
        )
    if solution.method not in LIKELIHOOD_METHODS:
        found.append(
            "No distribution is assumed, so there is no likelihood. The standard errors take the variances "
            "as known; for inference use bootstrap(n, kind='residual')."
        )
    return found


def describe_aliased(model: ModelData) -> str:
    """The warning about aliased columns."""
    names = model.aliased()
    return (
        f"Aliased fixed effects: {listing(names, 10)}. Each is a combination of earlier columns, so its "
        f"coefficient is NaN; {model.design.rank} of {count(model.bound.X.num_columns, 'column')} are "
        "fitted. Remove redundant terms, or look for empty cells."
    )


def _effects_to_keep(model: ModelData, solution: Solution) -> str:
    spec = model.bound.spec
    parts = []
    for name, kept in label_findings(spec, solution.diagnostics)["keep"].items():
        if len(kept) < (size := len(spec.effect_names(name))):
            parts.append(f"{name!r} has rank {len(kept)} of {size}, keep {listing(kept, 10) or 'no effect'}")
    return "; ".join(parts)


def _not_converged(model: ModelData, solution: Solution) -> str:
    diagnostics = solution.diagnostics
    if diagnostics.stop == "saturated":
        return (
            "The fit did not converge (saturated): the model has as many fixed and random effects as rows, "
            "and the residual variance goes to zero. Standard errors and tests are not valid. Use fewer "
            "effects, or more rows for each group."
        )
    if diagnostics.stop == "not_solved":
        return (
            "The fit did not converge (not_solved): the iterative solver's conjugate gradients stopped "
            "short of their tolerance, so no estimate can be trusted. They are slow where the groupings are "
            "linked only in long chains, which suits Control(solver='direct')."
        )
    if diagnostics.stop == "too_few_probes":
        return (
            f"The fit did not converge (too_few_probes): after {diagnostics.probes:,} probes the iterative "
            f"solver's Monte Carlo error is {diagnostics.estimate_error:.2g} standard errors, against a "
            "goal of 0.02. Use Control(solver='direct'), or simpler random terms."
        )
    if diagnostics.stop == "residual_limit":
        return describe_residual_limit(model, solution)
    if diagnostics.stop == "no_fixed_point":
        return (
            "The fit did not converge (no_fixed_point): the residual variance depends on the fitted values, "
            f"and they still move, with a gap of {diagnostics.gap:.2g} against a tolerance of "
            f"{diagnostics.tolerance:.2g}. Fitted values near 0 do that to varPower. Use varExp(fitted), or "
            "a covariate in place of fitted."
        )
    if "rank_deficient" in diagnostics.notes and diagnostics.stop in ("rank_deficient", "effects_absent"):
        advice = (
            "Its steps can neither reach nor leave a singular covariance, and that is where they end: "
            f"{_effects_to_keep(model, solution)}. Use algorithm='auto', or fewer effects"
        )
    elif diagnostics.algorithm == "csfs":
        advice = "A Cholesky factor stalls near a singular covariance. Use algorithm='auto'"
    elif diagnostics.algorithm in THREE_STEP_ALGORITHMS or diagnostics.algorithm.endswith("fs"):
        is_cut_short = diagnostics.stop == "max_iterations"
        advice = "Use algorithm='auto'" + (", or raise Control(max_iterations=)" if is_cut_short else "")
    elif model.design.residual is not None and all(model.design.residual.order):
        advice = "The two sides of arma may share a root, which the data then cannot place. Lower p or q"
    elif diagnostics.stop == "max_iterations":
        advice = "Raise Control(max_iterations=)"
    else:
        advice = "Try another Control(start=), or simpler random terms"
    return (
        f"The fit did not converge: it stopped ({diagnostics.stop}) after "
        f"{count(diagnostics.iterations, 'iteration')} with a predicted gain of {diagnostics.gap:.2g} left, "
        f"against a tolerance of {diagnostics.tolerance:.2g}. {advice}."
    )


def _singular(model: ModelData, solution: Solution) -> str:
    causes = []
    for name, rank in ranks_by_grouping(model, solution).items():
        size = len(model.bound.spec.effect_names(name))
        if size == 1 and rank == 0:
            causes.append(f"the variance of {name!r} is zero")
        elif rank < size:
            causes.append(f"the covariance of {name!r} has rank {rank} of {size}")
    message = (
        f"Singular fit: {'; '.join(causes)}. The estimate lies on the boundary, and simpler random terms "
        "may fit as well."
    )
    notes = solution.diagnostics.notes
    if "rank_deficient" in notes and solution.converged:
        message += f" By pivoted Cholesky, {_effects_to_keep(model, solution)}."
    if "negative_variance" in notes:
        raw = label_findings(model.bound.spec, solution.diagnostics)["raw_variances"]
        negative = [
            f"{value:.4g} for {effect!r} of {name!r}"
            for name, variances in raw.items()
            for effect, value in variances[variances < 0].items()
        ]
        message += f" Negative estimates were set to zero: {', '.join(negative)}."
    return message


def _unidentified(model: ModelData, solution: Solution) -> str:
    names = model.grouping_names(solution.diagnostics.unidentified)
    cause = f"The covariance parameters of {listing(names)} are not identified: other values fit equally well"
    if names == ("residual",):
        return (
            f"{cause}. Use a simpler residual=: by() repeats us where its levels go with the visits, and a "
            "level needs more rows than it has fixed effects of its own."
        )
    if "residual" in names and model.bound.residual_labels is not None:
        return (
            f"{cause}. Remove random terms that repeat residual=, as (1 | g) does beside us, toep or cs on "
            "g, or that repeat one another."
        )
    return (
        f"{cause}. Remove random terms that repeat one another or the fixed effects, or that do not vary "
        "within groups."
    )
