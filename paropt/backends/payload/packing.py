"""Packs a ``Job`` as a ``Payload`` in the driver, and unpacks the payload in each worker."""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import random
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from types import FunctionType, ModuleType

import numpy as np

from paropt.backends.base import Job
from paropt.backends.payload.pickling import MappedFile, Unpickler, dumps
from paropt.backends.payload.reach import Binding, Reach, Scope
from paropt.backends.payload.settings import Settings
from paropt.backends.payload.sources import (
    Importer,
    Source,
    compiled_modules,
    replace_script,
    small_values_of,
    snapshot,
)
from paropt.backends.payload.syntax import Action, analyze, imports_by_name, reads_the_environment
from paropt.backends.relay import LogSettings
from paropt.errors import ObjectiveError, warn
from paropt.system.user_code import namespace
from paropt.text.formatting import listed

_MOST_SENT_TWICE = 2**24  # bytes; a larger pickle gets no fallback
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@dataclass(frozen=True)
class Payload:
    """All that a worker needs. It is plain data, so loading it runs none of the user's code."""

    job: bytes
    """The pickle of the ``Job`` and of all that it reaches."""

    fallback: bytes | None
    """The same pickle without the ``objects``, some of which may pickle and yet fail to load."""

    objects: list[str]
    """The names of the variables in the user's modules that hold instances."""

    mapped: dict[int, MappedFile]
    timeout: float | None
    vectorized: bool
    memory: int | None
    """This and the two fields above repeat those of the job, for the pool that enforces them."""

    path: list[str]
    folder: str
    """The workers' working folder. Paths within ``drivers_folder`` are moved to it."""

    drivers_folder: str
    argv: list[str]
    script: tuple[str | None, str | None]
    """The script's file, and its module's name if it was started with ``-m``."""

    sources: dict[str, Source]
    imports: list[str]
    """The user's modules that a worker imports before it loads the job."""

    needed: set[str]
    """The modules whose import has to make something that could not be pickled."""

    submodules: list[str]
    """The submodules of installed packages that the objective uses as attributes."""

    compiled: dict[str, tuple[str, str]]
    """The file and the digest of each extension module of the user's."""

    settings: Settings
    logs: LogSettings

    def write(self, file: Path) -> None:
        """Stores the payload for the workers of this machine.

        Call it before each start of a worker, because a mapped file may have gone since the last.
        """
        mapped = {
            key: each.for_this_machine(file.with_name(f"mapped-{key}"))
            for key, each in self.mapped.items()
        }
        if mapped or not file.exists():
            with (draft := file.with_suffix(".new")).open("wb") as stream:
                pickle.dump(replace(self, mapped=mapped), stream, protocol=5)
            draft.replace(file)

    def unpack(self) -> Job:
        """Makes this process like the driver, and returns the job. Only a worker may call it."""
        with contextlib.suppress(OSError):  # Another node may not have the folder.
            os.chdir(self.folder)
        sys.path[:] = dict.fromkeys([*self.path, *sys.path])
        sys.argv[:] = self.argv
        file, name = self.script
        replace_script(file and self._moved(file), name)
        for source in self.sources.values():
            source.file = source.file and self._moved(source.file)
            source.folders = source.folders and list(map(self._moved, source.folders))
        sys.meta_path.insert(0, importer := Importer(self.sources))
        log_descriptor = os.dup(2)  # The objective may redirect the original.
        try:
            self.settings.adopt()
            self.logs.apply(log_descriptor)
            importer.import_all(self.imports, self.needed)
            for name in self.submodules:
                with contextlib.suppress(ImportError):  # The objective may do without it.
                    importlib.import_module(name)
            # The imports may have changed settings that the script changed again afterwards.
            self.settings.apply(*self.settings.packages)
            job = self._load(importer)
            self.logs.apply(log_descriptor)
        except BaseException as error:
            raise ObjectiveError(
                f"A worker cannot load the objective: {type(error).__name__}: {error}\n"
                "What the objective imports must be installed where the workers run, and must "
                'load in a new process. backend="serial" needs no worker.\n\n'
                + traceback.format_exc(limit=-4)
            ) from None
        _check_compiled(self.compiled)
        return job

    def _load(self, importer: Importer) -> Job:
        try:
            return Unpickler(self.job, importer, self.mapped, self._moved).root()
        except Exception as error:
            if self.fallback is None:
                raise
            job = Unpickler(self.fallback, importer, self.mapped, self._moved).root()
            warn(
                f"A worker cannot load all that it was sent ({type(error).__name__}: {error}), so "
                f"it has made its own {listed(self.objects)} by importing. If the program "
                "has changed that since the import, do the same in `setup`."
            )
            return job

    def _moved(self, path: str) -> str:
        """Returns this machine's path for one of the driver's."""
        origin = self.drivers_folder
        is_within = path == origin or path.startswith(origin + os.sep)
        return self.folder + path[len(origin) :] if is_within else path


