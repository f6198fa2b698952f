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
from paropt.solvers.auto.kriging.search import BATCH, LONGEST_OPENING, WIDE, Kriging
from paropt.solvers.auto.minima import Ending, Minima, Outcome
from paropt.solvers.auto.portfolio import Member, Portfolio, Run, Slots, needs_outputs
from paropt.solvers.auto.restarts import LocalSearch, Restarts, submit_users_start
from paropt.solvers.auto.separable import separable
from paropt.solvers.auto.trust_region.samples import MOST_VARIABLES
from paropt.solvers.auto.trust_region.search import trust_region
from paropt.solvers.auto.verification import Verification

__all__ = ["Auto"]

# A search's weight is its claim on the slots. A pair gives the usual weight, and the weight while
# the search is the leader. What one search gains the others lose, so the weights trade smooth
# functions against rugged ones, and depth against breadth.
FIRST_DESCENT, LATER_DESCENT, EVOLUTION, VERIFICATION = (2, 18), (0.5, 10), (1.0, 16), (3, 8)
SEPARABLE = 20  # This search leaves at once unless it is the best one by far.
TRUST_REGION, BESIDE_TRUST_REGION = (4, 30), 8

FRONT = 1.4
"""The weight of the Gaussian process's search for a front, beside the searches for its ends."""

DISCRETE, LEAST_SHARE = 60.0, 0.02
"""The weight of the Gaussian process's search among discrete values. It is large, because polishing
the real variables of the wrong choice gains nothing. It halves when the search has gained nothing
from a gradient's worth of points for each category, and never falls below ``LEAST_SHARE`` of it."""

NOISE_FOUND, MOST_WITH_NOISE, NOISE_FOUND_POINTS = 2.0, 30, 1000
"""When a descent finds noise that the user has not declared, the Gaussian process joins in with the
weight ``NOISE_FOUND``, if there are at most ``MOST_WITH_NOISE`` variables. After
``NOISE_FOUND_POINTS`` it leaves the rest of the run to CMA-ES, which takes far less time."""

MOST_OPENED, MOST_WITH_CATEGORIES = 15, 100
"""With more than ``MOST_OPENED`` variables, a hundred points tell the Gaussian process too little.
No other search can choose among categories, so they keep it up to ``MOST_WITH_CATEGORIES``."""

EVOLUTION_BY_SLOT, LATER_DESCENT_BY_SLOT, MOST_SLOTS = 1.8, 0.25, 5.5
"""One descent cannot use a wide round. So the weights of CMA-ES and of later descents grow by these
numbers times the width over the dimension. That ratio counts up to ``MOST_SLOTS``."""

LINE_SEARCH = 8
"""An iteration of a descent is reckoned to take so many points beside those of its gradient."""

DESCENT_HEAD_START, TRUST_REGION_HEAD_START = 3, 20
"""So many iterations of the first local search come before all else. They solve an easy problem."""

ITERATIONS_A_DESCENT, MOST_SIDE_BY_SIDE = 3, 16
"""One more descent runs for every ``ITERATIONS_A_DESCENT`` iterations that fit into a round. At
most ``MOST_SIDE_BY_SIDE`` further trust-region searches are added in that way."""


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
    """Returns the searches for this kind of problem. At equal claims, earlier ones go first."""
    problem, kriging = run.problem, Kriging(run)
    batches = math.ceil(problem.width / BATCH)
    if problem.noisy:
        members = [Member(kriging.search, 1 / batches)] * batches
        if problem.objectives == 1 and problem.dim > MOST_OPENED:
            members.append(Member(_evolutions(problem), 1.0))
        return members
    if problem.objectives > 1:
        return [Member(kriging.search, FRONT / batches)] * batches + ends.members(run, kriging)

    # A local search needs several rounds for its first digits. So at a width of 1 it has its head
    # start before the opening, and in a wide run the two begin side by side.
    has_opening = _has_opening(run, kriging)
    opens_alone = has_opening and 1 < problem.width < WIDE

    def open_with_start(run: Run, slots: Slots) -> Search[None]:
        if opens_alone:  # Otherwise the first local search begins at once, and sees to the start.
            submit_users_start(run, slots)
        return kriging.opening(run, slots)

    opening = [Member(open_with_start, 1.0, head_start=math.inf)] if has_opening else []
    has_outputs = needs_outputs(problem) and problem.dim <= MOST_VARIABLES
    local = (_for_outputs if has_outputs else _for_one_number)(run, Restarts(run, opens_alone))
    members = opening + local if opens_alone else local + opening
    if problem.dim <= MOST_WITH_NOISE and not (has_outputs or problem.known):
        members.append(Member(_once_noisy, NOISE_FOUND))
    return members + _for_discrete(run, kriging)


def _once_noisy(run: Run, slots: Slots) -> Search[None]:
    """Waits until a descent finds undeclared noise, and then searches for the least mean.

    Only this search sees the problem as noisy. The scheduler and the other searches do not.
    """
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
    """Whether the Gaussian process should open the run.

    Residuals or a gradient tell a local search more than the model could, and the model needs a box
    whose points may all be tried. A start that the user has changed asks for a search from there,
    whereas the model would lead back to the best of the earlier points.
    """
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
    """Returns the Gaussian process's search among integers and categories, if there is one."""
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
    """Returns the searches that need nothing but each point's value."""
    problem = run.problem
    slots, iteration = min(problem.width / problem.dim, MOST_SLOTS), problem.dim + LINE_SEARCH
    # CMA-ES fills the first round, so the searches after it start from a best point.
    members = [Member(_evolutions(problem), EVOLUTION[0] + EVOLUTION_BY_SLOT * slots, EVOLUTION[1])]
    if problem.constrained:
        return members
    # Each request for the user's gradient takes a round, so only the first descent makes any.
    follow = partial(bfgs, use_gradient=False)
    members += [Member(separable, SEPARABLE), Member(_verification(bfgs, follow), *VERIFICATION)]
    if problem.integer.all():
        return members
    weight = LATER_DESCENT[0] + LATER_DESCENT_BY_SLOT * slots
    later = Member(partial(restarts.later, follow), weight, LATER_DESCENT[1])
    at_once = problem.width // (ITERATIONS_A_DESCENT * iteration)
    first = Member(partial(restarts.first, bfgs), *FIRST_DESCENT, DESCENT_HEAD_START * iteration)
    return [first, *[later] * at_once, *members, later._replace(head_start=-iteration * weight)]


def _for_outputs(run: Run, restarts: Restarts) -> list[Member]:
    """Returns the searches for a design, a fit or a worst case, which model every output."""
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
