"""How each kind of value is taken apart for pickling, and put together again in a worker.

The rules are those of ``pickle`` and cloudpickle, with additions for what they cannot send. The
fingerprint takes values apart by the same rules.

The second half of the file has the functions that a pickle calls as it is loaded. The fingerprint
of a value includes the name of the function that rebuilds it. So renaming ``find``, ``assign``,
``bare``, ``cached``, ``dispatching``, ``weak_reference`` or ``alias`` would make stored runs refuse
to resume.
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

Reduction = tuple[Any, ...]
"""What ``__reduce__`` returns: a function, its arguments, and perhaps a state and items."""

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, bytearray})
CONTAINERS = frozenset({tuple, list, dict, set, frozenset})
PROTOCOL = 5

_TYPE_OPTIONS = ("bound", "covariant", "contravariant", "infer_variance", "default")
_ALIAS: Any = getattr(typing, "TypeAliasType", None)  # from Python 3.12
# Many classes of these packages do not pickle the attributes of a subclass's instance.
_FORGETFUL_PACKAGES = {*sys.stdlib_module_names, "numpy"}
_NEW = copyreg.__newobj__  # type: ignore[attr-defined]
_CACHED: type = type(functools.cache(len))
_DISPATCHER = functools.singledispatch(len).__code__  # type: ignore[attr-defined]

_referents: list[Any] = []  # keeps the targets of weak references alive in a worker


class Reducer:
    """Decides how values are sent. It caches what it learns, so use one for each search."""

    def __init__(self) -> None:
        import cloudpickle

        self._pickler = cloudpickle.Pickler(io.BytesIO(), PROTOCOL)
        self._table = dict(self._pickler.dispatch_table)
        self._indexes: dict[str, dict[int, str]] = {}
        # a cache, since every instance asks about its class
        self._classes: dict[int, tuple[type, bool]] = {}

    def is_definition(self, value: Any) -> bool:
        """Whether the value is a function, class or module that is sent by value."""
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
        """Returns the module and name under which an installed package has the value, if one does.

        A worker then uses its own copy, as for a package's function or a sentinel object.
        """
        home = _attribute(value, "__module__") if callable(value) else None
        name = _attribute(value, "__qualname__") if home else None
        if isinstance(home, str) and isinstance(name, str) and self._index(home):
            with contextlib.suppress(Exception):
                if functools.reduce(getattr, name.split("."), sys.modules[home]) is value:
                    return home, name
        for package in (home, type(value).__module__):
            for module in _with_parents(package) if isinstance(package, str) else ():
                if id(value) in self._index(module) and not _may_hold_settings(value):
                    return module, self._index(module)[id(value)]
        return None

    def reduce(self, value: Any) -> Reduction | None:
        """Returns the reduction of any value but an atom, a plain container or a definition.

        It raises if the value cannot be pickled. ``None`` leaves a built-in class to cloudpickle.
        """
        kind: Any = type(value)
        if issubclass(kind, ModuleType):
            return importlib.import_module, (value.__name__,)
        if value is sys.stdout or value is sys.stderr:
            return find, ("sys", "stdout" if value is sys.stdout else "stderr")
        if place := self.installed(value):
            return find, place
        if kind in self._table and kind is not typing.TypeVar:
            return _resolve_name(value, self._table[kind](value))
        if issubclass(kind, type):
            if value.__module__ != "builtins" and value not in vars(types).values():
                raise pickle.PicklingError(f"cannot pickle the class {value.__qualname__}")
            return None
        reduction = _reduce_wrapper(value) or _reduce_type_hint(value)
        reduction = reduction or _resolve_name(value, kind.__reduce_ex__(value, PROTOCOL))
        return _adapted(value, reduction) if self.is_definition(kind) else reduction

    def state_of(self, kind: type) -> list[Any]:
        """Returns cloudpickle's state setter and state for a class that a worker cannot import."""
        reduction = self._pickler.reducer_override(kind)
        # The class's module has no source, or is still being imported.
        if reduction is NotImplemented:
            import cloudpickle

            cloudpickle.register_pickle_by_value(module := sys.modules[kind.__module__])
            reduction = self._pickler.reducer_override(kind)
            cloudpickle.unregister_pickle_by_value(module)
        return [reduction[5], reduction[2]]

    def _index(self, name: str) -> dict[int, str]:
        """Returns the names of an installed module's variables, by the ids of their values."""
        if name not in self._indexes:
            module = sys.modules.get(name)
            variables = {} if is_user_module(module) else dict(namespace(module))
            variables.pop("_", None)  # the prompt's last result
            self._indexes[name] = {id(value): key for key, value in variables.items()}
        return self._indexes[name]


def is_plain_array(value: Any) -> bool:
    return type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject


@functools.cache
def _with_parents(module: str) -> list[str]:
    """Returns ``["a", "a.b"]`` for ``"a.b"``."""
    return list(itertools.accumulate(module.split("."), "{}.{}".format))


def _attribute(value: Any, name: str) -> Any:
    with contextlib.suppress(Exception):  # a user's __getattr__ may raise anything
        return getattr(value, name)
    return None


