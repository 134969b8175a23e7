"""A loaded fit answers as the original, or says what it lacks."""

import dataclasses
import enum
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved_cases import (
    CASES,
    MAIN_QUESTIONS,
    ask,
    asked_of,
    assert_same,
    assert_same_answers,
    fit_case,
    questions,
    reloaded,
    typed_labels,
)

import lmmcore as lmm
from lmmcore._common.sharing import data_of
from lmmcore._formula import Bound, Spec
from lmmcore._formula.matrices.coding import Predictor
from lmmcore._formula.residual_labels import ResidualLabels
from lmmcore._formula.tables.values import Contrast
from lmmcore.core import Design, Term, restore
from lmmcore.core._input.residual import ResidualData
from lmmcore.core._records import level_errors

pytestmark = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")


def content_of(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_model(name, d, tmp_path):
    fit = fit_case(name, d)
    loaded = reloaded(fit, tmp_path)
    assert_same_answers(loaded, fit, d, only=asked_of(name))
    assert repr(loaded.diagnostics) == repr(fit.diagnostics)


def test_each_question_has_an_answer_for_some_model(d):
    fit = fit_case("scoring", d)
    assert [name for name, own in questions(d).items() if isinstance(ask(own, fit), lmm.LmmError)] == []


@pytest.mark.parametrize(
    ("right", "residual"),
    [("(t | id) + (1 | site)", None), ("(1 | id) + (1 | rater)", None), ("t", "ar1(t | id)")],
)
def test_a_fit_from_dask(right, residual, d, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    formula = f"y ~ arm * t + I(age > 45) + {right}"
    fit = lmm.fit(formula, dd.from_pandas(d, npartitions=2), residual=residual)
    loaded, in_memory = reloaded(fit, tmp_path), lmm.fit(formula, d, residual=residual)
    for name, question in questions(d).items():
        if not name.startswith(MAIN_QUESTIONS):
            continue
        found = ask(question, loaded)
        if name.startswith(("means", "predict", "interval")):
            assert_same(found, ask(question, in_memory), 1e-4)
        else:
            assert_same(found, ask(question, fit), 1e-7)


def test_labels_keep_their_types(d, tmp_path):
    formula, table = typed_labels(d)
    fit = lmm.fit(formula, table)
    loaded = reloaded(fit, tmp_path)
    assert_same(dict(loaded.ranef), dict(fit.ranef), 1e-15)
    assert list(map(repr, loaded.ranef["mixed"].index)) == list(map(repr, fit.ranef["mixed"].index))
    assert_same(loaded.predict(table), fit.predict(table), 1e-15)
    assert_same(*(own.marginal_means(["day", "band"]).table() for own in (loaded, fit)), 1e-9)


def test_extreme_units_keep_their_digits(d, tmp_path):
    """Times in seconds since 1970, and groups whose variance is 1e8 times the residual's."""
    person = pd.factorize(d.id)[0]
    table = d.assign(
        t=1.7e9 + 86400 * d.t, y=1e-20 * (d.y + 1e4 * np.sin(person) + 1e4 * d.t * np.cos(3 * person))
    )
    fit = lmm.fit("y ~ arm + t + (t | id)", table)
    loaded = reloaded(fit, tmp_path)
    for name in (
        "coef_table kenward-roger",
        "means",
        "interval of means",
        "interval of groups",
        "interval given",
    ):
        found, expected = (questions(table)[name](own)[["estimate", "se", "df"]] for own in (loaded, fit))
        assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)
        assert_allclose(found.df, expected.df, rtol=1e-2)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.fitted,
        lambda fit: fit.residuals,
        lambda fit: fit.normalized_residuals,
        lambda fit: fit.predict(),
        lambda fit: fit.predict(interval="confidence"),
        lambda fit: fit.model_matrix(),
        lambda fit: fit.coef_table(cov="cr2"),
        lambda fit: fit.confint(method="profile"),
        lambda fit: fit.profile(),
        lambda fit: fit.bootstrap(10),
        lambda fit: fit.simulate(),
        lambda fit: fit.influence(),
        lambda fit: fit.influence(by="id"),
        lambda fit: fit.drop1(),
        lambda fit: fit.scan(np.ones((fit.nobs, 1))),
        lambda fit: fit.drop1(terms="random"),
        lambda fit: fit.heritability("id"),
        lambda fit: lmm.compare(fit, fit),
        lambda fit: lmm.small_area.eblup(fit),
        lambda fit: lmm.efficiency.simulate(fit),
        lambda fit: lmm.efficiency.estimates(fit),
        lambda fit: fit.solution.y,
        lambda fit: fit.solution.fitted,
        lambda fit: fit.solution.project(np.ones(fit.nobs)),
        lambda fit: fit.solution.profiles(),
        lambda fit: fit.solution.covariance_errors(method="ml"),
        lambda fit: data_of(fit).design.fit([]),
    ],
)
def test_what_needs_the_rows_says_so(call, loaded):
    with pytest.raises(lmm.LmmError, match="needs the rows, and a saved fit does not keep them"):
        call(loaded)


