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
"""The type of a solver's generator, or of a part of it. ``Search[float]`` returns a float."""

INFEASIBLE = 1e100
"""The value of a feasible point is below this number. A point that breaks a limit gets a multiple
of it, which grows with the violation. The square of such a value is still finite, so a solver's
arithmetic does not overflow."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """An evaluated point at the bottom of a basin.

    ``converged`` is false if the search that led there was cut short.
    """

    x: Array
    fun: float
    converged: bool = True
    searches: int = 1
    """How many searches ended at this point."""


@dataclass(eq=False)
class Notes:
    """What a solver contributes to the ``Result``.

    A run can end at any yield, so the solver must keep its notes up to date.
    """

    iterations: int | None = None
    """``Result.nit``. By default, the number of batches and forks that were answered."""

    minima: dict[Hashable, Minimum] = field(default_factory=dict)
    """The candidates for ``Result.minima``. Each strand writes under keys of its own."""

    separation: Array | float | None = None
    """Two minima that are this close in every variable count as one. By default, 1e-3 of the box.
    """

    recommended: Array | None = None
    """The point to confirm in a noisy run. By default, a model of all points chooses it."""


@dataclass(frozen=True, eq=False)
class Earlier:
    """The points that were evaluated before a solver started, oldest first, and their results.

    All of the points lie within the bounds, and the present goal has judged them. Points that
    failed are included.
    """

    points: Array
    measured: Measured
    x0: Array
    x0_given: bool
    """The problem's ``x0`` and ``x0_given`` as the user posed them, before any point was known."""

    outside: tuple[Array, Measured] | None = None
    """The points that lie outside a bound which has since changed. Their values are ``inf`` and a
    solver cannot ask for them, but a model may still learn from their outputs."""

    rounding: Array | None = None
    """For each variable, the usual distance between a point that an ``AskTell`` asked for and the
    point that its user really ran. A shorter step is likely to be lost to that rounding."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The problem as a solver sees it: the variables that are not fixed, and what is wanted.

    The variables are in the user's units, except that a log variable appears as its natural
    logarithm. The scheduler clips every point to the box and rounds the integer variables.
    """

    lower: Array
    upper: Array
    x0: Array
    """The user's start, or else the centre of the box. With ``earlier``, the point to go on from.
    """

    width: int
    """The number of points in a round. A batch of this size keeps all workers busy."""

    integer: NDArray[np.bool_]
    x0_given: bool = False
    has_gradient: bool = False
    """Whether the solver may yield ``Gradient``."""

    notes: Notes = field(default_factory=Notes)
    objectives: int = 1
    """The number of objectives. With several, a Pareto front is wanted, and the value of a point is
    its first objective."""

    constrained: bool = False
    least_squares: bool = False
    known: Callable[[Array], Measured] | None = None
    """A function that gives the constraints which need no evaluation, at ``(m, dim)`` points.
    Calling it costs no round. A point that breaks these constraints is never evaluated: it has no
    outputs, and ranks below every point that was evaluated."""

    unordered: tuple[int, ...] = ()
    """The indices of the categorical variables. Each is an integer that numbers its categories, so
    neighbouring values have nothing in common."""

    levels: Mapping[int, Array] = field(default_factory=dict)
    """The rising sizes of each catalogue, by the index of its variable. The variable is an integer
    that numbers those sizes from 0."""

    starts: Array | None = None
    """The points of ``earlier`` that did not fail, best first."""

    asynchronous: bool = False
    """Whether ``Collect`` answers in the order in which points finish, and not in that of asking.
    """

    minimax: bool = False
    """Whether the one objective is the largest of several numbers, ``Measured.elements``."""

    noisy: bool = False
    """Whether the outputs are random, so that the goal is about their means. Each point that the
    solver yields is then evaluated anew on a fresh seed, also if it was asked for before."""

    replicates: int = 0
    """How many runs will confirm the recommended point of a noisy problem. Their mean has to meet
    the limits with confidence. So with fewer runs, the solver should aim farther inside."""

    earlier: Earlier | None = None
    """The points that are known after a restart or a warm start. Asking for them costs nothing."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    def knowing(self, points: Array, measured: Measured) -> Problem:
        """Returns the problem with these points added to ``earlier``, and the best as its start."""
        if not len(points):
            return self
        earlier = Earlier(points, measured, self.x0, self.x0_given)
        if (old := self.earlier) is not None:
            points = np.vstack([old.points, points])
            earlier = replace(old, points=points, measured=Measured.join([old.measured, measured]))
        values = earlier.measured.values
        starts = points[np.argsort(values, kind="stable")[: np.isfinite(values).sum()]]
        if not len(starts):
            return replace(self, earlier=earlier)
        return replace(self, earlier=earlier, starts=starts, x0=starts[0].copy(), x0_given=True)


@dataclass(frozen=True)
class Fork:
    """Runs several generators, called strands, side by side.

    Each strand goes on as soon as its own batch is back. Within a strand, the solver's ``rng``
    draws from a random stream that belongs to that strand. Strands must share no other mutable
    state, or the order in which points finish would change the answer.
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
    """Starts ``(m, dim)`` points, perhaps none, and waits until any one started point finishes.

    The answer is ``(index, Measured)``. The index counts from 0 over all the points that the solver
    has started with ``Collect``, and the ``Measured`` has one row. A strand of a fork cannot
    collect.
    """

    points: Array


