"""Makes every call to Ray for one run, away from the driver's thread.

A call to a head that has died blocks, and after a minute Ray kills the process that made it. So the
``Gateway``, which makes the calls, runs in a process of its own. If the user's program has
connected to Ray itself, the gateway must use that connection, and runs in a thread. ``Session`` is
the driver's end: it starts the gateway and exchanges messages with it.

The driver sends *commands*, each the name of a method of ``Gateway`` and its arguments. The gateway
sends *events*, each a kind, a key and a value:

=========  ==================  ==============================================================
Kind       Key                 Value
=========  ==================  ==============================================================
connected                      none; Ray is ready
state                          a ``ClusterState``, once a second while the head answers
actor      the actor's number  a pickled ``ActorReport``, or a ``Failure``
probe      the node's id       ``None`` or a ``Failure``
claims                         the claims of the other runs, by their ids
closed                         none; this answers ``close``
failed                         a ``ParoptError`` that ends the run
=========  ==================  ==============================================================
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
from paropt.backends.ray.nodes import ClusterState, Failure, Resources
from paropt.backends.ray.proxy import ActorSettings, Proxy
from paropt.errors import InputError, ParoptError, RunError
from paropt.system.cpus import granted_cpus
from paropt.system.helper import start_helper
from paropt.system.process_tree import ending, guarded

Message = tuple[Any, ...]
"""A command or an event."""

EXIT_TIMEOUT = 2.0
"""The seconds that the actors get to end their worker processes."""

TOKEN_HELP = (
    "Run `ray get-auth-token` on the head, and put the token in ~/.ray/auth_token or in "
    "RAY_AUTH_TOKEN here. If the cluster runs without tokens, set RAY_AUTH_MODE=disabled."
)

# Holds the seconds without a head after which Ray kills a process. The default is 60.
_RAYS_TIMEOUT_VARIABLE = "RAY_gcs_rpc_server_reconnect_timeout_s"
# The most seconds between two calls of receive that count as the head's silence. A longer gap may
# mean that this machine has slept.
_LONGEST_GAP = 1.0
_LAST_LINES = 5  # that are quoted of what a dead gateway has printed
_RESUME_HINT = "A run with a run folder resumes once the cluster is back."

_NODE_LABEL = "ray.io/node-id"  # the label by which work is sent to a node, or kept from it
# Change the number when the fields of Claim change, since runs of several releases may meet.
_NAMESPACE, _REGISTRY_NAME = "paropt", "claims-2"
# Seconds for which a claim counts: long enough for a slow solver, and a dead run loses it.
_CLAIM_LIFE = 10.0
_STATE_INTERVAL = 1.0  # seconds
_CONNECT_TIMEOUT = 10.0  # seconds for a head to accept a connection
# Bytes. The paths of Ray's sockets begin with this folder, and are limited to 103.
_LONGEST_TEMP_DIR = 38


class Session:
    """The driver's connection to the gateway, which starts with the first ``send`` or ``receive``.

    The gateway uses the Ray to which the program is connected, or else the one at ``address``, or
    else a private one. No method blocks for longer than it is told to, whatever happens to Ray.
    """

    def __init__(self, address: str | None) -> None:
        self._uses_callers_ray = _is_callers_ray(address)
        inherited = os.environ.get("RAY_ADDRESS", "")  # A URL in it is meant for job clients.
        self._address = address or (inherited if inherited and "://" not in inherited else "local")
        self.is_private = self._address == "local" and not self._uses_callers_ray
        self._events: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._exits = contextlib.ExitStack()
        self._error: ParoptError | None = None
        # The seconds since the head last answered. They count only once Ray is connected.
        self._silence, self._last_receive = -math.inf, 0.0
        self._most_silence = float(os.environ.get(_RAYS_TIMEOUT_VARIABLE) or 60) / 2

    @property
    def scratch(self) -> Path:
        """A folder that is deleted when the session ends."""
        return self._guard[0]

    def send(self, *command: Any) -> None:
        self._send_to_gateway(command)

    def receive(self, timeout: float, most: float = math.inf) -> list[Message]:
        """Returns the events so far, up to about ``most``. It waits ``timeout`` seconds for one.

        An error is not raised here, but kept for ``check``.
        """
        _ = self._send_to_gateway  # The first use of this property starts the gateway.
        events: list[Message] = []
        with contextlib.suppress(queue.Empty):
            events.append(self._events.get(timeout=timeout))
            events += [self._events.get() for _ in range(int(min(most, self._events.qsize())))]
        before, self._last_receive = self._last_receive, time.monotonic()
        self._silence += min(self._last_receive - before, _LONGEST_GAP)
        for kind, _, value in events:
            if kind in ("connected", "state"):
                self._silence = 0.0
            elif kind == "failed":
                self._error = self._error or value
        if self._silence > self._most_silence:
            self._error = self._error or RunError(
                f"The Ray head has not answered for {self._most_silence:g} s, so it has died or "
                f"cannot be reached. {_RESUME_HINT} To give a head more time to restart, set "
                f"{_RAYS_TIMEOUT_VARIABLE} in the environment; a run waits half of that time."
            )
        return events

    def check(self) -> None:
        """Raises the error that has ended the session, if there is one."""
        if self._error is not None:
            raise self._error

    def close(self, run: str, patience: float) -> list[Message]:
        """Ends the gateway. Returns its last events, for which it waits ``patience`` seconds."""
        events, deadline = list[Message](), time.monotonic() + patience
        with self._exits:
            if "_send_to_gateway" in vars(self):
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
    def _send_to_gateway(self) -> Callable[[Message], None]:
        """The function that sends a command. Its first use starts the gateway."""
        if self._uses_callers_ray:
            commands: queue.SimpleQueue[Message] = queue.SimpleQueue()
            gateway = Gateway(self._events.put)
            _in_thread(gateway.serve, iter(commands.get, None))
            return commands.put
        scratch, mark = self._guard
        with (scratch / "gateway.log").open("wb") as log:
            arguments, environment = (self._address, str(scratch)), {**os.environ, mark: "1"}
            streams = (log.fileno(), log.fileno())
            process, connection = start_helper(__name__, arguments, environment, *streams)
        self._exits.callback(_in_thread(self._listen, process, connection).join, EXIT_TIMEOUT)
        self._exits.callback(process.kill)
        return _sender(connection)

    def _listen(self, process: Any, connection: Connection) -> None:
        """Queues the events of the gateway's process, and reports a failure when that ends."""
        for event in _received(connection):
            self._events.put(event)
        problem = (
            f"The process that connects the run to Ray {ending(process.wait())}. {_RESUME_HINT}"
        )
        with contextlib.suppress(OSError):
            lines = (self.scratch / "gateway.log").read_text(errors="replace").splitlines()
            problem = "\n".join([problem, *lines[-_LAST_LINES:]])
        self._events.put(("failed", None, RunError(problem)))


