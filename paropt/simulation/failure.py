"""The message of a failed attempt: the cause first, then what the program said of it."""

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
_OWN_LOGS = (".log", ".err", ".msg")
_MOST_WINDOWS = 12  # of a log that are searched for complaints; a shortened log has fewer
_MOST_COMPLAINTS = 6

_ALARMS = (
    *("error", "fatal", "fail", "abort", "diverg", "converge", "singular", "cannot", "can't"),
    *("could not", "unable", "invalid", "illegal", "exception", "signal", "not found", "no such"),
    *("too small", "too large", "denied", "out of memory", "licen", "warning"),
)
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
    """``source`` is the file that could not be read, if it is not standard output."""
    shorten_logs(folder)
    ran = [f"Command: {line}" for line in command_line(folder)[-1:]]
    return EvaluationError("\n".join([cause, *ran, *notes, *_printed(folder, source)]))


def after_time_out(folder: Path) -> str:
    """What to add to the message of a point that was killed; nothing if it ran no program."""
    with contextlib.suppress(OSError):
        if notes := [*folder.glob(COMMAND), *folder.glob(f"call-*/{COMMAND}")]:
            latest = max(notes, key=os.path.getmtime).parent
            return str(failure("", latest, ())).lstrip()
    return ""


def command_line(folder: Path) -> list[str]:
    """What was run there, a line for each step; nothing if the program has removed the note."""
    try:
        text = decode((folder / COMMAND).read_bytes())
    except OSError:
        return []
    return re.findall(r"""(?:'[^']*'|"'"|[^\n])+""", text)  # a quoted word may hold line ends


def _printed(folder: Path, source: object) -> Iterator[str]:
    counts = {STDOUT: 5, STDERR: 12} | ({str(source): 5} if source else {})
    own_logs = sorted(path.name for path in folder.glob("*") if path.suffix in _OWN_LOGS)
    for name in dict.fromkeys([*counts, *own_logs[:3]]):
        title = _TITLES.get(name, name)
        lines = [line for line in last_lines(folder / name, 500) if not _STACK_FRAME.match(line)]
        end = lines[-counts[name] :] if name in counts else []
        if earlier := [line for line in _complaints(folder / name) if line not in end]:
            yield from (f"In {title}:", *(f"    {line}" for line in earlier))
        if end:
            yield from (f"The end of {title}:", *(f"    {line}" for line in end))


def _complaints(path: Path) -> list[str]:
    """The first and the last lines that sound like a cause. Warnings count if nothing else does."""
    found: dict[str, list[str]] = {}
    if path.is_file():
        with contextlib.suppress(OSError):
            for window in reversed(list(itertools.islice(windows(path), _MOST_WINDOWS))):
                for lines in _messages(window.text):
                    found.setdefault(re.sub(r"[-+.\d\s]+", " ", lines[0].lower()), lines)
    kept = [lines for kind, lines in found.items() if "warning" not in kind] or [*found.values()]
    del kept[_MOST_COMPLAINTS // 2 : -_MOST_COMPLAINTS // 2]
    return [shortened(line) for lines in kept for line in lines]


def _messages(text: str) -> Iterator[list[str]]:
    """Each line with an alarming word, and up to two further indented ones that go on with it."""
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


def suspicions(words: Iterable[str], bundle: Bundle, results: Collection[str]) -> Iterator[str]:
    """Notes for a failure's message: common causes that only the driver can see."""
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
