"""Writes all that a ``Reach`` has found as one pickle, and loads that pickle in a worker.

Each binding is pickled as a call that assigns it, so loading the pickle restores the variables.
Four kinds of value are not copied, but looked up in the worker: the user's modules, values that are
left to the import, paths within the working folder, and arrays that are mapped from a file.
"""

from __future__ import annotations

import importlib
import io
import marshal
import mmap
import os
import pickle
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from paropt.backends.payload.reach import Binding, Reach, Scope, initial_members
from paropt.backends.payload.reducers import (
    PROTOCOL,
    Reduction,
    assign,
    find,
    finish,
    imported_class,
    is_plain_array,
    loose_module,
    new_class,
    new_function,
    shape_of,
)
from paropt.backends.payload.sources import Importer
from paropt.system.user_code import namespace

_MODULE_BASICS = ("__name__", "__package__", "__file__", "__path__")
_FUNCTION_NAMES = ("__name__", "__qualname__", "__module__", "__doc__", "__type_params__")
_METACLASS_HOOKS = ("__prepare__", "__new__", "__init__")

# The samples by which a mapping is told from another file of the same name.
_SAMPLE_COUNT, _SAMPLE_BYTES = 32, 256
_WRITE_BYTES = 2**24


def dumps(
    reach: Reach, left_out: Collection[Binding], mapped: dict[int, MappedFile], folder: str
) -> bytes:
    """Pickles the reached bindings, but for those ``left_out``, and then the root value.

    Bindings whose loading may run the user's code, such as a ``__setstate__``, come last and in the
    reverse order of their discovery, so that this code finds its own variables set. The files
    behind mapped arrays are added to ``mapped``. ``folder`` is the driver's working folder.
    """
    import cloudpickle

    bindings = [binding for binding in reach.bindings if binding not in left_out]
    passive = [binding for binding in bindings if binding not in reach.with_code]
    active = [binding for binding in reversed(bindings) if binding in reach.with_code]
    reductions = _Reductions(reach, mapped, folder)

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            return reductions.of(value) or super().reducer_override(value)

        if reductions.has_stand_ins:  # pickle calls this hook for every object, which is slow.
            persistent_id = staticmethod(reductions.stand_in)

    with io.BytesIO() as file:
        Pickler(file, PROTOCOL).dump((passive, list(reductions.own_names()), active, reach.root))
        return file.getvalue()


class _Reductions:
    """The reductions by which a payload differs from what cloudpickle would write."""

    def __init__(self, reach: Reach, mapped: dict[int, MappedFile], folder: str) -> None:
        self._reach, self._mapped, self._folder = reach, mapped, folder
        has_paths = any(folder in text for text in reach.strings)
        has_paths |= any(issubclass(kind, PurePath) for kind in reach.kinds)
        self.has_stand_ins = has_paths or bool(reach.left_to_import)

    def own_names(self) -> Any:
        """Yields a binding for each definition under its own name in its module.

        The objective can then pickle a function by name, as it does if it has a ``Pool`` of its
        own.
        """
        for value in (definition.value for definition in self._reach.found.values()):
            has_name = isinstance(value, type | FunctionType) and "." not in value.__qualname__
            if has_name and (home := self._reach.definitions.home_of(value)):
                yield Binding(home, value.__qualname__, value, "")

    def stand_in(self, value: Any) -> tuple[Any, ...] | None:
        """Returns the persistent id of a value that a worker looks up, or else ``None``."""
        if found := self._reach.left_to_import.get(id(value)):
            return "import", found[0].owner.name, found[0].name
        if type(value) is str or issubclass(type(value), PurePath):
            text = os.fspath(value)
            if text == self._folder or text.startswith(self._folder + os.sep):
                return "path", type(value), os.fsencode(text)
        return None

    def of(self, value: Any) -> Reduction | None:
        """Returns the reduction of a value, or ``None`` to leave the value to cloudpickle."""
        kind, reach = type(value), self._reach
        if kind is Binding:
            if value is reach.root:
                return list, ([value.value],)
            return assign, (value.owner, value.name, value.value)
        if kind is Scope:
            return self._module(value)
        if kind is CellType:  # cloudpickle would give each function a cell of its own.
            return CellType, ()
        if kind is CodeType:  # cloudpickle would drop the file name, which tracebacks need.
            return marshal.loads, (marshal.dumps(value),)
        if is_plain_array(value):
            return self._mapped_array(value)
        if issubclass(kind, np.generic) or value is find:
            return None
        if not reach.reducer.is_definition(value):
            return None if _is_found_by_name(value, reach) else reach.reducer.reduce(value)
        if issubclass(kind, ModuleType):
            return _same, (reach.definitions.scope(namespace(value)),)
        return self._function(value) if kind is FunctionType else self._class(value)

    def _function(self, function: FunctionType) -> Reduction:
        """Keeps a function's globals those of its module. cloudpickle would give it a copy."""
        definitions, code = self._reach.definitions, marshal.dumps(function.__code__)
        names = {
            name: getattr(function, name) for name in _FUNCTION_NAMES if hasattr(function, name)
        }
        arguments = code, definitions.scope(function.__globals__), function.__closure__ or (), names
        return (
            new_function,
            arguments,
            [definitions.of(function).parts],
            None,
            None,
            finish,
        )

    def _class(self, kind: type) -> Reduction:
        """Reuses the class that a worker's import makes, or else builds it, and then fills it."""
        definitions, reducer = self._reach.definitions, self._reach.reducer
        hooks = [(base, "__init_subclass__") for base in kind.__mro__[1:]]
        hooks += [(meta, name) for meta in type(kind).__mro__ for name in _METACLASS_HOOKS]
        hooks = [hook for hook in hooks if reducer.is_definition(hook[0])]
        anew = hooks, kind.__name__, shape_of(kind), initial_members(kind)
        if definitions.is_imported(kind):
            make = imported_class, (definitions.home_of(kind), {*vars(kind)}, *anew)
            return *make, [definitions.of(kind).parts], None, None, finish
        steps = [definitions.of(kind).parts, *reducer.state_of(kind)]
        return new_class, anew, steps, None, None, finish

    def _module(self, scope: Scope) -> Reduction:
        if scope.name is None:
            basics = {n: scope.variables[n] for n in _MODULE_BASICS if n in scope.variables}
            return loose_module, (basics,)
        if scope.is_users:
            return _look_up, (("module", scope.name),)
        return importlib.import_module, (scope.name,)

    def _mapped_array(self, array: Any) -> Reduction | None:
        """Sends a view of a mapped file as its place in that file. Other arrays give ``None``."""
        whole = shared_memmap(array)
        if whole is None or not whole.filename or not array.size:
            return None
        if id(whole) not in self._mapped:
            content = np.asarray(whole).reshape(-1, order="A").view(np.uint8)
            path = os.fspath(whole.filename)
            stamp = _stamp(path) if os.path.exists(path) else (-1, -1)
            self._mapped[id(whole)] = MappedFile(path, whole.offset, whole.nbytes, stamp, content)
        start = array.ctypes.data - whole.ctypes.data
        layout = (array.shape, array.dtype, start, array.strides)
        return _look_up, (("mapped", id(whole), array.flags.writeable, type(array), layout),)