@pytest.fixture(scope="module")
def loaded(d, tmp_path_factory):
    return reloaded(lmm.fit("y ~ arm + t + (1 | id)", d), tmp_path_factory.mktemp("saved"))


def test_a_loaded_fit_pickles_starts_a_fit_and_takes_the_lasso(d, loaded):
    fit = lmm.fit(loaded.formula, d, control=lmm.Control(start=loaded))
    assert fit.diagnostics.iterations <= 1
    assert_same_answers(
        pickle.loads(pickle.dumps(loaded)), loaded, d, without=("coef_table", "anova", "means")
    )
    assert_allclose(lmm.lasso(loaded, 1.0).coef, lmm.lasso(fit, 1.0).coef, rtol=1e-6)


def test_a_loaded_fit_with_correlated_residuals_starts_a_fit(d, tmp_path):
    fit, (formula, options) = fit_case("ar1", d), CASES["ar1"]
    again = lmm.fit(formula, d, **options, control=lmm.Control(start=reloaded(fit, tmp_path)))
    assert again.criterion == pytest.approx(fit.criterion, abs=1e-6)


@pytest.mark.parametrize("ranef", [True, False])
@pytest.mark.parametrize("name", ["functions", "us_arms"])
def test_saving_again_gives_the_same_bytes(name, ranef, d, tmp_path):
    fit = fit_case(name, d)
    reloaded(fit, tmp_path).save(tmp_path / "again.lmm", ranef=ranef)
    fit.save(tmp_path / "once.lmm", ranef=ranef)
    assert (tmp_path / "again.lmm").read_bytes() == (tmp_path / "once.lmm").read_bytes()


def test_the_file_holds_no_rows(d, tmp_path):
    """Its arrays have the same shapes for ten times the rows, and none of their values."""
    shapes = []
    for table in (d, pd.concat([d] * 10).assign(x=lambda own: np.sin(np.arange(len(own))))):
        lmm.fit("y ~ arm * sex + x + (1 | id) + (1 | rater)", table).save(tmp_path / "fit.lmm")
        with np.load(tmp_path / "fit.lmm") as arrays:
            shapes.append(
                {name: arrays[name].shape for name in arrays if "history" not in name and name != "fit.json"}
            )
        content = content_of(tmp_path / "fit.lmm")
        assert not any(
            value.tobytes() in content for value in (*table.y.dropna().to_numpy(), *table.x.to_numpy()[1:9])
        )
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm + (1 | site:id)", {}),
        ("y ~ arm + ave(x, id) + (1 | id)", {}),
        ("y ~ arm + (1 | factor(id, levels=levels(id)))", {}),
        ("y ~ arm + ave(x, id)", {"residual": "ar1(t | id)"}),
        ("y ~ arm + ave(x, id) + (1 | site)", {}),
        CASES["pedigree"],
        ("y ~ arm + (1 | mm(id, visit))", {}),
    ],
)
def test_without_ranef_it_holds_no_label(formula, options, d, tmp_path):
    fit = lmm.fit(formula, d, **{key: own(d) if callable(own) else own for key, own in options.items()})
    loaded = reloaded(fit, tmp_path, ranef=False)
    assert b"person-" not in content_of(tmp_path / "fit.lmm")
    assert loaded.summary() == fit.summary()
    assert_same(*(own.marginal_means("arm").table() for own in (loaded, fit)), 1e-9)
    if "ave" in formula:
        with pytest.raises(lmm.LmmError, match="saved with ranef=False"):
            loaded.predict(d, random=False)


