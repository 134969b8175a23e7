"""ML against REML on a fit's own design, by simulation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, LmmError, warn
from .._fit import Fit
from .._results.parameters import Estimates, estimates_of, estimates_of_batch, list_parameters
from .._start import translate_start
from ..core import Control
from ..core._batch import fit_responses
from ..core._inputs import check_count
from ..core._simulation import simulate_responses
from ._one_way import require_fit


def simulate(fit: Fit, n: int = 1000, seed: Any = None, *, control: Control | None = None) -> pd.DataFrame:
    """Compare the errors of ML and REML on `n` normal responses drawn from a fit, of any design.

    Both methods fit the same responses, so their difference is known far better than either error.

    Args:
        fit: Its estimates are taken for the truth.
        n: The number of responses.
        seed: A whole number or a NumPy `Generator`.
        control: The settings of the fits, such as `threads` and `progress`.

    Returns:
        A row for each variance and covariance and, unless sigma is known, for `sigma2` and for each
        variance's ratio to it. The columns are `truth`, `bias_ml`, `bias_reml`, `mse_ml`,
        `mse_reml`, the standard error `difference_se` of `mse_reml - mse_ml`, and `smaller`: `"ml"` or
        `"reml"`, or `"undecided"` within two standard errors.
    """
    require_fit(fit, "simulate")
    check_count(n, "n", 2)
    solution, compiled = fit._solution, fit._solution._compiled
    if not compiled.terms and compiled.sigma is not None:
        raise LmmError("With a known sigma and no random term there is no variance to estimate.")
    control = translate_start(control, fit._spec)
    responses = simulate_responses(solution, seed)
    batches = [
        fit_responses(compiled, responses, n, *fit._problem.design._request(method, "auto", control))
        for method in ("ml", "reml")
    ]
    is_sound = np.all([batch.is_ok for batch in batches], axis=0)
    if (used := int(is_sound.sum())) < n:
        message = f"ML or REML did not converge on {n - used:,} of {n:,} simulated responses"
        if used < 2:
            raise LmmError(f"{message}. Raise Control(max_iterations=), or use simpler random terms.")
        warn(f"{message}. Those are left out for both.", ConvergenceWarning)

    truth = _parameters(fit, estimates_of(solution))
    ml, reml = (
        _parameters(fit, estimates_of_batch(solution, batch))[is_sound] - truth.iloc[0] for batch in batches
    )
    difference = reml**2 - ml**2
    error = difference.std() / np.sqrt(used)
    verdict = np.where(difference.mean() > 0, "ml", "reml")
    columns = {
        "truth": truth.iloc[0],
        "bias_ml": ml.mean(),
        "bias_reml": reml.mean(),
        "mse_ml": (ml**2).mean(),
        "mse_reml": (reml**2).mean(),
        "difference_se": error,
        "smaller": np.where(difference.mean().abs() > 2 * error, verdict, "undecided"),
    }
    return pd.DataFrame(columns).rename_axis("parameter")


def _parameters(fit: Fit, estimates: Estimates) -> Any:
    """A row for each fit."""
    listed = list_parameters(fit._problem, ("var", "cov", "sigma2"))
    columns = {parameter.name: estimates.of(parameter) for parameter in listed}
    for name, kind, term, row, _ in () if fit._problem.sigma_is_known else listed:
        if kind == "var":
            columns["ratio" + name.removeprefix("var")] = estimates.relative[term][:, row, row]
    return pd.DataFrame(columns)