def _sender(connection: Connection) -> Callable[[Message], None]:
    """Returns a function that sends a message and never blocks, because a thread does the work.

    The thread ends after the command ``close``.
    """
    waiting: queue.SimpleQueue[Message] = queue.SimpleQueue()

    def keep_sending() -> None:
        batch: list[Message] = [("",)]
        with contextlib.suppress(OSError):  # The other end has died, which the reader notices.
            while batch[-1][0] != "close":
                batch = [waiting.get(), *(waiting.get() for _ in range(waiting.qsize()))]
                # Arrays go out of band, so that a mapped file is not copied.
                arrays: list[pickle.PickleBuffer] = []
                connection.send_bytes(pickle.dumps(batch, 5, buffer_callback=arrays.append))
                for array in arrays:
                    connection.send_bytes(array.raw())

    _in_thread(keep_sending)
    return waiting.put


def _received(connection: Connection) -> Iterator[Message]:
    """Yields the messages of a ``_sender`` until the process at the other end exits."""
    arrays = iter(connection.recv_bytes, None)
    with contextlib.suppress(EOFError, OSError):
        while True:
            yield from pickle.loads(connection.recv_bytes(), buffers=arrays)


def _in_thread(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, name="paropt-ray", daemon=True)
    thread.start()
    return thread


def _is_callers_ray(address: str | None) -> bool:
    """Whether this process is connected to Ray already. It raises if no Ray can be used."""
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


