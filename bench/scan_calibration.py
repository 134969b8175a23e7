"""Whether a scan's p-values are uniform for markers without an effect, held and refitted."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

import lmmcore as lmm
import markdown_text as text
import workloads

LEVELS = (0.05, 0.01, 0.001)
# A null fit, its markers, and the options of their scan.
Study = tuple[lmm.Fit, np.ndarray, dict[str, str]]


def relatives(rng: np.random.Generator, markers: int) -> Study:
    """The markers differ between 10 populations, as those behind the response do."""
    people, causal = 300, 2_000
    shape = 10, causal + markers
    frequency = np.clip(rng.uniform(0.2, 0.8, shape[1]) + rng.normal(0, 0.15, shape), 0.05, 0.95)
    G = rng.binomial(2, frequency[np.arange(people) % 10]).astype(np.int8)
    scaled = stats.zscore(G[:, :causal]) / np.sqrt(causal)
    frame = pd.DataFrame(
        {"person": np.arange(people), "y": scaled @ rng.normal(size=causal) + rng.normal(size=people)}
    )
    fit = lmm.fit("y ~ 1 + (1 | person)", frame, known={"person": pd.DataFrame(scaled @ scaled.T)})
    return fit, G[:, causal:], {"on": "person"}


def slopes(subjects: int) -> Callable[[np.random.Generator, int], Study]:
    def study(rng: np.random.Generator, markers: int) -> Study:
        fit = lmm.fit(*workloads.longitudinal(rng, subjects))
        return fit, rng.binomial(2, 0.3, (subjects, markers)), {"on": "subject", "interact": "time"}

    return study


def crossed(rng: np.random.Generator, markers: int) -> Study:
    """The predictors vary by row, and share the donors and batches with the response."""
    formula, frame, values, weights = workloads.expression(markers + 1, int(rng.integers(2**31)))
    return lmm.fit(f"y {formula}", frame.assign(y=values[:, 0]), weights=weights[:, 0]), values[:, 1:], {}


STUDIES = {
    "300 relatives, dense K": relatives,
    "200 subjects, marker by time": slopes(200),
    "30 subjects, marker by time": slopes(30),
    "200 weighted samples, crossed": crossed,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", type=int, default=200, help="each with a null fit of its own")
    parser.add_argument("--markers", type=int, default=100, help="for each response")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lmm.SingularFitWarning)

    columns = [
        "Study",
        "Covariances",
        *(f"p < {level:g}" for level in LEVELS),
        "Inflation",
        "Kolmogorov-Smirnov p",
    ]
    print(text.header(columns))
    for number, (name, study) in enumerate(STUDIES.items()):
        rng, found = np.random.default_rng([options.seed, number]), {"held": [], "refitted": []}
        for _ in range(options.responses):
            fit, G, how = study(rng, options.markers)
            for kind, parts in found.items():
                parts.append(fit.scan(G, refit=kind == "refitted", **how).p)
        for kind, parts in found.items():
            p = np.concatenate(parts)
            rates = [f"{np.mean(p < level):.4f}" for level in LEVELS]
            inflation = stats.chi2.isf(np.median(p), 1) / stats.chi2.median(1)
            print(
                text.row(
                    [name, kind, *rates, f"{inflation:.3f}", f"{stats.kstest(p, 'uniform').pvalue:.2f}"]
                ),
                flush=True,
            )
    errors = [
        f"{np.sqrt(level * (1 - level) / (options.responses * options.markers)):.4f}" for level in LEVELS
    ]
    print(f"\nThe rates' standard errors are {', '.join(errors)}.")


if __name__ == "__main__":
    main()
