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

# These four lengths are in radii, so a radius of 2 gives the paper's settings.
_FIRST_STEP = 0.5  # tau bar, the step with which each subproblem begins
_FACE = 0.05  # delta, the distance within which a point is near a face of its box
_FIRST_ACCURACY = 5e-3  # epsilon bar, the step at which the first subproblems end
_SEPARATION = 0.01  # Members that end closer than this have found the same minimum.

_LARGEST_DEFAULT = 100
"""The default population has at most so many members, unless the width asks for more."""

_MOST_COORDINATES = 200_000_000
"""The batches of all members together may hold so many numbers, which take 1.6 GB."""

_RADII_IN_BOX = 10
"""The default radius is a variable's range divided by this."""

_MOST_STRETCH = 2.0**40
"""The radius of an unbounded variable may grow by this factor in all."""

_BETWEEN = np.array([[0.21], [0.47], [0.79]])
"""Where to look for a hill between two members, as shares of the way. The shares are uneven, so
that they do not all fall on a row of evenly spaced minima."""


@dataclass(frozen=True)
class DQMP(Solver):
    """Lets each member of a population walk downhill, one small box after another.

    It finds many local minima at once and lists them in ``Result.minima``. It needs no gradient
    and no finite bounds, but about a thousand evaluations for each member in two variables.
    """

    needs_box: ClassVar[bool] = False

    population: int | None = None
    """The number of members. By default 10 for each variable, but from 20 to 100, or more if that
    leaves workers idle."""

    radius: float | Sequence[float] | None = None
    """Half the side of a member's box (Delta), in the variables' units. By default 0.1 of a
    variable's range. For an unbounded variable it is the size of the start, and at least 1."""

    lipschitz: float = math.inf
    """A bound on the objective's slope (kappa). A member is dropped if, by this bound, no point in
    its box can beat the best member."""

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
        """Drops the members that cannot beat the best member (steps 1 and 2.1)."""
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
    """One point of the population. It keeps its entry in ``problem.notes.minima`` up to date.

    A *subproblem* is the search within a small box around the member. If that search ends near a
    face of the small box, the next subproblem has its box around the new point.
    """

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
        """Finds a first point that does not fail. An unbounded variable is drawn around ``x0``."""
        reach = np.where(self._unbounded, self.radius * _RADII_IN_BOX / 2, np.inf)
        region = replace(self._box(self._problem.x0, reach), width=1)
        if self._key > 0 or not region.x0_given:
            region = replace(region, x0=draw(region, self._rng, 1)[0])
        self.offer(*(yield from working_start(region, self._rng)))

    def walk(self, subproblems: float) -> Search[None]:
        """Solves this many subproblems, or fewer if the member converges."""
        last = self._subproblems + subproblems
        while self._subproblems < last and not self.best.converged:
            yield from self._advance()

    def _advance(self) -> Search[None]:
        """Solves one subproblem, and prepares the next (steps 2.2 to 3).

        In the paper the members share one accuracy. Here each has its own, so that no member waits
        for another.
        """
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
        """Makes this point the member's best point if its value is lower."""
        if value < self.best.fun:
            self._note(replace(self.best, x=x.copy(), fun=float(value)))

    def drop(self) -> None:
        del self._problem.notes.minima[self._key]

    def _note(self, best: Minimum) -> None:
        self.best = self._problem.notes.minima[self._key] = best

    def _solve(self, box: Problem) -> Search[None]:
        """Runs the basic scheme of figure 1, a non-monotone direct search in ``box``.

        A move may go uphill by ``slack``, which shrinks at random. When the step has shrunk to the
        accuracy, the search goes back to its lowest point, unless it is there already.
        """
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
        """Returns the points x + tau * d for all directions d.

        A point outside the box is projected onto it, whereas (5) skips such a point. The paper's
        figure of the directions is missing, but its text asks for the axes near a face. Elsewhere
        the axes are reflected at random.
        """
        directions = np.eye(box.dim)
        if not np.any(self._near_faces(box, x)) and not box.integer.all():
            normal = self._rng.standard_normal(box.dim) * ~box.integer
            directions -= 2 * np.outer(normal, normal) / (normal * normal).sum()  # Householder
        moves = directions * np.maximum(step * self.radius, box.integer)
        points = snap(box, x + np.vstack([moves, -moves]))
        return points[(points != x).any(axis=1)]

    def _lowest(self, points: Array) -> Search[tuple[Array, float]]:
        """Evaluates the points, and returns the lowest with its value."""
        if not len(points):
            return self.best.x, math.inf
        values = yield points
        lowest = values.argmin()
        self.offer(points[lowest], values[lowest])
        return points[lowest], float(values[lowest])

    def _box(self, center: Array, reach: Array) -> Problem:
        """Returns the part of the problem within ``reach`` of ``center``, by equation (4)."""
        lower = np.maximum(center - reach, self._problem.lower)
        upper = np.minimum(center + reach, self._problem.upper)
        lower, upper = snap(self._problem, np.array([lower, upper]))
        return replace(self._problem, lower=lower, upper=upper)

    def _near_faces(self, box: Problem, x: Array) -> tuple[NDArray[np.bool_], ...]:
        """Tells which lower and which upper faces ``x`` is near, by equation (3)."""
        margin = _FACE * self.radius
        return x - box.lower < margin, box.upper - x < margin


def _merge(members: list[_Member]) -> Search[None]:
    """Drops each member that has a better member nearby with no hill between the two.

    Distance alone cannot tell whether two members share a minimum, because in a flat valley they
    stop well apart.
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
