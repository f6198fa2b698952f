"""Scores a model's predictions against the front and against the limits.

Objectives are scaled as in ``front``. Let r be a *reference point* that is worse than the whole
front, and λ a direction with positive entries. The *reach* of a point with the objectives y is

    min_k (r_k - y_k) / λ_k.

That is how far one can go from r along -λ and still be dominated by y, so a larger reach is better.
It is also known as the hypervolume scalarization. The hypervolume of a set of points is in
proportion to the mean, over all directions, of the set's largest reach to the power of the number
of objectives (Deng and Zhang, 2019). So one formula gives the gain in hypervolume for any number of
objectives. For one objective, it gives the improvement on the best value.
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
"""Each scaled objective of the reference point. The nadir is at 1, so a point also gains by making
the front longer."""

FEWEST_REPLICATES = 4
"""Under noise, the search aims as far inside each limit as the confirming runs need, but it assumes
at least so many runs. Fewer runs confirm hardly any point, and are not worth a design that is still
more cautious."""

NOISE_SHARE, NOISE_POINTS = 0.25, 24
"""The noise of a limited output is averaged over this share of the window's points, and over at
least ``NOISE_POINTS``. Estimates from fewer points scatter, and the search would be drawn to places
where they are too low."""

YOUNG, MOST_LACKING = 3, 4.0
"""A front with fewer than ``YOUNG`` points is assumed to extend as far as the samples' objectives
spread. A larger front is assumed to lack at most ``MOST_LACKING`` times its extent, and less with
each further point."""

NEAR_EQUALITY = 0.2
"""A predicted mean meets an equality if it is within so many of the model's standard deviations."""

PENALTY = 3.0
"""The penalty parameter for a violation, where both it and the objective are measured in units of
their typical change."""


class Utility:
    """The terms of the acquisition function: a model's scaled objectives, reach and violations.

    ``front`` is the front of the measured values. A noisy problem has none, so its front is made
    from the model's means. ``replicates`` is the number of runs that will confirm a noisy answer.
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
        """Under noise, the window's points with the objectives and values that the model gives
        them."""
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
        """The scaled objectives of the front's points, which a new point has to beat."""

    def _estimate_front(self) -> Front:
        """Fills ``estimates``, and returns their front."""
        model, window, front = self.model, self.model.window, Front(self._count)
        prediction = model.predict(window.u)
        violations = self.violations(window.u, prediction, 0.0)
        objectives = window.objectives(model.outputs(prediction.mean[:, : self._head]))
        values = np.where(violations > 0, INFEASIBLE * (1 + violations), objectives[:, 0])
        self.estimates = Samples(window.u, objectives, values)
        front.add(self.estimates)
        return front

    def _scale_by_front(self, seen: Array, stretch: float) -> None:
        """Sets the scale of several objectives. ``seen`` holds their values in the window."""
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
        """Computes the objectives from the latent values of the head.

        A single objective stays latent, so that its gains are measured on the scale of its warp.
        """
        return head if self._is_latent else self.model.window.objectives(self.model.outputs(head))

    def scaled(self, latent: Array) -> Array:
        """Computes the scaled objectives from latent values, which lie along the last axis."""
        scaled = (self._objectives(latent[..., : self._head]) - self._ideal) / self._extent
        return np.maximum(scaled, self._floor)

    def optimistic(self, prediction: Prediction, optimism: Array) -> Array:
        """Returns lower confidence bounds: the scaled objectives less ``optimism`` deviations.

        The shape is ``(len(optimism), points, objectives)``.
        """
        mean, deviation = (each[:, : self._head] for each in prediction)
        if not self.model.window.is_fit:
            return self.scaled(mean - optimism[:, None, None] * deviation)
        # A sum of squares changes most if all residuals move away from 0.
        scaled = self.scaled(mean)
        spread = np.abs(self.scaled(mean + np.where(mean, np.sign(mean), 1) * deviation) - scaled)
        return scaled - optimism[:, None, None] * spread

    def reach(self, scaled: Array, directions: Array) -> Array:
        """Returns the reach of the scaled objectives in the directions.

        Both arrays have the objectives along their last axis, and are broadcast over the other
        axes.
        """
        behind = self._reference - scaled
        reach = behind[..., 0] / directions[..., 0]
        for k in range(1, self._count):
            np.minimum(reach, behind[..., k] / directions[..., k], out=reach)
        return reach

    def limits(self, points: Array, deviation: Array) -> tuple[Array, Array]:
        """Returns the lower and upper latent limits to aim at, for each point.

        Under noise they lie inside the true limits, to leave room for the confirming runs. Two
        limits of one output are kept at least ``deviation`` away from their middle.
        """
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
        """Returns each point's largest violation of limits widened by ``optimism`` deviations."""
        mean, deviation = (each[:, self._head :] for each in prediction)
        lower, upper = self.limits(points, deviation / 2)
        excess = np.maximum(mean - upper, lower - mean) - np.multiply.outer(optimism, deviation)
        return np.minimum(excess.max(axis=-1, initial=0.0), 1e6)

    def meets_limits(self, points: Array, prediction: Prediction, draws: Array) -> Mask:
        """Tells for each draw and each point whether all limits are met.

        ``draws`` holds offsets from the mean, as ``Model.draw`` gives them. Hardly any draw would
        meet an equality, so an equality is judged by the mean.
        """
        mean, deviation = (each[:, self._head :] for each in prediction)
        is_equality = self.model.upper - self.model.lower < deviation
        lower, upper = self.limits(points, NEAR_EQUALITY * deviation)
        values = mean + draws[..., self._head :] * ~is_equality
        return np.asarray(((lower <= values) & (values <= upper)).all(axis=-1))
