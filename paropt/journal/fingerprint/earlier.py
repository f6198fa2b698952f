"""Takes the digests as journals of formats 1 and 2 hold them, so that such a run can resume.

Those formats described code by its bytecode, so this file reads bytecode too. That matters only
under the Python that wrote the journal, and no later Python needs a change here. From its first
resume on, the journal has today's digests.

Not every rule of those formats is repeated here. A part that differs is a change only where the
format's rules are known to have been followed. The subjects of the other parts are called *unsure*.
If one of them differs, it is reported as ``UNCHECKED``, which earns a warning.
"""

from __future__ import annotations

import bisect
import dis
import inspect
import numbers
import os
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import xxhash

from paropt.backends.base import Job
from paropt.backends.payload.syntax import analyze, compiled
from paropt.journal.fingerprint import names
from paropt.journal.fingerprint.code import READ_LOCALS, SIGNATURE_FLAGS
from paropt.journal.fingerprint.parts import Parts
from paropt.journal.reader import Stored
from paropt.system.user_code import is_user_module

_FOLDER = "the folder in "
# Format 2 gave this digest to a value that is nothing but own state.
_ALL_OWN_STATE = xxhash.xxh3_64_hexdigest(b"()")
_NO_EFFECT = ("NOP", "EXTENDED_ARG")
_MOST_ELEMENTS = 10**7  # format 1 sampled a larger array
# Repetitions of a value that are tried in format 1, beyond the uses of its name in the code.
_SPARE_USES = 100
_DEEPEST = 6  # a limit on nested containers, which ends the walk through one that holds itself
_STORED_LABELS = [("STORE_NAME", name) for name in ("__doc__", "__qualname__", "__firstlineno__")]
_SAME_AS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_NAME": "LOAD_GLOBAL",
    "LOAD_FROM_DICT_OR_GLOBALS": "LOAD_GLOBAL",
    "LOAD_CLASSDEREF": "LOAD_DEREF",
    "LOAD_FROM_DICT_OR_DEREF": "LOAD_DEREF",
}


def fingerprint(job: Job, stored: Stored) -> dict[str, str]:
    """Returns today's objective's digests by the rules of the stored journal's format."""
    parts, old = Parts(job), stored.header.objective
    both = {**old, **parts.digests}
    # The earlier formats had other rules for own state, and numbered namesakes in another order.
    unsure = {n.removeprefix(names.OWN_STATE) for n in both if n.startswith(names.OWN_STATE)}
    unsure |= {names.subject(n) for n in both if f"{n.partition(' (')[0]} (2)" in both}
    unsure |= set(map(names.subject, parts.not_plain))
    if stored.header.version == 1:
        new = _lacking_in_format_1(parts, old, unsure) | _of_format_1(parts, job, stored, unsure)
    else:
        new = _of_format_2(parts, old, unsure)
    differing = (name for name, digest in new.items() if digest != old.get(name, digest))
    return new | {name: names.UNCHECKED for name in differing if names.subject(name) in unsure}


def _lacking_in_format_1(parts: Parts, old: dict[str, str], unsure: set[str]) -> dict[str, str]:
    """Judges the parts of today for which the journal has no digest.

    Format 1 took none of a path, of ``None``, or of most objects. So a global that unchanged code
    names must have been ``None``, and any other value cannot be checked.
    """
    known = old.keys() - unsure
    analyses = [analyze(f) for f in parts.reach.functions if names.CODE + f.__name__ in known]
    named = {
        names.GLOBAL + name for each in analyses for name in each.globals if name not in unsure
    }
    new = {}
    for name in parts.digests.keys() - old:
        value = parts.values.get(name)
        is_code = inspect.isroutine(value) or isinstance(value, type | ModuleType | np.ufunc)
        if name in named:
            new[name] = "it was None"
        elif name.startswith((names.VALUE, names.PATH)) and not is_code:
            new[name] = names.UNCHECKED
    return dict(sorted(new.items()))


