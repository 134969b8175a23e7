import pytest

from lmmcore import LmmError
from lmmcore._formula.text.terms import parse_formula


def fixed(text):
    formula = parse_formula(text)
    return [formula.name_of(product) for product in formula.fixed]


def random(text):
    formula = parse_formula(text)
    return [
        ([formula.name_of(effect) for effect in term.effects], formula.name_of(term.grouping))
        for term in formula.random
    ]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("y ~ a:b + c", ["Intercept", "c", "a:b"]),
        ("y ~ a * b - a", ["Intercept", "b", "a:b"]),
        ("y ~ a:b + b:a + a:a", ["Intercept", "a", "a:b"]),
        ("y ~ (a + b + c)^2 - 1", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("y ~ (a + b)/c", ["Intercept", "a", "b", "a:b:c"]),
        ("y ~ a %in% b", ["Intercept", "a:b"]),
        ("y ~ 0 + a - 0", ["Intercept", "a"]),
        ("y ~ (0 + a | g)", ["Intercept"]),
        ("y ~ -1 + (1 | g)", []),
        ("y ~ a + offset(log(t))", ["Intercept", "a"]),
        ("~ a", ["Intercept", "a"]),
        ("y ~ lambda + C + yield + a.b + größe", ["Intercept", "lambda", "C", "yield", "a.b", "größe"]),
        ("`a ~ b` ~ `(1 | g)` + `a`\n + a", ["Intercept", "(1 | g)", "a"]),
        ("y ~ I( a|b ) + poly(a,2)", ["Intercept", "I(a | b)", "poly(a, 2)"]),
    ],
)
def test_fixed_terms(text, terms):
    assert fixed(text) == terms


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("y ~ (x || g)", [(["Intercept"], "g"), (["x"], "g")]),
        ("y ~ (1 | a/b/c)", [(["Intercept"], "a"), (["Intercept"], "a:b"), (["Intercept"], "a:b:c")]),
        ("y ~ (1 | a:b) + (0 + x | b:a)", [(["Intercept"], "a:b"), (["x"], "a:b")]),
        ("y ~ ((x | `g|h`))", [(["Intercept", "x"], "g|h")]),
    ],
)
def test_random_terms(text, terms):
    assert random(text) == terms


def test_each_term_keeps_its_tag():
    terms = parse_formula("y ~ diag(x | g, hom=TRUE) + (x | h) + diag(x | k) + us(1 | m)").random
    tags = [(term.structure, term.hom) for term in terms]
    assert tags == [("diag", True), ("us", False), ("diag", False), ("us", False)]


@pytest.mark.parametrize(
    ("text", "at", "says"),
    [
        ("y + x", "y + x", "no '~'"),
        ("y ~ x + (1 | g", "(1 | g", "never closed"),
        ("y ~ x + 1 | g)", ")", "closes nothing"),
        ("y ~ x + 1 | g", "| g", "needs parentheses"),
        ("y ~ x +", "", "missing at the end"),
        ("y ~ x (1 | g) z", "z", "operator"),
        ("y ~ dose mg", "mg", "back-quotes"),
        ("y ~ `dose", "`dose", "never closed"),
        ("y ~ x + (1 | )", ")", "missing before"),
        ("y ~ x + (0 | g)", "| g)", "no effects"),
        ("y ~ x + (x | 1)", "1)", "grouping column"),
        ("y ~ x * (1 | g)", "| g)", "only be added"),
        ("y ~ x - (1 | g)", "| g)", "only be added"),
        ("y ~ (1 | g | h)", "| g | h)", "only be added"),
        ("y ~ x:offset(t)", "offset(t)", "only be added"),
        ("y ~ x ~ z", "~ z", "not expected"),
        ("y ~ 1 | g + x", "| g + x", "needs parentheses"),
        ("y ~ I(0 < x < 5)", "< 5)", "do not chain"),
        ("y ~ (1 | a & b)", "& b)", r"I\(...\)"),
        ("y ~ fat% + x", "% + x", "back-quotes"),
        ("y ~ Q(x)", "Q(x)", "in quotes"),
        ("y ~ d['x']", "['x']", "without its table"),
        ("y ~ ave(x, g, FUN=function(v) v - z)", "z)", "defines no functions"),
        ("y ~ !a + b", "!a + b", r"I\(...\)"),
        ("y ~ x + 2", "2", r"I\(...\)"),
        ("y ~ x^2", "^2", r"I\(x\^2\)"),
        ("y ~ x > 2", "> 2", r"I\(...\)"),
        ("y ~ 'x'", "'x'", "back-quotes"),
        ("y ~ d$x", "$x", "no meaning"),
        ("y ~ .", ".", "Name the columns"),
        ("y ~ cs(x, df=3)", "cs(x, df=3)", r"ns\(\)"),
        ("y ~ diag(x || g)", "diag(x || g)", "one bar"),
        ("y ~ diag(x | g, hom=2)", "2)", "TRUE or FALSE"),
        ("y ~ us(x | g, hom=TRUE)", "TRUE)", "no options"),
    ],
)
def test_a_malformed_formula_is_pointed_at(text, at, says):
    with pytest.raises(LmmError, match=says) as caught:
        parse_formula(text)
    _, line, caret = str(caught.value).split("\n")
    assert line[caret.index("^") :] == at


def test_only_ar1_has_one_variance_by_default():
    formula = parse_formula("y ~ toep(0 + f | g) + ar1(0 + f | h) + cs(0 + f | k, hom=TRUE)")
    assert [(term.structure, term.hom) for term in formula.random] == [
        ("toep", False),
        ("ar1", True),
        ("cs", True),
    ]


def test_a_long_sum_is_fine():
    assert len(fixed("y ~ " + " + ".join(f"x{i}" for i in range(3000)))) == 3001


@pytest.mark.parametrize(
    ("right", "says"),
    [
        ("(" * 500 + "x" + ")" * 500, "nests"),
        (":".join(["x"] * 500), "nests"),
        ("*".join(f"x{i}" for i in range(30)), "expands"),
        ("(" + "+".join(f"x{i}" for i in range(200)) + ")^50", "expands"),
        ("x+" * 130_000 + "x", "characters"),
    ],
    ids=["parentheses", "chain", "product", "power", "length"],
)
def test_limits(right, says):
    with pytest.raises(LmmError, match=says):
        parse_formula(f"y ~ {right}")
