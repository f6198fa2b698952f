"""Runs of model-guided CMA-ES, with restarts that double the population (Auger and Hansen, 2005).

**Limits.** A design is ranked by an exact penalty, f + μ max(violations), in which each output is
measured in its own spread. The penalty parameter μ rises after a run that ends outside the limits.

**Noise.** Once the noise is a good part of a generation's spread, the distribution keeps its size.
Its mean then wanders round the minimum, and the average of that path is evaluated (Polyak and
Juditsky, 1992).

**Asynchronous runs.** A generation is the next points to come back, whichever distribution drew
them, so there is always a point for a free slot.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import Layout, Point, Rows
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.evolution.cma import Strategy, population
from paropt.solvers.auto.evolution.surrogate import Guide
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.minima import SAME_MINIMUM, SAME_POINT, Ending, Outcome
from paropt.solvers.auto.noise import Noise, probe
from paropt.solvers.auto.portfolio import Run, Slots

HOPELESS = 3e-3
"""A run is dropped when a generation's values span less than this share of the distance by which
they lag behind the best point of all searches."""

TRUSTED = 0.7
"""A surrogate with this much trust is given the best point of all searches. That point would
mislead a poorer surrogate."""

LEAST_SIZE = 4
"""The fewest points that CMA-ES can learn from."""

FARTHEST = 1.5
"""A point from an earlier distribution is pulled in until it is at most so many standard deviations
further from the mean than a typical point."""

FIRST_PENALTY, MOST_PENALTY = 4.0, 1e6
"""Too low a μ ends outside the limits. Too high a one makes a ridge that is slow to follow."""

SAMPLE_SPREAD = 0.05
"""The standard deviation, in the variables' scales, of the sample that shows how outputs vary."""

LEAST_SPREAD, AVERAGING_SPREAD = 2.8, 7.0
"""The values of a generation are kept spread over at least ``LEAST_SPREAD`` times the noise. The
path is averaged while they spread over less than ``AVERAGING_SPREAD`` times the noise. A wider
generation is ranked more reliably, but its mean is biased more by the function's skew."""

GROWTH = 1.15
"""A distribution that is too narrow grows by this factor in each generation, which is enough to
outrun its own shrinking."""

PROBED_EVERY, PROBE_LENGTH, NEWS = 3, 1e-5, 0.5
"""Until the averaging begins, the noise is probed in one of ``PROBED_EVERY`` generations. The
probe's length is in standard deviations, and ``NEWS`` is its weight in the noise's variance."""

AVERAGED = 0.3
"""The average covers about this share of the path, at its latest end."""

Ranking = Callable[[Array], Array]
"""A function from rows of outputs to the values that CMA-ES minimizes."""


def evolutions(run: Run, slots: Slots) -> Search[None]:
    """Runs CMA-ES again and again, from the best point and from random points in turn."""
    box, archive = run.box, run.archive
    for count in itertools.count():
        is_remote = count > 0 and count % 2 == 0
        mean = box.sample(run.rng, 1)[0] if is_remote else box.from_problem(archive.best.x)
        size = population(box.dim, count)
        run.minima.add((yield from evolve(run, slots, Strategy(box, mean), size)))
        slots.resign()


