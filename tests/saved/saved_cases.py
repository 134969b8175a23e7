"""Models of every kind on one made-up study, and the questions that a loaded fit must answer."""

import datetime
import decimal
import fractions
import uuid
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import lmmcore as lmm
from lmmcore._common.sharing import data_of

DEGREES = "satterthwaite satterthwaite-expected kenward-roger kenward-roger-observed between-within residual"


def study():
    """36 people at 6 sites in 3 arms, with up to 4 visits by 5 raters."""
    rng = np.random.default_rng(7)
    person, t = np.divmod(np.arange(144), 4)
    d = pd.DataFrame({"id": [f"person-{i:02}" for i in person], "site": 100 + person // 6, "t": t})
    d["arm"] = np.array(["ctl", "high", "low"])[person % 3]
    d["sex"] = np.array(["f", "m"])[person // 3 % 2]
    d["visit"] = "V" + (d.t + 1).astype(str)
    d["rater"] = rng.integers(5, size=len(d))
    d["age"] = rng.uniform(20, 70, 36).round(1)[person]
    d["x"], d["u"], d["w"] = rng.normal(size=len(d)).round(3), *rng.uniform(0.5, 3, (2, len(d))).round(2)
    d["year"], d["treated"] = 2000.0 + d.t, (d.arm != "ctl") * 1
    errors = (
        rng.normal(size=(36, 4)) @ np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[range(4)] * 2))).T
    )
    effects = 2 * rng.normal(size=36)[person] + rng.normal(size=36)[person] * t
    effects += 2 * rng.normal(size=6)[person // 6] + rng.normal(size=5)[d.rater]
    d["y"] = (30 + d.t * (1 + d.treated) + d.age / 10 + d.x + effects + errors.ravel()).round(3)
    d["noise"] = errors.ravel().round(3) - np.repeat(errors.mean(axis=1), 4).round(3)
    d.loc[[5, 70], "y"] = np.nan
    return d.drop(index=[11, 47, 90, 131])


def relatives(d):
    """Pairs of siblings."""
    people = sorted(set(d.id))
    return pd.DataFrame(np.kron(np.eye(18), [[1.0, 0.5], [0.5, 1.2]]), people, people)


def family(d):
    """Siblings, two of them twins, whose parents have no rows."""
    people = pd.Series(sorted(set(d.id)))
    parents = {
        "mother": "mother-" + (people.index // 3).astype(str),
        "father": "father-" + (people.index // 6).astype(str),
    }
    table = pd.DataFrame({"id": people, **parents, "pair": ["a", "a", *[None] * 34]})
    return lmm.pedigree(table, person="id", mother="mother", father="father", twins="pair")


def sampling_errors(d):
    return sparse.block_diag([0.3 + np.diag(own.u) for _, own in d.groupby("id")])


# A function of the table stands for an option's value.
CASES = {
    "nested": ("y ~ poly(t, 2) * arm + scale(age) + (t | id) + (1 | site)", {}),
    "crossed": ("y ~ arm * sex + ns(age, df=3) + (1 | id) + (1 | rater)", {"weights": "w", "offset": "u"}),
    "ml": ("log(y) ~ factor(t) + treated + I(age > 45) + offset(u / 9) + (t || id)", {"method": "ml"}),
    "singular": ("noise ~ x + (1 + x | id) + (1 | site)", {}),
    "aliased": ("y ~ arm + treated + t + I(2 * t) + (1 | site / id)", {}),
    "years": ("y ~ year * arm + (year | id)", {}),
    "term_structures": ("y ~ arm + (1 | id) + ar1(0 + visit | site) + cs(0 + sex | rater)", {}),
    "no_fixed": ("y ~ 0 + (1 | id)", {}),
    "least_squares": ("y ~ arm * x", {}),
    "3s": ("y ~ arm + year + (t | id)", {"method": "3s"}),
    "henderson3": ("noise ~ arm + (1 | id)", {"method": "henderson3"}),
    "scoring": ("y ~ arm + t + (1 | id)", {"algorithm": "fs", "sigma": 1.5}),
    "iterative": (
        "y ~ arm + t + (1 | id) + (1 | site:t) + (1 | site:rater) + (1 | t:rater)",
        {"control": lmm.Control(solver="iterative")},
    ),
    "mmrm": ("y ~ arm * visit + age", {"residual": "us(visit | id)"}),
    "ar1": ("y ~ arm + t + (1 | id)", {"residual": "ar1(t | id) + varExp(I(year - 1700))", "weights": "w"}),
    "arms": ("y ~ arm + visit", {"residual": "csh(visit | id, by=sex) + by(treated)"}),
    "us_arms": ("y ~ arm + visit + (1 | site)", {"residual": "us(visit | id, by=sex) + varPower(u)"}),
    "arma": ("y ~ arm + t", {"residual": "arma(t | id, p=1, q=1)"}),
    "toeplitz": ("y ~ arm + t", {"residual": "toeph(visit | id)"}),
    "antedependent": ("y ~ arm + t", {"residual": "ad(visit | id)"}),
    "spatial": ("y ~ arm + t", {"residual": "sp_exp(t, u | id)"}),
    "by_visit": ("y ~ arm + t + (1 | id)", {"residual": "by(visit)"}),
    "fitted_variance": ("y ~ arm + t + (1 | id)", {"residual": "varPower(fitted)"}),
    "meta": ("y ~ arm + t + (1 | site)", {"residual_cov": sampling_errors, "sigma": 1}),
    "kinship": ("y ~ arm + t + (1 | id)", {"known": lambda d: {"id": relatives(d)}}),
    "pedigree": ("y ~ arm + t + (t | id) + (1 | rater)", {"known": lambda d: {"id": family(d)}}),
    "members": ("y ~ arm + t + (1 | id) + (1 + mmc(x, u) | mm(rater, t, weights=cbind(u, w)))", {}),
    "functions": (
        "y ~ arm + cut(age, 3) + bs(u, df=4) + polym(x, w, degree=2) + as.numeric(factor(visit)) + "
        "ave(x, site) "
        "+ relevel(factor(rater), '2') + dummy(sex) + pmin(t, median(t)) + (1 | id)",
        {},
    ),
    "more_functions": (
        "y ~ C(arm, Treatment('low')) + cr(age, df=3, constraints='center') + pd.qcut(u, 3) + (1 | id) "
        "+ factor(sex, labels=c('F', 'M')) + ordered(visit) + I(rater %in% range(rater))",
        {},
    ),
    "contrasts": (
        "y ~ arm * sex + visit + (1 | id)",
        {"contrasts": {"arm": [[1, 0], [-1, 1], [0, -1]], "sex": "sum", "visit": "helmert"}},
    ),
}


# The other models get only the questions whose answers their kind has a say in.
ASKED_ALL = ("nested", "crossed", "ml", "singular", "aliased", "3s", "mmrm")
MAIN_QUESTIONS = (
    "summary",
    "scores",
    "vcov",
    "cov_re",
    "ranef",
    "blup",
    "residual",
    "history",
    "predict",
    "interval",
)
MAIN_QUESTIONS += ("coef_table kenward-roger", "coef_table between", "means", "wald limits")


def asked_of(case):
    """The beginnings of its questions' names."""
    return ("",) if case in ASKED_ALL else MAIN_QUESTIONS


def typed_labels(d):
    """A model with every type of label that the format has, and its table."""
    person, days = pd.factorize(d.id)[0], pd.Timestamp("2024-03-30") + pd.to_timedelta(d.t, "D")
    mixed = [
        datetime.date(2020, 1, 2),
        datetime.time(8, 30),
        datetime.timedelta(days=1, microseconds=5),
        decimal.Decimal("1.10"),
        fractions.Fraction(1, 3),
        uuid.UUID(int=5),
        pd.Timedelta("90min"),
        np.timedelta64(3, "h"),
        np.datetime64("2019-05-06"),
        pd.Period("2021Q3", "Q-MAR"),
        pd.Period("2021-03-04", "W-TUE"),
        pd.Timestamp("2020-01-01 00:00:00.000000001"),
        pd.Interval(0.5, 2.0),
        ("a", 1),
        2**70,
        float("inf"),
        True,
        "Zoë \ud800 <b>",
    ]
    table = d.assign(
        day=days.dt.tz_localize("Europe/Berlin"),
        band=pd.cut(d.age, [0, 45, 99]),
        big=np.uint64(2**63) + person.astype(np.uint64),
        dose=(d.site / 8).astype(np.float32),
        y=d.y + np.arange(len(d)) % len(mixed),
        mixed=pd.Categorical.from_codes(np.arange(len(d)) % len(mixed), pd.Index(mixed, dtype=object)),
    )
    return "y ~ arm + factor(day) + band + (1 | big) + (1 | dose) + (1 | mixed)", table


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.lmm", **options)
    return lmm.load(folder / "fit.lmm")


def fit_case(name, d):
    formula, options = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.LmmWarning)
        return lmm.fit(formula, d, **{key: own(d) if callable(own) else own for key, own in options.items()})


def questions(d):
    """By name. Those that start with "interval" have degrees of freedom from differences."""
    # The strangers are new to every model, but a pedigree knows their relatives.
    rows = d.iloc[[0, 1, 30, 77, -1]]
    moved = rows.assign(site=d.site.iloc[-1])
    strangers, history = d.head(4).assign(id="mother-0"), d.tail(4).assign(id="mother-0").iloc[:2]
    new = {"new_groups": "population"}

    def weights(fit):
        return {"weights": "w"} if data_of(fit).is_weighted else {}

    def observed(fit, table, **options):
        return fit.predict(table, interval="prediction", **weights(fit), **options)

    def by_grouping(tables):
        return {name: tables[name] for name in tables}

    return {
        "summary": lambda fit: fit.summary(),
        "figures": lambda fit: pd.Series(
            [fit.sigma, fit.nobs, fit.rank, fit.converged, fit.singular], dtype=float
        ),
        "scores": lambda fit: pd.Series([fit.criterion, fit.aic, fit.bic]),
        "vcov": lambda fit: fit.vcov.assign(coef=fit.coef, se=fit.se),
        "cov_re": lambda fit: by_grouping(fit.cov_re),
        "ranef": lambda fit: by_grouping(fit.ranef),
        "ranef_cov": lambda fit: by_grouping(fit.ranef_cov),
        "blup": lambda fit: {name: fit.blup(name) for name in fit.cov_re},
        "residual": lambda fit: fit.residual_structure and vars(fit.residual_structure),
        "history": lambda fit: fit.history,
        **{f"coef_table {df}": lambda fit, df=df: fit.coef_table(df=df) for df in DEGREES.split()},
        **{f"anova {kind}": lambda fit, kind=kind: fit.anova(type=kind) for kind in (1, 2, 3)},
        "anova kenward-roger": lambda fit: fit.anova(df="kenward-roger"),
        "test": lambda fit: fit.test(np.eye(2, len(fit.coef))),
        "estimate": lambda fit: fit.estimate(np.eye(1, len(fit.coef))),
        "means": lambda fit: fit.marginal_means("arm").table(),
        "means proportional": lambda fit: fit.marginal_means([], weights="proportional").table(),
        "pairs": lambda fit: fit.marginal_means("arm", df="kenward-roger").pairwise(adjust="holm"),
        "slopes": lambda fit: fit.marginal_slopes("t", "arm").table(),
        "shares": lambda fit: pd.concat([fit.r_squared(), fit.icc()]),
        "wald variances": lambda fit: fit.variance_table(),
        "wald limits": lambda fit: fit.confint(),
        "wald tidy": lambda fit: fit.tidy(),
        "table": lambda fit: fit.__maketables_coef_table__,
        "table figures": lambda fit: {
            "response": fit.__maketables_depvar__,
            **{
                key: own if isinstance(own := fit.__maketables_stat__(key), str | int) else float(own)
                for key in fit.__maketables_default_stat_keys__
            },
        },
        "matrix": lambda fit: fit.model_matrix(rows),
        "predict": lambda fit: fit.predict(pd.concat([rows, strangers]), **new),
        "predict chosen": lambda fit: fit.predict(rows, random=list(fit.cov_re)[:1]),
        "predict given": lambda fit: fit.predict(strangers, given=history, **new),
        "interval of means": lambda fit: fit.predict(pd.concat([rows, moved]), interval="confidence", **new),
        "interval normal": lambda fit: fit.predict(rows, interval="confidence", df="normal"),
        "interval of groups": lambda fit: observed(fit, rows),
        "interval of strangers": lambda fit: observed(fit, strangers, **new),
        "interval without effects": lambda fit: observed(fit, rows, random=False),
        "interval given": lambda fit: observed(fit, strangers, given=history, **new),
    }


def ask(question, fit):
    """The answer, or the LmmError."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.LmmWarning)
        try:
            return question(fit)
        except lmm.LmmError as error:
            return error


def tolerance(name, fit):
    """The residuals' parameters have central differences, and intervals' df forward ones, of solves that the
    iterative solver ends at ten digits.
    """
    if name.startswith("interval") and name != "interval normal":
        return 1e-3 if fit.diagnostics.solver == "iterative" else 1e-4
    return 1e-6 if name.startswith("wald") else 1e-9


def assert_same(found, expected, rtol):
    if isinstance(expected, lmm.LmmError):
        assert isinstance(found, lmm.LmmError), expected
    elif isinstance(found, lmm.LmmError):
        raise found
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for name in expected:
            assert_same(found[name], expected[name], rtol)
    elif isinstance(expected, pd.DataFrame | pd.Series):
        for ours, theirs in zip(found.axes, expected.axes, strict=True):
            assert ours.equals(theirs) and (ours.names, ours.dtype) == (theirs.names, theirs.dtype)
        for name, column in expected.items() if expected.ndim == 2 else [(None, expected)]:
            own = found if name is None else found[name]
            if column.dtype.kind in "fi":
                limit = min(rtol, 1e-7) if name == "se" else rtol
                assert np.allclose(own.to_numpy(), column.to_numpy(), limit, 1e-12, True), (own, column)
            else:
                assert own.equals(column)
    else:
        assert found == expected


def assert_same_answers(found, expected, d, only=("",), without=()):
    for name, question in questions(d).items():
        if name.startswith(only) and not name.startswith(without):
            try:
                assert_same(ask(question, found), ask(question, expected), tolerance(name, found))
            except (AssertionError, lmm.LmmError) as error:
                raise AssertionError(f"The answers to {name!r} differ: {error}") from error


def as_plain(answer):
    """Lists and dicts of text and numbers. A table is a dict of its columns, with its row labels as text."""
    if isinstance(answer, pd.Series):
        answer = answer.to_frame("values")
    if isinstance(answer, pd.DataFrame):
        answer = answer.fillna(dict.fromkeys(answer.select_dtypes(exclude="number"), ""))
        columns = {str(name): [as_plain(each) for each in answer[name].tolist()] for name in answer}
        rows = [
            " ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in answer.index
        ]
        return {"rows": rows, **columns}
    if isinstance(answer, dict):
        return {name: as_plain(own) for name, own in answer.items()}
    return float(f"{answer:.10g}") if isinstance(answer, float) else answer