def _is_compiled(kind: type) -> bool:
    """Whether the class is implemented in C, so that it cannot be sent by value."""
    slots = (MethodDescriptorType, WrapperDescriptorType)
    has_own = any(isinstance(m, slots) and m.__objclass__ is kind for m in vars(kind).values())
    return has_own or type(kind).__module__ == "_ctypes"


def _may_hold_settings(value: Any) -> bool:
    """Whether the program may have changed this object of a package, so that a copy is sent.

    Functions, global random generators, sentinels and what cannot be pickled are not copied.
    """
    if callable(value) or isinstance(value, np.random.RandomState | random.Random):
        return False
    try:
        pickle.dumps(value)
        reduction = value.__reduce_ex__(PROTOCOL)
    except Exception:
        return False
    is_sentinel = isinstance(reduction, str) or (len(reduction[1]) <= 1 and not any(reduction[2:]))
    return not is_sentinel


def _reduce_wrapper(value: Any) -> Reduction | None:
    """Reduces wrappers such as ``lru_cache``, which pickle only by name or not at all."""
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


def _reduce_type_hint(value: Any) -> Reduction | None:
    """Reduces the objects of ``typing``. They pickle by name, which fails for the script's."""
    kind: Any = type(value)
    if kind in (typing.TypeVar, typing.ParamSpec, typing.TypeVarTuple):
        options = {name: getattr(value, f"__{name}__", None) for name in _TYPE_OPTIONS}
        make = functools.partial(kind, **{name: given for name, given in options.items() if given})
        return make, (value.__name__, *getattr(value, "__constraints__", ()))
    if kind is typing.NewType:
        return kind, (value.__name__, value.__supertype__), vars(value)
    if kind is typing.ForwardRef:  # From Python 3.14 on, it holds all the variables of its scope.
        return functools.partial(kind, module=value.__forward_module__), (value.__forward_arg__,)
    if kind is not _ALIAS:
        return None
    stars = {typing.TypeVar: "", typing.TypeVarTuple: "*", typing.ParamSpec: "**"}
    parameters = ", ".join(stars[type(each)] + each.__name__ for each in value.__type_params__)
    scope = {"__name__": value.__module__}
    arguments = (value.__name__, parameters and f"[{parameters}]", scope)
    try:
        meaning = [_Call(assign, scope, "__value__", value.__value__)]
    # The alias names what only a type checker imports. It fails in a worker as it does here.
    except NameError:
        meaning = []
    return alias, arguments, [meaning], None, None, finish


class _Call:
    """An object whose unpickling calls ``function(*arguments)``."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> Reduction:
        return self._recipe


def _resolve_name(value: Any, reduction: Reduction | str) -> Reduction:
    """Turns a reduction that is only a global's name into a call of ``find``."""
    kind = type(value)
    if isinstance(reduction, str):
        home = pickle.whichmodule(value, reduction)  # type: ignore[attr-defined]
        if is_user_module(sys.modules.get(home)):
            raise pickle.PicklingError(f"cannot pickle {kind.__name__} objects but by their name")
        pickle.dumps(value)  # raises if that name leads elsewhere
        return find, (home, reduction)
    return reduction


def _adapted(value: Any, reduction: Reduction) -> Reduction:
    """Repairs the default reduction of an instance of a user's class, where that is wrong."""
    kind: Any = type(value)
    attributes = namespace(value)
    padded: Reduction = (*reduction, None, None, None, None)
    make, arguments, state, items, pairs, setter = padded[:6]
    # pickle would call the user's constructor with the arguments of a built-in base class.
    base = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    if make is kind and kind.__reduce__ is BaseException.__reduce__:
        make, arguments = bare, (base, kind, *arguments)
    elif make is _NEW and kind.__new__ is not base.__new__ and _has_new_arguments_of(base, kind):
        make, arguments = bare, (base, *arguments)
    has_slots = type(state) is tuple and len(state) == 2 and type(state[1]) is dict
    if attributes is value:  # The class has set self.__dict__ = self.
        state, setter = (), be_own_attributes
    elif type(state) is dict:
        # pickle looks up __setstate__ on the empty object, which makes many a __getattr__ recurse.
        if hasattr(kind, "__getattr__") and not hasattr(kind, "__setstate__") and not setter:
            state, setter = [None, state], set_state_and_attributes
    elif attributes and not (setter or has_slots) and _forgets_attributes(kind):
        state, setter = [state, attributes], set_state_and_attributes
    return make, arguments, state, items, pairs, setter


def _has_new_arguments_of(base: type, kind: type) -> bool:
    """Whether pickle passes ``__new__`` the arguments that are meant for the built-in ``base``."""
    inherited = getattr(kind, "__getnewargs__", None) is getattr(base, "__getnewargs__", False)
    return inherited and not hasattr(kind, "__getnewargs_ex__")


def _forgets_attributes(kind: type) -> bool:
    """Whether the class is pickled by a base such as ``Counter``, which drops its attributes."""
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__")
    base = next(base for base in kind.__mro__ if not vars(base).keys().isdisjoint(hooks))
    return base is not object and base.__module__.partition(".")[0] in _FORGETFUL_PACKAGES


