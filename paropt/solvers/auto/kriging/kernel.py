"""A model's covariance: a plane, a curved polynomial and a Matérn 5/2 term, each with a weight.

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

SHARES = np.array([[1.0, 1.0, 0.1], [1.0, 0.1, 0.03], [0.3, 0.3, 0.4]])
"""For each term: the variances of the shared part, of the names' and of the combination's."""


class Kernel:
    """Between the samples and other points. Its terms are stacked along the first axis."""

    def __init__(self, samples: Places) -> None:
        self._u, self._names = samples
        self._powers = _powers(self._u)

    def __call__(self, places: Places) -> Array:
        """``(3, points, samples)``"""
        u = places.x
        terms = np.empty((3, len(u), len(self._u)))
        products = u @ self._u.T
        terms[0] = 1 + products
        terms[1] = products * products + _powers(u) @ self._powers.T
        r = DECAY * np.sqrt(squared_distances(u, self._u))
        terms[2] = (1 + r * (1 + r / 3)) * np.exp(-r)
        return terms * self._kinship(places.names) if self._names.shape[1] else terms

    def derivatives(
        self, u: Array, names: Array, weights: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """At one point, for ``(3, samples, outputs)`` weights.

        Returns the Jacobian, and a function from a factor for each output to their sum's Hessian.
        """
        if self._names.shape[1]:
            weights = weights * self._kinship(names[None]).transpose(0, 2, 1)
        plane, curved, matern = weights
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

        def hessian(factors: Array) -> Array:
            pulls = DECAY**2 * fading * (matern @ factors)
            diagonal = (2 * squares + 6 * cubes) @ factors - pulls @ (1 + r)
            mixed = 2 * (samples.T * (curved @ factors)) @ samples + (offsets.T * pulls) @ offsets
            return mixed + np.diag(diagonal)

        return jacobian.T, hessian

    def _kinship(self, names: Array) -> Array:
        count = names.shape[1]
        alike = sum(names[:, [i]] == self._names[:, i] for i in range(count)) / count
        shared, own, combined = SHARES.T[:, :, None, None]
        return shared + own * alike + combined * (alike == 1)


def _powers(u: Array) -> Array:
    squares = u * u
    return np.column_stack([SQUARES**0.5 * squares, CUBES**0.5 * squares * u, squares.sum(axis=1)])
