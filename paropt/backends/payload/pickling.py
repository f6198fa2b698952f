"""Writes what a ``Reach`` has found as one pickle, and reads it in a worker."""

from __future__ import annotations

import importlib
import io
import marshal
import mmap
import os
import pickle
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from paropt.backends.payload.reach import Reach, Scope, Slot, first_members
from paropt.backends.payload.reducers import (
    PROTOCOL,
    Recipe,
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

_SAMPLES, _SAMPLE_BYTES = 32, 256  # by which a mapping is told from a later file of its name
_WRITE_BYTES = 2**24


def dumps(reach: Reach, left_out: Collection[Slot], mappings: Mappings, folder: str) -> bytes:
    """The order lets code that runs during the loading, such as ``__setstate__``, find its own."""
    import cloudpickle

    slots = [slot for slot in reach.slots if slot not in left_out]
    quiet = [slot for slot in slots if slot not in reach.with_code]
    active = [slot for slot in reversed(slots) if slot in reach.with_code]
    recipes = _Recipes(reach, mappings, folder)

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            return recipes.of(value) or super().reducer_override(value)

        if recipes.has_stand_ins:  # it is asked about every object, which is slow
            persistent_id = staticmethod(recipes.stand_in)

    with io.BytesIO() as file:
        Pickler(file, PROTOCOL).dump((quiet, list(recipes.own_names()), active, reach.root))
        return file.getvalue()


class _Recipes:
    def __init__(self, reach: Reach, mappings: Mappings, folder: str) -> None:
        self._reach, self._mappings, self._folder = reach, mappings, folder
        has_paths = any(folder in text for text in reach.texts)
        has_paths |= any(issubclass(kind, PurePath) for kind in reach.kinds)
        self.has_stand_ins = has_paths or bool(reach.left_to_import)

    def own_names(self) -> Any:
        """So that the objective can pickle a function by its name, as its own ``Pool`` does."""
        for value in (definition.value for definition in self._reach.found.values()):
            has_name = isinstance(value, type | FunctionType) and "." not in value.__qualname__
            if has_name and (home := self._reach.definitions.home_of(value)):
                yield Slot(home, value.__qualname__, value, "")

    def stand_in(self, value: Any) -> tuple[Any, ...] | None:
        if found := self._reach.left_to_import.get(id(value)):
            return "import", found[0].owner.name, found[0].name
        if type(value) is str or issubclass(type(value), PurePath):
            text = os.fspath(value)
            if text == self._folder or text.startswith(self._folder + os.sep):
                return "path", type(value), os.fsencode(text)
        return None

    def of(self, value: Any) -> Recipe | None:
        kind, reach = type(value), self._reach
        if kind is Slot:
            if value is reach.root:
                return list, ([value.value],)
            return assign, (value.owner, value.name, value.value)
        if kind is Scope:
            return self._module(value)
        if kind is CellType:  # cloudpickle gives each function a cell of its own
            return CellType, ()
        if kind is CodeType:  # cloudpickle drops the file name that tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        if is_plain_array(value):
            found = self._mappings.locate(value)
            return (_mapped, (found[0], *found[1])) if found else None
        if issubclass(kind, np.generic) or value is find:
            return None
        if not reach.reducer.is_definition(value):
            return None if _is_found_by_name(value, reach) else reach.reducer.recipe(value)
        if issubclass(kind, ModuleType):
            return _same, (reach.definitions.scope(namespace(value)),)
        return self._function(value) if kind is FunctionType else self._class(value)

    def _function(self, function: FunctionType) -> Recipe:
        """cloudpickle would give it globals of its own, and not those of its module."""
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

    def _class(self, kind: type) -> Recipe:
        definitions, reducer = self._reach.definitions, self._reach.reducer
        hooks = [(base, "__init_subclass__") for base in kind.__mro__[1:]]
        hooks += [(meta, name) for meta in type(kind).__mro__ for name in _METACLASS_HOOKS]
        hooks = [hook for hook in hooks if reducer.is_definition(hook[0])]
        anew = hooks, kind.__name__, shape_of(kind), first_members(kind)
        if definitions.is_imported(kind):
            make = imported_class, (definitions.home_of(kind), {*vars(kind)}, *anew)
            return *make, [definitions.of(kind).parts], None, None, finish
        steps = [definitions.of(kind).parts, *reducer.state_of(kind)]
        return new_class, anew, steps, None, None, finish

    def _module(self, scope: Scope) -> Recipe:
        if scope.name is None:
            basics = {n: scope.variables[n] for n in _MODULE_BASICS if n in scope.variables}
            return loose_module, (basics,)
        return _users_module if scope.is_users else importlib.import_module, (scope.name,)


def _is_found_by_name(value: Any, reach: Reach) -> bool:
    """As pickle does it, which it insists on for the class of an instance."""
    if not isinstance(value, type | FunctionType):
        return False
    return reach.reducer.installed(value) == (value.__module__, value.__qualname__)


def _same(module: ModuleType) -> ModuleType:
    return module


def _users_module(name: str) -> ModuleType:
    raise NotImplementedError("Unpickler.find_class puts the worker's importer in its place.")


def _mapped(number: int, *layout: Any) -> Any:
    raise NotImplementedError("Unpickler.find_class puts the payload's files in its place.")


class Unpickler(pickle.Unpickler):
    """``moved`` gives the path on this machine for one within the driver's working folder."""

    def __init__(
        self,
        data: bytes,
        importer: Importer,
        files: Sequence[MappedFile],
        moved: Callable[[str], str],
    ) -> None:
        super().__init__(io.BytesIO(data))
        self._moved = moved
        self._workers_own = {
            _users_module.__name__: importer.module,
            _mapped.__name__: lambda number, *layout: view(files[number], *layout),
        }

    def root(self) -> Any:
        return self.load()[-1][0]

    def find_class(self, module: str, name: str) -> Any:
        if module == __name__ and name in self._workers_own:
            return self._workers_own[name]
        return super().find_class(module, name)

    def persistent_load(self, stand_in: tuple[Any, ...]) -> Any:
        what, first, second = stand_in
        if what == "import":
            return find(first, second)
        return first(self._moved(os.fsdecode(second)))


@dataclass(frozen=True)
class MappedFile:
    path: str
    offset: int
    size: int
    stamp: tuple[int, int]
    """The file's size and the time of its last change."""

    content: Any
    """The driver's mapping, as bytes. They are read only for a machine that lacks the file."""

    def is_here(self) -> bool:
        try:
            with open(self.path, "rb") as file:
                if _stamp(file.fileno()) != self.stamp:
                    return False
                for start in range(0, self.size, 1 + self.size // _SAMPLES):
                    sample = self.content[start : start + _SAMPLE_BYTES].tobytes()
                    file.seek(self.offset + start)
                    if file.read(len(sample)) != sample:
                        return False
        except OSError:
            return False
        return True

    def placed(self, copy: Path) -> MappedFile:
        """For a worker on this machine: without the content, which is in ``copy`` if need be."""
        if not copy.exists() and self.is_here():
            return replace(self, content=None)
        if not copy.exists():
            with copy.open("wb") as file:
                for start in range(0, self.size, _WRITE_BYTES):
                    file.write(self.content[start : start + _WRITE_BYTES])
        return replace(self, path=str(copy), offset=0, content=None)

    def open(self, is_writeable: bool) -> Any:
        """What a worker writes stays its own, as in any other array."""
        return np.memmap(self.path, np.uint8, "c" if is_writeable else "r", self.offset, self.size)


class Mappings:
    """Collects the files behind the arrays that it is shown."""

    def __init__(self) -> None:
        self.files: list[MappedFile] = []
        self._numbers: dict[int, int] = {}

    def locate(self, array: Any) -> tuple[int, tuple[Any, ...]] | None:
        """The number of its file, and the arguments of ``view``."""
        whole = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        is_shared = isinstance(whole, np.memmap) and whole.mode != "c" and whole.filename
        if not (is_shared and isinstance(whole.base, mmap.mmap) and array.size):
            return None
        if id(whole) not in self._numbers:
            content = np.asarray(whole).reshape(-1, order="A").view(np.uint8)
            path = os.fspath(whole.filename)
            stamp = _stamp(path) if os.path.exists(path) else (-1, -1)
            self._numbers[id(whole)] = len(self.files)
            self.files.append(MappedFile(path, whole.offset, whole.nbytes, stamp, content))
        start = array.ctypes.data - whole.ctypes.data
        layout = (array.shape, array.dtype, start, array.strides)
        return self._numbers[id(whole)], (array.flags.writeable, type(array), *layout)


def view(file: MappedFile, is_writeable: bool, kind: type, *layout: Any) -> Any:
    shape, dtype, start, strides = layout
    mapped = file.open(is_writeable)
    array: Any = np.ndarray(shape, dtype, mapped, start, strides).view(kind)
    if kind is np.memmap:
        array.filename, array.offset, array.mode = mapped.filename, mapped.offset, mapped.mode
    return array


def _stamp(file: str | int) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns
