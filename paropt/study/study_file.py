"""A checked study, and its translation into the arguments of ``minimize``.

Reading one runs none of the user's code, so it works where the objective could not be imported.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pydantic import ValidationError

import paropt
from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.errors import InputError, suggest
from paropt.goal import Cases, Limit
from paropt.goal.arguments import read_goal
from paropt.goal.cases import read_cases
from paropt.result import Result
from paropt.solvers.registry import by_name
from paropt.space import Space
from paropt.space.bounds import MOST_VARIABLES, read_space
from paropt.study import references
from paropt.study.case_table import read_case_table
from paropt.study.complaints import advice, complaints
from paropt.study.document import read_document
from paropt.study.imports import inside, load_function
from paropt.study.measurements import read_fits
from paropt.study.schema import COMMAND_KEYS, RunTable, SolverTable, Tables

_PASSED_ON = {
    "output",
    "maximize",
    "least_squares",
    "loss",
    "f_scale",
    "absolute_sigma",
    "timeout",
    "retries",
    "cache",
    "noisy",
    "vectorized",
    "memory",
}


def read_study(given: str | os.PathLike[str]) -> StudyFile:
    """``given`` is a study file, or a folder with a ``study.toml``."""
    path = Path(given).expanduser()
    if os.path.isdir(path):
        path /= "study.toml"
    if not os.path.exists(path):
        known = sorted(other.name for other in path.parent.glob("*.toml"))
        hint = suggest(path.name, known) if known else "`paropt init` writes one."
        raise InputError(f"There is no study file {path}. {hint}")
    document = read_document(path)
    variables = document.get("variables")
    if isinstance(variables, dict) and len(variables) > MOST_VARIABLES:
        raise InputError(
            f"{path}: [variables] has {len(variables):,} variables, and the limit is "
            f"{MOST_VARIABLES:,}. Describe the problem by fewer."
        )
    try:
        place, tables = Path(os.path.abspath(path)), Tables.model_validate(document)
        cases = tables.cases
        if isinstance(cases, str) and references.is_here("cases", cases, place.parent):
            cases = _cases(cases, place.parent)
        study = StudyFile(place, tables, cases)
        study.check()
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in complaints(error))) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return study


def _cases(given: Any, folder: Path) -> Any:
    return read_case_table(folder / Path(given).expanduser()) if isinstance(given, str) else given


@dataclasses.dataclass(frozen=True)
class StudyFile:
    path: Path
    """Absolute."""

    tables: Tables
    cases: Any = None
    """As ``minimize`` takes them; or the path of their sheet, if that is only on a cluster."""

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def title(self) -> str:
        """For people: a ``study.toml`` goes by its folder's name."""
        return (self.folder.name if self.name == "study" else "") or self.name

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def default_run_dir(self) -> Path:
        return self.folder / "runs" / self.name

    def check(self) -> None:
        if not self.tables.variables:
            raise InputError("[variables] is empty. Add a line such as x = [0.0, 1.0].")
        space, objective = self.space(), self.tables.objective
        references.check_fits(self.tables, self.folder)
        references.check_properties(self.tables)
        self._check_solver()
        if isinstance(self.cases, str):
            return
        goal, _ = read_goal(
            space,
            objective.output,
            self._limits(),
            maximize=objective.maximize,
            least_squares=objective.least_squares or bool(self.tables.fit),
            loss=objective.loss,
            f_scale=objective.f_scale,
            absolute_sigma=objective.absolute_sigma,
            formulas=self.tables.formulas,
            cases=read_cases(self.cases)[0],
        )
        references.check_names(self.tables, space, goal)

    def _check_solver(self) -> None:
        if ":" not in self.tables.solver.name:
            self._solver()

    def with_flags(self, solver: str | None = None, **flags: Any) -> StudyFile:
        """``flags`` override the keys of ``[run]``; ``None`` stands for a flag not given."""
        given = {key: value for key, value in flags.items() if value is not None}
        if "address" in given:
            given.setdefault("backend", "ray")
        elif given.get("backend", "ray") != "ray":
            given["address"] = None
        try:
            changes: dict[str, Any] = {"run": RunTable(**{**dict(self.tables.run), **given})}
        except ValidationError as error:
            fault = error.errors()[0]
            key = str(fault["loc"][0]) if fault["loc"] else "address"
            flag = f"--{key.replace('_', '-')} {given[key]}"
            raise InputError(f"{flag} cannot be used. {advice(fault)}") from None
        if solver is not None and solver.lower() != self.tables.solver.name.lower():
            changes["solver"] = SolverTable(name=solver)  # the file's options are another solver's
        study = dataclasses.replace(self, tables=self.tables.model_copy(update=changes))
        study._check_solver()
        return study

    def space(self) -> Space:
        bounds = {name: table.kind() for name, table in self.tables.variables.items()}
        return read_space(bounds, self._start())

    def _start(self) -> dict[str, Any]:
        return {name: v.start for name, v in self.tables.variables.items() if v.start is not None}

    def named_paths(self) -> list[str]:
        """The files and glob patterns that it names; with a Python file, the modules beside it."""
        table = self.tables.objective
        names = [table.stdin, *(fit.data for fit in self.tables.fit.values())]
        names += [self.tables.cases] if isinstance(self.tables.cases, str) else []
        for paths in (table.templates, table.files):
            names += paths.values() if isinstance(paths, dict) else paths
        functions = (table.python, table.gradient, table.postprocess, table.setup)
        for reference in (*functions, self.tables.solver.name):
            if reference and (source := reference.rpartition(":")[0].strip()).endswith(".py"):
                names.append(os.path.join(os.path.dirname(source), "*.py"))
        return [name for name in names if name]

    def run(self, **options: Any) -> Result:
        """``options`` are those of ``minimize`` that no study file holds, such as ``run_dir``."""
        for key in ("run_dir", "warm_start"):
            if options.get(key) is not None:
                options[key] = Path(options[key]).expanduser().absolute()
        with self.opened() as arguments:
            return optimize(Request(**{**arguments, **options}))

    @contextlib.contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """Enters the folder, imports the user's code and gives the arguments of a ``Request``."""
        objective, run, space = self.tables.objective, self.tables.run, self.space()
        given = _cases(self.cases, self.folder)
        cases, _ = read_cases(given)
        fits = read_fits(self.tables.fit, self.folder, cases)
        with inside(self.folder):
            yield {
                "objective": self._objective(space, cases),
                "gradient": objective.gradient and load_function(objective.gradient),
                "setup": objective.setup and load_function(objective.setup),
                "bounds": space.variables,
                "x0": self._start() or None,
                "formulas": self.tables.formulas,
                "constraints": self._limits(),
                "cases": given,
                "fits": fits,
                "solver": self._solver(),
                "backend": self._backend(),
                "name": self.title,
                **{key: getattr(objective, key) for key in _PASSED_ON},
                **run.model_dump(exclude={"backend", "address"}),
            }

    def _limits(self) -> dict[str, Limit]:
        return {name: table.limit() for name, table in self.tables.constraints.items()}

    @property
    def _is_on_ray(self) -> bool:
        return self.tables.run.backend == "ray" or self.tables.run.address is not None

    def _objective(self, space: Space, cases: Cases) -> Callable[..., Any]:
        table = self.tables.objective
        if table.python is not None:
            return load_function(table.python)
        options = {key: getattr(table, key) for key in COMMAND_KEYS}
        options["postprocess"] = table.postprocess and load_function(table.postprocess)
        options["outputs"] = {
            name: output.model_dump(by_alias=True) for name, output in table.outputs.items()
        }
        command = paropt.Command(**options)
        references.check_placeholders(self.tables, space, cases, command.placeholders)
        if not self._is_on_ray and (missing := command.missing_program()):
            raise InputError(missing)
        return command

    def _solver(self) -> Any:
        name, options = self.tables.solver.name, self.tables.solver.model_extra
        if ":" not in name:
            return by_name(name, options)
        if options:
            raise InputError(f"[solver] has the option {next(iter(options))!r}; {name} takes none.")
        return load_function(name)

    def _backend(self) -> Any:
        if not self._is_on_ray:
            return self.tables.run.backend or "processes"
        needs = self.tables.objective.model_dump(
            include={"cpus", "gpus", "resources", "patience"}, exclude_none=True
        )
        return paropt.Ray(address=self.tables.run.address, **needs)
