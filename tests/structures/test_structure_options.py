"""`residual=`, `known=` and the structure tags, as users give them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import lmmcore as lmm


@pytest.fixture
def data():
    return lmm.datasets.load("Orthodont")


def test_nlmes_unstructured_covariance(data):
    fit = lmm.fit("distance ~ age * Sex", data, residual="us(age | Subject)")
    structure = fit.residual_structure
    assert list(structure.cov.index) == [8, 10, 12, 14]
    assert_allclose(np.diag(structure.cov), [5.4252, 4.1906, 6.2632, 4.9862], rtol=2e-4)
    assert_allclose(structure.correlation.loc[8], [1, 0.5682, 0.6589, 0.5220], atol=2e-4)
    assert (structure.rho, structure.sd) == (None, None)
    assert "Residual structure: us(age | Subject)" in str(fit)


def test_the_labels_of_variances_by_level(data):
    fit = lmm.fit("distance ~ Sex", data, residual="by(Sex)")
    assert_allclose(
        fit.residual_structure.sd, data.groupby("Sex", observed=True)["distance"].std(), rtol=1e-7
    )
    assert "Female" in str(fit).split("Residual structure")[1].split("Fixed")[0]
    assert lmm.fit("distance ~ Sex", data).residual_structure is None


def test_ar1_measures_distance(data):
    data["visit"] = (data["age"] - 6) // 2
    data["label"] = "V" + data["visit"].astype(str)
    by_age, by_visit, by_label = (
        lmm.fit("distance ~ age", data, residual=f"ar1({time} | Subject)")
        for time in ("age", "visit", "label")
    )
    assert by_age.residual_structure.rho**2 == pytest.approx(by_visit.residual_structure.rho)
    assert by_label.criterion == by_visit.criterion
    data = data[data["visit"] != 2].assign(
        label=lambda d: pd.Categorical(d["label"], ["V1", "V2", "V3", "V4"])
    )
    gaps = [lmm.fit("distance ~ age", data, residual=f"ar1({time} | Subject)") for time in ("visit", "label")]
    assert gaps[0].criterion == gaps[1].criterion


def test_a_row_without_a_visit_is_dropped(data):
    data["visit"] = data["age"].mask(data.index == 5)
    assert lmm.fit("distance ~ age", data, residual="toep(visit | Subject)").nobs == 107


def test_unequal_variances_tell_an_intercept_from_the_correlations(data):
    # Only the unequal variances separate them, and these data push a partial autocorrelation to -1.
    with pytest.warns(lmm.ConvergenceWarning, match="residual_limit"):
        fit = lmm.fit("distance ~ age * Sex + (1 | Subject)", data, residual="toep(age | Subject) + by(Sex)")
    assert fit.diagnostics.unidentified == ()


def test_an_intercept_beside_compound_symmetry_is_not_identified(data):
    with pytest.warns(lmm.LmmWarning) as caught:
        fit = lmm.fit("distance ~ age + (1 | Subject)", data, residual="cs(age | Subject)")
    assert lmm.UnidentifiedWarning in {warning.category for warning in caught}
    assert fit.diagnostics.unidentified == ("Subject", "residual")
    assert fit.criterion == pytest.approx(lmm.fit("distance ~ age + (1 | Subject)", data).criterion)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        ("ar1(Sex | Subject)", "The order and spacing of 'Sex' matter"),
        ("us(Sex | Subject)", "'Subject' 'M01' has 'Sex' 'Male' more than once"),
        ("ar1(age | Sex)", "'Sex' 'Male' has 'age' 8 more than once"),
        ("ar1(week | Subject)", "text sorts as 'w10', 'w12', 'w14', 'w8'"),
        ("ar1(date | Subject)", "holds dates"),
        ("ar1(age | row)", "Every level of 'row' has one row"),
        ("us(row | Subject)", "at most 60 visits"),
        ("by(row)", "has one row"),
        ("by(one)", "has 1 levels"),
        ("ar1(age)", "needs a time and a group"),
        ("ar1(1 | Subject)", "column of the times left of the bar"),
        ("ar1(Age | Subject)", "Did you mean 'age'"),
        ("ar2(age | Subject)", "not understood"),
        ("ar1(age | Subject) + cs(age | Subject)", "not understood"),
        ("by(Sex) + by(age)", "not understood"),
        (3, "must be text"),
        ("corAR1(form = ~ age | Subject)", "no '~'.*For corAR1, write ar1"),
    ],
)
def test_refused_residuals(data, residual, message):
    data = data.astype({"Sex": str, "Subject": str}).assign(
        row=range(108), one=1, week="w" + data["age"].astype(str), date=pd.to_datetime(data["age"], unit="D")
    )
    with pytest.raises(lmm.LmmError, match=message):
        lmm.fit("distance ~ age", data, residual=residual)


def test_known_levels_may_link_any_number_of_rows():
    rows = np.arange(20_000)
    data = {"y": np.sin(rows) + np.sin(rows % 100) + np.cos(rows % 101), "a": rows % 100, "b": rows % 101}
    plain = lmm.fit("y ~ (1 | a) + (1 | b)", data)
    fit = lmm.fit("y ~ (1 | a) + (1 | b)", data, known={"a": (2 * np.eye(100), range(100))})
    assert fit.criterion == pytest.approx(plain.criterion, abs=1e-6)
    assert_allclose(2 * fit.cov_re["a"], plain.cov_re["a"], rtol=1e-4)


def known_for(data):
    labels = pd.Index(data["Subject"].astype(str).unique())
    return pd.DataFrame(0.3 + 0.7 * np.eye(27), index=labels, columns=labels)


def test_every_form_of_a_known_covariance(data):
    K, formula = known_for(data), "distance ~ age + (1 | Subject)"
    K.iloc[0, 1] = K.iloc[1, 0] = 0.9
    wider = K.reindex(index=["other", *K.index], columns=["other", *K.index], fill_value=0)
    forms = [
        K,
        K.iloc[::-1],
        wider,
        (K.to_numpy(), list(K.index)),
        (sparse.coo_array(K.to_numpy()), K.index),
        1e8 * K,
    ]
    criteria = [lmm.fit(formula, data, known={"Subject": form}).criterion for form in forms]
    assert_allclose(criteria, criteria[0], rtol=0, atol=1e-8)
    plain = lmm.fit(formula, data)
    assert abs(plain.criterion - criteria[0]) > 0.1
    assert_allclose(lmm.fit(formula, data, known={"Subject": (np.eye(27), K.index)}).se, plain.se, rtol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda K: K, "must be a dict"),
        (lambda K: {"subject": K}, "Did you mean 'Subject'"),
        (lambda K: {"Subject": K.to_numpy()}, "needs labels"),
        (lambda K: {"Subject": K.iloc[1:, 1:]}, "lacks 1 level of the data: 'M01'"),
        (lambda K: {"Subject": K.iloc[1:]}, "must be square"),
        (lambda K: {"Subject": K.set_axis(range(27), axis=1)}, "other labels on its columns"),
        (lambda K: {"Subject": (K.to_numpy(), ["a"] * 27)}, "repeats the labels"),
        (lambda K: {"Subject": K * np.tri(27)}, "not symmetric"),
        (lambda K: {"Subject": K.where(K == 1)}, "missing or infinite"),
        (lambda K: {"Subject": K.where(K == 1, -0.5)}, "not positive semi-definite.* eigenvalue -12"),
        (lambda K: {"Subject": 0 * K}, "is zero"),
        (lambda K: {"Subject": K.astype(str)}, "must hold real numbers"),
    ],
)
def test_refused_known_covariances(data, spoil, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.fit("distance ~ age + (1 | Subject)", data, known=spoil(known_for(data)))


@pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")
def test_terms_keep_their_structure_in_any_order():
    rng, n = np.random.default_rng(0), 900
    data = pd.DataFrame(
        {"a": rng.integers(0, 10, n), "b": rng.integers(0, 40, n), "f": rng.choice(list("pqrs"), n)}
    )
    level = data["f"].map({"p": 0, "q": 1, "r": 2, "s": 3})
    data["y"] = rng.normal(size=n) + sum(
        rng.normal(size=(40, 4)).cumsum(axis=1)[data[g], level] for g in "ab"
    )
    terms = ["ar1(0 + f | a)", "cs(0 + f | b)"]
    first, second = (lmm.fit(f"y ~ {' + '.join(each)}", data) for each in (terms, terms[::-1]))
    assert first.aic == pytest.approx(second.criterion + 2 * (1 + 2 + 5 + 1))
    for fit in (first, second):
        a, b = (fit.cov_re[g].to_numpy() for g in "ab")
        assert_allclose(a[0] / a[0, 0], (a[0, 1] / a[0, 0]) ** np.arange(4))
        correlation = b / np.sqrt(np.outer(np.diag(b), np.diag(b)))
        assert_allclose(correlation[np.triu_indices(4, 1)], correlation[0, 1])
        assert np.ptp(np.diag(b)) > 1
