"""Small tables of text, laid out for a terminal or as HTML."""

from __future__ import annotations

import html
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from paropt.text.formatting import one_line

NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
"""These HTML classes keep a notebook from rendering $...$ as mathematics."""


@dataclass(frozen=True)
class Table:
    """A table whose cells are plain text. ``left_out`` counts further rows that are not shown."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    left_out: int = 0

    def as_text(self, indent: str = "") -> str:
        rows = [[one_line(cell, 400) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(_padded, row, widths)).rstrip() for row in rows] + self._footer()
        return "\n".join(indent + line for line in lines)

    def as_html(self) -> str:
        def line(cells: Sequence[str], tag: str, span: int = 1) -> str:
            opening = f'<{tag} colspan="{span}" style="text-align:left">'
            return "".join(f"{opening}{html.escape(one_line(c, 2000))}</{tag}>" for c in cells)

        head = f"<thead><tr>{line(self.header, 'th')}</tr></thead>" if self.header else ""
        lines = [line(row, "td") for row in self.rows]
        lines += [line([footer], "td", len(self.rows[0])) for footer in self._footer()]
        body = "".join(f"<tr>{cells}</tr>" for cells in lines)
        return f'<table class="{NO_MATHEMATICS}">{head}<tbody>{body}</tbody></table>'

    def _footer(self) -> list[str]:
        return [f"... and {self.left_out:,} more"] if self.left_out else []


def text_width(text: str) -> int:
    """Returns the width in a terminal's columns, of which a Chinese character takes two."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def _padded(text: str, width: int) -> str:
    return text + " " * (width - text_width(text))
