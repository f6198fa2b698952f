"""Named formulas over variables, outputs and each other.

Python's parser reads a formula. Its tree is turned into steps for a stack machine, which can call
only what the module ``functions`` lists. So a formula in a study file or a journal can do nothing
but arithmetic.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import graphlib
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from paropt.errors import EvaluationError, InputError, ObjectiveError, suggest
from paropt.goal.cases import CASE, NO_CASES, Cases, end_to_end
from paropt.goal.functions import CONSTANTS, FUNCTIONS, OPERATORS, chain, element, join, section
from paropt.text.formatting import listed, one_line

LONGEST = 20_000  # characters
_WHAT_IS_ALLOWED = (
    "A formula has arithmetic, indexing and functions such as sqrt and max, and nothing else."
)
_FREE_ELEMENTS = 10**5  # any point's formulas may handle this many: a millisecond and a megabyte
_MOST_GROWTH, _MOST_PASSES = 16, 10**4
"""Beyond the free elements, an average step may handle ``_MOST_GROWTH`` times as many numbers as
the point has. All steps together may handle ``_MOST_PASSES`` times as many at most."""
_ROUNDING = ("round", "floor", "ceil")
_QUOTED_OR_DOTTED = re.compile(r""""[^"]*"|'[^']*'|\b([^\W\d]\w*)\.(\w+(?:\.\w+)*)(?![\w.(])""")

Step = str | float | None | tuple[Callable[..., Any], int]
"""One instruction of the stack machine.

A name pushes its value. A number or ``None`` pushes itself. A function with a count replaces that
many values on the stack with its result.
"""


class Allowance:
    """Limits the number of elements that the formulas of one point may handle.

    Formulas that each double the length of the one before would let a few lines of a journal fill
    the memory. No step gives more elements than its operands have, so counting the operands before
    each step bounds both memory and time.
    """

    def __init__(self, formulas: Mapping[str, Formula], values: Mapping[str, Any]) -> None:
        self._formulas, self._values = formulas, values
        self._spent, self._most = 0, _FREE_ELEMENTS

    def spend(self, operands: Iterable[Any]) -> None:
        for operand in operands:
            self._spent += getattr(operand, "size", 1)
        if self._spent > self._most == _FREE_ELEMENTS:  # only now is the full allowance worked out
            given = sum(
                np.size(v) for name, v in self._values.items() if name not in self._formulas
            )
            steps = sum(len(formula.steps) for formula in self._formulas.values())
            self._most += min(_MOST_GROWTH * steps, _MOST_PASSES) * max(given, 1)
        if self._spent > self._most:
            raise ValueError(
                "the formulas build vectors that are far longer than the point's outputs. Work "
                "such a vector out in the objective"
            )


