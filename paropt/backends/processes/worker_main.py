"""A worker process's main loop: load the job once, then answer chunks until the line closes."""

from __future__ import annotations

import contextlib
import faulthandler
import pickle
import signal
import sys
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from paropt.backends.base import Chunk, Reply
from paropt.backends.evaluator import Evaluator
from paropt.backends.processes.progress import ChunkProgress
from paropt.errors import ObjectiveError
from paropt.evaluation import Workspace


def main(connection: Connection, folder: str, mark: str) -> None:
    """``folder`` is this worker's own; the job is beside it."""
    if sys.platform != "win32":  # Ray blocks SIGINT, and children inherit that
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
    faulthandler.enable()
    workspace = Workspace(Path(folder), mark)
    progress = ChunkProgress(workspace.folder / "progress")
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            with (workspace.folder.parent / "job").open("rb") as file:
                job = pickle.load(file).unpack()
            evaluator = Evaluator(job, "", lambda: workspace, progress.announce)
            evaluator.prepare()
        except ObjectiveError as error:
            connection.send(str(error))
            return
        connection.send(None)
        while message := connection.recv_bytes():
            connection.send_bytes(_encode_reply(evaluator.run(_decode_chunk(message))))


# Messages are tuples, which pickle several times faster than arrays and dataclasses.


def encode_chunk(chunk: Chunk) -> bytes:
    options = (chunk.gradient, chunk.seconds, chunk.keep_below, chunk.keep_failed, chunk.parts)
    return pickle.dumps((chunk.ids, chunk.x.tobytes(), options))


def _decode_chunk(message: bytes) -> Chunk:
    ids, x, options = pickle.loads(message)
    return Chunk(ids, np.frombuffer(x).reshape(len(ids), -1), *options)


def _encode_reply(reply: Reply) -> bytes:
    return pickle.dumps((reply.outcomes, reply.lost, reply.split, reply.interrupted, reply.fatal))


def decode_reply(message: bytes, worker: str, ids: list[int]) -> Reply:
    return Reply(worker, ids, *pickle.loads(message))
