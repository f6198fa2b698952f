"""A Gaussian process for the objectives and the nearest limits, around one point.

For steps u and v from that point, in typical distances of a sample, the covariance is

    k(u, v) = a (1 + u·v) + b ((u·v)² + p(u)·p(v)) + c M(|u - v|) + d Σᵢ M(|uᵢ - vᵢ|) / n,

where p holds the squares and cubes of single variables, and M is Matérn's function of order 5/2
(Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapter 4). Each term has a
part that all names share, a part for each name, and a part for each combination of names. So a
name inherits the shape that others have shown, until its own points say otherwise.

A few fixed sets of weights (a, b, c, d) and a few monotone warps of the output are tried. Each
output takes the pair that best predicts the samples left out one at a time (Rippa, 1999). That
costs one inverse for each set of weights, and no search.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.kriging.samples import Samples, SampleSet, squared_distances

PRIORS = np.array(
    [[10, 1, 1e-3, 0, 1e-11], [1, 0.1, 3, 0, 1e-9], [1, 1, 1, 0, 1e-2], [1, 0.3, 0.03, 2, 1e-6]]
)
"""Weights of the kernel's terms and the noise: for polynomial, curved, rugged and wavy outputs."""

FAR_NOISE = 1e-4
"""Times the Matérn weight and the distance to the 8th power: far samples need not be met."""

STRETCH = 1e-3
"""In typical distances: a difference is stretched to this, to stand out from the noise."""

SPARE_CONSTRAINTS = 20
"""So many more than there are variables are modelled."""

SQUARES, CUBES = 3.0, 0.3
"""Prior variances of a single variable's powers: many outputs are nearly sums over variables."""

DECAY = 1.5
"""Of the Matérn term, per typical distance of a sample. More follows finer detail."""

OWN_DECAY, MOST_SUMMED = 4.0, 20
"""The same for a single variable. With more variables the samples are too few for that term."""

SHARES = np.array([[1.0, 1.0, 0.1], [1.0, 0.1, 0.03], [0.3, 0.3, 0.4], [0.7, 0.2, 0.1]])
"""For each term: the variances of the shared part, of the names' and of the combination's."""

KINDS = 4
"""``Warp.candidates`` has so many for each output."""

MOST_GROWTH = 30.0
"""A logarithm is cut off here, so that no prediction overflows."""


