"""A trust-region method for limits, sums of squares and worst cases, arranged for parallel work.

It is the basic algorithm of Conn, Gould and Toint ("Trust-Region Methods", chapters 6 and 15).
Each iteration minimizes a local model within a radius, and evaluates that step. The ratio

    actual reduction of the merit / predicted reduction of the merit

sets the next radius, and a point that lowers the merit becomes the centre. All lengths are in units
of the variables' scales.

A round holds, as far as there are slots:

1. the differences that the centre still lacks;
2. the best step by the model;
3. the differences around that step, in the hope that it is taken;
4. a *restoration*: the shortest step to the inside of the limits, so that the run holds a feasible
   point early;
5. steps of other lengths.

So an iteration takes one round on many workers. On few, steps follow each other for as long as the
old slopes serve. A slope's standard error is about the distance from the centre at which it was
measured, so slopes are *fresh* if that distance is small beside the step.

The *incumbent* is the best value that any search has found. A search is dropped when its predicted
and recent reductions are too small to close its *lag* behind the incumbent.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.known import allowed, is_allowed
from paropt.solvers.auto.minima import Ending, Outcome
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.qp import Solution, landing
from paropt.solvers.auto.trust_region.kinks import Kinks, Tangent
from paropt.solvers.auto.trust_region.local_model import UNKNOWN, LocalModel, Merit, Step
from paropt.solvers.auto.trust_region.samples import OUTLIER, Sample, SampleSet
from paropt.solvers.auto.trust_region.step import Subproblem

# The radius.
FIRST_RADIUS, LARGEST_RADIUS = 0.3, 10.0
GOOD, POOR, AWFUL = 0.7, 0.2, -10.0
"""Thresholds for the ratio. Above ``GOOD`` the radius grows, and below ``POOR`` it shrinks. Below
``AWFUL`` it shrinks fast, even if old slopes may be to blame."""
GROWTH, FAST_GROWTH, SHRINKING = 2.0, 3.0, 0.5
"""Factors on the radius. It grows fast if the ratio is within a tenth of 1, and it shrinks twice
after a step that raised the merit."""
EXACT, EXACT_RADIUS = 1e-4, 1e4
"""A fit whose ratio is within ``EXACT`` of 1 is linear, and gets a radius of ``EXACT_RADIUS``
steps."""

# What else a round holds.
OTHER_RADII = (0.35, 2.5, 0.12, 0.6, 6.0)
"""The radii of further steps in a round, as multiples of the first step's length."""
NEAR = 1e-3
"""A step that is shorter than this and ends inside the radius is nearly always taken, so it needs
no other steps beside it."""
LEVELS, LEVEL_RADIUS = 3, 4
"""A round tries up to ``LEVELS`` moves of the discrete variables. The real variables may follow
such a move as far as ``LEVEL_RADIUS`` levels span, as they must when a switch is turned."""
ENOUGH = 0.2
"""The step whose differences are at hand is taken if it has this share of the best reduction."""
THRIFTY_ROOM = 3
"""A search that lags or is slow plans for only so many slots, and leaves the rest to others."""
MARGIN, RESTORATION_MARGIN = 1.0, 5.0
"""Steps and restorations aim inside a limit by so many times the model's last error there. A larger
margin makes more steps feasible, and each of them less good."""
STALE, FRESH = 10.0, 0.1
"""Distances in step lengths. A slope that was measured beyond ``STALE`` is measured again. A slope
from within ``FRESH`` is not to blame if the step fails."""
MEASURED, OFF_KINK = 1e-2, 30
"""Slopes from within ``MEASURED`` step lengths are exact enough for a cutting plane. Steps stay up
to ``OFF_KINK`` differences away from a kink."""

