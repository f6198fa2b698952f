"""A point as a table for people: each variable with its value and its bounds."""

from __future__ import annotations

import itertools

from paropt.protocol import Array
from paropt.space import Kind, Space
from paropt.text.formatting import one_line
from paropt.text.tables import Table


def point_table(space: Space, x: Array, most: int) -> Table:
    """The first ``most`` variables."""
    pairs = itertools.islice(zip(space.variables.items(), x.tolist(), strict=True), most)
    rows = [(one_line(name, 60), kind.text(at), _bounds(kind, at)) for (name, kind), at in pairs]
    return Table(rows, ("variable", "value", "bounds"), len(x) - len(rows))


def _bounds(kind: Kind, x: float) -> str:
    if kind.low == kind.high:
        return "fixed"
    side = kind.bound_reached(x)
    return kind.range_text() + (f" (on the {side} bound)" if side else "")
