"""How a value is taken apart. Sending and comparing both go by this.

The rules are those of ``pickle`` and cloudpickle, with additions for what they cannot send.
"""

from __future__ import annotations

import contextlib
import copyreg
import enum
import functools
import importlib
import io
import itertools
import marshal
import pickle
import random
import sys
import types
import typing
import weakref
from collections.abc import Callable
from types import FunctionType, MethodDescriptorType, ModuleType, WrapperDescriptorType
from typing import Any

import numpy as np

from paropt.system.user_code import is_user_module, namespace

Recipe = tuple[Any, ...]
"""As from ``__reduce__``: a function, its arguments, and perhaps a state and items."""

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, bytearray})
CONTAINERS = frozenset({tuple, list, dict, set, frozenset})
PROTOCOL = 5

_TYPE_OPTIONS = ("bound", "covariant", "contravariant", "infer_variance", "default")
_ALIAS: Any = getattr(typing, "TypeAliasType", None)  # from Python 3.12
_FORGETFUL = {*sys.stdlib_module_names, "numpy"}  # many of their classes pickle no attributes
_NEW = copyreg.__newobj__  # type: ignore[attr-defined]
_CACHED: type = type(functools.cache(len))
_DISPATCHER = functools.singledispatch(len).__code__  # type: ignore[attr-defined]

_referents: list[Any] = []


class Reducer:
    def __init__(self) -> None:
        import cloudpickle

        self._pickler = cloudpickle.Pickler(io.BytesIO(), PROTOCOL)
        self._table = dict(self._pickler.dispatch_table)
        self._indexes: dict[str, dict[int, str]] = {}
        self._classes: dict[int, tuple[type, bool]] = {}  # each instance asks about its own

    def is_definition(self, value: Any) -> bool:
        """Whether it is a function, class or module that travels by value."""
        kind = type(value)
        if issubclass(kind, ModuleType):
            return is_user_module(value) or sys.modules.get(value.__name__) is not value
        if kind is FunctionType:
            return value.__code__ is not _DISPATCHER and not self.installed(value)
        if not issubclass(kind, type) or kind in copyreg.dispatch_table:
            return False
        if id(value) not in self._classes:
            self._classes[id(value)] = value, not (_is_compiled(value) or self.installed(value))
        return self._classes[id(value)][1]

    def installed(self, value: Any) -> tuple[str, str] | None:
        """The module and name under which a worker finds its own: a package's function, say."""
        home = _attribute(value, "__module__") if callable(value) else None
        name = _attribute(value, "__qualname__") if home else None
        if isinstance(home, str) and isinstance(name, str) and self._index(home):
            with contextlib.suppress(Exception):
                if functools.reduce(getattr, name.split("."), sys.modules[home]) is value:
                    return home, name
        for package in (home, type(value).__module__):
            for module in _lineage(package) if isinstance(package, str) else ():
                if id(value) in self._index(module) and not _is_the_programs(value):
                    return module, self._index(module)[id(value)]
        return None

    def recipe(self, value: Any) -> Recipe | None:
        """For all but atoms, containers and definitions. ``None`` leaves a class to cloudpickle."""
        kind: Any = type(value)
        if issubclass(kind, ModuleType):
            return importlib.import_module, (value.__name__,)
        if value is sys.stdout or value is sys.stderr:
            return find, ("sys", "stdout" if value is sys.stdout else "stderr")
        if place := self.installed(value):
            return find, place
        if kind in self._table and kind is not typing.TypeVar:
            return _checked(value, self._table[kind](value))
        if issubclass(kind, type):
            if value.__module__ != "builtins" and value not in vars(types).values():
                raise pickle.PicklingError(f"cannot pickle the class {value.__qualname__}")
            return None
        recipe = _of_wrapper(value) or _of_hint(value)
        recipe = recipe or _checked(value, kind.__reduce_ex__(value, PROTOCOL))
        return _mended(value, recipe) if self.is_definition(kind) else recipe

    def state_of(self, kind: type) -> list[Any]:
        """cloudpickle's setter and state, for a class that cannot be imported."""
        recipe = self._pickler.reducer_override(kind)
        if recipe is NotImplemented:  # its module has no source, or is still loading
            import cloudpickle

            cloudpickle.register_pickle_by_value(module := sys.modules[kind.__module__])
            recipe = self._pickler.reducer_override(kind)
            cloudpickle.unregister_pickle_by_value(module)
        return [recipe[5], recipe[2]]

    def _index(self, name: str) -> dict[int, str]:
        if name not in self._indexes:
            module = sys.modules.get(name)
            variables = {} if is_user_module(module) else dict(namespace(module))
            variables.pop("_", None)  # the prompt's last result
            self._indexes[name] = {id(value): key for key, value in variables.items()}
        return self._indexes[name]


def is_plain_array(value: Any) -> bool:
    return type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject


@functools.cache
def _lineage(module: str) -> list[str]:
    return list(itertools.accumulate(module.split("."), "{}.{}".format))


def _attribute(value: Any, name: str) -> Any:
    with contextlib.suppress(Exception):  # a user's __getattr__ may raise anything
        return getattr(value, name)
    return None


def _is_compiled(kind: type) -> bool:
    slots = (MethodDescriptorType, WrapperDescriptorType)
    has_own = any(isinstance(m, slots) and m.__objclass__ is kind for m in vars(kind).values())
    return has_own or type(kind).__module__ == "_ctypes"


