"""Takes a digest of each function, class and variable that an objective can reach."""

from __future__ import annotations

import collections
import contextlib
import itertools
import numbers
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import CellType, FunctionType
from typing import Any

import numpy as np
import xxhash

from paropt.backends.base import Job
from paropt.backends.payload.packing import reads_the_environment
from paropt.backends.payload.reach import Reach, Scope, Slot, imports_by_name
from paropt.backends.payload.reducers import ATOMS, shape_of
from paropt.backends.payload.settings import deciding
from paropt.backends.payload.sources import (
    Source,
    compiled_modules,
    find_source,
    loaded_source,
    modules_in,
)
from paropt.backends.payload.syntax import parsed, read
from paropt.journal.fingerprint import names
from paropt.journal.fingerprint.code import Weight, of_compiled, of_tree, own_state, weight_of
from paropt.journal.fingerprint.digest import Context, Digest, Doubted, Moment, is_absolute_path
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
from paropt.system.user_code import is_user_module, namespace

_MOST_NAMES, _MOST_FOLDERS = 200, 20  # that are tried as files; each pair costs a system call
_BLOCKS, _BLOCK_BYTES = 64, 2**20  # read of one file; a larger one is sampled
_FILE_NAME = re.compile(r"[^\n\0]{1,500}\.(?!py$)[A-Za-z]\w{0,7}$")
_VARIABLE = re.compile(r"(?!.*(KEY|TOKEN|SECRET|PASS|^PATH$|^HOME$))[A-Z][A-Z0-9_]+$")


