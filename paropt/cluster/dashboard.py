"""HTTP calls to the dashboard of a Ray head, which serves the Jobs API. Only this knows the token.

Ray's own client has no time-outs, and lets ``RAY_ADDRESS`` overrule the address that it is given.
A call that meets a broken connection or a server's error is tried again.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import math
import os
import secrets
import shlex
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
_TIMEOUT = (10, 120)  # seconds to connect, and of silence
_LONGEST_DOWNLOAD = 86_400  # seconds
_LONGEST_SILENCE = 900  # seconds, of a stream; a run writes a line each minute
_BLOCK = 2**20  # bytes

# Seconds for which a call is tried again. A head that has never answered may be a wrong address.
_PATIENCE_AT_FIRST, _PATIENCE = 5.0, 60.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # seconds between tries

Details = dict[str, Any]
"""What Ray knows of a job."""

T = TypeVar("T")

EXAMPLE_URL = "http://127.0.0.1:8265"

_POLL = 0.1  # seconds
_TO_START = 180.0  # seconds

# `python` on the head's PATH need not be Ray's. Ray's loads this file, and then starts the errand.
_SITE = b"import os, sys; os.environ['PAROPT_PYTHON'] = sys.executable\n"


class NoContact(RunError):
    """The head cannot be asked. That says nothing of its jobs."""


def has_ended(details: Details) -> bool:
    return details["status"] in ENDED


class Dashboard:
    def __init__(self, address: str | None) -> None:
        self.url = dashboard_url(address)
        self._token, self._patience = find_token(), _PATIENCE_AT_FIRST

    def jobs(self) -> list[Details]:
        if (jobs := self._json("GET", "/api/jobs/")) is None:
            raise self._not_ray()
        return [self._cleaned(details) for details in jobs]

    def job(self, job: str) -> Details | None:
        details = self._json("GET", _job_path(job))
        return None if details is None else self._cleaned(details)

    def short_log(self, job: str) -> str:
        """The head reads it whole, and fails on a byte that is not UTF-8."""
        answer = self._json("GET", f"{_job_path(job)}/logs")
        return self.redacted(answer["logs"]) if answer else ""

    def stop(self, job: str) -> None:
        self._json("POST", f"{_job_path(job)}/stop")

    def submit(self, job: str, command: str, package: bytes, **fields: Any) -> None:
        """``package`` is the zip of the job's working folder."""
        name = f"_ray_pkg_{hashlib.sha256(package).hexdigest()[:32]}.zip"
        path = f"/api/packages/gcs/{name}"
        if self._call("GET", path, bool) is None:  # asking also keeps it for a while
            self._call("PUT", path, bool, data=package)
        environment = {**fields.pop("runtime_env", {}), "working_dir": f"gcs://{name}"}
        request = {"submission_id": job, "entrypoint": f"exec {command}", **fields}
        request["runtime_env"], tries = environment, itertools.count()

        def post() -> bool | None:
            """The head may have taken the job although its answer was lost."""
            if next(tries) and self._once("GET", _job_path(job), bool):
                return True
            return self._once("POST", "/api/jobs/", self._parsed, json=request)

        if self._patiently(post) is None:
            raise self._not_ray()

    def download(self, details: Details, name: str, file: IO[bytes], last_lines: int = -1) -> bool:
        """Copies a file of the log folder on a job's node. False if there is none."""
        query = {"node_id": details.get("driver_node_id"), "filename": name, "lines": last_lines}

        def copy(response: requests.Response) -> bool:
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_content(_BLOCK))
            return True

        def get() -> bool:
            params = {**query, "timeout": _LONGEST_DOWNLOAD}
            try:
                return bool(
                    self._once("GET", "/api/v0/logs/file", copy, params=params, stream=True)
                )
            except NoContact:  # Ray answers 500 for a missing file too
                if self._is_listed(details, name):
                    raise
                return False

        return bool(query["node_id"]) and self._patiently(get)

    def stream(self, details: Details, name: str) -> tuple[Iterator[bytes], Callable[[], None]]:
        """Such a file as it grows, until the connection breaks; and a way to break it."""
        query = {"node_id": details["driver_node_id"], "filename": name, "lines": -1}
        options = {"params": {**query, "interval": 0.1}, "stream": True}
        opened: list[requests.Response] = []

        def blocks() -> Iterator[bytes]:
            timeout = (_TIMEOUT[0], _LONGEST_SILENCE)
            request = self._request("GET", "/api/v0/logs/stream", timeout=timeout, **options)
            with contextlib.suppress(ParoptError), request as response:
                if response is not None:
                    opened.append(response)
                    yield from response.iter_content(_BLOCK)

        def hang_up() -> None:
            """With a urllib3 before 2.3, the connection stays until it times out."""
            for response in opened:
                with contextlib.suppress(AttributeError, OSError, RuntimeError, ValueError):
                    response.raw.shutdown()

        return blocks(), hang_up

    def redacted(self, text: str) -> str:
        return text.replace(self._token, "[token]") if self._token else text

    def _is_listed(self, details: Details, name: str) -> bool:
        query = {"node_id": details["driver_node_id"], "glob": name}
        answer = self._once("GET", "/api/v0/logs", self._parsed, params=query)
        return answer is not None and any(answer["data"]["result"].values())

    def _json(self, method: str, path: str) -> Any:
        return self._call(method, path, self._parsed)

    def _parsed(self, response: requests.Response) -> Any:
        try:
            return response.json()
        except ValueError:
            raise self._not_ray() from None

    def _call(
        self, method: str, path: str, read: Callable[[requests.Response], T], **options: Any
    ) -> T | None:
        return self._patiently(lambda: self._once(method, path, read, **options))

    def _patiently(self, call: Callable[[], T]) -> T:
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

    def _once(
        self, method: str, path: str, read: Callable[[requests.Response], T], **options: Any
    ) -> T | None:
        with self._request(method, path, **options) as response:
            return None if response is None else read(response)

    @contextlib.contextmanager
    def _request(
        self, method: str, path: str, **options: Any
    ) -> Iterator[requests.Response | None]:
        """Gives ``None`` for what is not there."""
        options = {"timeout": _TIMEOUT, **options, "auth": self._sign, "allow_redirects": False}
        try:
            with requests.Session() as session:
                # A tunnel's end is never behind a proxy, which has no business with the token.
                session.trust_env = urlsplit(self.url).hostname not in _LOOPBACK
                with session.request(method, self.url + path, **options) as response:
                    if response.status_code not in (200, 404):
                        raise self._refusal(response)
                    yield response if response.status_code == 200 else None
        except requests.RequestException as error:
            raise NoContact(
                f"Cannot reach a Ray dashboard at {self.url} ({self.redacted(_cause(error))}). "
                "Check that the head runs (`ray start --head`), that the port is the dashboard's "
                "(8265, not 6379), and that any tunnel is open (`ray dashboard cluster.yaml`)."
            ) from None

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._token:
            request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _refusal(self, response: requests.Response) -> Exception:
        code = response.status_code
        if code in (401, 403):
            problem = "refused the token" if self._token else "needs a token, and none is set"
            return InputError(f"The cluster at {self.url} {problem}. {TOKEN_HELP}")
        if code == 413:
            return InputError(
                f"The upload is too large for {self.url}, or for a proxy before it. Put large "
                "files on storage that the nodes share, and list them in .paroptignore."
            )
        said = self.redacted(response.text).strip()[-1000:]
        may_pass = code >= 500 or code in (408, 429)
        return (NoContact if may_pass else RunError)(
            f"The cluster at {self.url} answered with HTTP {code}. Check the address and try "
            f"again; dashboard.log on the head may say more.\n{said}"
        )

    def _not_ray(self) -> Exception:
        return InputError(
            f"What answers at {self.url} is no Ray dashboard. Give its URL, such as {EXAMPLE_URL}."
        )

    def _cleaned(self, details: Details) -> Details:
        """Ray's message on a failed job quotes its log."""
        return {**details, "message": self.redacted(details.get("message") or "")}


