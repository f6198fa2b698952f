"""Checks what a solver yields, and shapes what it is sent back."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator
from typing import Any

import numpy as np

from paropt.errors import InputError
from paropt.protocol import Array, Collect, Gradient, Measure, Problem, Search
from paropt.result.ledger import Ledger
from paropt.scheduler.strand import Batch


def checked_generator(generator: Any, subject: str) -> Search[Any]:
    if not isinstance(generator, Generator):
        raise InputError(
            f"{subject} gave a {type(generator).__name__}, not a generator. "
            "It must be the call of a function that yields batches of points."
        )
    return generator


def points_of(request: Any, problem: Problem) -> Array:
    if isinstance(request, Gradient) and not problem.has_gradient:
        raise InputError("The solver yielded Gradient, but no `gradient` was given.")
    given = request.points if isinstance(request, Gradient | Measure | Collect) else request
    try:
        points, dim = np.asarray(given, dtype=float), problem.dim
    except (TypeError, ValueError):
        points, dim = np.empty(()), problem.dim
    if points.shape in ((dim,), (0,)) or (dim == 1 and points.ndim == 1):
        points = points.reshape(-1, dim) if dim else np.empty((1, 0))
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"The solver yielded a {type(given).__name__} of shape {points.shape}. Yield an "
            f"array of shape (m, {dim}), a row for each point and a column for each free variable, "
            "or a paropt.Fork."
        )
    if (
        not np.isfinite(points).all()
        and not np.isfinite(points.clip(problem.lower, problem.upper)).all()
    ):
        raise InputError("The solver yielded a point with a NaN or infinite coordinate.")
    return points


def answer_to(batch: Batch, ledger: Ledger, dim: int) -> Any:
    """For a batch that is whole."""
    answers, known = batch.answers, batch.known
    if batch.kind is Gradient:
        return np.array(answers, dtype=float).reshape(-1, dim)
    if known is not None:
        inside = iter(answers)
        measured = ledger.measured([None if value else next(inside) for value in known.tolist()])
        measured = dataclasses.replace(measured, values=np.where(known, known, measured.values))
    elif batch.kind is None:
        return np.array([ledger.value[row] for row in answers])
    else:
        measured = ledger.measured(answers)
    if batch.kind is None:
        return measured.values
    return (batch.index, measured) if batch.kind is Collect else measured
