"""The variables on which a function, class or module of the user's depends.

Each is a slot, which holds one value. A worker gets the slots that the code can read, and a resume
compares those and no others.
"""

from __future__ import annotations

import abc
import contextlib
import enum
import importlib.util
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

from paropt.backends.payload.syntax import Action, read
from paropt.system.user_code import SCRIPT_NAMES, is_script, is_user_module, namespace

_MADE_WITH_A_CLASS = {*vars(abc.ABC), "__slotnames__"} - {"__doc__"}
_PANDAS_VARIABLE = re.compile(r"@(\w+)")  # as in frame.query("size > @LEAST")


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