def _of_format_1(parts: Parts, job: Job, stored: Stored, unsure: set[str]) -> dict[str, str]:
    """Returns the digests of format 1, and adds to ``unsure``.

    That format added a value to the digest of its name each time that it met the value. The number
    of times is not known, so each plausible number is tried.
    """
    values = {**parts.values, "the number of args": len(job.args)}
    old, functions, new = stored.header.objective, parts.reach.functions, {}
    every_use = [use for function in functions for use in analyze(function).uses]
    # The attributes of any number of objects may share a variable's digest.
    attributes = {step for use in every_use for step in use.path}
    attributes |= {n for r in map(analyze, functions) for n in r.names if n not in r.globals}
    for name in (name for name in old if name not in {*stored.state, names.SOURCES}):
        subject = names.subject(name)
        codes = (f.__code__ for f in functions if names.CODE + f.__name__ == name)
        texts = [repr(list(_format_1_instructions(code))).encode() for code in codes]
        value: Any = texts or values.get(name, object())
        if name.startswith(names.MODULE) and name in values:
            value = b"\n".join(value.splitlines())
        leaves, digest, taken = list(_format_1_leaves(value)), xxhash.xxh3_64(), list[str]()
        data = b"".join(leaf + b"\0" for leaf in leaves if leaf is not None)
        uses = sum(use.name == subject or subject in use.path for use in every_use)
        while len(taken) <= uses + _SPARE_USES and old[name] not in taken[-1:]:
            digest.update(data)
            taken.append(digest.hexdigest())
        new[name] = names.UNCHECKED if None in leaves else taken[-1]
        is_loose = subject in attributes or isinstance(value, list | tuple | dict)
        is_volatile = names.PASSING in parts.digests.get(name, "")
        if is_volatile or (is_loose and name.startswith(names.VALUE)):
            unsure.add(subject)
    return new


def _format_1_leaves(value: Any, depth: int = 0) -> Iterator[bytes | None]:
    """Yields the bytes that format 1 hashed, or ``None`` for an object that only it could read."""
    if isinstance(value, str | os.PathLike):
        yield b"" if os.path.isabs(value) else str(value).encode(errors="backslashreplace")
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        sample = np.asarray(value).flat[:: 1 + value.size // _MOST_ELEMENTS]
        yield xxhash.xxh3_64_digest(sample.tobytes())
    elif type(value) in (list, tuple, dict) and depth < _DEEPEST:
        for item in value.items() if isinstance(value, dict) else value:
            yield from _format_1_leaves(item, depth + 1)
    elif value is None or isinstance(value, numbers.Number):
        yield str(value).encode()
    else:
        yield value if isinstance(value, bytes) else None


def _format_1_instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _NO_EFFECT]
    offsets = [step.offset for step in steps]
    for step in steps:
        value = step.argval
        if step.opcode in dis.hasjrel:
            value = bisect.bisect_left(offsets, value)
        elif isinstance(value, frozenset):  # its order changes from process to process
            value = repr(sorted(map(repr, value)))
        elif isinstance(value, str) and step.opcode in dis.hasconst:
            value = "" if os.path.isabs(value) else repr(value)
        yield from (
            _format_1_instructions(value) if isinstance(value, CodeType) else [(step.opname, value)]
        )


