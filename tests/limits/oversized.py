"""Models beyond a limit, each with what its refusal must say.

Run as a script, it tries them all with little memory to spare, and prints what became of each.
"""

import json
from pathlib import Path

import numpy as np
from scipy import sparse

import lmmcore as lmm
from lmmcore.core import Design, Term, pivoted_cholesky

SPARE_BYTES = 400_000_000
FULL = "of memory, and"


def fit(right, rows=50, numeric=0, options=None, **levels):
    rng, row = np.random.default_rng(0), np.arange(rows)
    table = {
        "y": rng.normal(size=rows),
        "x": rng.normal(size=rows),
        "g": row % 10,
        "row": row,
        "all": 0 * row,
    }
    table |= {f"x{j}": rng.normal(size=rows) for j in range(numeric)}
    table |= {name: rng.permutation(rows) % number for name, number in levels.items()}
    return lmm.fit(f"y ~ {right}", table, **options or {})


def joined(symbol, number):
    return symbol.join(f"x{j}" for j in range(number))


def chain(size):
    return sparse.diags([0.3, 1, 0.3], [-1, 0, 1], shape=(size, size)), np.arange(size)


def ones(*shape):
    return np.broadcast_to(1.0, shape)


def half_siblings(number):
    people = np.arange(number)
    table = {"id": people, "mum": people + number, "dad": people % 5 + 2 * number}
    return lmm.kinship(table, person="id", mother="mum", father="dad")


def wide_means(number):
    return fit("x + factor(a)", 1_000, a=200).marginal_means(["a", "x"], at={"x": np.arange(number)})


REFUSED = {
    "length": (lambda: fit("x + " * 1_000_000 + "x"), "4,000,005 characters", "250,000"),
    "parentheses": (lambda: fit("(" * 5_000 + "x" + ")" * 5_000), "nests more than 60"),
    "calls": (lambda: fit("exp(" * 5_000 + "x" + ")" * 5_000), "nests more than 60"),
    "signs": (lambda: fit("-" * 5_000 + "x"), "nests more than 60"),
    "terms": (lambda: fit(joined("*", 50)), "more than 10,000 terms"),
    "power": (lambda: fit(f"({joined('+', 500)})^500"), "more than 10,000 terms"),
    "products": (lambda: fit(f"({joined('*', 13)}):({joined('*', 13)})"), "1,000,000 products"),
    "random terms": (lambda: fit(f"({joined('*', 12)} || {joined('*', 12)})"), "1,000 random terms"),
    "list": (lambda: fit(f"I(x %in% c({'1:99999, ' * 1000}0))"), "100,000 values"),
    "knots": (lambda: fit("bs(x, knots=1:99999, Boundary.knots=c(0, 1e6))"), "99,999 knots"),
    "residual": (lambda: fit("x", options={"residual": "by(" * 500 + "g" + ")" * 500}), "nests more than 60"),
    "hypothesis": (lambda: fit("x").test("(" * 5_000 + "x" + ")" * 5_000), "nests more than 60"),
    "long hypothesis": (lambda: fit("x").test("x, " * 1_000_000), "3,000,000 characters"),
    "columns": (
        lambda: fit("factor(a) * factor(b)", 20_000, a=5_000, b=5_000),
        "'factor(a):factor(b)'",
        "25,000,000 columns",
    ),
    "effects": (lambda: fit("(factor(a) | g)", 20_000, a=5_000), "'g' has 5,000 random effects"),
    "parameters": (lambda: fit("(factor(a) | g)", 400_000, a=190), "18,145 covariance parameters"),
    "linked rows": (
        lambda: fit("(1 | row)", 50_000, options={"known": {"row": chain(50_000)}}),
        "Inverting the known covariance",
    ),
    "interactions": (lambda: fit(f"({joined('+', 60)})^2", 50_000, 60), "1,770 dense columns", "708 MB"),
    "spline": (lambda: fit("bs(x, df=1000)", 100_000), "bs(x, df=1000)", "1.6 GB"),
    "dummies": (lambda: fit("dummy(a)", 20_000, a=10_000), "dummy(a)", "1.6 GB"),
    "contrasts": (lambda: fit("C(a, contr.sum)", 20_000, a=9_000), "9,000 levels of C(a, contr.sum)", FULL),
    "fixed factor": (lambda: fit("factor(a)", 20_000, a=9_000), "9000 fixed columns", FULL),
    "crossing": (
        lambda: fit(
            "(x | a) + (x | b)", 60_000, options={"control": lmm.Control(solver="direct")}, a=12_000, b=10_000
        ),
        "'a' (24000 effects), 'b' (20000 effects)",
        FULL,
    ),
    "block": (
        lambda: fit("x", 9_000, options={"residual": "sp_exp(row, x | all)"}),
        "groups of 9000 rows",
        FULL,
    ),
    "known": (
        lambda: fit("(1 | row)", 9_000, options={"known": {"row": chain(9_000)}}),
        "'row'",
        "9,000",
        FULL,
    ),
    "half siblings": (lambda: half_siblings(100_000), "100,000 individuals", FULL),
    "marginal means": (lambda: wide_means(5_000), "1,000,000 marginal means of 201 fixed columns", FULL),
    "tests of means": (lambda: wide_means(300).table(), "tests of 60,000 marginal means", FULL),
    "joint test": (
        lambda: fit("factor(a) + (factor(b) | c)", 9_000, a=700, b=9, c=40).anova(df="kenward-roger"),
        "699 contrasts",
        FULL,
    ),
    "hypothesis matrix": (lambda: fit("x").test(ones(10**8, 2)), "(100000000, 2)", FULL),
    "core rows": (lambda: Design(ones(10**9, 3)), "X, of 1,000,000,000 rows", "24.0 GB"),
    "core columns": (lambda: Design(sparse.eye(100_000)), "100,000 columns", "80.0 GB"),
    "core effects": (lambda: Term(np.arange(5_000) % 2, sparse.eye(5_000)), "from 1 to 200 columns"),
    "core factorisation": (lambda: pivoted_cholesky(ones(10**5, 10**5)), "(100000, 100000)", FULL),
}

# The guard is asked about this, and must let it pass.
FITTED = {
    "crossing, by the iterative solver": lambda: fit("(1 | a) + (1 | b)", 60_000, a=12_000, b=10_000),
    "many rows": lambda: fit(f"{joined('+', 20)} + (1 | a)", 400_000, 20, a=1_000),
    "one long series": lambda: fit("x", 50_000, options={"residual": "ar1(row | all)"}),
}


def outcome(attempt):
    try:
        return f"fitted {attempt().converged}"
    except Exception as error:
        return f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    import resource

    fit("bs(x) + C(a, contr.sum)", a=3).test("Intercept")  # Loads the libraries.
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + SPARE_BYTES, resource.getrlimit(resource.RLIMIT_AS)[1]))
    attempts = {name: case[0] for name, case in REFUSED.items()} | FITTED
    print(json.dumps({name: outcome(attempt) for name, attempt in attempts.items()}))
