"""Second opinions on a design's curvature, by quasi-Newton updates of the Lagrangian's Hessian.

The regression knows only its nearest samples, and takes no account of conditioning. These updates
forget nothing: SR1 wins in narrow valleys of many variables, and BFGS along kinks. Whichever of
the three has lately predicted best is used.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.samples import Point, Tangent
from paropt.solvers.auto.trust_region.surroundings import Lagrangian, Surroundings

MEMORY = 0.85
"""The weight of earlier trials in the contest. Less switches sooner, and more often by chance."""
HANDICAP = 0.4
"""The lead that an update needs. With few variables the regression is better as a rule."""
FIRST_CURVATURE = 0.2
"""Of that along the first step. The updates mend too little curvature sooner than too much."""
LEAST_CURVATURE = 0.2
"""Powell's damping: an update of BFGS keeps this share of the curvature along its step."""


def bfgs(hessian: Array, step: Array, change: Array) -> Array:
    expected = hessian @ step
    curvature, bend = step @ expected, step @ change
    if bend < LEAST_CURVATURE * curvature:
        share = (1 - LEAST_CURVATURE) * curvature / (curvature - bend)
        change = share * change + (1 - share) * expected
    gained = np.outer(change, change) / (step @ change)
    return hessian + gained - np.outer(expected, expected) / curvature


def sr1(hessian: Array, step: Array, change: Array) -> Array:
    missing = change - hessian @ step
    is_safe = abs(missing @ step) > 1e-4 * np.linalg.norm(missing) * np.linalg.norm(step)
    return hessian + np.outer(missing, missing) / (missing @ step) if is_safe else hessian


class QuasiNewton:
    """It keeps the user's units, as scales change."""

    def __init__(self) -> None:
        self._hessians: list[Array] = []
        self._last: Tangent | None = None
        self._factors: Array = np.empty(0)
        self._leads: Array = np.zeros(2)
        """The mean logarithm of the regression's error over each update's."""

    def advise(
        self, around: Surroundings, multipliers: Array, centre: Tangent | None
    ) -> Lagrangian | None:
        """The leader's model around the centre, or ``None`` if the regression leads."""
        self._factors = around.factors(multipliers)
        if centre is not None:
            self.learn(centre, around.scale)
        if not self._hessians or self._leads.max() <= HANDICAP:
            return None
        return self._lagrangians(around)[int(self._leads.argmax())]

    def compare(self, around: Surroundings, point: Point) -> None:
        """The predictions at a trial."""
        if self._hessians:
            move, model = (point.x - around.x) / around.scale, around.model
            change = (point.row - model.centre) @ self._factors
            errors = np.array([change - each.change(move) for each in self._lagrangians(around)])
            ratios = np.abs((point.row - model.predict(move)) @ self._factors / errors)
            leads = np.clip(np.nan_to_num(np.log(ratios)), -3, 3)
            self._leads = MEMORY * self._leads + (1 - MEMORY) * leads

    def learn(self, tangent: Tangent, scale: Array) -> None:
        (x, _, jacobian), last, factors = tangent, self._last, self._factors
        self._last = tangent
        if last is None or not len(factors) or np.array_equal(last.x, x):
            return
        step, change = (x - last.x) / scale, factors @ (jacobian - last.jacobian) * scale
        units = np.outer(scale, scale)
        if not self._hessians and step @ change > 0:
            self._hessians = 2 * [
                np.eye(len(x)) * FIRST_CURVATURE * (step @ change) / (step @ step) / units
            ]
        self._hessians = [
            update(hessian * units, step, change) / units
            for update, hessian in zip((bfgs, sr1), self._hessians, strict=False)
        ]
        if not np.isfinite(self._hessians).all():
            self._hessians = []

    def _lagrangians(self, around: Surroundings) -> list[Lagrangian]:
        factors, units = self._factors, np.outer(around.scale, around.scale)
        gradient = around.model.gradients @ factors
        return [Lagrangian(factors, gradient, hessian * units) for hessian in self._hessians]
