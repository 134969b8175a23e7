"""The Lasso on the fixed effects at the REML covariance, with Kramlinger's uniformly valid confidence set."""

from __future__ import annotations

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._by_label import ByLabel, read_labelled
from ._common.checks import finite_array, read_level
from ._common.distributions import chi2_quantile
from ._common.keywords import refuses_unknown
from ._common.limits import MOST_EXACT_SIGNS
from ._common.sharing import data_of
from ._common.types import Floats
from ._errors import LmmError
from ._fit import Fit
from ._wording import listing, printable_lines, show
from .core import LassoSolver

_PATH_LENGTH, _PATH_DEPTH = 50, 1e-3


class _Unpenalised:
    """The REML fit's coefficients that are not aliased, with vcov = root root'."""

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit, Fit):
            raise LmmError(f"The Lasso starts from a Fit, as lmm.fit returns, not a {type(fit).__name__}.")
        if fit.method != "reml":
            raise LmmError(
                f"The Lasso's confidence set is valid at the REML covariance, but this fit is by "
                f"{fit.method!r}. Fit again with method='reml'."
            )
        if not fit.rank:
            raise LmmError("The model has no fixed effects, so there is nothing for the Lasso to estimate.")
        layout, solution = data_of(fit).bound.spec.fixed, fit.solution
        self.names = layout.index()
        self.kept = ~solution.aliased
        self.coef, self.root = solution.coef[self.kept], solution.vcov_root()[self.kept]
        spared = [term.columns[0] for term in layout.terms if not term.variables]
        self.slopes = np.where(np.isin(np.arange(len(self.names)), spared), 0.0, 1.0)[self.kept]

    def read(self, values: ByLabel, name: str) -> Floats:
        return read_labelled(values, self.names, name, "coefficients", ~self.kept)[self.kept]

    def read_penalties(self, values: ByLabel, name: str) -> Floats:
        vector = self.read(values, name)
        if (vector < 0).any():
            negative = self.names[self.kept][vector < 0].tolist()
            raise LmmError(f"{name} is negative for {listing(negative)}. Give zero or more.")
        _check_size(vector, self.root, name)
        return vector

    def solver(self, weights: Floats) -> LassoSolver:
        return LassoSolver(self.coef, self.root, weights)

    def widen(self, values: Floats) -> Floats:
        """With NaN for the aliased coefficients, along the last axis."""
        whole = np.full((*values.shape[:-1], len(self.names)), np.nan)
        whole[..., self.kept] = values
        return whole


def _check_size(penalties: Floats, root: Floats, name: str) -> None:
    if (penalties > 1e100 / np.linalg.norm(root, axis=1)).any():
        raise LmmError(f"{name} reaches {penalties.max():g}, which is beyond double precision. Lower it.")


@refuses_unknown
class Lasso:
    """The result of `lasso`. The confidence set is (coef - beta)' vcov^-1 (coef - beta) <= `kappa`."""

    def __init__(
        self, start: _Unpenalised, penalty: Floats, coef: Floats, worst: tuple[float, bool], level: float
    ) -> None:
        self._start, self._penalty, self._coef, self._level = start, penalty, coef, level
        self._noncentrality, self._exact = worst

    @property
    def coef(self) -> pd.Series:
        """The estimates. Those that the penalty removes are exactly zero, and aliased ones are NaN."""
        return pd.Series(self._start.widen(self._coef), index=self._start.names.copy())

    @property
    def penalty(self) -> pd.Series:
        """The penalty of each coefficient."""
        return pd.Series(self._start.widen(self._penalty), index=self._start.names.copy())

    @property
    def level(self) -> float:
        """The confidence level of the set."""
        return self._level

    @property
    def noncentrality(self) -> float:
        """The non-centrality at the least favourable signs of the coefficients, or a bound on it."""
        return self._noncentrality

    @property
    def exact(self) -> bool:
        """Whether all signs were searched. If not, `kappa` is an upper bound, and the set is wider."""
        return self._exact

    @property
    def kappa(self) -> float:
        """The squared radius of the confidence set."""
        return chi2_quantile(self._level, len(self._coef), self._noncentrality)

    def contains(self, beta: ByLabel) -> bool:
        """Whether the confidence set holds these coefficients: an array in order, or a Series or dict."""
        distance = np.linalg.solve(self._start.root, self._coef - self._start.read(beta, "beta"))
        return bool(distance @ distance <= self.kappa)

    def table(self) -> pd.DataFrame:
        """`estimate, penalty, lower, upper`. The limits are the set's shadows, and hold all at once."""
        reach = np.sqrt(self.kappa) * np.linalg.norm(self._start.root, axis=1)
        columns = np.stack([self._coef, self._penalty, self._coef - reach, self._coef + reach])
        names = ["estimate", "penalty", "lower", "upper"]
        return pd.DataFrame(self._start.widen(columns).T, index=self._start.names.copy(), columns=names)

    def __repr__(self) -> str:
        note = "" if self._exact else f" (an upper bound: over {MOST_EXACT_SIGNS} coefficients are penalised)"
        title = f"Lasso with a simultaneous {100 * self._level:g}% set, kappa {self.kappa:.4g}{note}"
        return printable_lines(f"{title}\n{self.table()}")


