"""Models on a pedigree reach the optimum of the dense criterion, or a known one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_cases import load_table
from related_cases import by_level, family_table, least_criterion, pedigree_of, picks, random_parents, tabular

import lmmcore as lmm


def test_holstein_cows():
    cows, family = (load_table({"data": f"data/{name}.csv"}) for name in ("cows", "cows_pedigree"))
    known = {"animal": pedigree_of(family.rename(columns={"id": "animal"}))}
    formula = "I(milk / 1000) ~ lact + log(dim) + (1 | animal) + (1 | id) + (1 | herd)"
    fit = lmm.fit(formula, cows.assign(animal=cows.id), known=known)
    assert fit.criterion == pytest.approx(18532.08168, abs=2e-4)
    assert_allclose([cov.iat[0, 0] for cov in fit.cov_re.values()], [1.36579, 3.97615, 4.08069], rtol=5e-3)


def test_two_traits_with_some_missing():
    rng = np.random.default_rng(0)
    parents = random_parents(rng, 70, 10)
    long = pd.DataFrame({"animal": np.arange(140) // 2, "trait": np.arange(140) % 2})
    long = long.sample(frac=0.9, random_state=0)
    X, Z = np.eye(2)[long.trait], picks(long.animal)
    related, own = Z @ tabular(*parents) @ Z.T, Z @ Z.T

    def covariance(a, b, c, e, f, g):
        genes, noise = X @ [[a, 0], [b, c]], X @ [[e, 0], [f, g]]
        return related * (genes @ genes.T) + own * (noise @ noise.T)

    truth = [1.5, 0.5, 1.5, 1, 0.3, 1]
    long["y"] = np.linalg.cholesky(covariance(*truth)) @ rng.normal(size=len(long))
    options = {"known": {"animal": pedigree_of(family_table(*parents))}, "residual": "us(trait | animal)"}
    fit = lmm.fit("y ~ 0 + factor(trait) + (0 + factor(trait) | animal)", long, **options)
    assert fit.criterion == pytest.approx(least_criterion(covariance, truth, X, long.y), abs=2e-4)


def test_twins_by_pedigree_and_by_kinship():
    data = load_table({"data": "data/twins_ace.csv"})
    names = {"person": "person", "mother": "mother", "father": "father", "twins": "mz_pair"}
    twins = data.dropna(subset="mz_pair").groupby("mz_pair").person.agg(list).iloc[0]
    # One of these twins has no record.
    rows, formula = data[data.person != twins[1]], "y ~ age + sex + (1 | person) + (1 | family)"
    sparse, dense = (
        lmm.fit(formula, rows, known={"person": relate(data, **names)})
        for relate in (lmm.pedigree, lmm.kinship)
    )
    found, want = sparse.blup("person"), dense.blup("person")
    assert sparse.criterion == pytest.approx(dense.criterion, abs=1e-7)
    assert_allclose(found.loc[want.index], want, atol=1e-5)
    assert found.loc[twins[0]].tolist() == found.loc[twins[1]].tolist()
    assert_allclose(sparse.ranef["person"], dense.ranef["person"], atol=1e-5)
    assert_allclose(sparse.predict(data), dense.predict(data), atol=1e-5)
    assert_allclose(sparse.heritability(), dense.heritability(), atol=1e-5)


def test_blups_of_separate_terms_without_known():
    sleep = lmm.datasets.load("sleepstudy")
    fit = lmm.fit("Reaction ~ Days + (Days || Subject)", sleep)
    X, own = np.c_[np.ones(180), sleep.Days], pd.get_dummies(sleep.Subject, dtype=float).to_numpy()
    W = np.c_[X, by_level(own, own * X[:, 1:])]
    prior = np.r_[0, 0, np.tile(1 / np.diag(fit.cov_re["Subject"]), 18)]
    inverse = np.linalg.inv(W.T @ W / fit.sigma**2 + np.diag(prior))
    assert_allclose(fit.blup().se ** 2, np.diag(inverse)[2:], rtol=1e-9)
    assert_allclose(fit.blup().estimate.unstack()[["Intercept", "Days"]], fit.ranef["Subject"])
