"""3S against the paper's tables and a dense run of its algorithms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper_cases import FIGURES, SAT, fit_quietly, singular_example, table, variances
from scipy.linalg import block_diag

import designs
import lmmcore as lmm
from lmmcore import Control

CASES = FIGURES["three_step"]
VERSIONS = ("3s-v1", "3s-v2")
TWO_LEVEL = {
    "cake_43a": ("cake", "angle ~ 0 + temp + (1 | recipe:replicate)"),
    "cake_43b": ("cake", "angle ~ 0 + temperature + (1 | recipe:replicate)"),
    "blackmore_44": ("Blackmore", "y ~ age8 * group + (1 + age8 | subject)"),
    "blackmore_diagonal": ("Blackmore", "y ~ age8 * group + (1 + age8 || subject)"),
    "sleepstudy": ("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    "sleepstudy_diagonal": ("sleepstudy", "Reaction ~ Days + diag(Days | Subject)"),
}
ANOVA = {
    "penicillin_anova": ("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    "pastes_anova": ("Pastes", "strength ~ 1 + (1 | batch) + (1 | sample)"),
    "sat_anova": ("sat", SAT),
}
MODELS = TWO_LEVEL | ANOVA
S61 = "y ~ age8 * group + (1 + age8 + age8:patient | subject)"


def fit_case(case, algorithm, method="3s", **control):
    name, formula = MODELS[case]
    return lmm.fit(formula, table(name), method=method, algorithm=algorithm, control=Control(**control))


def iterate(fit, row):
    """The residual variance and the covariance of the one grouping, in a row of the history."""
    history = fit.solution.history
    return history["sigma"][row] ** 2, block_diag(*(cov[row] for cov in history["cov_re"]))


@pytest.mark.parametrize("algorithm", ["auto", *VERSIONS])
@pytest.mark.parametrize(("method", "key"), [("3s", "fixed_point"), ("ml", "ml_variant_denominator_n")])
@pytest.mark.parametrize("case", MODELS)
def test_the_fixed_point(case, method, key, algorithm):
    fit, expected = fit_case(case, algorithm, method, max_iterations=2000), CASES[case][key]
    assert fit.diagnostics.stop == "tolerance"
    assert_allclose(fit.coef, expected["beta"], rtol=1e-6)
    assert_allclose([fit.sigma**2, fit.diagnostics.rho], [expected["sigma2"], expected["rho"]], rtol=1e-6)
    if case in ANOVA:
        assert_allclose(variances(fit), expected["variances"], rtol=1e-6)
    else:
        assert_allclose(*fit.cov_re.values(), expected["D"], rtol=1e-6)
    if method == "ml":
        assert fit.criterion == pytest.approx(expected["ml_deviance_at_this_point"], abs=1e-8)
    if algorithm == "auto":
        assert fit.diagnostics.iterations <= 6


@pytest.mark.parametrize(("case", "number"), [("cake_43a", 2), ("cake_43b", 3)])
def test_the_printed_cake_tables(case, number):
    fit, printed = fit_case(case, "3s-v1"), CASES[case][f"printed_table_{number}_matches"]
    found = [*fit.coef, *variances(fit), fit.sigma**2, fit.diagnostics.rho]
    expected = [*printed["beta"], printed["D"], printed["sigma2"], printed["rho"]]
    assert [float(f"{value:.4g}") for value in found] == expected


@pytest.mark.parametrize("case", TWO_LEVEL)
def test_the_first_iterates(case):
    first, second = (fit_case(case, algorithm, tolerance=1e-6) for algorithm in VERSIONS)
    for fit, row, key in [
        (first, 0, "V1_iterate_0"),
        (first, 1, "V1_iterate_1"),
        (second, 2, "V2_iterate_2"),
    ]:
        variance, covariance = iterate(fit, row)
        assert variance == pytest.approx(CASES[case][key]["sigma2"], rel=1e-5)
        assert_allclose(covariance, CASES[case][key]["D"], rtol=1e-5)


@pytest.mark.parametrize("tolerance", ["1e-06", "1e-10"])
@pytest.mark.parametrize("case", MODELS)
def test_the_number_of_iterations(case, tolerance):
    if case in ANOVA:
        expected = {"3s-v1": CASES[case]["fixed_point"]["iterations"]}
    else:
        expected = {"3s-v1": CASES[case]["iterations_V1"], "3s-v2": CASES[case]["iterations_V2"]}
    for algorithm, counts in expected.items():
        fit = fit_case(case, algorithm, tolerance=float(tolerance), max_iterations=500)
        assert fit.diagnostics.iterations == counts[tolerance]


@pytest.mark.parametrize(("case", "formula"), [("5", MODELS["blackmore_44"][1]), ("S1", S61)])
def test_the_unconverged_tables_are_iterate_20(case, formula):
    expected, data = CASES[f"table_{case}_as_printed"], table("Blackmore")
    options = {"method": "3s", "algorithm": "3s-v1"}
    Z = np.c_[np.ones(len(data)), data.age8, data.age8 * data.patient][:, : len(expected["D"])]
    residuals = lmm.fit("y ~ age8 * group", data).residuals.to_numpy()
    rows_by_subject = data.groupby("subject").indices.values()
    effects = np.array([np.linalg.pinv(Z[rows]) @ residuals[rows] for rows in rows_by_subject])
    start = [effects.T @ effects / len(effects) / expected["start_sigma2"]]
    fit, warned = fit_quietly(formula, data, control=Control(max_iterations=20, start=start), **options)
    assert fit.diagnostics.stop == "max_iterations"
    assert "Use algorithm='auto', or raise" in warned[lmm.ConvergenceWarning]
    assert iterate(fit, 20)[0] == pytest.approx(expected["sigma2"], rel=1e-6)
    assert_allclose(iterate(fit, 20)[1], expected["D"], rtol=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", "3s-v1"])
def test_the_supplements_model_is_not_identified(algorithm):
    control = Control(max_iterations=3000)
    fit, warned = fit_quietly(S61, table("Blackmore"), method="3s", algorithm=algorithm, control=control)
    D = fit.cov_re["subject"].to_numpy()
    found = [D[0, 0], D[0, 1], D[1, 1], D[0, 1] + D[0, 2], D[1, 1] + 2 * D[1, 2] + D[2, 2]]
    assert lmm.UnidentifiedWarning in warned
    assert_allclose(found, list(CASES["blackmore_S61_not_identifiable"]["identified"].values()), rtol=1e-4)


@pytest.mark.parametrize("algorithm", ["auto", *VERSIONS])
@pytest.mark.parametrize("name", ["weighted", "merged_terms", "single_2"])
def test_the_estimating_equations_hold_beyond_the_papers_models(name, algorithm):
    problem = designs.make(name)
    control = Control(max_iterations=5000)
    found = problem.design().fit(problem.y, method="3s", algorithm=algorithm, control=control)
    relative = [cov / found.sigma**2 for cov in found.cov_re]
    dense, (n, p) = problem.oracle(relative, "ml"), problem.X.shape
    assert found.converged
    assert found.sigma**2 == pytest.approx(dense.sigma**2 * n / (n - p), rel=1e-9)
    for term, cov, modes, spread in zip(
        problem.terms, found.cov_re, dense.ranef, dense.ranef_cov, strict=True
    ):
        moments = modes.T @ modes / len(modes) + spread.mean(axis=0) * n / (n - p)
        if term.get("structure") == "diag":
            moments = np.eye(len(cov)) * (np.diag(moments).mean() if term.get("hom") else np.diag(moments))
        assert_allclose(cov, moments, atol=1e-6)


@pytest.mark.parametrize("algorithm", VERSIONS)
def test_ml_with_a_known_sigma(algorithm):
    problem = designs.make("known_sigma")
    design = problem.design()
    found = design.fit(problem.y, method="ml", algorithm=algorithm, control=Control(max_iterations=5000))
    assert found.criterion == pytest.approx(design.fit(problem.y, method="ml").criterion, abs=1e-8)


@pytest.mark.parametrize("algorithm", VERSIONS)
def test_without_fixed_effects_it_is_ml(algorithm):
    model = lmm.Model("Reaction ~ 0 + (Days | Subject)", table("sleepstudy"))
    fit, ml = model.fit(method="3s", algorithm=algorithm), model.fit(method="ml")
    assert_allclose(fit.cov_re["Subject"], ml.cov_re["Subject"], rtol=1e-6)
    assert fit.diagnostics.notes == ()


def test_the_least_number_of_iterations():
    start = fit_case("sleepstudy", "auto")
    assert fit_case("sleepstudy", "3s-v1", start=start, tolerance=1e-4).diagnostics.iterations == 10


@pytest.mark.parametrize("algorithm", VERSIONS)
def test_effects_that_are_probably_absent(algorithm):
    fit, warned = fit_quietly("Yield ~ (1 | Batch)", table("Dyestuff2"), method="3s", algorithm=algorithm)
    assert (fit.diagnostics.stop, fit.converged) == ("effects_absent", False)
    assert set(fit.diagnostics.notes) == {"rank_deficient", "effects_absent", "coef_at_ols"}
    assert "'Batch' has rank 0 of 1, keep no effect" in warned[lmm.ConvergenceWarning]
    assert "probably absent" in str(fit)
    expected = CASES["dyestuff2_boundary"]["batch_variance_at_iterate"]["200"]
    assert iterate(fit, 200)[1] == pytest.approx(expected, rel=1e-6)


def test_a_loose_tolerance_stops_early_where_effects_are_absent():
    options = {"method": "3s", "algorithm": "3s-v1", "control": Control(tolerance=1e-4)}
    fit, _ = fit_quietly("Yield ~ (1 | Batch)", table("Dyestuff2"), **options)
    assert fit.diagnostics.stop == "effects_absent"
    assert fit.diagnostics.iterations < 100
    assert fit.diagnostics.rho <= 0.01


def test_auto_reaches_the_zero():
    fit, warned = fit_quietly("Yield ~ (1 | Batch)", table("Dyestuff2"), method="3s")
    assert set(warned) == {lmm.SingularFitWarning}
    assert (variances(fit)[0], fit.diagnostics.keep) == (0, {"Batch": ()})
    assert fit.sigma**2 == pytest.approx(CASES["dyestuff2_boundary"]["limit"]["sigma2"], rel=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("algorithm", "stop"), [("auto", "tolerance"), ("3s-v1", "rank_deficient")])
def test_a_rank_deficient_covariance_names_the_effects_to_keep(algorithm, stop, unit):
    data = singular_example()
    data["x"] = data["x"] * unit
    fit, warned = fit_quietly(
        "y ~ x + (0 + x + one | g)", data | {"one": np.ones(120)}, method="3s", algorithm=algorithm
    )
    assert (fit.diagnostics.stop, fit.diagnostics.keep) == (stop, {"g": ("one",)})
    assert ["'g' has rank 1 of 2, keep 'one'" in text for text in warned.values()] == [True]


def test_a_singular_start_is_never_left():
    options = {"method": "3s", "algorithm": "3s-v2", "control": Control(start=[np.ones((2, 2))])}
    fit, _ = fit_quietly(MODELS["sleepstudy"][1], table("sleepstudy"), **options)
    assert (fit.diagnostics.stop, fit.diagnostics.ranks, fit.converged) == (
        "rank_deficient",
        {"Subject": 1},
        False,
    )
    assert fit.diagnostics.iterations < 200


@pytest.mark.parametrize("algorithm", VERSIONS)
def test_a_variance_that_starts_at_its_optimum_of_zero_does_not_stop_the_others(algorithm):
    formula, data = "Reaction ~ factor(Days) + (1 | Days) + (1 | Subject)", table("sleepstudy")
    fit, default = (
        fit_quietly(formula, data, method="3s", algorithm=each)[0] for each in (algorithm, "auto")
    )
    assert fit.converged
    assert_allclose(variances(fit), variances(default), rtol=1e-7)


@pytest.mark.parametrize("algorithm", ["auto", *VERSIONS])
def test_fixed_effects_that_never_leave_least_squares(algorithm):
    assert fit_case("sleepstudy", algorithm).diagnostics.notes == ("coef_at_ols",)
    assert fit_case("cake_43a", algorithm).diagnostics.notes == ()


def test_aliased_fixed_columns_are_left_out():
    formula = "Reaction ~ Days + I(2 * Days) + (Days | Subject)"
    fit, warned = fit_quietly(formula, table("sleepstudy"), method="3s", algorithm="3s-v2")
    assert set(warned) == {lmm.AliasedColumnWarning}
    assert "fixed_rank_deficient" in fit.diagnostics.notes
    assert "rank 2. Those kept are 'Intercept', 'Days'." in str(fit)
    assert fit.sigma**2 == pytest.approx(CASES["sleepstudy"]["fixed_point"]["sigma2"], rel=1e-6)