_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def _job_path(job: str) -> str:
    return f"/api/jobs/{quote(job, safe='')}"


def _cause(error: BaseException) -> str:
    while error.__context__ is not None:
        error = error.__context__
    return getattr(error, "strerror", None) or type(error).__name__


def dashboard_url(address: str | None) -> str:
    if address is None:
        inherited = (os.environ.get(name, "") for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"))
        address = next((url for url in inherited if url.startswith("http")), None)
    if not isinstance(address, str) or not address:
        raise InputError(
            f"Name the cluster: give its dashboard's URL as --address {EXAMPLE_URL}, "
            "or set RAY_API_SERVER_ADDRESS."
        )
    if any(sign in address for sign in "@?#"):  # not repeated: it may hold a secret
        raise InputError(f"Give the address with no password or query in it. {TOKEN_HELP}")
    url = (address if "://" in address else f"http://{address}").rstrip("/")
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise InputError(f"The address {address!r} is no dashboard's URL, such as {EXAMPLE_URL}.")


def find_token() -> str:
    """From where Ray itself takes it."""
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


@contextlib.contextmanager
def errand(dashboard: Dashboard, *arguments: str) -> Iterator[tuple[dict[str, Any], Details]]:
    job = f"paropt-errand-{secrets.token_hex(6)}"
    command = f'"${{PAROPT_PYTHON:-python}}" -m {head.__name__} {shlex.join(arguments)}'
    dashboard.submit(job, command, _errand_package())
    try:
        yield _await_answer(dashboard, job)
    finally:
        with contextlib.suppress(ParoptError):
            dashboard.stop(job)


def _await_answer(dashboard: Dashboard, job: str) -> tuple[dict[str, Any], Details]:
    deadline = time.monotonic() + _TO_START
    while details := dashboard.job(job):
        is_pending = details["status"] == "PENDING"
        for line in [] if is_pending else dashboard.short_log(job).splitlines(keepends=True):
            if line.startswith(head.ANSWER) and line.endswith("\n"):
                return json.loads(line.removeprefix(head.ANSWER)), details
        if has_ended(details) or (is_pending and time.monotonic() > deadline):
            break
        time.sleep(_POLL)
    raise RunError(
        f"The head of {dashboard.url} could not run a short job for paropt. Check its disk space "
        f"and memory, and try again. Ray says: {(details or {}).get('message')}"
    )


def _errand_package() -> bytes:
    """The two modules, in empty packages: the real ones import paropt's dependencies."""
    files: dict[str, Path | bytes] = {"sitecustomize.py": _SITE}
    for module in (head, archive):
        path = Path(*module.__name__.split("."))
        files |= {f"{parent.as_posix()}/__init__.py": b"" for parent in path.parents[:-1]}
        files[f"{path.as_posix()}.py"] = Path(str(module.__file__))
    return zipped(files)
