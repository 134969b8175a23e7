"""The time of small-area inference beside that of the fit, and the time of the Lasso."""

from __future__ import annotations

import argparse

import numpy as np

import lmmcore as lmm
import measure
from markdown_text import header, outcome, row, times

MODELS = {
    "Fay-Herriot": ("y ~ x + z + (1 | g)", 1),
    "Nested error, 5 rows each": ("y ~ x + z + (1 | g)", 5),
    "Random slope, 10 rows each": ("y ~ x + z + (x | g)", 10),
}


def areas(model: str, count: int, step: str) -> None:
    formula, size = MODELS[model]
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(count), size)
    x, z, noise = rng.normal(size=(3, len(g)))
    mean = x - z + rng.normal(size=count)[g] + ("(x" in formula) * x * rng.normal(size=count)[g]
    variance = rng.uniform(0.5, 2, count) if size == 1 else 1
    data, mu = {"y": mean + noise * variance**0.5, "x": x, "z": z, "g": g}, np.bincount(g, mean) / size
    options = {"weights": 1 / variance, "sigma": 1} if size == 1 else {}

    def fit() -> lmm.Fit:
        return lmm.fit(formula, data, **options)

    def infer(fitted: lmm.Fit) -> object:
        found = lmm.small_area.eblup(fitted)
        return found.estimate, found.mse, found.contains(mu, law=step)

    _ = lmm.small_area, fit()
    if step == "fit":
        measure.repeat(lambda _: fit(), lambda: None)
    else:
        measure.repeat(infer, fit)


def lasso(count: int, path: bool) -> None:
    rng = np.random.default_rng(0)
    X, g = rng.normal(size=(count, 5000)) + rng.normal(size=5000), np.arange(5000) // 10
    columns = {f"x{j}": column for j, column in enumerate(X)}
    y = X[:5].sum(axis=0) + rng.normal(size=500)[g] + rng.normal(size=5000)
    fit = lmm.fit(f"y ~ {' + '.join(columns)} + (1 | g)", {**columns, "y": y, "g": g})
    call = lmm.lasso_path if path else lambda fit: lmm.lasso(fit, 50)
    measure.repeat(lambda _: call(fit).kappa, lambda: None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=int, default=100_000)
    parser.add_argument("--conditional-clusters", type=int, default=2000)
    options = parser.parse_args()

    def run(name: str, **arguments: object) -> measure.Result:
        return measure.run_function(f"area_lasso_times:{name}", arguments, measure.Limits(budget=1.0))

    many, few = options.clusters, options.conditional_clusters
    print(header(["Model", f"Fit, {many:,} clusters", "Marginal", "Ratio", f"Conditional, {few:,} clusters"]))
    for model in MODELS:
        fit, marginal = (run("areas", model=model, count=many, step=step) for step in ("fit", "marginal"))
        ratio = times(marginal.get("seconds", np.nan) / fit.get("seconds", np.nan))
        conditional = run("areas", model=model, count=few, step="conditional")
        print(row([model, outcome(fit), outcome(marginal), ratio, outcome(conditional)]), flush=True)
    print("\n" + header(["Penalised coefficients", "`lasso`", "`lasso_path`"]))
    for count in (25, 30, 200):
        print(row([count, *(outcome(run("lasso", count=count, path=path)) for path in (False, True))]))


if __name__ == "__main__":
    main()
