"""What compiled code does, without its comments, docstrings, layout and names of locals."""

from __future__ import annotations

import bisect
import dis
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from paropt.backends.payload.bytecode import steps_of

_KINDS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
_SEE_LOCALS = frozenset({"locals", "vars", "eval", "exec", "evaluate", "query"})
_STORED_LABELS = [("STORE_NAME", name) for name in ("__doc__", "__qualname__", "__firstlineno__")]


def meaning(code: CodeType) -> Iterator[Any]:
    """Plain values, among them each constant as it is."""
    variadic = (code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)).bit_count()
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + variadic]
    yield repr((parameters, code.co_argcount, code.co_posonlyargcount, code.co_flags & _KINDS))
    has_named_locals = not _SEE_LOCALS.isdisjoint(code.co_names)
    numbers: dict[str, Any] = {name: name for name in (*parameters, *code.co_cellvars)}
    steps = steps_of(code)
    labels = {at for at, step in enumerate(steps) if step[:2] in _STORED_LABELS}
    steps = [step for at, step in enumerate(steps) if not labels & {at, at + 1}]
    offsets = [step.offset for step in steps]
    for operation, argument, _, _, is_jump in steps:
        yield operation.encode()
        if isinstance(argument, CodeType):
            yield from (b"(", *meaning(argument), b")")
        elif is_jump:
            yield bisect.bisect_left(offsets, argument)
        elif "_FAST" in operation and not has_named_locals:
            yield repr(numbers.setdefault(argument, len(numbers))).encode()
        else:
            yield argument if operation.endswith("_CONST") else repr(argument).encode()
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        yield [bisect.bisect_left(offsets, at) for at in (entry.start, entry.end, entry.target)]
