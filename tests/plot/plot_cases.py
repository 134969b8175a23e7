"""What the tests of the plots share."""

import warnings

import numpy as np

import lmmcore as lmm

SLOPES = "Reaction ~ Days + (Days | Subject)"


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.LmmWarning)
        return lmm.fit(*arguments, **options)


def title(ax):
    return " ".join(ax.get_title().split())


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def names(ax):
    return [text.get_text() for text in ax.texts]


def intervals(ax, number=0):
    """Bars x ends x (x, y)."""
    return np.array(ax.collections[number].get_segments())


def dense_intercepts(fit, y, X, codes, K=None):
    """The modes of a lone random intercept, and their variances over samples and given the data."""
    Z = np.eye(codes.max() + 1)[codes]
    (cov,) = fit.cov_re.values()
    G = cov.iat[0, 0] * (np.eye(Z.shape[1]) if K is None else K)
    gain = G @ Z.T @ np.linalg.inv(Z @ G @ Z.T + fit.sigma**2 * np.eye(len(y)))
    explained = np.diag(gain @ Z @ G)
    return gain @ (y - X @ fit.coef.to_numpy()), explained, np.diag(G) - explained
