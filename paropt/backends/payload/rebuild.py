"""What a payload calls in a worker as it is unpickled."""

from __future__ import annotations

import contextlib
import enum
import functools
import importlib
import marshal
import types
import weakref
from collections.abc import Callable
from typing import Any

_referents: list[Any] = []


def find(module: str, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def loose_module(variables: dict[str, Any]) -> types.ModuleType:
    """Globals that belong to no module of ``sys.modules``, as from ``exec``."""
    module = types.ModuleType("")
    vars(module).clear()
    vars(module).update(variables)
    return module


def function(
    code: bytes, module: types.ModuleType, cells: tuple[types.CellType, ...], names: dict[str, Any]
) -> types.FunctionType:
    vars(module).setdefault("__builtins__", __builtins__)
    made = types.FunctionType(marshal.loads(code), vars(module), closure=cells)
    for name, value in names.items():
        setattr(made, name, value)
    return made


def new_class(hooks: list[tuple[type, str]], name: str, shape: Any, body: dict[str, Any]) -> type:
    """An empty class. The user's ``hooks`` have run in the driver, and must not run again."""
    metaclass, bases, _ = shape
    removed = [(owner, key, vars(owner)[key]) for owner, key in hooks if key in vars(owner)]
    for owner, key, _ in removed:
        type.__delattr__(owner, key)
    try:
        return types.new_class(name, bases, {"metaclass": metaclass}, lambda ns: ns.update(body))
    except TypeError:  # a metaclass that insists on the bases as they were written, as TypedDict's
        if issubclass(metaclass, enum.EnumMeta):
            raise
        return type.__new__(metaclass, name, bases, body)
    finally:
        for hook in removed:
            type.__setattr__(*hook)


def imported_class(
    home: types.ModuleType, members: set[str], hooks: Any, name: str, shape: Any, body: Any
) -> type:
    """The class that the import has made, unless the import has failed or the source is newer."""
    with contextlib.suppress(AttributeError, ValueError):
        kind: Any = functools.reduce(getattr, body["__qualname__"].split("."), home)
        if shape_of(kind) == shape and vars(kind).get("__slots__") == body.get("__slots__"):
            for stale in vars(kind).keys() - members:
                with contextlib.suppress(AttributeError, TypeError):
                    delattr(kind, stale)
            return kind
    return new_class(hooks, name, shape, body | dict(shape[2]))


def shape_of(kind: type) -> list[Any]:
    """What cannot be changed once a class is made: its metaclass, its bases, an enum's values."""
    constants = getattr(kind, "__members__", {}) if issubclass(kind, enum.Enum) else {}
    return [type(kind), kind.__bases__, [(name, each.value) for name, each in constants.items()]]


def assign(owner: Any, name: str, value: Any) -> None:
    if isinstance(owner, types.ModuleType | dict):
        (owner if isinstance(owner, dict) else vars(owner))[name] = value
    else:
        (type if isinstance(owner, type) else object).__setattr__(owner, name, value)


def finish(value: Any, steps: list[Any]) -> None:
    """The first step, the slots, ran as it was unpickled. A setter and its state may follow."""
    if len(steps) > 1:
        steps[1](value, steps[2])


def bare(base: Any, kind: type, *arguments: Any) -> Any:
    """An instance of a subclass of ``float``, say, made without the subclass's constructor."""
    return base.__new__(kind, *arguments)


def set_state_and_attributes(instance: Any, both: list[Any]) -> None:
    state, attributes = both
    if state is not None:
        instance.__setstate__(state)
    object.__getattribute__(instance, "__dict__").update(attributes)


def be_own_attributes(instance: Any, _: object) -> None:
    object.__setattr__(instance, "__dict__", instance)


def cached(wrapped: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(wrapped)


def dispatching(registry: dict[type, Callable[..., Any]]) -> Any:
    made = functools.singledispatch(registry[object])
    for kind, implementation in registry.items():
        made.register(kind, implementation)
    return made


def weak_reference(referent: Any) -> weakref.ref[Any]:
    _referents.append(referent)  # whatever kept it alive in the driver may not have come along
    return weakref.ref(referent)


def alias(name: str, parameters: str, scope: dict[str, Any]) -> Any:
    """Only a ``type`` statement evaluates its value late, as an alias that names itself needs."""
    exec(f"type {name}{parameters} = __value__", scope)
    return scope[name]
