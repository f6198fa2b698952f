"""A back end in memory that finishes chunks in a random order, cuts them short and loses them."""

import random

from paropt.backends.base import Chunk, Reply
from paropt.backends.evaluator import Evaluator


class Shuffled:
    inline = False
    chunk_seconds = 1.0

    def __init__(self, seed, losses=3):
        self._random, self._losses, self._chunks = random.Random(seed), losses, []

    def open(self, job, workers):
        self._evaluator = Evaluator(job, "shuffled", None)
        self.planned = self.workers = workers or 1
        return self

    @property
    def free(self):
        return self.workers - len(self._chunks)

    def submit(self, chunk):
        self._chunks.append(chunk)

    def wait(self, timeout, backlog):
        if not self._chunks or not timeout:
            return []
        chunk = self._chunks.pop(self._random.randrange(len(self._chunks)))
        if self._losses and self._random.random() < 0.1:
            self._losses -= 1
            return [Reply("shuffled", chunk.ids, lost=True)]
        count = self._random.randint(1, len(chunk.ids))
        begun = Chunk(chunk.ids[:count], chunk.x[:count], chunk.gradient, parts=chunk.parts)
        reply = self._evaluator.run(begun)
        reply.ids = chunk.ids
        return [reply]

    def close(self):
        pass