class Formula:
    """One formula, parsed into ``steps`` in postfix order. A bad one raises ``InputError``.

    ``fields`` are the names that a point's variables give, such as ``wall`` and ``material.E``.
    """

    def __init__(
        self, name: str, text: Any, fields: Collection[str], cases: Cases = NO_CASES
    ) -> None:
        self.name, self.text, self._fields, self._cases = name, text, fields, cases
        if not isinstance(text, str) or not 0 < len(text.strip()) <= LONGEST:
            raise self._refusal(f"Give text of up to {LONGEST:,} characters, as in '2 * a + b'.")
        line = " ".join(text.split())
        if cases:  # Python cannot parse drag.0 or drag.in
            line = _QUOTED_OR_DOTTED.sub(lambda m: f"{m[1]}[{m[2]!r}]" if m[1] else m[0], line)
        try:
            pending: list[ast.AST | None] = [ast.parse(line, mode="eval").body]
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise self._refusal(f"It cannot be read: {cause}. {_WHAT_IS_ALLOWED}") from None
        self.steps: list[Step] = []
        self._rounds = getattr(getattr(pending[0], "func", None), "id", "") in _ROUNDING
        self._keeps_whole = not any(map(_may_give_fraction, ast.walk(pending[0])))  # type: ignore[arg-type]
        while pending:
            step, operands = self._step(pending.pop())
            self.steps.append(step)
            pending += operands
        self.steps.reverse()

    @property
    def names(self) -> list[str]:
        """The names that the formula uses, each once."""
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    def __call__(self, values: Mapping[str, Any], allowance: Allowance | None = None) -> Any:
        return self.part(self.steps, values, allowance)

    def part(
        self, steps: Sequence[Step], values: Mapping[str, Any], allowance: Allowance | None = None
    ) -> Any:
        """Runs ``steps``, which may be only a part of the formula, and returns a number or a
        vector.
        """
        stack: list[Any] = []
        allowance = allowance or Allowance({self.name: self}, values)
        try:
            for step in steps:
                if isinstance(step, tuple):
                    first = len(stack) - step[1]
                    allowance.spend(stack[first:])
                    stack[first:] = [step[0](*stack[first:])]
                else:
                    stack.append(self._value(step, values) if isinstance(step, str) else step)
            allowance.spend(stack)
            result = np.asarray(stack.pop(), dtype=float).ravel()
        except ObjectiveError:
            raise
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise ObjectiveError(f"{self._subject} fails: {error}.") from None
        return result.item() if len(result) == 1 else result

    def in_case(self, case: str) -> Formula:
        """The same formula over the outputs, formulas and fields of one case alone."""
        cases, own = self._cases, copy.copy(self)

        def narrowed(name: str) -> Step:
            if name in cases.columns:
                return float(cases.columns[name][cases.index[case]])
            is_kept = name in self._fields or name in CONSTANTS or cases.split(name)[1]
            return name if is_kept else f"{name}.{case}"

        own.name = f"{self.name}.{case}"
        own.steps = [narrowed(step) if isinstance(step, str) else step for step in self.steps]
        return own

    def is_whole(self, values: Mapping[str, Any]) -> bool:
        """Whether the formula gives a whole number by its form, and not by chance.

        That holds if it ends by rounding, or if it combines integers without any division or power.
        """
        of_whole = all(isinstance(values.get(name), int) for name in self.names)
        return self._rounds or (self._keeps_whole and of_whole)

    @property
    def _subject(self) -> str:
        return f"The formula {self.name} = {one_line(repr(self.text), 100)}"

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self._subject} cannot be used. {why}")

    def _value(self, name: str, values: Mapping[str, Any]) -> Any:
        value = values.get(name, CONSTANTS.get(name))
        if value is None:
            raise ObjectiveError(
                f"{self._subject} uses {name!r}, which is no variable, output or formula. "
                + unknown_hint(name, values, self._cases)
            )
        if isinstance(value, str):
            raise ObjectiveError(f"{self._subject} uses {name!r}, which is text. Use a number.")
        return np.asarray(value, dtype=float)

    def _step(self, node: ast.AST | None) -> tuple[Step, list[Any]]:
        """The step for a node of the syntax tree, and the nodes of its operands."""
        match node:
            case None:
                return None, []
            case ast.Name(id=name):
                return name, []
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return float(value), []
            case (
                ast.Attribute(value=ast.Name(id=name), attr=key)
                | ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=str(key)))
            ) if self._cases or f"{name}.{key}" in self._fields:
                return self._dotted(name, key), []
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("Write ** for a power, in place of ^.")
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(a, [op], [b]) if (
                type(op) in OPERATORS
            ):
                return (OPERATORS[type(op)], 2), [a, b]
            case ast.Compare(a, ops, later) if all(type(op) in OPERATORS for op in ops):
                return (chain([OPERATORS[type(op)] for op in ops]), len(ops) + 1), [a, *later]
            case ast.BoolOp(op=joint, values=items):
                return (OPERATORS[type(joint)], len(items)), items
            case ast.UnaryOp(op=sign, operand=a) if type(sign) in OPERATORS:
                return (OPERATORS[type(sign)], 1), [a]
            case ast.Subscript(value=a, slice=b) if not isinstance(b, ast.Tuple):
                return (element, 2), [a, b]
            case ast.Slice(lower=lower, upper=upper, step=stride):
                return (section, 3), [lower, upper, stride]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return (join, len(items)), items
            case ast.Call(func=ast.Name(id=name), args=items, keywords=[]):
                return (self._function(name, len(items)), len(items)), items
        raise self._refusal(
            f"{_WHAT_IS_ALLOWED} Write a function by its short name, with no `np.`."
        )

    def _dotted(self, name: str, key: str) -> str:
        """Checks a name with a dot: a field of a choice or of the cases, or a value in one case."""
        dotted, cases = f"{name}.{key}", self._cases
        if dotted in self._fields or (name != CASE and key in cases.index):
            return dotted
        if name == CASE:
            raise self._refusal(str(cases.why_missing(dotted, as_number=True)))
        raise self._refusal(f"There is no case {key!r}. {suggest(key, cases.names)}")

    def _function(self, name: str, count: int) -> Callable[..., Any]:
        if name not in FUNCTIONS:
            raise self._refusal(f"There is no function {name!r}. {suggest(name, FUNCTIONS)}")
        call, least, most = FUNCTIONS[name]
        if not least <= count <= most:
            takes = least if least == most else f"{least} or {most if most < np.inf else 'more'}"
            raise self._refusal(f"{name} takes {takes} argument(s), and has {count}.")
        return call