# The end.
TEST_RADIUS = 0.01
"""Radius of the convergence test. At a minimum, the reduction predicted within this radius must not
exceed what errors in the gradient could cause."""
MOST_NOISE = 0.1
"""Noise above this share of the outputs may be curvature at a wrong scale, and proves nothing."""
HOPELESS = 0.02
"""A step to the model's minimum must predict this share of the lag, or the search is dropped."""
WINDOW, TOO_SLOW = 8, 0.1
"""The last ``WINDOW`` steps must gain the share ``TOO_SLOW`` of the lag. A larger share drops
searches that would have won late."""
SLOW_WINDOW, SLOW = 2, 0.005
"""A fit is slow if its last ``SLOW_WINDOW`` steps gain less than the share ``SLOW`` of its sum of
squares. It is then dropped if it lags, and otherwise leaves most slots to further starts."""
BRISK = 0.3
"""In a finite box, other starts are worth trying. So a fit keeps its head start there only while
each step to the edge of the trust region gains this share of the objective."""
MOST_IDLE, MOST_FRUITLESS = 8, 60
"""A search ends after ``MOST_IDLE`` moves in a row whose gains are lost in the noise, or after
``MOST_FRUITLESS`` rounds without a better point. The penalty parameter changes, so the search could
otherwise go in circles."""

ENTRY_RADIUS = 2.0
"""The radius for the step from a point that a changed bound has cut off, in multiples of that
point's distance from the bounds."""
FLATTEST = 1e-8
"""The least curvature in ``known_hessian``, as a share of the largest. It keeps steps finite."""


def trust_region(
    run: Run,
    slots: Slots,
    start: Point,
    *,
    free: Mask | None = None,
    radius: float = FIRST_RADIUS,
    weights: Array | None = None,
    incumbent: Callable[[], float] | None = None,
    thrifty: bool = False,
) -> Search[Outcome]:
    """Searches from the start in the ``free`` variables, by default all but the categorical ones.

    With several objectives, it minimizes their sum with ``weights``. ``incumbent`` returns the
    value to beat, by default the run's best. While a ``thrifty`` search lags behind that value, it
    leaves its spare slots to other searches.
    """
    box = run.box.restricted(~run.box.named if free is None else free, start.x)
    samples, u = SampleSet(run, slots, box, weights), box.from_problem(start.x)
    if not (yield from samples.begin(u, in_whole_rounds=not thrifty)):
        return Outcome(Point(box.to_problem(samples.best.u), samples.best.value), Ending.DROPPED)
    return (yield from _TrustRegion(run, slots, samples, radius, incumbent, thrifty).run())


def resumed_trust_region(
    run: Run, slots: Slots, start: Point, patience: float = math.inf
) -> Search[Outcome]:
    """Runs ``trust_region`` after a restart of the solver, with a first model of all known points.

    If the start has been evaluated, the first round already holds a step. If a changed bound has
    cut off the best point, the search starts where the model leads from that point, unless that
    start proves worse than the best point within the bounds. The search ends after ``patience``
    poor steps.
    """
    box = run.box.restricted(~run.box.named, start.x)
    samples, u = SampleSet(run, slots, box, None), box.from_problem(start.x)
    is_known = box.dim > 0 and samples.begin_at_known(u, or_beyond=math.isnan(start.value))
    if is_cut_off := is_known and samples.centre.value == math.inf:
        gap = float(np.linalg.norm((u - samples.centre.u) / samples.scale))
        with contextlib.suppress(np.linalg.LinAlgError, OverflowError):
            u = _TrustRegion(run, slots, samples, ENTRY_RADIUS * gap).entry()
    if is_cut_off or not is_known:
        samples = SampleSet(run, slots, box, None)
        if not (yield from samples.begin(u, in_whole_rounds=True)):
            return Outcome(Point(box.to_problem(u), math.inf), Ending.DROPPED)
        samples.fill_from_archive()
        if is_cut_off and samples.layout.objective(samples.centre.outputs) > run.archive.best.value:
            return (yield from resumed_trust_region(run, slots, run.archive.best, patience))
    return (yield from _TrustRegion(run, slots, samples, FIRST_RADIUS).run(patience))


