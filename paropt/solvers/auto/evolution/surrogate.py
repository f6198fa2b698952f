"""Steers CMA-ES by a surrogate model, as far as that model has proved right.

The model is fitted in the frame in which the distribution is standard normal. With the evaluated
points uᵢ, it is

    f(u) ≈ a + b·u + c |u|² + Σ wᵢ ((u·uᵢ)² + κ |u - uᵢ|³).

The terms are a round bowl, a full quadratic and a cubic spline. With too few points for a
quadratic, the model keeps as close as it can to the bowl, which is the shape that the distribution
has already learnt. Distances are measured in *typical steps*: a typical point of the distribution
is one such step from the mean.

The model's minimum joins each generation, as in Hansen's "A global surrogate assisted CMA-ES"
(2019). The model's *skill* is a running mean of the rank correlation between its predictions and
the values of new generations. The higher the skill, the more the model is *trusted*, and the more
its curvature also reshapes the distribution. On a rugged or noisy function the model ranks badly,
and what is left is plain CMA-ES.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.evolution.cma import Frame, Strategy

# For each of these numbers, a bolder value is faster on smooth functions, and more often ends in
# a wrong dip of a rugged one.
NO_TRUST, FIRST_SKILL, FULL_TRUST = 0.35, 0.5, 0.8
"""The skill at which trust begins, the skill of a new model, and the skill that earns full
trust."""

NEWS = 0.6
"""The last generation's weight in the model's skill."""

RESHAPING, MOST_RESHAPING = 0.7, 2.8
"""A fully trusted model moves the distribution's shape by the share ``RESHAPING`` towards its own
in one generation. The logarithm of a curvature counts as at most ``MOST_RESHAPING`` away from the
median."""

MOVING = 0.5
"""In one generation, the mean goes this share of the way to a trusted model's minimum."""

SPREAD, GROWTH = 0.8, (0.35, 1.3)
"""The distribution then gets ``SPREAD`` times the size of the distance to the model's minimum. The
factor on its size stays within the range ``GROWTH``."""

FARTHEST_PROPOSAL = 0.9
"""A proposal lies at most so many typical steps from the mean, because CMA-ES can learn only from a
point that it could have drawn."""

SMOOTHING, DISTRUSTED_SMOOTHING, NOISY_SMOOTHING = 2e-4, 30, 300
"""The smoothing of a fully trusted model, and the factors on it for a model without trust, on an
exact and on a noisy function. More smoothing sees through noise and small local minima."""

TYPICAL = 0.68
"""Values above this quantile of a generation count ever less in the model."""

FIT_WORK, POOR_FIT_WORK, POOR_SKILL = 9000, 3000, 0.25
"""The model is fitted again when the new points, times ``FIT_WORK``, outnumber the entries of its
matrix. Up to the skill ``POOR_SKILL``, the factor is ``POOR_FIT_WORK``. Larger factors keep the
model fresher, and take more time."""

SPLINE = 0.1
"""κ, the spline's weight beside the quadratic. A larger one follows curved valleys better, but
learns the shape later."""

REACH = 2.0
"""The model's minimum is sought within so many typical steps of the mean."""

POINTS_A_COEFFICIENT, CAPACITY = 1.9, (60, 320)
"""A model has so many points for each coefficient of a quadratic, within the range ``CAPACITY``.
Its time grows with the cube of their number."""

VARIANCE_AT_BEST, VARIANCE_POWER = 0.6, 3.3
"""A value's *height* is 0 at the best value and 1 at a typical one. Its variance is assumed to be
in proportion to ``(VARIANCE_AT_BEST + height) ** VARIANCE_POWER``. A higher power fits the bottom
of a valley better, and a lower one its walls."""

TALLEST, RIDGE = 1e12, 1e-8
"""A limit on heights, and a faint pull of the bowl's coefficients towards 0. Both keep the linear
system solvable."""

NEWTON_STEPS, DAMPINGS = 6, np.logspace(-3, 2, 12)
"""The model's minimum is sought by so many damped Newton steps. Each step tries all ``DAMPINGS``,
which are shares of the largest curvature."""


def capacity(dim: int) -> int:
    """Returns the most points to which a model is fitted."""
    least, most = CAPACITY
    return min(max(least, int(POINTS_A_COEFFICIENT * (dim + 1) * (dim + 2) / 2)), most)


