"""Calls the user's code on a chunk, and turns what it returns or raises into plain data.

Every back end evaluates through ``Evaluator``, which is why they all give the same results. The
second half of the file reads return values, and says what is wrong with one that cannot be used.
"""

from __future__ import annotations

import contextlib
import math
import reprlib
import shutil
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from paropt.backends.base import Chunk, Job, Reply
from paropt.errors import EvaluationError, ObjectiveError
from paropt.evaluation import (
    ATTEMPT,
    CRASH,
    ERROR,
    NAN,
    OK,
    TIMEOUT,
    Attempt,
    Detail,
    Outcome,
    Outputs,
    Workspace,
)
from paropt.goal import Goal
from paropt.goal.fits import MASKED
from paropt.goal.functions import MOST_ELEMENTS
from paropt.protocol import Array
from paropt.text.formatting import encodable

_LONGEST_ERROR = 8000  # characters

MOST_OUTPUTS = 100_000
# isinstance is far quicker for dict than for Mapping, so dict comes first.
_DICTS = (dict, Mapping)


class TimedOut(BaseException):
    """Raised inside the objective at its time-out on ``serial``. ``except Exception`` misses it."""


def timeout_detail(seconds: float | None) -> Detail:
    return Detail(TIMEOUT, f"The evaluation was stopped at its time-out of {seconds:g} s.")


