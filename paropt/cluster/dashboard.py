"""The HTTP client for the dashboard of a Ray head, which serves the Jobs API.

No other file of the client knows the cluster's token. A call that meets a broken connection or a
server error is retried. Ray's own client is not used, because it has no time-outs and lets
``RAY_ADDRESS`` overrule the address that it is given.

The Jobs API can run a command and serve log files, and nothing else. For other work on the head,
such as packing a run folder, the client submits an *errand*: a short job that runs a function of
the module ``head`` and prints its answer.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import math
import os
import queue
import secrets
import shlex
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote, urlsplit

import requests

from paropt.backends.ray import archive
from paropt.backends.ray.gateway import TOKEN_HELP
from paropt.cluster import head
from paropt.cluster.package import zipped
from paropt.errors import InputError, ParoptError, RunError

ENDED = ("SUCCEEDED", "FAILED", "STOPPED")
_CONNECT_AND_READ_TIMEOUT = (10, 120)  # seconds
_LONGEST_DOWNLOAD = 86_400  # seconds
# Seconds after which a silent stream counts as broken. A run logs a line each minute.
_LONGEST_SILENCE = 900
_BLOCK_BYTES = 2**20
_BLOCKS_AHEAD = 16  # the most blocks of a stream that are read while the caller is busy
_QUEUE_TIMEOUT = 0.3  # seconds between a blocked stream's checks that it is still wanted
_LOOPBACK = ("localhost", "127.0.0.1", "::1")

# Seconds for which a call is retried. The first value holds until the head has answered once,
# because the address may simply be wrong.
_PATIENCE_AT_FIRST, _PATIENCE = 5.0, 60.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # seconds between tries

Details = dict[str, Any]
"""A job as the Jobs API describes it, with keys such as ``status`` and ``metadata``."""

Reader = Callable[[requests.Response], Any]
T = TypeVar("T")

EXAMPLE_URL = "http://127.0.0.1:8265"

_ERRAND_POLL_INTERVAL = 0.1  # seconds
_ERRAND_START_TIMEOUT = 180.0  # seconds

# The `python` on the head's PATH need not be the one that runs Ray. Ray's Python imports this file
# before it starts an errand, and so leaves its own path in the environment.
_SITECUSTOMIZE = b"import os, sys; os.environ['PAROPT_PYTHON'] = sys.executable\n"


class NoContact(RunError):
    """The head cannot be reached. Its jobs may be running all the same."""


def has_ended(details: Details) -> bool:
    return details["status"] in ENDED


class Dashboard:
    """The connection to one head. Text that comes from the head has the token removed."""

    def __init__(self, address: str | None) -> None:
        self.url = dashboard_url(address)
        self._token, self._patience = find_token(), _PATIENCE_AT_FIRST

    def jobs(self) -> list[Details]:
        if (jobs := self._call("GET", "/api/jobs/")) is None:
            raise self._not_a_dashboard()
        return [self._with_redacted_message(details) for details in jobs]

    def job(self, job: str) -> Details | None:
        """Returns ``None`` if the head knows no job of that name."""
        details = self._call("GET", _job_path(job))
        return None if details is None else self._with_redacted_message(details)

    def stop(self, job: str) -> None:
        self._call("POST", f"{_job_path(job)}/stop")

    def submit(self, job: str, command: str, package: bytes, **fields: Any) -> None:
        """Starts a job. ``package`` is a zip file that becomes the job's working folder.

        ``fields`` are further fields of Ray's request, such as ``metadata``.
        """
        name = f"_ray_pkg_{hashlib.sha256(package).hexdigest()[:32]}.zip"
        path = f"/api/packages/gcs/{name}"
        # The GET also keeps Ray from deleting a package that it already has.
        if self._call("GET", path, bool) is None:
            self._call("PUT", path, bool, data=package)
        environment = {**fields.pop("runtime_env", {}), "working_dir": f"gcs://{name}"}
        request = {"submission_id": job, "entrypoint": f"exec {command}", **fields}
        request["runtime_env"], tries = environment, itertools.count()

        def post() -> bool | None:
            """Before a retry, checks whether the head took the job and only its answer was lost."""
            if next(tries) and self._request("GET", _job_path(job), bool):
                return True
            return self._request("POST", "/api/jobs/", json=request)

        if self._with_retries(post) is None:
            raise self._not_a_dashboard()

    def download(self, details: Details, name: str, file: IO[bytes], last_lines: int = -1) -> bool:
        """Copies the file ``name`` from Ray's log folder on the job's node into ``file``.

        Returns false if there is no such file. By default all of its lines are copied.
        """
        query = {"node_id": details.get("driver_node_id"), "filename": name, "lines": last_lines}

        def copy(response: requests.Response) -> bool:
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_content(_BLOCK_BYTES))
            return True

        def get() -> bool:
            params = {**query, "timeout": _LONGEST_DOWNLOAD}
            try:
                return bool(
                    self._request("GET", "/api/v0/logs/file", copy, params=params, stream=True)
                )
            except NoContact:  # Ray answers 500 for a missing file too
                if self._is_listed(details, name):
                    raise
                return False

        return bool(query["node_id"]) and self._with_retries(get)

    @contextlib.contextmanager
    def stream(self, details: Details, name: str) -> Iterator[queue.Queue[bytes]]:
        """Gives a queue that receives a file of the log folder block by block, as the file grows.

        An empty block means that the connection has broken. A thread does the reading, because a
        read waits for as long as the file does not grow.
        """
        query = {"node_id": details["driver_node_id"], "filename": name, "lines": -1}
        options = {"params": {**query, "interval": 0.1}, "stream": True}
        options["timeout"] = (_CONNECT_AND_READ_TIMEOUT[0], _LONGEST_SILENCE)
        blocks, done = queue.Queue[bytes](_BLOCKS_AHEAD), threading.Event()
        opened: list[requests.Response] = []

        def put(block: bytes) -> None:
            while not done.is_set():
                with contextlib.suppress(queue.Full):
                    return blocks.put(block, timeout=_QUEUE_TIMEOUT)

        def copy(response: requests.Response) -> None:
            opened.append(response)
            for block in response.iter_content(_BLOCK_BYTES):
                put(block)
                if done.is_set():
                    break

        def read() -> None:
            try:
                with contextlib.suppress(ParoptError):
                    self._request("GET", "/api/v0/logs/stream", copy, **options)
            finally:
                put(b"")

        threading.Thread(target=read, name="paropt-log", daemon=True).start()
        try:
            yield blocks
        finally:
            done.set()
            # urllib3 before 2.3 has no shutdown, so there the connection stays until it times out.
            for response in opened:
                with contextlib.suppress(AttributeError, OSError, RuntimeError, ValueError):
                    response.raw.shutdown()

    @contextlib.contextmanager
    def errand(self, *arguments: str) -> Iterator[tuple[dict[str, Any], Details]]:
        """Runs a function of ``head`` on the head, and gives its answer and the job's details.

        The first argument names the function. The job is stopped when the block ends.
        """
        job = f"paropt-errand-{secrets.token_hex(6)}"
        command = f'"${{PAROPT_PYTHON:-python}}" -m {head.__name__} {shlex.join(arguments)}'
        self.submit(job, command, _errand_package())
        try:
            yield self._await_answer(job)
        finally:
            with contextlib.suppress(ParoptError):
                self.stop(job)

    def redacted(self, text: str) -> str:
        return text.replace(self._token, "[token]") if self._token else text

    def _await_answer(self, job: str) -> tuple[dict[str, Any], Details]:
        """Polls an errand's log until the line with the answer is complete."""
        deadline = time.monotonic() + _ERRAND_START_TIMEOUT
        while details := self.job(job):
            is_pending = details["status"] == "PENDING"
            # This call suits only an errand: the head reads the whole log, which must be UTF-8.
            log = None if is_pending else self._call("GET", f"{_job_path(job)}/logs")
            for line in self.redacted(log["logs"]).splitlines(keepends=True) if log else ():
                if line.startswith(head.ANSWER) and line.endswith("\n"):
                    return json.loads(line.removeprefix(head.ANSWER)), details
            if has_ended(details) or (is_pending and time.monotonic() > deadline):
                break
            time.sleep(_ERRAND_POLL_INTERVAL)
        raise RunError(
            f"The head of {self.url} could not run a short job for paropt. Check its disk space "
            f"and memory, and try again. Ray says: {(details or {}).get('message')}"
        )

    def _is_listed(self, details: Details, name: str) -> bool:
        """Whether the log folder on the job's node has a file of that name."""
        query = {"node_id": details["driver_node_id"], "glob": name}
        answer = self._request("GET", "/api/v0/logs", params=query)
        return answer is not None and any(answer["data"]["result"].values())

    def _call(self, method: str, path: str, read: Reader | None = None, **options: Any) -> Any:
        """Makes a request, and retries it while the head cannot be reached."""
        return self._with_retries(lambda: self._request(method, path, read, **options))

    def _with_retries(self, call: Callable[[], T]) -> T:
        """Repeats ``call`` with exponential backoff for as long as it raises ``NoContact``."""
        first_failure, pause = math.inf, _FIRST_PAUSE
        while True:
            try:
                answer = call()
            except NoContact as error:
                first_failure = min(first_failure, time.monotonic())
                if (tried := time.monotonic() - first_failure) >= self._patience:
                    self._patience = _PATIENCE_AT_FIRST
                    raise NoContact(
                        f"{error}\nThat was tried for {tried:.0f} s. Jobs on the cluster do not "
                        "depend on this connection; `paropt jobs` shows them once it is back."
                    ) from None
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._patience = _PATIENCE
                return answer

    def _request(self, method: str, path: str, read: Reader | None = None, **options: Any) -> Any:
        """Makes one request, and returns what ``read`` makes of the response: by default its JSON.

        Returns ``None`` if the head answers "not found".
        """
        options = {"timeout": _CONNECT_AND_READ_TIMEOUT, "allow_redirects": False, **options}
        try:
            with requests.Session() as session:
                # A loopback address is the end of a tunnel. No proxy should see that token.
                session.trust_env = urlsplit(self.url).hostname not in _LOOPBACK
                session.auth = self._authorize
                with session.request(method, self.url + path, **options) as response:
                    if response.status_code == 404:
                        return None
                    if response.status_code != 200:
                        raise self._error_for(response)
                    return read(response) if read else response.json()
        except requests.JSONDecodeError:
            raise self._not_a_dashboard() from None
        except requests.RequestException as error:
            cause = self.redacted(_root_cause(error))
            raise NoContact(
                f"Cannot reach a Ray dashboard at {self.url} ({cause}). "
                "Check that the head runs (`ray start --head`), that the port is the dashboard's "
                "(8265, not 6379), and that any tunnel is open (`ray dashboard cluster.yaml`)."
            ) from None

    def _authorize(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._token:
            request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _error_for(self, response: requests.Response) -> Exception:
        code = response.status_code
        if code in (401, 403):
            problem = "refused the token" if self._token else "needs a token, and none is set"
            return InputError(f"The cluster at {self.url} {problem}. {TOKEN_HELP}")
        if code == 413:
            return InputError(
                f"The upload is too large for {self.url}, or for a proxy before it. Put large "
                "files on storage that the nodes share, and list them in .paroptignore."
            )
        body = self.redacted(response.text).strip()[-1000:]
        is_transient = code >= 500 or code in (408, 429)
        return (NoContact if is_transient else RunError)(
            f"The cluster at {self.url} answered with HTTP {code}. Check the address and try "
            f"again; dashboard.log on the head may say more.\n{body}"
        )

    def _not_a_dashboard(self) -> Exception:
        return InputError(
            f"{self.url} answers, but is not a Ray dashboard. Give a URL such as {EXAMPLE_URL}."
        )

    def _with_redacted_message(self, details: Details) -> Details:
        """Ray's message about a failed job quotes the job's log, which may show the token."""
        return {**details, "message": self.redacted(details.get("message") or "")}


def _job_path(job: str) -> str:
    return f"/api/jobs/{quote(job, safe='')}"


def _root_cause(error: BaseException) -> str:
    while error.__context__ is not None:
        error = error.__context__
    return getattr(error, "strerror", None) or type(error).__name__


def dashboard_url(address: str | None) -> str:
    """Checks the address and returns it as a URL. The default comes from Ray's variables."""
    if address is None:
        inherited = (os.environ.get(name, "") for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"))
        address = next((url for url in inherited if url.startswith("http")), None)
    if not isinstance(address, str) or not address:
        raise InputError(
            f"Name the cluster: give its dashboard's URL as --address {EXAMPLE_URL}, "
            "or set RAY_API_SERVER_ADDRESS."
        )
    # The message does not repeat the address, which may hold a secret.
    if any(sign in address for sign in "@?#"):
        raise InputError(f"Give the address with no password or query in it. {TOKEN_HELP}")
    url = (address if "://" in address else f"http://{address}").rstrip("/")
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise InputError(f"The address {address!r} is not a dashboard's URL, such as {EXAMPLE_URL}.")


def find_token() -> str:
    """Returns the cluster's token from the places where Ray itself looks, or "" if none is set."""
    if os.environ.get("RAY_AUTH_MODE", "").lower() == "disabled":
        return ""
    token, path = os.environ.get("RAY_AUTH_TOKEN", ""), os.environ.get("RAY_AUTH_TOKEN_PATH")
    try:
        token = token or Path(path or "~/.ray/auth_token").expanduser().read_text("latin-1")
    except OSError as error:
        if path:
            raise InputError(
                f"RAY_AUTH_TOKEN_PATH names no readable file ({error.strerror}). {TOKEN_HELP}"
            ) from None
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"The token holds a line break or another stray character. {TOKEN_HELP}")
    return token


def _errand_package() -> bytes:
    """Returns the working folder of an errand as a zip file.

    It holds only the modules ``head`` and ``archive``. Their packages are left empty, because the
    real ``__init__`` files import dependencies that the head may lack.
    """
    files: dict[str, Path | bytes] = {"sitecustomize.py": _SITECUSTOMIZE}
    for module in (head, archive):
        path = Path(*module.__name__.split("."))
        files |= {f"{parent.as_posix()}/__init__.py": b"" for parent in path.parents[:-1]}
        files[f"{path.as_posix()}.py"] = Path(str(module.__file__))
    return zipped(files)
