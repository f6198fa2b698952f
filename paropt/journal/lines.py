"""One record as one line of JSON that ends in its own checksum."""

from __future__ import annotations

import contextlib
import re
import zlib
from typing import Any

import orjson

Record = dict[str, Any]

_BEGINNING = re.compile(rb'\{"type":"')
_ENDING = re.compile(rb',"crc":"[0-9a-f]{8}"\}')
_ENDING_SIZE = len(b',"crc":"00000000"}')


def seal(record: Record) -> bytes:
    """``record`` begins with its ``type``."""
    body = orjson.dumps(record)[:-1]
    return b'%b,"crc":"%08x"}\n' % (body, zlib.crc32(body))


def unseal(text: bytes) -> Record | None:
    """The record, if ``text`` is exactly one and is whole."""
    if text[-_ENDING_SIZE:] == b',"crc":"%08x"}' % zlib.crc32(text[:-_ENDING_SIZE]):
        with contextlib.suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
    return None


def salvage(line: bytes) -> list[Record]:
    """The whole records inside a damaged line, as when a line end was overwritten."""
    records, done = [], 0
    for ending in _ENDING.finditer(line):
        for beginning in _BEGINNING.finditer(line, done, ending.start()):
            if (record := unseal(line[beginning.start() : ending.end()])) is not None:
                records.append(record)
                break
        done = ending.end()
    return records
