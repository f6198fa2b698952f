"""Standard errors of a fit, from the evaluations that the run made near its minimum.

The covariance is s² (JᵀJ)⁻¹ in the directions that no active limit or bound bars. For a plain sum
of squares, s² is the residual variance. For a robust loss with the influence psi, it is Huber's

    s² = K² · sum(psi²) / (m - p) / mean(psi')²,   K = 1 + p / m · var(psi') / mean(psi')²,

with m residuals and p variables (Robust Statistics, section 7.6).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist

import numpy as np

from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.protocol import Array
from paropt.result.active import Active
from paropt.result.history import History
from paropt.result.ledger import Ledger
from paropt.result.means import student
from paropt.result.slopes import INVOLVED, RESOLVED, Jacobian, Reader, jacobian_at, real_variables

_SHARP = 0.05
"""An effect that is lost in an error below this share of the variables' own is truly absent.
Above it, the evaluations are too few or too rough to tell."""

_AT_MINIMUM = 1.0  # standard errors that a Gauss-Newton step from the best point may span
_FAINT = 1e-4  # a search finds a direction of a larger singular value, as far as its tolerance asks
_MOST_LEFT = 0.5  # of the misfit: no error in the slopes predicts so large a reduction
_MOST_APART, _MOST_OUTPUTS = 12, 200
"""The first dozen outputs get a Jacobian of their own, which takes some 30 ms. Among more outputs
than the second number, reading the points that often would take seconds."""

_BEYOND_NOISE = 4.0  # given sigmas; a larger residual is an outlier's


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """In the order of ``x``. The errors hold with each held variable and limit where it is."""

    covariance: Array
    undetermined: list[str]
    """The variables that the data do not determine. Their errors are infinite."""

    held: list[str]
    """Those that are on a bound, discrete, or pinned by limits. Their errors are NaN."""

    limited: bool
    """Whether an active limit narrows the errors."""

    coverage: float
    """The number of standard errors to each side of a 95 % confidence interval."""

    _jacobian: Jacobian = field(repr=False)
    _root: Array = field(repr=False)
    """A root of the real variables' covariance, in the directions that the data determine."""

    _units: Array = field(repr=False)
    _unknown: Array = field(repr=False)
    """The undetermined directions, as columns of length 1 with the variables in ``_units``."""

    def stderr_of(self, read: Reader, own: Jacobian | None = None) -> Array:
        """The errors of some outputs: ``inf`` for one that changes along an unknown direction.

        An output may have fewer digits than the residuals, and hide the short steps that give
        their slopes. So its ``own`` Jacobian counts where that clearly differs.
        """
        with np.errstate(all="ignore"):
            slopes = self._jacobian.slopes_of(read)
            if own is not None:
                error = np.sqrt(np.trace(self._root.T @ own.covariance @ self._root))
                if np.linalg.norm((own.slopes - slopes) @ self._root) > RESOLVED * error:
                    slopes = own.slopes
            scaled = slopes * self._units
            shares = abs(scaled @ self._unknown) / np.linalg.norm(scaled, axis=1, keepdims=True)
            errors = np.linalg.norm(slopes @ self._root, axis=1)
        return np.where((shares > INVOLVED).any(axis=1), np.inf, errors)

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Array:
        """NaN for a variable with no finite error."""
        with np.errstate(invalid="ignore"):
            return (self.covariance / np.outer(self.stderr, self.stderr)).clip(-1, 1)


@dataclass(frozen=True)
class Descent:
    """Stands in the place of the errors where a search has missed a direction that gains.

    Only a linear model proves that. At a true minimum of a curved one, the slopes may promise a
    reduction that the curvature takes back.
    """

    share: float
    """The part of the misfit that a Gauss-Newton step is predicted to remove."""


