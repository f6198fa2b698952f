"""Builds a job's status from Ray's details of the job and the bulletin that its run publishes."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from paropt.cluster.dashboard import ENDED, Details
from paropt.cluster.head import TIME_TO_START

RUN_DIR_KEY, STUDY_KEY = "paropt_run_dir", "paropt_study"
"""The keys in a job's metadata that hold the run folder and the study file."""

_TIMED_OUT = re.compile(r"setup_timeout_seconds|failed to start within")  # in Ray's message


def bulletin_name(job: str) -> str:
    """Returns the name of the file among the head's logs in which a job publishes its progress."""
    return f"paropt-{job}.json"


@dataclass(frozen=True)
class JobStatus:
    """How a submitted study stands.

    ``nfev``, ``fun``, ``params`` and ``failures`` are as in a ``Result``, and ``busy`` counts the
    ``workers`` that are evaluating.
    """

    job: str
    state: str
    """Ray's state: ``pending``, ``running``, ``succeeded``, ``failed`` or ``stopped``."""

    status: str
    """The status of the run's ``Result``. It is ``running`` until the job has ended."""

    message: str
    study: str
    run_dir: str
    """The path of the run folder on the head."""

    submitted: float
    """When the job was submitted, in Unix time."""

    nfev: int = 0
    fun: float | None = None
    params: dict[str, Any] = field(default_factory=dict)
    failures: int = 0
    workers: int = 0
    busy: int = 0
    result: dict[str, Any] = field(default_factory=dict, repr=False)
    """What ``paropt show --json`` would print. It is empty before the run has begun."""

    waiting_for: str = ""
    """What an unfinished job is waiting for, or "" if nothing holds it up."""

    @property
    def ended(self) -> bool:
        return self.state.upper() in ENDED


def job_status(details: Details, bulletin: dict[str, Any]) -> JobStatus:
    state, result = details["status"], bulletin.get("result", {})
    status, message = "running", "The run is going on." if result else "The job is starting."
    waiting_for = "" if state in ENDED else _waiting_for(details, bulletin)
    if state in ENDED:
        status, message = _ending(details, bulletin)
    elif waiting_for:
        going_on = f"{message} " if bulletin.get("load", {}).get("workers") else ""
        message = f"{going_on}It is waiting for {waiting_for}."
    return JobStatus(
        job=details["submission_id"],
        state=state.lower(),
        status=status,
        message=message,
        study=details["metadata"][STUDY_KEY],
        run_dir=details["metadata"][RUN_DIR_KEY],
        submitted=(details.get("start_time") or 0) / 1000,
        result=result,
        waiting_for=waiting_for,
        **{key: result[key] for key in ("nfev", "fun", "params", "failures") if key in result},
        **({} if state in ENDED else bulletin.get("load", {})),
    )


def _waiting_for(details: Details, bulletin: dict[str, Any]) -> str:
    if details["status"] == "PENDING" and _has_pip(details):
        return "pip to install its requirements on the head"
    return bulletin.get("waiting_for", "")


def _has_pip(details: Details) -> bool:
    return bool((details.get("runtime_env") or {}).get("pip"))


def _ending(details: Details, bulletin: dict[str, Any]) -> tuple[str, str]:
    """Returns the status and the message of a job that has ended."""
    result = bulletin.get("result", {})
    if "error" in bulletin:
        return "failed", bulletin["error"]
    if result.get("status", "running") != "running":
        return result["status"], result["message"]
    if details["status"] == "STOPPED":
        return "interrupted", "The job was stopped."
    last_lines = "\n".join(details["message"].strip().splitlines()[-20:])
    if _has_pip(details) and _TIMED_OUT.search(details["message"]):
        return "failed", (
            "pip did not finish in the time that Ray gives a job to start. Install the large "
            "requirements on the nodes beforehand, or start the head with a larger "
            f"{TIME_TO_START} in its environment. Ray says: {last_lines}"
        )
    return "failed", f"The job ended without a result. Ray says: {last_lines}"
