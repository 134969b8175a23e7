"""A formula bound to data, and `fit`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from ._common.keywords import refuses_unknown
from ._common.tasks import is_dask
from ._common.types import Floats, MatrixLike, Names, Seed, Sliceable
from ._errors import LmmError
from ._fit import Fit
from ._formula import bind, read_response
from ._formula.known import KnownLike
from ._formula.matrices.chosen_contrasts import ContrastsLike
from ._formula.response import check_matrix_rows
from ._formula.tables.libraries import ColumnLike
from ._formula.tables.table import TableLike
from ._inference.hypotheses import HypothesisLike, read_hypotheses, read_hypothesis
from ._model_data import ModelData
from ._options import FIT_OPTIONS, MODEL_OPTIONS, refuse_unknown
from ._results.notes import warn_about, warn_about_many
from ._results.tables import with_levels
from ._start import translate_start
from .core import Columns, Control, Design, ManyFits

if TYPE_CHECKING:
    from ._planning import CoefLike, CovariancesLike


@refuses_unknown
class Model:
    """A formula bound to a private copy of the data, ready to be fitted any number of times.

    Args:
        formula: As in lme4, such as `"y ~ x + (1 + x | group)"`. It is interpreted, and can call only a
            fixed list of pure functions.
        data: A pandas, polars or Arrow table, a dict of columns, a polars LazyFrame, or anything with
            `__arrow_c_stream__`, such as a DuckDB relation. A Dask DataFrame is reduced on its workers, and
            the model is then like one from `from_chunks`.
        weights: Precision weights, as a column's name or an array. Rows of weight 0 are dropped.
        offset: A known part of the mean, as a column's name or an array. It adds to any `offset()`.
        missing: `"drop"` leaves out rows that miss a value in use; `"raise"` refuses them.
        sigma: The residual standard deviation, if it is known.
        residual: The residuals' covariance: a correlation such as `"ar1(time | g)"` or
            `"us(visit | g, by=arm)"`, `"by(f)"` for a variance at each level, `"varPower(x)"` or
            `"varExp(x)"`, alone or joined by `+`. The correlations are `ar1`, `cs`, `toep`, `ad`, those with
            an `h` for a variance at each visit, `us`, `arma` and `sp_exp`.
        residual_cov: A known matrix S, for the residual covariance sigma^2 S. It is dense or SciPy sparse,
            block diagonal in some order, and has a row and a column for each row of the data, by position.
        known: `{grouping: K}`, a known covariance between the levels, as a labelled DataFrame or as
            `(matrix, labels)` with a dense or sparse matrix; or its inverse, as a `pedigree` or a
            `Precision`. It may have more labels than the data.
        contrasts: A coding such as `"sum"` for all factors that the formula gives none, or
            `{column: coding or matrix}`. A matrix has a row for each level.

    Raises:
        LmmError: If the formula, the data or an option cannot be used. The message names the cause.
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        weights: str | ColumnLike | None = None,
        offset: str | ColumnLike | None = None,
        missing: str = "drop",
        sigma: float | None = None,
        residual: str | None = None,
        residual_cov: MatrixLike | None = None,
        known: Mapping[str, KnownLike] | None = None,
        contrasts: ContrastsLike | None = None,
        **unknown: object,
    ) -> None:
        refuse_unknown(unknown, "Model", MODEL_OPTIONS)
        if isinstance(data, ModelData):  # `fit` and `from_chunks` bind the formula in their own ways.
            self._model = data
            return
        self._model = _bind(
            formula,
            data,
            None,
            sigma=sigma,
            weights=weights,
            offset=offset,
            missing=missing,
            residual=residual,
            residual_cov=residual_cov,
            known=known,
            contrasts=contrasts,
        )

    @classmethod
    def from_chunks(
        cls,
        formula: str,
        chunks: Callable[[], Iterable[TableLike]],
        *,
        weights: str | None = None,
        offset: str | None = None,
        missing: str = "drop",
        sigma: float | None = None,
        contrasts: ContrastsLike | None = None,
        **unknown: object,
    ) -> Model:
        """A model on data that is read one table at a time, and need not fit in memory.

        A group may span chunks, and a level may first appear in any. The rows are not kept, so what needs
        them, such as `Fit.fitted`, is refused.

        Args:
            formula: As for `Model`, with a response.
            chunks: A function that returns an iterable of tables, as in
                `lambda: map(pd.read_parquet, paths)`. It is called at least twice, and must give the
                same rows each time.
            weights: A column's name.
            offset: A column's name.
            missing: As for `Model`.
            sigma: As for `Model`.
            contrasts: As for `Model`.
        """
        from ._large.gathered import model_from_chunks, refuse_blocks

        refuse_blocks(
            unknown.pop("residual", None), unknown.pop("residual_cov", None), unknown.pop("known", None)
        )
        refuse_unknown(unknown, "Model.from_chunks", (*MODEL_OPTIONS[:4], "contrasts"))
        return cls(
            formula,
            model_from_chunks(
                formula,
                chunks,
                weights=weights,
                offset=offset,
                missing=missing,
                sigma=sigma,
                contrasts=contrasts,
            ),
        )

    @property
    def formula(self) -> str:
        """The formula, as it was given, with any `.` written out."""
        return self._model.bound.spec.formula.text

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.bound.rows.used

    @property
    def design(self) -> Design:
        """The model on arrays, for the rows used. Its terms are in the order of the formula."""
        return self._model.read_only_design()

    def fit(
        self,
        *,
        y: ColumnLike | None = None,
        method: str = "reml",
        algorithm: str = "auto",
        control: Control | None = None,
        **unknown: object,
    ) -> Fit:
        """Estimate the model.

        Args:
            y: A response to use in place of the formula's left side, on that side's scale. It has a
                value for each row of the data, or for each row used.
            method: What is estimated: `"reml"`, `"ml"`, the distribution-free `"3s"`, or `"henderson3"`
                for variances alone. Any letter case.
            algorithm: How. `"auto"` is the fastest and surest. For REML and ML there are also the Fisher
                scoring variants `"fs"`, `"ffs"`, `"sfs"`, `"fsfs"` and `"csfs"`, and the simplex search
                `"tsm"` for variances alone; for 3S and ML, `"3s-v1"` and `"3s-v2"`.
            control: The optimiser's settings. Its `start` may be an earlier `Fit`, or
                `{grouping name: covariance relative to the residual variance}`.
        """
        refuse_unknown(unknown, "Model.fit", ("y", *FIT_OPTIONS))
        model = self._model
        bound = model.bound
        formula = bound.spec.formula
        response: Floats | None
        if y is not None:
            model.require_rows("Model.fit(y=)")
            response, name = read_response(y, bound.rows), "y"
        elif formula.response is not None:
            response, name = bound.y, formula.nodes[formula.response].name
        else:
            raise LmmError(f"The formula {self.formula!r} has no response. Put one left of '~', or give y=.")
        if response is not None and bound.offset is not None:
            response, name = response - bound.offset, f"{name} - offset"
        control = translate_start(control, bound.spec)
        # Shards hold their own response.
        owned: Any = None if response is None else Columns(len(response), 1, {0: response})
        solution = model.design.fit(owned, method=method, algorithm=algorithm, control=control, name=name)
        warn_about(model, solution)
        return Fit(model, solution)

    def fit_many(
        self,
        Y: Sliceable | ArrayLike,
        *,
        method: str = "reml",
        algorithm: str = "auto",
        contrast: HypothesisLike | None = None,
        weights: Sliceable | ArrayLike | None = None,
        tests: Mapping[str, HypothesisLike] | None = None,
        df: str = "satterthwaite",
        keep: Names = (),
        control: Control | None = None,
        **unknown: object,
    ) -> ManyFits:
        """Fit each column of Y as `fit(y=)` would, on threads. The formula needs no left side.

        A response that cannot be fitted gets NaN and a named `status`. Singular fits draw no warning
        here: read `singular`.

        Args:
            Y: A row for each row of the data, or for each row used, and a column for each response. NaN
                leaves a row out for that response alone. It is read a block of columns at a time, so
                it may be a memory map of any real type. The blocks of a Dask array are fitted by its workers.
            method: As in `fit`.
            algorithm: As in `fit`.
            contrast: A hypothesis, as for `Fit.test`, to test for every response. See the result's `test`.
            weights: Precision weights for each response, shaped like Y and read like it. They multiply the
                model's own. 0 or NaN leaves a row out for that response.
            tests: Several hypotheses by name, all tested on the one fit. See the result's `tests`.
            df: As in `Fit.coef_table`, but for `"between-within"`. It holds for coefficients and tests.
            keep: What else to keep of each fit: any of `"vcov"`, `"ranef"` and `"residuals"`.
            control: The optimiser's settings, for every response.
        """
        refuse_unknown(
            unknown, "Model.fit_many", ("contrast", "weights", "tests", "df", "keep", *FIT_OPTIONS)
        )
        model, rows = self._model, self._model.bound.rows
        control = translate_start(control, model.bound.spec)
        model.require_rows("fit_many")
        check_matrix_rows(Y, weights, rows)
        L, values = (None, None) if contrast is None else read_hypothesis(model, contrast)
        fits = model.design.fit_many(
            Y,
            method=method,
            algorithm=algorithm,
            contrast=L,
            values=values,
            rows=rows.keep,
            offset=model.bound.offset,
            weights=weights,
            tests=None if tests is None else read_hypotheses(model, tests),
            df=df,
            keep=keep,
            control=control,
        )
        warn_about_many(model, fits)
        return with_levels(fits, model.bound.spec)

    def simulate(
        self,
        n: int = 1,
        *,
        coef: CoefLike,
        cov_re: CovariancesLike | None = None,
        sigma: float | None = None,
        residual_cov: MatrixLike | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """`n` responses from assumed parameters: a column each, on the rows used. No left side is needed.

        Args:
            n: The number of responses.
            coef: The fixed effects, in order or by name.
            cov_re: For each grouping, the covariance of its effects, as in `Fit.cov_re`.
            sigma: The residual standard deviation at weight 1; by default the model's known one.
            residual_cov: S, for the residual covariance sigma^2 S. A model with `residual=` needs it. It is
                between the visits, laid out as `ResidualStructure.cov`, or between all rows, as for `Model`.
            seed: A whole number or a NumPy generator. Response j depends on the seed and on j alone.
        """
        from ._planning import Assumed, simulate

        return simulate(self._model, Assumed(coef, cov_re, sigma, residual_cov), n, seed)

    def power(
        self,
        hypothesis: HypothesisLike,
        *,
        coef: CoefLike,
        cov_re: CovariancesLike | None = None,
        sigma: float | None = None,
        residual_cov: MatrixLike | None = None,
        n: int = 1000,
        seed: Seed = None,
        level: float = 0.05,
        method: str = "reml",
        df: str = "satterthwaite",
        control: Control | None = None,
    ) -> pd.Series:
        """How often `Fit.test` rejects on the responses of `simulate`: `power, lower, upper, failed`.

        The limits are a 95% interval for the simulation's error. The `failed` fits count as not rejecting.

        Args:
            hypothesis: As for `Fit.test`.
            coef: As in `simulate`.
            cov_re: As in `simulate`.
            sigma: As in `simulate`.
            residual_cov: As in `simulate`.
            n: The number of simulated studies.
            seed: As in `simulate`.
            level: The test's level of significance.
            method: `"reml"` or `"ml"`.
            df: As in `fit_many`.
            control: The fits' settings, with `threads` and `progress`.
        """
        from ._planning import Assumed, power

        assumed = Assumed(coef, cov_re, sigma, residual_cov)
        return power(self._model, hypothesis, assumed, n, seed, level, method, df, control)

    def __repr__(self) -> str:
        return f"<Model {self.formula!r} on {self.nobs:,} rows>"


def _bind(
    formula: str, data: TableLike, control: Control | None, *, sigma: float | None = None, **options: Any
) -> ModelData:
    threads, solver = (None, "auto") if control is None else (control.threads, control.solver)
    if is_dask(data):
        from ._large.shards import model_from_dask

        return model_from_dask(formula, data, threads, sigma=sigma, **options)
    bound = bind(formula, data, threads=threads, **options)
    names = bound.spec.fixed.names
    design = Design(
        bound.X,
        bound.terms,
        bound.weights,
        sigma=sigma,
        residual=bound.residual,
        names=names,
        threads=threads,
        solver=solver,
    )
    if options.get("residual_cov") is not None:
        bound = bound._replace(weights=design.weights)
    return ModelData(bound, design)


def fit(
    formula: str,
    data: TableLike,
    *,
    method: str = "reml",
    algorithm: str = "auto",
    control: Control | None = None,
    **model_options: Any,
) -> Fit:
    """Fit a linear mixed model: `Model(formula, data, **model_options).fit(method=, algorithm=, control=)`.

    The model options are `weights`, `offset`, `missing`, `sigma`, `residual`, `residual_cov`, `known` and
    `contrasts`; see `Model`.

    >>> import lmmcore as lmm
    >>> fit = lmm.fit("Yield ~ 1 + (1 | Batch)", lmm.datasets.load("Dyestuff"), method="ml")
    >>> round(fit.criterion, 2)
    327.33
    """
    if model_options:
        unknown = {name: value for name, value in model_options.items() if name not in MODEL_OPTIONS}
        refuse_unknown(unknown, "fit", FIT_OPTIONS + MODEL_OPTIONS)
    model = _bind(formula, data, control if isinstance(control, Control) else None, **model_options)
    return Model(formula, model).fit(method=method, algorithm=algorithm, control=control)
