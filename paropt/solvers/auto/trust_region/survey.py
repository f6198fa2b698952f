"""Evaluates a search's points, and keeps what they tell: samples, noise and scales."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.member import Quorum
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.noise import Noise
from paropt.solvers.auto.trust_region.outputs import Outputs, excess
from paropt.solvers.auto.trust_region.samples import Point, Samples
from paropt.solvers.auto.trust_region.scales import Scales
from paropt.solvers.auto.trust_region.stencil import FIRST_LENGTH, LONGEST, Stencils
from paropt.solvers.auto.trust_region.subproblem import Step
from paropt.solvers.auto.trust_region.surroundings import Surroundings
from paropt.solvers.auto.trust_region.variables import Variables

LARGEST_OUTPUT = 1e150
"""A point with a larger one counts as failed, for its square would overflow."""
WILD = 10.0
"""A change of so many times the expected one is kept out of the model."""
SHORTEST = 1e-7
"""Of a difference. Longer ones bias the slopes, and shorter ones trip on unseen noise."""
NOISE_STEPS = 1.0
"""A difference is so many times the root of the relative noise."""


class Survey:
    """``view`` turns what was measured into what the search is to minimize."""

    def __init__(
        self,
        variables: Variables,
        known: Known | None,
        view: Callable[[Measured], Measured] | None,
        rng: np.random.Generator,
    ) -> None:
        self.variables, self.known, self._view = variables, known, view
        self.stencils = Stencils(variables, known, rng)
        self.best = Point(variables.start, np.empty(0), math.inf)
        self._boost: Array = np.ones(variables.dim)
        """Lengthens the differences of variables that showed no effect."""
        self.scales = Scales(variables)
        self.stencils.scale = self.scales.at(variables.start)
        self._moves = 0
        """Of the centre, since the noise was last probed."""
        self.levels: Array = np.zeros(1)
        """The noise of each group of outputs at the centre."""

    def begin(self, x: Array, probe: Array) -> Search[bool]:
        """Evaluates the start and the points after it. Returns whether the start works."""
        count, x = len(x), np.vstack([x, probe])
        measured, _ = yield from self._measure(x, essential=1)
        works = measured.values < math.inf
        if not works[0]:
            return False
        modelled = np.ones(len(measured.lower), dtype=bool)
        if self.known is not None:
            modelled = ~self.known.among(x[works], measured[works])
        self.outputs = Outputs.of(measured, modelled)
        self.noise, self.samples = (
            Noise(self.outputs),
            Samples(self.outputs, self.variables.lower >= 0),
        )
        points = self._points(x, measured)
        if points[0].value == math.inf:
            return False
        self.centre = points[0]
        self.samples.add(points[:1])
        self.keep_differences(points[0], points[1:count])
        if len(probe):
            self.read_probe(points[count:], self._surroundings())
        return True

    def evaluate(self, x: Array, essential: int) -> Search[list[Point]]:
        measured, late = yield from self._measure(x, essential)
        self.stencils.mark(x[late], asked=False)
        return self._points(x, measured)

    def move(self, centre: Point) -> None:
        self.centre = centre
        self._moves += 1

    def noise_probe(
        self, *, is_troubled: bool = False, is_cheap: bool = False, is_last: bool = False
    ) -> Array:
        """Points around the centre, if the noise is unknown, in doubt, or may have changed."""
        noise = self.noise
        is_outdated = noise.is_measured(self._counted) and self._moves >= (1 if is_last else 3)
        is_awaited = not noise.known and (is_cheap or is_last or noise.exact is False)
        if not (is_troubled or is_outdated or is_awaited):
            return np.empty((0, self.variables.dim))
        probe, self._moves = self.stencils.noise_probe(self.centre.x, noise.exact is None), 0
        noise.known |= not len(probe)
        return probe

    def surround_best(self) -> Search[None]:
        """Central differences, from which a fit's standard errors are worked out afterwards."""
        stencils = self.stencils
        points = stencils.sides(self.best.x, np.minimum(stencils.lengths ** (2 / 3), LONGEST))
        if len(points):
            yield from self.evaluate(points, essential=len(points))

    def is_wild(self, point: Point, step: Step, around: Surroundings) -> bool:
        """Whether it failed, or its objective is so far off that no polynomial could take it in."""
        change = self.outputs.sizes(point.row - self.centre.row)[0]
        expected = around.outputs.sizes(step.row - around.model.centre)[0]
        most = WILD * (expected + around.spreads[0] * step.length + self.levels[0])
        return point.value == math.inf or bool(change > most and around.spreads[0] > 0)

    def keep_differences(self, base: Point, points: list[Point]) -> None:
        """One that changed no output is left out, and is taken again with a longer step."""
        points = [point for point in points if point.value < math.inf]
        # A step between levels changes even an exact output by a round number.
        discrete = self.variables.discrete
        fine = [point.row for point in points if (point.x == base.x)[discrete].all()]
        if base.value < math.inf:
            self.noise.read_digits(np.array([base.row, *fine[:8]]))
        seen = []
        for point in points:
            moved = np.abs(point.x - base.x) / self.stencils.scale
            if moved.max() < LONGEST / 2 and np.array_equal(point.row, base.row):
                self._boost[moved.argmax()] *= 100
            else:
                seen.append(point)
        self.samples.add(seen)

    def read_probe(self, points: list[Point], around: Surroundings) -> bool:
        """Returns whether there is far more noise than was thought."""
        noise, was_known, centre = self.noise, self.noise.known, self.centre
        if any(point.value == math.inf for point in points):
            noise.known = True
            return False
        move = (points[0].x - centre.x) / around.scale
        changes = np.array([point.row - centre.row for point in points])
        if len(points) == 1:
            noise.read_tiny_step(changes[0], np.sqrt(move**2 @ around.effects**2))
        else:
            expected = around.outputs.sizes(move @ around.model.gradients)
            noise.read_probe(changes, expected, around.spreads * (move @ move) * 30)
        return was_known and bool((noise.level(0 * self.levels) > 10 * self.levels).any())

    def look(self, multipliers: Array | None) -> Surroundings:
        """``multipliers`` tell the active constraints, whose noise counts."""
        outputs = self.outputs
        active = excess(outputs.constraints(self.centre.row), outputs.lower, outputs.upper) > 0
        if multipliers is not None:
            active |= multipliers[: len(active)] != 0
        self._counted = np.append(True, active)
        around = self._surroundings()
        return self._surroundings() if self._adapt(around) else around

    def _surroundings(self) -> Surroundings:
        stencils, centre = self.stencils, self.centre
        scale = stencils.scale = self.scales.at(centre.x)
        model, outputs = self.samples.model(centre.x, scale, stencils.noise)
        return Surroundings(centre.x, scale, model, outputs, self.known)

    def _adapt(self, around: Surroundings) -> bool:
        """Suits the differences to the noise of the objective and the active constraints.

        Returns whether the model should be made again.
        """
        stencils, before, centre = self.stencils, self.stencils.noise, self.centre
        sizes = self.outputs.sizes(centre.row) + np.abs(centre.x / around.scale) @ around.effects
        self.levels = self.noise.level(sizes)
        relative = np.where(around.spreads > 0, self.levels / around.spreads, 0.0)
        stencils.noise = float(np.clip(relative[self._counted].max(), 1e-16, 1.0))
        lengths = np.full(len(centre.x), NOISE_STEPS * math.sqrt(stencils.noise))
        effects = around.effects[:, 0]
        if self.outputs.is_fit and effects.any() and around.is_determined:
            lengths *= np.sqrt(np.minimum(effects.max() / (effects + 1e-300), 1e4))
        if around.is_determined:
            self.scales.adapt(around)
        change = np.abs(np.log(self.scales.at(centre.x) / around.scale))
        self._boost[change > 5] = 1.0
        shortest = SHORTEST if self.noise.known else FIRST_LENGTH
        stencils.lengths = np.minimum(np.maximum(lengths, shortest) * self._boost, LONGEST)
        return bool(stencils.noise > 10 * before + 1e-13 or change.max() > 0.7)

    def _measure(self, x: Array, essential: int) -> Search[tuple[Measured, NDArray[np.bool_]]]:
        self.stencils.mark(x, asked=True)
        measured, late = yield Quorum(self.variables.to_box(x), essential=essential)
        return measured if self._view is None else self._view(measured), late

    def _points(self, x: Array, measured: Measured) -> list[Point]:
        works = measured.values < math.inf
        rows = np.full((len(x), self.outputs.head + len(self.outputs.lower)), np.nan)
        if works.any():
            rows[works] = self.outputs.rows(measured[works])
        values = np.where(np.abs(rows).max(axis=1) < LARGEST_OUTPUT, measured.values, math.inf)
        points = [Point(*each) for each in zip(x, rows, values.tolist(), strict=True)]
        self.best = min([self.best, *points], key=lambda point: point.value)
        return points
