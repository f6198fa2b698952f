"""Tells the user's own files and modules from those of Python, installed packages and paropt."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import sysconfig
from types import ModuleType
from typing import Any

import paropt

SCRIPT_NAMES = ("__main__", "__mp_main__")
"""The module names of the script. It has the second in a child that ``multiprocessing`` spawned."""


@functools.cache
def is_user_file(path: str) -> bool:
    """Whether the file lies outside the standard library, ``site-packages`` and paropt."""
    if path.startswith("<"):  # `python -c`, a notebook cell, exec
        return not path.startswith("<frozen ")
    path = os.path.realpath(path)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.split(os.sep))
    return not installed and not path.startswith(_library_folders())


def namespace(holder: object) -> dict[str, Any]:
    """Returns an object's ``__dict__``, or an empty dict if it has none.

    Unlike ``vars``, this runs none of the object's code, and does not make a lazy module load.
    """
    try:
        found = object.__getattribute__(holder, "__dict__")
    except Exception:
        return {}
    return found if isinstance(found, dict) else {}


def is_script(module: object) -> bool:
    """Whether the module is the main one, or is still being imported.

    Such a module may be the one that called ``minimize``, so importing it would start the run
    again.
    """
    names = namespace(module)
    is_loading = getattr(names.get("__spec__"), "_initializing", False)
    return is_loading or names.get("__name__") in SCRIPT_NAMES


def is_user_module(module: object) -> bool:
    """Whether ``module`` is a module of the user's own Python code.

    A compiled module never counts, wherever its file is, because its contents cannot be pickled.
    """
    if not issubclass(type(module), ModuleType):
        return False
    names = namespace(module)
    name, file = str(names.get("__name__")), names.get("__file__")
    if is_script(module):
        return True
    if isinstance(file, str):
        return file.endswith(".py") and (is_user_file(file) or _is_sent_by_value(name))
    if "__path__" in names:  # a folder with no __init__.py
        with contextlib.suppress(KeyError, TypeError):  # its parent has been unloaded
            return any(map(is_user_file, names["__path__"]))
    return names.get("__spec__") is None and "." not in name  # The program made it with ModuleType.


def _is_sent_by_value(name: str) -> bool:
    """Whether the user has called ``cloudpickle.register_pickle_by_value`` for the module.

    That is the usual way to send a package that the workers have not installed.
    """
    cloudpickle = sys.modules.get("cloudpickle")
    registry = cloudpickle.list_registry_pickle_by_value() if cloudpickle else ()
    return bool(registry) and any(f"{name}.".startswith(f"{package}.") for package in registry)


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = (sysconfig.get_path("stdlib"), os.path.dirname(paropt.__file__))
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)
