"""Seeded small designs whose model is somewhat or badly wrong. `make(seed)` is the same every time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

Table = dict[str, np.ndarray]


@dataclass(frozen=True)
class Part:
    """A summand of the covariance: rows i and j of one group get Z[i] D Z[j]'."""

    grouping: str | None  # a column of the table; None makes each row a group
    Z: np.ndarray
    # Of D: "diag", "us", "cs", "ar1", "toep"; "one" is the number 1, and "excess" a variance that may be
    # negative, which is what a cs residual adds to independent errors.
    structure: str = "diag"
    is_homogeneous: bool = False
    times: np.ndarray | None = None  # for ar1
    strata: int = 1  # D holds this many multiples of the structure along its diagonal


@dataclass(frozen=True)
class Case:
    """`lmm.fit(case.formula, case.table, **case.options)` fits it. X and the parts say the same in arrays."""

    formula: str
    table: Table
    X: np.ndarray
    terms: list[Part]
    errors: Part
    residual: str | None = None
    sigma: float | None = None
    method: str = field(default="reml", kw_only=True)

    @property
    def options(self) -> dict[str, object]:
        weights = "w" if "w" in self.table else None
        return {"weights": weights, "sigma": self.sigma, "residual": self.residual, "method": self.method}


def _count(rng: Generator, least: int, most: int) -> int:
    return int(np.exp(rng.uniform(np.log(least), np.log(most + 1))))


def _indicators(codes: np.ndarray) -> np.ndarray:
    return np.eye(codes.max() + 1)[codes]


def _intercept(table: Table, grouping: str = "g") -> Part:
    return Part(grouping, np.ones((len(table[grouping]), 1)))


def _plain_errors(n: int) -> Part:
    return Part(None, np.ones((n, 1)), "one")


def _fixed(table: Table, covariate: str | None) -> tuple[str, np.ndarray]:
    ones = np.ones((len(table["y"]), 1))
    return (f"y ~ {covariate}", np.c_[ones, table[covariate]]) if covariate else ("y ~ 1", ones)


def _sampling_variances(rng: Generator, count: int) -> np.ndarray:
    """Over up to 8 decades: evenly, with a few far out, or in two clusters."""
    normal = rng.normal(size=count)
    shapes = [rng.random(count), normal, (rng.random(count) < rng.uniform(0.1, 0.9)) + 0.05 * normal]
    shape = shapes[rng.integers(3)]
    return 10 ** (rng.uniform(1, 8) * ((shape - shape.min()) / np.ptp(shape) - 0.5) + rng.uniform(-2, 1))


def _effects(rng: Generator, variances: np.ndarray) -> np.ndarray:
    """Their spread depends on the variance with which each is measured."""
    sds, middle = np.sqrt(variances), np.sqrt(np.quantile(variances, rng.uniform(0.1, 0.9)))
    spreads = [
        np.where(sds > middle, rng.uniform(1, 5) * sds, 0),
        np.where(sds > middle, 0, rng.uniform(0.3, 3) * middle),
        middle * (sds / middle) ** rng.uniform(0.3, 1.3) * rng.uniform(0.5, 4),
    ]
    spread = spreads[rng.choice(3, p=[0.5, 0.15, 0.35])] + rng.choice([0, 0.3, 1.5]) * np.quantile(sds, 0.2)
    return spread * rng.normal(size=len(sds))


def _meta_analysis(rng: Generator) -> Case:
    k = _count(rng, 5, 300)
    v, x = _sampling_variances(rng, k), rng.normal(size=k)
    y = _effects(rng, v) + np.sqrt(v) * (rng.normal(size=k) + rng.choice([0, 0, 1.5]))  # a small-study bias
    table = {"y": y, "x": x, "w": 1 / v, "g": np.arange(k)}
    fixed, X = _fixed(table, "x" if rng.random() < 0.4 else None)
    formula, terms = fixed + " + (1 | g)", [_intercept(table)]
    if k >= 8 and rng.random() < 0.35:
        h = table["h"] = np.arange(k) // rng.integers(2, min(k // 3, 4) + 1)
        y += _effects(rng, 1 / np.bincount(h, 1 / v))[h]
        formula, terms = formula + " + (1 | h)", [*terms, _intercept(table, "h")]
    return Case(formula, table, X, terms, _plain_errors(k), sigma=1.0)


