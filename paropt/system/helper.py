"""Starts a module of paropt in a Python process of its own, with a connection to it."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
from collections.abc import Mapping
from multiprocessing.connection import Connection

from paropt.system.process_tree import APART

# The user's script is not imported again, so it needs no __main__ guard.
_START = (
    "import sys; line, module, first, second, *sys.path[:] = sys.argv[1:]; del sys.argv[1:]; "
    "from importlib import import_module; from paropt.system.helper import connect; "
    "import_module(module).main(connect(line), first, second)"
)


def start_helper(
    module: str,
    arguments: tuple[str, str],
    environment: Mapping[str, str],
    stdout: int,
    stderr: int,
) -> tuple[subprocess.Popen[bytes], Connection]:
    """The new process calls ``main(connection, *arguments)`` of ``module``. Ctrl-C spares it."""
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


def connect(line: str) -> Connection:
    """The helper's end of the connection."""
    if sys.platform == "win32":
        return Connection(socket.fromshare(sys.stdin.buffer.read()).detach())
    os.set_inheritable(int(line), False)
    return Connection(int(line))
