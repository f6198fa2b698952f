"""A noisy run's means with their standard errors, in sentences and in a table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from paropt.display.margins import Margins, margins_of
from paropt.display.wording import other_outputs, output_in_full
from paropt.result import Result
from paropt.result.means import Means
from paropt.text.formatting import LONGEST_NAME, number, one_line
from paropt.text.tables import Table

FRONT_NOTE = (
    "The front's values are a model's estimates of the means, and its points meet any limits by "
    "that model alone. Only the recommended point gets confirming runs."
)


def with_error(mean: float, stderr: float | None) -> str:
    """Both end at the second digit of the standard error."""
    if not (stderr and math.isfinite(stderr) and math.isfinite(mean)):
        return number(mean, 7)
    return f"{_rounded(mean, stderr)} ± {number(stderr, 2)}"


def means_caption(result: Result) -> str:
    if result.replicates:
        return f"The means of {result.replicates:,} confirming runs, with their standard errors"
    return "Estimates of the means, with their standard errors. No run has confirmed them"


def means_table(result: Result, means: Means, most: int) -> Table:
    """The objectives, the limited outputs, and then the others."""
    goal, rows = result.goal, list[tuple[str, ...]]()
    titles = goal.titles(result.outputs)
    pairs = zip(means.objectives.tolist(), means.objectives_stderr.tolist(), strict=True)
    for index, (title, (mean, stderr)) in enumerate(zip(titles, pairs, strict=True)):
        ends = None if index else means.intervals.get(None)
        if title not in goal.limits:
            rows.append((title, with_error(mean, stderr), _interval(ends, stderr), "", ""))
    rows += [row for margins in margins_of(result) for row in _limit(margins, means)]
    for name, value in other_outputs(result).items():
        if name not in goal.limits:
            text = _vector(value, means.stderr[name]) if np.ndim(value) else ""
            text = text or with_error(value, means.stderr[name])
            rows.append((one_line(name, LONGEST_NAME), text, "", "", ""))
    header = ("output", "mean", "95 % interval", "limit", "state")
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    shown = [tuple(row[i] for i in used) for row in rows[:most]]
    return Table(shown, [header[i] for i in used], len(rows) - len(shown))


def _limit(found: Margins, means: Means) -> Iterator[tuple[str, ...]]:
    """A vector is given by the element whose interval comes nearest to its limit."""
    if not len(found.values):
        return
    at, ends, (lower, upper) = found.worst, None, found.limit.edges
    if found.name in means.intervals:
        low, high = np.atleast_1d(*means.intervals[found.name])
        at = int(np.argmin(np.minimum(low - lower, upper - high)))
        ends = low[at], high[at]
    label, stderr = found.label(at), float(np.atleast_1d(means.stderr[found.name])[at])
    if (case := found.case(at)) is not None:
        label += f", in the case {one_line(case, LONGEST_NAME)}"
    state = "NOT CONFIRMED" if found.name in means.unmet else "holds"
    if found.is_vector:
        state += f" (worst of {len(found.values):,})"
    mean = with_error(float(found.values[at]), stderr)
    yield label, mean, _interval(ends, stderr), str(found.limit_at(at)), state


def _vector(values: Any, stderr: Any) -> str:
    largest = float(np.max(stderr, initial=0.0))
    return output_in_full(values, 4) + f" ± up to {number(largest, 2)}" * (largest > 0)


def _interval(ends: tuple[float, float] | None, stderr: float) -> str:
    return " to ".join(_rounded(float(end), stderr) for end in ends) if ends and stderr else ""


def _rounded(value: float, stderr: float) -> str:
    digits = 2 + math.floor(math.log10(max(abs(value), stderr))) - math.floor(math.log10(stderr))
    return number(value, min(digits, 17))
