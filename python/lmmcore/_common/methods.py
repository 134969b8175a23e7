"""The methods, algorithms and structures by name."""

from __future__ import annotations

from .._errors import LmmError

LIKELIHOOD_METHODS = ("reml", "ml")
METHODS = (*LIKELIHOOD_METHODS, "3s", "henderson3")
THREE_STEP_ALGORITHMS = ("3s-v1", "3s-v2")
SOLVERS = ("auto", "direct", "iterative")
ALGORITHMS = ("auto", "fs", "ffs", "sfs", "fsfs", "csfs", *THREE_STEP_ALGORITHMS, "tsm")
TITLES = {"reml": "REML", "ml": "maximum likelihood", "3s": "3S", "henderson3": "Henderson's method III"}

# Of a random term's covariance.
STRUCTURES = ("us", "diag", "cs", "ar1", "toep")
# Of the residuals'. The heterogeneous ones add a variance for each visit to another.
HETEROGENEOUS = {"ar1h": "ar1", "csh": "cs", "toeph": "toep", "adh": "ad"}
RESIDUAL_STRUCTURES = ("ar1", "cs", "toep", "us", "ad", "sp_exp", "arma", *HETEROGENEOUS)
ON_DISTANCES = ("ar1", "sp_exp", "arma")

# Of the fixed effects' covariance.
COVARIANCES = ("model", "cr0", "cr2", "cr3")
# mmrm's and SAS's names for those, and for the degrees of freedom.
COVARIANCES_ELSEWHERE = {
    "asymptotic": "model",
    "empirical": "cr0",
    "empirical-bias-reduced": "cr2",
    "empirical-jackknife": "cr3",
}
DF_ELSEWHERE = {
    **dict.fromkeys(("kenward-roger-linear", "kr(firstorder)"), "kenward-roger-observed"),
    **dict.fromkeys(("betwithin", "bw"), "between-within"),
}


def require_likelihood(method: str, what: str) -> None:
    """Refuse `what` for a method that assumes no distribution."""
    if method not in LIKELIHOOD_METHODS:
        raise LmmError(
            f"{what} needs a likelihood, and a fit by {TITLES[method]} has none: it assumes no distribution. "
            "Use the fit's bootstrap(n, kind='residual') for inference, or fit with method='reml' or 'ml'."
        )


def require_direct_refits(is_iterative: bool) -> None:
    """Refuse many fits by the iterative solver, whose errors they would not report."""
    if is_iterative:
        raise LmmError(
            "The iterative solver fits one response at a time, in one process: it does not go with fit_many, "
            "a bootstrap or other refits, or shards. Make the fit itself with solver='direct' if that has "
            "room, or call fit(y=) for each response."
        )