def penalized_evolutions(run: Run, slots: Slots) -> Search[None]:
    """Runs CMA-ES again and again on a design's exact penalty."""
    box, archive, penalty = run.box, run.archive, FIRST_PENALTY
    for count in itertools.count():
        mean = box.sample(run.rng, 1)[0] if count % 2 else box.from_problem(archive.best.x)
        if (ranking := (yield from _exact_penalty(run, slots, mean, penalty))) is None:
            continue
        size = population(box.dim, count // 2)
        outcome = yield from evolve(run, slots, Strategy(box, mean), size, ranking)
        factor = 1 / 2 if outcome.point.value < INFEASIBLE else 4
        penalty = min(max(factor * penalty, FIRST_PENALTY), MOST_PENALTY)
        # A minimum of the penalty is one of the design only if it is the best feasible point.
        gap = box.from_problem(outcome.point.x) - box.from_problem(archive.best.x)
        if outcome.converged and np.abs(gap).max() < SAME_POINT:
            run.minima.add(outcome._replace(point=archive.best))
        slots.resign()


def evolve(
    run: Run,
    slots: Slots,
    strategy: Strategy,
    size: int,
    ranking: Ranking | None = None,
    slack: float = 0.0,
) -> Search[Outcome]:
    """Runs CMA-ES once. A generation has ``size`` points, or more if there are free slots.

    It has converged when half of a narrow generation lies within ``slack`` of its best value.
    """
    box, archive, minima, width = strategy.box, run.archive, run.minima, run.problem.width
    generations = _Generations(run, slots, strategy)
    guide, averaging = Guide(strategy), _Averaging(strategy)
    guide.proposal = strategy.mean if box.integer.all() else None
    best, least, shared_value = Point(box.to_problem(strategy.mean), math.inf), math.inf, math.inf
    while True:
        is_noisy = guide.noisy = run.problem.noisy or Ending.NOISY in minima.endings
        beside = averaging.probe(run.rng) if is_noisy else np.empty((0, box.dim))
        if is_noisy and size > width:  # No descent is left to use the rest of a round.
            size = width * math.ceil(size / width)
        (drawn, points, is_proposed), values, outputs, probed = yield from generations.next(
            size, guide.proposal, beside
        )
        ranks = values if ranking is None else np.nan_to_num(ranking(outputs), nan=math.inf)
        if ranks.min() < least:
            row, least = int(ranks.argmin()), float(ranks.min())
            best = Point(box.to_problem(points[row]), float(values[row]))
        if least == math.inf:
            return Outcome(best, Ending.DROPPED)
        lag, (x, value) = 0.0 if ranking else least - archive.best.value, archive.best
        if lag > 0 and value < shared_value and guide.trust > TRUSTED and box.holds(x):
            guide.remember(box.from_problem(x), np.array([shared_value := value]))

        moved = (strategy.repair(drawn) - points) * ~box.integer if run.problem.known else 0.0
        strategy.tell(drawn, ranks, strategy.full and not is_noisy, moved)
        if strategy.full:
            guide.learn(points, ranks, is_proposed)
        if is_noisy:
            averaging.learn(ranks[~is_proposed], probed)

        span = float(np.sort(ranks)[len(ranks) // 2]) - least
        is_narrow = (strategy.deviations < SAME_MINIMUM)[~box.integer].all()
        if is_narrow and span < max(slack, minima.tolerated(least)):
            return Outcome(best, Ending.CONTRACTED)
        if strategy.finished:
            return Outcome(best, Ending.CONTRACTED if strategy.converged else Ending.STUCK)
        is_known = lag > 0 and is_narrow and not slack and minima.near(best.x)
        if is_known or span < HOPELESS * lag:
            return Outcome(best, Ending.DROPPED)


class _Draws(NamedTuple):
    drawn: Array
    points: Array
    """The drawn points, moved to where they can be evaluated."""

    is_proposed: Mask

    def take(self, rows: slice) -> _Draws:
        return _Draws(self.drawn[rows], self.points[rows], self.is_proposed[rows])


class _Generations:
    """Has the points of one run evaluated, and groups what comes back into generations."""

    def __init__(self, run: Run, slots: Slots, strategy: Strategy) -> None:
        self._run, self._slots, self._strategy = run, slots, strategy
        self._is_first = True

    def next(
        self, size: int, proposal: Array | None, beside: Array
    ) -> Search[tuple[_Draws, Array, Array, Array]]:
        """The next points to come back, their values and outputs, and the values at ``beside``."""
        run, slots, box = self._run, self._slots, self._strategy.box
        size, count = max(max(size, slots.free) - len(beside), LEAST_SIZE), 0
        extra, back = slots.submit(box, beside), list[tuple[_Draws, Rows]]()
        for draws in self._draw(size, proposal):
            slots.submit(box, draws.points, label=(self, draws))
            yield None
            for (asker, asked), rows, arrived in slots.collect():
                if asker is self:  # An earlier run's points may still come back.
                    back.append((asked.take(rows), arrived))
                    count += len(arrived.values)
            if count >= size:
                break
        parts, results = zip(*back, strict=True)
        whole = _Draws(*map(np.concatenate, zip(*parts, strict=True)))
        if run.problem.asynchronous:
            whole = whole._replace(drawn=self._pulled_in(whole.drawn))
        result = Rows.join([each.widened(run.archive.layout.columns) for each in results])
        return whole, result.values, result.outputs, extra.values

    def _draw(self, size: int, proposal: Array | None) -> Iterator[_Draws]:
        """In an asynchronous run, the first points fill the workers. Later ones come one by one."""
        strategy = self._strategy
        while True:
            drawn, is_proposed = strategy.draw(self._run.rng, size), np.zeros(size, dtype=bool)
            if proposal is not None:
                drawn[0], is_proposed[0], proposal = proposal, True, None
            points = np.asarray(allowed(strategy.box, strategy.repair(drawn)))
            step = 1 if self._run.problem.asynchronous and not self._is_first else size
            self._is_first, draws = False, _Draws(drawn, points, is_proposed)
            yield from (draws.take(slice(first, first + step)) for first in range(0, size, step))

    def _pulled_in(self, points: Array) -> Array:
        """CMA-ES can learn only from a point that it could have drawn (Hansen, 2011)."""
        frame = self._strategy.frame
        normal = frame.whiten(points)
        excess = np.linalg.norm(normal, axis=1) / (math.sqrt(normal.shape[1]) + FARTHEST)
        return frame.colour(normal / np.maximum(1, excess)[:, None])


class _Averaging:
    """Keeps a run from shrinking into the noise, and averages its path."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy, self._centre, self._noise = strategy, strategy.mean, Noise(Layout())
        self._generations = self._averaged = 0

    def probe(self, rng: np.random.Generator) -> Array:
        """The path's average and two points beside it, if this generation is to have them."""
        self._generations += 1
        box, centre = self._strategy.box, self._strategy.repair(self._centre[None])
        if not self._averaged and self._generations % PROBED_EVERY:
            return centre[:0]
        beside = probe(box, centre[0], PROBE_LENGTH * self._strategy.deviations, rng)
        return np.vstack([centre, beside])

    def learn(self, values: Array, probed: Array) -> None:
        strategy, values = self._strategy, values[values < math.inf]
        if len(probed):
            self._noise.read_probe((probed[1:] - probed[0])[:, None], news=NEWS)
        noise = float(self._noise.random[0])
        spread = float(np.std(values)) / noise if noise and len(values) > 1 else math.inf
        if spread < LEAST_SPREAD:
            strategy.move(strategy.mean, GROWTH)
        self._averaged = self._averaged + 1 if spread < AVERAGING_SPREAD else self._averaged // 2
        self._centre = self._centre + (strategy.mean - self._centre) / (
            1 + AVERAGED * self._averaged
        )


def _exact_penalty(run: Run, slots: Slots, mean: Array, penalty: float) -> Search[Ranking | None]:
    """Evaluates a sample around the mean for the outputs' spreads. ``None`` if all of it fails."""
    box = run.box
    steps = run.rng.standard_normal((max(population(box.dim, 0), slots.free), box.dim))
    points = box.snap(mean + SAMPLE_SPREAD * steps * np.maximum(1, 10 * box.step))
    batch = yield from slots.evaluate(box, allowed(box, points), quorum=0.75)
    layout = run.archive.layout
    outputs = batch.outputs(layout.columns)[batch.values < math.inf]
    if not len(outputs):
        return None
    columns = np.column_stack([layout.objective(outputs), outputs[:, layout.head :]])
    distances = np.abs(columns - np.median(columns, axis=0))
    spreads = [np.median(distances, axis=0), distances.mean(axis=0), np.abs(columns[0])]
    return functools.partial(
        _penalized, layout, np.select([s > 0 for s in spreads], spreads, 1.0), penalty
    )


def _penalized(layout: Layout, spreads: Array, penalty: float, outputs: Array) -> Array:
    violations = (layout.excess(outputs) / spreads[1:]).max(axis=1, initial=0.0)
    return layout.objective(outputs) / spreads[0] + penalty * violations