class Formulas:
    """All formulas of a study, which may use each other.

    A name that is no variable, formula or constant is taken to be an output.

    With cases, ``sag.gust`` is the formula ``sag`` worked out on the case ``gust`` alone. There may
    be many cases, so such a copy exists only if another formula uses it or if it is among
    ``wanted``. A formula that fails on the joined outputs, as ``stress / case.limit`` does for
    vectors, is worked out case by case, and those values are joined.
    """

    def __init__(
        self,
        texts: Mapping[str, str] | None = None,
        fields: Iterable[str] = (),
        cases: Cases = NO_CASES,
        wanted: Iterable[str] = (),
    ) -> None:
        self.written, self.cases = dict(texts or {}), cases
        self.fields = frozenset([*fields, *cases.columns])
        for name in self.fields.intersection(self.written):
            raise InputError(f"{name!r} is both a variable and a formula. Rename the formula.")
        parsed = {n: Formula(n, text, self.fields, cases) for n, text in self.written.items()}

        pending = [*sorted(wanted), *(n for each in parsed.values() for n in each.names)]
        for name in pending if cases else ():
            whole, case = cases.split(name)
            if case is not None and whole in self.written and name not in parsed:
                parsed[name] = parsed[whole].in_case(case)
                pending += parsed[name].names
        self.texts = {name: each.text for name, each in parsed.items()}
        """The formulas that the user has ``written``, and their copies for single cases."""

        uses = {name: [n for n in each.names if n in parsed] for name, each in parsed.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise InputError(
                f"The formulas {' -> '.join(error.args[1])} go round in a circle. A formula "
                "cannot use itself, or have the name of an output that it uses."
            ) from None
        self.parsed = {name: parsed[name] for name in order}
        """The formulas, in an order in which each comes after the formulas that it uses."""

        self._by_case: dict[str, list[Formula]] = {}
        self.derived: list[str] = []
        """The names of the formulas that need no output, and so are known without an evaluation."""

        given = {*self.fields, *(name for name in CONSTANTS if name not in parsed)}
        for name, formula in self.parsed.items():
            if given.issuperset(formula.names):
                self.derived.append(name)
                given.add(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.written, sorted(self.fields), self.cases, list(self.texts))

    def __bool__(self) -> bool:
        return bool(self.texts)

    @property
    def names(self) -> set[str]:
        """All names that any formula uses."""
        return {name for formula in self.parsed.values() for name in formula.names}

    def outputs_used(self) -> dict[str, str]:
        """Each name that must be an output, with a formula that uses it."""
        known = {*self.fields, *self.texts, *CONSTANTS}
        pairs = ((used, name) for name, each in self.parsed.items() for used in each.names)
        return {used: name for used, name in pairs if used not in known}

    def constants(self, names: Iterable[str]) -> set[str]:
        """The constants, such as ``e``, that the ``derived`` formulas among ``names`` use.

        Those formulas seem to follow from the variables alone. But if the objective returns an
        output with the name of such a constant, they depend on that output.
        """
        used = self.only(name for name in names if name in self.derived).names
        return used.intersection(CONSTANTS).difference(self.fields, self.parsed)

    def only(self, names: Iterable[str]) -> Formulas:
        """The formulas that are among ``names``, together with the formulas that they use."""
        wanted, needed = list(names), set[str]()
        pending = wanted.copy()
        for name in pending:
            whole = name if name in self.written else self.cases.split(name)[0]
            if whole in self.written and whole not in needed:
                needed.add(whole)
                pending += self.parsed[whole].names
        texts = {name: text for name, text in self.written.items() if name in needed}
        return Formulas(texts, self.fields, self.cases, wanted)

    def evaluate(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Each formula's number or vector, from a point's fields and its outputs."""
        results: dict[str, Any] = {}
        known = ChainMap(results, values, self.cases.columns)  # type: ignore[arg-type]
        allowance = Allowance(self.parsed, values)
        with np.errstate(all="ignore"):  # a NaN fails the point if the goal uses it
            for name, formula in self.parsed.items():
                try:
                    results[name] = formula(known, allowance)
                except ObjectiveError:
                    if not (
                        name in self.written and (parts := self.by_case(name, known, allowance))
                    ):
                        raise
                    results[name] = end_to_end(parts)
        return results

    def by_case(
        self, name: str, values: Mapping[str, Any], allowance: Allowance | None = None
    ) -> list[Any]:
        """The value of the user's formula ``name`` in each case, or no values if any case fails."""
        names, results = self.cases.of_each(name), dict[str, Any]()
        if name not in self._by_case:
            needed = self.only(names).parsed.items()
            self._by_case[name] = [each for n, each in needed if n not in self.written]
        allowance = allowance or Allowance(self.parsed, values)
        with contextlib.suppress(ObjectiveError), np.errstate(all="ignore"):
            for formula in self._by_case[name]:
                results[formula.name] = formula(ChainMap(results, values), allowance)  # type: ignore[arg-type]
            return [results[part] for part in names]
        return []

    def inputs(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """``fields`` with the formulas' values added, for a template.

        A formula that counts something gives an ``int``, so that a template writes 3 and not 3.0.
        """
        values = dict(fields)
        for name, value in self.evaluate(fields).items():
            if not isinstance(value, float) or not np.isfinite(value):
                raise EvaluationError(
                    f"The formula {name} is {value} here. An input needs a number."
                )
            is_count = value.is_integer() and self.parsed[name].is_whole(values)
            values[name] = int(value) if is_count else value
        return values


def unknown_hint(name: str, known: Iterable[str], cases: Cases) -> str:
    """Advice on a name that is not ``known``: a similar name, or the cases that lack the output."""
    known = dict.fromkeys(known)
    has = {case: f"{name}.{case}" in known for case in cases.names}
    if not any(has.values()):
        return suggest(name, known if "." in name else cases.without_parts(known, known))
    lacking, giver = [repr(case) for case in has if not has[case]], max(has, key=has.__getitem__)
    return (
        f"The case {listed(lacking)} did not give it. Return it in every case, or name one case's "
        f"value, as in {name}.{giver}."
    )


def _may_give_fraction(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") not in ("abs", "min", "max", "sum", "where", *_ROUNDING)
    return isinstance(node, ast.Div | ast.Pow) or isinstance(getattr(node, "value", 0), float)
