"""The problem as a trust-region search sees it around its centre, and its merit function.

The merit is the exact penalty function (Nocedal and Wright, "Numerical Optimization", section 15.4)

    objective + μ · violation,

where μ is the penalty parameter, and the violation is the distance from the farthest limit that is
broken. That distance is the limit's excess divided by its slope, so the user's units do not count.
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
"""A flat limit that is broken would seem very far away, and would drown the others. So its slope is
raised until it is at most ``FARTHEST`` unit steps away, and to at least the share ``FLATTEST`` of
its steepest slope among the samples."""

PRECISION, NEXT_TO_ZERO = 1e-10, 1e-14
"""A reduction is no gain if it is below the share ``PRECISION`` of the objective, or below the
share ``NEXT_TO_ZERO`` of the objective's change over a unit step."""

FAR_OUTSIDE = 0.05
"""If the violation exceeds this share of a step's length, the step must reduce the violation. A
lower objective cannot make up for failing to do so."""


@dataclass(frozen=True, eq=False)
class Step:
    """A move from the centre, and what the model predicts there."""

    move: Array
    radius: float
    outputs: Array
    objective: float
    violation: float
    solution: Solution
    """The solution of the last quadratic program, which tells the active limits."""

    penalty: float
    """The least μ that the multipliers call for."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.move))

    @property
    def is_cut_short(self) -> bool:
        """Whether the step ends because of the radius, and not at the model's minimum."""
        return self.length >= self.radius / 2


class Cuts(NamedTuple):
    """Cutting planes for kinked outputs, with an entry for each plane in each array.

    A plane is ``values + slopes @ move``. It lies below (side 1) or above (side -1) the limited
    output whose index is in ``limits``.
    """

    limits: Indices
    sides: Array
    values: Array
    slopes: Array


class LocalModel:
    """The objective and all limits, as functions of a move from ``u`` in units of ``scale``.

    Arrays over the limits have them in this order: the limited outputs that the regression models,
    the known constraints, and the cutting planes.
    """

    def __init__(
        self, box: Box, u: Array, scale: Array, regression: Regression, layout: Layout, noise: Noise
    ) -> None:
        self.box, self.u, self.scale = box, u, scale
        self.regression, self.layout, self.outputs = regression, layout, regression.centre
        self.objective = float(layout.objective(self.outputs))
        self.effects = layout.norms(regression.gradients)
        """The size of each variable's slope (rows) in each group of outputs (columns)."""
        self.slopes: Array = np.linalg.norm(self.effects, axis=0)
        """The norm of each group's gradient."""
        # An output may be a small sum of large terms, and then it has their errors of rounding.
        terms = box.magnitude(u) / scale @ self.effects
        self.noise = noise.level(layout.norms(self.outputs) + terms)
        """The standard error of each group."""

        factors = self._output_weights(self.outputs, np.zeros(len(layout.lower)))
        self.slope = float(np.linalg.norm(regression.gradients @ factors))
        """The norm of the objective's gradient."""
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
        """Whether all slopes are measured. Each known constraint excuses one, because it may leave
        no room for a difference across it."""
        self.violation = self.violation_of(self.outputs)
        self.soft: Array = (np.arange(len(norms)) < len(layout.lower)).astype(float)
        """1 for each limit that a step may break, and 0 for a known constraint."""
        self.cuts: Cuts | None = None

    def add_cuts(self, cuts: Cuts) -> None:
        """Adds the planes as limits, and makes the models of their outputs linear."""
        self.cuts, (limits, sides, _, _) = cuts, cuts
        self.regression.straighten(self.layout.head + limits)
        self.lower = np.append(self.lower, np.where(sides < 0, self.lower[limits], -np.inf))
        self.upper = np.append(self.upper, np.where(sides > 0, self.upper[limits], np.inf))
        self.norms = np.append(self.norms, self.norms[limits])
        self.soft = np.append(self.soft, np.ones(len(limits)))

    def predict(self, move: Array) -> tuple[Array, Array]:
        """Returns the outputs after a move, and the values of all limits.

        A kinked output is the largest, or the least, of its linear model and its planes.
        """
        outputs = self.regression.predict(move)
        limited = outputs[self.layout.head :]
        values = np.append(limited, self._unmodelled(move)[0])
        if self.cuts is not None:
            limits, sides, planes = *self.cuts[:2], values[-len(self.cuts.sides) :]
            np.maximum.at(limited, limits[sides > 0], planes[sides > 0])
            np.minimum.at(limited, limits[sides < 0], planes[sides < 0])
        return outputs, values

    def violation_of(self, outputs: Array) -> float:
        """Returns the distance from the farthest modelled limit that these outputs break."""
        lower, upper = self.layout.lower, self.layout.upper
        off = excess(outputs[len(outputs) - len(lower) :], lower, upper)
        return float((off / self.norms[: len(off)]).max(initial=0.0))

    def linearize(self, move: Array) -> tuple[Array, Array]:
        """Returns the head and all limits' values after a move, and their Jacobian."""
        values, slopes = self._unmodelled(move)
        jacobian = np.vstack([self.regression.jacobian(move), slopes])
        return np.append(self.regression.predict(move), values), jacobian

    def _unmodelled(self, move: Array) -> tuple[Array, Array]:
        """Returns the values and the Jacobian of the known constraints and of the cuts."""
        values: Array = np.empty(0)
        slopes: Array = np.empty((0, len(move)))
        if self.known is not None:
            values, slopes = self.known.linearize(self.u + self.scale * move)
        if self.cuts is not None:
            values = np.append(values, self.cuts.values + self.cuts.slopes @ move)
            slopes = np.vstack([slopes, self.cuts.slopes])
        return values, slopes

    def hessian(self, move: Array, values: Array, jacobian: Array, multipliers: Array) -> Array:
        """Returns the Hessian of the Lagrangian after a move.

        ``values`` and ``jacobian`` are from ``linearize``. The ``multipliers`` are those of the
        limits, followed in a worst case by those of its elements.
        """
        head, modelled, count = self.layout.head, len(self.layout.lower), len(self.norms)
        limits = multipliers[:count] / self.norms
        factors = self._output_weights(values, limits[:modelled])
        if multipliers[count:].any():
            factors[:head] = multipliers[count:] / multipliers[count:].sum()
        hessian = self.regression.hessian(move, factors)
        if self.layout.is_fit:
            # Far from a minimum, the residuals' own curvature misleads. The sign of that is a
            # Hessian that is hardly convex, and then the Gauss-Newton matrix is used alone.
            gauss_newton = 2 * jacobian[:head].T @ jacobian[:head]
            is_convex = limits.any() or np.linalg.eigvalsh(0.9 * gauss_newton + hessian)[0] > 0
            hessian = gauss_newton + hessian if is_convex else gauss_newton
        known = limits[self.soft == 0]
        if self.known is not None and known.any() and not len(self._known_hessian):
            self._known_hessian = self.known.hessian(self.u, known)
        return hessian + self._known_hessian if len(self._known_hessian) else hessian

    def _output_weights(self, values: Array, limits: Array) -> Array:
        """Returns the Lagrangian's derivative by each output."""
        head = values[: self.layout.head]
        own = 2 * head if self.layout.is_fit else np.arange(len(head)) == head.argmax()
        return np.append(own, limits)


