"""The snapshot of the user's own modules that every worker of a run imports from."""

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
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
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

_COMPILED = tuple(EXTENSION_SUFFIXES)
_MOST_SPARE_BYTES = 2**16  # of one value that no code names; every run pays for them all
_MOST_NEIGHBOURS = 1_000  # files that are taken along in case they are imported by name


@dataclass
class Source:
    file: str | None
    text: bytes | None
    """``None`` for a module that is not to be run, such as the script."""

    folders: list[str] | None = None
    """A package's ``__path__``."""

    spare: dict[tuple[str, ...], bytes] = field(default_factory=dict)
    """Small values that the objective does not name, pickled one by one, by their attribute path.

    Code that it reaches unseen may read them: the class of an object that it unpickles, say.
    """


def snapshot(imported: Iterable[str], with_neighbours: bool) -> dict[str, Source]:
    """All that are loaded, and those that the objective will import when it runs."""
    sources = unloaded([*imported, *(_neighbours() if with_neighbours else ())])
    for name, module in list(sys.modules.items()):
        if name not in SCRIPT_NAMES and is_user_module(module):
            sources[name] = loaded_source(module)
    return sources


def loaded_source(module: object) -> Source:
    file, folders = map(namespace(module).get, ("__file__", "__path__"))
    source = Source(os.path.abspath(file) if file else None, None)
    source.folders = None if folders is None else list(map(os.path.abspath, folders))
    if file and not is_script(module):
        with contextlib.suppress(OSError):
            source.text = Path(file).read_bytes()
    return source


def unloaded(names: Iterable[str]) -> dict[str, Source]:
    """Those of the user's that are not loaded, with their packages and all that they import."""
    sources: dict[str, Source] = {}
    queue, tried = list(names), set()
    for name in queue:  # grows as it goes
        if name not in tried and name not in sys.modules:
            tried.add(name)
            if source := find_source(name):
                sources[name] = source
                queue += [name.rpartition(".")[0], *modules_in(name, source)]
    return sources


def find_source(name: str) -> Source | None:
    """Of a module of the user's, without importing it or its package."""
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


def modules_in(name: str, source: Source) -> Iterator[str]:
    package = name if source.folders is not None else name.rpartition(".")[0]
    for found in imports_in(parsed(source.text or b"")):
        with contextlib.suppress(ImportError):  # relative, with no package
            yield importlib.util.resolve_name(found.module, package)
            yield ".".join((importlib.util.resolve_name(found.base, package), *found.path))


def _neighbours() -> list[str]:
    folders = [("", folder) for folder in sys.path if is_user_file(folder)]
    for name, module in list(sys.modules.items()):
        if is_user_module(module):
            folders += [(f"{name}.", folder) for folder in namespace(module).get("__path__", ())]
    names = [prefix + file.stem for prefix, folder in folders for file in Path(folder).glob("*.py")]
    return names[:_MOST_NEIGHBOURS]


