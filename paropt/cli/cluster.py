"""The commands for a study on a Ray cluster: submit, jobs, status, logs, stop and fetch."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import paropt
from paropt.cli import flags
from paropt.cli.terminal import FAILED, exit_as_the_run_ended, json_output, say, tell
from paropt.text.formatting import counted, number, one_line

if TYPE_CHECKING:
    from paropt.cluster.status import JobStatus

JobName = Annotated[str, typer.Argument(metavar="JOB", help="The name that submit printed.")]
Url = Annotated[
    str | None,
    typer.Option(metavar="URL", help="The head's dashboard; by default RAY_API_SERVER_ADDRESS."),
]
HeadDir = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="The run folder on the head; by default in ~/paropt-runs."),
]
From = Annotated[
    Path | None, typer.Option("--from", metavar="RUN_DIR", help="A local run to go on with.")
]
Wait = Annotated[bool, typer.Option("--wait", help="Show the log until the job has ended.")]
Follow = Annotated[bool, typer.Option("--follow", "-f", help="Go on until the job has ended.")]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="RUN_DIR", help="The local folder; by default runs/JOB."
    ),
]


@flags.with_overrides
def submit(
    study_file: flags.StudyFile,
    address: Url = None,
    wait: Wait = False,
    run_dir: HeadDir = None,
    continue_from: From = None,
    fresh: flags.Fresh = False,
    accept_changes: flags.AcceptChanges = False,
    json: flags.Json = False,
    *,
    overrides: flags.Overrides,
) -> None:
    """Start a study as a job on a Ray cluster, or resume it there."""
    with _answer(json) as answer:
        cluster = paropt.Cluster(address)
        answer["job"] = job = cluster.submit(
            study_file,
            run_dir=run_dir,
            continue_from=continue_from,
            fresh=fresh,
            accept_changes=accept_changes,
            **overrides,
        )
        if not wait:
            say(job)
            tell(f"Submitted. See how it goes with\n  {_command('status', job, cluster)}")
            return
        tell(f"Submitted {job}. Ctrl-C ends the waiting, and leaves the job running.")
        for text in cluster.follow(job):
            tell(text.removesuffix("\n"))
        ending = cluster.status(job)
        _report(ending, cluster, answer)
    exit_as_the_run_ended(ending.status, bool(ending.params))


def jobs(address: Url = None, json: flags.Json = False) -> None:
    """List the studies that were submitted to a cluster."""
    with _answer(json) as answer:
        found = paropt.Cluster(address).jobs()
        answer["jobs"] = [_as_json(job) for job in found]
        if not json:
            say(_table(found) if found else "No study has been submitted since the head started.")


def status(job: JobName, address: Url = None, json: flags.Json = False) -> None:
    """Show a job's evaluations, best value, failures and workers."""
    with _answer(json) as answer:
        cluster = paropt.Cluster(address)
        _report(cluster.status(job), cluster, answer)


def logs(job: JobName, address: Url = None, follow: Follow = False) -> None:
    """Print a job's progress lines, and what its objective has printed."""
    cluster = paropt.Cluster(address)
    for text in cluster.follow(job) if follow else [cluster.logs(job)]:
        say(text.removesuffix("\n"))


def stop(job: JobName, address: Url = None, json: flags.Json = False) -> None:
    """Stop a job. Submitting the study again resumes it."""
    with _answer(json) as answer:
        cluster = paropt.Cluster(address)
        _report(cluster.stop(job), cluster, answer)


def fetch(
    job: JobName, address: Url = None, output: Output = None, json: flags.Json = False
) -> None:
    """Copy a job's run folder to this machine, during or after the run."""
    from paropt.display import as_json, summary

    with _answer(json) as answer:
        run_dir, cluster = output or Path("runs", job), paropt.Cluster(address)
        is_running = not cluster.status(job).ended
        result = cluster.fetch(job, run_dir)
        # The copy has no driver, so it loads as an interrupted run.
        if is_running and result.status == "interrupted":
            message = "The job goes on; fetch again for more."
            result = dataclasses.replace(result, status=paropt.Status.RUNNING, message=message)
        answer.update(as_json(result), job=job, run_dir=str(run_dir.expanduser().absolute()))
        say(f"{summary(result)}\n\nThe run is stored in {run_dir}")


@contextlib.contextmanager
def _answer(json: bool) -> Iterator[dict[str, Any]]:
    """Gives the dict that ``--json`` prints at the end, and handles a head that cannot be reached.

    The status is then ``unknown`` and not ``failed``, because the study may well be running.
    """
    from paropt.cluster.dashboard import NoContact

    with contextlib.ExitStack() as exits:
        answer = exits.enter_context(json_output()) if json else {}
        try:
            yield answer
        except NoContact as error:
            answer.update(status="unknown", success=False, message=str(error))
            tell(f"Error: {error}")
            raise typer.Exit(FAILED) from None


def _report(job: JobStatus, cluster: paropt.Cluster, answer: dict[str, Any]) -> None:
    """Prints the job's status as text, and adds it to the ``answer`` for ``--json``."""
    answer.update(_as_json(job))
    rows = {
        "Job": f"{job.job} ({job.state})",
        "Status": f"{job.status}. {job.message}",
        "Evaluations": f"{job.nfev:,}, with {counted(job.failures, 'failure')}",
        "Best value": _best(job),
        "Front": counted(len(front), "point") if (front := job.result.get("front")) else "",
        "At": one_line(", ".join(f"{k} = {_shown(v)}" for k, v in job.params.items()), 400),
        "Workers": "" if job.ended else f"{job.workers:,}, of which {job.busy:,} busy",
        "On the head": job.run_dir,
        "To fetch": f"{_command('fetch', job.job, cluster)} -o runs/{job.job}" if job.nfev else "",
        "To resume": "submit the study again" if job.status == "interrupted" else "",
    }
    say("\n".join(f"{name + ':':<13}{value}" for name, value in rows.items() if value))


def _as_json(job: JobStatus) -> dict[str, Any]:
    fields = dataclasses.asdict(job)
    return {**fields.pop("result"), **fields}


def _table(found: list[JobStatus]) -> str:
    rows = [("JOB", "SUBMITTED", "STATE", "STATUS", "EVALUATIONS", "BEST")]
    for job in found:
        when = time.strftime("%Y-%m-%d %H:%M", time.localtime(job.submitted))
        rows.append((job.job, when, job.state, job.status, f"{job.nfev:,}", _best(job)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _shown(value: Any) -> str:
    """Formats the value of a variable, which for a choice need not be a number."""
    return number(value, 6) if isinstance(value, float) else str(value)


def _best(job: JobStatus) -> str:
    if job.fun is None:
        return "none yet"
    return number(job.fun) + ("" if job.result.get("feasible", True) else " (not feasible)")


def _command(name: str, job: str, cluster: paropt.Cluster) -> str:
    return f"paropt {name} {job} --address {cluster.address}"


COMMANDS = (submit, jobs, status, logs, stop, fetch)
