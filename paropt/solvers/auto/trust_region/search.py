"""A trust-region method for limits, sums of squares and worst cases, arranged for parallel work.

It is the basic algorithm of Conn, Gould and Toint ("Trust-Region Methods", chapters 6 and 15).
Each iteration minimizes a local model within a radius, and compares the actual with the predicted
reduction of the exact penalty

    merit = objective + μ · (the distance from the farthest limit that is broken).

Their ratio sets the next radius, and a point that lowers the merit becomes the centre.

A round holds, as far as there are slots:

1. the differences that the centre still lacks;
2. the best step by the model;
3. the differences around that step, in the hope that it is taken;
4. a short step to the inside of the limits, so that the run holds a feasible point early;
5. steps of other lengths, and points that show the curvature.

So an iteration takes one round on many workers. On few, steps follow each other for as long as the
old slopes serve.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import LARGEST_OUTPUT, Layout, Point
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.known import Known, allowed
from paropt.solvers.auto.minima import Ending, Outcome
from paropt.solvers.auto.noise import probe
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.qp import Solution, landing
from paropt.solvers.auto.trust_region.local_model import (
    LONGEST,
    UNKNOWN,
    LocalModel,
    Sample,
    SampleSet,
)
from paropt.solvers.auto.trust_region.step import Step, Subproblem

# The radius. All lengths are in units of the variables' scales.
FIRST_RADIUS, LARGEST_RADIUS = 0.3, 10.0
GOOD, POOR = 0.7, 0.2
"""Ratios of actual to predicted reduction, above which the radius grows and below which it falls."""
GROWTH, EXACT_GROWTH, SHRINKING = 2.0, 3.0, 0.5
"""A failed step improves the model, so the radius need not shrink by more."""
EXACT, EXACT_RADIUS = 1e-4, 1e4
"""After a step whose ratio is this near to 1, the radius is this many times its length."""

# What else a round holds.
OTHER_RADII = (0.35, 2.5, 0.12, 0.6, 6.0)
"""As multiples of the first step's length."""
NEAR = 1e-3
"""A shorter step within the radius is nearly always taken, so it needs no others beside it."""
LEVELS = 3
"""So many moves of the discrete variables are tried in one round."""
LEVEL_RADIUS = 0.6
"""With such a move, the other variables may follow at least this far. A switch needs that."""
CURVATURE_DISTANCE = 0.1
"""Of the points that show the curvature from the first step, in lengths of that step."""
ENOUGH = 0.2
"""The step whose differences are at hand is taken if it has this share of the best reduction."""
THRIFTY_ROOM = 3
"""A search that trails or is slow takes no differences on speculation, only so many steps."""

# The margin inside the limits.
MARGIN, RESTORATION_MARGIN = 1.0, 5.0
"""In units of the model's last error there. More makes more steps feasible, and each less good."""

# A slope's standard error is a distance: from how far away it would be right.
STALE, FRESH = 10.0, 0.1
"""In lengths of the step. A stale slope is measured again before the step. If all slopes are fresh,
a failure is not their fault."""
SHORTEST_PROBE, PROBED_EVERY = 1e-6, 3
"""The least length of a probe for noise, and the moves after which noise is probed again."""

SHORTENINGS, SHORTENING = 4, 300
"""A difference that is far too long is shortened at most so often, by this factor."""

# The end.
PRECISION, NEXT_TO_ZERO = 1e-10, 1e-14
"""A reduction below this share of the objective, or of its change over a unit step, is no gain."""
TEST_RADIUS = 0.01
"""Radius of the convergence test. At a minimum, the reduction predicted within this radius must not
exceed what errors in the gradient could cause."""
HOPELESS = 0.02
"""The share of its lag behind the best point that a step to the model's minimum must predict."""
WINDOW, TOO_SLOW = 8, 0.1
"""The last so many steps must gain this share of the lag. More drops late winners."""
SLOW_WINDOW, SLOW = 2, 0.005
"""A fit whose last so many steps gain less than this share of its sum of squares is slow. It is
dropped if it trails, and otherwise leaves most slots to further starts."""
BRISK = 0.3
"""Where the bounds say where else to look, a fit keeps its head start only while each step to the
edge of the trust region gains this share."""
MOST_IDLE, MOST_FRUITLESS = 8, 60
"""Moves in a row whose gains are lost in the noise, and rounds without a better point. The penalty
parameter changes, so a search could go in circles."""
FAR_OUTSIDE = 0.05
"""In lengths of the step. From there, a lower objective cannot make up for not coming closer."""


