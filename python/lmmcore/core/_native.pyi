from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._columns import Codes, Floats

LAPACK_ORDER: int

# y, its name, the method, threads, whether to use LAPACK
_Call = tuple[Floats, str, str, int, bool]
# coef, vcov, sigma, criterion, and by term: roots, conditioned roots, modes
_Solution = tuple[Floats, Floats, float, float, list[Floats], list[Floats], list[Floats]]
# stop, converged, gap, iterations, evaluations, optima, unidentified terms
_Search = tuple[str, bool, float, int, int, list[float], list[int]]

def kernel() -> str: ...
def kernels() -> list[str]: ...
def use_kernel(name: str, /) -> None: ...
def lend_lapack(capsules: dict[str, Any], /) -> None: ...
def snapshot(columns: list[NDArray[Any]], threads: int, /) -> tuple[list[Floats], list[bool]]: ...
def code_integers(labels: NDArray[np.int64], threads: int, /) -> tuple[Codes, NDArray[np.int64]]: ...
def code_strings(
    offsets: NDArray[np.int64], text: NDArray[np.uint8], /
) -> tuple[Codes, NDArray[np.int64]]: ...
def pivoted_cholesky(symmetric: Floats, tolerance: float, /) -> tuple[Floats, list[int]]: ...

class Model:
    def __init__(
        self,
        num_rows: int,
        num_columns: int,
        dense: list[tuple[int, Floats | None]],
        sparse: list[tuple[int, Codes, Floats | None]],
        terms: list[tuple[str, Codes, int, list[Floats | None], str, bool]],
        weights: Floats | None,
        sigma: float | None,
        threads: int,
        /,
    ) -> None: ...
    def describe(self) -> tuple[list[int], bool, int, int]: ...
    def null_space(self) -> Floats: ...
    def fit(
        self,
        call: _Call,
        tolerance: float,
        max_iterations: int,
        start: Sequence[Floats],
        report: Callable[[int, float, float], None] | None,
        /,
    ) -> tuple[_Solution, _Search]: ...
    def solve(self, call: _Call, covariances: Sequence[Floats], /) -> _Solution: ...
    def differentiate(self, call: _Call, covariances: Sequence[Floats], kind: str, /) -> Floats: ...
    def conditional_covariances(
        self,
        roots: Sequence[Floats],
        conditioned: Sequence[Floats],
        terms: Sequence[int],
        threads: int,
        use_lapack: bool,
        /,
    ) -> Floats: ...
