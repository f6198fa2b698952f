"""A back end whose workers take simulated time, for the real scheduler to run against."""

import heapq
import itertools
import math
import time

from paropt.backends.base import Reply
from paropt.evaluation import TIMEOUT, Detail


class SimulatedWorkers:
    """Evaluates at once, and replies when the simulated clock says so.

    ``duration()`` draws the seconds of a point, which fails if they exceed ``time_out``. With
    ``charge_driver``, the real time that the driver spends between two calls of this class passes
    on the simulated clock too.
    """

    inline = False
    chunk_seconds = 0.0  # one point at a time, as for any expensive objective

    def __init__(self, duration, charge_driver=False, time_out=math.inf):
        self._duration, self._charge, self._time_out = duration, charge_driver, time_out
        self._events, self._order = [], itertools.count()
        self.now = self._work = 0.0
        self.finished = []
        """The simulated time and the value of each evaluation."""

    def open(self, job, workers):
        self._objective, self.planned, self.workers = job.objective, workers, workers
        self._left = None
        return self

    @property
    def free(self):
        return self.workers - len(self._events)

    @property
    def busy(self):
        """The seconds that all workers together have worked by now."""
        return self._work - sum(max(0.0, end - self.now) for end, _, _ in self._events)

    def submit(self, chunk):
        self._enter()
        seconds, value = self._duration(), float(self._objective(chunk.x[0]))
        detail = None
        if seconds > self._time_out:
            seconds, value, detail = self._time_out, math.inf, Detail(TIMEOUT, "It hung.")
        reply = Reply("simulated", chunk.ids, [(value, self.now, seconds, detail)])
        self._work += seconds
        heapq.heappush(self._events, (self.now + seconds, next(self._order), reply))
        self._left = time.perf_counter()

    def wait(self, timeout, backlog):
        self._enter()
        replies = []
        if self._events and timeout:
            self.now = max(self.now, self._events[0][0])
        while self._events and self._events[0][0] <= self.now:
            end, _, reply = heapq.heappop(self._events)
            self.finished.append((end, reply.outcomes[0][0]))
            replies.append(reply)
        self._left = time.perf_counter()
        return replies

    def close(self):
        pass

    def _enter(self):
        if self._charge and self._left is not None:
            self.now += time.perf_counter() - self._left
