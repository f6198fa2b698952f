"""Digests of an objective's parts, by which a resume notices that it has changed.

The parts are the compiled code of the user's own functions that it can reach, and the plain data
that they refer to. Comments, layout, installed packages and absolute paths are left out, so a run
can move to another folder or machine.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import importlib.util
import inspect
import numbers
import os
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from paropt.evaluation import Simulation
from paropt.usercode import is_user_file

CODE = "the code of "
_DEEPEST = 12


def fingerprint(parts: Mapping[str, object]) -> dict[str, str]:
    """``parts`` are the objective and whatever else decides its values, by a name for users."""
    walk = _Walk()
    for name, part in parts.items():
        walk.visit(name, part, 0)
    return {name: digest.hexdigest() for name, digest in walk.digests.items()}


class _Walk:
    def __init__(self) -> None:
        self.digests: dict[str, xxhash.xxh3_64] = {}
        self._visited: dict[int, object] = {}  # holds them, so that no id is used twice

    def visit(self, name: str, value: Any, depth: int) -> None:
        if (data := _plain(value)) is not None:
            self._note(name, data)
        elif depth < _DEEPEST and id(value) not in self._visited:
            self._visited[id(value)] = value
            for part_name, part in self._parts(name, value, depth):
                self.visit(part_name, part, depth + 1)

    def _parts(self, name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        if isinstance(value, Simulation):
            yield from value.fingerprint().items()
        elif isinstance(value, list | tuple):
            yield from ((name, item) for item in value)
        elif isinstance(value, dict):
            yield from ((name, item) for pair in list(value.items()) for item in pair)
        elif isinstance(value, functools.partial):
            yield from ((name, part) for part in (value.func, value.args, value.keywords))
        elif isinstance(value, types.MethodType):
            yield from ((name, value.__func__), (name, value.__self__))
        elif isinstance(value, types.FunctionType) and is_user_file(value.__code__.co_filename):
            yield from self._function_parts(name, value)
        elif isinstance(value, type):
            for base in filter(_is_the_users, value.__mro__):
                members = [(key, getattr(v, "fget", v)) for key, v in vars(base).items()]
                yield from ((f"the value of {key}", v) for key, v in members if _is_written(key, v))
        elif wrapped := inspect.getattr_static(value, "__wrapped__", None):
            yield name, value.__func__ if isinstance(value, staticmethod | classmethod) else wrapped
        elif inspect.isroutine(value) or isinstance(value, np.ufunc):
            yield name, value.__name__
        elif type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            yield name, value.to_numpy()
        elif _is_the_users(type(value)) or (depth == 0 and callable(value)):
            yield name, type(value)
            yield from ((f"the value of {k}", v) for k, v in getattr(value, "__dict__", {}).items())

    def _function_parts(self, name: str, function: types.FunctionType) -> Iterator[tuple[str, Any]]:
        code, label = function.__code__, CODE + function.__name__
        steps = list(_instructions(code))
        self._note(label, repr(steps).encode())
        named = [(step, value) for step, value in steps if step.startswith(("LOAD", "STORE"))]
        names = dict.fromkeys(value for step, value in named if "FAST" not in step)
        assigned = {value for step, value in named if step in ("STORE_GLOBAL", "STORE_DEREF")}
        scope = {
            value: function.__globals__.get(value) for step, value in named if "GLOBAL" in step
        }
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                scope[key] = cell.cell_contents
        yield (
            f"the defaults of {function.__name__}",
            (function.__defaults__, function.__kwdefaults__),
        )
        for key, value in scope.items():
            if isinstance(value, types.ModuleType):
                yield from _module_parts(value, names, set())
            elif key not in assigned and value is not None:
                yield f"the value of {key}", value
        for step, module in steps:
            if step == "IMPORT_NAME":
                with contextlib.suppress(ImportError, ValueError, AttributeError, OSError):
                    origin = importlib.util.find_spec(module.partition(".")[0]).origin  # type: ignore[union-attr]
                    if origin and origin.endswith(".py") and is_user_file(origin):
                        yield f"the module {module}", Path(origin).read_bytes().split()

    def _note(self, name: str, data: bytes) -> None:
        self.digests.setdefault(name, xxhash.xxh3_64()).update(data + b"\0")


def _plain(value: Any) -> bytes | None:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        return b"" if os.path.isabs(value) else value.encode(errors="backslashreplace")
    if isinstance(value, bytes):
        return value
    if isinstance(value, np.ndarray):
        flat = b"" if value.dtype.hasobject else np.ascontiguousarray(value).ravel().view(np.uint8)
        return xxhash.xxh3_64_digest(flat)  # type: ignore[arg-type]
    if value is None or isinstance(value, numbers.Number):
        return str(value).encode()
    return None


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """Without line numbers and docstrings; jumps go by their order, which those do not shift."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _NO_EFFECT]
    for step in steps:
        value = step.argval
        if isinstance(value, types.CodeType):
            yield from _instructions(value)
        elif step.opcode in dis.hasjrel:
            yield step.opname, sum(other.offset < value for other in steps)
        elif isinstance(value, frozenset):
            yield step.opname, repr(sorted(map(repr, value)))
        elif isinstance(value, str) and step.opcode in dis.hasconst:
            yield step.opname, "" if os.path.isabs(value) else repr(value)
        else:
            yield step.opname, value


_NO_EFFECT = ("NOP", "EXTENDED_ARG")


def _module_parts(
    module: types.ModuleType, names: Mapping[Any, None], done: set[str]
) -> Iterator[tuple[str, Any]]:
    if _is_the_users(module) and module.__name__ not in done:
        done.add(module.__name__)
        for key, value in list(vars(module).items()):
            if key in names and isinstance(value, types.ModuleType):
                yield from _module_parts(value, names, done)
            elif key in names:
                yield f"the value of {key}", value


def _is_the_users(thing: type | types.ModuleType) -> bool:
    if isinstance(thing, types.ModuleType):
        return is_user_file(vars(thing).get("__file__") or "<frozen >")
    methods = [item for item in vars(thing).values() if isinstance(item, types.FunctionType)]
    return any(is_user_file(method.__code__.co_filename) for method in methods)


def _is_written(key: str, member: Any) -> bool:
    """Whether a member of a class is the user's work rather than Python's book-keeping."""
    return not key.startswith("__") or isinstance(member, types.FunctionType)