def estimate(
    ledger: Ledger, row: int, jacobian: Jacobian, active: Active
) -> Uncertainty | Descent | None:
    """The errors at the ledger's ``row``, or ``None`` if the evaluations do not tell them."""
    space, goal, real = ledger.space, ledger.goal, real_variables(ledger.space)
    residuals, axes = goal.residuals(ledger.outputs_at(row)), np.eye(len(real))
    on_bound = np.array([space.names[i] in active.bounds for i in real])
    x, effects = (
        ledger.points.take(np.array([row]))[0, real],
        np.linalg.norm(jacobian.slopes, axis=0),
    )
    is_idle = effects <= RESOLVED * np.sqrt(np.diag(jacobian.covariance))
    if (is_idle & ~jacobian.probed & ~on_bound).any():
        return None
    units = 1 / np.where(is_idle, np.inf, effects)  # in which each moves the residuals by 1
    limits = jacobian.slopes_of(active.read) * units
    # These are the directions that remain with every active limit and bound held.
    held = jacobian.directions(units, np.vstack([axes[is_idle | on_bound], limits]))
    seen, (influence, slopes) = held.is_seen, goal.loss.influence(residuals)
    # With too small an f_scale, only the few residuals that the fit passes through have a slope.
    is_too_robust = slopes.sum() < min(len(slopes) / 2, 2 * len(real) + 2)
    if (held.errors[~seen] > _SHARP).any() or is_too_robust:
        return None

    freedom = len(residuals) - int(seen.sum())
    variance = _variance(goal, residuals, freedom)
    step_length = np.linalg.norm(influence @ held.left_vectors[:, seen]) / slopes.mean()
    if step_length > max(_AT_MINIMUM * np.sqrt(variance), RESOLVED * jacobian.noise):
        missed = influence @ held.left_vectors[:, seen & (held.singular_values < _FAINT)]
        share = missed @ missed / (influence @ influence)
        return Descent(float(share)) if jacobian.is_linear and share > _MOST_LEFT else None
    root = np.sqrt(variance) * held.steps[:, seen] / held.singular_values[seen]
    # A valley with a level floor may end on a bound, which then pins nothing.
    loose = jacobian.directions(units, np.vstack([axes[is_idle], limits[active.equal]]))
    level = ~loose.is_seen & (loose.errors < _SHARP)
    is_lost = held.involves(~seen) | loose.involves(level) | (is_idle & jacobian.probed)
    is_noise_unknown = freedom <= 0 and not goal.absolute_sigma
    is_lost |= held.involves() & is_noise_unknown

    covariance, variances = np.zeros((len(space.names),) * 2), np.zeros(len(space.names))
    covariance[np.ix_(real, real)], variances[space.free] = root @ root.T, np.nan
    variances[real] = np.where(
        is_lost, np.inf, np.where(held.involves(), np.sum(root**2, 1), np.nan)
    )
    lost, fixed = np.isinf(variances), np.isnan(variances)
    covariance[lost | fixed] = covariance[:, lost | fixed] = np.nan
    np.fill_diagonal(covariance, variances)
    names = np.array(space.names, dtype=object)
    unknown = np.hstack(
        [held.right_vectors[:, ~seen], loose.right_vectors[:, level], axes[:, is_idle & is_lost]]
    )
    if is_noise_unknown:
        unknown = np.hstack([unknown, held.right_vectors])
    # An idle variable has no effect to measure it by, so its own size stands in.
    units[is_idle] = np.where(x, abs(x), 1.0)[is_idle] / (np.linalg.norm(effects * x) or 1.0)
    return Uncertainty(
        covariance,
        names[lost].tolist(),
        names[fixed].tolist(),
        bool(len(limits)),
        NormalDist().inv_cdf(0.975) if goal.absolute_sigma else student(max(1, freedom), 0.025),
        jacobian,
        root,
        units,
        unknown,
    )


def _variance(goal: Goal, residuals: Array, freedom: int) -> float:
    """The module's s². With ``absolute_sigma``, it is that of standard normal residuals."""
    if goal.absolute_sigma:
        normal = np.array([NormalDist().inv_cdf(share) for share in np.arange(0.5, 500) / 500])
        outliers = residuals[(abs(residuals) > _BEYOND_NOISE) & goal.loss.is_robust]
        shares = [np.full(500, 1 - len(outliers) / len(residuals)) / 500]
        weights = np.append(shares, np.full(len(outliers), 1 / len(residuals)))
        influence, slopes = goal.loss.influence(np.append(normal / normal.std(), outliers))
        return float(weights @ influence**2 / (weights @ slopes) ** 2)
    influence, slopes = goal.loss.influence(residuals)
    correction = 1 + (1 - freedom / len(residuals)) * slopes.var() / slopes.mean() ** 2
    squares = influence @ influence / freedom if freedom > 0 else 0.0
    return float(squares * (correction / slopes.mean()) ** 2)


def outputs_stderr(history: History, row: int, found: Uncertainty) -> Outputs:
    """The errors of all outputs but the fitted ones. An error is NaN if its output is not finite,
    or changes its length, at a point nearby."""
    ledger = history.ledger
    outputs, goal = ledger.outputs_at(row), ledger.goal
    fitted = goal.optimized(outputs)
    own = {
        n: v for n, v in outputs.items() if n not in fitted and goal.cases.split(n)[0] not in fitted
    }

    def read(row: int, names: Iterable[str] = own) -> Array:
        there = ledger.outputs_at(row)
        pairs = ((there.get(name, ()), own[name]) for name in names)
        return np.hstack([a if np.shape(a) == np.shape(b) else b * np.nan for a, b in pairs])

    ends = np.cumsum([np.size(value) for value in own.values()])
    errors = dict(zip(own, np.split(found.stderr_of(read), ends[:-1]), strict=True)) if own else {}
    for name in list(own)[: _MOST_APART * (len(own) <= _MOST_OUTPUTS)]:
        read_one = partial(read, names=[name])
        if errors[name].size and np.isfinite(errors[name]).all():
            errors[name] = found.stderr_of(read_one, jacobian_at(history, row, read_one))
    return {name: e.item() if isinstance(own[name], float) else e for name, e in errors.items()}
