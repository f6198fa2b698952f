"""In a worker: imports the user's modules from the run's snapshot, and never from their files.

The source is run for what cannot be pickled, and for its effects on installed packages. The
driver's values then replace whatever else it has made.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.abc
import importlib.util
import linecache
import pickle
import sys
from collections.abc import Callable, Collection, Mapping
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

from paropt.backends.payload.sources import Source, small_pickle
from paropt.errors import warn
from paropt.system.user_code import SCRIPT_NAMES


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
