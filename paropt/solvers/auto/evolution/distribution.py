"""The normal distribution of CMA-ES and its update. It knows nothing of bounds or values.

Equation numbers are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772),
whose defaults the constants here are.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array

FULL_COVARIANCE_UP_TO = 100
"""With more variables only their scales are learnt: a full matrix costs too much."""

HASTE, SIGMA_HASTE = 2.0, 1.4
"""A hasty update learns the shape and the size so much faster than the tutorial's. It pays where a
model mends the shape, and would drift under noise."""

LEAST_EIGENVALUE = 1e-20
"""As a share of the largest. Rounding can make the least one negative."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates in which a distribution is standard normal."""

    mean: Array
    axes: Array | None
    """The principal axes as columns, unless they are the variables' own."""

    lengths: Array

    def whiten(self, points: Array) -> Array:
        steps = points - self.mean
        return (steps if self.axes is None else steps @ self.axes) / self.lengths

    def colour(self, normal: Array) -> Array:
        return self.mean + self.steps(normal)

    def steps(self, normal: Array) -> Array:
        steps = normal * self.lengths
        return steps if self.axes is None else steps @ self.axes.T


class _Rates:
    """The weights and learning rates for a generation of ``size`` points."""

    def __init__(self, n: int, size: int, hasty: bool) -> None:
        raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))  # (49)
        good, bad = raw[: size // 2], raw[size // 2 :]
        self.mu_eff = mu_eff = float(good.sum() ** 2 / (good @ good))
        self.c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # (55)
        self.d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + self.c_sigma
        self.d_sigma /= SIGMA_HASTE if hasty else 1
        self.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # (56)
        # A diagonal has fewer entries to learn, so it can learn faster (Ros and Hansen, 2008).
        haste = (n + 2) / 3 if n > FULL_COVARIANCE_UP_TO else HASTE if hasty else 1
        self.c_1 = haste * 2 / ((n + 1.3) ** 2 + mu_eff)  # (57)
        c_mu = haste * 2 * (mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
        self.c_mu = min(1 - self.c_1 - 1e-8, c_mu)  # (58), short of forgetting all.
        negative = min(
            1 + self.c_1 / self.c_mu,  # (50)
            1 + 2 * bad.sum() ** 2 / (bad @ bad) / (mu_eff + 2),  # (51)
            (1 - self.c_1 - self.c_mu) / (n * self.c_mu),  # (52)
        )
        self.weights = np.append(good / good.sum(), negative * bad / -bad.sum())  # (53)


_rates = functools.lru_cache(maxsize=64)(_Rates)


class Distribution:
    """N(mean, sigma² C). Above ``FULL_COVARIANCE_UP_TO`` variables, C is kept as its diagonal."""

    def __init__(self, mean: Array, sigma: float) -> None:
        n = len(mean)
        self.full = n <= FULL_COVARIANCE_UP_TO
        self.mean, self.sigma = mean.copy(), sigma
        self.covariance: Array = np.eye(n) if self.full else np.ones(n)
        self._sigma_path, self._path = np.zeros(n), np.zeros(n)
        self._generations = 0

    @property
    def variances(self) -> Array:
        return self.covariance.diagonal() if self.full else self.covariance

    def widen(self, variances: Array) -> None:
        self.covariance = self.covariance + (np.diag(variances) if self.full else variances)

    def frame(self) -> Frame:
        if not self.full:
            return Frame(self.mean, None, self.sigma * np.sqrt(self.covariance))
        squares, axes = np.linalg.eigh(self.covariance)
        squares = np.maximum(squares, LEAST_EIGENVALUE * squares[-1])
        return Frame(self.mean, axes, self.sigma * np.sqrt(squares))

    def update(self, ranked: Array, frame: Frame, hasty: bool = False) -> None:
        """Learn from at least four points, the best first. ``frame`` is the present one."""
        size, n = ranked.shape
        rates, parents = _rates(n, size, hasty), size // 2
        c_sigma, c_c, c_1, c_mu = rates.c_sigma, rates.c_c, rates.c_1, rates.c_mu
        self._generations += 1

        y, z = (ranked - self.mean) / self.sigma, frame.whiten(ranked)
        y_w, z_w = (rates.weights[:parents] @ steps[:parents] for steps in (y, z))  # (41)
        self.mean = self.mean + self.sigma * y_w  # (42)

        isotropic = z_w if frame.axes is None else frame.axes @ z_w
        gain = math.sqrt(c_sigma * (2 - c_sigma) * rates.mu_eff)
        self._sigma_path = (1 - c_sigma) * self._sigma_path + gain * isotropic  # (43)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = float(np.linalg.norm(self._sigma_path)) / expected
        # Limited, as a point from elsewhere may lie far outside the distribution.
        self.sigma *= math.exp(min(1.0, c_sigma / rates.d_sigma * (length - 1)))  # (44)

        warmed = math.sqrt(1 - (1 - c_sigma) ** (2 * (self._generations + 1)))
        h_sigma = float(length / warmed < 1.4 + 2 / (n + 1))
        gain = h_sigma * math.sqrt(c_c * (2 - c_c) * rates.mu_eff)
        self._path = (1 - c_c) * self._path + gain * y_w  # (45)

        weights = rates.weights.copy()
        weights[parents:] *= n / (np.sum(z[parents:] ** 2, axis=1) + 1e-8)  # (46)
        if self.full:
            rank_one, rank_mu = np.outer(self._path, self._path), (y.T * weights) @ y
        else:
            rank_one, rank_mu = self._path**2, weights @ y**2
        kept = 1 + c_1 * (1 - h_sigma) * c_c * (2 - c_c) - c_1 - c_mu * rates.weights.sum()
        self.covariance = kept * self.covariance + c_1 * rank_one + c_mu * rank_mu  # (47)
