"""How each Python tool is given a model. `prepare` is not timed; `fit` is, and ends with standard errors."""

from __future__ import annotations

import contextlib
import importlib
import importlib.metadata
import importlib.util
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import formula_parts
import measure
import workload_files
from workloads import Workload, crossed_warm_up


class Estimates(NamedTuple):
    coef: Any
    se: Any
    model: Any


class Fitter:
    package: str

    def __init__(self) -> None:
        if importlib.util.find_spec(self.package) is None:
            raise measure.AbsentError(f"{self.package} is not installed")
        self.module = importlib.import_module(self.package)

    def prepare(self, formula: str, frame: pd.DataFrame) -> Any:
        """A new copy of the data, in the form that suits the tool best."""
        return frame.copy()

    def fit(self, formula: str, data: Any) -> Estimates:
        raise NotImplementedError

    def describe(self, model: Any) -> measure.Result:
        """At least "criterion", which is -2 log-likelihood, and "method"."""
        raise NotImplementedError


def _with_categorical_groups(formula: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.copy().astype(dict.fromkeys(formula_parts.split(formula).slopes, "category"))


class Lmmcore(Fitter):
    package = "lmmcore"

    def __init__(
        self, threads: int | None = None, parse_each_time: bool = False, solver: str = "auto"
    ) -> None:
        super().__init__()
        is_default = threads is None and solver == "auto"
        self.control = None if is_default else self.module.Control(threads=threads, solver=solver)
        self.parse_each_time = parse_each_time
        # It imports SciPy's LAPACK at the first wide problem.
        self.module.core._runtime.load_lapack()
        self.fit(*crossed_warm_up(500))

    def prepare(self, formula: str, frame: pd.DataFrame) -> pd.DataFrame:
        if self.parse_each_time:
            self._forget_formulas()
        return frame.copy()

    @staticmethod
    def _forget_formulas() -> None:
        for name in [name for name in sys.modules if name.startswith("lmmcore._formula")]:
            for value in vars(sys.modules[name]).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()

    def fit(self, formula: str, data: pd.DataFrame) -> Estimates:
        fit = self.module.fit(formula, data, control=self.control)
        return Estimates(fit.coef, fit.se, fit)

    def describe(self, model: Any) -> measure.Result:
        return {
            "criterion": model.criterion,
            "method": "REML",
            "converged": bool(model.converged),
            "evaluations": model.diagnostics.evaluations,
            "kernel": model.diagnostics.kernel,
        }


class Glmm(Fitter):
    package = "glmm"

    def prepare(self, formula: str, frame: pd.DataFrame) -> dict[str, Any]:
        # It reads a dict of arrays faster than a data frame.
        return {name: column.values for name, column in _with_categorical_groups(formula, frame).items()}

    def fit(self, formula: str, data: dict[str, Any]) -> Estimates:
        try:
            fit = self.module.fit(data, formula, reml=True, satterthwaite=False)
        except ValueError as error:
            raise measure.RefusedError(str(error)) from error
        return Estimates(fit.beta, fit.se, fit)

    def describe(self, model: Any) -> measure.Result:
        return {"criterion": -2 * model.loglik, "method": "REML", "converged": bool(model.converged)}


class Mixedlm(Fitter):
    package = "mixedlm"

    def prepare(self, formula: str, frame: pd.DataFrame) -> pd.DataFrame:
        return _with_categorical_groups(formula, frame)

    def fit(self, formula: str, data: pd.DataFrame) -> Estimates:
        fit = self.module.lmer(formula, data, REML=True)
        return Estimates(fit.beta, np.sqrt(np.diag(fit.vcov())), fit)

    def describe(self, model: Any) -> measure.Result:
        return {"criterion": float(model.deviance), "method": "REML", "converged": bool(model.converged)}


class Gpboost(Fitter):
    """ML only. With several groupings its default solver is iterative, with a stochastic determinant."""

    package = "gpboost"

    def prepare(self, formula: str, frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
        parts = formula_parts.split(formula)
        if any(parts.slopes.values()):
            raise measure.RefusedError("no correlated random slopes")
        X = np.column_stack([np.ones(len(frame)), frame[parts.fixed.split(" + ")]])
        return frame[parts.response].to_numpy(float, copy=True), X, frame[list(parts.slopes)].to_numpy()

    def fit(self, formula: str, data: tuple[np.ndarray, ...]) -> Estimates:
        y, X, groups = data
        model = self.module.GPModel(group_data=groups, likelihood="gaussian")
        model.fit(y=y, X=X)
        coef, se = model.get_coef(std_err=True, format_pandas=False)
        return Estimates(coef, se, model)

    def describe(self, model: Any) -> measure.Result:
        return {
            "criterion": 2 * model.get_current_neg_log_likelihood(),
            "method": "ML, approximate" if model.num_group_re > 1 else "ML",
        }


class Statsmodels(Fitter):
    """One grouping with slopes, or crossed intercepts as sparse variance components of a single group."""

    package = "statsmodels"

    def prepare(self, formula: str, frame: pd.DataFrame) -> pd.DataFrame:
        slopes = formula_parts.split(formula).slopes
        if sum(map(bool, slopes.values())) > 1:
            raise measure.RefusedError("correlated random slopes on one grouping only")
        return frame.copy()

    def fit(self, formula: str, data: pd.DataFrame) -> Estimates:
        parts = formula_parts.split(formula)
        model = self._one_grouping(parts, data) if len(parts.slopes) == 1 else self._crossed(parts, data)
        fit = model.fit(reml=True)
        return Estimates(fit.fe_params, fit.bse_fe, fit)

    @staticmethod
    def _one_grouping(parts: formula_parts.FormulaParts, data: pd.DataFrame) -> Any:
        from statsmodels.regression.mixed_linear_model import MixedLM

        [(group, slopes)] = parts.slopes.items()
        random = " + ".join(["1", *slopes])
        return MixedLM.from_formula(
            f"{parts.response} ~ {parts.fixed}", data, groups=group, re_formula=random
        )

    @staticmethod
    def _crossed(parts: formula_parts.FormulaParts, data: pd.DataFrame) -> Any:
        from scipy.sparse import csr_matrix
        from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

        if any(parts.slopes.values()):
            raise measure.RefusedError("no correlated random slopes among crossed groupings")
        ones, labels, indicators = np.ones(len(data)), [], []
        for group in parts.slopes:
            codes, levels = pd.factorize(data[group])
            labels.append([list(map(str, levels))])
            indicators.append([csr_matrix((ones, (np.arange(len(data)), codes)))])
        X = np.column_stack([ones, data[parts.fixed.split(" + ")]])
        components = VCSpec(list(parts.slopes), labels, indicators)
        return MixedLM(data[parts.response].to_numpy(float), X, groups=ones, exog_vc=components)

    def describe(self, model: Any) -> measure.Result:
        return {"criterion": -2 * float(model.llf), "method": "REML", "converged": bool(model.converged)}


FITTERS = {fitter.package: fitter for fitter in (Lmmcore, Glmm, Mixedlm, Gpboost, Statsmodels)}


def time_fits(fitter: Fitter, workload: Workload, warm_ups: list[Workload], **fields: Any) -> None:
    """Warm the tool up on other data, then record repeated fits of the workload."""
    formula, frame = workload
    warnings.simplefilter("ignore")
    fitter.prepare(formula, frame.head())  # A refusal needs no warm-up.
    for small_formula, small_frame in warm_ups:
        with contextlib.suppress(measure.RefusedError):
            fitter.fit(small_formula, fitter.prepare(small_formula, small_frame))

    def describe(estimates: Estimates) -> measure.Result:
        coef, se = (np.asarray(values, float).tolist() for values in (estimates.coef, estimates.se))
        if not np.isfinite(coef + se).all():
            return {"status": "failed", "reason": "coefficients or standard errors are not finite"}
        return {"coef": coef, "se": se, **fitter.describe(estimates.model)}

    measure.repeat(
        lambda data: fitter.fit(formula, data),
        lambda: fitter.prepare(formula, frame),
        describe,
        version=importlib.metadata.version(fitter.package),
        **fields,
    )


def time_stored_fits(tool: str, folder: str, warm_up_folders: list[str], **options: Any) -> None:
    warm_ups = [workload_files.read(small) for small in warm_up_folders]
    time_fits(FITTERS[tool](**options), workload_files.read(folder), warm_ups)
