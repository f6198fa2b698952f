"""``paropt report --follow`` on a run folder. tests/test_tutorial.py follows a job on a cluster."""

import asyncio
import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import pytest
from core_helpers import wait_for
from everyday import bowl, command, run
from studies import STUDY, start_paropt, write

from paropt.cli import follow

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
HELD = """
import os, time, paropt

def loss(p):
    while paropt.current_evaluation().id >= 2:
        open("held", "w").close()
        time.sleep(0.05)
    return p["x"]
"""
HASTY_FOLLOWER = """
from paropt.cli import follow, main

follow._POLL, follow._REST_FACTOR, follow._SCRIPT = 0.1, 0, follow._SCRIPT.replace("3000", "1000")
main()
"""


def text_of(page):
    return page.read_text(encoding="utf-8") if page.exists() else ""


def evaluations_in(page):
    found = re.search(r"<dt>evaluations</dt><dd>(\d+)", text_of(page))
    return found and int(found[1])


@pytest.fixture
def looks(monkeypatch):
    """A list of steps. The follower takes the next one in the place of each pause."""
    steps = []
    clock = type("Clock", (), {"now": 0.0, "strftime": lambda _: "noon"})

    def sleep(seconds):
        clock.now += seconds
        steps.pop(0)()

    clock.sleep, clock.monotonic = sleep, lambda: clock.now
    monkeypatch.setattr(follow, "time", clock)
    yield steps, clock
    assert not steps


def test_a_finished_run_gets_the_ordinary_report(tmp_path, looks):
    run(run_dir=tmp_path, max_evals=4)
    looks[0].append(lambda: None)
    (tmp_path / "link.html").symlink_to("real.html")
    assert command("report", tmp_path, "--follow", "-o", tmp_path / "link.html").code == 0
    assert command("report", tmp_path).code == 0
    assert text_of(tmp_path / "real.html") == text_of(tmp_path / "report.html")
    assert not list(tmp_path.glob(".*"))


def test_ctrl_c_leaves_a_page_that_does_not_reload(tmp_path, looks):
    page = tmp_path / "not yet" / "report.html"

    def interrupt():
        assert "has not begun" in text_of(page) and "<script" in text_of(page)
        raise KeyboardInterrupt

    looks[0].append(interrupt)
    done = command("report", page.parent, "--follow")
    assert done.code == 130 and page.as_uri() in done.err
    assert "stopped waiting" in text_of(page) and "<script" not in text_of(page)


def test_a_slow_report_is_drawn_seldom_but_at_once_at_the_end(tmp_path, looks):
    steps, clock = looks
    steps += [lambda: None] * 50
    drawn = []

    class SlowRun:
        def state(self):
            return follow.RunState(has_ended=len(steps) <= 1, progress=52 - max(len(steps), 1))

        def render(self, page_dir):
            drawn.append(clock.now)
            clock.now += 10
            return "<body></body>"

    follow.follow_run(SlowRun(), tmp_path / "report.html", lambda page: None)
    assert drawn == [0, 50, 69]


def test_what_cannot_be_followed_is_bad_input(tmp_path, monkeypatch):
    study = write(tmp_path)
    assert "There is no run" in command("report", study, "--follow").err
    for output in (tmp_path, tmp_path / "journal.jsonl", study / "page.html"):
        done = command("report", tmp_path / "run", "--follow", "-o", output)
        assert done.code == 2 and "with -o" in done.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.py", "study.toml"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_API_SERVER_ADDRESS", raising=False)
    assert "give the cluster's --address" in command("report", "study-0a1b2c").err
    monkeypatch.setenv("RAY_API_SERVER_ADDRESS", "http://")  # refused before any connection
    assert "URL" in command("report", "study-0a1b2c").err
    assert "There is no run" in command("report", "./study-0a1b2c").err


def test_a_study_named_in_the_place_of_its_run_gets_a_hint(tmp_path):
    run(run_dir=tmp_path / "runs/study", max_evals=2)
    for name in (write(tmp_path), tmp_path, tmp_path / "runs"):
        assert f"Did you mean {tmp_path / 'runs/study'}?" in command("report", name).err


def test_it_ends_when_the_driver_is_killed(tmp_path, looks):
    study = write(tmp_path, model_py=HELD, study_toml=STUDY)
    page = tmp_path / "runs/study/report.html"
    with start_paropt("run", study) as driver:

        def kill():
            assert evaluations_in(page) == 2 and ">running<" in text_of(page)
            driver.send_signal(signal.SIGKILL)
            driver.wait()

        looks[0].extend([kill, lambda: None])
        try:
            wait_for((tmp_path / "held").exists)
            assert command("report", page.parent, "--follow").code == 0
        finally:
            driver.kill()
    assert ">interrupted<" in text_of(page) and "<script" not in text_of(page)


@contextlib.contextmanager
def browser(page, profile):
    """Opens the page in Chromium, and yields a function that evaluates JavaScript there."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --remote-debugging-port=0"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    arguments = [BROWSER, *flags.split(), f"--user-data-dir={profile}", page.as_uri()]

    async def evaluate(expression):
        port = text_of(profile / "DevToolsActivePort").split()[0]
        async with aiohttp.ClientSession() as session:
            tabs = await (await session.get(f"http://127.0.0.1:{port}/json")).json()
            for tab in (tab for tab in tabs if tab["url"].startswith("file:")):
                socket = await session.ws_connect(tab["webSocketDebuggerUrl"])
                call = {"method": "Runtime.evaluate", "params": {"expression": expression}}
                await socket.send_json({"id": 1, **call})
                return (
                    (await socket.receive_json()).get("result", {}).get("result", {}).get("value")
                )

    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: text_of(profile / "DevToolsActivePort"))
            yield lambda expression: asyncio.run(evaluate(expression))
        finally:
            process.terminate()


@pytest.mark.offline
@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_a_browser_follows_a_run_from_before_its_start_and_keeps_the_readers_place(tmp_path):
    page, calls, may_end = tmp_path / "run/report.html", [], threading.Event()

    def objective(x):
        calls.append(x)
        if len(calls) == 2:
            raise ValueError("no mesh")
        if len(calls) == 5:
            may_end.wait()
        return bowl(x)

    arguments = [sys.executable, "-c", HASTY_FOLLOWER, "report", page.parent, "--follow"]
    with subprocess.Popen(arguments) as follower, ThreadPoolExecutor() as pool:
        try:
            wait_for(page.exists)
            with browser(page, tmp_path / "profile") as js:
                wait_for(lambda: js("document.body.textContent.includes('has not begun')"))
                pool.submit(run, objective, run_dir=page.parent, max_evals=8)
                fold = "[...document.querySelectorAll('details')].at(-1)"
                mark = f"window.was = {fold}.open, {fold}.open = false, scrollTo(0, 300), was"
                # Chromium undoes a script's scrolling while it still restores the last position.
                is_ready = "performance.getEntriesByType('navigation')[0].loadEventEnd > 0"
                is_ready += " && /evaluations4/.test(document.body.textContent)"
                wait_for(lambda: js(f"{is_ready} && ({mark})"))
                wait_for(lambda: js("!window.was && document.readyState == 'complete'"))
                wait_for(lambda: js(f"!{fold}.open && scrollY == 300"))
                may_end.set()
                assert follower.wait() == 0 and evaluations_in(page) == 8
                is_final = "document.querySelector('footer') && !document.scripts.length"
                wait_for(lambda: js(f"{is_final} && scrollY > 200"))
        finally:
            may_end.set()
            follower.kill()
