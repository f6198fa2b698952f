"""A model around one point, and the candidates within its reach.

The reach is that of the model's samples, so it shrinks where points crowd, as a trust region does.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.fronts.state import FrontState
from paropt.solvers.auto.kriging.archive import Samples
from paropt.solvers.auto.kriging.coordinates import NAME_DISTANCE, Places
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.kriging.step import Descent

FEWEST_SAMPLES, MOST_SAMPLES = 30, 90
"""Between them, twice a quadratic's terms. A model's time grows with their cube."""

FINE = 0.08
"""With larger cells a model is for the trend, which a ripple's slope would hide."""

STENCILS = 4
"""The differences of so many are taken in as well, from whichever search took them."""

TRUSTED = 0.01
"""A model with smaller errors reaches as far as its typical sample, however they crowd."""

ROUGH = 0.1
"""In typical changes: a model with larger errors sees ripples or noise."""

RENAMING = 0.2
"""The share of the candidates that try another name."""


class Patch:
    """Raises ``LinAlgError`` if no model fits.

    With a ``cell``, it takes one sample from each cube of that size, and so reaches further.
    """

    def __init__(self, state: FrontState, centre: Samples, cell: float = 0.0) -> None:
        self._state, dim = state, state.coordinates.dim
        near, slopes = self._nearest(centre, cell)
        self._near = near.places
        self.model = Model(state.archive, near.joined(slopes))
        distances = np.sort(np.linalg.norm(near.x - centre.x, axis=1))
        crowded = float(distances[min(2 * dim + 2, near.size - 1)]) or self.model.scale
        self._error = error = float(self.model.errors[: self.model.objectives].max())
        self.radius = max(crowded, self.model.scale * TRUSTED / max(error, TRUSTED))

    def objectives(self, y: Array) -> Array:
        """Of the model's predictions, in the user's units."""
        return (self.model.base + self.model.units * y)[:, : self.model.objectives]

    def handicaps(self, places: Places, y: Array) -> Array:
        """What it would cost the scaled objectives, roughly, to come inside the limits."""
        model = self.model
        price = (model.units[: model.objectives] / self._state.front.extent).mean()
        return np.where(self.fails(places), np.inf, price * model.violations(y))

    def fails(self, places: Places) -> NDArray[np.bool_]:
        return self._state.archive.fails(places, self._near)

    def descend(
        self, start: Places, radius: float, target: Array | None = None
    ) -> tuple[Places, Array]:
        """Onto the model's front, abreast of ``target`` or of the start.

        Returns the place and its expected objectives.
        """
        model, state = self.model, self._state
        base, units = model.base[: model.objectives], model.units[: model.objectives]
        descent = Descent(model, state.coordinates, start, radius, state.front.extent / units)
        place = descent.run(None if target is None else (target - base) / units)
        return place, self.objectives(descent.y[None])[0]

    def breed(self, parents: Places, count: int, renaming: float = RENAMING) -> Places:
        """Between and beyond the parents within reach, and beside them in some variables."""
        rng, coordinates = self._state.rng, self._state.coordinates
        distances = np.linalg.norm(parents.x - self.model.centre, axis=1)
        order = np.argsort(distances, kind="stable")
        inside = int(np.count_nonzero(distances <= self.model.scale))
        first = parents.take(order[rng.integers(max(inside, 1), size=count)])
        second = parents.take(order[rng.integers(min(inside + 2, len(order)), size=count)])
        shares = rng.uniform(-0.5, 1, (count, 1)) * (rng.random((count, 1)) < 0.7)
        steps = rng.standard_normal(first.x.shape)
        steps *= rng.random(steps.shape) < rng.uniform(0.2, 1.5, (count, 1))
        steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-9
        lengths = np.maximum(1.5 * self.radius * 0.05 ** rng.random((count, 1)), coordinates.step)
        x = first.x + shares * (second.x - first.x) + lengths * steps
        return coordinates.snap(Places(x, coordinates.rename(first.names, renaming, rng)))

    @property
    def is_rough(self) -> bool:
        """Whether the model is good for ranking candidates at best, and not for its slopes."""
        return self._error > ROUGH

    @property
    def is_at_a_limit(self) -> bool:
        return bool((np.minimum(-self.model.lower, self.model.upper) < ROUGH).any())

    def _nearest(self, centre: Samples, cell: float) -> tuple[Samples, Samples]:
        """The centre with its neighbours, and the differences among them."""
        samples, coordinates = self._state.archive.samples, self._state.coordinates
        squares = np.square(samples.x - centre.x).sum(axis=1)
        squares += NAME_DISTANCE**2 * (samples.names != centre.names).sum(axis=1)
        order = np.argsort(squares, kind="stable")
        order = order[squares[order] > 0]
        is_difference = samples.is_difference[order]
        plain, slopes = order[~is_difference], order[is_difference & (cell <= FINE)]
        if cell:
            cells = np.hstack([np.rint((samples.x - centre.x) / cell), samples.names])[plain]
            digests = (cells * self._state.rng.random(cells.shape[1])).sum(axis=1)
            plain = plain[np.sort(np.unique(digests, return_index=True)[1])]
        dim = coordinates.dim
        terms = (dim + 1) * (dim + 2) // 2 + (dim + 1) * int(coordinates.counts.sum())
        plain = plain[: min(max(2 * terms, FEWEST_SAMPLES), MOST_SAMPLES)]
        slopes = slopes[: min(STENCILS * dim, MOST_SAMPLES)]
        slopes = slopes[squares[slopes] <= squares[plain].max(initial=0)]
        return centre.joined(samples.take(plain)), samples.take(slopes)
