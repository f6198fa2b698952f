"""The driver's line to its ``gateway``, which uses the caller's Ray, the one at an address, or a
private one. Nothing here blocks for longer than it is told to, whatever becomes of Ray.
"""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
import pickle
import platform
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from paropt.errors import InputError, ParoptError, RunError
from paropt.system.exit_codes import ending
from paropt.system.helper import start_helper
from paropt.system.process_tree import guarded

Message = tuple[Any, ...]
"""A command or an event, as ``gateway`` describes them."""

FAREWELL = 2.0
"""Seconds for the actors to end their processes."""

TOKEN_HELP = (
    "Run `ray get-auth-token` on the head, and put the token in ~/.ray/auth_token or in "
    "RAY_AUTH_TOKEN here. If the cluster runs without tokens, set RAY_AUTH_MODE=disabled."
)

_GATEWAY = "paropt.backends.ray.gateway"
_RAYS_PATIENCE = "RAY_gcs_rpc_server_reconnect_timeout_s"  # then Ray kills a process; 60 s if unset
_LONGEST_GAP = 1.0  # seconds between two looks that count as silence; the machine may have slept
_LAST_LINES = 5  # of what a dead gateway has printed
_GO_ON = "A run with a run folder resumes once the cluster is back."


class Session:
    """Ray starts with the first ``send`` or ``receive``."""

    def __init__(self, address: str | None) -> None:
        self._is_callers = _is_callers_ray(address)
        inherited = os.environ.get("RAY_ADDRESS", "")  # a URL there is meant for job clients
        self._address = address or (inherited if inherited and "://" not in inherited else "local")
        self.is_private = self._address == "local" and not self._is_callers
        self._events: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._exits = contextlib.ExitStack()
        self._error: ParoptError | None = None
        self._silence, self._last_look = -math.inf, 0.0  # it counts from the connection on
        self._most_silence = float(os.environ.get(_RAYS_PATIENCE) or 60) / 2

    @property
    def scratch(self) -> Path:
        """A folder that goes at the end."""
        return self._guard[0]

    def send(self, *command: Any) -> None:
        self._outlet(command)

    def receive(self, timeout: float, most: float = math.inf) -> list[Message]:
        """The events so far, or else the first within ``timeout`` seconds."""
        _, events = self._outlet, list[Message]()
        with contextlib.suppress(queue.Empty):
            events.append(self._events.get(timeout=timeout))
            events += [self._events.get() for _ in range(int(min(most, self._events.qsize())))]
        before, self._last_look = self._last_look, time.monotonic()
        self._silence += min(self._last_look - before, _LONGEST_GAP)
        for kind, _, value in events:
            if kind in ("connected", "survey"):
                self._silence = 0.0
            elif kind == "failed":
                self._error = self._error or value
        if self._silence > self._most_silence:
            self._error = self._error or RunError(
                f"The Ray head has not answered for {self._most_silence:g} s, so it has died or "
                f"cannot be reached. {_GO_ON} {_RAYS_PATIENCE} in the environment, of which a run "
                "waits half, gives a head more time to restart."
            )
        return events

    def check(self) -> None:
        """Raises the error that has ended the session, if there is one."""
        if self._error is not None:
            raise self._error

    def close(self, run: str, patience: float) -> list[Message]:
        """Returns the last events, for which it waits up to ``patience`` seconds."""
        events, deadline = list[Message](), time.monotonic() + patience
        with self._exits:
            if "_outlet" in vars(self):
                self.send("close", run)
            while self._silence >= 0 and self._error is None and time.monotonic() < deadline:
                events += (latest := self.receive(0.1))
                if any(kind == "closed" for kind, *_ in latest):
                    break
        return events

    @cached_property
    def _guard(self) -> tuple[Path, str]:
        return self._exits.enter_context(guarded())

    @cached_property
    def _outlet(self) -> Callable[[Message], None]:
        if self._is_callers:
            commands: queue.SimpleQueue[Message] = queue.SimpleQueue()
            gateway = importlib.import_module(_GATEWAY).Gateway(self._events.put)
            _in_thread(gateway.serve, iter(commands.get, None))
            return commands.put
        scratch, mark = self._guard
        with (scratch / "gateway.log").open("wb") as log:
            arguments, environment = (self._address, str(scratch)), {**os.environ, mark: "1"}
            streams = (log.fileno(), log.fileno())
            process, connection = start_helper(_GATEWAY, arguments, environment, *streams)
        self._exits.callback(_in_thread(self._listen, process, connection).join, FAREWELL)
        self._exits.callback(process.kill)
        return sender(connection)

    def _listen(self, process: Any, connection: Connection) -> None:
        for event in received(connection):
            self._events.put(event)
        problem = f"The process that connects the run to Ray {ending(process.wait())}. {_GO_ON}"
        with contextlib.suppress(OSError):
            lines = (self.scratch / "gateway.log").read_text(errors="replace").splitlines()
            problem = "\n".join([problem, *lines[-_LAST_LINES:]])
        self._events.put(("failed", None, RunError(problem)))


def sender(connection: Connection) -> Callable[[Message], None]:
    """A function that never blocks, because a thread does the sending. ``close`` is the last."""
    waiting: queue.SimpleQueue[Message] = queue.SimpleQueue()

    def keep_sending() -> None:
        batch: list[Message] = [("",)]
        with contextlib.suppress(OSError):  # the other end has died, which its reader finds out
            while batch[-1][0] != "close":
                batch = [waiting.get(), *(waiting.get() for _ in range(waiting.qsize()))]
                arrays: list[pickle.PickleBuffer] = []  # a mapped file is sent with no copy
                connection.send_bytes(pickle.dumps(batch, 5, buffer_callback=arrays.append))
                for array in arrays:
                    connection.send_bytes(array.raw())

    _in_thread(keep_sending)
    return waiting.put


def received(connection: Connection) -> Iterator[Message]:
    """What a ``sender`` sends, until its process ends."""
    arrays = iter(connection.recv_bytes, None)
    with contextlib.suppress(EOFError, OSError):
        while True:
            yield from pickle.loads(connection.recv_bytes(), buffers=arrays)


def _in_thread(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, name="paropt-ray", daemon=True)
    thread.start()
    return thread


def _is_callers_ray(address: str | None) -> bool:
    """Whether this process is connected to a Ray already. Raises if no Ray can be used."""
    if (ray := sys.modules.get("ray")) is None:
        with contextlib.suppress(ImportError):
            if importlib.util.find_spec("ray") is not None:
                return False
        raise InputError(
            f"Ray is not installed here ({platform.system()} on {platform.machine()}). paropt "
            "installs it only where Ray has a wheel: on Linux, on Macs with Apple silicon and on "
            "x86-64 Windows. There, run `pip install 'ray[default]'`. Elsewhere, use "
            'backend="processes", or send the study to a cluster with `paropt submit`, which '
            "needs no Ray on this machine."
        )
    if not ray.is_initialized():
        return False
    current = ray.get_runtime_context().gcs_address
    if address and ":" in address and address.split(":")[-1] != current.split(":")[-1]:
        raise InputError(
            f"This process is connected to the Ray at {current}, so it cannot use {address}. "
            "Leave the address out, or call ray.shutdown() first."
        )
    return True
