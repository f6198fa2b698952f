"""What a payload calls in a worker as it is unpickled: shells first, and then their slots."""

from __future__ import annotations

import contextlib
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


def cell() -> types.CellType:
    return types.CellType()


def function(
    code: bytes, module: types.ModuleType, cells: tuple[types.CellType, ...], names: dict[str, Any]
) -> types.FunctionType:
    vars(module).setdefault("__builtins__", __builtins__)
    made = types.FunctionType(marshal.loads(code), vars(module), closure=cells)
    for name, value in names.items():
        setattr(made, name, value)
    return made


def class_shell(
    home: types.ModuleType | None,
    name: str,
    metaclass: type,
    bases: tuple[type, ...],
    start: dict[str, Any],
    values: dict[str, Any],
    members: set[str],
) -> type:
    """The class that the import has made, if it is of the same shape; or else an empty one."""
    with contextlib.suppress(AttributeError, ValueError):
        kind: Any = functools.reduce(getattr, name.split("."), home)
        own_values = {key: m.value for key, m in getattr(kind, "__members__", {}).items()}
        shape = (type(kind), kind.__bases__, vars(kind).get("__slots__"), own_values)
        if shape == (metaclass, bases, start.get("__slots__"), values):
            # The hook for subclasses has had its effect in the driver. It comes back as a slot.
            for stale in vars(kind).keys() - (members - {"__init_subclass__"}):
                with contextlib.suppress(AttributeError, TypeError):
                    delattr(kind, stale)
            return kind

    def fill(body: dict[str, Any]) -> None:
        for key, value in {**start, "__qualname__": name, **values}.items():
            body[key] = value

    short_name = name.rpartition(".")[2]
    try:
        return types.new_class(short_name, bases, {"metaclass": metaclass}, fill)
    except TypeError:  # a metaclass that insists on the bases as they were written, as TypedDict's
        if values:
            raise
        return type.__new__(metaclass, short_name, bases, start)


def assign(owner: Any, name: str, value: Any, is_detail: bool) -> None:
    if isinstance(owner, types.ModuleType):
        vars(owner)[name] = value
    elif isinstance(owner, dict):
        owner[name] = value
    elif isinstance(owner, type):
        with contextlib.suppress(*[AttributeError, TypeError] * is_detail):  # may be read-only
            type.__setattr__(owner, name, value)
    else:
        object.__setattr__(owner, name, value)


def set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    object.__getattribute__(instance, "__dict__").update(attributes)


def set_state_and_attributes(instance: Any, both: list[Any]) -> None:
    state, attributes = both
    if state is not None:
        instance.__setstate__(state)
    set_attributes(instance, attributes)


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
