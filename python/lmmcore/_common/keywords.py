"""One refusal for a keyword that a public function or method does not have."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from .._errors import LmmError
from .._wording import did_you_mean

Public = TypeVar("Public", bound=Callable[..., object])

# Our names for those of other programs, or of other calls.
_ELSEWHERE = {
    **dict.fromkeys(("ddf", "lmer_df"), "df"),
    **dict.fromkeys(("alpha", "conf_level"), "level"),
    **dict.fromkeys(("nsim", "n_sim", "n_boot"), "n"),
    **dict.fromkeys(("random_state", "rng"), "seed"),
    **dict.fromkeys(("cov_type", "vcov"), "cov"),
    **dict.fromkeys(("maxiter", "max_iter"), "max_iterations"),
    "type": "scale",
    "typ": "type",
    "parm": "parameters",
    "side": "alternative",
    "by": "within",
    **dict.fromkeys(("specs", "group", "groups"), "by"),
    "var": "x",
    "ref": "control",
    "tol": "tolerance",
    "n_jobs": "threads",
}
_RATIOS = (
    "Differences stay on the model's scale. After a log, np.exp of the estimates and limits gives ratios."
)
# By call and option, what to do where the option belongs to another step.
_INSTEAD = {
    "Fit.marginal_means": {
        "scale": "Use the result's table(scale='response').",
        "level": "Give it to the result's table() or comparisons.",
    },
    **{f"MarginalMeans.{name}": {"scale": _RATIOS} for name in ("pairwise", "against", "contrast")},
}


class UnknownOptionError(LmmError, TypeError):
    """It is a TypeError too, since that is what Python raises."""


def unknown_option(owner: str, name: str, known: Sequence[str], hint: str | None = None) -> LmmError:
    """Without a `hint`, it offers our name for the option, or the nearest one."""
    ours = _ELSEWHERE.get(name.lower().replace(".", "_"))
    hint = hint or _INSTEAD.get(owner, {}).get(ours or name)
    advice = (
        f" {hint}" if hint else f" Did you mean {ours!r}?" if ours in known else did_you_mean(name, known)
    )
    options = f"Its options are: {', '.join(known)}." if known else "It takes none."
    return UnknownOptionError(f"{owner} has no option {name!r}.{advice} {options}")


def refuses_unknown(public: Public) -> Public:
    """For a function; or for a class's public methods, and its constructor if that has keyword options."""
    if not isinstance(public, type):
        return cast(Public, _checked(public, public.__qualname__.removesuffix(".__init__")))
    for name, member in list(vars(public).items()):
        function = getattr(member, "__func__", member)
        if not inspect.isfunction(function) or function.__code__.co_flags & inspect.CO_VARKEYWORDS:
            continue
        if not name.startswith("_") or (name == "__init__" and function.__code__.co_kwonlyargcount):
            checked = _checked(function, f"{public.__name__}.{name}".removesuffix(".__init__"))
            setattr(public, name, checked if member is function else type(member)(checked))
    return public


def _checked(function: Callable[..., object], owner: str) -> Callable[..., object]:
    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> object:
        # The signature is read only after Python has refused the call, so a sound one pays nothing for it.
        try:
            return function(*arguments, **keywords)
        except TypeError:
            known = [
                name
                for name, each in inspect.signature(function).parameters.items()
                if each.kind is not each.VAR_POSITIONAL and name not in ("self", "cls") and name[0] != "_"
            ]
            for name in keywords:
                if name not in known and not name.startswith("_"):
                    raise unknown_option(owner, name, known) from None
            placed = function.__code__.co_varnames[: min(len(arguments), function.__code__.co_argcount)]
            if "by" in keywords and "by" in placed:  # emmeans takes a second set of columns under this name.
                raise UnknownOptionError(
                    f"{owner} got by both by position and by name. Put all its columns in one list."
                ) from None
            raise

    return checked