def _of_format_2(parts: Parts, old: dict[str, str], unsure: set[str]) -> dict[str, str]:
    """Returns the digests of format 2, and adds to ``unsure``.

    That format took values as today's does. It described code differently, and left out all paths
    but those of folders.
    """
    new = {
        name: d
        for name, d in parts.digests.items()
        if name in old or not name.startswith(names.OWN_STATE)
    }
    for name, digest in parts.digests.items():
        if name.startswith(names.MODULE) and (code := compiled(parts.values.get(name, "?"))):
            mark = names.LOADED * digest.startswith(names.LOADED)
            new[name] = f"{mark}{parts.digest(_format_2_description(code))}"
        elif name.startswith(names.PATH):
            folders = old.get(_FOLDER + name.removeprefix(names.PATH), "").split(names.EITHER)
            is_edited = new.get(names.SOURCES, "") != old.get(names.SOURCES)
            if {*folders}.isdisjoint(digest.split(names.EITHER)) and (is_edited or any(folders)):
                new[name] = names.UNCHECKED
    known = set(map(names.subject, old)) - unsure
    for name, (value, held) in parts.definitions.items():
        definition = parts.reach.definitions.of(value)
        if type(value) is FunctionType and value in parts.reach.functions:
            # That format listed a list of calls too, which today's leaves out.
            logs = (
                binding
                for binding in definition.variables
                if old.get(names.VALUE + binding.label) == _ALL_OWN_STATE
            )
            labelled = held | {binding: binding.label for binding in logs}
            order = list(_names_in_order(value.__code__))
            at = {binding: [*order, binding.name].index(binding.name) for binding in labelled}
            at |= {binding: -1 for binding in definition.parts if binding in at}
            labels = ascii(
                [labelled[binding] for binding in sorted(at, key=at.__getitem__)]
            ).encode()
            new[name] = str(parts.digest([*_format_2_description(value.__code__), labels]))
        # The digest covers the list of bindings, which may differ between the two formats.
        bindings = [
            binding
            for binding in (*definition.parts, *definition.variables, *held)
            if not binding.is_metadata
        ]
        if not all(
            binding in held and binding.label in known and not is_user_module(binding.value)
            for binding in bindings
        ):
            unsure.add(name)
    return new


def _names_in_order(code: CodeType) -> Iterator[Any]:
    """Yields the globals and attributes that the code names, in the order of its instructions."""
    for operation, argument, *_ in _format_2_steps(code):
        if isinstance(argument, CodeType):
            yield from _names_in_order(argument)
        elif operation.endswith(("_GLOBAL", "_ATTR")):
            yield argument


def _format_2_steps(code: CodeType) -> Iterator[tuple[str, Any, int, bool]]:
    """Yields each instruction's operation, argument and offset, and whether it jumps."""
    for found in dis.get_instructions(code):
        name, argument = found.opname.replace("_BORROW", ""), found.argval
        if name.endswith("_FAST") and isinstance(argument, tuple):  # two in one
            for verb, variable in zip(name.split("_")[::2], argument, strict=False):
                yield f"{verb}_FAST", variable, found.offset, False
        elif name not in (*_NO_EFFECT, "NOT_TAKEN"):
            if name == "BINARY_OP":
                name, argument = "BINARY_SUBSCR" if found.argrepr == "[]" else name, found.argrepr
            elif name in ("KW_NAMES", "RETURN_CONST") and found.arg is not None:
                argument = code.co_consts[found.arg]
            yield _SAME_AS.get(name, name), argument, found.offset, found.opcode in dis.hasjrel


def _format_2_description(code: CodeType) -> Iterator[Any]:
    """Yields the values by which format 2 described a code object."""
    variadic = (code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)).bit_count()
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + variadic]
    yield repr(
        (parameters, code.co_argcount, code.co_posonlyargcount, code.co_flags & SIGNATURE_FLAGS)
    )
    numbers: dict[str, Any] = {name: name for name in (*parameters, *code.co_cellvars)}
    steps = list(_format_2_steps(code))
    labels = {at for at, step in enumerate(steps) if step[:2] in _STORED_LABELS}
    steps = [step for at, step in enumerate(steps) if not labels & {at, at + 1}]
    offsets = [step[2] for step in steps]
    for operation, argument, _, is_jump in steps:
        yield operation.encode()
        if isinstance(argument, CodeType):
            yield from (b"(", *_format_2_description(argument), b")")
        elif is_jump:
            yield bisect.bisect_left(offsets, argument)
        elif "_FAST" in operation and READ_LOCALS.isdisjoint(code.co_names):
            yield repr(numbers.setdefault(argument, len(numbers))).encode()
        else:
            yield argument if operation.endswith("_CONST") else repr(argument).encode()
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        yield [bisect.bisect_left(offsets, at) for at in (entry.start, entry.end, entry.target)]
