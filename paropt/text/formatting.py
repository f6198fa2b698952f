"""Numbers, times and users' text, written for people to read."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

LONGEST_NAME = 60  # characters of a user's name in a sentence or a table

# Control characters but tab and line feed, marks that reorder or break a line, lone surrogates.
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"""^(?=\t)|(?:^|(?<=[;\t\n]))(?=[ "\xa0]*[=+@-])""")


def plain(text: str) -> str:
    """``text`` with whatever a terminal would obey spelled out, as in ``\\x1b``. Lines stay."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text.replace("\r\n", "\n"))


def encodable(text: str) -> str:
    """With lone surrogates spelled out, since JSON has none."""
    return text.encode(errors="backslashreplace").decode()


def one_line(text: str, most: int = 200) -> str:
    """``plain``, on one line of at most ``most`` characters. A cut falls in the middle."""
    text = plain(text).replace("\n", "\\n").replace("\t", " ")
    if len(text) <= most:
        return text
    tail = (most - 3) // 3
    return f"{text[: most - 3 - tail]}...{text[len(text) - tail :]}"


def text_cell(text: str) -> str:
    """An apostrophe goes before whatever a spreadsheet would run as a formula.

    A cell also begins after a semicolon, a tab or a line end, where those are the separators.
    """
    return _FORMULA.sub("'", plain(text))


def number(value: float, digits: int = 10) -> str:
    return str(value) if isinstance(value, int) else f"{value + 0.0:.{digits}g}"


def json_number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they are written as text that ``float`` reads."""
    return value if math.isfinite(value) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int = 5) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def duration(seconds: float) -> str:
    if 0 < seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    if seconds < 59.5:
        return f"{seconds:.2g} s"
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24:,} d {hours % 24} h"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min {whole:02} s"