def pack(job: Job) -> Payload:
    """Takes the snapshot from which every worker of a run starts.

    It warns of what workers have to make for themselves, and raises if they cannot.
    """
    reach, folder, mapped = Reach(job), os.getcwd(), dict[int, MappedFile]()
    left_out, needed = _decide_what_is_not_sent(reach, job.setup)
    try:
        pickled = dumps(reach, left_out, mapped, folder)
    except Exception as error:
        raise _cannot_send(f"{type(error).__name__}: {error}") from error
    _warn_of_generators(reach)
    objects, fallback = _objects_in_modules(reach), None
    if objects and len(pickled) <= _MOST_SENT_TWICE:
        reach.left_to_import |= {id(binding.value): (binding, "") for binding in objects}
        fallback = dumps(reach, left_out, mapped, folder)
    named = [name for each in reach.found.values() for name in (*each.modules, *each.submodules)]
    sources = snapshot(named, with_neighbours=any(map(imports_by_name, reach.functions)))
    places = {(id(each.owner), each.name) for each in (*reach.bindings, *left_out)}
    for scope in reach.definitions.scopes.values():
        if scope.is_importable and scope.name in sources:
            handled = {name for name in list(scope.variables) if (id(scope), name) in places}
            sources[scope.name].small_values = small_values_of(scope.variables, handled)
    wanted = {*needed, *named, *_modules_with_definitions(reach)}
    installed = (name for name in named if name in sys.modules and name not in sources)
    script = namespace(sys.modules["__main__"])
    file = script.get("__file__") and os.path.abspath(script["__file__"])
    reads_environment = any(map(reads_the_environment, reach.functions))
    return Payload(
        job=pickled,
        fallback=fallback,
        objects=[f"{binding.owner.name}.{binding.name}" for binding in objects],
        mapped=mapped,
        timeout=job.timeout,
        vectorized=job.vectorized,
        memory=job.memory,
        path=[os.path.abspath(entry) for entry in sys.path],
        folder=folder,
        drivers_folder=folder,
        argv=list(sys.argv),
        script=(file, getattr(script.get("__spec__"), "name", None)),
        sources=sources,
        imports=[name for name in list(sys.modules) if name in wanted and name in sources],
        needed=needed,
        submodules=[name for name in dict.fromkeys(installed) if "." in name],
        compiled=compiled_modules(),
        settings=Settings.capture(reach.strings if reads_environment else ()),
        logs=LogSettings.capture(),
    )


def _modules_with_definitions(reach: Reach) -> Iterator[str | None]:
    """Yields the modules that hold a reached function or class, or that are reached themselves.

    A module that has only made a closure is not among them. Its import might take long, for
    nothing.
    """
    for value in [
        *(binding.value for binding in reach.bindings),
        *(d.value for d in reach.found.values()),
    ]:
        if issubclass(type(value), ModuleType):
            yield namespace(value).get("__name__")
        elif id(value) in reach.found and (home := reach.definitions.home_of(value)):
            yield home.name
        elif type(value) in reach.kinds and callable(value):  # a decorated function
            yield namespace(value).get("__module__")


