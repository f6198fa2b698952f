"""This process's connection to Ray: the caller's, one to an address, or a private Ray.

``ray.init`` changes signal handlers, environment variables and what is printed. The caller sees
none of that.
"""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator, MutableMapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from paropt.backends.ray import internals
from paropt.errors import InputError, RunError
from paropt.system.cpus import granted_cpus
from paropt.system.process_tree import guarded

_LONGEST_TEMP_DIR = 38  # bytes; Ray's socket paths begin with it, and may have 103
_PATIENCE = 10.0  # seconds for a head to answer, and for Ray to shut down

TOKEN_HELP = (
    "Run `ray get-auth-token` on the head, and put the token in ~/.ray/auth_token or in "
    "RAY_AUTH_TOKEN here. If the cluster runs without tokens, set RAY_AUTH_MODE=disabled."
)


@dataclass
class Session:
    """Runs in several threads share one, and the last to end closes it."""

    scratch: Path | None = None
    """A folder that goes with a private Ray. ``None`` for any other."""

    users: int = 0
    exits: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)


_lock = threading.Lock()
_session = Session()


def will_be_private(address: str | None) -> bool:
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return _session.scratch is not None
    return _resolve(address) == "local"


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Session]:
    """Ends only what it began."""
    global _session
    with _lock:
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            _check_same_cluster(address)
        else:
            _session = _begin(_resolve(address))
        session = _session
        session.users += 1
    try:
        yield session
    finally:
        with _lock:
            session.users -= 1
            if not session.users:
                _session = Session()
                session.exits.close()


def _resolve(address: str | None) -> str:
    """``RAY_ADDRESS`` may hold a URL, which is meant for job clients."""
    inherited = os.environ.get("RAY_ADDRESS", "")
    return address or (inherited if inherited and "://" not in inherited else "local")


def _check_same_cluster(address: str | None) -> None:
    import ray

    current = ray.get_runtime_context().gcs_address
    if address and ":" in address and address.split(":")[-1] != current.split(":")[-1]:
        raise InputError(
            f"This process is connected to the Ray at {current}, so it cannot use {address}. "
            "Leave the address out, or call ray.shutdown() first."
        )


def _begin(address: str) -> Session:
    with contextlib.ExitStack() as exits, kept(os.environ):
        if "://" in os.environ.get("RAY_ADDRESS", ""):
            del os.environ["RAY_ADDRESS"]
        os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_UV_RUN_RUNTIME_ENV="0")
        options: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}
        scratch = None
        if address == "local":
            scratch, mark = exits.enter_context(guarded())
            os.environ[mark] = "1"
            os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # keeps every port on loopback
            options.update(num_cpus=granted_cpus(), include_dashboard=False)
            if "RAY_TMPDIR" not in os.environ:
                is_short = len(bytes(scratch)) <= _LONGEST_TEMP_DIR or os.name != "posix"
                options["_temp_dir"] = str(scratch) if is_short else "/tmp/ray"
        elif address != "auto":
            _knock(address)
        exits.enter_context(_initialized(address, options))
        return Session(scratch, exits=exits.pop_all())


def _knock(address: str) -> None:
    """Ray itself tries a dead address for minutes."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) >= 2**16:
        raise InputError(f"The Ray address {address!r} is no host:port, such as 10.0.0.1:6379.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _PATIENCE).close()
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"No Ray head answers at {address}: {error}. Check the address, and that "
            "`ray start --head` runs there. With no address, paropt starts a private Ray."
        ) from None


@contextlib.contextmanager
def _initialized(address: str, options: dict[str, Any]) -> Iterator[None]:
    """Ray sets no Python signal handler from another thread. That thread has to stay, because
    Linux kills Ray's processes with the thread that started them."""
    import ray

    started, done = Future[None](), threading.Event()

    def keep() -> None:
        try:
            _init(address, options)
            started.set_result(None)
            done.wait()
        except BaseException as error:
            started.set_exception(error)
        ray.shutdown()

    keeper = threading.Thread(target=keep, name="paropt-ray", daemon=True)
    with internals.muted():
        keeper.start()
        try:
            started.result()
            _reinstate_sigterm()
            yield
        finally:
            done.set()
            keeper.join(_PATIENCE if started.done() else 0)
            _reinstate_sigterm()


def _init(address: str, options: dict[str, Any]) -> None:
    import ray

    try:
        with internals.settings_as_at_import(address == "local"):
            ray.init(address, **options)
    except ray.exceptions.AuthenticationError:
        raise RunError(f"The Ray at {address} did not accept a token. {TOKEN_HELP}") from None
    except Exception as error:
        what = "start a private Ray" if address == "local" else f"connect to the Ray at {address}"
        raise RunError(f'Cannot {what}: {error}\nbackend="processes" needs no Ray.') from error


def _reinstate_sigterm() -> None:
    """Ray's C++ core sets and clears a handler of its own, of which Python knows nothing."""
    handler = signal.getsignal(signal.SIGTERM)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def kept(environment: MutableMapping[str, str]) -> Iterator[None]:
    """Undoes changes one by one, since other threads may be reading the rest."""
    before = dict(environment)
    try:
        yield
    finally:
        for name in environment.keys() - before.keys():
            del environment[name]
        environment.update(before.items() - environment.items())
