"""Reads files and decodes them, in whichever encoding an editor, a shell or a simulator used."""

from __future__ import annotations

import codecs
import glob
import sys
from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError, suggest

LEGACY = "paropt-legacy"
"""The name of a codec error handler that reads bytes which are not UTF-8 as Windows-1252.

The code page is a guess. It is good enough for messages and for matching labels, and it cannot
spoil a number, because digits are the same in every code page.
"""

# UTF-32 is tried first, because its little-endian byte-order mark begins with that of UTF-16.
_WIDE_CODECS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_BOM = "\ufeff"

_BLOCK_BYTES = 2**20
_MOST_SUGGESTED = 200  # Comparing a name with every file of a huge folder would be slow.


def encoding_of(data: bytes) -> str:
    """Detects the codec from the first bytes. The codec keeps a byte-order mark as a character."""
    for codec in _WIDE_CODECS:
        if data.startswith(_BOM.encode(codec)):
            return codec
    even, odd, pairs = data[:4096:2].count(0), data[1:4096:2].count(0), len(data[:4096]) // 2
    # UTF-16 without a byte-order mark shows itself by a zero in every other byte of ASCII text.
    if max(even, odd) > pairs / 2 and min(even, odd) <= pairs / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes, errors: str = LEGACY, encoding: str | None = None) -> str:
    """Decodes any bytes, drops the byte-order mark, and turns every line end into a line feed.

    With ``errors="surrogateescape"`` no code page is guessed. A byte that is not UTF-8 then becomes
    a lone surrogate, which the caller can search for.
    """
    encoding = encoding or encoding_of(data)
    text = data.decode(encoding, errors if encoding == "utf-8" else "replace")
    return with_plain_line_ends(text.lstrip(_BOM))


def with_plain_line_ends(text: str) -> str:
    """Turns the line ends of Windows and of old Macs into line feeds."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def double_byte_readings(data: bytes) -> Iterator[str]:
    """Yields the data decoded as Shift-JIS, GBK and Big5, or nothing if it is valid Unicode.

    In these code pages the second byte of a character may equal a backslash. ``decode`` reads that
    byte as a real backslash, which breaks a JSON string.
    """
    try:
        data.decode(encoding_of(data))
    except UnicodeDecodeError:
        for codec in ("cp932", "gb18030", "cp950"):
            yield decode(data, encoding=codec)


def read_text(path: Path) -> str:
    """Reads and decodes a file that the user named."""
    return decode(read_bytes(path))


def read_bytes(path: Path, most: int = sys.maxsize, if_larger: str = "") -> bytes:
    """Reads a file that the user named, or raises ``InputError``.

    A file of more than ``most`` bytes is refused, and the sentence ``if_larger`` tells the user
    what to do about it.
    """
    blocks: list[bytes] = []
    try:
        # A pipe has size 0 and may never end, so blocks are counted too.
        size = path.stat().st_size
        with path.open("rb") as file:
            while size <= most and (block := file.read(_BLOCK_BYTES)):
                blocks.append(block)
                size = max(size, (len(blocks) - 1) * _BLOCK_BYTES + len(block))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if size > most:
        raise InputError(f"{path} is larger than the limit of {most >> 20} MB. {if_larger}")
    return b"".join(blocks)


def suggest_file(path: Path, pattern: str, otherwise: str = "Check the path.") -> str:
    """Returns a sentence that suggests a file in place of the missing ``path``.

    The candidates are the files in the same folder that match the glob ``pattern``. If there are
    none, the sentence is ``otherwise``.
    """
    names = sorted(glob.glob(pattern, root_dir=path.parent))
    return suggest(path.name, names[:_MOST_SUGGESTED]) if names else otherwise


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LEGACY, _as_windows_1252)
