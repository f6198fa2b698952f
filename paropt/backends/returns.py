"""Reads what an objective or a gradient returned, or says why it is of no use."""

from __future__ import annotations

import contextlib
import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from paropt.backends.base import Job
from paropt.errors import ObjectiveError
from paropt.evaluation import ERROR, NAN, Detail, Outputs
from paropt.goal import Goal
from paropt.goal.fits import MASKED
from paropt.goal.functions import MOST_ELEMENTS
from paropt.protocol import Array

MOST_OUTPUTS = 100_000
_DICTS = (dict, Mapping)  # the test for a dict is far quicker


def judged(
    job: Job, x: Array, returned: Any, case: int = 0, wants_verdict: bool = True
) -> tuple[float, Detail | None]:
    """An outcome's value and detail. It runs the constraints' functions, which may raise.

    Outputs are left for the driver to judge, unless a verdict is wanted. With cases they always
    are, since the driver joins the cases. Only the first case runs the constraints' functions.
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


def split_values(returned: Any, count: int, vectors: bool) -> list[Any] | None:
    """The answer of a vectorized objective, as one answer for each of ``count`` points.

    ``None`` if some are no real numbers, and only a call for each point can tell which.
    """
    if isinstance(returned, Mapping):
        columns: dict[Any, Any] = {
            name: split_values(values, count, True) for name, values in returned.items()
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


def read_gradients(returned: Any, names: Sequence[str], count: int) -> Array:
    """The partial derivatives at ``count`` points."""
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
    """An array of any shape is flattened, and one of one element is a number."""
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
    """The arrays of a list are joined. A complex array's imaginary parts follow its real ones."""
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