def _objects_in_modules(reach: Reach) -> list[Binding]:
    """Returns the reached variables of importable modules that hold instances."""
    values = (binding.value for binding in reach.bindings if binding in reach.with_objects)
    homes = (reach.variable_with(value) for value in values if not reach.reducer.installed(value))
    return [
        binding
        for binding in dict.fromkeys(homes)
        if binding and not issubclass(type(binding.value), ModuleType)
    ]


def _assigned_by(reach: Reach, function: FunctionType) -> list[Binding]:
    """Returns the global variables that a function assigns."""
    analysis, definitions = analyze(function), reach.definitions
    assigned = {use.name for use in analysis.uses if use.action is Action.ASSIGN and not use.path}
    names = [name for name in analysis.globals if name in assigned]
    return definitions.variables(definitions.scope(function.__globals__), names)


def _decide_what_is_not_sent(reach: Reach, setup: object) -> tuple[set[Binding], set[str]]:
    """Returns the bindings that are not sent, and the modules whose import has to make them.

    It warns of each such binding, and raises if no import can make one. Only what ``setup`` assigns
    is left out in silence.
    """
    by_setup = _assigned_by(reach, setup) if type(setup) is FunctionType else []
    homes = [pair for pair in reach.left_to_import.values() if pair[0] not in by_setup]
    unsent = [(home.owner.name, home.name, why) for home, why in homes]
    for binding, why in reach.failed.items():
        if isinstance(binding.owner, type) and reach.definitions.is_imported(binding.owner):
            unsent.append(
                (binding.owner.__module__, f"{binding.owner.__name__}.{binding.name}", why)
            )
        elif binding.name == "__annotations__":
            warn(f"Workers do not get some annotations, which cannot be pickled: {why}.")
        elif not (binding.is_metadata or binding in by_setup):
            raise _cannot_send(why)
    left_out = {*reach.failed}
    left_out |= {
        binding
        for binding in reach.bindings
        if _is_imported(binding) and id(binding.value) in reach.left_to_import
    }
    # A flag such as `is_connected` is left out if the connection that is assigned with it is.
    for function in reach.functions:
        bindings = list(filter(_is_imported, _assigned_by(reach, function)))
        if left_out.intersection(bindings):
            remade = {id(binding.value) for binding in bindings} & reach.left_to_import.keys()
            left_out.update(
                bindings, (binding for binding in reach.bindings if id(binding.owner) in remade)
            )
    modules = {module for module, _, _ in unsent}
    for module in sorted(modules):
        names, causes = zip(*(entry[1:] for entry in unsent if entry[0] == module), strict=True)
        warn(
            f"The module {module} cannot travel whole: each worker makes its own {listed(names)} "
            f"by importing it ({causes[0]}). If the program has changed that since the import, "
            "do the same in `setup`."
        )
    return left_out, modules


def _is_imported(binding: Binding) -> bool:
    return isinstance(binding.owner, Scope) and binding.owner.is_importable


def _cannot_send(cause: str) -> ObjectiveError:
    return ObjectiveError(
        f"The objective cannot be sent to workers: {cause}. It, its gradient or its args hold "
        "something that cannot be pickled, such as a lock, an open file or a connection. "
        'Create that inside the objective or in `setup`, or use backend="serial".'
    )


def _warn_of_generators(reach: Reach) -> None:
    names = [
        binding.label
        for binding in reach.bindings
        if type(binding.value) in _GENERATORS and type(binding.owner) is Scope
    ]
    if names:
        warn(
            f"Each worker gets a copy of the random generator {listed(names)}, so all draw the "
            "same numbers. Seed one for each point with paropt.current_evaluation().seed."
        )


def _check_compiled(drivers: dict[str, tuple[str, str]]) -> None:
    """Raises if an extension module has been rebuilt since the run began.

    A different build at another path is accepted, because another machine may need it.
    """
    for name, (file, digest) in (compiled_modules() if drivers else {}).items():
        if name in drivers and drivers[name][0] == file and drivers[name][1] != digest:
            raise ObjectiveError(
                f"The compiled module {name} ({file}) is not the one that the run began with. "
                "Put that back, or start a new run."
            )