class Evaluator:
    """Evaluates the chunks of one worker.

    Args:
        name: The worker's name in replies.
        workspace: Gives the folder below which a ``Command`` runs.
        announce: Is called with the chunk's outcomes so far, before each call of the user's code.
            If it returns false, the rest of the chunk is handed back.
    """

    def __init__(
        self,
        job: Job,
        name: str,
        workspace: Callable[[], Workspace],
        announce: Callable[[list[Outcome]], bool] | None = None,
    ) -> None:
        self._job, self._name, self._announce = job, name, announce
        self._attempt = Attempt(job.seed, workspace)

    def prepare(self) -> None:
        """Runs the job's ``setup``. Call it once, before the first chunk."""
        try:
            if self._job.setup is not None:
                self._job.setup()
        except (Exception, SystemExit) as error:
            raise ObjectiveError(
                f"setup failed, so no point can be evaluated:\n{_traceback(error)}"
            ) from None

    def run(self, chunk: Chunk) -> Reply:
        """Evaluates a chunk. An error in the user's code goes into the reply."""
        reply = Reply(self._name, chunk.ids)
        token = ATTEMPT.set(self._attempt)
        try:
            try:  # Ctrl-C may raise only in here, where the handlers below can catch it.
                self._attempt.interruptible = True
                if self._job.vectorized:
                    self._run_vectorized(chunk, reply)
                else:
                    self._run_each(chunk, reply.outcomes)
            finally:
                self._attempt.interruptible = False
        except ObjectiveError as error:
            reply.fatal = str(error)
        except KeyboardInterrupt:
            reply.interrupted = True
        finally:
            ATTEMPT.reset(token)
        return reply

    def _run_each(self, chunk: Chunk, outcomes: list[Outcome]) -> None:
        """Evaluates the points in turn, until the chunk's time is used up or the target is met.

        This loop decides the overhead of a cheap objective. It therefore keeps its attributes in
        local variables, and takes a short cut for a finite float.
        """
        job, attempt, announce, clock = self._job, self._attempt, self._announce, time.monotonic
        call: Any = job.gradient if chunk.gradient else job.objective
        make_argument, parts, case = self._argument_maker(), chunk.parts, 0
        args, sign, target, isfinite = job.args, job.goal.sign, job.target, math.isfinite
        plain = (np.float64, float) if job.goal.is_plain and not chunk.gradient else ()
        detail: Detail | None
        given = map(make_argument, chunk.x)
        end, has_room = clock(), True
        deadline, epoch = end + chunk.seconds, time.time() - end
        for attempt.id in chunk.ids:
            start = end
            # The clock must be read after announcing: see Worker.check_progress.
            if announce is not None:
                has_room, start = announce(outcomes), clock()
            if (start > deadline or not has_room) and outcomes:
                return
            try:
                if parts is None:
                    returned = call(next(given), *args) if args else call(next(given))
                else:
                    case, attempt.draw = parts[len(outcomes)]
                    returned = call(
                        *self._case_arguments(make_argument, chunk.x[len(outcomes)], case), *args
                    )
            except BaseException as error:
                value, detail = math.inf, self._failure(error)
            else:
                if type(returned) in plain and isfinite(returned):
                    value, detail = sign * float(returned), None
                else:
                    x = chunk.x[len(outcomes)]
                    value, detail = self._read(x, returned, chunk.gradient, case)
            end = clock()
            seconds = end - start
            if attempt.folder is not None:
                detail, end = self._keep_or_delete_folder(chunk, value, detail), clock()
            outcomes.append((value, epoch + start, seconds, detail))
            if value <= target:
                return

    def _run_vectorized(self, chunk: Chunk, reply: Reply) -> None:
        """Evaluates all points in one call. Each point is charged an equal part of the time."""
        job, count = self._job, len(chunk.ids)
        call: Any = job.gradient if chunk.gradient else job.objective
        if self._announce is not None:
            self._announce([])
        case = chunk.parts[0][0] if chunk.parts else 0
        start, began = time.time(), time.monotonic()
        try:
            returned = call(
                job.space.array(chunk.x), *map(_copy_of_case, job.cases[case : case + 1]), *job.args
            )
        except BaseException as error:
            readings: list[tuple[float, Detail | None]] = [(math.inf, self._failure(error))]
            if count > 1:
                reply.split = True
                return
        else:
            answers: list[Any] | Array | None = (
                _read_gradients(returned, job.space.names, count)
                if chunk.gradient
                else _split_values(returned, count, job.goal.least_squares or bool(job.cases))
            )
            if answers is None:
                reply.split = True
                return
            plain, sign = job.goal.is_plain, job.goal.sign
            readings = [
                (sign * answer, None)
                if plain and type(answer) is float and math.isfinite(answer)
                else self._read(chunk.x[i], answer, chunk.gradient, case)
                for i, answer in enumerate(answers)
            ]
        each = (time.monotonic() - began) / count
        reply.outcomes = [
            (value, start + i * each, each, detail) for i, (value, detail) in enumerate(readings)
        ]

    def _argument_maker(self) -> Callable[[Array], Any]:
        """Returns the function that turns a row of ``Chunk.x`` into the objective's argument."""
        space, derived = self._job.space, self._job.derived
        if derived is not None:
            return lambda x: derived.inputs(space.fields(x))
        if space.named:
            return space.arguments
        return np.ndarray.copy if space.numeric else space.array

    def _case_arguments(
        self, make_argument: Callable[[Array], Any], x: Array, case: int
    ) -> tuple[Any, ...]:
        """Returns the objective's first arguments, which are the point and the case.

        A ``Command`` gets one argument, with the case's fields among those of the point.
        """
        job = self._job
        if job.derived is None:
            return make_argument(x), _copy_of_case(job.cases[case])
        return (job.derived.inputs(job.space.fields(x) | job.cases[case]),)

    def _read(
        self, x: Array, returned: Any, is_gradient: bool, case: int
    ) -> tuple[float, Detail | None]:
        """Returns the value and the detail of an outcome, given what the user's code returned."""
        if is_gradient:
            gradient = _read_gradients(returned, self._job.space.names, 1)[0]
            if np.isfinite(gradient[self._job.space.free]).all():
                return math.inf, Detail(gradient=gradient.tolist())
            return math.inf, Detail(NAN, "The gradient returned NaN or an infinity.")
        try:
            # The driver judges every point. A worker needs a verdict for a target or a folder.
            is_needed = self._job.target > -math.inf or self._attempt.folder is not None
            return judged(self._job, x, returned, case, is_needed)
        except BaseException as error:
            return math.inf, self._failure(error)

    def _failure(self, error: BaseException) -> Detail:
        """Describes an exception as a failed point, or raises it again if it has to end the run."""
        if isinstance(error, KeyboardInterrupt | ObjectiveError):
            raise error
        if isinstance(error, TimedOut):
            return timeout_detail(self._job.timeout)
        text = str(error) if isinstance(error, EvaluationError) else _traceback(error)
        if len(text) > _LONGEST_ERROR:
            text = f"{text[: _LONGEST_ERROR // 2]}\n[...]\n{text[-_LONGEST_ERROR // 2 :]}"
        return Detail(CRASH if isinstance(error, SystemExit) else ERROR, encodable(text))

    def _keep_or_delete_folder(
        self, chunk: Chunk, value: float, detail: Detail | None
    ) -> Detail | None:
        """Notes the evaluation's working folder in the detail if it is wanted, or deletes it."""
        folder, self._attempt.folder = str(self._attempt.folder), None
        failed = detail is not None and detail.status != OK
        if chunk.keep_failed if failed else value <= chunk.keep_below:
            detail = detail or Detail()
            detail.folder = folder
        else:
            shutil.rmtree(folder, ignore_errors=True)
        return detail


