"""Syntax of Python 3.14. The script both imports this file and runs it as its own text."""

import abc
import dataclasses


class Section(abc.ABC):
    depth: float = 2.0

    @abc.abstractmethod
    def area(self, other: Section | None = None) -> float: ...


@dataclasses.dataclass
class Square(Section):
    neighbour: Square | None = None
    owner: OnlyForTypeCheckers = None  # noqa: F821

    def area(self, other: OnlyForTypeCheckers = None) -> float:  # noqa: F821
        return self.depth**2


SIDE = 3

NEW = {
    "an annotated abstract class": (lambda x: Square().area(), 4),
    "annotations that are evaluated late": (lambda x: Section.__annotations__["depth"]("1"), 1),
    "fields that name what is undefined": (lambda x: len(dataclasses.fields(Square)), 2),
    "a template string": (lambda x: t"{SIDE}".values[0], 3),
}
