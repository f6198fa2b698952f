"""One round of trials, with its spare slots filled by what the next model will need."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.trust_region.merit import Merit
from paropt.solvers.auto.trust_region.region import Trial
from paropt.solvers.auto.trust_region.samples import Point
from paropt.solvers.auto.trust_region.stencil import MANY_VARIABLES
from paropt.solvers.auto.trust_region.survey import Survey

ENOUGH = 0.2
"""The trial whose differences are at hand is taken if it has this share of the best gain."""
PROBE_DISTANCE = 0.1
"""Of the curvature's probes from the first trial, in lengths of its step."""


@dataclass(frozen=True, eq=False)
class Tried:
    trial: Trial
    point: Point
    promise: float
    gain: float
    is_wild: bool

    @property
    def ratio(self) -> float:
        return self.gain / self.promise if self.promise > 0 else float(np.sign(self.gain)) / 2


@dataclass(frozen=True, eq=False)
class Round:
    first: Tried
    telling: Tried
    """The best or, if none gains, the shortest. It tells how far the model holds."""

    chosen: Tried
    """The next centre, if it gains."""

    differences: list[Point]
    """Around the first trial."""

    is_noisier: bool


def try_steps(
    survey: Survey, merit: Merit, offered: Iterator[Trial], needed: Array, probe: Array, room: int
) -> Search[Round]:
    """Beside the differences that the centre has ``needed``, and a ``probe`` of its noise."""
    around, first = merit.around, next(offered)
    room, dim = max(room - 1 - len(needed) - len(probe), 0), len(around.x)
    ahead = needed[:0]
    if room >= dim:
        ahead = survey.stencils.differences(first.x)
    elif room and dim <= MANY_VARIABLES:
        expected = survey.samples.uncertainty(first.x, around.scale, survey.stencils.noise)
        ahead = survey.stencils.differences(first.x, expected)[:room]
    trials = [first, *itertools.islice(offered, room - len(ahead))]
    # Beyond a Hessian's entries, or some for each variable, another start makes better use of them.
    spare = min(room - len(ahead) - len(trials) + 1, dim * (dim + 1) // 2, 2 * dim + 10)
    distance = PROBE_DISTANCE * min(first.radius, first.step.length)
    beside = survey.stencils.curvature_probes(first.x, distance, spare)

    parts = [np.array([trial.x for trial in trials]), probe, needed, ahead, beside]
    answers = iter((yield from survey.evaluate(np.vstack(parts), len(trials) + len(probe))))
    points, probed, at_centre, at_first, around_first = ([next(answers) for _ in p] for p in parts)
    tried = [
        Tried(
            t,
            p,
            merit.promise(t.step),
            merit.gain(t.step, p.row),
            survey.is_wild(p, t.step, around),
        )
        for t, p in zip(trials, points, strict=True)
    ]
    telling, chosen = _judge(tried, merit, has_stencil=len(ahead) > 0)

    survey.keep_differences(survey.centre, at_centre)
    survey.samples.add([each.point for each in tried if not each.is_wild or each.gain > 0])
    if not tried[0].is_wild or tried[0].gain > 0:
        survey.keep_differences(points[0], at_first)
        survey.samples.add(around_first)
    is_noisier = len(probe) > 0 and survey.read_probe(probed, around)
    return Round(tried[0], telling, chosen, at_first, is_noisier)


def _judge(tried: list[Tried], merit: Merit, has_stencil: bool) -> tuple[Tried, Tried]:
    first, best = tried[0], max(tried, key=lambda each: each.gain)
    if merit.is_hidden(first.promise, first.gain) and best.gain < 6 * merit.noise:
        believed = Tried(first.trial, first.point, first.promise, first.promise / 2, first.is_wild)
        return believed, believed
    if best.gain <= 0:
        shortest = min(tried, key=lambda each: each.trial.step.length)
        return shortest, shortest
    return best, first if has_stencil and first.gain >= ENOUGH * best.gain else best
