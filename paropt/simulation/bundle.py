"""The input files of a ``Command``.

The driver reads them once, and they travel to the workers inside the ``Command``. A worker writes
them into a fresh folder for each evaluation, so no shared disk is needed.
"""

from __future__ import annotations

import glob
import itertools
import os
import stat
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from paropt.errors import InputError
from paropt.simulation.template import FileTemplate
from paropt.text.decoding import suggest_file

MOST_BYTES = 256 * 2**20
MOST_FILES = 10_000
# No file that a program has just written has this Unix time.
_LONG_AGO = 1_000_000_000

Source: TypeAlias = str | os.PathLike[str]
Sources: TypeAlias = Source | Iterable[Source] | Mapping[str, Source]


class Bundle:
    """The contents of the templates and files, by their paths in an evaluation's folder.

    ``results`` names the files that outputs are read from. A copy of such a file is never carried,
    because an old result could then be taken for a new one.
    """

    def __init__(self, templates: Sources, files: Sources, results: Collection[str]) -> None:
        self.contents: dict[str, bytes] = {}
        self.templates: dict[str, FileTemplate] = {}
        self._modes: dict[str, int] = {}
        self._names: dict[str, str] = {}
        copied = _sources_by_name(files, "files", {})
        filled = _sources_by_name(templates, "templates", copied)
        self.folders = {up.as_posix() for name in (*copied, *filled) for up in Path(name).parents}
        stale = {name.casefold() for name in results}  # some file systems ignore case
        walks = itertools.chain.from_iterable(_walk(*place, ()) for place in copied.items())
        wanted = (entry for entry in walks if entry[0].casefold() not in stale)
        self._carry(itertools.chain(wanted, filled.items()), filled)

    def include(self, source: Source, role: str) -> str:
        """Adds a file unless the bundle has it already, and returns its name in the folder.

        ``role`` names the argument that gave the file, for messages.
        """
        name = self.name_of(source) or _relative_name(source) or os.path.basename(source)
        if name not in self.contents:
            if os.path.isdir(os.path.expanduser(source)):
                raise InputError(f"{role} names {source}, which is a folder. Give a file.")
            self.folders.add(Path(name).parent.as_posix())
            self._carry([(name, _existing(source, role))], ())
        return name

    def _carry(self, entries: Iterable[tuple[str, Path]], templates: Collection[str]) -> None:
        try:
            for name, source in _within_limits(entries).items():
                self._add(name, source, name in templates)
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be read: {error.strerror}. Mend it, or leave it out."
            ) from None

    def _add(self, name: str, source: Path, is_template: bool) -> None:
        mode = source.stat().st_mode
        if stat.S_ISDIR(mode) and not is_template:
            self.folders.add(name)
            return
        if not stat.S_ISREG(mode):
            advice = "Put a folder in files, and its templates in templates, one by one."
            raise InputError(f"{source} is not an ordinary file. {advice}")
        self.contents[name], self._modes[name] = source.read_bytes(), mode & 0o777 | 0o600
        self._names[os.path.realpath(source)] = name
        if is_template:
            self.templates[name] = FileTemplate(self.contents[name], name)

    def name_of(self, source: Source) -> str | None:
        """Returns the name under which a file is carried, or ``None`` if it is not carried."""
        return self._names.get(os.path.realpath(source))

    def is_runnable(self, name: str) -> bool:
        return os.name == "nt" or bool(self._modes[name] & stat.S_IXUSR)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        """Writes all files into the folder, and fills the templates with the values."""
        for name in self.folders - {"."}:
            os.makedirs(folder / name, exist_ok=True)
        for name, data in self.contents.items():
            if name in self.templates:
                data = self.templates[name].fill_bytes(values)
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | getattr(os, "O_BINARY", 0)
            with open(os.open(folder / name, flags, self._modes[name]), "wb") as file:
                file.write(data)

    def backdate(self, folder: Path) -> None:
        """Gives the copied files an old date, so that ``overwritten`` can notice any write."""
        for name in self.contents.keys() - self.templates:
            os.utime(folder / name, (_LONG_AGO, _LONG_AGO))

    def overwritten(self, folder: Path) -> list[str]:
        """Returns the copied files that the program has written to since ``backdate``."""
        copies = (name for name in self.contents if name not in self.templates)
        kept = (name for name in copies if os.path.isfile(folder / name))
        return [name for name in kept if os.path.getmtime(folder / name) != _LONG_AGO]

    def oddities(self) -> list[str]:
        """Returns a warning for each template whose encoding or line ends may trouble a program."""
        return [
            f"The template {name} {template.oddity}. If the program cannot read that, "
            "save it as plain UTF-8 with LF line ends."
            for name, template in self.templates.items()
            if template.oddity
        ]


