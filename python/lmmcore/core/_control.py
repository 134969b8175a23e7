"""The optimiser's settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._common.checks import check_count, choice, positive_number
from .._common.keywords import refuses_unknown
from .._common.methods import SOLVERS
from .._errors import LmmError


@refuses_unknown
@dataclass(frozen=True, kw_only=True)
class Control:
    """How a fit is run.

    Attributes:
        tolerance: The fit stops when a step is predicted to lower the criterion by less than this.
            `"3s-v1"` and `"3s-v2"` also wait until the estimates' relative changes are below it.
        max_iterations: The most steps from any one start.
        start: The only start to use, in place of the default ones: a list with each term's covariance
            relative to the residual variance, or an earlier `Solution`. With a formula, also a dict by
            grouping or an earlier fit. The parameters of `residual=` start at their defaults, or at those of
            an earlier fit with the same terms and residuals.
        threads: How many threads to use; by default one for each core that the process may use, at most
            its CPU quota and `OMP_NUM_THREADS`.
        progress: Whether to report to standard error: a line for each step of one fit, or a bar for many
            fits. By default only a run of over two seconds does, on a terminal or in a notebook.
        solver: `"direct"` factorises the equations and is exact. `"iterative"`, for large crossed models,
            solves them by conjugate gradients and samples the traces. `"auto"` is direct wherever that fits
            in memory.
        seed: Of the iterative solver's random probes. A direct fit does not depend on it.
    """

    tolerance: float = 1e-9
    max_iterations: int = 200
    start: Any = None
    threads: int | None = None
    progress: bool | None = None
    solver: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        positive_number(self.tolerance, "tolerance")
        check_count(self.max_iterations, "max_iterations", 0)
        if self.threads is not None:
            check_count(self.threads, "threads", 1)
        object.__setattr__(self, "solver", choice(self.solver, "solver", SOLVERS))
        check_count(self.seed, "seed", 0)
        if not isinstance(self.progress, bool | None):
            raise LmmError(f"progress must be True or False, not {self.progress!r}.")
