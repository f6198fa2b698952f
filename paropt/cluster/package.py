"""What a job takes to the cluster: paropt, the study's folder, and perhaps a run to continue."""

from __future__ import annotations

import fnmatch
import io
import os
import stat
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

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
