"""The snapshot of the user's modules, and the importer with which a worker loads them from it.

A worker never reads the user's files, so editing one during the run changes nothing. It runs a
module's source for the sake of what cannot be pickled, and for the import's effects on installed
packages. The driver's values then replace whatever else the import has made.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.abc
import importlib.util
import linecache
import os
import pickle
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import xxhash

from paropt.backends.payload.syntax import imports_in, parsed
from paropt.errors import warn
from paropt.system.user_code import (
    SCRIPT_NAMES,
    is_script,
    is_user_file,
    is_user_module,
    namespace,
)

_EXTENSIONS = tuple(EXTENSION_SUFFIXES)
# The largest value that is sent although no code names it. Every run pays for all of them.
_MOST_SMALL_BYTES = 2**16
_MOST_NEIGHBOURS = 1_000  # the most files that are sent in case the objective imports them by name


@dataclass
class Source:
    """One module of the snapshot."""

    file: str | None
    text: bytes | None
    """The module's source. It is ``None`` for a module that must not run, such as the script."""

    folders: list[str] | None = None
    """The ``__path__`` of a package, or ``None`` for a plain module."""

    small_values: dict[tuple[str, ...], bytes] = field(default_factory=dict)
    """The pickles of small values that the objective does not name, by their path in the module.

    Code that the search cannot see may read them, such as the class of an object that the objective
    unpickles.
    """


def snapshot(imported: Iterable[str], with_neighbours: bool) -> dict[str, Source]:
    """Returns the user's loaded modules, and those that are ``imported`` as the objective runs.

    With ``with_neighbours``, it adds the other files in the user's folders.
    """
    names = [*sys.modules, *imported, *(_neighbours() if with_neighbours else ())]
    return sources_of(name for name in names if name not in SCRIPT_NAMES)


def _loaded_source(module: object) -> Source:
    file, folders = map(namespace(module).get, ("__file__", "__path__"))
    source = Source(os.path.abspath(file) if file else None, None)
    source.folders = None if folders is None else list(map(os.path.abspath, folders))
    if file and not is_script(module):
        with contextlib.suppress(OSError):
            source.text = Path(file).read_bytes()
    return source


def sources_of(names: Iterable[str]) -> dict[str, Source]:
    """Returns the sources of the user's modules among ``names``.

    A module that is not loaded yet brings along its package and all that it imports.
    """
    sources: dict[str, Source] = {}
    queue, tried = list(names), set()
    for name in queue:  # The queue grows during the loop.
        if name in tried:
            continue
        tried.add(name)
        if is_user_module(module := sys.modules.get(name)):
            sources[name] = _loaded_source(module)
        elif name not in sys.modules and (source := find_source(name)):
            sources[name], parent = source, name.rpartition(".")[0]
            queue.append(parent)
            for found in imports_in(parsed(source.text or b"")):
                with contextlib.suppress(ImportError):  # a relative import outside a package
                    queue += found.absolute(parent if source.folders is None else name).modules
    return sources


def find_source(name: str) -> Source | None:
    """Finds a module of the user's on the import path, without importing it or its package."""
    folders, spec = None, None
    parts = name.split(".")
    if not all(parts) or parts[0] in sys.stdlib_module_names:
        return None
    for part in parts:
        if (spec := PathFinder.find_spec(part, folders)) is None:
            return None
        folders = list(spec.submodule_search_locations or ())
    assert spec is not None
    if spec.origin is None:  # a folder with no __init__.py
        return Source(None, None, folders) if folders and is_user_file(folders[0]) else None
    if spec.origin.endswith(".py") and is_user_file(spec.origin):
        with contextlib.suppress(OSError):
            return Source(spec.origin, Path(spec.origin).read_bytes(), folders or None)
    return None


def _neighbours() -> list[str]:
    """Returns the names of the modules in the user's packages and folders on the import path."""
    folders = [("", folder) for folder in sys.path if is_user_file(folder)]
    for name, module in list(sys.modules.items()):
        if is_user_module(module):
            folders += [(f"{name}.", folder) for folder in namespace(module).get("__path__", ())]
    names = [prefix + file.stem for prefix, folder in folders for file in Path(folder).glob("*.py")]
    return names[:_MOST_NEIGHBOURS]


def compiled_modules() -> dict[str, tuple[str, str]]:
    """Returns the file and the digest of each loaded extension module of the user's."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = namespace(module).get("__file__")
        if isinstance(file, str) and file.endswith(_EXTENSIONS) and is_user_file(file):
            with contextlib.suppress(OSError):
                found[name] = (file, xxhash.xxh3_64_hexdigest(Path(file).read_bytes()))
    return found


def small_values_of(
    variables: Mapping[str, Any], left_out: set[str]
) -> dict[tuple[str, ...], bytes]:
    """Pickles the small values of a module and of its classes, but for those ``left_out``."""
    values: dict[tuple[str, ...], Any] = {}
    for name, value in list(variables.items()):
        if not name.startswith("__") and name not in left_out:
            values[name,] = value
            if isinstance(value, type) and value.__module__ == variables["__name__"]:
                values |= {(name, key): item for key, item in vars(value).items() if key[0] != "_"}
    pickles = {
        path: _small_pickle(value)
        for path, value in values.items()
        if not issubclass(type(value), ModuleType | FunctionType | type)
    }
    return {path: data for path, data in pickles.items() if data is not None}


def _small_pickle(value: Any) -> bytes | None:
    """Returns the value's pickle, or ``None`` if it is large or cannot be made."""
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pickle.dump(value, file := _SmallFile(), protocol=5)
        return bytes(file)
    return None