class Model:
    """The first sample is the centre, where it is exact. Raises ``LinAlgError`` if none fits.

    Outputs are given as changes from the centre's, in ``units``, and so are the limits.
    """

    def __init__(self, source: SampleSet, samples: Samples) -> None:
        self.box, layout = source.box, source.archive.layout
        self.objectives = count = self.box.problem.objectives
        self._ordered = ~self.box.named
        self.centre, is_difference = samples.u[0], samples.is_difference
        is_difference[0] = False
        distances = np.linalg.norm((samples.u - self.centre) * self._ordered, axis=1)[
            ~is_difference
        ]
        self.scale = _typical(distances[:, None]).item()
        """The typical distance of a sample."""

        changes = samples.outputs - samples.outputs[0]
        units = _typical(np.abs(changes[~is_difference]))
        lower, upper = (
            (side - samples.outputs[0, count:]) / units[count:]
            for side in (layout.lower, layout.upper)
        )
        most = len(self.centre) + SPARE_CONSTRAINTS
        nearest = np.argsort(np.minimum(-lower, upper), kind="stable")[:most]
        columns = np.append(np.arange(count), count + nearest)
        self.lower, self.upper, self.units = lower[nearest], upper[nearest], units[columns]
        self.base = samples.outputs[0, columns]

        lengths = np.linalg.norm(samples.offset, axis=1, keepdims=True) + 1e-300
        further = np.maximum(STRETCH * self.scale / lengths - 1, 0) * is_difference[:, None]
        places = self._scaled(samples.u + further * samples.offset)
        y = (changes + further * samples.change)[:, columns] / self.units
        self._kernel = Kernel(*places)
        self._fit(places, y, ~is_difference)

    def predict(self, points: Array) -> Array:
        terms = self._kernel(*self._scaled(points))
        return self._warp.backward((terms @ self._weights).sum(axis=0) - self._offset)

    def derivatives(self, point: Array, y: Array) -> tuple[Array, Callable[[Array], Array]]:
        """As the kernel's, for steps in units of ``scale``. ``y`` is the prediction there."""
        ((u,), (names,)), slope = self._scaled(point[None]), self._warp.slope(y)
        inner, curvature = self._kernel.derivatives(u, names, self._weights)

        def hessian(factors: Array) -> Array:
            factors = factors * slope
            return curvature(factors) + (inner.T * (factors * self._warp.rate)) @ inner

        return slope[:, None] * inner, hessian

    def violations(self, y: Array) -> Array:
        """By how much each row of predictions breaks the limit that it breaks most."""
        constraints = y[:, self.objectives :]
        excess = np.maximum(constraints - self.upper, self.lower - constraints)
        return excess.max(axis=1, initial=0.0)

    def covariance(self, points: Array) -> Array:
        """Of the first objective between the points, on its warped scale."""
        places = self._scaled(points)
        prior, across = (
            np.tensordot(self._prior, kernel(*places), 1)
            for kernel in (Kernel(*places), self._kernel)
        )
        return self._variance * (prior - across @ self._inverse @ across.T)

    def warped(self, first_objective: Array) -> Array:
        return Warp(self._warp.rate[0]).forward(first_objective)

    def _scaled(self, points: Array) -> tuple[Array, Array]:
        """The steps from the centre in the variables that have an order, and the names."""
        return (points - self.centre)[:, self._ordered] / self.scale, points[:, ~self._ordered]

    def _fit(self, places: tuple[Array, Array], y: Array, is_plain: Mask) -> None:
        terms, squares = self._kernel(*places), np.sum(places[0] ** 2, axis=1)
        count, outputs = len(y), np.arange(y.shape[1])
        warps, y = Warp.candidates(y, -self.base / self.units), np.tile(y, KINDS)
        z, nearness = warps.forward(y), is_plain / (0.3 + squares)
        inverses, weights, errors = [], [], []
        for *prior, noise in PRIORS:
            matrix = np.tensordot(prior, terms, 1)
            matrix.flat[:: count + 1] *= 1 + 1e-13
            matrix.flat[:: count + 1] += noise + FAR_NOISE * prior[2] * squares**4
            inverses.append(np.linalg.inv(matrix))
            weights.append(inverses[-1] @ z)
            left_out = warps.backward(z - weights[-1] / inverses[-1].diagonal()[:, None])
            errors.append((nearness @ np.sqrt(np.abs(left_out - y)) / nearness.sum()) ** 2)
        table = np.nan_to_num(np.reshape(errors, (-1, len(outputs))), nan=np.inf)
        priors, kinds = np.divmod(table.argmin(axis=0), KINDS)
        chosen = kinds * len(outputs) + outputs
        solved = np.array(weights)[priors, :, chosen].T
        self.errors: Array = table.min(axis=0)
        """What each output's prediction is typically off by."""
        self._warp = Warp(warps.rate[chosen])
        self._weights = PRIORS[priors, :-1].T[:, None] * solved
        self._offset = (terms[:, :1] @ self._weights).sum(axis=0)
        self._prior, self._inverse = PRIORS[priors[0], :-1], inverses[priors[0]]
        self._variance = abs(float(solved[:, 0] @ z[:, chosen[0]])) / count
        if not np.isfinite(self._weights).all():
            raise np.linalg.LinAlgError


