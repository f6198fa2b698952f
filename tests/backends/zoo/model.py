"""A user's module. The script changes most of what is set here."""

import abc
import collections
import dataclasses
import enum
import functools
import logging
import os
import sqlite3
import threading
import typing

import numpy as np

log = logging.getLogger(__name__)
TARGET = 0.2
OPTIONS = {"gain": 1.0}
LOADED_BY = os.getpid()
UNSET = object()
KINDS = {}


def cost(x):
    return TARGET


def helper():
    return 1


def calls_helper(x):
    return helper()


def with_default(x, options=OPTIONS, flag=UNSET):
    return options["gain"] + (flag is UNSET)


@functools.lru_cache(maxsize=8)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def scaled(factor):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args):
            return factor * function(*args)

        return wrapper

    return decorate


@scaled(10)
def decorated(x):
    return TARGET


@functools.singledispatch
def size(value):
    return 0


@size.register
def _(value: list):
    return len(value) * TARGET


class Grade(enum.Enum):
    LOW = (1, 10)
    HIGH = (2, 20)

    def __init__(self, rank, strength):
        self.strength = strength


class Part(abc.ABC):
    density = 1.0

    def __init_subclass__(cls, key):
        KINDS[key] = cls

    @abc.abstractmethod
    def volume(self): ...

    @functools.cached_property
    def mass(self):
        return self.density * self.volume()


class Cube(Part, key="cube"):
    def volume(self):
        return 8


@dataclasses.dataclass(frozen=True, slots=True)
class Load:
    force: float = 2.0
    tags: frozenset = frozenset({"a", "b", "c"})


class Span(typing.NamedTuple):
    low: float
    high: float = 5.0


class Config:
    def __init__(self, **values):
        self.values = values

    def __getattr__(self, name):
        return self.values[name]


class Bunch(dict):
    def __init__(self, **values):
        super().__init__(**values)
        self.__dict__ = self


class Lengths(np.ndarray):
    unit = 1


BUNCH, LENGTHS = Bunch(a=1), np.ones(2).view(Lengths)
CONFIG = Config(depth=1)
TALLY = collections.Counter(a=1)


class Solver:
    def __init__(self):
        self.lock, self.tolerance = threading.Lock(), 1.0

    def solve(self, x):
        with self.lock:
            return self.tolerance + TARGET


SOLVER = Solver()
connection, is_connected = None, False


engine = None


def lazily(x):
    global engine
    engine = engine or Solver()
    return engine.solve(x)


def query(x):
    global connection, is_connected
    if not is_connected:
        connection, is_connected = sqlite3.connect(":memory:"), True
    return connection.execute("select ?", (TARGET,)).fetchone()[0]
