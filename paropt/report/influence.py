"""The report's section on which variables matter most near the best point.

A table shows what a small step in each variable does to the objective and to the tightest limits.
The figures come from a local model of the points that the run evaluated. See ``result.slopes``.
"""

from __future__ import annotations

import numpy as np

from paropt.display.margins import Margins
from paropt.protocol import Array
from paropt.report.charts import Dots
from paropt.report.markup import Html, note, section, table, tag
from paropt.result import Result
from paropt.result.history import x_in_slabs
from paropt.result.slopes import offsets, quadratic_at, real_variables
from paropt.space.kind import NO_BOUND, Kind
from paropt.text.formatting import LONGEST_NAME, listed, number, one_line
from paropt.text.tables import Table

_STEP = 0.01  # share of a variable's range: within the points nearby, and well above rounding
_MOST_VARIABLES, _MOST_LIMITS, _MOST_CHOICES = 200, 3, 200
_SURE = 4.0  # an effect is given only if it spans this many standard errors
_FOREMOST = 0.7  # the text names the variables with this share of the greatest influence
_SMALL = 0.1  # an effect that is surely below this share of the largest one is called small


class Influence:
    """The effect of a step in each of the variables ``columns`` on each *response*.

    The responses are the objective, and the worst element of each of the ``limits``. The arrays
    have a row for each variable and a column for each response.
    """

    def __init__(self, dots: Dots, columns: list[int], limits: list[Margins]) -> None:
        result, kinds = dots.result, list(dots.result.variables.values())
        there = result.x.copy()
        there[columns] = [_stepped(kinds[i], result.x[i]) for i in columns]
        self.columns, self.steps = columns, (there - result.x)[columns]
        self.responses = [dots.names[0], *(limit.label(limit.worst) for limit in limits)]
        self.changes, self.errors = _effects(result, columns, there, limits)
        self.sure = abs(self.changes) > _SURE * self.errors
        self.largest = abs(self.changes * self.sure).max(axis=0)
        self.shares = abs(self.changes * self.sure) / np.where(self.largest, self.largest, 1)
        self.order: list[int] = np.argsort(-self.shares.sum(axis=1), kind="stable").tolist()
        """The rows, with the variable that matters most first."""

    def cell(self, row: int, response: int) -> str:
        change, error = self.changes[row, response], self.errors[row, response]
        if self.sure[row, response]:
            bar = f'<span class="bar"><i style="width:{self.shares[row, response]:.0%}"></i></span>'
            return Html(f"{bar}{float(f'{change:.2g}'):+g}")
        return "small" if abs(change) + _SURE * error <= _SMALL * self.largest[response] else "?"


def estimate(dots: Dots, found: list[Margins]) -> Influence | None:
    """The influence of the ordered, free variables, or ``None`` if no effect is sure."""
    kinds = list(dots.result.variables.values())
    columns = [i for i in dots.result.space.free.tolist() if kinds[i].ordered]
    if not 0 < len(columns) <= _MOST_VARIABLES:
        return None
    tight = sorted((m for m in found if (m.active | m.broken).any()), key=lambda m: m.urgency)
    influence = Influence(dots, columns, tight[:_MOST_LIMITS])
    return influence if influence.sure.any() else None


