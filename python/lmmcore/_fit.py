"""The labelled result of a fit."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._common.checks import choice
from ._common.keywords import refuses_unknown
from ._common.methods import LIKELIHOOD_METHODS, require_likelihood
from ._common.types import Names, Sliceable
from ._errors import LmmError
from ._formula import Spec
from ._formula.tables.libraries import ColumnLike
from ._formula.tables.table import TableLike
from ._inference.hypotheses import CombinationsLike, HypothesisLike
from ._model_data import ModelData
from ._options import PREDICT_OPTIONS, refuse_foreign_attribute, refuse_unknown
from ._results.history import history_table, label_findings
from ._results.notes import ranks_by_grouping
from ._results.predict import model_matrix, predict_fitted, predict_new, read_random
from ._results.residual_structure import ResidualStructure, describe_residual
from ._results.tables import ByGrouping, covariance_table, modes_covariance_table, modes_table
from ._summary import summarize
from ._summary_layout import Section, as_html, as_text, displayed
from ._wording import show
from .core import Control, Diagnostics, Solution, Tester

if TYPE_CHECKING:
    from ._inference.means import MarginalMeans
    from ._intervals.bootstrap import Bootstrap
    from ._table_column import Statistic, TableColumn


@refuses_unknown
class Fit:
    """A fitted linear mixed model, from `fit` or `Model.fit`. Print it for a summary.

    It never changes. Tables are built when they are read, and each is the reader's own copy.
    """

    __slots__ = ("_column", "_model", "_solution")

    _model: ModelData
    _solution: Solution
    _column: TableColumn | None

    def __init__(self, model: ModelData, solution: Solution) -> None:
        object.__setattr__(self, "_model", model)
        object.__setattr__(self, "_solution", solution)
        object.__setattr__(self, "_column", None)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Fit cannot be changed, so {name!r} cannot be set.")

    if not TYPE_CHECKING:  # A type checker would take every name for an attribute.

        def __getattr__(self, name: str) -> Any:
            refuse_foreign_attribute(name)
            return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[type[Fit], tuple[ModelData, Solution]]:
        return Fit, (self._model, self._solution)

    def __lmmcore_data__(self) -> ModelData:
        return self._model

    @property
    def _spec(self) -> Spec:
        return self._model.bound.spec

    @property
    def formula(self) -> str:
        """The formula, as it was given, with any `.` written out."""
        return self._spec.formula.text

    @property
    def method(self) -> str:
        """What was estimated: `"reml"`, `"ml"`, `"3s"` or `"henderson3"`."""
        return self._solution.method

    @property
    def coef(self) -> pd.Series:
        """The fixed effects. That of an aliased column is NaN."""
        return self._spec.fixed.series(self._solution.coef)

    @property
    def se(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._spec.fixed.series(self._solution.se)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects."""
        fixed = self._spec.fixed
        return pd.DataFrame(self._solution.vcov, index=fixed.index(), columns=fixed.index(), copy=True)

    @property
    def aliased(self) -> list[str]:
        """The fixed columns that are combinations of earlier ones, and so have no coefficient."""
        return self._model.aliased()

    @property
    def sigma(self) -> float:
        """The residual standard deviation: at weight 1, and the first visit or level where it varies."""
        return float(self._solution.sigma)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the covariance of its random effects. It is zero between separate terms."""
        return self._by_grouping(covariance_table)

    @property
    def residual_structure(self) -> ResidualStructure | None:
        """The estimates for `residual=`: such as `rho`, `cov` and `sd`. None without that option."""
        return describe_residual(self._model, self._solution)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the conditional modes: a row for each level and a column for each effect."""
        return self._by_grouping(modes_table)

    @property
    def ranef_cov(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the modes' conditional covariances. `.loc[level]` is one level's matrix.

        The iterative solver samples them, until the variances' Monte Carlo error is at most 0.5% in the mean
        square, and 3% for any one.
        """
        return self._by_grouping(modes_covariance_table)

    @property
    def fitted(self) -> pd.Series:
        """The fitted values of the rows used, in input order, with the offset and the random effects."""
        self._model.require_rows("fitted")
        return predict_fitted(self._model, self._solution, random=self._spec.groups)

    @property
    def residuals(self) -> pd.Series:
        """The response less the fitted values. They are not weighted."""
        self._model.require_rows("residuals")
        index = self._model.bound.rows.labels()
        return pd.Series(self._solution.y - self._solution.fitted, index=index, copy=False)

    @property
    def normalized_residuals(self) -> pd.Series:
        """`residuals`, whitened by their estimated covariance: nlme's and mmrm's type `"normalized"`.

        Each is the part that the earlier residuals of its group do not predict, over its standard deviation.
        """
        self._model.require_rows("normalized_residuals")
        if (labels := self._model.bound.residual_labels) is not None:
            labels.check_order("normalized_residuals")
        index = self._model.bound.rows.labels()
        return pd.Series(self._solution.normalized_residuals(), index=index, copy=False)

    @property
    def criterion(self) -> float:
        """The REML criterion, or the deviance for ML: -2 `loglik`. 3S and Henderson III have none."""
        require_likelihood(self.method, "criterion")
        return float(self._solution.criterion)

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted for REML."""
        require_likelihood(self.method, "loglik")
        return -self.criterion / 2

    @property
    def aic(self) -> float:
        """Akaike's information criterion. It counts fixed effects and covariance parameters."""
        require_likelihood(self.method, "aic")
        return self.criterion + 2 * self._solution.num_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        require_likelihood(self.method, "bic")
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
        """Whether a covariance of random effects or residuals is rank deficient, whatever the units."""
        return bool(self._solution.singular)

    @property
    def diagnostics(self) -> Diagnostics:
        """How the optimiser ended. What is by term in the core is by grouping name here."""
        labelled: dict[str, Any] = {
            "ranks": ByGrouping(ranks_by_grouping(self._model, self._solution)),
            "unidentified": self._model.grouping_names(self._solution.diagnostics.unidentified),
            **label_findings(self._spec, self._solution.diagnostics),
        }
        return replace(self._solution.diagnostics, **labelled)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each step of the algorithm, with those of these columns that it has.

        `run` counts the starts, and `iteration` 0 is one. `criterion` is named `objective` for 3S. `gain`
        is what the algorithm's own model predicted, `step` the share of the step that was taken or the
        spacing of a grid, and `change` the largest relative change of the estimates. `sigma` follows and,
        for a named algorithm, each variance and covariance.
        """
        return history_table(self._model, self._solution)

    @property
    def solution(self) -> Solution:
        """The fit on arrays, of `Model.design` to the response less any offset.

        Each term's modes are in the order of its level codes, which need not be that of `ranef`.
        """
        return self._solution

    def blup(self, grouping: str | None = None) -> pd.DataFrame:
        """The predicted effects of a grouping, with their prediction errors: `estimate` and `se`.

        There is a row for each level, and for each effect if there are several. A grouping in `known=` has
        all of that option's labels, in their order, also those without rows. Unlike `ranef_cov`, `se`
        includes the error of the fixed effects. It takes the covariances as known.

        Args:
            grouping: A key of `ranef`. It is needed if there are several.
        """
        from ._results.blup import blup_table

        return blup_table(self._spec, self._solution, grouping)

    def model_matrix(self, new: TableLike | None = None) -> pd.DataFrame:
        """The fixed effects' columns, coded as in the fit, with the aliased ones.

        Args:
            new: A table with the predictors, or None for the rows used. A row that misses a value is NaN.
        """
        return model_matrix(self._model, new)

    def predict(
        self,
        new: TableLike | None = None,
        *,
        given: TableLike | None = None,
        random: bool | Names = True,
        new_groups: str = "error",
        interval: str | None = None,
        level: float = 0.95,
        df: str = "satterthwaite",
        weights: str | float | ColumnLike | None = None,
        **unknown: object,
    ) -> pd.Series | pd.DataFrame:
        """The predicted mean of each row; with `interval`, a table of `estimate, se, df, lower, upper`.

        Args:
            new: A table with the predictors, or None for the rows used in the fit. A row that misses a
                value gives NaN. So does one whose mean is not estimable, with a warning.
            given: A table with responses, which is taken as all that is known of its groups, fitted or not.
                Their effects are then predicted from it alone, at the fit's parameters, and correlated
                residuals are carried to the new rows. Other groups are as without it.
            random: Whether to add the random effects, or a list of the groupings whose effects to add. The
                columns of the others are not needed.
            new_groups: `"error"` refuses a group that was not fitted. `"population"` gives it zero
                effects, and likewise a row without a group label. A label of `known=` is never new: it
                gets its `blup`.
            interval: `"confidence"` for the mean that is predicted, `"prediction"` for a new observation.
                Where effects are left out, that is the mean over groups, and an observation of a new group.
                Without random terms, as in an MMRM, a row's group is new unless `given` has it.
            level: The interval's coverage.
            df: The interval's degrees of freedom: `"satterthwaite"`, `"residual"` or `"normal"`.
            weights: For a prediction interval, the new rows' precision weights: a column's name, an array
                or one number. A weighted fit needs them. With `given`, a name is that of a column in
                both tables, by default the fit's.
        """
        refuse_unknown(unknown, "predict", PREDICT_OPTIONS)
        chosen = read_random(self._spec, random)
        allowed = choice(new_groups, "new_groups", ("error", "population")) == "population"
        if interval is None and (
            (weights is not None and given is None) or (level, df) != (0.95, "satterthwaite")
        ):
            raise LmmError(
                "level, df and weights are for intervals. Add interval='confidence' or 'prediction'."
            )
        new, given = self._model.collected(new, weights), self._model.collected(given, weights)
        if given is not None:
            if new is None or not random or len(chosen) < len(self._spec.groups):
                raise LmmError(
                    "given= needs a table of rows to predict, and does not go with random=False or with only "
                    "some groupings."
                )
            from ._intervals.prediction import predict_from_given

            return predict_from_given(
                self._model, self._solution, (given, new), allowed, interval, level, df, weights
            )
        if interval is not None:
            from ._intervals.prediction import predict_interval

            options = (interval, level, df, weights)
            return predict_interval(self._model, self._solution, new, chosen, allowed, *options)
        if new is None:
            self._model.require_rows("predict() without a table")
            return predict_fitted(self._model, self._solution, random=chosen)
        return predict_new(self._model, self._solution, new, random=chosen, allow_new_groups=allowed)

    def coef_table(
        self,
        *,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A t test and an interval for each fixed effect: `estimate, se, df, t, p, lower, upper`.

        Args:
            df: `"satterthwaite"` (from the observed information, as lmerTest), `"satterthwaite-expected"`
                (from the expected REML information), `"kenward-roger"` (likewise, as pbkrtest; it is for
                REML fits, and also adjusts the standard errors), `"kenward-roger-observed"` (the same from
                the observed information, as SAS and mmrm), `"between-within"` (as mmrm), `"residual"` or
                `"normal"`.
            cov: `"model"`, or the cluster-robust `"cr0"`, `"cr2"` or `"cr3"` (the jackknife). With those,
                `"satterthwaite"` is Bell and McCaffrey's df, and `"residual"` the clusters less one.
            cluster: For a robust covariance, the name of a grouping or a label for each row. It must hold
                every group whole. By default it is the outermost grouping.
            level: The confidence of the intervals.
        """
        from ._inference.tables import coef_table

        return coef_table(self._model, self._solution, self._tester(df, cov, cluster), level)

    def anova(
        self,
        *,
        type: int | str = 3,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
    ) -> pd.DataFrame:
        """An F test for each fixed term but the intercept: `F, df_num, df_den, p`.

        Args:
            type: 1 tests each term after those before it, 2 after all that do not contain it, and 3 after
                all others. The contrast coding does not matter.
            df: As in `coef_table`.
            cov: As in `coef_table`.
            cluster: As in `coef_table`.
        """
        from ._inference.tables import anova

        return anova(self._model, self._solution, type, self._tester(df, cov, cluster))

    def test(
        self,
        hypothesis: HypothesisLike,
        *,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
    ) -> pd.DataFrame:
        """The joint F test of linear restrictions on the fixed effects: one row of `F, df_num, df_den, p`.

        Args:
            hypothesis: Equations in the coefficients' names, such as `"Days = 10"` or `"a = b, c = 0"`; a
                matrix L for L coef = 0; or the pair `(L, values)`. A DataFrame or dict may name L's columns.
            df: As in `coef_table`.
            cov: As in `coef_table`.
            cluster: As in `coef_table`.
        """
        from ._inference.tables import test

        return test(self._model, hypothesis, self._tester(df, cov, cluster))

    def estimate(
        self,
        combinations: CombinationsLike,
        *,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
        level: float = 0.95,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """A row for each linear combination of the fixed effects, with the columns of `coef_table`.

        Args:
            combinations: Text such as `"a + 0.5 * b, a - c"`, anything else that `test` takes, or a dict
                with one of those for each row's name. An equation stands for its left side less its right.
            df: As in `coef_table`.
            cov: As in `coef_table`.
            cluster: As in `coef_table`.
            level: The confidence of each interval.
            alternative: `"two-sided"`, or `"less"` or `"greater"` than 0, for a one-sided test and interval.
        """
        from ._inference.tables import estimate

        tester = self._tester(df, cov, cluster)
        return estimate(self._model, self._solution, combinations, tester, level, alternative)

    def marginal_means(
        self,
        by: Names,
        *,
        at: Mapping[str, object] | None = None,
        weights: str = "equal",
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
    ) -> MarginalMeans:
        """The model's means by some columns, averaged over the other factors, with covariates at their mean.

        Args:
            by: A column of the fixed effects or of an `offset()`, a factor such as `"factor(age > 45)"`, or a
                list of them. An empty list gives the overall mean.
            at: Values to use in place of a covariate's mean or of all of a factor's levels, such as
                `{"Days": [0, 9]}`.
            weights: `"equal"` counts the levels that are averaged over equally, and `"proportional"` by
                their rows within the levels of `at`, each with its prior weight.
            df: As in `coef_table`.
            cov: As in `coef_table`.
            cluster: As in `coef_table`.
        """
        from ._inference.means import MarginalMeans

        return MarginalMeans(self._model, self._solution, by, at, weights, self._tester(df, cov, cluster))

    def marginal_slopes(
        self,
        x: str,
        by: Names = (),
        *,
        at: Mapping[str, object] | None = None,
        weights: str = "equal",
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
    ) -> MarginalMeans:
        """The derivatives of `marginal_means` in a covariate, as emmeans' `emtrends`.

        `x` is a numeric column, or a variable of the formula such as `"log(dose)"`, for the slope per unit of
        that. The other arguments are those of `marginal_means`.
        """
        from ._inference.means import MarginalMeans

        if not isinstance(x, str):
            raise LmmError(f"x must be the name of one covariate, not {show(x)}.")
        return MarginalMeans(self._model, self._solution, by, at, weights, self._tester(df, cov, cluster), x)

    def scan(
        self,
        G: Sliceable | ArrayLike,
        *,
        on: str | ColumnLike | None = None,
        interact: str | ColumnLike | None = None,
        refit: bool | float = False,
        impute: str | None = None,
        control: Control | None = None,
    ) -> pd.DataFrame:
        """A row for each column of G, added alone to the fixed effects: `estimate, se, df, t, p, status`.

        `status` is `"ok"`; `"not_converged"`, with a refit's last estimates; or why there are none:
        `"constant"`, `"aliased"` (with the fixed effects), `"missing"` (it has gaps), `"infinite"`,
        `"no_residual"` (it fits the response exactly) or `"out_of_range"` (of double precision).

        Args:
            G: A row for each row of the data, or for each row used. It is read a block of columns at a time,
                so it may be a memory map or an HDF5, Zarr or Dask array, of any real type. NaN is a gap.
            on: The name of a grouping, or a label for each row. G then has a row for each level. Those of a
                DataFrame are found by label, and it may have others. An array has the order of `ranef`.
            interact: The name of a fixed effect x, or a number for each row. Both g and g:x are added, and
                the second is tested.
            refit: False holds the relative covariances at the fit's, and estimates sigma anew. True estimates
                all anew, and has Satterthwaite's df. A number does that where the held p is below it.
            impute: `"mean"` fills a predictor's gaps with its mean over the rows, or levels, of the fit.
            control: `threads` and `progress`, and the refits' settings.
        """
        from ._inference.scan import scan

        return scan(self._model, self._solution, G, on, interact, refit, impute, control)

    def r_squared(self) -> pd.Series:
        """The share of the variance due to the fixed effects (`marginal`), and to all (`conditional`)."""
        from ._inference.explained import r_squared

        return r_squared(self._model, self._solution)

    def icc(self) -> pd.Series:
        """Intraclass correlations: each grouping's share of the variance that the fixed effects leave.

        With random slopes or weights, the variances are averaged over the rows.
        """
        from ._inference.explained import icc

        return icc(self._model, self._solution)

    def heritability(self, grouping: str | None = None, *, level: float = 0.95) -> pd.Series:
        """A grouping's share of the variance that the fixed effects leave: `estimate, lower, upper`.

        By default it is that of the one grouping in `known`. The interval is a profile of the fit's own
        criterion. In a sire model, `(1 | sire)`, the heritability is four times this share.
        """
        from ._intervals.heritability import heritability

        return heritability(self._model, self._solution, grouping, level)

    def influence(
        self, by: str | ColumnLike | None = None, *, refit: bool | None = None, control: Control | None = None
    ) -> pd.DataFrame:
        """For each row used: `leverage`, the `studentized` residual and `cooks_distance`, as in lme4.

        They say what deleting the row would do at the estimated covariances, also with correlated residuals.
        With `by`, the table has a row for each group: `rows`, `cooks_distance`, `change(name)` for each
        parameter of `confint`, which is the estimate without the group less that with it, and `status`.

        Args:
            by: The name of a grouping or of a fixed factor, or a label for each row.
            refit: By default the model is fitted again without each group. False holds the covariances, and
                gives the fixed effects' changes in one pass. The groups must then hold all others whole.
            control: The refits' settings.
        """
        from ._intervals.influence import group_influence, influence

        if by is not None:
            return group_influence(self._model, self._solution, by, True if refit is None else refit, control)
        if refit is not None or control is not None:
            raise LmmError("refit and control are for the deletion of groups. Name those in by=.")
        return influence(self._model, self._solution)

    def drop1(
        self,
        terms: str = "fixed",
        *,
        test: str = "auto",
        n: int = 999,
        seed: int | np.random.Generator | None = 0,
        control: Control | None = None,
    ) -> pd.DataFrame:
        """The whole model, and then a likelihood-ratio test of each term, with the columns of `compare`.

        Args:
            terms: `"fixed"` drops each fixed term that is part of no interaction, and fits by ML. `"random"`
                drops each random slope, and each term that has none, as lmerTest's `ranova`.
            test: As in `compare`. `"chi-square"` gives `ranova`'s p-values, which are conservative.
            n: As in `compare`.
            seed: As in `compare`.
            control: As in `compare`.
        """
        from ._compare.dropping import drop1

        return drop1(self._model, self._solution, terms, test, n, seed, control)

    def confint(
        self,
        *,
        method: str = "wald",
        level: float = 0.95,
        parameters: str | Iterable[str] | None = None,
        criterion: str | None = None,
        n: int | None = None,
        kind: str | None = None,
        seed: int | np.random.Generator | None = None,
        cluster: str | ColumnLike | None = None,
        control: Control | None = None,
    ) -> pd.DataFrame:
        """`lower` and `upper` limits for the fixed effects, standard deviations, correlations and sigma.

        Args:
            method: `"wald"`, `"profile"` (of the ML deviance, as in lme4) or `"bootstrap"` (percentiles).
            level: The coverage.
            parameters: The names of the rows wanted; by default all.
            criterion: For a profile, `"ml"`, the default, or `"reml"`, which has no rows for fixed effects.
            n: For the bootstrap, the number of replicates; by default 1,000.
            kind: For the bootstrap, as in `bootstrap`.
            seed: Likewise.
            cluster: Likewise.
            control: Likewise.
        """
        from ._intervals.confint import confint

        resampling = {"n": n, "kind": kind, "seed": seed, "cluster": cluster, "control": control}
        return confint(self._model, self._solution, method, level, parameters, criterion, resampling)

    def profile(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        level: float = 0.99,
        points: int = 8,
        criterion: str = "ml",
    ) -> pd.DataFrame:
        """The profiles of the ML deviance, or of the `"reml"` criterion: `parameter, value, zeta`.

        `zeta` is the signed square root of the deviance's rise. Each curve has about `points` evenly spaced
        values on either side of the estimate, out to the limits at `level`.
        """
        from ._intervals.profile import profile_curves

        return profile_curves(self._model, self._solution, parameters, level, points, criterion)

    def variance_table(self) -> pd.DataFrame:
        """`estimate` and `se` of each variance and covariance, from the observed information."""
        from ._intervals.wald import variance_table

        return variance_table(self._model, self._solution)

    def simulate(self, n: int = 1, *, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """`n` responses from the fitted model, with new random effects: a column each, on the rows used."""
        from ._intervals.bootstrap import simulate

        return simulate(self._model, self._solution, n, seed)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        kind: str = "parametric",
        seed: int | np.random.Generator | None = None,
        cluster: str | ColumnLike | None = None,
        control: Control | None = None,
    ) -> Bootstrap:
        """Refit `n` resampled data sets by this fit's method.

        Args:
            n: The number of replicates.
            kind: `"parametric"` draws normal effects and residuals. `"residual"` draws from the fitted ones,
                rescaled to the estimated covariances. `"cluster"` draws whole groups with their rows.
            seed: The same seed gives the same replicates, on any number of threads.
            cluster: For `"cluster"`, the name of the grouping to draw, or a label for each row. By default it
                is the grouping in which all others are nested.
            control: The refits' settings, with `threads` and `progress`.
        """
        from ._intervals.bootstrap import bootstrap

        return bootstrap(self._model, self._solution, n, kind, seed, cluster, control)

    def tidy(
        self,
        *,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """All estimates, as in broom.mixed: `effect, group, term` and the columns of `coef_table`.

        The `"fixed"` rows are those of `coef_table`, whose arguments these are. The `"ran_pars"` are the
        other rows of `confint`, with the model's standard errors and Wald limits where those exist.
        """
        from ._intervals.tidy import tidy

        return tidy(self._model, self._solution, self._any_tester(df, cov, cluster), level)

    def for_table(
        self,
        *,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: str | ColumnLike | None = None,
        latex: bool = False,
    ) -> TableColumn:
        """What to give `maketables.ETable` in place of the fit, for other tests than the default ones.

        Args:
            df: As in `coef_table`.
            cov: As in `coef_table`.
            cluster: As in `coef_table`.
            latex: Whether to escape `_`, `%` and LaTeX's other signs in the labels. maketables does not.
        """
        from ._table_column import TableColumn

        if not isinstance(latex, bool | np.bool_):
            raise LmmError(f"latex must be True or False, not {show(latex)}.")
        tester = self._any_tester(df, cov, cluster)
        return TableColumn(self._model, self._solution, tester, cov.lower(), self._scores(), latex)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._table_column().__maketables_coef_table__

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_column().__maketables_depvar__

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return self._table_column().__maketables_default_stat_keys__

    def __maketables_stat__(self, key: str) -> Statistic | None:
        return self._table_column().__maketables_stat__(key)

    def save(self, path: str | os.PathLike[str], *, ranef: bool = True) -> None:
        """Write the fit to a file that `load` opens, in this version and every later one. It holds no rows.

        The file is a zip of JSON and `.npy` arrays. It is written whole or not at all, and replaces any that
        is there.

        Args:
            path: The file's name, such as `"fit.lmm"`.
            ranef: False leaves out the groups' labels, and their effects with the errors of those.
        """
        from ._saved.fit import save

        save(self._model, self._solution, path, ranef)

    def summary(self) -> str:
        """The text that printing the fit shows. At a prompt or in a notebook it displays as the fit does."""
        return displayed(self._sections())

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _tester(self, df: str, cov: str, cluster: str | ColumnLike | None) -> Tester:
        from ._inference.tables import read_tester

        return read_tester(self._model, self._solution, df, cov, cluster)

    def _any_tester(self, df: str, cov: str, cluster: str | ColumnLike | None) -> Tester | None:
        """None for a method that has no tests, unless one was asked for."""
        is_default = (df, cov) == ("satterthwaite", "model") and cluster is None
        return (
            None if is_default and self.method not in LIKELIHOOD_METHODS else self._tester(df, cov, cluster)
        )

    def _table_column(self) -> TableColumn:
        """It is kept, since maketables reads the attributes again for every cell."""
        if self._column is None:
            object.__setattr__(self, "_column", self.for_table())
        assert self._column is not None
        return self._column

    def _scores(self) -> dict[str, float]:
        return {"AIC": self.aic, "BIC": self.bic} if self.method in LIKELIHOOD_METHODS else {}

    def _sections(self) -> list[Section]:
        return summarize(self._model, self._solution, self._scores())

    def _by_grouping(self, table: Callable[[Spec, Solution, str], pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return ByGrouping({name: table(self._spec, self._solution, name) for name in self._spec.groups})


@refuses_unknown
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file from `Fit.save`, which runs no code.

    The fit answers as the original did, or says that it needs the rows.

    Raises:
        LmmError: If the file is absent, damaged, of another kind, or of a newer format.
    """
    from ._saved.fit import read_file

    return Fit(*read_file(path))
