"""Finds the data that an objective keeps for itself, by what its code does with it.

The program may call the objective between two runs, and that is no change. A count or a log that
nothing reads cannot matter. What else the objective assigns may or may not, so it earns a warning.
Such data is known by its name alone: that of its variable, its attribute or its key.
"""

from __future__ import annotations

import collections
import enum
from collections.abc import Iterable, Mapping
from types import FunctionType
from typing import Any

from paropt.backends.base import Job
from paropt.backends.payload.syntax import Action, read

_NOTES = (int, float, list, set, dict, collections.deque)


class Weight(enum.Enum):
    NONE = "it cannot matter"
    DOUBT = "a change earns a warning"


def weight_of(weights: Mapping[str | int, Weight], key: Any, value: Any) -> Weight | None:
    """Only a number or a plain container is a mere note. An object's ``add`` may do anything."""
    weight = weights.get(key)
    return Weight.DOUBT if weight and not issubclass(type(value), _NOTES) else weight


def own_state(functions: Iterable[FunctionType], job: Job) -> dict[str | int, Weight]:
    """By name; or by id, for a default or one of ``args``. All else is compared."""
    reads: set[str] = set()
    writes: list[tuple[str | int, str, Action, bool]] = []
    for function in functions:
        reading, given = read(function), _given(function, job)
        lasting = {*reading.globals, *function.__code__.co_freevars}
        own_reads = {s for u in reading.uses if u.action is Action.READ for s in (u.name, *u.path)}
        reads |= own_reads
        for name, path, action in reading.uses:
            last = next(step for step in reversed((name, *path)) if isinstance(step, str))
            is_self = name == "self" and function.__name__ not in ("__init__", "__post_init__")
            if action is Action.PUT and last not in own_reads:
                continue  # it is a setter, and not a cache
            if last == name and name in given and (path or action in (Action.ADD, Action.PUT)):
                writes.append((id(given[name]), last, action, False))
            elif name in lasting - {"self"} or (last != name and (is_self or name in given)):
                writes.append((last, last, action, is_self))
    weights: dict[str | int, Weight] = {}
    for key, name, action, is_self in writes:
        if is_self and (action is Action.ASSIGN or (action is Action.ADD and name in reads)):
            continue  # that is how methods build a model
        if action is Action.COUNT or (action is Action.ADD and not is_self):
            weights[key] = Weight.DOUBT if name in reads else Weight.NONE
        elif action not in (Action.READ, Action.NOTHING):
            weights.setdefault(key, Weight.DOUBT)
    return weights


def _given(function: FunctionType, job: Job) -> dict[str, Any]:
    """The parameters whose values are known: the defaults, and the objective's ``args``."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    values = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    if function is job.objective or function is job.gradient:
        values.update(zip(names[2 if job.cases else 1 :], job.args, strict=False))
    return values | (function.__kwdefaults__ or {})
