"""``Space``: the user's variables, and the map between the user's points and a solver's.

A user's point holds the ``x`` of every variable. A solver's point holds the coordinates of the
*free* variables, which are those whose bounds differ. ``kind`` defines these forms of a value.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Problem
from paropt.space.kind import Kind


class Space:
    """The checked variables of a problem. ``bounds.read_space`` makes them from a user's input."""

    def __init__(
        self, variables: Mapping[str, Kind], named: bool, start: Mapping[str, float]
    ) -> None:
        self.variables = dict(variables)
        self.names = tuple(variables)
        self.named = named
        """Whether the objective takes a dict."""

        self.start = dict(start)
        self._kinds = kinds = list(variables.values())
        self.low = np.array([kind.low for kind in kinds], dtype=float)
        self.high = np.array([kind.high for kind in kinds], dtype=float)
        self.integer = np.array([kind.discrete for kind in kinds])
        """Which variables a solver sees as whole numbers."""

        self.numeric = all(kind.numeric for kind in kinds)
        """Whether ``x`` as it is can be the objective's array."""

        self.free = np.flatnonzero(self.low < self.high)
        self._integer_columns = np.flatnonzero(self.integer[self.free]).tolist()
        self._coded = [(i, kinds[i]) for i in self.free.tolist() if kinds[i].coded]
        self._not_floats = [(i, kind) for i, kind in enumerate(kinds) if not kind.is_float]
        self._lower, self._upper = self.to_solver(self.low), self.to_solver(self.high)

    @property
    def size(self) -> float:
        """The number of distinct points; infinite unless every free variable is discrete."""
        if len(self._integer_columns) < len(self.free):
            return math.inf
        return math.prod((self._upper - self._lower + 1).tolist())

    def problem(self, width: int, has_gradient: bool) -> Problem:
        """Returns the problem that a solver sees. A missing start is the centre of the range."""
        with np.errstate(invalid="ignore"):  # an unbounded variable has a start
            x0 = self._lower / 2 + self._upper / 2
        kinds = [self._kinds[i] for i in self.free]
        for column, i in enumerate(self.free.tolist()):
            value = self.start.get(self.names[i])
            if value is not None:
                x0[column] = kinds[column].coordinate(value)
        x0[self._integer_columns] = np.rint(x0[self._integer_columns])
        return Problem(
            self._lower.copy(),
            self._upper.copy(),
            x0,
            width,
            self.integer[self.free],
            x0_given=bool(self.start),
            has_gradient=has_gradient,
            unordered=tuple(i for i, kind in enumerate(kinds) if not kind.ordered),
            levels={i: sizes for i, kind in enumerate(kinds) if (sizes := kind.levels) is not None},
        )

    def holds(self, x: Array) -> NDArray[np.bool_]:
        """Tells which of a user's ``(m, n)`` points lie within the bounds, and on every grid."""
        inside = np.asarray(((self.low <= x) & (x <= self.high)).all(axis=1))
        for i, kind in self._coded:
            if kind.discrete:
                coordinates = np.array([kind.coordinate(value) for value in x[:, i].tolist()])
                inside &= kind.decode(coordinates, None) == x[:, i]
        return inside

    def nearest(self, x: Array) -> Array:
        """Moves a user's point to the nearest one that a solver can ask for."""
        return self.to_user(self.to_solver(np.clip(x, self.low, self.high))[None])[0]

    def to_solver(self, x: Array) -> Array:
        """Returns one point of the user's as a solver sees it."""
        x = np.array(x, dtype=float)
        for i, kind in self._coded:
            x[i] = kind.coordinate(x[i])
        return x[self.free]

    def to_user(self, points: Array) -> Array:
        """Clips and rounds a solver's ``(m, dim)`` points, and returns them as the user's.

        The result is always a new array.
        """
        x = np.maximum(points, self._lower, order="C")
        np.minimum(x, self._upper, out=x)
        if self._integer_columns:
            x[:, self._integer_columns] = np.rint(x[:, self._integer_columns])
        if len(self.free) < len(self.names):
            x, inside = np.tile(self.low, (len(x), 1)), x
            x[:, self.free] = inside
        for i, kind in self._coded:
            x[:, i] = kind.decode(x[:, i], self.start.get(self.names[i]))
        x += 0.0  # -0.0 and 0.0 are one point
        return x

    def gradient_to_solver(self, x: Array, gradient: Array) -> Array:
        """Turns the user's gradient at ``x`` into the gradient by the solver's coordinates."""
        gradient = gradient.copy()
        for i, kind in self._coded:
            gradient[i] *= kind.slope(x[i])
        return gradient[self.free]

    def arguments(self, x: Array) -> dict[str, Any]:
        """Returns a user's point by name, as the objective gets it."""
        return self._by_name(x, "argument")

    def params(self, x: Array) -> dict[str, Any]:
        """Returns a point by name, as results show it. A named choice appears as its name."""
        return self._by_name(x, "parameter")

    def labels(self, x: Array) -> dict[str, Any]:
        """Returns ``params`` in a form that JSON can hold."""
        return self._by_name(x, "label")

    def array(self, x: Array) -> NDArray[Any]:
        """Returns one or many points as a new array for the objective.

        The array holds objects if a variable has categories, and otherwise floats.
        """
        if self.numeric:
            return x.copy()
        values = x.astype(object)
        for place in np.ndindex(x.shape):
            values[place] = self._kinds[place[-1]].argument(x[place].item())
        return values

    def fields(self, x: Array) -> dict[str, Any]:
        """Returns what templates and formulas may use: each variable, and each of its fields."""
        fields = dict(zip(self.names, x.tolist(), strict=True))
        for i, kind in self._not_floats:
            fields.update({self.names[i] + end: v for end, v in kind.fields(x[i].item()).items()})
        return fields

    def field_names(self) -> list[str]:
        """Returns the names in ``fields`` that every point has, whichever choices it makes."""
        names = list(self.names)
        for i, kind in self._not_floats:
            if not kind.ordered:
                first, *rest = (kind.fields(x) for x in range(int(kind.high) + 1))
                names += [self.names[i] + e for e in first if e and all(e in f for f in rest)]
        return names

    def _by_name(self, x: Array, form: str) -> dict[str, Any]:
        """Converts each value with the method of ``Kind`` that is called ``form``."""
        values = x.tolist()
        for i, kind in self._not_floats:
            values[i] = getattr(kind, form)(values[i])
        return dict(zip(self.names, values, strict=True))


def snap(problem: Problem, points: Array) -> Array:
    """Returns the points as the scheduler evaluates them: inside the box, with integers rounded."""
    points = np.minimum(np.maximum(points, problem.lower), problem.upper)
    return np.rint(points, out=points, where=problem.integer)


def default_names(count: int) -> Sequence[str]:
    """Returns the names of variables that were given as a list."""
    return [f"x{i}" for i in range(count)]
