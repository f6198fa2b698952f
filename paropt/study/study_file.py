"""``StudyFile`` is a study that has been read and checked. It provides the arguments of a run.

Reading a study runs none of the user's code, so it works on a machine where the objective cannot be
imported, as when a job is submitted to a cluster. The outputs of a Python function are therefore
unknown here, and the goal checks them at the first point.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from pydantic import ValidationError

import paropt
from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.errors import InputError, suggest
from paropt.goal import Cases, Formulas, Goal, Limit
from paropt.goal.arguments import read_goal
from paropt.goal.cases import read_cases
from paropt.result import Result
from paropt.solvers.registry import by_name
from paropt.space import Space
from paropt.space.bounds import read_space
from paropt.study.case_table import read_case_table
from paropt.study.document import advice, read_tables
from paropt.study.imports import inside, load_function
from paropt.study.measurements import read_fits
from paropt.study.schema import COMMAND_KEYS, RunTable, SolverTable, Tables
from paropt.text.decoding import suggest_file
from paropt.text.formatting import listed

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
"""The keys of ``[objective]`` that become arguments of the run unchanged."""


def read_study(given: str | os.PathLike[str]) -> StudyFile:
    """Reads and checks a study file, or the ``study.toml`` in a folder."""
    path = Path(given).expanduser()
    if os.path.isdir(path):
        path /= "study.toml"
    if not os.path.exists(path):
        hint = suggest_file(path, "*.toml", "`paropt init` writes one.")
        raise InputError(f"There is no study file {path}. {hint}")
    absolute, tables = Path(os.path.abspath(path)), read_tables(path)
    try:
        cases = tables.cases
        if isinstance(cases, str) and _is_here("cases", cases, absolute.parent):
            cases = _cases(cases, absolute.parent)
        study = StudyFile(absolute, tables, cases)
        study.check()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return study


def _cases(given: Any, folder: Path) -> Any:
    """Reads the cases from their sheet if ``given`` is a path, and otherwise returns ``given``."""
    return read_case_table(folder / Path(given).expanduser()) if isinstance(given, str) else given


@dataclasses.dataclass(frozen=True)
class StudyFile:
    path: Path
    """The absolute path of the file."""

    tables: Tables
    cases: Any = None
    """The cases as ``minimize`` takes them, or the path of a sheet that is only on a cluster."""

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def title(self) -> str:
        """The name that people see. A file named ``study.toml`` goes by the name of its folder."""
        return (self.folder.name if self.name == "study" else "") or self.name

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def default_run_dir(self) -> Path:
        return self.folder / "runs" / self.name

    def check(self) -> None:
        """Raises ``InputError`` for any fault that shows without running the user's code."""
        if not self.tables.variables:
            raise InputError("[variables] is empty. Add a line such as x = [0.0, 1.0].")
        space, objective = self.space(), self.tables.objective
        _check_fits(self.tables, self.folder)
        _check_properties(self.tables)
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
        _check_names(self.tables, space, goal)

    def _check_solver(self) -> None:
        """Checks a built-in solver's name and options. A solver of the user's is not imported."""
        if ":" not in self.tables.solver.name:
            self._solver()

    def with_flags(self, solver: str | None = None, **flags: Any) -> StudyFile:
        """Returns a copy in which flags override the solver and the keys of ``[run]``.

        A flag whose value is ``None`` was not given.
        """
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
            changes["solver"] = SolverTable(name=solver)  # This drops the old solver's options.
        study = dataclasses.replace(self, tables=self.tables.model_copy(update=changes))
        study._check_solver()
        return study

    def space(self) -> Space:
        bounds = {name: table.kind() for name, table in self.tables.variables.items()}
        return read_space(bounds, self._start())

    def _start(self) -> dict[str, Any]:
        return {name: v.start for name, v in self.tables.variables.items() if v.start is not None}

    def named_paths(self) -> list[str]:
        """Returns the paths and glob patterns of all files that the study needs.

        A Python file is covered by a pattern for its folder, since it may import its neighbours.
        """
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
        """Optimizes. ``options`` are further arguments of ``minimize``, such as ``run_dir``."""
        for key in ("run_dir", "warm_start"):
            if options.get(key) is not None:
                options[key] = Path(options[key]).expanduser().absolute()
        with self.opened() as arguments:
            return optimize(Request(**{**arguments, **options}))

    @contextlib.contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """Enters the folder, imports the user's code, and yields the arguments of a run."""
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
        _check_placeholders(self.tables, space, cases, command.placeholders)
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


# Checking the names across tables -----------------------------------------------------------------


def _is_here(key: str, name: str, folder: Path) -> bool:
    """Whether a file that the study names is on this machine.

    A missing file is an error, unless its path is absolute, because it may then be on a cluster's
    storage.
    """
    path = Path(name).expanduser()
    if not path.is_absolute() and not os.path.isfile(folder / path):
        hint = suggest_file(folder / path, "*.*")
        raise InputError(f"{key}: there is no file {folder / path}. {hint}")
    return os.path.isfile(folder / path)


