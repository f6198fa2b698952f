"""How a value is taken apart. Sending and comparing both go by this.

The rules are those of ``pickle`` and cloudpickle, with additions for what they cannot send.
"""

from __future__ import annotations

import contextlib
import copyreg
import functools
import importlib
import io
import itertools
import pickle
import random
import sys
import types
import typing
import weakref
from types import FunctionType, MethodDescriptorType, ModuleType, WrapperDescriptorType
from typing import Any

import numpy as np

from paropt.backends.payload import rebuild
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
            return rebuild.find, ("sys", "stdout" if value is sys.stdout else "stderr")
        if place := self.installed(value):
            return rebuild.find, place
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
        return rebuild.cached, (value.__wrapped__, value.cache_parameters()), state
    if kind is functools.cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if kind is FunctionType:
        return rebuild.dispatching, (dict(value.registry),)
    if kind is np.vectorize:
        return kind, (value.pyfunc, value.otypes, None, value.excluded, False, value.signature)
    if kind is weakref.ref and value() is not None:
        return rebuild.weak_reference, (value(),)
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
        meaning = [_Call(rebuild.assign, scope, "__value__", value.__value__)]
    except NameError:  # it names what is imported only for a type checker, and fails on workers too
        meaning = []
    return rebuild.alias, arguments, [meaning], None, None, rebuild.finish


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
        return rebuild.find, (home, recipe)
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
        make, arguments = rebuild.bare, (base, kind, *arguments)
    elif make is _NEW and kind.__new__ is not base.__new__ and _has_new_arguments_of(base, kind):
        make, arguments = rebuild.bare, (base, *arguments)
    has_slots = type(state) is tuple and len(state) == 2 and type(state[1]) is dict
    if attributes is value:  # self.__dict__ = self
        state, setter = (), rebuild.be_own_attributes
    elif type(state) is dict:
        # pickle asks the empty object for __setstate__, which sends many a __getattr__ in circles.
        if hasattr(kind, "__getattr__") and not hasattr(kind, "__setstate__") and not setter:
            state, setter = [None, state], rebuild.set_state_and_attributes
    elif attributes and not (setter or has_slots) and _forgets_attributes(kind):
        state, setter = [state, attributes], rebuild.set_state_and_attributes
    return make, arguments, state, items, pairs, setter


def _has_new_arguments_of(base: type, kind: type) -> bool:
    inherited = getattr(kind, "__getnewargs__", None) is getattr(base, "__getnewargs__", False)
    return inherited and not hasattr(kind, "__getnewargs_ex__")


def _forgets_attributes(kind: type) -> bool:
    """Whether it is pickled by a base class such as ``Counter``, which expects no attributes."""
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__")
    base = next(base for base in kind.__mro__ if not vars(base).keys().isdisjoint(hooks))
    return base is not object and base.__module__.partition(".")[0] in _FORGETFUL
