"""The one wording for how a process ended."""

from __future__ import annotations

import contextlib
import signal


def ending(code: int) -> str:
    """What follows the process's name, for a return code as ``subprocess`` gives it."""
    if code >= 0:
        return f"exited with code {code}"
    with contextlib.suppress(ValueError):
        name = signal.Signals(-code).name
        return f"was killed by {name}" + (" (out of memory?)" if name == "SIGKILL" else "")
    return f"was killed by signal {-code}"