def _copy_of_case(case: Any) -> Any:
    """Copies a dict, so that ``case.pop("load")`` does not change the next evaluation."""
    return case.copy() if type(case) is dict else case


def _traceback(error: BaseException) -> str:
    """Formats the exception's traceback without its first frame, which is paropt's."""
    user_frames = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, user_frames)).rstrip()


def judged(
    job: Job, x: Array, returned: Any, case: int = 0, wants_verdict: bool = True
) -> tuple[float, Detail | None]:
    """Returns the value and the detail of an outcome, given what the objective returned at ``x``.

    A plain number becomes the value to minimize. Anything else becomes named outputs, to which the
    constraints' functions add theirs; those functions may raise, and run only for the first case.
    The outputs are judged here only if ``wants_verdict`` is true and the run has no cases.
    Otherwise the value is infinite, and the driver judges them.
    """
    goal = job.goal
    try:
        if goal.is_plain and not isinstance(returned, _DICTS):
            value = _number(returned)
            if not math.isfinite(value):
                return math.inf, Detail(NAN, f"The objective returned {value}.")
            return goal.sign * value, None
        outputs = _outputs(returned, goal)
        for name, function in () if case else job.constraints.items():
            outputs[name] = _output(function(job.space, x), f"The function of {name} returned")
    except ObjectiveError as error:
        return math.inf, Detail(ERROR, str(error), unusable=True)
    if job.cases or not wants_verdict:
        return math.inf, Detail(outputs=outputs)
    verdict = goal.judge(job.space, x, outputs)
    detail = Detail(verdict.status, verdict.error, outputs, unusable=verdict.status == ERROR)
    return verdict.value, detail


def _split_values(returned: Any, count: int, vectors: bool) -> list[Any] | None:
    """Splits what a vectorized objective returned into one answer for each of ``count`` points.

    ``vectors`` says whether an answer may be a vector. The result is ``None`` if some answers are
    not real numbers; only a call for each point can then tell which points have failed.
    """
    if isinstance(returned, Mapping):
        columns: dict[Any, Any] = {
            name: _split_values(values, count, True) for name, values in returned.items()
        }
        if any(column is None for column in columns.values()):
            return None
        return [{name: values[i] for name, values in columns.items()} for i in range(count)]
    if vectors and isinstance(returned, np.ndarray) and returned.shape[:-1] == (count,):
        return list(returned)
    values = _real_array(returned)
    if values is None and count == 1:
        return [returned]
    if values is None and np.iterable(returned) and len(list(returned)) == count:
        return None
    if values is not None and values.size == count:
        return values.ravel().tolist()
    if values is not None and vectors and values.ndim > 1 and len(values) == count:
        return list(values)
    raise ObjectiveError(
        f"The vectorized objective got {count} points and returned {_describe(returned)}. "
        f"Return one real number{' or one row of them' * vectors} for each row."
    )