def rank_correlation(first: Array, second: Array) -> float:
    """Returns Spearman's rank correlation. Equal values are ranked in the order given."""
    gaps = first.argsort(kind="stable").argsort() - second.argsort(kind="stable").argsort()
    return float(1 - 6 * (gaps @ gaps) / (len(gaps) ** 3 - len(gaps)))


class Guide:
    """Keeps a model of the recent points, and steers a strategy by it."""

    def __init__(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self.proposal: Array | None = None
        """The point that should be the first of the next generation."""
        self.noisy = False
        self._model: Surrogate | None = None
        self._skill = FIRST_SKILL
        self._unfitted = 0
        self._points, self._values = np.empty((0, strategy.box.dim)), np.empty(0)

    @property
    def trust(self) -> float:
        """How far the model may steer the strategy, from 0 to 1."""
        return min(1.0, max(0.0, (self._skill - NO_TRUST) / (FULL_TRUST - NO_TRUST)))

    def remember(self, points: Array, values: Array) -> None:
        """Adds points to those from which the model is fitted."""
        kept = 2 * capacity(self.strategy.box.dim) + len(values)
        self._points = np.vstack([self._points, points])[-kept:]
        self._values = np.append(self._values, values)[-kept:]

    def learn(self, points: Array, values: Array, proposed: Mask) -> None:
        """Scores the model on a generation, fits it again if that is due, and steers the strategy.

        The strategy must have been told of the generation already. ``proposed`` marks the point
        that was the model's ``proposal``.
        """
        if self._model is not None:
            self._skill += NEWS * (rank_correlation(self._model(points), values) - self._skill)
        least, record = int(values.argmin()), self._values.min(initial=math.inf)
        is_record = bool(proposed[least] and values[least] < record)
        if is_record:
            self.strategy.move(points[least])
        # Beside feasible values, the ranks of points that break a limit would only bend the model.
        usable = values < (INFEASIBLE if min(values[least], record) < INFEASIBLE else math.inf)
        if (proposed & ~usable).any():  # The proposal crossed a limit that the model cannot see.
            self._skill *= 1 - NEWS
        self.remember(points[usable], values[usable])
        self.proposal, self._unfitted = None, self._unfitted + len(values)
        if usable.any() and self._is_due():
            typical = np.sort(values[usable])[round(TYPICAL * (np.count_nonzero(usable) - 1))]
            self._unfitted, self._model = 0, self._fit(float(typical))
            if self._model is not None:
                self._steer(self._model, is_record)

    def _is_due(self) -> bool:
        """Tells whether to fit the model again. A large or a poor model is fitted less often."""
        dim = self.strategy.box.dim
        size = min(len(self._values), capacity(dim))
        determined = size > dim + 2  # A round bowl has dim + 2 coefficients.
        work = FIT_WORK if self._skill > POOR_SKILL else POOR_FIT_WORK
        return determined and self._unfitted * work >= size**2

    def _fit(self, typical: float) -> Surrogate | None:
        factor = NOISY_SMOOTHING if self.noisy else DISTRUSTED_SMOOTHING
        smoothing = SMOOTHING * factor ** (1 - self.trust)
        try:
            return Surrogate(self.strategy.frame, self._points, self._values, typical, smoothing)
        except np.linalg.LinAlgError:
            return None

    def _steer(self, model: Surrogate, is_record: bool) -> None:
        """Reshapes the distribution by the model, and sets the next ``proposal``.

        ``is_record`` says whether the last proposal was the best point so far.
        """
        strategy = self.strategy
        target, distance = model.minimum()
        if trust := self.trust:
            logs = np.log(model.curvatures)
            logs = np.clip(logs - np.median(logs), -MOST_RESHAPING, MOST_RESHAPING)
            stretch = model.axes * np.exp(-trust * RESHAPING * (logs - logs.mean()) / 2)
            # Only a model whose last minimum was a new record may move and shrink the distribution.
            boldness = trust if is_record else 0.0
            way = strategy.repair(target[None])[0] - strategy.mean
            growth = np.clip(SPREAD * distance, *GROWTH) ** boldness
            strategy.move(strategy.mean + boldness * MOVING * way, growth, stretch)
        normal = strategy.frame.whiten(target)
        normal /= max(1.0, np.linalg.norm(normal) / (FARTHEST_PROPOSAL * math.sqrt(len(normal))))
        self.proposal = strategy.frame.colour(normal)


class Surrogate:
    """The model of the module's formula, fitted to the points that are nearest to the frame's mean.

    The constructor raises ``LinAlgError`` if the points determine no model.
    """

    def __init__(
        self, frame: Frame, points: Array, values: Array, typical: float, smoothing: float
    ) -> None:
        """``typical`` is a value that the distribution often gets. Far higher ones count little."""
        self._frame, dim = frame, points.shape[1]
        self._unit = math.sqrt(dim)  # A typical point of the distribution is 1 from its mean.
        u = frame.whiten(points) / self._unit
        squares = np.sum(u * u, axis=1)
        nearest = np.argsort(squares, kind="stable")[: capacity(dim)]
        self._u, self._squares, values = u[nearest], squares[nearest], values[nearest]
        heights = np.minimum((values - values.min()) / (typical - values.min()), TALLEST)
        variances = smoothing * (VARIANCE_AT_BEST + heights) ** VARIANCE_POWER
        solution = self._solve(heights, variances)
        self._weights, _, self._slope, bowl = np.split(solution, [len(values), len(values) + 1, -1])
        self._hessian = 2 * (self._u.T * self._weights) @ self._u + 2 * bowl * np.eye(dim)
        curvatures, self.axes = np.linalg.eigh(self._hessian)
        self.curvatures: Array = np.abs(curvatures) + np.finfo(float).tiny
        """The quadratic's curvatures along its ``axes``, in the frame and without their signs."""

    def __call__(self, points: Array) -> Array:
        """Returns the predicted values, up to an offset and a positive factor."""
        return self._heights(self._frame.whiten(points) / self._unit)

    def minimum(self) -> tuple[Array, float]:
        """Returns the model's lowest point within ``REACH``, and its distance in typical steps."""
        u = np.zeros(len(self._slope))
        height = self._heights(u[None])[0]
        damped = self.curvatures + self.curvatures.max() * DAMPINGS[:, None]
        for _ in range(NEWTON_STEPS):
            trials = u - (self._gradient(u) @ self.axes / damped) @ self.axes.T
            trials /= np.maximum(1, np.linalg.norm(trials, axis=1) / REACH)[:, None]
            heights = self._heights(trials)
            if not heights.min() < height:
                break
            u, height = trials[heights.argmin()], heights.min()
        return self._frame.colour(u * self._unit), float(np.linalg.norm(u))

    def _solve(self, heights: Array, variances: Array) -> Array:
        """Solves the kernel regression. Returns the weights wᵢ, and then a, b and c."""
        u, squares, count = self._u, self._squares, len(heights)
        trend = np.column_stack([np.ones(count), u, squares])
        free = trend.shape[1]
        system = np.zeros((count + free, count + free))
        products = u @ u.T
        system[:count, :count] = self._spline(squares, products)
        system[:count, :count] += np.square(products, out=products)
        system[:count, count:], system[count:, :count] = trend, trend.T
        ridge = np.append(variances + squares**2 / TALLEST, np.full(free, -RIDGE))
        system[np.diag_indices_from(system)] += ridge
        scale = np.append(1 / (1 + squares + np.sqrt(variances)), np.ones(free))
        system *= scale
        system *= scale[:, None]
        solution = scale * np.linalg.solve(system.T, scale * np.append(heights, np.zeros(free)))
        if not np.isfinite(solution).all():
            raise np.linalg.LinAlgError
        return solution

    def _spline(self, squares: Array, products: Array) -> Array:
        """Returns κ |u - uᵢ|³ from the squares |u|² and the products u·uᵢ."""
        distances = -2 * products
        distances += squares[:, None]
        distances += self._squares
        np.abs(distances, out=distances)
        distances *= np.sqrt(distances)
        distances *= SPLINE
        return distances

    def _heights(self, u: Array) -> Array:
        spline = self._spline(np.sum(u * u, axis=1), u @ self._u.T) @ self._weights
        return u @ self._slope + np.sum(u @ self._hessian * u, axis=1) / 2 + spline

    def _gradient(self, u: Array) -> Array:
        offsets = u - self._u
        pulls = 3 * SPLINE * np.linalg.norm(offsets, axis=1) * self._weights
        return self._slope + self._hessian @ u + pulls @ offsets
