"""Writes numbers, durations and lists for people to read, and makes users' text safe to show."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

# A user's name for something is cut to this many characters in a sentence or a table.
LONGEST_NAME = 60

# These are control characters other than tab and line feed, marks that reorder or break a line, and
# lone surrogates.
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"""^(?=\t)|(?:^|(?<=[;\t\n]))(?=[ "\xa0]*[=+@-])""")


def plain(text: str) -> str:
    """Escapes each character that a terminal would obey, as in ``\\x1b``. Line feeds are kept."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text.replace("\r\n", "\n"))


def encodable(text: str) -> str:
    """Escapes lone surrogates, which neither UTF-8 nor JSON can hold."""
    return text.encode(errors="backslashreplace").decode()


def one_line(text: str, most: int = 200) -> str:
    """Escapes the text like ``plain``, and fits it on one line of at most ``most`` characters.

    A longer text loses its middle.
    """
    text = plain(text).replace("\n", "\\n").replace("\t", " ")
    if len(text) <= most:
        return text
    tail = (most - 3) // 3
    return f"{text[: most - 3 - tail]}...{text[len(text) - tail :]}"


def text_cell(text: str) -> str:
    """Prepares text for a CSV cell, so that no spreadsheet runs it as a formula.

    An apostrophe is put before anything that begins like a formula. That is also done after a
    semicolon, a tab or a line end, because a spreadsheet may start a new cell there.
    """
    return _FORMULA.sub("'", plain(text))


def number(value: float, digits: int = 10) -> str:
    """Writes an integer in full, and a float to ``digits`` significant digits."""
    return str(value) if isinstance(value, int) else f"{value + 0.0:.{digits}g}"


def json_number(value: float) -> float | str:
    """Returns a finite number as it is. JSON has no NaN or infinity, so these become text."""
    return value if math.isfinite(value) else str(value)


def counted(count: int, noun: str) -> str:
    """Writes a count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int = 5) -> str:
    """Joins the first ``most`` items with commas, and says how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def duration(seconds: float) -> str:
    """Writes a duration in the units that suit its length, as in "35 ms" and "2 h 05 min"."""
    if 0 < seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    if seconds < 59.5:
        return f"{seconds:.2g} s"
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24:,} d {hours % 24} h"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min {whole:02} s"
