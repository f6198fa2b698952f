"""``Command`` makes a program with its input files into an objective.

One evaluation writes the files into a fresh folder, runs each step there, and reads the outputs.
"""

from __future__ import annotations

import copy
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from paropt.errors import EvaluationError, InputError, warn
from paropt.evaluation import ATTEMPT, Evaluation, current_evaluation
from paropt.simulation import arguments
from paropt.simulation.bundle import Bundle, Sources
from paropt.simulation.failure import failure, likely_causes
from paropt.simulation.output import Output
from paropt.simulation.outputs.reading import Value, read
from paropt.simulation.process import (
    Watch,
    execute,
    shell_line,
    shorten_logs,
    why_not_executable,
    why_not_found,
)
from paropt.simulation.repeats import StepCopies, repeated
from paropt.simulation.template import (
    ID,
    SEED,
    Template,
    check_expressions,
    check_placeholders,
    values_of,
    warn_of_unused,
)
from paropt.system.process_tree import ending, guarded
from paropt.text.formatting import listed, one_line


class Command:
    """An objective that runs a program in a fresh folder, and reads numbers from its output.

    The files are read when the object is made, relative to the working folder. They travel to the
    workers with the object.

    Args:
        command: A string, split like a shell's words, or a list, taken as it is. No shell runs.
        templates: Files in which ``{{name}}`` or ``{{name:12.5E}}`` is replaced, as it is in the
            command and in ``env``. So are ``{{evaluation.id}}`` and ``{{evaluation.seed}}``,
            and in a run with cases ``{{case}}`` and the likes of ``{{case.speed}}``.
        files: Files and folders that are copied as they are. Like ``templates``, it may be a dict
            from the name in the evaluation's folder to the source.
        outputs: An ``Output`` by name. With none, the value is the last number on standard output.
        ok_exit_codes: Any other code fails the evaluation.
        env: Environment variables to add.
        postprocess: ``f(outputs, work_dir)``, which returns a number or a dict of them.
        stdin: The template or file to give as standard input. By default, that is empty.
        keep_folders: Keep every evaluation's folder, not only the best and the failed ones.
        steps: Several commands in place of ``command``. They run in turn, in one folder and each
            with ``stdin``, and the first failure ends the point.
        fail_if: Plain texts. One of them on standard output or error fails the evaluation,
            whatever the exit code.
    """

    _copies_steps = False

    def __init__(
        self,
        command: str | Sequence[Any] | None = None,
        templates: Sources = (),
        files: Sources = (),
        outputs: Mapping[str, Output | Mapping[str, Any]] | None = None,
        ok_exit_codes: Iterable[int] = (0,),
        env: Mapping[str, Any] | None = None,
        postprocess: Callable[[dict[str, Any], Path], Any] | None = None,
        *,
        stdin: str | os.PathLike[str] | None = None,
        keep_folders: bool = False,
        steps: Sequence[str | Sequence[Any]] | None = None,
        fail_if: str | Iterable[str] = (),
    ) -> None:
        if postprocess is not None and not callable(postprocess):
            raise InputError(f"postprocess is {postprocess!r}. Give a function.")
        self._steps, self._env = arguments.steps(command, steps), arguments.environment(env)
        self._fail_if = arguments.fail_if(fail_if)
        self.outputs = arguments.outputs(outputs)
        self._ok_exit_codes = arguments.exit_codes(ok_exit_codes)
        self.postprocess, self.keep_folders = postprocess, bool(keep_folders)
        results = [str(output.file) for output in self.outputs.values() if output.file]
        self._bundle = Bundle(templates, files, results)
        self.templates = self._bundle.templates
        for words in self._steps:
            words[0] = arguments.program(words[0], self._bundle)
        self._stdin = arguments.standard_input(stdin, self._bundle)
        parameters = [word for words in self._steps for word in words[1:]]
        self._notes = list(likely_causes(parameters, self._bundle, results))
        self._step_templates = [[Template(w, "the command") for w in s] for s in self._steps]
        self._env_templates = {k: Template(v, f"env {k}") for k, v in self._env.items()}
        texts = [word for words in self._step_templates for word in words]
        texts += [*self._env_templates.values(), *self.templates.values()]
        self._fields = [field for text in texts for field in text.fields]
        self._expressions = [expression for text in texts for expression in text.expressions]
        self.placeholders = frozenset(field.name for field in self._fields) - {ID, SEED}
        """The names in the placeholders, which a point must give values for."""

    def __repr__(self) -> str:
        return f"Command(steps={self._steps})" if self._steps[1:] else f"Command({self._steps[0]})"

    @property
    def text(self) -> str:
        """The steps on one line, as one would type them in a shell."""
        return " && ".join(one_line(shell_line(words, self._stdin)) for words in self._steps)

    def __call__(self, point: Mapping[str, Any] | Sequence[float]) -> Any:
        """Evaluates one point, and returns a number or, with ``outputs``, a dict of them.

        The items of a list are named x0, x1 and so on, and the fields of a nested dict are named
        ``outer.inner``. Outside a run, a failure raises a ``ParoptError``, and the folder that the
        error names is kept.
        """
        if (attempt := ATTEMPT.get()) is not None:
            values = values_of(point, current_evaluation(), self._fields, self._expressions)
            return self._evaluate(values, attempt.new_folder(), attempt.workspace().mark)
        values = values_of(point, Evaluation(id=0, seed=1), self._fields, self._expressions)
        with guarded() as (scratch, mark):
            folder = scratch / "point"
            folder.mkdir()
            try:
                return self._evaluate(values, folder, mark)
            except EvaluationError as error:
                kept = shutil.move(folder, tempfile.mkdtemp(prefix="paropt-kept-"))
                raise EvaluationError(f"{error}\nIts folder is kept in {kept}") from None

    def _evaluate(self, values: Mapping[str, Any], folder: Path, mark: str) -> Any:
        """Evaluates in an empty folder.

        ``mark`` is the environment variable by which the program's processes are found and killed
        if this process dies.
        """
        steps = [[word.fill(values) for word in words] for words in self._step_templates]
        env = {name: template.fill(values) for name, template in self._env_templates.items()}
        self._bundle.write(folder, values)
        if self.postprocess is not None:
            self._bundle.backdate(folder)
        try:
            self._run(steps, folder, {**env, mark: "1"})
            outputs = {name: self._read(name, folder) for name in self.outputs}
            if self.postprocess is None:
                return outputs or self._read(None, folder)
            if stale := self._bundle.overwritten(folder):
                warn(
                    f"The program overwrites {listed(stale)}, which files brings along. Where it "
                    "does not, postprocess would read the old copy. Keep results out of files."
                )
            return self.postprocess(outputs, folder)
        finally:
            shorten_logs(folder)

    def _run(self, steps: list[list[str]], folder: Path, env: Mapping[str, str]) -> None:
        """Runs the steps in turn, and raises ``EvaluationError`` at the first that fails."""
        watch = Watch(folder, self._fail_if)
        copies = StepCopies(folder, self._outputs_to_read) if self._copies_steps else None
        for index, words in enumerate(steps):
            name = os.path.basename(words[0])
            name += f" (step {index + 1} of {len(steps)})" if steps[1:] else ""
            if self._is_built(index) and not shutil.which(folder / words[0]):
                raise failure(f"{name} was not built by the steps before it.", folder, self._notes)
            code = execute(words, folder, env, self._stdin, watch)
            if verdict := watch.search():
                raise failure(f"{name} {verdict}", folder, self._notes)
            if code not in self._ok_exit_codes:
                raise failure(f"{name} {ending(code)}.", folder, self._notes)
            if copies is not None:
                copies.take(index)

    @property
    def _outputs_to_read(self) -> Mapping[str, Output]:
        return self.outputs or ({} if self.postprocess else {"the value": Output()})

    def copying_steps(self) -> Command:
        """Returns a copy that records what each step writes, for ``repeat_warnings``."""
        twin = copy.copy(self)
        twin._copies_steps = bool(self._steps[1:])
        return twin

    def repeat_warnings(self, folder: Path) -> list[str]:
        """Returns a warning for each output that several steps wrote in this folder."""
        programs = [words[0] for words in self._steps]
        return [
            f"Several steps ({listed(list(map(str, steps)))}) printed or wrote "
            f"{'the table of ' * (self._outputs_to_read[name].way == 'table')}{name!r}, and only "
            "the last is read. If the steps are load cases or conditions, make them [cases]: each "
            "then runs on its own, and a limit holds in all."
            for name, steps in repeated(folder, self._outputs_to_read, programs)
        ]

    def _is_built(self, step: int) -> bool:
        """Whether the step's program is not carried, and so must come from an earlier step."""
        program = self._steps[step][0]
        return step > 0 and program.startswith("./") and program[2:] not in self._bundle.contents

    def _read(self, name: str | None, folder: Path) -> Value:
        """Reads the named output, or with ``None`` the last number on standard output."""
        output = Output() if name is None else self.outputs[name]
        try:
            return read(output, folder).value
        except EvaluationError as error:
            what = "The value" if name is None else f"The output {name!r}"
            cause = f"{what} cannot be read from {output.file or 'standard output'}: {error}"
            raise failure(cause, folder, self._notes, output.file) from None

    def check_variables(
        self,
        names: Sequence[str],
        derived: Collection[str] = (),
        used: Collection[str] | None = None,
    ) -> None:
        """Checks, before any worker starts, that the variables and the placeholders fit.

        Args:
            names: The variables.
            derived: The other names that a point will have: formulas, and the fields of choices.
            used: The variables that formulas read. If that is not known, a formula may read any.
        """
        check_placeholders(self._fields, [*names, *derived])
        check_expressions(self._expressions, [*names, *derived])
        if used is None:
            has_formula = any(name in self.placeholders for name in derived if "." not in name)
            used = names if has_formula else ()
        warn_of_unused(self._fields, names, used)
        if missing := self.missing_program():
            warn(f"{missing} That does no harm if the workers' machines have it.")

    def encoding_warnings(self) -> list[str]:
        """Returns a warning for each template whose encoding or line ends may trouble a program."""
        return self._bundle.oddities()

    def missing_program(self) -> str | None:
        """Says why a step's program cannot be run on this machine, or returns ``None``."""
        return next(filter(None, map(self._why_missing, range(len(self._steps)))), None)

    def _why_missing(self, step: int) -> str | None:
        program = self._steps[step][0]
        name = program.removeprefix("./")
        if self._step_templates[step][0].fields or self._is_built(step):
            return None
        if name != program and name in self._bundle.contents:
            return None if self._bundle.is_runnable(name) else why_not_executable(program)
        return why_not_found(program, {**os.environ, **self._env})

    def fingerprint(self) -> dict[str, object]:
        """Returns all that decides the command's values, for a resumed run to compare.

        The keys are words for messages. Nothing in the result differs between machines. An argument
        that earlier releases lack is listed only if it is used, so that their runs still resume.
        """
        outputs = {name: output.fingerprint() for name, output in sorted(self.outputs.items())}
        first, *later = self._steps
        return {
            "the command": [*first, self._stdin],
            **({"the steps": repr(later)} if later else {}),
            **({"fail_if": repr(self._fail_if)} if self._fail_if else {}),
            "env": repr(sorted((k, v) for k, v in self._env.items() if not os.path.isabs(v))),
            "the outputs": repr(outputs),
            "ok_exit_codes": repr(sorted(self._ok_exit_codes)),
            "postprocess": self.postprocess,
            "the list of templates and files": repr(
                [sorted(self.templates), sorted(self._bundle.contents)]
            ),
            **{f"the file {name}": data for name, data in self._bundle.contents.items()},
        }