def _check_fits(tables: Tables, folder: Path) -> None:
    objective = tables.objective
    if tables.fit and (objective.output is not None or objective.maximize):
        key = "maximize" if objective.maximize else "output"
        raise InputError(
            f"[objective] has {key}, but a fit minimizes the sum of squares of what the [fit.NAME] "
            f"tables name. Remove {key}."
        )
    for name, fit in tables.fit.items():
        _is_here(f"[fit.{name}] data", fit.data, folder)
        if fit.by is not None and tables.cases is None:
            raise InputError(
                f"[fit.{name}] by says which case a row belongs to, and the study has no cases. "
                "Add [cases], or pick the rows to fit with rows."
            )


def _check_names(tables: Tables, space: Space, goal: Goal) -> None:
    """Checks that each name which the goal uses is an output of the command, or a formula."""
    objective, fields = tables.objective, set(space.field_names())
    if (
        objective.python
        or objective.postprocess
        or (goal.is_plain and not (objective.outputs or tables.fit))
    ):
        return
    outputs = list(objective.outputs) or [goal.bare_name]
    for name in tables.formulas.keys() & outputs:
        raise InputError(f"[formulas] {name} has the name of an output. Rename one of them.")
    if objective.output is None and outputs[1:] and not tables.fit:
        role = "with the residuals" if objective.least_squares else "to optimize"
        raise InputError(f'[objective]: Name the output {role}, as in output = "{outputs[0]}".')
    known = dict.fromkeys([*outputs, *goal.formulas.written])
    for place, name in _uses(tables, goal):
        if name in known or goal.cases.split(name)[0] in known:
            continue
        if name in fields:
            raise InputError(
                f"{place} {name!r}, which is a variable and no output. Change its bounds, or "
                f'name it under [formulas], as in my_{name.replace(".", "_")} = "{name}".'
            )
        hint = suggest(name, [*known, *(space.names if "[formulas]" in place else ())])
        if name.partition(".")[0] in known and goal.cases:
            hint = suggest(name, goal.cases.of_each(name.partition(".")[0]))
        elif not objective.outputs:
            hint = "Say under [objective.outputs] where each output is found."
        raise InputError(f"{place} {name!r}, and there is no such output or formula. {hint}")


def _uses(tables: Tables, goal: Goal) -> Iterator[tuple[str, str]]:
    """Yields each name that must be an output or a formula, with the words for its place."""
    yield from (("[objective] output names", name) for name in goal.names if name is not None)
    for name, formula in goal.formulas.outputs_used().items():
        yield f"[formulas] {formula} uses", name
    yield from (("[constraints] limits", name) for name in tables.constraints)
    for name, fit in tables.fit.items():
        yield f"[fit.{name}] fits", name
        if fit.at is not None:
            yield f"[fit.{name}] at.output names", fit.at.output


def _check_placeholders(
    tables: Tables, space: Space, cases: Cases, placeholders: Collection[str]
) -> None:
    """Refuses a placeholder for a formula that needs an output, or for a missing property.

    ``Command`` itself checks the other placeholders.
    """
    fields = set(space.field_names())
    formulas = Formulas(tables.formulas, fields, cases)
    for name in sorted(set(placeholders) - fields - set(formulas.derived)):
        if name in formulas.texts:
            used = listed([repr(output) for output in formulas.only([name]).outputs_used()])
            raise InputError(
                f"The placeholder {{{{{name}}}}} is a formula that uses {used}, which is no "
                "variable. Before the program has run, a formula can use only variables."
            )
        _check_property(tables, f"The placeholder {{{{{name}}}}}", *name.rpartition(".")[::2])


def _check_properties(tables: Tables) -> None:
    """Checks the properties of choices that formulas use, such as ``material.E``."""
    for name, text in tables.formulas.items():
        for variable, key in re.findall(r"\b([^\W\d]\w*)\.(\w+)", text):
            _check_property(tables, f"[formulas] {name}", variable, key)


def _check_property(tables: Tables, user: str, variable: str, key: str) -> None:
    """Checks that every choice of the variable has the property ``key``, which ``user`` needs."""
    choices = tables.variables[variable].choices if variable in tables.variables else None
    if not isinstance(choices, dict):
        return
    properties = {n: value if isinstance(value, dict) else {} for n, value in choices.items()}
    if lacking := [name for name, own in properties.items() if key not in own]:
        known = [other for own in properties.values() for other in own]
        hint = (
            suggest(key, known) if known and key not in known else f"Add it to {listed(lacking)}."
        )
        raise InputError(f"{user} needs {key} in each choice of {variable}. {hint}")
