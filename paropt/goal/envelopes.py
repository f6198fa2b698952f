"""Takes a formula such as ``max(abs(v))`` apart into the numbers of which it is the largest.

The largest of several smooth functions has a kink wherever two of them cross, and a worst case
usually has its minimum on such a kink. A solver that gets these functions, the *elements*, can
model each of them. The elements of ``2 * max(abs(v)) + c`` are those of ``2 * v + c`` and of ``-2 *
v + c``.

The module works on a formula's steps, which are in postfix order. So the last step is the outermost
operation, and each operand is a run of steps before it.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.errors import ObjectiveError
from paropt.goal.formulas import Formula, Formulas, Step
from paropt.goal.functions import FUNCTIONS, OPERATORS
from paropt.protocol import INFEASIBLE, Array

_MAXIMA = {
    1.0: (FUNCTIONS["max"].call, FUNCTIONS["maximum"].call),
    -1.0: (FUNCTIONS["min"].call, FUNCTIONS["minimum"].call),
}
"""For each sign, the functions that are a maximum when multiplied by it: -min(v) is max(-v)."""

Steps = tuple[Step, ...]
Piece = tuple[float, Formula, Steps]
"""An argument of a maximum: a factor of 1 or -1, a formula, and some of that formula's steps."""


@dataclass(frozen=True)
class Envelope:
    """The value of the formula ``name``, times ``sign``, is the largest of its ``elements``."""

    name: str
    sign: float
    formula: Formula
    pieces: list[Piece]
    around: tuple[Steps, Steps]
    """The steps before and after the maximum, which add to it or scale it."""

    def elements(self, values: Mapping[str, Any], count: int | None = None) -> Array:
        """The elements at a point whose outputs and fields are ``values``.

        If a vector has changed its length, the elements are cut or padded to ``count``. The largest
        is always kept.
        """
        try:
            with np.errstate(all="ignore"):
                parts = [
                    factor * _value(each, steps, values) for factor, each, steps in self.pieces
                ]
                inner: Any = np.hstack(parts)
                before, after = self.around
                whole = self.sign * self.formula.part((*before, inner, *after), values)
        except ObjectiveError:  # a piece of a formula that can be worked out only case by case
            whole = self.sign * values[self.name]
        elements = np.maximum(np.atleast_1d(whole), -INFEASIBLE)
        if count is None or count == len(elements):
            return elements
        if count < len(elements):
            return elements[np.sort(np.argsort(-elements, kind="stable")[:count])]
        return np.pad(elements, (0, count - len(elements)), "minimum")


def envelope(formulas: Formulas, name: str | None, sign: float) -> Envelope | None:
    """The envelope of ``sign`` times the formula ``name``, or ``None`` if it has none.

    The search goes inwards from the outermost operation, through sums and constant factors, until
    it meets a maximum. Of a sum of several maxima, only the first is taken apart.
    """
    if name not in formulas.parsed:
        return None
    formula, seen = formulas.parsed[name], set()
    pending: list[tuple[float, Steps, Steps, Steps]] = [(sign, (name,), (), ())]
    while pending:
        factor, steps, before, after = pending.pop()
        if (factor, steps) in seen:
            continue
        seen.add((factor, steps))
        if pieces := _pieces(formulas, (factor, formula, steps)):
            unsigned = (factor, (OPERATORS[ast.Mult], 2))
            return Envelope(name, sign, formula, pieces, (before, (*unsigned, *after)))
        if isinstance(steps[-1], str) and steps[-1] in formulas.parsed:
            pending.append((factor, tuple(formulas.parsed[steps[-1]].steps), before, after))
        for slope, operand, left, right in _monotonic_operands(steps):
            pending.append((factor * slope, operand, before + left, right + after))
    return None


def _monotonic_operands(steps: Steps) -> Iterator[tuple[float, Steps, Steps, Steps]]:
    """Yields the operands in which the last step is monotonic, from right to left.

    Each comes as: 1 if the step rises with it or -1 if it falls, its own steps, the steps before
    it, and the steps after it.
    """
    last = steps[-1]
    function: Any = last[0] if isinstance(last, tuple) else None
    if function is OPERATORS[ast.USub]:
        yield -1.0, steps[:-1], (), (last,)
    elif function in (OPERATORS[op] for op in (ast.Add, ast.Sub, ast.Mult, ast.Div)):
        right, left = _operands(steps)
        slopes = {
            OPERATORS[ast.Add]: (1.0, 1.0),
            OPERATORS[ast.Sub]: (1.0, -1.0),
            OPERATORS[ast.Mult]: (_sign(right), _sign(left)),
            OPERATORS[ast.Div]: (_sign(right), 0.0),
        }[function]
        if slopes[1]:
            yield slopes[1], right, left, (last,)
        if slopes[0]:
            yield slopes[0], left, (), (*right, last)


def _sign(steps: Steps) -> float:
    """The sign of a number that is written out, and 0 for anything else."""
    if not isinstance(steps[0], float) or steps[1:] not in ((), ((OPERATORS[ast.USub], 1),)):
        return 0.0
    return float(np.sign(steps[0])) * (-1.0 if steps[1:] else 1.0)


def _pieces(formulas: Formulas, whole: Piece) -> list[Piece]:
    """The pieces of which ``whole`` is the maximum. There are none if it is no maximum.

    Nested maxima are flattened, and ``abs(v)`` within one counts as ``max(v, -v)``.
    """
    pending, pieces, seen, is_extreme = [whole], [], set(), False
    while pending:
        factor, formula, steps = piece = pending.pop()
        if (factor, steps) in seen:
            continue
        seen.add((factor, steps))
        last = steps[-1]
        function = last[0] if isinstance(last, tuple) else None
        if isinstance(last, str) and last in formulas.parsed:
            pending.append((factor, formulas.parsed[last], tuple(formulas.parsed[last].steps)))
        elif function in _MAXIMA[factor]:
            pending += [(factor, formula, operand) for operand in _operands(steps)]
            is_extreme = True
        elif function is FUNCTIONS["abs"].call and factor > 0:
            pending += [(-1.0, formula, steps[:-1]), (1.0, formula, steps[:-1])]
        elif function is OPERATORS[ast.USub]:
            pending.append((-factor, formula, steps[:-1]))
        else:
            pieces.append(piece)
    return pieces if is_extreme else []


def _value(formula: Formula, steps: Steps, values: Mapping[str, Any]) -> Any:
    """The value of some steps. A whole formula's value is looked up, and not worked out again."""
    is_whole = steps == tuple(formula.steps)
    return values[formula.name] if is_whole else formula.part(steps, values)


def _operands(steps: Steps) -> list[Steps]:
    """The operands of the last step, from the last operand to the first."""
    operands, end, needed = [], len(steps) - 1, 1
    for at in reversed(range(end)):
        step = steps[at]
        needed += (step[1] if isinstance(step, tuple) else 0) - 1
        if not needed:
            operands.append(steps[at:end])
            end, needed = at, 1
    return operands
