"""What a solver sees and what it may yield.

A solver is a generator. It knows nothing of the objective, workers, clocks, files or the budget.

====================  ==========================================================
It yields             It is sent
====================  ==========================================================
an ``(m, dim)`` array the ``m`` values to minimize; ``+inf`` for a failed point
``Measure(points)``   ``Measured``: the same values, and what they were made from
``Collect(points)``   ``(index, Measured)`` of one point, this time's or an earlier
``Gradient(points)``  an ``(m, dim)`` array; a row of NaN for a failed gradient
``Fork(strands)``     the list of what each strand returned
====================  ==========================================================

It may return a sentence that says why it stopped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Array: TypeAlias = NDArray[np.float64]
Search: TypeAlias = Generator[Any, Any, T]
"""A solver or a piece of one. ``Search[float]`` returns a float."""

INFEASIBLE = 1e100
"""A feasible point's value is below this. One that breaks a limit gets a multiple of it, which
grows with the violation. Its square is still finite, so a solver's arithmetic survives it."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """An evaluated point at the bottom of a basin. Not ``converged``: its search was cut short."""

    x: Array
    fun: float
    converged: bool = True
    searches: int = 1
    """How many searches ended there."""


@dataclass(eq=False)
class Notes:
    """What a solver wants in the ``Result``. It keeps them current: a run can end at any yield."""

    iterations: int | None = None
    """``Result.nit``. By default, the number of batches and forks that were answered."""

    minima: dict[Hashable, Minimum] = field(default_factory=dict)
    """The candidates for ``Result.minima``. Each strand writes under keys of its own."""

    separation: Array | float | None = None
    """Minima this close in every variable are one. By default, 1e-3 of the box."""

    recommended: Array | None = None
    """The point to confirm in a noisy run. By default, a model of all points chooses it."""


