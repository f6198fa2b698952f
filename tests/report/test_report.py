import json
import math
import os
import re
import shutil
import subprocess
import urllib.parse

import numpy as np
import pytest
from everyday import NASTY, bowl, command, nasty_run, run, visiting

import paropt
from paropt.report import render
from paropt.report.canvas import ValueAxis, drawing, new_axes
from paropt.report.timeline import busy_shares
from paropt.report.values import ValueCharts
from paropt.text.formatting import plain

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), ""
)
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# The report allows no script of its own, so a page around it does the looking.
INSPECTOR = """<iframe width="1000" src="report.html" onload="
const page = this.contentDocument, all = (name) => [...page.querySelectorAll(name)];
document.body.textContent = encodeURIComponent(JSON.stringify({
  widths: all('img').map((image) => image.naturalWidth),
  captions: all('figcaption').map((caption) => caption.textContent),
  error: all('pre')[0].textContent,
  overflows: page.documentElement.scrollWidth > 1000,
}))"></iframe>"""


@pytest.mark.offline
@pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome")
def test_a_browser_shows_every_chart_and_users_text_as_text(tmp_path):
    nasty_run(tmp_path / "run")
    assert command("report", tmp_path / "run", "-o", tmp_path / "report.html").code == 0
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    flags = [*QUIET.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--allow-file-access-from-files"] + ["--no-sandbox"] * (os.geteuid() == 0)
    page = (tmp_path / "inspector.html").as_uri()
    dom = subprocess.run([BROWSER, *flags, page], capture_output=True, text=True, check=True).stdout
    seen = json.loads(urllib.parse.unquote(re.search(r"<body>(.*)</body>", dom)[1]))
    assert len(seen["widths"]) == 6 and min(seen["widths"]) > 0
    assert seen["captions"][1:] == ["=1+1", "fun"] and seen["captions"][0].startswith("<img src=x")
    assert plain(NASTY) in seen["error"] and not seen["overflows"]


def test_a_simulators_failures_are_grouped_and_linked_to_their_folders(tmp_path):
    simulator = paropt.Command(["sh", "-c", "echo 1.5; exit $(({{n}} / 2))"])
    points = visiting([0], [2], [4], [5])
    run(simulator, {"n": paropt.Integer(0, 5)}, solver=points, run_dir=tmp_path / "my run")
    page = render(tmp_path / "my run", tmp_path)
    links = [re.findall(r'href="my%20run/([^"]*)/"', part) for part in page.split("<details")]
    assert links == [["best"], ["failed/2", "failed/3"], ["failed/1"]]


def test_the_page_needs_nothing_and_holds_no_markup_of_the_users(tmp_path):
    nasty_run(tmp_path)
    page = render(tmp_path, tmp_path)
    assert not re.findall(r'(?:src|href)="(?!data:)', page)
    assert page.count("<img") == 6 and page.count("<details") == 1
    assert "<script" not in page and "\x1b" not in page


@pytest.mark.parametrize(
    "values", [[0.0], [-1.7e308, 1.7e308, 0], [5e-324, 1e-300, 1], [-1e30, -1e-30, math.nan]]
)
def test_values_of_any_size_and_bounds_of_any_kind(tmp_path, values):
    points = visiting(*[[i] for i in range(len(values))])
    run(lambda x: values[int(x[0])], [(0, math.inf)], x0=[0], solver=points, run_dir=tmp_path)
    assert render(tmp_path, tmp_path).count("<img") == 4


@pytest.mark.parametrize(
    ("values", "best", "scale"),
    [
        ([1, 2], 1, "linear"),
        ([1e-9, 2], 1e-9, "log"),
        ([1e-9, 2], 2, "linear"),
        ([-1, 1e6], -1, "symlog"),
    ],
)
def test_the_scale_shows_what_happens_near_the_best(values, best, scale):
    axes = new_axes(4, 3)
    ValueAxis(np.array(values, dtype=float), best).apply(axes)
    assert axes.get_yscale() == scale


def test_a_long_run_is_thinned_but_its_line_and_best_dots_are_true():
    points = visiting(*np.linspace(0, 1, 20_000)[:, None])
    options = {"solver": points, "vectorized": True, "max_evals": None, "max_time": 100}
    result = run(lambda x: x[:, 0], [(0, 1)], paropt.maximize, **options)
    with drawing():
        charts = ValueCharts(result)
        x, y = charts._convergence(np.arange(1.0, 20_001), "").lines[-1].get_data()
    assert len(charts.sample) <= 5500 and charts.sample[-1] == 19_999
    assert len(x) < 1600 and (y[0], y[-1]) == (0, 1)
    np.testing.assert_array_equal(y, result.history.fun[x.astype(int) - 1])


def test_the_timeline_holds_exactly_the_busy_time():
    rows, starts, ends = np.array([[0, 0, 1], [0.0, 0.70003, 0.2], [0.5, 0.70007, 1.0]])
    shares = busy_shares(rows.astype(int), starts, ends)
    assert shares.mean(axis=1) == pytest.approx([0.50004, 0.8])
    assert shares[:, 100].tolist() == [1, 0]


def test_an_empty_a_failed_and_a_damaged_run(tmp_path):
    pages = []

    def objective(x):
        pages.extend([] if pages else [render(tmp_path / "failed", tmp_path)])
        return math.nan

    with pytest.raises(paropt.RunError):
        run(objective, run_dir=tmp_path / "failed")
    assert "running" in pages[0] and "<img" not in pages[0]
    assert "returned nan" in render(tmp_path / "failed", tmp_path)
    run(bowl, [(1, 1)], run_dir=tmp_path)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write("rubbish\n")
    assert "damaged at line 5" in command("report", tmp_path).err
    assert "damaged at line 5" in (tmp_path / "report.html").read_text(encoding="utf-8")
