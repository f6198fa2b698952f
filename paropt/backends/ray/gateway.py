"""Makes every call to Ray for one run, away from the driver's thread.

Calls to a head that has died block, and after a minute Ray kills the process that made them. So
the gateway has a process of its own, unless it has to use a Ray that the caller has started.

The driver sends *commands*: the name of a method of ``Gateway``, and its arguments. The gateway
answers with *events*, each of a kind, a key and a value:

=========  ================  ==========================================================
connected                    Ray is ready
survey                       a ``Survey``, once a second for as long as the head answers
actor      its number        the bytes of ``News``, or a ``Failure``
probe      the node's id     ``None`` or a ``Failure``
claims                       the claims of the other runs, by their ids
closed                       the answer to ``close``
failed                       a ``ParoptError`` that ends the run
=========  ================  ==========================================================
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import logging
import math
import os
import pickle
import platform
import queue
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import cached_property
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from paropt.backends.payload import Payload
from paropt.backends.ray.nodes import Failure, Resources, Survey
from paropt.backends.ray.proxy import Proxy, Terms
from paropt.errors import InputError, ParoptError, RunError
from paropt.system.cpus import granted_cpus
from paropt.system.helper import start_helper
from paropt.system.process_tree import ending, guarded

Message = tuple[Any, ...]
"""A command or an event, as ``gateway`` describes them."""

FAREWELL = 2.0
"""Seconds for the actors to end their processes."""

TOKEN_HELP = (
    "Run `ray get-auth-token` on the head, and put the token in ~/.ray/auth_token or in "
    "RAY_AUTH_TOKEN here. If the cluster runs without tokens, set RAY_AUTH_MODE=disabled."
)

_RAYS_PATIENCE = "RAY_gcs_rpc_server_reconnect_timeout_s"  # then Ray kills a process; 60 s if unset
_LONGEST_GAP = 1.0  # seconds between two looks that count as silence; the machine may have slept
_LAST_LINES = 5  # of what a dead gateway has printed
_GO_ON = "A run with a run folder resumes once the cluster is back."

_NODE_LABEL = "ray.io/node-id"  # by which work is sent to a node, or kept from it
_NAMESPACE, _REGISTER = "paropt", "claims-2"  # a new number for a Claim with other fields
_CLAIM_LIFE = 10.0  # seconds that a claim counts: a slow solver keeps it, a dead one loses it
_SURVEY_EVERY = 1.0  # seconds
_KNOCK = 10.0  # seconds for a head to accept a connection
_LONGEST_TEMP_DIR = 38  # bytes; Ray's socket paths begin with it, and may have 103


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
            gateway = Gateway(self._events.put)
            _in_thread(gateway.serve, iter(commands.get, None))
            return commands.put
        scratch, mark = self._guard
        with (scratch / "gateway.log").open("wb") as log:
            arguments, environment = (self._address, str(scratch)), {**os.environ, mark: "1"}
            streams = (log.fileno(), log.fileno())
            process, connection = start_helper(__name__, arguments, environment, *streams)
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


class Register:
    """The named actor through which the runs on a cluster learn of each other.

    The first run that finds the cluster full starts it, and it ends with that run. It keeps nothing
    that the next second's posts do not bring again, so any run can start another.
    """

    def __init__(self) -> None:
        self._posts: dict[str, tuple[float, Any]] = {}

    def post(self, run: str, claim: dict[str, Any] | None) -> dict[str, Any]:
        """Returns the claims of the other runs. ``None`` withdraws one."""
        now = time.monotonic()
        others = {key: post for key, post in self._posts.items() if key != run and post[0] > now}
        self._posts = others if claim is None else {**others, run: (now + _CLAIM_LIFE, claim)}
        return {key: fields for key, (_, fields) in others.items()}


class Gateway:
    def __init__(self, tell: Callable[[Message], None]) -> None:
        self._ray: Any = importlib.import_module("ray")
        self._tell = tell
        self._errands: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._actors: dict[int, Any] = {}
        self._register: Any = None
        self._is_open = True

    def serve(self, commands: Iterable[Message]) -> None:
        """Commands that involve the head go to a second thread, so that they delay no point."""
        self._tell(("connected", None, None))
        threading.Thread(target=self._run_errands, name="paropt-ray-head", daemon=True).start()
        for command in commands:
            if command[0] in ("prepare", "step"):
                self._obey(*command)
                continue
            self._is_open = command[0] != "close"
            self._errands.put(command)
            if not self._is_open:
                return

    def prepare(self, payload: Payload, terms: Terms, options: dict[str, Any]) -> None:
        kind = self._ray.remote(**options, max_concurrency=2, enable_task_events=False)(Proxy)
        self._recipe = (kind, self._ray.put(payload), terms)

    def create(self, number: int, avoided: list[str]) -> None:
        kind, payload, terms = self._recipe
        if avoided:
            kind = kind.options(label_selector={_NODE_LABEL: f"!in({','.join(avoided)})"})
        if self._is_open:
            self._actors[number] = actor = kind.remote()
            self._listen("actor", number, actor.start.remote(payload, terms))

    def step(self, number: int, chunk: bytes | None) -> None:
        self._listen("actor", number, self._actors[number].step.remote(chunk))

    def kill(self, number: int) -> None:
        if number in self._actors:
            self._ray.kill(self._actors.pop(number))

    def probe(self, node: str) -> None:
        """An empty task fails on a node where an actor cannot start."""
        options = {"num_cpus": 0, "max_retries": 0, "label_selector": {_NODE_LABEL: node}}
        self._listen("probe", node, self._ray.remote(**options)(_do_nothing).remote())

    def post(self, run: str, claim: dict[str, Any], may_start_register: bool) -> None:
        def hear(answer: Future[Any]) -> None:
            if answer.exception() is not None:
                self._register = None
            self._tell(("claims", None, {} if answer.exception() else answer.result()))

        if register := self._register or self._find_register(may_start_register):
            self._register = register
            register.post.remote(run, claim).future().add_done_callback(hear)

    def close(self, run: str) -> None:
        """Lets the actors end their processes. Ray ends a register whose first handle has gone."""
        register, self._register = self._register, None
        if register is not None:
            register.post.remote(run, None)
        if calls := [actor.close.remote() for actor in self._actors.values()]:
            for call in self._ray.wait(calls, num_returns=len(calls), timeout=FAREWELL)[0]:
                with contextlib.suppress(self._ray.exceptions.RayError):
                    self._tell(("actor", None, self._ray.get(call)))
        for number in list(self._actors):
            self.kill(number)
        self._tell(("closed", None, None))

    def survey(self) -> None:
        with contextlib.suppress(self._ray.exceptions.RayError):  # the driver notices the silence
            living = [node for node in self._ray.nodes() if node["Alive"]]
            nodes = {node["NodeID"]: node["Resources"] for node in living}
            hosts = {node["NodeID"]: node["NodeManagerAddress"] for node in living}
            survey = Survey(nodes, hosts, self._ray.available_resources(), autoscaler_node_types())
            self._tell(("survey", None, survey))

    def _run_errands(self) -> None:
        name, next_survey = "", 0.0
        while name != "close":
            if time.monotonic() >= next_survey:
                self._obey("survey")
                next_survey = time.monotonic() + _SURVEY_EVERY
            with contextlib.suppress(queue.Empty):
                name, *arguments = self._errands.get(timeout=max(0, next_survey - time.monotonic()))
                self._obey(name, *arguments)

    def _obey(self, name: str, *arguments: Any) -> None:
        try:
            getattr(self, name)(*arguments)
        except Exception as error:
            problem = f"A call to Ray has failed: {type(error).__name__}: {error}"
            self._tell(("failed", None, RunError(problem)))

    def _listen(self, kind: str, key: int | str, call: Any) -> None:
        errors = self._ray.exceptions
        of_set_up = (errors.RayTaskError, errors.RaySystemError, errors.RuntimeEnvSetupError)

        def hear(answer: Future[Any]) -> None:
            if (error := answer.exception()) is None:
                return self._tell((kind, key, answer.result()))
            will_recur = isinstance(error, of_set_up) or getattr(error, "actor_init_failed", False)
            failure = Failure(str(error), isinstance(error, errors.OutOfMemoryError), will_recur)
            return self._tell((kind, key, failure))

        call.future().add_done_callback(hear)

    def _find_register(self, may_start: bool) -> Any:
        ray = self._ray
        with contextlib.suppress(ValueError, ray.exceptions.RayError):  # there is none
            if not may_start:
                return ray.get_actor(_REGISTER, _NAMESPACE)
            here = {_NODE_LABEL: ray.get_runtime_context().get_node_id()}
            kind = ray.remote(num_cpus=0, label_selector=here, enable_task_events=False)(Register)
            return kind.options(name=_REGISTER, namespace=_NAMESPACE, get_if_exists=True).remote()
        return None


def autoscaler_node_types() -> list[Resources]:
    """The resources of each kind of node that the autoscaler may start, if they can be learned.

    This is all that paropt takes from Ray's private modules, and a Ray without it still serves.
    """
    with contextlib.suppress(Exception):
        config = importlib.import_module("ray._private.state").state.get_cluster_config()
        return [dict(group.resources) for group in config.node_group_configs if group.max_count]
    return []


def _do_nothing() -> None:
    """To get here, a node has to install the job's requirements and import paropt."""


