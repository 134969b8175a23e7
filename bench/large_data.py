"""Peak memory of a fit from Parquet files, and its agreement with the fit in memory on fewer rows.

python bench/large_data.py [--rows 20000000] [--file-rows 250000]
"""

from __future__ import annotations

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import lmmcore as lmm
from markdown_text import duration, megabytes, table
from measure import peak_memory
from workloads import longitudinal

_VISITS = 10  # a subject's, on average


def write(folder: Path, rows: int, file_rows: int) -> tuple[str, list[Path]]:
    """Files of equal length, so a subject spans most of their boundaries."""
    rng, paths, subjects = np.random.default_rng(0), [], 0
    formula, waiting = "", pd.DataFrame()
    for first in range(0, rows, file_rows):
        size = min(file_rows, rows - first)
        while len(waiting) < size:
            formula, more = longitudinal(rng, file_rows // _VISITS)
            more["subject"] += subjects
            subjects += file_rows // _VISITS
            waiting = pd.concat([waiting, more], ignore_index=True)
        paths.append(folder / f"{rows}-{len(paths)}.parquet")
        waiting[:size].to_parquet(paths[-1], index=False, compression=None, use_dictionary=False)
        waiting = waiting[size:]
    return formula, paths


def fit_files(formula: str, paths: list[Path]) -> lmm.Fit:
    return lmm.Model.from_chunks(formula, lambda: map(pd.read_parquet, paths)).fit()


def measure(formula: str, paths: list[Path]) -> list[object]:
    """For a process of its own. The peak is that of the whole process, imports included. It needs Linux."""
    began = time.perf_counter()
    fit = fit_files(formula, paths)
    str(fit)
    seconds = time.perf_counter() - began
    peak = peak_memory()
    subjects = len(fit.ranef["subject"])
    return [f"{fit.nobs:,}", f"{subjects:,}", len(paths), fit.converged, megabytes(peak), duration(seconds)]


def differences(formula: str, paths: list[Path]) -> list[object]:
    fit, whole = fit_files(formula, paths), lmm.fit(formula, pd.concat(map(pd.read_parquet, paths)))
    pairs = [(getattr(fit, name), getattr(whole, name)) for name in ("criterion", "coef", "se", "sigma")]
    pairs.append((fit.cov_re["subject"].to_numpy(), whole.cov_re["subject"].to_numpy()))
    return [f"{fit.nobs:,}", *(f"{np.max(np.abs(found / expected - 1)):.0e}" for found, expected in pairs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--file-rows", type=int, default=250_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        formula, paths = write(Path(folder), options.rows, options.file_rows)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            measured = process.submit(measure, formula, paths).result()
        print(f"`{formula}`\n")
        print(table(["Rows", "Subjects", "Files", "Converged", "Peak memory", "Time"], [measured]))
        print("\nLargest relative difference from the fit in memory:\n")
        print(
            table(["Rows", "criterion", "coef", "se", "sigma", "cov_re"], [differences(formula, paths[:4])])
        )


if __name__ == "__main__":
    main()
