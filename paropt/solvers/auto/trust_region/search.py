"""One trust-region search, from a start to a minimum within the limits.

A round holds, as far as there is room: the differences that the centre lacks, the best step by the
model, the differences around that step in the hope that it is taken, other steps, and probes of
the curvature. On few workers, steps follow each other for as long as the old slopes serve.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.trust_region.kinks import Kinks
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.merit import Merit
from paropt.solvers.auto.trust_region.progress import Progress
from paropt.solvers.auto.trust_region.quasi_newton import QuasiNewton
from paropt.solvers.auto.trust_region.region import FIRST_RADIUS, OFF_KINK, POOR, Region, Trial
from paropt.solvers.auto.trust_region.round import Round, try_steps
from paropt.solvers.auto.trust_region.samples import Tangent
from paropt.solvers.auto.trust_region.stencil import MANY_VARIABLES
from paropt.solvers.auto.trust_region.surroundings import UNKNOWN, Surroundings
from paropt.solvers.auto.trust_region.survey import Survey
from paropt.solvers.auto.trust_region.variables import Variables

# A slope's standard error is a distance: from how far away it would be right. These are in
# lengths of the step.
STALE = 10.0
"""Such a slope is measured again first. Less wastes rounds on few workers, more wastes steps."""
FRESH = 0.1
"""If all slopes are better, a failure is not their fault."""
MEASURED = 1e-3
"""Slopes must be this good for a quasi-Newton update, which magnifies their errors."""

BIAS = 300
"""In lengths of a difference. A shorter step may fail because the differences are one-sided."""
MOST_CENTRAL = 6
"""Times that a search takes central differences. At a kink they never help."""
TEST_RADIUS = 0.01
"""Within it, a minimum may promise no gain but what the slopes' errors feign."""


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
    a search that cannot is dropped. While a ``thrifty`` one trails, it leaves slots to others.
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
        thrifty: bool = False,
    ) -> None:
        self._shared, self._rival, self._first_radius = shared, rival, radius or FIRST_RADIUS
        self._thrifty = thrifty
        free = np.ones(shared.box.dim, dtype=bool) if free is None else free.copy()
        free[list(shared.problem.unordered)] = False
        self._variables = Variables(shared.box, start, free)
        known = shared.problem.known and Known(shared.problem.known, self._variables)
        self._survey = Survey(self._variables, known, view, rng)
        self._progress, self._quasi_newton = Progress(rival), QuasiNewton()
        self._kinks = Kinks(self._variables.dim)
        self._doubt = False
        """Whether the last step was poor, and old slopes may be to blame."""
        self._waits = 0
        """Batches of differences since the last trial."""
        self._last_length = 0.0
        self._centred: list[Array] = []

    def run(self) -> Search[Outcome]:
        try:
            return (yield from self._descend())
        except (np.linalg.LinAlgError, OverflowError):  # The outputs are too large to model.
            return self._outcome(stuck=True)

    def _descend(self) -> Search[Outcome]:
        survey, stencils, start = self._survey, self._survey.stencils, self._variables.start
        if len(start) and len(first := stencils.new(stencils.allowed(start[None], start))):
            batch = np.vstack([first, stencils.differences(first[0])])
            spare = max(self._shared.room - len(batch), 0)
            probe = stencils.noise_probe(first[0], tiny=True)[:spare]
            if (yield from survey.begin(self._whole_rounds(batch), probe)):
                self._region = Region(survey, self._first_radius)
                while (outcome := (yield from self._iterate())) is None:
                    pass
                return outcome
        return self._outcome()

    def _iterate(self) -> Search[Outcome | None]:
        survey, region, progress = self._survey, self._region, self._progress
        around, room = self._look(), self._shared.room
        needed, dim = self._lacking(around, UNKNOWN), len(around.x)
        if self._waits > 10 + 3 * dim:  # Differences keep failing.
            return self._outcome(stuck=True)
        if len(needed) >= room or (len(needed) and not around.slopes.any()):
            yield from self._measure_slopes(needed)
            return None

        trials = region.trials(around)
        first = next(trials)
        merit = Merit(
            around, first.step, survey, self._shared.precision.tolerated(around.objective)
        )
        is_over = merit.is_negligible(first.step) or not region.is_new(first)
        lacking = self._lacking(around, 0.0 if is_over else FRESH * first.step.length)
        fresh = not len(lacking)
        is_within_bias = first.step.length < BIAS * survey.stencils.lengths.max()
        if fresh and progress.failures and is_within_bias and (yield from self._centre_slopes()):
            return None
        if fresh and (is_over or progress.has_stalled):
            return (yield from self._finish(first, merit))
        if progress.is_hopeless(first, merit, fresh=fresh):
            return self._outcome()
        is_far_too_wide = (
            region.radius < 1e-3 and merit.promise(first.step) > abs(around.objective) / 10
        )
        if progress.failures and is_far_too_wide and self._zoom():
            return None

        if is_over or self._doubt or around.cuts or progress.has_stalled or dim > MANY_VARIABLES:
            needed = lacking
        elif not len(needed) and room <= dim:
            needed = self._lacking(around, STALE * first.step.length)
        # With many variables, old slopes are too poor even for a step beside the new ones.
        must_wait = len(needed) >= (1 if dim > MANY_VARIABLES else room)
        if is_over or progress.has_stalled or must_wait:
            yield from self._measure_slopes(needed)
        else:
            yield from self._step(merit, first, trials, needed, fresh)
        return None

    def _look(self) -> Surroundings:
        earlier = self._region.earlier
        around = self._survey.look(earlier and earlier.multipliers)
        if earlier is None or (around.outputs.is_fit and not len(around.outputs.lower)):
            return around
        centre = None
        if not len(self._lacking(around, MEASURED * self._last_length)):
            centre = Tangent(around.x, around.model.centre, around.model.gradients.T / around.scale)
            self._kinks.learn(centre, around, earlier.multipliers)
        if cuts := self._kinks.cuts(around, earlier.multipliers):
            around.add_cuts(cuts)
        elif not around.outputs.is_fit:
            around.lagrangian = self._quasi_newton.advise(
                around, earlier.multipliers[: len(around.norms)], centre
            )
        return around

    def _lacking(self, around: Surroundings, tolerance: float) -> Array:
        uncertainty = around.model.secants.uncertainty
        return self._survey.stencils.differences(around.x, uncertainty, tolerance)

    def _whole_rounds(self, points: Array) -> Array:
        """Those that would leave a round part empty are planned again, beside a step."""
        extra = max(len(points) - self._shared.room, 0) % self._shared.problem.width
        return points[: len(points) - extra]

    def _measure_slopes(self, needed: Array) -> Search[None]:
        points = yield from self._survey.evaluate(self._whole_rounds(needed), essential=0)
        self._survey.keep_differences(self._survey.centre, points)
        self._doubt &= len(points) < len(needed)
        self._waits += 1

    def _centre_slopes(self) -> Search[bool]:
        """Central differences, in case the forward ones mislead. Returns whether it took any."""
        survey, region = self._survey, self._region
        if len(self._centred) == MOST_CENTRAL or any(x is survey.centre.x for x in self._centred):
            return False
        self._centred.append(survey.centre.x)
        if len(points := survey.stencils.sides(survey.centre.x)):
            survey.keep_differences(survey.centre, (yield from survey.evaluate(points, 0)))
            region.radius = max(region.radius, min(BIAS * survey.stencils.lengths.max(), 0.1))
        return len(points) > 0

    def _step(
        self, merit: Merit, first: Trial, others: Iterator[Trial], needed: Array, fresh: bool
    ) -> Search[None]:
        survey, region, progress = self._survey, self._region, self._progress
        around, room = merit.around, self._shared.room
        if self._thrifty and survey.best.value > self._rival():
            room = min(room, len(needed) + len(around.x) + 3)
        spare = room - len(needed) - 1
        is_troubled = fresh and progress.failures == (1 if spare >= 2 else 2)
        is_cheap = spare > 0 or first.step.length < 0.1
        probe = survey.noise_probe(is_troubled=is_troubled, is_cheap=is_cheap)
        offered = itertools.chain([first], others)
        outcome = yield from try_steps(survey, merit, offered, needed, probe, room)

        telling, chosen = outcome.telling, outcome.chosen
        region.resize(telling.trial, telling.ratio, fresh=fresh, wild=telling.is_wild)
        if outcome.is_noisier:  # The failures that shrank it were the noise's.
            region.radius = max(region.radius, 0.1)
        self._doubt, self._waits = telling.ratio <= POOR and not fresh, 0
        if not outcome.first.is_wild:
            self._learn(around, outcome)
        if not chosen.is_wild:
            region.note_errors(around, chosen.trial.step, chosen.point.row)
        progress.tried(survey.best.value)
        if chosen.gain > 0:
            survey.move(chosen.point)
            progress.moved(chosen.gain, merit)
            self._last_length = chosen.trial.step.length
        else:
            progress.failures += fresh

    def _learn(self, around: Surroundings, outcome: Round) -> None:
        point, is_design = outcome.first.point, not around.outputs.is_fit
        if is_design and around.cuts is None:
            self._quasi_newton.compare(around, point)
        is_of_use = is_design or len(around.outputs.lower)
        if is_of_use and (tangent := Tangent.through(point, outcome.differences, around.scale)):
            self._kinks.learn(tangent, around, outcome.first.trial.step.solution.multipliers)
            if is_design and around.cuts is None:
                self._quasi_newton.learn(tangent, around.scale)

    def _finish(self, trial: Trial, merit: Merit) -> Search[Outcome | None]:
        """``None`` if there is reason to go on after all."""
        survey = self._survey
        if len(probe := survey.noise_probe(is_last=True)):
            survey.read_probe((yield from survey.evaluate(probe, len(probe))), merit.around)
            self._waits += 1
            return None
        if not self._is_minimum(trial, merit):
            has_hope = merit.around.violation == 0 and (yield from self._centre_slopes())
            return None if has_hope or self._zoom() else self._outcome(stuck=True)
        if survey.outputs.is_fit and survey.best.value <= self._rival():
            yield from survey.surround_best()
        # A point that is truly lower lies elsewhere, and is another search's business.
        is_elsewhere = survey.best.value < survey.centre.value - merit.slack
        end = survey.centre if is_elsewhere else survey.best
        return Outcome(self._variables.to_box(end.x), end.value, True, slack=merit.slack)

    def _is_minimum(self, trial: Trial, merit: Merit) -> bool:
        """It does not rest on the radius, which failures may have shrunk to nothing."""
        around, lengths = merit.around, self._survey.stencils.lengths
        is_inside = around.violation == 0 and trial.step.solution.relaxed < 1e-6
        if not (is_inside and around.is_determined and around.spreads[0] > 0):
            return False
        feigned = merit.noise * min(10 * TEST_RADIUS / lengths.min(), 1000)
        allowed = max(100 * merit.least_gain, feigned)
        if around.cuts is not None:  # The steps keep a little away from the kink.
            allowed += merit.price * min(OFF_KINK * lengths.max(), 1e-5)
        return self._region.first_order_gain(around, TEST_RADIUS) <= allowed

    def _zoom(self) -> bool:
        has_zoomed = self._survey.scales.zoom(self._survey.centre.x)
        if has_zoomed:
            self._region.radius = FIRST_RADIUS
            self._progress.forgive()
        return has_zoomed

    def _outcome(self, stuck: bool = False) -> Outcome:
        best = self._survey.best
        return Outcome(self._variables.to_box(best.x), best.value, False, stuck)
