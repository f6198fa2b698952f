"""Builds an objective's fingerprint, with a digest for each part.

``Parts`` covers the functions, classes and variables that the objective can reach.
``_ExternalInputs`` adds what the objective may read as it runs: files, environment variables and
the command line.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from types import CellType, FunctionType
from typing import Any

import numpy as np
import xxhash

from paropt.backends.base import Job
from paropt.backends.payload.reach import Binding, Reach, Scope
from paropt.backends.payload.reducers import ATOMS, shape_of
from paropt.backends.payload.settings import compared_settings
from paropt.backends.payload.sources import (
    compiled_modules,
    sources_of,
)
from paropt.backends.payload.syntax import analyze, imports_by_name, parsed, reads_the_environment
from paropt.journal.fingerprint import names
from paropt.journal.fingerprint.code import (
    StateKind,
    describe_bytecode,
    describe_tree,
    own_state,
    state_kind,
)
from paropt.journal.fingerprint.digest import Context, Digest, OwnState, Volatiles, is_absolute_path
from paropt.journal.fingerprint.names import (
    COMMAND_LINE,
    DATA_FILE,
    EITHER,
    ENVIRONMENT,
    MODULE,
    PATH,
    SOURCES,
)
from paropt.simulation import Command
from paropt.system.user_code import is_user_module

# The most strings that are tried as file names, and the most folders in which each is sought.
_MOST_NAMES, _MOST_FOLDERS = 200, 20
_BLOCKS, _BLOCK_BYTES = 64, 2**20  # The blocks that are read of one file. A larger file is sampled.
_FILE_NAME = re.compile(r"[^\n\0]{1,500}\.(?!py$)[A-Za-z]\w{0,7}$")
# Variables that may hold a secret, or that differ between shells, are left out.
_ENVIRONMENT_NAME = re.compile(r"(?!.*(KEY|TOKEN|SECRET|PASS|^PATH$|^HOME$))[A-Z][A-Z0-9_]+$")


class Parts:
    """The fingerprint of a job, in ``digests``. The other public attributes serve ``earlier``."""

    def __init__(self, job: Job) -> None:
        self.digests: dict[str, str] = {}
        """The digest of each part, by the part's name. ``names`` has the prefixes."""

        self.definitions: dict[str, tuple[Any, dict[Binding, str]]] = {}
        """By a part's name: its definition, and the names of the bindings that count for it."""

        self.values: dict[str, Any] = {}
        """By a part's name: the value of its variable, or the source of its imported module."""

        self.not_plain: set[str] = set()
        """The parts whose digests depend on the order of the search, or on what is own state."""

        self._names: dict[int, str] = {}
        self._uses: collections.Counter[str] = collections.Counter()
        self._pending: collections.deque[Any] = collections.deque()
        self._optional: collections.deque[Any] = collections.deque()
        """What only own state or a late import reaches.

        One run may reach it and the next not, so it is named last, where it cannot change the
        numbers in other parts' names.
        """

        with warnings.catch_warnings(action="ignore"):  # Some packages warn when they are pickled.
            self._take_all(job)

    def _take_all(self, job: Job) -> None:
        roots = job.measuring()
        own = roots.pop("the objective").fingerprint() if isinstance(job.objective, Command) else {}
        self.reach = reach = Reach([*own.values(), *roots.values()])
        self._own_state, self._inputs = own_state(reach.functions, job), _ExternalInputs(reach)
        self._context = Context(reach.reducer, self._own_state, Volatiles(), self._refer)
        self._take(names.LIST, [sorted(name.encode(errors="replace") for name in (*own, *roots))])
        for name, part in own.items():  # A Command's fingerprint has the files that it names.
            self._take(name, [part], names_files=False)
        for name, part in roots.items():
            self._take(names.VALUE * name.startswith("args[") + name, [part])
        while self._pending or self._optional:
            if not self._pending:
                self._refer(self._optional.popleft())
            elif type(each := self._pending.popleft()) is Binding:
                self._take_binding(each)
            else:
                self._take_definition(each)
        self._take_imports()
        for package, setting in compared_settings(reach.packages).items():
            self._take(names.SETTINGS + package, [setting])
        self.digests.update(self._inputs.parts(self._context.volatiles))

    def _refer(self, each: Any, is_optional: bool = False) -> str:
        """Returns the name of a binding or a definition, and queues it to become a part.

        Namesakes are numbered in the order in which they are met, as in "the code of f (2)".
        """
        label = each.label if type(each) is Binding else names.CODE + each.__name__
        if is_optional:
            self._optional.append(each)
            return label
        if id(each) not in self._names:
            self._uses[label] += 1
            count = self._uses[label]
            self._names[id(each)] = label if count == 1 else f"{label} ({count})"
            self._pending.append(each)
        return self._names[id(each)]

    def digest(self, values: Iterable[Any]) -> Digest:
        """Returns a digest of the values, without making a part of it."""
        return Digest(self._context, id).add(values)

    def _take(
        self, name: str, values: list[Any], is_own_state: bool = False, names_files: bool = True
    ) -> None:
        """Stores the digest of ``values`` as the part ``name``.

        Their own state, their order and whatever could not be inspected become further parts. If
        ``names_files`` is true, their strings are tried as names of files.
        """
        subject = names.subject(name)
        on_string = (lambda text: self._inputs.on_string(text, subject)) if names_files else id
        digest = Digest(self._context, on_string).add(values, is_own_state)
        found = {names.OWN_STATE: digest.own_state, names.ORDER: digest.order}
        self.digests[name], self.values[name] = str(digest), values[0]
        self.digests |= {kind + subject: part.hexdigest() for kind, part in found.items() if part}
        self.digests |= {f"the {kind} in {subject}": names.UNCHECKED for kind in digest.unchecked}
        self.not_plain.update(() if digest.is_plain else [name])

    def _take_binding(self, binding: Binding) -> None:
        value, kind = binding.value, names.VALUE
        is_plain = issubclass(type(value), numbers.Number | str | os.PathLike)
        if type(binding.owner) is Scope and is_plain:
            kind = names.GLOBAL
        elif binding.name in ("__defaults__", "__kwdefaults__"):
            kind = ""
        if is_user_module(value) and isinstance(binding.owner, Scope | CellType):
            value = b"a module"  # The code that uses the module has bindings for its variables.
        self._take(
            kind + self._names[id(binding)],
            [value],
            self._state_kind(binding) is StateKind.DOUBTFUL,
        )

    def _state_kind(self, binding: Binding) -> StateKind | None:
        # That attribute holds a pydantic model's defaults.
        if binding.is_metadata and binding.name != "__pydantic_fields__":
            return StateKind.IGNORED
        name = binding.label if type(binding.owner) is CellType else binding.name
        return state_kind(self._own_state, name, binding.value)

    def _take_definition(self, value: Any) -> None:
        """Makes a part of a definition's code and of the names of its bindings.

        Each binding is a part of its own, so that a message can say which of them has changed.
        """
        definition, name = self.reach.definitions.of(value), self._names[id(value)]
        members = self.reach.definitions.members(value) if isinstance(value, type) else ()
        bindings = [*members, *definition.parts, *definition.variables]
        bindings = [
            binding
            for binding in dict.fromkeys(bindings)
            if self._state_kind(binding) is not StateKind.IGNORED
        ]
        description, trees = shape_of(value) if isinstance(value, type) else [], []
        if type(value) is FunctionType:
            if self.reach.definitions.scope(value.__globals__).is_users:
                description, trees = list(describe_bytecode(value.__code__)), analyze(value).trees
            # This is a package's decorator, whose code may be upgraded and whose caches fill.
            else:
                description = [value.__code__.co_qualname.encode()]
                description += [
                    OwnState(binding.value)
                    for binding in bindings
                    if not _is_setting(binding.value)
                ]
                bindings = [binding for binding in bindings if _is_setting(binding.value)]
        held = {
            binding: self._refer(binding) for binding in bindings if not self._state_kind(binding)
        }
        self._optional += [binding for binding in bindings if binding not in held]
        self._optional += [
            binding
            for binding in definition.imported
            if self._state_kind(binding) is not StateKind.IGNORED
        ]
        self.definitions[name], labels = (value, held), ascii([*held.values()]).encode()
        self._take(name, [*description, labels])
        if len(trees) == 1:
            self.digests[name] += f"{names.EITHER}{self.digest([*describe_tree(trees[0]), labels])}"

    def _take_imports(self) -> None:
        """Adds the modules that functions import as they run."""
        definitions = list(map(self.reach.definitions.of, self.reach.functions))
        for function in (
            d.value for d in definitions if imports_by_name(d.value) and not d.modules
        ):
            self.digests[f"what {function.__name__} imports by name"] = names.UNCHECKED
        used: dict[str, set[str]] = {}
        for binding in (binding for definition in definitions for binding in definition.imported):
            used.setdefault(str(binding.owner.name), set()).update(
                () if self._state_kind(binding) else [binding.name]
            )
        for module, variables in used.items():
            self._take(names.VARIABLES + module, [variables], names_files=False)
        for name, source in sources_of(n for d in definitions for n in d.modules).items():
            if source.text is not None:
                self._take(part := names.MODULE + name, list(describe_tree(parsed(source.text))))
                self.digests[part] = names.LOADED * (name in sys.modules) + self.digests[part]
                self.values[part] = source.text


