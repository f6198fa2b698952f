"""The default solver: a portfolio of searches that share the workers and one archive of points.

This module says which searches take part in which kind of problem, and with what weight.

==================  ===============================================================================
``portfolio``       deals out the slots, and says how a search asks for points
``archive``         keeps the evaluated points; ``minima`` keeps the ends of searches
``descent/``        BFGS, the local search for one number
``trust_region/``   the local search for designs, fits and worst cases
``evolution/``      CMA-ES, the global search beside either
``separable``       a global search for sums over the variables
``kriging/``        a Gaussian process for few or noisy points, discrete variables and fronts
``ends``            sharpens the ends of a front
``restarts``        chooses where local searches start; ``verification`` checks where they end
==================  ===============================================================================

All searches share ``box`` (coordinates and discrete levels), ``differences``, ``noise``, ``known``
(constraints that need no evaluation) and ``qp``. A local search takes its start and its slots as
arguments, and returns an ``Outcome``. ``evidence`` lends the Gaussian process to a noisy run of any
solver.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from paropt.protocol import Problem, Search, Solver
from paropt.solvers._options import check_number
from paropt.solvers.auto import ends
from paropt.solvers.auto.archive import Archive, Point
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.descent.bfgs import bfgs
from paropt.solvers.auto.evolution.search import evolutions, penalized_evolutions
from paropt.solvers.auto.kriging.search import BATCH, LONGEST_OPENING, Kriging
from paropt.solvers.auto.minima import Ending, Minima, Outcome
from paropt.solvers.auto.portfolio import Member, Portfolio, Run, Slots, needs_outputs
from paropt.solvers.auto.restarts import LocalSearch, Restarts, submit_users_start
from paropt.solvers.auto.separable import separable
from paropt.solvers.auto.trust_region.samples import MOST_VARIABLES
from paropt.solvers.auto.trust_region.search import trust_region
from paropt.solvers.auto.verification import Verification

__all__ = ["Auto"]

# Each search's weight: as a rule, and while it is the leader. What one gains the others lose, so
# these trade smooth functions against rugged ones, and depth against breadth.
FIRST_DESCENT, LATER_DESCENT, EVOLUTION, VERIFICATION = (2, 18), (0.5, 10), (1.0, 16), (3, 8)
SEPARABLE = 20  # It leaves at once unless it is the best search by far.
TRUST_REGION, BESIDE_TRUST_REGION = (4, 30), 8

FRONT = 1.4
"""The weight of the model's search for a front, beside the searches for its ends."""

DISCRETE, LEAST_SHARE = 60.0, 0.02
"""The weight of the model's search among discrete values. It is large, because polishing the wrong
values gains nothing. It halves when the search has missed a gain for a gradient's worth of points
for each category, and in the end it keeps this share."""

NOISE_FOUND, MOST_WITH_NOISE, NOISE_FOUND_POINTS = 2.0, 30, 1000
"""The weight of the model's search where noise shows itself, the most variables for which it joins
in, and the points after which it leaves the rest to CMA-ES, which costs far less time."""

MOST_OPENED, MOST_WITH_CATEGORIES = 15, 100
"""With more variables, a hundred points tell the model too little. Only categories still need
it."""

EVOLUTION_BY_SLOT, LATER_DESCENT_BY_SLOT, MOST_SLOTS = 1.8, 0.25, 5.5
"""Added to their weights for each slot a variable, because one descent cannot use a wide round."""

LINE_SEARCH = 8
"""The points that a descent's iteration is reckoned to take beside its gradient."""

DESCENT_HEAD_START, TRUST_REGION_HEAD_START = 3, 20
"""Iterations of the first search that come before all else. They solve easy problems outright."""

ITERATIONS_A_DESCENT, MOST_SIDE_BY_SIDE = 3, 16
"""One more descent runs for each so many iterations that fit in a round, up to so many."""


@dataclass(frozen=True)
class Auto(Solver):
    """Quasi-Newton and trust-region searches and model-guided CMA-ES, side by side.

    It needs no tuning and keeps every worker busy. It cannot know that a minimum is the global
    one, so it goes on searching for as long as the budget lasts, unless it has a ``tolerance``.
    """

    tolerance: float | None = None
    """End at a best point from which no step gains more than this, times the value if above 1."""

    needs_box: ClassVar[bool] = False
    finds_fronts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_number(self, "tolerance")

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        archive = Archive(problem)
        portfolio, result = Portfolio(problem, archive, rng), Box(problem)
        while isinstance(result, Box):  # The searches begin again whenever they find better scales.
            run = Run(problem, result, archive, Minima(result, archive, self.tolerance or 0.0), rng)
            result = yield from portfolio.share(run, _members(run))
        return result or "Every point has been evaluated."

    def default_budget(self, problem: Problem) -> int:
        return 500 * problem.dim + 50 * problem.width


