"""Turns bytes into text, however an editor, a shell or a simulator saved them."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError

LEGACY = "paropt-legacy"
"""An ``errors`` handler: a byte that is not UTF-8 is read as Windows-1252, a superset of Latin-1.

That is a guess, fit for matching labels and for messages. Digits are the same in every code page.
"""

_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # the first two begin as the last
_BOM = "\ufeff"


def encoding_of(data: bytes) -> str:
    """The codec, from the first bytes. It decodes a byte-order mark as a character."""
    for codec in _MARKED:
        if data.startswith(_BOM.encode(codec)):
            return codec
    even, odd, pairs = data[:4096:2].count(0), data[1:4096:2].count(0), len(data[:4096]) // 2
    if max(even, odd) > pairs / 2 and min(even, odd) <= pairs / 10:  # ASCII in UTF-16, unmarked
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes, errors: str = LEGACY, encoding: str | None = None) -> str:
    """The text, with no byte-order mark and ``\\n`` for every line end. It never raises.

    ``errors="surrogateescape"`` guesses nothing, and leaves the caller to find the odd bytes.
    """
    encoding = encoding or encoding_of(data)
    text = data.decode(encoding, errors if encoding == "utf-8" else "replace")
    return with_plain_line_ends(text.lstrip(_BOM))


def with_plain_line_ends(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def double_byte_readings(data: bytes) -> Iterator[str]:
    """The text in each East Asian code page where a character's second byte may be a backslash.

    These are further guesses, for when a backslash breaks what ``decode`` gave. Text that is
    Unicode has none.
    """
    try:
        data.decode(encoding_of(data))
    except UnicodeDecodeError:
        for codec in ("cp932", "gb18030", "cp950"):
            yield decode(data, encoding=codec)


def read_text(path: Path, errors: str = LEGACY) -> str:
    """``decode`` for a file that the user named."""
    try:
        return decode(path.read_bytes(), errors)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LEGACY, _as_windows_1252)
