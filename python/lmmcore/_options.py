"""Options that many calls share, and our spelling of the names that lme4 and statsmodels use."""

from __future__ import annotations

from ._common.keywords import unknown_option

MODEL_OPTIONS = ("weights", "offset", "missing", "sigma", "residual", "residual_cov", "known", "contrasts")
FIT_OPTIONS = ("method", "algorithm", "control")
PREDICT_OPTIONS = ("given", "random", "new_groups", "interval", "level", "df", "weights")

_FOR_FITTING = {
    **dict.fromkeys(MODEL_OPTIONS, "Give it to Model."),
    **dict.fromkeys(FIT_OPTIONS, "Give it to Model.fit."),
    **{
        name: f"Use control=Control({name}=...)."
        for name in ("tolerance", "max_iterations", "start", "threads", "progress", "solver", "seed")
    },
    "reml": "Use method='reml' or method='ml'.",
    "groups": "Groups go in the formula, as in (1 | group).",
    "re_formula": "Random slopes go in the formula, as in (1 + x | group).",
    "vc_formula": "Variance components go in the formula, as in (1 | a) + (1 | a:b).",
    "subset": "Select the rows of the data beforehand.",
    "na_action": "Use missing='drop' or missing='raise'.",
    "correlation": "Use residual=, as in residual='ar1(time | subject)'.",
    "v": "Use residual_cov= with sigma=1, or weights= for variances alone.",
    "random": "Random terms go in the formula, as in (1 | group).",
    "cluster": "Give it to a table or a test, as in fit.coef_table(cov='cr2', cluster=data['school']).",
    "family": "The response is always Gaussian.",
}
_FOR_PREDICTING = {
    **dict.fromkeys(("newdata", "data", "exog"), "The table is the first argument."),
    "re_form": "Use random=False to leave the random effects out.",
    "se_fit": "Use interval='confidence'; the table has a column se.",
    "alpha": "Use level=, such as 0.95.",
    "allow_new_levels": "Use new_groups='population' to give new groups zero effects.",
}
_FOR_READING = {
    **dict.fromkeys(("params", "fe_params", "fixef"), "coef"),
    **dict.fromkeys(("bse", "bse_fe"), "se"),
    **dict.fromkeys(("pvalues", "tvalues"), "coef_table()"),
    **dict.fromkeys(("vcomp", "VarCorr"), "cov_re"),
    **dict.fromkeys(("t_test", "f_test", "wald_test"), "test()"),
    **dict.fromkeys(("llf", "logLik"), "loglik"),
    "cov_params": "vcov",
    "conf_int": "confint()",
    "scale": "sigma**2",
    "random_effects": "ranef",
    "random_effects_cov": "ranef_cov",
    "fittedvalues": "fitted",
    "resid": "residuals",
    "deviance": "criterion",
    "emmeans": "marginal_means()",
    "emtrends": "marginal_slopes()",
    "ranova": "drop1('random')",
}


def refuse_foreign_attribute(name: str) -> None:
    """Raise if `name` is what another package calls a part of a fit."""
    if name in _FOR_READING:
        raise AttributeError(f"A Fit has no attribute {name!r}. Use .{_FOR_READING[name]}.")


def refuse_unknown(unknown: dict[str, object], owner: str, known: tuple[str, ...]) -> None:
    """Raise for the first of the `unknown` keywords, if there is one."""
    for name in unknown:
        hints = _FOR_PREDICTING if known == PREDICT_OPTIONS else _FOR_FITTING
        hint = None if name.lower() in known else hints.get(name.lower().replace(".", "_"))
        raise unknown_option(owner, name, known, hint)
