"""patsy's spellings give patsy's columns, in the fit and on new rows."""

from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from lmmcore._formula import bind

TABLE = pd.read_csv(Path(__file__).parent / "r_table.csv").rename(columns={"dose.mg": "dose"})
TABLE["body mass"], TABLE["a`b"], TABLE["digits"] = TABLE.x**2, TABLE.z**3, pd.Categorical(TABLE.dose)
NAMES = {"np": np, "pd": pd, "patsy": patsy, "ContrastMatrix": patsy.ContrastMatrix}


def columns_of(right, new=TABLE):
    design = patsy.dmatrix(right, TABLE, eval_env=patsy.EvalEnvironment([NAMES]))
    return np.asarray(design if new is TABLE else patsy.dmatrix(design.design_info, new))


@pytest.mark.parametrize(
    "right",
    [
        "Q('body mass') + Q('a`b') + np.log(Q(\"body mass\")):z",
        "I(x - np.mean(x)) + I(z - z.mean()) + I(x / np.std(x)) + I(z / z.std()) + I(z / z.std(ddof=0))",
        "I(x - np.median(x)) + I(x / x.max()) + I(z - np.min(z)) + I(x / x.sum()) + I(np.var(z) * z)",
        "I(x - np.percentile(x, 25)) + I(z - z.quantile(0.9)) + I(np.log(x) - np.log(x).mean())",
        "I(Q('body mass') - Q('body mass').mean()) + I(gappy.fillna(0) / len(z))",
        "np.nan_to_num(gappy, nan=1)",
        "standardize(x) + standardize(z, ddof=1) + standardize(dose, center=False) + center(k)",
        "np.where(x > 4, 1, 0) + np.clip(x, 3, 6) + np.clip(z, None, 0) + z.clip(lower=0) + np.round(x, 1)",
        "np.where(x > 4, 'hi', 'lo')",
        "np.maximum(z, 0) + np.power(x, 2) + pow(x, 3) + np.sin(2 * np.pi * x) + np.log(x + np.e) + z.abs()",
        "I(x // 2) + I(x % 2) + I(-x // 2 * 3) + I(2 * x % 3)",
        "I(~ok) + I((x > 4) & ~(z > 0))",
        "f.isin(['a', 'c']) + np.isin(dose, (2, 5)) + x.between(3, 6) + gappy.isna() + pd.notna(gappy)",
        "I((x > 4).astype(int)) + ok.astype(float) + digits.astype(float) + x.astype('int')",
        "dose.astype(str) + k.astype('category')",
        "pd.Categorical(f, categories=['c', 'a', 'b'])",
        "I(x - x.groupby(g).transform('mean')) + z.groupby([g, k]).transform('max')",
        "pd.cut(x, [0, 4, 6, 10]) + pd.cut(z, 3)",
        "pd.cut(dose, bins=[2, 5, np.inf], include_lowest=True) + pd.cut(x, range(0, 12, 3), right=False)",
        "pd.qcut(x, 4) + pd.qcut(z, [0, 0.3, 1], labels=['lo', 'hi'])",
        "pd.qcut(x, 3, labels=False) + np.digitize(x, np.arange(2, 8, 2))",
        "C(f, Treatment(reference='b')) + C(h, Treatment(1)) + C(dose, Treatment(-1))",
        "C(dose, Treatment(0)) + C(f, contrast=Sum)",
        "C(f, Sum(omit='a')) + C(dose, Sum(5)) + C(h, Sum(0))",
        "C(f, Helmert()) + C(dose, Diff) + C(g, Poly)",
        "C(dose, Poly(scores=[2, 5, 10]))",
        "C(f, [[-2, 0], [1, -1], [1, 1]]) + C(h, np.array([[-0.5], [0.5]]))",
        "C(f, [[-1], [0], [1]])",
        "C(f, np.array([[-2, 1, 1], [0, -1, 1]]).T) + C(dose, np.column_stack([[-1, 0, 1]]))",
        "np.column_stack((x, np.sinc(z))) + np.select([x < 3, x < 6], [1, z], 2) + I(x - x[k == 1].mean())",
        "np.select([x < 3, x < 6], ['lo', 'mid'], default='hi') + I(z - np.average(z))",
        "C(f, ContrastMatrix([[-2, 0], [1, -1], [1, 1]], ['[one]', '[two]']), levels=['c', 'b', 'a'])",
        "C(ok, Sum) + C(x > 4)",
        "bs(x, df=5, include_intercept=True) - 1",
        "bs(x, knots=(3, 6,), degree=2, lower_bound=0, upper_bound=10)",
        "bs(x, knots=np.linspace(3, 6, 3))",
        "x.gt(4) + f.eq('b') + z.le(x.to_numpy() - 5) + x.sub(5).div(2) + z.add(1).mul(x) + x.round(1)",
        "I(z > z.quantile()) + z.where(z > 0, 0) + x.mask(ok, other=z) + I(x / np.ptp(x))",
        "I(x - np.mean(x, axis=0)) + I(z - np.average(z, weights=x))",
        "f.str.upper() + h.str.contains('^u') + np.digitize(g, [2, 3], right=True)",
        "pd.Categorical(f, ['c', 'a', 'b'], ordered=True) + k.astype(object)",
        "C(f, patsy.Sum, ['c', 'a', 'b']) + C(h, patsy.contrasts.Treatment('v'))",
    ],
)
def test_same_columns(right):
    bound, expected = bind(f"y ~ {right}", TABLE), columns_of(right)
    assert_allclose(X := bound.X.to_array(), expected, rtol=1e-10, atol=1e-12)
    assert_allclose(bound.spec.on(TABLE[5:7], random=False).X.to_array(), X[5:7], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("function", ["cr", "cc"])
@pytest.mark.parametrize(
    "options",
    ["df=4", "df=4, constraints='center'", "knots=[3, 4, 6]", "df=3, lower_bound=2, upper_bound=12"],
)
def test_cubic_regression_splines_also_beyond_the_data(function, options):
    right, new = f"0 + {function}(x, {options})", pd.DataFrame({"x": np.linspace(-2, 14, 9)})
    bound = bind(f"y ~ {right}", TABLE)
    assert_allclose(bound.X.to_array(), columns_of(right), atol=1e-12)
    assert_allclose(bound.spec.on(new, random=False).X.to_array(), columns_of(right, new), atol=1e-11)


@pytest.mark.parametrize("right", ["pd.cut(x, [0, 4, 6, 10])", "pd.cut(x, 3)", "pd.qcut(x, 4)"])
def test_intervals_have_pandas_labels(right):
    expected = formulaic.model_matrix(right, TABLE, context=NAMES).columns
    assert list(bind(f"y ~ {right}", TABLE).spec.fixed.names) == list(expected)


@pytest.mark.parametrize("right", ["C(f, [[-2, 0], [1, -1], [1, 1]])", "0 + cr(x, df=4)", "0 + cc(x, df=4)"])
def test_names_are_formulaics(right):
    assert list(bind(f"y ~ {right}", TABLE).spec.fixed.names) == list(formulaic.model_matrix(right, TABLE))
