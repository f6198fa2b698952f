"""Syntax of Python 3.12. The script both imports this file and runs it as its own text."""

import dataclasses
import typing

type Metres = float
type Pair[N] = tuple[N, N]
type Tree = float | list[Tree]
type Unknown = OnlyForTypeCheckers  # noqa: F821


@dataclasses.dataclass
class Beam:
    length: Metres = 2.0
    ends: Pair[Metres] = (0.0, 1.0)
    loads: Tree = 0.0
    owner: Unknown = None


class Stack[Item: float, *Shape, **Options]:
    def __init__(self, *items: Item):
        self.items = items

    def top[Other](self, default: Other) -> Item | Other:
        return self.items[-1] if self.items else default


def first[Item](items: list[Item]) -> Item:
    return typing.cast(Item, items[0])


def padded():
    return f"{"a":>{WIDTH}}"  # fmt: skip


BEAM, WIDTH = Beam(3.0), 4

NEW = {
    "a dataclass with aliases": (lambda x: sum(dataclasses.astuple(BEAM)[1]) + BEAM.length, 4),
    "its fields": (lambda x: len(dataclasses.fields(BEAM)), 4),
    "its hints": (lambda x: typing.get_type_hints(Beam)["length"].__value__("2.5"), 2.5),
    "an alias that names itself": (lambda x: Tree.__value__.__args__[1].__args__[0] is Tree, 1),
    "a generic class": (lambda x: Stack[float, int, ...](1, 2).top(0), 2),
    "a generic function": (lambda x: first([5]) + len(first.__type_params__), 6),
    "nested quotes": (lambda x: len(padded()), 4),
    "an inlined comprehension": (lambda x: sum([2 * WIDTH for WIDTH in (1, 2)]) + WIDTH, 10),
}
