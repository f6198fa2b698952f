"""HTTP calls to the dashboard of a Ray head, which serves the Jobs API. Only this knows the token.

Ray's own client has no time-outs, and lets ``RAY_ADDRESS`` overrule the address that it is given.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, urlsplit

import requests

from paropt.backends.ray.session import TOKEN_HELP
from paropt.errors import InputError, RunError

ENDED = ("SUCCEEDED", "FAILED", "STOPPED")
_TIMEOUT = (10, 120)  # seconds to connect, and of silence
_LONGEST_DOWNLOAD = 86_400  # seconds
_EXAMPLE = "http://127.0.0.1:8265"

Details = dict[str, Any]
"""What Ray knows of a job."""


class Dashboard:
    def __init__(self, address: str | None) -> None:
        self.url = _url(address)
        self._token = _token()

    def jobs(self) -> list[Details]:
        if (jobs := self._json("GET", "/api/jobs/")) is None:
            raise self._not_ray()
        return [self._cleaned(details) for details in jobs]

    def job(self, job: str) -> Details | None:
        details = self._json("GET", _job_path(job))
        return None if details is None else self._cleaned(details)

    def log(self, job: str) -> str:
        answer = self._json("GET", f"{_job_path(job)}/logs")
        return self._redacted(answer["logs"]) if answer else ""

    def stop(self, job: str) -> None:
        self._json("POST", f"{_job_path(job)}/stop")

    def submit(self, job: str, command: str, package: bytes, **fields: Any) -> None:
        """``package`` is the zip of the job's working folder."""
        name = f"_ray_pkg_{hashlib.sha256(package).hexdigest()[:32]}.zip"
        with self._call("GET", f"/api/packages/gcs/{name}") as known:  # also keeps it for a while
            pass
        if known is None:
            with self._call("PUT", f"/api/packages/gcs/{name}", data=package):
                pass
        environment = {**fields.pop("runtime_env", {}), "working_dir": f"gcs://{name}"}
        request = {"submission_id": job, "entrypoint": f"exec {command}", **fields}
        if self._json("POST", "/api/jobs/", json={**request, "runtime_env": environment}) is None:
            raise self._not_ray()

    def download(self, details: Details, name: str, file: IO[bytes]) -> bool:
        """Copies a file of the log folder on a job's node. False if there is none."""
        node, limit = details.get("driver_node_id"), _LONGEST_DOWNLOAD
        if not node:
            return False
        query = {"node_id": node, "filename": name, "lines": -1, "timeout": limit}
        with self._call("GET", "/api/v0/logs/file", 500, params=query, stream=True) as response:
            if response is not None:
                file.writelines(response.iter_content(2**20))
            return response is not None

    def _json(self, method: str, path: str, **options: Any) -> Any:
        with self._call(method, path, **options) as response:
            try:
                return None if response is None else response.json()
            except ValueError:
                raise self._not_ray() from None

    @contextlib.contextmanager
    def _call(
        self, method: str, path: str, absent: int = 404, **options: Any
    ) -> Iterator[requests.Response | None]:
        """Gives ``None`` for the status ``absent``."""
        options.update(auth=self._sign, timeout=_TIMEOUT, allow_redirects=False)
        try:
            with requests.Session() as session:
                # A tunnel's end is never behind a proxy, which has no business with the token.
                session.trust_env = urlsplit(self.url).hostname not in _LOOPBACK
                with session.request(method, self.url + path, **options) as response:
                    if response.status_code not in (200, absent):
                        raise self._refusal(response)
                    yield response if response.status_code == 200 else None
        except requests.RequestException as error:
            raise RunError(
                f"Cannot reach a Ray dashboard at {self.url} ({self._redacted(_cause(error))}). "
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
        said = self._redacted(response.text).strip()[-1000:]
        return RunError(
            f"The cluster at {self.url} answered with HTTP {code}. Check the address and try "
            f"again; dashboard.log on the head may say more.\n{said}"
        )

    def _not_ray(self) -> Exception:
        return InputError(
            f"What answers at {self.url} is no Ray dashboard. Give its URL, such as {_EXAMPLE}."
        )

    def _cleaned(self, details: Details) -> Details:
        """Ray's message on a failed job quotes its log."""
        return {**details, "message": self._redacted(details.get("message") or "")}

    def _redacted(self, text: str) -> str:
        return text.replace(self._token, "[token]") if self._token else text


_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def _job_path(job: str) -> str:
    return f"/api/jobs/{quote(job, safe='')}"


def _url(address: str | None) -> str:
    if address is None:
        inherited = (os.environ.get(name, "") for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"))
        address = next((url for url in inherited if url.startswith("http")), None)
    if not isinstance(address, str) or not address:
        raise InputError(
            f"Name the cluster: give its dashboard's URL as --address {_EXAMPLE}, "
            "or set RAY_API_SERVER_ADDRESS."
        )
    if any(sign in address for sign in "@?#"):  # not repeated: it may hold a secret
        raise InputError(f"Give the address with no password or query in it. {TOKEN_HELP}")
    url = (address if "://" in address else f"http://{address}").rstrip("/")
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise InputError(f"The address {address!r} is no dashboard's URL, such as {_EXAMPLE}.")


def _token() -> str:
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


def _cause(error: BaseException) -> str:
    while error.__context__ is not None:
        error = error.__context__
    return getattr(error, "strerror", None) or type(error).__name__
