"""The variables on which a function, class or module of the user's depends.

Such a definition travels as an empty shell and its slots, each of which holds one value. So a
worker gets the variables that the code can read, and a resume compares those and no others.
"""

from __future__ import annotations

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

from paropt.backends.payload.bytecode import Key, read
from paropt.system.user_code import SCRIPT_NAMES, is_script, is_user_module, namespace

_MADE_WITH_A_CLASS = ("__dict__", "__weakref__", "__module__", "__slotnames__", "_abc_impl")
_PANDAS_VARIABLE = re.compile(r"@(\w+)")  # as in frame.query("size > @LEAST")


@dataclass(eq=False)
class Scope:
    """A set of globals."""

    variables: dict[str, Any]
    name: str | None
    """Its module's in ``sys.modules``, if it is there."""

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
    """A docstring, an annotation or the like, which may be lost and is not compared."""


@dataclass(eq=False)
class Definition:
    value: Any
    slots: list[Slot] = field(default_factory=list)
    imported: list[Slot] = field(default_factory=list)
    """Those that a function reaches by an ``import`` of its own, if that module is loaded."""

    own_imports: list[str] = field(default_factory=list)
    """The names that it imports as it runs."""

    submodules: list[str] = field(default_factory=list)
    """Those that it reaches as an attribute of a package."""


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
                is_users = is_user_module(module)
                has_source = bool(variables.get("__file__") or "__path__" in variables)
                scope = Scope(variables, name, is_users, has_source and not is_script(module))
            else:  # a spawned child keeps the script's globals apart from its module
                scope = Scope(variables, name if name == SCRIPT_NAMES[1] else None, True, False)
            self.scopes[id(variables)] = scope
        return self.scopes[id(variables)]

    def slot(self, owner: Any, name: Any, value: Any, label: str, is_detail: bool = False) -> Slot:
        return self._slots.setdefault((id(owner), name), Slot(owner, name, value, label, is_detail))

    def variable(self, scope: Scope, name: str) -> Slot:
        return self.slot(scope, name, scope.variables[name], name)

    def of(self, value: Any) -> Definition:
        if id(value) not in self._definitions:
            definition = self._definitions[id(value)] = Definition(value)
            if isinstance(value, FunctionType):
                self._read_function(definition, value)
            elif isinstance(value, type):
                definition.slots += self._members(value)
            else:
                definition.slots += self.whole(self.scope(namespace(value)))
        return self._definitions[id(value)]

    def whole(self, scope: Scope) -> list[Slot]:
        """Every variable of a module that is used as a whole, and of the modules in those."""
        slots, scopes = [], [scope]
        for each in scopes:  # grows as it goes
            for name in sorted(name for name in each.variables if not _is_special(name)):
                slots.append(slot := self.variable(each, name))
                inner = self._scope_of(slot.value)
                scopes += [inner] if inner and inner not in scopes else []
        return slots

    def _scope_of(self, value: Any) -> Scope | None:
        return self.scope(namespace(value)) if is_user_module(value) else None

    def _read_function(self, definition: Definition, function: FunctionType) -> None:
        scope, code = self.scope(function.__globals__), function.__code__
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                cells[name] = self.slot(cell, "cell_contents", cell.cell_contents, name)
        definition.slots += [*cells.values(), *self._attributes(function)]
        if not scope.is_users:  # a package's closure: the worker imports the rest
            return
        reading, slots = read(code), definition.slots
        for name, is_global, path, _ in dict.fromkeys(reading.uses):
            if is_global and name in scope.variables:
                slots.append(self.variable(scope, name))
                slots += self._through(scope.variables[name], path, definition)
            elif not is_global and name in cells:
                slots += self._through(cells[name].value, path, definition)
        for name in _PANDAS_VARIABLE.findall(" ".join(reading.texts)):
            slots += [self.variable(scope, name)] if name in scope.variables else []
        for module, base, start, variable in reading.imports:
            with contextlib.suppress(ImportError):  # relative, with no package
                package = scope.variables.get("__package__")
                module, base = (importlib.util.resolve_name(n, package) for n in (module, base))
                definition.own_imports += [module, ".".join((base, *start))]
                for use in (use for use in reading.uses if use.name == variable):
                    found = self._through(sys.modules.get(base), (*start, *use.path), definition)
                    definition.imported += found
        definition.slots = list(dict.fromkeys(slots))

    def _through(self, value: Any, path: Iterable[str | Key], user: Definition) -> Iterator[Slot]:
        """Of a module, only the attributes that are named count, unless it is passed on."""
        for name in path:
            if not issubclass(type(value), ModuleType):
                return
            variables, scope = namespace(value), self._scope_of(value)
            if not isinstance(name, str) or name in ("__dict__", "__getattribute__"):
                break
            if scope and not _is_special(name):
                wanted = name if name in variables else "__getattr__"
                yield from [self.variable(scope, wanted)] if wanted in variables else []
            value = variables.get(name)
            if issubclass(type(value), ModuleType):  # a package may not import its parts itself
                user.submodules.append(str(namespace(value).get("__name__")))
        if scope := self._scope_of(value):
            yield from self.whole(scope)

    def _attributes(self, function: FunctionType) -> Iterator[Slot]:
        label = f"the defaults of {function.__name__}"
        for name in ("__defaults__", "__kwdefaults__"):
            if getattr(function, name):
                yield self.slot(function, name, getattr(function, name), label)
        with contextlib.suppress(NameError):  # an annotation that is evaluated only now
            if function.__annotations__:
                yield self.slot(function, "__annotations__", function.__annotations__, "", True)
        for name, value in sorted(vars(function).items()):
            is_detail = _is_special(name) and name != "__wrapped__"
            yield self.slot(function, name, value, f"{function.__name__}.{name}", is_detail)

    def _members(self, kind: type) -> Iterator[Slot]:
        members = getattr(kind, "__members__", {}) if isinstance(kind, enum.EnumMeta) else None
        for name, value in sorted(vars(kind).items()):
            is_field = isinstance(value, MemberDescriptorType | GetSetDescriptorType)
            is_enums = members is not None and (name in members or re.fullmatch(r"_[^_].*_", name))
            if not (is_field or is_enums or name in _MADE_WITH_A_CLASS):
                is_method = inspect.isroutine(value) or hasattr(type(value), "__get__")
                yield self.slot(kind, name, value, name, _is_special(name) and not is_method)
        for member in (members or {}).values():
            for name, value in vars(member).items():
                if not name.startswith("_"):
                    yield self.slot(member, name, value, f"{member.name}.{name}")


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__") and name != "__version__"
