"""The population-based stochastic coordinate descent method, P-S-CDM.

A. M. A. C. Rocha, M. F. P. Costa and E. M. G. P. Fernandes, 2019. Equation numbers are those of
"A Population-Based Stochastic Coordinate Descent Method". The line search is that of "A Stochastic
Coordinate Descent for Bound Constrained Global Optimization".
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError
from paropt.protocol import Array, Fork, Gradient, Problem, Search, Solver
from paropt.solvers._options import check_choice, check_count, check_number
from paropt.solvers._points import LookAhead, draw
from paropt.space.mapping import snap

_ARMIJO = 1e-3  # mu: a step must gain this share of what the slope predicts
_LEAST_STEP = 1e-8  # the shortest step of a line search, as a share of the first and of the box
_MOST_TRIALS = 64  # the most step lengths in a line search
_STUCK = 20  # After so many iterations without progress, the best member also tries uphill.
_LEAST_GAIN = 1e-10  # A gain below this share of the best value is no progress.


@dataclass(frozen=True)
class PSCDM(Solver):
    """Moves a few members of a large population at a time, by the gradient at one anchor point.

    The method is good on smooth functions with many local minima, above all with a ``gradient``. No
    step is longer than the gradient, so it is slow where the gradient is small beside the box. It
    is also slow in a narrow valley.
    """

    anchor: Literal["hscore", "best", "center"] = "hscore"
    """Where the gradient is taken: at the member with the highest score, at the best member, or at
    the members' centre. A member scores high if it is good and far from the rest."""

    coordinates: Literal["with_replacement", "without_replacement", "full"] = "with_replacement"
    """How the variables that a member moves along are drawn."""

    population: int = 500

    subpopulation: int | None = None
    """How many members move in an iteration. By default 1 % of the population, and at least 5."""

    block: int = 1
    """How many variables a member moves along at once, unless ``coordinates`` is "full"."""

    patience: int | None = None
    """The iterations without progress that end the run. By default 200 a variable, at least 500."""

    difference_step: float = 1e-8
    """The step of the finite differences that replace a ``gradient``, as a fraction of the box."""

    def __post_init__(self) -> None:
        check_choice(self, "anchor", ("hscore", "best", "center"))
        check_choice(self, "coordinates", ("with_replacement", "without_replacement", "full"))
        check_count(self, "population", least=2)
        check_count(self, "subpopulation", least=2, optional=True)
        check_count(self, "block")
        check_count(self, "patience", optional=True)
        check_number(self, "difference_step", most=0.5)
        if (self.subpopulation or 0) > self.population:
            raise InputError(
                f"The subpopulation of PSCDM ({self.subpopulation}) is drawn from its population "
                f"({self.population}), so it cannot be larger."
            )

    def default_budget(self, problem: Problem) -> int:
        """The papers' limit, raised for many variables and for the points evaluated ahead."""
        return max(50_000, 5000 * problem.dim, 2500 * problem.width)

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str]:
        size = self.subpopulation or min(self.population, max(5, self.population // 100))
        patience = self.patience or max(500, 200 * problem.dim)
        blocks = self._blocks(problem.dim, rng)
        x = draw(problem, rng, self.population)
        f = np.full(self.population, np.nan)  # NaN until a member is evaluated
        if problem.x0_given:
            x[0] = snap(problem, problem.x0)

        # The papers stop near a known minimum, which is a target. Where none is known, the run
        # ends when the best point has not both moved and improved for many iterations.
        least_move = _LEAST_STEP * (problem.upper - problem.lower)
        record_x, record_f = np.full(problem.dim, np.inf), math.inf
        best = stalled = problem.notes.iterations = 0
        while stalled < patience:
            others = rng.choice(self.population - 1, size - 1, replace=False)
            chosen = np.append(best, others + (others >= best))
            yield from _evaluate_new(problem, x, f, chosen)

            # The papers know no failures. A member that fails is drawn anew, and waits its turn.
            works = np.isfinite(f[chosen])
            failed, chosen = chosen[~works], chosen[works]
            x[failed], f[failed] = draw(problem, rng, len(failed)), np.nan

            if len(chosen):
                along = np.zeros((len(chosen), problem.dim), dtype=bool)
                for row in along:
                    row[next(blocks)] = True
                uphill = stalled > _STUCK and stalled % 2 == 1
                moves = self._move(problem, x[chosen], f[chosen], along, uphill)
                x[chosen], f[chosen] = yield from moves
                best = chosen[f[chosen].argmin()]
            stalled += 1
            has_moved = (np.abs(x[best] - record_x) > least_move).any()
            if has_moved and f[best] + _LEAST_GAIN * abs(f[best]) < record_f:
                record_x, record_f, stalled = x[best].copy(), f[best], 0
            problem.notes.iterations += 1
        return f"The best point made no progress in {patience} iterations."

    def _blocks(self, dim: int, rng: np.random.Generator) -> Iterator[NDArray[np.int64]]:
        """Yields, for one move after another, the variables that the move changes."""
        shuffles = itertools.chain.from_iterable(rng.permutation(dim) for _ in itertools.count())
        while True:
            if self.coordinates == "full" or self.block >= dim:
                yield np.arange(dim)
            elif self.coordinates == "with_replacement":
                yield rng.choice(dim, self.block, replace=False)  # each move draws from all
            else:
                yield np.fromiter(shuffles, np.int64, self.block)

    def _move(
        self, problem: Problem, x: Array, f: Array, along: NDArray[np.bool_], uphill: bool
    ) -> Search[tuple[Array, Array]]:
        """Moves each member of the subpopulation ``x``, and returns the new points and values.

        The first member is the best. ``along`` says which variables each member may change. With
        ``uphill``, the best member takes its own slopes to have the opposite sign.
        """
        anchor, anchor_value = self._anchor(problem, x, f)
        slopes = yield from self._partials(
            problem,
            np.vstack([anchor, x]),
            np.append(anchor_value, f),
            np.vstack([along.any(axis=0), along]),
        )
        directions, slopes = -slopes[0] * along, slopes[1:]  # (4)
        if uphill:
            # Not in the papers. At the bottom of a basin, the signs of the slopes are rounding
            # errors that never change, and would bar for good the way to a basin on the other side.
            slopes[0] *= -1
        # A step of less than 1 would round to no step of an integer.
        short = problem.integer & (np.abs(directions) < 1)
        directions[short] = np.sign(directions[short])

        with np.errstate(over="ignore", invalid="ignore"):
            moving = np.flatnonzero((slopes * directions).sum(axis=1) < 0)
        if len(moving):
            width = max(1, problem.width // len(moving))
            moves = yield Fork(
                [_line_search(problem, x[j], f[j], directions[j], slopes[j], width) for j in moving]
            )
            x[moving], f[moving] = zip(*moves, strict=True)
        return x, f

    def _anchor(self, problem: Problem, x: Array, f: Array) -> tuple[Array, float]:
        """Returns the point whose gradient moves all members, and its value or else NaN."""
        center = x.mean(axis=0)  # (8)
        if self.anchor == "center":
            return snap(problem, center), math.nan
        if self.anchor == "best":
            j = f.argmin()
        else:
            j = (_normalized(np.linalg.norm(x - center, axis=1)) - _normalized(f)).argmax()  # (5)
        return x[j], f[j]

    def _partials(
        self, problem: Problem, x: Array, f: Array, wanted: NDArray[np.bool_]
    ) -> Search[Array]:
        """Returns the wanted partial derivatives at each row of ``x``, or 0 where one fails."""
        if problem.has_gradient:
            slopes = yield Gradient(x)
        else:
            slopes = yield from _differences(problem, x, f, wanted, self.difference_step)
        return np.where(wanted & np.isfinite(slopes), slopes, 0.0)


def _evaluate_new(problem: Problem, x: Array, f: Array, chosen: NDArray[np.int64]) -> Search[None]:
    """Fills in ``f`` for the chosen members. Idle workers evaluate other members in advance."""
    new = chosen[np.isnan(f[chosen])]
    if not len(new):
        return
    if idle := -len(new) % problem.width:
        new = np.append(new, np.setdiff1d(np.flatnonzero(np.isnan(f)), new)[:idle])
    f[new] = yield x[new]


def _normalized(values: Array) -> Array:
    """Maps the values onto [0, 1], by equations (6) and (7)."""
    above = values / 2 - values.min() / 2  # halved, so that the difference cannot overflow
    return above / (above.max() or 1.0)


def _differences(
    problem: Problem, x: Array, f: Array, wanted: NDArray[np.bool_], fraction: float
) -> Search[Array]:
    """Returns one-sided differences inside the box. The same batch fills in each NaN of ``f``."""
    row, axis = np.nonzero(wanted)
    origin, lower, upper = x[row, axis], problem.lower[axis], problem.upper[axis]
    step = np.maximum(fraction * (upper - lower), 1000 * np.spacing(np.abs(origin)))
    step = np.where(problem.integer[axis], np.ceil(step), step)
    target = np.where(origin + step <= upper, origin + step, np.maximum(origin - step, lower))
    probes = x[row]
    probes[np.arange(len(row)), axis] = target

    unknown = np.isnan(f)
    values = yield np.vstack([probes, x[unknown]])
    f[unknown] = values[len(probes) :]
    slopes = np.zeros(x.shape)
    with np.errstate(all="ignore"):
        slopes[row, axis] = (values[: len(probes)] - f[row]) / (target - origin)
    return slopes


def _line_search(
    problem: Problem, x: Array, value: float, direction: Array, slopes: Array, width: int
) -> Search[tuple[Array, float]]:
    """Equation (3): halves the step until Armijo's condition holds, or stays at ``x``."""
    # The papers halve down to 1e-8 of the gradient, which can still be wider than the box.
    # Here halving goes on until the step is 1e-8 of the box, too.
    with np.errstate(divide="ignore"):
        boxes = np.log2(np.abs(direction)) - np.log2(problem.upper - problem.lower)
    halvings = np.arange(math.ceil(boxes.max(initial=0) - math.log2(_LEAST_STEP)))[-_MOST_TRIALS:]
    steps = np.ldexp(direction, -halvings[:, np.newaxis])
    trials = snap(problem, x + steps)
    # Several long steps may project onto the same point. The papers count each of them, and so does
    # a search of width 1, which the cache answers. In a wider search the repeats would leave
    # workers idle, so it keeps only the last, whose Armijo condition is the weakest.
    following = np.vstack([trials[1:], x]) if width > 1 else x
    useful = (trials != following).any(axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        ceilings = value + _ARMIJO * (steps[useful] * slopes).sum(axis=1)

    evaluations = LookAhead(trials[useful, np.newaxis], width)
    for ceiling in ceilings:
        (trial,), (trial_value,) = yield from evaluations.next()
        if trial_value <= ceiling:
            return trial, trial_value
    return x, value
