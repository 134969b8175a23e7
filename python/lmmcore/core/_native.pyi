from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .._common.types import Codes, Floats

# y, its name, the method, threads, whether to use LAPACK
_Call = tuple[Floats | None, str, str, int, bool]
# tolerance, most iterations, start, algorithm
_Options = tuple[float, int, list[Floats], str]
# by cone: eigenvalues and eigenvectors
_Point = list[tuple[Floats, Floats]]
# coef, vcov, sigma, criterion, and by term: roots, conditioned roots, modes; and the point
_Solution = tuple[Floats, Floats, float, float, list[Floats], list[Floats], list[Floats], _Point]
# stop, converged, gap, iterations, evaluations, optima, unidentified terms, details
_Search = tuple[str, bool, float, int, int, list[float], list[int], dict[str, Floats]]

ALWAYS_FITS: float

def available_memory(root: str, /) -> float: ...
def require_memory(size: float, work: str, advice: str, /) -> None: ...
def available_cores() -> int: ...
def cpu_quota(root: str, /) -> float: ...
def lapack_order() -> int: ...
def kernel() -> str: ...
def kernels() -> list[str]: ...
def use_kernel(name: str, /) -> None: ...
def lend_lapack(capsules: dict[str, Any], /) -> None: ...
def time_dense(
    name: str, a: Floats, b: Floats, threads: int, use_lapack: bool, repeats: int, /
) -> tuple[Floats, float, float]: ...
def snapshot(columns: list[NDArray[Any]], threads: int, /) -> tuple[list[Floats], list[bool]]: ...
def code_integers(labels: NDArray[np.int64], threads: int, /) -> tuple[Codes, NDArray[np.int64]]: ...
def code_strings(
    offsets: NDArray[np.int64], text: NDArray[np.uint8], /
) -> tuple[Codes, NDArray[np.int64]]: ...
def pivoted_cholesky(symmetric: Floats, tolerance: float, /) -> tuple[Floats, list[int]]: ...

class EngineKind:
    __members__: ClassVar[dict[str, EngineKind]]
    name: str

class Conditioning: ...

class DesignSpec:
    def __init__(
        self,
        num_rows: int,
        num_columns: int,
        dense: list[tuple[int, Floats | None]],
        sparse: list[tuple[int, Codes, Floats | None]],
        terms: list[tuple[Any, ...]],
        weights: Floats | None,
        sigma: float | None,
        residual: tuple[Any, ...] | None,
        num_original_rows: int,
        log_weights: float,
        engines: list[EngineKind],
        /,
    ) -> None: ...

class Model:
    def __init__(self, spec: DesignSpec, threads: int, conditioning: Conditioning | None, /) -> None: ...
    def conditional_modes(
        self, call: _Call, roots: Sequence[Floats], conditioned: Sequence[Floats], point: _Point, /
    ) -> list[Floats]: ...
    @property
    def engine(self) -> EngineKind: ...
    def with_weights(self, weights: Floats | None, threads: int, /) -> Model: ...
    def conditioning_of_factors(self) -> Conditioning: ...
    def project(self, call: _Call, point: _Point, vectors: Floats, /) -> None: ...
    def describe(self) -> tuple[list[int], bool, int, int, int]: ...
    def largest_ratio(self, roots: Sequence[Floats], /) -> float: ...
    def residual_parameters(self, point: _Point, /) -> Floats: ...
    def describe_residual(self, theta: Floats, /) -> tuple[Floats, Floats]: ...
    def correlate(self, call: _Call, point: _Point, normals: Floats, /) -> None: ...
    def null_space(self) -> Floats: ...
    def fit(
        self,
        call: _Call,
        options: _Options,
        report: Callable[[int, float, float], None] | None,
        /,
    ) -> tuple[_Solution, _Search]: ...
    def solve(self, call: _Call, covariances: Sequence[Floats], /) -> _Solution: ...
    def differentiate(self, call: _Call, covariances: Sequence[Floats], kind: str, /) -> Floats: ...
    def conditional_covariances(
        self,
        roots: Sequence[Floats],
        conditioned: Sequence[Floats],
        point: _Point,
        terms: Sequence[int],
        threads: int,
        use_lapack: bool,
        /,
    ) -> Floats: ...

class Census:
    @property
    def time_unit(self) -> float: ...
    @property
    def has_whole_steps(self) -> bool: ...
    def add(self, other: Census, /) -> None: ...
    def set_median_step(self, step: float, /) -> None: ...

class Question:
    def is_near(self, other: Question, tolerance: float, /) -> bool: ...

class Shard:
    def __init__(
        self, spec: DesignSpec, conditioning: Conditioning, census: Census, y: Floats, threads: int, /
    ) -> None: ...
    @property
    def dense_order(self) -> int: ...
    def answer(self, question: Question, threads: int, use_lapack: bool, /) -> list[Floats]: ...

def condition_outline(outline: DesignSpec, threads: int, /) -> Conditioning: ...
def check_outline(outline: Model, threads: int, /) -> None: ...
def take_census(shard: DesignSpec, conditioning: Conditioning, threads: int, /) -> Census: ...
def model_of_shards(
    outline: DesignSpec,
    conditioning: Conditioning,
    census: Census,
    total: Callable[[Question], Sequence[Floats]],
    gather: Callable[[Question], Sequence[Sequence[Floats]]],
    threads: int,
    /,
) -> Model: ...
def parameter_covariances(model: Model, call: _Call, point: _Point, /) -> tuple[Floats, Floats, Floats]: ...
def differentiate_contrasts(
    model: Model, call: _Call, point: _Point, contrasts: Floats, block: int, combinations: Floats, /
) -> list[tuple[Floats, list[Floats], Floats]]: ...
def covariance_jacobians(model: Model, point: _Point, /) -> list[Floats]: ...
def compress_cells(
    cells: Codes, num_cells: int, columns: list[Floats], num_local: int, weights: Floats, /
) -> Floats: ...
def combine_degrees(degrees: Floats, /) -> float: ...
def fit_many(
    model: Model,
    call: _Call,
    count: int,
    options: _Options,
    tests: tuple[Floats, Floats] | None,
    with_ratio: bool,
    /,
) -> tuple[NDArray[Any], ...]: ...
def fit_resamples(
    model: Model,
    call: _Call,
    options: _Options,
    clusters: Codes,
    num_clusters: int,
    draws: NDArray[np.int32],
    /,
) -> tuple[NDArray[Any], ...]: ...
def cluster_parts(
    model: Model,
    call: _Call,
    term: int,
    roots: Sequence[Floats],
    fixed_root: Floats,
    contrasts: Floats,
    adjust: bool,
    with_overlaps: bool,
    with_products: bool,
    /,
) -> tuple[Floats, Floats, Floats, Floats]: ...
def row_variances(
    model: Model,
    call: _Call,
    point: _Point,
    shift: Floats,
    count: int,
    dense: list[tuple[int, Floats | None]],
    sparse: list[tuple[int, Codes, Floats | None]],
    terms: list[tuple[Codes, list[Floats | None]]],
    with_new_effects: bool,
    /,
) -> Floats: ...
def fit_held(
    model: Model,
    call: _Call,
    start: _Point,
    forms: list[tuple[float, list[Floats], float]],
    is_absolute: bool,
    target: float,
    stiffness: float,
    /,
) -> tuple[_Point, float, float, bool]: ...
def lasso_path(precision: Floats, centre: Floats, weights: Floats, scales: Floats, /) -> Floats: ...
def largest_signed_form(matrix: Floats, /) -> float: ...