@refuses_unknown
class LassoPath:
    """The result of `lasso_path`, from the largest penalty to the smallest."""

    def __init__(self, start: _Unpenalised, weights: Floats, penalties: Floats, level: float) -> None:
        self._start, self._weights, self._penalties, self._level = start, weights, penalties, level
        self._solver = start.solver(weights)
        self._path = self._solver.path(penalties)
        self._unit, self._exact = self._solver.noncentrality()

    @property
    def penalties(self) -> Floats:
        """The penalties. Each coefficient's own is this times its weight."""
        return self._penalties.copy()

    @property
    def weights(self) -> pd.Series:
        """What each coefficient's penalty is multiplied by. That of an aliased one is NaN."""
        return pd.Series(self._start.widen(self._weights), index=self._start.names.copy())

    @property
    def coef(self) -> pd.DataFrame:
        """The estimates: a row for each penalty, and a column for each coefficient."""
        return pd.DataFrame(self._start.widen(self._path), self._index(), self._start.names.copy())

    @property
    def kappa(self) -> pd.Series:
        """The squared radius of the confidence set at each penalty."""
        degrees = len(self._weights)
        radii = [chi2_quantile(self._level, degrees, self._unit * t**2) for t in self._penalties]
        return pd.Series(radii, index=self._index(), name="kappa")

    @property
    def exact(self) -> bool:
        """As for `Lasso.exact`."""
        return self._exact

    def at(self, penalty: float) -> Lasso:
        """The Lasso and its confidence set at any one penalty, with the path's weights."""
        start, scale = self._start, _read_scale(penalty)
        _check_size(scale * self._weights, start.root, "penalty")
        coef = self._solver.path([scale])[0]
        return Lasso(start, scale * self._weights, coef, (self._unit * scale**2, self._exact), self._level)

    def table(self) -> pd.DataFrame:
        """`estimate, lower, upper`, with a row for each penalty and coefficient."""
        start = self._start
        reach = np.outer(np.sqrt(self.kappa.to_numpy()), np.linalg.norm(start.root, axis=1))
        columns = {"estimate": self._path, "lower": self._path - reach, "upper": self._path + reach}
        index = pd.MultiIndex.from_product([self._penalties, start.names], names=["penalty", "coefficient"])
        return pd.DataFrame({name: start.widen(values).ravel() for name, values in columns.items()}, index)

    def _index(self) -> pd.Index:
        return pd.Index(self.penalties, name="penalty")

    def __repr__(self) -> str:
        note = "" if self._exact else f" (kappa is an upper bound: over {MOST_EXACT_SIGNS} are penalised)"
        return printable_lines(f"Lasso path{note}\n{self.coef}")


def _read_scale(penalty: object) -> float:
    if (
        isinstance(penalty, bool)
        or not isinstance(penalty, numbers.Real)
        or penalty < 0
        or not penalty < 1e150
    ):
        raise LmmError(f"penalty must be a finite number, zero or more, not {show(penalty)}.")
    return float(penalty)


@refuses_unknown
def lasso(fit: Fit, penalty: ByLabel, *, level: float = 0.95) -> Lasso:
    """Minimise (y - X b)' V^-1 (y - X b) + 2 sum of penalty |b|, at the fit's REML estimate V of Cov(y).

    Args:
        fit: A REML fit with all the candidate columns. They are not standardised.
        penalty: One number for every coefficient but the intercept, or a number for each coefficient:
            an array in order, or a Series or dict by name. Choose it without looking at the response.
        level: The confidence level of the set.

    >>> import lmmcore as lmm
    >>> fit = lmm.fit("Reaction ~ Days + (Days | Subject)", lmm.datasets.load("sleepstudy"))
    >>> round(float(lmm.lasso(fit, 1.0).coef["Days"]), 2)
    8.08
    """
    start = _Unpenalised(fit)
    level = read_level(level)
    if isinstance(penalty, np.ndarray) and not penalty.ndim:
        penalty = penalty.item()
    if not hasattr(penalty, "__len__"):
        if _read_scale(penalty) and not start.slopes.any():
            raise LmmError(
                "A scalar penalty spares the intercept, and there is no other effect. Give a vector."
            )
        penalty = start.widen(_read_scale(penalty) * start.slopes)
    penalties = start.read_penalties(penalty, "penalty")
    solver = start.solver(penalties)
    return Lasso(start, penalties, solver.path([1.0])[0], solver.noncentrality(), level)


@refuses_unknown
def lasso_path(
    fit: Fit, penalties: ArrayLike | None = None, *, weights: ByLabel | None = None, level: float = 0.95
) -> LassoPath:
    """`lasso` at each of several penalties.

    Args:
        fit: As for `lasso`.
        penalties: The numbers to try. By default 50, evenly spaced in logarithm from the least that
            removes every penalised coefficient down to a thousandth of that.
        weights: What each coefficient's penalty is multiplied by, as an array, Series or dict. By default
            0 for the intercept and 1 for the rest.
        level: The confidence level of each set.
    """
    start = _Unpenalised(fit)
    level = read_level(level)
    weights = start.slopes if weights is None else start.read_penalties(weights, "weights")
    if not weights.any():
        raise LmmError("No coefficient is penalised, so there is no path. Give one a positive weight.")
    if penalties is None:
        scales = start.solver(weights).vanishing_penalty() * np.geomspace(1, _PATH_DEPTH, _PATH_LENGTH)
    else:
        scales = finite_array(penalties, "penalties")
        if scales.ndim != 1 or not scales.size or scales.min() < 0:
            raise LmmError(f"penalties must be a list of numbers, zero or more, not {show(penalties)}.")
        _check_size(_read_scale(scales.max()) * weights, start.root, "penalties")
    return LassoPath(start, weights, np.unique(scales)[::-1].copy(), level)