def find(module: str, name: str) -> Any:
    """Imports a module, and returns its attribute with the dotted ``name``."""
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def loose_module(variables: dict[str, Any]) -> types.ModuleType:
    """Returns a module for globals that belong to no real module, such as those of ``exec``."""
    module = types.ModuleType("")
    vars(module).clear()
    vars(module).update(variables)
    return module


def new_function(
    code: bytes, module: types.ModuleType, cells: tuple[types.CellType, ...], names: dict[str, Any]
) -> types.FunctionType:
    """Makes a function from its marshalled code, with the variables of ``module`` as globals."""
    vars(module).setdefault("__builtins__", __builtins__)
    made = types.FunctionType(marshal.loads(code), vars(module), closure=cells)
    for name, value in names.items():
        setattr(made, name, value)
    return made


def new_class(hooks: list[tuple[type, str]], name: str, shape: Any, body: dict[str, Any]) -> type:
    """Makes a class with only the members in ``body``. The other members are set later.

    ``hooks`` names the user's methods that run when a class is made, such as ``__init_subclass__``.
    They have run in the driver already, so they are removed for the moment.
    """
    metaclass, bases, _ = shape
    removed = [(owner, key, vars(owner)[key]) for owner, key in hooks if key in vars(owner)]
    for owner, key, _ in removed:
        type.__delattr__(owner, key)
    try:
        return types.new_class(name, bases, {"metaclass": metaclass}, lambda ns: ns.update(body))
    # Some metaclasses, such as TypedDict's, insist on the bases as they were written.
    except TypeError:
        if issubclass(metaclass, enum.EnumMeta):
            raise
        return type.__new__(metaclass, name, bases, body)
    finally:
        for hook in removed:
            type.__setattr__(*hook)


def imported_class(
    home: types.ModuleType, members: set[str], hooks: Any, name: str, shape: Any, body: Any
) -> type:
    """Returns the class that the worker's import has made, without members that the driver lacks.

    If the import has failed, or an edited source gave the class another shape, it makes a new
    class.
    """
    with contextlib.suppress(AttributeError, ValueError):
        kind: Any = functools.reduce(getattr, body["__qualname__"].split("."), home)
        if shape_of(kind) == shape and vars(kind).get("__slots__") == body.get("__slots__"):
            for stale in vars(kind).keys() - members:
                with contextlib.suppress(AttributeError, TypeError):
                    delattr(kind, stale)
            return kind
    return new_class(hooks, name, shape, body | dict(shape[2]))


def shape_of(kind: type) -> list[Any]:
    """Returns what cannot be changed in a finished class: its metaclass, bases and enum values."""
    constants = getattr(kind, "__members__", {}) if issubclass(kind, enum.Enum) else {}
    return [type(kind), kind.__bases__, [(name, each.value) for name, each in constants.items()]]


def assign(owner: Any, name: str, value: Any) -> None:
    """Sets a variable, a key or an attribute, without running a ``__setattr__`` of the user's."""
    if isinstance(owner, types.ModuleType | dict):
        (owner if isinstance(owner, dict) else vars(owner))[name] = value
    else:
        (type if isinstance(owner, type) else object).__setattr__(owner, name, value)


def finish(value: Any, steps: list[Any]) -> None:
    """The state setter of a definition. ``steps`` is a list of bindings, or that and two more.

    Unpickling the bindings has assigned them already. The two further items are cloudpickle's
    setter and state for a class.
    """
    if len(steps) > 1:
        steps[1](value, steps[2])


def bare(base: Any, kind: type, *arguments: Any) -> Any:
    """Makes an instance of a subclass of the built-in ``base``, without its constructor."""
    return base.__new__(kind, *arguments)


def set_state_and_attributes(instance: Any, both: list[Any]) -> None:
    state, attributes = both
    if state is not None:
        instance.__setstate__(state)
    object.__getattribute__(instance, "__dict__").update(attributes)


def be_own_attributes(instance: Any, _: object) -> None:
    """Makes a dict its own ``__dict__``, so that its keys are its attributes."""
    object.__setattr__(instance, "__dict__", instance)


def cached(wrapped: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Rebuilds a function with an empty ``lru_cache``."""
    return functools.lru_cache(**parameters)(wrapped)


def dispatching(registry: dict[type, Callable[..., Any]]) -> Any:
    """Rebuilds a ``singledispatch`` function."""
    made = functools.singledispatch(registry[object])
    for kind, implementation in registry.items():
        made.register(kind, implementation)
    return made


def weak_reference(referent: Any) -> weakref.ref[Any]:
    _referents.append(referent)  # What kept it alive in the driver may not have been sent.
    return weakref.ref(referent)


def alias(name: str, parameters: str, scope: dict[str, Any]) -> Any:
    """Rebuilds a type alias, whose value is later put in ``scope`` as ``__value__``.

    Only a ``type`` statement evaluates its value lazily, which a recursive alias needs.
    """
    exec(f"type {name}{parameters} = __value__", scope)
    return scope[name]
