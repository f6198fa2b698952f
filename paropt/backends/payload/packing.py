"""Packs a ``Job`` in the driver as the run begins, and unpacks it in each worker."""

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
from paropt.backends.payload.pickling import MappedFile, Mappings, Unpickler, dumps
from paropt.backends.payload.reach import Reach, Scope, Slot, imports_by_name
from paropt.backends.payload.settings import Settings
from paropt.backends.payload.sources import (
    Importer,
    Source,
    compiled_modules,
    replace_script,
    snapshot,
    spare_values,
)
from paropt.backends.payload.syntax import Action, read
from paropt.backends.relay import Logs
from paropt.errors import ObjectiveError, warn
from paropt.system.user_code import namespace
from paropt.text.formatting import listed

_MOST_SENT_TWICE = 2**24  # bytes
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@dataclass(frozen=True)
class Program:
    """The user's code, and the state of the process around it."""

    folder: str
    argv: list[str]
    script: tuple[str | None, str | None]
    """Its file, and its name if it was started with ``-m``."""

    sources: dict[str, Source]
    imports: list[str]
    needed: set[str]
    """The modules whose import has to make something that could not be pickled."""

    objects: list[str]
    """The variables that a second try leaves to the import."""

    submodules: list[str]
    """Those of installed packages that the objective uses as attributes."""

    compiled: dict[str, tuple[str, str]]
    settings: Settings
    logs: Logs


@dataclass(frozen=True)
class Payload:
    """Plain data: it can be unpickled where the user's code cannot be imported."""

    job: bytes
    second_try: bytes | None
    """The same without the objects in the user's modules, some of which pickle but do not load."""

    timeout: float | None
    vectorized: bool
    memory: int | None
    """The most bytes that a worker's process tree may hold."""

    path: list[str]
    folder: str
    """The working folder. If it is not the driver's, paths within that move along."""

    program: Program
    mapped: list[MappedFile]

    def write(self, file: Path) -> None:
        """For the workers of this machine. Call it before each start: a mapped file may be gone."""
        copies = (file.with_name(f"mapped-{number}") for number in range(len(self.mapped)))
        local = replace(self, mapped=list(map(MappedFile.placed, self.mapped, copies)))
        if self.mapped or not file.exists():
            with (draft := file.with_suffix(".new")).open("wb") as stream:
                pickle.dump(local, stream, protocol=5)
            draft.replace(file)

    def unpack(self) -> Job:
        """For a worker only: it makes this process like the driver."""
        program = self.program
        with contextlib.suppress(OSError):  # another node may not have it
            os.chdir(self.folder)
        sys.path[:] = dict.fromkeys([*self.path, *sys.path])
        sys.argv[:] = program.argv
        file, name = program.script
        replace_script(file and self._moved(file), name)
        for source in program.sources.values():
            source.file = source.file and self._moved(source.file)
            source.folders = source.folders and list(map(self._moved, source.folders))
        sys.meta_path.insert(0, importer := Importer(program.sources))
        log_descriptor = os.dup(2)  # the objective may redirect the original
        try:
            program.settings.adopt()
            program.logs.adopt(log_descriptor)
            importer.import_all(program.imports, program.needed)
            for name in program.submodules:
                with contextlib.suppress(ImportError):  # the objective may do without
                    importlib.import_module(name)
            # Again, since the script has had the last word over its modules.
            program.settings.apply(*program.settings.packages)
            job = self._load(importer)
            program.logs.adopt(log_descriptor)
        except BaseException as error:
            raise ObjectiveError(
                f"A worker cannot load the objective: {type(error).__name__}: {error}\n"
                "What the objective imports must be installed where the workers run, and must "
                'load in a new process. backend="serial" needs no worker.\n\n'
                + traceback.format_exc(limit=-4)
            ) from None
        _check_compiled(program.compiled)
        return job

    def _load(self, importer: Importer) -> Job:
        try:
            return Unpickler(self.job, importer, self.mapped, self._moved).root()
        except Exception as error:
            if self.second_try is None:
                raise
            job = Unpickler(self.second_try, importer, self.mapped, self._moved).root()
            warn(
                f"A worker cannot load all that it was sent ({type(error).__name__}: {error}), so "
                f"it has made its own {listed(self.program.objects)} by importing. If the program "
                "has changed that since the import, do the same in `setup`."
            )
            return job

    def _moved(self, path: str) -> str:
        origin = self.program.folder
        is_within = path == origin or path.startswith(origin + os.sep)
        return self.folder + path[len(origin) :] if is_within else path


def pack(job: Job) -> Payload:
    reach, mappings, folder = Reach(job), Mappings(), os.getcwd()
    left_out, needed = _settle_what_stays(reach, job.setup)
    try:
        pickled = dumps(reach, left_out, mappings, folder)
    except Exception as error:
        raise _cannot_send(f"{type(error).__name__}: {error}") from error
    _warn_of_generators(reach)
    path = [os.path.abspath(entry) for entry in sys.path]
    program = _program(reach, folder, needed, left_out)
    limits = (job.timeout, job.vectorized, job.memory)
    second_try = None
    if (objects := _objects_in_modules(reach)) and len(pickled) <= _MOST_SENT_TWICE:
        reach.left_to_import |= {id(slot.value): (slot, "") for slot in objects}
        second_try = dumps(reach, left_out, mappings, folder)
    return Payload(pickled, second_try, *limits, path, folder, program, mappings.files)


