"""What a job takes to the cluster: paropt, the study's folder, and perhaps a run to continue."""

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
from dataclasses import dataclass, field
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
"""Bytes; the Jobs API takes 100 MiB."""

IGNORE_FILE = ".paroptignore"
# The package's top folder is on every import path. Nothing in these two can shadow a module.
STUDY_FOLDER, RUN_FOLDER = "shipped-study", "shipped-run"

_SECRETS = (".env", ".env.*", "*.env", ".envrc", ".netrc", ".ssh", ".aws", ".ray")
_CLUTTER = (".git", ".hg", ".svn", ".venv", ".tox", "__pycache__", ".*_cache", ".ipynb_checkpoints")
_BUILT = ("lib", "bdist", "temp")  # how the folders begin that setuptools leaves in build/
_SIGNS = (FILE_NAME, "pyvenv.cfg", "conda-meta")  # of a run, and of a virtual environment

_USUAL_FILE = "requirements.txt"
_PLACE = "shipped-pip"
_PACKAGE = "${RAY_RUNTIME_ENV_CREATE_WORKING_DIR}"  # Ray fills it in
_PROVIDED = ("paropt", "ray")
_ARCHIVES = (".whl", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz", ".tar.xz", ".txz")
_LARGEST_ELSEWHERE = 50 * 2**20  # bytes; more, at an absolute path, is taken for shared storage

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
    """Its path inside the package."""


def pack_study(
    study: StudyFile, run_dir: Path | None, for_pip: Mapping[str, Path | bytes]
) -> Package:
    named = list(_named(study))
    outside = [path for path in named if not path.is_relative_to(study.folder)]
    root, is_left = Path(os.path.commonpath([study.folder, *outside])), _left_behind(study.folder)
    paths = {path for top in (study.folder, *outside) for path in _walk(top, is_left)}
    paths -= {path for path in for_pip.values() if isinstance(path, Path) and path.suffix == ".whl"}
    paths |= {study.path, *(path for path in named if path.is_file() and not _is_secret(path))}

    def place(path: Path) -> str:
        return f"{STUDY_FOLDER}/{path.relative_to(root).as_posix()}"

    files = {**for_pip, **{place(path): path for path in paths}}
    files |= _tree(Path(paropt.__file__).parent, "paropt", "__pycache__")
    if run_dir is not None:
        files |= _tree(run_dir, RUN_FOLDER, f"{LOCK_NAME}*")
    return Package(zipped(files), place(study.path))


def project_files(study: StudyFile, project: Path) -> Iterator[Path]:
    """Those of a project that pip is to build, less what earlier builds left: it would reuse it."""
    is_left = _left_behind(study.folder)

    def is_no_source(path: Path) -> bool:
        is_built = path.parent == project / "build" and path.name.startswith(_BUILT)
        return is_built or path.suffix == ".egg-info" or path == study.path or is_left(path)

    return _walk(project, is_no_source)


def zipped(files: Mapping[str, Path | bytes]) -> bytes:
    """The same files give the same bytes, so that Ray's cache knows them again."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, source in sorted(files.items()):
            try:
                _add(archive, name, source, lambda: buffer.tell() > LARGEST)
            except (OSError, UnicodeError) as error:
                raise InputError(
                    f"{source!s} cannot be shipped: {getattr(error, 'strerror', None) or error}. "
                    f"Mend that, or list it in {IGNORE_FILE} beside the study file."
                ) from None
            if buffer.tell() > LARGEST:
                break
    if buffer.tell() > LARGEST:
        raise _too_large([source for source in files.values() if isinstance(source, Path)])
    return buffer.getvalue()


def _add(
    archive: zipfile.ZipFile, name: str, source: Path | bytes, is_full: Callable[[], bool]
) -> None:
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


def _tree(folder: Path, place: str, but: str) -> dict[str, Path]:
    paths = _walk(folder, lambda path: fnmatch.fnmatch(path.name, but))
    return {f"{place}/{path.relative_to(folder).as_posix()}": path for path in paths}


def _walk(path: Path, is_left: Callable[[Path], bool], *above: Path) -> Iterator[Path]:
    """Files and empty folders. Links are followed, unless they lead back up."""
    if path.is_file():
        yield path
    elif path.is_dir() and not any(folder.is_relative_to(path.resolve()) for folder in above):
        try:
            children = list(path.iterdir())
        except OSError as error:
            raise InputError(
                f"{path} cannot be read: {error.strerror}. Mend that, or list it in {IGNORE_FILE}."
            ) from None
        if not children:
            yield path
        for child in children:
            if not is_left(child):
                yield from _walk(child, is_left, *above, path.resolve())


def _left_behind(folder: Path) -> Callable[[Path], bool]:
    """A pattern with a slash in it matches the path from ``folder``; any other, a name."""
    lines = read_text(folder / IGNORE_FILE).splitlines() if (folder / IGNORE_FILE).exists() else []
    own = [line.strip().rstrip("/") for line in lines if not line.startswith("#")]
    patterns = [*_CLUTTER, "/runs", *own]

    def is_left(path: Path) -> bool:
        relative = Path(os.path.relpath(path, folder)).as_posix()
        return (
            any(
                fnmatch.fnmatch(relative if "/" in pattern else path.name, pattern.lstrip("/"))
                for pattern in patterns
            )
            or any(os.path.exists(path / sign) for sign in _SIGNS)
            or _is_secret(path)
        )

    return is_left


def _is_secret(path: Path) -> bool:
    token_file = os.environ.get("RAY_AUTH_TOKEN_PATH")
    is_token = token_file is not None and os.path.realpath(path) == os.path.realpath(token_file)
    return is_token or any(fnmatch.fnmatch(path.name, pattern) for pattern in _SECRETS)


def _named(study: StudyFile) -> Iterator[Path]:
    """What the study names by a relative path. Of a pattern's matches, only those outside it."""
    for name in study.named_paths():
        if not os.path.isabs(name):
            found = [study.folder / name]
            if os.path.normpath(name).startswith(os.pardir + os.sep):
                found += study.folder.glob(name)
            yield from (Path(os.path.normpath(path)) for path in found if path.exists())


@dataclass
class Requirements:
    lines: list[str] = field(default_factory=list)
    files: dict[str, Path | bytes] = field(default_factory=dict)
    """What has to travel, by its place in the package."""

    digests: dict[str, str] = field(default_factory=dict)
    """Of each local source, as the user wrote it. A folder's ends with a slash."""

    wheels: list[str] = field(default_factory=list)
    """``name==version`` of the local wheels. pip skips one that it believes to be installed."""


def own_requirements() -> list[str]:
    """Those of paropt that a job needs: it draws no report."""
    lines: list[str] = []
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        lines = importlib.metadata.requires("paropt") or []
    return [x for x in lines if "extra ==" not in x and _name(x) not in ("ray", "matplotlib")]


def study_requirements(study: StudyFile) -> Requirements:
    given, reader = study.tables.objective.requirements, _Reader(study)
    if given == () and (study.folder / _USUAL_FILE).is_file():
        given = _USUAL_FILE
    for line in [f"-r {given}"] if isinstance(given, str) else given:
        reader.read(line.strip(), reader.found.lines, ())
    return reader.finish()


class _Reader:
    """Follows included files itself, so that none names paropt or a local file unseen."""

    def __init__(self, study: StudyFile) -> None:
        self._study, self.found = study, Requirements()
        self._constraints: list[str] = []
        self._is_checkable = True

    def read(self, line: str, into: list[str], open_files: tuple[Path, ...]) -> None:
        flag, value = found.groups() if (found := _OPTION.fullmatch(line)) else ("", "")
        option, value = flag.lstrip("-")[:1], value.strip("\"'")
        beside = open_files[-1].parent if open_files else self._study.folder
        if option in ("r", "c") and (file := _path(value, beside)) is not None:
            self._include(
                file, self.found.lines if option == "r" else self._constraints, open_files
            )
        elif option == "f":
            self.found.lines.append(f"-f {self._links(value, beside)}")
        elif option == "e":  # a node edits nothing, and Ray may delete the folder
            self._require(value, into)
        elif line.startswith("-"):
            self._is_checkable &= not option
            self.found.lines.append(f"-{option} {value}" if option else line)
        elif line:
            self._require(line, into)

    def finish(self) -> Requirements:
        found = self.found
        if self._constraints:
            text = "".join(f"{line}\n" for line in self._constraints).encode()
            place = f"{_PLACE}/constraints-{_digest({'': text})}.txt"
            found.files[place] = text
            found.lines.append(f"-c {_PACKAGE}/{place}")
        if not self._is_checkable:
            found.lines.append(f"# installed anew for each job: {secrets.token_hex(8)}")
        return found

    def _include(self, file: Path, into: list[str], open_files: tuple[Path, ...]) -> None:
        if file in open_files:
            raise InputError(f"The requirements file {file} includes itself. Remove that line.")
        for line in read_text(file).replace("\\\n", "").splitlines():
            self.read(re.sub(r"(^|\s)#.*", "", line).strip(), into, (*open_files, file))

    def _require(self, line: str, into: list[str]) -> None:
        parts = _REQUIREMENT.fullmatch(line)
        assert parts is not None
        name, source, rest = parts["name"] or "", parts["source"], parts["rest"]
        is_plain = not (name or source.startswith(".") or re.search(r"[/\\]", source))
        if is_plain and not source.lower().endswith(_ARCHIVES):
            into += [line] if _name(line) not in _PROVIDED else []
            return
        is_wheel = source.endswith(".whl")
        if _name(name or (_name_and_version(source) if is_wheel else "")) in _PROVIDED:
            return
        path = _path(source, self._study.folder)
        if path is None or (place := self._ship(source, path, _sources(self._study, path))) is None:
            self._is_checkable &= bool(_PINNED_URL.search(line))
            into.append(line)
            return
        self.found.wheels += [_name_and_version(source)] if is_wheel else []
        place += f"/{_plain_name(path)}" if path.is_file() else ""
        rest = f" {rest.lstrip()}" if name and rest else rest  # a marker must not touch a URL
        into.append(
            f"{name}file://{_PACKAGE}/{quote(place)}{rest}" if name else f"{_PACKAGE}/{place}{rest}"
        )

    def _links(self, source: str, beside: Path) -> str:
        """pip looks beside the requirements file first. A page of links cannot be checked."""
        folders = (_path(source, base) for base in (beside, self._study.folder))
        if folder := next((path for path in folders if path and path.is_dir()), None):
            archives = (path for path in folder.iterdir() if path.name.lower().endswith(_ARCHIVES))
            files = {path.name: path for path in archives if path.is_file()}
            if place := self._ship(source, folder, files):
                return f"{_PACKAGE}/{place}"
        self._is_checkable &= "://" in source and not source.startswith("file:")
        return source

    def _ship(self, source: str, path: Path, files: Mapping[str, Path]) -> str | None:
        """The folder in the package for ``files``. ``None`` if the nodes are to have their own."""
        is_absolute = _path(source, Path()) == path
        if not path.exists() and not is_absolute:
            raise InputError(
                f"The requirements name {source}, but there is no {path}. Build it, or mend the "
                "line. As for pip, a package's path starts from the study's folder."
            )
        size = sum(file.stat().st_size for file in files.values())
        if not files or (is_absolute and size > _LARGEST_ELSEWHERE):
            return None
        digest = _digest(files)
        self.found.digests[source.rstrip("/") + ("/" if path.is_dir() else "")] = digest
        self.found.files |= {f"{_PLACE}/{digest}/{name}": file for name, file in files.items()}
        return f"{_PLACE}/{digest}"


def _path(source: str, base: Path) -> Path | None:
    """``None`` for what only a node can find: a URL, or a path with a variable in it."""
    if "${" in source or ("://" in source and not source.startswith("file:")):
        return None
    if source.startswith("file:"):
        source = url2pathname(urlsplit(source).path)
    return Path(os.path.normpath(base / source))


def _sources(study: StudyFile, path: Path) -> dict[str, Path]:
    if not path.is_dir():
        return {_plain_name(path): path} if path.is_file() else {}
    return {file.relative_to(path).as_posix(): file for file in project_files(study, path)}


def _name_and_version(wheel: str) -> str:
    try:
        return "{}=={}".format(*parse_wheel_filename(unquote(Path(wheel).name)))
    except ValueError:
        raise InputError(
            f"The requirements name {wheel}, which pip would refuse: a wheel has to keep the name "
            "that it was built with, such as model-1.0-py3-none-any.whl."
        ) from None


def _plain_name(path: Path) -> str:
    return re.sub(r"[^\w.+!-]", "_", path.name)


def _digest(files: Mapping[str, Path | bytes]) -> str:
    """A wheel that is built again from the same code differs in its dates, which do not count."""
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
                f"Mend that, or list it in {IGNORE_FILE} if it is of no use."
            ) from None
    return digest.hexdigest()[:16]


def _name(line: str) -> str:
    return re.split(r"[^\w.-]", line.strip(), maxsplit=1)[0].lower()