def _effects(
    result: Result, columns: list[int], there: Array, limits: list[Margins]
) -> tuple[Array, Array]:
    """The changes and errors as each variable alone moves to its value in ``there``."""
    ledger, shape = result.history.ledger, (len(columns), 1 + len(limits))
    changes, errors = np.zeros(shape), np.full(shape, np.inf)
    scales = offsets(result.space, there, result.x)[columns]
    assert result.row is not None

    def responses(row: int) -> Array:
        outputs = ledger.outputs_at(row) if limits else {}
        values = [np.atleast_1d(outputs[limit.name])[limit.worst] for limit in limits]
        return np.array([ledger.goal.sign * ledger.objectives[0][row], *values])

    for i in range(shape[1]):
        at = (result.history, result.row, np.array(columns), scales)
        if found := quadratic_at(*at, lambda row, i=i: responses(row)[[i]]):  # type: ignore[misc]
            changes[:, i] = found.slopes + found.squares
            errors[:, i] = found.slope_errors + found.square_errors
    if (fit := result.jacobian) is not None and (residuals := result.residuals) is not None:
        # For a fit, the Gauss-Newton model is far more precise than a regression on the objective.
        real, loss = real_variables(result.space), result.goal.loss
        rows, steps = np.searchsorted(columns, real), (there - result.x)[real]
        moves, move_errors = fit.slopes * steps, np.sqrt(np.diag(fit.covariance)) * abs(steps)
        terms = loss.terms(residuals[:, None] + moves) - loss.terms(residuals)[:, None]
        changes[rows, 0] = terms.sum(axis=0)
        # An error in the slopes points anywhere, so only a typical residual lies along it.
        along = np.sqrt(np.mean(loss.terms(residuals)))
        own = move_errors * (2 * (along + np.linalg.norm(moves, axis=0)) + move_errors)
        errors[rows, 0] = np.where(fit.probed, own, np.inf)
    return changes, errors


def influence_section(dots: Dots, found: Influence | None) -> Html:
    """The section for what ``estimate`` has found, or else the reason why it found nothing."""
    space, title = dots.result.space, "What matters near the best point"
    if not dots.result.feasible:
        title = "What matters near the least violating point"
    ordered = sum(space.variables[space.names[i]].ordered for i in space.free)
    if found is None:
        why = "The evaluations near it are too few or too rough to tell."
        if ordered > _MOST_VARIABLES:
            why = f"This is worked out for up to {_MOST_VARIABLES} variables."
        return section(title, note(why if ordered else None), _choices(dots))
    names = [one_line(space.names[i], LONGEST_NAME) for i in found.columns]
    responses = range(len(found.responses))
    rows = [
        (names[row], f"{found.steps[row]:+.3g}", *(found.cell(row, i) for i in responses))
        for row in found.order
    ]
    weights = found.shares.sum(axis=1)
    foremost = [names[row] for row in found.order if weights[row] >= _FOREMOST * weights.max()]
    has_doubt = any("?" in row[2:] for row in rows)
    return section(
        title,
        note(
            f"Most depends on {listed(foremost)}{', as far as the evaluations show' * has_doubt}.",
            f"The table estimates what a step in one variable changes: {_STEP:.0%} of its range,",
            "or of its size if it has no near bounds.",
            "A question mark means that the evaluations are too few to tell."
            if has_doubt
            else None,
        ),
        table(Table(rows, ("variable", "step", *found.responses))),
        _choices(dots),
    )


def _stepped(kind: Kind, x: float) -> float:
    """The value one step above ``x``, or one step below if the upper bound is in the way."""
    low, high, at = map(kind.coordinate, (kind.low, kind.high, x))
    size = max(abs(at), 1.0)
    step = _STEP * (high - low if high - low < NO_BOUND * size else size)
    step = max(1, round(step)) if kind.discrete else step
    target = at + step if at + step <= high else at - step
    return float(kind.decode(np.array([target]), None)[0] if kind.coded else target)


def _choices(dots: Dots) -> Html:
    """The best value found with each choice of each categorical variable, which has no step."""
    result, history = dots.result, dots.result.history
    names, kinds = result.space.names, list(result.variables.values())
    columns = [i for i in result.space.free.tolist() if not kinds[i].ordered][:_MOST_CHOICES]
    if not columns:
        return Html()
    x = np.vstack([slab[:, columns] for slab in x_in_slabs(history)])
    ranked, rows = np.argsort(history.value, kind="stable"), []
    for column, taken in zip(columns, x[ranked].T, strict=True):
        values, firsts, counts = np.unique(taken, return_index=True, return_counts=True)
        for j in np.argsort(firsts)[:_MOST_CHOICES]:
            index = ranked[firsts[j]]
            best = number(history.fun[index], 7) if history.feasible[index] else "none feasible"
            name, choice = one_line(names[column], LONGEST_NAME), kinds[column].text(values[j])
            rows.append((name, choice, best, f"{counts[j]:,}"))
    header = ("variable", "choice", f"best {dots.names[0]}", "evaluations")
    return tag("div", note("The best that was found with each choice:"), table(Table(rows, header)))
