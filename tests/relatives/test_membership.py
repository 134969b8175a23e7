"""`mm()` and `mmc()` in formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_cases import by_level, case, fit_of, least_criterion, picks

import lmmcore as lmm

BOTH = "mm(animal, other)"
WEIGHTED = "mm(animal, other, weights = cbind(u, v))"


@pytest.fixture
def data():
    return case("members").data.copy()


def dense_Z(formula, data):
    """That of the first term, for the labels 0, 1, ..."""
    model = lmm.Model(formula, data)
    term, (starts, grouping, Z) = model.design.terms[0], model.design.terms[0].entries
    whole = np.zeros((model.nobs, term.num_levels, term.num_effects))
    whole[np.repeat(np.arange(model.nobs), np.diff(starts)), grouping.codes] = Z.to_array()
    first_seen = pd.unique(np.r_[np.unique(data.animal.dropna()), np.unique(data.other.dropna())])
    return whole[:, np.argsort(first_seen)].reshape(model.nobs, -1)


def test_the_matrices_that_the_spellings_stand_for(data):
    a, b = picks(data.animal), picks(data.other)
    u, v, x, odd = (column.to_numpy(float)[:, None] for column in (data.u, data.v, data.x, data.herd % 2))
    equal, present = (a + b) / (a + b).sum(axis=1, keepdims=True), b.sum(axis=1, keepdims=True)
    for term, want in {
        f"1 | {BOTH}": equal,
        f"0 + factor(herd %% 2) | {BOTH}": by_level(equal * (1 - odd), equal * odd),
        "1 | mm(animal, other, weights = cbind(1, -1))": a - b,
        "1 | mm(animal, other, weights = cbind(u, 1 - u))": a * u + b * (1 - u),
        "1 | mm(animal, other, weights = cbind(u, 2), scale = TRUE)": (a * u + 2 * b) / (u + 2 * present),
        f"mmc(x, 2) | {WEIGHTED}": by_level(a * u + b * v, a * u * x + 2 * b * v),
        f"0 + x:mmc(v, u) | {WEIGHTED}": (a + b) * u * v * x,
    }.items():
        assert_allclose(dense_Z(f"y ~ ({term})", data), want, atol=1e-15, err_msg=term)


def test_the_fit_is_optimal():
    own = case("related members")
    Z, herds, data = own.Z(own.data), picks(own.data.herd, 6), own.data
    parts = np.array([Z @ own.K @ Z.T, herds @ herds.T, np.eye(len(Z))])
    least = least_criterion(lambda *sd: np.tensordot(np.square(sd), parts, 1), [1, 1, 1], own.X(data), data.y)
    assert fit_of("related members").criterion == pytest.approx(least, abs=1e-5)


def test_one_member_is_an_ordinary_grouping(data):
    plain = lmm.fit("y ~ x + (x | animal)", data)
    for other in (None, data.animal):
        fit = lmm.fit(f"y ~ x + (x | {BOTH})", data.assign(other=other))
        assert fit.criterion == pytest.approx(plain.criterion, abs=1e-7)
        assert_allclose(fit.blup(), plain.blup(), atol=1e-4)


def test_labels_of_any_type(data):
    want = fit_of("members")
    text = data.assign(
        **{name: data[name].map("p{:02.0f}".format, na_action="ignore") for name in ("animal", "other")}
    )
    for table in (text, text.astype({"animal": "category"}), data.astype({"other": "Int32"})):
        fit = lmm.fit(case("members").formula, table)
        assert_allclose(fit.ranef[BOTH], want.ranef[BOTH], atol=1e-5)
        assert_allclose(fit.predict(table), want.fitted, atol=1e-5)
    nobody = text.assign(animal=None, other=None).astype({"animal": "string", "other": "string"})
    assert fit.predict(nobody).isna().all()
    with pytest.raises(lmm.LmmError, match="numbers in one column and text in another"):
        lmm.Model(f"y ~ (1 | {BOTH})", data.astype({"animal": str}))


def test_what_is_missing(data):
    data.loc[[0, 1], "v"] = np.nan  # The first row has no second member, and needs no such weight.
    data.loc[[2, 4], "animal"] = np.nan  # The fifth then has no member at all.
    data.loc[3, ["u", "v", "other"]] = 0, 0, 1000  # A member of weight 0 is no level.
    fit = lmm.fit(f"y ~ x + (1 | {WEIGHTED})", data)
    assert data.index.difference(fit.fitted.index).tolist() == [1, 4]
    assert 1000 not in fit.ranef[BOTH].index
    assert fit.fitted[3] == pytest.approx(fit.predict(random=False)[3])
    assert_allclose(fit.predict(data), fit.fitted.reindex(data.index))
    assert fit.predict(data, new_groups="population")[4] == fit.predict(data, random=False)[4]
    with pytest.raises(lmm.LmmError, match="missing in 2 of 210 rows"):
        lmm.Model(f"y ~ (1 | {WEIGHTED})", data, missing="raise")


def test_new_members(data):
    fit, new = fit_of("members"), data[5:8].assign(animal=[1, 500, 500], other=[500, 501, 500], x=0)
    with pytest.raises(
        lmm.LmmError, match=r"not in the fitted data, in 3 rows .the first is row 5.: 500, 501\."
    ):
        fit.predict(new)
    mean, observed = (
        fit.predict(new, new_groups="population", interval=each) for each in ("confidence", "prediction")
    )
    shares = [new.v[5] ** 2, new.u[6] ** 2 + new.v[6] ** 2, (new.u[7] + new.v[7]) ** 2]
    assert_allclose(observed.se**2 - mean.se**2, fit.sigma**2 + fit.cov_re[BOTH].iat[0, 0] * np.array(shares))
    added = mean.estimate - fit.predict(new[["x", "herd"]], random=["herd"])
    assert_allclose(added, [new.u[5] * fit.ranef[BOTH].at[1, "Intercept"], 0, 0], atol=1e-12)


def test_the_grouping_is_found_as_it_was_written():
    own, written = case("maternal"), "mm(animal,dam, weights = cbind(1,1))"
    fit = lmm.fit(own.formula, own.data, known={written: own.known[own.name]})
    assert_allclose(fit.blup("mm(animal,dam)"), fit_of("maternal").blup(own.name))
    assert written in fit.cov_re
    assert "mm(dam, animal" not in fit.cov_re


def test_two_weightings_of_the_same_members(data):
    model = lmm.Model(f"y ~ (x || {BOTH}) + (1 | {WEIGHTED}) + (1 | herd)", data)
    names = [BOTH, BOTH, "mm(animal, other, weights=cbind(u, v))", "herd"]
    assert [term.name for term in model.design.terms] == names


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | mm(animal))", "two or more columns"),
        ("(1 | mm(animal, other, cbind(u, v)))", "name the weights"),
        ("(1 | mm(animal, other, weights = u))", "each of the 2 members in cbind"),
        ("(1 | mm(animal, other, cov = A))", "Give a covariance as known="),
        ("(1 | mm(animal, other:herd))", "a member is a column"),
        ("(1 | mm(animal, other, scale = 2))", "TRUE or FALSE"),
        ("(1 | mm(animal, other, weights = cbind(u, v), scale = T))", "negative in"),
        ("(1 | mm(animal, other, weights = cbind(0, 0)))", "0 for all members"),
        ("(1 | mm(animal, other, weights = cbind(u, 1 / (herd - 1))))", "is infinite in"),
        ("(1 | mm(animal, other, weights = cbind(u, factor(herd))))", "must be numeric"),
        ("(1 | mm(animal, y))", "also in a term on the right side"),
        ("(1 | mm(animal, others))", "no column 'others'"),
        (f"(1 | herd/{BOTH})", "stands alone right of a bar"),
        (BOTH, "stands alone right of a bar"),
        (f"mmc(u, v) + (mmc(u, v) | {BOTH})", "stands alone right of a bar"),
        (f"(log(mmc(u, v)) | {BOTH})", "stands alone right of a bar"),
        ("(mmc(u, v) | herd)", "needs a grouping of mm"),
        (f"(mmc(u) | {BOTH})", "a value for each of 2 members"),
    ],
)
def test_formulas_that_are_refused(data, terms, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Model(f"y ~ x + {terms}", data)


def test_what_needs_one_group_for_each_row_is_refused_by_name(data):
    fit = lmm.fit(formula := f"y ~ x + (1 | {BOTH})", data)
    calls = [
        lambda: lmm.Model.from_chunks(formula, lambda: [data]),
        lambda: lmm.Model(formula, pytest.importorskip("dask.dataframe").from_pandas(data, 2)),
        lambda: fit.predict(data, given=data),
        lambda: fit.coef_table(cov="cr2"),
        lambda: fit.coef_table(cov="cr0", cluster=BOTH),
        lambda: fit.bootstrap(5, kind="cluster", cluster=data.herd),
        lambda: lmm.small_area.eblup(fit),
        lambda: lmm.efficiency.estimates(fit),
    ]
    for call in calls:
        with pytest.raises(lmm.LmmError, match=r"mm\(animal, other\)"):
            call()


def test_members_that_mislead(data):
    with pytest.warns(lmm.DataWarning, match=r"write weights = cbind\(u, v\)"):
        lmm.Model("y ~ (1 | mm(animal, other, u, v))", data)
    texts = data.dropna().astype({"animal": int, "other": float}).astype({"animal": str, "other": str})
    with pytest.warns(lmm.DataWarning, match="differ only by '.0'"):
        lmm.Model(f"y ~ (1 | {BOTH})", texts)
