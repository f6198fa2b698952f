"""What the searches of a portfolio share: the best point, the minima, and the free slots."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from paropt.protocol import Array, Measured, Minimum, Problem
from paropt.solvers.auto.box import Box

SAME_MINIMUM = 1e-3
SAME_POINT = 1e-5
REMEMBERED = 100
"""How many minima, and how many ends of searches, are kept."""


class SharedState:
    """Its points are in the box's coordinates."""

    def __init__(self, problem: Problem, box: Box | None = None) -> None:
        self.problem = problem
        self.box = box or Box(problem)
        self.best: Array = np.zeros(problem.dim)
        self.value = math.inf
        self.measured: Measured | None = None
        """What the best point gave, as one row. ``None`` until a point has worked."""
        self.observers: list[Callable[[Array, Measured], None]] = []
        """Each is called with all points that finish, whoever asked for them."""
        self.ends: Array = np.empty((0, problem.dim))
        """Where searches have lately ended."""
        self.room = problem.width
        """The free slots in this round. A batch that is larger runs on into later rounds."""
        self.turn: object = None
        """The search that is choosing its points, or whose points are being recorded."""
        self.leader: object = None
        """The search that found the best point, for as long as it is working there."""

    def record(self, points: Array, measured: Measured) -> None:
        for observe in self.observers:
            observe(points, measured)
        values = measured.values
        least = int(values.argmin())
        if values[least] < self.value:
            self.best, self.value = points[least], float(values[least])
            self.measured = measured[least : least + 1]
            if not self.has_end_near(self.best, SAME_POINT):
                self.leader = self.turn

    def has_end_near(self, point: Array, distance: float) -> bool:
        return bool((np.abs(self.ends - point).max(axis=1) <= distance).any())

    def resign(self) -> None:
        """The search whose turn it is has no more to do at the best point."""
        if self.leader is self.turn:
            self.leader = None

    def end(self, point: Array, value: float, *, converged: bool) -> None:
        """Note the end of a search. Only a converged one counts for ``Result.minima``."""
        self.resign()
        self.ends = np.vstack([self.ends[1 - REMEMBERED :], point])
        minima, cell = self.problem.notes.minima, tuple(np.round(point / SAME_MINIMUM).tolist())
        if converged and value < (minima[cell].fun if cell in minima else math.inf):
            minima[cell] = Minimum(self.box.to_user(point), value)
            if len(minima) > REMEMBERED:
                del minima[max(minima, key=lambda key: minima[key].fun)]
