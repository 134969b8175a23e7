"""A global search of the dense criterion: a Sobol screen, then BFGS from several points at once."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.stats import qmc

from misspecified_cases import Case, Part
from misspecified_criterion import BatchedCriterion

NUDGE = 0.15  # a descent starts this far off a boundary, where the gradient is zero
SEPARATION = 0.2  # between starts, as a share of some parameter's range
DIFFERENCE, LEAST_GAIN, MOST_STEPS = 1e-6, 1e-7, 250


class Chart:
    """A part's D from free parameters: standard deviations by sinh, which reaches 0; correlations by sin."""

    def __init__(self, part: Part, Z: np.ndarray, codes: np.ndarray) -> None:
        self.part, self.size = part, Z.shape[1] // part.strata
        self.num_sds = 0 if part.structure == "one" else 1 if part.is_homogeneous else self.size
        angles = {"cs": 1, "ar1": 1, "toep": self.size - 1, "us": self.size * (self.size - 1) // 2}
        self.num_angles = angles.get(part.structure, 0)
        self.count = self.num_sds + self.num_angles + part.strata - 1
        # The standard deviations at which an effect is as large as the error with which a group measures it.
        sums = np.concatenate([np.bincount(codes, column**2) for column in Z.T])
        self.least, self.typical, self.most = np.quantile(sums[sums > 0] ** -0.5, [0, 0.5, 1])
        self.unit = 0.1 * self.least
        # A sign would change the structure, so these standard deviations are squares.
        self.power = 2 if part.structure in ("cs", "ar1", "toep") and not part.is_homogeneous else 1

    def spread(self, shares: np.ndarray, is_wide: np.ndarray) -> np.ndarray:
        """Parameters from the unit cube: over the whole range with its ends, or near the typical scale."""
        sds, angles, ratios = np.split(shares, [self.num_sds, self.num_sds + self.num_angles], axis=1)
        wide = self.unit * (3000 * self.most / self.least) ** sds * (sds > 0.08)
        sds = np.where(is_wide, wide, self.typical * 30 ** (sds - 0.4))
        angles = np.pi * np.clip((angles - 0.5) * np.where(is_wide, 1.05, 0.8), -0.5, 0.5)
        return np.hstack([np.arcsinh((sds / self.unit) ** (1 / self.power)), angles, 5 * (ratios - 0.5)])

    def _correlation(self, sines: np.ndarray) -> np.ndarray:
        size, structure, points = self.size, self.part.structure, len(sines)
        if structure == "cs":
            rho = 1 - (1 - sines[:, :, None]) / 2 * size / (size - 1)
            return rho + (1 - rho) * np.eye(size)
        if structure == "ar1":
            distances = np.abs(np.subtract.outer(self.part.times, self.part.times))
            if (distances % 1 == 0).all():
                return sines[:, :, None] ** distances.astype(int)
            return ((1 + sines[:, :, None]) / 2) ** (2 * distances / distances[distances > 0].min())
        if structure == "toep":  # from partial autocorrelations, by the Durbin-Levinson recursion
            lags, weights, left = np.ones((points, size)), np.zeros((points, size)), 1.0
            for k, partial in enumerate(sines.T):
                lags[:, k + 1] = (weights[:, :k] * lags[:, k:0:-1]).sum(1) + partial * left
                weights[:, :k] -= partial[:, None] * weights[:, :k][:, ::-1]
                weights[:, k], left = partial, left * (1 - partial**2)
            return lags[:, np.abs(np.subtract.outer(np.arange(size), np.arange(size)))]
        return np.eye(size)

    def covariance(self, theta: np.ndarray) -> np.ndarray:
        if self.part.structure == "one":
            return np.ones((len(theta), 1, 1))
        sds = self.unit * np.sinh(theta[:, : self.num_sds]) ** self.power
        angles = theta[:, self.num_sds : self.num_sds + self.num_angles]
        if self.part.structure == "us":  # each row of the root is a point on a sphere
            root, column = np.tile(np.eye(self.size), (len(theta), 1, 1)), iter(angles.T)
            for i in range(self.size):
                for j in range(i):
                    angle = next(column)
                    root[:, i, j], root[:, i, i] = (
                        root[:, i, i] * np.sin(angle),
                        root[:, i, i] * np.cos(angle),
                    )
            correlation = root @ root.swapaxes(1, 2)
        else:
            correlation = self._correlation(np.sin(angles))
        D = sds[:, :, None] * correlation * sds[:, None]
        if self.part.structure == "excess":  # down to where the largest group is singular
            return D - self.least**2
        if self.part.strata == 1:
            return D
        ratios = np.exp(2 * np.c_[np.zeros(len(D)), theta[:, 1 - self.part.strata :]])
        stacked = np.einsum("ps,st,pij->psitj", ratios, np.eye(self.part.strata), D)
        return stacked.reshape(len(D), self.part.strata * self.size, -1)


@cache
def _sobol(dimension: int) -> np.ndarray:
    return qmc.Sobol(dimension, seed=0).random(128 if dimension == 1 else 512 if dimension <= 3 else 1024)


class Search:
    def __init__(self, case: Case) -> None:
        self.criterion = dense = BatchedCriterion(case)
        self.charts = [Chart(*each) for each in zip(dense.parts, dense.Z, dense.codes, strict=True)]
        ends = np.cumsum([0] + [chart.count for chart in self.charts])
        self.slices, self.dimension = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])

    def _covariances(self, theta: np.ndarray) -> list[np.ndarray]:
        return [chart.covariance(theta[:, own]) for chart, own in zip(self.charts, self.slices, strict=True)]

    def _entries(self, theta: np.ndarray) -> np.ndarray:
        return np.hstack([D.reshape(len(theta), -1) for D in self._covariances(theta)])

    def _with_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chain rule, with central differences for the charts alone."""
        d = self.dimension
        moved = theta[:, None] + DIFFERENCE * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        c = self._entries(moved.reshape(-1, d)).reshape(len(theta), 2 * d + 1, -1)
        values, gradient = self.criterion(c[:, 0], with_gradient=True)
        return values, np.einsum("pdc,pc->pd", c[:, 1 : d + 1] - c[:, d + 1 :], gradient) / (2 * DIFFERENCE)

    def _starts(self) -> np.ndarray:
        """The best points of the screen that lie apart; with many parameters, some arbitrary ones too."""
        shares = _sobol(self.dimension)
        is_wide = (np.arange(len(shares)) < len(shares) / (1 if self.dimension <= 2 else 2))[:, None]
        pairs = zip(self.charts, self.slices, strict=True)
        theta = np.hstack([chart.spread(shares[:, own], is_wide) for chart, own in pairs])
        values = np.concatenate(
            [self.criterion(c)[0] for c in self._entries(theta).reshape(len(theta) // 64, 64, -1)]
        )
        chosen = list(np.flatnonzero(np.isfinite(values))[-12:]) if self.dimension > 3 else []
        reach = np.ptp(theta, axis=0) * SEPARATION * min(self.dimension / 3, 1.5)
        for _ in range(min(2 + 3 * self.dimension, 20)):
            if np.isfinite(values.min()):
                chosen.append(values.argmin())
                values[(np.abs(theta - theta[chosen[-1]]) <= reach).all(1)] = np.inf
        starts = theta[chosen]
        return starts + NUDGE * (starts == 0) - NUDGE * np.sign(starts) * (np.abs(starts) == np.pi / 2)

    def _descend(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """BFGS from each row. A round evaluates one trial step for every start that still moves."""
        values, gradients = self._with_gradient(theta)
        unit = np.eye(self.dimension)
        H = unit / np.maximum(np.linalg.norm(gradients, axis=1), 1)[:, None, None]
        lengths, live = np.full(len(theta), 0.5), np.flatnonzero(np.isfinite(values))
        for _ in range(MOST_STEPS):
            steps = -np.einsum("pij,pj->pi", H[live], gradients[live])
            steps *= (lengths[live] / np.maximum(np.abs(steps).max(1), 1))[:, None]
            gains = -(steps * gradients[live]).sum(1)
            moves = gains > LEAST_GAIN * np.where(values[live] < values.min() + 0.1, 0.01, 10)
            live, steps, gains = live[moves], steps[moves], gains[moves]
            if not len(live):
                break
            new_values, new_gradients = self._with_gradient(theta[live] + steps)
            is_better = new_values < values[live] - 1e-4 * gains
            lengths[live] = np.where(is_better, 1, lengths[live] / 4)
            own, s = live[is_better], steps[is_better]
            y = new_gradients[is_better] - gradients[own]
            theta[own] += s
            values[own], gradients[own] = new_values[is_better], new_gradients[is_better]
            curvature = (s * y).sum(1)[:, None, None]
            left = unit - s[:, :, None] * y[:, None] / curvature
            updated = left @ H[own] @ left.swapaxes(1, 2) + s[:, :, None] * s[:, None] / curvature
            H[own] = np.where(curvature > 0, updated, 2 * H[own])
        return theta, values

    def minimum(self) -> float:
        """The exact criterion at the best ends, so that the batched one's rounding cannot lower it."""
        with np.errstate(all="ignore"):
            theta, values = self._descend(self._starts())
        points = zip(*self._covariances(theta[np.argsort(values)[:2]]), strict=True)
        return min(self.criterion.exact(list(each), self.criterion.case.sigma is None) for each in points)
