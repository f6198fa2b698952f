"""The public class ``paropt.Cluster``, which submits, watches, stops and fetches studies."""

from __future__ import annotations

import hashlib
import io
import json
import os
import re
import secrets
import shlex
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Never

from paropt.backends.ray.archive import extract_archive
from paropt.cluster.dashboard import Dashboard, Details, has_ended
from paropt.cluster.logs import growing_log, whole_log
from paropt.cluster.merge import covers, take_over
from paropt.cluster.package import Requirements, own_requirements, pack_study
from paropt.cluster.status import RUN_DIR_KEY, STUDY_KEY, JobStatus, bulletin_name, job_status
from paropt.errors import InputError, RunError, suggest
from paropt.journal.load import load
from paropt.journal.records import FILE_NAME
from paropt.journal.run_folder import is_live, locked
from paropt.result import Result
from paropt.study import OVERRIDES, StudyFile, read_study

_STOP_TIMEOUT = 60  # seconds
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.2, 5.0  # seconds between two polls of a job

AnyPath = str | os.PathLike[str]


class Cluster:
    """A Ray cluster, by the URL of its dashboard. The default is ``RAY_API_SERVER_ADDRESS``.

    The token is where Ray keeps it: ``RAY_AUTH_TOKEN``, ``RAY_AUTH_TOKEN_PATH`` or
    ``~/.ray/auth_token``.
    """

    def __init__(self, address: str | None = None) -> None:
        self._dashboard = Dashboard(address)
        self.address = self._dashboard.url

    def __repr__(self) -> str:
        return f"Cluster({self.address!r})"

    def submit(
        self,
        study: AnyPath,
        *,
        run_dir: AnyPath | None = None,
        continue_from: AnyPath | None = None,
        fresh: bool = False,
        accept_changes: bool = False,
        solver: str | None = None,
        max_evals: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        seed: int | None = None,
        workers: int | None = None,
        width: int | None = None,
        asynchronous: bool | None = None,
        stall: int | None = None,
        **misspelt: Never,
    ) -> str:
        """Starts a study file as a job, and returns the job's name. The same call again resumes.

        Each argument from ``solver`` on overrides the study file's key of the same name.

        Args:
            run_dir: The run folder on the head. A relative one, and the default, are in
                ``~/paropt-runs`` there.
            continue_from: A local run folder to go on with.
            fresh: Starts again, and sets the cluster's run aside.
            accept_changes: Resumes although the objective's code or files have changed.
        """
        flags = {name: value for name, value in locals().items() if name in OVERRIDES}
        for name in misspelt:
            raise InputError(f"submit has no option {name!r}. {suggest(name, OVERRIDES)}")
        checked = read_study(study).with_flags(**flags)
        requirements = Requirements(checked)
        earlier = None if continue_from is None else _run_to_send(continue_from)
        package = pack_study(checked, earlier, requirements.files)
        head = self._inspect_head(
            _run_name(checked) if run_dir is None else os.fspath(run_dir), requirements
        )
        job = f"{_label(checked)}-{secrets.token_hex(3)}"
        environment = _runtime_env(requirements, head)
        order = {"job": job, "study_file": package.study_file, "run_dir": head["run_dir"]}
        order |= {"name": checked.title, "installed": requirements.digests}
        order["flags"] = {name: value for name, value in flags.items() if value is not None}
        order |= {"fresh": bool(fresh), "accept_changes": bool(accept_changes)}
        # Ray activates the virtual environment that it makes for pip.
        python = "python" if environment else head["python"]
        self._dashboard.submit(
            job,
            shlex.join([python, "-m", "paropt.cluster.job", json.dumps(order)]),
            package.data,
            runtime_env=environment,
            metadata={STUDY_KEY: str(checked.path), RUN_DIR_KEY: head["run_dir"]},
        )
        return job

    def jobs(self) -> list[JobStatus]:
        """Returns the status of each study submitted since the head started, oldest first."""
        return [self._status(details) for details in self._studies()]

    def status(self, job: str) -> JobStatus:
        """Returns the job's state, its evaluations, its best point and its workers."""
        return self._status(self._details(job))

    def logs(self, job: str) -> str:
        """Returns the job's log so far: progress lines, warnings and what the objective printed."""
        return whole_log(self._dashboard, self._details(job))

    def follow(self, job: str) -> Iterator[str]:
        """Yields the job's log piece by piece, until the job has ended."""
        return growing_log(self._dashboard, lambda: self._details(job), _poll_intervals())

    def wait(self, job: str) -> JobStatus:
        """Waits until the job has ended, for whatever reason, and returns its status."""
        for _ in self._watch(job):
            pass
        return self.status(job)

    def stop(self, job: str) -> JobStatus:
        """Stops the job. Every finished evaluation is kept, and ``submit`` resumes the run."""
        deadline = time.monotonic() + _STOP_TIMEOUT
        for _ in self._watch(job):
            if time.monotonic() > deadline:
                raise RunError(f"The job {job} has not stopped in {_STOP_TIMEOUT} s. Try again.")
            # The request is repeated, because a job that is still starting ignores it.
            self._dashboard.stop(job)
        return self.status(job)

    def fetch(self, job: str, run_dir: AnyPath) -> Result:
        """Copies the job's run folder, as it is now, to ``run_dir``. An older copy is updated."""
        details, target = self._details(job), Path(run_dir).expanduser()
        try:
            with (
                locked(target, briefly=True),
                tempfile.TemporaryDirectory("", ".incoming-", target) as scratch,
            ):
                incoming = Path(scratch)
                self._download(details["metadata"][RUN_DIR_KEY], incoming)
                if not (incoming / FILE_NAME).exists():
                    raise RunError(
                        f"The job {job} has not begun its run, so there is nothing to fetch. "
                        "`paropt status` and `paropt logs` say why."
                    )
                if not covers(incoming, target):
                    raise InputError(
                        f"The run in {target} has evaluations that the job's lacks, so it is left "
                        "as it is. Fetch into another folder."
                    )
                take_over(incoming, target)
        except (OSError, tarfile.TarError) as error:
            raise RunError(
                f"The run cannot be stored in {target}: {error}. Fix that and fetch again."
            ) from error
        return load(target)

    def _download(self, run_dir: str, folder: Path) -> None:
        """Copies the run folder ``run_dir`` on the head into the local ``folder``."""
        with tempfile.TemporaryFile(dir=folder) as file:
            with self._dashboard.errand("pack", run_dir) as (archive, details):
                self._dashboard.download(details, archive["name"], file)
            if file.tell() != archive["size"]:
                raise RunError(f"The download from {self.address} was cut short. Fetch again.")
            file.seek(0)
            extract_archive(file, folder)

    def _inspect_head(self, run_dir: str, requirements: Requirements) -> dict[str, Any]:
        """Returns the answer of ``head.inspect``. Raises if the study cannot start on that head."""
        studies, asked = self._studies(), [*own_requirements(), *requirements.wheels]
        with self._dashboard.errand("inspect", run_dir, *asked) as (head, _):
            pass
        if head["version"] < [3, 11]:
            raise RunError(
                "The cluster runs Python {}.{}. Start it with 3.11 or later.".format(
                    *head["version"]
                )
            )
        for details in studies:
            if details["metadata"][RUN_DIR_KEY] == head["run_dir"] and not has_ended(details):
                raise InputError(
                    f"The job {details['submission_id']} is running in {head['run_dir']} already. "
                    "Wait for it, stop it, or name another --run-dir."
                )
        return head

    def _studies(self) -> list[Details]:
        """Returns the jobs that are paropt studies, oldest first."""
        studies = filter(_is_study, self._dashboard.jobs())
        return sorted(studies, key=lambda details: details.get("start_time") or 0)

    def _details(self, job: str) -> Details:
        if not isinstance(job, str):
            raise InputError(f"The job is {job!r}. Give the name that submit returned.")
        details = self._dashboard.job(job) if job.strip(".") else None
        if details is not None and _is_study(details):
            return details
        known = [details["submission_id"] for details in self._studies()][-10:]
        raise InputError(
            f"There is no job {job!r} at {self.address}. {suggest(job, known) if known else ''}"
            "\n`paropt jobs` lists them. A head forgets its jobs when it restarts; their runs "
            "stay, and submitting a study again resumes it."
        )

    def _status(self, details: Details) -> JobStatus:
        file = io.BytesIO()
        self._dashboard.download(details, bulletin_name(details["submission_id"]), file)
        return job_status(details, json.loads(file.getvalue() or "{}"))

    def _watch(self, job: str) -> Iterator[None]:
        """Polls the job until it has ended, and yields after each poll that finds it going on."""
        pause = _poll_intervals()
        while not has_ended(self._details(job)):
            yield
            time.sleep(pause())


