"""A random-intercept fit at the Henderson III estimate, which is computed here on dense matrices."""

import numpy as np

import lmmcore as lmm


def henderson_fit(model):
    problem = model._problem
    bound, compiled = problem.bound, problem.design._compiled
    root = np.ones(len(bound.y)) if bound.weights is None else np.sqrt(bound.weights)
    grouping = bound.terms[0]._grouping
    X, Z = root[:, None] * bound.X.to_array(), root[:, None] * np.eye(grouping.num_levels)[grouping.codes]
    y, both = root * bound.y, np.hstack([X, Z])
    fixed, whole = X @ np.linalg.pinv(X), both @ np.linalg.pinv(both, 1e-10)
    within = compiled.sigma**2 if compiled.sigma else (y @ y - y @ whole @ y) / (len(y) - np.trace(whole))
    between = (y @ (whole - fixed) @ y - within * np.trace(whole - fixed)) / np.trace(Z.T @ (Z - fixed @ Z))
    solution = problem.design.solve(bound.y, [max(between, 0) / within])
    solution._vcov *= within / solution.sigma**2
    solution._method, solution._sigma = "henderson3", within**0.5
    return lmm.Fit(problem, solution, bound.y)