def known_hessian(run: Run, slots: Slots, start: Point) -> Array | None:
    """Returns the objective's Hessian in the real variables at a known point, or ``None``.

    Its eigenvalues are made positive, so that BFGS can begin with it.
    """
    box = run.box.restricted(~run.box.integer, start.x)
    samples = SampleSet(run, slots, box, None)
    with contextlib.suppress(np.linalg.LinAlgError, OverflowError):
        if box.dim and samples.begin_at_known(box.from_problem(start.x)):
            model = samples.model(np.zeros(0), 1.0)
            hessian = model.regression.hessian(0 * model.u, np.ones(1))
            curvatures, axes = np.linalg.eigh(hessian / np.outer(model.scale, model.scale))
            if model.is_determined and (largest := np.abs(curvatures).max()) > 0:
                return axes * np.maximum(np.abs(curvatures), FLATTEST * largest) @ axes.T
    return None


class _Trial(NamedTuple):
    """A step and the point that it leads to, after rounding and projection."""

    u: Array
    step: Step
    is_restoration: bool = False


class _Result(NamedTuple):
    """An evaluated step, with the predicted and the actual reduction of the merit."""

    step: Step
    point: Sample
    predicted: float
    actual: float

    @property
    def ratio(self) -> float:
        return self.actual / self.predicted if self.predicted > 0 else np.sign(self.actual) / 2


