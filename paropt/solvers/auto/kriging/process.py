"""A Gaussian process with one kernel, for any number of outputs.

The notation is that of Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006).
For two points p and q whose ordered variables lie in [-1, 1], the covariance is

    k(p, q) = a M(r) + (b + c s) N₁ + (d s² + Σᵢ vᵢ Σₘ eₘ φₘ(pᵢ) φₘ(qᵢ)) N₂,
    r² = Σᵢ wᵢ (pᵢ - qᵢ)²,   s = Σᵢ vᵢ pᵢ qᵢ.

- M is Matérn's function of order 5/2 (eq. 4.17). It can follow any smooth output. For a variable
  that holds categories, pᵢ - qᵢ is 1 if the categories differ, and 0 otherwise.
- The terms in s are a plane and a quadratic. They let a few points locate a bowl's minimum.
- The φ are the square and some cosines of one variable. They serve outputs that are nearly sums of
  functions of single variables, which need far fewer points than others.
- N₁ and N₂ fall with the share of categorical variables in which p and q differ. So a category
  inherits the shape that other categories have shown, until its own points say otherwise.

The *hyperparameters* are the weights a to e, the noise, and the relevances wᵢ and vᵢ of the
variables. The vector θ holds their logarithms. It is trained to maximize the marginal likelihood
(eq. 5.8) times a log-normal prior. Each output scales the kernel by its own maximum-likelihood
variance, so outputs of any size can share a kernel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Mask

WEIGHTS = np.array(
    [
        [0.0, 4.0],  # a
        [0.0, 2.0],  # b
        [-1.0, 4.0],  # c
        [-3.0, 4.0],  # d
        [-1.0, 4.0],  # e of the squares
        [-1.0, 3.0],  # e of cosines whose variance falls with the fourth power of their frequency
        [-5.0, 3.0],  # e of cosines that all have one variance
    ]
)
"""The prior mean and standard deviation of the logarithm of each weight."""

EXACT_NOISE, RANDOM_NOISE = (-14.0, 6.0), (-4.0, 3.0)
"""The prior mean and standard deviation of the logarithm of the noise, for outputs that are exact
and for those that are random. In an exact output, the noise is a *nugget*: it stands for detail
that is too fine for the kernel."""

RELEVANCE, RELEVANCE_SPREAD, COMMON_SPREAD, COUPLING = 0.5, 1.0, 1.5, 0.5
"""The prior of log wᵢ has the mean ``RELEVANCE - log(dim)``. Each log wᵢ deviates from the average
of all by ``RELEVANCE_SPREAD``, and that average deviates from the prior mean by ``COMMON_SPREAD``.
The prior mean of log vᵢ is ``COUPLING`` times the deviation of log wᵢ."""

HEAVY_TAILS = 3.0
"""The deviations of the single relevances follow Student's distribution with so many degrees of
freedom. Its heavy tails let a variable that does nothing drop out."""

COSINES, MOST_FEATURES = 14, 160
"""The most cosines for one variable, and for all variables together. The time of every prediction
grows with their number."""

CATEGORY_VARIANCES = np.array([[1.0, 1.0, 0.3], [1.0, 0.3, 0.1]])
"""A row for N₁ and one for N₂. Each is the sum of three variances: one that all points share, one
in proportion to the categories that agree, and one that counts only if all categories agree."""

JITTER = 1e-11
"""This share of the largest variance is added to the diagonal of a covariance matrix, so that the
matrix stays positive definite in spite of rounding."""

FIRST_STEP, LONGEST_STEP, LONGER, SHORTER = 0.5, 3.0, 1.5, 0.5
"""The first and the longest step of ``Rprop`` in an entry of θ, and the factors by which a step
grows and shrinks."""


class Inputs(NamedTuple):
    """Points, prepared as the arguments of a kernel. Several kernels can share this work."""

    ordered: Array
    """The variables that have an order, with a row for each point."""
    categories: Array
    features: Array
    """The values of the φₘ, with the shape ``(points, ordered variables, m)``."""

    @classmethod
    def of(cls, points: Array, named: Mask) -> Inputs:
        """Prepares the points. ``named`` says which of their variables are categorical."""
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
    """The covariance function k, for inputs that have the same variables as ``like``.

    ``theta`` holds the logarithms of the seven ``WEIGHTS``, of the noise, of the wᵢ (first those of
    the ordered variables), and of the vᵢ.
    """

    def __init__(self, theta: Array, like: Inputs) -> None:
        self.theta, (_, ordered, features), values = theta, like.features.shape, np.exp(theta)
        self._a, self._b, self._c, self._d, *weights, self.noise = values[:8].tolist()
        self._w, self._v = np.split(values[8:], [len(theta) - 8 - ordered])
        self._v = self._v / max(ordered, 1)
        frequencies = np.arange(features, dtype=float)
        self._spectra = np.array(weights)[:, None] * [
            frequencies == 0,
            np.append(0, frequencies[1:] ** -4),
            frequencies > 0,
        ]
        self._feature_variances = np.outer(self._v, self._spectra.sum(axis=0)).ravel()

    def __call__(self, first: Inputs, second: Inputs) -> Array:
        """Returns the covariances between two sets of points, without the noise."""
        return self.with_terms(first, second)[0]

    def variances(self, inputs: Inputs) -> Array:
        """Returns k(p, p) for each point p."""
        s, (n1, n2) = inputs.ordered**2 @ self._v, self._category_factors(1.0, inputs)
        sums = inputs.features.reshape(len(inputs), -1) ** 2 @ self._feature_variances
        return self._a + (self._b + self._c * s) * n1 + (self._d * s * s + sums) * n2

    def gradient(self, inputs: Inputs, terms: _Terms, weights: Array, noise: Array) -> Array:
        """Returns the gradient of ``sum(weights * K)`` with respect to θ.

        K is the covariance matrix of the inputs, with ``noise`` added to its diagonal.
        """
        u, flat = inputs.ordered, inputs.features.reshape(len(inputs), -1)
        n1, n2 = weights * terms.n1, weights * terms.n2
        by_square = weights * (terms.decay * (1 + terms.r)) * (-5 / 6 * self._a)
        by_w = 2 * (by_square.sum(axis=0) @ (u * u) - np.sum(u * (by_square @ u), axis=0))
        differing = [by_square[c[:, None] != c].sum() for c in inputs.categories.T]
        by_feature = np.sum(flat * (n2 @ flat), axis=0).reshape(inputs.features.shape[1:])
        n2 *= terms.s
        by_v = np.sum(u * ((self._c * n1 + 2 * self._d * n2) @ u), axis=0)
        return np.concatenate(
            [
                [np.vdot(weights, terms.matern), self._b * n1.sum()],
                [self._c * np.vdot(n1, terms.s), self._d * np.vdot(n2, terms.s)],
                self._spectra @ (self._v @ by_feature),
                [weights.diagonal() @ noise],
                self._w * np.append(by_w, differing),
                self._v * (by_v + by_feature @ self._spectra.sum(axis=0)),
            ]
        )

    def with_terms(self, first: Inputs, second: Inputs) -> tuple[Array, _Terms]:
        """Returns the covariances, and the intermediate results that ``gradient`` needs."""
        ordered, scales = len(self._v), np.sqrt(self._w[: len(self._v)])
        squares = squared_distances(first.ordered * scales, second.ordered * scales)
        alike: Array | float = 0.0
        pairs = zip(self._w[ordered:], first.categories.T, second.categories.T, strict=True)
        for relevance, own, other in pairs:
            differs = own[:, None] != other
            squares += relevance * differs
            alike = alike + ~differs
        n1, n2 = self._category_factors(alike / max(first.categories.shape[1], 1), first)
        squares *= 5
        r = np.sqrt(squares)
        decay = np.exp(-r)
        matern = (self._a + r * self._a + squares * (self._a / 3)) * decay
        s = (first.ordered * self._v) @ second.ordered.T
        flat = first.features.reshape(len(first), -1) * self._feature_variances
        sums = flat @ second.features.reshape(len(second), -1).T
        if first.categories.shape[1]:
            sums = (self._b + self._c * s) * n1 + (self._d * s * s + sums) * n2
        else:
            sums += (self._d * s + self._c) * s + self._b
        return sums + matern, _Terms(matern, r, decay, s, n1, n2)

    @staticmethod
    def _category_factors(alike: Array | float, like: Inputs) -> list[Array | float]:
        """Returns N₁ and N₂. ``alike`` is the share of the categorical variables that agree."""
        if not like.categories.shape[1]:
            return [1.0, 1.0]
        return [
            shared + own * alike + both * (alike == 1) for shared, own, both in CATEGORY_VARIANCES
        ]


class _Terms(NamedTuple):
    """The parts of the kernel's formula, for all pairs of points.

    ``r`` includes the factor √5, ``decay`` is exp(-r), and ``matern`` includes the weight a.
    """

    matern: Array
    r: Array
    decay: Array
    s: Array
    n1: Array | float
    n2: Array | float


class Prior:
    """The prior distribution of a kernel's θ. Training starts from its ``mode``."""

    def __init__(self, like: Inputs, noisy: bool) -> None:
        self._ordered = like.ordered.shape[1]
        self._dim = dim = self._ordered + like.categories.shape[1]
        rows = np.vstack([WEIGHTS, RANDOM_NOISE if noisy else EXACT_NOISE])
        self._means, self._spreads = rows.T
        self._relevance = RELEVANCE - np.log(dim)
        self.mode = np.concatenate([self._means, [self._relevance] * dim, [0] * self._ordered])

    def gradient(self, theta: Array) -> Array:
        """Returns the gradient of the negative logarithm of the prior density."""
        w, v = theta[8 : 8 + self._dim], theta[8 + self._dim :]
        common = w.mean()
        by_v = _student_gradient(v - COUPLING * (w - common)[: self._ordered])
        by_w = _student_gradient(w - common)
        by_w[: self._ordered] -= COUPLING * by_v
        by_w += (common - self._relevance) / COMMON_SPREAD**2 / self._dim - by_w.mean()
        return np.concatenate([(theta[:8] - self._means) / self._spreads**2, by_w, by_v])


