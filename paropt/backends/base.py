"""The protocol between the scheduler and a back end."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from paropt.evaluation import Outcome, Part
from paropt.goal import Formulas, Goal
from paropt.goal.arguments import ConstraintFunction
from paropt.protocol import Array
from paropt.space import Space


@dataclass(frozen=True)
class Job:
    """All that a worker needs to evaluate any point of a run. It is sent once."""

    objective: Callable[..., Any]
    space: Space
    seed: int = 0
    gradient: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    goal: Goal = field(default_factory=Goal)
    """A worker judges too, to know which folders are wanted and when the target is met."""

    vectorized: bool = False
    timeout: float | None = None
    target: float = -math.inf
    """A value to minimize at which a worker leaves the rest of its chunk."""

    setup: Callable[[], Any] | None = None
    memory: int | None = None
    """The bytes that one evaluation may take."""

    constraints: Mapping[str, ConstraintFunction] = field(default_factory=dict)
    derived: Formulas | None = None
    """For a ``Command``, which is called with a point's fields: the formulas that it uses."""

    cases: tuple[Any, ...] = ()
    """What the objective gets for each case. For a ``Command``: the case's fields that it uses."""

    def measuring(self) -> dict[str, Any]:
        """All that decides a point's outputs, by a name for users. The goal does not."""
        parts = {"the objective": self.objective, "the gradient": self.gradient}
        parts |= {f"args[{i}]": value for i, value in enumerate(self.args)}
        extras: dict[str, Any] = {"setup": self.setup, "the cases": self.cases or None}
        for name, each in self.constraints.items():
            extras[name] = (each.function, each.args)
        for name, kind in self.space.variables.items():
            extras[f"the choices of {name}"] = kind.carried
        for name, text in (self.derived.texts if self.derived else {}).items():
            extras[f"the formula {name}"] = "".join(text.split())
        return parts | {name: part for name, part in extras.items() if part is not None}


@dataclass(slots=True)
class Chunk:
    """Points for one worker, to be evaluated in order."""

    ids: list[int]
    x: Array
    gradient: bool = False
    seconds: float = math.inf
    """After this long the worker starts no further point, and hands the rest back."""

    keep_below: float = -math.inf
    """The folder of a point is wanted if its value is at most this..."""

    keep_failed: bool = False
    """...or if it failed and this is set."""

    parts: list[Part] | None = None
    """One for each id, in a run with cases. A vectorized chunk holds a single case."""


@dataclass(slots=True)
class Reply:
    """News of some points of a chunk. Each point that was submitted is in exactly one reply."""

    worker: str
    ids: list[int]
    outcomes: list[Outcome] = field(default_factory=list)
    """Those of the first points. The others are handed back, to be submitted again."""

    lost: bool = False
    """The others went down with their worker or node, through no known fault of theirs."""

    split: bool = False
    """The others were one vectorized call that failed, and have to be tried one by one."""

    interrupted: bool = False
    """``KeyboardInterrupt`` was raised in the objective."""

    fatal: str | None = None
    """Why the objective cannot be used at all."""


class Backend(Protocol):
    """Workers start on the first ``wait`` with a backlog, so a finished run needs none."""

    chunk_seconds: float
    """How much work makes the cost of sending a chunk negligible."""

    inline: bool
    """Whether points are evaluated in the driver, where none can overtake another."""

    @property
    def planned(self) -> int:
        """How many workers to plan for: the default ``width``."""

    @property
    def workers(self) -> int:
        """How many are ready now, busy or not."""

    @property
    def free(self) -> int:
        """How many chunks ``submit`` would take now."""

    def submit(self, chunk: Chunk) -> None: ...

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        """Returns on a reply, on a newly free worker or after ``timeout`` seconds.

        ``backlog`` is the number of points that wait for a worker.
        """

    def close(self) -> None:
        """Ends all work and frees everything."""


@runtime_checkable
class Launcher(Protocol):
    """What ``minimize`` takes as ``backend`` beside a name."""

    def open(self, job: Job, workers: int | None) -> Backend: ...
