"""Finds all that the objective can reach, and which of it cannot be pickled.

The search uses three terms:

- A *definition* is a function, class or module that is sent by value: mostly one of the user's.
- A *scope* is the set of global variables of a module.
- A *binding* is a place that holds one value: a global, a closure's cell, a default or an
  attribute.

``Definitions`` lists the bindings on which one definition depends. ``Reach`` starts from a value,
walks through it as pickle would, and goes on through the bindings of each definition that it meets.
A worker gets those bindings, and a resume compares them.

A value that cannot be pickled is *left to the import* if it lies within a variable of an importable
module: each worker then uses the one that its own import has made. Otherwise the binding that holds
the value has *failed*.
"""

from __future__ import annotations

import abc
import contextlib
import enum
import importlib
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
from paropt.backends.payload.syntax import Action, analyze, imports_by_name
from paropt.system.user_code import SCRIPT_NAMES, is_script, is_user_module, namespace

_MADE_WITH_A_CLASS = {*vars(abc.ABC), "__slotnames__"} - {"__doc__"}
_PANDAS_VARIABLE = re.compile(r"@(\w+)")  # as in frame.query("size > @LEAST")

_EVALUATORS = frozenset({"globals", "eval", "exec"})
# Loading one of these runs none of the user's code.
_INERT = (property, staticmethod, classmethod, MethodType)
# Limits on the strings that are kept as possible names. Any more or longer are surely data.
_MOST_STRINGS, _LONGEST_STRING = 10_000, 1_000
DEEPEST = 100_000  # a limit on nesting, since some __reduce__ methods make new objects without end
END = object()  # marks an exhausted iterator


@dataclass(eq=False)
class Scope:
    """The global variables of a module, or of code that ``exec`` has run."""

    variables: dict[str, Any]
    name: str | None
    """The module's name in ``sys.modules``, if it is there."""

    is_users: bool
    is_importable: bool
    """Whether a worker can import the module. It cannot import the script."""


@dataclass(eq=False)
class Binding:
    """A place that holds one value."""

    owner: Any
    """A ``Scope``, a closure's cell, a dict, or any object that has the attribute ``name``."""

    name: Any
    value: Any
    label: str
    """The name of the binding in messages."""

    is_metadata: bool = False
    """Whether it is a docstring, an annotation or the like, which a resume does not compare."""


@dataclass(eq=False)
class Definition:
    """A function, class or module that is sent by value, and the bindings on which it depends."""

    value: Any
    parts: list[Binding] = field(default_factory=list)
    """The bindings that are pickled within the definition, such as defaults and closure cells."""

    variables: list[Binding] = field(default_factory=list)
    """The bindings that are pickled on their own, such as the globals that a function names."""

    imported: list[Binding] = field(default_factory=list)
    """The variables of loaded modules that a function reaches by an ``import`` in its body."""

    modules: list[str] = field(default_factory=list)
    """The modules that a function imports as it runs."""

    submodules: list[str] = field(default_factory=list)
    """The modules that a function reaches as an attribute of a package."""


