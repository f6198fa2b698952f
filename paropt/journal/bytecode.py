"""What a function's code does, with all that does not affect its values left out."""

from __future__ import annotations

import bisect
import dis
import os
import types
from collections.abc import Iterator
from typing import Any

_NO_EFFECT = ("NOP", "EXTENDED_ARG")


def instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """Each operation and its argument, inner functions included.

    Comments, docstrings and layout change none of them, and nor do absolute paths.
    """
    steps = [step for step in dis.get_instructions(code) if step.opname not in _NO_EFFECT]
    offsets = [step.offset for step in steps]
    for step in steps:
        value = step.argval
        if isinstance(value, types.CodeType):
            yield from instructions(value)
        elif step.opcode in dis.hasjrel:
            yield step.opname, bisect.bisect_left(offsets, value)
        elif isinstance(value, frozenset):  # its order changes from process to process
            yield step.opname, repr(sorted(map(repr, value)))
        elif isinstance(value, str) and step.opcode in dis.hasconst:
            yield step.opname, "" if os.path.isabs(value) else repr(value)
        else:
            yield step.opname, value
