"""The errors of EBLUPs from Henderson's method III."""

import numpy as np
import pandas as pd
import pytest
from area_oracle import make_areas
from numpy.testing import assert_allclose

import lmmcore as lmm
from lmmcore.small_area import eblup


@pytest.mark.parametrize(("sigma", "sizes"), [(None, (1, 7)), (1.3, (1, 7)), (1.0, (1, 2))])
def test_g3_comes_from_the_covariance_of_the_quadratic_forms(sigma, sizes):
    data = make_areas(4, 20, sizes)
    fit = lmm.fit("y ~ x + u + (1 | g)", data, weights="w", sigma=sigma, method="henderson3")
    root, identity = np.sqrt(data.w.to_numpy())[:, None], np.eye(len(data))
    X, Z = root * np.column_stack([data.x**0, data.x, data.u]), root * pd.get_dummies(data.g).to_numpy(float)
    fixed, whole = (each @ np.linalg.pinv(each, 1e-10) for each in (X, np.hstack([X, Z])))
    within = 0 * whole if sigma else (identity - whole) / np.trace(identity - whole)
    between = (whole - fixed - np.trace(whole - fixed) * within) / np.trace(Z.T @ (Z - fixed @ Z))
    v, e, size = fit.cov_re["g"].iloc[0, 0], fit.sigma**2, np.square(Z).sum(axis=0)
    moved = (e * between - v * within) @ (e * identity + v * Z @ Z.T)
    assert v > 0
    assert_allclose(
        eblup(fit).table().g3, size * 2 * np.trace(moved @ moved) / (e + size * v) ** 3, rtol=1e-8
    )


def test_with_equal_sizes_it_is_reml():
    model = lmm.Model("Reaction ~ Days + (1 | Subject)", lmm.datasets.load("sleepstudy"))
    moments, reml = eblup(model.fit(method="henderson3")), eblup(model.fit())
    for law in ("marginal", "conditional"):
        assert_allclose(moments.covariance(law=law), reml.covariance(law=law), rtol=1e-6)


def test_information_does_not_apply():
    with pytest.raises(lmm.LmmError, match="applies to REML"):
        eblup(lmm.fit("y ~ x + (1 | g)", make_areas(), method="henderson3"), information="ml")