def _read_gradients(returned: Any, names: Sequence[str], count: int) -> Array:
    """Returns the partial derivatives as an array with one row for each of ``count`` points."""
    by_name = hasattr(returned, "keys") and all(name in returned for name in names)
    values = _real_array([returned[name] for name in names] if by_name else returned)
    if values is None or values.size != count * len(names):
        raise ObjectiveError(
            f"The gradient returned {_describe(returned)}. Return {len(names)} real numbers for "
            "a point: one for each variable, fixed ones included, in order or by name."
        )
    return (values.T if by_name else values).reshape(count, len(names))


def _number(returned: Any) -> float:
    value = _output(returned, "The objective returned")
    if not isinstance(value, float):
        raise ObjectiveError(
            f"The objective returned {_describe(returned)}. Return one real number, or a dict of "
            "named outputs. For a vector of residuals, use paropt.least_squares."
        )
    return value


def _outputs(returned: Any, goal: Goal) -> Outputs:
    """Returns the named outputs. A bare number or vector gets the goal's default name."""
    if not isinstance(returned, _DICTS):
        return {goal.bare_name: _output(returned, "The objective returned", goal.may_be_complex())}
    if len(returned) > MOST_OUTPUTS:
        raise ObjectiveError(
            f"The objective returned {len(returned):,} outputs, and the limit is {MOST_OUTPUTS:,}. "
            "Return them as a vector."
        )
    if not returned:
        raise ObjectiveError("The objective returned an empty dict. Return at least one `output`.")
    return {
        str(name): float(value)
        if isinstance(value, float)
        else _output(value, f"The objective's output {name!r} is", goal.may_be_complex(name))
        for name, value in returned.items()
    }


def _output(value: Any, subject: str, may_be_complex: bool = False) -> float | Array:
    """Reads one output as a number, or as a flat vector if it has several elements.

    ``subject`` is the beginning of the error message, such as "The objective returned".
    """
    if isinstance(value, float):
        return float(value)
    values = _flattened(value, may_be_complex)
    if values is None:
        hint = " Is a `return` missing?" if value is None else ""
        raise ObjectiveError(
            f"{subject} {_describe(value)}. Return one real number, or a dict of real numbers and "
            f"vectors.{hint}"
        )
    if values.size > MOST_ELEMENTS:
        raise ObjectiveError(
            f"{subject} a vector of {values.size:,} elements, and the limit is {MOST_ELEMENTS:,}. "
            "Return a part of it."
        )
    return values.item() if values.size == 1 else values


def _flattened(value: Any, may_be_complex: bool) -> Array | None:
    """Returns the numbers in ``value`` as one vector, or ``None`` if it holds anything else.

    The arrays in a list are joined. The imaginary parts of a complex array follow its real parts.
    """
    if isinstance(value, list | tuple) and any(hasattr(item, "__len__") for item in value):
        parts = [_flattened(part, may_be_complex) for part in value]
    else:
        parts = [_real_array(value)]
        with contextlib.suppress(TypeError, ValueError, RuntimeError):  # as in _real_array
            if parts[0] is None and may_be_complex and np.iscomplexobj(value):
                parts = [_real_array(np.real(value)), _real_array(np.imag(value))]
    vectors = [part.ravel() for part in parts if part is not None]
    return np.concatenate(vectors) if len(vectors) == len(parts) else None


def _real_array(value: Any) -> Array | None:
    """Converts ``value`` to an array of floats.

    Returns ``None`` if it is not made of real numbers.
    """
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), MASKED.view(float))
    try:
        values = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # ragged, or a tensor that NumPy may not read
        values = np.empty((), dtype=object)
        values[()] = value
    if values.dtype.kind in "biuf":
        return values.astype(float)
    if values.dtype.kind != "O" or not all(hasattr(item, "__float__") for item in values.flat):
        return None
    try:
        return values.astype(float)  # Decimal, Fraction, a huge int
    except OverflowError:
        return np.full(values.shape, math.inf)
    except (TypeError, ValueError, RuntimeError):
        return None


def _describe(value: Any) -> str:
    shape = f" and shape {tuple(value.shape)}" if getattr(value, "shape", ()) else ""
    return f"{reprlib.repr(value)}, of type {type(value).__name__}{shape}"
