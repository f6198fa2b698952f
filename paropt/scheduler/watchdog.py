"""Ends the process on a second Ctrl-C, even while compiled code keeps Python's handlers waiting.

No thread can do that, because the compiled code may hold the GIL. But Python's low-level handler
writes each signal's number to the *wakeup descriptor* at once, and a small shell reads it there.
The journal is written as points finish, and the guardian of ``system/process_tree`` ends the
workers, so a killed driver loses no record and leaves nothing behind.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import IO

from paropt.system.process_tree import APART

_GRACE = 2  # seconds in which the run may end by KeyboardInterrupt, so that `finally` blocks run
_CTRL_C, _SIGTERM = chr(signal.SIGINT), chr(signal.SIGTERM)
_QUIT = "q"  # no signal has so high a number
_SHOW_CURSOR = r"\033[?25h\n"  # the live display has hidden it
_SCRIPT = f"""
trap '' HUP INT TERM
end_driver() {{
  sleep {_GRACE}
  [ -t 2 ] && printf '{_SHOW_CURSOR}' >&2 &
  echo "The run did not stop after a second Ctrl-C, so paropt kills its process." >&2 &
  sleep 0.1
  kill -KILL $PPID
}}
stopping=
while signals=$(dd bs=4096 count=1 2> /dev/null; echo .); [ "$signals" != . ]; do
  case $stopping$signals in
    *{_QUIT}*) break;;
    counting*) ;;
    *['{_CTRL_C}{_SIGTERM}']*'{_CTRL_C}'*) end_driver & stopping=counting;;
    *['{_CTRL_C}{_SIGTERM}']*) stopping='{_CTRL_C}';;
  esac
done
[ "$stopping" != counting ] || kill -KILL 0  # the run has ended in time
"""

_open_pipes: list[IO[bytes]] = []


@contextlib.contextmanager
def watchdog() -> Iterator[None]:
    """For the main thread. It does nothing on Windows, in a notebook or at a prompt, whose session
    is to survive, or where an event loop or an outer run has taken the wakeup descriptor."""
    with contextlib.ExitStack() as exits:
        if not (hasattr(sys, "ps1") or sys.flags.interactive):
            with contextlib.suppress(OSError):  # a run can do without
                _start(exits)
        yield


def _start(exits: contextlib.ExitStack) -> None:
    if sys.platform == "win32":
        return
    if (earlier := signal.set_wakeup_fd(-1)) != -1:
        signal.set_wakeup_fd(earlier)
        return
    source, sink = os.pipe()
    exits.callback(os.close, source)  # while this end is open, a write cannot fail
    pipe = exits.enter_context(open(sink, "wb", buffering=0))  # noqa: SIM115
    command = ["/bin/sh", "-c", _SCRIPT, "paropt-watchdog"]
    exits.enter_context(subprocess.Popen(command, stdin=source, stdout=subprocess.DEVNULL, **APART))
    exits.callback(_stop)
    # Closing the pipe is not enough, for a child that compiled code has forked holds it open.
    exits.callback(lambda: pipe.closed or pipe.write(_QUIT.encode()))
    _open_pipes.append(pipe)
    os.set_blocking(sink, False)
    signal.set_wakeup_fd(sink, warn_on_full_buffer=False)


def _stop() -> None:
    while _open_pipes:
        signal.set_wakeup_fd(-1)
        _open_pipes.pop().close()


if sys.platform != "win32":  # a forked child's Ctrl-C must not count as the driver's second one
    os.register_at_fork(after_in_child=_stop)