def compiled_modules() -> dict[str, tuple[str, str]]:
    """The file and the digest of each of the user's own, which cannot be sent."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = namespace(module).get("__file__")
        if isinstance(file, str) and file.endswith(_COMPILED) and is_user_file(file):
            with contextlib.suppress(OSError):
                found[name] = (file, xxhash.xxh3_64_hexdigest(Path(file).read_bytes()))
    return found


def spare_values(variables: Mapping[str, Any], left_out: set[str]) -> dict[tuple[str, ...], bytes]:
    values: dict[tuple[str, ...], Any] = {}
    for name, value in list(variables.items()):
        if not name.startswith("__") and name not in left_out:
            values[name,] = value
            if isinstance(value, type) and value.__module__ == variables["__name__"]:
                values |= {(name, key): item for key, item in vars(value).items() if key[0] != "_"}
    pickles = {
        path: small_pickle(value)
        for path, value in values.items()
        if not issubclass(type(value), ModuleType | FunctionType | type)
    }
    return {path: data for path, data in pickles.items() if data is not None}


def small_pickle(value: Any) -> bytes | None:
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pickle.dump(value, file := _SmallFile(), protocol=5)
        return bytes(file)
    return None


class _SmallFile(bytearray):
    def write(self, data: Any) -> None:
        if len(self) + memoryview(data).nbytes > _MOST_SPARE_BYTES:
            raise OverflowError
        self.extend(bytes(data))


class Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, sources: dict[str, Source]) -> None:
        self._sources = sources
        self._shells: dict[str, ModuleType] = {}
        self._dispensable: Collection[str] = ()
        self._has_begun = False

    def import_all(self, names: Collection[str], needed: Collection[str]) -> None:
        """The objective can do without the import of a module that is not ``needed``."""
        self._dispensable = {*names} - {*needed}
        for name in names:
            importlib.import_module(name)
        self._dispensable, self._has_begun = (), True
        for name in [name for name in self._sources if name in sys.modules]:
            self._restore_spare_values(sys.modules[name], self._sources[name])

    def module(self, name: str) -> ModuleType:
        """One that is not imported is left empty, until some code does import it."""
        if name in sys.modules:
            return sys.modules[name]
        if name not in self._shells:
            self._shells[name] = importlib.util.module_from_spec(self._spec(name))
        return self._shells[name]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return self._spec(fullname) if fullname in self._sources else None

    def _spec(self, name: str) -> ModuleSpec:
        source = self._sources[name]
        spec = ModuleSpec(name, self, origin=source.file)
        spec.submodule_search_locations, spec.has_location = source.folders, bool(source.file)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._shells.pop(spec.name, None)

    def exec_module(self, module: ModuleType) -> None:
        name, variables = module.__name__, vars(module)
        source = self._sources[name]
        sent = {key: value for key, value in variables.items() if not key.startswith("__")}
        try:
            if source.text is not None and source.file is not None:
                lines = self.get_source(name).splitlines(keepends=True)  # for tracebacks
                linecache.cache[source.file] = (len(source.text), None, lines, source.file)
                exec(_compiled(name, source.file, source.text), variables)
        except (Exception, SystemExit) as error:
            if name not in self._dispensable:
                raise
            warn(
                f"A worker cannot import {name} ({type(error).__name__}: {error}). It has the "
                "driver's copy of all that the objective uses of it, but whatever the import does "
                "to installed packages is left undone. Do that in `setup`."
            )
        if self._has_begun:
            self._restore_spare_values(module, source)
        variables.update(sent)

    def get_source(self, name: str) -> str:
        return importlib.util.decode_source(self._sources[name].text or b"")

    def get_data(self, path: str) -> bytes:
        """For ``pkgutil.get_data``."""
        with open(path, "rb") as file:
            return file.read()

    def get_resource_reader(self, name: str) -> Any:
        """For ``importlib.resources``."""
        spec = importlib.util.spec_from_file_location(name, self._sources[name].file)
        return spec.loader.get_resource_reader(name) if spec else None  # type: ignore[union-attr]

    @staticmethod
    def _restore_spare_values(module: ModuleType, source: Source) -> None:
        """Only those that differ, so that the others keep their identity."""
        spare, source.spare = source.spare, {}
        for (*path, name), data in spare.items():
            with contextlib.suppress(Exception):  # it is only a spare
                holder = functools.reduce(getattr, path, module)
                if name not in vars(holder) or small_pickle(vars(holder)[name]) != data:
                    setattr(holder, name, pickle.loads(data))


def _compiled(name: str, file: str, text: bytes) -> CodeType:
    """From Python's cache if the file is still the same, which a large package needs."""
    loader = SourceFileLoader(name, file)
    with contextlib.suppress(OSError):
        if loader.get_data(file) == text and (code := loader.get_code(name)):
            return code
    return compile(text, file, "exec", dont_inherit=True)


def replace_script(file: str | None, name: str | None) -> None:
    """An empty main module, from which ``multiprocessing`` can learn where the script is."""
    script = ModuleType("__main__")
    script.__spec__ = ModuleSpec(name, None) if name else None
    if file is not None:
        script.__file__ = file
    sys.modules.update(dict.fromkeys(SCRIPT_NAMES, script))


class AfterImport(importlib.abc.MetaPathFinder):
    """Calls a function when a package has been imported, so that no worker imports it in vain."""

    def __init__(self, actions: Mapping[str, Callable[[], None]]) -> None:
        self._actions = actions

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in self._actions:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, AfterImport))
        spec = next(filter(None, (f.find_spec(fullname, path, target) for f in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Then(spec.loader, self._actions[fullname])
        return spec


class _Then(importlib.abc.Loader):
    def __init__(self, loader: Any, action: Callable[[], None]) -> None:
        self._loader, self._action = loader, action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._action()