def _student_gradient(deviations: Array) -> Array:
    """Returns the derivative of the negative logarithm of Student's density."""
    return (HEAVY_TAILS + 1) * deviations / (HEAVY_TAILS * RELEVANCE_SPREAD**2 + deviations**2)


class Process:
    """A kernel together with the factorized covariance matrix of the samples.

    Each sample has ``noise_share`` times the kernel's noise. The constructor raises ``LinAlgError``
    if the matrix is not positive definite.
    """

    def __init__(self, kernel: Kernel, inputs: Inputs, noise_share: float = 1.0) -> None:
        self.kernel, self.inputs = kernel, inputs
        self._noise = np.full(len(inputs), kernel.noise * noise_share)
        matrix, self._terms = kernel.with_terms(inputs, inputs)
        matrix.flat[:: len(matrix) + 1] += self._noise + JITTER * matrix.diagonal().max()
        factor = np.asarray(np.linalg.cholesky(matrix), float)
        self.log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        self.whitening = inverse_of_triangle(factor)
        """The inverse of the Cholesky factor. It turns the samples' values into independent
        ones."""

    def negative_log_likelihoods(self, y: Array) -> Array:
        """Returns a number for each column of values in ``y``. A constant is left out."""
        squares = np.sum((self.whitening @ y) ** 2, axis=0)
        return (len(y) * np.log(squares + 1e-300) + self.log_determinant) / 2

    def gradient(self, y: Array) -> Array:
        """Returns the gradient of the mean negative log likelihood with respect to θ (eq. 5.9)."""
        white = self.whitening @ y
        alpha = self.whitening.T @ (white / np.sqrt(np.mean(white**2, axis=0) + 1e-300))
        weights = self.whitening.T @ self.whitening - alpha @ alpha.T / y.shape[1]
        return self.kernel.gradient(self.inputs, self._terms, weights / 2, self._noise)


