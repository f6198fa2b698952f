"""Imports the functions that a study names, as if Python had been started in its folder."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import inspect
import itertools
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from paropt.errors import InputError, ParoptError, suggest
from paropt.system.user_code import is_user_file
from paropt.text.decoding import suggest_file


@contextlib.contextmanager
def inside(folder: Path) -> Iterator[None]:
    """Makes the folder the working folder, and puts it on the import path.

    On exit the modules that were imported from it are forgotten, because another study may have
    modules of the same names.
    """
    path, known = sys.path[:], set(sys.modules)
    _add_to_path(folder)
    try:
        with contextlib.chdir(folder):
            yield
    finally:
        added = tuple(os.path.join(entry, "") for entry in sys.path if entry not in path)
        for name in set(sys.modules) - known:
            file = inspect.getattr_static(sys.modules[name], "__file__", None) or ""
            if file.startswith((os.path.join(folder, ""), *added)) and is_user_file(file):
                del sys.modules[name]
        sys.path[:] = path


def _add_to_path(folder: Path) -> None:
    """Puts the folder first on the import path.

    It goes last if it has a file such as ``signal.py``, which would hide a standard module and so
    break every worker.
    """
    needed = sys.stdlib_module_names & sys.modules.keys()
    shadows = any(file.stem in needed for file in folder.glob("*.py"))
    sys.path.insert(len(sys.path) if shadows else 0, str(folder))
    importlib.invalidate_caches()


def load_function(reference: str) -> Callable[..., Any]:
    """Imports ``"folder/file.py:name"`` or ``"package.module:name"``.

    Call this within ``inside``.
    """
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    found: Any = _import(source)
    for part in name.split("."):
        if not hasattr(found, part):
            known = [key for key in dir(found) if key[0] != "_" and callable(getattr(found, key))]
            hint = suggest(part, known) if known else "Define it there."
            raise InputError(f"{source} has no function {name!r}. {hint}")
        found = getattr(found, part)
    if not callable(found):
        raise InputError(f"{reference} is of type {type(found).__name__}. Name a function.")
    return found


def _import(source: str) -> ModuleType:
    """Imports a file or a module. An error shows only the user's own frames of the traceback."""
    try:
        if source.endswith(".py") or "/" in source:
            return _import_file(source)
        return importlib.import_module(source)
    except ParoptError:
        raise
    except (Exception, SystemExit) as error:
        report = traceback.TracebackException.from_exception(error)
        report.stack[:] = [frame for frame in report.stack if is_user_file(frame.filename)]
        raise InputError(
            f"{source} cannot be imported. Mend it, or install what it needs.\n"
            + "".join(report.format()).rstrip()
        ) from error


def _import_file(source: str) -> ModuleType:
    """Imports a file under its natural name if that is possible, and as part of its package."""
    file = Path(os.path.abspath(Path(source).expanduser()))
    if file.suffix != ".py" or not file.is_file():
        hint = suggest_file(file, "*.py", "Give a path relative to the study file.")
        raise InputError(f"There is no Python file {source} in {Path.cwd()}. {hint}")
    root, name = file.parent, file.stem
    while (root / "__init__.py").exists() and root != Path.cwd() and root.name.isidentifier():
        root, name = root.parent, f"{root.name}.{name}"
    for folder in (root, file.parent):
        if str(folder) not in sys.path:
            _add_to_path(folder)
    with contextlib.suppress(OSError):  # cached bytecode misses an edit within the same second
        os.unlink(importlib.util.cache_from_source(str(file)))
    if "." not in file.stem and _leads_to(name, file):
        return importlib.import_module(name)
    return _import_under_another_name(file)


def _leads_to(name: str, file: Path) -> bool:
    """Whether importing the name would load this very file."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return False
    return spec is not None and os.path.realpath(spec.origin or "") == os.path.realpath(file)


def _import_under_another_name(file: Path) -> ModuleType:
    """Imports a file whose name is taken or is no module name, such as ``random.py`` or
    ``a.v2.py``. Workers cannot import such a module, and are sent its source.
    """
    for count in itertools.count():
        name = f"paropt_study_{count}"
        if name not in sys.modules:
            break
        if sys.modules[name].__file__ == str(file):
            return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
