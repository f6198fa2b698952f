"""``Command``: a program with its input files, as an objective."""

from __future__ import annotations

import dataclasses
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from paropt.errors import EvaluationError, InputError, warn
from paropt.evaluation import ATTEMPT, Evaluation, Simulation, current_evaluation
from paropt.simulation import arguments
from paropt.simulation.bundle import Bundle, Sources
from paropt.simulation.failure import failure, suspicions
from paropt.simulation.output import Output
from paropt.simulation.outputs.reading import read
from paropt.simulation.process import execute, shorten_logs
from paropt.simulation.template import Template
from paropt.simulation.variables import check_placeholders, unused, values_of
from paropt.simulation.words import not_runnable, why_not_found, words_of
from paropt.system.exit_codes import ending
from paropt.system.process_tree import guarded


class Command(Simulation):
    """Runs a program for each point, in a fresh folder, and reads numbers from what it leaves.

    The files are read now, relative to the working folder, and travel with the object.

    Args:
        command: A string, split like a shell's words, or a list, taken as it is. No shell runs.
        templates: Files in which ``{{name}}`` or ``{{name:12.5E}}`` is replaced, as it is in the
            command and in ``env``. So are ``{{evaluation.id}}`` and ``{{evaluation.seed}}``.
        files: Files and folders that are copied as they are. Like ``templates``, it may be a dict
            from the name in the evaluation's folder to the source.
        outputs: An ``Output`` by name. With none, the value is the last number on standard output.
        ok_exit_codes: Any other code fails the evaluation.
        env: Environment variables to add.
        postprocess: ``f(outputs, work_dir)``, which returns a number or a dict of them.
        stdin: The template or file to give as standard input. By default, that is empty.
        keep_folders: Keep every evaluation's folder, not only the best and the failed ones.
    """

    def __init__(
        self,
        command: str | Sequence[Any],
        templates: Sources = (),
        files: Sources = (),
        outputs: Mapping[str, Output | Mapping[str, Any]] | None = None,
        ok_exit_codes: Iterable[int] = (0,),
        env: Mapping[str, Any] | None = None,
        postprocess: Callable[[dict[str, float], Path], Any] | None = None,
        *,
        stdin: str | os.PathLike[str] | None = None,
        keep_folders: bool = False,
    ) -> None:
        if postprocess is not None and not callable(postprocess):
            raise InputError(f"postprocess is {postprocess!r}. Give a function.")
        self._words, self._env = words_of(command), arguments.environment(env)
        self.outputs = arguments.outputs(outputs)
        self._ok_exit_codes = arguments.exit_codes(ok_exit_codes)
        self.postprocess, self.keep_folders = postprocess, bool(keep_folders)
        results = [str(output.file) for output in self.outputs.values() if output.file]
        self._bundle = Bundle(templates, files, results)
        self.templates = self._bundle.templates
        self._words[0] = arguments.program(self._words[0], self._bundle)
        self._stdin = arguments.standard_input(stdin, self._bundle)
        self._notes = list(suspicions(self._words[1:], self._bundle, results))
        self._word_templates = [Template(word, "the command") for word in self._words]
        self._env_templates = {k: Template(v, f"env {k}") for k, v in self._env.items()}
        texts = (*self._word_templates, *self._env_templates.values())
        self._fields = [f for t in (*texts, *self.templates.values()) for f in t.fields]

    def __repr__(self) -> str:
        return f"Command({self._words!r})"

    def __call__(self, point: Mapping[str, Any] | Sequence[float]) -> Any:
        """A number, or with ``outputs`` a dict of them. A list's items are named x0, x1, ...

        Outside a run, a failure raises a ``ParoptError`` that names the folder, which is kept.
        """
        if (attempt := ATTEMPT.get()) is not None:
            values = values_of(point, current_evaluation(), self._fields)
            return self._evaluate(values, attempt.new_folder(), attempt.workspace().mark)
        values = values_of(point, Evaluation(id=0, seed=1), self._fields)
        with guarded() as (scratch, mark):
            folder = scratch / "point"
            folder.mkdir()
            try:
                return self._evaluate(values, folder, mark)
            except EvaluationError as error:
                kept = shutil.move(folder, tempfile.mkdtemp(prefix="paropt-kept-"))
                raise EvaluationError(f"{error}\nIts folder is kept in {kept}") from None

    def _evaluate(self, values: Mapping[str, Any], folder: Path, mark: str) -> Any:
        words = [template.fill(values) for template in self._word_templates]
        env = {name: template.fill(values) for name, template in self._env_templates.items()}
        self._bundle.write(folder, values)
        try:
            code = execute(words, folder, {**env, mark: "1"}, self._stdin)
            if code not in self._ok_exit_codes:
                cause = f"{os.path.basename(words[0])} {ending(code)}."
                raise failure(cause, folder, self._notes)
            outputs = {name: self._read(name, folder) for name in self.outputs}
            if self.postprocess is not None:
                return self.postprocess(outputs, folder)
            return outputs or self._read(None, folder)
        finally:
            shorten_logs(folder)

    def _read(self, name: str | None, folder: Path) -> float:
        output = Output() if name is None else self.outputs[name]
        try:
            return read(output, folder).value
        except EvaluationError as error:
            what = "The value" if name is None else f"The output {name!r}"
            cause = f"{what} cannot be read from {output.file or 'standard output'}: {error}"
            raise failure(cause, folder, self._notes, output.file) from None

    def check_variables(self, names: Sequence[str]) -> None:
        check_placeholders(self._fields, names)
        if idle := unused(self._fields, names):
            warn(idle)
        if missing := self.missing_program():
            warn(f"{missing} That does no harm if the workers' machines have it.")

    def missing_program(self) -> str | None:
        """Why the program cannot be run on this machine; ``None`` if it can."""
        program, name = self._words[0], self._words[0].removeprefix("./")
        if self._word_templates[0].fields:
            return None
        if name != program and name in self._bundle.contents:
            return None if self._bundle.is_runnable(name) else not_runnable(program)
        return why_not_found(program, {**os.environ, **self._env})

    def fingerprint(self) -> dict[str, object]:
        outputs = {
            name: [getattr(part, "pattern", part) for part in dataclasses.astuple(output)]
            for name, output in sorted(self.outputs.items())
        }
        return {
            "the command": [*self._words, self._stdin],
            "env": repr(sorted((k, v) for k, v in self._env.items() if not os.path.isabs(v))),
            "the outputs": repr(outputs),
            "ok_exit_codes": repr(sorted(self._ok_exit_codes)),
            "postprocess": self.postprocess,
            "the list of templates and files": repr(
                [sorted(self.templates), sorted(self._bundle.contents)]
            ),
            **{f"the file {name}": data for name, data in self._bundle.contents.items()},
        }
