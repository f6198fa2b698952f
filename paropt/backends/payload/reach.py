"""Finds all that a value can reach, and which of it cannot be pickled.

Such a value is left to the worker's own import, if it lies within a variable of a module that can
be imported. Otherwise the slot that holds it has failed.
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

from paropt.backends.payload.rebuild import shape_of
from paropt.backends.payload.reducers import ATOMS, CONTAINERS, Reducer, is_plain_array
from paropt.backends.payload.slots import Definition, Definitions, Scope, Slot, first_members
from paropt.backends.payload.sources import find_source
from paropt.backends.payload.syntax import read
from paropt.system.user_code import is_user_module, namespace

_EVALUATORS = frozenset({"globals", "eval", "exec"})
_IMPORTERS = frozenset({"import_module", "__import__", "resolve_name"})
_INERT = (property, staticmethod, classmethod, MethodType)  # loading one runs no code of the user's
_MOST_TEXTS, _LONGEST_TEXT = 10_000, 1_000  # kept as possible names; the rest is surely data
DEEPEST = 100_000  # some __reduce__ makes new objects without end
END = object()


class Reach:
    def __init__(self, root: Any) -> None:
        self.definitions, self.reducer = Definitions(), Reducer()
        self.root = Slot(None, "", root, "")
        self.slots: dict[Slot, None] = {}
        """The slots that are pickled one by one, in the order of finding."""

        self.found: dict[int, Definition] = {}
        self.functions: list[FunctionType] = []
        """The user's own, and not a package's closures."""

        self.with_objects: set[Slot] = set()
        """The slots that hold an instance, whose loading may fail."""

        self.with_code: set[Slot] = set()
        """The slots that hold an instance of a class of the user's, whose loading may run code."""

        self.texts: dict[str, None] = {}
        self.kinds: set[type] = set()
        """Those of the instances that are reached."""

        self.packages: set[str] = set()
        """The top-level names of the modules that are reached."""

        self.failed: dict[Slot, str] = {}
        """The slots that cannot be sent, and why."""

        self.left_to_import: dict[int, tuple[Slot, str]] = {}
        """By a value's id: the variable in which a worker finds its own, and why."""

        self._queue = deque([self.root])
        self._homes: dict[int, tuple[Scope, str]] = {}
        for module in filter(is_user_module, reversed(list(sys.modules.values()))):
            if (scope := self.definitions.scope(namespace(module))).is_importable:
                variables = dict(scope.variables).items()
                self._homes |= {id(v): (scope, n) for n, v in variables if not n.startswith("__")}
        while self._queue:
            while self._queue:
                self._walk(self._queue.popleft())
            self._follow_computed_names()
            self._follow_subclasses()

    def variable_with(self, value: Any) -> Slot | None:
        """The variable in which a worker's import makes its own such value."""
        home = self._homes.get(id(value)) if type(value) not in ATOMS else None
        return self.definitions.variables(home[0], home[1:])[0] if home else None

    def _add(self, slots: Iterable[Slot]) -> None:
        for slot in (slot for slot in slots if slot not in self.slots):
            self.slots[slot] = None
            self._queue.append(slot)

    def _walk(self, slot: Slot) -> None:
        seen: dict[int, Any] = {}  # holds them, so that no id is used twice
        stack: list[tuple[Iterator[Any], Slot | None, str]] = [(iter([slot]), None, "")]
        pickles_depth = sys.getrecursionlimit() // 2
        while stack:
            value, (_, home, label) = next(stack[-1][0], END), stack[-1]
            if value is END:
                stack.pop()
            elif type(value) is str:
                if len(self.texts) < _MOST_TEXTS and len(value) <= _LONGEST_TEXT:
                    self.texts[value] = None
            elif type(value) not in ATOMS and id(value) not in seen:
                seen[id(value)] = value
                if variable := self.variable_with(value):
                    home, label = variable, variable.label
                label = value.label if type(value) is Slot else label
                try:
                    if len(stack) > (pickles_depth if home else DEEPEST):
                        raise RecursionError("it is nested too deeply")
                    stack.append((iter(self._parts(value, slot)), home, label))
                except Exception as error:
                    place = label and f" (in {label})"
                    self._fail(slot, home, f"{type(error).__name__}: {error}{place}")

    def _parts(self, value: Any, slot: Slot) -> Iterable[Any]:
        """What pickling ``value`` would go on to pickle."""
        kind = type(value)
        if kind in CONTAINERS:
            return _items(value)
        if kind is Slot:
            if issubclass(type(value.value), ModuleType) and type(value.owner) in (Scope, CellType):
                self.packages.add(str(namespace(value.value).get("__name__")).partition(".")[0])
                return []  # the code that uses it has named the attributes
            return [value.value]
        if is_plain_array(value) or issubclass(kind, np.generic):
            return []
        if self.reducer.is_definition(value):
            return self._meet(value)
        if place := self.reducer.installed(value):
            self.packages.add(place[0].partition(".")[0])
            return []
        self.with_objects.update([slot] * (kind not in _INERT))
        self.with_code.update([slot] * self.reducer.is_definition(kind))
        self.kinds.add(kind)
        recipe = self.reducer.recipe(value) or ()
        return [*recipe[:3], *chain(*filter(None, recipe[3:5]))]

    def _meet(self, value: Any) -> list[Any]:
        """Queues a definition's variables, and gives what is pickled within it."""
        definition = self.definitions.of(value)
        if id(value) not in self.found:
            self.found[id(value)] = definition
            self._add([*definition.variables, *definition.imported])
            self.packages.update(name.partition(".")[0] for name in definition.modules)
            if type(value) is FunctionType and self.definitions.scope(value.__globals__).is_users:
                self.functions.append(value)
                self.texts |= dict.fromkeys(read(value).texts)
        if not isinstance(value, type):
            return definition.parts
        state = [] if self.definitions.is_imported(value) else self.reducer.state_of(value)
        return [shape_of(value), first_members(value), *state, *definition.parts]

    def _fail(self, slot: Slot, home: Slot | None, why: str) -> None:
        if slot.is_detail or home is None:
            self.failed.setdefault(slot, why)
        elif id(holder := home.value) not in self.left_to_import:
            self.left_to_import[id(holder)] = home, why
            # The program may have changed the settings in an object that is left to the import.
            if type(holder) is dict or is_user_module(sys.modules.get(type(holder).__module__)):
                self._add(
                    self.definitions.slot(holder, name, value, f"{home.label}.{name}", True)
                    for name, value in (
                        holder if type(holder) is dict else namespace(holder)
                    ).items()
                    if isinstance(name, str) and not name.startswith("_")
                )

    def _follow_computed_names(self) -> None:
        """Code that computes a name may reach whatever the objective's texts can name."""
        evaluators = [f for f in self.functions if _EVALUATORS.intersection(read(f).globals)]
        importers = list(filter(imports_by_name, self.functions))
        words = set(re.findall(r"[\w.]+", " ".join(self.texts if evaluators or importers else ())))
        words |= {part for word in words for part in word.split(".")}
        for function in evaluators:
            scope = self.definitions.scope(function.__globals__)
            self._extend(self.definitions.of(function).variables, scope, words)
        for definition in map(self.definitions.of, importers):
            for name in sorted(words - {*definition.modules, ""}):
                if found := self.definitions.scope_of(sys.modules.get(name)):
                    self._extend(definition.imported, found, words)
                if found or (name not in sys.modules and find_source(name)):
                    definition.modules.append(name)

    def _follow_subclasses(self) -> None:
        """Code that calls ``__subclasses__`` reaches classes that nothing names."""
        for function in (f for f in self.functions if "__subclasses__" in read(f).names):
            slots = self.definitions.of(function).variables
            kinds = (each.value for each in self.found.values() if isinstance(each.value, type))
            for kind in (
                child for base in kinds for child in list[type](type.__subclasses__(base))
            ):
                if home := self.definitions.home_of(kind):
                    slots += self.definitions.variables(home, kind.__qualname__.split(".")[:1])
            slots[:] = dict.fromkeys(slots)
            self._add(slots)

    def _extend(self, slots: list[Slot], scope: Scope, words: set[str]) -> None:
        """A script is never taken whole, because it holds the results of runs too."""
        if scope.is_importable:
            more = self.definitions.whole(scope)
        else:
            stems, more = tuple(word for word in words if word.endswith("_")), []
            for name in sorted(name for name in scope.variables if not name.startswith("__")):
                if name in words or name.rstrip("0123456789") in words or name.startswith(stems):
                    inner = self.definitions.scope_of(scope.variables[name])
                    more += self.definitions.variables(scope, [name])
                    more += self.definitions.whole(inner) if inner else []
        slots[:] = dict.fromkeys([*slots, *more])
        self._add(more)


def imports_by_name(function: FunctionType) -> bool:
    names = read(function).names
    return bool(names & _IMPORTERS) or {"sys", "modules"} <= names


def _items(container: Any) -> Iterator[Any]:
    groups = (container, container.values()) if type(container) is dict else (container,)
    is_long = len(container) > _MOST_TEXTS
    return chain.from_iterable(
        list(group) for group in groups if not (is_long and ATOMS.issuperset(map(type, group)))
    )