def _sources_by_name(given: Any, role: str, folders: Mapping[str, Path]) -> dict[str, Path]:
    """Reads the argument ``templates`` or ``files`` as a dict from a name in the folder to a path.

    A source that lies within one of the copied ``folders`` keeps its place in that folder.
    """
    if isinstance(given, Mapping):
        if not all(isinstance(name, str | os.PathLike) for name in given):
            raise InputError(f"A key of {role} is not a path. Give each name as text.")
        pairs = [(_relative_name(name), _existing(source, role)) for name, source in given.items()]
        if not all(name for name, _ in pairs):
            raise InputError(f"A key of {role} leads outside the folder. Give a relative path.")
    else:
        is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes)
        listed = given if is_list else [] if given is None else [given]
        sources = [_existing(match, role) for item in listed for match in _glob_matches(item)]
        pairs = [(_name_in_folder(source, folders), source) for source in sources]
    found: dict[str, Path] = {}
    for name, source in pairs:
        if not found.setdefault(name, source).samefile(source):
            raise InputError(
                f"{found[name]} and {source} would both be {name} in the evaluation's folder. "
                f"Give {role} as a table from name to source."
            )
    return found


def _glob_matches(source: Any) -> list[Any]:
    """Expands a pattern such as ``*.lib``. Anything else is returned as a list of one."""
    is_pattern = isinstance(source, str) and not os.path.lexists(source)
    return (sorted(glob.glob(source)) if is_pattern else []) or [source]


def _existing(source: Any, role: str) -> Path:
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"{role} holds {source!r}. Give paths.")
    path = Path(source).expanduser()
    if not os.path.exists(path):
        hint = suggest_file(path, "*")
        raise InputError(f"{role} names {path}, and there is no {os.path.abspath(path)}. {hint}")
    return path


def _relative_name(path: Source) -> str:
    """Normalizes a relative path. Returns "" for a path that is absolute or leads upwards."""
    name = Path(os.path.normpath(path))
    return "" if name.anchor or name.parts[:1] == ("..",) else name.as_posix()


def _name_in_folder(source: Path, folders: Mapping[str, Path]) -> str:
    whole = Path(os.path.abspath(source))
    for name, folder in folders.items():
        if whole.is_relative_to(os.path.abspath(folder)):
            return Path(name, whole.relative_to(os.path.abspath(folder))).as_posix()
    return _relative_name(source) or whole.name


def _walk(name: str, source: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
    """Yields a source and all that is in it, each with its name.

    Links are followed, because another machine may not have their targets. The folders ``above``
    are tracked to stop at a cycle.
    """
    if not source.is_dir():
        yield name, source
    elif (real := source.resolve()) not in above:
        yield name, source
        for child in filter(_is_input, sorted(source.iterdir())):
            yield from _walk(Path(name, child.name).as_posix(), child, (*above, real))


def _is_input(path: Path) -> bool:
    """Leaves out version control, caches, and run folders, which would grow with every run."""
    return path.name not in (".git", "__pycache__") and not os.path.exists(path / "journal.jsonl")


def _within_limits(entries: Iterable[tuple[str, Path]]) -> dict[str, Path]:
    """Collects the entries, and raises ``InputError`` as soon as they are too many or too large."""
    sources: dict[str, Path] = {}
    sizes: dict[str, int] = {}
    total = 0
    for name, source in entries:
        size = 0 if source.is_dir() else source.stat().st_size
        total += size - sizes.get(name, 0)
        sources[name], sizes[name] = source, size
        if total > MOST_BYTES or len(sources) > MOST_FILES:
            largest = max(sizes, key=sizes.__getitem__)
            limit = f"{MOST_BYTES >> 20} MB" if total > MOST_BYTES else f"{MOST_FILES:,} files"
            raise InputError(
                f"A Command carries at most {limit}, and its files come to more; the largest so "
                f"far is {sources[largest]}, of {sizes[largest] / 2**20:,.1f} MB. Keep large data "
                "on a shared path that every worker can read, take it out of files, and give its "
                "absolute path in the command or the template."
            )
    return sources
