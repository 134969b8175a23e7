"""Likelihood-ratio tests between fits."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._common.keywords import refuses_unknown
from ._common.methods import require_likelihood
from ._common.sharing import data_of
from ._common.types import Seed
from ._compare.likelihood_ratio import (
    NO_TEST,
    REPLICATES,
    Candidate,
    likelihood_ratio,
    ratio_table,
    read_request,
    refit,
)
from ._compare.nesting import offset_change, same_fixed_columns
from ._errors import LmmError
from ._fit import Fit
from ._wording import count, show
from .core import Control


@refuses_unknown
def compare(
    *fits: Fit,
    names: Sequence[str] | None = None,
    test: str = "auto",
    n: int = REPLICATES,
    seed: Seed = 0,
    control: Control | None = None,
) -> pd.DataFrame:
    """Likelihood-ratio tests, AIC and BIC for fits of one response on the same rows.

    The rows go by the number of parameters, and each fit is tested against the one above it. REML fits are
    refitted by ML if the fixed effects differ or another fit is by ML; the column `method` then says so.

    Args:
        *fits: Two or more.
        names: A label for each fit's row, in the order of `fits`; by default its formula.
        test: `"auto"` takes the chi-square distribution where it is valid, an equal mixture of two where one
            variance or random effect is removed, and otherwise a parametric bootstrap. `"bootstrap"` and
            `"chi-square"` force that choice; the second is conservative for variances. With structured
            covariances they also assert that the models are nested, where that cannot be told.
        n: The number of replicates of a bootstrap.
        seed: Of a bootstrap: a whole number or a NumPy generator.
        control: For the refits and the replicates, such as `Control(progress=True)`.

    Returns:
        A table of `method, parameters, aic, bic, loglik, chisq, df, p, test`. `test` names the
        distribution used, or says why there is no p-value. With a fit of the iterative solver, a last
        column `chisq_error` has the statistic's Monte Carlo error, and there is no p-value if four such
        errors could take it across 0.001, 0.01, 0.05 or 0.1.

    >>> import lmmcore as lmm
    >>> data = lmm.datasets.load("sleepstudy")
    >>> fits = [lmm.fit(f"Reaction ~ Days + ({effects} | Subject)", data) for effects in ("1", "Days")]
    >>> lmm.compare(*fits)["test"].iloc[1]
    'chi-square mixture (1, 2)'
    """
    _check_fits(fits)
    request = read_request(test, n, seed, control)
    labels = [_label(fit) for fit in fits] if names is None else _read_names(names, len(fits))
    order = sorted(range(len(fits)), key=lambda at: fits[at].solution.num_parameters)
    keep_reml = all(fit.method == "reml" and _same_mean(fits[order[0]], fit) for fit in fits)
    used = [
        Candidate(data_of(fit), fit.solution, fit.formula)
        if keep_reml or fit.method == "ml"
        else refit(data_of(fit), fit.solution, "ml", control, fit.formula, is_refitted=True)
        for fit in (fits[at] for at in order)
    ]
    rows = [used[0].row(NO_TEST)]
    rows += [
        large.row(likelihood_ratio(small, large, request), small) for small, large in itertools.pairwise(used)
    ]
    return ratio_table(rows, [labels[at] for at in order])


def _read_names(names: Sequence[str], number: int) -> list[str]:
    listed = list(names) if np.iterable(names) and not isinstance(names, str | set | frozenset) else []
    if (
        len(listed) != number
        or not all(isinstance(name, str) for name in listed)
        or len(set(listed)) < number
    ):
        raise LmmError(
            f"names must be a list of {number} distinct texts, one for each fit, not {show(names)}."
        )
    return listed


def _label(fit: Fit) -> str:
    model = data_of(fit)
    labels = model.bound.residual_labels
    options = [f"residual={labels.formula.text}"] if labels is not None and labels.formula.text else []
    options += ["residual_cov"] if labels is not None and labels.has_known_cov else []
    options += [f"known={name}" for name in model.known_groupings()]
    return " ".join(", ".join([fit.formula, *options]).split())


def _check_fits(fits: tuple[Fit, ...]) -> None:
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        kinds = ", ".join(type(fit).__name__ for fit in fits) or "nothing"
        raise LmmError(f"compare takes two or more fits, as in compare(small, large), but got: {kinds}.")
    for fit in fits:
        require_likelihood(fit.method, "compare")
        data_of(fit).require_rows("compare")
    first = fits[0]
    for other in fits[1:]:
        both = f"{show(first.formula)} and {show(other.formula)}"
        if not _same_rows(first, other):
            raise LmmError(
                f"{both} were fitted to different rows ({first.nobs:,} and {other.nobs:,}), so their "
                "likelihoods cannot be compared. Drop the rows that miss a value in either model, and fit "
                "both to that table."
            )
        change = offset_change(data_of(first), data_of(other))
        sizes = [
            np.abs(each).max()
            for fit in (first, other)
            for each in (fit.solution.y, data_of(fit).bound.offset)
            if each is not None
        ]
        if differing := int(
            np.sum(np.abs(first.solution.y + change - other.solution.y) > 1e-14 * max(sizes))
        ):
            raise LmmError(
                f"The responses of {both} differ in {count(differing, 'row')}, so their likelihoods "
                "cannot be compared. Fit both to the same response, on the same rows in the same order."
            )


def _same_rows(first: Fit, second: Fit) -> bool:
    """As far as the labels tell. A table whose index was reset has only its response to go by."""
    if first.nobs != second.nobs:
        return False
    labels = [data_of(fit).bound.rows.labels() for fit in (first, second)]
    if labels[0].equals(labels[1]):
        return True
    rows = [data_of(fit).bound.rows for fit in (first, second)]
    return any(
        each.keep is None and index.equals(pd.RangeIndex(each.total))
        for each, index in zip(rows, labels, strict=True)
    )


def _same_mean(first: Fit, second: Fit) -> bool:
    same_offset = not offset_change(data_of(first), data_of(second)).any()
    return same_offset and same_fixed_columns(data_of(first).design, data_of(second).design)
