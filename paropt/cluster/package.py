"""Builds what a job takes to the cluster: a zip file, and the list of what pip is to install.

The zip file holds paropt itself, the study's folder, the local files that pip needs, and perhaps a
run to continue.

pip on the cluster installs what it would install if it ran in the study's folder, but never paropt,
which is not on PyPI, and never another Ray. Ray reuses an environment for as long as the text of
its requirements stays the same, so that text must change whenever a file that it names does. A
local file therefore travels in a folder that is named by the file's digest. A requirement whose
content cannot be checked, such as an unpinned URL, is installed anew for each job.
"""

from __future__ import annotations

import contextlib
import fnmatch
import hashlib
import importlib.metadata
import io
import os
import re
import secrets
import stat
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit
from urllib.request import url2pathname

from packaging.utils import parse_wheel_filename

import paropt
from paropt.errors import InputError
from paropt.journal.records import FILE_NAME
from paropt.journal.run_folder import LOCK_NAME
from paropt.study import StudyFile
from paropt.text.decoding import read_text

LARGEST = 100 * 2**20 - 2**10
"""The size of the largest upload in bytes. The Jobs API takes 100 MiB."""

IGNORE_FILE = ".paroptignore"
# The top folder of the upload is on every import path. The hyphen in these names keeps the files
# below them from shadowing a module.
STUDY_FOLDER, RUN_FOLDER = "shipped-study", "shipped-run"

_SECRETS = (".env", ".env.*", "*.env", ".envrc", ".netrc", ".ssh", ".aws", ".ray")
_CLUTTER = (".git", ".hg", ".svn", ".venv", ".tox", "__pycache__", ".*_cache", ".ipynb_checkpoints")
_BUILD_PREFIXES = ("lib", "bdist", "temp")  # of the folders that setuptools leaves in build/
# A folder with one of these is a run folder or a virtual environment, and is not sent.
_MARKER_FILES = (FILE_NAME, "pyvenv.cfg", "conda-meta")

