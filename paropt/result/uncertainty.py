"""Standard errors of a fit, from the evaluations that the run made near its minimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array
from paropt.result.history import History
from paropt.result.jacobian import jacobian_at

_RESOLVED = 3.0  # a direction's effect counts if it is this many times its own error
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


def estimate(history: History, row: int) -> Uncertainty | None:
    """At the ledger's ``row``. ``None`` if the evaluations do not show it to be a minimum."""
    ledger, space = history.ledger, history.ledger.space
    [x], kinds = ledger.points.take(np.array([row])), list(space.variables.values())
    real = np.array([i for i in space.free if not kinds[i].discrete], dtype=np.intp)
    found = jacobian_at(history, row, real) if len(real) else None
    if found is None:
        return None
    on_bound = np.array([kinds[i].bound_reached(x[i]) is not None for i in real])
    here = ledger.measured([row])
    residuals, level = here.residuals[0], here.constraints[0]
    slopes, limit_slopes = np.split(found.slopes, [len(residuals)])

    # From here on, each variable is in the unit by which it moves the residuals by 1.
    effects = np.linalg.norm(slopes, axis=0)
    is_idle = effects <= _RESOLVED * np.sqrt(np.diag(found.doubt))
    if (is_idle & ~found.varied & ~on_bound).any():
        return None
    units = 1 / np.where(is_idle, np.inf, effects)
    spread = np.linalg.norm(residuals) / np.sqrt(max(1, len(residuals) - len(real)))
    margins = np.minimum(level - here.lower, here.upper - level)
    reach = np.maximum(np.abs(level), spread * np.linalg.norm(limit_slopes * units, axis=1))
    active = (limit_slopes * units)[here.equal | (margins <= _ACTIVE * reach)]
    open_ways = _null_space(np.vstack([np.eye(len(real))[on_bound | is_idle], active]))
    left, strengths, ways = _svd(slopes * units @ open_ways)
    ways = open_ways @ ways.T
    errors = np.sqrt(np.abs(np.sum(ways * (found.doubt * np.outer(units, units) @ ways), axis=0)))
    is_seen = strengths > _RESOLVED * errors + len(real) * np.finfo(float).eps
    if (errors[~is_seen] > _SHARP).any():
        return None

    freedom = len(residuals) - is_seen.sum()
    variance = residuals @ residuals / max(1, freedom)
    gain_left = np.linalg.norm(residuals @ left[:, is_seen[: left.shape[1]]])
    if gain_left > max(_AT_MINIMUM * np.sqrt(variance * (freedom > 0)), _RESOLVED * found.noise):
        return None
    root = units[:, None] * ways[:, is_seen] / strengths[is_seen]
    covariance = np.zeros((len(x), len(x)))
    covariance[np.ix_(real, real)] = variance * root @ root.T
    is_lost = is_idle | (np.linalg.norm(ways[:, ~is_seen], axis=1) > _INVOLVED) | (freedom <= 0)
    is_held = on_bound | (~is_idle & (np.linalg.norm(open_ways, axis=1) < _INVOLVED))
    lost = real[is_lost & ~is_held].tolist()
    held = sorted({*real[is_held].tolist(), *space.free.tolist()} - {*real[~is_held].tolist()})
    covariance[[*lost, *held], :] = covariance[:, [*lost, *held]] = np.nan
    covariance[lost, lost] = np.inf
    names = space.names
    return Uncertainty(
        covariance, [names[i] for i in lost], [names[i] for i in held], len(active) > 0
    )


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
