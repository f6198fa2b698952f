"""One trust-region search, from a start to a minimum within the limits.

A round holds, as far as there is room: the differences that the centre lacks, the best step by the
model, the differences around that step in the hope that it is taken, other steps, and probes of
the curvature. On few workers, steps follow each other for as long as the old slopes serve.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.merit import Merit
from paropt.solvers.auto.trust_region.model import LINEAR
from paropt.solvers.auto.trust_region.quasi_newton import QuasiNewton
from paropt.solvers.auto.trust_region.region import POOR, Region, Trial
from paropt.solvers.auto.trust_region.surroundings import Surroundings
from paropt.solvers.auto.trust_region.survey import Point, Survey
from paropt.solvers.auto.trust_region.variables import Variables

# A slope's standard error is a distance: how far away it would be right.
UNKNOWN = 10.0
"""No step is tried before such a slope is asked for."""
STALE = 10.0
"""In lengths of the step: such a slope is measured again first."""
FRESH = 0.1
"""In lengths of the step: if all slopes are better, a failure is not their fault."""

ENOUGH = 0.5
"""The trial whose differences are at hand is taken if it has this share of the best gain."""
PROBE_DISTANCE = 0.1
"""In lengths of the step."""
PROBES = 1.0
HOPELESS = 0.02
"""A search is dropped when a step gains this share of its lag, or of its violation."""
MOST_IDLE = 12
"""Steps in a row whose gains are lost in the noise."""


class Outcome(NamedTuple):
    point: Array
    """The search's best, in the box's coordinates."""

    value: float
    converged: bool
    """Whether the real variables meet the conditions of Karush, Kuhn and Tucker there."""

    stuck: bool = False
    """Whether it ended because the model was of no use."""

    slack: float = 0.0
    """A point nearby may be lower by this much through noise alone."""


class LocalSearch:
    """Moves the ``free`` variables, but never an unordered one. It notes no minimum itself.

    ``view`` turns what is measured into the problem to solve. ``rival`` gives the value to beat:
    a search that cannot is dropped.
    """

    def __init__(
        self,
        shared: SharedState,
        start: Array,
        rng: np.random.Generator,
        *,
        view: Callable[[Measured], Measured] | None = None,
        free: NDArray[np.bool_] | None = None,
        rival: Callable[[], float] = lambda: math.inf,
        radius: float | None = None,
    ) -> None:
        self._shared, self._rival, self._first_radius = shared, rival, radius
        free = np.ones(shared.box.dim, dtype=bool) if free is None else free.copy()
        free[list(shared.problem.unordered)] = False
        self._variables = Variables(shared.box, start, free)
        known = shared.problem.known and Known(shared.problem.known, self._variables)
        self._survey = Survey(self._variables, known, view, rng)
        self._stencils = self._survey.stencils
        self._gains: deque[float] = deque(maxlen=8)
        self._doubt = False
        """Whether the last step was poor, and old slopes may be to blame."""
        self._failures = self._idle = 0
        self._probed = self._stuck = False
        self._slack = 0.0
        self._moves = 0
        """Of the centre, since the noise was last probed."""
        self._quasi_newton = QuasiNewton()
        self._surrounded: Array | None = None

    def run(self) -> Search[Outcome]:
        survey, start, converged = self._survey, self._variables.start, False
        if len(first := self._stencils.new(self._stencils.allowed(start[None], start))):
            differences = self._stencils.differences(first[0], LINEAR * np.eye(len(start)))
            batch = np.vstack([first, differences])
            probe = self._stencils.noise_probe(first[0], tiny=True)[: max(self._shared.room - len(batch), 0)]
            centre = yield from survey.begin(self._whole_rounds(batch), probe)
            if centre is not None:
                self._centre, self._region = centre, Region(survey, self._first_radius)
                converged = yield from self._descend()
        if converged and survey.outputs.is_fit and survey.best.value <= self._rival():
            yield from survey.surround_best()
        best = survey.best
        if converged and best.value < self._centre.value - self._slack:
            best = self._centre  # The lower point is another search's business.
        point = self._variables.to_box(best.x)
        return Outcome(point, best.value, converged, self._stuck, self._slack)

    def _descend(self) -> Search[bool]:
        region, room = self._region, self._shared.room
        while True:
            around = self._survey.look(self._centre, region.earlier and region.earlier.multipliers)
            room, needed = self._shared.room, self._lacking(around, UNKNOWN)
            if len(needed) >= room or (len(needed) and not around.slopes.any()):
                yield from self._measure_slopes(needed)
                continue
            if not around.outputs.is_fit and region.earlier is not None:
                self._factors = around.factors(region.earlier.multipliers)
                if self._surrounded is not None:
                    self._quasi_newton.learn(around, self._factors, self._surrounded)
                    self._surrounded = None
                if self._gains and not len(self._lacking(around, FRESH * self._last_length)):
                    self._quasi_newton.learn(around, self._factors, around.x)
                around.lagrangian = self._quasi_newton.leader(around, self._factors)
            trials = region.trials(around)
            first = next(trials)
            tolerated = self._shared.precision.tolerated(around.objective)
            merit, length = Merit(around, first.step, self._survey, tolerated), first.step.length
            is_over = self._is_negligible(around, first, merit)
            lacking = self._lacking(around, 0.0 if is_over else FRESH * length)
            fresh = not len(lacking)
            noise = self._survey.noise
            if is_over and fresh and (not noise.known or (noise.is_measured and self._moves)):
                probe, self._moves = self._stencils.noise_probe(around.x, noise.exact is None), 0
                points = (yield from self._survey.evaluate(probe, len(probe))) if len(probe) else []
                self._survey.read_probe(self._centre, points, around)
                continue
            if (is_over and fresh) or self._idle > MOST_IDLE:
                converged = fresh and not first.step.solution.relaxed > 1e-6 and self._is_minimum(around, merit)
                if not converged and self._survey.scales.zoom(around.x):
                    region.radius, self._idle = 0.5, 0
                    continue
                self._stuck, self._slack = not converged, 10 * (merit.noise + merit.least_gain)
                return converged
            is_off_scale = region.radius < 1e-3 and self._failures and merit.promise(first.step) > abs(around.objective) / 10
            if is_off_scale and self._survey.scales.zoom(around.x):
                region.radius, self._failures = min(region.radius * 1e3, 0.5), 0
                continue
            if self._is_hopeless(around, first, merit, fresh):
                return False
            if is_over or self._doubt:
                needed = lacking
            elif not len(needed) and room <= len(around.x):
                needed = self._lacking(around, STALE * length)
            if is_over or len(needed) >= room:
                yield from self._measure_slopes(needed)
            else:
                yield from self._try(around, merit, itertools.chain([first], trials), needed, fresh)

    def _lacking(self, around: Surroundings, tolerance: float) -> Array:
        return self._stencils.differences(around.x, around.model.secants.uncertainty, tolerance)

    def _whole_rounds(self, points: Array) -> Array:
        """Those that would leave a round part empty are planned again, beside a step."""
        extra = max(len(points) - self._shared.room, 0) % self._shared.problem.width
        return points[: len(points) - extra]

    def _measure_slopes(self, needed: Array) -> Search[None]:
        points = yield from self._survey.evaluate(self._whole_rounds(needed), essential=0)
        self._survey.keep_differences(self._centre, points)
        self._doubt &= len(points) < len(needed)

    def _try(
        self,
        around: Surroundings,
        merit: Merit,
        offered: Iterator[Trial],
        needed: Array,
        fresh: bool,
    ) -> Search[None]:
        survey, stencils, first = self._survey, self._stencils, next(offered)
        room, dim = self._shared.room - len(needed) - 1, len(around.x)
        probe = ahead = needed[:0]
        noise = survey.noise
        is_due = self._failures >= (1 if room >= 2 else 2) and fresh and not self._probed
        is_due |= noise.is_measured and self._moves >= 3
        is_due |= not noise.known and (room > 0 or first.step.length < 0.1 or noise.exact is False)
        if is_due:
            probe = stencils.noise_probe(around.x, tiny=noise.exact is None)
            self._probed, self._moves, room = len(probe) != 1, 0, max(room - len(probe), 0)
        if room:
            uncertainty = LINEAR * np.eye(dim)
            if room < dim:
                uncertainty = survey.samples.uncertainty(first.x, around.scale, stencils.noise)
            ahead = stencils.differences(first.x, uncertainty)[:room]
        trials = [first, *itertools.islice(offered, room - len(ahead))]
        room -= len(ahead) + len(trials) - 1
        distance = PROBE_DISTANCE * min(first.radius, first.step.length)
        extra = stencils.curvature_probes(
            first.x, distance, min(room, int(PROBES * dim * (dim + 1) / 2), 2 * dim + 10)
        )

        parts = [np.array([trial.x for trial in trials]), needed, ahead, probe, extra]
        points = iter((yield from survey.evaluate(np.vstack(parts), len(trials))))
        tried, at_centre, at_first, probed, beside = ([next(points) for _ in p] for p in parts)
        survey.keep_differences(self._centre, at_centre)
        wild = [
            survey.is_wild(self._centre, p, t.step, around)
            for p, t in zip(tried, trials, strict=True)
        ]
        survey.keep([point for point, is_wild in zip(tried, wild, strict=True) if not is_wild])
        if not wild[0]:
            survey.keep_differences(tried[0], at_first)
            survey.keep(beside)
            self._surrounded = first.x if len(ahead) == dim else None
        is_noisier = is_due and survey.read_probe(self._centre, probed, around)
        self._judge(around, merit, trials, tried, wild, fresh, has_stencil=len(ahead) > 0)
        if is_noisier:
            self._region.radius = max(self._region.radius, 0.1)

    def _judge(
        self,
        around: Surroundings,
        merit: Merit,
        trials: list[Trial],
        tried: list[Point],
        wild: list[bool],
        fresh: bool,
        has_stencil: bool,
    ) -> None:
        """Moves the centre if a trial gains, and resizes the region."""
        survey = self._survey
        gains = [merit.gain(survey.outputs.objective(p.row), around.distance(p.row)) for p in tried]
        promises = [merit.promise(trial.step) for trial in trials]
        best = int(np.argmax(gains))
        is_hidden = 0 < promises[0] < 3 * merit.noise and abs(gains[0] - promises[0]) < 4 * merit.noise
        if is_hidden and gains[best] < 6 * merit.noise:
            best, gains[0] = 0, promises[0] / 2  # The noise hides it, so the model is believed.
            self._idle += 1
        elif gains[best] <= 0:
            best = int(np.argmin([trial.step.length for trial in trials]))
        chosen = 0 if has_stencil and gains[0] >= ENOUGH * gains[best] > 0 else best
        ratio = gains[best] / promises[best] if promises[best] > 0 else np.sign(gains[best]) / 2
        self._region.resize(trials[best], ratio, fresh=fresh, wild=wild[best])
        self._doubt = ratio <= POOR and not fresh
        if not wild[0] and not around.outputs.is_fit and self._gains:
            self._quasi_newton.compare(around, self._factors, trials[0].step.move, tried[0].row)
        if not wild[chosen]:
            self._region.note_errors(around, trials[chosen].step, tried[chosen].row)
        if gains[chosen] > 0:
            survey.keep([tried[chosen]] if wild[chosen] else [])
            self._centre, self._failures, self._probed = tried[chosen], 0, False
            self._gains.append(gains[chosen])
            self._moves += 1
            self._last_length = trials[chosen].step.length
            is_real = gains[chosen] > 3 * max(merit.noise, merit.least_gain)
            self._idle = 0 if is_real else self._idle + 1
        else:
            self._failures += fresh

    def _is_negligible(self, around: Surroundings, trial: Trial, merit: Merit) -> bool:
        step, promise = trial.step, merit.promise(trial.step)
        if not self._region.is_new(trial) or step.length < 1e-13:
            return True
        if around.violation > 0:
            return step.violation > 0 and promise <= merit.least_gain
        is_zero = step.length < 1e-9 and promise < 1e-16 * around.spreads[0]
        return promise <= merit.least_gain or (is_zero and not around.outputs.is_fit)

    def _is_minimum(self, around: Surroundings, merit: Merit) -> bool:
        """Whatever has become of the radius, no gain is left but what the slopes' errors feign."""
        if around.violation > 0 or not around.spreads[0] > 0:
            return False
        radius = 0.01
        feigned = 10 * merit.noise * radius / self._stencils.lengths.min()
        allowed = max(
            100 * merit.least_gain,
            min(feigned, 1000 * merit.noise),
            1e-14 * around.spreads[0] ** (1 + around.outputs.is_fit),
        )
        return self._region.first_order_gain(around, radius) <= allowed

    def _is_hopeless(self, around: Surroundings, trial: Trial, merit: Merit, fresh: bool) -> bool:
        step, gains = trial.step, self._gains
        lag = min(step.objective, around.objective) - self._rival()
        is_interior = step.length < trial.radius / 2 and not step.solution.relaxed
        if (
            is_interior
            and len(gains) >= 2
            and abs(merit.promise(step)) < HOPELESS * lag * (1 if fresh else 0.01)
        ):
            return True
        behind = max(lag, merit.price * around.violation / 5)
        return len(gains) == gains.maxlen and sum(gains) < 5 * HOPELESS * behind