class Definitions:
    """Makes and caches the one object for each scope, binding and definition."""

    def __init__(self) -> None:
        self.scopes: dict[int, Scope] = {}
        self._bindings: dict[tuple[int, Any], Binding] = {}
        self._definitions: dict[int, Definition] = {}

    def scope(self, variables: dict[str, Any]) -> Scope:
        if id(variables) not in self.scopes:
            name = str(variables.get("__name__"))
            module = sys.modules.get(name)
            if namespace(module) is variables:
                has_source = bool(variables.get("__file__") or "__path__" in variables)
                is_importable = has_source and not is_script(module)
                scope = Scope(variables, name, is_user_module(module), is_importable)
            else:  # A spawned child keeps the script's globals apart from its module.
                scope = Scope(variables, name if name == SCRIPT_NAMES[1] else None, True, False)
            self.scopes[id(variables)] = scope
        return self.scopes[id(variables)]

    def binding(
        self, owner: Any, name: Any, value: Any, label: str, is_metadata: bool = False
    ) -> Binding:
        return self._bindings.setdefault(
            (id(owner), name), Binding(owner, name, value, label, is_metadata)
        )

    def variables(self, scope: Scope, names: Iterable[str]) -> list[Binding]:
        """Returns the bindings for those of the ``names`` that the scope has."""
        return [
            self.binding(scope, n, scope.variables[n], n) for n in names if n in scope.variables
        ]

    def home_of(self, value: Any) -> Scope | None:
        """Returns the scope in which a function or class is found under its own name, if any."""
        found = getattr(value, "__globals__", {}) if type(value) is FunctionType else {}
        if found.get("__name__") != value.__module__:  # It is a class, or a decorator's wrapper.
            found = namespace(sys.modules.get(value.__module__))
        holder: Any = None
        for depth, name in enumerate(value.__qualname__.split(".")):
            holder = (getattr(holder, "__dict__", {}) if depth else found).get(name)
        return self.scope(found) if holder is value else None

    def is_imported(self, kind: type) -> bool:
        """Whether a worker gets the class by importing its module."""
        return (home := self.home_of(kind)) is not None and home.is_importable

    def of(self, value: Any) -> Definition:
        """Returns the definition of a function, class or module, with its bindings."""
        if id(value) not in self._definitions:
            definition = self._definitions[id(value)] = Definition(value)
            if isinstance(value, FunctionType):
                self._read_function(definition, value)
            elif isinstance(value, type):  # cloudpickle sends the members of any other class
                definition.variables += self.members(value) if self.is_imported(value) else ()
                if isinstance(value, enum.EnumMeta):
                    self._read_enum(definition, value)
            else:
                definition.variables += self.all_variables(self.scope(namespace(value)))
            definition.variables += self._annotations(value) if callable(value) else ()
        return self._definitions[id(value)]

    def all_variables(self, scope: Scope) -> list[Binding]:
        """Returns every variable of a module, and of the user's modules that those hold."""
        bindings, scopes = [], [scope]
        for each in scopes:  # The list grows during the loop.
            for binding in self.variables(
                each, sorted(n for n in each.variables if not _is_dunder(n))
            ):
                bindings.append(binding)
                inner = self.scope_of(binding.value)
                scopes += [inner] if inner and inner not in scopes else []
        return bindings

    def scope_of(self, value: Any) -> Scope | None:
        """Returns the scope of ``value`` if it is a module of the user's."""
        return self.scope(namespace(value)) if is_user_module(value) else None

    def _read_function(self, definition: Definition, function: FunctionType) -> None:
        """Adds a function's closure, defaults and attributes, and the globals that it uses."""
        scope, cells, title = self.scope(function.__globals__), {}, function.__name__
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # The cell is still empty.
                cells[name] = self.binding(cell, "cell_contents", cell.cell_contents, name)
        definition.parts += cells.values()
        for name in ("__defaults__", "__kwdefaults__"):
            if value := getattr(function, name):
                definition.parts.append(
                    self.binding(function, name, value, f"the defaults of {title}")
                )
        for name, value in sorted(vars(function).items()):
            is_metadata = _is_dunder(name) and name != "__wrapped__"
            definition.parts.append(
                self.binding(function, name, value, f"{title}.{name}", is_metadata)
            )
        if not scope.is_users:  # For a package's closure, the worker's import provides the globals.
            return
        analysis, bindings = analyze(function), []
        named = {binding.name: binding for binding in self.variables(scope, analysis.globals)}
        uses = dict.fromkeys(use for use in analysis.uses if use.path or use.action is Action.READ)
        for name, path, action in analysis.uses:
            bindings += [named[name]] if name in named else []
            if (name, path, action) in uses and (binding := named.get(name) or cells.get(name)):
                bindings += self._follow_path(binding.value, path, definition)
        bindings += self.variables(scope, _PANDAS_VARIABLE.findall(" ".join(analysis.strings)))
        definition.variables += dict.fromkeys([*bindings, *named.values()])
        for written in analysis.imports:
            with contextlib.suppress(ImportError):  # a relative import outside a package
                found = written.absolute(scope.variables.get("__package__"))
                definition.modules += found.modules
                base = sys.modules.get(found.base)
                for path in ((*found.path, *u.path) for u in uses if u.name == found.variable):
                    definition.imported += self._follow_path(base, path, definition)

    def _follow_path(
        self, value: Any, path: Iterable[str], definition: Definition
    ) -> Iterator[Binding]:
        """Yields the module variables that code reads when it follows ``path`` from ``value``.

        Only the named attributes of a module count. But if the path ends at a module, the code may
        do anything with it, so all its variables count.
        """
        for name in path:
            if not issubclass(type(value), ModuleType):
                return
            variables, scope = namespace(value), self.scope_of(value)
            if name in ("__dict__", "__getattribute__"):
                break
            if scope and not _is_dunder(str(name)):
                yield from self.variables(scope, [name if name in variables else "__getattr__"])
            value = variables.get(name)
            # A package need not import its submodules itself.
            if issubclass(type(value), ModuleType):
                definition.submodules.append(str(namespace(value).get("__name__")))
        if scope := self.scope_of(value):
            yield from self.all_variables(scope)

    def members(self, kind: type) -> Iterator[Binding]:
        """Yields the attributes of a class, without those that Python makes for any class."""
        constants: Any = kind.__members__ if isinstance(kind, enum.EnumMeta) else None
        for name, value in sorted(vars(kind).items()):
            is_field = isinstance(value, MemberDescriptorType | GetSetDescriptorType)
            is_enums = constants is not None and (name in constants or re.match(r"_[^_].*_$", name))
            if not (
                is_field or is_enums or name in _MADE_WITH_A_CLASS or name.startswith("__annot")
            ):
                is_method = inspect.isroutine(value) or hasattr(type(value), "__get__")
                yield self.binding(kind, name, value, name, _is_dunder(name) and not is_method)

    def _read_enum(self, definition: Definition, kind: Any) -> None:
        """Adds what cloudpickle drops of an enum: its aliases, and its members' attributes."""
        constants = dict(kind.__members__)
        definition.variables.append(
            self.binding(kind, "_member_map_", constants, "its names", True)
        )
        definition.parts += [
            self.binding(constant, name, value, f"{constant.name}.{name}")
            for constant in constants.values()
            for name, value in vars(constant).items()
            if not re.fullmatch("_.*_", name)
        ]

    def _annotations(self, value: Any) -> list[Binding]:
        try:
            found = inspect.get_annotations(value)
        except Exception:  # Python 3.14 evaluates them only now, and a name may be undefined
            if sys.version_info < (3, 14):
                raise
            library = importlib.import_module("annotationlib")
            found = library.get_annotations(value, format=library.Format.STRING)
        label = f"the annotations of {value.__name__}"
        return [self.binding(value, "__annotations__", found, label, True)] if found else []