def _program(reach: Reach, folder: str, needed: set[str], left_out: set[Slot]) -> Program:
    named = [name for each in reach.found.values() for name in (*each.modules, *each.submodules)]
    sources = snapshot(named, with_neighbours=any(map(imports_by_name, reach.functions)))
    taken: dict[Scope, set[str]] = {}
    for slot in (*reach.slots, *left_out):
        if isinstance(slot.owner, Scope):
            taken.setdefault(slot.owner, set()).add(slot.name)
    for scope in list(reach.definitions.scopes.values()):
        if scope.is_importable and scope.name in sources:
            sources[scope.name].spare = spare_values(scope.variables, taken.get(scope, set()))
    wanted = {*needed, *named, *_modules_with_definitions(reach)}
    script = namespace(sys.modules["__main__"])
    file = script.get("__file__") and os.path.abspath(script["__file__"])
    reads_environment = any(map(reads_the_environment, reach.functions))
    return Program(
        folder,
        list(sys.argv),
        (file, getattr(script.get("__spec__"), "name", None)),
        sources,
        [name for name in list(sys.modules) if name in wanted and name in sources],
        needed,
        [f"{slot.owner.name}.{slot.name}" for slot in _objects_in_modules(reach)],
        [n for n in dict.fromkeys(named) if "." in n and n in sys.modules and n not in sources],
        compiled_modules(),
        Settings.here(reach.texts if reads_environment else ()),
        Logs.here(),
    )


def reads_the_environment(function: FunctionType) -> bool:
    return not read(function).names.isdisjoint(("environ", "getenv"))


def _modules_with_definitions(reach: Reach) -> Iterator[str | None]:
    """Not one that has only made a closure: importing that might take long, to no purpose."""
    for value in [*(s.value for s in reach.slots), *(d.value for d in reach.found.values())]:
        if issubclass(type(value), ModuleType):
            yield namespace(value).get("__name__")
        elif id(value) in reach.found and (home := reach.definitions.home_of(value)):
            yield home.name
        elif type(value) in reach.kinds and callable(value):  # a decorated function
            yield namespace(value).get("__module__")


def _objects_in_modules(reach: Reach) -> list[Slot]:
    values = (slot.value for slot in reach.slots if slot in reach.with_objects)
    homes = (reach.variable_with(value) for value in values if not reach.reducer.installed(value))
    return [s for s in dict.fromkeys(homes) if s and not issubclass(type(s.value), ModuleType)]


def _assigned_by(reach: Reach, function: FunctionType) -> list[Slot]:
    reading, definitions = read(function), reach.definitions
    assigned = {use.name for use in reading.uses if use.action is Action.ASSIGN and not use.path}
    names = [name for name in reading.globals if name in assigned]
    return definitions.variables(definitions.scope(function.__globals__), names)


def _settle_what_stays(reach: Reach, setup: object) -> tuple[set[Slot], set[str]]:
    """The slots that are not sent, and the modules whose import has to make something instead.

    It warns of each such slot, or raises. Only what ``setup`` assigns is left out in silence.
    """
    by_setup = _assigned_by(reach, setup) if type(setup) is FunctionType else []
    homes = [pair for pair in reach.left_to_import.values() if pair[0] not in by_setup]
    stays = [(home.owner.name, home.name, why) for home, why in homes]
    for slot, why in reach.failed.items():
        if isinstance(slot.owner, type) and reach.definitions.is_imported(slot.owner):
            stays.append((slot.owner.__module__, f"{slot.owner.__name__}.{slot.name}", why))
        elif slot.name == "__annotations__":
            warn(f"Workers do not get some annotations, which cannot be pickled: {why}.")
        elif not (slot.is_detail or slot in by_setup):
            raise _cannot_send(why)
    left_out = {*reach.failed}
    left_out |= {s for s in reach.slots if _is_imported(s) and id(s.value) in reach.left_to_import}
    # A flag such as `is_connected` stays with the connection that is assigned together with it.
    for function in reach.functions:
        slots = list(filter(_is_imported, _assigned_by(reach, function)))
        if left_out.intersection(slots):
            remade = {id(slot.value) for slot in slots} & reach.left_to_import.keys()
            left_out.update(slots, (slot for slot in reach.slots if id(slot.owner) in remade))
    modules = {module for module, _, _ in stays}
    for module in sorted(modules):
        names, causes = zip(*(stay[1:] for stay in stays if stay[0] == module), strict=True)
        warn(
            f"The module {module} cannot travel whole: each worker makes its own {listed(names)} "
            f"by importing it ({causes[0]}). If the program has changed that since the import, "
            "do the same in `setup`."
        )
    return left_out, modules


def _is_imported(slot: Slot) -> bool:
    return isinstance(slot.owner, Scope) and slot.owner.is_importable


def _cannot_send(cause: str) -> ObjectiveError:
    return ObjectiveError(
        f"The objective cannot be sent to workers: {cause}. It, its gradient or its args hold "
        "something that cannot be pickled, such as a lock, an open file or a connection. "
        'Create that inside the objective or in `setup`, or use backend="serial".'
    )


def _warn_of_generators(reach: Reach) -> None:
    names = [
        s.label for s in reach.slots if type(s.value) in _GENERATORS and type(s.owner) is Scope
    ]
    if names:
        warn(
            f"Each worker gets a copy of the random generator {listed(names)}, so all draw the "
            "same numbers. Seed one for each point with paropt.current_evaluation().seed."
        )


def _check_compiled(drivers: dict[str, tuple[str, str]]) -> None:
    """Another machine may have another build on purpose, but not at the driver's path."""
    for name, (file, digest) in (compiled_modules() if drivers else {}).items():
        if name in drivers and drivers[name][0] == file and drivers[name][1] != digest:
            raise ObjectiveError(
                f"The compiled module {name} ({file}) is not the one that the run began with. "
                "Put that back, or start a new run."
            )
