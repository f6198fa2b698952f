"""What pip is to install for a job, as it would if it were run in the study's folder.

Never paropt, which is not on PyPI, and never another Ray. Ray keeps an environment for as long as
the text of its requirements stays the same, so that text has to change with whatever it points to.
A local file therefore travels under its digest, and what cannot be checked is installed anew.
"""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import os
import re
import secrets
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit
from urllib.request import url2pathname

from packaging.utils import parse_wheel_filename

from paropt.cluster.package import IGNORE_FILE, project_files
from paropt.errors import InputError
from paropt.study import StudyFile
from paropt.text.decoding import read_text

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
