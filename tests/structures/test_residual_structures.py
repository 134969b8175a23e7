"""Every residual structure against R and a dense model, as the fit reports it."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from residual_cases import MEAN, VISITS, covariance, estimates, reml, trial
from structure_oracle import differences

import lmmcore as lmm
from lmmcore._common.sharing import data_of
from lmmcore._formula.residual_rows import residual_on
from lmmcore.core import Design, Grouping, Parameter, Residual, _native
from lmmcore.core._input.residual import unchecked_residual

TRIAL = trial()
FIGURES = json.loads(Path(__file__).with_name("residual_figures.json").read_text())
# One of each way in which parameters are numbered and named.
NAMED = [
    ("", "us(visit | id, by=arm) + by(sex) + varPower(dose)"),
    ("", "csh(visit | id, by=arm) + by(sex) + varPower(dose)"),
    ("", "toep(visit | id, by=arm) + varExp(week)"),
    ("", "adh(visit | id)"),
    ("", "ar1h(visit | id) + by(sex)"),
    ("", "arma(step | id, p=2, by=arm)"),
    ("", "arma(step | id, q=2)"),
    (" + (1 | id)", "sp_exp(week, depth | id) + by(sex)"),
    (" + (1 | id)", "varPower(dose) + by(sex) + varExp(week)"),
]


@pytest.mark.parametrize("case", FIGURES, ids=lambda case: case["residual"])
def test_against_mmrm_and_nlme(case):
    fit = lmm.fit(MEAN + case["random"], TRIAL, residual=case["residual"])
    found, is_fixed_point = fit.residual_structure, "fitted" in case["residual"]
    # nlme ends its rounds on the fitted values early.
    assert fit.criterion == pytest.approx(case["criterion"], abs=2e-3 if is_fixed_point else 1e-5)
    assert fit.se["dose"] == pytest.approx(case["se"], rel=2e-4)
    assert fit.aic == pytest.approx(fit.criterion + 2 * case["parameters"])
    if "cov" in case:
        assert_allclose(found.cov, case["cov"], rtol=1e-3)
    if "arma" in case["residual"]:
        assert_allclose(pd.concat([found.ar, found.ma]), case["correlation"], atol=1e-3)
    if case["residual"] == "sp_exp(week, depth | id)":
        assert found.range == pytest.approx(case["correlation"][0], rel=1e-3)
    if found.exponents is not None:
        assert_allclose(found.exponents, case["variance"][: len(found.exponents)], atol=5e-4)
    if found.exponents is not None and found.sd is None:
        assert fit.sigma == pytest.approx(case["sigma"], rel=2e-3)


@pytest.mark.parametrize(("random", "residual"), NAMED)
def test_the_named_parameters_are_the_optimum_and_have_its_errors(random, residual):
    table = TRIAL[TRIAL.id < "P44"]
    fit = lmm.fit("y ~ step + dose" + random, table, residual=residual)
    X, named = np.c_[np.ones(len(table)), table.step, table.dose], estimates(fit)
    assert len(named) == fit.solution.num_parameters - 3

    def criterion(values):
        return reml(
            X, table.y.to_numpy(), covariance(residual, dict(zip(named, values, strict=True)), table)
        )[0]

    at = np.array(list(named.values()))
    assert criterion(at) == pytest.approx(fit.criterion, abs=1e-8)
    assert_allclose(differences(criterion, at), 0, atol=2e-3)
    moves = 3e-4 * np.eye(len(at))
    up = np.array(
        [[criterion(at + a + b) if i >= j else 0 for j, b in enumerate(moves)] for i, a in enumerate(moves)]
    )
    down = np.array(
        [[criterion(at - a - b) if i >= j else 0 for j, b in enumerate(moves)] for i, a in enumerate(moves)]
    )
    along = np.array([criterion(at + a) + criterion(at - a) for a in moves])
    hessian = np.tril(up + down - along[:, None] - along + 2 * criterion(at)) / (2 * 3e-4**2)
    se = np.sqrt(2 * np.diag(np.linalg.inv(hessian + np.tril(hessian, -1).T)))
    # So narrow an interval is symmetric on any scale.
    narrow = fit.confint(method="wald", level=1e-3).loc[list(named)]
    assert_allclose((narrow.upper - narrow.lower) / (2 * 1.253314e-3), se, rtol=5e-3)


@pytest.mark.parametrize(("random", "residual"), NAMED)
@pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")  # of a drawn response
def test_a_fit_pickles_restarts_and_resamples(random, residual):
    fit = lmm.fit(MEAN + random, TRIAL, residual=residual)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    assert_frame_equal(copy.confint(method="wald"), fit.confint(method="wald"))
    again = lmm.fit(MEAN + random, TRIAL, residual=residual, control=lmm.Control(start=copy))
    assert again.diagnostics.iterations <= 1 < fit.diagnostics.iterations
    assert again.criterion == pytest.approx(fit.criterion, abs=1e-7)
    drawn = fit.simulate(2, seed=1)
    refits = [estimates(lmm.fit(MEAN + random, TRIAL.assign(y=drawn[j]), residual=residual)) for j in drawn]
    middle = fit.bootstrap(2, seed=1).confint(level=1e-9).lower
    assert_allclose(middle[list(refits[0])], pd.DataFrame(refits).mean(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "other",
    ["us(visit | id)", "varPower(dose)", "ar1(week | id) + varExp(I(week + 100))", "varPower(fitted)"],
)
def test_a_start_from_other_residuals_reaches_the_optimum(other):
    formula, residual = MEAN + " + (1 | id)", "ar1(week | id) + varExp(week)"
    with pytest.warns(lmm.LmmWarning) if other.startswith("us") else np.errstate():
        control = lmm.Control(start=lmm.fit(formula, TRIAL, residual=other))
    wanted = lmm.fit(formula, TRIAL, residual=residual).criterion
    assert lmm.fit(formula, TRIAL, residual=residual, control=control).criterion == pytest.approx(
        wanted, abs=1e-6
    )


@pytest.mark.parametrize(
    "residual",
    [
        "cs(visit | id)",
        "ar1(step | id) + varExp(week)",
        "arma(step | id, p=1, q=1)",
        "arma(step | id, q=2)",
        "ad(visit | id, by=arm)",
        "toeph(visit | id, by=arm)",
        "ar1h(visit | id) + by(sex)",
        "us(visit | id, by=arm) + by(sex)",
    ],
)
def test_cov_is_that_of_one_person(residual):
    fit = lmm.fit(MEAN, TRIAL, residual=residual)
    found = fit.residual_structure
    for arm in ("ctl", "trt"):
        person = pd.DataFrame({"id": 1, "arm": arm, "sex": "f", "step": range(4), "week": [1, 2, 4, 8]})
        wanted = covariance(residual, estimates(fit), person)
        cov, correlation = (
            each.loc[arm] if "by=" in residual else each for each in (found.cov, found.correlation)
        )
        assert_allclose(cov, wanted, rtol=1e-9)
        assert_allclose(correlation, wanted / np.sqrt(np.outer(np.diag(wanted), np.diag(wanted))), rtol=1e-9)
        assert list(cov.index) == list(cov.columns) == (VISITS if "visit" in residual else [0, 1, 2, 3])


@pytest.mark.parametrize("name", ["cs", "ar1", "toep", "ad"])
@pytest.mark.parametrize("time", ["visit", "week"])
def test_an_h_is_by_visit(name, time):
    own, by = (
        lmm.fit(MEAN, TRIAL, residual=each)
        for each in (f"{name}h({time} | id)", f"{name}({time} | id) + by({time})")
    )
    assert own.criterion == pytest.approx(by.criterion, abs=1e-8)
    assert_frame_equal(own.residual_structure.cov, by.residual_structure.cov, rtol=1e-5)
    assert_allclose(own.residual_structure.sd, np.sqrt(np.diag(own.residual_structure.cov)))
    assert_frame_equal(own.confint(method="wald"), by.confint(method="wald"), rtol=1e-4)


@pytest.mark.parametrize("name", ["us", "csh", "ar1", "sp_exp"])
def test_arms_that_share_nothing_are_separate_fits(name):
    whole = lmm.fit("y ~ 0 + arm + arm:dose", TRIAL, residual=f"{name}(week | id, by=arm)")
    parts = {
        arm: lmm.fit("y ~ dose", own, residual=f"{name}(week | id)") for arm, own in TRIAL.groupby("arm")
    }
    assert whole.criterion == pytest.approx(sum(part.criterion for part in parts.values()), abs=1e-7)
    found = whole.residual_structure
    for arm, part in parts.items():
        own = part.residual_structure
        assert_frame_equal(found.cov.loc[arm], own.cov, rtol=1e-4)
        for mine, theirs in ((found.rho, own.rho), (found.range, own.range)):
            assert mine is theirs is None or mine[arm] == pytest.approx(theirs, rel=1e-4)


def test_by_alone_has_a_cov_if_its_levels_are_visits():
    found = lmm.fit(MEAN + " + (1 | id)", TRIAL, residual="by(visit)").residual_structure
    assert_allclose(found.cov.loc[VISITS, VISITS], np.diag(found.sd**2))
    assert lmm.fit(MEAN + " + (1 | id)", TRIAL, residual="by(sex)").residual_structure.cov is None


@pytest.mark.parametrize("name", ["ar1", "sp_exp"])
def test_the_range_survives_where_rho_underflows(name):
    table = TRIAL.assign(t=TRIAL.week + TRIAL.depth / 10)
    usual, tiny = (lmm.fit(MEAN, table, residual=f"{name}({time} | id)") for time in ("t", "I(t / 1e5)"))
    assert usual.residual_structure.range == pytest.approx(-1 / np.log(usual.residual_structure.rho))
    assert tiny.residual_structure.rho == 0
    assert tiny.residual_structure.range == pytest.approx(usual.residual_structure.range / 1e5, rel=1e-5)
    assert f"Range: {tiny.residual_structure.range:.6g}" in tiny.summary()
    limits = [each.solution.wald_limits(Parameter("range", 0)) for each in (usual, tiny)]
    assert_allclose(limits[1], np.array(limits[0]) / 1e5, rtol=1e-4)


def test_a_negative_correlation_has_no_range():
    fit = lmm.fit("y ~ 1", TRIAL.assign(y=(TRIAL.y - 15) * (-1) ** TRIAL.step), residual="ar1(step | id)")
    found = fit.residual_structure
    assert found.rho < 0 and found.range is None and "Range" not in fit.summary()
    assert_allclose(found.correlation.iloc[0], found.rho ** np.arange(4))


@pytest.mark.parametrize(
    ("written", "factor", "shift"), [("I(dose * 1e-30)", 1e30, 0), ("I(dose + 300)", 1, 300)]
)
def test_the_units_and_the_origin_of_a_covariate_do_not_matter(written, factor, shift):
    usual, moved = (lmm.fit(MEAN + " + (1 | id)", TRIAL, residual=f"varExp({x})") for x in ("dose", written))
    delta = usual.residual_structure.exponents.iloc[0]
    assert moved.criterion == pytest.approx(usual.criterion, abs=1e-7)
    assert moved.residual_structure.exponents.iloc[0] == pytest.approx(delta * factor, rel=1e-5)
    assert moved.sigma == pytest.approx(usual.sigma * np.exp(-delta * shift), rel=1e-3)
    assert_frame_equal(moved.coef_table(), usual.coef_table(), rtol=1e-4)


def test_a_sigma_beyond_double_precision_is_refused():
    with pytest.raises(lmm.LmmError, match="Move the covariate"):
        lmm.fit(MEAN + " + (1 | id)", TRIAL, residual="varExp(I(dose + 1e5))")


def test_the_summary_of_an_mmrm_has_its_subjects_and_every_visit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(600) // 15, "day": np.arange(600) % 15})
    table["y"] = (rng.normal(size=600) + rng.normal(size=40)[table.id]) * (1 + table.day / 5)
    for residual in ("us(day | id)", "csh(day | id)", "ar1(day | id) + by(day)"):
        fit = lmm.fit("y ~ 1", table, residual=residual)
        summary, sd = fit.summary(), np.sqrt(np.diag(fit.residual_structure.cov))
        rows = [line.split()[:2] for line in summary.splitlines()]
        assert "Number of obs: 600, groups: id, 40" in summary
        assert all([str(day), f"{value:.3f}"] in rows for day, value in enumerate(sd))
        assert f">{sd[-1]:.3f}</td>" in summary._repr_html_()


def test_the_summary_gives_each_arm_as_text():
    table = TRIAL.assign(arm=TRIAL.arm.replace("trt", "<b>"))
    fit = lmm.fit(MEAN, table, residual="arma(step | id, p=1, by=arm) + varPower(dose)")
    summary, found = fit.summary(), fit.residual_structure
    for arm in ("<b>", "ctl"):
        lines = f"arm: {arm}\n Autoregressive coefficients: {found.ar[arm, 1]:.6g}\n Standard deviation: "
        assert f"{lines}{found.sd[arm]:.3f}" in summary
    assert f"{found.exponents['varPower(dose)']:.4f}" in summary
    assert "<b>" not in summary._repr_html_()


@pytest.mark.parametrize(("random", "residual"), NAMED)
def test_new_rows_have_the_variances_of_the_model(random, residual):
    fit = lmm.fit(MEAN + random, TRIAL, residual=residual)
    new = TRIAL[(TRIAL.arm == "trt") & (TRIAL.step > 1)].head(6)
    mean, observed = (
        fit.predict(new.drop(columns=["id", "depth"]), random=False, interval=kind)
        for kind in ("confidence", "prediction")
    )
    assert_allclose(
        observed.se**2 - mean.se**2, np.diag(covariance(residual, estimates(fit), new)), rtol=1e-8
    )
    assert fit.predict(new[:0], random=False, interval="prediction").empty
    assert_frame_equal(fit.predict(random=False, interval="prediction").loc[new.index], observed, rtol=1e-6)


@pytest.mark.parametrize(("random", "residual"), [*NAMED[:-2], ("", "sp_exp(week, depth | id, by=arm)")])
def test_the_rows_of_several_tables_take_the_fitted_covariance(random, residual):
    fit = lmm.fit(MEAN + random, TRIAL, residual=residual)
    bound, solution = data_of(fit).bound, data_of(fit.solution)
    rows = TRIAL[TRIAL.id < "P06"].assign(id=lambda table: "new " + table.id)
    early, late = rows[rows.step < 2], rows.astype({"id": "category"})
    tables = [(early, None), (late, (late.step >= 2).to_numpy())]
    new, root = (
        residual_on(bound.residual_labels, bound.spec.learned, tables, correlated=True),
        np.eye(len(rows)),
    )
    stacked = pd.concat([early, rows[rows.step >= 2]])
    new = unchecked_residual(data_of(new)._replace(grouping=Grouping.from_labels(stacked.id)[0]))
    call, colour = solution.compiled.call(None, "ml"), _native.ResidualMap.colour
    solution.compiled.model.transform_residuals(call, solution.point, colour, root, new)
    wanted = covariance(residual, estimates(fit), stacked)
    assert_allclose(fit.sigma**2 * root.T @ root, wanted, atol=1e-9)
    with pytest.raises(lmm.LmmError, match=r"'new P0.' has .* more than once"):
        residual_on(
            bound.residual_labels, bound.spec.learned, [(pd.concat([early] * 2), None)], correlated=True
        )


def test_arms_may_be_an_interaction():
    fit = lmm.fit(MEAN, TRIAL, residual="csh(visit | id, by=arm:sex)")
    found = fit.residual_structure
    assert found.cov.loc["trt", "f"].loc["V2", "V2"] == pytest.approx(found.sd["trt", "f", "V2"] ** 2)
    assert estimates(fit)["cor(residual[trt:f])"] == found.rho["trt", "f"]


def test_a_declared_visit_without_rows_is_a_step_and_has_no_variance():
    table = TRIAL[TRIAL.step != 1].astype({"visit": pd.CategoricalDtype(VISITS, ordered=True)})
    labelled, numbered = (
        lmm.fit("y ~ dose", table, residual=f"ar1h({time} | id)") for time in ("visit", "step")
    )
    assert list(labelled.residual_structure.cov) == ["V1", "V3", "V4"]
    assert_allclose(labelled.residual_structure.cov, numbered.residual_structure.cov, rtol=1e-8)
    assert_frame_equal(*(each.predict(table[:9], interval="prediction") for each in (labelled, numbered)))


def test_a_visit_without_residual_variance_is_named():
    rng = np.random.default_rng(0)
    level = rng.normal(size=70)[TRIAL.id.str[1:].astype(int)]
    noise = np.where(TRIAL.step == 2, -0.1 * level, rng.normal(size=len(TRIAL)))
    with pytest.warns(lmm.SingularFitWarning, match="zero at 'V3' of 'visit'.*or use ar1"):
        fit = lmm.fit("y ~ 1 + (1 | id)", TRIAL.assign(y=level + noise), residual="ar1h(visit | id)")
    assert fit.residual_structure.sd["V3"] == 0
    with pytest.warns(lmm.SingularFitWarning):
        again = lmm.fit(
            fit.formula,
            TRIAL.assign(y=level + noise),
            residual="ar1h(visit | id)",
            control=lmm.Control(start=fit),
        )
    assert again.diagnostics.iterations <= 1


def test_on_arrays_as_by_formula():
    X, y = np.c_[np.ones(len(TRIAL)), TRIAL.dose], TRIAL.y
    given = Residual(
        "csh", TRIAL.id, TRIAL.visit, arms=TRIAL.arm, strata=TRIAL.sex, covariates=np.log(TRIAL.dose)
    )
    solution = Design(X, residual=given).fit(y)
    fit = lmm.fit("y ~ dose", TRIAL, residual="csh(visit | id, by=arm) + by(sex) + varPower(dose)")
    found, estimate = fit.residual_structure, solution.residual
    assert solution.criterion == pytest.approx(fit.criterion, abs=1e-8)
    assert (given.structure, given.strata.num_levels, len(given.covariates)) == ("cs", 8, 2)
    assert estimate.in_arm(1).within[0, 1] == pytest.approx(found.rho["trt"], rel=1e-5)
    sd = solution.sigma * np.sqrt(estimate.stratum_variances)
    assert_allclose(np.outer(sd, [1, np.exp(estimate.exponents[1])]).ravel(), found.sd, rtol=1e-5)

    def codes(size):
        return Grouping(np.array([size - 1], np.int32), size)

    new = Residual("csh", [0], codes(4), arms=codes(2), strata=codes(2), covariates=[0.0])
    both = [solution.prediction_errors(X[:1], **own).se for own in ({}, {"observed": True, "residual": new})]
    assert both[1] ** 2 - both[0] ** 2 == pytest.approx(found.sd["trt", "V4", "m"] ** 2, rel=1e-5)
    with pytest.raises(lmm.LmmError, match="not of the form"):
        solution.prediction_errors(X[:1], observed=True, residual=Residual("csh", [0], ["V4"]))
    with pytest.raises(lmm.LmmError, match="own residual="):
        solution.prediction_errors(X[:1], observed=True)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        ("corAR1(step | id)", r"For corAR1, write ar1\(time"),
        ("varpower(dose)", "Did you mean 'varPower'"),
        ("us(visit | id) + ar1(step | id)", "room for one correlation"),
        ("by(sex) + by(arm)", r"by\(a:b\)"),
        ("ar1(step | id, p=1)", "ar1 has no option p="),
        ("ar1(step, week | id)", "Only sp_exp takes coordinates"),
        ("sp_exp(week + depth | id)", "commas between coordinates"),
        ("sp_exp(week, week | id)", "coordinate twice"),
        ("sp_exp(visit | id)", "coordinate must be numeric"),
        ("sp_exp(dose, I(0 * week) | arm)", "has 'dose' .* more than once"),
        ("csh(1 | id)", "put the column of the times"),
        ("arma(step | id)", "needs its orders"),
        ("arma(step | id, p=1.5)", "needs its orders"),
        ("arma(step | id, q=11)", "needs its orders"),
        ("arma(I(step / 3) | id, p=1)", "whole number apart"),
        ("ar1h(I(step + depth / 10) | id)", "has 1 row, which is too few for the variance that ar1h gives"),
        ("us(visit | id, by=visit)", "'id' 'P.*' has rows at several levels of 'visit'"),
        ("cs(visit | id, by=I(0 * step))", "has 1 levels"),
        ("varPower(step)", "has the value 0 in"),
        ("varPower(sex)", "covariate must be numeric"),
        ("varPower(dose | arm)", "one exponent for all rows"),
        ("varPower(dose, fixed=1)", "always estimated"),
        ("varExp(dose) + varExp(dose)", "twice"),
        ("varExp(I(0 * dose))", "the same in all rows"),
        ("us(visit | id) + varPower(week)", r"varPower\(week\) repeats"),
        ("by(visit) + varExp(week)", r"varExp\(week\) repeats"),
        ("csh(visit | id) + by(week)", r"by\(week\) repeats"),
        ("ar1(step | id, by=arm) + by(arm)", r"by\(arm\) repeats"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(residual, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Model(MEAN, TRIAL, residual=residual)


@pytest.mark.parametrize(
    ("residual", "kept", "message"),
    [
        ("us(visit | id, by=arm)", "arm == 'ctl' or step > 0", "visits 'V1' and 'V1' where 'arm' is 'trt'"),
        ("adh(visit | id, by=arm)", "arm == 'ctl' or step > 0", "'V1' has 0 rows where 'arm' is 'trt'"),
        ("ar1(step | id, by=arm)", "arm == 'ctl' or step == 0", "one row where 'arm' is 'trt'"),
    ],
)
def test_an_arm_must_show_its_own_parameters(residual, kept, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Model("y ~ 1", TRIAL.query(kept), residual=residual)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("arma", "id", "step"), {}, "needs order="),
        (("arma", "id", "step"), {"order": (0, 0)}, "not both 0"),
        (("arma", "id", "half"), {"order": (1, 0)}, "whole distance"),
        (("ar1", "id", "step"), {"order": (1, 0)}, "order is only for 'arma'"),
        (("us", "id", "step"), {"visits": TRIAL.visit}, "visits is only for 'ar1h'"),
        (("us", "id", "step"), {"arms": TRIAL.visit}, "differs within a group"),
        (("us", "id", "step"), {"cov": np.eye(len(TRIAL))}, "cov is only for"),
        (("sp_exp", "arm", ["step", "week"]), {}, "same place"),
        (("csh", "id"), {}, "needs times"),
        ((), {"arms": TRIAL.arm}, "arms is only for a structure"),
        ((), {"strata": TRIAL.arm, "covariates": [1.0, 2.0]}, "but the residual has 2 rows"),
        ((), {"covariates": np.ones(len(TRIAL))}, "is constant"),
        ((), {"fitted": "log"}, "fitted must be"),
        ((), {"strata": TRIAL.arm, "offset": TRIAL.dose}, "offset is only for fitted="),
    ],
)
def test_refusals_on_arrays(arguments, options, message):
    given = [*arguments[:1], *(TRIAL.assign(half=TRIAL.step / 2)[name] for name in arguments[1:])]
    with pytest.raises(lmm.LmmError, match=message):
        Design(TRIAL.dose, residual=Residual(*given, **options))


def test_doubtful_writing_draws_a_warning():
    with pytest.warns(lmm.FormulaWarning, match=r"write us\(visit \| id, by=arm\)"):
        lmm.Model(MEAN, TRIAL, residual="us(visit | arm / id)")
    with pytest.warns(lmm.DataWarning, match=r"write I\(day / 7\)"):
        lmm.Model(MEAN, TRIAL.assign(day=7 * TRIAL.step), residual="arma(day | id, q=1)")
    with pytest.warns(lmm.FormulaWarning, match="not the column 'fitted'"):
        lmm.Model(MEAN, TRIAL.assign(fitted=TRIAL.dose), residual="varPower(fitted)")
    lmm.Model(
        MEAN, TRIAL.assign(fitted=TRIAL.dose), residual="us(visit | arm / id, by=arm) + varPower(fitted(.))"
    )
