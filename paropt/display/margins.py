"""The limits at the best point: each one's margin, and whether it is active or broken."""

from __future__ import annotations

import numpy as np

from paropt.display.wording import origin
from paropt.goal import Limit
from paropt.result import Result
from paropt.text.formatting import LONGEST_NAME, counted, number, one_line
from paropt.text.tables import Table


class Margins:
    """One limit at the best point. Each array has an entry for each element of the output."""

    @np.errstate(all="ignore")
    def __init__(self, result: Result, name: str) -> None:
        self.name, self.limit = name, result.goal.limits[name]
        self.is_vector = not isinstance(result.outputs[name], float)
        self.values = np.atleast_1d(result.outputs[name])
        above_lower = self.values - self.limit.edges[0]
        below_upper = self.limit.edges[1] - self.values
        self.margins = np.minimum(above_lower, below_upper)
        """The distance to the nearer end, including the tolerance. It is negative beyond it."""

        self.broken = self.margins < 0
        self.active = (self.margins >= 0) & result.active.limits[name]
        self.origin = origin(result, name) if result.goal.cases else None
        sizes = np.where(above_lower < below_upper, *self.limit.sizes)
        shares = np.where(self.margins == 0, 0.0, self.margins / sizes)
        self.tightest = np.lexsort((shares, ~(self.broken | self.active)))
        """The elements: first the broken and the active ones, and then by relative margin."""

        least = float(shares[self.worst]) if len(shares) else np.inf
        self.urgency = not self.broken.any(), not self.active.any(), least
        """A key that sorts broken limits first, then active ones, and then by relative margin."""

    @property
    def worst(self) -> int:
        return int(self.tightest[0])

    @property
    def header(self) -> tuple[str, ...]:
        return "limit on", *self._case_cell("case"), "value", "limit", "margin", "state"

    def label(self, element: int) -> str:
        """A name such as ``stress[3]``. With cases, the index counts within the element's case."""
        place = self.origin.of(element)[1] if self.origin else element
        is_indexed = self.is_vector and place is not None
        return one_line(self.name, LONGEST_NAME) + (f"[{place}]" if is_indexed else "")

    def case(self, element: int) -> str | None:
        return self.origin.of(element)[0] if self.origin else None

    def limit_at(self, element: int) -> Limit:
        ends = (float(np.broadcast_to(end, len(self.values))[element]) for end in self.limit.ends)
        low, high = (end if np.isfinite(end) else None for end in ends)
        return Limit(low, high, self.limit.tolerance)

    def cells(self, element: int) -> tuple[str, ...]:
        """The row for one element, in a table with ``header``."""
        limit, margin = self.limit_at(element), float(self.margins[element])
        state = "BROKEN" if margin < 0 else "active" if self.active[element] else ""
        is_open = limit.low is None and limit.high is None
        return (
            self.label(element),
            *self._case_cell(self.case(element)),
            number(float(self.values[element]), 7),
            "none" if is_open else str(limit),
            "" if is_open else number(margin, 3),
            state,
        )

    def row(self) -> tuple[str, ...]:
        """The row for the whole limit. A vector is given by its worst element."""
        if not len(self.values):
            name = one_line(self.name, LONGEST_NAME)
            return name, *self._case_cell(None), "empty", str(self.limit), "", ""
        cells = self.cells(self.worst)
        states = limits_states([self]).replace("broken", "BROKEN")
        return (
            (*cells[:-1], f"worst of {len(self.values):,}: {states}") if self.is_vector else cells
        )

    def _case_cell(self, text: str | None) -> list[str]:
        """Only a run with cases has a column for the case."""
        return [] if self.origin is None else [one_line(text or "", LONGEST_NAME)]


def margins_of(result: Result) -> list[Margins]:
    """Each limit at the best point, in the order in which the user gave them."""
    return [Margins(result, name) for name in result.goal.limits] if result.params else []


def limits_table(found: list[Margins], most: int) -> Table:
    """A row for each limit. If there are more than ``most``, the most urgent ones are shown."""
    shown = found if len(found) <= most else sorted(found, key=lambda m: m.urgency)[:most]
    return Table([margins.row() for margins in shown], found[0].header, len(found) - len(shown))


def limits_count(found: list[Margins]) -> str:
    """A text such as ``7 limits``. Each element of a vector counts as a limit."""
    return counted(sum(len(each.values) for each in found), "limit")


def limits_states(found: list[Margins]) -> str:
    """A text such as ``1 broken, 2 active``."""
    broken, active = sum(m.broken.sum() for m in found), sum(m.active.sum() for m in found)
    states = [f"{broken:,} broken"] * bool(broken) + [f"{active:,} active"] * bool(active)
    return ", ".join(states) or "none active"
