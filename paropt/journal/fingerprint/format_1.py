"""The digests that journals of format 1 hold, taken again to resume such a run. Never change them.

They miss edits that today's notice. From the first resume on, the journal has today's.
"""

from __future__ import annotations

import bisect
import contextlib
import dis
import functools
import importlib.util
import inspect
import numbers
import os
import types
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from paropt.backends.base import Job
from paropt.journal.fingerprint.names import CODE, GLOBAL, VALUE
from paropt.simulation import Command
from paropt.system.user_code import is_user_file

_NO_EFFECT = ("NOP", "EXTENDED_ARG")
_GENERATED = ("__init__", "__eq__", "__hash__", "__repr__", "__setattr__", "__delattr__")
_DEEPEST = 12
_MOST_ITEMS, _MOST_ELEMENTS = 10**4, 10**7  # larger lists and arrays are sampled

Parts = Iterator[tuple[str, Any]]


def fingerprint(job: Job) -> dict[str, str]:
    walk = _Walk()
    for name, part in {**job.measuring(), "the number of args": len(job.args)}.items():
        walk.visit(VALUE + name if name.startswith("args[") else name, part, 0)
    return {name: digest.hexdigest() for name, digest in walk.digests.items()}


class _Walk:
    def __init__(self) -> None:
        self.digests: dict[str, xxhash.xxh3_64] = {}
        self._visited: dict[int, object] = {}  # holds them, so that no id is used twice

    def visit(self, name: str, value: Any, depth: int) -> None:
        with contextlib.suppress(Exception):  # an object that cannot be looked at goes unchecked
            if (data := _plain(value)) is not None:
                self.digests.setdefault(name, xxhash.xxh3_64()).update(data + b"\0")
            elif depth < _DEEPEST and id(value) not in self._visited:
                self._visited[id(value)] = value
                for part_name, part in self._parts(name, value, depth):
                    self.visit(part_name, part, depth + 1)

    def _parts(self, name: str, value: Any, depth: int) -> Parts:
        if isinstance(value, Command):
            yield from value.fingerprint().items()
        elif isinstance(value, list | tuple | dict):
            items = list(value.items()) if isinstance(value, dict) else value
            yield from ((name, item) for item in items[:: 1 + len(items) // _MOST_ITEMS])
        elif isinstance(value, functools.partial):
            yield from (
                (name, value.func),
                (f"{VALUE}partial's arguments", (value.args, value.keywords)),
            )
        elif isinstance(value, types.MethodType):
            yield name, (value.__func__, value.__self__)
        elif isinstance(value, types.FunctionType) and is_user_file(value.__code__.co_filename):
            yield from self._function_parts(value)
        elif isinstance(value, type):
            yield from _class_parts(value)
        elif inspect.getattr_static(value, "__wrapped__", None) is not None:
            yield name, value.__wrapped__
        elif inspect.isroutine(value) or isinstance(value, np.ufunc):
            yield name, value.__name__
            held = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
            yield name, list(filter(callable, held))  # a library's wrapper around the user's code
        elif type(value).__module__.startswith("pandas"):
            yield name, value.to_numpy()
        elif _has_users_methods(type(value)) or _is_record(value) or depth == 0:
            yield name, type(value)
            yield from ((VALUE + key, item) for key, item in vars(value).items())

    def _function_parts(self, function: types.FunctionType) -> Parts:
        code, steps = function.__code__, list(_instructions(function.__code__))
        yield CODE + function.__name__, repr(steps).encode()
        defaults = (function.__defaults__, function.__kwdefaults__)
        if any(defaults):
            yield f"{VALUE}the defaults of {function.__name__}", defaults
        # A name that the function assigns to is its own notes, such as a count of calls.
        own = {name for step, name in steps if step in ("STORE_GLOBAL", "STORE_DEREF")}
        used = {name: None for step, name in steps if step.startswith("LOAD") and name not in own}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                yield from self._named_parts(name, cell.cell_contents, used, None)
        for step, name in steps:
            if step == "LOAD_GLOBAL":
                scope = function.__globals__
                yield from self._named_parts(name, scope.get(name), used, scope)
            elif step == "IMPORT_NAME" and (source := _module_source(name)) is not None:
                yield f"the module {name}", source

    def _named_parts(
        self, name: str, value: Any, used: Collection[str], scope: dict[str, Any] | None
    ) -> Parts:
        if name not in used or value is None:
            return
        if isinstance(value, types.ModuleType):
            if is_user_file(vars(value).get("__file__") or "<frozen >"):
                rest = [other for other in used if other != name]
                for key, item in list(vars(value).items()):
                    yield from self._named_parts(key, item, rest, vars(value))
        elif scope is not None and isinstance(value, numbers.Number | str | os.PathLike):
            yield GLOBAL + name, value
        else:
            yield VALUE + name, value


def _plain(value: Any) -> bytes | None:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        return b"" if os.path.isabs(value) else value.encode(errors="backslashreplace")
    if isinstance(value, bytes):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return xxhash.xxh3_64_digest(
            np.asarray(value).flat[:: 1 + value.size // _MOST_ELEMENTS].tobytes()
        )
    if isinstance(value, np.ndarray):  # a table with text in it
        return repr(
            [item for item in value.flat if isinstance(item, str | numbers.Number)]
        ).encode()
    if value is None or isinstance(value, numbers.Number):
        return str(value).encode()
    return None


def _class_parts(kind: type) -> Parts:
    for base in filter(_has_users_methods, kind.__mro__):
        for key, member in vars(base).items():
            if isinstance(member, types.FunctionType) or not key.startswith("__"):
                yield VALUE + key, getattr(member, "fget", member)


def _has_users_methods(kind: type) -> bool:
    codes = [item.__code__ for item in vars(kind).values() if isinstance(item, types.FunctionType)]
    # "<string>" is also where the methods that dataclasses write come from, for any package.
    return any(is_user_file(code.co_filename) and code.co_name not in _GENERATED for code in codes)


def _is_record(value: Any) -> bool:
    return hasattr(type(value), "__dataclass_fields__") or type(value).__name__.endswith(
        "Namespace"
    )


def _module_source(name: str) -> bytes | None:
    """Of a module of the user's that a function imports, and that may not be loaded yet."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.origin and spec.origin.endswith(".py") and is_user_file(spec.origin):
            return b"\n".join(Path(spec.origin).read_bytes().splitlines())
    return None


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _NO_EFFECT]
    offsets = [step.offset for step in steps]
    for step in steps:
        value = step.argval
        if isinstance(value, types.CodeType):
            yield from _instructions(value)
        elif step.opcode in dis.hasjrel:
            yield step.opname, bisect.bisect_left(offsets, value)
        elif isinstance(value, frozenset):  # its order changes from process to process
            yield step.opname, repr(sorted(map(repr, value)))
        elif isinstance(value, str) and step.opcode in dis.hasconst:
            yield step.opname, "" if os.path.isabs(value) else repr(value)
        else:
            yield step.opname, value
