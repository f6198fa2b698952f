"""What a trust-region search knows around its centre: the samples, the scales, and their model.

The samples are the archive's nearest points, whichever search asked for them. New differences are
taken only where the regression's gradient is still uncertain, so that a narrow round, a failed
difference and a known constraint all need no rule of their own.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.archive import Archive, Layout, excess
from paropt.solvers.auto.box import START_SIZES, Box, Mask
from paropt.solvers.auto.differences import IRRATIONAL, Stencil, best_length
from paropt.solvers.auto.known import Known, allowed
from paropt.solvers.auto.noise import Noise
from paropt.solvers.auto.trust_region import regression
from paropt.solvers.auto.trust_region.regression import Regression, Secants

MOST_VARIABLES = 600
"""A model's memory grows with their square, and its time with their cube."""

MOST_SAMPLES, STENCILS = 130, (3, 6)
"""A model's time grows with the cube of its samples. It has at least and at most so many stencils
of them, or else what determines a quadratic."""

MOST_NUMBERS = 4_000_000
"""Of the samples' outputs, for fits with very many residuals."""

EARLIER_POINTS = 500
"""A new search looks at so many of the archive's latest points."""

OUTLIER = 10.0
"""A sample whose objective changes so many times faster than at the centre is left out, because no
polynomial could take it in."""

FORGOTTEN = 100.0
"""A sample so many scales away tells nothing, and would spoil the regression's accuracy."""

REACH = 5.0
"""A fit forgets the samples beyond so many trust radii. A model's response to a rate constant is
close to a polynomial over only a small part of that constant's range."""

POLE = 0.01
"""How far below 0 the pole of a positive variable is put, lest a bound near 0 make it wild."""

FIRST_LENGTH, SHORTEST, LONGEST = 3e-3, 1e-7, 0.1
"""Of a difference. The first are taken before the noise is known, and four digits show them."""

STEP_SHARE = 1e-3
"""A difference is at least this share of the last step. Its bias then does no harm, and it rises
above noise that no probe has shown, such as an integrator's."""

WORTHWHILE = 8.0
"""A difference must cut a slope's variance by about this factor."""

UNKNOWN = 10.0
"""A slope with this standard error, as a share of a typical slope, has not been measured."""

LEAST_SCALE = 0.2
"""A variable without a range has twice its size as its scale, but at least this share of the box's
scale, because it may pass through 0."""

LEVELS_A_SCALE = 8
"""A discrete variable's scale spans at least so many levels, so that what the model has learnt on
one side of a switch still counts on the other."""

DOMINANT, DOMINANT_OPEN = 100.0, 1.0
"""In a fit, a variable's scale is cut until it changes the residuals by at most so many times their
norm, or by as much as the median variable does. A feeble variable does not get the larger scale
that Moré's scaling would give it, with which it would run off onto a plateau."""

FEEBLE = 1e-4
"""A start far below 1 may stand for 0. It is given up as a scale if the variable has less than this
share of the others' effect."""

FARTHEST, FLATTEST = 10.0, 1e-4
"""A flat limit counts as at most so many steps away, so that it does not drown the others, and its
slope counts as at least this share of its steepest one."""


class Sample(NamedTuple):
    u: Array
    outputs: Array
    """NaN if it failed."""

    value: float


