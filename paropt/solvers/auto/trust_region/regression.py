"""A cubic model of all outputs around one point, by Bayesian regression on secants.

**The prior.** For a step s from the centre, each output is taken to be

    y(s) = y(0) + g·s + r(s),

where the gradient g has a nearly flat prior of variance L, and r is a Gaussian process with the
covariance

    k(s, t) = Q (s·t)² + C (s·t)³ + P |s|² |t|² + Σᵢ (S sᵢ² tᵢ² + D sᵢ³ tᵢ³ + R φᵢ(s) φᵢ(t)).

The first two terms are a general quadratic and a general cubic with independent coefficients. The
third is a round bowl, which lends curvature to directions that have not been tried. The sum gives
extra weight to terms in a single variable, because many outputs are nearly sums over variables. Its
last term, φᵢ = nᵢ sᵢ² / (1 + nᵢ sᵢ), is what is left of 1 / xᵢ after its tangent, where 1 / nᵢ is
the distance to xᵢ = 0. A stress goes with 1 over a size, and no polynomial follows that.

**The observations.** Each sample a is linked to its nearest neighbour b among the samples that are
nearer to the centre, and the slope (y(a) - y(b)) / |a - b| of that secant is one observation. So a
difference of 1e-7 and a step across the box stand in one well-conditioned system.

**Their covariance.** Let a secant have the middle m and the unit direction d, and let w be the
square of half its length. Putting a, b = m ± √w d into each term gives that term's slope along the
secant exactly, without a subtraction that would lose digits:

    (s·t)²:  2 (m·t)(d·t)                    sᵢ²:  2 mᵢ dᵢ
    (s·t)³:  3 (m·t)² (d·t) + w (d·t)³       sᵢ³:  (3 mᵢ² + w dᵢ²) dᵢ
    φᵢ:      dᵢ (1 - 1 / ((1 + nᵢ aᵢ)(1 + nᵢ bᵢ)))

Taking the slope in t too, along a second secant with m', d' and w', gives the covariance K of the
two observations. The quadratic and the cubic contribute

    2 Q ((m·m')(d·d') + (m·d')(d·m')),
    C (d·d') (3 (m·m')² + 3 w' (m·d')² + 3 w (d·m')² + w w' (d·d')²) + 6 C (m·m')(m·d')(d·m').

Each other term contributes the product of its two slopes. Noise e in a sample adds ± e / |a - b| to
each secant that ends there. The terms of fourth order, which the model lacks, add a variance that
grows with |a|⁶, so far samples count for less.

**The posterior** is that of universal kriging (Rasmussen and Williams, "Gaussian Processes for
Machine Learning", section 2.7). With the directions as the rows of U, it solves

    [K   U     ] [weights]   [slopes]
    [Uᵀ  -I / L] [g      ] = [0     ],

and the inverse's lower right block is minus the covariance of g. The predicted r(t) is the weighted
sum of the slopes of k(·, t) along all secants. A fresh set of differences fixes g, and earlier sets
give the curvature. Without fresh ones this is a secant update, like Broyden's. All outputs share
the system, so a thousand limits cost little more than one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from paropt.protocol import Array

# The prior variances, for steps in units of each variable's scale. Larger ones follow the samples
# more closely, and extrapolate more wildly.
LINEAR = 1e6  # L
QUADRATIC = 1.0  # Q
CUBIC = 1.0  # C
BOWL = 1.0  # P
SQUARES = 3.0  # S
CUBES = 3.0  # D
RECIPROCALS = 1.0  # R
REMAINDER = 0.3  # of the fourth order


class Secants:
    """The secants among the samples, and the inverse of their system. No output enters here.

    ``steps`` lead from the centre to the samples. They are sorted by length, so the first is 0.
    ``noise`` is e, relative to an output's change over a unit step. ``nearness`` is n, which is 0
    for a variable that may reach 0.
    """

    def __init__(self, steps: Array, noise: float, nearness: Array) -> None:
        count, dim = len(steps) - 1, steps.shape[1]
        squares = np.einsum("ij,ij->i", steps, steps)
        gaps = squares - 2 * steps[1:] @ steps.T
        self.links = np.where(np.tri(count, count + 1, dtype=bool), gaps, np.inf).argmin(axis=1)
        a, b, self.nearness = steps[1:], steps[self.links], nearness
        self.lengths: Array = np.maximum(np.linalg.norm(a - b, axis=1), 1e-100)
        d = self.directions = (a - b) / self.lengths[:, None]
        m = self.middles = (a + b) / 2
        w = self.widths = self.lengths**2 / 4
        self.squares, self.cubes = 2 * m * d, (3 * m * m + w[:, None] * d * d) * d
        a, b = nearness * a, nearness * b
        self.reciprocals = d * (a + b + a * b) / ((1 + a) * (1 + b))

        mm, dd, md = m @ m.T, d @ d.T, m @ d.T
        cross, mixed = md * md.T, md * md * w
        kernel = 2 * QUADRATIC * (mm * dd + cross)
        kernel += CUBIC * (
            dd * (3 * (mm * mm + mixed + mixed.T) + np.outer(w, w) * dd * dd) + 6 * mm * cross
        )
        own = [
            SQUARES**0.5 * self.squares,
            CUBES**0.5 * self.cubes,
            RECIPROCALS**0.5 * self.reciprocals,
        ]
        features = np.column_stack([*own, BOWL**0.5 * self.squares.sum(axis=1)])
        errors = np.eye(count, count + 1, 1)
        errors[np.arange(count), self.links] = -1
        features = np.hstack([features, errors * (noise / self.lengths)[:, None]])
        kernel += features @ features.T
        remainder = REMAINDER * squares[1:] ** 3
        kernel.flat[:: count + 1] += remainder + 1e-12 * kernel.diagonal()

        system = np.empty((count + dim, count + dim))
        system[:count, :count], system[count:, count:] = kernel, -np.eye(dim) / LINEAR
        system[:count, count:], system[count:, :count] = d, d.T
        # The variances span many orders of magnitude, so the system is equilibrated first.
        rows = 1 / np.sqrt(kernel.diagonal() + 1e-60)
        balance = np.append(rows, 1 / np.sqrt(rows**2 @ d**2 + 1 / LINEAR))
        self.inverse: Array = (
            np.linalg.inv(system * balance * balance[:, None]) * balance * balance[:, None]
        )
        self.covariance: Array = -self.inverse[count:, count:]
        """The covariance of the gradient at the centre."""


class Regression:
    """The posterior mean of each output, as a function of the step from the centre."""

    def __init__(self, secants: Secants, outputs: Array) -> None:
        self.secants, self.centre = secants, outputs[0]
        slopes = (outputs[1:] - outputs[secants.links]) / secants.lengths[:, None]
        self.steepest: Array = np.abs(slopes).max(axis=0, initial=0.0)
        """Each output's largest slope anywhere among the samples."""
        # A second pass on what the gradients leave reproduces a linear output to its last digits.
        count, inverse = len(slopes), secants.inverse[:, : len(slopes)]
        trend = inverse[count:] @ slopes
        solution = inverse @ (slopes - secants.directions @ trend)
        self._weights, self.gradients = solution[:count], trend + solution[count:]
        """``gradients`` has a column for each output: its gradient at the centre."""
        squares = secants.squares.T @ self._weights
        self._squares = SQUARES * squares + BOWL * squares.sum(axis=0)
        self._cubes = CUBES * secants.cubes.T @ self._weights
        self._reciprocals = RECIPROCALS * secants.reciprocals.T @ self._weights

    def straighten(self, columns: Any) -> None:
        """Drops all curvature from these outputs."""
        for part in (self._weights, self._squares, self._cubes, self._reciprocals):
            part[:, columns] = 0.0

    def predict(self, s: Array) -> Array:
        """Returns all outputs at the step ``s`` from the centre."""
        k = self.secants
        p, q, near = k.middles @ s, k.directions @ s, k.nearness * s
        mixed = q * (2 * QUADRATIC * p + CUBIC * (3 * p * p + k.widths * q * q))
        own = (
            s**2 @ self._squares + s**3 @ self._cubes + (s * near / (1 + near)) @ self._reciprocals
        )
        return self.centre + (s @ self.gradients + own + mixed @ self._weights)

    def jacobian(self, s: Array) -> Array:
        """Returns the gradients at the step ``s``, with a row for each output."""
        k = self.secants
        p, q, near = k.middles @ s, k.directions @ s, k.nearness * s
        mixed = k.middles.T * (q * (2 * QUADRATIC + 6 * CUBIC * p))
        mixed += k.directions.T * (2 * QUADRATIC * p + 3 * CUBIC * (p * p + k.widths * q * q))
        own = s[:, None] * (2 * self._squares + 3 * s[:, None] * self._cubes)
        own += (near * (2 + near) / (1 + near) ** 2)[:, None] * self._reciprocals
        return (self.gradients + own + mixed @ self._weights).T

    def hessian(self, s: Array, factors: Array) -> Array:
        """Returns the Hessian at the step ``s`` of the outputs' sum, each times its factor."""
        k, weights = self.secants, self._weights @ factors
        m, d = k.middles, k.directions
        cubic = 3 * CUBIC * weights * (d @ s)
        half = (
            m.T * (weights * (2 * QUADRATIC + 6 * CUBIC * (m @ s))) + d.T * (cubic * k.widths)
        ) @ d
        half += (m.T * cubic) @ m
        own = 2 * self._squares @ factors + 6 * s * (self._cubes @ factors)
        own += 2 * k.nearness / (1 + k.nearness * s) ** 3 * (self._reciprocals @ factors)
        return half + half.T + np.diag(own)
