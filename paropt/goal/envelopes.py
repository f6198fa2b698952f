"""Sees through a formula such as ``max(abs(v))`` to the numbers of which it is the largest.

The largest of several smooth functions has a kink wherever two of them cross, and a worst case
usually has its minimum on such a kink. A solver that gets the *elements* can model each of them.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.errors import ObjectiveError
from paropt.goal.formulas import Formula, Formulas, Step
from paropt.goal.functions import FUNCTIONS, OPERATORS
from paropt.protocol import INFEASIBLE, Array

_OPENED = {
    1.0: (FUNCTIONS["max"].call, FUNCTIONS["maximum"].call),
    -1.0: (FUNCTIONS["min"].call, FUNCTIONS["minimum"].call),
}
"""By the sign: the functions whose value, times that sign, is the largest of their arguments'."""

Steps = tuple[Step, ...]


@dataclass(frozen=True)
class Envelope:
    """The value of the formula ``name``, times ``sign``, is the largest element of all pieces."""

    name: str
    sign: float
    pieces: list[tuple[float, Formula, Steps]]
    """Each is a factor of 1 or -1, and a part of a formula."""

    def elements(self, values: Mapping[str, Any], count: int | None = None) -> Array:
        """Exactly ``count`` of them, even if a vector changes its length. The largest stays."""
        try:
            with np.errstate(all="ignore"):
                parts = [
                    factor * _value(each, steps, values) for factor, each, steps in self.pieces
                ]
        except ObjectiveError:  # a piece of a formula that can be worked out only case by case
            parts = [self.sign * values[self.name]]
        elements = np.maximum(np.hstack(parts), -INFEASIBLE)
        if count is None or count == len(elements):
            return elements
        if count < len(elements):
            return elements[np.sort(np.argsort(-elements, kind="stable")[:count])]
        return np.pad(elements, (0, count - len(elements)), "minimum")


def envelope(formulas: Formulas, name: str | None, sign: float) -> Envelope | None:
    """``None`` unless ``name`` is a formula that, times ``sign``, is a maximum."""
    if name not in formulas.parsed:
        return None
    formula = formulas.parsed[name]
    pending: list[tuple[float, Formula, Steps]] = [(sign, formula, tuple(formula.steps))]
    pieces, seen, is_extreme = [], set(), False
    while pending:
        factor, formula, steps = piece = pending.pop()
        if (factor, steps) in seen:
            continue
        seen.add((factor, steps))
        last = steps[-1]
        function = last[0] if isinstance(last, tuple) else None
        if isinstance(last, str) and last in formulas.parsed:
            pending.append((factor, formulas.parsed[last], tuple(formulas.parsed[last].steps)))
        elif function in _OPENED[factor]:
            pending += [(factor, formula, operand) for operand in _operands(steps)]
            is_extreme = True
        elif function is FUNCTIONS["abs"].call and factor > 0:
            pending += [(-1.0, formula, steps[:-1]), (1.0, formula, steps[:-1])]
        elif function is OPERATORS[ast.USub]:
            pending.append((-factor, formula, steps[:-1]))
        else:
            pieces.append(piece)
    return Envelope(str(name), sign, pieces) if is_extreme else None


def _value(formula: Formula, steps: Steps, values: Mapping[str, Any]) -> Any:
    is_whole = len(steps) == len(formula.steps)
    return values[formula.name] if is_whole else formula.part(steps, values)


def _operands(steps: Steps) -> list[Steps]:
    """Those of the last step, from the last operand to the first."""
    operands, end, needed = [], len(steps) - 1, 1
    for at in reversed(range(end)):
        step = steps[at]
        needed += (step[1] if isinstance(step, tuple) else 0) - 1
        if not needed:
            operands.append(steps[at:end])
            end, needed = at, 1
    return operands
