"""Two descriptions of a function's code, as plain values. The code is unchanged if either is.

The compiled instructions are always there, and are compared without being understood. The syntax
tree needs the source, but it also lets the layout and the annotations of inner functions change.
"""

from __future__ import annotations

import ast
import dis
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from paropt.backends.payload.syntax import FUNCTIONS

SEE_LOCALS = frozenset({"locals", "vars", "eval", "exec", "evaluate", "query"})
KINDS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
_OF_NO_EFFECT = ("annotation", "returns", "type_comment", "kind", "simple")


def of_compiled(code: CodeType) -> Iterator[Any]:
    """Each constant stands where an instruction uses it, which leaves the docstring out."""
    counts = (
        code.co_argcount,
        code.co_posonlyargcount,
        code.co_kwonlyargcount,
        code.co_flags & KINDS,
    )
    named = (
        code.co_argcount + code.co_kwonlyargcount if SEE_LOCALS.isdisjoint(code.co_names) else None
    )
    yield repr((counts, code.co_varnames[:named], code.co_freevars, code.co_names)).encode()
    yield code.co_exceptiontable
    for step in dis.get_instructions(code):
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.arg
        yield step.opcode
        yield from (
            [b"(", *of_compiled(argument), b")"] if type(argument) is CodeType else [argument]
        )


def of_tree(tree: Any) -> Iterator[Any]:
    """Of a function or a module. A function's decorators and defaults are compared as values."""
    queue: list[tuple[Any, dict[str, int]]] = [(tree, {})]
    for node, numbers in queue:  # grows as it goes
        if isinstance(node, FUNCTIONS) and not numbers:
            numbers = _numbered_locals(node)
        if type(node) is ast.Name:
            yield f"{numbers.get(node.id, node.id)} {type(node.ctx).__name__}".encode()
        elif type(node) is ast.Constant:
            yield from (b"Constant", node.value)
        elif type(node) is list:
            items = [item for item in node if not _is_text(item)]
            yield b"%d items" % len(items)
            queue += [(item, numbers) for item in items]
        elif type(node) is ast.AnnAssign and node.value and numbers:  # as in a function: x: T = 1
            yield b"Assign"
            queue += [([node.target], numbers), (node.value, numbers)]
        elif isinstance(node, ast.AST):
            yield type(node).__name__.encode()
            is_top = node is tree or node is getattr(tree, "args", None)
            skipped = (*_OF_NO_EFFECT, *("decorator_list", "defaults", "kw_defaults") * is_top)
            queue += [(v, numbers) for name, v in ast.iter_fields(node) if name not in skipped]
        else:
            yield repr(node).encode()


def _is_text(node: Any) -> bool:
    return type(node) is ast.Expr and type(node.value) is ast.Constant


def _numbered_locals(function: ast.AST) -> dict[str, int]:
    """A number for each local variable whose name does not matter."""
    nodes: list[Any] = list(ast.walk(function))
    words = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
    if words & SEE_LOCALS or any(type(node) is ast.ClassDef for node in nodes):
        return {}
    fixed: set[str | None] = {node.arg for node in nodes if type(node) is ast.arg}
    fixed |= {getattr(node, field, None) for node in nodes for field in ("name", "asname", "rest")}
    fixed |= {name for n in nodes if type(n) in (ast.Global, ast.Nonlocal) for name in n.names}
    stored = (node.id for node in nodes if type(node) is ast.Name and type(node.ctx) is ast.Store)
    return {name: at for at, name in enumerate(dict.fromkeys(stored)) if name not in fixed}