def _is_the_programs(value: Any) -> bool:
    """Whether an object in a package may hold the program's settings, so that a copy is better."""
    if callable(value) or isinstance(value, np.random.RandomState | random.Random):
        return False
    try:
        pickle.dumps(value)
        recipe = value.__reduce_ex__(PROTOCOL)
    except Exception:
        return False
    is_sentinel = isinstance(recipe, str) or (len(recipe[1]) <= 1 and not any(recipe[2:]))
    return not is_sentinel


def _of_wrapper(value: Any) -> Recipe | None:
    """These pickle as a name, or not at all, because of what they have cached."""
    kind = type(value)
    if kind is _CACHED:
        state = {key: item for key, item in vars(value).items() if key != "cache_parameters"}
        return cached, (value.__wrapped__, value.cache_parameters()), state
    if kind is functools.cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if kind is FunctionType:
        return dispatching, (dict(value.registry),)
    if kind is np.vectorize:
        return kind, (value.pyfunc, value.otypes, None, value.excluded, False, value.signature)
    if kind is weakref.ref and value() is not None:
        return weak_reference, (value(),)
    return None


def _of_hint(value: Any) -> Recipe | None:
    """The parts of annotations. Most pickle as a name, which a worker lacks for the script."""
    kind: Any = type(value)
    if kind in (typing.TypeVar, typing.ParamSpec, typing.TypeVarTuple):
        options = {name: getattr(value, f"__{name}__", None) for name in _TYPE_OPTIONS}
        make = functools.partial(kind, **{name: given for name, given in options.items() if given})
        return make, (value.__name__, *getattr(value, "__constraints__", ()))
    if kind is typing.NewType:
        return kind, (value.__name__, value.__supertype__), vars(value)
    if kind is typing.ForwardRef:  # from Python 3.14 it holds all the variables around it
        return functools.partial(kind, module=value.__forward_module__), (value.__forward_arg__,)
    if kind is not _ALIAS:
        return None
    stars = {typing.TypeVar: "", typing.TypeVarTuple: "*", typing.ParamSpec: "**"}
    parameters = ", ".join(stars[type(each)] + each.__name__ for each in value.__type_params__)
    scope = {"__name__": value.__module__}
    arguments = (value.__name__, parameters and f"[{parameters}]", scope)
    try:
        meaning = [_Call(assign, scope, "__value__", value.__value__)]
    except NameError:  # it names what is imported only for a type checker, and fails on workers too
        meaning = []
    return alias, arguments, [meaning], None, None, finish


class _Call:
    """Unpickling it calls a function."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> Recipe:
        return self._recipe


def _checked(value: Any, recipe: Recipe | str) -> Recipe:
    kind = type(value)
    if isinstance(recipe, str):
        home = pickle.whichmodule(value, recipe)  # type: ignore[attr-defined]
        if is_user_module(sys.modules.get(home)):
            raise pickle.PicklingError(f"cannot pickle {kind.__name__} objects but by their name")
        pickle.dumps(value)  # raises if that name leads elsewhere
        return find, (home, recipe)
    return recipe


def _mended(value: Any, recipe: Recipe) -> Recipe:
    """For an instance of the user's class, which was not written with pickling in mind."""
    kind: Any = type(value)
    attributes = namespace(value)
    padded: Recipe = (*recipe, None, None, None, None)
    make, arguments, state, items, pairs, setter = padded[:6]
    # pickle would call the user's constructor, with what was meant for that of a built-in base.
    base = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    if make is kind and kind.__reduce__ is BaseException.__reduce__:
        make, arguments = bare, (base, kind, *arguments)
    elif make is _NEW and kind.__new__ is not base.__new__ and _has_new_arguments_of(base, kind):
        make, arguments = bare, (base, *arguments)
    has_slots = type(state) is tuple and len(state) == 2 and type(state[1]) is dict
    if attributes is value:  # self.__dict__ = self
        state, setter = (), be_own_attributes
    elif type(state) is dict:
        # pickle asks the empty object for __setstate__, which sends many a __getattr__ in circles.
        if hasattr(kind, "__getattr__") and not hasattr(kind, "__setstate__") and not setter:
            state, setter = [None, state], set_state_and_attributes
    elif attributes and not (setter or has_slots) and _forgets_attributes(kind):
        state, setter = [state, attributes], set_state_and_attributes
    return make, arguments, state, items, pairs, setter


def _has_new_arguments_of(base: type, kind: type) -> bool:
    inherited = getattr(kind, "__getnewargs__", None) is getattr(base, "__getnewargs__", False)
    return inherited and not hasattr(kind, "__getnewargs_ex__")


def _forgets_attributes(kind: type) -> bool:
    """Whether it is pickled by a base class such as ``Counter``, which expects no attributes."""
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__")
    base = next(base for base in kind.__mro__ if not vars(base).keys().isdisjoint(hooks))
    return base is not object and base.__module__.partition(".")[0] in _FORGETFUL


def find(module: str, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def loose_module(variables: dict[str, Any]) -> types.ModuleType:
    """Globals that belong to no module of ``sys.modules``, as from ``exec``."""
    module = types.ModuleType("")
    vars(module).clear()
    vars(module).update(variables)
    return module


def new_function(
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