def trust_region(
    run: Run,
    slots: Slots,
    start: Point,
    *,
    free: Mask | None = None,
    radius: float | None = None,
    weights: Array | None = None,
    incumbent: Callable[[], float] | None = None,
    thrifty: bool = False,
) -> Search[Outcome]:
    """Moves the ``free`` variables, by default all that have an order.

    With several objectives it minimizes their sum with ``weights``. It is dropped when it cannot
    beat the ``incumbent``, by default the run's best value. While a ``thrifty`` search trails that
    value, it leaves its spare slots to other searches.
    """
    box = run.box.restricted(~run.box.named if free is None else free, start.x)
    search = _TrustRegion(
        run,
        slots,
        SampleSet(run.archive, box),
        weights,
        incumbent or (lambda: run.archive.best.value),
        thrifty,
    )
    try:
        ending = yield from search.descend(box.from_problem(start.x), radius or FIRST_RADIUS)
    except (np.linalg.LinAlgError, OverflowError):  # The outputs are too large to model.
        ending = Ending.STUCK
    return Outcome(Point(box.to_problem(search.best.u), search.best.value), ending, search.slack)


class _Trial(NamedTuple):
    u: Array
    step: Step


class _Merit:
    """The exact penalty of one iteration, with μ so large that ``step`` is a reduction."""

    def __init__(self, model: LocalModel, step: Step, layout: Layout, tolerated: float) -> None:
        self.model, self._layout = model, layout
        penalty, relief = max(step.penalty, model.slope), model.violation - step.violation
        if relief > 0:
            penalty = max(penalty, 2 * (step.objective - model.objective) / relief)
        self.penalty = penalty or 1.0

        noise, count = float(model.noise[0]), len(layout.lower)
        resolved = max(noise, NEXT_TO_ZERO * model.spreads[0])
        if layout.is_fit:
            # The residuals locate a minimum far more finely than their sum of squares shows it.
            resolved = resolved**2 * min(1.0, len(model.u) / layout.head)
            noise = 2 * noise * math.sqrt(model.objective / layout.head) + noise**2
        factors = np.abs(step.solution.multipliers[:count]) / model.norms[:count]
        of_limits = float(factors @ model.noise[1:]) + 3e-12 * step.penalty
        self.noise = noise + of_limits
        self.least: float = max(
            resolved + of_limits, PRECISION * abs(model.objective), tolerated / 100
        )
        """The least reduction that is worth a step."""

    def predicted(self, step: Step) -> float:
        return self._reduction(step.objective, step.violation)

    def actual(self, step: Step, outputs: Array) -> float:
        """Minus infinity for a failed point."""
        before, after = self.model.violation, self.model.distance(outputs)
        actual = self._reduction(float(self._layout.objective(outputs)), after)
        if before > FAR_OUTSIDE * step.length and step.violation < before:
            return min(
                actual, 2 * (before - after) / (before - step.violation) * abs(self.predicted(step))
            )
        return actual

    def is_negligible(self, step: Step) -> bool:
        """A step into the limits never is."""
        enters = self.model.violation > 0 and step.violation == 0
        return step.length < 1e-13 or (self.predicted(step) <= self.least and not enters)

    def _reduction(self, objective: float, violation: float) -> float:
        reduction = (
            self.model.objective - objective + self.penalty * (self.model.violation - violation)
        )
        return -math.inf if math.isnan(reduction) else reduction