def _is_setting(value: Any) -> bool:
    """Whether a value in a decorator's closure is an argument of it, and not a cache."""
    return callable(value) or type(value) in (*ATOMS, tuple, np.ndarray)


class _ExternalInputs:
    """Collects the strings that may name files, and takes the digests of what they lead to."""

    def __init__(self, reach: Reach) -> None:
        self._reach = reach
        self._names: dict[str, None] = {}
        self._paths: dict[str, list[str]] = {}  # absolute paths, by the part that holds them
        scopes = (reach.definitions.scope(f.__globals__) for f in reach.functions)
        self._files = list(dict.fromkeys(scope.variables.get("__file__") for scope in scopes))
        module_folders = (os.path.dirname(os.path.abspath(file)) for file in self._files if file)
        self._base_folders = [os.getcwd(), *dict.fromkeys(module_folders)]

    def on_string(self, text: str, part: str) -> None:
        if is_absolute_path(text):
            self._paths.setdefault(part, []).append(text)
        if "." in text and len(self._names) < _MOST_NAMES and _FILE_NAME.match(text):
            self._names[text] = None

    def parts(self, volatiles: Volatiles) -> Iterator[tuple[str, str]]:
        """Yields the name and the digest of each external input.

        Absolute paths are unchanged if they are the same as before, or the same relative to the
        working folder or the script, or if they lead to the same content.
        """
        yield from self._data_files()
        for part, paths in self._paths.items():
            contents = [_file_digest(path) or path for path in paths[:_MOST_NAMES]]
            moved = [_relative(paths, base) for base in (self._base_folders * 2)[:2]]
            spellings = [paths, *moved, contents + paths[_MOST_NAMES:]]
            # A path that leads nowhere is the start of a name, such as /data/steel for steel.csv.
            stems = [os.path.basename(path) for path in paths if not os.path.lexists(path)]
            stable_stems = _digest([stem for stem in stems if not volatiles.is_within(stem)])
            yield PATH + part, EITHER.join([*map(_digest, spellings), stable_stems])
        for function in filter(reads_the_environment, self._reach.functions):
            for name in filter(_ENVIRONMENT_NAME.match, analyze(function).strings):
                yield ENVIRONMENT + name, _digest(os.environ.get(name))
        if any("argv" in analyze(f).names for f in self._reach.functions):
            yield COMMAND_LINE, _digest(sys.argv[1:])
        for name, (_, digest) in compiled_modules().items():
            if name.partition(".")[0] in self._reach.packages:
                yield MODULE + name, digest
        if self._files and all(self._files):
            yield SOURCES, _digest([_file_digest(str(file)) for file in self._files])

    def _data_files(self) -> Iterator[tuple[str, str]]:
        """Looks for each file name in the base folders, and in the folders that strings name."""
        named = filter(os.path.isdir, itertools.chain(*self._paths.values()))
        folders = [*self._base_folders, *named][:_MOST_FOLDERS]
        paths = (os.path.join(folder, name) for name in self._names for folder in folders)
        found: dict[str, set[str]] = {}
        for path in dict.fromkeys(paths):
            if digest := _file_digest(path):
                found.setdefault(DATA_FILE + os.path.basename(path), set()).add(digest)
        return ((name, _digest(sorted(digests))) for name, digests in found.items())


def _relative(folders: list[str], base: str) -> list[str]:
    with contextlib.suppress(ValueError):  # on another drive
        return [os.path.relpath(folder, base) for folder in folders]
    return folders


def _file_digest(path: str) -> str | None:
    """Returns ``None`` for a missing file, and for an empty one, which is a flag and not data."""
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(path) and (size := os.path.getsize(path)):
            digest = xxhash.xxh3_64(b"%d" % size)
            with open(path, "rb") as file:
                for start in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
                    file.seek(start)
                    digest.update(file.read(_BLOCK_BYTES))
            return digest.hexdigest()
    return None


def _digest(value: object) -> str:
    return xxhash.xxh3_64_hexdigest(ascii(value).encode())
