"""Small tables of text, laid out for a terminal or as HTML; and the table of a point."""

from __future__ import annotations

import html
import itertools
import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from paropt.space import Integer, Real
from paropt.text import number, one_line

_ON_BOUND = 1e-6  # of the range


@dataclass(frozen=True)
class Table:
    """Every cell is text and never markup. ``left_out`` counts the rows that are not shown."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    left_out: int = 0

    def as_text(self, indent: str = "") -> str:
        rows = [[one_line(cell, 400) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(_padded, row, widths)).rstrip() for row in rows] + self._rest()
        return "\n".join(indent + line for line in lines)

    def as_html(self) -> str:
        def line(cells: Sequence[str], tag: str, span: int = 1) -> str:
            opening = f'<{tag} colspan="{span}" style="text-align:left">'
            return "".join(f"{opening}{html.escape(one_line(c, 400))}</{tag}>" for c in cells)

        head = f"<thead><tr>{line(self.header, 'th')}</tr></thead>" if self.header else ""
        lines = [line(row, "td") for row in self.rows]
        lines += [line([rest], "td", len(self.rows[0])) for rest in self._rest()]
        body = "".join(f"<tr>{cells}</tr>" for cells in lines)
        # The classes keep a notebook from reading $...$ as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'

    def _rest(self) -> list[str]:
        return [f"... and {self.left_out:,} more"] if self.left_out else []


def point_table(
    variables: Mapping[str, Real | Integer], params: Mapping[str, float], most: int
) -> Table:
    """The first ``most`` variables, each with its value and its bounds."""
    rows = [
        (one_line(name, 60), coordinate(variables[name], value), _bounds(variables[name], value))
        for name, value in itertools.islice(params.items(), most)
    ]
    return Table(rows, ("variable", "value", "bounds"), len(params) - len(rows))


def coordinate(kind: Real | Integer, value: float) -> str:
    """With more digits where the range is narrow beside the value."""
    if isinstance(kind, Integer):
        return str(int(value))
    span = kind.high - kind.low
    extra = math.log10(abs(value) / span) if abs(value) > span > 0 else 0
    return number(value, min(17, 8 + int(extra)))


def bound_reached(kind: Real | Integer, value: float) -> str | None:
    """``lower`` or ``upper``. A variable with only one or two values cannot help it: ``None``."""
    low, high = kind.low, kind.high
    if high - low <= (1 if isinstance(kind, Integer) else 0):
        return None
    if isinstance(kind, Real) and kind.log:
        low, high, value = math.log(low), math.log(high), math.log(value)
    slack = _ON_BOUND * (high - low if math.isfinite(high - low) else abs(value))
    if isinstance(kind, Integer):
        slack = 0
    return "lower" if value - low <= slack else "upper" if high - value <= slack else None


def _width(text: str) -> int:
    """In a terminal's cells, of which a Chinese character takes two."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _bounds(kind: Real | Integer, value: float) -> str:
    if kind.low == kind.high:
        return "fixed"
    scale = ", integer" if isinstance(kind, Integer) else ", log" if kind.log else ""
    side = bound_reached(kind, value)
    mark = f" (on the {side} bound)" if side else ""
    return f"{coordinate(kind, kind.low)} to {coordinate(kind, kind.high)}{scale}{mark}"
