"""The problem as a trust-region search sees it around its centre, and its merit function.

The merit is the exact penalty (Nocedal and Wright, "Numerical Optimization", section 15.4)

    objective + μ · violation,

where the violation is the distance from the farthest limit that is broken. A distance is a limit's
excess divided by its slope, so the user's units do not count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.archive import Layout, excess
from paropt.solvers.auto.box import Box, Indices
from paropt.solvers.auto.known import Known
from paropt.solvers.auto.noise import Noise
from paropt.solvers.auto.qp import Solution
from paropt.solvers.auto.trust_region.regression import Regression

UNKNOWN = 10.0
"""A slope with this standard error, as a share of a typical slope, has not been measured."""

FARTHEST, FLATTEST = 10.0, 1e-4
"""A flat limit counts as at most so many steps away, so that it does not drown the others, and its
slope counts as at least this share of its steepest one."""

PRECISION, NEXT_TO_ZERO = 1e-10, 1e-14
"""A reduction below this share of the objective, or of its change over a unit step, is no gain."""

FAR_OUTSIDE = 0.05
"""In lengths of the step. From there, a lower objective cannot make up for not coming closer."""


@dataclass(frozen=True, eq=False)
class Step:
    """A move from the centre, and what the model predicts there."""

    move: Array
    radius: float
    outputs: Array
    objective: float
    violation: float
    solution: Solution
    """Of the last quadratic program. It tells which limits are active."""

    penalty: float
    """The least μ that the multipliers call for."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.move))

    @property
    def is_cut_short(self) -> bool:
        """Whether the radius ends it, and not the model's minimum."""
        return self.length >= self.radius / 2


class Cuts(NamedTuple):
    """Planes, each of which lies below (side 1) or above (side -1) the limited output it names."""

    limits: Indices
    sides: Array
    values: Array
    slopes: Array


class LocalModel:
    """Moves are from ``u``, in units of ``scale``. The limits: modelled, known, then cuts."""

    def __init__(
        self, box: Box, u: Array, scale: Array, regression: Regression, layout: Layout, noise: Noise
    ) -> None:
        self.box, self.u, self.scale = box, u, scale
        self.regression, self.layout, self.outputs = regression, layout, regression.centre
        self.objective = float(layout.objective(self.outputs))
        self.effects = layout.norms(regression.gradients)
        """Of each variable on each group of outputs."""
        self.slopes: Array = np.linalg.norm(self.effects, axis=0)
        terms = box.magnitude(u) / scale @ self.effects  # They may be larger than their sum.
        self.noise = noise.level(layout.norms(self.outputs) + terms)

        factors = self._factors(self.outputs, np.zeros(len(layout.lower)))
        self.slope = float(np.linalg.norm(regression.gradients @ factors))
        """Of the objective."""
        norms = np.maximum(self.slopes[1:], layout.excess(self.outputs) / FARTHEST)
        norms = np.maximum(norms, FLATTEST * regression.steepest[layout.head :])
        curvature = 0.0 if layout.is_fit else np.abs(regression.hessian(0 * u, factors)).max()
        self.spreads: Array = np.append(self.slopes[0] + curvature / 10, norms)
        """Each group's change over a unit step. An objective's slope may vanish, so its curvature
        counts too."""

        self.lower, self.upper, self._known_hessian = layout.lower, layout.upper, np.zeros(0)
        self.known = None if box.problem.known is None else Known(box, scale)
        covariance = regression.secants.covariance[np.ix_(~box.integer, ~box.integer)]
        variances = covariance.diagonal()
        if self.known is not None:
            limits = self.known.measure(u[None])
            self.lower = np.append(self.lower, limits.lower)
            self.upper = np.append(self.upper, limits.upper)
            norms = np.append(norms, np.linalg.norm(self.known.linearize(u)[1], axis=1))
            variances = np.linalg.eigvalsh(covariance).astype(float)
        self.norms: Array = np.where(norms > 0, norms, 1.0)
        """Each limit's change over a unit step."""
        self.is_determined = bool(np.sum(variances > UNKNOWN**2) <= len(norms) - len(layout.lower))
        """Whether all slopes are measured. A known limit may leave no room for one across it."""
        self.violation = self.violation_of(self.outputs)
        self.soft: Array = (np.arange(len(norms)) < len(layout.lower)).astype(float)
        """1 for each limit that a step may break."""
        self.cuts: Cuts | None = None

    def add_cuts(self, cuts: Cuts) -> None:
        self.cuts, (limits, sides, _, _) = cuts, cuts
        self.regression.straighten(self.layout.head + limits)
        self.lower = np.append(self.lower, np.where(sides < 0, self.lower[limits], -np.inf))
        self.upper = np.append(self.upper, np.where(sides > 0, self.upper[limits], np.inf))
        self.norms = np.append(self.norms, self.norms[limits])
        self.soft = np.append(self.soft, np.ones(len(limits)))

    def predict(self, move: Array) -> tuple[Array, Array]:
        """The outputs after a move, and the values of all limits."""
        outputs = self.regression.predict(move)
        limited = outputs[self.layout.head :]
        values = np.append(limited, self._unmodelled(move)[0])
        if self.cuts is not None:
            limits, sides, planes = *self.cuts[:2], values[-len(self.cuts.sides) :]
            np.maximum.at(limited, limits[sides > 0], planes[sides > 0])
            np.minimum.at(limited, limits[sides < 0], planes[sides < 0])
        return outputs, values

    def violation_of(self, outputs: Array) -> float:
        lower, upper = self.layout.lower, self.layout.upper
        off = excess(outputs[len(outputs) - len(lower) :], lower, upper)
        return float((off / self.norms[: len(off)]).max(initial=0.0))

    def expand(self, move: Array) -> tuple[Array, Array]:
        """The outputs and then the other limits' values after a move, and their Jacobian."""
        values, slopes = self._unmodelled(move)
        jacobian = np.vstack([self.regression.jacobian(move), slopes])
        return np.append(self.regression.predict(move), values), jacobian

    def _unmodelled(self, move: Array) -> tuple[Array, Array]:
        values: Array = np.empty(0)
        slopes: Array = np.empty((0, len(move)))
        if self.known is not None:
            values, slopes = self.known.linearize(self.u + self.scale * move)
        if self.cuts is not None:
            values = np.append(values, self.cuts.values + self.cuts.slopes @ move)
            slopes = np.vstack([slopes, self.cuts.slopes])
        return values, slopes

    def hessian(self, move: Array, values: Array, jacobian: Array, multipliers: Array) -> Array:
        """Of the Lagrangian. ``multipliers`` are the limits', and then a worst case's elements'."""
        head, modelled, count = self.layout.head, len(self.layout.lower), len(self.norms)
        limits = multipliers[:count] / self.norms
        factors = self._factors(values, limits[:modelled])
        if multipliers[count:].any():
            factors[:head] = multipliers[count:] / multipliers[count:].sum()
        hessian = self.regression.hessian(move, factors)
        if self.layout.is_fit:
            # Far from a minimum the residuals' curvature misleads, and shows it by making a saddle.
            gauss_newton = 2 * jacobian[:head].T @ jacobian[:head]
            is_convex = limits.any() or np.linalg.eigvalsh(0.9 * gauss_newton + hessian)[0] > 0
            hessian = gauss_newton + hessian if is_convex else gauss_newton
        known = limits[self.soft == 0]
        if self.known is not None and known.any() and not len(self._known_hessian):
            self._known_hessian = self.known.hessian(self.u, known)
        return hessian + self._known_hessian if len(self._known_hessian) else hessian

    def _factors(self, values: Array, limits: Array) -> Array:
        """The Lagrangian's derivative by each output."""
        head = values[: self.layout.head]
        own = 2 * head if self.layout.is_fit else np.arange(len(head)) == head.argmax()
        return np.append(own, limits)


