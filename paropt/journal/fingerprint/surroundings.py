"""What an objective may read as it runs: files, the environment, and modules that it imports."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import re
import sys
from collections.abc import Iterable, Iterator

import xxhash

from paropt.backends.payload.packing import reads_the_environment
from paropt.backends.payload.reach import Reach
from paropt.backends.payload.sources import (
    Source,
    compiled_modules,
    find_source,
    loaded_source,
    modules_in,
)
from paropt.backends.payload.syntax import read
from paropt.journal.fingerprint.names import (
    COMMAND_LINE,
    DATA_FILE,
    EITHER,
    ENVIRONMENT,
    MODULE,
    PATH,
    SOURCES,
)
from paropt.journal.fingerprint.values import Moment
from paropt.system.user_code import is_user_module, namespace

_MOST_NAMES, _MOST_FOLDERS = 200, 20  # that are tried as files; each pair costs a system call
_BLOCKS, _BLOCK_BYTES = 64, 2**20  # read of one file; a larger one is sampled
_FILE_NAME = re.compile(r"[^\n\0]{1,500}\.(?!py$)[A-Za-z]\w{0,7}$")
_VARIABLE = re.compile(r"(?!.*(KEY|TOKEN|SECRET|PASS|^PATH$|^HOME$))[A-Z][A-Z0-9_]+$")
_exists = functools.cache(os.path.isdir)


def is_absolute_path(text: str) -> bool:
    """Not a key such as ``/group/table``, which leads nowhere on this machine."""
    if (
        os.sep not in text[:3].replace("/", os.sep)
        or not os.path.isabs(text)
        or "\0" in text
        or "\n" in text
    ):
        return False
    drive, rest = os.path.splitdrive(text)
    top = re.split(r"[\\/]", rest)[1]
    return bool(drive) or (bool(top) and _exists(os.sep + top))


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
