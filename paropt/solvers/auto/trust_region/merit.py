"""Weighs the objective against the violation of limits, for one round."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.subproblem import Step
from paropt.solvers.auto.trust_region.surroundings import Surroundings
from paropt.solvers.auto.trust_region.survey import Survey

PRECISION = 1e-10
"""A gain below this share of the objective is not worth a round."""
FAR_OUTSIDE = 0.05
"""In lengths of the step. From there the objective's gain cannot make up for not coming closer."""
NEXT_TO_ZERO = 1e-14
"""Where the objective is 0, it is this share of the outputs' change over a unit step."""


class Merit:
    """An exact penalty, priced so that ``step`` is a gain. The user gives up ``tolerated``."""

    def __init__(self, around: Surroundings, step: Step, survey: Survey, tolerated: float) -> None:
        self.around, self._outputs, levels = around, survey.outputs, survey.levels
        price, relief = max(step.price, around.slope), around.violation - step.violation
        if relief > 0:
            price = max(price, 2 * (step.objective - around.objective) / relief)
        self.price = price or 1.0

        noise, count = float(levels[0]), self._outputs.head
        resolved = max(noise, NEXT_TO_ZERO * min(around.spreads[0], 1.0))
        if self._outputs.is_fit:
            # The residuals locate a minimum far more finely than their sum of squares shows it.
            resolved = max(noise, NEXT_TO_ZERO * around.spreads[0]) ** 2
            resolved *= min(1.0, len(around.x) / count)
            noise = 2 * noise * math.sqrt(around.objective / count) + noise**2
        factors = np.abs(around.factors(step.solution.multipliers)[1:])
        of_limits = float(factors @ levels[1:]) + 3e-12 * step.price
        self.noise = noise + of_limits
        self.least_gain: float = max(
            resolved + of_limits, PRECISION * abs(around.objective), tolerated / 100
        )
        """That is worth a step."""
        self.slack = 10 * (self.noise + self.least_gain)
        """By which a point near a minimum may be lower than it."""

    def promise(self, step: Step) -> float:
        return self._gain(step.objective, step.violation)

    def gain(self, step: Step, row: Array) -> float:
        """Of the outputs measured at a step, on the centre. A failed point's is ``-inf``."""
        before, violation = self.around.violation, self.around.distance(row)
        gain = self._gain(self._outputs.objective(row), violation)
        if before > FAR_OUTSIDE * step.length and step.violation < before:
            share = (before - violation) / (before - step.violation)
            return min(gain, 2 * share * abs(self.promise(step)))
        return gain

    def is_negligible(self, step: Step) -> bool:
        """A step into the limits never is."""
        enters = self.around.violation > 0 and step.violation == 0
        return step.length < 1e-13 or (self.promise(step) <= self.least_gain and not enters)

    def is_hidden(self, promise: float, gain: float) -> bool:
        """Whether the noise can neither confirm nor refute the promise."""
        return 0 < promise < 3 * self.noise and abs(gain - promise) < 4 * self.noise

    def _gain(self, objective: float, violation: float) -> float:
        around = self.around
        gain = around.objective - objective + self.price * (around.violation - violation)
        return -math.inf if math.isnan(gain) else gain
