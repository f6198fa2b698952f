"""The means of a noisy objective's outputs at one point, and the confidence that they deserve.

The interval for a mean of n runs is Student's, widened for skewed noise. Delays and queue lengths
have a long upper tail. A sample that misses the tail has a low mean and a small spread at once, so
the plain upper bound at 95 % is too low in 12 samples of 100 (exponential noise, 16 runs). The
Cornish-Fisher expansion of the t statistic (Johnson, 1978) moves each end of the interval to

    t + g (2 t² + 1) / (6 √n)   standard errors from the mean,

where t is Student's one-sided quantile and g is the skewness towards that end. The same samples
also hide the skewness, small ones most. So g = a / √n + b s, where s is the sample's own skewness
towards that end, or 0 if that is negative.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paropt.evaluation import OK, Outputs
from paropt.protocol import Array
from paropt.result.ledger import Ledger

FEWEST_RUNS = 2
"""The fewest runs that confirm a point. A single run has no standard error."""

_RISK = 0.05  # the chance that a true mean lies outside its interval
_HIDDEN_SKEWNESS, _SKEWNESS_FACTOR = 15.0, 3.0
"""a and b in the module's formula. They just keep the risk for lognormal noise of skewness 6."""

_PASSING_SHARE, _TRIALS = 0.85, 1000
"""``room_to_pass`` simulates ``_TRIALS`` confirmations, of which this share must pass."""


@dataclass(frozen=True, eq=False)
class Means:
    """The means of a point's objectives and outputs, with their standard errors.

    All values have the user's sign.
    """

    row: int
    """A row of the ledger that holds a run at the point."""

    objectives: Array
    objectives_stderr: Array
    outputs: Outputs
    stderr: Outputs
    """The standard errors of ``outputs``. An output that only one run gave has NaN."""

    confirming: Sequence[int] = ()
    """The rows of the successful confirming runs. Without any, the means are estimates."""

    failures: int = 0
    """How many of the confirming runs failed."""

    intervals: dict[str | None, tuple[Any, Any]] = field(default_factory=dict)
    """After a confirmation, the 95 % interval of each limited output. The objective's interval has
    the key ``None``.
    """

    unmet: Sequence[str] = ()
    """The limits that no confirmation has shown to hold."""


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The answer of a noisy run: the recommended point and, with several objectives, the front."""

    point: Means
    front: Sequence[Means] = ()


def confirm(ledger: Ledger, rows: Sequence[int], failed_tests: int) -> Means | None:
    """The means of the confirming runs in ``rows``, or ``None`` if too many of those runs failed.

    ``failed_tests`` counts the earlier confirmations that did not pass. See ``reach``.
    """
    goal, good = ledger.goal, [row for row in rows if ledger.status[row] == OK]
    if len(good) < max(FEWEST_RUNS, len(rows) / 2):
        return None
    values = np.array([[column[row] for column in ledger.objectives] for row in good]) * goal.signs
    samples = samples_of(ledger, good)
    intervals: dict[str | None, tuple[Any, Any]] = {None: interval(values[:, 0], failed_tests)}
    for name in goal.limits:
        low, high = interval(samples[name], failed_tests)
        if _is_event(ledger, name):  # Runs that all gave 0, or all 1, may have missed the other.
            unseen = 1 - (_RISK / 2**failed_tests) ** (1 / len(good))
            low, high = np.clip(low, 0, 1 - unseen), np.clip(high, unseen, 1)
        intervals[name] = low, high
    unmet = [
        name for name, limit in goal.limits.items() if any(map(limit.violation, intervals[name]))
    ]
    means, failures = (*mean_and_stderr(values), *output_means(samples)), len(rows) - len(good)
    return Means(good[0], *means, good, failures, intervals, unmet)


def _is_event(ledger: Ledger, name: str) -> bool:
    """Whether a limit is on a probability: the output is always 0 or 1, the limit between."""
    if not any(((end > 0) & (end < 1)).all() for end in ledger.goal.limits[name].ends):
        return False
    seen = set[float]()
    for row in (row for row in range(len(ledger)) if ledger.status[row] == OK):
        seen.update(np.ravel(ledger.outputs_at(row)[name]).tolist())
        if not seen <= {0, 1}:
            break
    return seen == {0, 1}


def samples_of(ledger: Ledger, rows: Sequence[int]) -> dict[str, Array]:
    """The values of each output in these rows, with the runs along the first axis.

    An output is left out unless all the runs gave it with the same length.
    """
    runs = [ledger.outputs_at(row) for row in rows]
    return {
        name: np.array([run[name] for run in runs])
        for name, first in runs[0].items()
        if all(name in run and np.shape(run[name]) == np.shape(first) for run in runs)
    }


def output_means(samples: dict[str, Array]) -> tuple[Outputs, Outputs]:
    """Each output's mean, and the standard errors."""
    pairs = {name: mean_and_stderr(sample) for name, sample in samples.items()}
    return {n: pair[0] for n, pair in pairs.items()}, {n: pair[1] for n, pair in pairs.items()}


