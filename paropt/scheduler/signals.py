"""Turns Ctrl-C and SIGTERM into a flag, so that a run stops between two whole steps.

A second Ctrl-C raises ``KeyboardInterrupt``. Compiled code may hold the GIL and keep Python's
handlers and all other threads waiting, so a *watchdog* process kills the driver if it does not end
then. The watchdog is a small shell script. It reads the *wakeup descriptor*, to which Python's
low-level handler writes each signal's number at once.

A killed driver loses no record and leaves nothing behind: the journal is written as points finish,
and a guardian process ends the workers.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import IO, Any

from paropt.evaluation import ATTEMPT
from paropt.system.process_tree import APART

_GRACE = 2
"""The watchdog waits this many seconds for ``KeyboardInterrupt`` to end the run, so that
``finally`` blocks can run.
"""

_CTRL_C, _SIGTERM = chr(signal.SIGINT), chr(signal.SIGTERM)
_QUIT = "q"  # This byte tells the watchdog to quit. No signal has so high a number.
_ERASE_DISPLAY = r"\033[J\n"  # The live display stands below the cursor.
_WATCHDOG_SCRIPT = f"""
trap '' HUP INT TERM
end_driver() {{
  sleep {_GRACE}
  [ -t 2 ] && printf '{_ERASE_DISPLAY}' >&2 &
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
"""The pipe to the watchdog, while one is running."""

_replaced: list[tuple[int, Any]] = []
"""The number of each signal that is being caught, with the handler that it had before."""


class Interrupts:
    """Catches the signals of one run. ``caught`` is the name of the first, once one has come."""

    caught: str | None = None
    _postponed: tuple[int, FrameType | None] | None = None

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Catches signals within the block. Afterwards the user's own handler gets a caught signal.

        Only the main thread can handle signals, so this does nothing in another thread.
        """
        depth = len(_replaced)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                _replaced.append((number, signal.signal(number, self._handle) or signal.SIG_DFL))
        handlers = dict(_replaced[depth:])
        try:
            with contextlib.ExitStack() as exits:
                if handlers:
                    with contextlib.suppress(OSError):  # A run can do without the watchdog.
                        _start_watchdog(exits)
                yield
        finally:
            _restore(depth)
            if self._postponed and _is_users_handler(handler := handlers[self._postponed[0]]):
                handler(*self._postponed)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        again = self.caught is not None and number == signal.SIGINT
        self.caught = self.caught or signal.Signals(number).name
        self._postponed = self._postponed or (number, frame)
        attempt = ATTEMPT.get()
        if again or (attempt and attempt.interruptible):  # The objective runs in this thread.
            raise KeyboardInterrupt


def _is_users_handler(handler: Any) -> bool:
    """Whether the user's program installed this handler.

    The handlers of Python, Ray and asyncio are not called, since they would lose the result.
    """
    module = getattr(getattr(handler, "func", handler), "__module__", None) or ""
    is_default = handler is signal.default_int_handler or not callable(handler)
    return not is_default and module.partition(".")[0] not in ("ray", "asyncio")


def _restore(depth: int = 0) -> None:
    """Puts back the handlers that were replaced, all but the first ``depth`` of them."""
    while len(_replaced) > depth:
        signal.signal(*_replaced.pop())


def _start_watchdog(exits: contextlib.ExitStack) -> None:
    """Starts the watchdog, which ``exits`` ends again. Call it in the main thread.

    There is no watchdog on Windows, nor in a notebook or at a prompt, whose session is to survive.
    Nor is there one if an event loop or an outer run has taken the wakeup descriptor.
    """
    if sys.platform == "win32" or hasattr(sys, "ps1") or sys.flags.interactive:
        return
    if (earlier := signal.set_wakeup_fd(-1)) != -1:
        signal.set_wakeup_fd(earlier)
        return
    source, sink = os.pipe()
    exits.callback(os.close, source)  # While this end is open, a write cannot fail.
    pipe = exits.enter_context(open(sink, "wb", buffering=0))  # noqa: SIM115
    command = ["/bin/sh", "-c", _WATCHDOG_SCRIPT, "paropt-watchdog"]
    exits.enter_context(subprocess.Popen(command, stdin=source, stdout=subprocess.DEVNULL, **APART))
    exits.callback(_stop_watchdog)
    # Closing the pipe is not enough, for a child that compiled code has forked holds it open.
    exits.callback(lambda: pipe.closed or pipe.write(_QUIT.encode()))
    _open_pipes.append(pipe)
    os.set_blocking(sink, False)
    signal.set_wakeup_fd(sink, warn_on_full_buffer=False)


def _stop_watchdog() -> None:
    while _open_pipes:
        signal.set_wakeup_fd(-1)
        _open_pipes.pop().close()


# A process that the objective forks gets the original handlers back, so that SIGTERM ends it.
if sys.platform != "win32":
    _masks = threading.local()

    def _block_signals() -> None:
        """Blocks signals during a fork, since a child would lose one that came too early."""
        caught = [number for number, _ in _replaced]
        _masks.earlier = signal.pthread_sigmask(signal.SIG_BLOCK, caught)

    def _unblock_signals() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _masks.earlier)

    os.register_at_fork(after_in_child=_restore)
    os.register_at_fork(
        before=_block_signals, after_in_parent=_unblock_signals, after_in_child=_unblock_signals
    )
    # A forked child's Ctrl-C must not count as the driver's second one.
    os.register_at_fork(after_in_child=_stop_watchdog)