class Merit:
    """The merit function of one iteration, with μ so large that ``step`` reduces the merit.

    If the step trades a higher objective for a lower violation, μ is raised until the predicted
    reduction is at least half of what the lower violation contributes (Nocedal and Wright, section
    18.3).

    ``layout`` is that of measured outputs, and ``tolerated`` is the gain that the user gives up.
    """

    def __init__(self, model: LocalModel, step: Step, layout: Layout, tolerated: float) -> None:
        self.model, self._layout = model, layout
        penalty, violation_drop = max(step.penalty, model.slope), model.violation - step.violation
        if violation_drop > 0:
            penalty = max(penalty, 2 * (step.objective - model.objective) / violation_drop)
        self.penalty = penalty or 1.0

        noise, count = float(model.noise[0]), len(layout.lower)
        resolved = max(noise, NEXT_TO_ZERO * model.spreads[0])
        if layout.is_fit:
            # Errors of norm e in m residuals r change |r|² by about 2 e |r| / √m + e². But they
            # feign a reduction of only e² n / m, which is their part in the n columns of the
            # Jacobian. So the model locates a minimum far more finely than the values show it.
            resolved = resolved**2 * min(1.0, len(model.u) / layout.head)
            noise = 2 * noise * math.sqrt(model.objective / layout.head) + noise**2
        factors = np.abs(step.solution.multipliers[:count]) / model.norms[:count]
        of_limits = float(factors @ model.noise[1:]) + 3e-12 * step.penalty
        self.noise = noise + of_limits
        """The standard error of a measured merit."""
        precision = PRECISION * abs(model.objective)
        self.least_reduction: float = max(resolved + of_limits, precision, tolerated / 100)
        """A smaller predicted reduction is not worth a step."""

    def predicted(self, step: Step) -> float:
        """Returns the reduction of the merit that the model predicts for the step."""
        return self._reduction(step.objective, step.violation)

    def actual(self, step: Step, outputs: Array) -> float:
        """Returns the reduction that the measured outputs show, or minus infinity for a failure."""
        before, after = self.model.violation, self.model.violation_of(outputs)
        actual = self._reduction(float(self._layout.objective(outputs)), after)
        if before > FAR_OUTSIDE * step.length and step.violation < before:
            share = (before - after) / (before - step.violation)
            return min(actual, 2 * share * abs(self.predicted(step)))
        return actual

    def is_negligible(self, step: Step) -> bool:
        """Whether the step gains too little to try. A step that becomes feasible never does."""
        enters = self.model.violation > 0 and step.violation == 0
        return step.length < 1e-13 or (self.predicted(step) <= self.least_reduction and not enters)

    def is_hidden(self, predicted: float, actual: float) -> bool:
        """Whether the noise can neither confirm nor refute the prediction."""
        return 0 < predicted < 3 * self.noise and abs(actual - predicted) < 4 * self.noise

    def _reduction(self, objective: float, violation: float) -> float:
        model = self.model
        reduction = model.objective - objective + self.penalty * (model.violation - violation)
        return -math.inf if math.isnan(reduction) else reduction
