"""What patsy, NumPy and pandas call the functions of formulas. A call keeps its text, and takes R's name."""

from __future__ import annotations

# A method `x.f(...)` is the call `.f(x, ...)`.
_SPELLINGS = {
    "mean": "np.mean np.nanmean np.average .mean",
    "median": "np.median np.nanmedian .median",
    "min": "np.min np.nanmin np.amin .min",
    "max": "np.max np.nanmax np.amax .max",
    "sum": "np.sum np.nansum .sum",
    "sd": ".std",
    "var": ".var",
    "np.std": "np.nanstd",
    "np.var": "np.nanvar",
    "length": "len np.size",
    "np.quantile": "np.nanquantile .quantile",
    "np.percentile": "np.nanpercentile",
    "standardize": "zscore stats.zscore",
    "abs": ".abs",
    "np.round": "np.around .round",
    "clip": "np.clip .clip",
    "np.power": "pow math.pow np.pow .pow",
    **{f"np.arc{name}": f"np.a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "np.add": ".add",
    "np.subtract": ".sub",
    "np.multiply": ".mul",
    "np.divide": ".div",
    "==": ".eq",
    "!=": ".ne",
    "<": ".lt",
    "<=": ".le",
    ">": ".gt",
    ">=": ".ge",
    "np.isinf": "is.infinite",
    "log": "logb math.log",
    "sqrt": "math.sqrt",
    "exp": "math.exp",
    "qlogis": "logit special.logit",
    "plogis": "expit special.expit",
    "ifelse": "np.where if_else",
    "is.na": "pd.isna pd.isnull .isna .isnull",
    "pd.notna": "complete.cases pd.notnull .notna .notnull",
    "coalesce": ".fillna replace_na",
    "between": ".between",
    "%in%": "np.isin np.in1d .isin is.element",
    "I": "identity as.vector as.matrix drop unname list np.array np.asarray .to_numpy",
    "float": "np.float64 np.float32 float64 float32 pd.to_numeric",
    "int": "np.int64 np.int32 int64 int32",
    "as.character": "str object",
    "as.numeric": "unclass",
    "tolower": ".str.lower",
    "toupper": ".str.upper",
    "trimws": ".str.strip",
    "nchar": ".str.len",
    "substr": "substring",
    "startsWith": ".str.startswith",
    "endsWith": ".str.endswith",
    "grepl": ".str.contains",
    "as.logical": "bool",
    "as.factor": "category",
    "factor": "pd.Categorical",
    "sort": "sorted np.sort",
    "unique": ".unique",
    "nlevels": ".nunique",
    "ginv": "np.linalg.pinv",
    "solve": "np.linalg.inv",
    "function": "\\",
    "t": "np.transpose",
}
_FUNCTIONS = {other: name for name, others in _SPELLINGS.items() for other in others.split()}
_KEYWORDS = {
    "np.round": {"decimals": "digits"},
    "round": {"ndigits": "digits"},
    "clip": {"a_min": "lower", "a_max": "upper", "min": "lower", "max": "upper"},
    "ifelse": {"condition": "test", "true": "yes", "false": "no"},
    "factor": {"categories": "levels"},
    "weighted.mean": {"weights": "w"},
    "seq": {"from": "from_"},
    "substr": {"first": "start", "last": "stop"},
    "coalesce": {"value": "", "replace": ""},
    **{name: {"skipna": "na.rm"} for name in ("mean", "median", "min", "max", "sum", "sd", "var")},
    "C": {"contr": "contrasts", "contrast": "contrasts"},
    "bs": {"include_intercept": "intercept"},
}
# R's functions of text that take the column last, with their arguments.
PATTERN_FIRST = {
    "grepl": ("pattern", "x"),
    **dict.fromkeys(("sub", "gsub"), ("pattern", "replacement", "x")),
}
_OF_A_COLUMN = ("mean", "median", "min", "max", "sum", "sd", "var", "np.std", "np.var", "np.quantile")
_METHODS = {other for other in _FUNCTIONS if other.startswith(".")} | {
    ".astype",
    ".groupby",
    ".where",
    ".mask",
}
# What stands before the last dot of a function's name, and so is no column.
_PREFIXES = ("", "np", "numpy", "pd", "pandas", "math", "contr", "weighted", "which")
_MODULES = {"numpy.": "np.", "pandas.": "pd.", "scipy.": "", "patsy.contrasts.": "", "patsy.": ""}


def split_method(name: str) -> tuple[str, str] | None:
    """`age` and `.mean`, for the function name `age.mean`."""
    column = name.rpartition(".")[0].removesuffix(".str")
    method = name[len(column) :]
    return (column, method) if method in _METHODS and column not in _PREFIXES else None


def function_name(spelling: str) -> str:
    """The name under which a function is listed."""
    module = next((module for module in _MODULES if spelling.startswith(module)), "")
    name = _MODULES.get(module, "") + spelling.removeprefix(module)
    return _FUNCTIONS.get(name, name)


def changes_nothing(spelling: str, keyword: str, value: str) -> bool:
    """Whether an argument, by its text, says only what a formula does anyway."""
    if spelling.endswith(".Categorical"):
        return keyword == "ordered"  # Unlike in R, the order does not change the contrasts.
    if spelling.startswith("contr."):
        return keyword == "contrasts" and value in ("TRUE", "T")
    return (keyword, value) == ("axis", "0") and function_name(spelling) in _OF_A_COLUMN


def keyword_name(function: str, keyword: str) -> str:
    """The name of an argument of a listed function."""
    return _KEYWORDS.get(function, {}).get(keyword, keyword)
