from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from .._common.types import Codes, Floats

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
def code_objects(objects: NDArray[np.object_], /) -> tuple[Codes, NDArray[np.int64]] | None: ...
def code_strings(
    offsets: NDArray[np.int64], text: NDArray[np.uint8], threads: int, /
) -> tuple[Codes, NDArray[np.int64]]: ...
def pivoted_cholesky(symmetric: Floats, tolerance: float, /) -> tuple[Floats, list[int]]: ...

class _Enum:
    __members__: ClassVar[dict[str, Self]]
    name: str

class EngineKind(_Enum):
    marginal: EngineKind

class Method(_Enum): ...
class Algorithm(_Enum): ...
class Stop(_Enum): ...
class Derivative(_Enum): ...

# An estimate of the covariances, in the coordinates of one model. It pickles.
class Point: ...

class Call:
    def __init__(
        self, y: Floats | None, name: str, method: Method, threads: int, use_lapack: bool
    ) -> None: ...

class Options:
    def __init__(
        self, algorithm: Algorithm, tolerance: float, max_iterations: int, start: list[Floats], seed: int = 0
    ) -> None: ...

class Form:
    def __init__(self, constant: float, weights: list[Floats], power: float) -> None: ...

class ResidualPart:
    __members__: ClassVar[dict[str, ResidualPart]]

class ResidualPower:
    def __init__(self, part: ResidualPart, arm: int, row: int, column: int, power: float, /) -> None: ...

class Hold:
    def __init__(
        self,
        forms: list[Form],
        numbers: list[ResidualPower],
        is_absolute: bool,
        is_logarithmic: bool,
        target: float,
        stiffness: float,
    ) -> None: ...

class RowCorrelation:
    @staticmethod
    def equal(rho: float, /) -> RowCorrelation: ...
    @staticmethod
    def decay(sign: float, range: float, /) -> RowCorrelation: ...
    @staticmethod
    def table(covariance: Floats, /) -> RowCorrelation: ...
    @staticmethod
    def arma(ar: Floats, ma: Floats, /) -> RowCorrelation: ...

LEAST_SD: float
MOST_SD: float

# The members of the results below are read-only, and are those of the C++ structs of the same names.
class Conditional:
    means: Floats
    effect_variances: Floats
    innovation_variances: Floats
    effects: Floats

class Solution:
    coef: Floats
    se: Floats
    vcov: Floats
    sigma: float
    criterion: float
    criterion_error: float
    roots: list[Floats]
    conditioned: list[Floats]
    modes: list[Floats]
    point: Point
    def first_out_of_range(self, model: Model) -> int | None: ...

class Findings:
    history: Floats | None
    keep: Floats | None
    effects_absent: bool
    coef_at_ols: bool
    raw_variances: Floats | None

class Fit:
    solution: Solution
    stop: Stop
    converged: bool
    singular: bool
    gap: float
    iterations: int
    evaluations: int
    optima: list[float]
    estimate_error: float
    num_probes: int
    unidentified: list[int]
    residual_is_zero: bool
    residual_is_singular: bool
    findings: Findings

class Degrees:
    __members__: ClassVar[dict[str, Degrees]]

class Batch:
    coef: Floats
    se: Floats
    df: Floats
    covariances: Floats
    sigma: Floats
    criterion: Floats
    ratio: Floats
    estimate: Floats
    estimate_se: Floats
    F: Floats
    df_den: Floats
    variances: Floats
    vcov: Floats
    residuals: Floats
    modes: Floats
    status: Codes
    singular: Codes
    nobs: Codes

class ScanResults:
    estimate: Floats
    se: Floats
    df: Floats
    status: Codes

class Scanner:
    def __init__(
        self,
        model: Model,
        call: Call,
        options: Options,
        point: Point,
        is_only_optimum: bool,
        codes: Codes,
        num_units: int,
        multipliers: Floats,
        /,
    ) -> None: ...
    def prepare(self, num_held: int, threads: int, use_lapack: bool, /) -> int: ...
    def scan(
        self,
        matrix: NDArray[Any],
        places: NDArray[np.int64],
        columns: NDArray[np.int64],
        imputes: bool,
        refits: bool,
        threads: int,
        use_lapack: bool,
        /,
    ) -> ScanResults: ...

class HeldFit:
    point: Point
    value: float
    criterion: float
    converged: bool

class Variability:
    observed: Floats
    expected: Floats
    unconstrained: Floats
    is_whole: bool

class ContrastDerivatives:
    covariance: Floats
    first: list[Floats]
    second: Floats

class Adjustment(_Enum): ...

class SandwichParts:
    scores: Floats
    variances: Floats
    unseen: Floats
    overlaps: Floats
    products: Floats

class ResidualMap(_Enum):
    whiten: ResidualMap
    whiten_transposed: ResidualMap
    colour: ResidualMap
    colour_transposed: ResidualMap

class ResidualParts:
    within: list[Floats]
    values: list[Floats]
    stratum_variances: Floats
    exponents: Floats

class Conditioning: ...

