"""Profiles of the REML criterion, against a dense search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lmmcore as lmm

RNG = np.random.default_rng(3)
G, T = np.divmod(np.delete(np.arange(42), [3, 10, 11, 30]), 6)
DATA = {"g": G, "t": T, "w": RNG.uniform(0.5, 2, len(G)), "x": RNG.normal(size=len(G))}
DATA["y"] = 2 * RNG.normal(size=7)[G] + 0.8 * RNG.normal(size=7)[G] * T + RNG.normal(size=len(G))
X, SAME = np.c_[np.ones(len(G)), T, DATA["x"]], G[:, None] == G
K = 0.5 ** np.abs(np.subtract.outer(range(7), range(7)))
WEIGHTED = np.diag(1 / DATA["w"])


def criterion(V):
    W = np.linalg.inv(V)
    fixed, along = X.T @ W @ X, X.T @ W @ DATA["y"]
    squares = DATA["y"] @ W @ DATA["y"] - along @ np.linalg.solve(fixed, along)
    return np.linalg.slogdet(V)[1] + np.linalg.slogdet(fixed)[1] + squares + (len(G) - 3) * np.log(2 * np.pi)


def slopes(sd, slope, cor, sigma):
    return (
        SAME * (sd**2 + cor * sd * slope * (T + T[:, None]) + slope**2 * np.outer(T, T)) + sigma**2 * WEIGHTED
    )


def serial(slope, sigma, rho):
    return SAME * (slope**2 * np.outer(T, T) + sigma**2 * rho ** np.abs(T - T[:, None]))


def related(sd, sigma):
    return sd**2 * K[np.ix_(G, G)] + sigma**2 * WEIGHTED


@pytest.mark.filterwarnings("ignore::lmmcore.AliasedColumnWarning")
@pytest.mark.parametrize(
    ("term", "options", "covariance"),
    [
        ("(t | g)", {"weights": "w"}, slopes),
        ("(0 + t | g)", {"residual": "ar1(t | g)"}, serial),
        ("I(2 * x) + (1 | g)", {"weights": "w", "known": {"g": (K, range(7))}}, related),
    ],
)
def test_the_criterion_has_risen_by_the_quantile_at_each_limit(term, options, covariance):
    fit = lmm.fit(f"y ~ t + x + {term}", DATA, **options)
    limits, estimates = fit.confint(method="profile", criterion="reml"), fit.tidy().query("effect != 'fixed'")
    assert list(limits.index) == list(estimates.term)
    bounds = [(-0.9999, 0.9999) if "cor" in name else (1e-3, None) for name in limits.index]
    for at, name in enumerate(limits.index):
        for value in limits.loc[name]:
            least = optimize.minimize(
                lambda free, at=at, value=value: criterion(covariance(*np.insert(free, at, value))),
                np.delete(estimates.estimate, at),
                bounds=bounds[:at] + bounds[at + 1 :],
            )
            rise, cutoff = least.fun - fit.criterion, stats.chi2.isf(0.05, 1)
            assert rise < cutoff if value in (0, 1, -1) else rise == pytest.approx(cutoff, abs=2e-3)


def test_an_ml_fit_is_refitted_and_fixed_effects_are_refused():
    ml, reml = (lmm.fit("y ~ t + (1 | g)", DATA, method=method) for method in ("ml", "reml"))
    curve = ml.profile("sigma", criterion="REML")
    assert_allclose(curve.value[curve.zeta == 0], reml.sigma)
    with pytest.raises(lmm.LmmError, match="no profile of it for 't'"):
        reml.confint(method="profile", criterion="reml", parameters=["t", "sigma"])
    with pytest.raises(lmm.LmmError, match="criterion is for method='profile'"):
        reml.confint(criterion="reml")
    with pytest.raises(lmm.LmmError, match="has no fixed effects"):
        reml.solution.profiles(criterion="reml").limits(lmm.core.Parameter("coef"))
