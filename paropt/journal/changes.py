"""Which parts of the objective have changed since a stored run began."""

from __future__ import annotations

from collections.abc import Iterator

from paropt.errors import warn
from paropt.journal.fingerprint import CODE, SETTING, SOURCES, VALUE
from paropt.journal.reader import Stored
from paropt.journal.records import Header
from paropt.text.formatting import listed

FRESH = "start again with --fresh (fresh=True), which keeps the old run"


def changes(stored: Stored, header: Header) -> Iterator[str]:
    old, new = stored.header.objective, header.objective
    if stored.header_is_lost:
        yield "or it may have, for the journal's header is damaged"
        return
    changed = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    # Data that comes or goes does so with a change of code, or is an objective's own notes.
    passing = {name for name in old.keys() ^ new.keys() if name.startswith((VALUE, SETTING))}
    excused = {SOURCES, *passing, *stored.state}
    if stored.header.python != header.python and any(name.startswith(CODE) for name in new):
        warn(
            f"The run began on Python {stored.header.python}, so on {header.python} a change in "
            "the objective's code would go unnoticed."
        )
        excused.update(name for name in changed if name.startswith(CODE))
    settings = [name for name in changed if name.startswith(SETTING) and name not in excused]
    if settings and SOURCES in new and SOURCES not in changed:
        warn(
            f"The objective's source is unchanged, but not {listed(settings)}. The run resumes; "
            f"if that changes the objective's values, {FRESH}."
        )
        excused.update(settings)
    yield from (name for name in changed if name not in excused)
