"""Reads a file that the user named, unless it is larger than its reader can take."""

from __future__ import annotations

from pathlib import Path

from paropt.errors import InputError

_BLOCK = 2**20


def read_bytes(path: Path, most: int, if_larger: str) -> bytes:
    """``most`` is a number of bytes, and ``if_larger`` a sentence with the fix."""
    blocks: list[bytes] = []
    try:
        size = path.stat().st_size  # 0 for a pipe, which may never end
        with path.open("rb") as file:
            while size <= most and (block := file.read(_BLOCK)):
                blocks.append(block)
                size = max(size, (len(blocks) - 1) * _BLOCK + len(block))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if size > most:
        raise InputError(f"{path} is larger than the limit of {most >> 20} MB. {if_larger}")
    return b"".join(blocks)