_DEFAULT_REQUIREMENTS = "requirements.txt"
_PIP_FOLDER = "shipped-pip"
# Ray replaces this with the folder of the unpacked upload.
_WORKING_DIR = "${RAY_RUNTIME_ENV_CREATE_WORKING_DIR}"
_PROVIDED = ("paropt", "ray")
_ARCHIVES = (".whl", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz", ".tar.xz", ".txz")
# Bytes. A larger requirement at an absolute path is assumed to be on shared storage.
_LARGEST_ABSOLUTE = 50 * 2**20

_OPTION = re.compile(r"(-[rcef]|--(?:requirement|constraint|editable|find-links))[\s=]*(.+)")
_REQUIREMENT = re.compile(
    r"(?P<name>[\w.-]+\s*(?:\[[^]]*\])?\s*@\s*)?(?P<source>.+?)"
    r"(?P<rest>(?:\[[^]]*\])?(?:\s*;.*|\s+--.*)?)"
)
_PINNED_URL = re.compile(r"sha\d+[=:][0-9a-f]{40,}|@[0-9a-f]{40}\b")


@dataclass(frozen=True)
class Package:
    data: bytes
    study_file: str
    """The path of the study file inside the zip file."""


def pack_study(
    study: StudyFile, run_dir: Path | None, for_pip: Mapping[str, Path | bytes]
) -> Package:
    """Builds the upload. ``run_dir`` is a run to continue; ``for_pip`` is ``Requirements.files``.

    A file that the study names is sent even if it is ignored or lies outside the study's folder.
    """
    named = list(_named_paths(study))
    outside = [path for path in named if not path.is_relative_to(study.folder)]
    root = Path(os.path.commonpath([study.folder, *outside]))
    is_ignored = _ignore_rule(study.folder)
    paths = {path for top in (study.folder, *outside) for path in _walk(top, is_ignored)}
    paths -= {path for path in for_pip.values() if isinstance(path, Path) and path.suffix == ".whl"}
    paths |= {study.path, *(path for path in named if path.is_file() and not _is_secret(path))}

    def place(path: Path) -> str:
        return f"{STUDY_FOLDER}/{path.relative_to(root).as_posix()}"

    files = {**for_pip, **{place(path): path for path in paths}}
    files |= _tree(Path(paropt.__file__).parent, "paropt", "__pycache__")
    if run_dir is not None:
        files |= _tree(run_dir, RUN_FOLDER, f"{LOCK_NAME}*")
    return Package(zipped(files), place(study.path))


def _project_files(study: StudyFile, project: Path) -> Iterator[Path]:
    """Yields the files of a project that pip is to build.

    The output of earlier builds is left out, because pip would reuse it.
    """
    is_ignored = _ignore_rule(study.folder)

    def is_skipped(path: Path) -> bool:
        is_built = path.parent == project / "build" and path.name.startswith(_BUILD_PREFIXES)
        return is_built or path.suffix == ".egg-info" or path == study.path or is_ignored(path)

    return _walk(project, is_skipped)


def zipped(files: Mapping[str, Path | bytes]) -> bytes:
    """Returns a zip file of ``files``, which maps each member's name to its path or its content.

    The same files always give the same bytes, so Ray's cache recognizes a repeated upload.
    """
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, source in sorted(files.items()):
            try:
                _add(archive, name, source, lambda: buffer.tell() > LARGEST)
            except (OSError, UnicodeError) as error:
                raise InputError(
                    f"{source!s} cannot be shipped: {getattr(error, 'strerror', None) or error}. "
                    f"Fix that, or list it in {IGNORE_FILE} beside the study file."
                ) from None
            if buffer.tell() > LARGEST:
                break
    if buffer.tell() > LARGEST:
        raise _too_large([source for source in files.values() if isinstance(source, Path)])
    return buffer.getvalue()


def _add(
    archive: zipfile.ZipFile, name: str, source: Path | bytes, is_full: Callable[[], bool]
) -> None:
    """Adds a file or an empty folder, with no date. A huge file is cut off once ``is_full()``."""
    if isinstance(source, bytes):
        archive.writestr(zipfile.ZipInfo(name), source)
    elif source.is_dir():
        folder = zipfile.ZipInfo(f"{name}/")
        folder.external_attr = (stat.S_IFDIR | 0o755) << 16
        archive.writestr(folder, b"")
    else:
        member, status = zipfile.ZipInfo(name), source.stat()
        member.compress_type, member.file_size = zipfile.ZIP_DEFLATED, status.st_size
        member.external_attr = (stat.S_IFREG | (0o755 if status.st_mode & 0o100 else 0o644)) << 16
        with source.open("rb") as file, archive.open(member, "w") as target:
            while not is_full() and (block := file.read(2**20)):
                target.write(block)


def _too_large(paths: list[Path]) -> InputError:
    largest = sorted(((path.stat().st_size, path) for path in paths), reverse=True)[:5]
    listing = "".join(f"\n  {size / 2**20:,.1f} MiB  {path}" for size, path in largest)
    return InputError(
        "The upload is too large: Ray takes 100 MiB, compressed. List what the study does not "
        f"need in {IGNORE_FILE} beside the study file, and put large data on storage that the "
        f"nodes share, named by its absolute path. The largest files:{listing}"
    )


def _tree(folder: Path, place: str, excluded: str) -> dict[str, Path]:
    """Maps a name below ``place`` to each file in ``folder`` that does not match ``excluded``."""
    paths = _walk(folder, lambda path: fnmatch.fnmatch(path.name, excluded))
    return {f"{place}/{path.relative_to(folder).as_posix()}": path for path in paths}


def _walk(path: Path, is_ignored: Callable[[Path], bool], *above: Path) -> Iterator[Path]:
    """Yields the files and empty folders below ``path``.

    Links are followed, unless they lead back to one of the folders ``above``.
    """
    if path.is_file():
        yield path
    elif path.is_dir() and not any(folder.is_relative_to(path.resolve()) for folder in above):
        try:
            children = list(path.iterdir())
        except OSError as error:
            raise InputError(
                f"{path} cannot be read: {error.strerror}. Fix that, or list it in {IGNORE_FILE}."
            ) from None
        if not children:
            yield path
        for child in children:
            if not is_ignored(child):
                yield from _walk(child, is_ignored, *above, path.resolve())


def _ignore_rule(folder: Path) -> Callable[[Path], bool]:
    """Returns a function that tells whether a path stays out of the upload.

    A pattern that contains a slash is matched against the path from ``folder``. Any other pattern
    is matched against the last part of the path.
    """
    lines = read_text(folder / IGNORE_FILE).splitlines() if (folder / IGNORE_FILE).exists() else []
    own = [line.strip().rstrip("/") for line in lines if not line.startswith("#")]
    patterns = [*_CLUTTER, "/runs", *own]

    def is_ignored(path: Path) -> bool:
        relative = Path(os.path.relpath(path, folder)).as_posix()
        return (
            any(
                fnmatch.fnmatch(relative if "/" in pattern else path.name, pattern.lstrip("/"))
                for pattern in patterns
            )
            or any(os.path.exists(path / sign) for sign in _MARKER_FILES)
            or _is_secret(path)
        )

    return is_ignored


def _is_secret(path: Path) -> bool:
    token_file = os.environ.get("RAY_AUTH_TOKEN_PATH")
    is_token = token_file is not None and os.path.realpath(path) == os.path.realpath(token_file)
    return is_token or any(fnmatch.fnmatch(path.name, pattern) for pattern in _SECRETS)


def _named_paths(study: StudyFile) -> Iterator[Path]:
    """Yields the files and folders that the study names by a relative path.

    A glob pattern is expanded only if it leads out of the study's folder, which is sent anyway.
    """
    for name in study.named_paths():
        if not os.path.isabs(name):
            found = [study.folder / name]
            if os.path.normpath(name).startswith(os.pardir + os.sep):
                found += study.folder.glob(name)
            yield from (Path(os.path.normpath(path)) for path in found if path.exists())


def own_requirements() -> list[str]:
    """Returns paropt's dependencies, without Ray, and without Matplotlib: a job draws no report."""
    lines: list[str] = []
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        lines = importlib.metadata.requires("paropt") or []
    return [
        x for x in lines if "extra ==" not in x and _project_name(x) not in ("ray", "matplotlib")
    ]


class Requirements:
    """What pip is to install for a study, read from the study's ``requirements``.

    Included files (``-r``, ``-c``) are expanded here and not by pip, so that no line can name
    paropt or a local file unnoticed.
    """

    def __init__(self, study: StudyFile) -> None:
        self.lines: list[str] = []
        """The lines of a requirements file for pip on the cluster."""

        self.files: dict[str, Path | bytes] = {}
        """The local files that those lines name, by their path in the upload."""

        self.digests: dict[str, str] = {}
        """The digest of each local source, by the user's name for it. A folder's ends in "/"."""

        self.wheels: list[str] = []
        """``name==version`` of each local wheel. pip skips a wheel whose version is installed."""

        self._study, self._is_checkable = study, True
        self._constraints: list[str] = []
        given = study.tables.objective.requirements
        if given == () and (study.folder / _DEFAULT_REQUIREMENTS).is_file():
            given = _DEFAULT_REQUIREMENTS
        for line in [f"-r {given}"] if isinstance(given, str) else given:
            self._read(line.strip(), self.lines, ())
        if self._constraints:
            text = "".join(f"{line}\n" for line in self._constraints).encode()
            place = f"{_PIP_FOLDER}/constraints-{_digest({'': text})}.txt"
            self.files[place] = text
            self.lines.append(f"-c {_WORKING_DIR}/{place}")
        if not self._is_checkable:
            self.lines.append(f"# installed anew for each job: {secrets.token_hex(8)}")

    def _read(self, line: str, into: list[str], open_files: tuple[Path, ...]) -> None:
        """Translates one line. A requirement goes ``into`` the requirements or the constraints.

        ``open_files`` are the files that are being included, the innermost last.
        """
        flag, value = found.groups() if (found := _OPTION.fullmatch(line)) else ("", "")
        option, value = flag.lstrip("-")[:1], value.strip("\"'")
        beside = open_files[-1].parent if open_files else self._study.folder
        if option in ("r", "c") and (file := _local_path(value, beside)) is not None:
            self._include(file, self.lines if option == "r" else self._constraints, open_files)
        elif option == "f":
            self.lines.append(f"-f {self._find_links(value, beside)}")
        # An editable install becomes a plain one, since Ray may delete the folder.
        elif option == "e":
            self._require(value, into)
        elif line.startswith("-"):
            self._is_checkable &= not option
            self.lines.append(f"-{option} {value}" if option else line)
        elif line:
            self._require(line, into)

    def _include(self, file: Path, into: list[str], open_files: tuple[Path, ...]) -> None:
        if file in open_files:
            raise InputError(f"The requirements file {file} includes itself. Remove that line.")
        for line in read_text(file).replace("\\\n", "").splitlines():
            self._read(re.sub(r"(^|\s)#.*", "", line).strip(), into, (*open_files, file))

    def _require(self, line: str, into: list[str]) -> None:
        """Adds a requirement. One that names a local file or project is pointed at its upload."""
        parts = _REQUIREMENT.fullmatch(line)
        assert parts is not None
        name, source, rest = parts["name"] or "", parts["source"], parts["rest"]
        is_plain = not (name or source.startswith(".") or re.search(r"[/\\]", source))
        if is_plain and not source.lower().endswith(_ARCHIVES):
            into += [line] if _project_name(line) not in _PROVIDED else []
            return
        is_wheel = source.endswith(".whl")
        if _project_name(name or (_name_and_version(source) if is_wheel else "")) in _PROVIDED:
            return
        path = _local_path(source, self._study.folder)
        if (
            path is None
            or (place := self._ship(source, path, _source_files(self._study, path))) is None
        ):
            self._is_checkable &= bool(_PINNED_URL.search(line))
            into.append(line)
            return
        self.wheels += [_name_and_version(source)] if is_wheel else []
        place += f"/{_safe_name(path)}" if path.is_file() else ""
        # pip needs a space between a URL and an environment marker.
        rest = f" {rest.lstrip()}" if name and rest else rest
        into.append(
            f"{name}file://{_WORKING_DIR}/{quote(place)}{rest}"
            if name
            else f"{_WORKING_DIR}/{place}{rest}"
        )

    def _find_links(self, source: str, beside: Path) -> str:
        """Returns the argument of ``--find-links`` on the cluster, and uploads a local folder.

        As pip does, it looks beside the requirements file first. A local page of links cannot be
        checked for changes.
        """
        folders = (_local_path(source, base) for base in (beside, self._study.folder))
        if folder := next((path for path in folders if path and path.is_dir()), None):
            archives = (path for path in folder.iterdir() if path.name.lower().endswith(_ARCHIVES))
            files = {path.name: path for path in archives if path.is_file()}
            if place := self._ship(source, folder, files):
                return f"{_WORKING_DIR}/{place}"
        self._is_checkable &= "://" in source and not source.startswith("file:")
        return source

    def _ship(self, source: str, path: Path, files: Mapping[str, Path]) -> str | None:
        """Adds ``files`` to the upload, and returns their folder in it.

        Returns ``None`` if nothing is uploaded, because the nodes are expected to have that path.
        """
        is_absolute = _local_path(source, Path()) == path
        if not path.exists() and not is_absolute:
            raise InputError(
                f"The requirements name {source}, but there is no {path}. Build it, or correct the "
                "line. As for pip, a package's path starts from the study's folder."
            )
        size = sum(file.stat().st_size for file in files.values())
        if not files or (is_absolute and size > _LARGEST_ABSOLUTE):
            return None
        digest = _digest(files)
        self.digests[source.rstrip("/") + ("/" if path.is_dir() else "")] = digest
        self.files |= {f"{_PIP_FOLDER}/{digest}/{name}": file for name, file in files.items()}
        return f"{_PIP_FOLDER}/{digest}"


def _local_path(source: str, base: Path) -> Path | None:
    """Returns ``None`` for a source that only a node can find: a URL, or a path with a variable."""
    if "${" in source or ("://" in source and not source.startswith("file:")):
        return None
    if source.startswith("file:"):
        source = url2pathname(urlsplit(source).path)
    return Path(os.path.normpath(base / source))


def _source_files(study: StudyFile, path: Path) -> dict[str, Path]:
    """Returns the files of a local archive or project, by their names in the upload."""
    if not path.is_dir():
        return {_safe_name(path): path} if path.is_file() else {}
    return {file.relative_to(path).as_posix(): file for file in _project_files(study, path)}


def _name_and_version(wheel: str) -> str:
    try:
        return "{}=={}".format(*parse_wheel_filename(unquote(Path(wheel).name)))
    except ValueError:
        raise InputError(
            f"The requirements name {wheel}, which pip would refuse: a wheel has to keep the name "
            "that it was built with, such as model-1.0-py3-none-any.whl."
        ) from None


def _safe_name(path: Path) -> str:
    return re.sub(r"[^\w.+!-]", "_", path.name)


def _digest(files: Mapping[str, Path | bytes]) -> str:
    """Returns a digest of the files' names and contents.

    The dates inside a wheel do not count, because they change with each build of the same code.
    """
    digest = hashlib.sha256()
    for name, source in sorted(files.items()):
        digest.update(os.fsencode(name) + b"\0")
        try:
            if isinstance(source, bytes):
                digest.update(source)
            elif name.endswith(".whl") and zipfile.is_zipfile(source):
                with zipfile.ZipFile(source) as wheel:
                    for member in sorted(wheel.namelist()):
                        digest.update(member.encode() + hashlib.sha256(wheel.read(member)).digest())
            elif source.is_file():
                with source.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        except (OSError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{source!s}, which the requirements need, cannot be read: {error}. "
                f"Fix that, or list it in {IGNORE_FILE} if it is of no use."
            ) from None
    return digest.hexdigest()[:16]


def _project_name(line: str) -> str:
    return re.split(r"[^\w.-]", line.strip(), maxsplit=1)[0].lower()
