"""The warnings about noise: a run without ``noisy`` that shows some, and a doubtful confirmation.

Two evaluations of one point prove noise. A run with the cache has none, but finite differences and
converging searches leave *twins*: points that are far closer to each other than to the rest. The
closer twins are, the less a deterministic output differs between them, while a random output
differs as much as ever. Distances and differences are measured against the interquartile ranges
among the best points, so that units and bounds do not count.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.result.history import History
from paropt.result.means import Means
from paropt.text.formatting import number

_BEST, _EARLIEST = 200, 50  # points among which twins are sought; a solver may probe only its start
_TWINS = 1e-2  # the largest distance between twins
_FEWEST_TWINS, _MOST_TWINS = 3, 15  # One or two pairs may have a step between them by chance.
_ROUGH = 3.0
"""A deterministic output's twins differ by less than this times the root of their distance. The
root allows for cusps and for narrow valleys."""

_MOST_PAIRS = 0.6  # of the twins must be that rough, since a search may close in on a step
_MATTERS = 1e-3  # of the output's size; less is below the digits that anybody reads
_ROUND_OFF = 1e-6  # of the output's early spread, for an output that ends at 0
_LUCK = 2.0  # times the largest gap between twins: a limit with a wider margin holds on any draw


def unnoticed_noise(history: History, title: str) -> str | None:
    """For a run without ``noisy``: whether noise matters to its best value, or to a limit there."""
    ledger, succeeded = history.ledger, np.flatnonzero(np.isfinite(history.value))
    if len(succeeded) < 2:
        return None
    ranked = succeeded[np.argsort(history.value[succeeded], kind="stable")]
    best = min(_BEST, len(ranked) // 2 + 1)
    is_early = ranked <= succeeded[:_EARLIEST][-1]
    is_taken = is_early | (np.arange(len(ranked)) < _BEST)
    rows = history.rows[ranked[is_taken]]
    with np.errstate(all="ignore"):
        one, other, distances = _twins(ledger.points.take(rows), best)
    if len(one) < _FEWEST_TWINS and distances.all():
        return None
    measured = ledger.measured(rows.tolist())
    values = np.hstack([measured.objectives[:, :1], measured.constraints])
    with np.errstate(all="ignore"):
        gaps = np.abs(values[one] - values[other])
        allowed = _ROUGH * np.sqrt(distances)[:, None] * _spread(values[:best])
        noise, limited = np.median(gaps, axis=0), values[0, 1:]
        margins = np.append(0.0, np.minimum(limited - measured.lower, measured.upper - limited))
        least = np.maximum(
            _MATTERS * abs(values[0]), _ROUND_OFF * _spread(values[is_early[is_taken]])
        )
        matters = (
            ((gaps > allowed).mean(axis=0) > _MOST_PAIRS)
            & (noise > least)
            & (_LUCK * gaps.max(axis=0) > abs(margins))
        )
    if not matters.any():
        return None
    return (
        f"The objective seems to be noisy: {f'the {title}' if matters[0] else 'a limited output'} "
        f"differs by about {number(float(noise[matters][0]), 2)} between evaluations at "
        f"{'all but equal points' if distances.any() else 'one point'}, so the best point may be "
        "only the luckiest draw. If the objective is random, pass noisy=True (noisy = true under "
        "[objective]) to optimize its mean."
    )


def doubtful_confirmation(means: Means) -> str | None:
    errors = [means.objectives_stderr, *means.stderr.values()]
    if means.confirming and not any(map(np.any, errors)):
        return (
            f"All {len(means.confirming):,} confirming runs gave the same. If the objective is "
            "random, give it each evaluation's seed: {{evaluation.seed}} in a command or a "
            "template, or paropt.current_evaluation().seed. Otherwise leave noisy out."
        )
    if not means.failures:
        return None
    return (
        f"{means.failures:,} of the {means.failures + len(means.confirming):,} confirming runs "
        "failed. The means are those of the others, and are biased if bad runs fail more often."
    )


def _twins(x: Array, best: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """The indices of the best pairs of twins, and their distances. ``x`` is sorted, best first."""
    distances = np.zeros((len(x), len(x)))
    for column, size in zip(x.T, _spread(x[:best]), strict=True):
        gaps = np.abs(column - column[:, None])
        sizes = size
        if not column.min() < 0 < column.max():  # It may act by ratio, as from 1e-9 to 2e-9.
            sizes = np.minimum(size, np.maximum(abs(column), abs(column[:, None])))
        np.fmax(distances, gaps / sizes, out=distances)
    distances[np.triu_indices(len(x))] = np.inf
    least = distances.min(axis=1)
    found = np.flatnonzero(least < _TWINS if least.all() else least == 0)[:_MOST_TWINS]
    return found, distances.argmin(axis=1)[found], least[found]


def _spread(values: Array) -> Array:
    """Each column's interquartile range."""
    return np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))
