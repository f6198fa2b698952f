"""Standard errors of a fit, from the evaluations that the run made near its minimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured
from paropt.result.history import History
from paropt.result.jacobian import Jacobian, jacobian_at

_RESOLVED = 5.0  # a direction's effect counts if it is this many times its own error
_SHARP = 0.05
"""An effect that is lost in an error below this share of the variables' own is truly absent.
Above it, the evaluations are too few or too rough to tell."""

_INVOLVED = 1e-2  # the least part that a variable plays in a direction for it to count
_AT_MINIMUM = 1.0  # standard errors that a Gauss-Newton step from the best point may span
_ACTIVE = 1e-4  # of a limit's size, or of its change over a standard error if that is more


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """In the order of ``x``. The errors hold with each held variable and limit where it is."""

    covariance: Array
    undetermined: list[str]
    """The variables that the data do not determine. Their errors are infinite."""

    held: list[str]
    """Those that are on a bound, discrete, or pinned by limits. Their errors are NaN."""

    limited: bool = False
    """Whether an active limit narrows the errors."""

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Array:
        """NaN for a variable with no finite error."""
        with np.errstate(invalid="ignore"):
            return (self.covariance / np.outer(self.stderr, self.stderr)).clip(-1, 1)


class _Directions(NamedTuple):
    """The principal directions of a fit, as columns."""

    ways: Array
    strengths: Array
    """How far the residuals move along each."""

    images: Array
    """Which way they move."""

    errors: Array
    """Of the strengths."""

    @property
    def is_seen(self) -> NDArray[np.bool_]:
        return self.strengths > _RESOLVED * self.errors + len(self.ways) * np.finfo(float).eps

    def involves(self, which: Any = slice(None)) -> NDArray[np.bool_]:
        """The variables that these directions move."""
        return np.linalg.norm(self.ways[:, which], axis=1) > _INVOLVED


def estimate(history: History, row: int) -> Uncertainty | None:
    """At the ledger's ``row``. ``None`` if the evaluations do not show it to be a minimum."""
    ledger, space = history.ledger, history.ledger.space
    [x], kinds = ledger.points.take(np.array([row])), list(space.variables.values())
    real = np.array([i for i in space.free if not kinds[i].discrete], dtype=np.intp)
    jacobian = jacobian_at(history, row, real) if len(real) else None
    if jacobian is None:
        return None
    on_bound = np.array([kinds[i].bound_reached(x[i]) is not None for i in real])
    found = _covariance(jacobian, ledger.measured([row]), on_bound)
    if found is None:
        return None
    covariance = np.zeros((len(x), len(x)))
    covariance[space.free, space.free] = np.nan
    covariance[np.ix_(real, real)], limited = found
    variances = np.diag(covariance).copy()
    lost, held = np.isinf(variances), np.isnan(variances)
    covariance[lost | held] = covariance[:, lost | held] = np.nan
    np.fill_diagonal(covariance, variances)
    names = np.array(space.names, dtype=object)
    return Uncertainty(covariance, names[lost].tolist(), names[held].tolist(), limited)


def _covariance(
    jacobian: Jacobian, here: Measured, on_bound: NDArray[np.bool_]
) -> tuple[Array, bool] | None:
    """That of the real variables, and whether a limit is active."""
    residuals, axes = here.residuals[0], np.eye(len(on_bound))
    slopes, limit_slopes = np.split(jacobian.slopes, [len(residuals)])
    effects = np.linalg.norm(slopes, axis=0)
    is_idle = effects <= _RESOLVED * np.sqrt(np.diag(jacobian.doubt))
    if (is_idle & ~jacobian.probed & ~on_bound).any():
        return None
    units = 1 / np.where(is_idle, np.inf, effects)  # in which each moves the residuals by 1
    slopes, doubt = slopes * units, jacobian.doubt * np.outer(units, units)
    is_active = _active(here, limit_slopes * units)
    limits = (limit_slopes * units)[is_active]
    held = _directions(slopes, doubt, np.vstack([axes[is_idle | on_bound], limits]))
    if (held.errors[~held.is_seen] > _SHARP).any():
        return None

    freedom = len(residuals) - held.is_seen.sum()
    variance = residuals @ residuals / freedom if freedom > 0 else 0.0
    gain_left = np.linalg.norm(residuals @ held.images[:, held.is_seen])
    if gain_left > max(_AT_MINIMUM * np.sqrt(variance), _RESOLVED * jacobian.noise):
        return None
    root = units[:, None] * held.ways[:, held.is_seen] / held.strengths[held.is_seen]
    covariance = variance * root @ root.T
    # A valley with a level floor may end on a bound, which then pins nothing.
    loose = _directions(slopes, doubt, np.vstack([axes[is_idle], limits[here.equal[is_active]]]))
    is_lost = held.involves(~held.is_seen) | loose.involves(
        ~loose.is_seen & (loose.errors < _SHARP)
    )
    is_lost |= (is_idle & jacobian.probed) | (held.involves() & (freedom <= 0))
    variances = np.where(held.involves(), np.diag(covariance), np.nan)
    np.fill_diagonal(covariance, np.where(is_lost, np.inf, variances))
    return covariance, bool(is_active.any())


def _active(here: Measured, slopes: Array) -> NDArray[np.bool_]:
    level, spread = here.constraints[0], np.sqrt(np.mean(here.residuals**2))
    reach = np.maximum(np.abs(level), spread * np.linalg.norm(slopes, axis=1))
    return here.equal | (np.minimum(level - here.lower, here.upper - level) <= _ACTIVE * reach)


def _directions(slopes: Array, doubt: Array, barred: Array) -> _Directions:
    """Those at right angles to every row of ``barred``."""
    open_ways = _null_space(barred)
    images, strengths, ways = _svd(slopes @ open_ways)
    ways = open_ways @ ways.T
    return _Directions(ways, strengths, images, np.sqrt(abs(np.sum(ways * (doubt @ ways), axis=0))))


def _null_space(rows: Array) -> Array:
    """As orthonormal columns."""
    norms = np.linalg.norm(rows, axis=1)
    _, strengths, ways = _svd(rows[norms > 0] / norms[norms > 0, None])
    return ways[strengths < _INVOLVED**2].T


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """With a strength and a direction for every column, even if there are fewer rows."""
    count, columns = matrix.shape
    padded = np.vstack([matrix, np.zeros((max(0, columns - count), columns))])
    left, strengths, ways = np.linalg.svd(padded, full_matrices=False)
    return left[:count], strengths, ways