@dataclass(frozen=True, eq=False)
class Earlier:
    """The points that were evaluated before a solver started, oldest first, and what they gave.

    All lie within the bounds, and the present goal has judged them. Failed points are among them.
    """

    points: Array
    measured: Measured
    x0: Array
    x0_given: bool
    """The problem's ``x0`` and ``x0_given`` as the user posed them, before any point was known."""

    outside: tuple[Array, Measured] | None = None
    """The points that a changed bound has cut off. Their values are ``inf``, and they cannot be
    asked for, but a model may still learn from their outputs."""

    rounding: Array | None = None
    """In each variable, how far the points that an ``AskTell``'s user really ran usually were
    from those asked for. A shorter step is likely to be lost."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The free variables, in the user's units; a log variable appears as its natural logarithm.

    The scheduler clips every point to the box and rounds integer variables.
    """

    lower: Array
    upper: Array
    x0: Array
    """The user's start, or else the centre of the box. With ``earlier``, where to go on from."""

    width: int
    """How many points at once to plan for."""

    integer: NDArray[np.bool_]
    x0_given: bool = False
    has_gradient: bool = False
    """Whether the solver may yield ``Gradient``."""

    notes: Notes = field(default_factory=Notes)
    objectives: int = 1
    """With more than one, a front is wanted, and a point's value is its first objective."""

    constrained: bool = False
    least_squares: bool = False
    known: Callable[[Array], Measured] | None = None
    """The constraints that need no evaluation, at ``(m, dim)`` points. It costs no round. A point
    outside them is never evaluated: it ranks below all that were, and has no outputs."""

    unordered: tuple[int, ...] = ()
    """The integer variables that number names, so that neighbours have nothing in common."""

    levels: Mapping[int, Array] = field(default_factory=dict)
    """For each integer variable that numbers a catalogue from 0: the catalogue's rising values."""

    starts: Array | None = None
    """The points of ``earlier`` that did not fail, best first."""

    asynchronous: bool = False
    """Whether ``Collect`` answers in the order of finishing, and not in that of asking."""

    minimax: bool = False
    """Whether the one objective is the largest of several numbers, ``Measured.elements``."""

    noisy: bool = False
    """Whether the outputs are random, so that the goal is about their means. Each point that the
    solver yields is then evaluated anew on a fresh seed, also if it was asked for before."""

    replicates: int = 0
    """How many runs will confirm the recommended point of a noisy problem. Their mean has to meet
    the limits with confidence, so the fewer they are, the farther inside the solver should aim."""

    earlier: Earlier | None = None
    """What is known already, after a restart or a warm start. These points cost nothing."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    def knowing(self, points: Array, measured: Measured) -> Problem:
        """The same problem with these points added to ``earlier``, starting from the best."""
        if not len(points):
            return self
        earlier = Earlier(points, measured, self.x0, self.x0_given)
        if (old := self.earlier) is not None:
            points, measured = (
                np.vstack([old.points, points]),
                Measured.join([old.measured, measured]),
            )
            earlier = replace(old, points=points, measured=measured)
        values = measured.values
        starts = points[np.argsort(values, kind="stable")[: np.isfinite(values).sum()]]
        if not len(starts):
            return replace(self, earlier=earlier)
        return replace(self, earlier=earlier, starts=starts, x0=starts[0].copy(), x0_given=True)


@dataclass(frozen=True)
class Fork:
    """Runs generators side by side. Each goes on as soon as its own batch is back.

    Within a strand, the solver's ``rng`` draws from a stream that is the strand's own. Strands
    must share no other mutable state, or the order in which points finish changes the answer.
    """

    strands: Iterable[Search[Any]]


@dataclass(frozen=True, eq=False)
class Gradient:
    """Asks for the user's gradient at ``(m, dim)`` points, in the solver's own coordinates."""

    points: Array


@dataclass(frozen=True, eq=False)
class Measure:
    """Asks for ``(m, dim)`` points as a plain batch does, and is answered with ``Measured``."""

    points: Array


@dataclass(frozen=True, eq=False)
class Collect:
    """Starts ``(m, dim)`` points, perhaps none, and waits for just one of all that are under way.

    It is answered with ``(index, Measured)``. The index counts from 0 over all the points that the
    solver has started so, and the ``Measured`` has one row. A strand of a fork cannot collect.
    """

    points: Array


@dataclass(frozen=True, eq=False)
class Measured:
    """What ``m`` points gave, a row each. A point that gave no outputs has rows of NaN.

    Until one point has succeeded, the numbers of constraints and residuals are taken to be 0.
    """

    values: Array
    """``(m,)``: what a plain batch is sent."""

    objectives: Array
    """``(m, problem.objectives)``, each to be minimized, feasible or not."""

    residuals: Array
    """``(m, r)``. In a fit, the objective is the sum of their squares."""

    constraints: Array
    """``(m, c)``: the limited outputs, in the user's units."""

    lower: Array
    upper: Array
    """``(c,)``, tolerances included: a point is feasible if its constraints lie between them."""

    equal: NDArray[np.bool_]
    """``(c,)``: the equalities, whose ``lower`` and ``upper`` differ by their tolerance."""

    elements: Array | None = None
    """``(m, e)`` in a minimax problem, where the objective is the largest of each row."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Sequence[int] | NDArray[Any]) -> Measured:
        return replace(self, **{name: getattr(self, name)[rows] for name in self._by_point})

    @property
    def _columns(self) -> int:
        return sum(getattr(self, name).shape[1] for name in self._by_point[1:])

    @property
    def _by_point(self) -> tuple[str, ...]:
        return _BY_POINT if self.elements is None else (*_BY_POINT, "elements")

    @property
    def feasible(self) -> NDArray[np.bool_]:
        return self.values < INFEASIBLE

    @staticmethod
    def join(parts: Sequence[Measured]) -> Measured:
        """The rows of all parts, in order."""
        widest = max(parts, key=lambda part: part._columns)

        def column(part: Measured, name: str) -> Array:
            own, shape = getattr(part, name), getattr(widest, name).shape[1:]
            is_whole = own is not None and own.shape[1:] == shape
            return own if is_whole else np.full((len(part), *shape), np.nan)

        joined: dict[str, Any] = {
            name: np.concatenate([column(part, name) for part in parts])
            for name in widest._by_point
        }
        return replace(widest, **joined)


_BY_POINT = ("values", "objectives", "residuals", "constraints")


class Solver:
    """The base of the built-in solvers, which are frozen dataclasses of options."""

    needs_box: ClassVar[bool] = True
    """Whether infinite bounds are refused."""

    finds_fronts: ClassVar[bool] = False
    """Whether several objectives are accepted."""

    @property
    def most_variables(self) -> float:
        """A limit, for a solver whose batches grow with the square of their number."""
        return math.inf

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        raise NotImplementedError

    def default_budget(self, problem: Problem) -> int | None:
        """``max_evals`` where the user sets no limit. ``None`` for a solver that always stops."""
        return None
