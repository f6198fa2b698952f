"""A cubic model of all outputs around one point, by Bayesian regression on secants.

Each sample is linked to a neighbour, and the slope along that link is one observation. So a finite
difference of 1e-8 and a step across the box stand in one well-conditioned system. A fresh stencil
fixes the Jacobian, earlier ones give the curvature, and without a stencil it is a secant update.
All outputs share the system, so a thousand constraints cost little more than one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array

# The prior variances of the coefficients, for steps in units of each variable's scale. Larger ones
# follow the samples more closely and extrapolate more wildly.
LINEAR = 1e4
QUADRATIC = 1.0
SQUARES = 3.0
"""Added for a single variable's square: many outputs are nearly sums over the variables."""
SPHERE = 1.0
"""Added for the sum of all squares, which lends curvature to directions not yet tried."""
CUBIC = 1.0
CUBES = 3.0
"""Added for a single variable's cube."""
RECIPROCALS = 1.0
"""For a positive variable: a stress goes with 1 over a size, which no polynomial follows."""
REMAINDER = 0.3
"""Of the fourth order, which counts as noise. It makes far samples count less."""


class Secants:
    """The links among samples at ``steps`` from the centre, which is the first of them.

    The steps are sorted by length. ``noise`` is relative to an output's change over a unit step.
    ``nearness`` is 1 over each variable's distance from its pole, and 0 if it has none.
    """

    def __init__(self, steps: Array, noise: float, nearness: Array) -> None:
        count, dim = len(steps) - 1, steps.shape[1]
        squares = np.einsum("ij,ij->i", steps, steps)
        gaps = squares - 2 * steps[1:] @ steps.T
        self.links = np.where(np.tri(count, count + 1, dtype=bool), gaps, np.inf).argmin(axis=1)
        along = steps[1:] - steps[self.links]
        self.lengths: Array = np.maximum(np.linalg.norm(along, axis=1), 1e-100)
        u = self.directions = along / self.lengths[:, None]
        m = self.middles = (steps[1:] + steps[self.links]) / 2
        w = self.widths = self.lengths**2 / 4
        self.squares, self.cubes = 2 * m * u, (3 * m * m + w[:, None] * u * u) * u

        mm, uu, mu = m @ m.T, u @ u.T, m @ u.T
        cross, mixed, sphere = mu * mu.T, mu * mu * w, self.squares.sum(axis=1)
        kernel = 2 * QUADRATIC * (mm * uu + cross) + SPHERE * np.outer(sphere, sphere)
        kernel += CUBIC * (3 * uu * (mm * mm + mixed + mixed.T) + 6 * mm * cross)
        kernel += CUBIC * np.outer(w, w) * uu * uu * uu
        kernel += SQUARES * self.squares @ self.squares.T + CUBES * self.cubes @ self.cubes.T
        self.nearness = nearness
        a, b = nearness * steps[1:], nearness * steps[self.links]
        self.poles = u * (a + b + a * b) / ((1 + a) * (1 + b))
        kernel += RECIPROCALS * self.poles @ self.poles.T
        ends = np.eye(count, count + 1, 1)
        ends[np.arange(count), self.links] = -1
        ends *= (noise / self.lengths)[:, None]
        kernel += ends @ ends.T
        kernel.flat[:: count + 1] += REMAINDER * squares[1:] ** 3 + 1e-12 * kernel.diagonal()

        system = np.empty((count + dim, count + dim))
        system[:count, :count], system[count:, count:] = kernel, -np.eye(dim) / LINEAR
        system[:count, count:], system[count:, :count] = u, u.T
        rows = 1 / np.sqrt(kernel.diagonal() + 1e-60)
        columns = 1 / np.sqrt(rows**2 @ u**2 + 1 / LINEAR)
        balance = np.outer(*2 * [np.append(rows, columns)])
        self._inverse = np.linalg.inv(system * balance) * balance
        self.uncertainty: Array = -self._inverse[count:, count:]
        """The covariance of the gradient at the centre."""

    def slopes(self, outputs: Array) -> Array:
        return (outputs[1:] - outputs[self.links]) / self.lengths[:, None]

    def regress(self, slopes: Array) -> list[Array]:
        """Each secant's weight in each output, and the gradients as columns."""
        return np.split(self._inverse[:, : len(slopes)] @ slopes, [len(slopes)])


class Model:
    """Predicts the outputs at a step from the centre."""

    def __init__(self, secants: Secants, outputs: Array) -> None:
        self.secants = secants
        self.centre: Array = outputs[0]
        slopes = secants.slopes(outputs)
        self.steepest: Array = np.abs(slopes).max(axis=0, initial=0.0)
        """Of each output, anywhere among the samples."""
        self._weights, self.gradients = secants.regress(slopes)
        squares = secants.squares.T @ self._weights
        self._squares = SQUARES * squares + SPHERE * squares.sum(axis=0)
        self._poles = RECIPROCALS * secants.poles.T @ self._weights
        self._cubes = CUBES * secants.cubes.T @ self._weights

    def straighten(self, columns: NDArray[np.intp]) -> None:
        """Drops all curvature from these outputs."""
        for part in (self._weights, self._squares, self._cubes, self._poles):
            part[:, columns] = 0.0

    def predict(self, step: Array) -> Array:
        p, q = self.secants.middles @ step, self.secants.directions @ step
        terms = q * (2 * QUADRATIC * p + CUBIC * (3 * p * p + self.secants.widths * q * q))
        own = step @ self.gradients + step**2 @ self._squares + step**3 @ self._cubes
        near = self.secants.nearness * step
        own += (step * near / (1 + near)) @ self._poles
        return self.centre + (own + terms @ self._weights)

    def jacobian(self, step: Array) -> Array:
        """A row for each output."""
        m, u = self.secants.middles, self.secants.directions
        p, q = m @ step, u @ step
        terms = m.T * (q * (2 * QUADRATIC + 6 * CUBIC * p))
        terms += u.T * (2 * QUADRATIC * p + 3 * CUBIC * (p * p + self.secants.widths * q * q))
        own = step[:, None] * (2 * self._squares + 3 * step[:, None] * self._cubes)
        near = self.secants.nearness * step
        own += (near * (2 + near) / (1 + near) ** 2)[:, None] * self._poles
        return (self.gradients + own + terms @ self._weights).T

    def hessian(self, step: Array, factors: Array) -> Array:
        """Of the sum of the outputs, each times its factor."""
        m, u, weights = self.secants.middles, self.secants.directions, self._weights @ factors
        p, q = m @ step, u @ step
        cubic = 3 * CUBIC * weights * q
        half = (m.T * (weights * (2 * QUADRATIC + 6 * CUBIC * p))) @ u
        half += (m.T * cubic) @ m + (u.T * (cubic * self.secants.widths)) @ u
        own = 2 * self._squares @ factors + 6 * step * (self._cubes @ factors)
        nearness = self.secants.nearness
        own += 2 * nearness / (1 + nearness * step) ** 3 * (self._poles @ factors)
        return half + half.T + np.diag(own)
