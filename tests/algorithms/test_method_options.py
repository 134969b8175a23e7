"""What goes with what, and what every method and algorithm has in common."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper_cases import SCORING, fit_quietly, table, variances

import lmmcore as lmm
from lmmcore import Control

INDEPENDENT, CORRELATED = "Reaction ~ Days + (Days || Subject)", "Reaction ~ Days + (Days | Subject)"
PAIRS = [
    *(("reml", algorithm) for algorithm in (*SCORING, "tsm")),
    ("ml", "3s-v1"),
    *(("3s", algorithm) for algorithm in ("auto", "3s-v1", "3s-v2")),
    ("henderson3", "auto"),
]
every_pair = pytest.mark.parametrize(("method", "algorithm"), PAIRS)


@pytest.fixture
def data():
    return table("sleepstudy").drop([3, 17, 18, 90])


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"algorithm": "3s-v1"}, "does not maximise the restricted likelihood"),
        ({"method": "3s", "algorithm": "fs"}, "3S has none"),
        ({"method": "3s", "algorithm": "tsm"}, "3S has none"),
        ({"method": "henderson3", "algorithm": "sfs"}, "has a closed form"),
        ({"method": "henderson3", "control": Control(tolerance=1e-3)}, "do not apply"),
        ({"method": "henderson3", "control": Control(start=[np.eye(2)])}, "takes no start"),
        ({"algorithm": "tsm", "control": Control(start=[np.eye(2)])}, "takes no start"),
        ({"method": "henderson3"}, "'Subject' has 2 correlated effects"),
        ({"algorithm": "tsm"}, "'Subject' has 2 correlated effects"),
    ],
)
def test_refusals(data, options, phrase):
    model = lmm.Model(CORRELATED, data)
    with pytest.raises(lmm.LmmError, match=re.escape(phrase)):
        model.fit(**options)
    with pytest.raises(lmm.LmmError, match=re.escape(phrase)):
        model.fit_many(data[["Reaction"]].to_numpy(), **options)


def test_3s_has_nothing_to_add_to_a_known_sigma(data):
    with pytest.raises(lmm.LmmError, match="here sigma is known"):
        lmm.fit(CORRELATED, data, method="3S", sigma=25)


@pytest.mark.parametrize("method", ["3s", "henderson3"])
def test_no_likelihood_is_shown(data, method):
    model = lmm.Model(INDEPENDENT, data)
    fit, Y = model.fit(method=method), data[["Reaction"]].to_numpy()
    for name in ("criterion", "loglik", "aic", "bic"):
        with pytest.raises(lmm.LmmError, match=f"^{name} needs a likelihood.*kind='residual'"):
            getattr(fit, name)
    assert not re.search("Deviance|Log-lik|AIC|criterion|nan", str(fit))
    assert "criterion" not in fit.history
    many = model.fit_many(Y, method=method)
    assert np.isnan([many.criterion[0], *many.df[0], *many.p[0]]).all()
    with pytest.raises(lmm.LmmError, match="needs a likelihood"):
        model.fit_many(Y, method=method, contrast=[0, 1])


@every_pair
def test_batches_and_pickles_agree_with_one_fit(data, method, algorithm):
    model = lmm.Model(INDEPENDENT, data)
    fit = model.fit(method=method, algorithm=algorithm)
    many = model.fit_many(np.c_[data.Reaction, np.ones(len(data))], method=method, algorithm=algorithm)
    assert list(many.status) == ["ok", "constant"]
    assert_allclose([*many.coef[0], *many.se[0], many.sigma[0]], [*fit.coef, *fit.se, fit.sigma], rtol=1e-12)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.history.equals(fit.history)
    assert (str(copy), copy.diagnostics.algorithm) == (str(fit), algorithm)


@every_pair
def test_units_do_not_matter(data, method, algorithm):
    moved = data.assign(Reaction=1e9 + 1e3 * data.Reaction, Days=1e-5 * data.Days)
    fit, other = (lmm.fit(INDEPENDENT, each, method=method, algorithm=algorithm) for each in (data, moved))
    assert_allclose(variances(other), variances(fit) * [1e6, 1e16], rtol=1e-6)


@every_pair
def test_without_a_random_term_it_is_least_squares(data, method, algorithm):
    fit = lmm.fit("Reaction ~ Days", data, method=method, algorithm=algorithm)
    coef, squares = np.polyfit(data.Days, data.Reaction, 1, full=True)[:2]
    assert_allclose([*fit.coef, fit.sigma**2], [*coef[::-1], squares[0] / (len(data) - 2 * (method != "ml"))])
    assert "Linear model fit by" in str(fit)


@every_pair
def test_a_response_that_the_effects_fit_exactly_is_refused(data, method, algorithm):
    data["Reaction"] = data.groupby("Subject").Reaction.transform("mean")
    with pytest.raises(lmm.LmmError, match="no residual variation"):
        lmm.fit("Reaction ~ Days + (1 | Subject)", data, method=method, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", [*SCORING, "tsm"])
def test_a_term_that_the_fixed_effects_absorb(data, algorithm):
    formula = "Reaction ~ factor(Days) + (1 | Days) + (1 | Subject)"
    fit, warned = fit_quietly(formula, data, algorithm=algorithm)
    assert set(warned) == {lmm.SingularFitWarning, lmm.UnidentifiedWarning}
    assert fit.criterion == pytest.approx(fit_quietly(formula, data)[0].criterion, abs=1e-8)


def test_the_columns_of_a_history(data):
    model, common = lmm.Model(CORRELATED, data), ["run", "iteration"]
    entries = ["sigma", "var(Intercept | Subject)", "var(Days | Subject)", "cov(Intercept, Days | Subject)"]
    scoring, three_step = model.fit(algorithm="sfs"), model.fit(method="3s", algorithm="3s-v1")
    assert list(scoring.history) == [*common, "criterion", "gain", "step", *entries]
    assert list(three_step.history) == [*common, "objective", "change", *entries]
    cov = scoring.cov_re["Subject"].to_numpy()
    assert_allclose(scoring.history[entries].iloc[-1], [scoring.sigma, cov[0, 0], cov[1, 1], cov[0, 1]])
    default = model.fit()
    assert list(default.history) == [*common, "criterion", "gain", "sigma"]
    assert list(default.history.run.unique()) == [0, 1, 2]
    assert default.history.criterion.min() == pytest.approx(default.criterion, abs=1e-8)


@pytest.mark.parametrize(("method", "algorithm"), PAIRS[:-1])
def test_progress_has_a_line_for_each_step(data, method, algorithm, capsys):
    fit = lmm.fit(INDEPENDENT, data, method=method, algorithm=algorithm, control=Control(progress=True))
    report = capsys.readouterr().err
    assert report.count("\n") == len(fit.history)
    assert "nan" not in report