def _one_grouping(rng: Generator, table: Table, has_slope: bool) -> Case:
    fixed, X = _fixed(table, "x" if has_slope or rng.random() < 0.4 else None)
    text, term = "(1 | g)", _intercept(table)
    if has_slope:
        text, term = ("(x | g)", Part("g", X, "us")) if rng.random() < 0.65 else ("(x || g)", Part("g", X))
    return Case(f"{fixed} + {text}", table, X, [term], _plain_errors(len(X)))


def _weighted(rng: Generator) -> Case:
    has_slope = rng.random() < 0.5
    k = _count(rng, 6, 200 if has_slope else 300)
    v, g = _sampling_variances(rng, k), np.repeat(np.arange(k), rng.integers(2, 6) + has_slope)
    x, own = rng.normal(size=len(g)), v[g] * rng.lognormal(0, rng.choice([0, 1]), len(g))
    y = _effects(rng, v)[g] + has_slope * _effects(rng, v)[g] * x + np.sqrt(own) * rng.normal(size=len(g))
    return _one_grouping(rng, {"y": y, "x": x, "w": 1 / own, "g": g}, has_slope)


def _uneven(rng: Generator) -> Case:
    # Three groups have the largest size: if the fixed effects could fit their means, cs would be unbounded.
    largest = _count(rng, 20, 100)
    large = np.r_[[largest] * 3, rng.integers(largest // 2, largest, rng.integers(0, 5))]
    sizes = np.r_[rng.integers(1, 4, _count(rng, 5, 300)), large]
    g, sds = np.repeat(np.arange(len(sizes)), sizes), [rng.uniform(0.5, 3), rng.uniform(0, 0.25)]
    small_sd, large_sd = sds if rng.random() < 0.8 else sds[::-1]
    y = (rng.normal(size=len(sizes)) * np.where(sizes < 4, small_sd, large_sd))[g] + rng.normal(size=len(g))
    table = {"y": y + rng.choice([0, 0, 1]) * (sizes < 4)[g], "x": rng.normal(size=len(g)), "g": g}
    case = _one_grouping(rng, table, has_slope=False)
    if rng.random() < 0.5:
        return case
    excess = replace(case.terms[0], structure="excess")
    return replace(case, formula=case.formula.split(" + ")[0], terms=[excess], residual="cs(1 | g)")


def _two_variances(rng: Generator) -> Case:
    if rng.random() < 0.5:
        inner, outer = rng.integers(2, 5), _count(rng, 4, 70)
        g = np.repeat(np.arange(inner * outer), rng.integers(2, 4))
        h = g // inner
    else:
        first, second = _count(rng, 5, 24), _count(rng, 3, 10)
        g, h = np.divmod(np.arange(first * second), second)
        kept = (rng.random(len(g)) < rng.uniform(0.5, 1)) | (g < 2) | (h < 2)
        g, h = g[kept], h[kept]
    share = rng.choice([0, 0.5, 1])
    v = _sampling_variances(rng, g.max() + 1)[g] ** share
    v *= _sampling_variances(rng, h.max() + 1)[h] ** (1 - share)
    y = np.sqrt(v) * rng.normal(size=len(g))
    for codes in (g, h):
        y += _effects(rng, np.bincount(codes) / np.bincount(codes, 1 / v))[codes]
    table = {"y": y, "x": rng.normal(size=len(g)), "w": 1 / v, "g": g, "h": h}
    case = _one_grouping(rng, table, has_slope=False)
    return replace(case, formula=case.formula + " + (1 | h)", terms=[*case.terms, _intercept(table, "h")])


def _strata(rng: Generator) -> Case:
    """The strata have means and slopes of their own, which the model omits."""
    count, layout = int(rng.integers(2, 6)), rng.choice(["alone", "between", "within"], p=[0.5, 0.25, 0.25])
    if layout == "alone":
        g = f = np.repeat(np.arange(count), [_count(rng, 6, 100) for _ in range(count)])
    elif layout == "between":
        g = np.repeat(np.arange(_count(rng, 3 * count, 200)), rng.integers(2, 6))
        f = g % count
    else:
        g, f = np.divmod(np.arange(_count(rng, 8, 200) * count), count)
    x, sds = rng.normal(size=len(f)), rng.lognormal(0, rng.uniform(0.3, 1.5), count)
    means, slopes = rng.normal(size=(2, count)) * rng.choice([0, 1, 3, 6], (2, 1), p=[0.2, 0.3, 0.3, 0.2])
    has_covariate = rng.random() < 0.5
    y = means[f] + has_covariate * slopes[f] * x + sds[f] * rng.normal(size=len(f))
    table = {"y": y, "x": x, "f": f, "g": g}
    (formula, X), terms = _fixed(table, "x" if has_covariate else None), []
    if layout != "alone":
        y += rng.lognormal(0, 1) * rng.normal(size=g.max() + 1)[g]
        formula, terms = formula + " + (1 | g)", [_intercept(table)]
    return Case(formula, table, X, terms, Part(None, _indicators(f)), "by(f)")


def _visits(rng: Generator, visits: int, least: int, most: int, repeats: int = 1) -> Table:
    """Two arms f, each with its schedule of a dose x. The first `least` groups have every visit."""
    k = _count(rng, least, most)
    g, v = np.divmod(np.arange(k * visits).repeat(repeats), visits)
    x, lags = rng.normal(size=(2, visits))[g % 2, v], np.abs(np.subtract.outer(*[np.arange(visits)] * 2))
    roots = [
        np.linalg.cholesky(rng.uniform(-0.9, 0.95) ** lags),
        rng.normal(size=(visits, visits)) * (np.arange(visits) < rng.integers(1, visits + 1)),
        np.tri(visits),  # a random walk
        np.cos(rng.uniform(0.5, 3) * np.arange(visits)[:, None] + np.arange(visits)),  # a cycle
    ]
    root = roots[rng.integers(4)] * rng.lognormal(0, rng.choice([0, 0.4, 1]), (visits, 1))
    y = (rng.normal(size=(k, visits)) @ root.T)[g, v] + rng.choice([0.1, 0.4, 1]) * rng.normal(size=len(g))
    for column in (1, x, v / 2):
        y += rng.choice([0, 0.5, 2]) * rng.normal(size=k)[g] * column
    y += rng.choice([0, 0, 1, 3]) * rng.normal(size=(2, visits))[g % 2, v]  # means that the model omits
    y *= rng.lognormal(0, rng.choice([0, 0.7]), 2)[g % 2]
    kept = (g < least) | (v < visits - rng.choice([0, 1]) * rng.choice([0, 0, 0, 1, 2], k)[g])
    return {name: each[kept] for name, each in {"y": y, "x": x, "g": g, "f": g % 2, "v": v, "t": v}.items()}


def _correlated_residuals(rng: Generator) -> Case:
    structure = str(rng.choice(["ar1", "toep", "us"], p=[0.55, 0.25, 0.2]))
    visits = int(rng.integers(*{"ar1": (4, 8), "toep": (4, 6), "us": (3, 5)}[structure]))
    by = rng.choice(["", "f", "v"], p=[0.6, 0.4, 0] if structure == "us" else [0.5, 0.3, 0.2])
    # With fewer groups, a singular covariance could fit all those of one arm.
    table = _visits(rng, visits, 8 if structure == "ar1" and by != "v" else 2 * visits + 6, 200)
    times = np.arange(visits, dtype=float)
    if structure == "ar1" and rng.random() < 0.4:
        times = np.cumsum(rng.uniform(0.2, 2.5, visits))
    table["t"] = times[table["v"]]
    fixed, X = _fixed(table, "t" if rng.random() < 0.7 else None)
    choices = [("(0 + x | g)", Part("g", table["x"][:, None]))]
    if structure == "ar1" or (structure == "toep" and by):  # toep and us contain an intercept
        choices += [("(1 | g)", _intercept(table))] * 2
    if structure == "ar1" and by != "v":
        choices += [("(t | g)", Part("g", _fixed(table, "t")[1], "us"))]
    if structure == "toep" and by != "v":
        choices += [("(0 + t | g)", Part("g", table["t"][:, None]))]
    text, term = choices[rng.integers(len(choices))]
    Z = _indicators(table["v"] + (by == "f") * visits * table["f"])
    errors = Part("g", Z, structure, structure != "us" and by != "v", times, 1 + (by == "f"))
    residual = f"{structure}(t | g)" + (f" + by({by})" if by else "")
    return Case(f"{fixed} + {text}", table, X, [term], errors, residual)


def _structured_terms(rng: Generator) -> Case:
    structure, visits = str(rng.choice(["toep", "cs", "ar1"])), int(rng.integers(4, 6))
    repeats = int(rng.choice([1, 2, 3], p=[0.45, 0.4, 0.15]))
    table = _visits(rng, visits, 2 * visits + 6 if repeats == 1 else 8, 200, repeats)
    # On one row a visit, homogeneous cs and toep contain the residual.
    is_homogeneous = rng.random() < 0.5 and (repeats > 1 or structure == "ar1")
    fixed, X = _fixed(table, "t" if rng.random() < 0.7 else None)
    formula = f"{fixed} + {structure}(0 + factor(v) | g, hom={str(is_homogeneous).upper()})"
    terms = [Part("g", _indicators(table["v"]), structure, is_homogeneous, np.arange(visits))]
    if rng.random() < 0.8:
        formula, terms = formula + " + (0 + x | g)", [*terms, Part("g", table["x"][:, None])]
    return Case(formula, table, X, terms, Part(None, np.ones((len(X), 1))))


def _outliers(rng: Generator) -> Case:
    has_slope, k = rng.random() < 0.6, _count(rng, 5, 200)
    sizes = np.r_[6, 6, np.ceil(rng.lognormal(1.2, rng.choice([0.1, 1]), k - 2)).clip(1, 40)].astype(int)
    g, tails = np.repeat(np.arange(k), sizes), rng.choice([1, 2, 3])
    x = rng.standard_t(rng.choice([2, 30]), len(g)) + rng.choice([0, 2]) * rng.normal(size=k)[g]
    effects = rng.standard_t(tails, (2, k)) * 10 ** rng.uniform(-1.5, 0.5, (2, 1))
    y = effects[0, g] + has_slope * effects[1, g] * x + rng.standard_t(rng.choice([tails, 30]), len(g))
    y[rng.integers(0, len(g), rng.integers(0, 3))] += rng.uniform(5, 40)
    y[g == sizes.argmin()] += rng.choice([0, 5, 20])
    return _one_grouping(rng, {"y": y, "x": x, "g": g}, has_slope)


FAMILIES = {
    "meta": _meta_analysis,
    "weighted": _weighted,
    "uneven": _uneven,
    "two-variances": _two_variances,
    "by": _strata,
    "residuals": _correlated_residuals,
    "terms": _structured_terms,
    "outliers": _outliers,
}


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def make(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    return replace(FAMILIES[family_of(seed)](rng), method=str(rng.choice(["reml", "ml"])))
