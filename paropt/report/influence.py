"""The report's answer to which variables matter most near the best point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.display.margins import Margins
from paropt.protocol import Array
from paropt.report.dots import Dots
from paropt.report.markup import Html, note, section, table, tag
from paropt.result import Result
from paropt.result.history import x_in_slabs
from paropt.result.slopes import offsets, quadratic_at, real_variables
from paropt.space.kind import NO_BOUND, Kind
from paropt.text.formatting import LONGEST_NAME, listed, number, one_line
from paropt.text.tables import Table

_STEP = 0.01  # of a range: small enough for the points nearby, and large enough to outdo rounding
_MOST_VARIABLES, _MOST_LIMITS, _MOST_CHOICES = 200, 3, 200
_SURE = 4.0  # standard errors that an effect must span to be given
_FOREMOST = 0.7  # of the most influential variable's weight: those above it are named
_SMALL = 0.1  # of the largest effect


class Effects(NamedTuple):
    """Each has a row for each variable and a column for each response."""

    changes: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Influence:
    """A row for each ordered, free variable; a column for the objective and each tight limit."""

    columns: list[int]
    steps: list[float]
    """In the user's units."""

    responses: list[str]
    effects: Effects

    @property
    def sure(self) -> NDArray[np.bool_]:
        return np.abs(self.effects.changes) > _SURE * self.effects.errors

    @property
    def largest(self) -> Array:
        return np.abs(self.effects.changes * self.sure).max(axis=0)

    @property
    def shares(self) -> Array:
        return np.abs(self.effects.changes * self.sure) / np.where(self.largest, self.largest, 1)

    @property
    def order(self) -> list[int]:
        """The rows, from that which matters most."""
        return np.argsort(-self.shares.sum(axis=1), kind="stable").tolist()

    def cell(self, row: int, response: int) -> str:
        change, error = (float(part[row, response]) for part in self.effects)
        if self.sure[row, response]:
            bar = f'<span class="bar"><i style="width:{self.shares[row, response]:.0%}"></i></span>'
            return Html(f"{bar}{float(f'{change:.2g}'):+g}")
        return "small" if abs(change) + _SURE * error <= _SMALL * self.largest[response] else "?"


def estimate(dots: Dots, found: list[Margins]) -> Influence | None:
    """``None`` if the points near the best tell nothing."""
    result, space = dots.result, dots.result.space
    kinds = list(space.variables.values())
    columns = [i for i in space.free.tolist() if kinds[i].ordered]
    if not 0 < len(columns) <= _MOST_VARIABLES:
        return None
    there = result.x.copy()
    there[columns] = [_one_step_from(kinds[i], result.x[i]) for i in columns]
    tight = sorted((m for m in found if (m.active | m.broken).any()), key=lambda m: m.urgency)
    tight = tight[:_MOST_LIMITS]
    names = [dots.names[0], *(m.label(m.worst) for m in tight)]
    steps = (there - result.x)[columns].tolist()
    influence = Influence(columns, steps, names, _effects(result, columns, there, tight))
    return influence if influence.sure.any() else None


def _effects(result: Result, columns: list[int], there: Array, limits: list[Margins]) -> Effects:
    """Of moving each variable to its value in ``there``: on the objective, and on each limit."""
    ledger, shape = result.history.ledger, (len(columns), 1 + len(limits))
    effects = Effects(np.zeros(shape), np.full(shape, np.inf))
    scales = offsets(result.space, there, result.x)[columns]
    assert result.row is not None

    def responses(row: int) -> Array:
        outputs = ledger.outputs_at(row) if limits else {}
        values = [np.atleast_1d(outputs[limit.name])[limit.worst] for limit in limits]
        return np.array([ledger.goal.sign * ledger.objectives[0][row], *values])

    for i in range(shape[1]):
        at = (result.history, result.row, np.array(columns), scales)
        if found := quadratic_at(*at, lambda row, i=i: responses(row)[[i]]):  # type: ignore[misc]
            effects.changes[:, i] = found.slopes + found.squares
            effects.errors[:, i] = found.slope_errors + found.square_errors
    if (fit := result.jacobian) is not None and (residuals := result.residuals) is not None:
        # A fit's slopes tell its curvature too (Gauss-Newton), far better than its sums of squares.
        real, loss = real_variables(result.space), result.goal.loss
        rows, steps = np.searchsorted(columns, real), (there - result.x)[real]
        moves, doubts = fit.slopes * steps, np.sqrt(np.diag(fit.covariance)) * abs(steps)
        terms = loss.terms(residuals[:, None] + moves) - loss.terms(residuals)[:, None]
        effects.changes[rows, 0] = terms.sum(axis=0)
        along = np.sqrt(np.mean(loss.terms(residuals)))  # an error has no reason to align
        errors = doubts * (2 * (along + np.linalg.norm(moves, axis=0)) + doubts)
        effects.errors[rows, 0] = np.where(fit.probed, errors, np.inf)
    return effects


def influence_section(dots: Dots, found: Influence | None) -> Html:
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
            f"Most depends on {listed(foremost)}{', as far as the points tell' * has_doubt}.",
            f"The table estimates what a step in one variable changes: {_STEP:.0%} of its range,",
            "or of its size if it has no near bounds.",
            "A question mark stands where the evaluations do not tell." if has_doubt else None,
        ),
        table(Table(rows, ("variable", "step", *found.responses))),
        _choices(dots),
    )


def _one_step_from(kind: Kind, x: float) -> float:
    """Upwards, unless the bound is in the way."""
    low, high, at = map(kind.coordinate, (kind.low, kind.high, x))
    size = max(abs(at), 1.0)
    step = _STEP * (high - low if high - low < NO_BOUND * size else size)
    step = max(1, round(step)) if kind.discrete else step
    target = at + step if at + step <= high else at - step
    return float(kind.decode(np.array([target]), None)[0] if kind.coded else target)


def _choices(dots: Dots) -> Html:
    """Names have no step between them, so each is given the best that was found with it."""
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
