"""A result's objectives, outputs, minima and front in the study's own names."""

from __future__ import annotations

import itertools

import numpy as np

from paropt.evaluation import Outputs
from paropt.protocol import Array
from paropt.result import Result
from paropt.result.history import objectives, x_in_slabs
from paropt.space import Space
from paropt.text.formatting import counted, listed, number, one_line
from paropt.text.tables import Table

_WRITTEN_OUT = 4  # elements of a vector; a longer one is given by its range


def other_outputs(result: Result) -> Outputs:
    """The best point's, without the objectives. The limited ones come first.

    An output's values in single cases are left out, unless they are limited.
    """
    outputs, shown = result.outputs, result.goal.optimized(result.outputs)
    wholes = result.goal.cases.without_parts(outputs, outputs)
    names = dict.fromkeys([*result.goal.limits, *wholes] if outputs else ())
    return {name: outputs[name] for name in names if name not in shown}


def output_text(value: float | Array, digits: int = 6) -> str:
    """A vector is given by its range."""
    values = np.atleast_1d(value)
    if not len(values):
        return "empty"
    ends = (number(float(pick.reduce(values)), digits) for pick in (np.fmin, np.fmax))
    return " to ".join(dict.fromkeys(ends))


def output_in_full(value: float | Array, digits: int = 6) -> str:
    if isinstance(value, float):
        return number(value, digits)
    if len(value) <= _WRITTEN_OUT:
        return f"[{', '.join(number(element, digits) for element in value.tolist())}]"
    missing = int(np.isnan(value).sum())
    counts = counted(len(value), "value") + (f", {missing:,} NaN" if missing else "")
    return f"{output_text(value, digits)} ({counts})"


def point_texts(space: Space, x: Array, most: int) -> dict[str, str]:
    """The first ``most`` variables, by name."""
    first = itertools.islice(space.variables.items(), most)
    return {name: kind.text(at) for (name, kind), at in zip(first, x[:most].tolist(), strict=True)}


def minima_text(result: Result) -> str | None:
    if result.goal.is_front or not result.minima[1:]:
        return None
    values = listed([number(m.fun, 6) + " (cut short)" * (not m.converged) for m in result.minima])
    return f"{len(result.minima):,} distinct {'maxima' if result.maximize else 'minima'}: {values}"


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most so many, with the first and the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def front_table(result: Result, indices: np.ndarray, most_variables: int) -> Table:
    """Of the points at these places in the history."""
    history, rows = result.history, []
    points = (x for slab in x_in_slabs(history, indices) for x in slab)
    for values, x in zip(objectives(history)[indices].tolist(), points, strict=True):
        variables = point_texts(result.space, x, most_variables)
        rows.append((*(number(value, 6) for value in values), *variables.values()))
    aims = zip(result.goal.titles(result.outputs), result.goal.signs, strict=True)
    header = [f"{name} ({'min' if sign > 0 else 'max'})" for name, sign in aims]
    header += [one_line(name, 30) for name in result.space.names[:most_variables]]
    return Table(rows, header)
