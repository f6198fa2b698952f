"""Finds all that a value can reach, and which of it cannot be pickled.

Such a value is left to the worker's own import, if it lies within a variable of a module that can
be imported. Otherwise the slot that holds it has failed.
"""

from __future__ import annotations

import abc
import contextlib
import enum
import importlib.util
import inspect
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from types import (
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from paropt.backends.payload.reducers import ATOMS, CONTAINERS, Reducer, is_plain_array, shape_of
from paropt.backends.payload.sources import find_source
from paropt.backends.payload.syntax import Action, read
from paropt.system.user_code import SCRIPT_NAMES, is_script, is_user_module, namespace

_MADE_WITH_A_CLASS = {*vars(abc.ABC), "__slotnames__"} - {"__doc__"}
_PANDAS_VARIABLE = re.compile(r"@(\w+)")  # as in frame.query("size > @LEAST")

_EVALUATORS = frozenset({"globals", "eval", "exec"})
_IMPORTERS = frozenset({"import_module", "__import__", "resolve_name"})
_INERT = (property, staticmethod, classmethod, MethodType)  # loading one runs no code of the user's
_MOST_TEXTS, _LONGEST_TEXT = 10_000, 1_000  # kept as possible names; the rest is surely data
DEEPEST = 100_000  # some __reduce__ makes new objects without end
END = object()


@dataclass(eq=False)
class Scope:
    """A set of globals."""

    variables: dict[str, Any]
    name: str | None
    """Its module's name in ``sys.modules``, if it is there."""

    is_users: bool
    is_importable: bool


@dataclass(eq=False)
class Slot:
    owner: Any
    """A ``Scope``, a closure's cell, a dict, or whatever else has attributes."""

    name: Any
    value: Any
    label: str
    """Its name for users."""

    is_detail: bool = False
    """Whether it is a docstring, an annotation or the like, which a resume does not compare."""


@dataclass(eq=False)
class Definition:
    """A function, class or module of the user's."""

    value: Any
    parts: list[Slot] = field(default_factory=list)
    """The slots that are pickled within it, such as a function's defaults and closure."""

    variables: list[Slot] = field(default_factory=list)
    """The slots that are pickled one by one, such as the globals that a function names."""

    imported: list[Slot] = field(default_factory=list)
    """The variables that a function reaches by an ``import`` of its own, in a loaded module."""

    modules: list[str] = field(default_factory=list)
    """The modules that a function imports as it runs."""

    submodules: list[str] = field(default_factory=list)
    """The modules that a function reaches as an attribute of a package."""


class Definitions:
    """Makes one object for each scope, slot and definition."""

    def __init__(self) -> None:
        self.scopes: dict[int, Scope] = {}
        self._slots: dict[tuple[int, Any], Slot] = {}
        self._definitions: dict[int, Definition] = {}

    def scope(self, variables: dict[str, Any]) -> Scope:
        if id(variables) not in self.scopes:
            name = str(variables.get("__name__"))
            module = sys.modules.get(name)
            if namespace(module) is variables:
                has_source = bool(variables.get("__file__") or "__path__" in variables)
                is_importable = has_source and not is_script(module)
                scope = Scope(variables, name, is_user_module(module), is_importable)
            else:  # a spawned child keeps the script's globals apart from its module
                scope = Scope(variables, name if name == SCRIPT_NAMES[1] else None, True, False)
            self.scopes[id(variables)] = scope
        return self.scopes[id(variables)]

    def slot(self, owner: Any, name: Any, value: Any, label: str, is_detail: bool = False) -> Slot:
        return self._slots.setdefault((id(owner), name), Slot(owner, name, value, label, is_detail))

    def variables(self, scope: Scope, names: Iterable[str]) -> list[Slot]:
        return [self.slot(scope, n, scope.variables[n], n) for n in names if n in scope.variables]

    def home_of(self, value: Any) -> Scope | None:
        """The module that has a function or class under its own name."""
        found = getattr(value, "__globals__", {}) if type(value) is FunctionType else {}
        if found.get("__name__") != value.__module__:  # a class, or a decorator's wrapper
            found = namespace(sys.modules.get(value.__module__))
        holder: Any = None
        for depth, name in enumerate(value.__qualname__.split(".")):
            holder = (getattr(holder, "__dict__", {}) if depth else found).get(name)
        return self.scope(found) if holder is value else None

    def is_imported(self, kind: type) -> bool:
        """Whether a worker's import makes the class."""
        return (home := self.home_of(kind)) is not None and home.is_importable

    def of(self, value: Any) -> Definition:
        if id(value) not in self._definitions:
            definition = self._definitions[id(value)] = Definition(value)
            if isinstance(value, FunctionType):
                self._read_function(definition, value)
            elif isinstance(value, type):  # cloudpickle sends the members of any other class
                definition.variables += self.members(value) if self.is_imported(value) else ()
                if isinstance(value, enum.EnumMeta):
                    self._read_enum(definition, value)
            else:
                definition.variables += self.whole(self.scope(namespace(value)))
            definition.variables += self._annotations(value) if callable(value) else ()
        return self._definitions[id(value)]

    def whole(self, scope: Scope) -> list[Slot]:
        """Every variable of a module that is used as a whole, and of the modules in those."""
        slots, scopes = [], [scope]
        for each in scopes:  # grows as it goes
            for slot in self.variables(
                each, sorted(n for n in each.variables if not _is_dunder(n))
            ):
                slots.append(slot)
                inner = self.scope_of(slot.value)
                scopes += [inner] if inner and inner not in scopes else []
        return slots

    def scope_of(self, value: Any) -> Scope | None:
        return self.scope(namespace(value)) if is_user_module(value) else None

    def _read_function(self, definition: Definition, function: FunctionType) -> None:
        scope, cells, title = self.scope(function.__globals__), {}, function.__name__
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # not assigned yet
                cells[name] = self.slot(cell, "cell_contents", cell.cell_contents, name)
        definition.parts += cells.values()
        for name in ("__defaults__", "__kwdefaults__"):
            if value := getattr(function, name):
                definition.parts.append(
                    self.slot(function, name, value, f"the defaults of {title}")
                )
        for name, value in sorted(vars(function).items()):
            is_detail = _is_dunder(name) and name != "__wrapped__"
            definition.parts.append(self.slot(function, name, value, f"{title}.{name}", is_detail))
        if not scope.is_users:  # a package's closure: the worker imports the rest
            return
        reading, slots = read(function), []
        named = {slot.name: slot for slot in self.variables(scope, reading.globals)}
        uses = dict.fromkeys(use for use in reading.uses if use.path or use.action is Action.READ)
        for name, path, action in reading.uses:
            slots += [named[name]] if name in named else []
            if (name, path, action) in uses and (slot := named.get(name) or cells.get(name)):
                slots += self._through(slot.value, path, definition)
        slots += self.variables(scope, _PANDAS_VARIABLE.findall(" ".join(reading.texts)))
        definition.variables += dict.fromkeys([*slots, *named.values()])
        for module, base, start, variable in reading.imports:
            with contextlib.suppress(ImportError):  # relative, with no package
                package = scope.variables.get("__package__")
                module, base = (importlib.util.resolve_name(n, package) for n in (module, base))
                definition.modules += [module, ".".join((base, *start))]
                for path in ((*start, *use.path) for use in uses if use.name == variable):
                    definition.imported += self._through(sys.modules.get(base), path, definition)

    def _through(self, value: Any, path: Iterable[str], user: Definition) -> Iterator[Slot]:
        """Of a module, only the attributes that are named count, unless it is passed on."""
        for name in path:
            if not issubclass(type(value), ModuleType):
                return
            variables, scope = namespace(value), self.scope_of(value)
            if name in ("__dict__", "__getattribute__"):
                break
            if scope and not _is_dunder(str(name)):
                yield from self.variables(scope, [name if name in variables else "__getattr__"])
            value = variables.get(name)
            if issubclass(type(value), ModuleType):  # a package may not import its parts itself
                user.submodules.append(str(namespace(value).get("__name__")))
        if scope := self.scope_of(value):
            yield from self.whole(scope)

    def members(self, kind: type) -> Iterator[Slot]:
        """The attributes of a class, without those that Python makes along with it."""
        constants: Any = kind.__members__ if isinstance(kind, enum.EnumMeta) else None
        for name, value in sorted(vars(kind).items()):
            is_field = isinstance(value, MemberDescriptorType | GetSetDescriptorType)
            is_enums = constants is not None and (name in constants or re.match(r"_[^_].*_$", name))
            if not (
                is_field or is_enums or name in _MADE_WITH_A_CLASS or name.startswith("__annot")
            ):
                is_method = inspect.isroutine(value) or hasattr(type(value), "__get__")
                yield self.slot(kind, name, value, name, _is_dunder(name) and not is_method)

    def _read_enum(self, definition: Definition, kind: Any) -> None:
        """What cloudpickle drops of an enum: its aliases, and the attributes of its constants."""
        constants = dict(kind.__members__)
        definition.variables.append(self.slot(kind, "_member_map_", constants, "its names", True))
        definition.parts += [
            self.slot(constant, name, value, f"{constant.name}.{name}")
            for constant in constants.values()
            for name, value in vars(constant).items()
            if not re.fullmatch("_.*_", name)
        ]

    def _annotations(self, value: Any) -> list[Slot]:
        try:
            found = inspect.get_annotations(value)
        except Exception:  # Python 3.14 evaluates them only now, and a name may be undefined
            if sys.version_info < (3, 14):
                raise
            library = importlib.import_module("annotationlib")
            found = library.get_annotations(value, format=library.Format.STRING)
        label = f"the annotations of {value.__name__}"
        return [self.slot(value, "__annotations__", found, label, True)] if found else []


def first_members(kind: type) -> dict[str, Any]:
    """The attributes that a class must have as it is made."""
    wanted = ("__module__", "__slots__", "__orig_bases__")
    body = {name: vars(kind)[name] for name in wanted if name in vars(kind)}
    constants: Any = kind if isinstance(kind, enum.EnumMeta) else ()
    return body | {"__qualname__": kind.__qualname__} | {c.name: c.value for c in constants}


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__") and name != "__version__"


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
