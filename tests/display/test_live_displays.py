import contextlib
import dataclasses
import io
import subprocess
import sys
import threading

import nbclient
import nbformat
import pyte
import pytest
from everyday import BEAM, LIMITS, NASTY, beam, bowl, run, trade_off, visiting

import paropt
from paropt.display import watcher_for
from paropt.display.live import Notebook
from paropt.display.snapshot import Tracker
from paropt.result import Progress


class Tty(io.TextIOBase):
    """A terminal emulator as a stream."""

    encoding = "utf-8"

    def __init__(self, columns=80):
        self.screen = pyte.HistoryScreen(columns, 8, history=1000)
        self._feed = pyte.Stream(self.screen).feed

    def isatty(self):
        return True

    def write(self, text):
        self._feed(text.replace("\n", "\r\n"))
        return len(text)

    def lines(self):
        past = ["".join(c.data for _, c in sorted(row.items())) for row in self.screen.history.top]
        return [line.rstrip() for line in past + self.screen.display if line.strip()]


@contextlib.contextmanager
def streams(out, err):
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield
        assert (sys.stdout, sys.stderr) == (out, err)


@pytest.fixture(autouse=True)
def capable_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")


@pytest.mark.parametrize("columns", [80, 24])
def test_prints_stay_whole_above_the_live_lines(monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    tty, seen = Tty(columns), []

    def objective(x):
        print("[/red]", end=" ")
        print(len(seen))
        seen.append(tty.lines())
        return bowl(x)

    with streams(tty, tty):
        run(objective, max_evals=20)
    printed = [f"[/red] {i}" for i in range(20)]
    assert seen[-1][:-3] == printed and "1 of 1 worker busy" in seen[-1][-1]
    assert tty.lines()[:20] == printed and tty.lines()[20].startswith("Status: max_evals")


def test_what_workers_print_stays_on_a_piped_standard_output():
    tty, pipe = Tty(), io.StringIO()
    with streams(pipe, tty):
        run(lambda x: print("mine") or 1.0, backend="processes", workers=1, max_evals=3)
    assert pipe.getvalue() == "mine\n" * 3 and "mine" not in tty.lines()


def test_an_error_leaves_a_clean_terminal():
    tty = Tty()
    with streams(tty, tty), pytest.raises(paropt.ObjectiveError):
        run(lambda x: None)
    assert tty.lines() == []
    assert "paropt-display" not in [thread.name for thread in threading.enumerate()]


def test_a_log_gets_plain_lines_even_during_one_long_evaluation():
    second_line = threading.Event()

    class Log(io.StringIO):
        def flush(self):
            if self.getvalue().count("paropt: no value yet") == 2:
                second_line.set()

    with streams(sys.stdout, log := Log()):
        result = run(lambda x: float(second_line.wait(60)), max_evals=1, progress=True)
    assert result.fun == 1 and "seed 1" in log.getvalue()
    assert not {"\x1b", "\r"} & set(log.getvalue())


def test_a_closed_stream_does_not_end_the_run():
    closed = io.StringIO()
    closed.close()
    with streams(sys.stdout, closed):
        assert run(progress=True).nfev == 40


def test_when_there_is_a_display():
    with streams(sys.stdout, io.StringIO()):
        assert watcher_for(None) is None
        assert watcher_for(watcher := watcher_for(True)) is watcher is not None
    with streams(sys.stdout, Tty()):
        assert watcher_for(False) is None
    with pytest.raises(paropt.InputError, match="progress"):
        watcher_for("no")


def test_the_time_left_goes_by_this_calls_own_pace():
    result = run()

    def moment(elapsed, nfev, fun):
        now = dataclasses.replace(result, nfev=nfev, fun=fun, failures=2)
        return Progress(now, elapsed, 40, 3, 4, 100, 3600)

    tracker = Tracker(moment(0, 40, 1.7e308))
    tracker.add(moment(60, 50, -1.7e308))
    snapshot = tracker.snapshot(5)
    assert snapshot.as_line() == (
        "best value -1.7e+308 (improved 5 s ago) | 50 of 100 evaluations (40 resumed) | "
        "1 min 05 s elapsed, up to 5 min 00 s left | 3 of 4 workers busy | 2 failed"
    )
    assert (snapshot.done, snapshot.trend[0], snapshot.trend[-1]) == (0.5, "█", "▁")


def snapshots(make, *arguments, **options):
    """One after each batch, with the history's arrays untouched."""
    seen, trackers = [], []

    def callback(result):
        progress = Progress(result, len(seen), 0, 1, 1, None, None)
        trackers.append(trackers[0] if trackers else Tracker(progress))
        trackers[0].add(progress)
        seen.append(trackers[0].snapshot(0))
        assert "rows" not in vars(result.history) and "uncertainty" not in vars(result)

    make(*arguments, callback=callback, **options)
    return seen


def one_by_one(*points):
    def visit(problem, rng):
        for point in points:
            yield from visiting(point)(problem, rng)

    return visit


def test_the_best_follows_the_goal_and_comes_with_its_outputs():
    points = one_by_one([1, 1], [3, 5], [1, 2], [2, 4])
    seen = snapshots(run, beam, BEAM, solver=points, output="mass", constraints=LIMITS)
    assert seen[0].best == "no feasible point yet: the least violating breaks stress"
    assert [each.best for each in seen[1:]] == ["best mass 15", "best mass 15", "best mass 8"]
    assert seen[-1].outputs == "stress -100 to 50, ratio 2"


def test_a_front_is_followed_as_it_grows():
    seen = snapshots(trade_off, solver=one_by_one([0.5, 1], [0.25, 0], [1, 0], [0.3, 1]))
    assert [each.best[9:] for each in seen] == ["1 point", "1 point", "2 points", "2 points"]
    assert (seen[-1].outputs, seen[-1].improved) == (
        "cost 0.25 to 1, loss 0 to 0.75",
        "improved 1 s ago",
    )


def test_the_commonest_failure_is_shown_as_text_and_so_is_a_value_that_never_changes():
    def objective(x):
        if x[0] < 0.4:
            raise KeyError("rare") if x[0] < 0.1 else ValueError(f"{NASTY} {x[0]}")
        return 1.0

    last, notebook, shown = snapshots(run, objective)[-1], Notebook(), []
    assert "failed, most often: ValueError: <img" in last.failures and "\x1b" not in last.as_line()
    assert last.warning == "no variable has changed the value so far"
    assert not snapshots(run)[-1].warning
    notebook._show = lambda text, markup: shown.append(markup)
    notebook.draw(last)
    assert "&lt;img" in shown[0] and "<img" not in shown[0]


def test_a_notebook_gets_one_output_that_ends_as_the_summary():
    code = (
        "import paropt\n"
        "paropt.minimize(lambda p: p['<b>'], {'<b>': (0, 1)}, max_evals=9, backend='serial')"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.execute(notebook)
    display, result = (output.data["text/html"] for output in notebook.cells[0].outputs)
    assert "Status: max_evals" in display and "<table" in result
    assert "&lt;b&gt;" in display and "&lt;b&gt;" in result


def test_a_run_without_a_display_imports_no_drawing_library():
    code = (
        "import paropt, sys; paropt.minimize(sum, [(0, 1)], max_evals=3, backend='serial', "
        "solver='gcdvsbi'); print({'rich', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"set()\n"