class Parts:
    def __init__(self, job: Job) -> None:
        self.digests: dict[str, str] = {}
        """By a name for users. ``names`` has the kinds."""

        self.definitions: dict[str, tuple[Any, dict[Slot, str]]] = {}
        """By its part: each function, class and module, and the names of the slots that count."""

        self.values: dict[str, Any] = {}
        """By its part: the value of each variable, and the source of each imported module."""

        self.not_plain: set[str] = set()
        """The parts whose digests depend on the order of the search, or on what is own state."""

        self._names: dict[int, str] = {}
        self._uses: collections.Counter[str] = collections.Counter()
        self._sure: collections.deque[Any] = collections.deque()
        self._optional: collections.deque[Any] = collections.deque()
        """What one run may reach and the next not, with no change. It is numbered last."""

        with warnings.catch_warnings(action="ignore"):  # those of packages, about being pickled
            self._take_all(job)

    def _take_all(self, job: Job) -> None:
        roots = job.measuring()
        own = roots.pop("the objective").fingerprint() if isinstance(job.objective, Command) else {}
        self.reach = reach = Reach([*own.values(), *roots.values()])
        self._own_state, self._surroundings = own_state(reach.functions, job), Surroundings(reach)
        self._context = Context(reach.reducer, self._own_state, Moment(), self._refer)
        self._take(names.LIST, [sorted(name.encode(errors="replace") for name in (*own, *roots))])
        for name, part in own.items():  # a Command carries the files that it names
            self._take(name, [part], names_files=False)
        for name, part in roots.items():
            self._take(names.VALUE * name.startswith("args[") + name, [part])
        while self._sure or self._optional:
            if not self._sure:
                self._refer(self._optional.popleft())
            elif type(each := self._sure.popleft()) is Slot:
                self._take_slot(each)
            else:
                self._take_definition(each)
        self._take_imports()
        for package, setting in deciding(reach.packages).items():
            self._take(names.SETTINGS + package, [setting])
        self.digests.update(self._surroundings.parts(self._context.moment))

    def _refer(self, each: Any, is_optional: bool = False) -> str:
        """The name of a slot or a definition. Its digest is taken in due course."""
        label = each.label if type(each) is Slot else names.CODE + each.__name__
        if is_optional:
            self._optional.append(each)
            return label
        if id(each) not in self._names:
            self._uses[label] += 1
            count = self._uses[label]
            self._names[id(each)] = label if count == 1 else f"{label} ({count})"
            self._sure.append(each)
        return self._names[id(each)]

    def digest(
        self, values: Iterable[Any], see: Callable[[str], Any] = id, in_doubt: bool = False
    ) -> Digest:
        digest = Digest(self._context, see)
        for value in values:
            digest.add(value, in_doubt)
        return digest

    def _take(
        self, name: str, values: list[Any], in_doubt: bool = False, names_files: bool = True
    ) -> None:
        subject = names.subject(name)
        see = (lambda text: self._surroundings.see(text, subject)) if names_files else id
        digest = self.digest(values, see, in_doubt)
        found = {names.OWN_STATE: digest.own_state, names.ORDER: digest.order}
        self.digests[name], self.values[name] = str(digest), values[0]
        self.digests |= {kind + subject: part.hexdigest() for kind, part in found.items() if part}
        self.digests |= {f"the {kind} in {subject}": names.UNCHECKED for kind in digest.unchecked}
        self.not_plain.update(() if digest.is_plain else [name])

    def _take_slot(self, slot: Slot) -> None:
        value, kind = slot.value, names.VALUE
        is_plain = issubclass(type(value), numbers.Number | str | os.PathLike)
        if type(slot.owner) is Scope and is_plain:
            kind = names.GLOBAL
        elif slot.name in ("__defaults__", "__kwdefaults__"):
            kind = ""
        if is_user_module(value) and isinstance(slot.owner, Scope | CellType):
            value = b"a module"  # the code that uses it has the slots of its attributes
        self._take(kind + self._names[id(slot)], [value], self._weight(slot) is Weight.DOUBT)

    def _weight(self, slot: Slot) -> Weight | None:
        if slot.is_detail and slot.name != "__pydantic_fields__":  # which holds the defaults
            return Weight.NONE
        name = slot.label if type(slot.owner) is CellType else slot.name
        return weight_of(self._own_state, name, slot.value)

    def _take_definition(self, value: Any) -> None:
        definition, name = self.reach.definitions.of(value), self._names[id(value)]
        members = self.reach.definitions.members(value) if isinstance(value, type) else ()
        slots = [*members, *definition.parts, *definition.variables]
        slots = [slot for slot in dict.fromkeys(slots) if self._weight(slot) is not Weight.NONE]
        shell, trees = shape_of(value) if isinstance(value, type) else [], []
        if type(value) is FunctionType:
            if self.reach.definitions.scope(value.__globals__).is_users:
                shell, trees = list(of_compiled(value.__code__)), read(value).trees
            else:  # a package's decorator: its code may be upgraded, and its caches fill
                shell = [value.__code__.co_qualname.encode()]
                shell += [Doubted(slot.value) for slot in slots if not _is_setting(slot.value)]
                slots = [slot for slot in slots if _is_setting(slot.value)]
        held = {slot: self._refer(slot) for slot in slots if not self._weight(slot)}
        self._optional += [slot for slot in slots if slot not in held]
        self._optional += [s for s in definition.imported if self._weight(s) is not Weight.NONE]
        self.definitions[name], labels = (value, held), ascii([*held.values()]).encode()
        self._take(name, [*shell, labels])
        if len(trees) == 1:
            self.digests[name] += f"{names.EITHER}{self.digest([*of_tree(trees[0]), labels])}"

    def _take_imports(self) -> None:
        definitions = list(map(self.reach.definitions.of, self.reach.functions))
        for function in (
            d.value for d in definitions if imports_by_name(d.value) and not d.modules
        ):
            self.digests[f"what {function.__name__} imports by name"] = names.UNCHECKED
        used: dict[str, set[str]] = {}
        for slot in (slot for definition in definitions for slot in definition.imported):
            used.setdefault(str(slot.owner.name), set()).update(
                () if self._weight(slot) else [slot.name]
            )
        for module, variables in used.items():
            self._take(names.VARIABLES + module, [variables], names_files=False)
        for name, text, is_loaded in imported_sources(n for d in definitions for n in d.modules):
            self._take(part := names.MODULE + name, list(of_tree(parsed(text))))
            self.digests[part] = names.LOADED * is_loaded + self.digests[part]
            self.values[part] = text