def initial_members(kind: type) -> dict[str, Any]:
    """Returns the attributes that a class must have at the moment when it is made."""
    wanted = ("__module__", "__slots__", "__orig_bases__")
    body = {name: vars(kind)[name] for name in wanted if name in vars(kind)}
    constants: Any = kind if isinstance(kind, enum.EnumMeta) else ()
    return body | {"__qualname__": kind.__qualname__} | {c.name: c.value for c in constants}


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__") and name != "__version__"


class Reach:
    """All that can be reached from ``root``. The constructor does the whole search."""

    def __init__(self, root: Any) -> None:
        self.definitions, self.reducer = Definitions(), Reducer()
        self.root = Binding(None, "", root, "")
        self.bindings: dict[Binding, None] = {}
        """The bindings that are pickled on their own, in the order in which they were found."""

        self.found: dict[int, Definition] = {}
        """The definitions that were reached, by the ids of their values."""

        self.functions: list[FunctionType] = []
        """The user's own functions. The closures of installed packages are not among them."""

        self.with_objects: set[Binding] = set()
        """The bindings that hold an instance of any class, which may fail to load."""

        self.with_code: set[Binding] = set()
        """The bindings that hold an instance of a user's class. Loading one may run its code."""

        self.strings: dict[str, None] = {}
        """The strings in the code and the data. Any may name a variable, a module or a file."""

        self.kinds: set[type] = set()
        """The classes of the instances that were reached."""

        self.packages: set[str] = set()
        """The top-level names of the modules that are reached."""

        self.failed: dict[Binding, str] = {}
        """The bindings that cannot be sent, each with the reason."""

        self.left_to_import: dict[int, tuple[Binding, str]] = {}
        """The variable and the reason for each value that is left to the import, by its id."""

        self._queue = deque([self.root])
        self._variable_by_value: dict[int, tuple[Scope, str]] = {}
        for module in filter(is_user_module, reversed(list(sys.modules.values()))):
            if (scope := self.definitions.scope(namespace(module))).is_importable:
                variables = dict(scope.variables).items()
                self._variable_by_value |= {
                    id(v): (scope, n) for n, v in variables if not n.startswith("__")
                }
        while self._queue:
            while self._queue:
                self._walk(self._queue.popleft())
            self._follow_computed_names()
            self._follow_subclasses()

    def variable_with(self, value: Any) -> Binding | None:
        """Returns the variable of an importable module that holds this very object, if one does."""
        home = self._variable_by_value.get(id(value)) if type(value) not in ATOMS else None
        return self.definitions.variables(home[0], home[1:])[0] if home else None

    def _add(self, bindings: Iterable[Binding]) -> None:
        for binding in (binding for binding in bindings if binding not in self.bindings):
            self.bindings[binding] = None
            self._queue.append(binding)

    def _walk(self, binding: Binding) -> None:
        """Goes through a binding's value depth first, and notes what cannot be pickled.

        Each entry of the stack has the children of an object, the nearest importable variable that
        holds the object (its *home*), and a label for messages.
        """
        seen: dict[int, Any] = {}  # It holds the objects, so that no id is used twice.
        stack: list[tuple[Iterator[Any], Binding | None, str]] = [(iter([binding]), None, "")]
        picklable_depth = sys.getrecursionlimit() // 2
        while stack:
            value, (_, home, label) = next(stack[-1][0], END), stack[-1]
            if value is END:
                stack.pop()
            elif type(value) is str:
                if len(self.strings) < _MOST_STRINGS and len(value) <= _LONGEST_STRING:
                    self.strings[value] = None
            elif type(value) not in ATOMS and id(value) not in seen:
                seen[id(value)] = value
                if variable := self.variable_with(value):
                    home, label = variable, variable.label
                label = value.label if type(value) is Binding else label
                try:
                    if len(stack) > (picklable_depth if home else DEEPEST):
                        raise RecursionError("it is nested too deeply")
                    stack.append((iter(self._children(value, binding)), home, label))
                except Exception as error:
                    place = label and f" (in {label})"
                    self._fail(binding, home, f"{type(error).__name__}: {error}{place}")

    def _children(self, value: Any, binding: Binding) -> Iterable[Any]:
        """Returns the objects that pickling ``value`` would pickle next.

        Raises if pickling would.
        """
        kind = type(value)
        if kind in CONTAINERS:
            return _items(value)
        if kind is Binding:
            if issubclass(type(value.value), ModuleType) and type(value.owner) in (Scope, CellType):
                self.packages.add(str(namespace(value.value).get("__name__")).partition(".")[0])
                return []  # The code that uses the module has named the variables that count.
            return [value.value]
        if is_plain_array(value) or issubclass(kind, np.generic):
            return []
        if self.reducer.is_definition(value):
            return self._visit_definition(value)
        if place := self.reducer.installed(value):
            self.packages.add(place[0].partition(".")[0])
            return []
        self.with_objects.update([binding] * (kind not in _INERT))
        self.with_code.update([binding] * self.reducer.is_definition(kind))
        self.kinds.add(kind)
        reduction = self.reducer.reduce(value) or ()
        return [*reduction[:3], *chain(*filter(None, reduction[3:5]))]

    def _visit_definition(self, value: Any) -> list[Any]:
        """Queues a definition's variables, and returns the objects that are pickled within it."""
        definition = self.definitions.of(value)
        if id(value) not in self.found:
            self.found[id(value)] = definition
            self._add([*definition.variables, *definition.imported])
            self.packages.update(name.partition(".")[0] for name in definition.modules)
            if type(value) is FunctionType and self.definitions.scope(value.__globals__).is_users:
                self.functions.append(value)
                self.strings |= dict.fromkeys(analyze(value).strings)
        if not isinstance(value, type):
            return definition.parts
        state = [] if self.definitions.is_imported(value) else self.reducer.state_of(value)
        return [shape_of(value), initial_members(value), *state, *definition.parts]

    def _fail(self, binding: Binding, home: Binding | None, why: str) -> None:
        """Leaves an unpicklable value's ``home`` to the import, or marks the binding as failed."""
        if binding.is_metadata or home is None:
            self.failed.setdefault(binding, why)
        elif id(holder := home.value) not in self.left_to_import:
            self.left_to_import[id(holder)] = home, why
            # The program may have changed the object's public attributes, so those are still sent.
            if type(holder) is dict or is_user_module(sys.modules.get(type(holder).__module__)):
                self._add(
                    self.definitions.binding(holder, name, value, f"{home.label}.{name}", True)
                    for name, value in (
                        holder if type(holder) is dict else namespace(holder)
                    ).items()
                    if isinstance(name, str) and not name.startswith("_")
                )

    def _follow_computed_names(self) -> None:
        """Adds what code may reach through ``eval``, ``globals`` or ``import_module``.

        Such code may name anything that occurs as a word in the objective's strings.
        """
        evaluators = [f for f in self.functions if _EVALUATORS.intersection(analyze(f).globals)]
        importers = list(filter(imports_by_name, self.functions))
        words = set(
            re.findall(r"[\w.]+", " ".join(self.strings if evaluators or importers else ()))
        )
        words |= {part for word in words for part in word.split(".")}
        for function in evaluators:
            scope = self.definitions.scope(function.__globals__)
            self._add_possible_variables(self.definitions.of(function).variables, scope, words)
        for definition in map(self.definitions.of, importers):
            for name in sorted(words - {*definition.modules, ""}):
                if found := self.definitions.scope_of(sys.modules.get(name)):
                    self._add_possible_variables(definition.imported, found, words)
                if found or (name not in sys.modules and find_source(name)):
                    definition.modules.append(name)

    def _follow_subclasses(self) -> None:
        """Adds the subclasses of the reached classes, if some code calls ``__subclasses__``."""
        for function in (f for f in self.functions if "__subclasses__" in analyze(f).names):
            bindings = self.definitions.of(function).variables
            kinds = (each.value for each in self.found.values() if isinstance(each.value, type))
            for kind in (
                child for base in kinds for child in list[type](type.__subclasses__(base))
            ):
                if home := self.definitions.home_of(kind):
                    bindings += self.definitions.variables(home, kind.__qualname__.split(".")[:1])
            bindings[:] = dict.fromkeys(bindings)
            self._add(bindings)

    def _add_possible_variables(
        self, bindings: list[Binding], scope: Scope, words: set[str]
    ) -> None:
        """Adds to ``bindings`` the variables of a scope that a computed name may stand for.

        That is all of an importable module. A script also holds the results of runs, so there only
        names count that are one of the ``words``, or such a word with a suffix.
        """
        if scope.is_importable:
            more = self.definitions.all_variables(scope)
        else:
            stems, more = tuple(word for word in words if word.endswith("_")), []
            for name in sorted(name for name in scope.variables if not name.startswith("__")):
                if name in words or name.rstrip("0123456789") in words or name.startswith(stems):
                    inner = self.definitions.scope_of(scope.variables[name])
                    more += self.definitions.variables(scope, [name])
                    more += self.definitions.all_variables(inner) if inner else []
        bindings[:] = dict.fromkeys([*bindings, *more])
        self._add(more)


def _items(container: Any) -> Iterator[Any]:
    """Returns the elements, or keys and values, of a container. Long runs of atoms are skipped."""
    groups = (container, container.values()) if type(container) is dict else (container,)
    is_long = len(container) > _MOST_STRINGS
    return chain.from_iterable(
        list(group) for group in groups if not (is_long and ATOMS.issuperset(map(type, group)))
    )
