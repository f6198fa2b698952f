"""What pip is to install for a job. Never paropt, which is not on PyPI, and never another Ray."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.metadata
import os
import posixpath
import re
from collections.abc import Iterator

from paropt.errors import InputError
from paropt.study import StudyFile

_USUAL_FILE = "requirements.txt"
_PACKAGE = "${RAY_RUNTIME_ENV_CREATE_WORKING_DIR}"  # Ray fills it in


def own_requirements() -> list[str]:
    """Those of paropt that a job needs: it draws no report."""
    lines: list[str] = []
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        lines = importlib.metadata.requires("paropt") or []
    return [x for x in lines if "extra ==" not in x and _name(x) not in ("ray", "matplotlib")]


def study_requirements(study: StudyFile, place: str) -> list[str]:
    """``place`` is the study's folder in the package, where local wheels will be."""
    if study.tables.objective.requirements == () and (study.folder / _USUAL_FILE).is_file():
        study = _with_file(study, _USUAL_FILE)
    return [
        re.sub(r"^((?:-e|-f|-c|--find-links)[ =]+)?(?=\.\.?(/|$))", rf"\1{_PACKAGE}/{place}/", line)
        for line in _lines(study)
        if _name(line) not in ("paropt", "ray")
    ]


def _lines(study: StudyFile, *open_files: str) -> Iterator[str]:
    """Those of included files too, so that none names paropt unseen."""
    source = study.tables.objective.requirements
    for line in study.requirements():
        if included := re.fullmatch(r"(?:-r|--requirement)[ =]*(.+)", line):
            beside = posixpath.dirname(source) if isinstance(source, str) else ""
            path = os.path.normpath(os.path.join(beside, included[1]))
            if path in open_files:
                raise InputError(f"The requirements file {path} includes itself. Remove that line.")
            yield from _lines(_with_file(study, path), *open_files, path)
        else:
            yield line


def _with_file(study: StudyFile, path: str) -> StudyFile:
    objective = study.tables.objective.model_copy(update={"requirements": path})
    return dataclasses.replace(
        study, tables=study.tables.model_copy(update={"objective": objective})
    )


def _name(line: str) -> str:
    return re.split(r"[^\w.-]", line.strip(), maxsplit=1)[0].lower()
