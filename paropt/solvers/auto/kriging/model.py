"""A Gaussian process for the objectives and the nearest constraints, around one point.

A few fixed priors and warps are tried, and each output takes the pair that best predicts the
samples left out one at a time (Rippa, 1999). That costs one inverse for each prior, and no search.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.kriging.archive import Archive, Samples
from paropt.solvers.auto.kriging.coordinates import Places
from paropt.solvers.auto.kriging.kernel import Kernel
from paropt.solvers.auto.kriging.warp import KINDS, Warp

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


class Model:
    """The first sample is the centre, where it is exact. Raises ``LinAlgError`` if none fits.

    Outputs are given as changes from the centre's, in ``units``, and so are the limits.
    """

    def __init__(self, archive: Archive, samples: Samples) -> None:
        self.objectives = count = archive.objectives
        self.centre, is_difference = samples.x[0], samples.is_difference
        is_difference[0] = False
        distances = np.linalg.norm(samples.x - self.centre, axis=1)[~is_difference]
        self.scale = _typical(distances[:, None]).item()
        """The typical distance of a sample."""

        changes = samples.outputs - samples.outputs[0]
        units = _typical(np.abs(changes[~is_difference]))
        lower, upper = (
            (side - samples.outputs[0, count:]) / units[count:]
            for side in (archive.lower, archive.upper)
        )
        most = len(self.centre) + SPARE_CONSTRAINTS
        nearest = np.argsort(np.minimum(-lower, upper), kind="stable")[:most]
        columns = np.append(np.arange(count), count + nearest)
        self.lower, self.upper, self.units = lower[nearest], upper[nearest], units[columns]
        self.base = samples.outputs[0, columns]

        lengths = np.linalg.norm(samples.offset, axis=1, keepdims=True) + 1e-300
        further = np.maximum(STRETCH * self.scale / lengths - 1, 0) * is_difference[:, None]
        u = (samples.x + further * samples.offset - self.centre) / self.scale
        y = (changes + further * samples.change)[:, columns] / self.units
        self._kernel = Kernel(Places(u, samples.names))
        self._fit(Places(u, samples.names), y, ~is_difference)

    def predict(self, places: Places) -> Array:
        terms = self._kernel(self._scaled(places))
        return self._warp.backward((terms @ self._weights).sum(axis=0) - self._offset)

    def derivatives(
        self, x: Array, names: Array, y: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """As the kernel's, for steps in units of ``scale``. ``y`` is the prediction at ``x``."""
        u, slope = (x - self.centre) / self.scale, self._warp.slope(y)
        inner, curvature = self._kernel.derivatives(u, names, self._weights)

        def hessian(factors: Array) -> Array:
            factors = factors * slope
            return curvature(factors) + (inner.T * (factors * self._warp.bend)) @ inner

        return slope[:, None] * inner, hessian

    def violations(self, y: Array) -> Array:
        """The largest of each row."""
        constraints = y[:, self.objectives :]
        excess = np.maximum(constraints - self.upper, self.lower - constraints)
        return excess.max(axis=1, initial=0.0)

    def covariance(self, places: Places) -> Array:
        """Of the first objective between the places, on its warped scale."""
        places = self._scaled(places)
        prior, across = (
            np.tensordot(self._prior, kernel(places), 1)
            for kernel in (Kernel(places), self._kernel)
        )
        return self._variance * (prior - across @ self._inverse @ across.T)

    def warped(self, first_objective: Array) -> Array:
        return Warp(self._warp.bend[0]).forward(first_objective)

    def _scaled(self, places: Places) -> Places:
        return Places((places.x - self.centre) / self.scale, places.names)

    def _fit(self, places: Places, y: Array, is_plain: NDArray[np.bool_]) -> None:
        terms, squares = self._kernel(places), np.sum(places.x**2, axis=1)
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
        self._warp = Warp(warps.bend[chosen])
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