class _TrustRegion:
    """The state of one search. Its centre and its points are in the sample set."""

    def __init__(
        self,
        run: Run,
        slots: Slots,
        samples: SampleSet,
        radius: float,
        incumbent: Callable[[], float] | None = None,
        thrifty: bool = False,
    ) -> None:
        self._run, self._slots, self._samples, self._box = run, slots, samples, samples.box
        self._incumbent, self._thrifty = incumbent or (lambda: run.archive.best.value), thrifty
        self._radius = self._last_length = radius
        self.slack = 0.0
        """How much lower than the search's end a point nearby may be, without refuting it."""
        limits, layout = len(run.archive.layout.lower), samples.layout
        rows, none = limits + layout.head * layout.is_worst_case, np.zeros(self._box.dim)
        self._solution = Solution(none, np.zeros(rows), none)
        """The solution for the last best step. Its active limits are likely to be active again."""
        self._errors: Array = np.zeros(limits)
        """The model's last error in each limit, over the square of the step's length."""
        self._kinks = Kinks(self._box.dim)
        self._reductions: deque[float] = deque(maxlen=WINDOW)
        self._failures = self._idle = self._fruitless = 0
        """Counts of failed steps since the last move, of moves since the last real gain, and of
        rounds since the last better point."""
        self._level_tries = 3 + int(self._box.integer.sum())
        """How many more moves of discrete variables may fail before they are held."""

    def run(self, patience: float = math.inf) -> Search[Outcome]:
        try:
            ending = (yield from self._descend(patience)) if self._box.dim else Ending.STATIONARY
        except (np.linalg.LinAlgError, OverflowError):  # The outputs are too large to model.
            ending = Ending.STUCK
        best = self._samples.best
        return Outcome(Point(self._box.to_problem(best.u), best.value), ending, self.slack)

    def entry(self) -> Array:
        """Returns the point to which the model leads from a centre outside the bounds."""
        model = self._samples.model(self._solution.multipliers, self._radius)
        return self._trial(model, self._subproblem(model, MARGIN).entry(self._radius)).u

    def _descend(self, patience: float) -> Search[Ending]:
        """Iterates until the search ends, and returns the reason.

        Each pass builds a model and finds its best step. It then spends a round on that step, or on
        differences alone if too many are missing. The search may end only on fresh slopes.
        """
        samples, slots, dim = self._samples, self._slots, self._box.dim
        doubts_slopes, waits = False, 0
        while (waits := waits + 1) <= 10 + 3 * dim:  # Beyond that, the differences keep failing.
            model, room = samples.model(self._solution.multipliers, self._radius), slots.free
            needed = self._missing_differences(model, UNKNOWN)
            if len(needed) >= room or (len(needed) and not model.slopes.any()):
                yield from self._measure_slopes(needed)
                continue

            self._add_cuts(model)
            subproblem = self._subproblem(model, MARGIN)
            trials = self._trials(subproblem)
            first = next(trials)
            step, self._solution = first.step, first.step.solution
            merit = Merit(model, step, samples.layout, self._run.minima.tolerated(model.objective))
            self.slack = 10 * (merit.noise + merit.least_reduction)
            is_over = merit.is_negligible(step) or not samples.is_new(first.u)
            is_over |= self._idle > MOST_IDLE or self._fruitless > MOST_FRUITLESS
            missing = self._missing_differences(model, 0.0 if is_over else FRESH * step.length)
            is_fresh = not len(missing)
            if is_over and is_fresh:
                if len(probe := samples.noise_probe(is_last=True)):
                    samples.read_probe(model, *(yield from samples.evaluate(probe, essential=2)))
                    continue
                ending = yield from self._finish(subproblem, step, merit)
                if ending is Ending.STATIONARY or self._radius < TEST_RADIUS:
                    return ending
                self._radius = min(self._radius, 1) / 10  # The model may be wild that far out.
                continue
            if self._is_hopeless(step, merit, is_fresh):
                return Ending.DROPPED

            slots.is_slow = self._is_slow() and not is_over
            if slots.is_slow or (self._thrifty and samples.best.value > self._incumbent()):
                room = min(room, THRIFTY_ROOM)
            if is_over or doubts_slopes or model.cuts:
                needed = missing
            elif not len(needed) and room <= dim:
                needed = self._missing_differences(model, STALE * step.length)
            if is_over or len(needed) >= room:
                doubts_slopes &= (yield from self._measure_slopes(needed)) < len(needed)
            else:
                ratio = yield from self._try(merit, first, trials, needed, room, is_fresh)
                if (patience := patience - (ratio <= POOR)) <= 0:
                    return Ending.DROPPED
                doubts_slopes, waits = ratio <= POOR and not is_fresh, 0
        return Ending.STUCK

    def _missing_differences(self, model: LocalModel, tolerance: float) -> Array:
        """Returns the differences that bring the errors of all slopes within the tolerance."""
        covariance = model.regression.secants.covariance
        last_step = 0.0 if model.cuts else self._last_length  # Long differences cross kinks.
        return self._samples.differences(model.u, last_step, covariance, tolerance)

    def _measure_slopes(self, needed: Array) -> Search[int]:
        """Evaluates differences at the centre, and returns how many it took."""
        samples = self._samples
        [taken] = yield from samples.evaluate(
            needed if self._thrifty else samples.whole_rounds(needed)
        )
        samples.read_digits(samples.centre, taken)
        return len(taken)

    def _learn_kinks(self, base: Sample, differences: list[Sample]) -> None:
        """Hands the tangent at ``base`` to the kinks, if all its differences have worked."""
        head, points = self._samples.layout.head, [base, *differences]
        is_whole = len(differences) == len(base.u) and all(p.value < math.inf for p in points)
        if is_whole and head < len(base.outputs):
            steps = np.array([p.u - base.u for p in differences])
            changes = np.array([p.outputs[head:] - base.outputs[head:] for p in differences])
            slopes = np.linalg.lstsq(steps, changes, rcond=None)[0]
            tangent = Tangent(base.u, base.outputs[head:].copy(), slopes.T.astype(float))
            self._kinks.learn(tangent, self._samples.scale, self._solution.multipliers)

    def _add_cuts(self, model: LocalModel) -> None:
        """Adds the cutting planes to the model, and gives each a multiplier of 0 to begin with."""
        head, count, multipliers = model.layout.head, len(model.norms), self._solution.multipliers
        if head < len(model.outputs) and not len(
            self._missing_differences(model, MEASURED * self._last_length)
        ):
            slopes = model.regression.gradients.T[head:] / model.scale
            self._kinks.learn(
                Tangent(model.u, model.outputs[head:], slopes), model.scale, multipliers
            )
        old_cuts = slice(count, len(multipliers) - head * model.layout.is_worst_case)
        if cuts := self._kinks.cuts(model, were_active=bool(multipliers[old_cuts].any())):
            model.add_cuts(cuts)
        parts = (
            multipliers[:count],
            np.zeros(len(model.norms) - count),
            multipliers[old_cuts.stop :],
        )
        self._solution = self._solution._replace(multipliers=np.concatenate(parts))

    # The steps.

    def _subproblem(self, model: LocalModel, margin: float) -> Subproblem:
        """Returns the subproblem with margins of ``margin`` times the model's last errors.

        One limit's last error may be small by chance, so it is raised to the typical error of the
        active limits. A limit with next to no error is linear, and keeps its own.
        """
        least = np.full(len(model.norms), 1e-12)
        errors = self._errors / model.norms[: len(self._errors)]
        modelled = slice(len(model.layout.lower))
        least[modelled] += 2 * model.noise[1:] / model.norms[modelled]
        active = errors[self._solution.multipliers[: len(errors)] != 0]
        pooled = math.sqrt(active @ active / (len(active) + 1))
        errors = np.where(errors > 1e-6 * pooled, np.maximum(errors, pooled), errors)
        if model.cuts is not None:
            # Differences on a kink would mix its pieces, so each cut gets a margin of its own.
            count, off = len(model.cuts.limits), min(self._off_kink(), self._radius / 20)
            least[-count:] += off * (np.arange(count) * 0.618 % 1)
            errors = np.append(errors, errors[model.cuts.limits])
        return Subproblem(model, least, margin * errors, self._solution)

    def _off_kink(self) -> float:
        return OFF_KINK * float(self._samples.lengths().max())

    def _trials(self, subproblem: Subproblem) -> Iterator[_Trial]:
        """Yields the steps for a round, the most promising first. Each is computed on demand.

        Only the first may be a point that has been evaluated before.
        """
        model, samples = subproblem.model, self._samples
        found = self._within(subproblem, self._radius)
        yield (first := found[0])
        for trial in found[1:LEVELS]:
            if samples.is_new(trial.u) and _violation(trial.step) <= _violation(first.step):
                yield trial
        step = (
            self._subproblem(model, RESTORATION_MARGIN).restoration() if model.violation else None
        )
        if step is not None and step.objective < samples.best.value:
            trial = self._trial(model, step)._replace(is_restoration=True)
            yield from [trial] * samples.is_new(trial.u)
        length = first.step.length
        for factor in OTHER_RADII:
            if length > 0.9 * self._radius or (factor < 1 and length > NEAR):
                trial = self._within(subproblem, factor * min(self._radius, length))[0]
                moves = np.array([each.step.move for each in found])
                gaps = np.linalg.norm(moves - trial.step.move, axis=1) / np.linalg.norm(
                    moves, axis=1
                )
                if gaps.min() > 0.05 and samples.is_new(trial.u):
                    found.append(trial)
                    yield trial

    def _within(self, subproblem: Subproblem, radius: float) -> list[_Trial]:
        """Returns steps that keep or change the discrete levels, the best first."""
        model, box = subproblem.model, self._box
        trials = [stay := self._trial(model, subproblem.solve(radius, 0 * model.u))]
        if box.integer.any() and self._level_tries > 0:
            least = LEVEL_RADIUS * float((box.step / model.scale).max())
            wide = max(radius, least * radius / self._radius)
            for move in filter(np.any, np.unique(subproblem.levels(wide, LEVELS + 1), axis=0)):
                trial = self._trial(model, subproblem.solve(wide, move))
                if self._samples.is_new(trial.u) and is_allowed(box, trial.u[None])[0]:
                    trials.append(trial)
        return sorted(trials, key=lambda t: (_violation(t.step), t.step.objective, t is not stay))

    def _trial(self, model: LocalModel, step: Step) -> _Trial:
        u = landing(self._box, model.u, step.move, model.scale)
        return _Trial(np.asarray(allowed(self._box, u[None]))[0], step)

    # One round.

    def _try(
        self,
        merit: Merit,
        first: _Trial,
        others: Iterator[_Trial],
        needed: Array,
        room: int,
        is_fresh: bool,
    ) -> Search[float]:
        """Spends one round, and moves the centre. Returns the ratio that set the new radius.

        The round has ``room`` slots for the ``needed`` differences, the ``first`` step, perhaps a
        probe for noise, the differences around the first step, and the ``others``.
        """
        model, samples, length = merit.model, self._samples, first.step.length
        spare, best = room - len(needed) - 1, samples.best
        is_troubled = is_fresh and self._failures == (1 if spare >= 2 else 2)
        probe = samples.noise_probe(is_troubled=is_troubled, is_cheap=spare > 1 or length < 0.1)
        spare, ahead = max(spare - len(probe), 0), needed[:0]
        if spare:
            covariance = None if spare >= self._box.dim else samples.covariance_at(first.u)
            ahead = samples.differences(first.u, 0.0 if model.cuts else length, covariance)[:spare]
        trials = [first, *itertools.islice(others, spare - len(ahead))]
        parts = np.array([trial.u for trial in trials]), probe, needed, ahead
        answers = yield from samples.evaluate(*parts, essential=len(trials) + len(probe))
        points, probed, at_centre, at_first = answers
        samples.read_digits(samples.centre, at_centre)
        samples.read_digits(points[0], at_first)
        self._learn_kinks(samples.centre, at_centre)
        self._learn_kinks(points[0], at_first)

        tried = [
            _Result(step, point, merit.predicted(step), merit.actual(step, point.outputs))
            for (_, step, is_restoration), point in zip(trials, points, strict=True)
            if not is_restoration
        ]
        decisive, chosen = _judge(tried, merit, has_differences=len(ahead) > 0)
        self._resize(decisive, is_fresh, self._is_outlier(model, decisive))
        if len(probed) and samples.read_probe(model, probed):
            self._radius = max(self._radius, 0.1)  # The failures that shrank it were the noise's.
        self._fruitless = 0 if samples.best is not best else self._fruitless + 1
        self._failures += is_fresh
        self._accept(chosen, merit)
        return decisive.ratio

    def _resize(self, tried: _Result, is_fresh: bool, is_outlier: bool) -> None:
        """Sets the radius by the ratio. Old slopes may be to blame for a failure."""
        step, ratio = tried.step, tried.ratio
        length = min(step.radius, step.length)
        if abs(ratio - 1) < EXACT and self._samples.layout.is_fit:
            self._radius = max(EXACT_RADIUS * length, min(step.radius, LARGEST_RADIUS))
        elif ratio > GOOD:
            growth = FAST_GROWTH if abs(ratio - 1) < 0.1 else GROWTH
            self._radius = min(max(growth * length, step.radius), LARGEST_RADIUS)
        elif ratio > POOR:
            self._radius = max(length, SHRINKING * step.radius)
        elif is_fresh or is_outlier or ratio < AWFUL:
            self._radius = length * SHRINKING ** (2 if is_outlier or ratio < 0 else 1)
        else:
            self._radius = 0.8 * min(self._radius, max(length, SHRINKING * self._radius))
        if step.move[self._box.integer].any():
            self._level_tries -= ratio <= 0
            self._radius = max(self._radius, min(step.radius, 0.05))

    def _accept(self, tried: _Result, merit: Merit) -> None:
        """Notes the model's errors at the step, and moves the centre there if the step gains."""
        (step, point, _, actual), model, layout = tried, merit.model, self._samples.layout
        if not self._is_outlier(model, tried):
            errors = np.abs(point.outputs[layout.head :] - step.outputs[model.layout.head :])
            self._errors[: len(errors)] = (
                np.maximum(errors - 2 * model.noise[1:], 0) / step.length**2
            )
        is_crawling = layout.is_fit and step.is_cut_short and actual < BRISK * model.objective
        if is_crawling and not self._box.open.any():
            self._slots.head_start = 0
        if actual > 0:
            self._samples.move(point)
            self._reductions.append(actual)
            is_real = actual > 3 * max(merit.noise, merit.least_reduction)
            self._failures, self._idle = 0, 0 if is_real else self._idle + 1
        self._last_length = step.length if actual > 0 else min(self._last_length, step.length)

    def _is_outlier(self, model: LocalModel, tried: _Result) -> bool:
        """Whether the step failed, or changed the objective far more than was predicted."""
        samples, (step, point, _, _) = self._samples, tried
        change = samples.layout.norms(point.outputs - samples.centre.outputs)[0]
        expected = model.layout.norms(step.outputs - model.outputs)[0] + model.noise[0]
        expected += model.spreads[0] * step.length
        return point.value == math.inf or bool(change > OUTLIER * expected > 0)

    # The end.

    def _is_slow(self) -> bool:
        recent, samples = list(self._reductions)[-SLOW_WINDOW:], self._samples
        is_known = samples.layout.is_fit and len(recent) == SLOW_WINDOW
        return is_known and sum(recent) < SLOW * samples.centre.value

    def _is_hopeless(self, step: Step, merit: Merit, is_fresh: bool) -> bool:
        """Whether the search can neither beat the incumbent nor get inside the limits."""
        model, reductions = merit.model, self._reductions
        lag = min(step.objective, model.objective) - self.slack - self._incumbent()
        if not step.is_cut_short and step.solution.relaxed > 1e-6:
            if is_fresh and step.violation > (1 - 5 * HOPELESS) * model.violation > 0:
                return True
        elif not step.is_cut_short:
            is_trusted = is_fresh and len(reductions) >= 2
            if abs(merit.predicted(step)) < HOPELESS * lag * (1 if is_trusted else 0.01):
                return True
        behind = max(lag, merit.penalty * model.violation / 5)
        is_falling_behind = len(reductions) == WINDOW and sum(reductions) < TOO_SLOW * behind
        return is_falling_behind or (lag > 0 and self._is_slow())

    def _finish(self, subproblem: Subproblem, step: Step, merit: Merit) -> Search[Ending]:
        """Tests for a minimum. The test does not use the radius, which failures may have shrunk."""
        model, samples = subproblem.model, self._samples
        is_inside = model.violation == 0 and step.solution.relaxed < 1e-6
        if not (is_inside and model.is_determined and model.spreads[0] > 0):
            return Ending.STUCK
        size = max(model.layout.norms(model.outputs)[0], self._run.archive.magnitude)
        if model.noise[0] > MOST_NOISE * size:
            self.slack = 0.0
            return Ending.STUCK
        by_errors = merit.noise * min(10 * TEST_RADIUS / samples.lengths().min(), 1000)
        if model.cuts is not None:  # The steps keep a little away from the kink.
            by_errors += merit.penalty * min(self._off_kink(), 1e-5)
        reduction = replace(subproblem, earlier=step.solution).first_order_reduction(TEST_RADIUS)
        if reduction > max(100 * merit.least_reduction, by_errors):
            return Ending.STUCK
        if model.layout.is_fit and samples.best.value <= self._incumbent():
            points = samples.central_differences(samples.best.u)  # for the standard errors
            yield from samples.evaluate(points, essential=len(points))
        if samples.best.value < samples.centre.value - self.slack:
            # The test holds only for the centre. Another search will go on from the lower point.
            samples.best = samples.centre
        return Ending.STATIONARY


def _judge(tried: list[_Result], merit: Merit, has_differences: bool) -> tuple[_Result, _Result]:
    """Returns the step that sets the next radius, and the step to take if it gains.

    If noise hides the result of the first step, the model is believed, at half its prediction. If
    no step gains, the shortest sets the radius.
    """
    first, best = tried[0], max(tried, key=lambda each: each.actual)
    if merit.is_hidden(first.predicted, first.actual) and best.actual < 6 * merit.noise:
        believed = first._replace(actual=first.predicted / 2)
        return believed, believed
    if best.actual <= 0:
        shortest = min(tried, key=lambda each: each.step.length)
        return shortest, shortest
    return best, first if has_differences and first.actual >= ENOUGH * best.actual else best


def _violation(step: Step) -> float:
    """Returns the step's violation, or 0 if that is only the subproblem's inaccuracy."""
    return step.violation if step.violation > 1e-6 else 0.0
