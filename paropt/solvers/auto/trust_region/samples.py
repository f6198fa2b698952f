"""The sample set of a trust-region search: its points, their noise, and the variables' scales.

The samples are the archive's points nearest to the centre, whichever search asked for them. A
*difference* is a point close beside another, which measures one slope. New differences are taken
only where the regression's gradient is still uncertain. So a narrow round, a failed difference and
a known constraint need no rule of their own. A *stencil* here is a point with all its differences.

Lengths are in units of ``scale``. A variable's scale is its range or, if it is open, about its
size. In a fit, a variable that dominates the residuals gets a smaller scale.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import LARGEST_OUTPUT, Layout, Rows
from paropt.solvers.auto.box import START_SIZES, Box, Mask
from paropt.solvers.auto.differences import IRRATIONAL, Stencil, best_length
from paropt.solvers.auto.known import allowed, is_allowed
from paropt.solvers.auto.noise import Noise, probe
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.trust_region.local_model import LocalModel
from paropt.solvers.auto.trust_region.regression import LINEAR, SQUARES, Regression, Secants

# Which points the model takes.
MOST_VARIABLES = 600
"""A model's memory grows with the square of the variables, and its time with their cube."""
MOST_SAMPLES, FEWEST_STENCILS, STENCILS = 130, 3, 6
"""A model has the samples of ``STENCILS`` stencils, or as many as determine a quadratic if that is
more. Its time grows with the cube of its samples, so it has at most ``MOST_SAMPLES``, unless that
is less than ``FEWEST_STENCILS``."""
MOST_NUMBERS = 4_000_000
"""The most outputs in all samples together. It limits fits with very many residuals."""
EARLIER_POINTS = 500
"""A new search looks at so many of the archive's latest points."""
CROWDED, CROWDED_STENCILS = 0.01, 3
"""After a restart, a model takes at most ``CROWDED_STENCILS`` stencils' worth of the points that
lie within the distance ``CROWDED``."""
SAME = 1e-13
"""A known point this near to a start is that start."""
OUTLIER = 10.0
"""A sample at which an output changes so many times faster than at the centre is left out, because
no polynomial could take it in. It may be near a pole, or a huge number that marks a failure."""
FORGOTTEN = 100.0
"""A sample so many scales away tells nothing, and would spoil the regression's accuracy."""
REACH = 5.0
"""A fit forgets the samples beyond so many trust radii. A model's response to a rate constant is
close to a polynomial over only a small part of that constant's range."""

# The differences.
FIRST_LENGTH, SHORTEST, LONGEST = 3e-3, 1e-7, 0.1
"""The first, the least and the largest length of a difference. The first differences are taken
before the noise is known, so they are long enough to show in outputs of four digits."""
STEP_SHARE = 1e-3
"""A difference is at least this share of the last step. Its bias then does no harm, and it rises
above noise that no probe has shown, such as an integrator's."""
ROUNDINGS = 3
"""Where the user rounds the settings, a difference spans so many typical errors of rounding."""
WORTHWHILE = 8.0
"""A difference must cut a slope's variance by about this factor."""
LENGTHENING = 100
"""A difference that changed no output is taken again, so many times longer."""
SHORTENINGS, SHORTENING = 4, 300
"""A difference that stepped over its variable's effect is divided by ``SHORTENING``, up to
``SHORTENINGS`` times."""
SHORTEST_PROBE, PROBED_EVERY = 1e-6, 3
"""The least length of a probe for noise, and the number of moves after which it is repeated."""

