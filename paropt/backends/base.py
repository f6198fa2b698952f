"""The protocol between the scheduler and a back end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from paropt.evaluation import Outcome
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
    output: str | None = None
    sign: float = 1.0
    vectorized: bool = False
    timeout: float | None = None
    target: float = -math.inf
    """A value to minimize at which a worker leaves the rest of its chunk."""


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
