"""Starts a module of paropt in a Python process of its own, with a connection to that process.

Workers and the gateway to Ray start in this way. Unlike a child of ``multiprocessing``, such a
helper does not import the user's script again, so the script needs no ``__main__`` guard.
"""

from __future__ import annotations

import os
import socket
import subprocess
import sys
from collections.abc import Mapping
from multiprocessing.connection import Connection

from paropt.system.process_tree import APART

# The helper's program. Its arguments end with the entries of the parent's sys.path.
_START = (
    "import sys; descriptor, module, first, second, *sys.path[:] = sys.argv[1:]; del sys.argv[1:]; "
    "from importlib import import_module; from paropt.system.helper import connect; "
    "import_module(module).main(connect(descriptor), first, second)"
)


def start_helper(
    module: str,
    arguments: tuple[str, str],
    environment: Mapping[str, str],
    stdout: int,
    stderr: int,
) -> tuple[subprocess.Popen[bytes], Connection]:
    """Starts a process that calls ``main(connection, *arguments)`` of ``module``.

    ``stdout`` and ``stderr`` are file descriptors. The terminal's Ctrl-C does not reach the helper.
    """
    python = sys.executable
    if sys.platform == "win32" and sys.prefix != sys.base_prefix:
        # A virtual environment's python.exe is a launcher, whose process id is not the helper's.
        # CPython's multiprocessing bypasses the launcher in the same way.
        environment = {**environment, "__PYVENV_LAUNCHER__": python}
        python = getattr(sys, "_base_executable", python)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(True)  # whatever socket.setdefaulttimeout says
        theirs.setblocking(True)
        words = (str(theirs.fileno()), module, *arguments, *map(str, sys.path))
        process = subprocess.Popen(
            [python, "-u", "-c", _START, *words],
            stdin=subprocess.PIPE,
            stdout=stdout,
            stderr=stderr,
            env=environment,
            pass_fds=[theirs.fileno()] if os.name == "posix" else [],
            **APART,
        )
        assert process.stdin is not None
        with process.stdin as stdin:
            if sys.platform == "win32":
                stdin.write(theirs.share(process.pid))
        return process, Connection(ours.detach())


def connect(descriptor: str) -> Connection:
    """Opens the helper's end of the connection. ``descriptor`` is the number of its socket."""
    if sys.platform == "win32":
        return Connection(socket.fromshare(sys.stdin.buffer.read()).detach())
    os.set_inheritable(int(descriptor), False)
    return Connection(int(descriptor))
