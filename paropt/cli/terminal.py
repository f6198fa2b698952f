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

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130  # exit codes


def with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    """Wraps a command so that paropt's errors end it with a message and an exit code.

    Its warnings are printed without a source line, and SIGTERM acts like Ctrl-C. A character that
    the terminal cannot encode is printed as an escape.
    """

    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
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
            signal.signal(signal.SIGTERM, earlier_handler)

    return guarded


def exit_as_the_run_ended(status: str, has_best: bool) -> None:
    """Exits with an error code, unless the run has ended with a feasible best point."""
    if status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if status in ("failed", "infeasible") or not has_best:
        raise typer.Exit(FAILED)


def say(text: str) -> None:
    """Prints to standard output. Control characters are spelled out, so that they do nothing."""
    print(plain(text), flush=True)


def tell(text: str) -> None:
    """Prints like ``say``, but to standard error."""
    with contextlib.redirect_stdout(sys.stderr):
        say(text)


@contextlib.contextmanager
def json_output() -> Iterator[dict[str, Any]]:
    """Gives the block a dict to fill, and prints that dict as JSON when the block ends.

    All other output goes to standard error, even what the objective's compiled code prints. File
    descriptor 1 stays redirected afterwards, because C and Fortran flush their buffers only when
    the process exits.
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
