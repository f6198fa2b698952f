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
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import Layout, Point
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.evolution.cma import Strategy, population
from paropt.solvers.auto.evolution.surrogate import Guide
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.minima import SAME_MINIMUM, SAME_POINT, Ending, Outcome
from paropt.solvers.auto.noise import Noise, probe
from paropt.solvers.auto.portfolio import Run, Slots

HOPELESS = 3e-3
"""A run is dropped when its values span this share of its lag behind the best point."""

TRUSTED = 0.7
"""A model with this much trust takes in the best point of all searches. It misleads a worse one."""

LEAST_SIZE = 4
"""The fewest points that CMA-ES can learn from."""

FARTHEST = 1.5
"""How far beyond a typical point's distance a late one may count, in standard deviations."""

FIRST_PENALTY, MOST_PENALTY = 4.0, 1e6
"""Too low a μ ends outside the limits. Too high a one makes a ridge that is slow to follow."""

SAMPLE_SPREAD = 0.05
"""Of the points that show how much each output varies, in scales of the variables."""

LEAST_SPREAD, AVERAGING_SPREAD = 2.8, 7.0
"""In units of the noise: a generation's least spread, and that below which its path is averaged.
A wider generation ranks better, but averages over more of the function's skew."""

GROWTH = 1.15
"""Of a distribution that is too narrow, in a generation: enough to outrun its own shrinking."""

PROBED_EVERY, PROBE_LENGTH, NEWS = 3, 1e-5, 0.5
"""Until the averaging begins, the noise is probed in one of so many generations. The probe has this
length in standard deviations, and this weight in the noise's variance."""

AVERAGED = 0.3
"""The latest share of the path that is averaged."""

Ranking = Callable[[Array], Array]
"""From rows of outputs to the values to minimize."""


def evolutions(run: Run, slots: Slots) -> Search[None]:
    """Runs from the best point and from random ones in turn."""
    box, archive, penalty = run.box, run.archive, FIRST_PENALTY
    for count in itertools.count():
        is_remote = count % 2 == run.problem.constrained and count > 0
        mean = box.sample(run.rng, 1)[0] if is_remote else box.from_problem(archive.best.x)
        if not run.problem.constrained:
            size = population(box.dim, count)
            run.minima.add((yield from evolve(run, slots, Strategy(box, mean), size)))
        elif ranking := (yield from _exact_penalty(run, slots, mean, penalty)):
            size = population(box.dim, count // 2)
            outcome = yield from evolve(run, slots, Strategy(box, mean), size, ranking)
            is_inside = outcome.point.value < INFEASIBLE
            penalty = (
                max(penalty / 2, FIRST_PENALTY) if is_inside else min(4 * penalty, MOST_PENALTY)
            )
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
    """One run. A generation has ``size`` points, or more if there are free slots.

    It has converged when half of a narrow generation lies within ``slack`` of its best value.
    """
    box, archive, minima = strategy.box, run.archive, run.minima
    generations, guide, averaging = (
        _Generations(run, slots, strategy),
        Guide(strategy),
        _Averaging(strategy),
    )
    guide.proposal = strategy.mean if box.integer.all() else None
    best, least, heard = Point(box.to_problem(strategy.mean), math.inf), math.inf, math.inf
    while True:
        guide.noisy = Ending.NOISY in minima.endings
        beside = averaging.probe(run.rng) if guide.noisy else np.empty((0, box.dim))
        generation, probed = yield from generations.next(size, guide.proposal, beside)
        drawn, points, is_proposed, values, outputs = generation
        ranks = values if ranking is None else np.nan_to_num(ranking(outputs), nan=math.inf)
        if ranks.min() < least:
            row, least = int(ranks.argmin()), float(ranks.min())
            best = Point(box.to_problem(points[row]), float(values[row]))
        if least == math.inf:
            return Outcome(best, Ending.DROPPED)
        lag = 0.0 if ranking else least - archive.best.value
        if (
            lag > 0
            and archive.best.value < heard
            and guide.trust > TRUSTED
            and box.holds(archive.best.x)
        ):
            heard = archive.best.value
            guide.remember(box.from_problem(archive.best.x), np.array([heard]))

        moved = (
            0.0 if run.problem.known is None else (strategy.repair(drawn) - points) * ~box.integer
        )
        strategy.tell(drawn, ranks, strategy.full and not guide.noisy, moved)
        if strategy.full:
            guide.learn(points, ranks, is_proposed)
        if guide.noisy:
            averaging.learn(ranks[~is_proposed], probed)

        span = float(np.sort(ranks)[len(ranks) // 2]) - least
        is_narrow = (strategy.deviations < SAME_MINIMUM)[~box.integer].all()
        if is_narrow and span < max(slack, minima.tolerated(least)):
            return Outcome(best, Ending.CONTRACTED)
        if strategy.finished:
            return Outcome(best, Ending.CONTRACTED if strategy.converged else Ending.STUCK)
        if span < HOPELESS * lag or (
            lag > slack and is_narrow and not slack and minima.near(best.x)
        ):
            return Outcome(best, Ending.DROPPED)


class _Generation(NamedTuple):
    drawn: Array
    points: Array
    """The drawn ones, moved to where they can be evaluated."""

    is_proposed: Array
    values: Array
    outputs: Array


class _Generations:
    def __init__(self, run: Run, slots: Slots, strategy: Strategy) -> None:
        self._run, self._slots, self._strategy = run, slots, strategy
        self._is_first = True

    def next(
        self, size: int, proposal: Array | None, beside: Array
    ) -> Search[tuple[_Generation, Array]]:
        """The next points to come back, and the values at ``beside``, which are no part of them."""
        run, slots, strategy = self._run, self._slots, self._strategy
        size, back, count = (
            max(max(size, slots.free) - len(beside), LEAST_SIZE),
            list[_Generation](),
            0,
        )
        extra = slots.submit(strategy.box, beside)
        while count < size:
            drawn, is_proposed = strategy.draw(run.rng, size), np.zeros(size, dtype=bool)
            if proposal is not None:
                drawn[0], is_proposed[0], proposal = proposal, True, None
            points = np.asarray(allowed(strategy.box, strategy.repair(drawn)))
            # The first points fill the idle workers. Later ones are wanted one by one.
            step = 1 if run.problem.asynchronous and not self._is_first else size
            self._is_first = False
            for rows in (slice(first, first + step) for first in range(0, size, step)):
                slots.submit(
                    strategy.box,
                    points[rows],
                    label=(self, drawn[rows], points[rows], is_proposed[rows]),
                )
                yield None
                for (asker, *columns), own, arrived in slots.collect():
                    if asker is self:
                        outputs = arrived.widened(run.archive.layout.columns).outputs
                        back.append(
                            _Generation(*(c[own] for c in columns), arrived.values, outputs)
                        )  # type: ignore[call-arg]
                        count += len(arrived.values)
                if count >= size:
                    break
        whole = _Generation(*(np.concatenate(column) for column in zip(*back, strict=True)))
        if run.problem.asynchronous:
            whole = whole._replace(drawn=self._pulled_in(whole.drawn))
        return whole, extra.values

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
    box: Box = run.box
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
