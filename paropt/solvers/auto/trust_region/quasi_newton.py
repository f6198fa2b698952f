"""Second opinions on a design's curvature, by quasi-Newton updates of the Lagrangian's Hessian.

The regression knows only its nearest samples, and takes no account of conditioning. These updates
forget nothing: SR1 wins in narrow valleys of many variables, and BFGS along kinks. Whichever of
the three has lately predicted best is used.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.surroundings import Lagrangian, Surroundings

MEMORY = 0.7
"""The weight of earlier trials in the contest. Less switches sooner, and more often by chance."""
HANDICAP = 0.4
FIRST = 0.2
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


class _Visit(NamedTuple):
    x: Array
    jacobian: Array


class QuasiNewton:
    """It keeps the user's units, as scales change. ``factors`` weigh the Lagrangian's outputs."""

    def __init__(self) -> None:
        self._hessians: list[Array] = []
        self._last: _Visit | None = None
        self._leads = np.zeros(2)
        """The mean logarithm of the regression's error over each update's."""

    def learn(self, around: Surroundings, factors: Array, x: Array) -> None:
        """From a point at which the model's slopes are fresh."""
        last, scale = self._last, around.scale
        self._last = _Visit(x, around.model.jacobian((x - around.x) / scale) / scale)
        if last is None or np.array_equal(last.x, x):
            return
        step, change = (x - last.x) / scale, factors @ (self._last.jacobian - last.jacobian) * scale
        units = np.outer(scale, scale)
        if not self._hessians and step @ change > 0:
            self._hessians = 2 * [np.eye(len(x)) * FIRST * (step @ change) / (step @ step) / units]
        self._hessians = [
            update(hessian * units, step, change) / units
            for update, hessian in zip((bfgs, sr1), self._hessians, strict=False)
        ]
        if not np.isfinite(self._hessians).all():
            self._hessians = []

    def leader(self, around: Surroundings, factors: Array) -> Lagrangian | None:
        """``None`` if the regression leads."""
        leads = self._leads - HANDICAP
        if not self._hessians or leads.max() <= 0:
            return None
        return self._lagrangians(around, factors)[int(leads.argmax())]

    def compare(self, around: Surroundings, factors: Array, move: Array, row: Array) -> None:
        """``row`` was measured at the move."""
        if self._hessians:
            change = (row - around.model.centre) @ factors
            errors = [change - each.change(move) for each in self._lagrangians(around, factors)]
            ratios = np.abs((row - around.model.predict(move)) @ factors / np.array(errors))
            leads = np.clip(np.nan_to_num(np.log(ratios)), -3, 3)
            self._leads = MEMORY * self._leads + (1 - MEMORY) * leads

    def _lagrangians(self, around: Surroundings, factors: Array) -> list[Lagrangian]:
        gradient, units = around.model.gradients @ factors, np.outer(around.scale, around.scale)
        return [Lagrangian(factors, gradient, hessian * units) for hessian in self._hessians]