class _SmallFile(bytearray):
    """A file in memory that stops the pickling of a large value early."""

    def write(self, data: Any) -> None:
        if len(self) + memoryview(data).nbytes > _MOST_SMALL_BYTES:
            raise OverflowError
        self.extend(bytes(data))


class Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The import hook that serves the snapshot in a worker."""

    def __init__(self, sources: dict[str, Source]) -> None:
        self._sources = sources
        self._empty_modules: dict[str, ModuleType] = {}
        self._optional: Collection[str] = ()
        self._is_past_first_imports = False

    def import_all(self, names: Collection[str], needed: Collection[str]) -> None:
        """Imports the modules ``names``. If one fails that is not ``needed``, it only warns."""
        self._optional = {*names} - {*needed}
        for name in names:
            importlib.import_module(name)
        self._optional, self._is_past_first_imports = (), True
        for name in [name for name in self._sources if name in sys.modules]:
            self._restore_small_values(sys.modules[name], self._sources[name])

    def module(self, name: str) -> ModuleType:
        """Returns the module in which the pickle is to set variables.

        A module that has not been imported is made empty. Its source runs only if some code imports
        it later.
        """
        if name in sys.modules:
            return sys.modules[name]
        if name not in self._empty_modules:
            self._empty_modules[name] = importlib.util.module_from_spec(self._spec(name))
        return self._empty_modules[name]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return self._spec(fullname) if fullname in self._sources else None

    def _spec(self, name: str) -> ModuleSpec:
        source = self._sources[name]
        spec = ModuleSpec(name, self, origin=source.file)
        spec.submodule_search_locations, spec.has_location = source.folders, bool(source.file)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._empty_modules.pop(spec.name, None)

    def exec_module(self, module: ModuleType) -> None:
        """Runs the module's source. Variables that the pickle has set already keep their values."""
        name, variables = module.__name__, vars(module)
        source = self._sources[name]
        sent = {key: value for key, value in variables.items() if not key.startswith("__")}
        try:
            if source.text is not None and source.file is not None:
                lines = self.get_source(name).splitlines(keepends=True)  # for tracebacks
                linecache.cache[source.file] = (len(source.text), None, lines, source.file)
                exec(_compiled(name, source.file, source.text), variables)
        except (Exception, SystemExit) as error:
            if name not in self._optional:
                raise
            warn(
                f"A worker cannot import {name} ({type(error).__name__}: {error}). It has the "
                "driver's copy of all that the objective uses of it, but whatever the import does "
                "to installed packages is left undone. Do that in `setup`."
            )
        if self._is_past_first_imports:
            self._restore_small_values(module, source)
        variables.update(sent)

    def get_source(self, name: str) -> str:
        return importlib.util.decode_source(self._sources[name].text or b"")

    def get_data(self, path: str) -> bytes:
        """Serves ``pkgutil.get_data``."""
        with open(path, "rb") as file:
            return file.read()

    def get_resource_reader(self, name: str) -> Any:
        """Serves ``importlib.resources``."""
        spec = importlib.util.spec_from_file_location(name, self._sources[name].file)
        return spec.loader.get_resource_reader(name) if spec else None  # type: ignore[union-attr]

    @staticmethod
    def _restore_small_values(module: ModuleType, source: Source) -> None:
        """Sets the driver's small values.

        One that is equal already stays, and keeps its identity.
        """
        small_values, source.small_values = source.small_values, {}
        for (*path, name), data in small_values.items():
            with contextlib.suppress(Exception):  # The objective is not known to need it.
                holder = functools.reduce(getattr, path, module)
                if name not in vars(holder) or _small_pickle(vars(holder)[name]) != data:
                    setattr(holder, name, pickle.loads(data))


def _compiled(name: str, file: str, text: bytes) -> CodeType:
    """Compiles a module. Python's cached bytecode is used if the file is unchanged, for speed."""
    loader = SourceFileLoader(name, file)
    with contextlib.suppress(OSError):
        if loader.get_data(file) == text and (code := loader.get_code(name)):
            return code
    return compile(text, file, "exec", dont_inherit=True)


def replace_script(file: str | None, name: str | None) -> None:
    """Installs an empty main module, from which ``multiprocessing`` learns where the script is."""
    script = ModuleType("__main__")
    script.__spec__ = ModuleSpec(name, None) if name else None
    if file is not None:
        script.__file__ = file
    sys.modules.update(dict.fromkeys(SCRIPT_NAMES, script))
