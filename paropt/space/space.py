"""The search space: the user's variables, and the map between their points and a solver's.

A user's point holds every variable. A solver's holds the free ones, log variables as logarithms.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.protocol import Array, Problem


@dataclass(frozen=True)
class Real:
    """A real variable. With ``log``, each factor of ten in its range gets the same attention."""

    low: float
    high: float
    log: bool = False


@dataclass(frozen=True)
class Integer:
    """A whole-number variable. Both ends are included."""

    low: int
    high: int


class Space:
    """Checked variables; ``paropt.space.bounds.read_space`` makes one from what a user gives."""

    def __init__(
        self, variables: Mapping[str, Real | Integer], named: bool, start: Mapping[str, float]
    ) -> None:
        self.variables = dict(variables)
        self.names = tuple(variables)
        self.named = named
        """Whether the objective takes a dict."""

        self.start = dict(start)
        kinds = variables.values()
        self.low = np.array([kind.low for kind in kinds], dtype=float)
        self.high = np.array([kind.high for kind in kinds], dtype=float)
        self.integer = np.array([isinstance(kind, Integer) for kind in kinds])
        self.log = np.array([isinstance(kind, Real) and kind.log for kind in kinds])
        self.free = np.flatnonzero(self.low < self.high)
        self._integers = np.flatnonzero(self.integer).tolist()
        self._logs = [i for i in self.free.tolist() if self.log[i]]
        self._lower, self._upper = self.to_solver(self.low), self.to_solver(self.high)
        # exp(log(v)) is rarely v, so the values that the user wrote are restored by look-up.
        self._exact = {
            i: {math.log(v): v for v in (start.get(self.names[i]), self.low[i], self.high[i]) if v}
            for i in self._logs
        }

    @property
    def size(self) -> float:
        """The number of distinct points; infinite unless every free variable is an integer."""
        if not self.integer[self.free].all():
            return math.inf
        return math.prod((self.high - self.low + 1)[self.free].tolist())

    def problem(self, width: int, has_gradient: bool, start: Array | None = None) -> Problem:
        """What a solver sees. ``start``, a user's point, replaces the user's ``x0``."""
        with np.errstate(invalid="ignore"):  # an unbounded variable has a start
            x0 = self._lower / 2 + self._upper / 2
        for column, i in enumerate(self.free.tolist()):
            value = self.start.get(self.names[i]) if start is None else start[i]
            if value is not None:
                x0[column] = math.log(value) if self.log[i] else value
        integer = self.integer[self.free]
        x0[integer] = np.rint(x0[integer])
        given = start is not None or bool(self.start)
        lower, upper = self._lower.copy(), self._upper.copy()
        return Problem(lower, upper, x0, width, integer, given, has_gradient)

    def to_solver(self, x: Array) -> Array:
        """One point of the user's, as a solver sees it."""
        x = np.array(x, dtype=float)
        for i in self._logs:
            x[i] = math.log(x[i])
        return x[self.free]

    def to_user(self, points: Array) -> Array:
        """A solver's ``(m, dim)`` points as the user's: inside the bounds, and a new array."""
        x = np.maximum(points, self._lower, order="C")
        np.minimum(x, self._upper, out=x)
        if len(self.free) < len(self.names):
            x, inside = np.tile(self.low, (len(x), 1)), x
            x[:, self.free] = inside
        for i, exact in self._exact.items():
            # math.exp, because NumPy's rounds differently from one processor to the next.
            column = [exact.get(v) or math.exp(v) for v in x[:, i].tolist()]
            x[:, i] = np.clip(column, self.low[i], self.high[i])
        if self._integers:
            x[:, self._integers] = np.rint(x[:, self._integers])
        x += 0.0  # -0.0 and 0.0 are one point
        return x

    def gradient_to_solver(self, x: Array, gradient: Array) -> Array:
        return np.where(self.log, gradient * x, gradient)[self.free]

    def params(self, x: Array) -> dict[str, Any]:
        """A user's point by name, with Python ``int`` for integers."""
        values = x.tolist()
        for i in self._integers:
            values[i] = int(values[i])
        return dict(zip(self.names, values, strict=True))


def default_names(count: int) -> Sequence[str]:
    """The names of variables that were given as a list."""
    return [f"x{i}" for i in range(count)]
