"""Writes the message of a failed evaluation: the cause, the command, and what the program printed.

The message quotes the end of each log, and any earlier lines that sound like the cause. Stack
frames are left out, because they would push the useful lines out of view.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from paropt.errors import EvaluationError
from paropt.simulation.bundle import Bundle
from paropt.simulation.outputs.scan import STDERR, STDOUT, last_lines, shortened, windows
from paropt.simulation.process import COMMAND, shorten_logs
from paropt.text.decoding import decode

_TITLES = {STDOUT: "standard output", STDERR: "standard error"}
_LOG_SUFFIXES = (".log", ".err", ".msg")
# This many windows of a log are searched for errors, which covers a shortened log.
_MOST_WINDOWS = 12
_MOST_MESSAGES = 6

_ALARMS = (
    *("error", "fatal", "fail", "abort", "diverg", "converge", "singular", "cannot", "can't"),
    *("could not", "unable", "invalid", "illegal", "exception", "signal", "not found", "no such"),
    *("too small", "too large", "denied", "out of memory", "licen", "warning"),
)
# These phrases have an alarming word and report no fault, as in "0 errors" and "converged".
_HARMLESS = re.compile(
    r"""\b(?:no|0|without)\ (?:errors?|warnings?|failures?)
      | (?:errors?|warnings?|failures?) [^\w\n]* [-+]?\.?\d[-+.\de]* (?:\s*$|[,;]|\ \ )
      | (?<!not\ )(?<!no\ )(?<!non-)(?<!un)converge\w*
      | licen[cs]e(?!.*(?:expired|server|check|available))
    """,
    re.VERBOSE,
)
_STACK_FRAME = re.compile(
    r"""\s*\#\d+\s+(?:0x|\S*\(|\S+::|\?)           # gfortran, gdb, OpenFOAM
      | \s+at\ \S+(?::\d+\)?|\))$                  # their second lines, and Java
      | \S+\s+[0-9A-F]{8,16}\s+\S+\s+(?:Unknown|\d+)\s | Image\s+PC\s+Routine   # Intel Fortran
      | \[\S+\]\ \[\ ?\d+\]                        # Open MPI
      | (?:Error\ termination\.\ )?Backtrace\b | Could\ not\ print\ backtrace
    """,
    re.VERBOSE,
)


def failure(
    cause: str, folder: Path, notes: Sequence[str], source: object = None
) -> EvaluationError:
    """Returns the error for a failed evaluation.

    ``notes`` are the ``likely_causes``, and ``source`` is the file that could not be read, if that
    was not standard output.
    """
    shorten_logs(folder)
    ran = [f"Command: {line}" for line in command_line(folder)[-1:]]
    return EvaluationError("\n".join([cause, *ran, *notes, *_log_excerpts(folder, source)]))


def after_time_out(folder: Path) -> str:
    """Returns what to add to the message of a time-out. It is "" if no program was run."""
    with contextlib.suppress(OSError):
        if notes := [*folder.glob(COMMAND), *folder.glob(f"call-*/{COMMAND}")]:
            latest = max(notes, key=os.path.getmtime).parent
            return str(failure("", latest, ())).lstrip()
    return ""


def command_line(folder: Path) -> list[str]:
    """Returns the commands that were run in the folder, unless their record has been removed."""
    try:
        text = decode((folder / COMMAND).read_bytes())
    except OSError:
        return []
    return re.findall(r"""(?:'[^']*'|"'"|[^\n])+""", text)  # a quoted word may hold line ends


def _log_excerpts(folder: Path, source: object) -> Iterator[str]:
    counts = {STDOUT: 5, STDERR: 12} | ({str(source): 5} if source else {})
    own_logs = sorted(path.name for path in folder.glob("*") if path.suffix in _LOG_SUFFIXES)
    for name in dict.fromkeys([*counts, *own_logs[:3]]):
        title = _TITLES.get(name, name)
        lines = [line for line in last_lines(folder / name, 500) if not _STACK_FRAME.match(line)]
        end = lines[-counts[name] :] if name in counts else []
        if earlier := [line for line in _alarming_lines(folder / name) if line not in end]:
            yield from (f"In {title}:", *(f"    {line}" for line in earlier))
        if end:
            yield from (f"The end of {title}:", *(f"    {line}" for line in end))


def _alarming_lines(path: Path) -> list[str]:
    """Returns the first and the last messages of a log that sound like the cause of a failure.

    Messages that differ only in their numbers count once. Warnings count only if there is nothing
    else.
    """
    found: dict[str, list[str]] = {}
    if path.is_file():
        with contextlib.suppress(OSError):
            for window in reversed(list(itertools.islice(windows(path), _MOST_WINDOWS))):
                for lines in _messages(window.text):
                    found.setdefault(re.sub(r"[-+.\d\s]+", " ", lines[0].lower()), lines)
    kept = [lines for kind, lines in found.items() if "warning" not in kind] or [*found.values()]
    del kept[_MOST_MESSAGES // 2 : -_MOST_MESSAGES // 2]
    return [shortened(line) for lines in kept for line in lines]


def _messages(text: str) -> Iterator[list[str]]:
    """Yields each line that has an alarming word, with up to two lines that continue it."""
    lines = text.split("\n")
    lowered = text.lower()
    if not (alarms := [word for word in _ALARMS if word in lowered]):
        return
    alarm = re.compile("|".join(alarms))
    for index, line in enumerate(lowered.split("\n")):
        is_alarming = alarm.search(line) and alarm.search(_HARMLESS.sub("", line[:500]))
        if is_alarming and not _STACK_FRAME.match(lines[index]):
            message = [lines[index]]
            for below in lines[index + 1 : index + 3]:
                goes_on = _indent(below) > _indent(line) or message[-1].rstrip().endswith(":")
                if not (goes_on and below.strip()) or _STACK_FRAME.match(below):
                    break
                message.append(below)
            yield message


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def likely_causes(words: Iterable[str], bundle: Bundle, results: Collection[str]) -> Iterator[str]:
    """Yields notes on common causes of failure that only the driver can see.

    One such cause is a file that the command names, but that is not carried to the evaluation's
    folder.
    """
    nested = {os.path.basename(name): name for name in bundle.contents}
    for word in dict.fromkeys(words):
        name = Path(os.path.normpath(word)).as_posix()
        if os.path.isabs(word) or name in (*bundle.contents, *bundle.folders, *results, "."):
            continue
        if name in nested:
            yield f"In the evaluation's folder, {word} is at {nested[name]}."
        elif os.path.exists(word):
            yield f"{word} is not in the evaluation's folder. If it is input, add it to files."
    yield from bundle.oddities()
