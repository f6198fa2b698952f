"""The snapshot of the user's own modules that every worker of a run imports from."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import pickle
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import xxhash

from paropt.backends.payload.syntax import imports_in, parsed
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
