"""The errors and the warning that paropt raises. Each says whose fault it is."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from typing import Any

from paropt.text.formatting import listed

_MOST_LISTED = 60
"""A message lists at most so many names. That covers the keys of any table of a study file, and the
functions of formulas.
"""


class ParoptError(Exception):
    """The base of paropt's errors. The message names the cause and the fix."""

    result: Any = None
    """The ``Result`` so far, if the error ended a run."""


class InputError(ParoptError, ValueError):
    """An argument, a study file or a run folder is wrong. The command line exits with 2."""


class ObjectiveError(ParoptError, TypeError):
    """The objective cannot be used: it does not reach a worker, or it returns no number."""


class RunError(ParoptError, RuntimeError):
    """The run cannot go on: every point failed, or the solver or the back end did."""


class EvaluationError(ParoptError):
    """One evaluation has failed. It is recorded with this message and without a traceback."""


class ParoptWarning(UserWarning):
    """Something that the user should know of, and that does not stop the run."""


def warn(message: str) -> None:
    warnings.warn(message, ParoptWarning, stacklevel=2)


def suggest(name: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the known name nearest to ``name``, or lists them all."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from: {listed(list(by_folded.values()), _MOST_LISTED)}."
