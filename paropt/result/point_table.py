"""A point as a table for people: each variable with its value, standard error and bounds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

from paropt.protocol import Array
from paropt.space import Space
from paropt.text.formatting import LONGEST_NAME, number, one_line
from paropt.text.tables import Table


def point_table(
    space: Space, x: Array, most: int, bounds: Mapping[str, str], stderr: Array | None
) -> Table:
    """The first ``most`` variables. ``bounds`` has the side of each active bound."""
    rows = []
    for i, (name, kind) in enumerate(itertools.islice(space.variables.items(), most)):
        is_fixed, side = kind.low == kind.high, bounds.get(name)
        error = [] if stderr is None else ["" if is_fixed else _error_text(stderr[i])]
        ends = kind.range_text() + (f" (on the {side} bound)" if side else "")
        value = kind.text(float(x[i]))
        rows.append((one_line(name, LONGEST_NAME), value, *error, "fixed" if is_fixed else ends))
    header = ("variable", "value", *["standard error"] * (stderr is not None), "bounds")
    return Table(rows, header, len(x) - len(rows))


def _error_text(error: float) -> str:
    if math.isfinite(error):
        return number(error, 3)
    return "held" if math.isnan(error) else "not determined"
