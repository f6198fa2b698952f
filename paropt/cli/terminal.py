"""What every command shares: how errors, warnings and signals end it, and how JSON is printed."""

from __future__ import annotations

import contextlib
import functools
import io
import json
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import typer

from paropt.errors import InputError, ParoptError, ParoptWarning
from paropt.text.formatting import plain

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = functools.partial(_show_warning, warnings.showwarning)
                command(**arguments)
        except ParoptError as error:
            tell(f"Error: {error}")
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
        except KeyboardInterrupt:
            tell("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None
        finally:
            signal.signal(signal.SIGTERM, earlier)

    return guarded


def exit_as_the_run_ended(status: str, has_best: bool) -> None:
    """Returns only if the run has a point that the user can take."""
    if status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if status in ("failed", "infeasible") or not has_best:
        raise typer.Exit(FAILED)


def say(text: str) -> None:
    """To standard output. Users' text cannot steer the terminal."""
    print(plain(text), flush=True)


def tell(text: str) -> None:
    """``say``, to standard error."""
    with contextlib.redirect_stdout(sys.stderr):
        say(text)


@contextlib.contextmanager
def json_output() -> Iterator[dict[str, Any]]:
    """Prints the dict that it gives when the block ends, and keeps all else off standard output.

    The descriptor is never put back: C and Fortran empty their buffers as the process exits.
    """
    answer: dict[str, Any] = {}
    with contextlib.ExitStack() as exits:
        stream: Any = sys.stdout
        if stream is sys.__stdout__:
            sys.stdout.flush()
            stream = exits.enter_context(open(os.dup(1), "w", encoding="ascii"))
            os.dup2(2, 1)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield answer
        except (ParoptError, KeyboardInterrupt) as error:
            status = "failed" if isinstance(error, ParoptError) else "interrupted"
            answer.update(status=status, success=False, message=str(error) or "Interrupted.")
            raise
        finally:
            if answer:
                print(json.dumps(answer), file=stream, flush=True)


def _show_warning(usual: Callable[..., None], message: Warning | str, *rest: Any) -> None:
    if isinstance(message, ParoptWarning):
        tell(f"Warning: {message}")
    else:
        usual(message, *rest)
