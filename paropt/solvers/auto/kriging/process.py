"""A Gaussian process with one kernel, for any number of outputs.

The notation is that of Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006).
For two points u and v whose ordered variables lie in [-1, 1], the covariance is

    k(u, v) = a M(r) + (b + c s) N₁ + (d s² + Σᵢ vᵢ Σₘ eₘ φₘ(uᵢ) φₘ(vᵢ)) N₂,
    r² = Σᵢ wᵢ (uᵢ - vᵢ)²,   s = Σᵢ vᵢ uᵢ vᵢ.

- M is Matérn's function of order 5/2 (eq. 4.17). It can follow any smooth output. For a variable
  that holds categories, uᵢ - vᵢ is 1 if they differ.
- The terms in s are a plane and a quadratic. They let a few points locate a bowl's minimum.
- The φ are the square and some cosines of one variable. They serve outputs that are nearly sums of
  functions of single variables, which need far fewer points than others.
- N₁ and N₂ fall with the share of categories that differ. So a category inherits the shape that
  others have shown, until its own points say otherwise.

The weights a to e, the relevances wᵢ and vᵢ, and the noise maximize the marginal likelihood (eq.
5.8) times a log-normal prior. Each output's own variance is profiled out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Mask

WEIGHTS = np.array(
    [  # the logarithm's prior mean and standard deviation
        [0.0, 4.0],  # a
        [0.0, 2.0],  # b
        [-1.0, 4.0],  # c
        [-3.0, 4.0],  # d
        [-1.0, 4.0],  # e of the squares
        [-1.0, 3.0],  # e of cosines whose variance falls with the fourth power of their frequency
        [-5.0, 3.0],  # e of cosines that all have one variance
    ]
)

EXACT_NOISE, RANDOM_NOISE = (-14.0, 6.0), (-4.0, 3.0)
"""The same for the noise. In an objective that is not random, noise stands for fine ripples."""

RELEVANCE, RELEVANCE_SPREAD, COMMON_SPREAD, COUPLING = 0.5, 1.0, 1.5, 0.5
"""The prior of log wᵢ has the mean ``RELEVANCE - log(dim)``. Each wᵢ deviates by the first spread
from the others, and all together by the second. A log vᵢ follows that deviation by the last
share."""

HEAVY_TAILS = 3.0
"""Degrees of freedom of those deviations, so that a variable that does nothing can drop out."""

COSINES, MOST_FEATURES = 14, 160
"""For each variable, and for all together. The time of every prediction grows with them."""

KINSHIP = np.array([[1.0, 1.0, 0.3], [1.0, 0.3, 0.1]])
"""N₁ and N₂: the variances that all categories share, of each one's own, and of a combination's."""

JITTER = 1e-11
"""Times the largest variance, it keeps the covariance matrix positive definite in rounding."""

FIRST_STEP, LONGEST_STEP, LONGER, SHORTER = 0.5, 3.0, 1.5, 0.5
"""Of the logarithms, in resilient backpropagation (Riedmiller and Braun, 1993). That method needs
no line search, and a few steps from the last model's parameters are enough."""


