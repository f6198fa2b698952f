"""The covariance matrix adaptation evolution strategy (CMA-ES), in a box. It evaluates nothing.

Points are drawn from N(m, sigma² C). The mean m moves to a weighted mean of the better half, C
grows along the steps that did well, and sigma grows while successive steps point the same way.
Equation numbers and default rates are those of Hansen, "The CMA Evolution Strategy: A Tutorial"
(arXiv:1604.00772). This version departs from it in three ways:

- The directions of a generation are orthogonal in sets (Wang, Emmerich and Bäck, 2014).
- A point outside the box is moved inside, and ranks lower by how far it was moved.
- A discrete variable keeps a least deviation, so that it does not freeze on one level.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import FAR, Box

FULL_COVARIANCE_UP_TO = 100
"""With more variables only the diagonal of C is learnt, because a full matrix costs too much."""

ACCELERATION, SIGMA_ACCELERATION = 2.0, 1.4
"""An accelerated update learns C and sigma faster than the tutorial's, by these factors. That pays
where a surrogate model corrects the shape, but under noise the distribution would drift."""

LEAST_EIGENVALUE = 1e-20
"""An eigenvalue of C is at least this share of the largest. Rounding could make it negative."""

FIRST_SIGMA = 0.2
"""With this step size, the first points reach all of the box from its centre. A smaller one would
be faster from a good start."""

MOST_DOUBLINGS = 6
"""The population doubles at most so often. A larger one would not finish a run in any likely
budget."""

REPAIRS, MOST_REPAIRS = 5, 20
"""A repair moves a point to one bound after another. It makes up to ``REPAIRS`` more moves than
there are variables, and never more than ``MOST_REPAIRS``."""

INTEGER_SPREAD, MOST_INTEGER_SPREAD, INTEGER_POWER = 0.6, 0.25, 0.4
"""An integer's standard deviation is at least ``INTEGER_SPREAD / dim**INTEGER_POWER`` levels, or
``MOST_INTEGER_SPREAD`` if that is less. More keeps the real variables from settling, and less lets
the integers freeze."""

NARROWEST, THINNEST = 1e-13, 1e-7
"""A distribution is lost to rounding if its longest axis is below ``NARROWEST``, or if its shortest
axis is below ``THINNEST`` times the longest."""

CONVERGED_SIZE = 1e-6
"""A run that ends wider than this was stopped by noise or by rounding, and not by a minimum."""

FLAT, FLAT_FOR = 1e-13, 10
"""A run ends when the best values of ``FLAT_FOR`` generations agree to the share ``FLAT``."""

STALLED_FOR = 10
"""A run has stalled if its last span of generations is no better than the span two before it. A
span has so many generations, and further ones that hold so many points for each variable."""


def population(dim: int, restarts: int) -> int:
    """Returns the usual size of a generation (Hansen's equation 48), doubled at each restart."""
    return (4 + int(3 * math.log(max(dim, 2)))) * 2 ** min(restarts, MOST_DOUBLINGS)


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates in which a distribution is standard normal."""

    mean: Array
    axes: Array | None
    """The principal axes as columns, or ``None`` if they are the variables' own."""

    lengths: Array
    """The standard deviation along each axis."""

    def whiten(self, points: Array) -> Array:
        """Converts points from the box's coordinates to the frame's."""
        steps = points - self.mean
        return (steps if self.axes is None else steps @ self.axes) / self.lengths

    def colour(self, normal: Array) -> Array:
        """Converts points from the frame's coordinates to the box's."""
        return self.mean + self.steps(normal)

    def steps(self, normal: Array) -> Array:
        """Converts steps from the frame's coordinates to the box's."""
        steps = normal * self.lengths
        return steps if self.axes is None else steps @ self.axes.T


class _Rates:
    """The weights and learning rates for a generation of ``size`` points."""

    def __init__(self, n: int, size: int, accelerated: bool) -> None:
        raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))  # (49)
        good, bad = raw[: size // 2], raw[size // 2 :]
        self.mu_eff = mu_eff = float(good.sum() ** 2 / (good @ good))
        self.c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # (55)
        self.d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + self.c_sigma
        self.d_sigma /= SIGMA_ACCELERATION if accelerated else 1
        self.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # (56)
        # A diagonal has fewer entries to learn, so it can learn faster (Ros and Hansen, 2008).
        speed_up = (n + 2) / 3 if n > FULL_COVARIANCE_UP_TO else ACCELERATION if accelerated else 1
        self.c_1 = speed_up * 2 / ((n + 1.3) ** 2 + mu_eff)  # (57)
        c_mu = speed_up * 2 * (mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
        self.c_mu = min(1 - self.c_1 - 1e-8, c_mu)  # (58), but C keeps a trace of its past.
        negative = min(
            1 + self.c_1 / self.c_mu,  # (50)
            1 + 2 * bad.sum() ** 2 / (bad @ bad) / (mu_eff + 2),  # (51)
            (1 - self.c_1 - self.c_mu) / (n * self.c_mu),  # (52)
        )
        self.weights = np.append(good / good.sum(), negative * bad / -bad.sum())  # (53)


_rates = functools.lru_cache(maxsize=64)(_Rates)


class Strategy:
    """The state of one run of CMA-ES.

    ``frame`` describes the present distribution, and ``deviations`` holds its standard deviation in
    each variable. ``full`` says whether C is a whole matrix, and not just its diagonal.
    """

    def __init__(self, box: Box, mean: Array, sigma: float = FIRST_SIGMA) -> None:
        self.box, self.mean, self._sigma, n = box, mean.copy(), sigma, box.dim
        self.full = n <= FULL_COVARIANCE_UP_TO
        self._covariance: Array = np.eye(n) if self.full else np.ones(n)
        self._sigma_path, self._path = np.zeros(n), np.zeros(n)
        self._size = 1
        self._best_values: list[float] = []
        self._medians: list[float] = []
        self._decompose()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws random points. Evaluate their ``repair``, but pass them to ``tell`` as drawn."""
        dim = self.box.dim
        normal = rng.standard_normal((count, dim))
        if self.full:
            sets = rng.standard_normal((math.ceil(count / dim), dim, min(count, dim)))
            directions = np.linalg.qr(sets)[0].transpose(0, 2, 1).reshape(-1, dim)[:count]
            normal = directions * np.copysign(np.linalg.norm(normal, axis=1), normal[:, 0])[:, None]
        return self.frame.colour(normal)

    def repair(self, points: Array) -> Array:
        """Moves the points into the box, by steps that are short in the distribution's metric.

        Clipping one variable alone would throw a point out of a narrow, slanting valley.
        """
        points, rows = points.copy(), np.arange(len(points))
        for _ in range(min(self.box.dim + REPAIRS, MOST_REPAIRS) if self.full else 0):
            excess = points - self.box.clip(points)
            if not excess.any():
                break
            worst = np.abs(excess / self.deviations).argmax(axis=1)
            covariance = self._covariance[worst]
            points -= covariance * (excess[rows, worst] / covariance[rows, worst])[:, None]
        return self.box.snap(points)

    def tell(
        self, drawn: Array, values: Array, accelerated: bool = False, moved: Array | float = 0.0
    ) -> None:
        """Learns from a generation of at least four points. Only the order of the values counts.

        ``moved`` is how far each point was moved before its evaluation, for any other reason than
        the box's bounds. That distance lowers a point's rank too.
        """
        self._size, ordered = len(values), np.sort(values)
        outside = (drawn - self.box.clip(drawn) + moved) / self.deviations
        ranks = np.searchsorted(ordered, values) / self._size + np.mean(outside**2, axis=1)
        self._best_values.append(float(ordered[0]))
        self._medians.append(float(ordered[self._size // 2]))
        self._update(drawn[np.argsort(ranks, kind="stable")], accelerated)
        self._decompose()

    def move(self, mean: Array, growth: float = 1.0, stretch: Array | None = None) -> None:
        """Sets the mean, and multiplies sigma by ``growth``.

        ``stretch`` is a linear map, in the coordinates of the ``frame``, that reshapes the
        distribution.
        """
        if stretch is not None:
            root = (self.frame.steps(stretch.T) / self._sigma).T
            self._covariance = root @ root.T
        self.mean, self._sigma = mean.copy(), growth * self._sigma
        self._decompose()

    @property
    def finished(self) -> bool:
        """Whether the distribution is too small or thin to compute with, or gains no more."""
        shortest, longest = self.frame.lengths.min(), self.frame.lengths.max()
        too_small = not longest > max(NARROWEST, self.box.resolution(self.mean).max())
        too_thin = not shortest > THINNEST * longest
        return too_small or too_thin or self._is_flat() or self._has_stalled()

    @property
    def converged(self) -> bool:
        """Whether a finished run is at a minimum, and not merely lost in noise."""
        real = self.deviations[~self.box.integer]
        return self._is_flat() or bool(len(real) and real.max() < CONVERGED_SIZE)

    def _is_flat(self) -> bool:
        recent = self._best_values[-FLAT_FOR:]
        return len(recent) == FLAT_FOR and max(recent) - min(recent) <= FLAT * abs(min(recent))

    def _has_stalled(self) -> bool:
        span = STALLED_FOR + STALLED_FOR * self.box.dim // self._size
        return len(self._best_values) >= 3 * span and all(
            sorted(series[-span:])[span // 2] >= sorted(series[-3 * span : -2 * span])[span // 2]
            for series in (self._best_values, self._medians)
        )

    def _update(self, ranked: Array, accelerated: bool) -> None:
        """Updates the mean, sigma and C from the points of a generation, with the best first."""
        (size, n), frame = ranked.shape, self.frame
        rates, parents = _rates(n, size, accelerated), size // 2
        c_sigma, c_c, c_1, c_mu = rates.c_sigma, rates.c_c, rates.c_1, rates.c_mu

        y, z = (ranked - self.mean) / self._sigma, frame.whiten(ranked)
        y_w, z_w = (rates.weights[:parents] @ steps[:parents] for steps in (y, z))  # (41)
        self.mean = self.mean + self._sigma * y_w  # (42)

        isotropic = z_w if frame.axes is None else frame.axes @ z_w
        gain = math.sqrt(c_sigma * (2 - c_sigma) * rates.mu_eff)
        self._sigma_path = (1 - c_sigma) * self._sigma_path + gain * isotropic  # (43)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = float(np.linalg.norm(self._sigma_path)) / expected
        # The growth is limited, because an injected point may lie far outside the distribution.
        self._sigma *= math.exp(min(1.0, c_sigma / rates.d_sigma * (length - 1)))  # (44)

        warmed = math.sqrt(1 - (1 - c_sigma) ** (2 * (len(self._best_values) + 1)))
        h_sigma = float(length / warmed < 1.4 + 2 / (n + 1))
        gain = h_sigma * math.sqrt(c_c * (2 - c_c) * rates.mu_eff)
        self._path = (1 - c_c) * self._path + gain * y_w  # (45)

        weights = rates.weights.copy()
        weights[parents:] *= n / (np.sum(z[parents:] ** 2, axis=1) + 1e-8)  # (46)
        if self.full:
            rank_one, rank_mu = np.outer(self._path, self._path), (y.T * weights) @ y
        else:
            rank_one, rank_mu = self._path**2, weights @ y**2
        kept = 1 + c_1 * (1 - h_sigma) * c_c * (2 - c_c) - c_1 - c_mu * rates.weights.sum()
        self._covariance = kept * self._covariance + c_1 * rank_one + c_mu * rank_mu  # (47)

    def _decompose(self) -> None:
        """Widens the integers that are too narrow, and computes ``deviations`` and ``frame``."""
        sigma = self._sigma = min(self._sigma, FAR)
        variances = self._covariance.diagonal() if self.full else self._covariance
        spread = min(MOST_INTEGER_SPREAD, INTEGER_SPREAD / self.box.dim**INTEGER_POWER)
        missing = np.maximum((self.box.step * spread / sigma) ** 2 - variances, 0.0)
        self._covariance = self._covariance + (np.diag(missing) if self.full else missing)
        self.deviations: Array = sigma * np.sqrt(variances + missing)
        self.frame = Frame(self.mean, None, self.deviations)
        if self.full:
            squares, axes = np.linalg.eigh(self._covariance)
            squares = np.maximum(squares, LEAST_EIGENVALUE * squares[-1])
            self.frame = Frame(self.mean, axes, sigma * np.sqrt(squares))
