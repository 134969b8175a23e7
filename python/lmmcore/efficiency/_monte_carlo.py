"""ML against REML on a fit's own design, by simulation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, LmmError, warn
from .._fit import Fit
from .._history import covariance_labels
from .._start import translate_start
from ..core import Control
from ..core._batch import STATUSES, fit_responses
from ..core._columns import Floats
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
        A row for each variance and covariance and, unless sigma is known, for each variance's ratio to
        the residual one and for that one. The columns are `truth`, `bias_ml`, `bias_reml`, `mse_ml`,
        `mse_reml`, the standard error `difference_se` of `mse_reml - mse_ml`, and `smaller`: `"ml"` or
        `"reml"`, or `"undecided"` within two standard errors.
    """
    require_fit(fit, "simulate")
    check_count(n, "n", 2)
    solution, compiled = fit._solution, fit._solution._compiled
    if not compiled.terms and compiled.sigma is not None:
        raise LmmError("With a known sigma and no random term there is no variance to estimate.")
    if isinstance(control, Control) and control.start is not None:
        control = translate_start(control, fit._spec)
    responses = simulate_responses(solution, seed)
    batches = [
        fit_responses(compiled, responses, n, *fit._problem.design._request(method, "auto", control))
        for method in ("ml", "reml")
    ]
    is_sound = np.all([batch.status == STATUSES.index("ok") for batch in batches], axis=0)
    if (used := int(is_sound.sum())) < n:
        message = f"ML or REML did not converge on {n - used:,} of {n:,} simulated responses"
        if used < 2:
            raise LmmError(f"{message}. Raise Control(max_iterations=), or use simpler random terms.")
        warn(f"{message}. Those are left out for both.", ConvergenceWarning)

    relative = np.concatenate([np.empty(0), *(cov.ravel() for cov in solution.cov_re)]) / solution.sigma**2
    truth = _parameters(fit, relative[None], np.array([solution.sigma]))
    ml, reml = (
        _parameters(fit, batch.covariances[is_sound], batch.sigma[is_sound]) - truth.iloc[0]
        for batch in batches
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


def _parameters(fit: Fit, relative: Floats, sigma: Floats) -> Any:
    """A row for each fit, from the entries of its relative covariances, term after term."""
    sizes = [term.num_effects for term in fit._solution._compiled.terms]
    firsts = np.cumsum([0, *(size * size for size in sizes)])
    absolute, ratios = {}, {}
    for label, term, i, j in covariance_labels(fit._spec):
        entry = relative[:, firsts[term] + i * sizes[term] + j]
        absolute[label] = entry * sigma**2
        if i == j:
            ratios["ratio" + label.removeprefix("var")] = entry
    rest = {} if fit._problem.sigma_is_known else {**ratios, "var(Residual)": sigma**2}
    return pd.DataFrame(absolute | rest)
