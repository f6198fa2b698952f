"""A point's outputs case by case, and the case from which a value comes."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.display.wording import output_in_full
from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.result import Result
from paropt.text.formatting import LONGEST_NAME, one_line
from paropt.text.tables import Table


@dataclass(frozen=True)
class Origin:
    """The cases that the elements of an output or a formula come from."""

    cases: Sequence[str] = ()
    """It is empty for a value that mixes the cases, as a mean does."""

    edges: Sequence[int] = ()
    """The element at which each case begins, and then the number of elements."""

    def of(self, element: int) -> tuple[str | None, int | None]:
        """An element's case, and its place within that case's vector unless it is alone there."""
        if not self.cases:
            return None, element
        index = bisect.bisect_right(self.edges, element) - 1
        first, end = self.edges[index : index + 2]
        return self.cases[index], element - first if end - first > 1 else None


def origin(result: Result, name: str) -> Origin:
    """The cases from which an output or a formula has its value at the best point.

    A formula is worked out on each case alone. If the results, joined, equal the formula's value,
    each element belongs to its case. If the value is one number that only some cases give, as a
    maximum is, it belongs to the first such case. Otherwise the formula mixes the cases.
    """
    cases, whole = result.goal.cases, np.atleast_1d(result.outputs[name])
    if name not in result.goal.formulas.written and (case := cases.split(name)[1]):
        return Origin([case], [0, len(whole)])
    parts = [np.atleast_1d(part) for part in _in_each_case(result, name)]
    if len(parts) != len(cases):
        return Origin()
    if np.array_equal(np.concatenate(parts), whole, equal_nan=True):
        return Origin(cases.names, [0, *itertools.accumulate(map(len, parts))])
    pairs = zip(cases.names, parts, strict=True)
    alike = [case for case, part in pairs if len(whole) == 1 and np.array_equal(part, whole)]
    return Origin(alike[:1], [0, 1]) if 0 < len(alike) < len(cases) else Origin()


def _in_each_case(result: Result, name: str) -> list[Any]:
    goal, outputs = result.goal, result.outputs
    if name in goal.formulas.written:
        return goal.formulas.by_case(name, outputs | result.space.fields(result.x))
    return [outputs[part] for part in goal.cases.of_each(name) if part in outputs]


def case_table(goal: Goal, outputs: Outputs, most: int, most_outputs: int) -> Table:
    """A row for each of the first ``most`` cases. A fit has each case's sum of squares too."""
    cases = goal.cases
    splits = (cases.split(name) for name in outputs if name not in goal.formulas.written)
    names = dict.fromkeys(name for name, case in splits if case)
    shown, misfits = list(names)[:most_outputs], sums_of_squares(goal, outputs)
    rows = []
    for case in cases.names[:most]:
        values = [outputs.get(f"{name}.{case}") for name in shown]
        values += [misfits.get(case)] * bool(misfits)
        texts = ("" if value is None else output_in_full(value) for value in values)
        rows.append((one_line(case, LONGEST_NAME), *texts))
    header = ["case", *(one_line(name, 30) for name in shown), *["sum of squares"] * bool(misfits)]
    return Table(rows, header, len(cases) - len(rows))


def sums_of_squares(goal: Goal, outputs: Outputs) -> dict[str, float]:
    """The sum of squares of each case that has residuals of its own."""
    sums: dict[str, float] = {}
    for curve in goal.curves(outputs) if goal.least_squares else ():
        if case := goal.cases.split(curve.name)[1]:
            sums[case] = sums.get(case, 0.0) + float(np.square(curve.residuals).sum())
    return sums
