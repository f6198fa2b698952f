"""The arguments and flags that several commands take. Those of ``[run]`` override the file."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer


def _option(name: str, value: str, help: str) -> Any:
    return typer.Option(name, metavar=value, help=help, show_default=False)


StudyFile = Annotated[
    Path, typer.Argument(metavar="STUDY", help="A study file, or a folder with a study.toml.")
]
RunDir = Annotated[
    Path | None,
    _option("--run-dir", "DIR", "Where the run is stored; by default runs/NAME beside NAME.toml."),
]
Backend = Annotated[str | None, _option("--backend", "NAME", "processes, serial or ray.")]
Address = Annotated[str | None, _option("--address", "HOST:PORT", "A running Ray to attach to.")]
Workers = Annotated[int | None, _option("--workers", "N", "How many evaluations run at once.")]
Width = Annotated[int | None, _option("--width", "N", "How many points the solver plans for.")]
MaxEvals = Annotated[int | None, _option("--max-evals", "N", "The budget of evaluations.")]
MaxTime = Annotated[float | None, _option("--max-time", "SECONDS", "Stop after this long.")]
Target = Annotated[float | None, _option("--target", "VALUE", "Stop at a value this good.")]
Seed = Annotated[int | None, _option("--seed", "N", "With the width, it fixes the run.")]
Solver = Annotated[str | None, _option("--solver", "NAME", "Such as auto, cmaes or gcdvsbi.")]
Stall = Annotated[int | None, _option("--stall", "N", "Stop after N rounds with no real gain.")]
Asynchronous = Annotated[
    bool | None,
    typer.Option(
        "--asynchronous/--no-asynchronous",
        help="Keep every worker busy; the seed then no longer fixes the run.",
        show_default=False,
    ),
]
WarmStart = Annotated[
    Path | None, _option("--warm-start", "PATH", "Begin from an earlier run folder or CSV file.")
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Start again; the old run is set aside.")]
AcceptChanges = Annotated[
    bool, typer.Option("--accept-changes", help="Resume although the objective has changed.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]

Overrides: TypeAlias = dict[str, Any]
"""Those of the flags below that were given, as the keywords of ``StudyFile.with_flags``."""

_OVERRIDES = {
    "workers": Workers,
    "width": Width,
    "max_evals": MaxEvals,
    "max_time": MaxTime,
    "target": Target,
    "stall": Stall,
    "seed": Seed,
    "asynchronous": Asynchronous,
    "solver": Solver,
}


def with_overrides(command: Callable[..., None]) -> Callable[..., None]:
    """Puts the flags that ``run`` and ``submit`` share in place of the parameter ``overrides``."""

    @functools.wraps(command)
    def gathering(**arguments: Any) -> None:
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
    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathering
