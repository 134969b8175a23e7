"""The element-wise functions of numbers that a formula may call. They learn nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..._common.types import Floats
from .arguments import Numeric, flag, whole

_SAME_IN_NUMPY = "abs sqrt exp expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_RENAMED = {
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "ceiling": "ceil",
    "is.finite": "isfinite",
}
# Spelled out, so that nothing which a later NumPy or another library adds to that module can be called.
# Every supported NumPy has them all, as a saved formula must mean the same under each.
_NUMPY = """
    abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh bitwise_and bitwise_not bitwise_or
    bitwise_xor cbrt ceil conj conjugate copysign cos cosh deg2rad degrees divide equal
    exp exp2 expm1 fabs float_power floor floor_divide fmax fmin fmod gcd greater greater_equal heaviside
    hypot invert isfinite isinf isnan lcm ldexp left_shift less less_equal log log10 log1p log2 logaddexp
    logaddexp2 logical_and logical_not logical_or logical_xor maximum minimum mod multiply negative nextafter
    not_equal positive power rad2deg radians reciprocal remainder right_shift rint sign signbit sin sinh
    spacing sqrt square subtract tan tanh true_divide trunc
"""
_IN_SCIPY = {
    "plogis": "expit",
    "qlogis": "logit",
    "pnorm": "ndtr",
    "qnorm": "ndtri",
    "gamma": "gamma",
    "lgamma": "gammaln",
}


def _elementwise(ufunc: np.ufunc) -> Callable[..., Numeric]:
    # A ufunc would take a second argument as the place for its output.
    return (lambda x: ufunc(x)) if ufunc.nin == 1 else (lambda x, y: ufunc(x, y))


def _special(name: str) -> Callable[..., Numeric]:
    def function(x: Floats) -> Floats:
        from scipy import special

        return np.asarray(getattr(special, name)(x))

    return function


def _parallel(keeping: np.ufunc, skipping: np.ufunc) -> Callable[..., Numeric]:
    return lambda x, *others, na_rm=False: reduce(skipping if flag(na_rm, "na.rm") else keeping, others, x)


def _log(x: Floats, base: float | None = None) -> Floats:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _numpy_round(x: Floats, digits: float = 0) -> Floats:
    return np.round(x, whole(digits, "digits", -300, 300))


def _round(x: Floats, digits: float = 0) -> Floats:
    """R's: the neighbour that is nearer as a double. So 0.15 gives 0.1, where NumPy gives 0.2."""
    power, size = 10.0 ** whole(digits, "digits", -300, 300), np.abs(x)
    steps = np.floor(size * power)
    low, high = steps / power, np.ceil(size * power) / power
    takes_low = np.where(size - low == high - size, steps % 2 == 0, size - low < high - size)
    return np.where(steps < 2.0**53, np.copysign(np.where(takes_low, low, high), x), x)


def _signif(x: Floats, digits: float = 6) -> Floats:
    places = whole(digits, "digits", 1, 15) - 1 - np.floor(np.log10(np.abs(x)))
    up, down = 10.0 ** np.clip(places, 0, 300), 10.0 ** np.maximum(-places, 0)
    return np.where(np.isfinite(places), np.rint(x * up / down) / up * down, x)


def _clip(x: Floats, lower: Numeric | None = None, upper: Numeric | None = None) -> Floats:
    return np.clip(x, -np.inf if lower is None else lower, np.inf if upper is None else upper)


def _nan_to_num(x: Floats, *, nan: float = 0.0) -> Floats:
    return np.where(np.isnan(x), nan, x)


PLAIN: dict[str, Callable[..., Numeric]] = {
    **{name: _elementwise(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{name: _elementwise(getattr(np, other)) for name, other in _RENAMED.items()},
    **{f"np.{name}": _elementwise(getattr(np, name)) for name in _NUMPY.split()},
    **{name: _special(other) for name, other in _IN_SCIPY.items()},
    "log": _log,
    "round": _round,
    "np.round": _numpy_round,
    "sinpi": lambda x: np.where(np.mod(x, 1) == 0, 0.0, np.sin(np.pi * x)),
    "cospi": lambda x: np.where(np.mod(x, 1) == 0.5, 0.0, np.cos(np.pi * x)),
    "signif": _signif,
    "clip": _clip,
    "factorial": lambda x: PLAIN["gamma"](x + 1),
    "np.sinc": np.sinc,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "np.nan_to_num": _nan_to_num,
    "offset": lambda x: x,
}
