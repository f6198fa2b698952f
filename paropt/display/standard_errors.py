"""How well a fit's data determine its variables, in tables and sentences."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.result import Result
from paropt.result.jacobian import MOST_VARIABLES
from paropt.result.point_table import point_table
from paropt.result.uncertainty import Uncertainty
from paropt.text.formatting import LONGEST_NAME, counted, listed, number, one_line
from paropt.text.tables import Table


def uncertainty_of(result: Result) -> Uncertainty | None:
    """``result.uncertainty``, without the work where it is plain that there is none."""
    return None if not result.goal.least_squares or _obstacle(result) else result.uncertainty


def why_no_errors(result: Result) -> str | None:
    """``None`` unless it is a fit without standard errors."""
    if not result.goal.least_squares or uncertainty_of(result) is not None:
        return None
    why = _obstacle(result) or (
        "the evaluations near the best point are too few or too noisy to show that it is a "
        "minimum. More evaluations, or more digits in the model's output, may give them"
    )
    return f"There are no standard errors: {why}."


def variables_table(result: Result, most: int) -> Table:
    """The best point, with a column of standard errors if there are any."""
    table, found = point_table(result.space, result.x, most), uncertainty_of(result)
    if found is None:
        return table
    kinds, errors = result.variables.values(), found.stderr.tolist()
    rows = [
        (*row[:2], "" if kind.low == kind.high else _error_text(error), *row[2:])
        for row, kind, error in zip(table.rows, kinds, errors, strict=False)
    ]
    return Table(rows, (*table.header[:2], "standard error", *table.header[2:]), table.left_out)


def fit_notes(result: Result) -> list[str]:
    """The size of the misfit, and what the standard errors leave out."""
    if result.residuals is None:
        return []
    count, found = len(result.residuals), uncertainty_of(result)
    spread = number(math.sqrt(result.fun / count), 4)
    notes = [f"{counted(count, 'residual')}, with a root mean square of {spread}."]
    if found is None:
        return [*notes, str(why_no_errors(result))]
    if found.held:
        held = _names([f"{one_line(n, LONGEST_NAME)} ({_hold(result, n)})" for n in found.held])
        notes.append(f"Held, with no standard error: {held}. The other errors take that as exact.")
    if found.limited:
        notes.append("The standard errors take the active limits as exact.")
    return notes


def correlations(result: Result) -> tuple[list[str], Array]:
    """Of the variables that have a standard error: their names, and the matrix."""
    found = uncertainty_of(result)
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
    if real > MOST_VARIABLES:
        return f"they are worked out for up to {MOST_VARIABLES} variables, and there are {real:,}"
    return None if real else "every variable is discrete or fixed"


def _error_text(error: float) -> str:
    if math.isfinite(error):
        return number(error, 3)
    return "held" if math.isnan(error) else "not determined"


def _hold(result: Result, name: str) -> str:
    kind = result.variables[name]
    if kind.discrete:
        return "discrete"
    side = kind.bound_reached(result.params[name])
    return f"on its {side} bound" if side else "pinned by limits"


def _names(names: list[str]) -> str:
    return listed(names, 20)