def _typical(sizes: Array) -> Array:
    """Each column's median without its zeros, or 1."""
    zeros, ordered = (sizes == 0).sum(axis=0), np.sort(sizes, axis=0)
    middle = np.minimum((zeros + len(sizes)) // 2, len(sizes) - 1)
    medians = ordered[middle, np.arange(sizes.shape[1])]
    return np.where(medians > 0, medians, 1.0)


class Kernel:
    """Between the samples and other points. Its terms are stacked along the first axis."""

    def __init__(self, u: Array, names: Array) -> None:
        self._u, self._names = u, names
        self._powers, dim = _powers(self._u), self._u.shape[1]
        self._summed, self._decay = dim * (dim <= MOST_SUMMED), OWN_DECAY * dim**0.5

    def __call__(self, u: Array, names: Array) -> Array:
        """An array of the shape ``(4, points, samples)``."""
        terms = np.zeros((4, len(u), len(self._u)))
        products = u @ self._u.T
        terms[0] = 1 + products
        terms[1] = products * products + _powers(u) @ self._powers.T
        terms[2] = _matern(DECAY * np.sqrt(squared_distances(u, self._u)))
        for i in range(self._summed):
            terms[3] += _matern(self._decay * np.abs(u[:, i, None] - self._u[:, i])) / self._summed
        return terms * self._kinship(names) if self._names.shape[1] else terms

    def derivatives(
        self, u: Array, names: Array, weights: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """At one point, for ``(4, samples, outputs)`` weights.

        Returns the Jacobian, and a function from a factor for each output to their sum's Hessian.
        """
        if self._names.shape[1]:
            weights = weights * self._kinship(names[None]).transpose(0, 2, 1)
        plane, curved, matern, summed = weights
        samples, dim = self._u, len(u)
        offsets = DECAY * (u - samples)
        r = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        fading = np.exp(-r) / 3
        powers = self._powers.T @ curved
        squares = SQUARES**0.5 * powers[:dim] + powers[-1]
        cubes = CUBES**0.5 * powers[dim:-1] * u[:, None]
        jacobian = samples.T @ (plane + 2 * (samples @ u)[:, None] * curved)
        jacobian += u[:, None] * (2 * squares + 3 * cubes)
        jacobian -= DECAY * (offsets.T * ((1 + r) * fading)) @ matern
        apart = self._decay * (u - samples).T
        gaps = np.abs(apart)
        shares = np.exp(-gaps) * (self._summed / max(dim, 1) ** 2 / 3)
        jacobian -= self._decay * (apart * (1 + gaps) * shares) @ summed

        def hessian(factors: Array) -> Array:
            pulls = DECAY**2 * fading * (matern @ factors)
            diagonal = (2 * squares + 6 * cubes) @ factors - pulls @ (1 + r)
            diagonal -= self._decay**2 * ((1 + gaps - gaps**2) * shares) @ (summed @ factors)
            mixed = 2 * (samples.T * (curved @ factors)) @ samples + (offsets.T * pulls) @ offsets
            return mixed + np.diag(diagonal)

        return jacobian.T, hessian

    def _kinship(self, names: Array) -> Array:
        count = names.shape[1]
        alike = sum(names[:, [i]] == self._names[:, i] for i in range(count)) / count
        shared, own, combined = SHARES.T[:, :, None, None]
        return shared + own * alike + combined * (alike == 1)


def _matern(r: Array) -> Array:
    return (1 + r * (1 + r / 3)) * np.exp(-r)


def _powers(u: Array) -> Array:
    squares = u * u
    return np.column_stack([SQUARES**0.5 * squares, CUBES**0.5 * squares * u, squares.sum(axis=1)])


class Warp(NamedTuple):
    """For each column, ``log(1 + rate * y) / rate``, which is ``y`` itself at the rate 0."""

    rate: Array

    @classmethod
    def candidates(cls, y: Array, zero: Array) -> Warp:
        """For ``y`` tiled ``KINDS`` times. It is about 1 in size, and ``zero`` is the user's 0."""
        low, high = y.min(axis=0), y.max(axis=0)
        is_positive = (zero < low - 1e-6) & (zero > low - 10)
        poles = [low - 1, np.where(is_positive, zero, low - 0.1), high + 0.5]
        return cls(np.concatenate([0 * low, *(-1 / pole for pole in poles)]))

    def forward(self, y: Array) -> Array:
        return np.where(self.rate == 0, y, np.log1p(self.rate * y) / self._divisor)

    def backward(self, z: Array) -> Array:
        grown = np.expm1(np.minimum(self.rate * z, MOST_GROWTH))
        return np.where(self.rate == 0, z, grown / self._divisor)

    def slope(self, y: Array) -> Array:
        """Of ``backward``, where it gives ``y``. Its second derivative is ``rate`` times this."""
        return 1 + self.rate * y

    @property
    def _divisor(self) -> Array:
        return np.where(self.rate == 0, 1.0, self.rate)
