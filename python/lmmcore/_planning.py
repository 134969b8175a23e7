"""Responses and the power of a test, from assumed parameters."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from ._common.checks import check_count, choice, finite_array, read_level, read_sigma, real_array
from ._common.methods import LIKELIHOOD_METHODS
from ._common.types import Floats, MatrixLike, Seed
from ._errors import ConvergenceWarning, LmmError, warn
from ._formula.tables.table import check_row_order
from ._inference.hypotheses import HypothesisLike, read_hypothesis
from ._model_data import ModelData
from ._results.residual_structure import crossed
from ._start import covariances_by_term, translate_start
from ._wording import count, did_you_mean, listing, show
from .core import Columns, Control, Design, Draws, Residual, Term

CoefLike: TypeAlias = "ArrayLike | pd.Series | Mapping[str, float]"
CovariancesLike: TypeAlias = "Mapping[str, ArrayLike | pd.DataFrame]"

# The probability beyond each limit of the interval for the power.
_TAIL = 0.025


class Assumed(NamedTuple):
    """The parameters, as the user gave them."""

    coef: CoefLike
    cov_re: CovariancesLike | None
    sigma: float | None
    residual_cov: MatrixLike | None


class _Responses:
    """A rows x responses matrix, less the offset, whose columns are drawn when they are read."""

    def __init__(self, model: ModelData, assumed: Assumed, n: int, seed: Seed) -> None:
        model.require_rows("A simulation")
        check_count(n, "n", 1)
        self._mean = model.design.X.times(_read_coef(model, assumed.coef))
        self._errors = _errors(model, assumed, n, seed)
        self.shape = (len(self._mean), int(n))

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        drawn = self._errors[key[1]]
        drawn += self._mean
        return drawn.T[key[0]]


def simulate(model: ModelData, assumed: Assumed, n: int, seed: Seed) -> pd.DataFrame:
    """`Model.simulate`."""
    drawn = _Responses(model, assumed, n, seed)[:, :]
    if model.bound.offset is not None:
        drawn += model.bound.offset[:, None]
    return pd.DataFrame(drawn, index=model.bound.rows.labels(), copy=False)


def power(
    model: ModelData,
    hypothesis: HypothesisLike,
    assumed: Assumed,
    n: int,
    seed: Seed,
    level: float,
    method: str,
    df: str,
    control: Control | None,
) -> pd.Series:
    """`Model.power`."""
    if read_level(level) > 0.5:
        raise LmmError(f"level is that of the test, such as 0.05, and not a confidence. It is {show(level)}.")
    method, control = choice(method, "method", LIKELIHOOD_METHODS), translate_start(control, model.bound.spec)
    responses, (L, values) = _Responses(model, assumed, n, seed), read_hypothesis(model, hypothesis)
    fits = model.design.fit_many(responses, method=method, contrast=L, values=values, df=df, control=control)
    p = np.where(fits.converged, fits.test.p, np.nan)
    rejected, failed = int(np.sum(p < level)), int(np.isnan(p).sum())
    if failed:
        causes = pd.Series(np.where(fits.converged, "no test", fits.status)[np.isnan(p)]).value_counts()
        warn(
            f"{failed:,} of {count(n, 'replicate')} failed "
            f"({', '.join(f'{cause}: {number:,}' for cause, number in causes.items())}). They count as "
            "studies that did not reject. Plan for a simpler model, or for more rows.",
            ConvergenceWarning,
        )
    # Clopper and Pearson's interval.
    lower = special.betaincinv(rejected, n - rejected + 1, _TAIL) if rejected else 0.0
    upper = special.betaincinv(rejected + 1, n - rejected, 1 - _TAIL) if rejected < n else 1.0
    return pd.Series({"power": rejected / n, "lower": lower, "upper": upper, "failed": failed}, dtype=float)


def _read_coef(model: ModelData, coef: CoefLike) -> Floats:
    """An aliased column may be left out, or have the NaN that a fit gives it."""
    names, given = model.bound.spec.fixed.names, coef
    if isinstance(coef, Mapping) or (
        isinstance(coef, pd.Series) and not isinstance(coef.index, pd.RangeIndex)
    ):
        by_name = dict(coef.items())
        for name in by_name:
            if name not in names:
                raise LmmError(
                    f"coef names {show(name)}, which is not a coefficient.{did_you_mean(str(name), names)} "
                    f"They are {listing(names, 20)}."
                )
        if len(by_name) < len(coef):
            raise LmmError("coef names a coefficient twice. Give each one value.")
        by_name = dict.fromkeys(model.aliased(), math.nan) | by_name
        if lacking := [name for name in names if name not in by_name]:
            raise LmmError(f"coef lacks {listing(lacking, 20)}. Give each a value, such as 0.")
        given = [by_name[name] for name in names]
    values = np.atleast_1d(real_array(given, "coef"))
    if values.shape != (len(names),):
        raise LmmError(
            f"coef has shape {values.shape}. Give {count(len(names), 'number')}, for {listing(names, 20)}."
        )
    return finite_array(np.where(model.design.aliased & np.isnan(values), 0.0, values), "coef")


def _errors(model: ModelData, assumed: Assumed, n: int, seed: Seed) -> Draws:
    """The sum of the random effects and the residuals: responses of a model with no mean."""
    design, spec = model.design, model.bound.spec
    sigma = read_sigma(design.sigma if assumed.sigma is None else assumed.sigma)
    if sigma is None:
        raise LmmError("Give sigma=, the residual standard deviation. It may be 1 beside residual_cov=.")
    if not isinstance(cov_re := {} if assumed.cov_re is None else assumed.cov_re, Mapping):
        raise LmmError(
            f"cov_re must be a dict with a covariance for each grouping ({listing(list(spec.groups))}), not "
            f"{show(cov_re)}."
        )
    covariances, weights = covariances_by_term(cov_re, spec, "cov_re"), model.prior_weights()
    # The truth need not have the pattern of correlations that will be fitted.
    terms = []
    for term in design.terms:
        starts, grouping, Z = term.entries
        terms.append(Term(grouping, Z, known=term.known, name=term.name, starts=starts))
    X, residual = Columns(design.nobs, 0, {}), _read_residual(model, assumed.residual_cov)
    # sigma goes into the weights, so that the covariances are checked as they were given.
    precisions = (np.ones(design.nobs) if weights is None else weights) / sigma**2
    truth = Design(X, terms, precisions, sigma=1.0, residual=residual, threads=design.threads)
    return truth.solve(np.zeros(design.nobs), covariances, method="ml").simulate(n, seed=seed)


def _read_residual(model: ModelData, cov: MatrixLike | None) -> Residual | None:
    bound, residual, labels = model.bound, model.design.residual, model.bound.residual_labels
    visits, is_by_alone = _visits(model)
    choices = f"each of the {bound.rows.total:,} rows of the data"
    if visits:
        choices += f", or for each of the {'levels' if is_by_alone else 'visits'} {listing(visits)}"
    if cov is None:
        if labels is not None and labels.formula.text:
            raise LmmError(
                f"The model estimates residual={labels.formula.text!r}, so a simulation needs the true "
                f"covariance of the residuals. Give residual_cov=, with a row and a column for {choices}."
            )
        return residual
    shape = tuple(np.shape(cov)) if hasattr(cov, "shape") else real_array(cov, "residual_cov").shape
    is_labelled = isinstance(cov, pd.DataFrame) and cov.columns.tolist() == visits
    if shape == (bound.rows.total,) * 2 and not is_labelled:
        check_row_order(cov, bound.rows.table_index, "residual_cov")
        return Residual(cov=cov, cov_rows=bound.rows.keep)
    size, arms = len(visits), 1 if labels is None or labels.arms is None else len(labels.arms)
    if not size or shape not in ((size, size), (arms * size, size)):
        raise LmmError(f"residual_cov has shape {shape}. Give a row and a column for {choices}.")
    if isinstance(cov, pd.DataFrame) and not cov.columns.equals(pd.RangeIndex(size)):
        assert labels is not None
        outer = [] if labels.arms is None or shape[0] == size else [labels.arms.index()]
        if (
            not is_labelled
            or cov.index.tolist() != crossed([*outer, pd.Index(visits, tupleize_cols=False)]).tolist()
        ):
            raise LmmError(
                f"residual_cov is not labelled as residual_structure.cov is, by the visits {listing(visits)} "
                "in that order. Reorder it, or give an array."
            )
    dense = cov.toarray() if hasattr(cov, "toarray") else cov
    matrices = finite_array(dense, "residual_cov").reshape(-1, size, size)
    return Residual(cov=_of_levels(model, matrices[0]) if is_by_alone else _between_rows(model, matrices))


def _visits(model: ModelData) -> tuple[list[Hashable], bool]:
    """What a small `residual_cov` is between, and whether those are the levels of an uncorrelated `by`."""
    labels = model.bound.residual_labels
    if labels is not None and labels.schedule is not None:
        return labels.schedule.labels.tolist(), False
    if labels is None or labels.strata is None or labels.formula.structure or labels.has_known_cov:
        return [], False
    return labels.strata.index().tolist(), True


def _of_levels(model: ModelData, matrix: Floats) -> MatrixLike:
    """From a variance for each level of `by`."""
    residual, variances = model.design.residual, matrix.diagonal()
    assert residual is not None and residual.strata is not None
    if (matrix != np.diag(variances)).any() or (variances <= 0).any():
        raise LmmError(
            "The model's residuals are uncorrelated, so residual_cov between the levels of by() must be "
            "diagonal and positive. For a truth with correlations, give it between all rows."
        )
    return sparse.diags(variances[residual.strata.codes]).tocsr()


def _between_rows(model: ModelData, by_arm: Floats) -> MatrixLike:
    """From the covariances between the visits, of each arm or of all."""
    residual, places, num_rows = model.design.residual, model.bound.residual_places, model.design.nobs
    assert residual is not None and residual.grouping is not None and places is not None
    assert places.visits is not None
    for matrix in by_arm:
        sd = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        correlation = matrix / sd / sd[:, None]
        if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] <= 0:
            raise LmmError("residual_cov is not symmetric and positive definite. Check its correlations.")
    member = sparse.csr_matrix((np.ones(num_rows), (np.arange(num_rows), residual.grouping.codes)))
    pairs = (member @ member.T).tocoo()
    arms = 0 if residual.arms is None or len(by_arm) == 1 else residual.arms.codes[pairs.row]
    pairs.data = by_arm[arms, places.visits[pairs.row], places.visits[pairs.col]]
    return pairs.tocsr()
