"""The page's building blocks. Any string that is not ``Html`` is text, and is escaped on entry."""

from __future__ import annotations

import html
import os
import urllib.parse
from collections.abc import Iterable, Sequence
from pathlib import Path

from paropt.text.formatting import one_line
from paropt.text.tables import Table, text_width

UNFOLDED = 30  # rows of a table that are shown at once; the rest are a click away
_UNBROKEN = 24  # a cell of up to this many characters, such as any number, stays on one line
_LETTER, _GAP = 0.64, 1.5  # the widths of a letter and of the gap between columns, in em
_BREAKPOINTS = (20, 26, 32, 38, 44, 50, 56, 62, 69, 76)
"""The widths in em that the style sheet knows. A table that lacks its width becomes a list."""


class Html(str):
    """Markup that is ready for the page."""


ALL_IN_JSON = Html("<code>paropt show --json</code> gives them all.")


def escaped(text: str, most: int = 2000) -> str:
    return text if isinstance(text, Html) else html.escape(one_line(text, most))


def joined(parts: Iterable[str], separator: str = "") -> Html:
    return Html(separator.join(escaped(part) for part in parts if part))


def tag(name: str, *parts: str, style: str = "") -> Html:
    """An element whose class in the style sheet is ``style``, or nothing if it would be empty."""
    inner, attribute = joined(parts), f' class="{style}"' if style else ""
    return Html(f"<{name}{attribute}>{inner}</{name}>" if inner else "")


def note(*sentences: str | None) -> Html:
    return tag("p", joined(filter(None, sentences), " "))


def section(title: str, *parts: str) -> Html:
    """A section with a heading, or nothing if all its parts are empty."""
    return tag("section", tag("h2", title), *parts) if any(parts) else Html()


def folded(title: str, content: Html) -> Html:
    return tag("details", tag("summary", title), content, style="more") if content else Html()


def figure(caption: str, image: Html) -> Html:
    return tag("figure", tag("figcaption", caption), image)


def folder_link(folder: Path, page_dir: Path) -> Html:
    """A relative link, which still works when the page and the run are moved together."""
    try:
        path = Path(os.path.relpath(folder.resolve(), page_dir.resolve())).as_posix()
        address = urllib.parse.quote(os.fsencode(path))
    except ValueError:  # on another drive
        address = folder.resolve().as_uri()
    is_numbered = folder.name.partition("-")[0].isdigit()
    label = f"{folder.parent.name}/{folder.name}" if is_numbered else folder.name
    return Html(f'<a href="{address}/">{escaped(label)}</a>')


def table(content: Table) -> Html:
    """A table whose class tells the style sheet how much width it needs."""
    if not content.rows:
        return Html()
    columns = zip(content.header, zip(*content.rows, strict=True), strict=True)
    letters = [max(map(_room, (*name.split(), *cells))) for name, cells in columns]
    needs = next(
        (em for em in _BREAKPOINTS if _GAP * len(letters) + _LETTER * sum(letters) <= em), 0
    )
    style = f"needs-{needs}" if needs else "listed"
    first, rest = content.rows[:UNFOLDED], content.rows[UNFOLDED:]
    parts = [_table(content.header, first, style)]
    if rest:
        parts.append(folded(f"{len(rest):,} more", _table(content.header, rest, style)))
    if content.left_out:
        parts.append(note(f"And {content.left_out:,} more.", ALL_IN_JSON))
    return Html(f'<div class="table" style="flex-basis:{needs or 80}em">{joined(parts)}</div>')


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], style: str) -> Html:
    labels = [escaped(name) for name in header]
    head = "".join(f"<th{_wrapping(name)}>{escaped(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(map(_cell, labels, row))}</tr>" for row in rows)
    return Html(
        f'<table class="{style}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    )


def _cell(label: str, text: str) -> str:
    return f'<td data-label="{label}"{_wrapping(text)}>{escaped(text)}</td>'


def _wrapping(text: str) -> str:
    return ' class="long"' if len(text) > _UNBROKEN and not isinstance(text, Html) else ""


def _room(text: str) -> int:
    """The number of letters that a cell needs. Markup and a text that wraps get a fixed width."""
    return 13 if isinstance(text, Html) or len(text) > _UNBROKEN else text_width(text)
