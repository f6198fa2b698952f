"""The search for several minima by discrete quasi-minimal points, DQMP.

U. M. García Palomares, "Searching for Multiple Minima of Bound Constrained Optimization Problems
using Derivative Free Optimization Techniques". Step and equation numbers are the paper's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Fork, Minimum, Problem, Search, Solver
from paropt.solvers._options import check_count, check_number, check_sizes, per_variable
from paropt.solvers._points import draw, working_start
from paropt.space.mapping import snap

# Lengths are in radii, so a radius of 2 gives the paper's settings.
_FIRST_STEP = 0.5  # tau bar
_FACE = 0.05  # delta
_FIRST_ACCURACY = 5e-3  # epsilon bar
_SEPARATION = 0.01
_LARGEST_DEFAULT = 100  # members, unless the width asks for more
_MOST_COORDINATES = 200_000_000  # in all members' batches, which is 1.6 GB
_RADII_IN_BOX = 10
_MOST_STRETCH = 2.0**40
_BETWEEN = np.array([[0.21], [0.47], [0.79]])  # uneven, so as not to hit a row of minima


@dataclass(frozen=True)
class DQMP(Solver):
    """Lets each member of a population walk downhill, one small box after another.

    It finds many local minima at once and lists them in ``Result.minima``. It needs no gradient
    and no finite bounds, but about a thousand evaluations for each member in two variables.
    """

    needs_box: ClassVar[bool] = False

    population: int | None = None
    """By default 10 a variable, from 20 to 100, or more if that leaves workers idle."""

    radius: float | Sequence[float] | None = None
    """Half the side of a member's box (Delta), in the variables' units. By default 0.1 of the box,
    and for a variable without one, the size of its start or 1 if that is more."""

    lipschitz: float = math.inf
    """The steepest slope (kappa). A member that cannot beat the best one in its box is dropped."""

    tolerance: float = 5e-5
    """The step at which a member has converged (epsilon), as a fraction of the radius."""

    def __post_init__(self) -> None:
        check_count(self, "population", optional=True)
        check_sizes(self, "radius")
        if self.lipschitz is None:
            object.__setattr__(self, "lipschitz", math.inf)
        check_number(self, "lipschitz")
        check_number(self, "tolerance", most=0.1)

    @property
    def most_variables(self) -> float:
        """Every member holds a batch with two points for each variable."""
        return math.isqrt(_MOST_COORDINATES // (2 * (self.population or _LARGEST_DEFAULT)))

    def default_budget(self, problem: Problem) -> int | None:
        """Without a box, a member can walk downhill for ever."""
        if np.isfinite(problem.upper - problem.lower).all():
            return None
        return 5000 * problem.dim * self._size(problem)

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str]:
        radius = self._radius(problem)
        problem.notes.iterations = 0
        problem.notes.separation = _SEPARATION * radius
        members = [
            _Member(problem, rng, key, radius, self.tolerance) for key in range(self._size(problem))
        ]
        yield Fork([member.start() for member in members])
        members = [member for member in members if member.best.fun < math.inf]

        # The paper prunes before every subproblem. Members wait for each other only to be pruned,
        # so here the gaps double, and without a Lipschitz constant there is no waiting at all.
        subproblems = 1 if self.lipschitz < math.inf else math.inf
        members = self._prune(members)
        while moving := [member for member in members if not member.best.converged]:
            yield Fork([member.walk(subproblems) for member in moving])
            members = self._prune(members)
            subproblems *= 2

        yield from _merge(members)
        return "Every member has converged."

    def _prune(self, members: list[_Member]) -> list[_Member]:
        """Steps 1 and 2.1."""
        least = min((member.best.fun for member in members), default=math.inf)
        kept = []
        for member in members:
            if member.best.fun > least + self.lipschitz * member.radius.max():  # (6)
                member.drop()
            else:
                kept.append(member)
        return kept

    def _size(self, problem: Problem) -> int:
        return self.population or max(
            20, min(10 * problem.dim, _LARGEST_DEFAULT), problem.width // problem.dim
        )

    def _radius(self, problem: Problem) -> Array:
        if self.radius is None:
            span = problem.upper - problem.lower
            unbounded = np.maximum(np.abs(problem.x0), 1)
            radius = np.where(np.isfinite(span), span / _RADII_IN_BOX, unbounded)
        else:
            radius = per_variable(self, "radius", problem.dim)
        return np.where(problem.integer, np.ceil(radius), radius)


class _Member:
    """One point of the population. It keeps its entry in the problem's notes current."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, key: int, radius: Array, tolerance: float
    ) -> None:
        self.best = Minimum(problem.x0, math.inf, converged=False)
        self.radius = self._first_radius = radius
        self._problem, self._rng, self._key = problem, rng, key
        self._unbounded = ~np.isfinite(problem.upper - problem.lower)
        self._subproblems = 0
        if problem.integer.all():  # shorter steps would only repeat the same points
            tolerance = 0.25 / radius.max()
        self._tolerance = tolerance
        self._accuracy = max(_FIRST_ACCURACY, tolerance)

    def start(self) -> Search[None]:
        """Finds a first point that does not fail. Where there is no box, it lies around ``x0``."""
        reach = np.where(self._unbounded, self.radius * _RADII_IN_BOX / 2, np.inf)
        region = replace(self._box(self._problem.x0, reach), width=1)
        if self._key > 0 or not region.x0_given:
            region = replace(region, x0=draw(region, self._rng, 1)[0])
        self.offer(*(yield from working_start(region, self._rng)))

    def walk(self, subproblems: float) -> Search[None]:
        """Solves this many subproblems, or fewer if it converges."""
        last = self._subproblems + subproblems
        while self._subproblems < last and not self.best.converged:
            yield from self._advance()

    def _advance(self) -> Search[None]:
        """Steps 2.2 to 3. In the paper the members share one accuracy; here each has its own."""
        box = self._box(self.best.x, self.radius)
        yield from self._solve(box)
        self._subproblems += 1
        notes = self._problem.notes
        notes.iterations = max(notes.iterations or 0, self._subproblems)

        # Step 2.3. A face that the member's box shares with the user's box does not count.
        low, high = self._near_faces(box, self.best.x)
        blocked = low & (box.lower > self._problem.lower) | high & (box.upper < self._problem.upper)
        if blocked.any():
            # Not in the paper: with no bounds the minimum may be any distance away, so stride out.
            longer = np.minimum(2 * self.radius, _MOST_STRETCH * self._first_radius)
            self.radius = np.where(blocked & self._unbounded, longer, self.radius)
        elif (self.radius > self._first_radius).any():
            self.radius = np.maximum(self.radius / 2, self._first_radius)
        elif self._accuracy > self._tolerance:
            self._accuracy *= self._rng.uniform(0.3, 0.7)  # step 3
        else:
            self._note(replace(self.best, converged=True))

    def offer(self, x: Array, value: float) -> None:
        if value < self.best.fun:
            self._note(replace(self.best, x=x.copy(), fun=float(value)))

    def drop(self) -> None:
        del self._problem.notes.minima[self._key]

    def _note(self, best: Minimum) -> None:
        self.best = self._problem.notes.minima[self._key] = best

    def _solve(self, box: Problem) -> Search[None]:
        """The basic scheme of figure 1: a non-monotone direct search in ``box``."""
        rng, x, value, step = self._rng, self.best.x, self.best.fun, _FIRST_STEP
        record = x, value, step  # x*, f(x*) and tau*
        slack = 0.2 * abs(value)  # phi - f, kept apart so that rounding cannot stop its decay
        sigma = 1e-3 * min(1.0, abs(value))  # scaled, or tiny values would never fall by enough
        while step > self._accuracy:
            y, y_value = yield from self._lowest(self._poll(box, x, step))
            if y_value - value < slack - sigma * step**2:  # (5) does not hold
                z, z_value = yield from self._lowest(draw(box, rng, 1))
                new_x, new_value = (y, y_value) if y_value < z_value else (z, z_value)
                slack = rng.uniform(0, 0.9) * min(value - new_value + slack, 1e308)
                x, value = new_x, new_value
                if value < record[1]:
                    record = x, value, step
            else:
                step *= rng.uniform(0.3, 0.7)
                if step <= self._accuracy and record[1] < value:
                    (x, value, step), slack = record, 0.0

    def _poll(self, box: Problem, x: Array, step: float) -> Array:
        """The points x + tau * d. Those outside the box are projected, where (5) skips them.

        The paper's figure of the directions is missing. Its text asks for the axes near a face.
        """
        directions = np.eye(box.dim)
        if not np.any(self._near_faces(box, x)) and not box.integer.all():
            normal = self._rng.standard_normal(box.dim) * ~box.integer
            directions -= 2 * np.outer(normal, normal) / (normal * normal).sum()  # Householder
        moves = directions * np.maximum(step * self.radius, box.integer)
        points = snap(box, x + np.vstack([moves, -moves]))
        return points[(points != x).any(axis=1)]

    def _lowest(self, points: Array) -> Search[tuple[Array, float]]:
        if not len(points):
            return self.best.x, math.inf
        values = yield points
        lowest = values.argmin()
        self.offer(points[lowest], values[lowest])
        return points[lowest], float(values[lowest])

    def _box(self, center: Array, reach: Array) -> Problem:
        """Equation (4)."""
        lower = np.maximum(center - reach, self._problem.lower)
        upper = np.minimum(center + reach, self._problem.upper)
        lower, upper = snap(self._problem, np.array([lower, upper]))
        return replace(self._problem, lower=lower, upper=upper)

    def _near_faces(self, box: Problem, x: Array) -> tuple[NDArray[np.bool_], ...]:
        """Equation (3), for the lower and the upper faces."""
        margin = _FACE * self.radius
        return x - box.lower < margin, box.upper - x < margin


def _merge(members: list[_Member]) -> Search[None]:
    """Drops each member that has a better one nearby and no hill between them.

    Distance alone cannot tell: in a flat valley, members stop well apart.
    """
    members = sorted(members, key=lambda member: member.best.fun)
    x = np.array([member.best.x for member in members])
    pairs = []
    for rank, worse in enumerate(members[1:], start=1):
        distances = (np.abs(x[:rank] - x[rank]) / worse.radius).max(axis=1)
        nearest = distances.argmin()
        if distances[nearest] <= _SEPARATION:
            worse.drop()
        elif distances[nearest] < 1:
            pairs.append((worse, x[rank] + _BETWEEN * (x[nearest] - x[rank])))
    if not pairs:
        return
    values = yield np.vstack([between for _, between in pairs])
    for (worse, _), heights in zip(pairs, values.reshape(len(pairs), -1), strict=True):
        if heights.max() <= worse.best.fun:
            worse.drop()
