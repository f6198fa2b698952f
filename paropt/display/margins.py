"""How a point stands to each limit: its margin, and whether the limit is active or broken."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from paropt.display.by_case import Origin, origin
from paropt.goal import Limit
from paropt.protocol import Array
from paropt.result import Result
from paropt.text.formatting import LONGEST_NAME, counted, number, one_line
from paropt.text.tables import Table


@dataclass(frozen=True, eq=False)
class Margins:
    """One limit at one point. Each array has an entry for each element of the output."""

    name: str
    limit: Limit
    is_vector: bool
    values: Array
    margins: Array
    """The distance to the nearer end, with its tolerance. It is negative beyond the end."""

    sizes: Array
    """What a margin is compared with, so that units do not count."""

    active: NDArray[np.bool_]
    origin: Origin | None
    """``None`` in a run with no cases."""

    @cached_property
    def broken(self) -> NDArray[np.bool_]:
        return self.margins < 0

    @cached_property
    def worst(self) -> int:
        return self.tightest(1)[0]

    @cached_property
    def urgency(self) -> tuple[bool, bool, float]:
        """Sorts the broken first, then the active, then by the room that is left."""
        least = float(self._shares[self.worst]) if len(self.values) else np.inf
        return not self.broken.any(), not self.active.any(), least

    def label(self, element: int) -> str:
        """With cases, an element is counted within its case."""
        place = self.origin.of(element)[1] if self.origin else element
        is_indexed = self.is_vector and place is not None
        return one_line(self.name, LONGEST_NAME) + (f"[{place}]" if is_indexed else "")

    def case(self, element: int) -> str | None:
        return self.origin.of(element)[0] if self.origin else None

    @property
    def header(self) -> tuple[str, ...]:
        return "limit on", *self._with_case("case"), "value", "limit", "margin", "state"

    def _with_case(self, text: str | None) -> list[str]:
        return [] if self.origin is None else [one_line(text or "", LONGEST_NAME)]

    def limit_at(self, element: int) -> Limit:
        ends = (float(np.broadcast_to(end, len(self.values))[element]) for end in self.limit.ends)
        low, high = (end if np.isfinite(end) else None for end in ends)
        return Limit(low, high, self.limit.tolerance)

    def cells(self, element: int) -> tuple[str, ...]:
        limit, margin = self.limit_at(element), float(self.margins[element])
        state = "BROKEN" if margin < 0 else "active" if self.active[element] else ""
        is_open = limit.low is None and limit.high is None
        return (
            self.label(element),
            *self._with_case(self.case(element)),
            number(float(self.values[element]), 7),
            "none" if is_open else str(limit),
            "" if is_open else number(margin, 3),
            state,
        )

    def row(self) -> tuple[str, ...]:
        """A vector is given by its worst element."""
        if not len(self.values):
            name = one_line(self.name, LONGEST_NAME)
            return name, *self._with_case(None), "empty", str(self.limit), "", ""
        cells = self.cells(self.worst)
        if not self.is_vector:
            return cells
        states = _states(int(self.broken.sum()), int(self.active.sum())).replace("broken", "BROKEN")
        return *cells[:-1], f"worst of {len(self.values):,}: {states}"

    def tightest(self, most: int) -> list[int]:
        return np.lexsort((self._shares, ~(self.broken | self.active)))[:most].tolist()

    @cached_property
    def _shares(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.margins == 0, 0.0, self.margins / self.sizes)


def margins_of(result: Result) -> list[Margins]:
    """At the best point, in the order in which the limits were given."""
    if not (result.params and result.goal.limits):
        return []
    with np.errstate(all="ignore"):
        return [_margins(result, name) for name in result.goal.limits]


def limits_table(found: list[Margins], most: int) -> Table:
    """If there are too many, those with the least room."""
    shown = found if len(found) <= most else sorted(found, key=lambda m: m.urgency)[:most]
    return Table([margins.row() for margins in shown], found[0].header, len(found) - len(shown))


def limits_count(found: list[Margins]) -> str:
    """Each element of a vector counts as a limit."""
    broken, active = (sum(int(getattr(m, s).sum()) for m in found) for s in ("broken", "active"))
    return f"{counted(sum(len(m.values) for m in found), 'limit')}, {_states(broken, active)}"


def _states(broken: int, active: int) -> str:
    states = [f"{broken:,} broken"] * bool(broken) + [f"{active:,} active"] * bool(active)
    return ", ".join(states) or "none active"


def _margins(result: Result, name: str) -> Margins:
    limit, value = result.goal.limits[name], result.outputs[name]
    values, (lower, upper) = np.atleast_1d(value), limit.edges
    margins = np.minimum(values - lower, upper - values)
    sizes = np.where(values - lower < upper - values, *limit.sizes)
    active = (margins >= 0) & result.active.limits[name]
    where = origin(result, name) if result.goal.cases else None
    return Margins(name, limit, not isinstance(value, float), values, margins, sizes, active, where)
