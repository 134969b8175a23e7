"""The result of a fit, as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.checks import choice, tail_of
from .._common.keywords import refuses_unknown
from .._common.methods import LIKELIHOOD_METHODS
from .._common.types import Floats, MatrixLike, Seed, Sliceable, frozen
from .._errors import LmmError
from ._compiled import read_term
from ._control import Control
from ._diagnostics import Diagnostics
from ._input.basis import stacked
from ._input.columns import Columns
from ._input.grouping import Grouping
from ._input.known import require_whole
from ._input.reading import read_vectors
from ._input.residual import Residual
from ._input.terms import Term
from ._solution_data import SolutionData

if TYPE_CHECKING:
    # What follows a fit is loaded on first use, to keep the import short.
    from ._batches.scan import Scan
    from ._batches.simulation import Draws
    from ._inference.conditional import Prediction
    from ._inference.degrees import StandardErrors
    from ._inference.hypothesis import ContrastTests
    from ._inference.residual_estimate import ResidualEstimate
    from ._inference.row_variances import GivenTerms
    from ._inference.tester import Tester
    from ._intervals.parameters import Estimates, Parameter
    from ._intervals.profile import Profiles
    from ._intervals.wald import DeltaMethod


@refuses_unknown
class Solution:
    """Estimates from `Design.fit` or `Design.solve`. Lists are by term, and arrays are read-only."""

    def __init__(self, data: SolutionData) -> None:
        self._data = data

    def __lmmcore_data__(self) -> SolutionData:
        return self._data

    @property
    def y(self) -> Floats:
        """The response that was fitted."""
        self._data.compiled.require_rows()
        return frozen(self._data.y.view())

    @property
    def method(self) -> str:
        """`"reml"`, `"ml"`, `"3s"` or `"henderson3"`."""
        return self._data.method

    @property
    def coef(self) -> Floats:
        """The fixed effects; NaN for an aliased column."""
        return frozen(self._data.coef)

    @property
    def vcov(self) -> Floats:
        """The covariance of the fixed effects."""
        return frozen(self._data.vcov)

    def vcov_root(self) -> Floats:
        """S, columns x rank, with S S' = `vcov`. The row of an aliased column is zero.

        A variance |L S|^2 keeps the digits that L vcov L' loses where columns are nearly collinear.
        """
        from ._inference.fixed_covariance import vcov_root

        return vcov_root(self._data)

    @property
    def se(self) -> Floats:
        """The standard errors of the fixed effects."""
        return frozen(self._data.se)

    @property
    def sigma(self) -> float:
        """The residual standard deviation, at weight 1."""
        return self._data.sigma

    @property
    def criterion(self) -> float:
        """The REML criterion, or the deviance for ML. NaN for a method without a likelihood."""
        return self._data.criterion

    @property
    def cov_re(self) -> list[Floats]:
        """The covariance of each term's effects. Divide by `sigma**2` for the relative one."""
        return [frozen(self._data.sigma**2 * (root @ root.T)) for root in self._data.roots]

    @property
    def relative_roots(self) -> list[Floats]:
        """For each term, R with sigma^2 R R' = its `cov_re`. It has as many columns as that has rank."""
        return [frozen(root) for root in self._data.roots]

    @property
    def residual(self) -> ResidualEstimate | None:
        """The estimates for the design's `Residual`, or None if it has none."""
        from ._inference.residual_estimate import ResidualEstimate

        return None if self._data.compiled.residual is None else ResidualEstimate(self._data)

    @property
    def theta(self) -> dict[Hashable, float]:
        """The parameters of the terms' bases, by name, on the scale of `cov_re`."""
        terms, numbers = self._data.compiled.terms, self._data.compiled.basis_numbers
        if not numbers:
            return {}
        # The core holds them in units of its own, but a zero is a zero.
        is_used = self._data.compiled.model.basis_parameters(self._data.point) != 0
        columns = stacked([term.basis for term in terms], numbers) * is_used
        sizes = np.abs(columns).max(axis=0, initial=1e-300)
        entries = [cov.ravel() for cov, term in zip(self.cov_re, terms, strict=True) if term.basis]
        values = np.linalg.lstsq(columns / sizes, np.concatenate(entries), rcond=None)[0] / sizes
        return dict(zip(numbers, np.where(columns.any(axis=0), values, 0.0).tolist(), strict=True))

    @property
    def ranef(self) -> list[Floats]:
        """The conditional modes: levels x effects, in the order of `Term.levels`."""
        return [frozen(modes) for modes in self._data.ranef]

    @property
    def ranef_cov(self) -> list[Floats]:
        """The covariances of the effects given the data and the fixed effects: levels x effects x effects."""
        return [self.joint_ranef_cov([term]) for term in range(len(self._data.roots))]

    def joint_ranef_cov(self, terms: Sequence[int]) -> Floats:
        """`ranef_cov` for the effects of the terms at some positions, side by side. They share a grouping."""
        listed = [self._data.compiled.terms[read_term(self._data.compiled, term)] for term in terms]
        if not listed or not all(_same_codes(listed[0], term) for term in listed):
            raise LmmError("joint_ranef_cov takes one or more terms that have the same groups.")
        return frozen(self._data.joint_ranef_cov(list(terms)))

    def known_ranef(self, term: int) -> Floats:
        """A term's `ranef`; with a known covariance, for every row of its matrix, also those without data."""
        term = read_term(self._data.compiled, term)
        modes = frozen(self._data.all_modes[term])
        if (known := self._data.compiled.terms[term].known) is not None:
            require_whole(known, self._data.compiled.terms[term].name)
        return modes

    def blup(self, term: int) -> tuple[Floats, Floats]:
        """`known_ranef`, and the standard errors of its prediction, with those of the fixed effects."""
        return self.known_ranef(term), self._data.effect_errors(int(term))

    @property
    def fitted(self) -> Floats:
        """X coef, plus each term's Z times its modes."""
        return frozen(self._data.fitted)

    def normalized_residuals(self, Y: ArrayLike | None = None) -> Floats:
        """y less `fitted`, whitened in each group's time order and scaled by the residuals' covariance.

        Args:
            Y: Responses to take in place of y, at this solution's covariances: a vector, or a column each.
        """
        from ._inference.whitening import normalized_residuals

        return normalized_residuals(self._data, None if Y is None else self.project(Y).T).T

    def project(self, M: ArrayLike) -> Floats:
        """P M, where P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1 and V is the estimated covariance of y.

        M is a vector, or a dense or SciPy sparse matrix, with a row for each observation. The result is
        dense, and has its shape. V is factorised once for all columns, and P is never formed.
        """
        compiled = self._data.compiled
        compiled.require_rows()
        vectors = read_vectors(M, "M", self.nobs)
        with compiled.blas_limit(compiled.threads):
            compiled.model.project(compiled.call(None, "ml"), self._data.point, np.atleast_2d(vectors))
        with np.errstate(over="ignore"):
            vectors /= self._data.sigma**2
        if not np.isfinite(vectors).all():
            raise LmmError("P M is beyond the range of double precision. Rescale M or the response.")
        return vectors.T

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._data.compiled.nobs

    @property
    def rank(self) -> int:
        """The number of fixed effects that were estimated."""
        return len(self._data.compiled.kept)

    @property
    def aliased(self) -> NDArray[np.bool_]:
        """For each column of X, whether it is a combination of earlier ones."""
        return self._data.compiled.aliased()

    @property
    def num_parameters(self) -> int:
        """The count that AIC uses: fixed effects, covariance parameters, and sigma unless it is known."""
        return self.rank + self._data.compiled.num_estimated + (self._data.compiled.sigma is None)

    @property
    def converged(self) -> bool:
        """Whether the first-order condition holds at the estimate."""
        return self._data.search.converged

    @property
    def identified(self) -> bool:
        """False if other covariances fit as well. `diagnostics.unidentified` then names the terms."""
        return not self._data.search.unidentified

    @property
    def singular(self) -> bool:
        """Whether the covariance of a term or of the residuals is rank deficient, whatever the units."""
        return self._data.search.singular

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How the optimiser ended."""
        data = self._data
        return data.search.diagnostics(
            data.method, data.roots, data.compiled.largest_ratio(data.roots), data.rank < len(data.coef)
        )

    @property
    def history(self) -> dict[str, Any]:
        """The columns of `Fit.history`. `"cov_re"`, if there, is by term: steps x effects x effects."""
        sizes = [len(root) for root in self._data.roots]
        columns, covariances = self._data.search.history(self._data.method, sizes)
        return {**columns, "cov_re": covariances} if covariances else columns

    def test(
        self,
        L: ArrayLike,
        values: ArrayLike = 0.0,
        *,
        df: str = "satterthwaite",
        cov: str = "model",
        cluster: ArrayLike | Grouping | None = None,
    ) -> ContrastTests:
        """The F test of L coef = values, with a number in each field of the result.

        Args:
            L: A vector, or a matrix of independent rows, with a column for each of X. It must be estimable.
            values: One number, or one for each row.
            df: As in `Fit.coef_table`.
            cov: As in `Fit.coef_table`.
            cluster: For a robust covariance, a label for each row; by default the outermost grouping.
        """
        from ._inference.tester import test_one

        return test_one(self._data, L, values, df, cov, cluster)

    def tester(
        self, *, df: str = "satterthwaite", cov: str = "model", cluster: ArrayLike | Grouping | None = None
    ) -> Tester:
        """For many tests at the cost of one. The arguments are as in `test`."""
        from ._inference.tester import Tester

        return Tester(self._data, df, cov, cluster)

    def value(self, parameter: Parameter) -> float:
        """A parameter's estimate. A correlation with a constant effect is NaN."""
        from ._intervals.parameters import read_parameter

        return float(self._estimates.of(read_parameter(self._data.compiled, parameter))[0])

    def standard_error(self, parameter: Parameter) -> float:
        """By the delta method from the observed information. NaN for an estimate on the boundary.

        It means nothing unless the fit is `identified`.
        """
        return self._delta.standard_error(parameter)

    def covariance_errors(self, *, method: str | None = None) -> tuple[Floats, list[Floats]]:
        """The large-sample errors of sigma^2 and the terms' covariances, as r independent sources.

        The pair is (s, E). With r standard normal z, the relative error of sigma^2 is the sum of z[j] s[j],
        and the error of term t's covariance relative to sigma^2 is that of z[j] E[t][j]. So the variance of a
        smooth function is the sum of the squares of its r derivatives. They come from the expected
        information, with no estimate held on its boundary. What is known or not identified has no source.

        Args:
            method: Whose information to invert at this estimate: `"reml"` or `"ml"`. By default the fit's.
        """
        if method is not None:
            method = choice(method, "method", LIKELIHOOD_METHODS)
        return self._data.variability.sources(method)

    def wald_limits(self, parameter: Parameter, *, level: float = 0.95) -> tuple[float, float]:
        """Symmetric in a fixed effect or a covariance, in log variance, and in atanh of a correlation."""
        return self._delta.limits(parameter, tail_of(level))

    def profiles(self, *, criterion: str = "ml") -> Profiles:
        """The profiles of the ML deviance, or with `"reml"` those of the covariances on that criterion.

        A solution by the other method is refitted for them.
        """
        from ._intervals.profile import Profiles

        return Profiles(self._data, criterion)

    def variance_share(self, term: int, *, level: float = 0.95) -> tuple[float, float, float]:
        """A term's share of the variance of y, and its lower and upper limits on the fit's own criterion.

        All terms must be random intercepts, with neither weights nor a `Residual`.
        """
        from ._intervals.share import variance_share

        return variance_share(self._data, read_term(self._data.compiled, term), tail_of(level))

    def influence(self) -> tuple[Floats, Floats]:
        """Each row's leverage and studentized residual, as in `Fit.influence`."""
        from ._inference.influence import influence

        return influence(self._data)

    def prediction_errors(
        self,
        X: MatrixLike | Columns,
        terms: GivenTerms = (),
        *,
        observed: bool = False,
        weights: ArrayLike | None = None,
        residual: Residual | None = None,
        df: str = "satterthwaite",
    ) -> StandardErrors:
        """The errors of predictions X coef + Z ranef, from the joint uncertainty of the two.

        Args:
            X: The fixed columns of the rows to predict. Those that are not estimable get meaningless errors.
            terms: Nothing for the fixed part alone. Or for each term, the pair of the rows' positions in its
                `levels` and their Z (None for an intercept). The position -1 gives a row no effects, and
                `num_levels + r` those of row r of a known matrix. A term with several levels in a row takes
                their `starts` too, as a third part.
            observed: Whether to predict new observations, not means. Then -1 stands for a new level.
            weights: The precision weights of the observations: one number, or one for each row.
            residual: The observations' own `Residual`, with the design's numbers of visits, arms and strata.
                It is needed if the residual variance differs between rows. Its groups are not read.
            df: `"satterthwaite"`, `"residual"` or `"normal"`.
        """
        from ._inference.row_variances import prediction_errors

        return prediction_errors(self._data, X, terms, observed, weights, residual, df)

    def predict_given(
        self,
        y: ArrayLike,
        X: MatrixLike | Columns,
        new_X: MatrixLike | Columns,
        terms: Sequence[tuple[ArrayLike, MatrixLike | Columns | None]] = (),
        *,
        weights: ArrayLike | None = None,
        residual: Residual | None = None,
        groups: ArrayLike | None = None,
        interval: str | None = None,
        df: str = "satterthwaite",
    ) -> Prediction:
        """New rows given the responses of others, which are all that is known of their groups.

        `terms`, `weights`, `residual` and `groups` are for the given rows and then the new ones.

        Args:
            y: The given responses.
            X: The fixed columns of the given rows. They must be estimable.
            new_X: Those of the rows to predict.
            terms: For each term, the pair of the rows' levels and their Z (None for an intercept). A level is
                a position in its `levels`, a greater number for one that was not fitted, or -1 for none. A
                fitted level that no given row has keeps its modes.
            weights: The precision weights: one number, or one for each row.
            residual: The rows' own `Residual`, with the design's numbers of visits, arms and strata.
            groups: A number from 0 for each row, or -1 for one that is alone, in place of the groups of
                `residual`. A new row may then have the time of another, and shares its residual.
            interval: `"prediction"` for the errors of new observations. `"confidence"` leaves out the part
                of the residual that the given ones do not determine, and the effects of the level -1.
            df: `"satterthwaite"`, `"residual"` or `"normal"`.
        """
        from ._inference.conditional import predict_given

        return predict_given(self._data, y, (X, new_X), terms, (weights, residual, groups), interval, df)

    def scan(
        self,
        G: Sliceable | ArrayLike,
        *,
        on: ArrayLike | Grouping | None = None,
        rows: ArrayLike | None = None,
        interact: ArrayLike | None = None,
        refit: bool | float = False,
        impute: str | None = None,
        control: Control | None = None,
    ) -> Scan:
        """Add each column of G alone to X, and test it.

        Args:
            G: As in `Fit.scan`, but its rows are taken by position.
            on: A label for each observation, or a term's `grouping`. G then has a row for each level, in
                ascending order.
            rows: For each level, or else each observation, the number of its row of G, which may then have
                others too.
            interact: A number x for each observation. Both g and g x are added, and the second is tested.
            refit: As in `Fit.scan`.
            impute: As in `Fit.scan`.
            control: As in `Fit.scan`.
        """
        from ._batches.scan import scan

        return scan(self._data, G, on, rows, interact, refit, impute, control)

    def simulate(self, n: int = 1, *, seed: Seed = None, kind: str = "parametric") -> Draws:
        """`n` responses from the fitted model, with new effects and residuals.

        Args:
            n: The number of responses.
            seed: A whole number or a NumPy `Generator`. Response j depends on the seed and on j alone.
            kind: `"parametric"` draws from normal laws. `"residual"` draws from the fitted effects and
                residuals, rescaled to the estimated covariances.
        """
        from ._batches.simulation import Draws

        return Draws(self._data, n, seed, kind)

    def record(self, *, ranef: bool = True) -> dict[str, Any]:
        """All that `restore` needs, in dicts, lists, numbers, text and arrays. It holds no rows.

        It is the part `estimates` of a saved fit, whose format the manual gives. `ranef=False` leaves out all
        that is known of single levels.
        """
        from ._records.solution import record_of

        return record_of(self._data, self.diagnostics, with_levels=ranef)

    @cached_property
    def _estimates(self) -> Estimates:
        from ._intervals.parameters import estimates_of

        return estimates_of(self._data, self.diagnostics.rho)

    @cached_property
    def _delta(self) -> DeltaMethod:
        from ._intervals.wald import DeltaMethod

        return DeltaMethod(self._data)

    def __reduce__(self) -> tuple[type[Solution], tuple[SolutionData]]:
        return Solution, (self._data,)

    def __repr__(self) -> str:
        criterion = "" if np.isnan(self._data.criterion) else f"criterion {self._data.criterion:.4f}, "
        if self.diagnostics.solver == "iterative":
            criterion += f"Monte Carlo error {self.diagnostics.criterion_error:.2g}, "
        return f"<Solution by {self._data.method}: {criterion}{self._data.search.stop}>"


def _same_codes(first: Term, second: Term) -> bool:
    mine, theirs = first.entries, second.entries
    return mine.grouping is theirs.grouping or np.array_equal(mine.grouping.codes, theirs.grouping.codes)