def _is_found_by_name(value: Any, reach: Reach) -> bool:
    """Whether pickle can refer to a function or class by name. For an instance's class it must."""
    if not isinstance(value, type | FunctionType):
        return False
    return reach.reducer.installed(value) == (value.__module__, value.__qualname__)


def _same(module: ModuleType) -> ModuleType:
    return module


def _look_up(stand_in: tuple[Any, ...]) -> Any:
    """Marks a call of ``Unpickler.persistent_load``, without the cost of a persistent id."""
    raise NotImplementedError("Only Unpickler can load this pickle.")


class Unpickler(pickle.Unpickler):
    """Loads the pickle in a worker.

    ``moved`` gives the path on this machine for a path within the driver's working folder.
    """

    def __init__(
        self,
        data: bytes,
        importer: Importer,
        mapped: dict[int, MappedFile],
        moved: Callable[[str], str],
    ) -> None:
        super().__init__(io.BytesIO(data))
        self._importer, self._mapped, self._moved = importer, mapped, moved

    def root(self) -> Any:
        """Assigns all the bindings, and returns the value from which the search began."""
        return self.load()[-1][0]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _look_up.__name__):
            return self.persistent_load
        return super().find_class(module, name)

    def persistent_load(self, stand_in: tuple[Any, ...]) -> Any:
        what, first, *rest = stand_in
        if what == "module":
            return self._importer.module(first)
        if what == "mapped":
            return self._mapped[first].view(*rest)
        if what == "import":
            return find(first, *rest)
        return first(self._moved(os.fsdecode(*rest)))  # a path, of the class `first`


@dataclass(frozen=True)
class MappedFile:
    """The part of a file that an ``np.memmap`` maps. A worker maps it too, if it has the file."""

    path: str
    offset: int
    size: int
    stamp: tuple[int, int]
    """The file's size and the time of its last change."""

    content: Any
    """The driver's mapping, as bytes. They are read only for a machine that lacks the file."""

    def is_here(self) -> bool:
        """Whether this machine has the file, judged by its stamp and by samples of its content."""
        try:
            with open(self.path, "rb") as file:
                if _stamp(file.fileno()) != self.stamp:
                    return False
                for start in range(0, self.size, 1 + self.size // _SAMPLE_COUNT):
                    sample = self.content[start : start + _SAMPLE_BYTES].tobytes()
                    file.seek(self.offset + start)
                    if file.read(len(sample)) != sample:
                        return False
        except OSError:
            return False
        return True

    def for_this_machine(self, copy: Path) -> MappedFile:
        """Drops the content. If this machine lacks the file, the content is written to ``copy``."""
        if not copy.exists() and self.is_here():
            return replace(self, content=None)
        if not copy.exists():
            with copy.open("wb") as file:
                for start in range(0, self.size, _WRITE_BYTES):
                    file.write(self.content[start : start + _WRITE_BYTES])
        return replace(self, path=str(copy), offset=0, content=None)

    def view(self, is_writeable: bool, kind: type, layout: tuple[Any, ...]) -> Any:
        """Maps an array from the file. It is copy-on-write, so a worker's changes stay its own."""
        shape, dtype, start, strides = layout
        mapped = np.memmap(
            self.path, np.uint8, "c" if is_writeable else "r", self.offset, self.size
        )
        array: Any = np.ndarray(shape, dtype, mapped, start, strides).view(kind)
        if kind is np.memmap:
            array.filename, array.offset, array.mode = mapped.filename, mapped.offset, mapped.mode
        return array


def shared_memmap(array: Any) -> Any:
    """Returns the ``np.memmap`` of which the array is a view, if that shows its file's content.

    A copy-on-write mapping may differ from its file, so it gives ``None``, as other arrays do.
    """
    while isinstance(array.base, np.ndarray):
        array = array.base
    is_shared = isinstance(array, np.memmap) and array.mode != "c"
    return array if is_shared and isinstance(array.base, mmap.mmap) else None


def _stamp(file: str | int) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns
