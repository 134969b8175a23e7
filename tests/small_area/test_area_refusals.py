"""Fits and arguments that eblup and its result refuse."""

import numpy as np
import pandas as pd
import pytest
from area_oracle import make_areas

import lmmcore as lmm
from lmmcore.small_area import eblup

DATA = make_areas().assign(t=lambda table: table.groupby("g").cumcount())
MEANS = DATA.groupby("g", as_index=False).mean()
KINSHIP = pd.DataFrame(0.7 * np.eye(14) + 0.3, MEANS.g, MEANS.g)


@pytest.fixture(scope="module")
def fit():
    return lmm.fit("y ~ x + (1 | g)", DATA)


@pytest.mark.filterwarnings("ignore::lmmcore.LmmWarning")
@pytest.mark.parametrize(
    ("random", "options", "phrase"),
    [
        ("z", {}, "has none"),
        ("(1 | g) + (1 | t)", {}, "has 'g', 't'"),
        ("(1 | g)", {"method": "ml"}, "is by 'ml'"),
        ("(1 | g)", {"residual": "ar1(t | g)"}, "with residual="),
        ("(1 | g)", {"known": {"g": KINSHIP}}, "with known="),
        ("ar1(x + z | g)", {}, r"ar1\(..., hom=TRUE\) is not"),
        ("cs(x + z | g)", {}, r"cs\(..., hom=FALSE\) is not"),
        ("(u | g) + (1 | g)", {}, "not identified"),
    ],
)
def test_models(random, options, phrase):
    fit = lmm.fit(f"y ~ x + {random}", DATA, **options)
    with pytest.raises(lmm.LmmError, match=phrase):
        eblup(fit)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"population": MEANS.drop(columns="x")}, "'x'"),
        ({"population": MEANS.drop(columns="g")}, "'g'"),
        ({"population": MEANS.assign(x=MEANS.x.mask(MEANS.index == 3))}, "values of 'x' in row 3"),
        ({"population": MEANS.assign(g=MEANS.g.mask(MEANS.index == 4))}, "values of 'g' in row 4"),
        ({"population": MEANS[:0]}, "no rows"),
        ({"population": MEANS.assign(g=range(14))}, "No 'g' of the population"),
        ({"population": MEANS, "l": [1, 0], "h": 1}, "either population"),
        ({"l": [1, 0]}, "both l and h"),
        ({"l": [1, 0, 0], "h": 1}, r"l has shape \(3,\)"),
        ({"l": {"X": 1}, "h": 1}, "l names 'X'"),
        ({"l": {"x": [1, 2]}, "h": 1}, "single numbers"),
        ({"l": [1, np.nan], "h": 1}, "missing or infinite"),
        ({"l": pd.DataFrame({"x": [1.0]}, ["b"]), "h": 1}, "l names 'b'"),
        ({"information": "observed"}, "'reml' or 'ml'"),
    ],
)
def test_arguments(fit, arguments, phrase):
    with pytest.raises(lmm.LmmError, match=phrase):
        eblup(fit, **arguments)


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda found: found.contains([1, 2]), "each of the 14 clusters"),
        (lambda found: found.contains(found.estimate[1:]), "lacks 'a00'"),
        (lambda found: found.contains(np.nan), "missing or infinite"),
        (lambda found: found.contains(0, law="joint"), "'marginal' or 'conditional'"),
        (lambda found: found.table(level=95), "between 0 and 1"),
        (lambda found: found.test(np.zeros(14)), "nothing to test"),
        (lambda found: found.test(np.eye(3)), r"shape \(3, 3\)"),
        (lambda found: found.test("a00 = a01"), "real numbers"),
        (lambda found: found.test({"b": 1}), "L names 'b'"),
        (lambda found: found.tukey(["a00"]), "not 1"),
        (lambda found: found.tukey("a00"), "list of cluster labels"),
        (lambda found: found.tukey(["a00", "a00"]), "repeats 'a00'"),
        (eblup, "takes a Fit"),
    ],
)
def test_calls(fit, call, phrase):
    with pytest.raises(lmm.LmmError, match=phrase):
        call(eblup(fit))


@pytest.mark.filterwarnings("ignore::lmmcore.LmmWarning")
def test_a_residual_variance_of_zero():
    fit = lmm.fit("y ~ x + (x + z || g)", make_areas(0, 25, (1, 4)))
    assert fit.solution.diagnostics.residual_is_zero
    with pytest.raises(lmm.LmmError, match="cannot tell the variances"):
        eblup(fit)
