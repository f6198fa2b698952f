"""What the searches of a portfolio share: the best point, the minima, and the free slots."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from paropt.protocol import Array, Measured, Problem
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.minima import SAME_POINT, End, Minima
from paropt.solvers.auto.precision import Precision

TRUSTED_SLACK = 1e-5
"""As a share of the value: the slack of a minimum that nothing checks, such as one on a limit."""


class SharedState:
    """Its points are in the box's coordinates."""

    def __init__(
        self, problem: Problem, box: Box | None = None, tolerance: float | None = None
    ) -> None:
        self.problem = problem
        self.box = box or Box(problem)
        self.precision = Precision(tolerance)
        self.minima = Minima(self.box)
        self.best: Array = np.zeros(problem.dim)
        self.value = math.inf
        self.measured: Measured | None = None
        """What the best point gave, as one row. ``None`` until a point has worked."""
        self.observers: list[Callable[[Array, Measured], None]] = []
        """Each is called with all points that finish, whoever asked for them."""
        self.room = problem.width
        """The slots to plan for. A batch that is larger runs on into later rounds."""
        self.turn: object = None
        """The search that is choosing its points, or whose points are being recorded."""
        self.leader: object = None
        """The search that found the best point, for as long as it is working there."""
        self.confirming = False
        """Whether a member checks an end at the best point before it counts as a minimum."""
        self.doubts_scales = False
        """Whether the first descent failed, as it does if a variable's scale is far off."""
        self.noisy = False
        """Whether values differ at random, as a descent has found."""
        self.better_box: Box | None = None
        """Once this is set, the portfolio begins again in it."""
        self.within_tolerance = False
        """Whether the user gave a tolerance, and the best point is a minimum within it."""

    @property
    def ends(self) -> Array:
        """Where searches have ended."""
        return self.minima.points

    def moved(self, box: Box) -> SharedState:
        """The state to begin again with. Ends at the wrong scale prove nothing, and are dropped."""
        self.problem.notes.minima.clear()
        state = SharedState(self.problem, box)
        state.best = box.from_user(self.box.to_user(self.best))
        state.value, state.measured, state.precision = self.value, self.measured, self.precision
        return state

    def record(self, points: Array, measured: Measured) -> None:
        for observe in self.observers:
            observe(points, measured)
        values = measured.values
        self.precision.observe(values)
        least = int(values.argmin())
        if values[least] < self.value:
            self.best, self.value = points[least], float(values[least])
            self.measured = measured[least : least + 1]
            self.minima.refute(self.best, self.value)
            if not self.has_end_near(self.best, SAME_POINT):
                self.leader = self.turn

    def has_end_near(self, point: Array, distance: float) -> bool:
        return len(self.ends) > 0 and bool(self.minima.near(point, distance))

    def resign(self) -> None:
        """The search whose turn it is has no more to do at the best point."""
        if self.leader is self.turn:
            self.leader = None

    def end(
        self, point: Array, value: float, *, converged: bool, by_sampling: bool = False
    ) -> None:
        """Note the end of a search. Only a converged one can count for ``Result.minima``."""
        self.resign()
        slack = self.precision.slack(value)
        if not self.confirming:
            slack = max(slack, TRUSTED_SLACK * abs(value))
        end = self.minima.add(point, value, slack)
        end.searches += 1
        at_best = end in self.minima.near(self.best)
        lowest = self.value if at_best else end.value
        if converged and value <= lowest + end.slack:
            end.converged, end.by_sampling = True, end.by_sampling or by_sampling
        # With integers, only the best end has its neighbours tried, so no other is a known minimum.
        unchecked = self.confirming and (at_best or self.box.integer.any())
        if end.confirmed or (end.converged and not unchecked):
            self.accept(end)

    def accept(self, end: End) -> None:
        """List the end as a minimum."""
        self.minima.publish(end)
        if self.precision.tolerance and end.value <= self.value + end.slack:
            self.within_tolerance |= bool(end in self.minima.near(self.best) and self._feasible)

    def best_end(self) -> End | None:
        """The end that the best point is no real gain on, if a search converged there."""
        near = self.minima.near(self.best) if len(self.ends) else []
        return next((end for end in near if end.converged), None)

    @property
    def _feasible(self) -> bool:
        measured = self.measured
        return not self.problem.constrained or bool(measured and np.all(measured.feasible))
