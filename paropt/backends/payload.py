"""Packs a ``Job`` for another process, and unpacks it there.

A function from a module is pickled as its name, so the worker has to import that module. It gets
the driver's import path and, as a last resort, the source of the user's own modules.
"""

from __future__ import annotations

import contextlib
import importlib.abc
import importlib.util
import io
import marshal
import os
import pickle
import sys
import traceback
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType
from typing import Any

from paropt.backends.base import Job
from paropt.errors import ObjectiveError
from paropt.system.user_code import is_user_file


@dataclass(frozen=True)
class Payload:
    """Plain data: it can be unpickled where the user's code cannot be imported."""

    job: bytes
    timeout: float | None
    vectorized: bool
    memory: int | None
    """The most bytes that a worker's process tree may hold."""

    path: list[str]
    argv: list[str]
    folder: str
    """The driver's working folder."""

    modules: dict[str, tuple[str, bytes]]
    """The file name and the source of each of the user's own modules."""

    def unpack(self) -> Job:
        """For a worker only: it changes the process's working folder, import path and argv."""
        with contextlib.suppress(OSError):  # another node may not have it
            os.chdir(self.folder)
        sys.path[:] = dict.fromkeys([*self.path, *sys.path])
        sys.argv[:] = self.argv
        sys.meta_path.append(_LastResort(self.modules))
        try:
            return pickle.loads(self.job)
        except BaseException as error:
            raise ObjectiveError(
                f"A worker cannot load the objective: {type(error).__name__}: {error}\n"
                "What the objective imports must be installed where the workers run, and must "
                'load in a new process. backend="serial" needs no worker.\n\n'
                + traceback.format_exc(limit=-4)
            ) from None


def pack(job: Job) -> Payload:
    try:
        pickled = _pickled(job)
    except Exception as error:
        raise ObjectiveError(
            f"The objective cannot be sent to workers: {type(error).__name__}: {error}. It, its "
            "gradient or its args hold something that cannot be pickled, such as a lock, an open "
            'file or a connection. Create that inside the objective, or use backend="serial".'
        ) from error
    path = [os.path.abspath(entry) for entry in sys.path]
    surroundings = (path, list(sys.argv), os.getcwd(), _user_modules())
    return Payload(pickled, job.timeout, job.vectorized, job.memory, *surroundings)


def _pickled(job: Job) -> bytes:
    """A module that is still loading goes by value: importing it would start the run again."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, CodeType):  # cloudpickle drops the file name that tracebacks need
                return marshal.loads, (marshal.dumps(value),)
            return super().reducer_override(value)

    with io.BytesIO() as file, contextlib.ExitStack() as undo:
        for name, module in list(sys.modules.items()):
            loading = getattr(_attribute(module, "__spec__"), "_initializing", False)
            if loading and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        Pickler(file).dump(job)
        return file.getvalue()


def _attribute(module: object, name: str) -> Any:
    """Without waking a module that loads lazily."""
    with contextlib.suppress(AttributeError):
        return object.__getattribute__(module, "__dict__").get(name)
    return None


def _user_modules() -> dict[str, tuple[str, bytes]]:
    modules = {}
    for name, module in list(sys.modules.items()):
        file = str(_attribute(module, "__file__"))
        if name != "__main__" and file.endswith(".py") and is_user_file(file):
            with contextlib.suppress(OSError):
                modules[name] = (os.path.abspath(file), Path(file).read_bytes())
    return modules


class _LastResort(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    def __init__(self, modules: dict[str, tuple[str, bytes]]) -> None:
        self._modules = modules
        self._sources = dict(modules.values())

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname in self._modules:
            return importlib.util.spec_from_loader(fullname, self)
        if any(name.startswith(f"{fullname}.") for name in self._modules):
            return ModuleSpec(fullname, None, is_package=True)  # a folder with no __init__.py
        return None

    def get_filename(self, fullname: str) -> str:
        return self._modules[fullname][0]

    def get_data(self, path: str) -> bytes:
        return self._sources[path] if path in self._sources else Path(path).read_bytes()
