"""Turns Ctrl-C and SIGTERM into a flag, so that a run stops between two whole steps.

A second Ctrl-C raises ``KeyboardInterrupt``, and ``watchdog`` acts if that does not end the run.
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

_replaced: list[tuple[int, Any]] = []  # each signal that is being caught, with its own handler


class Interrupts:
    caught: str | None = None
    _postponed: tuple[int, FrameType | None] | None = None

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """On leaving, the script's own handler gets a signal that was caught.

        Only the main thread can handle signals; in another, this does nothing.
        """
        depth = len(_replaced)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                _replaced.append((number, signal.signal(number, self._handle) or signal.SIG_DFL))
        handlers = dict(_replaced[depth:])
        try:
            with watchdog() if handlers else contextlib.nullcontext():
                yield
        finally:
            _restore(depth)
            if self._postponed and _is_the_scripts(handler := handlers[self._postponed[0]]):
                handler(*self._postponed)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        again = self.caught is not None and number == signal.SIGINT
        self.caught = self.caught or signal.Signals(number).name
        self._postponed = self._postponed or (number, frame)
        attempt = ATTEMPT.get()
        if again or (attempt and attempt.interruptible):  # the objective runs in this thread
            raise KeyboardInterrupt


def _is_the_scripts(handler: Any) -> bool:
    """Not Python's, nor one that Ray or asyncio put there unasked, which would lose the result."""
    module = getattr(getattr(handler, "func", handler), "__module__", None) or ""
    is_default = handler is signal.default_int_handler or not callable(handler)
    return not is_default and module.partition(".")[0] not in ("ray", "asyncio")


def _restore(depth: int = 0) -> None:
    while len(_replaced) > depth:
        signal.signal(*_replaced.pop())


if sys.platform != "win32":  # a pool that the objective forks must die when it is told to
    _masks = threading.local()

    def _hold() -> None:
        """A signal that a child got before its handlers are restored would be lost."""
        caught = [number for number, _ in _replaced]
        _masks.earlier = signal.pthread_sigmask(signal.SIG_BLOCK, caught)

    def _release() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _masks.earlier)

    os.register_at_fork(after_in_child=_restore)
    os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_release)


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
