"""A model's covariance: a plane, a curved polynomial, and Matérn 5/2 terms, whole and by variable.

Each term has a part that all names share, one for each name, and one for each combination of
names. So a name inherits the shape that others have shown, until its own points say otherwise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.kriging.coordinates import Places, squared_distances

SQUARES, CUBES = 3.0, 0.3
"""Prior variances of a single variable's powers: many outputs are nearly sums over variables."""

DECAY = 1.5
"""Of the Matérn term, per typical distance of a sample. More follows finer detail."""

OWN_DECAY, MOST_SUMMED = 4.0, 20
"""The same for a single variable. With more variables the samples are too few for that term."""

SHARES = np.array([[1.0, 1.0, 0.1], [1.0, 0.1, 0.03], [0.3, 0.3, 0.4], [0.7, 0.2, 0.1]])
"""For each term: the variances of the shared part, of the names' and of the combination's."""


class Kernel:
    """Between the samples and other points. Its terms are stacked along the first axis."""

    def __init__(self, samples: Places) -> None:
        self._u, self._names = samples
        self._powers, dim = _powers(self._u), self._u.shape[1]
        self._summed, self._decay = dim * (dim <= MOST_SUMMED), OWN_DECAY * dim**0.5

    def __call__(self, places: Places) -> Array:
        """``(4, points, samples)``"""
        u = places.x
        terms = np.zeros((4, len(u), len(self._u)))
        products = u @ self._u.T
        terms[0] = 1 + products
        terms[1] = products * products + _powers(u) @ self._powers.T
        terms[2] = _matern(DECAY * np.sqrt(squared_distances(u, self._u)))
        for i in range(self._summed):
            terms[3] += _matern(self._decay * np.abs(u[:, i, None] - self._u[:, i])) / self._summed
        return terms * self._kinship(places.names) if self._names.shape[1] else terms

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
