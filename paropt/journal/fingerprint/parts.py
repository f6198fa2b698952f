"""Takes a digest of each function, class and variable that an objective can reach."""

from __future__ import annotations

import collections
import numbers
import os
import warnings
from collections.abc import Callable, Iterable
from types import CellType, FunctionType
from typing import Any

import numpy as np

from paropt.backends.base import Job
from paropt.backends.payload.reach import Reach, imports_by_name
from paropt.backends.payload.rebuild import shape_of
from paropt.backends.payload.reducers import ATOMS
from paropt.backends.payload.settings import deciding
from paropt.backends.payload.slots import Scope, Slot
from paropt.backends.payload.syntax import parsed, read
from paropt.journal.fingerprint import names
from paropt.journal.fingerprint.code import of_compiled, of_tree
from paropt.journal.fingerprint.digest import Context, Digest, Doubted
from paropt.journal.fingerprint.own_state import Weight, own_state, weight_of
from paropt.journal.fingerprint.surroundings import Surroundings, imported_sources
from paropt.journal.fingerprint.values import Moment
from paropt.simulation import Command
from paropt.system.user_code import is_user_module


class Parts:
    def __init__(self, job: Job) -> None:
        self.digests: dict[str, str] = {}
        """By a name for users. ``names`` has the kinds."""

        self.definitions: dict[str, tuple[Any, dict[Slot, str]]] = {}
        """By its part: each function, class and module, and the names of the slots that count."""

        self.values: dict[str, Any] = {}
        """By its part: the value of each variable, and the source of each imported module."""

        self.not_plain: set[str] = set()
        """The parts whose digests depend on the order of the search, or on what is own state."""

        self._names: dict[int, str] = {}
        self._uses: collections.Counter[str] = collections.Counter()
        self._sure: collections.deque[Any] = collections.deque()
        self._optional: collections.deque[Any] = collections.deque()
        """What one run may reach and the next not, with no change. It is numbered last."""

        with warnings.catch_warnings(action="ignore"):  # those of packages, about being pickled
            self._take_all(job)

    def _take_all(self, job: Job) -> None:
        roots = job.measuring()
        own = roots.pop("the objective").fingerprint() if isinstance(job.objective, Command) else {}
        self.reach = reach = Reach([*own.values(), *roots.values()])
        self._own_state, self._surroundings = own_state(reach.functions, job), Surroundings(reach)
        self._context = Context(reach.reducer, self._own_state, Moment(), self._refer)
        self._take(names.LIST, [sorted(name.encode(errors="replace") for name in (*own, *roots))])
        for name, part in own.items():  # a Command carries the files that it names
            self._take(name, [part], names_files=False)
        for name, part in roots.items():
            self._take(names.VALUE * name.startswith("args[") + name, [part])
        while self._sure or self._optional:
            if not self._sure:
                self._refer(self._optional.popleft())
            elif type(each := self._sure.popleft()) is Slot:
                self._take_slot(each)
            else:
                self._take_definition(each)
        self._take_imports()
        for package, setting in deciding(reach.packages).items():
            self._take(names.SETTINGS + package, [setting])
        self.digests.update(self._surroundings.parts(self._context.moment))

    def _refer(self, each: Any, is_optional: bool = False) -> str:
        """The name of a slot or a definition. Its digest is taken in due course."""
        label = each.label if type(each) is Slot else names.CODE + each.__name__
        if is_optional:
            self._optional.append(each)
            return label
        if id(each) not in self._names:
            self._uses[label] += 1
            count = self._uses[label]
            self._names[id(each)] = label if count == 1 else f"{label} ({count})"
            self._sure.append(each)
        return self._names[id(each)]

    def digest(
        self, values: Iterable[Any], see: Callable[[str], Any] = id, in_doubt: bool = False
    ) -> Digest:
        digest = Digest(self._context, see)
        for value in values:
            digest.add(value, in_doubt)
        return digest

    def _take(
        self, name: str, values: list[Any], in_doubt: bool = False, names_files: bool = True
    ) -> None:
        subject = names.subject(name)
        see = (lambda text: self._surroundings.see(text, subject)) if names_files else id
        digest = self.digest(values, see, in_doubt)
        found = {names.OWN_STATE: digest.own_state, names.ORDER: digest.order}
        self.digests[name], self.values[name] = str(digest), values[0]
        self.digests |= {kind + subject: part.hexdigest() for kind, part in found.items() if part}
        self.digests |= {f"the {kind} in {subject}": names.UNCHECKED for kind in digest.unchecked}
        self.not_plain.update(() if digest.is_plain else [name])

    def _take_slot(self, slot: Slot) -> None:
        value, kind = slot.value, names.VALUE
        is_plain = issubclass(type(value), numbers.Number | str | os.PathLike)
        if type(slot.owner) is Scope and is_plain:
            kind = names.GLOBAL
        elif slot.name in ("__defaults__", "__kwdefaults__"):
            kind = ""
        if is_user_module(value) and isinstance(slot.owner, Scope | CellType):
            value = b"a module"  # the code that uses it has the slots of its attributes
        self._take(kind + self._names[id(slot)], [value], self._weight(slot) is Weight.DOUBT)

    def _weight(self, slot: Slot) -> Weight | None:
        if slot.is_detail and slot.name != "__pydantic_fields__":  # which holds the defaults
            return Weight.NONE
        name = slot.label if type(slot.owner) is CellType else slot.name
        return weight_of(self._own_state, name, slot.value)

    def _take_definition(self, value: Any) -> None:
        definition, name = self.reach.definitions.of(value), self._names[id(value)]
        members = self.reach.definitions.members(value) if isinstance(value, type) else ()
        slots = [*members, *definition.parts, *definition.variables]
        slots = [slot for slot in dict.fromkeys(slots) if self._weight(slot) is not Weight.NONE]
        shell, trees = shape_of(value) if isinstance(value, type) else [], []
        if type(value) is FunctionType:
            if self.reach.definitions.scope(value.__globals__).is_users:
                shell, trees = list(of_compiled(value.__code__)), read(value).trees
            else:  # a package's decorator: its code may be upgraded, and its caches fill
                shell = [value.__code__.co_qualname.encode()]
                shell += [Doubted(slot.value) for slot in slots if not _is_setting(slot.value)]
                slots = [slot for slot in slots if _is_setting(slot.value)]
        held = {slot: self._refer(slot) for slot in slots if not self._weight(slot)}
        self._optional += [slot for slot in slots if slot not in held]
        self._optional += [s for s in definition.imported if self._weight(s) is not Weight.NONE]
        self.definitions[name], labels = (value, held), ascii([*held.values()]).encode()
        self._take(name, [*shell, labels])
        if len(trees) == 1:
            self.digests[name] += f"{names.EITHER}{self.digest([*of_tree(trees[0]), labels])}"

    def _take_imports(self) -> None:
        definitions = list(map(self.reach.definitions.of, self.reach.functions))
        for function in (
            d.value for d in definitions if imports_by_name(d.value) and not d.modules
        ):
            self.digests[f"what {function.__name__} imports by name"] = names.UNCHECKED
        used: dict[str, set[str]] = {}
        for slot in (slot for definition in definitions for slot in definition.imported):
            used.setdefault(str(slot.owner.name), set()).update(
                () if self._weight(slot) else [slot.name]
            )
        for module, variables in used.items():
            self._take(names.VARIABLES + module, [variables], names_files=False)
        for name, text, is_loaded in imported_sources(n for d in definitions for n in d.modules):
            self._take(part := names.MODULE + name, list(of_tree(parsed(text))))
            self.digests[part] = names.LOADED * is_loaded + self.digests[part]
            self.values[part] = text


def _is_setting(value: Any) -> bool:
    return callable(value) or type(value) in (*ATOMS, tuple, np.ndarray)
