"""ML against REML on a fit's own design, by simulation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._common.checks import check_count
from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._common.types import Floats, Seed
from .._errors import ConvergenceWarning, LmmError, warn
from .._fit import Fit
from .._results.parameters import list_parameters
from .._start import translate_start
from ..core import Control, Parameter
from ._one_way import require_fit


@refuses_unknown
def simulate(fit: Fit, n: int = 1000, seed: Seed = None, *, control: Control | None = None) -> pd.DataFrame:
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
    solution, design = fit.solution, data_of(fit).design
    if not design.terms and design.sigma is not None:
        raise LmmError("With a known sigma and no random term there is no variance to estimate.")
    control = translate_start(control, data_of(fit).bound.spec)
    draws = solution.simulate(n, seed=seed)
    refits = [design.refit(draws, method=method, control=control) for method in ("ml", "reml")]
    is_sound = refits[0].converged & refits[1].converged
    if (used := int(is_sound.sum())) < n:
        message = f"ML or REML did not converge on {n - used:,} of {n:,} simulated responses"
        if used < 2:
            raise LmmError(f"{message}. Raise Control(max_iterations=), or use simpler random terms.")
        warn(f"{message}. Those are left out for both.", ConvergenceWarning)

    truth = _parameters(fit, lambda parameter: np.array([solution.value(parameter)]))
    ml, reml = (_parameters(fit, each.values)[is_sound] - truth.iloc[0] for each in refits)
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


def _parameters(fit: Fit, values: Callable[[Parameter], Floats]) -> pd.DataFrame:
    """A row for each fit."""
    listed = list_parameters(data_of(fit), ("var", "cov", "sigma2"))
    columns = {parameter.name: values(parameter) for parameter in listed}
    for each in () if data_of(fit).sigma_is_known else listed:
        if each.kind == "var":
            columns["ratio" + each.name.removeprefix("var")] = columns[each.name] / values(
                Parameter("sigma2")
            )
    return pd.DataFrame(columns)
