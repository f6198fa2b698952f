"""The arguments and flags that several commands share."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer


def option(names: str, metavar: str, help: str) -> Any:
    """Declares a flag that takes a value. ``names`` holds its spellings, as in "--output -o"."""
    return typer.Option(*names.split(), metavar=metavar, help=help, show_default=False)


StudyFile = Annotated[
    Path, typer.Argument(metavar="STUDY", help="A study file, or a folder with a study.toml.")
]
Backend = Annotated[
    str | None, option("--backend", "NAME", "Where evaluations run: processes, serial or ray.")
]
Address = Annotated[
    str | None, option("--address", "HOST:PORT", "Evaluate on the running Ray with this head.")
]
Fresh = Annotated[
    bool, typer.Option("--fresh", help="Start again, and keep the old run in a subfolder.")
]
AcceptChanges = Annotated[
    bool, typer.Option("--accept-changes", help="Resume although the objective has changed.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]

Overrides: TypeAlias = dict[str, Any]
"""The flags of ``_OVERRIDES`` that the user gave, as keywords for ``StudyFile.with_flags``."""

_OVERRIDES = {
    "workers": Annotated[int | None, option("--workers", "N", "Run N evaluations at once.")],
    "width": Annotated[int | None, option("--width", "N", "Plan rounds of N points.")],
    "max_evals": Annotated[int | None, option("--max-evals", "N", "Stop after N evaluations.")],
    "max_time": Annotated[float | None, option("--max-time", "SECONDS", "Stop after this long.")],
    "target": Annotated[float | None, option("--target", "VALUE", "Stop at a value this good.")],
    "stall": Annotated[
        int | None, option("--stall", "N", "Stop after N rounds with no real gain.")
    ],
    "seed": Annotated[
        int | None, option("--seed", "N", "The same seed and width give the same run.")
    ],
    "asynchronous": Annotated[
        bool | None,
        typer.Option(
            "--asynchronous/--no-asynchronous",
            help="Keep every worker busy. The same seed then no longer gives the same run.",
            show_default=False,
        ),
    ],
    "solver": Annotated[
        str | None, option("--solver", "NAME", "The method, such as auto, cmaes or gcdvsbi.")
    ],
}
"""The flags with which both ``run`` and ``submit`` override the study file."""


def with_overrides(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags of ``_OVERRIDES``, which it receives as the dict ``overrides``.

    Typer makes a flag of each parameter in a function's signature. So the wrapper's signature has
    one parameter for each shared flag, in the place of ``overrides``.
    """

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _OVERRIDES}
        command(**arguments, overrides={k: v for k, v in flags.items() if v is not None})

    keyword = inspect.Parameter.KEYWORD_ONLY
    shared = [
        inspect.Parameter(name, keyword, default=None, annotation=flag)
        for name, flag in _OVERRIDES.items()
    ]
    parameters: list[inspect.Parameter] = []
    for own in inspect.signature(command, eval_str=True).parameters.values():
        parameters += shared if own.name == "overrides" else [own.replace(kind=keyword)]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
