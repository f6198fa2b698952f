"""Reads from compiled code which variables it uses, and how. A notebook's cell has no source file.

A pattern that is not recognized, as on a later Python, counts as a plain read, which is the
careful answer.
"""

from __future__ import annotations

import dis
import enum
import functools
from collections.abc import Hashable, Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

_NO_EFFECT = ("NOP", "EXTENDED_ARG", "NOT_TAKEN")
_SAME_AS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_NAME": "LOAD_GLOBAL",
    "LOAD_FROM_DICT_OR_GLOBALS": "LOAD_GLOBAL",
    "LOAD_CLASSDEREF": "LOAD_DEREF",
    "LOAD_FROM_DICT_OR_DEREF": "LOAD_DEREF",
}
_LONGEST_KEY = 60  # steps; the limit keeps the reading of a long generated formula linear


class Step(NamedTuple):
    operation: str
    argument: Any
    effect: int
    """On the height of the stack."""

    offset: int
    is_jump: bool


class Action(enum.Enum):
    """What is done with ``v``."""

    READ = "anything else"
    ASSIGN = "v = ..."
    COUNT = "v += 1"
    LENGTH = "len(v)"
    PROBE = "k in v"
    LOOK_UP = "v[k]"
    PUT = "v[k] = ..."
    TALLY = "v[k] += 1"


class Key(NamedTuple):
    """A constant in square brackets."""

    value: Hashable


class Use(NamedTuple):
    """``model.stats["calls"] += 1`` has the name ``model`` and a path of two."""

    name: str
    is_global: bool
    path: tuple[str | Key, ...]
    action: Action


class Import(NamedTuple):
    """``variable`` is bound to the attribute at ``path`` of ``base``, once ``module`` is loaded."""

    module: str
    """With leading dots, if it is relative."""

    base: str
    path: tuple[str, ...]
    variable: str


class Reading(NamedTuple):
    """Of a code object and all that are nested in it."""

    uses: list[Use]
    imports: list[Import]
    texts: list[str]
    attributes: list[str]
    """One for each time that one is loaded."""


def steps_of(code: CodeType) -> list[Step]:
    """Its instructions, under one name where versions of Python have several."""
    steps = []
    for found in dis.get_instructions(code):
        name, argument = found.opname.replace("_BORROW", ""), found.argval
        if name.endswith("_FAST") and isinstance(argument, tuple):  # two in one
            for verb, variable in zip(name.split("_")[::2], argument, strict=True):
                effect = 1 if verb == "LOAD" else -1
                steps.append(Step(f"{verb}_FAST", variable, effect, found.offset, False))
        elif name not in _NO_EFFECT:
            if name == "BINARY_OP":
                name, argument = "BINARY_SUBSCR" if found.argrepr == "[]" else name, found.argrepr
            elif name in ("KW_NAMES", "RETURN_CONST") and found.arg is not None:
                argument = code.co_consts[found.arg]
            effect = dis.stack_effect(found.opcode, found.arg, jump=False)
            is_jump = found.opcode in dis.hasjrel
            steps.append(Step(_SAME_AS.get(name, name), argument, effect, found.offset, is_jump))
    return steps


@functools.lru_cache(maxsize=4096)
def read(code: CodeType) -> Reading:
    reading, steps = Reading([], [], [], []), steps_of(code)
    for at, (operation, argument, *_) in enumerate(steps):
        if operation in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST"):
            path, action = _follow(steps, at)
            reading.uses.append(Use(argument, operation == "LOAD_GLOBAL", path, action))
        elif operation in ("STORE_GLOBAL", "STORE_DEREF", "DELETE_GLOBAL"):
            is_count = _adds_whole_number(steps, at - 2)
            if operation != "STORE_DEREF" or argument in code.co_freevars:
                action = Action.COUNT if is_count else Action.ASSIGN
                reading.uses.append(Use(argument, operation != "STORE_DEREF", (), action))
        elif operation == "IMPORT_NAME":
            reading.imports.extend(_imports(steps, at))
        elif operation == "LOAD_ATTR":
            reading.attributes.append(argument)
        elif isinstance(argument, CodeType):
            inner = read(argument)
            reading.uses.extend(inner.uses)
            reading.imports.extend(inner.imports)
            reading.texts.extend(inner.texts)
            reading.attributes.extend(inner.attributes)
        elif operation.endswith("_CONST"):
            constants = argument if isinstance(argument, tuple) else (argument,)
            reading.texts.extend(text for text in constants if isinstance(text, str))
    return reading


def _follow(steps: Sequence[Step], load: int) -> tuple[tuple[str | Key, ...], Action]:
    """From the load of a variable, through its attributes and constant keys."""
    path: list[str | Key] = []
    at = load + 1
    while True:
        operation, argument = steps[at][:2]
        if operation == "LOAD_ATTR":
            path.append(argument)
            at += 1
            continue
        if operation == "STORE_ATTR":
            return (*path, argument), Action.ASSIGN
        if (operation, argument) == ("COPY", 1) and steps[at + 1].operation == "LOAD_ATTR":
            action = Action.COUNT if _adds_whole_number(steps, at + 2) else Action.ASSIGN
            return (*path, steps[at + 1].argument), action
        if (end := _subscript(steps, at)) is None:
            return tuple(path), _last_action(steps, load, at)
        is_constant = end == at + 1 and operation == "LOAD_CONST"
        is_count = steps[end].operation == "COPY" and _adds_whole_number(steps, end + 3)
        if steps[end].operation != "BINARY_SUBSCR":
            if is_constant:
                return (*path, Key(argument)), Action.COUNT if is_count else Action.ASSIGN
            return tuple(path), Action.TALLY if is_count else Action.PUT
        if not is_constant:
            return tuple(path), Action.LOOK_UP
        path.append(Key(argument))
        at = end + 1


def _last_action(steps: Sequence[Step], load: int, at: int) -> Action:
    if steps[at].operation == "CONTAINS_OP":
        return Action.PROBE
    if steps[load - 1][:2] == ("LOAD_GLOBAL", "len") and "CALL" in steps[at].operation:
        return Action.LENGTH
    is_count = at == load + 1 and _adds_whole_number(steps, at)
    return Action.COUNT if is_count else Action.READ


def _subscript(steps: Sequence[Step], start: int) -> int | None:
    """Where the value on top of the stack at ``start`` is indexed, if that is its fate."""
    height = 0
    for at, step in enumerate(steps[start : start + _LONGEST_KEY], start):
        indexes = step.operation in ("BINARY_SUBSCR", "STORE_SUBSCR") or step[:2] == ("COPY", 2)
        if height == 1 and indexes:
            is_in_place = steps[at + 1][:2] == ("COPY", 2)  # and not `a < b < c`
            return at if step.operation != "COPY" or is_in_place else None
        if (height := height + step.effect) < 1:
            break
    return None


def _adds_whole_number(steps: Sequence[Step], at: int) -> bool:
    if not 0 <= at < len(steps) - 1:
        return False
    is_whole = steps[at].operation == "LOAD_CONST" and type(steps[at].argument) is int
    return is_whole and steps[at + 1][:2] == ("BINARY_OP", "+=")


def _imports(steps: Sequence[Step], at: int) -> Iterator[Import]:
    level, names = steps[at - 2].argument, steps[at - 1].argument
    module = "." * level + steps[at].argument
    base = module if names else module.partition(".")[0]
    path: list[str] = []
    left = len(names or "1")
    for operation, argument, *_ in steps[at + 1 :]:
        if operation == "IMPORT_FROM":
            path.append(argument)
        elif operation.startswith("STORE_"):
            yield Import(module, base, tuple(path), argument)
            path, left = [], left - 1
            if not left:
                return
        elif operation not in ("SWAP", "POP_TOP"):  # from module import *
            yield Import(module, base, (), "*")
            return
