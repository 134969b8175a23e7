"""Misspecified small designs: lmmcore's default fit beside a dense global search."""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import lmmcore as lmm
import markdown_text
from misspecified_cases import FAMILIES, Case, family_of, make
from misspecified_criterion import Criterion
from misspecified_search import Search

MARGIN = 1e-3
CACHE = Path(__file__).resolve().parent / "results" / "misspecified_designs.tsv"
SILENT, WARNED = "misses that claim convergence", "misses that warn"
FINDINGS = ["designs", SILENT, WARNED, "not converged", "refused", "below the reference", "wrong criterion"]


def checksum(case: Case) -> str:
    """It ties a cached value to its design, as NumPy does not promise the same random numbers for ever."""
    text = f"{case.formula} {case.options} " + " ".join(f"{each:.5g}" for each in case.table["y"][:20])
    return f"{zlib.crc32(text.encode()):08x}"


def read_cache(path: Path) -> dict[tuple[int, str], float]:
    lines = path.read_text().split("\n")[:-1] if path.exists() else []  # a line may be half written
    return {(int(seed), key): float(value) for seed, key, value in map(str.split, lines)}


def covariances_of(fit: lmm.Fit, case: Case) -> list[np.ndarray]:
    """The reported estimate, as the D of each term and then of the errors."""
    estimate, errors, variance = fit.residual_structure, case.errors, fit.sigma**2
    if case.residual == "cs(1 | g)":
        return [np.array([[variance * share]]) for share in (estimate.rho, 1 - estimate.rho)]
    covariances, used = [], Counter()
    for term in case.terms:
        own = slice(used[term.grouping], used[term.grouping] + term.Z.shape[1])
        covariances.append(fit.cov_re[term.grouping].to_numpy()[own, own])
        used[term.grouping] = own.stop
    sds = np.array([fit.sigma]) if estimate is None or estimate.sd is None else estimate.sd.to_numpy()
    if errors.grouping is None:
        return [*covariances, np.diag(sds**2)]
    if errors.structure == "us":
        ratios = sds / sds[0] if errors.strata > 1 else np.ones(1)
        return [*covariances, np.kron(np.diag(ratios**2), estimate.cov.to_numpy())]
    if errors.structure == "ar1":
        correlation = estimate.rho ** np.abs(np.subtract.outer(errors.times, errors.times))
    else:
        correlation = estimate.correlation.to_numpy()
    if errors.is_homogeneous:
        return [*covariances, np.kron(np.diag(sds**2), correlation)]
    return [*covariances, sds[:, None] * correlation * sds]


def examine(case: Case, reference: float) -> tuple[list[str], float, float, int]:
    """The findings, lmmcore's criterion, the dense one at its estimate, and its evaluations."""
    try:
        fit = lmm.fit(case.formula, case.table, **case.options)
    except lmm.LmmError:
        return ["refused"], np.nan, np.nan, 0
    dense = Criterion(case).exact(covariances_of(fit, case))
    is_miss = fit.criterion > reference + MARGIN
    holds = {
        SILENT: is_miss and fit.converged,
        WARNED: is_miss and not fit.converged,
        "not converged": not fit.converged,
        "below the reference": dense < reference - MARGIN,
        "wrong criterion": not abs(dense - fit.criterion) <= MARGIN,
    }
    return [name for name in holds if holds[name]], fit.criterion, dense, fit.diagnostics.evaluations


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=3000, help="of seeds, before --family selects")
    parser.add_argument("--family", choices=FAMILIES)
    parser.add_argument("--cache", type=Path, default=CACHE, help="the file of reference values")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--cached-only", action="store_true", help="skip the seeds that have no reference yet")
    mode.add_argument("--references-only", action="store_true", help="fill the cache, and fit nothing")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    warnings.simplefilter("ignore", lmm.LmmWarning)
    known = read_cache(options.cache)
    seeds = [
        seed
        for seed in range(options.first, options.first + options.count)
        if options.family in (None, family_of(seed))
    ]
    if options.cached_only:
        seeds = sorted({seed for seed, _ in known}.intersection(seeds))
    tallies, listed = defaultdict(Counter), []
    for seed in seeds:
        case = make(seed)
        key = (seed, checksum(case))
        if key not in known:
            if options.cached_only:
                continue
            known[key] = Search(case).minimum()
            options.cache.parent.mkdir(parents=True, exist_ok=True)
            with options.cache.open("a") as file:
                file.write(f"{seed}\t{key[1]}\t{known[key]:.7f}\n")
        if options.references_only:
            continue
        findings, criterion, dense, evaluations = examine(case, known[key])
        for name in (family_of(seed), "all"):
            tallies[name].update(["designs", *findings], evaluations=evaluations)
        if findings:
            model = ", ".join(filter(None, [case.formula, case.residual, case.method]))
            values = [f"{each:.4f}" for each in (criterion, dense, known[key])]
            listed.append([seed, family_of(seed), model, *values, "; ".join(findings)])
    if options.references_only:
        return
    rows = []
    for name in (name for name in [*FAMILIES, "all"] if name in tallies):
        own = tallies[name]
        mean = own["evaluations"] / max(own["designs"] - own["refused"], 1)
        rows.append([name, *(own[finding] for finding in FINDINGS), f"{mean:.0f}"])
    print(f"A miss is more than {MARGIN:g} above the reference.\n")
    print(markdown_text.table(["family", *FINDINGS, "mean evaluations"], rows) + "\n")
    names = ["seed", "family", "model", "lmmcore", "dense at its estimate", "reference", "findings"]
    print(markdown_text.table(names, listed))


if __name__ == "__main__":
    main()
