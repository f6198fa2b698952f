"""``Output``: where a simulator leaves a number."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

from paropt.errors import InputError

_WAYS = ("after", "regex", "json")


@dataclass(frozen=True)
class Output:
    """One number in a file, found in at most one way; with none, it is the file's last number.

    With several matches, the last one counts.

    Args:
        file: A path in the evaluation's folder. By default, standard output.
        after: The label just before the number. Spacing may differ, and ``=`` or ``:`` may follow.
        regex: A pattern whose first group, or group named ``value``, is the number.
        json: A key, or a path of keys and indices such as ``"results.modes[0].hz"``.
        decimal: ``","`` for a program that prints decimal commas.
    """

    file: str | os.PathLike[str] | None = None
    after: str | None = None
    regex: str | re.Pattern[str] | None = None
    json: str | None = None
    decimal: str = "."

    def __post_init__(self) -> None:
        ways = [way for way in _WAYS if getattr(self, way) is not None]
        if len(ways) > 1:
            raise InputError(f"An output has both {ways[0]} and {ways[1]}. Keep one of them.")
        for name in ("file", *ways):
            value = getattr(self, name)
            text = os.fspath(value) if isinstance(value, os.PathLike) else value
            text = text.pattern if name == "regex" and isinstance(text, re.Pattern) else text
            if value is not None and not (isinstance(text, str) and text.strip()):
                raise InputError(f"An output has {name}={value!r}. Give some text.")
        if self.decimal not in (".", ","):
            raise InputError(f'An output has decimal={self.decimal!r}. Give "." or ",".')
        if self.file is not None:
            file = os.path.normpath(self.file).replace(os.sep, "/")
            if os.path.isabs(file) or file.split("/")[0] in (".", ".."):
                raise InputError(
                    f"The output file {os.fspath(self.file)} is outside the evaluation's own "
                    "folder, where workers would overwrite each other. Give a relative path in it."
                )
            object.__setattr__(self, "file", file)
        if isinstance(self.regex, str):
            try:
                re.compile(self.regex)
            except re.error as error:
                raise InputError(f"The regex {self.regex!r} is not valid: {error}.") from None
