"""Where a cluster's dashboard is, and the token that it takes."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from urllib.parse import urlsplit

from paropt.backends.ray.session import TOKEN_HELP
from paropt.errors import InputError

EXAMPLE_URL = "http://127.0.0.1:8265"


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
