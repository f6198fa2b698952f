"""Trust-region searches on one number made from the objectives: for the ends, and in between."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Measured, Search
from paropt.solvers.auto.fronts.front import Front
from paropt.solvers.auto.fronts.state import FrontState
from paropt.solvers.auto.trust_region import LocalSearch

TIE_BREAK = 1e-3
"""The other objectives' weight at an end. With none, it could be needlessly bad in them."""

FIRST, LATER = 0.5, 0.1
"""The weight of all ends together: in their first search, and in those that polish or repeat it."""

BLUNT = 1e-3
"""An end is searched again when another point beats it by this share of the front's extent."""

LEEWAY = 0.02
"""A search from the front may lose this much in an objective, or it could have nowhere to go."""

WARM_RADIUS = 0.1
"""The first trust radius, from a point that is good already."""

RENAMING = 0.7
"""The share of the searches from the front that begin with another name."""

PATIENCE, LEAST_GAIN, CATCHING_UP = 8, 1e-4, 0.2
"""In so many stencils a search must gain this share of the extent, and this share of its lag."""


@dataclass(frozen=True, eq=False)
class Scalarization:
    """A weighted sum of the objectives, each of which may have a cap."""

    weights: Array
    caps: Array | None = None

    def __call__(self, measured: Measured) -> Measured:
        sums = measured.objectives @ self.weights
        values = np.where(measured.feasible, sums, measured.values)
        measured_sum = replace(measured, values=values, objectives=sums[:, None])
        if self.caps is None:
            return measured_sum
        excess = ((measured.objectives - self.caps) * self.weights).max(axis=1)
        is_over = measured.feasible & (excess > 0)
        return replace(
            measured_sum,
            values=np.where(is_over, INFEASIBLE * (1 + np.arcsinh(excess)), values),
            constraints=np.hstack([measured.constraints, measured.objectives]),
            lower=np.append(measured.lower, np.full(len(self.caps), -np.inf)),
            upper=np.append(measured.upper, self.caps),
            equal=np.append(measured.equal, np.zeros(len(self.caps), dtype=bool)),
        )


def end(state: FrontState, objective: int) -> Search[None]:
    """Keeps one objective's least value sharp."""
    front, radius, weight = state.front, None, FIRST
    own = np.arange(len(front.extent)) == objective
    while True:
        for tie_break in (TIE_BREAK, 0.0):
            state.set_least_weight(weight / len(own))
            view, parents = Scalarization((own + tie_break) / front.extent), state.parents()
            sums = parents.outputs[:, : len(own)] @ view.weights
            start = state.point(parents.take([int(sums.argmin()) if len(front) else 0]))
            converged = yield from _descend(state, start, view, radius)
            radius, weight = WARM_RADIUS, LATER
            if not converged:
                break
        reached = front.ideal[objective] if len(front) else math.inf
        retry = math.inf if converged else 2 * state.archive.count
        while state.archive.count < retry and not _is_beaten(front, objective, reached):
            yield None
        yield None


def between(state: FrontState) -> Search[None]:
    """Searches from points of the front, mostly with another name if any, and from anywhere."""
    rng, front, count = state.rng, state.front, len(state.front.extent)
    for is_remote in itertools.cycle([False, False, True]):
        if is_remote or not len(front):
            start, radius = state.shared.box.sample(rng, 1)[0], None
            view = Scalarization(rng.dirichlet(np.ones(count)) / front.extent)
        else:
            parent = state.pick()
            names = state.coordinates.rename(parent.names, RENAMING, rng)
            start, radius = state.point(parent._replace(names=names)), WARM_RADIUS
            view = Scalarization(
                1 / front.extent, parent.outputs[0, :count] + LEEWAY * front.extent
            )
        yield from _descend(state, start, view, radius)
        yield None


def _is_beaten(front: Front, objective: int, reached: float) -> bool:
    return len(front) > 0 and front.ideal[objective] < reached - BLUNT * front.extent[objective]


def _descend(
    state: FrontState, start: Array, view: Scalarization, radius: float | None
) -> Search[bool]:
    """Returns whether it converged. A search that crawls, or cannot catch up, is dropped."""
    front, dim = state.front, state.coordinates.dim
    patience = PATIENCE * max(dim + 1, min(state.shared.problem.width, 4 * dim))
    search = LocalSearch(state.shared, start, state.rng, view=view, radius=radius).run()
    answer, idle, best = None, 0, math.inf
    while idle < patience:
        try:
            request = search.send(answer)
        except StopIteration as stop:
            return stop.value.converged
        answer = yield request
        value, lag = float(view(answer[0]).values.min()), 0.0
        if value >= INFEASIBLE:
            lag = value - INFEASIBLE
        elif view.caps is None and len(front):
            lag = value - (front.samples.outputs[:, : len(view.weights)] @ view.weights).min()
        is_gain = value < best - max(LEAST_GAIN, CATCHING_UP * lag)
        idle, best = (0, value) if is_gain else (idle + len(request.points), best)
    return False
