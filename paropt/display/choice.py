"""Picks the display that suits where standard error goes."""

from __future__ import annotations

import os
import sys
from typing import Any

import numpy as np

from paropt.display.log import Log
from paropt.display.notebook import Notebook, in_notebook
from paropt.display.terminal import Terminal, is_terminal
from paropt.display.watching import Display
from paropt.errors import InputError
from paropt.result import Watcher


def watcher_for(progress: Any, closing_summary: bool = True) -> Watcher | None:
    """The watcher for ``minimize``'s ``progress``, or ``None`` for no display.

    A caller who prints the summary itself turns ``closing_summary`` off.
    """
    if hasattr(progress, "update") and hasattr(progress, "close"):
        return progress
    if not isinstance(progress, int | np.bool_ | None):
        raise InputError(f"progress is {progress!r}. Give True, False or None.")
    if progress is not None and not progress:
        return None
    if in_notebook():
        return Display(Notebook(), closing_summary)
    if is_terminal(sys.stderr):
        return Display(Terminal() if _moves_cursor() else Log(), closing_summary)
    return Display(Log(), closing_summary) if progress else None


def _moves_cursor() -> bool:
    if os.name == "nt":
        return "WT_SESSION" in os.environ
    return os.environ.get("TERM") not in ("dumb", "unknown")