def _is_setting(value: Any) -> bool:
    return callable(value) or type(value) in (*ATOMS, tuple, np.ndarray)


class Surroundings:
    """It is shown the objective's texts, and takes those for paths that lead somewhere."""

    def __init__(self, reach: Reach) -> None:
        self._reach = reach
        self._names: dict[str, None] = {}
        self._paths: dict[str, list[str]] = {}  # absolute ones, by the part that holds them
        scopes = (reach.definitions.scope(f.__globals__) for f in reach.functions)
        self._files = list(dict.fromkeys(scope.variables.get("__file__") for scope in scopes))
        homes = (os.path.dirname(os.path.abspath(file)) for file in self._files if file)
        self._anchors = [os.getcwd(), *dict.fromkeys(homes)]

    def see(self, text: str, part: str) -> None:
        if is_absolute_path(text):
            self._paths.setdefault(part, []).append(text)
        if "." in text and len(self._names) < _MOST_NAMES and _FILE_NAME.match(text):
            self._names[text] = None

    def parts(self, moment: Moment) -> Iterator[tuple[str, str]]:
        yield from self._data_files()
        for part, paths in self._paths.items():
            contents = [_file_digest(path) or path for path in paths[:_MOST_NAMES]]
            moved = [_relative(paths, anchor) for anchor in (self._anchors * 2)[:2]]
            spellings = [paths, *moved, contents + paths[_MOST_NAMES:]]
            # A path that leads nowhere is the start of a name, such as /data/steel for steel.csv.
            stems = [os.path.basename(path) for path in paths if not os.path.lexists(path)]
            lasting = _digest([stem for stem in stems if not moment.is_within(stem)])
            yield PATH + part, EITHER.join([*map(_digest, spellings), lasting])
        for function in filter(reads_the_environment, self._reach.functions):
            for name in filter(_VARIABLE.match, read(function).texts):
                yield ENVIRONMENT + name, _digest(os.environ.get(name))
        if any("argv" in read(f).names for f in self._reach.functions):
            yield COMMAND_LINE, _digest(sys.argv[1:])
        for name, (_, digest) in compiled_modules().items():
            if name.partition(".")[0] in self._reach.packages:
                yield MODULE + name, digest
        if self._files and all(self._files):
            yield SOURCES, _digest([_file_digest(str(file)) for file in self._files])

    def _data_files(self) -> Iterator[tuple[str, str]]:
        named = filter(os.path.isdir, itertools.chain(*self._paths.values()))
        folders = [*self._anchors, *named][:_MOST_FOLDERS]
        paths = (os.path.join(folder, name) for name in self._names for folder in folders)
        found: dict[str, set[str]] = {}
        for path in dict.fromkeys(paths):
            if digest := _file_digest(path):
                found.setdefault(DATA_FILE + os.path.basename(path), set()).add(digest)
        return ((name, _digest(sorted(digests))) for name, digests in found.items())


def imported_sources(names: Iterable[str]) -> Iterator[tuple[str, bytes, bool]]:
    """The user's modules among these, what those not yet loaded import, and whether each is."""
    queue = list(dict.fromkeys(names))
    for name in queue:  # grows as it goes
        module = sys.modules.get(name)
        source: Source | None = find_source(name) if module is None else None
        if is_user_module(module) and namespace(module).get("__spec__"):
            source = loaded_source(module)
        if source and source.text is not None:
            yield name, source.text, module is not None
            more = () if module else (name.rpartition(".")[0], *modules_in(name, source))
            queue += [other for other in dict.fromkeys(more) if other not in queue]


def _relative(folders: list[str], anchor: str) -> list[str]:
    with contextlib.suppress(ValueError):  # on another drive
        return [os.path.relpath(folder, anchor) for folder in folders]
    return folders


def _file_digest(path: str) -> str | None:
    """``None`` for an empty file too, which is a flag or a log and no data."""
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