def _members(run: Run) -> list[Member]:
    problem, kriging, count = run.problem, Kriging(run), -(-run.problem.width // BATCH)
    if problem.noisy:
        has_evolution = problem.objectives == 1 and problem.dim > MOST_OPENED
        return [Member(kriging.search, 1 / count)] * count + has_evolution * [
            Member(_evolutions(problem), 1.0)
        ]
    if problem.objectives > 1:
        return [Member(kriging.search, FRONT / count)] * count + ends.members(run, kriging)

    def open_with_start(run: Run, slots: Slots) -> Search[None]:
        if opens_alone:  # Otherwise the first local search begins at once, and sees to the start.
            submit_users_start(run, slots)
        return kriging.opening(run, slots)

    opening = [Member(open_with_start, 1.0, head_start=math.inf)] * _has_opening(run, kriging)
    # A local search needs several rounds for its first digits. One worker gives it its head start
    # first, and a wide round has room for both from the start.
    opens_alone = bool(opening) and 1 < problem.width < 2 * BATCH
    has_outputs = needs_outputs(problem) and problem.dim <= MOST_VARIABLES
    local = (_for_outputs if has_outputs else _for_one_number)(run, Restarts(run, opens_alone))
    members = opening + local if opens_alone else local + opening
    if problem.dim <= MOST_WITH_NOISE and not (has_outputs or problem.known):
        members.append(Member(_once_noisy, NOISE_FOUND))
    return members + _for_discrete(run, kriging)


def _once_noisy(run: Run, slots: Slots) -> Search[None]:
    """The model's search for the mean, once a descent has found noise that was not declared."""
    while Ending.NOISY not in run.minima.endings:
        yield None
    box = copy.copy(run.box)
    box.problem = replace(run.problem, noisy=True)
    run = replace(run, problem=box.problem, box=box)
    for _ in Kriging(run).search(run, slots):
        if run.archive.count > NOISE_FOUND_POINTS:
            return
        yield None


def _has_opening(run: Run, kriging: Kriging) -> bool:
    """Residuals or a gradient tell a local search more than the model could, and the model needs
    a box whose points may all be tried. A start that the user has changed asks for a search from
    there, and the model would lead back to the best of the earlier points."""
    problem, earlier = run.problem, run.problem.earlier
    is_from_x0 = earlier and earlier.x0_given and np.allclose(problem.x0, earlier.x0)
    if is_from_x0 and problem.starts is not None and run.archive.is_new(problem.x0[None])[0]:
        return False
    if problem.least_squares or problem.minimax or problem.has_gradient or problem.known:
        return False
    if problem.dim > MOST_OPENED or run.box.open.any() or run.archive.count >= LONGEST_OPENING:
        return False
    kriging.update()
    return kriging.samples.distinct() == kriging.samples.all.size  # No local search has begun.


def _for_discrete(run: Run, kriging: Kriging) -> list[Member]:
    problem, box = run.problem, run.box
    has_integers = box.integer.any() and problem.dim <= MOST_OPENED and problem.known is None
    if not (has_integers or (box.named.any() and problem.dim <= MOST_WITH_CATEGORIES)):
        return []
    options = (problem.upper - problem.lower)[box.named].sum() + box.integer.sum()
    patience = max(options * (np.sum(~box.named) + 1), 2 * problem.width)

    def weight() -> float:
        return DISCRETE * max(1 / (1 + float(kriging.misses / patience) ** 2), LEAST_SHARE)

    return [Member(kriging.search, weight)]


def _evolutions(problem: Problem) -> Callable[[Run, Slots], Search[None]]:
    return penalized_evolutions if problem.constrained else evolutions


def _verification(descend: LocalSearch, follow: LocalSearch) -> Callable[[Run, Slots], Search[Any]]:
    return lambda run, slots: Verification(descend, follow, run, slots).run()


def _for_one_number(run: Run, restarts: Restarts) -> list[Member]:
    problem = run.problem
    slots, iteration = min(problem.width / problem.dim, MOST_SLOTS), problem.dim + LINE_SEARCH
    # CMA-ES fills the first round, so the searches after it start from a best point.
    members = [Member(_evolutions(problem), EVOLUTION[0] + EVOLUTION_BY_SLOT * slots, EVOLUTION[1])]
    if problem.constrained:
        return members
    follow = partial(
        bfgs, use_gradient=False
    )  # Each request for the user's gradient takes a round.
    members += [Member(separable, SEPARABLE), Member(_verification(bfgs, follow), *VERIFICATION)]
    if problem.integer.all():
        return members
    weight = LATER_DESCENT[0] + LATER_DESCENT_BY_SLOT * slots
    later = Member(partial(restarts.later, follow), weight, LATER_DESCENT[1])
    at_once = problem.width // (ITERATIONS_A_DESCENT * iteration)
    first = Member(partial(restarts.first, bfgs), *FIRST_DESCENT, DESCENT_HEAD_START * iteration)
    return [first, *[later] * at_once, *members, later._replace(head_start=-iteration * weight)]


def _for_outputs(run: Run, restarts: Restarts) -> list[Member]:
    problem, stencil = run.problem, run.problem.dim + 1

    def follow(run: Run, slots: Slots, start: Point) -> Search[Outcome]:
        if problem.integer.all() and not math.isnan(start.value):
            return bfgs(run, slots, start)
        return trust_region(run, slots, start, free=~problem.integer)

    members = [
        Member(_verification(trust_region, follow), BESIDE_TRUST_REGION, TRUST_REGION[1]),
        Member(
            _evolutions(problem),
            lambda: restarts.global_weight,
            BESIDE_TRUST_REGION,
            -restarts.global_weight,
        ),
    ]
    if run.box.named.all():
        return members
    head_start = TRUST_REGION_HEAD_START * max(stencil, problem.width)
    first = Member(partial(restarts.first, trust_region), *TRUST_REGION, head_start)
    later = Member(partial(restarts.later, partial(trust_region, thrifty=True)), *TRUST_REGION)
    return [
        first,
        *[later] * (2 + min(problem.width // (stencil + 4), MOST_SIDE_BY_SIDE)),
        *members,
    ]