class _TrustRegion:
    def __init__(
        self,
        run: Run,
        slots: Slots,
        samples: SampleSet,
        weights: Array | None,
        incumbent: Callable[[], float],
        thrifty: bool,
    ) -> None:
        self._run, self._slots, self._samples, self._box = run, slots, samples, samples.box
        self._weights, self._incumbent, self._thrifty = weights, incumbent, thrifty
        self.slack = 0.0
        self._reductions: deque[float] = deque(maxlen=WINDOW)
        self._failures = self._idle = self._fruitless = 0
        """Counts since the last move, the last real gain, and the last better point."""
        self._moves = math.inf
        """Since the noise was last probed."""
        self._level_tries = 3 + int(self._box.integer.sum())
        """How many more moves of discrete variables may fail before they are held."""

    def descend(self, start: Array, radius: float) -> Search[Ending]:
        samples, dim = self._samples, self._box.dim
        self._radius = self._last_length = radius
        if not (yield from self._begin(start)):
            return Ending.DROPPED
        in_doubt, waits = False, 0
        while dim and waits < 10 + 3 * dim:  # Beyond that, the differences keep failing.
            model, room = (
                samples.model(self._centre, self._solution.multipliers, self._radius),
                self._slots.free,
            )
            needed, waits = self._lacking(model, UNKNOWN), waits + 1
            if len(needed) >= room or (len(needed) and not model.slopes.any()):
                yield from self._measure_slopes(needed)
                continue

            problem = self._subproblem(model, MARGIN)
            trials = self._trials(problem)
            first = next(trials)
            self._solution = first.step.solution
            merit = _Merit(
                model, first.step, samples.layout, self._run.minima.tolerated(model.objective)
            )
            self.slack = 10 * (merit.noise + merit.least)
            is_over = merit.is_negligible(first.step) or not len(samples.new(first.u[None]))
            is_over |= self._idle > MOST_IDLE or self._fruitless > MOST_FRUITLESS
            lacking = self._lacking(model, 0.0 if is_over else FRESH * first.step.length)
            if is_over and not len(lacking):
                if len(points := self._noise_probe(is_last=True)):
                    self._read_probe(model, *(yield from self._evaluate(points, essential=2)))
                    continue
                return (
                    yield from self._finish(
                        replace(problem, earlier=self._solution), first.step, merit
                    )
                )
            if self._is_hopeless(first.step, merit, fresh=not len(lacking)):
                return Ending.DROPPED

            self._slots.is_slow = samples.layout.is_fit and self._is_slow() and not is_over
            if self._slots.is_slow or (self._thrifty and self.best.value > self._incumbent()):
                room = min(room, THRIFTY_ROOM)
            if is_over or in_doubt:
                needed = lacking
            elif not len(needed) and room <= dim:
                needed = self._lacking(model, STALE * first.step.length)
            if is_over or len(needed) >= room:
                in_doubt &= (yield from self._measure_slopes(needed)) < len(needed)
            else:
                offered, fresh = itertools.chain([first], trials), not len(lacking)
                ratio = yield from self._try(merit, offered, needed, room, fresh)
                in_doubt, waits = ratio <= POOR and not fresh, 0
        return Ending.STUCK if dim else Ending.STATIONARY

    def _begin(self, start: Array) -> Search[bool]:
        """Evaluates the start with its differences. Returns whether the start works."""
        samples, archive, box = self._samples, self._run.archive, self._box
        u = np.asarray(allowed(box, box.snap(start[None])))
        self.best = Sample(u[0], np.empty(0), math.inf)
        samples.rescale(u[0])
        points = self._whole_rounds(
            np.vstack([u, samples.differences(u[0], 0.0)]) if box.dim else u
        )
        samples.mark(points)
        batch = yield from self._slots.evaluate(box, points, quorum=0.75, essential=1)
        whole, outputs = archive.layout, batch.outputs(archive.layout.columns)
        if not np.abs(outputs[0]).max() < LARGEST_OUTPUT:
            return False

        modelled = np.ones(len(whole.lower), dtype=bool)
        if (
            box.problem.known is not None
        ):  # The known limits are among the outputs, and need no model.
            works = np.isfinite(batch.values)
            known = Known(box).measure(points[works])
            own = {c.tobytes() for c in np.vstack([known.constraints, known.lower, known.upper]).T}
            table = np.vstack([outputs[works, whole.head :], whole.lower, whole.upper])
            modelled = np.array([column.tobytes() not in own for column in table.T], dtype=bool)
        weights, head = self._weights, whole.head

        def view(rows: Array) -> Array:
            own = rows[:, :head] if weights is None else rows[:, :head] @ weights[:, None]
            return np.hstack([own, rows[:, head:][:, modelled]])

        layout = Layout(
            head if weights is None else 1,
            whole.is_fit,
            whole.lower[modelled],
            whole.upper[modelled],
        )
        samples.begin(layout, view)
        self._centre, *differences = self._take(points, outputs, batch.values)
        self._read_digits(self._centre, differences)
        if layout.is_fit:
            yield from self._check_scales(differences)
        count = len(whole.lower) + (layout.head if layout.head > 1 and not layout.is_fit else 0)
        self._solution = Solution(0 * start, np.zeros(count), 0 * start)
        self._errors: Array = np.zeros(len(whole.lower))
        """The model's last error in each limit, over the square of the step's length."""
        return True

    def _check_scales(self, differences: list[Sample]) -> Search[None]:
        """Cuts the scale of a variable whose difference has stepped right over its effect.

        A difference that changes the residuals by half their norm is taken again, far shorter. If
        the slope is then far steeper, the effect levels off, as that of a narrow peak's place does.
        """
        samples, (u, residuals, _) = self._samples, self._centre
        head = slice(samples.layout.head)
        long = [
            p
            for p in differences
            if np.count_nonzero(p.u != u) == 1 and (p.u == u)[self._box.integer].all()
        ]
        for _ in range(SHORTENINGS):
            long = [
                p
                for p in long
                if np.linalg.norm((p.outputs - residuals)[head])
                > np.linalg.norm(residuals[head]) / 2
            ]
            points = self._box.snap(
                u + (np.reshape([p.u for p in long], (-1, len(u))) - u) / SHORTENING
            )
            pairs, long = zip(long, *(yield from self._evaluate(points)), strict=True), []
            for far, near in pairs:
                changes = [np.linalg.norm((p.outputs - residuals)[head]) for p in (far, near)]
                if SHORTENING * changes[1] > 3 * changes[0]:
                    i, reach = (
                        np.argmax(near.u != u),
                        np.abs(near.u - u).max() * changes[0] / changes[1],
                    )
                    samples.largest_scale[i] = min(samples.largest_scale[i], 2 * reach)
                    long.append(near)

    def _lacking(self, model: LocalModel, tolerance: float) -> Array:
        covariance = model.regression.secants.covariance
        return self._samples.differences(model.u, self._last_length, covariance, tolerance)

    def _whole_rounds(self, points: Array) -> Array:
        """Those that would leave a round part empty are planned again, beside a step."""
        extra = max(len(points) - self._slots.free, 0) % self._run.problem.width
        return points[: len(points) - extra * (not self._thrifty)]

    def _measure_slopes(self, needed: Array) -> Search[int]:
        [differences] = yield from self._evaluate(self._whole_rounds(needed))
        self._read_digits(self._centre, differences)
        return len(differences)

    def _subproblem(self, model: LocalModel, margin: float) -> Subproblem:
        """One limit's last error may be small by chance, so that of the active ones stands in."""
        least, errors = np.full(len(model.norms), 1e-12), self._errors / model.norms
        least[: len(model.noise) - 1] += 2 * model.noise[1:] / model.norms[: len(model.noise) - 1]
        active = errors[self._solution.multipliers[: len(errors)] != 0]
        pooled = math.sqrt(active @ active / (len(active) + 1))
        errors = np.where(
            errors > 1e-6 * pooled, np.maximum(errors, pooled), errors
        )  # Not if linear.
        return Subproblem(model, least, margin * errors, self._solution)

    def _trials(self, problem: Subproblem) -> Iterator[_Trial]:
        """The likeliest first, which alone may be no new point. Each is worked out on demand."""
        model, samples = problem.model, self._samples
        found = self._within(problem, self._radius)
        yield (first := found[0])
        for trial in found[1:LEVELS]:
            if len(samples.new(trial.u[None])) and _breach(trial.step) <= _breach(first.step):
                yield trial
        if model.violation > 0 and (
            step := self._subproblem(model, RESTORATION_MARGIN).restoration()
        ):
            trial = self._trial(model, step)
            if step.objective < self.best.value and len(samples.new(trial.u[None])):
                yield trial
        length = first.step.length
        for factor in OTHER_RADII:
            if length > 0.9 * self._radius or (factor < 1 and length > NEAR):
                trial = self._within(problem, factor * min(self._radius, length))[0]
                gaps = [
                    np.linalg.norm(trial.step.move - t.step.move) / np.linalg.norm(t.step.move)
                    for t in found
                ]
                if min(gaps) > 0.05 and len(samples.new(trial.u[None])):
                    found.append(trial)
                    yield trial

    def _within(self, problem: Subproblem, radius: float) -> list[_Trial]:
        """Steps to the likeliest levels, on which the real variables follow. The best first."""
        model, none = problem.model, 0 * problem.model.u
        steps = [problem.solve(radius, none)]
        if self._box.integer.any() and self._level_tries > 0:
            wide = max(radius, LEVEL_RADIUS * radius / self._radius)
            moves = np.unique(problem.levels(wide, LEVELS + 1), axis=0)
            steps += [problem.solve(wide, move) for move in moves if move.any()]
        trials = [
            self._trial(model, s) for s in sorted(steps, key=lambda s: (_breach(s), s.objective))
        ]
        if model.known is not None:
            trials = [
                t
                for t in trials
                if t.step is steps[0] or model.known.measure(t.u[None]).feasible[0]
            ]
        # The centre itself keeps its rank: no worse step is to be tried in its place.
        return sorted(
            trials, key=lambda t: not len(self._samples.new(t.u[None])) and t.step is not steps[0]
        )

    def _trial(self, model: LocalModel, step: Step) -> _Trial:
        u = landing(self._box, model.u, step.move, model.scale)
        return _Trial(np.asarray(allowed(self._box, u[None]))[0], step)

    def _try(
        self, merit: _Merit, offered: Iterator[_Trial], needed: Array, room: int, fresh: bool
    ) -> Search[float]:
        """Spends one round, and moves the centre. Returns the ratio that set the new radius."""
        model, samples, first, best = merit.model, self._samples, next(offered), self.best
        spare, dim = room - len(needed) - 1, self._box.dim
        is_troubled = fresh and self._failures == (1 if spare >= 2 else 2)
        probes = self._noise_probe(is_troubled, is_cheap=spare > 1 or first.step.length < 0.1)
        spare, ahead = max(spare - len(probes), 0), needed[:0]
        if spare:
            covariance = None if spare >= dim else samples.covariance_at(first.u)
            ahead = samples.differences(first.u, first.step.length, covariance)[:spare]
        trials = [first, *itertools.islice(offered, spare - len(ahead))]
        beside = self._curvature_probes(first, spare - len(ahead) - len(trials) + 1)
        parts = np.array([trial.u for trial in trials]), probes, needed, ahead, beside
        points, probed, at_centre, at_first, _ = yield from self._evaluate(
            *parts, essential=len(trials) + len(probes)
        )
        self._read_digits(self._centre, at_centre)
        self._read_digits(points[0], at_first)

        predicted = [merit.predicted(trial.step) for trial in trials]
        actual = [
            merit.actual(t.step, point.outputs) for t, point in zip(trials, points, strict=True)
        ]
        if not all(
            trial.step.radius for trial in trials
        ):  # A restoration only holds a feasible point.
            row = [trial.step.radius for trial in trials].index(0)
            del trials[row], points[row], predicted[row], actual[row]
        telling = chosen = int(np.argmax(actual))
        is_hidden = (
            0 < predicted[0] < 3 * merit.noise and abs(actual[0] - predicted[0]) < 4 * merit.noise
        )
        if (
            is_hidden and max(actual) < 6 * merit.noise
        ):  # The noise hides it, so the model is believed.
            telling, chosen, actual[0] = 0, 0, predicted[0] / 2
        elif max(actual) <= 0:
            telling = chosen = int(np.argmin([trial.step.length for trial in trials]))
        elif len(ahead) and actual[0] >= ENOUGH * max(actual):
            chosen = 0
        ratio = (
            actual[telling] / predicted[telling]
            if predicted[telling] > 0
            else np.sign(actual[telling]) / 2
        )
        self._resize(
            trials[telling].step,
            ratio,
            fresh,
            self._is_outlier(model, trials[telling].step, points[telling]),
        )
        if len(probed) and self._read_probe(model, probed):
            self._radius = max(self._radius, 0.1)  # The failures that shrank it were the noise's.

        step, point = trials[chosen].step, points[chosen]
        if not self._is_outlier(model, step, point):
            count = len(samples.layout.lower)
            errors = np.abs(
                point.outputs[samples.layout.head :] - step.outputs[model.layout.head :]
            )
            self._errors[:count] = np.maximum(errors - 2 * model.noise[1:], 0.0) / step.length**2
        self._fruitless = 0 if self.best is not best else self._fruitless + 1
        self._failures += fresh
        is_crawling = step.length > step.radius / 2 and actual[chosen] < BRISK * model.objective
        if is_crawling and samples.layout.is_fit and not self._box.open.any():
            self._slots.head_start = 0
        if actual[chosen] > 0:
            self._centre, self._last_length, self._failures = point, step.length, 0
            self._moves += 1
            self._reductions.append(actual[chosen])
            self._idle = 0 if actual[chosen] > 3 * max(merit.noise, merit.least) else self._idle + 1
        else:
            self._last_length = min(self._last_length, step.length)
        return float(ratio)

    def _resize(self, step: Step, ratio: float, fresh: bool, is_outlier: bool) -> None:
        """Unless the slopes were ``fresh``, a failure may be their fault and not the radius's."""
        length = min(step.radius, step.length)
        if ratio > GOOD:
            growth = EXACT_GROWTH if abs(ratio - 1) < 0.1 else GROWTH
            self._radius = min(max(growth * length, step.radius), LARGEST_RADIUS)
            if abs(ratio - 1) < EXACT and self._samples.layout.is_fit:
                self._radius = max(self._radius, EXACT_RADIUS * length)
        elif ratio > POOR:
            self._radius = max(length, SHRINKING * step.radius)
        elif fresh or is_outlier or ratio < -10:
            self._radius = length * SHRINKING ** (2 if is_outlier or ratio < 0 else 1)
        else:
            self._radius = 0.8 * min(self._radius, max(length, SHRINKING * self._radius))
        if step.move[self._box.integer].any():
            self._level_tries -= ratio <= 0
            self._radius = max(self._radius, min(step.radius, 0.05))

    def _is_outlier(self, model: LocalModel, step: Step, point: Sample) -> bool:
        change = self._samples.layout.norms(point.outputs - self._centre.outputs)[0]
        expected = (
            model.layout.norms(step.outputs - model.outputs)[0] + model.spreads[0] * step.length
        )
        return point.value == math.inf or bool(change > 10 * (expected + model.noise[0]) > 0)

    def _curvature_probes(self, trial: _Trial, count: int) -> Array:
        """Beyond a Hessian's entries, or some for each variable, another start uses slots better."""
        box, samples = self._box, self._samples
        steps = self._run.rng.standard_normal(
            (min(count, box.dim * (box.dim + 1) // 2, 2 * box.dim + 10), box.dim)
        )
        shortest = max(10 * samples.lengths(trial.step.length).max(), 1e-4)
        distance = min(max(CURVATURE_DISTANCE * trial.step.length, shortest), 3 * LONGEST)
        steps *= samples.scale * distance / np.linalg.norm(steps, axis=1, keepdims=True)
        steps = np.where(box.clip(trial.u + steps) == trial.u + steps, steps, -steps)
        points = np.asarray(allowed(box, box.snap(trial.u + steps)))
        return samples.new(points[(points != trial.u).any(axis=1)])

    def _noise_probe(
        self, is_troubled: bool = False, is_cheap: bool = False, is_last: bool = False
    ) -> Array:
        """Two points beside the centre, if the noise is unknown, in doubt, or may have changed."""
        box, samples, noise = self._box, self._samples, self._samples.noise
        is_random = (noise.random > 2 * noise.rounding).any()
        is_awaited = (
            self._moves == math.inf
            and not noise.rounding[0] > 1e-12 * abs(self._centre.outputs[0])
            and (is_cheap or is_last)
        )
        is_outdated = is_random and self._moves >= (1 if is_last else PROBED_EVERY)
        if not (is_troubled or is_awaited or is_outdated):
            return np.empty((0, box.dim))
        lengths, self._moves = np.maximum(samples.lengths(0.0) / 10, SHORTEST_PROBE), 0
        points = samples.new(probe(box, self._centre.u, lengths * samples.scale, self._run.rng))
        is_allowed = len(points) == 2 and (
            box.problem.known is None or Known(box).measure(points).feasible.all()
        )
        return points if is_allowed else points[:0]

    def _read_probe(self, model: LocalModel, points: list[Sample]) -> bool:
        """Returns whether there is far more noise than was thought."""
        noise, move = self._samples.noise, (points[0].u - model.u) / model.scale
        changes = np.array([point.outputs - self._centre.outputs for point in points])
        # One number's second difference may be small by chance, but not the norm of many.
        news = np.append(0.99 if model.layout.head > 5 else 0.5, np.full(len(model.noise) - 1, 0.5))
        noise.read_probe(changes, 30 * model.spreads * (move @ move), news)
        # An output that does not show its expected change is coarser than that change.
        is_blind = ~self._samples.layout.norms(changes).any(axis=0)
        noise.random = np.maximum(
            noise.random, is_blind * model.layout.norms(move @ model.regression.gradients)
        )
        return bool((noise.random > 10 * model.noise + 1e-9 * model.spreads).any())

    def _read_digits(self, base: Sample, differences: list[Sample]) -> None:
        """A step between levels changes even an exact output by a round number, so it is left out."""
        rows = [
            p.outputs
            for p in differences[:8]
            if (p.u == base.u)[self._box.integer].all() and p.value < math.inf
        ]
        if rows and base.value < math.inf:
            self._samples.noise.read_changes(np.array(rows) - base.outputs)

    def _is_hopeless(self, step: Step, merit: _Merit, fresh: bool) -> bool:
        """Whether it can neither beat the incumbent nor, if it is outside the limits, reach them."""
        model, reductions = merit.model, self._reductions
        lag = min(step.objective, model.objective) - self.slack - self._incumbent()
        if step.length < step.radius / 2 and step.solution.relaxed > 1e-6:
            if fresh and step.violation > (1 - 5 * HOPELESS) * model.violation > 0:
                return True
        elif step.length < step.radius / 2:
            is_trusted = fresh and len(reductions) >= 2
            if abs(merit.predicted(step)) < HOPELESS * lag * (1 if is_trusted else 0.01):
                return True
        if model.layout.is_fit and lag > 0 and self._is_slow():
            return True
        behind = max(lag, merit.penalty * model.violation / 5)
        return len(reductions) == WINDOW and sum(reductions) < TOO_SLOW * behind

    def _is_slow(self) -> bool:
        recent = list(self._reductions)[-SLOW_WINDOW:]
        return len(recent) == SLOW_WINDOW and sum(recent) < SLOW * self._centre.value

    def _finish(self, problem: Subproblem, step: Step, merit: _Merit) -> Search[Ending]:
        """The test of convergence does not rest on the radius, which failures may have shrunk to nothing."""
        model, shortest = problem.model, self._samples.lengths(0.0).min()
        is_inside = model.violation == 0 and step.solution.relaxed < 1e-6
        feigned = merit.noise * min(10 * TEST_RADIUS / shortest, 1000)
        if not (is_inside and model.is_determined and model.spreads[0] > 0):
            return Ending.STUCK
        if problem.first_order_gain(TEST_RADIUS) > max(100 * merit.least, feigned):
            return Ending.STUCK
        if model.layout.is_fit and self.best.value <= self._incumbent():
            # The standard errors are worked out afterwards, from these central differences.
            lengths = np.minimum(self._samples.lengths(0.0) ** (2 / 3), LONGEST) * model.scale
            stencil = Stencil.central(self._box, self.best.u, lengths)
            points = self._samples.new(np.asarray(allowed(self._box, stencil[stencil.steps != 0])))
            yield from self._evaluate(points, essential=len(points))
        # A point that is truly lower lies elsewhere, and is another search's business.
        self.best = self._centre if self.best.value < self._centre.value - self.slack else self.best
        return Ending.STATIONARY

    def _evaluate(self, *parts: Array, essential: int = 0) -> Search[list[list[Sample]]]:
        batch = yield from self._slots.evaluate(self._box, *parts, quorum=0.75, essential=essential)
        outputs = batch.outputs(self._run.archive.layout.columns)
        each = zip(parts, batch.split(outputs), batch.split(batch.values), strict=True)
        return [self._take(*part) for part in each]

    def _take(self, points: Array, outputs: Array, values: Array) -> list[Sample]:
        """A straggler counts as failed."""
        self._samples.mark(points)
        outputs = self._samples.view(outputs)
        if self._weights is not None:
            values = np.where(values < INFEASIBLE, outputs[:, 0], values)
        values = np.where(np.abs(outputs).max(axis=1) < LARGEST_OUTPUT, values, math.inf)
        taken = [Sample(*each) for each in zip(points, outputs, values.tolist(), strict=True)]
        self.best = min([self.best, *taken], key=lambda sample: sample.value)
        return taken


def _breach(step: Step) -> float:
    """Its violation, unless that is only the subproblem's inaccuracy."""
    return step.violation if step.violation > 1e-6 else 0.0