class Merit:
    """The merit function of one iteration, with μ so large that ``step`` reduces it.

    ``layout`` is that of measured outputs, and ``tolerated`` the gain that the user gives up.
    """

    def __init__(self, model: LocalModel, step: Step, layout: Layout, tolerated: float) -> None:
        self.model, self._layout = model, layout
        penalty, relief = max(step.penalty, model.slope), model.violation - step.violation
        if relief > 0:
            penalty = max(penalty, 2 * (step.objective - model.objective) / relief)
        self.penalty = penalty or 1.0

        noise, count = float(model.noise[0]), len(layout.lower)
        resolved = max(noise, NEXT_TO_ZERO * model.spreads[0])
        if layout.is_fit:
            # The residuals locate a minimum far more finely than their sum of squares shows it.
            resolved = resolved**2 * min(1.0, len(model.u) / layout.head)
            noise = 2 * noise * math.sqrt(model.objective / layout.head) + noise**2
        factors = np.abs(step.solution.multipliers[:count]) / model.norms[:count]
        of_limits = float(factors @ model.noise[1:]) + 3e-12 * step.penalty
        self.noise = noise + of_limits
        precision = PRECISION * abs(model.objective)
        self.least_reduction: float = max(resolved + of_limits, precision, tolerated / 100)
        """A smaller one is not worth a step."""

    def predicted(self, step: Step) -> float:
        return self._reduction(step.objective, step.violation)

    def actual(self, step: Step, outputs: Array) -> float:
        """The reduction that the step's measured outputs show. Minus infinity if it failed."""
        before, after = self.model.violation, self.model.violation_of(outputs)
        actual = self._reduction(float(self._layout.objective(outputs)), after)
        if before > FAR_OUTSIDE * step.length and step.violation < before:
            share = (before - after) / (before - step.violation)
            return min(actual, 2 * share * abs(self.predicted(step)))
        return actual

    def is_negligible(self, step: Step) -> bool:
        """A step from outside the limits to their inside never is."""
        enters = self.model.violation > 0 and step.violation == 0
        return step.length < 1e-13 or (self.predicted(step) <= self.least_reduction and not enters)

    def is_hidden(self, predicted: float, actual: float) -> bool:
        """Whether the noise can neither confirm nor refute the prediction."""
        return 0 < predicted < 3 * self.noise and abs(actual - predicted) < 4 * self.noise

    def _reduction(self, objective: float, violation: float) -> float:
        model = self.model
        reduction = model.objective - objective + self.penalty * (model.violation - violation)
        return -math.inf if math.isnan(reduction) else reduction
