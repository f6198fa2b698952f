"""How precisely a result is known: the errors of a fit's variables, and of a noisy run's means."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from paropt.display.margins import Margins, margins_of
from paropt.display.wording import other_outputs, output_in_full
from paropt.protocol import Array
from paropt.result import Result
from paropt.result.means import Means
from paropt.result.residual_checks import rms
from paropt.result.slopes import MOST_VARIABLES, real_variables
from paropt.text.formatting import LONGEST_NAME, counted, listed, number, one_line
from paropt.text.tables import Table

_TIED = 0.98  # a correlation at which fixing one variable makes the other's error 5 times smaller


FRONT_NOTE = (
    "The front's values are a model's estimates of the means, and its points meet any limits by "
    "that model alone. Only the recommended point gets confirming runs."
)


def why_no_errors(result: Result) -> str | None:
    """A sentence that says why a fit has no standard errors, or ``None`` for any other result."""
    if not result.goal.least_squares or result.uncertainty is not None:
        return None
    real = len(real_variables(result.space))
    if not result.feasible:
        why = "no point met every limit" if result.params else "no evaluation has succeeded"
    elif result.goal.noisy:
        why = "the noise hides the slopes. Fit again from here with a fixed seed and without noisy"
    elif real > MOST_VARIABLES:
        why = f"they are worked out for up to {MOST_VARIABLES} variables, and there are {real:,}"
    elif not real:
        why = "every variable is discrete or fixed"
    else:
        robust = ", and so may an f_scale that is no smaller than the noise"
        why = (
            "the evaluations near the best point are too few or too noisy to show that it is a "
            "minimum. More evaluations, or more digits in the model's output, may give them"
        ) + robust * result.goal.loss.is_robust
    return f"There are no standard errors: {why}."


def fit_notes(result: Result) -> list[str]:
    """Sentences on the size of a fit's misfit, and on what its standard errors assume."""
    if result.residuals is None:
        return []
    count, found = len(result.residuals), result.uncertainty
    spread = number(rms(result.residuals), 4)
    notes = [f"{counted(count, 'residual')}, with a root mean square of {spread}."]
    if result.means:
        notes.append(
            "These are the mean residuals, which the fit makes small. Their sum of squares is "
            f"{number(float(np.sum(result.residuals**2)), 4)}. The table has the mean over single "
            "runs, which also includes the variance of their noise."
        )
    if found is None:
        return [*notes, str(why_no_errors(result))]
    if found.held:
        held = [f"{one_line(n, LONGEST_NAME)} ({_why_held(result, n)})" for n in found.held]
        notes.append(
            f"Held, with no standard error: {listed(held, 20)}. The other standard errors take "
            "such a value as exact."
        )
    if found.limited:
        notes.append("The standard errors take the active limits as exact.")
    if result.goal.absolute_sigma:
        notes.append("The standard errors follow from the given sigma, and not from the misfit.")
    names, matrix = _correlations(result)
    pairs = np.argwhere(np.triu(abs(matrix) > _TIED, 1))
    if len(pairs):
        tied = listed([f"{names[i]} and {names[j]}" for i, j in pairs], 3)
        notes.append(
            f"The correlation of {tied} is near 1 or -1: the data fix a combination of the two far "
            "better than either. Quote the correlation with their errors."
        )
    return notes


def _correlations(result: Result) -> tuple[list[str], Array]:
    """The names of the variables that have a finite standard error, and their correlations."""
    found = result.uncertainty
    if found is None:
        return [], np.empty((0, 0))
    known = np.flatnonzero(np.isfinite(np.diag(found.correlation)))
    names = [one_line(result.space.names[i], 30) for i in known]
    return names, found.correlation[np.ix_(known, known)]


def correlation_table(result: Result, most: int) -> Table | None:
    """The lower half of the correlation matrix, or with over ``most`` variables its largest
    entries.
    """
    names, matrix = _correlations(result)
    if len(names) < 2:
        return None
    if len(names) <= most:
        rows = [
            (name, *(f"{matrix[i, j]:+.3f}" if j < i else "" for j in range(len(names) - 1)))
            for i, name in enumerate(names)
        ]
        return Table(rows[1:], ("correlation", *names[:-1]))
    pairs = np.column_stack(np.triu_indices(len(names), 1))
    strongest = pairs[np.argsort(-np.abs(matrix[*pairs.T]), kind="stable")[:most]]
    rows = [(names[i], names[j], f"{matrix[i, j]:+.3f}") for i, j in strongest]
    return Table(rows, ("strongest pairs", "", "correlation"), len(pairs) - len(rows))


def _why_held(result: Result, name: str) -> str:
    if result.variables[name].discrete:
        return "discrete"
    side = result.active.bounds.get(name)
    return f"on its {side} bound" if side else "pinned by limits"


def with_error(mean: float, stderr: float | None) -> str:
    """A text such as ``3.142 ± 0.012``. Both numbers end at the error's second digit."""
    if not (stderr and math.isfinite(stderr) and math.isfinite(mean)):
        return number(mean, 7)
    return f"{_rounded(mean, stderr)} ± {number(stderr, 2)}"


def means_caption(result: Result) -> str:
    if result.replicates:
        return f"The means of {result.replicates:,} confirming runs, with their standard errors"
    return "Estimates of the means, with their standard errors. No run has confirmed them"


def means_table(result: Result, means: Means, most: int) -> Table:
    """A noisy run's objectives, its limited outputs and then its other outputs, a row for each.

    A column that is empty in every row is left out.
    """
    goal, rows = result.goal, list[tuple[str, ...]]()
    titles = goal.titles(result.outputs)
    pairs = zip(means.objectives.tolist(), means.objectives_stderr.tolist(), strict=True)
    for index, (title, (mean, stderr)) in enumerate(zip(titles, pairs, strict=True)):
        ends = None if index else means.intervals.get(None)
        if title not in goal.limits:
            rows.append((title, with_error(mean, stderr), _interval(ends, stderr), "", ""))
    rows += [_limit_row(margins, means) for margins in margins_of(result) if len(margins.values)]
    for name, value in other_outputs(result).items():
        if name not in goal.limits:
            text = _output_with_error(value, means.stderr[name])
            rows.append((one_line(name, LONGEST_NAME), text, "", "", ""))
    header = ("output", "mean", "95 % interval", "limit", "state")
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    shown = [tuple(row[i] for i in used) for row in rows[:most]]
    return Table(shown, [header[i] for i in used], len(rows) - len(shown))


def _limit_row(found: Margins, means: Means) -> tuple[str, ...]:
    """A limit's row in the table of means.

    A vector is given by the element whose interval comes nearest to its limit.
    """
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
    return label, mean, _interval(ends, stderr), str(found.limit_at(at)), state


def _output_with_error(value: float | Array, stderr: Any) -> str:
    largest = float(np.max(stderr, initial=0.0))
    if isinstance(value, float):
        return with_error(value, largest)
    return output_in_full(value, 4) + f" ± up to {number(largest, 2)}" * (largest > 0)


def _interval(ends: tuple[float, float] | None, stderr: float) -> str:
    return " to ".join(_rounded(float(end), stderr) for end in ends) if ends and stderr else ""


def _rounded(value: float, stderr: float) -> str:
    """``value``, rounded at the second significant digit of ``stderr``."""
    digits = 2 + math.floor(math.log10(max(abs(value), stderr))) - math.floor(math.log10(stderr))
    return number(value, min(digits, 17))
