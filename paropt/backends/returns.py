"""Reads what an objective or a gradient returned, or says why it is of no use."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from paropt.errors import ObjectiveError, suggest
from paropt.protocol import Array


def read_value(returned: Any, output: str | None) -> tuple[float, dict[str, float] | None]:
    """The value to optimize, and all named outputs."""
    if not isinstance(returned, Mapping):
        return _number(returned, "The objective returned"), None
    outputs = {
        str(name): _number(value, f"The objective's output {name!r} is")
        for name, value in returned.items()
    }
    if output is None and len(outputs) == 1:
        return next(iter(outputs.values())), outputs
    if output is None or not outputs:
        raise ObjectiveError(
            f"The objective returned a dict with the outputs {list(outputs)}. "
            "Name the one to optimize with `output`."
        )
    if output not in outputs:
        raise ObjectiveError(f"The objective has no output {output!r}. {suggest(output, outputs)}")
    return outputs[output], outputs


def split_values(returned: Any, count: int) -> list[Any]:
    """The answer of a vectorized objective, as one answer for each of ``count`` points."""
    if isinstance(returned, Mapping):
        columns = {name: split_values(values, count) for name, values in returned.items()}
        return [{name: values[i] for name, values in columns.items()} for i in range(count)]
    values = _real_array(returned)
    if values is None or values.size != count:
        raise ObjectiveError(
            f"The vectorized objective got {count} points and returned {_describe(returned)}. "
            "Return one real number for each row."
        )
    return values.ravel().tolist()


def read_gradients(returned: Any, names: Sequence[str], count: int) -> Array:
    """The partial derivatives at ``count`` points."""
    by_name = isinstance(returned, Mapping) and all(name in returned for name in names)
    values = _real_array([returned[name] for name in names] if by_name else returned)
    if values is None or values.size != count * len(names):
        raise ObjectiveError(
            f"The gradient returned {_describe(returned)}. Return {len(names)} real numbers for "
            "a point: one for each variable, fixed ones included, in order or by name."
        )
    return (values.T if by_name else values).reshape(count, len(names))


def _number(value: Any, subject: str) -> float:
    if isinstance(value, float):
        return float(value)
    values = _real_array(value)
    if values is None or values.size != 1:
        hint = " Is a `return` missing?" if value is None else ""
        raise ObjectiveError(
            f"{subject} {_describe(value)}. Return one real number, or a dict of them.{hint}"
        )
    return values.item()


def _real_array(value: Any) -> Array | None:
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), np.nan)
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
