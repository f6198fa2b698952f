"""Weighs the objective against the violation of limits, for one round."""

from __future__ import annotations

import math

import numpy as np

from paropt.solvers.auto.trust_region.subproblem import Step
from paropt.solvers.auto.trust_region.surroundings import Surroundings
from paropt.solvers.auto.trust_region.survey import Survey

PRECISION = 1e-10
"""A gain below this share of the objective is not worth a round."""


class Merit:
    """An exact penalty, priced so that ``step`` is a gain."""

    def __init__(self, around: Surroundings, step: Step, survey: Survey, tolerated: float) -> None:
        self._around, outputs, levels = around, survey.outputs, survey.levels
        price, relief = max(step.price, around.slope), around.violation - step.violation
        if relief > 0:
            price = max(price, 2 * (step.objective - around.objective) / relief)
        self.price = price or 1.0

        factors = np.abs(step.solution.multipliers / around.norms)
        of_limits = float(factors[: len(levels) - 1] @ levels[1:]) + 3e-12 * step.price
        noise = resolved = float(levels[0])
        if outputs.is_fit:
            # The residuals locate a minimum far more finely than their sum of squares shows it.
            resolved = noise**2 * min(1.0, len(around.x) / outputs.head)
            noise = 2 * noise * math.sqrt(around.objective / outputs.head) + noise**2
        self.noise = noise + of_limits
        self.least_gain = max(resolved + of_limits, PRECISION * abs(around.objective))
        self.least_gain = max(self.least_gain, tolerated / 100)

    def promise(self, step: Step) -> float:
        return self.gain(step.objective, step.violation)

    def gain(self, objective: float, violation: float) -> float:
        """On the centre. A failed point's is ``-inf``."""
        around = self._around
        gain = around.objective - objective + self.price * (around.violation - violation)
        return -math.inf if math.isnan(gain) else gain
