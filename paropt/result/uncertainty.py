"""Standard errors of a fit, from the evaluations that the run made near its minimum.

The covariance is s² (JᵀJ)⁻¹, within the directions that keep every active limit and bound as it is.
For a plain sum of squares, s² is the residual variance. For a robust loss with the influence
function psi, it is Huber's

    s² = K² · sum(psi²) / (m - p) / mean(psi')²,   K = 1 + p / m · var(psi') / mean(psi')²,

with m residuals and p variables (Robust Statistics, section 7.6).

J is itself an estimate (see ``slopes``). If a singular value of J cannot be told from zero, the
variables that move along its direction are *undetermined*, and their errors are infinite.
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
"""A singular value that cannot be told from zero counts as zero if its error is below this. Each
variable's own effect is 1. With a larger error, the evaluations are too few or too rough to tell.
"""

_AT_MINIMUM = 1.0  # at a minimum, the Gauss-Newton step spans at most this many standard errors
_FAINT = 1e-4  # a search can miss a direction only if its singular value is below this
_MOST_LEFT = 0.5  # errors in the slopes cannot predict a reduction by this share of the misfit
_MOST_OWN_JACOBIANS, _MOST_OUTPUTS = 12, 200
"""The first few outputs each get a Jacobian of their own, which takes some 30 ms. With more than
``_MOST_OUTPUTS`` outputs none does, since reading the points that often would take seconds.
"""

_BEYOND_NOISE = 4.0
"""A residual of more than this many given sigmas is taken for an outlier."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of a fit's variables, in the order of ``x``.

    It takes the held variables and the active limits as exact.
    """

    covariance: Array
    undetermined: list[str]
    """The variables that the data do not determine. Their errors are infinite."""

    held: list[str]
    """The variables that are on a bound, discrete, or pinned by limits. Their errors are NaN."""

    limited: bool
    """Whether an active limit narrows the errors."""

    coverage: float
    """The number of standard errors to each side of a 95 % confidence interval."""

    _jacobian: Jacobian = field(repr=False)
    _root: Array = field(repr=False)
    """R such that R Rᵀ is the real variables' covariance, in the directions that are determined."""

    _units: Array = field(repr=False)
    _unknown: Array = field(repr=False)
    """The undetermined directions, as columns of length 1 with the variables in ``_units``."""

    def stderr_of(self, read: Reader, own: Jacobian | None = None) -> Array:
        """The standard errors of the outputs that ``read`` gives, propagated from the variables.

        An output that changes along an undetermined direction gets ``inf``. An output may be
        printed with fewer digits than the residuals, so that it does not change over the short
        steps that give their slopes. So if a Jacobian of its ``own`` clearly differs, that one is
        used.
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
        """The correlation matrix, with NaN for a variable that has no finite error."""
        with np.errstate(invalid="ignore"):
            return (self.covariance / np.outer(self.stderr, self.stderr)).clip(-1, 1)


@dataclass(frozen=True)
class Descent:
    """The finding that a point is no minimum: the search has missed a direction of descent.

    Only residuals that are linear in the variables prove this. At a true minimum of curved
    residuals, the slopes may predict a reduction that the curvature takes back.
    """

    share: float
    """The part of the misfit that a Gauss-Newton step is predicted to remove."""


def estimate(
    ledger: Ledger, row: int, jacobian: Jacobian, active: Active
) -> Uncertainty | Descent | None:
    """The uncertainty of the fit at the ledger's ``row``.

    The result is a ``Descent`` if the point is provably no minimum, and ``None`` if the evaluations
    are too few or too rough to show that it is one.
    """
    space, goal, real = ledger.space, ledger.goal, real_variables(ledger.space)
    residuals, axes = goal.residuals(ledger.outputs_at(row)), np.eye(len(real))
    on_bound = np.array([space.names[i] in active.bounds for i in real])
    x, effects = ledger.point(row)[real], np.linalg.norm(jacobian.slopes, axis=0)
    has_no_effect = effects <= RESOLVED * np.sqrt(np.diag(jacobian.covariance))
    if (has_no_effect & ~jacobian.probed & ~on_bound).any():
        return None
    # In these units, a step of 1 in any variable moves the residuals by 1.
    units = 1 / np.where(has_no_effect, np.inf, effects)
    limits = jacobian.slopes_of(active.read) * units
    # These are the directions that remain with every active limit and bound held.
    held = jacobian.directions(units, np.vstack([axes[has_no_effect | on_bound], limits]))
    resolved, (influence, slopes) = held.is_resolved, goal.loss.influence(residuals)
    # With too small an f_scale, only the few residuals that the fit passes through have a slope.
    is_too_robust = slopes.sum() < min(len(slopes) / 2, 2 * len(real) + 2)
    if (held.errors[~resolved] > _SHARP).any() or is_too_robust:
        return None

    freedom = len(residuals) - int(resolved.sum())
    variance = _variance(goal, residuals, freedom)
    step_length = np.linalg.norm(influence @ held.left_vectors[:, resolved]) / slopes.mean()
    if step_length > max(_AT_MINIMUM * np.sqrt(variance), RESOLVED * jacobian.noise):
        missed = influence @ held.left_vectors[:, resolved & (held.singular_values < _FAINT)]
        share = missed @ missed / (influence @ influence)
        return Descent(float(share)) if jacobian.is_linear and share > _MOST_LEFT else None
    root = np.sqrt(variance) * held.steps[:, resolved] / held.singular_values[resolved]
    # A valley with a level floor may end on a bound. That bound determines nothing, so level
    # directions are also sought with the bounds and the inequalities released.
    unbounded = jacobian.directions(units, np.vstack([axes[has_no_effect], limits[active.equal]]))
    level = ~unbounded.is_resolved & (unbounded.errors < _SHARP)
    is_undetermined = (
        held.involves(~resolved) | unbounded.involves(level) | (has_no_effect & jacobian.probed)
    )
    is_noise_unknown = freedom <= 0 and not goal.absolute_sigma
    is_undetermined |= held.involves() & is_noise_unknown

    covariance, variances = np.zeros((len(space.names),) * 2), np.zeros(len(space.names))
    covariance[np.ix_(real, real)], variances[space.free] = root @ root.T, np.nan
    variances[real] = np.where(
        is_undetermined, np.inf, np.where(held.involves(), np.sum(root**2, 1), np.nan)
    )
    infinite, fixed = np.isinf(variances), np.isnan(variances)
    covariance[infinite | fixed] = covariance[:, infinite | fixed] = np.nan
    np.fill_diagonal(covariance, variances)
    names = np.array(space.names, dtype=object)
    unknown = np.hstack(
        [
            held.right_vectors[:, ~resolved],
            unbounded.right_vectors[:, level],
            axes[:, has_no_effect & is_undetermined],
        ]
    )
    if is_noise_unknown:
        unknown = np.hstack([unknown, held.right_vectors])
    # A variable without an effect is measured by its own size.
    own_sizes = np.where(x, abs(x), 1.0) / (np.linalg.norm(effects * x) or 1.0)
    units[has_no_effect] = own_sizes[has_no_effect]
    return Uncertainty(
        covariance,
        names[infinite].tolist(),
        names[fixed].tolist(),
        bool(len(limits)),
        NormalDist().inv_cdf(0.975) if goal.absolute_sigma else student(max(1, freedom), 0.025),
        jacobian,
        root,
        units,
        unknown,
    )


def _variance(goal: Goal, residuals: Array, freedom: int) -> float:
    """s² in the module's formula.

    With ``absolute_sigma``, the residuals are taken to be standard normal, apart from the outliers
    that a robust loss has set aside.
    """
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
    """The standard errors of all outputs and formulas but the fitted ones.

    An error is NaN if its output is not finite, or has another length, at a point nearby.
    """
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
    for name in list(own)[: _MOST_OWN_JACOBIANS * (len(own) <= _MOST_OUTPUTS)]:
        read_one = partial(read, names=[name])
        if errors[name].size and np.isfinite(errors[name]).all():
            errors[name] = found.stderr_of(read_one, jacobian_at(history, row, read_one))
    return {name: e.item() if isinstance(own[name], float) else e for name, e in errors.items()}