class SampleSet:
    """``view`` turns the archive's outputs into those of ``layout``, which the search works on."""

    def __init__(self, archive: Archive, box: Box) -> None:
        self._archive, self.box, self._read = archive, box, archive.count - EARLIER_POINTS
        self._stencil = functools.lru_cache(2)(self._allowed_stencil)
        self._asked: set[bytes] = set()
        self._shrink: Array = np.ones(box.dim)
        self._least_scale: Array = np.full(box.dim, LEAST_SCALE)
        self._boost: Array = np.ones(box.dim)
        """Lengthens the differences of variables that showed no effect."""
        self._noise_lengths: Array | float = FIRST_LENGTH
        self._relative_noise, self._spread = 1e-16, np.inf
        self.scale: Array = np.ones(box.dim)
        self.largest_scale: Array = box.upper - box.lower

    def begin(self, layout: Layout, view: Callable[[Array], Array]) -> None:
        """The outputs are known once the start has worked."""
        self.layout, self.view, self.noise = layout, view, Noise(layout)
        self._u, self._outputs = np.empty((0, self.box.dim)), np.empty((0, layout.columns))
        dim, (least, most) = self.box.dim, STENCILS
        wanted = min(max(most * (dim + 1), (dim + 1) * (dim + 4) // 2), MOST_SAMPLES)
        self._capacity = max(
            min(max(wanted, least * (dim + 2)), MOST_NUMBERS // layout.columns), 2 * dim + 4
        )

    def new(self, points: Array) -> Array:
        """Those that this search has not asked for, once each."""
        kept = {key: u for u in points + 0.0 if (key := u.tobytes()) not in self._asked}
        return np.reshape(list(kept.values()), (-1, self.box.dim))

    def mark(self, points: Array) -> None:
        self._asked.update(u.tobytes() for u in points + 0.0)

    def lengths(self, last_step: float) -> Array:
        """Of each variable's difference, in units of its scale."""
        lengths = np.maximum(
            self._noise_lengths, max(SHORTEST, min(STEP_SHARE * last_step, FIRST_LENGTH))
        )
        return IRRATIONAL * np.minimum(lengths * self._boost, LONGEST)

    def differences(
        self, u: Array, last_step: float, covariance: Array | None = None, tolerance: float = 0.0
    ) -> Array:
        """Points beside ``u``, each along the direction whose slope is then least certain.

        They end when all slopes are within the tolerance, or as certain as a difference makes them.
        """
        box, lengths = self.box, self.lengths(last_step)
        covariance = regression.LINEAR * np.eye(len(u)) if covariance is None else covariance
        least = max(tolerance**2, 1e-14 * covariance.max())
        if covariance.trace() <= least:
            return np.empty((0, len(u)))
        points = self.new(self._stencil(u.tobytes(), (lengths * self.scale).tobytes()))
        steps = (points - u) / self.scale
        distances = np.linalg.norm(steps, axis=1)
        directions = steps / distances[:, None]
        # The value at the next level is of use in itself, so its distance counts for little.
        curvature = np.where(steps[:, box.integer].any(axis=1), 0.1, 2 * regression.SQUARES)
        own = curvature * distances**2 + 2 * (self._relative_noise / distances) ** 2
        enough, shared, chosen = (
            np.maximum(WORTHWHILE * own, least),
            directions @ covariance,
            list[int](),
        )
        while len(chosen) < min(len(u), len(points)):
            variances = np.einsum("ij,ij->i", shared, directions)
            variances[variances <= enough] = 0.0
            if not variances.max() > 0:
                break
            chosen.append(best := int(np.argmax(variances > 0.999 * variances.max())))
            shared = shared - np.outer(shared @ directions[best], shared[best] / variances[best])
        return points[chosen]

    def _allowed_stencil(self, centre: bytes, steps: bytes) -> Array:
        box, u, lengths = self.box, np.frombuffer(centre), np.frombuffer(steps)
        points = np.asarray(allowed(box, Stencil.central(box, u, lengths)))
        points = points[(np.abs(points - u) > 0.05 * lengths).any(axis=1)]
        return (
            points[Known(box).measure(points).feasible]
            if box.problem.known and len(points)
            else points
        )

    def covariance_at(self, u: Array) -> Array:
        """The covariance that the gradient will have at a new point once its outputs are known."""
        steps = (self._u - u) / self.scale
        steps = steps[np.argsort(np.linalg.norm(steps, axis=1))[: 3 * len(u)]]
        return Secants(
            np.vstack([0 * u, steps]), self._relative_noise, self._nearness(u)
        ).covariance

    def model(self, centre: Sample, multipliers: Array, radius: float) -> LocalModel:
        """``multipliers`` tell the active limits, whose noise counts beside the objective's."""
        rows, self._read = self._archive.since(self._read), self._archive.count
        rows = rows.take(rows.usable & self.box.holds(rows.x))
        self._u = np.vstack([centre.u, self._u, self.box.from_problem(rows.x)])
        self._outputs = np.vstack([centre.outputs, self._outputs, self.view(rows.outputs)])
        is_active = (multipliers[: len(self.layout.lower)] != 0) | (
            self.layout.excess(centre.outputs) > 0
        )
        self.rescale(centre.u)
        reach = max(REACH * radius, 3 * self.lengths(radius).max(), 3 * FIRST_LENGTH)
        self._reach = min(reach, FORGOTTEN) if self.layout.is_fit else FORGOTTEN
        for is_last in (False, False, True):
            self._select()
            model = self._fit(centre)
            self._spread = (
                min(
                    self._spread,
                    model.spreads[0] if is_last or np.isfinite(self._spread) else model.slopes[0],
                )
                or np.inf
            )
            is_changed = self._adapt(model, np.append(True, is_active))
            if is_last or not (is_changed or self._outliers().any()):
                break
        self._spread = model.spreads[0] or np.inf
        return model

    def rescale(self, u: Array) -> None:
        box = self.box
        sizes = 2 * box.magnitude(u) / np.maximum(1, START_SIZES * box.magnitude(0 * u))
        own = np.where(box.open, np.maximum(sizes, self._least_scale), 1.0)
        self.scale = np.maximum(
            np.minimum(own, self.largest_scale) * self._shrink, LEVELS_A_SCALE * box.step
        )

    def _select(self) -> None:
        """Keeps the nearest samples, the centre first, without outliers and blind differences."""
        distances = np.linalg.norm((self._u - self._u[0]) / self.scale, axis=1)
        kept = (
            (distances > 0)
            & ((distances < self._reach) | (self._u != self._u[0])[:, self.box.integer].any(axis=1))
            & ~self._outliers()
        )
        order = np.append(0, np.flatnonzero(kept)[np.argsort(distances[kept], kind="stable")])
        order = order[: self._capacity + self.box.dim]
        u, outputs, sums = self._u[order], self._outputs[order], self._outputs[order].sum(axis=1)
        kept, firsts = np.ones(len(u), dtype=bool), dict[float, int]()
        for row, key in enumerate(sums.tolist()):
            if (first := firsts.setdefault(key, row)) != row:
                moved = np.abs(u[row] - u[first]) / self.scale
                kept[row] = moved.max() > LONGEST / 2 or (outputs[row] != outputs[first]).any()
                if not kept[row] and first == 0 and u[row].tobytes() in self._asked and moved.any():
                    self._boost[moved.argmax()] *= 100
        self._u, self._outputs = u[kept][: self._capacity], outputs[kept][: self._capacity]

    def _outliers(self) -> Mask:
        steps = (self._u - self._u[0]) / self.scale
        distances = np.linalg.norm(steps, axis=1)
        changes = np.linalg.norm((self._outputs - self._outputs[0])[:, : self.layout.head], axis=1)
        is_difference = (np.count_nonzero(steps, axis=1) == 1) | (distances < 3 * FIRST_LENGTH)
        expected = self._spread * distances * (1 + distances) + self.noise.level(0.0)[0]
        return (changes > OUTLIER * expected) & ~is_difference

    def _fit(self, centre: Sample) -> LocalModel:
        layout, outputs = self.layout, self._outputs
        if layout.is_fit and layout.head >= 10 * len(outputs):
            # The residuals are turned so that they take no more columns than there are samples.
            head = outputs[:, : layout.head]
            turned = np.linalg.qr(np.vstack([head[0], head[1:] - head[0]]).T, mode="r").T  # type: ignore[union-attr]
            turned[1:] += turned[0]
            outputs = np.hstack([turned, outputs[:, layout.head :]])
            layout = replace(layout, head=len(turned))
        secants = Secants(
            (self._u - centre.u) / self.scale, self._relative_noise, self._nearness(centre.u)
        )
        return LocalModel(
            self.box, centre.u, self.scale, Regression(secants, outputs), layout, self.noise
        )

    def _adapt(self, model: LocalModel, counted: Mask) -> bool:
        """Suits the differences to the noise of the counted groups, and the scales to the effects.

        Returns whether either has changed so much that the model must be made again.
        """
        before, effects = self._relative_noise, model.effects[:, 0]
        relative = np.where(model.spreads > 0, model.noise / model.spreads, 0.0)
        self._relative_noise = float(np.clip(relative[counted].max(), 1e-16, 1.0))
        self._noise_lengths = best_length(self._relative_noise, 2.0)
        if model.is_determined:
            sizes = model.spreads + 1e-300
            sizes[0] += model.layout.norms(model.outputs)[0]
            shares = (model.effects / sizes).max(axis=1)
            is_feeble = self.box.open & (shares < FEEBLE * max(shares.max(), FEEBLE))
            is_feeble &= self.scale * self.box.scale < FEEBLE * self._shrink
            self._least_scale = np.where(
                is_feeble, self.scale / self._shrink / FEEBLE, self._least_scale
            )
        if model.is_determined and self.layout.is_fit and effects.any():
            self._noise_lengths = self._noise_lengths * np.sqrt(
                np.minimum(effects.max() / (effects + 1e-300), 1e4)
            )
            whole = effects / self._shrink
            typical = np.quantile(whole[whole > 0], 0.5, method="lower")
            most = np.maximum(
                np.where(self.box.open, DOMINANT_OPEN, DOMINANT) * model.objective**0.5, typical
            )
            self._shrink = np.clip(most / (whole + 1e-300), 1e-12, 1.0)
        self.rescale(model.u)
        change = np.abs(np.log(self.scale / model.scale))
        self._boost[change > 5] = 1.0
        return bool(self._relative_noise > 10 * before + 1e-13 or change.max() > 0.7)

    def _nearness(self, u: Array) -> Array:
        is_positive = self.box.lower + self.box.origin / self.box.scale > -1e-9
        return is_positive / (self.box.magnitude(u) / self.scale + POLE)


class LocalModel:
    """Steps are from ``u``, in units of ``scale``. The known limits follow the modelled ones."""

    def __init__(
        self, box: Box, u: Array, scale: Array, fitted: Regression, layout: Layout, noise: Noise
    ) -> None:
        self.box, self.u, self.scale, self.regression, self.layout = box, u, scale, fitted, layout
        self.outputs, self.objective = fitted.centre, float(layout.objective(fitted.centre))
        self.effects = layout.norms(fitted.gradients)
        """Of each variable on each group of outputs."""
        self.slopes: Array = np.linalg.norm(self.effects, axis=0)
        self.noise = noise.level(
            layout.norms(self.outputs) + box.magnitude(u) / scale @ self.effects
        )

        head, factors = slice(layout.head), self._factors(self.outputs, np.zeros(len(layout.lower)))
        self.slope = float(np.linalg.norm(fitted.gradients @ factors))
        """Of the objective."""
        norms = np.maximum(self.slopes[1:], layout.excess(self.outputs) / FARTHEST)
        norms = np.maximum(norms, FLATTEST * fitted.steepest[head.stop :])
        curvature = 0.0 if layout.is_fit else np.abs(fitted.hessian(0 * u, factors)).max()
        self.spreads: Array = np.append(self.slopes[0] + curvature / 10, norms)
        """Each group's change over a unit step. An objective's slope may vanish, so its curvature
        counts too."""

        self.lower, self.upper, self._known_hessian = layout.lower, layout.upper, np.zeros(0)
        self.known = None if box.problem.known is None else Known(box, scale)
        covariance = fitted.secants.covariance[np.ix_(~box.integer, ~box.integer)]
        variances = covariance.diagonal()
        if self.known is not None:
            limits = self.known.measure(u[None])
            self.lower, self.upper = (
                np.append(self.lower, limits.lower),
                np.append(self.upper, limits.upper),
            )
            norms = np.append(norms, np.linalg.norm(self.known.linearize(u)[1], axis=1))
            variances = np.linalg.eigvalsh(covariance)
        self.norms: Array = np.where(norms > 0, norms, 1.0)
        """Each limit's change over a unit step. Dividing by it takes out the user's units."""
        # A known limit may leave no room for a difference across it.
        self.is_determined = bool(np.sum(variances > UNKNOWN**2) <= len(norms) - len(layout.lower))
        self.violation = self.distance(self.outputs)

    def distance(self, outputs: Array) -> float:
        """From the farthest limit that these outputs break."""
        lower, upper = self.layout.lower, self.layout.upper
        off = excess(outputs[len(outputs) - len(lower) :], lower, upper)
        return float((off / self.norms[: len(off)]).max(initial=0.0))

    def expand(self, step: Array) -> tuple[Array, Array]:
        """The outputs and then the known limits' values after a step, and their Jacobian."""
        values, jacobian = self.regression.predict(step), self.regression.jacobian(step)
        if self.known is None:
            return values, jacobian
        exact, slopes = self.known.linearize(self.u + self.scale * step)
        return np.append(values, exact), np.vstack([jacobian, slopes])

    def hessian(self, step: Array, values: Array, jacobian: Array, multipliers: Array) -> Array:
        """Of the Lagrangian. ``multipliers`` are the limits', and then a worst case's elements'."""
        head, modelled, count = self.layout.head, len(self.layout.lower), len(self.norms)
        limits = multipliers[:count] / self.norms
        factors = self._factors(values, limits[:modelled])
        if multipliers[count:].any():
            factors[:head] = multipliers[count:] / multipliers[count:].sum()
        hessian = self.regression.hessian(step, factors)
        if self.layout.is_fit:
            # Far from a minimum the residuals' curvature misleads, and shows it by making a saddle.
            gauss_newton = 2 * jacobian[:head].T @ jacobian[:head]
            is_convex = limits.any() or np.linalg.eigvalsh(0.9 * gauss_newton + hessian)[0] > 0
            hessian = gauss_newton + hessian if is_convex else gauss_newton
        if self.known is not None and limits[modelled:].any() and not len(self._known_hessian):
            self._known_hessian = self.known.hessian(self.u, limits[modelled:])
        return hessian + self._known_hessian if len(self._known_hessian) else hessian

    def _factors(self, values: Array, limits: Array) -> Array:
        """The Lagrangian's derivative by each output."""
        head = values[: self.layout.head]
        return np.append(
            2 * head if self.layout.is_fit else np.arange(len(head)) == head.argmax(), limits
        )
