"""The core's dense kernels beside SciPy's LAPACK and BLAS, on square matrices.

A cell is LAPACK's least time over the kernels' least time: above 1, the kernels are faster. Both are called
from C++, as in a fit. LMMCORE_KERNEL picks the kernels.
"""

from __future__ import annotations

import argparse

import numpy as np
import scipy
from threadpoolctl import threadpool_info, threadpool_limits

from lmmcore.core import _native, _runtime, kernel
from markdown_text import table

OPERATIONS = ["cholesky", "inverse", "forward", "backward", "AA'", "A'A", "AB'", "A'B"]
# Powers of two are the worst case for the caches, so the others are typical.
ORDERS = [8, 16, 32, 60, 125, 250, 500, 1000, 2000, 4096]
# At this order, solves and products would take longer than all the rest.
FACTORS_ONLY = 4096
WORK_A_CELL = 5e8


def operands(name: str, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A's lower triangle is a well-conditioned factor. For Cholesky, B is positive definite."""
    A, B = np.random.default_rng(0).uniform(-1, 1, (2, order, order))
    np.fill_diagonal(B if name == "cholesky" else A, order)
    return A.T, B.T


def ratio(name: str, order: int, threads: int, processor_time: bool) -> float:
    A, B = operands(name, order)
    repeats = int(np.clip(WORK_A_CELL / order**3, 2 if order < 2048 else 1, 200))
    # OpenBLAS's threads spin for a while after a call, so the kernels go first.
    own, lapack = (_native.time_dense(name, A, B, threads, lent, repeats) for lent in (False, True))
    assert np.abs(np.tril(own[0] - lapack[0])).max() <= 1e-10 * np.abs(np.tril(own[0])).max()
    return lapack[1 + processor_time] / max(own[1 + processor_time], 1e-9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--operations", nargs="+", default=OPERATIONS, choices=OPERATIONS)
    parser.add_argument(
        "--processor-time",
        action="store_true",
        help="compare the processor time of all threads, for a busy machine; it counts microseconds",
    )
    options = parser.parse_args()
    if not _runtime.load_lapack():
        raise SystemExit("This SciPy's LAPACK has 64-bit integers, and the core does not use it.")
    libraries = {
        f"{each['internal_api']} {each['version']} ({each.get('architecture')})" for each in threadpool_info()
    }
    print(f"Kernels: {kernel()}. SciPy {scipy.__version__}; loaded: {', '.join(sorted(libraries))}.")
    for threads in options.threads:
        with threadpool_limits(threads, "blas"):
            rows = [
                [order]
                + [
                    f"{ratio(name, order, threads, options.processor_time):.2f}"
                    if order < FACTORS_ONLY or name in OPERATIONS[:2]
                    else ""
                    for name in options.operations
                ]
                for order in options.orders
            ]
        print(f"\nThreads: {threads}\n\n{table(['Order', *options.operations], rows)}", flush=True)


if __name__ == "__main__":
    main()
