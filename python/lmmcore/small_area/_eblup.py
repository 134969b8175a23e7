"""`eblup` and its result. The sets and tests are those of Kramlinger, Krivobokova and Sperlich."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._by_label import ByLabel, find_labels, read_labelled
from .._common.checks import choice, read_level
from .._common.distributions import chi2_quantile
from .._common.keywords import refuses_unknown
from .._common.ranges import range_quantile, range_tail
from .._common.sharing import data_of
from .._common.types import AnyArray, Floats, Sparse
from .._errors import DataWarning, LmmError, warn
from .._fit import Fit
from .._formula.tables.table import TableLike
from .._model_data import effective_coef, option_of
from .._wording import listing, printable_lines, show
from ._conditional import ConditionalErrors
from ._coordinates import is_linear
from ._hypotheses import factorise, read_rows, require_small
from ._marginal import MarginalErrors
from ._targets import Loadings, Targets, cluster_means, combinations, population_means
from ._variance_errors import from_information, from_moments

_LAWS = ("marginal", "conditional")
_MOST_EFFECTS, _MOST_COMPARED = 40, 1000


@refuses_unknown
class Eblup:
    """The result of `eblup`: predictors of one mixed parameter mu for each cluster.

    Under `law="marginal"` the clusters' effects are drawn anew with each sample. Under `"conditional"`
    they stay as they are. Both sets cover somewhat less than `level` with few rows in a cluster, and the
    conditional one much less when the clusters' variance is small beside the residual one.
    """

    def __init__(self, targets: Targets, information: str) -> None:
        clusters = targets.clusters
        solution = clusters.solution
        self._targets, self._labels, self._information = targets, targets.labels, information
        if solution.method == "henderson3":
            self._errors = from_moments(clusters)
        else:
            self._errors = from_information(clusters, information)
        self._marginal = MarginalErrors(targets, self._errors)
        random = np.einsum("am,am->m", targets.random, clusters.modes[:, targets.places])
        self._estimate: Floats = effective_coef(solution) @ targets.fixed + random + targets.offset

    @property
    def estimate(self) -> pd.Series:
        """The empirical best linear unbiased predictors."""
        return self._series(self._estimate.copy(), "estimate")

    @property
    def mse(self) -> pd.Series:
        """Prasad and Rao's estimate of their mean squared error, g1 + g2 + 2 g3."""
        return self._series(self._marginal.diagonal + self._marginal.g2, "mse")

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """`n, estimate, se, lower, upper, mse, g1, g2, g3`, with `n` the cluster's fitted rows.

        The limits are for one cluster at a time, and hold on average over the clusters. The error comes
        from predicting the effects (g1), estimating the coefficients (g2) and the variances (g3).
        """
        marginal, clusters = self._marginal, self._targets.clusters
        mse = marginal.diagonal + marginal.g2
        reach = np.sqrt(chi2_quantile(read_level(level), 1) * mse)
        columns = {
            "n": np.bincount(clusters.codes, minlength=clusters.count)[self._targets.places],
            "estimate": self._estimate,
            "se": np.sqrt(mse),
            "lower": self._estimate - reach,
            "upper": self._estimate + reach,
            "mse": mse,
        }
        parts = {"g1": marginal.g1, "g2": marginal.g2, "g3": marginal.g3}
        return pd.DataFrame(columns | parts, index=self._labels.copy(), copy=True)

    def covariance(self, *, law: str = "marginal") -> pd.DataFrame:
        """The covariance of `estimate - mu`, as a dense table for up to 5,000 clusters."""
        require_small(len(self._labels), "The covariance", "The marginal mse and contains work at any size.")
        matrix = self._covariance(None, choice(law, "law", _LAWS))
        return pd.DataFrame(matrix, index=self._labels.copy(), columns=self._labels.copy())

    def contains(self, mu: ByLabel, *, law: str = "marginal", level: float = 0.95) -> bool:
        """Whether the simultaneous confidence set holds `mu`: a Series or dict, an array, or one number."""
        level = read_level(level)
        statistic, degrees, noncentrality = self._statistic(None, self._departure(mu, "mu"), law)
        return statistic <= chi2_quantile(level, degrees, noncentrality)

    def test(
        self,
        L: ByLabel | pd.DataFrame | Sparse | None,
        a: ByLabel = 0.0,
        *,
        law: str = "marginal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The test of L (mu - a) = 0: one row of `chi2, df, noncentrality, critical, p`.

        Args:
            L: A matrix with a column for each cluster; a DataFrame, Series or dict that names some of
                them; or None for mu = a. Rows that repeat others do not count.
            a: A value for each cluster, or one for all.
            law: `"marginal"` or `"conditional"`.
            level: `critical` is this quantile.
        """
        level = read_level(level)
        rows = read_rows(L, self._labels)
        _refuse_idle_value(rows, a)
        statistic, degrees, noncentrality = self._statistic(rows, self._departure(a, "a"), law)
        if noncentrality > 0:
            from scipy.stats import ncx2

            p = ncx2.sf(statistic, degrees, noncentrality)
        else:
            p = special.chdtrc(degrees, statistic)
        row = statistic, degrees, noncentrality, chi2_quantile(level, degrees, noncentrality), float(p)
        return pd.DataFrame([row], columns=["chi2", "df", "noncentrality", "critical", "p"])

    def project(
        self, L: ByLabel | pd.DataFrame | Sparse | None, a: ByLabel = 0.0, *, level: float = 0.95
    ) -> pd.Series:
        """The estimates nearest to these for which the marginal `test(L, a)` would not reject.

        Distance is measured by the marginal covariance, so uncertain clusters move most. Clusters that
        L does not involve stay, and all do if the test does not reject.
        """
        level = read_level(level)
        rows, departure = read_rows(L, self._labels), self._departure(a, "a")
        _refuse_idle_value(rows, a)
        statistic, degrees, _ = self._statistic(rows, departure, "marginal")
        # Just inside the set, so that rounding cannot reject it.
        critical = chi2_quantile(level, degrees)
        share = 1 - (1 - 1e-10) * np.sqrt(critical / statistic) if statistic > critical else 0.0
        if rows is not None:
            moves = self._marginal.times(rows)
            pull = linalg.cho_solve(factorise(moves @ rows.T, "marginal"), rows @ departure)
            departure = np.where(rows.any(axis=0), pull @ moves, 0.0)
        return self._series(self._estimate - share * departure, "projected")

    def tukey(self, clusters: Iterable[Hashable] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """All differences among some clusters (by default all), under the conditional law.

        A row for each pair has `difference, se, q, p, lower, upper`. `q` is the size of the difference over
        se / sqrt(2), and `p` and the limits hold for all pairs at once. It warns if the clusters differ in
        size, since they are then shrunk unequally and equal parameters can seem to differ.
        """
        level = read_level(level)
        chosen = self._compared(clusters)
        count = len(chosen)
        rows = np.zeros((count, len(self._labels)))
        rows[np.arange(count), chosen] = 1
        covariance = self._conditional.covariance(rows)
        self._conditional.require_estimable(rows[1:] - rows[0])
        i, j = np.triu_indices(count, 1)
        variance = covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
        if not (variance > 1e-12 * covariance[i, i]).all():
            raise LmmError("The conditional variance of a difference is not positive. Use the marginal test.")
        if np.ptp(g1 := self._marginal.g1[chosen]) > 1e-6 * g1.max():
            warn(
                f"The compared clusters differ in size or weight (g1 runs from {g1.min():.4g} to "
                f"{g1.max():.4g}), so they are shrunk unequally and Tukey's test may reject too often.",
                DataWarning,
            )
        difference, se = self._estimate[chosen[i]] - self._estimate[chosen[j]], np.sqrt(variance)
        q, reach = np.sqrt(2) * np.abs(difference) / se, range_quantile(level, count) * se / np.sqrt(2)
        columns = {"difference": difference, "se": se, "q": q, "p": range_tail(q, count)}
        labels = self._labels[chosen].to_flat_index()
        pairs = pd.MultiIndex([labels, labels], [i, j], names=["first", "second"], verify_integrity=False)
        return pd.DataFrame(columns | {"lower": difference - reach, "upper": difference + reach}, index=pairs)

    def __repr__(self) -> str:
        return printable_lines(f"EBLUPs of {len(self._labels):,} clusters\n{self.table()}")

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._labels.copy(), name=name, copy=False)

    def _departure(self, point: ByLabel, name: str) -> Floats:
        if isinstance(point, numbers.Real):
            point = np.full(len(self._labels), point)
        return self._estimate - read_labelled(point, self._labels, name, "clusters")

    def _compared(self, clusters: Iterable[Hashable] | None) -> AnyArray:
        if clusters is None:
            chosen: AnyArray = np.arange(len(self._labels))
        elif isinstance(clusters, str) or not np.iterable(clusters):
            raise LmmError(f"clusters must be a list of cluster labels, not {show(clusters)}.")
        else:
            chosen = find_labels(clusters, self._labels, "clusters", "clusters")
        if not 2 <= len(chosen) <= _MOST_COMPARED:
            raise LmmError(
                f"Tukey's test compares 2 to {_MOST_COMPARED:,} clusters, not {len(chosen):,}. List them."
            )
        unsampled = np.trace(self._targets.clusters.gram)[self._targets.places][chosen] == 0
        if unsampled.any():
            raise LmmError(
                f"There is no sample from {listing(self._labels[chosen[unsampled]].tolist())}, so the "
                "conditional law says nothing of their effects. Leave them out, or use the marginal test."
            )
        return chosen

    @cached_property
    def _conditional(self) -> ConditionalErrors:
        clusters = self._targets.clusters
        if clusters.solution.singular:
            raise LmmError(
                "The fit is singular (a variance of the random effects is zero), so the conditional set and "
                "Tukey's test are not defined. The marginal set and test are: use law='marginal'."
            )
        errors = self._errors if self._information == "reml" else from_information(clusters, "reml")
        return ConditionalErrors(self._targets, self._marginal, errors)

    def _covariance(self, rows: Floats | None, law: str) -> Floats:
        if law == "conditional":
            return self._conditional.covariance(rows)
        marginal = self._marginal
        if rows is None:
            whole: Floats = np.diag(marginal.diagonal) + marginal.variance * (marginal.D.T @ marginal.D)
            return whole
        return marginal.times(rows) @ rows.T

    def _statistic(self, rows: Floats | None, departure: Floats, law: str) -> tuple[float, int, float]:
        """The quadratic form, its degrees of freedom and its non-centrality."""
        law = choice(law, "law", _LAWS)
        if rows is not None:
            departure = rows @ departure
        elif law == "marginal":
            return self._marginal.solve(departure), len(departure), 0.0
        require_small(
            len(departure), "The conditional covariance", "Use law='marginal', or test fewer clusters."
        )
        bias = self._conditional.bias(rows) if law == "conditional" else None
        factor = factorise(self._covariance(rows, law), law)
        noncentrality = 0.0
        if bias is not None:
            estimate, noise = bias
            excess = np.trace(linalg.cho_solve(factor, np.outer(estimate, estimate) - noise))
            noncentrality = max(0.0, float(excess))
        return float(departure @ linalg.cho_solve(factor, departure)), len(departure), noncentrality


@refuses_unknown
def eblup(
    fit: Fit,
    population: TableLike | None = None,
    *,
    l: Loadings | None = None,  # noqa: E741 (the literature's name)
    h: Loadings | None = None,
    information: str | None = None,
) -> Eblup:
    """Predict mu = l'beta + h'v for each cluster, where v is its random effects. By default mu is its mean.

    Args:
        fit: A fit with one grouping, by REML or Henderson III.
        population: A table with the grouping and the covariates: a row of population means for each
            cluster, or several rows, which are averaged. Clusters without a sample may be among them.
        l: In place of `population`, the multipliers of the fixed effects: one vector or dict for all the
            clusters, or a matrix or DataFrame with a row for each. No offset is added.
        h: Likewise for the random effects.
        information: For a REML fit, which information gives g3: `"reml"`, the default, or `"ml"`, with
            V^-1 in place of P, as in most published small-area figures.

    >>> import lmmcore as lmm
    >>> fit = lmm.fit("Reaction ~ Days + (Days | Subject)", lmm.datasets.load("sleepstudy"))
    >>> slopes = lmm.small_area.eblup(fit, l={"Days": 1}, h={"Days": 1})
    >>> round(float(slopes.estimate.iloc[0]), 2), round(float(slopes.mse.iloc[0]), 2)
    (19.67, 6.46)
    """
    _require_supported(fit)
    data_of(fit).require_rows("eblup")
    if information is not None and fit.method != "reml":
        raise LmmError(
            "information applies to REML fits: Henderson III has its own covariance. Leave it out."
        )
    information = "reml" if information is None else choice(information, "information", ("reml", "ml"))
    if l is None and h is None:
        return Eblup(
            cluster_means(fit) if population is None else population_means(fit, population), information
        )
    if population is not None or l is None or h is None:
        raise LmmError("Give either population, or both l and h. For no fixed part, give l={}.")
    return Eblup(combinations(fit, l, h), information)


def _require_supported(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise LmmError(f"eblup takes a Fit, as lmm.fit returns, not a {type(fit).__name__}.")
    if fit.method not in ("reml", "henderson3"):
        raise LmmError(
            f"The errors of EBLUPs need nearly unbiased variances, but this fit is by {fit.method!r}. Fit "
            "again with method='reml' or 'henderson3'."
        )
    model = data_of(fit)
    groupings, design = list(model.bound.spec.groups), model.design
    if len(groupings) != 1:
        has = listing(groupings) or "none"
        raise LmmError(f"eblup needs exactly one grouping, as in (1 | area), but this model has {has}.")
    model.require_one_level("eblup")
    if not model.is_plain:
        option = option_of(design)
        raise LmmError(
            f"eblup needs independent clusters and residuals, so it does not apply to a fit with {option}. "
            "Unequal variances that are known can be given as weights."
        )
    for term in design.terms:
        if not is_linear(term):
            raise LmmError(
                f"The Prasad-Rao error needs a covariance that is linear in its parameters, and "
                f"{term.structure}(..., hom={str(term.hom).upper()}) is not. Use us or diag, or cs or toep "
                "with hom=TRUE."
            )
    effects = sum(term.num_effects for term in design.terms)
    if effects > _MOST_EFFECTS:
        raise LmmError(f"eblup takes up to {_MOST_EFFECTS} random effects for each cluster, not {effects}.")
    if effects > 1 and fit.method == "henderson3":
        raise LmmError(
            f"With Henderson III, eblup takes one random effect for each cluster, not {effects}. "
            "Fit again with method='reml'."
        )
    if not fit.solution.identified:
        raise LmmError(
            "The variances of this fit are not identified, so the EBLUPs have no MSE. With one row "
            "for each cluster, give the sampling variances: weights=1/variance, sigma=1."
        )


def _refuse_idle_value(rows: Floats | None, a: ByLabel) -> None:
    if rows is not None and isinstance(a, numbers.Real) and a and np.allclose(rows.sum(axis=1), 0):
        raise LmmError(
            "The hypothesis is L (mu - a) = 0, so one a for all clusters cancels from a contrast. To test a "
            "difference of some size, give a value for each cluster."
        )