@pytest.mark.parametrize(("more", "ranef"), [("", False), (" + varExp(age)", True), (" + by(sex)", True)])
def test_times_that_would_be_the_rows_are_left_out(more, ranef, d, tmp_path):
    d = d.assign(day=d.t + np.sqrt(np.arange(len(d)) + 0.5) / 20)
    fit = lmm.fit("y ~ arm + t", d, residual=f"ar1(day | id){more}")
    assert_same_answers(reloaded(fit, tmp_path, ranef=ranef), fit, d, ("summary", "predict given", "wald"))
    content = content_of(tmp_path / "fit.lmm")
    assert not any(np.float64(day).tobytes() in content or repr(day).encode() in content for day in d.day)


@pytest.mark.parametrize("terms", ["", " + (t | id)"])
def test_a_known_residual_covariance_with_any_terms(terms, d, tmp_path):
    """A diagonal one is the same as weights."""
    fit = lmm.fit(f"y ~ arm + t{terms}", d, residual_cov=np.diag(d.u))
    expected = lmm.fit(f"y ~ arm + t{terms}", d, weights=1 / d.u)
    for own in (fit, reloaded(fit, tmp_path)):
        assert_allclose(own.confint(), expected.confint(), rtol=1e-4)
        found = own.predict(d[:3], interval="confidence")
        assert_allclose(found, expected.predict(d[:3], interval="confidence"), rtol=1e-3)


def test_without_ranef_a_part_of_the_labels_does_not_give_them_away(d, tmp_path):
    fit = lmm.fit("y ~ substr(id, 8, 8) + (1 | id)", d)
    assert_same(
        reloaded(fit, tmp_path, ranef=False).predict(d, random=False), fit.predict(d, random=False), 1e-15
    )
    assert b"person-" not in content_of(tmp_path / "fit.lmm")


def test_arrays_in_place_of_columns(d, tmp_path):
    table = d.dropna()
    fit = lmm.Model("~ arm + (1 | id)", table, weights=table.w, offset=table.u).fit(y=table.y)
    assert_same_answers(
        reloaded(fit, tmp_path), fit, table, only=("summary", "means", "predict", "table", "anova 1")
    )


def test_without_ranef_every_group_is_new(d, tmp_path):
    fit = fit_case("scoring", d)
    loaded = reloaded(fit, tmp_path, ranef=False)
    assert_same_answers(
        loaded,
        fit,
        d,
        without=("ranef", "blup", "predict", "interval of means", "interval normal", "interval of g"),
    )
    assert_same(loaded.predict(d, new_groups="population"), fit.predict(d, random=False), 1e-15)
    assert_same(loaded.predict(d, given=d), fit.predict(d), 1e-9)
    with pytest.raises(lmm.LmmError, match="Save the original fit with ranef=True"):
        loaded.blup("id")
    for call in (
        lambda: loaded.ranef,
        lambda: loaded.ranef_cov,
        lambda: loaded.predict(d),
        lambda: loaded.save(tmp_path / "b"),
    ):
        with pytest.raises(lmm.LmmError, match="saved with ranef=False"):
            call()


def test_many_levels_keep_the_errors_of_nested_pairs_alone(d, nested, tmp_path, monkeypatch):
    monkeypatch.setattr(level_errors, "_MOST_CROSSED", 0)
    loaded, question = reloaded(nested, tmp_path), questions(d)["interval of groups"]
    assert_same(question(loaded), question(nested), 1e-4)
    crossed = fit_case("crossed", d)
    for fit, rows in ((loaded, d.assign(site=100)), (reloaded(crossed, tmp_path), d)):
        with pytest.raises(lmm.LmmError, match=r"too many pairs of levels.*needs the rows"):
            fit.predict(rows, interval="confidence")
    monkeypatch.setattr(level_errors, "_MOST_WITH_CHANGES", 0)
    loaded = reloaded(nested, tmp_path)
    assert_same(*(questions(d)["interval normal"](own) for own in (loaded, nested)), 1e-9)
    with pytest.raises(lmm.LmmError, match=r"need the rows.*Use df='normal'"):
        question(loaded)
    monkeypatch.setattr(level_errors, "_MOST_NUMBERS", 0)
    with pytest.raises(lmm.LmmError, match=r"too many to save.*needs the rows"):
        question(reloaded(nested, tmp_path))