class Registry:
    """The named actor through which the runs on a cluster exchange their claims.

    The first run that is short of workers starts it, and it ends with that run. Every run posts its
    claim each second, so any run can start a new registry and nothing is lost.
    """

    def __init__(self) -> None:
        self._posts: dict[str, tuple[float, Any]] = {}

    def post(self, run: str, claim: dict[str, Any] | None) -> dict[str, Any]:
        """Stores a run's claim, or withdraws it if ``None``.

        Returns the claims of the other runs.
        """
        now = time.monotonic()
        others = {key: post for key, post in self._posts.items() if key != run and post[0] > now}
        self._posts = others if claim is None else {**others, run: (now + _CLAIM_LIFE, claim)}
        return {key: fields for key, (_, fields) in others.items()}


class Gateway:
    """Carries out the driver's commands. Every public method but ``serve`` is a command."""

    def __init__(self, send_event: Callable[[Message], None]) -> None:
        self._ray: Any = importlib.import_module("ray")
        self._send_event = send_event
        self._head_commands: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._actors: dict[int, Any] = {}
        self._registry: Any = None
        self._is_open = True

    def serve(self, commands: Iterable[Message]) -> None:
        """Executes commands until ``close``.

        Commands that involve the head go to a second thread, so that a slow head delays no point.
        """
        self._send_event(("connected", None, None))
        threading.Thread(
            target=self._serve_head_commands, name="paropt-ray-head", daemon=True
        ).start()
        for command in commands:
            if command[0] in ("prepare", "step"):
                self._execute(*command)
                continue
            self._is_open = command[0] != "close"
            self._head_commands.put(command)
            if not self._is_open:
                return

    def prepare(self, payload: Payload, settings: ActorSettings, options: dict[str, Any]) -> None:
        """Puts the payload in Ray's object store, and defines the actors that ``create`` starts."""
        kind = self._ray.remote(**options, max_concurrency=2, enable_task_events=False)(Proxy)
        self._actor_template = (kind, self._ray.put(payload), settings)

    def create(self, number: int, avoided: list[str]) -> None:
        """Asks Ray for an actor on any node but the ``avoided`` ones."""
        kind, payload, settings = self._actor_template
        if avoided:
            kind = kind.options(label_selector={_NODE_LABEL: f"!in({','.join(avoided)})"})
        if self._is_open:
            self._actors[number] = actor = kind.remote()
            self._listen("actor", number, actor.start.remote(payload, settings))

    def step(self, number: int, chunk: bytes | None) -> None:
        self._listen("actor", number, self._actors[number].step.remote(chunk))

    def kill(self, number: int) -> None:
        if number in self._actors:
            self._ray.kill(self._actors.pop(number))

    def probe(self, node: str) -> None:
        """Runs an empty task on the node. It fails where an actor cannot start."""
        options = {"num_cpus": 0, "max_retries": 0, "label_selector": {_NODE_LABEL: node}}
        self._listen("probe", node, self._ray.remote(**options)(_do_nothing).remote())

    def post(self, run: str, claim: dict[str, Any], may_start_registry: bool) -> None:
        """Posts the run's claim to the registry, if there is one or it may be started."""

        def on_done(answer: Future[Any]) -> None:
            if answer.exception() is not None:
                self._registry = None
            self._send_event(("claims", None, {} if answer.exception() else answer.result()))

        if registry := self._registry or self._find_registry(may_start_registry):
            self._registry = registry
            registry.post.remote(run, claim).future().add_done_callback(on_done)

    def close(self, run: str) -> None:
        """Withdraws the run's claim, lets the actors end their workers, and kills the actors.

        Ray ends the registry once the handle of the run that started it is dropped.
        """
        registry, self._registry = self._registry, None
        if registry is not None:
            registry.post.remote(run, None)
        if calls := [actor.close.remote() for actor in self._actors.values()]:
            for call in self._ray.wait(calls, num_returns=len(calls), timeout=EXIT_TIMEOUT)[0]:
                with contextlib.suppress(self._ray.exceptions.RayError):
                    self._send_event(("actor", None, self._ray.get(call)))
        for number in list(self._actors):
            self.kill(number)
        self._send_event(("closed", None, None))

    def state(self) -> None:
        """Sends the cluster's state to the driver."""
        with contextlib.suppress(self._ray.exceptions.RayError):  # The driver notices the silence.
            living = [node for node in self._ray.nodes() if node["Alive"]]
            nodes = {node["NodeID"]: node["Resources"] for node in living}
            hosts = {node["NodeID"]: node["NodeManagerAddress"] for node in living}
            state = ClusterState(
                nodes, hosts, self._ray.available_resources(), autoscaler_node_types()
            )
            self._send_event(("state", None, state))

    def _serve_head_commands(self) -> None:
        """Executes the commands that involve the head, and sends the state once a second."""
        name, next_state = "", 0.0
        while name != "close":
            if time.monotonic() >= next_state:
                self._execute("state")
                next_state = time.monotonic() + _STATE_INTERVAL
            with contextlib.suppress(queue.Empty):
                name, *arguments = self._head_commands.get(
                    timeout=max(0, next_state - time.monotonic())
                )
                self._execute(name, *arguments)

    def _execute(self, name: str, *arguments: Any) -> None:
        try:
            getattr(self, name)(*arguments)
        except Exception as error:
            problem = f"A call to Ray has failed: {type(error).__name__}: {error}"
            self._send_event(("failed", None, RunError(problem)))

    def _listen(self, kind: str, key: int | str, call: Any) -> None:
        """Sends an event with the result of a remote call, or its ``Failure``, when it is done."""
        errors = self._ray.exceptions
        set_up_errors = (errors.RayTaskError, errors.RaySystemError, errors.RuntimeEnvSetupError)

        def on_done(answer: Future[Any]) -> None:
            if (error := answer.exception()) is None:
                return self._send_event((kind, key, answer.result()))
            will_recur = isinstance(error, set_up_errors) or getattr(
                error, "actor_init_failed", False
            )
            failure = Failure(str(error), isinstance(error, errors.OutOfMemoryError), will_recur)
            return self._send_event((kind, key, failure))

        call.future().add_done_callback(on_done)

    def _find_registry(self, may_start: bool) -> Any:
        ray = self._ray
        with contextlib.suppress(ValueError, ray.exceptions.RayError):  # There is no registry.
            if not may_start:
                return ray.get_actor(_REGISTRY_NAME, _NAMESPACE)
            here = {_NODE_LABEL: ray.get_runtime_context().get_node_id()}
            kind = ray.remote(num_cpus=0, label_selector=here, enable_task_events=False)(Registry)
            return kind.options(
                name=_REGISTRY_NAME, namespace=_NAMESPACE, get_if_exists=True
            ).remote()
        return None