class Places(NamedTuple):
    """Points as the kernel reads them. Several kernels can share this work."""

    ordered: Array
    categories: Array
    features: Array
    """``(points, ordered variables, φ)``."""

    @classmethod
    def of(cls, points: Array, named: Mask) -> Places:
        ordered = points[:, ~named]
        count = min(COSINES, MOST_FEATURES // max(ordered.shape[1], 1))
        features = np.empty((count + 2, *ordered.shape))
        features[0], features[1] = 1.0, np.cos(0.4 * np.pi * (ordered + 1.25))
        twice = 2 * features[1]
        for m in range(2, count + 1):  # Chebyshev's recurrence is cheaper than more cosines.
            features[m] = twice * features[m - 1] - features[m - 2]
        features[0] = ordered * ordered
        return cls(ordered, points[:, named], features[: count + 1].transpose(1, 2, 0).copy())

    def __len__(self) -> int:
        return len(self.ordered)


class Kernel:
    """``logs`` holds the logarithms of a to e, the noise, the wᵢ (ordered ones first) and the
    vᵢ."""

    def __init__(self, logs: Array, like: Places) -> None:
        self.logs, (_, ordered, features), values = logs, like.features.shape, np.exp(logs)
        self._a, self._b, self._c, self._d, *weights, self.noise = values[:8].tolist()
        self._w, self._v = np.split(values[8:], [len(logs) - 8 - ordered])
        self._v = self._v / max(ordered, 1)
        frequencies = np.arange(features, dtype=float)
        self._spectra = np.array(weights)[:, None] * [
            frequencies == 0,
            np.append(0, frequencies[1:] ** -4),
            frequencies > 0,
        ]
        self._feature_variances = np.outer(self._v, self._spectra.sum(axis=0)).ravel()

    def __call__(self, first: Places, second: Places) -> Array:
        return self._terms(first, second)[0]

    def variances(self, places: Places) -> Array:
        s, (near, far) = places.ordered**2 @ self._v, self._kinship(1.0, places)
        sums = places.features.reshape(len(places), -1) ** 2 @ self._feature_variances
        return self._a + (self._b + self._c * s) * near + (self._d * s * s + sums) * far

    def with_gradient(self, places: Places) -> tuple[Array, _Terms]:
        return self._terms(places, places)

    def gradient(self, places: Places, terms: _Terms, weights: Array, noise: Array) -> Array:
        """Of ``sum(weights * K)`` by ``logs``, where K has the ``noise`` on its diagonal."""
        u, flat = places.ordered, places.features.reshape(len(places), -1)
        near, far = weights * terms.near, weights * terms.far
        by_square = weights * (terms.fading * (1 + terms.r)) * (-5 / 6 * self._a)
        by_w = 2 * (by_square.sum(axis=0) @ (u * u) - np.sum(u * (by_square @ u), axis=0))
        differing = [by_square[c[:, None] != c].sum() for c in places.categories.T]
        by_feature = np.sum(flat * (far @ flat), axis=0).reshape(places.features.shape[1:])
        far *= terms.s
        by_v = np.sum(u * ((self._c * near + 2 * self._d * far) @ u), axis=0)
        return np.concatenate(
            [
                [np.vdot(weights, terms.matern), self._b * near.sum()],
                [self._c * np.vdot(near, terms.s), self._d * np.vdot(far, terms.s)],
                self._spectra @ (self._v @ by_feature),
                [weights.diagonal() @ noise],
                self._w * np.append(by_w, differing),
                self._v * (by_v + by_feature @ self._spectra.sum(axis=0)),
            ]
        )

    def _terms(self, first: Places, second: Places) -> tuple[Array, _Terms]:
        ordered, scales = len(self._v), np.sqrt(self._w[: len(self._v)])
        squares = squared_distances(first.ordered * scales, second.ordered * scales)
        alike: Array | float = 0.0
        pairs = zip(self._w[ordered:], first.categories.T, second.categories.T, strict=True)
        for relevance, own, other in pairs:
            differs = own[:, None] != other
            squares += relevance * differs
            alike = alike + ~differs
        near, far = self._kinship(alike / max(first.categories.shape[1], 1), first)
        squares *= 5
        r = np.sqrt(squares)
        fading = np.exp(-r)
        matern = (self._a + r * self._a + squares * (self._a / 3)) * fading
        s = (first.ordered * self._v) @ second.ordered.T
        flat = first.features.reshape(len(first), -1) * self._feature_variances
        sums = flat @ second.features.reshape(len(second), -1).T
        if first.categories.shape[1]:
            sums = (self._b + self._c * s) * near + (self._d * s * s + sums) * far
        else:
            sums += (self._d * s + self._c) * s + self._b
        return sums + matern, _Terms(matern, r, fading, s, near, far)

    @staticmethod
    def _kinship(alike: Array | float, like: Places) -> list[Array | float]:
        if not like.categories.shape[1]:
            return [1.0, 1.0]
        return [shared + own * alike + both * (alike == 1) for shared, own, both in KINSHIP]


class _Terms(NamedTuple):
    matern: Array
    r: Array
    fading: Array
    s: Array
    near: Array | float
    far: Array | float


class Prior:
    """Of a kernel's ``logs``."""

    def __init__(self, like: Places, noisy: bool) -> None:
        self._ordered = like.ordered.shape[1]
        self._dim = dim = self._ordered + like.categories.shape[1]
        rows = np.vstack([WEIGHTS, RANDOM_NOISE if noisy else EXACT_NOISE])
        self._means, self._spreads = rows.T
        self._relevance = RELEVANCE - np.log(dim)
        self.mode = np.concatenate([self._means, [self._relevance] * dim, [0] * self._ordered])

    def gradient(self, logs: Array) -> Array:
        """Of its negative logarithm."""
        w, v = logs[8 : 8 + self._dim], logs[8 + self._dim :]
        common = w.mean()
        by_v = _student(v - COUPLING * (w - common)[: self._ordered])
        by_w = _student(w - common)
        by_w[: self._ordered] -= COUPLING * by_v
        by_w += (common - self._relevance) / COMMON_SPREAD**2 / self._dim - by_w.mean()
        return np.concatenate([(logs[:8] - self._means) / self._spreads**2, by_w, by_v])


def _student(deviations: Array) -> Array:
    return (HEAVY_TAILS + 1) * deviations / (HEAVY_TAILS * RELEVANCE_SPREAD**2 + deviations**2)


class Process:
    """The kernel at the samples. ``noise`` is each sample's variance, relative to the kernel's.

    Raises ``LinAlgError`` if their covariance matrix is not positive definite.
    """

    def __init__(self, kernel: Kernel, places: Places, noise: Array) -> None:
        self.kernel, self.places, self._noise = kernel, places, kernel.noise * noise
        matrix, self._terms = kernel.with_gradient(places)
        matrix.flat[:: len(matrix) + 1] += self._noise + JITTER * matrix.diagonal().max()
        factor = np.asarray(np.linalg.cholesky(matrix), float)
        self.log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        self.whitening = inverse_of_triangle(factor)
        """It turns the samples' values into independent ones."""

    def misfits(self, y: Array) -> Array:
        """The negative log likelihood of each column of values, but for a constant."""
        squares = np.sum((self.whitening @ y) ** 2, axis=0)
        return (len(y) * np.log(squares + 1e-300) + self.log_determinant) / 2

    def gradient(self, y: Array) -> Array:
        """Of the mean of the ``misfits``, by the kernel's ``logs`` (eq. 5.9)."""
        white = self.whitening @ y
        alpha = self.whitening.T @ (white / np.sqrt(np.mean(white**2, axis=0) + 1e-300))
        weights = self.whitening.T @ self.whitening - alpha @ alpha.T / y.shape[1]
        return self.kernel.gradient(self.places, self._terms, weights / 2, self._noise)


class Rprop:
    """Resilient backpropagation, which lowers a function from the signs of its gradients."""

    def __init__(self, logs: Array) -> None:
        self.logs, self._steps, self._signs = logs, np.full(len(logs), FIRST_STEP), 0 * logs

    def step(self, gradient: Array) -> None:
        signs = np.sign(gradient)
        agreement = signs * self._signs
        factors = np.where(agreement > 0, LONGER, np.where(agreement < 0, SHORTER, 1.0))
        self._steps = np.minimum(self._steps * factors, LONGEST_STEP)
        self.logs = np.clip(self.logs - signs * self._steps, -30, 15)
        self._signs = signs * (agreement >= 0)


def inverse_of_triangle(lower: Array) -> Array:
    """By halves, which takes a third of the time of NumPy's general inverse."""
    half = len(lower) // 2
    if half < 16:
        return np.asarray(np.linalg.inv(lower), float)
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = inverse_of_triangle(lower[:half, :half])
    second = inverse[half:, half:] = inverse_of_triangle(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse


def squared_distances(first: Array, second: Array) -> Array:
    """Between all rows of the one and all rows of the other. They should lie around 0."""
    squares = -2 * first @ second.T
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    squares += np.einsum("ij,ij->i", second, second)
    return np.maximum(squares, 0, out=squares)