def mean_and_stderr(sample: Array) -> tuple[Any, Any]:
    """The mean along the first axis, and its standard error.

    If all runs are equal, the mean is exactly their value and the error is exactly 0.
    """
    count = len(sample)
    with np.errstate(all="ignore"):
        # A running sum rounds alike for one case's number and for the vector over all cases.
        mean = sample.cumsum(axis=0)[-1] / count
        mean = np.where((sample == sample[0]).all(axis=0), sample[0], mean)
        # hypot neither overflows nor underflows where the squares would.
        stderr = np.hypot.reduce(abs(sample - mean), axis=0) / math.sqrt(count * (count - 1))
    return (mean, stderr) if mean.ndim else (float(mean), float(stderr))


def interval(sample: Array, failed_tests: int = 0) -> tuple[Any, Any]:
    """The ends between which the true mean lies with a confidence of at least 95 %."""
    (mean, stderr), count = mean_and_stderr(sample), len(sample)
    with np.errstate(all="ignore"):
        skewness = np.nan_to_num((((sample - mean) / stderr) ** 3).mean(axis=0)) / count**1.5
        below, above = (reach(count, failed_tests, side * skewness) for side in (-1, 1))
        return mean - below * stderr, mean + above * stderr


def reach(count: int, failed_tests: int = 0, skewness: Any = 0.0) -> Any:
    """The distance from a mean of ``count`` runs to one end of its interval, in standard errors.

    ``skewness`` is the sample's skewness towards that end. Each confirmation that has failed before
    halves the risk allowed for the next, since enough attempts would otherwise pass by luck.
    """
    risk = _RISK / 2**failed_tests
    t = student(count - 1, risk)
    g = _HIDDEN_SKEWNESS / math.sqrt(count) + _SKEWNESS_FACTOR * np.maximum(skewness, 0)
    return np.maximum(t + g * (2 * t**2 + 1) / (6 * math.sqrt(count)), student(count - 1, risk / 2))


@functools.lru_cache(maxsize=256)
def room_to_pass(count: int) -> float:
    """How far a true mean has to lie inside a limit for ``count`` runs to be likely to show it.

    The room is in standard deviations of one run. It comes from simulated runs with exponential
    noise, since the points of a search are too few to tell whether the real noise is as skewed.
    """
    runs = np.random.default_rng(0).exponential(size=(count, _TRIALS)) - 1
    return float(np.quantile(interval(runs)[1], _PASSING_SHARE))


@functools.lru_cache(maxsize=64)
def student(freedom: int, tail: float) -> float:
    """The t that Student's distribution exceeds with the probability ``tail``.

    With t = √freedom / tan(a), the angle a has a density in proportion to sin(a)^(freedom - 1).
    """
    angles = np.linspace(0, math.pi / 2, 20_001)
    density = np.sin((angles[1:] + angles[:-1]) / 2) ** (freedom - 1)
    tails = np.append(0.0, density.cumsum()) / (2 * density.sum())
    return math.sqrt(freedom) / math.tan(np.interp(tail, tails, angles))
