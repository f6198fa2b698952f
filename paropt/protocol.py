"""What a solver sees and what it may yield.

A solver is a generator. It knows nothing of the objective, workers, clocks, files or the budget.

====================  ==========================================================
It yields             It is sent
====================  ==========================================================
an ``(m, dim)`` array the ``m`` values to minimize; ``+inf`` for a failed point
``Gradient(points)``  an ``(m, dim)`` array; a row of NaN for a failed gradient
``Fork(strands)``     the list of what each strand returned
====================  ==========================================================

It may return a sentence that says why it stopped.
"""

from __future__ import annotations

from collections.abc import Generator, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Array: TypeAlias = NDArray[np.float64]
Search: TypeAlias = Generator[Any, Any, T]
"""A solver or a piece of one. ``Search[float]`` returns a float."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """An evaluated point at the bottom of a basin. Not ``converged``: its search was cut short."""

    x: Array
    fun: float
    converged: bool = True


@dataclass(eq=False)
class Notes:
    """What a solver wants in the ``Result``. It keeps them current: a run can end at any yield."""

    iterations: int | None = None
    """``Result.nit``. By default, the number of batches and forks that were answered."""

    minima: dict[Hashable, Minimum] = field(default_factory=dict)
    """The candidates for ``Result.minima``. Each strand writes under keys of its own."""

    separation: Array | float | None = None
    """Minima this close in every variable are one. By default, 1e-3 of the box."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The free variables, in the user's units; a log variable appears as its natural logarithm.

    The scheduler clips every point to the box and rounds integer variables.
    """

    lower: Array
    upper: Array
    x0: Array
    """The user's start, or else the centre of the box."""

    width: int
    """How many points at once to plan for."""

    integer: NDArray[np.bool_]
    x0_given: bool = False
    has_gradient: bool = False
    """Whether the solver may yield ``Gradient``."""

    notes: Notes = field(default_factory=Notes)

    @property
    def dim(self) -> int:
        return len(self.lower)


@dataclass(frozen=True)
class Fork:
    """Runs generators side by side. Each goes on as soon as its own batch is back.

    Within a strand, the solver's ``rng`` draws from a stream that is the strand's own. Stepper
    must share no other mutable state, or the order in which points finish changes the answer.
    """

    strands: Iterable[Search[Any]]


@dataclass(frozen=True, eq=False)
class Gradient:
    """Asks for the user's gradient at ``(m, dim)`` points, in the solver's own coordinates."""

    points: Array


class Solver:
    """The base of the built-in solvers, which are frozen dataclasses of options."""

    needs_box: ClassVar[bool] = True
    """Whether infinite bounds are refused."""

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        raise NotImplementedError

    def default_budget(self, problem: Problem) -> int | None:
        """``max_evals`` where the user sets no limit. ``None`` for a solver that always stops."""
        return None
