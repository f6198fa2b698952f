"""Tells the user's own source files from those of Python, installed packages and paropt."""

from __future__ import annotations

import functools
import os
import sysconfig

import paropt


@functools.cache
def is_user_file(path: str) -> bool:
    if path.startswith("<"):  # `python -c`, a notebook cell, exec
        return not path.startswith("<frozen ")
    path = os.path.realpath(path)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.split(os.sep))
    return not installed and not path.startswith(_not_the_users())


@functools.cache
def _not_the_users() -> tuple[str, ...]:
    folders = (sysconfig.get_path("stdlib"), os.path.dirname(paropt.__file__))
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)
