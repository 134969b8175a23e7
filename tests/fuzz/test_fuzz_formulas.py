"""Random formulas: from the grammar, and with their tokens damaged."""

import re

import numpy as np
import pandas as pd
from fuzzing import campaign
from numpy.testing import assert_allclose

import lmmcore as lmm
from lmmcore._formula.text.syntax import parse_sides
from lmmcore._formula.text.terms import parse_formula
from lmmcore._formula.variables.functions import FUNCTIONS
from lmmcore._formula.variables.numeric_functions import PLAIN

NUMPYS = [name for name in PLAIN if name.startswith("np.")]
N = 48
ROW = np.arange(N)
TABLE = pd.DataFrame(
    {
        "y": np.cos(ROW**2) + ROW % 6 / 2,
        "x": np.sin(ROW),
        "z": 1.0 + ROW % 5,
        "t": ROW // 6,
        "f": np.array(list("abc"))[ROW // 2 % 3],
        "k": pd.Categorical(np.array(["lo", "hi"])[ROW // 7 % 2], ["lo", "none", "hi"]),
        "g": ROW % 6,
        "h": np.array(list("pqrs"))[ROW // 12],
        "b": ROW % 5 < 2,
        "a b": np.cos(ROW),
        "gap": np.where(ROW % 9 == 4, np.nan, ROW % 4),
        "void": np.nan,
        "one": 1.0,
        "huge": 1e200 * np.cos(3 * ROW),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW % 3, "D"),
    }
)
COLUMNS = [*"xxzztffkghb", "`a b`"]
ODD_COLUMNS = ["gap", "void", "one", "huge", "day", "y", "absent", "T", "pi", "Inf"]
CONSTANTS = ["0", "1", "2", "2", "3", "5L", "0.5", "-1", "1e308", "1e999", "1e-320", "9^9^9", "TRUE", "FALSE"]
CONSTANTS += [
    "NA",
    "'a'",
    "'hi'",
    "''",
    "c()",
    "c(1, 2)",
    "c('b', 'a', 'c')",
    "1:3",
    "[0.1, 0.3]",
    "c(NA, 1)",
]
CONSTANTS += ["contr.sum", "contr.poly", "contr.helmert", "contr.diff", "Treatment('b')", "contr.SAS()"]
CONSTANTS += [
    "contr.sum(3)",
    "contr.treatment(3, base=2)",
    "Sum(0)",
    "[[1, 0], [0, 1], [0, 0]]",
    "None",
    "(1, 2)",
]
CONSTANTS += ["c(-Inf, 0, Inf)", "seq(0, 1, 0.5)", "cbind(1:3, 2)", "Poly([1, 2, 4])", "'center'", "mean"]
KEYWORDS = ["x", "df", "degree", "knots", "Boundary.knots", "intercept", "raw", "levels", "labels", "ref"]
KEYWORDS += ["center", "scale", "base", "digits", "na.rm", "ordered", "drop", "state", "hom"]
KEYWORDS += [
    "FUN",
    "right",
    "include.lowest",
    "sep",
    "exclude",
    "ddof",
    "how.many",
    "constraints",
    "upper_bound",
]
CALLED = [
    *(name for name in FUNCTIONS if name[0].isalpha() and name not in NUMPYS),
    "Q",
    "x.clip",
    "f.isin",
    "z.astype",
]
CALLED += [
    *["cut", "ave", "ifelse", "poly", "bs", "ns", "C", "factor", "relevel", "dummy", "interaction", "scale"]
    * 3
]
CALLED += ["np.log", "np.power", "np.isnan", "np.gcd", "np.ldexp", "np.invert", "np.isnat", "np.sum"]
OPERATORS = ["+", "-", "*", "/", "^", "%%", "%/%", "%in%", ":", "==", "!=", "<", ">=", "&", "|", "||"]
TOKENS = [
    *"()()||~,=[]`'\"!.$\\\n\0é²",
    "\ud800",
    "diag(",
    "offset(",
    ".mean()",
    "[, 1]",
    "{",
    "}",
    "%",
    "lme4::",
    *OPERATORS,
    *COLUMNS,
    "0",
    "1",
]


def column(rng):
    return rng.choice(ODD_COLUMNS if rng.random() < 0.1 else COLUMNS)


def expression(rng, depth):
    match rng.randrange(9) if depth else rng.randrange(4):
        case 0 | 1 | 2:
            return column(rng)
        case 3:
            return rng.choice(CONSTANTS)
        case 4 | 5:
            return f"{expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)}"
        case 6:
            return f"{rng.choice('-!+ ')}({expression(rng, depth - 1)})"
    return call(rng, depth - 1)


def call(rng, depth):
    arguments = [expression(rng, depth) + rng.choice([*[""] * 20, "[b]", "[, 1]", ".T"])]
    for _ in range(rng.choice([0, 0, 0, 1, 1, 2])):
        value = rng.choice(CONSTANTS) if rng.random() < 0.8 else expression(rng, depth)
        arguments.append(f"{rng.choice(KEYWORDS)}={value}" if rng.random() < 0.3 else value)
    if rng.random() < 0.1:
        rng.shuffle(arguments)
    return f"{rng.choice([*CALLED, *['I'] * 20])}({', '.join(arguments)})"


def terms(rng, depth):
    match rng.randrange(10) if depth else rng.randrange(5):
        case 0 | 1 | 2 | 3:
            return column(rng)
        case 4:
            return call(rng, 2)
        case 5:
            return f"{rng.choice(['0', '1', '-1'])} + {terms(rng, depth - 1)}"
        case 6:
            return f"({terms(rng, depth - 1)} + {terms(rng, depth - 1)}){rng.choice(['', '^2', '^3'])}"
    return f"{terms(rng, depth - 1)} {rng.choice([*'++-**::/', '%in%'])} {terms(rng, depth - 1)}"


def bar_term(rng):
    effects = rng.choice(["1", "1", "x", "0 + f", terms(rng, 1)])
    grouping = rng.choice(["g", "g", "h", "h/k", "g:h", terms(rng, 1)])
    if rng.random() < 0.7:
        return f"({effects} {rng.choice(['|', '|', '||'])} {grouping})"
    option = rng.choice(["", "", ", hom=TRUE", ", hom=F"])
    return f"{rng.choice(['us', 'diag', 'cs', 'ar1', 'toep'])}({effects} | {grouping}{option})"


def formula(rng):
    parts = [terms(rng, 2), *(bar_term(rng) for _ in range(rng.choice([0, 1, 1, 1, 2])))]
    if rng.random() < 0.1:
        parts.append(f"offset({expression(rng, 1)})")
    rng.shuffle(parts)
    return f"{'y' if rng.random() < 0.9 else expression(rng, 1)} ~ {' + '.join(parts)}"


def damaged(rng, text):
    tokens = re.findall(r"\w+|.", text)
    for _ in range(rng.choice([0, 1, 1, 2, 4])):
        at = rng.randrange(len(tokens) + 1)
        tokens[at : at + rng.randrange(2)] = rng.choices(TOKENS, k=rng.randrange(2))
    return "".join(tokens)


def parsing(rng, notes):
    notes.append(text := damaged(rng, formula(rng)))
    parsed = parse_formula(text)
    left, right = parse_sides(text)
    try:
        again = parse_formula(f"{left.text if left else ''} ~ {right.text}")
    except lmm.LmmError as error:
        raise AssertionError("its normal spelling is refused") from error
    assert (again.response, again.fixed, again.offsets) == (parsed.response, parsed.fixed, parsed.offsets)
    assert [(term.effects, term.grouping, term.structure, term.hom) for term in again.random] == [
        (term.effects, term.grouping, term.structure, term.hom) for term in parsed.random
    ]
    assert all(term.effects and term.grouping for term in parsed.random)


def fit_and_predict(text, **options):
    fit = lmm.fit(text, TABLE, control=lmm.Control(max_iterations=3), **options)
    assert np.isfinite([fit.criterion, fit.sigma]).all()
    assert str(fit)
    try:
        predicted = fit.predict(TABLE.loc[fit.fitted.index])
    except lmm.LmmError as error:
        raise AssertionError("it cannot predict its own rows") from error
    assert_allclose(predicted, fit.fitted, atol=1e-5 * np.abs(fit.fitted).max())


def whole_formulas(rng, notes):
    notes.append(text := formula(rng) if rng.random() < 0.8 else damaged(rng, formula(rng)))
    fit_and_predict(text)


def function_calls(rng, notes):
    notes.append(text := f"y ~ {call(rng, rng.randrange(3))}")
    fit_and_predict(text)


def residual_texts(rng, notes):
    time, group = rng.choice(["t", "t", "1", terms(rng, 0)]), rng.choice(["g", "g", "g:h", terms(rng, 1)])
    parts = [f"{rng.choice(['ar1', 'cs', 'toep', 'us'])}({time} | {group})", f"by({terms(rng, 1)})"]
    text = " + ".join(rng.sample(parts, rng.choice([1, 1, 2])))
    notes.append(text := text if rng.random() < 0.6 else damaged(rng, text))
    fit_and_predict("y ~ x", residual=text)


def test_parser():
    assert min(campaign(parsing, 2000)) > 0.2


def test_whole_formulas():
    assert min(campaign(whole_formulas, 200)) > 0.2


def test_function_calls():
    assert min(campaign(function_calls, 500)) > 0.1


def test_residual_texts():
    assert min(campaign(residual_texts, 100)) > 0.1


def test_hypothesis_texts():
    fit = lmm.fit("y ~ x + z + f + (1 | g)", TABLE)

    def side(rng):
        names = rng.sample(list(fit.coef.index), rng.randint(1, 3))
        weights = ["", "", "2 * ", "-", "(1 + .5) / 4 * ", "1e300 * ", "1e-320 * ", "1e999 * "]
        return " + ".join(f"{rng.choice(weights)}{name}" for name in names)

    def hypotheses(rng, notes):
        equations = [f"{side(rng)} = {rng.choice(['0', '1', side(rng)])}" for _ in range(rng.randint(1, 2))]
        notes.append(text := damaged(rng, ", ".join(equations)))
        assert 0 <= fit.test(text)["p"].item() <= 1

    assert min(campaign(hypotheses, 300)) > 0.1
