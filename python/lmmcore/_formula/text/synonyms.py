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
    "round": "np.round np.around .round",
    "clip": "np.clip .clip",
    "np.power": "pow math.pow .pow",
    "log": "logb math.log",
    "sqrt": "math.sqrt",
    "exp": "math.exp",
    "qlogis": "logit",
    "plogis": "expit",
    "ifelse": "np.where if_else",
    "is.na": "pd.isna pd.isnull .isna .isnull",
    "pd.notna": "complete.cases pd.notnull .notna .notnull",
    "coalesce": ".fillna replace_na",
    "between": ".between",
    "%in%": "np.isin np.in1d .isin is.element",
    "I": "identity as.vector drop unname list np.array np.asarray",
    "float": "np.float64 np.float32 float64 float32 pd.to_numeric",
    "int": "np.int64 np.int32 int64 int32",
    "as.character": "str",
    "as.logical": "bool",
    "as.factor": "category",
    "factor": "pd.Categorical",
    "sort": "sorted np.sort",
    "unique": ".unique",
    "nlevels": ".nunique",
    "ginv": "np.linalg.pinv",
    "solve": "np.linalg.inv",
    "t": "np.transpose",
}
_FUNCTIONS = {other: name for name, others in _SPELLINGS.items() for other in others.split()}
_KEYWORDS = {
    "round": {"decimals": "digits"},
    "clip": {"a_min": "lower", "a_max": "upper", "min": "lower", "max": "upper"},
    "ifelse": {"condition": "test", "true": "yes", "false": "no"},
    "factor": {"categories": "levels"},
    "seq": {"from": "from_"},
    "coalesce": {"value": "", "replace": ""},
    **{name: {"skipna": "na.rm"} for name in ("mean", "median", "min", "max", "sum", "sd", "var")},
    "C": {"contr": "contrasts", "contrast": "contrasts"},
    "bs": {"include_intercept": "intercept"},
}
_METHODS = {other for other in _FUNCTIONS if other.startswith(".")} | {".astype", ".groupby"}
# What stands before the last dot of a function's name, and so is no column.
_PREFIXES = ("", "np", "numpy", "pd", "math", "contr", "weighted", "which")


def split_method(name: str) -> tuple[str, str] | None:
    """`age` and `.mean`, for the function name `age.mean`."""
    column, dot, method = name.rpartition(".")
    return (column, dot + method) if dot + method in _METHODS and column not in _PREFIXES else None


def function_name(spelling: str) -> str:
    """The name under which a function is listed."""
    name = "np." + spelling.removeprefix("numpy.") if spelling.startswith("numpy.") else spelling
    return _FUNCTIONS.get(name, name)


def keyword_name(function: str, keyword: str) -> str:
    """The name of an argument of a listed function."""
    return _KEYWORDS.get(function, {}).get(keyword, keyword)