def main(connection: Connection, address: str, scratch: str) -> None:
    """The gateway's own process, which the driver kills at the end, with any private Ray."""
    _outlast_sigterm()
    tell = sender(connection)
    try:
        _connect(address, scratch)
        _outlast_sigterm()  # ray.init has set a handler of its own
        Gateway(tell).serve(received(connection))
    except ParoptError as error:
        tell(("failed", None, error))
    for _ in received(connection):
        pass
    os._exit(0)  # Ray's exit handler would wait for a head that has died


def _outlast_sigterm() -> None:
    """A batch system signals every process. The driver then ends the run in good order."""
    signal.signal(signal.SIGTERM, lambda *_: None)


def _connect(address: str, scratch: str) -> None:
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_UV_RUN_RUNTIME_ENV="0")
    if "://" in os.environ.get("RAY_ADDRESS", ""):
        del os.environ["RAY_ADDRESS"]
    options: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}
    if address == "local":
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # keeps every port on loopback
        options.update(num_cpus=granted_cpus(), include_dashboard=False)
        if "RAY_TMPDIR" not in os.environ:
            is_short = len(os.fsencode(scratch)) <= _LONGEST_TEMP_DIR or os.name != "posix"
            options["_temp_dir"] = scratch if is_short else "/tmp/ray"
    elif address != "auto":
        _knock(address)
    import ray

    try:
        ray.init(address, **options)
    except ray.exceptions.AuthenticationError:
        raise RunError(f"The Ray at {address} did not accept a token. {TOKEN_HELP}") from None
    except Exception as error:
        what = "start a private Ray" if address == "local" else f"connect to the Ray at {address}"
        raise RunError(f'Cannot {what}: {error}\nbackend="processes" needs no Ray.') from error


def _knock(address: str) -> None:
    """Ray itself tries a dead address for minutes."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) >= 2**16:
        raise InputError(f"The Ray address {address!r} is no host:port, such as 10.0.0.1:6379.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _KNOCK).close()
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"No Ray head answers at {address}: {error}. Check the address, and that "
            "`ray start --head` runs there. With no address, paropt starts a private Ray."
        ) from None
