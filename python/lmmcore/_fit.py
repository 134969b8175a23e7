"""The labelled result of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ._errors import LmmError
from ._formula import Spec
from ._notes import ranks_by_grouping
from ._options import PREDICT_OPTIONS, refuse_unknown
from ._predict import predict_fitted, predict_new
from ._problem import Problem
from ._summary import summarize
from ._tables import ByGrouping, covariance_table, modes_covariance_table, modes_table
from ._wording import show
from .core import Diagnostics, Solution
from .core._columns import Floats


class Fit:
    """A fitted linear mixed model, from `fit` or `Model.fit`. Print it for a summary.

    It never changes. Tables are built when they are read, and each is the reader's own copy.
    """

    __slots__ = ("_problem", "_response", "_solution")

    _problem: Problem
    _solution: Solution
    _response: Floats  # less the offset

    def __init__(self, problem: Problem, solution: Solution, response: Floats) -> None:
        object.__setattr__(self, "_problem", problem)
        object.__setattr__(self, "_solution", solution)
        object.__setattr__(self, "_response", response)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Fit cannot be changed, so {name!r} cannot be set.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._problem, self._solution, self._response)

    @property
    def _spec(self) -> Spec:
        return self._problem.bound.spec

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._spec.formula.text

    @property
    def method(self) -> str:
        """What was estimated: `"reml"` or `"ml"`."""
        return self._solution.method

    @property
    def coef(self) -> pd.Series:
        """The fixed effects. That of an aliased column is NaN."""
        return pd.Series(self._solution.coef.copy(), index=self._spec.fixed.index(), copy=False)

    @property
    def se(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return pd.Series(self._solution.se.copy(), index=self._spec.fixed.index(), copy=False)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects."""
        fixed = self._spec.fixed
        return pd.DataFrame(self._solution.vcov, index=fixed.index(), columns=fixed.index(), copy=True)

    @property
    def aliased(self) -> list[str]:
        """The fixed columns that are combinations of earlier ones, and so have no coefficient."""
        return self._problem.aliased()

    @property
    def sigma(self) -> float:
        """The residual standard deviation, at weight 1."""
        return float(self._solution.sigma)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the covariance of its random effects. It is zero between separate terms."""
        return self._by_grouping(covariance_table)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the conditional modes: a row for each level and a column for each effect."""
        return self._by_grouping(modes_table)

    @property
    def ranef_cov(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the modes' conditional covariances. `.loc[level]` is one level's matrix."""
        return self._by_grouping(modes_covariance_table)

    @property
    def fitted(self) -> pd.Series:
        """The fitted values of the rows used, in input order, with the offset and the random effects."""
        self._problem.require_rows("fitted")
        return predict_fitted(self._problem, self._solution, random=True)

    @property
    def residuals(self) -> pd.Series:
        """The response less the fitted values. They are not weighted."""
        self._problem.require_rows("residuals")
        index = self._problem.bound.rows.labels()
        return pd.Series(self._response - self._solution.fitted, index=index, copy=False)

    @property
    def criterion(self) -> float:
        """The REML criterion, or the deviance for ML: -2 `loglik`."""
        return float(self._solution.criterion)

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted for REML."""
        return -self.criterion / 2

    @property
    def aic(self) -> float:
        """Akaike's information criterion. It counts fixed effects and covariance parameters."""
        return self.criterion + 2 * self._solution.num_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return self.criterion + math.log(self.nobs) * self._solution.num_parameters

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._solution.nobs)

    @property
    def rank(self) -> int:
        """The number of fixed effects that were estimated."""
        return int(self._solution.rank)

    @property
    def converged(self) -> bool:
        """Whether the first-order condition holds at the estimate."""
        return bool(self._solution.converged)

    @property
    def singular(self) -> bool:
        """Whether a covariance of random effects is rank deficient, whatever the units."""
        return bool(self._solution.singular)

    @property
    def diagnostics(self) -> Diagnostics:
        """How the optimiser ended. `ranks` and `unidentified` are by grouping name."""
        labelled: dict[str, Any] = {
            "ranks": ByGrouping(ranks_by_grouping(self._problem, self._solution)),
            "unidentified": self._problem.grouping_names(self._solution.diagnostics.unidentified),
        }
        return replace(self._solution.diagnostics, **labelled)

    def predict(
        self, new: Any = None, *, random: bool = True, new_groups: str = "error", **unknown: object
    ) -> pd.Series:
        """The predicted mean of each row.

        Args:
            new: A table with the predictors, or None for the rows used in the fit. A row that misses a
                value gives NaN. So does one whose mean is not estimable, with a warning.
            random: Whether to add the random effects. Without them, no group columns are needed.
            new_groups: `"error"` refuses a group that was not fitted. `"population"` gives it zero
                effects, and likewise a row without a group label.
        """
        refuse_unknown(unknown, "predict", PREDICT_OPTIONS)
        if not isinstance(random, bool | np.bool_):
            raise LmmError(f"random must be True or False, not {show(random)}.")
        if not isinstance(new_groups, str) or new_groups not in ("error", "population"):
            raise LmmError(f"new_groups must be 'error' or 'population', not {show(new_groups)}.")
        if new is None:
            self._problem.require_rows("predict() without a table")
            return predict_fitted(self._problem, self._solution, random=random)
        allowed = new_groups == "population"
        return predict_new(self._problem, self._solution, new, random=random, allow_new_groups=allowed)

    def summary(self) -> str:
        """The text that printing the fit shows."""
        return summarize(self._problem, self._solution, self._response, aic=self.aic, bic=self.bic)

    def __repr__(self) -> str:
        return self.summary()

    def _by_grouping(self, table: Callable[[Spec, Solution, str], Any]) -> dict[str, Any]:
        return ByGrouping({name: table(self._spec, self._solution, name) for name in self._spec.groups})
