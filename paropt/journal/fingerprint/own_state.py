"""Finds the data that an objective keeps for itself, by what its code does with it.

The program may call the objective between two runs, and that is no change. A count or a log that
nothing reads cannot matter. What else the objective assigns may or may not, so it earns a warning.
"""

from __future__ import annotations

import collections
import contextlib
import enum
import inspect
from collections.abc import Iterator
from types import CellType, FunctionType, ModuleType
from typing import Any

from paropt.backends.base import Job
from paropt.backends.payload.bytecode import Action, Key, Use, read
from paropt.backends.payload.reach import Reach
from paropt.backends.payload.slots import Scope
from paropt.system.user_code import namespace

WHOLE = object()
"""In place of a key, for a container as such."""

_COLLECTIONS = (dict, list, set, collections.deque)
_ADDING = frozenset({"append", "appendleft", "extend", "add", Action.TALLY})
_HARMLESS = frozenset({"clear", Action.LENGTH})
_ASKING = frozenset({"get", "setdefault", Action.PROBE, Action.LOOK_UP})
_STORING = frozenset({"setdefault", Action.PUT})
_KEYED = "a constant key"
_ABSENT = object()


class Weight(enum.Enum):
    NONE = "it cannot matter"
    DOUBT = "a change earns a warning"
    CACHE = "the same, unless it was or is empty"


class OwnState:
    def __init__(self, reach: Reach, job: Job) -> None:
        self._reach, self._job = reach, job
        self._places: dict[tuple[int, Any], set[Action]] = collections.defaultdict(set)
        self._collections: dict[int, set[Any]] = collections.defaultdict(set)
        self._caches: set[int] = set()
        self._attribute_of: dict[int, str] = {}  # for a collection that a method reaches by self
        self._unseen: collections.Counter[str] = collections.Counter()  # loads on unknown objects
        self._methods = dict(self._instances_by_method())
        for function in reach.functions():
            self._follow_uses(function)
        self._weights: dict[int, dict[Any, Weight]] = collections.defaultdict(dict)
        for (holder, key), actions in self._places.items():
            if weight := self._of_place(key, actions):
                self._weights[holder][key] = weight
        for holder, done in self._collections.items():
            if weight := self._of_collection(holder, done):
                self._weights[holder][WHOLE] = weight

    def within(self, holder: Any) -> dict[Any, Weight]:
        """By key or attribute. What is not named here is compared."""
        return self._weights.get(id(holder), {})

    def _of_place(self, key: Any, actions: set[Action]) -> Weight | None:
        if Action.COUNT in actions:
            is_read = self._unseen[key] > 0 or not actions <= {Action.COUNT, Action.ASSIGN}
            return Weight.DOUBT if is_read else Weight.NONE
        return Weight.DOUBT if Action.ASSIGN in actions else None

    def _of_collection(self, holder: int, done: set[Any]) -> Weight | None:
        attribute = self._attribute_of.get(holder)
        if attribute and self._unseen[attribute] > 0:
            return None
        if holder in self._caches and done <= _ASKING | _STORING | _HARMLESS | {"pop"}:
            return Weight.CACHE
        if not done & _ADDING:
            return None
        is_read = not done <= _ADDING | _HARMLESS
        if attribute:  # methods that add are how a model is built, and a package may read it
            return None if is_read else Weight.DOUBT
        return Weight.DOUBT if is_read else Weight.NONE

    def _instances_by_method(self) -> Iterator[tuple[FunctionType, list[Any]]]:
        for kind in (definition.value for definition in self._reach.found.values()):
            if isinstance(kind, type):
                found = self._reach.instances.items()
                instances = [each for sub, some in found if kind in sub.__mro__ for each in some]
                for member in vars(kind).values():
                    member = member.fget if isinstance(member, property) else member
                    if type(member) is FunctionType:
                        yield inspect.unwrap(member), instances

    def _follow_uses(self, function: FunctionType) -> None:
        code, reading = function.__code__, read(function.__code__)
        own = code.co_varnames[0] if code.co_argcount and function in self._methods else None
        parameters = self._parameters(function)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        done: dict[int, set[Any]] = collections.defaultdict(set)
        self._unseen.update(reading.attributes)
        for use in reading.uses:
            starts: list[tuple[Any, tuple[str | Key, ...]]]
            if use.is_global:
                starts = [(self._reach.definitions.scope(function.__globals__), (use.name,))]
            elif use.name in cells:
                starts = [(cells[use.name], ("cell_contents",))]
            elif use.name == own:
                starts = [(instance, ()) for instance in self._methods[function]]
            else:
                starts = [(parameters[use.name], ())] if use.name in parameters else []
            if starts or use.name == own:
                self._unseen.subtract(step for step in use.path if isinstance(step, str))
                is_store = (
                    use.action is Action.ASSIGN and use.path and isinstance(use.path[-1], str)
                )
                self._unseen.update(use.path[-1:] if is_store else ())  # type: ignore[arg-type]
            for holder, path in starts:
                self._follow(holder, use._replace(path=path + use.path), use.name == own, done)
        for holder, actions in done.items():
            self._collections[holder] |= actions
            if actions & _ASKING and actions & _STORING:
                self._caches.add(holder)

    def _parameters(self, function: FunctionType) -> dict[str, Any]:
        """Those whose values are known: the defaults, and the objective's ``args``."""
        names = function.__code__.co_varnames[: function.__code__.co_argcount]
        values = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
        if function is self._job.objective or function is self._job.gradient:
            values.update(zip(names[2 if self._job.cases else 1 :], self._job.args, strict=False))
        return values | (function.__kwdefaults__ or {})

    def _follow(self, holder: Any, use: Use, is_own: bool, done: dict[int, set[Any]]) -> None:
        for at, step in enumerate(use.path):
            key, is_last = step.value if isinstance(step, Key) else step, at == len(use.path) - 1
            if issubclass(type(holder), ModuleType):
                holder = self._reach.definitions.scope(namespace(holder))
            if issubclass(type(holder), _COLLECTIONS):
                done[id(holder)].add(_KEYED if isinstance(step, Key) else key)
            # A method's assignment may as well be a setter's or a constructor's.
            if not (is_own and is_last and use.action is Action.ASSIGN):
                self._places[id(holder), key].add(use.action if is_last else Action.READ)
            if (holder := _within(holder, step)) is _ABSENT:
                return
            if is_own and isinstance(step, str):
                self._attribute_of[id(holder)] = step
        if issubclass(type(holder), _COLLECTIONS) and use.action is not Action.ASSIGN:
            is_list_item = use.action in (Action.TALLY, Action.PUT) and not isinstance(holder, dict)
            done[id(holder)].add(Action.READ if is_list_item else use.action)


def _within(holder: Any, step: str | Key) -> Any:
    """It runs none of the user's code, and adds no key to a ``defaultdict``."""
    with contextlib.suppress(LookupError, TypeError, ValueError):
        if isinstance(step, Key):
            if issubclass(type(holder), dict):
                return dict.get(holder, step.value, _ABSENT)
            return holder[step.value] if type(holder) in (list, tuple) else _ABSENT
        if type(holder) is Scope:
            return holder.variables[step]
        if type(holder) is CellType:
            return holder.cell_contents
        return inspect.getattr_static(holder, step, _ABSENT)
    return _ABSENT
