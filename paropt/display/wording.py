"""Texts and tables for a result's outputs, minima, front and cases, in the user's own names."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.protocol import Array
from paropt.result import Result
from paropt.space import Space
from paropt.text.formatting import LONGEST_NAME, counted, listed, number, one_line
from paropt.text.tables import Table

_WRITTEN_OUT = 4
"""A vector of more elements than this is given by its range."""


def other_outputs(result: Result) -> Outputs:
    """The best point's outputs apart from the objectives, with the limited ones first.

    An output's values in single cases, such as ``drag.gust``, are left out unless they are limited.
    """
    outputs, shown = result.outputs, result.goal.optimized(result.outputs)
    wholes = result.goal.cases.without_parts(outputs, outputs)
    names = dict.fromkeys([*result.goal.limits, *wholes] if outputs else ())
    return {name: outputs[name] for name in names if name not in shown}


def output_text(value: float | Array, digits: int = 6) -> str:
    """A number, or the range of a vector."""
    values = np.atleast_1d(value)
    if not len(values):
        return "empty"
    ends = (number(float(pick.reduce(values)), digits) for pick in (np.fmin, np.fmax))
    return " to ".join(dict.fromkeys(ends))


def output_in_full(value: float | Array, digits: int = 6) -> str:
    """A number, the elements of a short vector, or the range and the length of a long vector."""
    if isinstance(value, float):
        return number(value, digits)
    if len(value) <= _WRITTEN_OUT:
        return f"[{', '.join(number(element, digits) for element in value.tolist())}]"
    missing = int(np.isnan(value).sum())
    counts = counted(len(value), "value") + (f", {missing:,} NaN" if missing else "")
    return f"{output_text(value, digits)} ({counts})"


def point_texts(space: Space, x: Array, most: int) -> dict[str, str]:
    """The values of the first ``most`` variables as texts, by the variables' names."""
    first = itertools.islice(space.variables.items(), most)
    return {name: kind.text(at) for (name, kind), at in zip(first, x[:most].tolist(), strict=True)}


def minima_text(result: Result) -> str | None:
    """A line that lists the values of the distinct minima, if the run has found several."""
    if result.goal.is_front or not result.minima[1:]:
        return None
    values = listed([number(m.fun, 6) + " (cut short)" * (not m.converged) for m in result.minima])
    return f"{len(result.minima):,} distinct {'maxima' if result.maximize else 'minima'}: {values}"


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` evenly spaced items, including the first and the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def front_table(result: Result, indices: np.ndarray, most_variables: int) -> Table:
    """The objectives and the variables of the points at these indices in the history."""
    history, rows = result.history, []
    for values, x in zip(history.objectives[indices], history.points(indices), strict=True):
        variables = point_texts(result.space, x, most_variables)
        rows.append((*(number(value, 6) for value in values), *variables.values()))
    names = [one_line(name, 30) for name in result.space.names[:most_variables]]
    return Table(rows, titles_with_aims(result) + names)


def titles_with_aims(result: Result) -> list[str]:
    """Each objective's name with its direction, as in ``mass (min)``."""
    aims = zip(result.goal.titles(result.outputs), result.goal.signs, strict=True)
    return [f"{name} ({'min' if sign > 0 else 'max'})" for name, sign in aims]


@dataclass(frozen=True)
class Origin:
    """The cases that the elements of an output or a formula come from."""

    cases: Sequence[str] = ()
    """The names of the cases. There are none for a value that mixes the cases, as a mean does."""

    edges: Sequence[int] = ()
    """The element at which each case begins, and then the number of elements."""

    def of(self, element: int) -> tuple[str | None, int | None]:
        """An element's case, and its index within that case unless the case has only one."""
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
    goal, outputs = result.goal, result.outputs
    cases, whole = goal.cases, np.atleast_1d(outputs[name])
    if name in goal.formulas.written:
        by_case = goal.formulas.by_case(name, outputs | result.space.fields(result.x))
    elif case := cases.split(name)[1]:
        return Origin([case], [0, len(whole)])
    else:
        by_case = [outputs[part] for part in cases.of_each(name) if part in outputs]
    parts = [np.atleast_1d(part) for part in by_case]
    if len(parts) != len(cases):
        return Origin()
    if np.array_equal(np.concatenate(parts), whole, equal_nan=True):
        return Origin(cases.names, [0, *itertools.accumulate(map(len, parts))])
    pairs = zip(cases.names, parts, strict=True)
    alike = [case for case, part in pairs if len(whole) == 1 and np.array_equal(part, whole)]
    return Origin(alike[:1], [0, 1]) if 0 < len(alike) < len(cases) else Origin()


def case_table(goal: Goal, outputs: Outputs, most: int, most_outputs: int) -> Table:
    """The outputs of the first ``most`` cases, a row for each, with a fit's sum of squares."""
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