def autoscaler_node_types() -> list[Resources]:
    """Returns the resources of each kind of node that the autoscaler may start.

    This is paropt's only use of Ray's private modules. If it fails, the list is empty.
    """
    with contextlib.suppress(Exception):
        config = importlib.import_module("ray._private.state").state.get_cluster_config()
        return [dict(group.resources) for group in config.node_group_configs if group.max_count]
    return []


def _do_nothing() -> None:
    """The task of a probe. To run it, a node must install the requirements and import paropt."""


def main(connection: Connection, address: str, scratch: str) -> None:
    """The main function of the gateway's process. The driver kills it, and any private Ray."""
    _ignore_sigterm()
    send_event = _sender(connection)
    try:
        _connect(address, scratch)
        _ignore_sigterm()  # ray.init has set a handler of its own
        Gateway(send_event).serve(_received(connection))
    except ParoptError as error:
        send_event(("failed", None, error))
    for _ in _received(connection):
        pass
    os._exit(0)  # Ray's exit handler would wait for a head that has died


def _ignore_sigterm() -> None:
    """A batch system signals every process. The gateway must live until the driver has finished.

    The handler is a function, because child processes would inherit ``SIG_IGN``.
    """
    signal.signal(signal.SIGTERM, lambda *_: None)


def _connect(address: str, scratch: str) -> None:
    """Connects this process to the Ray at ``address``, or starts a private one for ``local``."""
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
        _check_head_answers(address)
    import ray

    try:
        ray.init(address, **options)
    except ray.exceptions.AuthenticationError:
        raise RunError(f"The Ray at {address} did not accept a token. {TOKEN_HELP}") from None
    except Exception as error:
        what = "start a private Ray" if address == "local" else f"connect to the Ray at {address}"
        raise RunError(f'Cannot {what}: {error}\nbackend="processes" needs no Ray.') from error


def _check_head_answers(address: str) -> None:
    """Fails quickly on an address with no head, which Ray itself would try for minutes."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) >= 2**16:
        raise InputError(f"The Ray address {address!r} is no host:port, such as 10.0.0.1:6379.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_TIMEOUT).close()
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"No Ray head answers at {address}: {error}. Check the address, and that "
            "`ray start --head` runs there. With no address, paropt starts a private Ray."
        ) from None