# The scales.
LEAST_SCALE = 0.2
"""An open variable has twice its size as its scale. It may pass through 0, so its scale is at least
this share of the box's scale."""
LEVELS_A_SCALE = 8
"""A discrete variable's scale spans at least so many levels, so that what the model has learnt on
one side of a switch still counts on the other."""
DOMINANT, DOMINANT_OPEN = 100.0, 1.0
"""In a fit, a variable's scale is cut until a unit step changes the residuals by ``DOMINANT`` times
their norm, or by as much as a step in the median variable. ``DOMINANT_OPEN`` holds for an open
variable. Unlike in Moré's scaling, no scale is raised, because a variable with little effect would
then run off onto a plateau."""
FEEBLE = 1e-4
"""A start far below 1 may stand for 0. It no longer sets the variable's scale if that variable has
less than this share of the largest effect."""
POLE = 0.01
"""The pole of a positive variable's reciprocal is put this far below 0, so that the model stays
mild near 0."""


class Sample(NamedTuple):
    """An evaluated point, in the coordinates and the layout of one search."""

    u: Array
    outputs: Array
    """The outputs are NaN if the point failed or is a straggler."""

    value: float


class SampleSet:
    """Evaluates the points of one search, and builds its local models.

    ``begin`` or ``begin_at_known`` must be called first. They set the ``centre``, the ``best``
    sample and the ``layout``. That layout leaves out the known constraints, which need no model.
    With ``weights``, its head is the weighted sum of the objectives.
    """

    def __init__(self, run: Run, slots: Slots, box: Box, weights: Array | None) -> None:
        self._run, self._slots, self.box, self._weights = run, slots, box, weights
        self._read = run.archive.count - EARLIER_POINTS
        """The archive's count when the set last took in its new points."""
        self._asked: set[bytes] = set()
        self._stencil = functools.lru_cache(2)(self._allowed_stencil)  # Projections take time.
        self._least_scale = np.full(box.dim, LEAST_SCALE)
        self._largest_scale = box.upper - box.lower
        self._shrink, self._lengthening = np.ones(box.dim), np.ones(box.dim)
        """Each variable's factors: on its scale if it dominates a fit, and on the length of its
        difference if a shorter one changed nothing."""
        self._noise_lengths: Array | float = FIRST_LENGTH
        self._relative_noise = 1e-16
        self._moves = math.inf
        """How often the centre has moved since the noise was last probed."""

    # Evaluating.

    def begin(self, start: Array, in_whole_rounds: bool) -> Search[bool]:
        """Evaluates the start with its differences. Returns whether the start works."""
        box, archive = self.box, self._run.archive
        points = np.asarray(allowed(box, box.snap(start[None])))
        self.best = Sample(points[0], np.empty(0), math.inf)
        self._rescale(points[0])
        if box.dim:
            points = np.vstack([points, self.differences(points[0], 0.0)])
        points = self.whole_rounds(points) if in_whole_rounds else points
        batch = yield from self._slots.evaluate(box, points, quorum=0.75, essential=1)
        outputs = batch.outputs(archive.layout.columns)
        if not np.abs(outputs[0]).max() < LARGEST_OUTPUT:
            return False
        self._set_layout()
        self.centre, *differences = self._record(points, outputs, batch.values)
        self.read_digits(self.centre, differences)
        if self.layout.is_fit and box.dim:
            yield from self._check_scales(differences)
        return True

    def begin_at_known(self, start: Array, or_beyond: bool = False) -> bool:
        """Makes the archive's point at ``start`` the centre, and returns whether there is one.

        With ``or_beyond``, the point may lie beyond a changed bound, if its projection onto the
        bounds is the start.
        """
        u, rows = self._archived()
        gaps = np.abs((self.box.clip(u) if or_beyond else u) - start).max(axis=1)
        own = np.flatnonzero(gaps < SAME)[:1]
        if not len(own) or not is_allowed(self.box, start[None])[0]:
            return False
        self.best = Sample(u[own[0]], np.empty(0), math.inf)
        self._rescale(self.best.u)
        self._set_layout()
        [self.centre] = self._record(u[own], rows.outputs[own], rows.values[own])
        self.fill_from_archive()
        return True

    def fill_from_archive(self) -> None:
        """Fills the set from all points of the archive, and not just from its latest ones.

        A search that has converged leaves a crowd of points at its end. They tell the slopes but no
        curvature, so most of them make room for points farther away.
        """
        (u, rows), self._read = self._archived(), self._run.archive.count
        distances = np.linalg.norm((u - self.centre.u) / self.scale, axis=1)
        order = np.argsort(distances, kind="stable")[np.count_nonzero(distances == 0) :]
        near, far = np.split(order, [np.searchsorted(distances[order], CROWDED)])
        near = near[:: 1 + len(near) // (CROWDED_STENCILS * (self.box.dim + 1))]
        chosen = np.append(near, far)[: self._capacity]
        self._u, self._outputs = u[chosen], self._own_outputs(rows.outputs[chosen])
        nearest = zip(self._u, self._outputs, strict=True)
        self.read_digits(self.centre, [Sample(*pair, 0.0) for pair in nearest])

    def _archived(self) -> tuple[Array, Rows]:
        """The archive's points that lie in this search's subspace, with their coordinates."""
        rows = self._run.archive.everything()
        rows = rows.take(self.box.holds(rows.x))
        return self.box.unclipped(rows.x), rows

    def evaluate(self, *parts: Array, essential: int = 0) -> Search[list[list[Sample]]]:
        """Evaluates the parts as one batch. The first ``essential`` points are always awaited."""
        batch = yield from self._slots.evaluate(self.box, *parts, quorum=0.75, essential=essential)
        outputs = batch.split(batch.outputs(self._run.archive.layout.columns))
        return list(map(self._record, parts, outputs, batch.split(batch.values)))

    def move(self, centre: Sample) -> None:
        self.centre = centre
        self._moves += 1

    def new(self, points: Array) -> Array:
        """Returns those of the points that this search has not asked for, each once."""
        kept = {key: u for u in points + 0.0 if (key := u.tobytes()) not in self._asked}
        return np.reshape(list(kept.values()), (-1, self.box.dim))

    def is_new(self, u: Array) -> bool:
        return (u + 0.0).tobytes() not in self._asked

    def whole_rounds(self, points: Array) -> Array:
        """Leaves out last points that would not fill a round. They can go beside a later step."""
        extra = max(len(points) - self._slots.free, 0) % self._run.problem.width
        return points[: len(points) - extra]

    def _set_layout(self) -> None:
        """Settles which outputs are modelled, and how many samples a model takes."""
        whole, modelled = self._run.archive.layout, self._run.archive.modelled
        head = whole.head if self._weights is None else 1
        lower, upper = whole.lower[modelled], whole.upper[modelled]
        self.layout = Layout(head, whole.is_fit, lower, upper)
        self._noise, dim = Noise(self.layout), self.box.dim
        self._spreads: Array = np.full(1 + len(lower), math.inf)
        """Each group's change over a unit step in the last model, or infinity if that is unknown.
        Outliers are judged by it."""
        self._u, self._outputs = np.empty((0, dim)), np.empty((0, self.layout.columns))
        wanted = min(max(STENCILS * (dim + 1), (dim + 1) * (dim + 4) // 2), MOST_SAMPLES)
        wanted = min(max(wanted, FEWEST_STENCILS * (dim + 2)), MOST_NUMBERS // self.layout.columns)
        self._capacity: int = max(wanted, 2 * dim + 4)

    def _own_outputs(self, outputs: Array) -> Array:
        """Converts the archive's outputs to this search's layout."""
        head, limited = np.hsplit(outputs, [self._run.archive.layout.head])
        head = head if self._weights is None else head @ self._weights[:, None]
        return np.hstack([head, limited[:, self._run.archive.modelled]])

    def _record(self, points: Array, outputs: Array, values: Array) -> list[Sample]:
        """Notes that the points were asked for, updates ``best``, and returns them as samples."""
        self._asked.update(u.tobytes() for u in points + 0.0)
        outputs = self._own_outputs(outputs)
        if self._weights is not None:
            values = np.where(values < INFEASIBLE, outputs[:, 0], values)
        values = np.where(np.abs(outputs).max(axis=1) < LARGEST_OUTPUT, values, math.inf)
        taken = list(map(Sample, points, outputs, values.tolist()))
        self.best = min([self.best, *taken], key=lambda sample: sample.value)
        return taken

    # The points that inform the model.

    def lengths(self, last_step: float = 0.0) -> Array:
        """The length of each variable's difference, after a step of length ``last_step``."""
        least = max(SHORTEST, min(STEP_SHARE * last_step, FIRST_LENGTH))
        lengths = np.maximum(self._noise_lengths, least) * self._lengthening
        earlier = self.box.problem.earlier
        if earlier is not None and earlier.rounding is not None:
            lengths = np.maximum(
                lengths,
                ROUNDINGS * earlier.rounding[self.box.variables] / self.box.scale / self.scale,
            )
        return IRRATIONAL * np.minimum(lengths, LONGEST)

    def differences(
        self, u: Array, last_step: float, covariance: Array | None = None, tolerance: float = 0.0
    ) -> Array:
        """Returns the differences at ``u`` that are worth taking, by the gradient's covariance.

        The candidates are steps up and down each variable. With the covariance Σ, the slope along a
        direction d has the variance d·Σd. A difference of length h would leave about c h² + 2 (e /
        h)² of that, from the prior's curvature c and the noise e. Of the candidates that would cut
        their variance enough, the least certain is chosen. Its slope then counts as known, which
        turns Σ into Σ - Σd (Σd)ᵀ / d·Σd, and the choice repeats. This is a pivoted Cholesky
        factorization.

        A slope whose standard error is within ``tolerance`` needs no difference. Without a
        ``covariance``, no slope is known.
        """
        covariance = LINEAR * np.eye(len(u)) if covariance is None else covariance
        least = max(tolerance**2, 1e-14 * covariance.max())
        if covariance.trace() <= least:
            return np.empty((0, len(u)))
        lengths = self.lengths(last_step) * self.scale
        points = self.new(self._stencil(u.tobytes(), lengths.tobytes()))
        steps = (points - u) / self.scale
        distances = np.linalg.norm(steps, axis=1)
        directions = steps / distances[:, None]
        # The value at the next level is of use in itself, so its distance counts for little.
        curvature = np.where(steps[:, self.box.integer].any(axis=1), 0.1, 2 * SQUARES)
        own = curvature * distances**2 + 2 * (self._relative_noise / distances) ** 2
        enough, products = np.maximum(WORTHWHILE * own, least), directions @ covariance
        chosen: list[int] = []
        while len(chosen) < min(len(u), len(points)):
            variances = np.einsum("ij,ij->i", products, directions)
            variances[variances <= enough] = 0.0
            if not variances.max() > 0:
                break
            chosen.append(best := int(np.argmax(variances > 0.999 * variances.max())))
            products = products - np.outer(
                products @ directions[best], products[best] / variances[best]
            )
        return points[chosen]

    def central_differences(self, u: Array) -> Array:
        """Returns steps both ways, which are longer because their error is of second order."""
        lengths = np.minimum(self.lengths() ** (2 / 3), LONGEST) * self.scale
        return self.new(self._stencil(u.tobytes(), lengths.tobytes()))

    def _allowed_stencil(self, centre: bytes, steps: bytes) -> Array:
        """Returns steps both ways within the known constraints. Bytes make it cacheable."""
        box, u, lengths = self.box, np.frombuffer(centre), np.frombuffer(steps)
        points = np.asarray(allowed(box, Stencil.central(box, u, lengths)))
        points = points[(np.abs(points - u) > 0.05 * lengths).any(axis=1)]
        return points[is_allowed(box, points)]

    def covariance_at(self, u: Array) -> Array:
        """Returns the covariance that the gradient at ``u`` will have once ``u`` is evaluated."""
        steps = (self._u - u) / self.scale
        steps = steps[np.argsort(np.linalg.norm(steps, axis=1))[: 3 * len(u)]]
        return self._secants(u, np.vstack([0 * u, steps])).covariance

    # The noise.

    def noise_probe(
        self, *, is_troubled: bool = False, is_cheap: bool = False, is_last: bool = False
    ) -> Array:
        """Returns two points beside the centre that measure the noise, or none if there is no need.

        ``is_troubled`` says that steps fail although the slopes are fresh, which always calls for a
        probe. Noise that is still unknown is probed if that ``is_cheap``, or if this ``is_last``
        chance before the search ends. Random noise is probed again every few moves.
        """
        noise, (u, outputs, _) = self._noise, self.centre
        is_unknown = self._moves == math.inf and noise.rounding[0] <= 1e-12 * abs(outputs[0])
        is_random = (noise.random > 2 * noise.rounding).any()
        is_outdated = is_random and self._moves >= (1 if is_last else PROBED_EVERY)
        if not (is_troubled or is_outdated or (is_unknown and (is_cheap or is_last))):
            return np.empty((0, len(u)))
        lengths, self._moves = np.maximum(self.lengths() / 10, SHORTEST_PROBE), 0
        points = self.new(probe(self.box, u, lengths * self.scale, self._run.rng))
        return points if len(points) == 2 and is_allowed(self.box, points).all() else points[:0]

    def read_probe(self, model: LocalModel, points: list[Sample]) -> bool:
        """Updates the noise from a probe. Returns whether it is far above the model's noise."""
        noise, move = self._noise, (points[0].u - model.u) / model.scale
        changes = np.array([point.outputs - self.centre.outputs for point in points])
        # One number's second difference may be small by chance, but not the norm of many.
        news = np.append(0.99 if model.layout.head > 5 else 0.5, np.full(len(model.noise) - 1, 0.5))
        noise.read_probe(changes, 30 * model.spreads * (move @ move), news)
        # An output that does not show its expected change is coarser than that change.
        is_blind = ~self.layout.norms(changes).any(axis=0)
        expected = model.layout.norms(move @ model.regression.gradients)
        noise.random = np.maximum(noise.random, is_blind * expected)
        return bool((noise.random > 10 * model.noise + 1e-9 * model.spreads).any())

    def read_digits(self, base: Sample, differences: list[Sample]) -> None:
        """Estimates the outputs' rounding from the first few differences at ``base``."""
        rows = [p.outputs for p in differences[:8] if self._is_real_step(base.u, p)]
        if rows and base.value < math.inf:
            self._noise.read_changes(np.array(rows) - base.outputs)

    def _is_real_step(self, u: Array, point: Sample) -> bool:
        """Whether the point works, and differs from ``u`` only in real variables.

        A step between levels changes even an exact output by a round number.
        """
        return point.value < math.inf and bool((point.u == u)[self.box.integer].all())

    # The model and the scales.

    def model(self, multipliers: Array, radius: float) -> LocalModel:
        """Takes in the archive's new points, and returns the local model around the centre.

        The ``multipliers`` tell the active limits. The differences must suit the noise of those
        limits as well as the objective's.
        """
        archive, box, (u, outputs, _) = self._run.archive, self.box, self.centre
        rows, self._read = archive.since(self._read), archive.count
        rows = rows.take(rows.usable & box.holds(rows.x))
        self._u = np.vstack([u, self._u, box.from_problem(rows.x)])
        self._outputs = np.vstack([outputs, self._outputs, self._own_outputs(rows.outputs)])
        is_active = (multipliers[: len(self.layout.lower)] != 0) | (self.layout.excess(outputs) > 0)
        reach = max(REACH * radius, 3 * self.lengths(radius).max(), 3 * FIRST_LENGTH)
        self._rescale(u)
        # A model depends on the scales and on the outliers, which only a model can show.
        for _ in range(3):
            self._select(min(reach, FORGOTTEN) if self.layout.is_fit else FORGOTTEN)
            model = self._fit()
            spreads = np.where(self._spreads < math.inf, model.spreads, model.slopes)
            self._spreads = np.minimum(self._spreads, np.where(spreads > 0, spreads, math.inf))
            if not (self._adapt(model, np.append(True, is_active)) or self._outliers().any()):
                break
        self._spreads = np.where(model.spreads > 0, model.spreads, math.inf)
        return model

    def _select(self, reach: float) -> None:
        """Keeps the nearest samples within ``reach``, the centre first, and drops the outliers.

        It also drops a sample whose outputs are exactly those of a close neighbour, since that step
        was too short to show a slope. If that was one of the centre's differences, the next one
        along its variable is longer.
        """
        steps = (self._u - self._u[0]) / self.scale
        distances = np.linalg.norm(steps, axis=1)
        is_near = (distances < reach) | steps[:, self.box.integer].any(axis=1)
        rows = np.flatnonzero((distances > 0) & is_near & ~self._outliers())
        rows = np.append(0, rows[np.argsort(distances[rows], kind="stable")])
        u, outputs = (
            each[rows[: self._capacity + self.box.dim]] for each in (self._u, self._outputs)
        )
        kept, firsts = np.ones(len(u), dtype=bool), dict[float, int]()
        for row, digest in enumerate(outputs.sum(axis=1).tolist()):
            if (first := firsts.setdefault(digest, row)) != row:
                moved = np.abs(u[row] - u[first]) / self.scale
                kept[row] = moved.max() > LONGEST / 2 or (outputs[row] != outputs[first]).any()
                if not kept[row] and first == 0 and not self.is_new(u[row]):
                    self._lengthening[moved.argmax()] *= LENGTHENING
        self._u, self._outputs = u[kept][: self._capacity], outputs[kept][: self._capacity]

    def _outliers(self) -> Mask:
        """Tells which samples changed an output far more than the last model's slopes explain.

        A difference is never an outlier. A limited output may change by more, the farther it is
        from its limit.
        """
        steps = (self._u - self._u[0]) / self.scale
        distances = np.linalg.norm(steps, axis=1)
        layout, limited = self.layout, self._outputs[0, self.layout.head :]
        margins = np.minimum(np.abs(limited - layout.lower), np.abs(layout.upper - limited))
        expected = np.outer(distances * (1 + distances), self._spreads)
        expected += self._noise.level(0.0) + np.append(0, margins)
        is_difference = (np.count_nonzero(steps, axis=1) == 1) | (distances < 3 * FIRST_LENGTH)
        changes = layout.norms(self._outputs - self._outputs[0])
        return (changes > OUTLIER * expected).any(axis=1) & ~is_difference

    def _fit(self) -> LocalModel:
        """Fits the regression to the selected samples."""
        layout, outputs, u = self.layout, self._outputs, self.centre.u
        if layout.is_fit and layout.head >= 10 * len(outputs):
            # A rotation of the residuals changes no sum of squares. The one from a QR factorization
            # leaves them no more columns than there are samples.
            residuals, limited = np.hsplit(outputs, [layout.head])
            changes = np.vstack([residuals[0], residuals[1:] - residuals[0]])
            rotated = np.transpose(np.linalg.qr(changes.T, mode="r"))
            rotated[1:] += rotated[0]
            layout, outputs = replace(layout, head=len(rotated)), np.hstack([rotated, limited])
        regression = Regression(self._secants(u, (self._u - u) / self.scale), outputs)
        return LocalModel(self.box, u, self.scale, regression, layout, self._noise)

    def _secants(self, u: Array, steps: Array) -> Secants:
        is_positive = self.box.lower + self.box.origin / self.box.scale > 1e-9
        nearness = is_positive / (self.box.magnitude(u) / self.scale + POLE)
        return Secants(steps, self._relative_noise, nearness)

    def _adapt(self, model: LocalModel, counted: Mask) -> bool:
        """Suits the differences to the ``counted`` groups' noise, and the scales to the effects.

        Returns whether the noise or a scale has changed so much that the model must be fitted
        again.
        """
        box, before, effects = self.box, self._relative_noise, model.effects[:, 0]
        relative = np.where(model.spreads > 0, model.noise / model.spreads, 0.0)
        self._relative_noise = float(np.clip(relative[counted].max(), 1e-16, 1.0))
        self._noise_lengths = best_length(self._relative_noise, 2.0)
        if model.is_determined:
            sizes, own = model.spreads + 1e-300, self.scale / self._shrink
            sizes[0] += model.layout.norms(model.outputs)[0]
            shares = (model.effects / sizes).max(axis=1)
            is_tiny = box.open & (own * box.scale < FEEBLE)
            is_feeble = is_tiny & (shares < FEEBLE * max(shares.max(), FEEBLE))
            self._least_scale = np.where(is_feeble, own / FEEBLE, self._least_scale)
        if model.is_determined and self.layout.is_fit and effects.any():
            feebleness = np.minimum(effects.max() / (effects + 1e-300), 1e4)
            self._noise_lengths = self._noise_lengths * np.sqrt(feebleness)
            whole = effects / self._shrink
            median = np.quantile(whole[whole > 0], 0.5, method="lower")
            most = np.where(box.open, DOMINANT_OPEN, DOMINANT) * math.sqrt(model.objective)
            self._shrink = np.clip(np.maximum(most, median) / (whole + 1e-300), 1e-12, 1.0)
        self._rescale(model.u)
        change = np.abs(np.log(self.scale / model.scale))
        self._lengthening[change > 5] = 1.0
        return bool(self._relative_noise > 10 * before + 1e-13 or change.max() > 0.7)

    def _rescale(self, u: Array) -> None:
        """Sets ``scale`` for a centre at ``u``."""
        box = self.box
        # A box that a poll has rescaled may be far smaller than its distance from 0.
        sizes = 2 * box.magnitude(u) / np.maximum(1, START_SIZES * box.magnitude(0 * u))
        own = np.where(box.open, np.maximum(sizes, self._least_scale), 1.0)
        own = np.minimum(own, self._largest_scale) * self._shrink
        self.scale: Array = np.maximum(own, LEVELS_A_SCALE * box.step)

    def _check_scales(self, differences: list[Sample]) -> Search[None]:
        """Cuts the scale of a variable whose difference has stepped right over its effect.

        A difference that changes the residuals by half their norm is taken again, far shorter. If
        the slope is then far steeper, the effect levels off within the longer step. The position of
        a narrow peak has such an effect.
        """
        u, residuals = self.centre.u, self.centre.outputs[: self.layout.head]

        def change(point: Sample) -> float:
            return float(np.linalg.norm(point.outputs[: len(residuals)] - residuals))

        long = [p for p in differences if np.sum(p.u != u) == 1 and self._is_real_step(u, p)]
        for _ in range(SHORTENINGS):
            long = [point for point in long if change(point) > np.linalg.norm(residuals) / 2]
            steps = np.reshape([point.u - u for point in long], (-1, len(u)))
            [short] = yield from self.evaluate(self.box.snap(u + steps / SHORTENING))
            pairs = [
                (a, b)
                for a, b in zip(long, short, strict=True)
                if SHORTENING * change(b) > 3 * change(a)
            ]
            for far, near in pairs:
                reach = np.abs(near.u - u).max() * change(far) / change(near)
                moved = near.u != u
                self._largest_scale[moved] = np.minimum(self._largest_scale[moved], 2 * reach)
            long = [near for _, near in pairs]