def _poll_intervals() -> Callable[[], float]:
    """Returns a function that gives the seconds until the next poll. They grow with the wait."""
    began = time.monotonic()
    return lambda: min(_SHORTEST_PAUSE + (time.monotonic() - began) / 50, _LONGEST_PAUSE)


def _runtime_env(requirements: Requirements, head: dict[str, Any]) -> dict[str, Any]:
    """Returns Ray's ``runtime_env`` for the job, which is empty if pip has nothing to install.

    pip gets as much time as the head allows a job for starting. No client can extend that time.
    """
    lines = [
        *requirements.lines,
        *(line for line in head["missing"] if line not in requirements.wheels),
    ]
    if all(line.startswith(("-", "#")) for line in lines) and "-r" not in " ".join(lines).split():
        return {}
    options = ["--disable-pip-version-check", "--no-cache-dir"]
    if any(wheel not in head["missing"] for wheel in requirements.wheels):
        options.append("--force-reinstall")  # the head has another build of that version
    return {
        "pip": {"packages": lines, "pip_install_options": options},
        "config": {"setup_timeout_seconds": max(1, int(head["time_to_start"]))},
    }


def _is_study(details: Details) -> bool:
    return details.get("type") == "SUBMISSION" and RUN_DIR_KEY in (details.get("metadata") or {})


def _run_to_send(run_dir: AnyPath) -> Path:
    """Returns the absolute path of a local run folder. Raises if it holds no run, or a live one."""
    folder = Path(run_dir).expanduser().absolute()
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"There is no run in {folder}. Name a folder that has a {FILE_NAME}.")
    if is_live(folder):
        raise InputError(f"The run in {folder} is going on. Stop it before you send it.")
    return folder


def _label(study: StudyFile) -> str:
    """Returns the study's title in a form that is safe in the name of a job or a folder."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", study.title).strip("-")[:40] or "study"


def _run_name(study: StudyFile) -> str:
    """Returns the default name of the run folder. It depends on the path of the study file."""
    return f"{_label(study)}-{hashlib.sha256(bytes(study.path.resolve())).hexdigest()[:8]}"
