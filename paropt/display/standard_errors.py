"""How well a fit's data determine its variables, in tables and sentences."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.result import Result
from paropt.result.slopes import MOST_VARIABLES
from paropt.text.formatting import LONGEST_NAME, counted, listed, number, one_line
from paropt.text.tables import Table

_TIED = 0.98  # a correlation at which fixing one variable makes the other's error 5 times smaller


def why_no_errors(result: Result) -> str | None:
    """``None`` unless it is a fit without standard errors."""
    if not result.goal.least_squares or result.uncertainty is not None:
        return None
    why = _obstacle(result) or (
        "the evaluations near the best point are too few or too noisy to show that it is a "
        "minimum. More evaluations, or more digits in the model's output, may give them"
    )
    if result.goal.loss.is_robust and not _obstacle(result):
        why += ", and so may an f_scale that is no smaller than the noise"
    return f"There are no standard errors: {why}."


def fit_notes(result: Result) -> list[str]:
    """The size of the misfit, and what the standard errors leave out."""
    if result.residuals is None:
        return []
    count, found = len(result.residuals), result.uncertainty
    spread = number(math.sqrt(np.mean(result.residuals**2)), 4)
    notes = [f"{counted(count, 'residual')}, with a root mean square of {spread}."]
    if result.means:
        notes.append(
            "These are the mean residuals, which the fit makes small. Their sum of squares is "
            f"{number(float(np.sum(result.residuals**2)), 4)}. The table has the mean over single "
            "runs, which also holds the variance of their noise."
        )
    if found is None:
        return [*notes, str(why_no_errors(result))]
    if found.held:
        held = listed([f"{one_line(n, LONGEST_NAME)} ({_hold(result, n)})" for n in found.held], 20)
        notes.append(f"Held, with no standard error: {held}. The other errors take that as exact.")
    if found.limited:
        notes.append("The standard errors take the active limits as exact.")
    if result.goal.absolute_sigma:
        notes.append("The standard errors follow from the given sigma, and not from the misfit.")
    names, matrix = correlations(result)
    pairs = np.argwhere(np.triu(abs(matrix) > _TIED, 1))
    if len(pairs):
        tied = listed([f"{names[i]} and {names[j]}" for i, j in pairs], 3)
        notes.append(
            f"The correlation of {tied} is near 1 or -1: the data fix a combination of the two far "
            "better than either. Quote the correlation with their errors."
        )
    return notes


def correlations(result: Result) -> tuple[list[str], Array]:
    """Of the variables that have a standard error: their names, and the matrix."""
    found = result.uncertainty
    if found is None:
        return [], np.empty((0, 0))
    known = np.flatnonzero(np.isfinite(np.diag(found.correlation)))
    names = [one_line(result.space.names[i], 30) for i in known]
    return names, found.correlation[np.ix_(known, known)]


def correlation_table(result: Result, most: int) -> Table | None:
    """The matrix's lower half for up to ``most`` variables, and else the strongest pairs."""
    names, matrix = correlations(result)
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


def _obstacle(result: Result) -> str | None:
    real = int((~result.space.integer[result.space.free]).sum())
    if not result.params:
        return "no evaluation has succeeded"
    if not result.feasible:
        return "no point met every limit"
    if result.goal.noisy:
        return "the noise hides the slopes. Fit again from here with a fixed seed and without noisy"
    if real > MOST_VARIABLES:
        return f"they are worked out for up to {MOST_VARIABLES} variables, and there are {real:,}"
    return None if real else "every variable is discrete or fixed"


def _hold(result: Result, name: str) -> str:
    if result.variables[name].discrete:
        return "discrete"
    side = result.active.bounds.get(name)
    return f"on its {side} bound" if side else "pinned by limits"