class Rprop:
    """Resilient backpropagation (Riedmiller and Braun, 1993), which minimizes a function of θ.

    It uses only the signs of the gradient. The step in an entry grows while that entry's sign stays
    the same, and shrinks when the sign changes. So it needs no line search, and a few steps from
    the last model's θ are enough.
    """

    def __init__(self, theta: Array) -> None:
        self.theta, self._steps, self._signs = theta, np.full(len(theta), FIRST_STEP), 0 * theta

    def step(self, gradient: Array) -> None:
        signs = np.sign(gradient)
        agreement = signs * self._signs
        factors = np.where(agreement > 0, LONGER, np.where(agreement < 0, SHORTER, 1.0))
        self._steps = np.minimum(self._steps * factors, LONGEST_STEP)
        self.theta = np.clip(self.theta - signs * self._steps, -30, 15)
        self._signs = signs * (agreement >= 0)


def inverse_of_triangle(lower: Array) -> Array:
    """Inverts a lower triangular matrix by blocks, in a third of the time of NumPy's inverse."""
    half = len(lower) // 2
    if half < 16:
        return np.asarray(np.linalg.inv(lower), float)
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = inverse_of_triangle(lower[:half, :half])
    second = inverse[half:, half:] = inverse_of_triangle(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse


def squared_distances(first: Array, second: Array) -> Array:
    """Returns the squared distance from each row of ``first`` to each row of ``second``.

    The rows should lie around 0, because the formula loses digits far from the origin.
    """
    squares = -2 * first @ second.T
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    squares += np.einsum("ij,ij->i", second, second)
    return np.maximum(squares, 0, out=squares)
