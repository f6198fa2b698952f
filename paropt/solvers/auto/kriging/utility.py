"""What a model's predictions are worth: how far they reach beyond the front, and within the limits.

Objectives are scaled as ``front`` scales them. Seen from a reference point r behind the front, a
point y *reaches* min_k (r_k - y_k) / λ_k in the direction λ. The hypervolume of a set of points is
in proportion to the mean over all directions of the largest reach to the power of the number of
objectives (Deng and Zhang, 2019). So one formula gives the gain in hypervolume for any number of
objectives, and for one objective it gives the improvement on the best value.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.result.means import room_to_pass
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.kriging.front import Front
from paropt.solvers.auto.kriging.model import Model, Prediction
from paropt.solvers.auto.kriging.samples import NO_SAMPLES, Samples

REFERENCE = 1.25
"""Beyond the nadir, which is at 1, so that a point gains by making the front longer."""

FEWEST_REPLICATES = 4
"""Under noise the model aims as far inside each limit as the confirming runs need. Fewer runs than
these confirm hardly any point, and are not worth a design that is still more cautious."""

NOISE_SHARE, NOISE_POINTS = 0.25, 24
"""The noise at a limit is that of this share of the window's points, and of at least so many.
Estimates from fewer scatter, and the search would be drawn to places where they are too low."""

YOUNG, MOST_LACKING = 3, 4.0
"""A front of fewer points is taken to extend as far as the samples' objectives spread. Later it is
taken to lack at most so many times its extent, and less with each point."""

NEAR_EQUALITY = 0.2
"""In the model's deviations: a mean this near to an equality is taken to meet it."""

PENALTY = 3.0
"""On a violation, where it and the objective are both in units of their typical change."""


class Utility:
    """``front`` is the measured one. Under noise there is none, and the model's means make one.

    ``stretch`` is a factor on the front's extent, and so moves the reference point back.
    """

    def __init__(
        self, model: Model, front: Front | None, replicates: int, stretch: float = 1.0
    ) -> None:
        self.model, window = model, model.window
        self._replicates = max(replicates, FEWEST_REPLICATES)
        self._count, self._head = model.box.problem.objectives, window.head
        self._is_latent = self._head == 1 and not window.is_fit
        self._is_band = model.upper - model.lower < np.inf
        self.estimates = NO_SAMPLES
        """Under noise: the window's points, with the model's objectives and values."""
        self.front = self._estimate_front() if front is None else front
        seen = self._objectives(model.latent(window.outputs)[:, : self._head])
        self._floor, self._reference = np.array(-np.inf), REFERENCE
        if self._count > 1:
            self._scale_by_front(seen, stretch)
        else:
            self._ideal, span = seen.min(axis=0), float(np.ptp(seen))
            self._extent = np.array([np.median(seen) - seen.min() or span or 1.0])
            self._reference = span / float(self._extent[0]) + 1
        best = self.front.samples.outputs[:, : self._count].reshape(-1, self._count)
        best = model.latent(best) if self._is_latent else best
        self.incumbents: Array = (best - self._ideal) / self._extent
        """The front's scaled objectives."""

    def _estimate_front(self) -> Front:
        model, window, front = self.model, self.model.window, Front(self._count)
        prediction = model.predict(window.u)
        violations = self.violations(window.u, prediction, 0.0)
        objectives = window.objectives(model.outputs(prediction.mean[:, : self._head]))
        values = np.where(violations > 0, INFEASIBLE * (1 + violations), objectives[:, 0])
        self.estimates = Samples(window.u, objectives, values)
        front.add(self.estimates)
        return front

    def _scale_by_front(self, seen: Array, stretch: float) -> None:
        front, (low, high) = self.front, np.quantile(seen, [0.25, 0.75], axis=0)
        lacking = np.maximum(high - low - front.extent, 0)
        if len(front) >= YOUNG:
            lacking = np.minimum(lacking, MOST_LACKING * front.extent) * YOUNG / len(front)
        self._ideal, self._extent = front.ideal, stretch * (front.extent + lacking)
        # A least value that several samples share, such as a violation of 0, is a floor. The
        # model does not know that, and would promise gains below it again and again.
        heights = (seen - self._ideal) / self._extent
        is_floor = (np.sum(np.abs(heights) < 1e-9, axis=0) > 2) & (heights.min(axis=0) > -1e-9)
        self._floor = np.where(is_floor & (stretch == 1), 0.0, -np.inf)

    def _objectives(self, head: Array) -> Array:
        """One objective is judged by its latent value, so that gains count as its warp has them."""
        return head if self._is_latent else self.model.window.objectives(self.model.outputs(head))

    def scaled(self, latent: Array) -> Array:
        """The objectives, from latent values along the last axis."""
        scaled = (self._objectives(latent[..., : self._head]) - self._ideal) / self._extent
        return np.maximum(scaled, self._floor)

    def optimistic(self, prediction: Prediction, optimism: Array) -> Array:
        """The scaled objectives less so many standard deviations: ``(optimism, points, k)``."""
        mean, deviation = (each[:, : self._head] for each in prediction)
        if self._head == self._count and not self.model.window.is_fit:
            return self.scaled(mean - optimism[:, None, None] * deviation)
        scaled = self.scaled(mean)
        spread = np.abs(self.scaled(mean + np.where(mean, np.sign(mean), 1) * deviation) - scaled)
        return scaled - optimism[:, None, None] * spread

    def reach(self, scaled: Array, directions: Array) -> Array:
        """Both have the objectives along their last axis, and are broadcast over the others."""
        behind = self._reference - scaled
        reach = behind[..., 0] / directions[..., 0]
        for k in range(1, self._count):
            np.minimum(reach, behind[..., k] / directions[..., k], out=reach)
        return reach

    def limits(self, points: Array, deviation: Array) -> tuple[Array, Array]:
        """The latent limits to aim at. A band is at least as wide as the model's ``deviation``."""
        lower, upper = self.model.lower, self.model.upper
        inside: Array | float = 0.0
        if self.model.box.problem.noisy and len(lower):
            neighbours = max(NOISE_POINTS, int(NOISE_SHARE * len(self.model.window.u)))
            noise = self.model.noise(points, neighbours)[:, self._head :]
            inside = room_to_pass(self._replicates) * noise
        inside = np.where(
            self._is_band, np.minimum(inside, (upper - lower) / 2 - deviation), inside
        )
        return lower + inside, upper - inside

    def violations(self, points: Array, prediction: Prediction, optimism: Array | float) -> Array:
        """The largest one of each point, if each limit is widened by so many deviations."""
        mean, deviation = (each[:, self._head :] for each in prediction)
        lower, upper = self.limits(points, deviation / 2)
        excess = np.maximum(mean - upper, lower - mean) - np.multiply.outer(optimism, deviation)
        return np.minimum(excess.max(axis=-1, initial=0.0), 1e6)

    def meets_limits(self, points: Array, prediction: Prediction, draws: Array) -> Mask:
        """For each of the ``draws`` of deviations from the mean, and each point.

        Hardly a draw would meet an equality, so there the mean decides.
        """
        mean, deviation = (each[:, self._head :] for each in prediction)
        is_equality = self.model.upper - self.model.lower < deviation
        lower, upper = self.limits(points, NEAR_EQUALITY * deviation)
        values = mean + draws[..., self._head :] * ~is_equality
        return np.asarray(((lower <= values) & (values <= upper)).all(axis=-1))