def test_the_iterative_solver_is_not_asked_for_many_errors(d, tmp_path, monkeypatch):
    monkeypatch.setattr(level_errors, "_MOST_SOLVED", 0)
    fit = fit_case("iterative", d)
    loaded = reloaded(fit, tmp_path)
    assert_same_answers(loaded, fit, d, only=("ranef", "predict", "interval without"))
    for name in ("blup", "interval normal"):
        with pytest.raises(lmm.LmmError, match="needs the rows"):
            questions(d)[name](loaded)


def test_totals_that_would_be_the_rows_are_left_out(d, tmp_path):
    fit = lmm.fit("y ~ arm + sex + visit + factor(rater) + factor(age > 45) + (1 | id)", d)
    loaded = reloaded(fit, tmp_path)
    assert_same(*(own.marginal_means("arm", weights="proportional").table() for own in (loaded, fit)), 1e-9)
    for by, at in (("arm", {"sex": "f"}), ("age", {})):
        with pytest.raises(lmm.LmmError, match="needs the rows"):
            loaded.marginal_means(by, at=at, weights="proportional")


def test_what_the_format_has_no_place_for_is_refused(d, tmp_path):
    Side = enum.Enum("Side", "left right")
    sides = pd.Categorical.from_codes(d.t % 2, list(Side))
    with pytest.raises(lmm.LmmError, match=r"no place for a label such as .*of the type Side"):
        lmm.fit("y ~ side + (1 | id)", d.assign(side=sides)).save(tmp_path / "fit.lmm")
    fit = lmm.fit("y ~ scale(x) + (1 | id)", d)
    data_of(fit).bound.spec.learned["scale(x)"]["novel"] = 1.0
    with pytest.raises(lmm.LmmError, match=r"no place for the 'novel' that scale\(x\) learned"):
        fit.save(tmp_path / "fit.lmm")
    with pytest.raises(lmm.LmmError, match="no place for a term with a basis"):
        Design(np.ones((len(d), 1)), [Term(d.site, basis={"a": [[1.0]]})]).fit(d.x).record()
    assert list(tmp_path.iterdir()) == []


# Whoever adds a member to one of these must save it, or make `Fit.save` refuse it, and then list it here.
CONSIDERED = {
    Bound: "spec rows y X terms weights offset inputs residual residual_labels offset_option "
    "residual_places margins",
    Spec: "formula learned predictors fixed random groups offset_column offset_is_array "
    "weights_column weights_are_array known",
    Predictor: "name fields levels contrast is_logical",
    Contrast: "kind base rows fields size",
    ResidualLabels: "formula visits ordering schedule arms strata num_groups has_known_cov remark "
    "has_even_steps",
    ResidualData: "num_rows structure grouping times coordinates num_visits order spacing "
    "largest_group arms strata "
    "covariates num_indicators fitted offset cov known_variances visit_labels arm_labels stratum_labels",
}


@pytest.mark.parametrize("kind", CONSIDERED)
def test_all_that_describes_a_model_has_been_considered(kind):
    members = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert sorted(members) == sorted(CONSIDERED[kind].split())


def test_the_core_restores_a_record_and_keeps_its_own_copy(d):
    table = d.dropna()
    solution = Design(np.c_[np.ones(len(table)), table.t], [Term(table.site), Term(table.rater)]).fit(table.y)
    record = solution.record()
    design, restored = restore(record)
    record["coef"][:] = 0
    assert not design.has_rows and design.nobs == len(table)
    assert_allclose(restored.coef, solution.coef, rtol=0)
    assert_allclose(restored.record()["coef"], solution.coef, rtol=0)
    assert restored.test([0, 1]).df_den == pytest.approx(solution.test([0, 1]).df_den, rel=1e-9)
    assert_allclose(restored.ranef_cov[1], solution.ranef_cov[1], rtol=0)
