"""Takes a digest of each function, class and variable that an objective can reach."""

from __future__ import annotations

import collections
import numbers
import os
import warnings
from collections.abc import Iterable
from types import CellType, FunctionType
from typing import Any

import numpy as np

from paropt.backends.base import Job
from paropt.backends.payload.reach import Reach, shell_parts
from paropt.backends.payload.reducers import ATOMS
from paropt.backends.payload.settings import deciding
from paropt.backends.payload.slots import Scope, Slot
from paropt.journal.fingerprint import names
from paropt.journal.fingerprint.code import meaning
from paropt.journal.fingerprint.digest import Context, Digest, Doubted
from paropt.journal.fingerprint.own_state import OwnState, Weight
from paropt.journal.fingerprint.surroundings import Surroundings, imported_code
from paropt.journal.fingerprint.values import Moment
from paropt.simulation import Command
from paropt.system.user_code import is_user_module

_DEFAULTS = ("__defaults__", "__kwdefaults__")


def fingerprint(job: Job) -> dict[str, str]:
    """Digests by a name for users. ``names`` has the kinds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those of packages, about being pickled
        return _Parts(job).digests


class _Parts:
    def __init__(self, job: Job) -> None:
        self.digests: dict[str, str] = {}
        roots = job.measuring()
        own = roots.pop("the objective").fingerprint() if isinstance(job.objective, Command) else {}
        self._reach = reach = Reach([*own.values(), *roots.values()])
        self._own_state, self._surroundings = OwnState(reach, job), Surroundings(reach)
        self._context = Context(reach.reducer, self._own_state, Moment(), self._refer)
        self._names: dict[int, str] = {}
        self._uses: collections.Counter[str] = collections.Counter()
        self._sure: collections.deque[Any] = collections.deque()
        self._optional: collections.deque[Any] = collections.deque()
        """What one run may reach and the next not, with no change. It is numbered last."""

        self._take(names.LIST, [sorted(name.encode(errors="replace") for name in (*own, *roots))])
        for name, part in own.items():  # a Command carries the files that it names
            self._take(name, [part], names_files=False)
        for name, part in roots.items():
            self._take(names.VALUE * name.startswith("args[") + name, [part])
        self._take_all_reached()
        self._take_imports()
        for package, setting in deciding(reach.packages).items():
            self._take(names.SETTINGS + package, [setting])
        self.digests.update(self._surroundings.parts())

    def _take_all_reached(self) -> None:
        while self._sure or self._optional:
            if not self._sure:
                self._refer(self._optional.popleft())
            elif type(each := self._sure.popleft()) is Slot:
                self._take_slot(each)
            else:
                self._take_definition(each)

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

    def _take(
        self, name: str, values: Iterable[Any], in_doubt: bool = False, names_files: bool = True
    ) -> None:
        subject = name.removeprefix(names.VALUE).removeprefix(names.GLOBAL)
        digest = Digest(self._context, lambda text: self._see(text, subject, names_files))
        for value in values:
            digest.add(value, in_doubt)
        found = {names.OWN_STATE: digest.own_state, names.ORDER: digest.order}
        self.digests[name] = str(digest)
        self.digests |= {kind + subject: part.hexdigest() for kind, part in found.items() if part}
        self.digests |= {f"the {kind} in {subject}": names.UNCHECKED for kind in digest.unchecked}

    def _see(self, text: str, subject: str, names_files: bool) -> None:
        if names_files:
            self._surroundings.see(text, subject)

    def _take_slot(self, slot: Slot) -> None:
        value, kind = slot.value, names.VALUE
        if type(slot.owner) is Scope and issubclass(
            type(value), numbers.Number | str | os.PathLike
        ):
            kind = names.GLOBAL
        elif slot.name in _DEFAULTS:
            kind = ""
        if is_user_module(value) and isinstance(slot.owner, Scope | CellType):
            value = b"a module"  # the code that uses it has the slots of its attributes
        self._take(kind + self._names[id(slot)], [value], self._weight(slot) is Weight.DOUBT)

    def _weight(self, slot: Slot) -> Weight | None:
        if slot.is_detail and slot.name != "__pydantic_fields__":  # which holds the defaults
            return Weight.NONE
        return self._own_state.within(slot.owner).get(slot.name)

    def _take_definition(self, value: Any) -> None:
        definition = self._reach.definitions.of(value)
        shell: list[Any] = []
        slots = [slot for slot in definition.slots if self._weight(slot) is not Weight.NONE]
        if isinstance(value, type):
            metaclass, bases, _, values = shell_parts(value)
            shell = [metaclass, bases, list(values.items())]
        elif type(value) is FunctionType:
            if self._reach.definitions.scope(value.__globals__).is_users:
                shell = list(meaning(value.__code__))
            else:  # a package's decorator: its code may be upgraded, and its caches fill
                shell = [value.__code__.co_qualname.encode()]
                shell += [Doubted(slot.value) for slot in slots if not _is_setting(slot.value)]
                slots = [slot for slot in slots if _is_setting(slot.value)]
        is_own = [self._weight(slot) is Weight.DOUBT for slot in slots]
        held = [self._refer(slot) for slot, own in zip(slots, is_own, strict=True) if not own]
        self._optional += [slot for slot, own in zip(slots, is_own, strict=True) if own]
        self._optional += [s for s in definition.imported if self._weight(s) is not Weight.NONE]
        self._take(self._names[id(value)], [*shell, ascii(held).encode()])

    def _take_imports(self) -> None:
        for function in self._reach.importers:
            if not self._reach.definitions.of(function).own_imports:
                self.digests[f"what {function.__name__} imports by name"] = names.UNCHECKED
        definitions = list(map(self._reach.definitions.of, self._reach.functions()))
        used: dict[str, set[str]] = {}
        for slot in (slot for definition in definitions for slot in definition.imported):
            used.setdefault(str(slot.owner.name), set()).update(
                () if self._weight(slot) else [slot.name]
            )
        for module, variables in used.items():
            self._take(names.VARIABLES + module, [variables], names_files=False)
        for name, code, is_loaded in imported_code(n for d in definitions for n in d.own_imports):
            self._take(part := names.MODULE + name, meaning(code))
            self.digests[part] = names.LOADED * is_loaded + self.digests[part]


def _is_setting(value: Any) -> bool:
    return callable(value) or type(value) in (*ATOMS, tuple, np.ndarray)