@dataclass(frozen=True, eq=False)
class Measured:
    """The results of ``m`` points, a row for each. A point that gave no outputs has rows of NaN.

    The numbers of constraints and residuals are unknown until a point has succeeded, so until then
    those arrays have no columns.
    """

    values: Array
    """``(m,)``: the values to minimize, with which a plain batch is answered."""

    objectives: Array
    """``(m, problem.objectives)``: the objectives to minimize, also at infeasible points."""

    residuals: Array
    """``(m, r)``. In a fit, the objective is the sum of their squares."""

    constraints: Array
    """``(m, c)``: the limited outputs, in the user's units."""

    lower: Array
    upper: Array
    """``(c,)``: a point is feasible if its constraints lie between ``lower`` and ``upper``. The
    tolerances are included."""

    equal: NDArray[np.bool_]
    """``(c,)``: which constraints are equalities. Their two limits differ only by the tolerance."""

    elements: Array | None = None
    """``(m, e)`` in a minimax problem, where the objective is the largest of each row."""

    names: tuple[str, ...] = ()
    """``(c,)``: the name of the limited output that each constraint is, or is an element of."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Sequence[int] | NDArray[Any]) -> Measured:
        return replace(self, **{name: getattr(self, name)[rows] for name in self._by_point})

    @property
    def _columns(self) -> int:
        """The number of outputs of each point."""
        return sum(getattr(self, name).shape[1] for name in self._by_point[1:])

    @property
    def _by_point(self) -> tuple[str, ...]:
        """The names of the arrays that have a row for each point."""
        names = ("values", "objectives", "residuals", "constraints")
        return names if self.elements is None else (*names, "elements")

    @property
    def feasible(self) -> NDArray[np.bool_]:
        return self.values < INFEASIBLE

    @staticmethod
    def join(parts: Sequence[Measured]) -> Measured:
        """Returns the rows of all parts, in order. A part that lacks outputs gets NaN for them."""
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


class Solver:
    """The base of the built-in solvers, which are frozen dataclasses of options."""

    needs_box: ClassVar[bool] = True
    """Whether infinite bounds are refused."""

    finds_fronts: ClassVar[bool] = False
    """Whether several objectives are accepted."""

    @property
    def most_variables(self) -> float:
        """The most variables that the solver accepts. Some need memory for their square."""
        return math.inf

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        """Returns the generator of one run. All its random numbers must come from ``rng``."""
        raise NotImplementedError

    def default_budget(self, problem: Problem) -> int | None:
        """The ``max_evals`` of a run that sets no limit, or ``None`` if the solver always stops."""
        return None