class DesignSpec:
    """It reads the members of Columns, Terms, a Residual and a Compression by name, and borrows them."""

    def __init__(
        self,
        X: object,
        terms: Sequence[object],
        basis_numbers: dict[Hashable, int],
        weights: Floats | None,
        sigma: float | None,
        residual: object,
        compression: object,
        engines: list[EngineKind],
    ) -> None: ...

class KnownLevels:
    @staticmethod
    def from_covariance(matrix: object, /) -> KnownLevels: ...
    @staticmethod
    def from_precision(
        matrix: object, variances: Floats | None, log_det: float, threads: int, use_lapack: bool, /
    ) -> KnownLevels | None: ...
    def variances(self) -> Floats: ...
    def times(self, rows: Floats, threads: int, use_lapack: bool, /) -> Floats: ...
    def correlate(self, normals: Floats, threads: int, use_lapack: bool, /) -> Floats: ...

def lapack_spectrum_order() -> int: ...

class Model:
    def __init__(
        self, spec: DesignSpec, threads: int, conditioning: Conditioning | None, use_lapack: bool = False
    ) -> None: ...
    def conditional_modes(
        self, call: Call, roots: Sequence[Floats], conditioned: Sequence[Floats], point: Point, /
    ) -> list[Floats]: ...
    @property
    def engine(self) -> EngineKind: ...
    def with_weights(self, weights: Floats | None, threads: int, use_lapack: bool, /) -> Model: ...
    def conditioning_of_factors(self) -> Conditioning: ...
    def project(self, call: Call, point: Point, vectors: Floats, /) -> None: ...
    kept: list[int]
    is_imprecise: bool
    num_estimated: int
    num_coordinates: int
    dense_order: int
    def residual_rank(self, point: Point, /) -> list[int]: ...
    def transform_residuals(
        self, call: Call, point: Point, kind: ResidualMap, vectors: Floats, rows: object = None
    ) -> None: ...
    def basis_parameters(self, point: Point, /) -> Floats: ...
    def largest_ratio(self, roots: Sequence[Floats], /) -> float: ...
    def residual_parameters(self, point: Point, /) -> Floats: ...
    def describe_residual(self, theta: Floats, /) -> ResidualParts: ...
    def iteration_work(self) -> float: ...
    def suits_iteration(self) -> bool: ...
    def null_space(self) -> Floats: ...
    def fit(
        self,
        call: Call,
        options: Options,
        report: Callable[[int, float, float], None] | None,
        /,
    ) -> Fit: ...
    def solve(self, call: Call, covariances: Sequence[Floats], /) -> Fit: ...
    def differentiate(self, call: Call, covariances: Sequence[Floats], kind: Derivative, /) -> Floats: ...
    def conditional_covariances(
        self,
        roots: Sequence[Floats],
        conditioned: Sequence[Floats],
        point: Point,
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
def parameter_covariances(model: Model, call: Call, point: Point, whole: bool, /) -> Variability: ...
def differentiate_contrasts(
    model: Model, call: Call, point: Point, contrasts: Floats, block: int, combinations: Floats, /
) -> list[ContrastDerivatives]: ...
def covariance_jacobians(model: Model, point: Point, /) -> list[Floats]: ...
def compress_cells(
    cells: Codes, num_cells: int, columns: list[Floats], num_local: int, weights: Floats, /
) -> Floats: ...
def combine_degrees(degrees: Floats, /) -> float: ...
def kenward_roger(
    z: Floats, slopes: Floats, adjusted: Floats, covariance: Floats, /
) -> tuple[float, float]: ...
def fit_many(
    model: Model, call: Call, weights: Floats | None, count: int, options: Options, extras: object, /
) -> Batch: ...
def fit_resamples(
    model: Model,
    call: Call,
    options: Options,
    clusters: Codes,
    num_clusters: int,
    draws: NDArray[np.int32],
    /,
) -> Batch: ...
def cluster_parts(
    model: Model,
    call: Call,
    point: Point,
    clusters: Codes,
    num_clusters: int,
    roots: Sequence[Floats],
    fixed_root: Floats,
    contrasts: Floats,
    *,
    adjustment: Adjustment,
    with_overlaps: bool,
    with_products: bool,
) -> SandwichParts: ...
def shifted_point(model: Model, point: Point, shift: Floats, /) -> Point: ...
def roots_at(model: Model, point: Point, /) -> list[Floats]: ...
def row_variances(model: Model, call: Call, point: Point, target: object, /) -> Floats: ...
def condition_rows(
    residuals: object, terms: Sequence[object], responses: Floats, with_variances: bool, threads: int, /
) -> Conditional: ...
def row_precisions(model: Model, call: Call, point: Point, /) -> tuple[Floats, Floats]: ...
def fit_held(model: Model, call: Call, start: Point, hold: Hold, /) -> HeldFit: ...
def satterthwaite(variances: Floats, slopes: Floats, covariance: Floats, /) -> Floats: ...
def lasso_path(precision: Floats, centre: Floats, weights: Floats, scales: Floats, /) -> Floats: ...
def largest_signed_form(matrix: Floats, /) -> float: ...
def inbreeding(mothers: Codes, fathers: Codes, /) -> tuple[Floats, Floats]: ...
