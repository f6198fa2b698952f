"""Finds all that some values can reach, and settles what of it cannot be pickled.

A value that cannot is left to the worker's own import, if it lies within a variable of a module
that can be imported. Otherwise whatever holds it cannot travel either.
"""

from __future__ import annotations

import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from paropt.backends.payload.bytecode import Action, read
from paropt.backends.payload.reducers import ATOMS, CONTAINERS, Reducer, is_plain_array, parts_of
from paropt.backends.payload.slots import Definition, Definitions, Scope, Slot
from paropt.backends.payload.sources import find_source
from paropt.system.user_code import is_user_module, namespace

_EVALUATORS = frozenset({"globals", "eval", "exec"})
_IMPORTERS = frozenset({"import_module", "__import__", "modules", "resolve_name"})
_INERT = (property, staticmethod, classmethod, MethodType)  # loading one runs no code of the user's
_MOST_TEXTS, _LONGEST_TEXT = 10_000, 1_000  # kept as possible names; the rest is surely data
_MOST_INSTANCES = 100  # kept of a class, to see what its methods do to them
_DEEPEST = 100_000  # some __reduce__ makes new objects without end
_END = object()


class Reach:
    """What ``setup`` assigns need not travel, since each worker runs it."""

    def __init__(self, root: Any, setup: Any = None) -> None:
        self.definitions, self.reducer = Definitions(), Reducer()
        for slot in self._assigned_by(setup) if type(setup) is FunctionType else ():
            slot.is_detail = True
        self.root = Slot(None, "", root, "")
        self.slots: dict[Slot, None] = {}
        """In the order of finding."""

        self.found: dict[int, Definition] = {}
        self.with_objects: set[Slot] = set()
        self.active: set[Slot] = set()
        """Those of the former whose loading may run the user's code."""

        self.texts: dict[str, None] = {}
        self.instances: dict[type, list[Any]] = {}
        self.packages: set[str] = set()
        """The installed ones that are named."""

        self.failed: dict[Slot, str] = {}
        """Those that stay behind, and why."""

        self.left_to_import: dict[int, tuple[Slot, str]] = {}
        """By a value's id: the variable in which a worker finds its own, and why."""

        self.importers: list[FunctionType] = []
        """Functions that import by a name that they compute."""

        self._queue = deque([self.root])
        self._evaluators: list[Definition] = []
        self._holders: dict[int, list[tuple[Slot, Slot | None]]] = {}  # of a definition
        self._homes = dict(self._module_variables())
        while self._queue:
            while self._queue:
                self._walk(self._queue.popleft())
            self._follow_names()
            self._spread_failures()

    def functions(self) -> Iterator[FunctionType]:
        """The user's own."""
        for value in (definition.value for definition in self.found.values()):
            if type(value) is FunctionType and self.definitions.scope(value.__globals__).is_users:
                yield value

    def home_of(self, value: Any) -> Scope | None:
        """The module that has a function or class under its own name."""
        is_function = type(value) is FunctionType
        found = value.__globals__ if is_function else namespace(sys.modules.get(value.__module__))
        if is_function and found.get("__name__") != value.__module__:  # a decorator's wrapper
            found = namespace(sys.modules.get(value.__module__))
        holder: Any = None
        for depth, name in enumerate(value.__qualname__.split(".")):
            holder = (getattr(holder, "__dict__", {}) if depth else found).get(name)
        return self.definitions.scope(found) if holder is value else None

    def _module_variables(self) -> Iterator[tuple[int, tuple[Scope, str]]]:
        for module in filter(is_user_module, reversed(list(sys.modules.values()))):
            if (scope := self.definitions.scope(namespace(module))).is_importable:
                for name, value in list(scope.variables.items()):
                    if type(value) not in ATOMS and not name.startswith("__"):
                        yield id(value), (scope, name)

    def variable_with(self, value: Any) -> Slot | None:
        """One in which a worker's import makes its own."""
        home = self._homes.get(id(value))
        return self.definitions.variable(*home) if home else None

    def _add(self, slots: Iterable[Slot]) -> None:
        for slot in slots:
            if slot not in self.slots:
                self.slots[slot] = None
                self._queue.append(slot)

    def _walk(self, slot: Slot) -> None:
        if issubclass(type(slot.value), ModuleType) and isinstance(slot.owner, Scope | CellType):
            self.packages.add(str(namespace(slot.value).get("__name__")).partition(".")[0])
            if is_user_module(slot.value):
                return  # the code that uses it has named the attributes
        seen: dict[int, Any] = {}  # holds them, so that no id is used twice
        stack: list[tuple[Iterator[Any], Slot | None]] = [(iter([slot.value]), None)]
        has_code = has_objects = False
        pickles_depth = sys.getrecursionlimit() // 2
        while stack:
            value, home = next(stack[-1][0], _END), stack[-1][1]
            if value is _END:
                stack.pop()
            elif type(value) is str:
                self._keep_text(value)
            elif type(value) not in ATOMS and id(value) not in seen:
                seen[id(value)], home = value, self.variable_with(value) or home
                try:
                    if len(stack) > (pickles_depth if home else _DEEPEST):
                        raise RecursionError("it is nested too deeply")
                    if type(value) in CONTAINERS:
                        stack.append((_items(value), home))
                    elif self.reducer.is_definition(value):
                        has_code = True
                        self._holders.setdefault(id(value), []).append((slot, home))
                        stack.append((iter(self._meet(value)), home))
                    elif not (is_plain_array(value) or issubclass(type(value), np.generic)):
                        has_objects |= type(value) not in _INERT
                        stack.append((iter(self._take_apart(value)), home))
                except Exception as error:
                    self._fail(slot, home, f"{type(error).__name__}: {error}")
        if has_objects:
            self.with_objects.add(slot)
            self.active.update([slot] * has_code)

    def _keep_text(self, text: str) -> None:
        if len(self.texts) < _MOST_TEXTS and len(text) <= _LONGEST_TEXT:
            self.texts[text] = None

    def _take_apart(self, value: Any) -> list[Any]:
        if place := self.reducer.installed(value):
            self.packages.add(place[0].partition(".")[0])
            return []
        if len(instances := self.instances.setdefault(type(value), [])) < _MOST_INSTANCES:
            instances.append(value)
        recipe = self.reducer.recipe(value)
        return list(parts_of(recipe)) if recipe else []

    def _meet(self, value: Any) -> list[Any]:
        """Queues a definition's slots, and gives what its shell is made of."""
        if id(value) not in self.found:
            definition = self.found[id(value)] = self.definitions.of(value)
            self._add([*definition.slots, *definition.imported])
            self.packages.update(name.partition(".")[0] for name in definition.own_imports)
            if type(value) is FunctionType and self.definitions.scope(value.__globals__).is_users:
                reading = read(value.__code__)
                self.texts.update(dict.fromkeys(reading.texts))
                names = {use.name for use in reading.uses if use.is_global}
                self._evaluators += [definition] if names & _EVALUATORS else []
                self.importers += [value] if _imports_by_name(value) else []
        return shell_parts(value) if isinstance(value, type) else []

    def _follow_names(self) -> None:
        """Code that computes a name may reach whatever the texts that it has can name."""
        if not (self._evaluators or self.importers):
            return
        words = set(re.findall(r"[\w.]+", " ".join(self.texts)))
        words |= {part for word in words for part in word.split(".")}
        for definition in self._evaluators:
            scope = self.definitions.scope(definition.value.__globals__)
            self._extend(definition.slots, self._named(scope, words))
        for function in self.importers:
            definition = self.definitions.of(function)
            for name in sorted(words - {*definition.own_imports, ""}):
                if is_user_module(module := sys.modules.get(name)):
                    definition.own_imports.append(name)
                    scope = self.definitions.scope(namespace(module))
                    self._extend(definition.imported, self._named(scope, words))
                elif module is None and find_source(name):
                    definition.own_imports.append(name)

    def _named(self, scope: Scope, words: set[str]) -> list[Slot]:
        """A script is never taken whole: it holds the results of runs too."""
        if scope.is_importable:
            return self.definitions.whole(scope)
        stems = tuple(word for word in words if word.endswith("_"))
        slots = []
        for name in sorted(name for name in scope.variables if not name.startswith("__")):
            if name in words or name.rstrip("0123456789") in words or name.startswith(stems):
                slots.append(slot := self.definitions.variable(scope, name))
                if is_user_module(slot.value):
                    slots += self.definitions.of(slot.value).slots
        return slots

    def _extend(self, slots: list[Slot], more: list[Slot]) -> None:
        slots[:] = dict.fromkeys([*slots, *more])
        self._add(more)

    def _fail(self, slot: Slot, home: Slot | None, why: str) -> None:
        if slot.is_detail or home is None:
            self.failed.setdefault(slot, why)
        elif id(home.value) not in self.left_to_import:
            self.left_to_import[id(home.value)] = home, why
            self._add(self._settings_in(home))

    def _settings_in(self, home: Slot) -> Iterator[Slot]:
        """What the program may have set in an object that is left to the import."""
        holder = home.value
        if type(holder) is dict or is_user_module(sys.modules.get(type(holder).__module__)):
            for name, value in (holder if type(holder) is dict else namespace(holder)).items():
                if isinstance(name, str) and not name.startswith("_"):
                    yield self.definitions.slot(holder, name, value, f"{home.label}.{name}", True)

    def _spread_failures(self) -> None:
        known = -1
        while known < (known := len(self.failed) + len(self.left_to_import)):
            for key, definition in list(self.found.items()):
                lost = (s for s in definition.slots + definition.imported if s in self.failed)
                if cause := next((s for s in lost if not self._may_stay(s)), None):
                    why = self.failed[cause]
                    why = why if " (in " in why else f"{why} (in {cause.label})"
                    for slot, home in self._holders[key]:
                        self._fail(slot, home, why)

    def _may_stay(self, slot: Slot) -> bool:
        home = self.home_of(slot.owner) if isinstance(slot.owner, type) else None
        return slot.is_detail or bool(home and home.is_importable)

    def companions(self) -> Iterator[Slot]:
        """Variables that are assigned together with one that stays, such as ``is_connected``."""
        for function in self.functions():
            slots = [slot for slot in self._assigned_by(function) if slot.owner.is_importable]
            if any(id(slot.value) in self.left_to_import or slot in self.failed for slot in slots):
                yield from slots

    def _assigned_by(self, function: FunctionType) -> list[Slot]:
        scope, uses = self.definitions.scope(function.__globals__), read(function.__code__).uses
        names = {u.name for u in uses if u.is_global and not u.path and u.action is Action.ASSIGN}
        return [self.definitions.variable(scope, name) for name in names & scope.variables.keys()]


def shell_parts(kind: type) -> list[Any]:
    """A class's metaclass and bases, what it must have from the start, and an enum's values."""
    wanted = ("__slots__", "__orig_bases__", "__module__")
    start = {name: vars(kind)[name] for name in wanted if name in vars(kind)}
    members = vars(kind).get("_member_map_", {})
    return [type(kind), kind.__bases__, start, {name: m.value for name, m in members.items()}]


def _imports_by_name(function: FunctionType) -> bool:
    for use in read(function.__code__).uses:
        called = _IMPORTERS.intersection((use.name, *use.path[:1]))
        if called and (called != {"modules"} or use.name == "sys"):
            return True
    return False


def _items(container: Any) -> Iterator[Any]:
    groups = (container, container.values()) if type(container) is dict else (container,)
    is_long = len(container) > _MOST_TEXTS
    return chain.from_iterable(
        list(group) for group in groups if not (is_long and ATOMS.issuperset(map(type, group)))
    )
